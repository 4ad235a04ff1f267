"""An explicit Runge-Kutta step as a loop over its stages, so that the code holds one copy of the field.

diffrax's own loop multiplies by every zero of the tableau, and for Dopri8 that is two products in three.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import tangents

_GROUP = 3  # So many earlier stages are added in one pass through memory.


class Tableau(NamedTuple):
    """A Butcher tableau. The entries of its matrix that are not zero stand in groups, which are padded with zeros."""

    weights: np.ndarray  # The entries of each group.
    columns: np.ndarray  # The stages that they multiply.
    bounds: np.ndarray  # Stage i has the groups from bounds[i] up to bounds[i + 1], and at least one.
    b: np.ndarray
    b_error: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, tableau: diffrax.ButcherTableau, dtype: np.dtype) -> "Tableau":
        """A last stage that only the next step would use is left out."""
        count = 1 + np.flatnonzero((tableau.b_sol != 0) | (tableau.b_error != 0))[-1]
        rows = [[(x, j) for j, x in enumerate(row) if x] or [(0, 0)] for row in [[], *tableau.a_lower][:count]]
        rows = [row + [(0, 0)] * (-len(row) % _GROUP) for row in rows]
        weights, columns = np.concatenate(rows).T.reshape(2, -1, _GROUP)
        bounds = np.cumsum([0, *map(len, rows)], dtype=np.int32) // _GROUP
        vectors = (x[:count].astype(dtype) for x in (tableau.b_sol, tableau.b_error, np.append(tableau.c1, tableau.c)))
        return cls(weights.astype(dtype), columns.astype(np.int32), bounds, *vectors)

    def step(
        self, rate: Callable[[Array, Any], tuple[Array, Any]], start: Array, h: Array, given: Any
    ) -> tuple[Array, Array, Any]:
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
        rows = np.arange(count, dtype=np.int32), self.bounds[:-1], self.bounds[1:], given
        k, kept = jax.lax.scan(stage, jnp.zeros((count, len(start)), start.dtype), rows)
        return start + h * (self.b @ k), h * (self.b_error @ k), kept
