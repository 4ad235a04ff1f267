"""One attempt at a step of a flow and its tangent vectors, by one of diffrax's explicit Runge-Kutta solvers."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxscan.compiler import unrolling
from jaxscan.point import Point, System, tangents
from jaxscan.point.dynamics import stepsize
from jaxscan.point.dynamics.stepsize import Attempt
from jaxscan.point.dynamics.tableau import Tableau

Field = Callable[[Array, Array], Array]  # The velocity at (t, u).
Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.
_MOST_UNROLLED = 30_000  # A step that would take more operations than this has a loop over its stages.


def attempt(system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array) -> Attempt:
    """Try a step of length `h`.

    The step is taken in the time s = (t' - t) / h, from 0 to 1, so that its length is exact however large t is. The
    solver's unknown is the change since the start, in units of `h`, which saves a product for each number of a stage.
    """
    solver: Any = system.solver
    if tangents.looped(vectors.shape) or (unrolling.loops_are_cheap() and _is_long(system, field, t, u, len(vectors))):
        return _attempt_in_loops(system, point, field, t, h, u, vectors)
    start = u, vectors, jnp.zeros_like(h)

    def after(change: Triple) -> Triple:
        return jax.tree.map(lambda y, z: y + h * z, start, change)

    def velocity(s: ArrayLike, change: Triple, _: None) -> Triple:
        u, vectors, _volume = after(change)
        return tangents.linearise(system, lambda u: field(t + s * h, u), u, vectors)

    term, none = diffrax.ODETerm(velocity), jax.tree.map(jnp.zeros_like, start)
    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    # Orthonormalising the tangents makes a first-same-as-last stage stale: `made_jump` has it computed afresh.
    change, errors, *_ = solver.step(term, zero, one, none, None, solver.init(term, zero, one, none, None), True)
    end, images, volume = after(change)
    of_vectors = stepsize.vector_errors(point, images, h * errors[1])
    return Attempt(end, images, volume, stepsize.error(system, point, u, end, h * errors[0], of_vectors))


def _is_long(system: System, field: Field, t: Array, u: Array, vectors: int) -> bool:
    """Whether the stages would be too much code if they were written out."""
    solver: Any = system.solver
    count = solver.tableau.num_stages
    stage = unrolling.operations(jax.make_jaxpr(field)(t, u)) + len(u) * count / 2
    return count * stage * (1 + vectors) > _MOST_UNROLLED


def _attempt_in_loops(
    system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array
) -> Attempt:
    """Step the state first, and then each vector with the derivatives of the field that were kept from its stages.

    For an explicit method this is the same as one step of the whole variational equation.
    """
    solver: Any = system.solver
    tableau = Tableau.of(solver.tableau, system.dtype)

    def velocity(u: Array, s: Array) -> tuple[Array, Any]:
        f, derivative, trace = tangents.derivative(system, lambda u: field(t + s * h, u), u)
        return f, (derivative, trace)

    def push(vector: Array) -> tuple[Array, Array]:
        image, error, _ = tableau.step(lambda v, derivative: (derivative(v), None), vector, h, derivatives)
        return image, stepsize.vector_errors(point, image, error)

    end, error, (derivatives, traces) = tableau.step(velocity, u, h, tableau.c)
    images, of_vectors = jax.lax.map(push, vectors)
    return Attempt(end, images, h * (tableau.b @ traces), stepsize.error(system, point, u, end, error, of_vectors))
