"""Find out how the angle of a rotation number turns: how long a turn is, and where a map wraps it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.checks import parts
from jaxscan.checks.slips import writing
from jaxscan.errors import JaxscanError
from jaxscan.grids import Grid, probes
from jaxscan.measure import Request
from jaxscan.model import Model, evaluate, quantity
from jaxscan.point.observers import Rotation
from jaxscan.precision import precision
from jaxscan.switches import lift

_EXACT = 1e-6  # In turns. A wrap moves an angle by a whole number of them to within this.
_LEAP = 0.05  # In turns. Between two neighbouring probes, a change this near to whole turns is a wrap that is left.
_CIRCLES = 8  # The number of states from which each angle is taken around its circle, in search of such a wrap.


def rotation(name: str, request: Request, index: int | None, grid: Grid, discrete: bool) -> Rotation:
    model, function = grid.model, request.variable

    def angle(u: Array, params: Array) -> Array:
        return u[index] if isinstance(function, str) else quantity(model, function, u, params)

    def advance(u: Array, params_and_draws: Array) -> Array:
        params, xi = jnp.split(params_and_draws, [len(model.params)])
        return angle(evaluate(model, jnp.zeros(()), u, params, xi if model.draws else None), params) - angle(u, params)

    with precision(np.dtype(float)):
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (len(model.state),), (len(model.params),))]
        for part in parts.collect(model, None, {} if isinstance(function, str) else {f"The angle of {name}": function}):
            writing.trace(model, part, shapes)
        arctangent = "atan2" in parts.primitives(jax.make_jaxpr(angle)(*shapes[1:]))
    _, u, params = probes.on_grid(grid)
    params = np.column_stack([params, np.random.RandomState(0).randn(len(u), model.draws)])
    shifts = np.zeros((1, 0))
    if discrete:
        shifts = np.abs(probes.values(jax.jit(jax.vmap(lambda *at: lift.shifts(advance, *at))), u, params))
        shifts = shifts[np.isfinite(shifts).all(axis=1)]
    turn = request.options["circumference"] or (2 * math.pi if arctangent else _turn(name, model, index, shifts))
    if not discrete:
        return Rotation(name, request, index, turn)
    turns = np.round(shifts / turn)
    wraps = tuple(map(bool, np.all(np.abs(shifts / turn - turns) < _EXACT, axis=0) & np.any(turns > 0, axis=0)))
    lifted = lift.lift(advance, wraps)
    modulo = arctangent or _still_wraps(model, index, turn, lifted, u, params)
    return Rotation(name, request, index, turn, lifted, wraps, modulo)


def _turn(name: str, model: Model, index: int | None, shifts: np.ndarray) -> float:
    """The circumference that the model declares, or else the one by which its map wraps the angle."""
    variables = list(model.state) if index is None else [list(model.state)[index]]
    if len(declared := {model.angles[each] for each in variables if each in model.angles}) == 1:
        return declared.pop()
    steady = [column[0] for column in shifts.T if len(column) and np.ptp(column) < _EXACT * column[0]]
    if steady and not declared:
        return float(f"{min(steady):.12g}")
    if index is None:
        raise JaxscanError(f"The rotation {name} needs to know how long one turn is. Give circumference=.")
    example = f"angles={{{variables[0]!r}: 2 * np.pi}}"
    fix = f"Declare it, as in {example}, or measure a function such as jnp.arctan2(u[1], u[0])."
    raise JaxscanError(f"{variables[0]} is no angle of {model.name}, so it has no rotation number. {fix}")


def _still_wraps(
    model: Model, index: int | None, turn: float, advance: lift.Scalar, u: np.ndarray, params: np.ndarray
) -> bool:
    """Whether the advance leaps by whole turns as any angle goes around. Then no number of them is the right one.

    That is so for a wrap by `where`, and for a map that adds one angle to another, like the standard map.
    """
    circles = {i: model.angles[name] for i, name in enumerate(model.state) if name in model.angles}
    batched, shares = jax.jit(jax.vmap(advance)), (np.arange(probes.BATCH) + 0.5) / probes.BATCH
    for i, circle in (circles | ({} if index is None else {index: turn})).items():
        around, held = (np.repeat(x[:_CIRCLES], len(shares), axis=0) for x in (u, params))
        around[:, i] = np.tile(circle * shares, _CIRCLES)
        turns = probes.values(batched, around, held).reshape(_CIRCLES, -1) / turn
        with np.errstate(invalid="ignore"):
            # The angle itself may come back to another advance than it left with, as a contracting rotation's does.
            leaps = np.diff(turns, axis=1) if i == index else turns - np.roll(turns, 1, axis=1)
            if ((np.round(leaps) != 0) & (np.abs(leaps - np.round(leaps)) < _LEAP)).any():
                return True
    return False
