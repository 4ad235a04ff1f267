"""What a point reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point.system import System


class Report(NamedTuple):
    regime: Any
    period: Any
    cycle_time: Any
    kaplan_yorke: Any
    lyapunov: Any
    lyapunov_error: Any
    extinct: Any
    minimum: Any
    maximum: Any
    average: Any
    final_state: Any
    averages: Any  # the user's own

    def pack(self, dtype: np.dtype) -> Array:
        return jnp.concatenate([jnp.ravel(part).astype(dtype) for part in self])

    @classmethod
    def unpack(cls, system: System, rows: np.ndarray) -> "Report":
        """Views of packed reports, with the last axis of `rows` divided among the fields."""
        sizes = [system.exponents] * 2 + [system.size] * 5
        return cls(*np.moveaxis(rows[..., :4], -1, 0), *np.split(rows[..., 4:], np.cumsum(sizes), axis=-1))


def descending(system: System, exponents: Array, errors: Array) -> tuple[Array, Array]:
    """The largest exponents that were asked for, with their errors."""
    negated, errors = jax.lax.sort((-exponents, errors), num_keys=1)
    return -negated[: system.exponents], errors[: system.exponents]


def kaplan_yorke(system: System, exponents: Array, errors: Array) -> Array:
    """The dimension at which volumes stop growing. It jumps where an exponent is zero, so noise there is removed."""
    exponents = jnp.where(jnp.abs(exponents) <= 3 * errors, 0, exponents)
    sums = jnp.cumsum(exponents)
    shares = jnp.where(sums >= 0, 1, jnp.maximum(jnp.append(0, sums[:-1]), 0) / jnp.abs(exponents))
    known = (sums[-1] < 0) | ((system.exponents == system.size) & (sums[-1] >= 0))
    return jnp.where(known, jnp.sum(jnp.where(exponents == 0, sums >= 0, shares)), jnp.nan)
