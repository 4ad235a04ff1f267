"""Integrate a flow that has switches or events.

Every switch keeps its mode throughout a step, so the solver sees a smooth field. A step that takes a level too far
below zero is taken again, until it ends just beyond that zero. The next step is then a jump, which takes no time.

A cascade of resets takes a step for each of its legs, so that observers see the states in between, such as the top of a
spike. The orbit itself waits, and makes the whole jump in the last of those steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.model import Kick
from jaxscan.point import Arc, Orbit, Point, Step, System, Wrapper, larger, pick, smaller, tangents, when
from jaxscan.point.dynamics import jumps, stages
from jaxscan.point.dynamics.filippov import NOWHERE, HeldFlow, Mode, entry
from jaxscan.point.dynamics.levels import CHECKED_AT, Levels, cubic_error, retake
from jaxscan.point.inputs import outcome
from jaxscan.regime import Reason

# These three are shares of the step that error control would take. A flight is the time between two events.
_CLOSE = 0.05  # A step is aimed at a zero that Newton's method expects within this.
_LEAST_REACH = 1e-4  # A level that is singular can't hold the steps below this.
_BRIEF = 0.01  # A shorter flight counts as brief.

# A solver takes a polynomial flight, like a ball's, in one step. That is too few to see returns or to take averages.
_STEPS_PER_FLIGHT = 4  # So a step is at most the longest recent flight divided by this.
_FADING = 0.8  # The factor by which the memory of that flight shrinks at each event.
_CROWD = 16  # The number of brief flights in a row that chatter needs.
_UNRESOLVED = 30  # The last of them must also be shorter than this multiple of `Jump.late`, its own uncertainty.

# Rounding blurs a switch that compares two times, and ever more as they grow. The errors would pass for chaos.
_BLURRED = 0.01  # A jump is blurred if it is later than this share of the usual flight,
_ROUNDING = 256  # but by less than this multiple of eps t, so that the rounding of a time can be the cause.
_MOST_BLUR, _SHARP = 32, 1 / 8  # The orbit ends when (blurred jumps) - _SHARP × (other jumps) reaches _MOST_BLUR.

Ends = tuple[Array, Array]  # The positions before and after one leg of a jump.


class Switching(NamedTuple):
    mode: Mode
    cut: Array  # The length at which the next step should meet a zero, or infinity.
    reach: Array  # The longest step over which cubics can follow the levels.
    flight: Array  # The time since the state last met a surface.
    usual: Array  # The longest of the recent flights, or zero if there were none.
    crowd: Array  # How many flights in a row were brief.
    trouble: Array  # A `Reason` why the orbit can't go on, or zero.
    blur: Array  # The count that is held against `_MOST_BLUR`.
    legs: Array  # How many legs of the jump that is due have been shown to the observers.


class Change(NamedTuple):
    """An orbit after a jump or a projection, with the factors by which those stretched its tangents and its volume."""

    orbit: Orbit
    stretching: Array
    volume: Array
    fired: Array  # See `Segment.fired`.


def landed(system: System, orbit: Orbit, jump: jumps.Jump) -> Change:
    """The orbit's state and tangents after a jump."""
    vectors, factors = tangents.renormalise_singular(system, jax.vmap(jump.saltation)(orbit.vectors))
    volume = system.zeros() + 1
    if tangents.uses_volume(system):
        images = jax.vmap(jump.saltation)(jnp.eye(system.size, dtype=system.dtype))
        volume = jnp.prod(tangents.lengths(system, images))
    return Change(orbit._replace(u=jump.u, vectors=vectors), factors, volume, jump.fired)


