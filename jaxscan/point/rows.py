"""The rows of numbers that a scan's program takes and gives: their named columns, and the status of an orbit."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxscan.point.system import Limits, System
from jaxscan.variables import CLASSIFIER, STANDARD, TRANSVERSE, Variable

# These columns are no variables of a result. No variable can have their names, which have spaces.
FINAL_TIME, STEPS, STATUS, HANDED_STATE = "final time", "steps taken", "final status", "handed state"


class Status(enum.IntEnum):
    """How an orbit has ended. A scan tells only `COMPLETE`, `DIVERGED`, `FAILED` and the `HANDED_ON` apart."""

    COMPLETE = 0
    AT_REST = 1
    NO_EVENT = 2
    DIVERGED = 3
    FAILED = 4
    OUT_OF_STEPS = 5
    RUNNING = 6
    GIVEN_UP = 7  # It is left to the next pass. See `System.gives_up`.
    NONE = 8  # There was no orbit, as before the first point when `follow` is used.
    SUNK = 9  # A variable that can't change sign came back from below the absolute tolerance.
    UNFORCED = 10  # The forcing has no strength here.
    DOUBTFUL = 11  # It is not the clear chaos that float32 can label.
    SLOW = 12  # It takes so many steps that a card leaves it to the CPU.
    LEAKING = 13  # A total that was found is not conserved here.
    UNTIMELY = 14  # The equations have no final form here, or take it too late.
    CREEPING = 15  # A slow variable keeps it from settling.


# Another pass takes these. See `passes.successors`.
HANDED_ON = tuple(status for status in Status if status >= Status.GIVEN_UP and status != Status.NONE)


class Columns(dict[str, Any]):
    """The position of each name in a row: a slice, or an index for a width of None."""

    def __init__(self, widths: Mapping[str, int | None]) -> None:
        self.size = 0
        for name, width in widths.items():
            self[name] = self.size if width is None else slice(self.size, self.size + width)
            self.size += 1 if width is None else width

    def split(self, rows: Any) -> dict[str, Any]:
        return {name: rows[..., position] for name, position in self.items()}

    def join(self, system: System, values: Mapping[str, Any]) -> Array:
        return jnp.concatenate([jnp.ravel(values[name]).astype(system.dtype) for name in self])


def variables(system: System) -> dict[str, Variable]:
    """The variables of a result. A model or an average that has taken the name of one, such as "reason", keeps it."""
    measured = {name: each for part in system.measurements for name, each in part.outputs.items()}
    taken = {*measured, *system.model.params, *system.model.state} - {*STANDARD}
    own = (TRANSVERSE if system.across else {}) | CLASSIFIER
    return measured | {name: each for name, each in own.items() if name not in taken}


def inputs(system: System) -> Columns:
    """The limits come last. If the "previous status" is `COMPLETE`, the orbit goes on from the "previous state"."""
    point = {"params": len(system.model.params), "start": system.size}
    previous = {"previous state": system.size, "previous status": None}
    return Columns({**point, **previous, "limits": len(Limits._fields)})


def outputs(system: System) -> Columns:
    """With `follow`, the last two columns become the next point's "previous state" and "previous status"."""
    sizes = {None: None, "exponent": system.exponents, "component": system.size}
    widths = {name: sizes[variable.extra] for name, variable in variables(system).items()}
    handed = {HANDED_STATE: system.size} if system.follows else {}
    return Columns({**widths, FINAL_TIME: None, STEPS: None, **handed, STATUS: None})


def unpack(system: System, rows: Any) -> dict[str, Any]:
    """Rows of outputs by name, with each variable in its own type."""
    types = {name: each.dtype for name, each in variables(system).items() if each.dtype != "real"}
    return {name: x.astype(types[name]) if name in types else x for name, x in outputs(system).split(rows).items()}
