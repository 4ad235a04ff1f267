"""Integrate a flow with its tangent vectors, on its own clock and with its own step size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import observers, populations, returns, solvers, stretch, tangents
from jaxscan.point.observers import Arc, Peaks
from jaxscan.point.returns import Anchor, Watch
from jaxscan.point.stretch import Growth, Stretch
from jaxscan.point.system import Point, System, larger, pick, repeat, smaller, when
from jaxscan.point.tangents import Product

_PATIENCE = 3000  # steps too short to move the clock. A spike of many decades takes some; a singularity never ends.


class Orbit(NamedTuple):
    u: Array
    vectors: Array
    f: Array
    t: Array  # for a forced flow, modulo the forcing period
    h: Array
    aim: Array  # the time left until the orbit should be compared with the anchor; infinite if there is none
    landed: Array  # the last step ended on the anchor's plane
    depth: Array  # how often each population has been lifted
    owed: Array  # the same for each entry of the tangent vectors
    peaks: Peaks
    stalled: Array


class _Carry(NamedTuple):
    orbit: Orbit
    left: Array
    lengths: Product
    volume: Array
    seen: Watch
    piece: Stretch


class Stepper:
    ROUND = 64

    def __init__(self, system: System) -> None:
        self.system = system

    def start(self, point: Point, absent: Array) -> Orbit:
        system, u, zero = self.system, point.start, jnp.zeros((), self.system.dtype)
        vectors = tangents.seed(system, absent)
        f, images, _ = tangents.linearise(system, lambda u: system.field(zero, u, point.params), u, vectors)
        rate = jnp.max(jnp.abs(images))
        h = jnp.where((rate > 0) & (rate < jnp.inf), 0.01 / rate, 1e-6)
        lifts, peaks = (jnp.zeros_like(u), jnp.zeros_like(vectors)), Peaks(f > 0, u)
        return Orbit(u, vectors, f, zero, h, zero + jnp.inf, jnp.array(True), *lifts, peaks, zero)

    def anchored(self, point: Point, orbit: Orbit) -> Orbit:
        """Prepare for a new anchor here. Angles run on freely between anchors, so that they have no jumps."""
        system = self.system
        aim = forcing_period(system.model, point.params) if system.forced else jnp.full_like(orbit.aim, jnp.inf)
        shift = system.difference(orbit.u, jnp.zeros_like(orbit.u)) - orbit.u
        shift = jnp.where(jnp.abs(orbit.u) > system.circles, shift, 0)
        peaks = Peaks(orbit.peaks.rising, orbit.peaks.extreme + shift)
        return orbit._replace(u=orbit.u + shift, peaks=peaks, aim=aim, landed=jnp.array(True))

    def position(self, orbit: Orbit) -> Array:
        return jnp.where(orbit.depth > 0, 0, orbit.u) if self.system.model.positive else orbit.u

    def velocity(self, orbit: Orbit) -> Array:
        return jnp.where(orbit.depth > 0, 0, orbit.f) if self.system.model.positive else orbit.f

    def levels(self, orbit: Orbit) -> Array:
        if self.system.model.positive:
            return populations.levels(self.system, orbit.u, orbit.depth)
        return jnp.log(larger(jnp.abs(orbit.u), self.system.floor))

    def stuck(self, orbit: Orbit) -> Array:
        return ~(orbit.h > self.system.floor) | (orbit.stalled > _PATIENCE)

    def run(
        self, point: Point, orbit: Orbit, span: Array, atol: Array, anchor: Anchor, seen: Watch, leg: Stretch
    ) -> tuple[Orbit, Watch, Stretch]:
        """Integrate for the time `span`, but at most for a round of steps. `leg` is the way from the anchor to here."""
        system, blank = self.system, stretch.empty(self.system)
        piece = blank._replace(low=self.position(orbit), high=self.position(orbit))
        end, left, lengths, volume, seen, piece = repeat(
            self.ROUND,
            lambda carry: (carry.left > 0) & ((carry.piece.steps == 0) | ~self._needs_lift(carry.orbit.u, orbit.depth)),
            lambda carry: self._step(point, atol, anchor, leg, carry),
            _Carry(orbit, span, Product.one(len(orbit.vectors), system.dtype), blank.time, seen, piece),
        )
        time = jnp.where(left > 0, piece.time, span)
        spectrum, relative = tangents.complete(system, lengths.log(), volume), blank.growth.relative
        if system.model.positive:
            before, after = (populations.distortion(system, at.u, at.vectors) for at in (orbit, end))
            relative = spectrum + after - before
        t = orbit.t + time
        stalled = (left > 0) & (time < self.ROUND * 2e-16 * (orbit.t + leg.time))
        end = end._replace(
            t=t % forcing_period(system.model, point.params) if system.forced else t,
            stalled=jnp.where(stalled, orbit.stalled + piece.steps, 0),
        )
        growth = Growth(spectrum, relative, self.levels(end) - self.levels(orbit))
        if system.model.positive:
            end = when(self._needs_lift(end.u, end.depth), lambda orbit: self._lift(point, orbit), end)
        return end, seen, piece._replace(time=time, growth=growth)

    def _needs_lift(self, u: Array, depth: Array) -> Array:
        """This ends the round, which keeps the lift itself out of the loop over steps."""
        if not self.system.model.positive:
            return jnp.array(False)
        return populations.out_of_range(self.system, u, depth)

    def singular(self, orbit: Orbit) -> Array:
        return (orbit.stalled > 0) | self.stuck(orbit)

    def _step(self, point: Point, atol: Array, anchor: Anchor, leg: Stretch, carry: _Carry) -> _Carry:
        system, (old, left, lengths, volume, seen, piece) = self.system, carry
        wanted = solvers.longest_step(system, point.params, old.h, old.f)
        h, t = smaller(smaller(old.aim, left), wanted), old.t + piece.time
        trial = solvers.attempt(system, point, t, h, old.u, old.vectors, atol)
        vectors, factors = tangents.orthonormalise(trial.vectors)
        new = old._replace(u=trial.u, vectors=vectors, f=system.field(t + h, trial.u, point.params), aim=old.aim - h)
        arc = Arc(self.position(old), self.position(new), h * self.velocity(old), h * self.velocity(new))
        accurate, landed = trial.error <= 1, h == old.aim

        # To compare the state with the anchor, take the step again, ending on the anchor's plane.
        looking = ~seen.returned & (leg.laps + piece.laps < point.limits.max_period * (1 + 3 * system.autonomous))
        lap, share = landed, jnp.ones_like(h)
        if system.autonomous:
            crossing, share = self._crossing(anchor, arc, accurate & ~landed & ~old.landed, looking)
            lap |= crossing
        again = share < 1
        laps = piece.laps + lap

        def compare(seen: Watch) -> Watch:
            u, early = returns.slide(system, anchor, arc.end, self.velocity(new))
            gap = returns.distance(system, anchor, u)
            return returns.record(seen, looking, gap, leg.time + piece.time + h - early, leg.laps + laps)

        seen = when(accurate & landed, compare, seen)
        next_aim = forcing_period(system.model, point.params) if system.forced else jnp.inf
        new = new._replace(aim=jnp.where(landed, next_aim, new.aim), landed=landed)

        low, high = arc.bounds()
        events = piece.events
        if system.section and len(events):
            events += observers.crosses(system, system.section, point.params, arc.start, arc.end)
        elif len(events):
            peaks, peaked = old.peaks.update(low, high, arc.end, point.limits.rtol, atol)
            new, events = new._replace(peaks=peaks), events + peaked
        longer = piece._replace(
            time=piece.time + h,
            laps=laps,
            low=smaller(low, piece.low),
            high=larger(high, piece.high),
            integral=piece.integral + h * observers.means(system, point.params, arc),
            events=events,
        )
        moved = _Carry(new, left - h, lengths.times(factors), volume + trial.volume, seen, longer)
        stayed = carry._replace(orbit=old._replace(aim=jnp.where(again, share * h, old.aim)), seen=seen)
        result = pick(accurate & ~again, moved, stayed)

        # A step that was cut short to end somewhere says nothing against the longer one that was wanted.
        proposal = h * solvers.step_factor(system, trial.error)
        orbit = result.orbit._replace(h=jnp.where(accurate & (h < wanted), wanted, proposal))
        return result._replace(orbit=orbit, piece=result.piece._replace(steps=piece.steps + 1))

    def _crossing(self, anchor: Anchor, arc: Arc, counts: Array, looking: Array) -> tuple[Array, Array]:
        """Whether the arc crosses the anchor's plane, and the share of it that leads there if that is near, else 1."""
        end = self.system.difference(arc.end, anchor.u)
        offsets = Arc(end - (arc.end - arc.start), end, arc.start_slope, arc.end_slope)
        height = Arc(*(jnp.sum(part * anchor.weight * anchor.normal) for part in offsets))
        crossing = counts & (height.start < 0) & (height.end >= 0)

        def locate(whole: Array) -> Array:
            s = height.root()
            return jnp.where(returns.distance(self.system, anchor, arc.at(s)) < anchor.near, 0.999999 * s, whole)

        return crossing, when(crossing & looking, locate, jnp.ones_like(anchor.near))

    def _lift(self, point: Point, orbit: Orbit) -> Orbit:
        shift = populations.shifts(self.system, orbit.u, orbit.depth)
        entries = populations.tangent_shifts(self.system, shift, orbit.vectors, orbit.owed)
        u = orbit.u * populations.factors(self.system, shift)
        vectors = orbit.vectors * populations.factors(self.system, entries)
        f = self.system.field(orbit.t, u, point.params)
        return orbit._replace(u=u, vectors=vectors, f=f, depth=orbit.depth + shift, owed=orbit.owed + entries)