class Switched(Wrapper[Switching]):
    overhead = 1

    @property
    def _driven(self) -> bool:
        """Whether another layer adds a past or noise. That layer gives the `drive`, and the orbit's way `across`."""
        return self.system.traits.delayed or self.system.traits.noisy

    def flow(self, point: Point, orbit: Orbit) -> HeldFlow:
        drive = self.outermost.drive(point, orbit) if self._driven else None
        return HeldFlow(self.system, self.system.switches, point, self.recall(orbit).mode, drive)

    def field(self, point: Point, orbit: Orbit) -> stages.Field:
        return self.flow(point, orbit).field

    def modes(self, orbit: Orbit) -> Array:
        return self.recall(orbit).mode.near

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        """An event that is due at the very start happens, so the start is the state just before it."""
        switches, t, u, zero = self.system.switches, orbit.t, orbit.u, self.system.zeros()
        f, _, modes, _ = switches.evaluate(t, u, point.params, outcome)
        orbit, unheld = self.inner.start(point, orbit), Mode(modes, modes, zero + NOWHERE)
        h = self.core.recall(orbit).h
        levels = HeldFlow(self.system, switches, point, unheld).measure(t, u, f[: len(u)], h)
        for i, event in enumerate(self.system.model.events, switches.count - len(self.system.model.events)):
            if isinstance(event, Kick):
                ready = modes[i] - 1
            else:
                leaving = jnp.where(levels.rate[i] < 0, 1 - modes[i], modes[i])
                ready = zero + (event.direction < 0) if event.direction else leaving
            modes = modes.at[i].set(jnp.where(levels.value[i] <= levels.margin[i], ready, modes[i]))
        return self.remember(orbit, Switching(Mode(modes, modes, zero + NOWHERE), zero + jnp.inf, h, *[zero] * 6))

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        t, flow, memory = orbit.t + elapsed, self.flow(point, orbit), self.recall(orbit)
        natural = self.natural_step(point, orbit)
        before = flow.measure(t, orbit.u, self.core.recall(orbit).f, natural)
        longest = smaller(before.next_zero(_CLOSE * natural), smaller(memory.cut, longest))
        longest = smaller(larger(memory.reach, _LEAST_REACH * natural), longest)
        flight = jnp.where(memory.usual > 0, larger(memory.usual, memory.flight), jnp.inf)
        longest = smaller(flight / (_STEPS_PER_FLIGHT * point.limits.caution), longest)
        segment, accurate, moved, stayed = self.inner.step(point, orbit, elapsed, longest, count)
        h, change = segment.length, Change(moved, segment.stretching, jnp.ones_like(t), jnp.array(False))
        if self.system.switches.slides:
            change = when(flow.mode.slides, lambda change: self._project(flow, t + h, change, natural), change)

        after = flow.measure(t + h, change.orbit.u, self.core.recall(change.orbit).f, natural)
        error = cubic_error(before, after, h, flow.levels(t + CHECKED_AT * h, segment.arc.at(CHECKED_AT)))
        resolved = (error <= 1) | (h <= _LEAST_REACH * natural)
        reach = h * smaller(larger(0.9 / jnp.sqrt(jnp.sqrt(error)), 0.2), 5)
        reach = jnp.where((error <= 1) & (h < memory.reach), larger(reach, memory.reach), reach)
        cut = retake(before, after, h)
        never, zero = jnp.full_like(h, jnp.inf), jnp.zeros_like(h)
        moved = self.remember(change.orbit, cut=never, reach=reach, flight=memory.flight + h, legs=zero)
        change = change._replace(orbit=moved)

        due, still = jnp.any(before.passed), jnp.zeros_like(orbit.u)
        change, ends = when(due, lambda _: self._jump(flow, t, orbit, before, natural), (change, (still, still)))
        leap = Arc(*ends, still, still)
        segment = dataclasses.replace(
            segment,
            length=jnp.where(due, 0, h),
            arc=pick(due, leap, segment.arc),
            slopes=pick(due, Arc(still, still, still, still), segment.slopes or segment.arc.derivative()),
            stretching=change.stretching,
            volume=change.volume,
            fired=change.fired,
            log_volume=jnp.where(due, 0, segment.log_volume),
            log_stretching=jnp.where(due, 0, segment.log_stretching),
        )
        kept = due | (accurate & resolved & (cut == jnp.inf))
        if self.system.traits.delayed:  # What it refuses may be a longer piece, whose levels say nothing of this step.
            cut, reach = pick(accurate, (cut, reach), (memory.cut, memory.reach))
        else:  # A step that ran through a surface is no reason to try longer ones.
            stayed = self.core.remember(stayed, h=smaller(self.core.recall(stayed).h, natural))
        step = Step(segment, kept, change.orbit, self.remember(stayed, cut=cut, reach=reach))
        return self.inner.marked(orbit, step) if self.system.traits.delayed else step

    def _project(self, flow: HeldFlow, t: Array, change: Change, natural: Array) -> Change:
        """Sliding wipes out any disturbance across the surface, and with it all volume."""
        u, vectors = flow.project(t, change.orbit.u, change.orbit.vectors)
        vectors, factors = tangents.renormalise_singular(self.system, vectors)
        # If nothing moves, steps would grow until the rounding errors in the Jacobian seemed to be dynamics.
        f, h, *_ = self.core.recall(change.orbit)
        h = jnp.where(jnp.all(f == 0) & self.system.traits.autonomous, natural, h)
        orbit = self.core.remember(change.orbit._replace(u=u, vectors=vectors), h=h)
        return Change(orbit, change.stretching * factors, jnp.zeros_like(t), change.fired)

    def _jump(self, flow: HeldFlow, t: Array, orbit: Orbit, levels: Levels, natural: Array) -> tuple[Change, Ends]:
        """Take the next leg of the jump that is due."""
        system, memory = self.system, self.recall(orbit)
        jump = jumps.jump(flow, t, orbit.u, self.core.recall(orbit).f, levels, memory.legs)
        change = self.outermost.across(flow, orbit, jump) if self._driven else landed(system, orbit, jump)
        counts = entry(jnp.asarray(levels.of_state, system.dtype), jump.level) > 0
        crowd = jnp.where(counts, jnp.where(memory.flight < _BRIEF * natural, memory.crowd + 1, 0), memory.crowd)
        chatters = counts & (crowd >= _CROWD) & (memory.flight <= _UNRESOLVED * jump.late)
        # Bounces that die away may end in one that is too small to leave the surface.
        chatters |= (crowd > 1) & (jump.trouble == Reason.RETRIGGER)
        trouble, flight = jnp.where(chatters, Reason.CHATTER, jump.trouble), jnp.where(counts, 0, memory.flight)
        usual = jnp.where(counts & (crowd == 0), larger(memory.flight, _FADING * memory.usual), memory.usual)
        blurred = counts & (jump.late > _BLURRED * usual) & (jump.late < _ROUNDING * system.eps * jnp.abs(t))
        blur = larger(jnp.where(blurred, memory.blur + 1, memory.blur - _SHARP), 0)
        trouble = jnp.where(blur >= _MOST_BLUR, Reason.COARSE_CLOCK, trouble)
        never, zero = jnp.full_like(t, jnp.inf), jnp.zeros_like(t)
        switching = Switching(jump.mode, never, memory.reach, flight, usual, crowd, trouble, blur, zero)
        moved = self.remember(self.core.remember(change.orbit, f=jump.f), switching)
        # The first leg of a cascade that a kick sets off is only that kick.
        change = change._replace(orbit=moved, fired=jump.fired & (counts | (memory.legs > 0)))
        start, end = orbit.u, jump.u
        if jumps.may_cascade(system):
            unchanged = jnp.ones_like(change.stretching), zero + 1, change.fired
            waiting = Change(self.remember(orbit, legs=memory.legs + 1), *unchanged)
            change, end = pick(jump.leg.later > 0, (waiting, jump.leg.end), (change, end))
            start = jnp.where(memory.legs > 0, jump.leg.start, start)
        return change, (self.position(orbit._replace(u=start)), self.position(orbit._replace(u=end)))

    def move(self, point: Point, orbit: Orbit, t: Array, u: Array) -> Orbit:
        """A mode that counts forcing periods or turns, as that of `t % period` does, must move with them."""
        if (switches := self.system.switches).rounds.any():
            mode = self.recall(orbit).mode
            near, far = (switches.shift((orbit.t, orbit.u), (t, u), point.params, modes) for modes in mode[:2])
            orbit = self.remember(orbit, mode=Mode(near, far, mode.surface))
        return self.inner.move(point, orbit, t, u)

    def interrupts(self, first: Orbit, now: Orbit) -> Array:
        return self.inner.interrupts(first, now) | (self.recall(now).trouble > 0)

    def stuck(self, orbit: Orbit) -> Array:
        return self.inner.stuck(orbit) | (self.recall(orbit).trouble > 0)

    def singular(self, orbit: Orbit) -> Array:
        return self.inner.singular(orbit) & (self.recall(orbit).trouble == 0)

    def balanced(self, point: Point, orbit: Orbit) -> Array:
        return self.flow(point, orbit).opposes(orbit.t, orbit.u) if self.system.switches.slides else jnp.array(False)

    def trouble(self, orbit: Orbit) -> Array:
        memory = self.recall(orbit)
        own = jnp.where((memory.trouble == 0) & (memory.crowd >= _CROWD), Reason.CHATTER, memory.trouble)
        return jnp.where(own > 0, own, self.inner.trouble(orbit))
