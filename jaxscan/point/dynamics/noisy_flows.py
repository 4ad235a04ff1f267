"""Integrate a stochastic differential equation by splitting (Strang, 1968).

The equation is du = f dt + g dW. The drift f is stepped by the flow within this wrapper, with its own error control.
Time is cut into intervals, and all the noise of an interval comes as one increment in the middle of it: the flow of
du/ds = g(u) ΔW from s = 0 to 1. The tangent vectors go through both. Averages and exponents are then right to second
order in the interval (Ninomiya and Victoir, 2008).

Each interval is fixed before its noise is drawn, and no step of the solver changes it. So a step may be refused or cut
short without biasing the noise, and a scan and a trajectory see the same orbit.

See `Diffusion` for which noise is called coupled or affine. The time constant is 1 / `Rates.total`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import forcing_period, strengths
from jaxscan.point import Orbit, Point, Step, System, Wrapper, larger, pick, randomness, smaller, tangents, when
from jaxscan.point.dynamics import explicit, stages
from jaxscan.point.dynamics.diffusion import Diffusion, times
from jaxscan.point.solver import Solver

_PACE = 0.4  # The longest interval, in time constants.
_COUPLED_PACE = 0.2  # The same for coupled noise.
# In increments. After N > _STEADY of them, the interval is multiplied by (N / _STEADY) ** (-1/3), so that the bias
# falls as fast as the statistical error.
_STEADY = 50_000
_FIRST_INTERVAL = 1e-9  # In the model's time. It is very short, since no rate is known yet.
_GROWTH = 4  # The largest factor by which the interval grows at one review.
_REVIEW = 16  # In increments. The rates are measured again, which is a review, at this spacing. It is a power of two.
_WARMING = 32  # In increments. Until then there is a review after each one.
_MEMORY = 8  # In reviews. The rates are exponential moving averages with this memory.
_JITTER = 0.4  # Intervals are shortened at random by up to this share, so that no sampling keeps in step with them.
_NEAR_ZERO = 0.17  # The largest standard deviation of an increment, as a share of the variable. See `_clear_of_zero`.
_BRIEFEST = 1e-12  # The shortest interval that this rule may demand, as a share of the usual one.
_HYSTERESIS = 2  # In units of |g| sqrt(time constant). A turning point or a crossing counts only if it is larger.
_REFUSAL = "Noise holds the steps to the fastest rate, so a stiff solver gains nothing. Leave it out."


class Rates(NamedTuple):
    """Running means of the rates that limit the interval.

    The roughness of a quantity x is <Δx²> / (interval × <x²>), where Δx is the change in x over one increment.
    """

    linear: Array  # The fastest rate in the drift, in the noise and in the forcing.
    changes: Array  # The numerators of two roughnesses: that of the drift's Jacobian, and that of the noise.
    sizes: Array  # Their denominators.

    def total(self, system: System) -> Array:
        return self.linear + jnp.max(self.changes / larger(self.sizes, system.tiny)) / 2


class Plan(NamedTuple):
    number: Array  # How many increments there have been.
    interval: Array  # The interval of time whose noise the next increment carries.
    due: Array  # The time until that increment.
    usual: Array  # The interval that the rates allow.
    rates: Rates
    probe: Array  # A vector that turns towards the drift's fastest direction, as in the power method.
    quiet: Array  # No increment has changed the state or the tangents yet.


class NoisyFlow(Wrapper[Plan]):
    # Averages over noise take a long time. So the first window is long, and there is one fewer after it.
    defaults = {"effort": 16, "windows": 15, "max_steps": 1e7, "solver": "Tsit5", "refusal": _REFUSAL}

    def __init__(self, inner: Any) -> None:
        super().__init__(inner)
        system = inner.system
        self.noise = Diffusion(system)
        self.of_noise = dataclasses.replace(system, solver=Solver.of("Tsit5"))  # It needs order 4 or more.

    def field(self, point: Point, orbit: Orbit) -> stages.Field:
        drift = self.inner.field(point, orbit)
        return lambda t, u: self.noise.drift(drift(t, u), self.noise.at(t, point.params), u)

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        system, orbit = self.system, self.inner.start(point, orbit)
        first, rates = system.zeros() + _FIRST_INTERVAL, Rates(system.zeros(), system.zeros(2), system.zeros(2))
        plan = Plan(jnp.zeros((), np.uint32), first, first / 2, first, rates, self._generic(), jnp.array(True))
        return self.remember(orbit, plan)

    def _generic(self) -> Array:
        return jnp.asarray(tangents.generic(self.system)[0])

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        plan, limits = self.recall(orbit), point.limits
        # Nearly every step ends in an increment. Its numbers are drawn here, outside that branch, so that the processor
        # can compute them while it steps the drift.
        size = self.noise.processes * (1 + self.noise.coupled)
        draws = randomness.normal(randomness.key(point), plan.number, size, self.system.dtype)
        rtol = jnp.where(plan.quiet, limits.rtol, larger(limits.rtol, limits.coarse_rtol))
        point = point._replace(limits=limits._replace(rtol=rtol), tangent_rtol=rtol)
        longest = smaller(longest, plan.due)
        segment, accurate, moved, stayed = self.inner.step(point, orbit, elapsed, longest, count)
        t, due = orbit.t + (elapsed + segment.length), plan.due - segment.length
        pair = self.remember(moved, due=due), jnp.zeros_like(t)
        moved, volume = when(due <= 0, lambda pair: self._increment(point, draws, pair[0], t), pair)
        # Observers are told that retaking a step gains nothing, and that small turning points are only noise.
        segment = dataclasses.replace(
            segment,
            point=point._replace(hysteresis=self._hysteresis(point, moved, t, self._rate(plan))),
            natural=jnp.where(self.recall(moved).quiet, segment.natural, jnp.inf),
            arc=segment.arc._replace(end=self.position(moved)),
            drift=segment.arc,
            log_volume=segment.log_volume + volume,
        )
        return Step(segment, accurate, moved, stayed)

    def _hysteresis(self, point: Point, orbit: Orbit, t: Array, rate: Array) -> Array:
        reach = jnp.abs(strengths(self.noise.factors(t, orbit.u, point.params))) / jnp.sqrt(rate)
        return _HYSTERESIS * self.position(orbit._replace(u=reach))

    def _increment(self, point: Point, draws: Array, orbit: Orbit, t: Array) -> tuple[Orbit, Array]:
        """The orbit after an increment, and the log growth of volume. The vectors' growth shows in the next step."""
        plan, size = self.recall(orbit), self.noise.processes
        paths = [jnp.sqrt(plan.interval) * draws[:size]]
        # Noises that don't commute also feel the Lévy area of the path. A path in two legs, with this detour, has an
        # area of the right variance.
        if self.noise.coupled:
            aside = jnp.sqrt(plan.interval / 2) * draws[size:]
            paths = [paths[0] / 2 + aside, paths[0] / 2 - aside]
        u, vectors, volume = orbit.u, orbit.vectors, jnp.zeros_like(t)
        for dw in paths:
            u, vectors, growth = self._along(point, t, dw, u, vectors)
            volume += growth
        # Noise that changes any vector changes the first, which is generic, so only that one is compared.
        quiet = plan.quiet & jnp.all(u == orbit.u) & jnp.all(vectors[0] == orbit.vectors[0])
        later = self._reviewed(point, plan, t, orbit.u, u, draws[0])
        interval = later.usual if self.noise.affine else self._clear_of_zero(point, t, u, later.usual)
        due = (plan.interval + interval) / 2
        later = later._replace(number=plan.number + 1, interval=interval, due=due, quiet=quiet)
        orbit = self.core.remember(orbit._replace(u=u, vectors=vectors), f=self.field(point, orbit)(t, u))
        return self.remember(orbit, later), volume

    def _along(self, point: Point, t: Array, dw: Array, u: Array, vectors: Array) -> tuple[Array, Array, Array]:
        """Follow du/ds = g(u) `dw` from s = 0 to 1. Return the state, the vectors and the log growth of volume."""
        g = self.noise.at(t, point.params)

        def field(_: Array, u: Array) -> Array:
            return times(g(u), dw)

        if not self.noise.affine:
            return explicit.attempt(self.of_noise, point, stages.Task(field, t, jnp.ones_like(t), u, vectors))[:3]
        if self.noise.shared:
            return u + field(t, u), vectors, jnp.zeros_like(t)
        growth = self.noise.slopes(g, u) * dw
        rise = jnp.expm1(growth)
        u += field(t, u) * jnp.where(growth == 0, 1, rise / growth)
        return u, tangents.each(lambda v: v + v * rise, vectors), jnp.sum(growth)

    def _clear_of_zero(self, point: Point, t: Array, u: Array, usual: Array) -> Array:
        """Shorten the `usual` interval until |g| sqrt(interval) ≤ 0.17 |u|, so that no increment oversteps zero.

        This applies to demographic noise, like g = sqrt(u), which is recognised by its infinite slope at zero.
        """
        g = self.noise.at(t, point.params)
        ends = ~jnp.isfinite(self.noise.slopes(g, jnp.zeros_like(u)))
        strength = jnp.max(jnp.where(ends & (u != 0), jnp.abs(strengths(g(u)) / u), 0))
        return larger(smaller((_NEAR_ZERO / strength) ** 2, usual), _BRIEFEST * usual)

    def _reviewed(self, point: Point, plan: Plan, t: Array, before: Array, after: Array, draw: Array) -> Plan:
        """The plan after a review, if one is due."""
        due = (plan.number < _WARMING) | (plan.number & (_REVIEW - 1) == 0)
        return when(due, lambda plan: self._review(point, plan, t, before, after, 1000 * draw % 1), plan)

    def _review(self, point: Point, plan: Plan, t: Array, before: Array, after: Array, chance: Array) -> Plan:
        """Update the rates and choose the next intervals.

        `before` and `after` are the states on the two sides of an increment, and `chance` is a random number in [0, 1).
        """
        system, limits, angles = self.system, point.limits, self.system.space.angles
        g = self.noise.at(t, point.params)

        def jacobian(u: Array, v: Array) -> Array:
            return jax.jvp(lambda u: system.field(t, u, point.params), (u,), (v,))[1]

        old, new = (jnp.stack([jacobian(u, plan.probe), strengths(g(u))]) for u in (before, after))
        twice = jacobian(after, new[0])
        squared = jnp.max(jnp.abs(twice))
        linear = jnp.sqrt(squared) + jnp.max(self.noise.slopes(g, after) ** 2) / 2
        if angles.any():
            drift, spread = math.tau * system.space.turns(jnp.stack([system.field(t, after, point.params), new[1]]))
            linear = larger(linear, jnp.max(jnp.abs(drift) + spread * spread / 2))
        if system.traits.forced:
            linear = larger(linear, math.tau / forcing_period(system.model, point.params))
        latest = Rates(linear, jnp.sum((new - old) ** 2, axis=1) / plan.interval, jnp.sum(old**2 + new**2, axis=1) / 2)
        means = jax.tree.map(lambda mean, x: mean + (x - mean) / _MEMORY, plan.rates, latest)
        probe = jnp.where(squared > system.tiny, twice / squared + system.eps * self._generic(), self._generic())
        plan = pick(jnp.isfinite(means.total(system)), plan._replace(rates=means, probe=probe), plan)

        pace = self._pace(plan.number.astype(system.dtype))
        longest = smaller(pace / self._rate(plan), limits.dtmax) / limits.caution
        return plan._replace(usual=smaller(longest * (1 - _JITTER * chance), _GROWTH * plan.usual))

    def _pace(self, number: Array) -> Array:
        """The longest interval after this `number` of them, in time constants."""
        return larger(number / _STEADY, 1) ** (-1 / 3) * (_COUPLED_PACE if self.noise.coupled else _PACE)

    def _rate(self, plan: Plan) -> Array:
        return larger(plan.rates.total(self.system), self.system.tiny**0.25)

    def quiet(self, orbit: Orbit) -> Array:
        return self.recall(orbit).quiet

    def doubt(self, point: Point, orbit: Orbit, exponents: Array) -> Array:
        """An exponent that the noise doesn't move has no statistical error, but still has the solver's."""
        plan, limits = self.recall(orbit), point.limits
        return jnp.where(plan.quiet, 0, larger(limits.rtol, limits.coarse_rtol) * self._rate(plan))
