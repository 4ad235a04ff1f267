"""Integrate a stochastic differential equation that has events or switches.

Increments that take no time would leap over a threshold. So here the Wiener processes W run straight through each
interval (Wong and Zakai, 1965), and the switched flow within this wrapper follows the field F = f + G dW/dt. It locates
the events and applies the resets as it does without noise.

A straight path misses the excursions of the true one. So before an interval of length h begins, its end is predicted,
and `passages.py` draws whether and when a level reaches zero on the way. If one does, the path heads for that moment
instead. Every jump ends its interval, and fresh noise follows, as the strong Markov property allows.

The excursions also act through Lie brackets. With random signs b, the field gains

    h / 12 [Gb, [Gb, F]] + sqrt(h / 8) [G dW/dt, Gb],

which supplies their mean effect and the variance of the Lévy area. See `noisy_saltation.py` for the tangents at a jump.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Orbit, Point, Step, larger, pick, randomness, smaller, when
from jaxscan.point.dynamics import jumps, noisy_saltation, passages, stages
from jaxscan.point.dynamics.diffusion import Factors, times
from jaxscan.point.dynamics.filippov import Drive, HeldFlow
from jaxscan.point.dynamics.levels import Levels
from jaxscan.point.dynamics.noisy_flows import NoisyFlow
from jaxscan.point.dynamics.switched import Change, landed
from jaxscan.point.interfaces import Layer

_PACE = 0.2  # The longest interval, in time constants.
_STEADY = 4_000_000  # In intervals. After more, they shrink as those of `NoisyFlow` do.
_PER_FLIGHT = 12  # The fewest intervals in the usual time between two events, which is a flight.
_MEMORY = 8  # In flights. The usual flight is an exponential moving average with this memory.
_OVERTIME = 1.3  # A path that heads for a zero may last this multiple of its time, since the orbit is not straight.
_APPROACH = 0.7  # An interval is at most this share of the time in which the drift would reach a surface,
_LAST = 1 / 16  # but it need not be under this share of the usual one.
_WILD = 100  # A prediction is not trusted if it is beyond zero by this multiple of the level and its deviation.
_FURTHEST = 2  # In standard deviations. A level's noise is measured at most this far from the predicted path.
# Two relative standard errors of the rate of events. Between them, the orbit goes on to a longer window. Beyond the
# second, events are too rare for that to help.
_PRECISE, _HOPELESS = 0.006, 0.05
_PATH, _CHANCES, _PASSAGE, _SHARES, _JUMP = range(5)  # The streams of random numbers.

Velocity = Callable[[Array], Array]  # A vector field at a fixed time.


class Flights(NamedTuple):
    """The times between events."""

    present: Array  # The time since the last event.
    usual: Array
    moments: Array  # The sums of their powers 0, 1 and 2.

    @property
    def typical(self) -> Array:
        return larger(self.present, self.usual)

    def ended(self) -> "Flights":
        time = self.present
        powers = jnp.stack([jnp.ones_like(time), time, time * time])
        return Flights(jnp.zeros_like(time), self.usual + (time - self.usual) / _MEMORY, self.moments + powers)

    def error(self, time: Array) -> Array:
        """The relative standard error of the number of events in this `time`, as for a renewal process."""
        count, total, squares = self.moments
        return jnp.sqrt((squares / total - total / count) / time)


class Path(NamedTuple):
    slope: Array  # dW/dt in the present interval.
    offset: Array  # The mean distance of the true W from the straight one. It only corrects time averages.
    signs: Array  # b.
    aimed: Array  # The path heads for the zero of a level.
    flights: Flights
    gates: noisy_saltation.Gates


class Paths(Layer[Path]):
    """The memory that `NoisyJumps` needs besides the plan of its intervals."""


def _bracket(a: Velocity, b: Velocity) -> Velocity:
    return lambda u: jax.jvp(b, (u,), (a(u),))[1] - jax.jvp(a, (u,), (b(u),))[1]


class NoisyJumps(NoisyFlow):
    paths = Paths()

    def _factors(self, equations: stages.Field, t: Array) -> Factors:
        return lambda u: equations(t, u)[self.system.size :].reshape(self.noise.shape)

    def _straight(self, equations: stages.Field, t: Array, slope: Array) -> Velocity:
        """The field F."""
        g = self._factors(equations, t)
        return lambda u: self.noise.drift(equations(t, u)[: len(u)], g, u) + times(g(u), slope)

    def drive(self, point: Point, orbit: Orbit) -> Drive:
        path, h = self.paths.recall(orbit), self.recall(orbit).interval

        def field(equations: stages.Field, t: Array, u: Array) -> Array:
            g, straight = self._factors(equations, t), self._straight(equations, t, path.slope)

            def aside(u: Array) -> Array:
                return times(g(u), path.signs)

            f = straight(u) + h / 12 * _bracket(aside, _bracket(aside, straight))(u)
            if self.noise.coupled:
                f += jnp.sqrt(h / 8) * _bracket(lambda u: times(g(u), path.slope), aside)(u)
            return f

        return lambda equations: jax.jit(lambda t, u: field(equations, t, u))

    def field(self, point: Point, orbit: Orbit) -> stages.Field:
        return self.inner.field(point, orbit)

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        system, zero, still = self.system, self.system.zeros(), self.system.zeros(self.noise.processes)
        flights = Flights(zero, zero, system.zeros(3))
        gates = noisy_saltation.Gates(zero + len(system.model.events), zero)
        orbit = self.remember(super().start(point, orbit), due=zero)
        return self.paths.remember(orbit, Path(still, still, still, jnp.array(False), flights, gates))

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        t, limits, quiet = orbit.t + elapsed, point.limits, self.recall(orbit).quiet
        rtol = jnp.where(quiet, limits.rtol, larger(limits.rtol, limits.coarse_rtol))
        point = point._replace(limits=limits._replace(rtol=rtol), tangent_rtol=rtol)
        orbit = when(self.recall(orbit).due <= 0, lambda orbit: self._begin_interval(point, orbit, t), orbit)
        plan, path = self.recall(orbit), self.paths.recall(orbit)
        # A zero is located to a share of the longest step, and a brief path to one may be very steep.
        dtmax = jnp.where(path.aimed, smaller(_OVERTIME * plan.interval * limits.caution, limits.dtmax), limits.dtmax)
        capped = point._replace(limits=point.limits._replace(dtmax=dtmax))
        segment, accurate, moved, stayed = self.inner.step(capped, orbit, elapsed, smaller(longest, plan.due), count)
        flights = self.paths.recall(moved).flights
        moved = self.remember(moved, due=self.recall(moved).due - segment.length)
        moved = self.paths.remember(moved, flights=flights._replace(present=flights.present + segment.length))

        g = self._factors(self.flow(point, orbit).equations, t)
        aside, bend = jax.jvp(lambda u: times(g(u), path.signs), (orbit.u,), (times(g(orbit.u), path.signs),))
        scatter = times(g(orbit.u), path.offset) + plan.interval / 12 * bend, jnp.sqrt(plan.interval / 6) * aside
        rate = larger(self._rate(plan), 1 / path.flights.typical)
        segment = dataclasses.replace(
            segment,
            point=point._replace(hysteresis=jnp.where(segment.flows, self._hysteresis(point, moved, t, rate), 0)),
            natural=jnp.where(plan.quiet, segment.natural, jnp.inf),
            scatter=tuple(self.position(orbit._replace(u=x)) for x in scatter),
        )
        return Step(segment, accurate, moved, stayed)

    def _begin_interval(self, point: Point, orbit: Orbit, t: Array) -> Orbit:
        """Choose the next interval, and then its noise. If a jump is due, nothing changes until it is made."""
        system, plan, path, u = self.system, self.recall(orbit), self.paths.recall(orbit), orbit.u
        flow, key, m = self.flow(point, orbit), randomness.key(point), self.noise.processes
        g, core = self._factors(flow.equations, t), self.core.recall(orbit)
        levels = flow.measure(t, u, core.f, plan.usual)

        def draw(kind: Callable[..., Array], size: int, stream: int) -> Array:
            return kind(key, plan.number, size, system.dtype, stream)

        whole, count = draw(randomness.normal, m, _PATH), len(levels.value)
        chances, tosses = jnp.split(draw(randomness.uniform, count + m, _CHANCES), [count])
        shove, turn = jax.jvp(lambda u: times(g(u), whole), (u,), (orbit.vectors[0],))
        flight = path.flights.typical / (_PER_FLIGHT * point.limits.caution)
        flight = jnp.where(flight > 0, flight, plan.usual)
        h = self._short_of_surfaces(flow, t, u, levels, smaller(flight, plan.usual))
        h = h if self.noise.affine else self._clear_of_zero(point, t, u, h)
        plan = plan._replace(interval=h, usual=smaller(plan.usual, _PER_FLIGHT * flight))
        later = self._reviewed(point, plan, t, u, u + jnp.sqrt(h) * shove, whole[0])
        bridges = self._bridges(flow, t, u, h, whole, levels)
        reached = bridges.reach_zero(chances)

        def aim(_: Any) -> tuple[Array, Array, passages.Bridges]:
            normals, across = jnp.split(draw(randomness.normal, count + m, _PASSAGE), [count])
            shares = bridges.shares(normals, draw(randomness.uniform, count, _SHARES))
            return bridges.first(jnp.where(reached, shares, 1), whole, across)

        aimed = jnp.any(reached)
        share, wiener, bridges = when(aimed, aim, (jnp.ones_like(h), whole, bridges))
        due, quiet = jnp.where(aimed, _OVERTIME * share * h, h), plan.quiet & jnp.all((shove == 0) & (turn == 0))
        later = later._replace(number=plan.number + 1, interval=share * h, due=due, quiet=quiet)
        signs = jnp.where(tosses < 0.5, -1, jnp.ones_like(tosses))
        slope, offset = wiener / (share * jnp.sqrt(h)), jnp.sqrt(share * h) * bridges.repulsion()
        new = self.paths.remember(self.remember(orbit, later), slope=slope, offset=offset, signs=signs, aimed=aimed)
        step = jnp.where(path.aimed, larger(core.h, h), core.h)
        return pick(jnp.any(levels.passed), orbit, self.core.remember(new, f=self.field(point, new)(t, u), h=step))

    def _gradients(self, flow: HeldFlow, t: Array, u: Array) -> Array:
        """The derivative of each level, in a row, with respect to each Wiener process."""
        factors, units = self._factors(flow.equations, t)(u), np.eye(self.noise.processes, dtype=u.dtype)
        return jax.vmap(lambda unit: flow.rates(t, u, 0, times(factors, unit)), out_axes=1)(units)

    def _short_of_surfaces(self, flow: HeldFlow, t: Array, u: Array, levels: Levels, h: Array) -> Array:
        """Shorten the intervals as the drift nears a surface, until the noise dominates them.

        Noise that acts on a level through another variable is not in its bridge. It would bias the path on which an
        event ends the interval, in proportion to that interval.
        """
        speeds = -flow.rates(t, u, 1, self._straight(flow.equations, t, self.system.zeros(self.noise.processes))(u))
        diffusive = jnp.sum((self._gradients(flow, t, u) / speeds[:, None]) ** 2, axis=1)
        spans = jnp.where(levels.of_state & (speeds > 0), larger(_APPROACH * levels.value / speeds, diffusive), h)
        return larger(smaller(jnp.min(spans), h), _LAST * h)

    def _bridges(self, flow: HeldFlow, t: Array, u: Array, h: Array, whole: Array, levels: Levels) -> passages.Bridges:
        """Predict the levels over an interval by the midpoint rule. They are measured from where they count as passed.

        Where the noise varies, the variance that counts is the one half way between the path and the nearest surface.
        """
        now, g, slope = t + h / 2, self._factors(flow.equations, t + h / 2), whole / jnp.sqrt(h)
        margin, middle = 2 * levels.margin, u + h / 2 * self._straight(flow.equations, t, slope)(u)
        end = u + h * self._straight(flow.equations, now, slope)(middle)

        def gradients(u: Array) -> Array:
            found = jnp.sqrt(h) * self._gradients(flow, now, u)
            return jnp.where(jnp.abs(found) > margin[:, None], found, 0)

        ends = levels.value + margin, flow.levels(t + h, end) + margin
        rough = passages.Bridges(*ends, gradients(u))
        deviations = jnp.sqrt(rough.variances)
        # Where the orbit would blow up beyond a threshold, the prediction is wild. The drift will find that zero.
        sound = (rough.end > -_WILD * (rough.start + deviations)) | ~levels.of_state
        ends, middle = (rough.start, jnp.where(sound, rough.end, jnp.inf)), jnp.where(jnp.all(sound), middle, u)
        distances = jnp.where(deviations > 0, (ends[0] + ends[1]) / (4 * deviations), jnp.inf)
        nearest = (np.arange(len(margin)) == jnp.argmin(distances)) & (deviations > 0)
        towards = -jnp.clip(distances, -_FURTHEST, _FURTHEST) / deviations
        shift = jnp.sum(jnp.where(nearest[:, None], towards[:, None] * rough.gradients, 0), axis=0)
        return passages.Bridges(*ends, gradients(middle + jnp.sqrt(h) * times(g(middle), shift)))

    def _pace(self, number: Array) -> Array:
        return _PACE * larger(number / _STEADY, 1) ** (-1 / 3)

    def across(self, flow: HeldFlow, orbit: Orbit, jump: jumps.Jump) -> Change:
        plan, path = self.recall(orbit), self.paths.recall(orbit)
        size, dtype = self.noise.processes, self.system.dtype
        draws = randomness.normal(randomness.key(flow.point), plan.number, size, dtype, _JUMP)

        def shove(flow: HeldFlow, u: Array) -> Array:
            return times(self._factors(flow.equations, jump.crossing.t)(u), draws)

        crossing, gates, defined = noisy_saltation.adjust(flow, jump, shove, plan.usual, path.gates)
        change = landed(self.system, orbit, jump._replace(crossing=crossing))
        moved = self.remember(change.orbit, due=jnp.zeros_like(plan.due))
        moved = self.paths.remember(moved, flights=pick(jump.fired, path.flights.ended(), path.flights), gates=gates)
        stretching, volume = (jnp.where(defined, x, jnp.nan) for x in (change.stretching, change.volume))
        return Change(moved, stretching, volume, change.fired)

    def sampled_enough(self, orbit: Orbit, time: Array) -> Array:
        error = self.paths.recall(orbit).flights.error(time)
        return self.quiet(orbit) | ~((error > _PRECISE) & (error < _HOPELESS))
