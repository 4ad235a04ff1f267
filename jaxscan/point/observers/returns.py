"""Look for the return of the whole state to an anchor, which is an earlier point of the same orbit.

Each chance to return is a lap: an iterate, a forcing period, or a crossing of the plane through the anchor. A distance
here is the sum of squares Σ (weight_i (u_i - anchor_i))², and one that is less than 1 is a return.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import Arc, Observer, Point, Segment, System, events, pick, smaller, when
from jaxscan.traits import Traits

# Within this share of a step from its end, the cubic's error is a hundredth of the tolerance for a cycle, or less.
_PRECISION = 0.003
_SHALLOW = 1e-6  # The past of a population is compared in relative terms down to this share of its peak.


class Anchor(NamedTuple):
    u: Array
    past: Array  # See `Dynamics.past`. It is empty unless there are delays.
    weight: Array  # The reciprocal of each variable's radius for a return, or zero if the variable is ignored.
    normal: Array  # An autonomous orbit is compared with the anchor on the plane with this normal, in weighted units.
    near: Array  # A pass that is further away than this is not worth locating accurately.
    longest: Array  # The longest period to look for.

    def distance(self, system: System, u: Array, past: Array | None = None) -> Array:
        """The distance of `u` from the anchor or, with delays, the largest among `u` and the `past` samples."""
        offset = system.space.difference(u, self.u) * self.weight
        if not len(self.past):
            return jnp.sum(offset * offset)
        assert past is not None
        ours, theirs = self.past.reshape(-1, system.size), past.reshape(-1, system.size)
        sizes = jnp.maximum(jnp.abs(ours), _SHALLOW * jnp.max(jnp.abs(ours), axis=0) + system.tiny)
        weights = self.weight * jnp.where(system.space.populations, jnp.abs(self.u) / sizes, 1)
        offsets = jnp.vstack([offset, system.space.difference(theirs, ours) * weights])
        return jnp.max(jnp.sum(offsets * offsets, axis=1))


class Passes(NamedTuple):
    return_time: Array  # The time from the anchor to the first return. It is infinite until there is one.
    return_laps: Array  # The same in laps.
    closest: Array  # The distance of the first return or, until there is one, of the closest pass.
    laps: Array  # The laps in this round.
    due: Array  # For a forced system, the time until the forcing next has the phase that it had at the anchor.
    keep: Array  # See `Observer.keep`.

    @property
    def returned(self) -> Array:
        return self.return_time < jnp.inf


@dataclasses.dataclass(frozen=True)
class Returns(Observer[Passes]):
    """This base class sees no laps, which suits a system that depends on time in an unknown way."""

    point: Point
    anchor: Anchor
    time: Array  # The time from the anchor to the start of this round.
    laps: Array  # The same in laps.
    laps_per_period = 1

    def empty(self, system: System) -> Passes:
        never = system.zeros() + jnp.inf
        due = forcing_period(system.model, self.point.params) if system.traits.forced else never
        return Passes(never, system.zeros(), self.anchor.near, system.zeros(), due, system.zeros() + 1)

    def unless(self, idle: Array) -> "Returns":
        """The same observer, but one that only counts laps if it is `idle`."""
        return dataclasses.replace(self, anchor=self.anchor._replace(longest=jnp.where(idle, 0, self.anchor.longest)))

    def carry_over(self, system: System, state: Passes) -> Passes:
        return state._replace(laps=system.zeros())

    def update(self, state: Passes, segment: Segment) -> Passes:
        return state

    def _looking(self, state: Passes) -> Array:
        """Whether a return could still set the period."""
        return ~state.returned & (self.laps + state.laps < self.laps_per_period * self.anchor.longest)

    def _note(self, state: Passes, distance: Array, time: Array, laps: Array | int = 1) -> Passes:
        """Note a pass at this `distance`. It comes at `time` from the round's start, and `laps` after the last pass."""
        first = self.time + time, self.laps + state.laps + laps
        time, laps = pick(self._looking(state) & (distance < 1), first, (state.return_time, state.return_laps))
        closest = jnp.where(self._looking(state), smaller(distance, state.closest), state.closest)
        return state._replace(return_time=time, return_laps=laps, closest=closest)


class AtIterates(Returns):
    def update(self, state: Passes, segment: Segment) -> Passes:
        def compare(state: Passes) -> Passes:
            distances = [self.anchor.distance(segment.system, u) for u in segment.states()]
            nearest = functools.reduce(smaller, reversed(distances))

            def locate(first: Array) -> Array:
                for i, distance in reversed(list(enumerate(distances[:-1], 1))):
                    first = jnp.where(distance < 1, i, first)
                return first

            first = when(self._looking(state) & (nearest < 1), locate, segment.length)
            return self._note(state, nearest, segment.elapsed + first, first)

        return when(self._looking(state), compare, state)._replace(laps=state.laps + segment.length)


class Stroboscopic(Returns):
    def horizon(self, state: Passes) -> Array:
        return state.due

    def update(self, state: Passes, segment: Segment) -> Passes:
        def compare(state: Passes) -> Passes:
            distance = self.anchor.distance(segment.system, segment.arc.end, segment.past(1.0))
            noted = self._note(state, distance, segment.elapsed + segment.length)
            return noted._replace(laps=state.laps + 1, due=self.empty(segment.system).due)

        return when(segment.length == state.due, compare, state._replace(due=state.due - segment.length))


class OnPlane(Returns):
    """The plane through the anchor, across the flow, is a local Poincaré section."""

    laps_per_period = 4  # A folded orbit may cross the plane several times for each maximum that it has.

    def keep(self, updated: Passes) -> Array:
        return updated.keep

    def update(self, state: Passes, segment: Segment) -> Passes:
        system, arc, anchor = segment.system, segment.arc, self.anchor
        end = system.space.difference(arc.end, anchor.u)
        offsets = Arc(end - (arc.end - arc.start), end, arc.start_slope, arc.end_slope)
        level = Arc(*(jnp.sum(part * (anchor.weight * anchor.normal)) for part in offsets))
        left = self.time + segment.elapsed > 0  # The step that leaves the anchor is no lap.
        lap = events.passes(level, 1) & left & segment.flows

        def compare(state: Passes) -> Passes:
            # Bisections are left out to save work in every flow. The orbit comes up from well below the plane, so the
            # secant method is safe.
            found = events.locate(segment, level, 1, _PRECISION, jnp.any(segment.moves), bisections=0)
            distance = anchor.distance(system, arc.at(found.at), segment.past(found.at))
            noted = self._note(state, distance, segment.elapsed + found.at * segment.length)
            return noted._replace(keep=jnp.where(distance < anchor.near, found.keep, 1))

        return when(lap & self._looking(state), compare, state)._replace(laps=state.laps + lap)


def observer(traits: Traits) -> type[Returns]:
    timed = Stroboscopic if traits.forced else Returns
    return AtIterates if traits.discrete else OnPlane if traits.autonomous else timed
