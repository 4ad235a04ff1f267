"""Find fixed points and cycles.

The orbit is cut into legs, each starting at an anchor and, as in Brent's algorithm, longer than the last. If the state
returns to the anchor, the leg is made to end after a whole number of such returns. The distance d that is then left,
and the contraction m that the tangents measured on the way, bound the distance to a true cycle by d / (1 - m). A
decaying spiral, or a slow approach near a period doubling, has a small d but also a small 1 - m, and fails the test.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import extinction, returns, stretch
from jaxscan.point.returns import Anchor, Watch
from jaxscan.point.stretch import Stretch
from jaxscan.point.system import Limits, Point, System, larger, smaller

LOOSE = 30  # a return within so many tolerances sets the period, so no shorter one can hide just outside the tolerance


class Cycle(NamedTuple):
    """What the last finished leg showed. A fixed point is a cycle with `rests` set."""

    confirmations: Array  # how many legs in a row have shown this same cycle
    rests: Array
    period: Array
    time: Array
    rates: Array  # the exponents as measured
    exponents: Array
    errors: Array
    accurate: Array
    low: Array
    high: Array
    average: Array
    extinct: Array
    recurs: Array  # the leg came back to its anchor, whether or not to something that attracts

    @property
    def settled(self) -> Array:
        return self.confirmations >= 2


class Search(NamedTuple):
    anchor: Anchor
    seen: Watch
    leg: Stretch
    left: Array  # the time until the leg ends; infinite until there is a return
    peak: Array  # each variable's largest magnitude so far
    atol: Array
    trend: Array  # the rate at which each variable's logarithm changed over the last leg
    cycle: Cycle


def _resolution(system: System, limits: Limits) -> tuple[Array, Array]:
    """The tolerance for a cycle, as shares of a variable's range and of its magnitude."""
    if system.is_flow:
        noise = smaller(10 * limits.rtol, 1e-3)
        return larger(noise, 1e-5), noise
    return jnp.asarray(max(1e-6, 30 * system.eps)), jnp.asarray(max(1e-9, 30 * system.eps))


def _absolute_tolerance(system: System, limits: Limits, top: Array, peak: Array) -> Array:
    """Unless the user gave one, it follows each variable's size, so that units don't matter."""
    if not system.is_flow:
        return 10 * system.eps * peak
    automatic = limits.rtol * jnp.where(system.circles > 0, system.circles / 10, larger(0.01 * top, 1e-4 * peak))
    return jnp.where(system.populations, 0, jnp.where(limits.atol < 0, automatic, limits.atol))


def _anchor(system: System, limits: Limits, u: Array, f: Array, tolerance: Array) -> Anchor:
    weight = jnp.where(tolerance > system.floor, 1 / (LOOSE * tolerance), 0)
    normal = f * weight
    normal = normal / larger(jnp.max(jnp.abs(normal)), system.tiny) if system.autonomous else jnp.zeros_like(u)
    near = larger((0.03 if system.autonomous else 1) / (LOOSE * _resolution(system, limits)[0]), 3)
    return Anchor(u, weight, normal, (near * near).astype(system.dtype))


def begin(system: System, point: Point, u: Array) -> Search:
    """The first leg only learns how large the variables are. Nothing returns to its anchor."""
    size, leg = jnp.abs(u), stretch.empty(system)
    peak = jnp.where(size > 0, size, 0.01 * jnp.max(size))
    zero, no, spectrum = leg.time, jnp.array(False), leg.growth.tangents
    anchor = _anchor(system, point.limits, jnp.full_like(u, jnp.nan), u, size)
    cycle = Cycle(zero, no, zero, zero, spectrum, spectrum, spectrum, no, u, u, leg.integral, size < 0, no)
    atol = _absolute_tolerance(system, point.limits, size, peak)
    return Search(anchor, returns.watch(anchor), leg, zero + jnp.inf, peak, atol, leg.growth.levels, cycle)


