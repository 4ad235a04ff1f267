"""One attempt at a step of a flow and its tangent vectors, by a diffrax solver."""

import operator
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxscan.errors import JaxscanError, choose
from jaxscan.point import Point, System, larger, tangents
from jaxscan.point.dynamics import explicit, stepsize
from jaxscan.point.dynamics.stepsize import Attempt

Field = Callable[[Array, Array], Array]  # The velocity at (t, u).
Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.

NAMES = ("Dopri8", "Dopri5", "Tsit5", "Bosh3", "Heun", "Midpoint", "Ralston", "Kvaerno3", "Kvaerno4", "Kvaerno5")
_TERM = diffrax.ODETerm(lambda t, y, args: y)


def resolve(solver: Any) -> diffrax.AbstractRungeKutta:
    """A solver from a name, a class or an instance."""
    if isinstance(solver, str):
        solver = getattr(diffrax, choose(solver, NAMES, "solver"))
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractRungeKutta):
        solver = solver()
    if not isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau):
        fix = f"Use {', '.join(NAMES)}."
        raise JaxscanError(f"solver must be an adaptive Runge-Kutta solver from diffrax, not {solver!r:.60}. {fix}")
    # As a plain loop of known length, the stages can be written out one after another.
    return eqx.tree_at(lambda solver: solver.scan_kind, solver, "lax", is_leaf=lambda leaf: leaf is None)


def is_implicit(solver: object) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def order(solver: Any) -> int:
    return solver.order(_TERM)


def attempt(system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array) -> Attempt:
    """Try a step of length `h`, with error control on the tangents too, since the state shows no error at rest.

    The step is taken in the time s = (t' - t) / h, from 0 to 1, so that its length is exact however large t is. The
    solver's unknown is the change since the start, in units of `h`, which saves a product for each number of a stage.
    """
    solver: Any = system.solver
    if not is_implicit(solver):
        return explicit.attempt(system, point, field, t, h, u, vectors)
    rtol, atol = point.limits.rtol, point.atol
    start = u, vectors, jnp.zeros_like(h)
    units: tuple[ArrayLike, ...] = h, h, h
    rates: tuple[ArrayLike, ...] = 1, 1, 1
    if is_implicit(solver):  # Its root finder has one tolerance for all variables, so they must be of one size.
        sizes = larger(atol / rtol + jnp.abs(u), system.floor)
        solver, units, rates = _with_tolerance(solver, rtol), (sizes, 1, 1), (h / sizes, h, h)

    def after(change: Triple) -> Triple:
        return jax.tree.map(lambda y, unit, z: y + unit * z, start, units, change)

    def velocity(s: ArrayLike, change: Triple, _: None) -> Triple:
        u, vectors, _volume = after(change)
        return jax.tree.map(operator.mul, tangents.linearise(system, lambda u: field(t + s * h, u), u, vectors), rates)

    term, none = diffrax.ODETerm(velocity), jax.tree.map(jnp.zeros_like, start)
    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    # Orthonormalising the tangents makes a first-same-as-last stage stale: `made_jump` has it computed afresh.
    change, errors, *_ = solver.step(term, zero, one, none, None, solver.init(term, zero, one, none, None), True)
    (end, images, volume), (u_error, image_error, _) = after(change), jax.tree.map(operator.mul, errors, units)
    of_vectors = stepsize.vector_errors(point, images, image_error)
    return Attempt(end, images, volume, stepsize.error(system, point, u, end, u_error, of_vectors))


def _with_tolerance(solver: Any, rtol: Array) -> Any:
    """Fill in what the root finder would otherwise take from `diffeqsolve`'s step size controller."""

    def norm(tree: object) -> Array:
        return jnp.sqrt(jnp.mean(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) ** 2))

    for name, value in ("rtol", rtol), ("atol", rtol), ("norm", norm):
        given = getattr(solver.root_finder, name)
        if not (callable(given) or isinstance(given, float | Array)):
            solver = eqx.tree_at(operator.attrgetter(f"root_finder.{name}"), solver, value)
    return solver
