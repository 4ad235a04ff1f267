"""What the solvers share: what they are asked and what they return, and the matrix in the stages of implicit ones."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import tangents

Field = Callable[[Array, Array], Array]  # The velocity at (t, u).
# The rate at (t, u, y) of something that the orbit carries along. That is either a tangent vector y, whose rate is J y,
# or a number whose rate doesn't depend on it.
Rate = Callable[[Array, Array, Array], Array]

_WRITTEN_OUT = 32  # In variables. On xla, a larger matrix is inverted in a loop, or it would take too long to compile.


class Task(NamedTuple):
    """A step that a solver is asked to try."""

    field: Field
    t: Array  # The time at its start.
    h: Array  # Its length.
    u: Array  # The state at its start.
    vectors: Array  # The tangent vectors there.
    f: Any = None  # The velocity there. Only an implicit solver reads this and the next.
    damping: Any = ()  # See `Attempt`.


class Attempt(NamedTuple):
    u: Array  # The state at the end of the step.
    vectors: Array  # The tangent vectors there, not yet orthonormalised.
    log_volume: Array  # The logarithm of the factor by which volume grew.
    error: Array  # The mean square of the error estimate over the tolerance. Up to 1 is acceptable.
    f: Array | None = None  # The velocity at the end, if the solver knows it better than the field does.
    log_stretching: Array | float = 0.0  # The growth of the vectors that their lengths don't show.
    damping: Any = ()  # What an implicit solver remembers about them.


class Outcome(NamedTuple):
    """A step of the state."""

    end: Array
    error: Array  # The estimate of the error in each variable.
    slope: Array  # The velocity at the end, as the method's own interpolant has it.
    carry: Callable[[Rate, Array], tuple[Array, Array]]  # It takes y through the same step, and estimates its error.


def in_loops(vector: Array) -> bool:
    """Whether an implicit step for vectors like this has loops, so that its code grows only with the model."""
    return tangents.looped((vector.size, vector.size))


def combine(weights: Sequence[float] | np.ndarray, arrays: Sequence[Array]) -> Array:
    first, *others = (float(weight) * array for weight, array in zip(weights, arrays, strict=True))
    return sum(others, first)


def solve(inverse: Array, right: Array) -> Array:
    """Solve a stage's linear system for a tangent vector. For a scalar, such as log volume, it is already explicit."""
    return inverse @ right if right.ndim else right


def resolvent(jacobian: Array, h: Array) -> Array:
    """The inverse of I - h J, by Gauss-Jordan elimination. A step applies it dozens of times, so it pays to form it.

    There is no pivoting. So the rounding doesn't depend on the variables' units, a tiny population keeps its relative
    accuracy, and zeros stay zeros. A pivot near zero spoils only this attempt, since the matrix tends to I as the step
    is shortened.
    """

    def eliminate(i: int, matrix: Array) -> Array:
        here = np.arange(size) == i
        row = jnp.where(here, 1, matrix[i]) * (1 / matrix[i, i])
        return jnp.where(here[:, None], row, jnp.where(here, 0, matrix) - matrix[:, i, None] * row)

    size = len(jacobian)
    matrix = np.eye(size, dtype=jacobian.dtype) - h * jacobian
    if in_loops(matrix[0]):
        return jax.lax.fori_loop(np.int32(0), np.int32(size), _eliminate_by_rows, matrix)
    if size <= _WRITTEN_OUT:
        return functools.reduce(lambda matrix, i: eliminate(i, matrix), range(size), matrix)
    return jax.lax.fori_loop(0, size, eliminate, matrix)


def _eliminate_by_rows(i: Array, matrix: Array) -> Array:
    """Each turn moves the columns round by one, so the pivot is always in the first, and in the end all are back."""
    pivot = tangents.row(matrix, i)
    pivot = jnp.append(pivot[1:], 1) * (1 / pivot[0])

    def reduce(matrix: Array, j: Any) -> tuple[Array, None]:
        row = tangents.row(matrix, j)
        row = jnp.where(j == i, pivot, jnp.append(row[1:], 0) - row[0] * pivot)
        return jax.lax.dynamic_update_index_in_dim(matrix, row, j, 0), None

    return jax.lax.scan(reduce, matrix, np.arange(len(matrix), dtype=np.int32))[0]