def extend(search: Search, seen: Watch, piece: Stretch, share: Array) -> tuple[Search, Array]:
    """Add a piece to the leg, which then has `share` of its planned length. Also say whether the leg is over."""
    leg, left = search.leg.join(piece), search.left - piece.time
    turns = larger(jnp.ceil(leg.time / seen.lag), jnp.floor(leg.time / share / seen.lag))
    left = jnp.where((seen.lag < jnp.inf) & (left == jnp.inf), turns * seen.lag - leg.time, left)
    return search._replace(seen=seen, leg=leg, left=left), jnp.where(left < jnp.inf, left <= 0, share >= 1)


def closest_pass(system: System, limits: Limits, search: Search) -> Array:
    """How near the leg came to its anchor, as a share of the orbit's extent, less what noise can account for."""
    return (jnp.sqrt(search.seen.closest) * LOOSE - 5) * _resolution(system, limits)[0]


def conclude(
    system: System, point: Point, search: Search, u: Array, f: Array, own: Array, alive: Array, mature: Array
) -> Search:
    """Judge the leg that ends at `u` with velocity `f`, and start the next one there.

    `own` marks the exponents that count, `alive` is the state with no population rounded to zero, and `mature` says
    that the orbit has been followed long enough to tell rest from a very slow drift.
    """
    limits, leg, seen, last = point.limits, search.leg, search.seen, search.cycle
    peak, trend = larger(leg.top, search.peak), leg.growth.levels / leg.time
    dropped = leg.growth.levels < -1e-3
    steady = dropped & (jnp.abs(trend - search.trend) < 0.3 * jnp.abs(trend))
    extinct = extinction.extinct(system, point, alive, leg, peak, search.atol, steady)
    ignored = extinct | (extinction.faint(system, leg, peak) & dropped)

    of_range, of_size = _resolution(system, limits)
    angles, populations = system.circles > 0, system.populations
    size = jnp.where(angles, system.circles, jnp.where(populations, jnp.abs(u), leg.top))
    noise = of_size * size + 10 * search.atol
    tolerance = of_range * smaller(leg.width, jnp.where(angles | populations, size, jnp.inf)) + 2 * noise
    anchor = _anchor(system, limits, u, f, jnp.where(ignored, 0, tolerance))

    back, early = returns.slide(system, search.anchor, u, f)
    gap = jnp.sqrt(larger(seen.closest, returns.distance(system, anchor, search.anchor.u + (u - back)))) * LOOSE
    gap = jnp.where(seen.lag < jnp.inf, gap, jnp.inf)
    turns, moves = jnp.round(leg.time / seen.lag), ~ignored & (leg.width > LOOSE * tolerance)
    if system.is_flow:
        flutter = jnp.max(jnp.where(ignored | (leg.width == 0), 0, leg.width / (10 * noise)))
        rests = flutter < 1
        gap = jnp.where(rests, flutter, jnp.where(jnp.any(moves), gap, jnp.inf))
        period = seen.laps if system.forced else jnp.ceil(_events(system, limits, search, u, moves) / turns)
    else:
        rests, period = seen.lag == 1, seen.lag
        gap = jnp.where(rests & jnp.any(moves), jnp.inf, gap)
    period, time = jnp.where(rests, 0, period), jnp.where(rests, 0, (leg.time - early) / turns)

    nearest_zero = np.arange(system.rank) == jnp.argmin(jnp.where(own, jnp.abs(leg.growth.tangents), jnp.inf))
    along = nearest_zero & ~rests & system.autonomous
    margin = _margin(system, limits, leg, own, along, mature | ~rests)
    holds = (gap < margin) & (period <= limits.max_period) & jnp.all(extinct == ignored)
    same = (rests == last.rests) & (period == last.period) & (jnp.abs(time - last.time) <= 1e-3 * time)
    rates = leg.growth.tangents / leg.time
    exponents, errors, accurate = _spectrum(system, limits, rates, last.rates, along, leg.time)
    confirmations = jnp.where(holds, jnp.where(same, last.confirmations + 1, 1), 0)
    ranges = leg.low, leg.high, leg.integral / leg.time
    cycle = Cycle(confirmations, rests, period, time, rates, exponents, errors, accurate, *ranges, extinct, gap < LOOSE)
    atol, never = _absolute_tolerance(system, limits, leg.top, peak), jnp.full_like(leg.time, jnp.inf)
    return Search(anchor, returns.watch(anchor), stretch.empty(system), never, peak, atol, trend, cycle)


