"""One attempt at a step of a flow and its tangent vectors, by one of diffrax's explicit Runge-Kutta solvers."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxscan.compiler import unrolling
from jaxscan.point import Point, System, tangents
from jaxscan.point.dynamics import stepsize
from jaxscan.point.dynamics.stepsize import Attempt

Field = Callable[[Array, Array], Array]  # The velocity at (t, u).
Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.
_MOST_UNROLLED = 30_000  # A step that would take more operations than this has a loop over its stages.


def attempt(system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array) -> Attempt:
    """Try a step of length `h`.

    The step is taken in the time s = (t' - t) / h, from 0 to 1, so that its length is exact however large t is. The
    solver's unknown is the change since the start, in units of `h`, which saves a product for each number of a stage.
    """
    solver: Any = system.solver
    if unrolling.loops_are_cheap():
        operations = _operations(system, field, t, u)
        if tangents.looped(vectors.shape) or (1 + len(vectors)) * operations > _MOST_UNROLLED:
            return _attempt_in_loops(system, point, field, t, h, u, vectors, operations < _MOST_UNROLLED / 2)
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


def _operations(system: System, field: Field, t: Array, u: Array) -> float:
    """Roughly how much code it takes to step the state or one vector, if the stages are written out."""
    solver: Any = system.solver
    stages = solver.tableau.num_stages
    return stages * (unrolling.operations(jax.make_jaxpr(field)(t, u)) + len(u) * stages / 2)


def _attempt_in_loops(
    system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array, short: bool
) -> Attempt:
    """Step the state first, and then each vector with the derivatives of the field that were kept from its stages.

    For an explicit method this is the same as one step of the whole variational equation.
    """
    solver: Any = system.solver
    a, b, c, b_error = _coefficients(solver.tableau, system.dtype)

    def step(
        rate: Callable[..., tuple[Array, Any]], start: Array, given: Any, unroll: bool
    ) -> tuple[Array, Array, Any]:
        """The end, its error and all that `rate` returns besides. `given` has a row for each stage."""

        def stage(k: Array, row: tuple[Array, Array, Any]) -> tuple[Array, Any]:
            i, weights, its_own = row
            slope, kept = rate(start + h * (weights @ k), its_own)
            return jax.lax.dynamic_update_index_in_dim(k, slope, i, 0), kept

        rows = np.arange(len(b), dtype=np.int32), a, given
        k, kept = jax.lax.scan(stage, system.zeros(len(b), len(start)), rows, unroll=unroll)
        return start + h * (b @ k), h * (b_error @ k), kept

    def velocity(u: Array, s: Array) -> tuple[Array, Any]:
        f, derivative, trace = tangents.derivative(system, lambda u: field(t + s * h, u), u)
        return f, (derivative, trace)

    def push(vector: Array) -> tuple[Array, Array]:
        image, error, _ = step(lambda v, derivative: (derivative(v), None), vector, derivatives, short)
        return image, stepsize.vector_errors(point, image, error)

    end, error, (derivatives, traces) = step(velocity, u, c, short and len(vectors) < 5)
    images, of_vectors = jax.lax.map(push, vectors)
    return Attempt(end, images, h * (b @ traces), stepsize.error(system, point, u, end, error, of_vectors))


def _coefficients(tableau: diffrax.ButcherTableau, dtype: np.dtype) -> list[np.ndarray]:
    """The Butcher tableau as a, b, c and the error's weights, without a last stage that only the next step would use."""
    stages = 1 + np.flatnonzero((tableau.b_sol != 0) | (tableau.b_error != 0))[-1]
    a = np.array([np.pad(row, (0, stages - len(row))) for row in (np.zeros(0), *tableau.a_lower)[:stages]])
    return [x[:stages].astype(dtype) for x in (a, tableau.b_sol, np.append(tableau.c1, tableau.c), tableau.b_error)]
