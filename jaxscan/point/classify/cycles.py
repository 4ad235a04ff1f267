"""The tests for a fixed point or a cycle. Each is a row of a table in docs/methods.md, where it has the same name.

A trial is a piece of the orbit that starts at a stored state, the anchor (see `search.py`). If the orbit returns to the
anchor, the trial ends after a whole number of returns. Let d be the distance from the anchor at that end, and m the
factor by which perturbations across the orbit contracted on the way. By Banach's fixed-point theorem, a true cycle lies
within d / (1 - m). A decaying spiral, or a slow approach near a period doubling, has a small d but also a small 1 - m,
and so fails the test d / (1 - m) < 1.

Distances are Euclidean, with each variable in units of its own tolerance:

    error = of_size × magnitude + 10 atol
    tolerance = of_range × range + 2 error

The shares of_range and of_size come from `shares`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import Limits, Orbit, Point, System, larger, smaller
from jaxscan.point.classify import extinction
from jaxscan.point.classify.summary import Summary
from jaxscan.point.observers import Anchor, Passes

# In tolerances. The first pass within this radius sets the period. It is wide, so that a short cycle that just misses
# the tolerance is not reported with a multiple of its period.
LOOSE = 30
_NEAR = 0.03  # A share of the orbit's extent. A pass that comes this near to the anchor is located accurately.
_AT_REST = 10  # In numerical errors. A flow rests if each variable's range is smaller than this.
_CLEARLY = 10  # In errors of the exponent. An exponent further above zero than this rules out a fixed point.
_DROP = 1e-3  # In e-folds over a trial. A smaller change in a variable or a tangent counts as none.
_STEADY = 0.3  # A decline is exponential if its rates in two trials agree to this share.
_STEADY_GAIN = 0.9  # An unread variable that grows keeps this share of its rate from one trial to the next.

Before = tuple[Array, Array, Array]  # The `peak`, `trend` and `sharpness` of the `Search` before a trial.


class End(NamedTuple):
    """Where a trial ends."""

    orbit: Orbit  # The dynamics' own state, in which a population too small for a float is not rounded to zero.
    u: Array  # The state as a user sees it.
    f: Array  # The velocity.
    past: Callable[[Array], Array]  # See `Dynamics.past`.


def shares(system: System, limits: Limits[Array], sharpness: Array | float = 1) -> tuple[Array, Array]:
    """The shares (of_range, of_size) in the tolerance for a cycle. `sharpness` tightens the first."""
    if system.traits.adaptive:
        error = smaller(10 * limits.rtol, 1e-3)
        return larger(error, 1e-5 / sharpness), error
    error = jnp.asarray(max(1e-9, 30 * system.eps), system.dtype)
    return larger(error, 1e-6 / sharpness), error


def anchor(
    system: System, u: Array, f: Array, past: Array, tolerance: Array, of_range: Array, longest: Array
) -> Anchor:
    """An anchor at `u`, where the velocity is `f`. Its unit of distance is `LOOSE` tolerances."""
    weight, autonomous = jnp.where(tolerance > system.floor, 1 / (LOOSE * tolerance), 0), system.traits.autonomous
    normal = f * weight / larger(jnp.max(jnp.abs(f * weight)), system.tiny)
    near = larger((_NEAR if autonomous else 1) / (LOOSE * of_range), 3)
    return Anchor(u, past, weight, normal, (near * near).astype(system.dtype), longest)


class Trial:
    """A finished trial: the `way` from the `old` anchor to its `end`, and the `passes` of that anchor on the way.

    `moves` marks the variables that oscillate, and `ignored` those that are extinct, or faint and falling, or `aside`
    because they don't count for the label. `turns` is the number of returns in the trial, and `late` is the time by
    which its end overshoots the last return.
    """

    def __init__(
        self, system: System, point: Point, old: Anchor, way: Summary, passes: Passes, end: End, before: Before
    ) -> None:
        self.system, self.point, self.old, self.way, self.passes, self.end = system, point, old, way, passes, end
        (peak, trend, sharpness), (circles, populations), angles = before, system.space, system.space.angles
        self.peak, self.trend = larger(way.range.top, peak), way.growth.sizes / way.time
        dropped = way.growth.sizes < -_DROP
        steady = dropped & (jnp.abs(self.trend - trend) < _STEADY * jnp.abs(self.trend))
        self.extinct = extinction.extinct(system, point, end.orbit.u, way.range, self.peak, steady)
        self.aside = system.ignored(point)
        self.ignored = self.extinct | (extinction.faint(system, way.range, self.peak) & dropped) | self.aside

        size = jnp.where(angles, circles, jnp.where(populations, jnp.abs(end.u), way.range.top))
        self.of_range, of_size = shares(system, point.limits, sharpness)
        self.error = of_size * size + 10 * point.atol  # What the solver and rounding can do to each variable.
        self.extent = smaller(way.range.width, jnp.where(angles | populations, size, jnp.inf))
        self.moves = ~self.ignored & (way.range.width > LOOSE * self.tolerance(self.of_range))
        self.turns, self.late = jnp.round(way.time / passes.return_time), self._past_plane()

        # These are the distances from the anchor, in tolerances, of the first return and of the trial's end.
        new = self.next_anchor(self.of_range, old.longest)._replace(past=end.past(self.late))
        missed = new.distance(system, old.u + self.late * end.f, old.past)
        self.first_miss, self.last_miss = (LOOSE * jnp.sqrt(squared) for squared in (passes.closest, missed))

    def tolerance(self, of_range: Array) -> Array:
        return jnp.where(self.ignored, 0, of_range * self.extent + 2 * self.error)

    def next_anchor(self, of_range: Array, longest: Array) -> Anchor:
        u, f, past = self.end.u, self.end.f, self.end.past(self.system.zeros())
        return anchor(self.system, u, f, past, self.tolerance(of_range), of_range, longest)

    def _past_plane(self) -> Array:
        """The time since the orbit crossed the anchor's plane. It is zero unless the flow is autonomous."""
        if not self.system.traits.autonomous:
            return self.system.zeros()
        direction = self.old.weight * self.old.normal
        offset = self.system.space.difference(self.end.u, self.old.u)
        return jnp.sum(offset * direction) / jnp.sum(self.end.f * direction)


