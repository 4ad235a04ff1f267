"""What a point reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point.state import State
from jaxscan.point.system import System, pick
from jaxscan.regime import Regime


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


def _descending(system: System, exponents: Array, errors: Array) -> tuple[Array, Array]:
    """The largest exponents that were asked for, with their errors."""
    negated, errors = jax.lax.sort((-exponents, errors), num_keys=1)
    return -negated[: system.exponents], errors[: system.exponents]


def _kaplan_yorke(system: System, exponents: Array, errors: Array) -> Array:
    """The dimension at which volumes stop growing. It jumps where an exponent is zero, so noise there is removed."""
    exponents = jnp.where(jnp.abs(exponents) <= 3 * errors, 0, exponents)
    sums = jnp.cumsum(exponents)
    shares = jnp.where(sums >= 0, 1, jnp.maximum(jnp.append(0, sums[:-1]), 0) / jnp.abs(exponents))
    known = (sums[-1] < 0) | ((system.exponents == system.size) & (sums[-1] >= 0))
    return jnp.where(known, jnp.sum(jnp.where(exponents == 0, sums >= 0, shares)), jnp.nan)


def _on_circles(system: System, low: Array, high: Array, average: Array) -> tuple[Array, Array, Array]:
    """An angle that goes all the way round has no average. One that swings is reported around its mean."""
    rotates = (system.circles > 0) & (high - low >= system.circles * 0.999)
    shift = system.difference(average, 0 * average) - average
    return pick(rotates, (0, system.circles, jnp.nan), (low + shift, high + shift, average + shift))


def write(system: System, state: State, u: Array) -> Report:
    """The report of a point that is done, and has ended at `u`."""
    cycle, verdict, whole = state.search.cycle, state.verdict, state.window.whole
    periodic = state.regime == Regime.PERIODIC
    settled = periodic | (state.regime == Regime.FIXED_POINT)
    exponents, errors, extinct = pick(
        settled, (cycle.exponents, cycle.errors, cycle.extinct), (verdict.exponents, verdict.errors, verdict.extinct)
    )
    if system.autonomous:  # with no zero among them, the field is discontinuous and the tangents are wrong
        missing = periodic & (jnp.min(jnp.abs(exponents) - 5 * errors) * cycle.time > 0.01)
        exponents, errors = pick(missing, (jnp.nan, jnp.nan), (exponents, errors))
    exponents, errors = _descending(system, exponents, errors)
    low, high, average = pick(
        periodic | (settled & (state.point.limits.early_exit > 0)),
        (cycle.low, cycle.high, cycle.average),
        (whole.low, whole.high, whole.integral / whole.time),
    )
    average, quantities = jnp.split(average, [system.size])
    if system.is_flow and system.model.angles:
        low, high, average = _on_circles(system, low, high, average)
    ranges = [jnp.where(jnp.abs(x) < 1e3 * system.floor, 0, x) for x in (low, high, average, system.wrap(u))]
    lost = (state.regime == Regime.DIVERGED) | (state.regime == Regime.FAILED)
    measures = [_kaplan_yorke(system, exponents, errors), exponents, errors, *ranges, quantities]
    dimension, exponents, errors, *ranges = (jnp.where(lost, jnp.nan, x) for x in measures)
    period, time = jnp.where(periodic, cycle.period, 0), jnp.where(periodic, cycle.time, jnp.nan)
    return Report(state.regime, period, time, dimension, exponents, errors, extinct & ~lost, *ranges)
