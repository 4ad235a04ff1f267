"""What the implicit methods share: their view of the equations, the matrix in their stages, and what they return."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")
Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.
Rates = Callable[[Array, Triple], Triple]  # The rates at a time and a triple.

_WRITTEN_OUT = 24  # The matrix of a system with more variables is inverted by a library, which only xla can call.


class Outcome(NamedTuple):
    end: Triple
    errors: Triple  # The estimate of the error in each of those numbers.
    slope: Array  # The velocity at the end, as the method's own interpolant has it.


def combine(weights: Sequence[float] | np.ndarray, trees: Sequence[Tree]) -> Tree:
    """The weighted sum of some trees of arrays."""
    return jax.tree.map(lambda *leaves: sum(float(w) * x for w, x in zip(weights, leaves, strict=True)), *trees)


def moved(start: Tree, h: Array, rates: Any) -> Tree:
    return jax.tree.map(lambda y, rate: y + h * rate, start, rates)


def resolvent(jacobian: Array, h: Array) -> Array:
    """The inverse of I - h J, by Gauss-Jordan elimination. A step applies it dozens of times, so it pays to form it.

    Rows are not exchanged, as is usual in chemical kinetics (Sandu et al., Atmospheric Environment 31, 1997). So the
    rounding doesn't depend on the variables' units, a tiny population keeps its relative accuracy, and zeros stay
    zeros. A pivot near zero spoils only this attempt, since the matrix tends to I as the step is shortened.
    """
    size = len(jacobian)
    matrix = np.eye(size, dtype=jacobian.dtype) - h * jacobian
    if size > _WRITTEN_OUT:
        return jnp.linalg.inv(matrix)
    for i, here in enumerate(np.eye(size, dtype=bool)):
        row = jnp.where(here, 1, matrix[i]) * (1 / matrix[i, i])
        matrix = jnp.where(here[:, None], row, jnp.where(here, 0, matrix) - matrix[:, i, None] * row)
    return matrix
