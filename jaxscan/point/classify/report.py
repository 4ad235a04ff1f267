"""What a point reports: the classifier's variables and those of each measurement."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import Ending, System, pick, rows
from jaxscan.point.classify.state import State
from jaxscan.regime import Reason, Regime
from jaxscan.variables import CLASSIFIER, TRANSVERSE

_ZERO = 3  # In standard errors. For the dimension, an exponent that is nearer to zero counts as zero.
_WHOLE_TURN = 1 - 1e-6  # In turns. A fixed angle beyond this is reported as zero, which it equals within the tolerance.
_NONZERO = 5  # In errors. A cycle's exponent may be zero if it is no further from zero than this.
_LEAST_GROWTH = 0.01  # In e-folds per cycle. It must exceed those errors by this margin to count as not zero.


def _kaplan_yorke(system: System, exponents: Array, errors: Array) -> Array:
    """The dimension at which volumes stop growing (Kaplan and Yorke, 1979).

    It is j + (λ_1 + ... + λ_j) / |λ_(j+1)|, where j is the last index at which that sum is not negative. The formula
    jumps where an exponent is zero, so an exponent within its error of zero is first set to zero.
    """
    unresolved = (errors == jnp.inf) & system.traits.delayed
    exponents = jnp.where((jnp.abs(exponents) <= _ZERO * errors) & ~unresolved, 0, exponents)
    sums = jnp.cumsum(exponents)
    shares = jnp.where(sums >= 0, 1, jnp.maximum(jnp.append(0, sums[:-1]), 0) / jnp.abs(exponents))
    # Resets can pile an expanding flow up on itself, and then the formula says nothing.
    fills = (sums[-1] == 0) if system.traits.resets else (sums[-1] >= 0)
    known = (sums[-1] < 0) | ((system.exponents >= system.dimension) & fills)
    known &= ~jnp.any(unresolved[1:] & (sums[:-1] > 0))
    return jnp.where(known, jnp.sum(jnp.where(exponents == 0, sums >= 0, shares)), jnp.nan)


def _descending(exponents: Array, errors: Array) -> tuple[Array, Array]:
    negated, errors = jax.lax.sort((-exponents, errors), num_keys=1)
    return -negated, errors


def write(system: System, state: State, u: Array, reason: Array, doubt: Callable[[Array], Any]) -> dict[str, Array]:
    """The variables of a point that is done, and has ended at `u`. `doubt(exponents)` is added to their errors."""
    cycle, verdict, whole = state.search.cycle, state.verdict, state.window.whole(system)
    periodic = state.regime == Regime.PERIODIC
    doubted = cycle.settled & ((reason == Reason.BALANCED) | (reason == Reason.UNRESOLVED))
    settled = periodic | (state.regime == Regime.FIXED_POINT) | doubted
    exponents, errors = pick(settled, (cycle.exponents, cycle.errors), (verdict.exponents, verdict.errors))
    errors += (unsure := doubt(exponents))
    exponents, errors = pick((unsure == jnp.inf) & system.traits.delayed, (-jnp.inf, jnp.inf), (exponents, errors))
    if system.traits.zero_exponents:  # A cycle without its zero exponent has met a jump that was not found.
        missing = periodic & (jnp.min(jnp.abs(exponents) - _NONZERO * errors) * cycle.time > _LEAST_GROWTH)
        exponents, errors = pick(missing, (jnp.nan, jnp.nan), (exponents, errors))
    exponents, errors = (x[: system.exponents] for x in _descending(exponents, errors))
    dimension, least = _kaplan_yorke(system, exponents, errors), periodic * system.traits.zero_exponents
    dimension = jnp.where(dimension < least, least, dimension)  # A cycle's zero may be its only exponent.
    if state.point.polished is not None:  # Its slow exponents are negative, however near to zero they are.
        dimension = jnp.where(state.point.polished & settled, least, dimension)
    if zeros := system.exponents - len(exponents):  # The structure forces these.
        exponents, errors = _descending(*(jnp.append(x, system.zeros(zeros)) for x in (exponents, errors)))
    growing = iter(jnp.where(settled, cycle.gains[1], verdict.growing))
    rests, space = state.regime == Regime.FIXED_POINT, system.space
    if system.traits.discrete and system.traits.angles:
        u = jnp.where(rests & (space.turns(u) > _WHOLE_TURN), 0, u)
    ending = Ending(state.point, system.flush(space.wrap(u)), rests, jnp.where(periodic, cycle.time, jnp.nan))
    values = {
        "lyapunov": exponents,
        "lyapunov_error": errors,
        "period": jnp.where(periodic, cycle.period, 0),
        "cycle_time": ending.cycle_time,
        "kaplan_yorke": dimension,
        "extinct": jnp.where(settled, cycle.extinct, verdict.extinct),
        "growing": jnp.stack([next(growing) if unread else jnp.array(False) for unread in system.unread]),
        "final_state": ending.u,
    }
    if system.across:
        values |= dict(zip(TRANSVERSE, pick(settled, cycle.across, verdict.across), strict=True))
    of_cycle = periodic | (settled & (state.point.limits.early_exit > 0))
    measured, time = pick(of_cycle, (cycle.measured, cycle.measured_time), (whole.measured, whole.time))
    described = CLASSIFIER | TRANSVERSE | rows.variables(system)
    opening: dict[str, Array] = {}
    for each, its_state, latest in zip(system.measurements, measured, state.observed[1:], strict=True):
        finished = each.finish(system, latest if each.from_start else its_state, time)
        (opening if each.from_start else values).update(each.amend(system, dict(finished), ending))
    values = {name: jnp.where(state.lost, described[name].fill, x) for name, x in values.items()}
    return {"regime": state.regime, "reason": reason} | values | opening