def returns(trial: Trial) -> tuple[Array, Array]:
    """Whether the orbit seems to rest, and the distance d in tolerances, which is infinite if there was no return.

    d is the larger of the distances from the anchor at the first return and at the trial's end. For a flow at rest, it
    is the largest range / (10 error) of any variable.
    """
    system, width = trial.system, trial.way.range.width
    gap = jnp.where(trial.passes.returned, larger(trial.first_miss, trial.last_miss), jnp.inf)
    if system.traits.discrete:  # A map's angle that settles on zero spans its whole circle, so angles are exempt.
        rests = trial.passes.return_time == 1
        return rests, jnp.where(rests & jnp.any(trial.moves & ~system.space.angles), jnp.inf, gap)
    motion = jnp.max(jnp.where(trial.ignored | (width == 0), 0, width / (_AT_REST * trial.error)))
    rests = (motion < 1) & stands_still(trial) & spans_the_forcing(trial)
    gap = jnp.where(rests, motion, jnp.where(jnp.any(trial.moves), gap, jnp.inf))
    return rests, jnp.where(spans_the_delay(trial) & spans_the_forcing(trial), gap, jnp.inf)


def stands_still(trial: Trial) -> Array:
    """Whether the velocity f is zero. A state that stays put is no proof, since the steps may have collapsed.

    It passes if |f| T < 100 errors, so that f could not have moved the state in the trial's time T. It also passes if
    |f|² / |J f| < 100 errors, where J is the Jacobian. That is about the length of a Newton step to the equilibrium, so
    f is then only the solver's jitter. Both use the maximum norm.
    """
    (orbit, _, f, _), error = trial.end, jnp.where(trial.ignored, 0, trial.error)
    change = jax.jvp(lambda u: trial.system.field(orbit.t, u, trial.point.params), (orbit.u,), (f,))[1]
    speed, bend = (jnp.max(jnp.where(error > 0, jnp.abs(x) / (_AT_REST * error), 0)) for x in (f, change))
    return (speed * trial.way.time < _AT_REST) | (speed * speed < _AT_REST * bend)


def spans_the_forcing(trial: Trial) -> Array | bool:
    """A forced flow must be tried for a whole forcing period. Otherwise it may be waiting for the next pulse."""
    system = trial.system
    return not system.traits.forced or trial.way.time > 0.999 * forcing_period(system.model, trial.point.params)


def spans_the_delay(trial: Trial) -> Array | bool:
    """The trial must outlast the longest delay. Otherwise a disturbance may still be on its way through the delay."""
    return not trial.system.traits.delayed or trial.way.time > trial.system.lag(trial.point.params)


def repels(trial: Trial, own: Array, exponents: Array, errors: Array) -> Array:
    """Whether one of the orbit's `own` exponents λ has λ > 10 errors and λ T > 0.001, where T is the trial's time."""
    return jnp.any(own & (exponents > _CLEARLY * errors) & (exponents * trial.way.time > _DROP))


def hides_nothing(trial: Trial) -> Array:
    """Every variable that the return ignores must be extinct, and not merely in a deep trough.

    Nor may a population that is too small for a float, and so reads zero, be on its way up.
    """
    hidden = (trial.end.u != trial.end.orbit.u) & (trial.way.growth.sizes > _DROP)
    return jnp.all(((trial.extinct == trial.ignored) & ~hidden) | trial.aside)


def gains(trial: Trial, before: Array) -> tuple[Array, Array]:
    """The mean rate of each unread variable, and whether it grows. Its rate was `before` in the last trial.

    It grows if it gains more than errors explain, and is not slowing down as it would on the way to a limit.
    """
    unread, late = np.flatnonzero(trial.system.unread), jnp.where(jnp.isfinite(trial.late), trial.late, 0)
    gain = trial.end.u - trial.old.u - jnp.where(trial.passes.returned, late, 0) * trial.end.f
    clear = jnp.abs(gain) > LOOSE * trial.of_range * trial.way.range.width + 10 * trial.point.atol
    rate = gain[unread] / trial.way.time
    return rate, clear[unread] & (rate * before > _STEADY_GAIN * before * before)


def period(trial: Trial) -> Array:
    """The number of iterates, forcing periods, crossings or maxima in one return. See `Traits.period_counts`.

    The maxima are those of the observed variable or, if that has none, of the first variable that oscillates.
    """
    system, point, counts = trial.system, trial.point, trial.way.events
    if not len(counts):
        return trial.passes.return_laps
    if system.traits.period_counts == "crossings":
        return jnp.ceil(counts[0] / trial.turns)
    counts += jnp.abs(jnp.round(system.space.turns(trial.end.u - trial.old.u)))  # Each turn of an angle has a maximum.
    oscillating = jnp.where(trial.moves | trial.aside, counts, 0)
    first = jnp.sum(jnp.where(np.arange(system.size) == jnp.argmax(oscillating > 0), counts, 0))
    return jnp.ceil(jnp.where(point.observed(oscillating) > 0, point.observed(oscillating), first) / trial.turns)
