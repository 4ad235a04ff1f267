"""Find how a flow depends on time in the end: not at all, or with a period that may depend on the parameters."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.cache import Cache
from jaxscan.checks import Findings, parts, terms
from jaxscan.checks.structure.trying import Trying
from jaxscan.grids import probes
from jaxscan.grids.probes import Probes
from jaxscan.model import Model, Parameters, Period
from jaxscan.point import System, inputs
from jaxscan.point.structure import Timing
from jaxscan.precision import precision

Signals = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # Of rows of (t, u, params).
Formula = Callable[[Any, Any], Any]  # A period, given NumPy or JAX and the parameters along a first axis.

_ENDED = 1e-7  # An input has ended if the equations change by a smaller share at late times.
# A period fits if a shift by it changes the equations by under this share of them, and of what other shifts do.
_OF_VALUE, _OF_SWING = 1e-4, 1e-2
_SHIFT = 1009  # In periods. It is a prime, so that no fraction of the true period fits.
_MULTIPLES = (1 / 4, 1 / 3, 1 / 2, *range(1, 13))  # Of a term's period. A squared sine repeats after half of it.
_MOST_TERMS = 8  # The terms with the longest periods that are tried.
_compiled = Cache[Callable[..., Array]]()


class Comparison:
    """Which of the signals `differ` between late times, and which of the others `were` different at earlier ones.

    With a `period` for each row, those times are at one phase, and the signals that `cycle` differ between phases.
    """

    def __init__(self, signals: Signals, rows: Probes, period: np.ndarray | None = None) -> None:
        random, count = np.random.RandomState(0), len(rows.t)
        if period is None:
            late = 10 ** random.uniform(8, 11, count)
            times = [0 * late, 10 ** random.uniform(-9, 8, count), late, late * random.uniform(2, 10, count)]
        else:
            phase, late = random.rand(count), np.round(10 ** random.uniform(6, 7, count))
            turns = 0, np.floor(10 ** random.uniform(0, 6, count)), late, late + _SHIFT, late + 0.37, late + 0.71
            times = [(phase + x) * period for x in turns]
        first, early, now, later, *others = (signals(t, rows.u, rows.params) for t in times)
        size = np.max(np.abs([first, early, now]), axis=0)
        allowed = _ENDED * size
        if others:
            allowed = np.minimum(_OF_VALUE * size, _OF_SWING * np.abs(others - now).max(axis=0)) + 1e-12 * size
        self.differ = (~(np.abs(later - now) <= allowed) & np.isfinite(first)).any(axis=0)
        self.cycle = (np.abs(np.array([later, *others]) - now) > 0).any(axis=(0, 1))
        self.were = (np.abs([first, early] - now) > _OF_VALUE * size).any(axis=(0, 1)) & ~self.differ


def of_parts(findings: Findings) -> Signals:
    """The parts that shape an orbit. Their probe has been compiled already."""
    columns = parts.columns(findings.parts, parts.DYNAMICS)
    return lambda *rows: probes.values(findings.probe, *rows)[:, columns]


def find(trying: Trying) -> tuple[Timing | None, Period, np.ndarray]:
    """The timing, if the model has one that it doesn't declare, its forcing period, and that period at each probe."""
    system, findings = trying.system, trying.findings
    declared, switches = system.model.forcing_period, system.switches or system.unheld
    never = np.full(len(trying.t), np.inf)
    if not (system.traits.aperiodic or system.traits.forced):
        return None, None, never
    marked = switches and (switches.pulses or switches.timed.any())
    rows = probes.many(trying.grid) if marked or declared is None else probes.on_grid(trying.grid)
    signals, count = _with_marks(system, findings) if marked else (of_parts(findings), 0)

    def timing(found: tuple[int, float] | None, period: np.ndarray | None, rows: Probes = rows) -> Timing | None:
        compared = Comparison(signals, rows, period)
        if compared.differ[count:].any():
            return None
        return Timing(found, bool(compared.were.any()), tuple(np.flatnonzero(~compared.cycle[:count]).tolist()))

    if declared is not None:
        known = timing(None, trying.values(["period"], *rows)[:, 0])
        return known if known and known.late else None, declared, trying.rates("period")(trying.start)[:, 0]
    if ended := timing(None, None):
        return ended, None, never
    few = Probes(*(x[: probes.BATCH] for x in rows))
    for found, at in _candidates(system, findings, few):
        if timing(found, at(np, few.params.T), few) and (periodic := timing(found, at(np, rows.params.T))):
            return periodic, functools.partial(_of_parameters, system.model, at), at(np, trying.params.T)
    return None, None, never


def _with_marks(system: System, findings: Findings) -> tuple[Signals, int]:
    """The `inputs.marks` and then the `inputs.values`, and the number of the marks."""

    def both(t: Array, u: Array, params: Array) -> Array:
        return jnp.append(inputs.marks(system, t, u, params), inputs.values(system, t, u, params))

    with precision(system.dtype):
        count = jax.eval_shape(functools.partial(inputs.marks, system), *findings.shapes).size
    key = findings.digest, system.key
    return functools.partial(probes.values, _compiled.get(key, lambda: jax.jit(jax.vmap(both)))), count


def _candidates(system: System, findings: Findings, rows: Probes) -> Iterator[tuple[tuple[int, float], Formula]]:
    """Each possible `Timing.period` with its formula, in the order of their lengths at these rows."""
    found, start = terms.find(findings, (0, 0)) or [], np.array([*system.model.state.values()])

    def at(i: int, multiple: float, xp: Any, params: Any) -> Any:
        return xp.broadcast_to(multiple * found[i].period(xp, 0, start, params), params.shape[1:])

    lengths = [at(i, 1, np, rows.params.T) for i in range(len(found))]
    distinct = {float(np.nanmedian(x)): i for i, x in enumerate(lengths) if np.isfinite(x).any()}
    longest = sorted(distinct)[-_MOST_TERMS:]
    for _, i, multiple in sorted((x * multiple, distinct[x], multiple) for x in longest for multiple in _MULTIPLES):
        yield (i, multiple), functools.partial(at, i, multiple)


def _of_parameters(model: Model, formula: Formula, p: Parameters) -> Array:
    return formula(jnp, jnp.concatenate([jnp.zeros(0), *(jnp.ravel(p[name]) for name in model.params.shapes)]))
