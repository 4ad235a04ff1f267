"""One attempt at a step of a flow and its tangent vectors, by one of diffrax's explicit Runge-Kutta solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxscan.compiler import unrolling
from jaxscan.point import Point, System, tangents
from jaxscan.point.dynamics import stepsize
from jaxscan.point.dynamics.stages import Attempt, Field, Task

Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.
_MOST_UNROLLED = 30_000  # In operations. A longer step loops over its stages instead of writing them out.
_GROUP = 3  # The number of earlier stages that are added in one pass through memory.


def attempt(system: System, point: Point, task: Task) -> Attempt:
    """Try a step of length `h`.

    The step is taken in the time s = (t' - t) / h, from 0 to 1, so that its length is exact however large t is. The
    solver's unknown is the change since the start, in units of `h`, which saves a product for each number of a stage.
    """
    import diffrax

    (field, t, h, u, vectors, *_), solver = task, system.stepper.method
    if tangents.looped(vectors.shape) or (unrolling.loops_are_cheap() and _is_long(system, field, t, u, len(vectors))):
        return _attempt_in_loops(system, point, task)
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
    count = system.stepper.method.tableau.num_stages
    stage = unrolling.operations(jax.make_jaxpr(field)(t, u)) + len(u) * count / 2
    return system.scouts or count * stage * (1 + vectors) > _MOST_UNROLLED


def _attempt_in_loops(system: System, point: Point, task: Task) -> Attempt:
    """Step the state first, and then each vector with the derivatives of the field that were kept from its stages.

    For an explicit method this is the same as one step of the whole variational equation.
    """
    field, t, h, u, vectors, *_ = task
    tableau = Tableau.of(system.stepper.method.tableau, system.dtype)

    def velocity(u: Array, s: Array) -> tuple[Array, Any]:
        f, derivative, trace = tangents.derivative(system, lambda u: field(t + s * h, u), u)
        return f, (derivative, trace)

    def push(vector: Array) -> tuple[Array, Array]:
        image, error, _ = tableau.step(lambda v, derivative: (derivative(v), None), vector, h, derivatives)
        return image, stepsize.vector_errors(point, image, error)

    end, error, (derivatives, traces) = tableau.step(velocity, u, h, tableau.c)
    images, of_vectors = jax.lax.map(push, vectors)
    return Attempt(end, images, h * (tableau.b @ traces), stepsize.error(system, point, u, end, error, of_vectors))


class Tableau(NamedTuple):
    """A Butcher tableau. The nonzero entries in each row of its matrix form groups of `_GROUP`, padded with zeros.

    Its step is a loop over the stages, so that the code holds one copy of the field. diffrax's own loop multiplies by
    every zero of the tableau, and for Dopri8 that is two products in three.
    """

    weights: np.ndarray  # The entries of each group.
    columns: np.ndarray  # The stages that they multiply.
    bounds: np.ndarray  # Stage i has the groups from bounds[i] up to bounds[i + 1], and at least one.
    b: np.ndarray
    b_error: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, tableau: Any, dtype: np.dtype) -> "Tableau":
        """A last stage that only the next step would use is left out."""
        count = 1 + np.flatnonzero((tableau.b_sol != 0) | (tableau.b_error != 0))[-1]
        matrix = [np.zeros(0), *tableau.a_lower][:count]
        rows = [[(x, j) for j, x in enumerate(row) if x] or [(0, 0)] for row in matrix]
        rows = [row + [(0, 0)] * (-len(row) % _GROUP) for row in rows]
        weights, columns = np.concatenate(rows).T.reshape(2, -1, _GROUP)
        bounds = np.cumsum([0, *map(len, rows)], dtype=np.int32) // _GROUP
        vectors = (x[:count].astype(dtype) for x in (tableau.b_sol, tableau.b_error, np.append(tableau.c1, tableau.c)))
        return cls(weights.astype(dtype), columns.astype(np.int32), bounds, *vectors)

    def step(self, rate: Callable[[Array, Any], tuple[Array, Any]], start: Array, h: Array, given: Any) -> tuple:
        """The end of a step of length `h`, its error estimate, and all that `rate` returns besides the rates.

        `given` is a tree of arrays with a row for each stage. `rate` takes that stage's value and its row.
        """

        def stage(k: Array, its_own: tuple[Array, Array, Array, Any]) -> tuple[Array, Any]:
            def add(group: Array, y: Array) -> Array:
                pairs = zip(tangents.row(self.weights, group), tangents.row(self.columns, group), strict=True)
                return sum((h * weight * tangents.row(k, j) for weight, j in pairs), y)

            i, first, end, row = its_own
            slope, kept = rate(jax.lax.fori_loop(first + 1, end, add, add(first, start)), row)
            return jax.lax.dynamic_update_index_in_dim(k, slope, i, 0), kept

        count = len(self.b)
        rows: Any = np.arange(count, dtype=np.int32), self.bounds[:-1], self.bounds[1:], given
        k, kept = jax.lax.scan(stage, jnp.zeros((count, len(start)), start.dtype), rows)
        return start + h * (self.b @ k), h * (self.b_error @ k), kept