def _events(system: System, limits: Limits, search: Search, u: Array, moves: Array) -> Array:
    """The leg's section crossings, or the maxima of the observed variable or else of the first that oscillates."""
    counts = search.leg.events
    if system.section:
        return counts[0]
    if system.model.angles:  # on the circle, every full turn has a maximum
        laps = jnp.abs(jnp.round((u - search.anchor.u) / np.where(system.circles > 0, system.circles, np.inf)))
        counts += laps
    oscillates = moves & (counts > 0)
    observed = oscillates & (np.arange(system.size, dtype=system.dtype) == limits.observe)
    candidates = jnp.where(jnp.any(observed), observed, oscillates)
    return jnp.sum(jnp.where(np.arange(system.size) == jnp.argmax(candidates), counts, 0))


def _margin(system: System, limits: Limits, leg: Stretch, own: Array, along: Array, may_be_neutral: Array) -> Array:
    """1 - m, where m is the factor by which the leg shrinks the worst perturbation across the orbit."""
    growth = leg.growth.tangents
    worst = jnp.max(jnp.where(own & ~along, growth, -jnp.inf))
    # A conserved quantity gives directions that shear or turn, but keep their volume exactly. Near a bifurcation,
    # the volume changes slowly, but it does change.
    noise = smaller(leg.steps * (limits.rtol if system.is_flow else 10 * system.eps), 1e-3)
    neutral = (jnp.abs(worst) < 2) & (jnp.abs(jnp.sum(jnp.where(own & (growth > -2), growth, 0))) < noise)
    return jnp.where(neutral, may_be_neutral, 1 - jnp.exp(worst))


def _spectrum(
    system: System, limits: Limits, rates: Array, before: Array, along: Array, time: Array
) -> tuple[Array, Array, Array]:
    """A cycle's exponents from the rates over two legs, their errors, and whether those are small enough to stop.

    Over whole cycles, the rate of a lone real multiplier converges exponentially. Two whose tangents are still mixed
    swing against each other, while their sum is exact. They are a complex pair, and share that sum; or one of them is
    the zero `along` the flow, and the other has it all.
    """
    change = jnp.where(rates == before, 0, rates - before)
    gap, total, has_zero = jnp.abs(rates[:-1] - rates[1:]), rates[:-1] + rates[1:], along[:-1] | along[1:]
    swing, drift = jnp.abs(change[:-1] - change[1:]), jnp.abs(change[:-1] + change[1:])
    mixed = (gap * time < 8) & (swing > 0.05 * gap) & (drift < 0.1 * swing) & (~has_zero | (jnp.abs(total) * time < 4))
    mixed &= ~jnp.append(False, mixed)[:-1]  # each exponent is in one pair at most
    doubt = jnp.where(has_zero | (swing > 0.3 * gap), 0, gap)  # two close real multipliers swing a little too

    def of_pairs(paired: Array, alone: Array) -> Array:
        as_second = jnp.append(alone[:1], jnp.where(mixed, paired, alone[1:]))
        return jnp.append(jnp.where(mixed, paired, as_second[:-1]), as_second[-1:])

    values = of_pairs(jnp.where(has_zero, total, total / 2), rates)
    values = jnp.where(along & of_pairs(mixed, jnp.zeros_like(along)), 0, values)
    error = of_pairs(drift + doubt / 2, jnp.abs(change))
    accurate = jnp.all(error <= 1e-4 * (jnp.abs(values) + 1 / time))
    largest = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
    return values, error + 10 * (limits.rtol + system.eps) * largest, accurate
