"""The rotation number: how many turns an angle makes, on average."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import Ending, Segment, System, Variable, events, larger
from jaxscan.point.observers.signals import OfSignal

_LONGEST = 0.25  # The most turns in one step of a flow, so that the short way round is the way that the angle took.
_WHOLE = 0.01  # The turns in a cycle are a whole number if they are this near to one.
_MEMORY = 16  # In iterates. A map's usual advance is a moving circular mean with this memory.
_FIRST_GUESS = 0.1  # In turns. It starts that mean, and has no symmetry that could hold it opposite the true one.


class Winding(NamedTuple):
    turns: Array
    usual: Array  # The mean of a map's latest advances, if they are known only modulo 1.
    keep: Array  # See `Observer.keep`.


@dataclasses.dataclass(frozen=True)
class Rotation(OfSignal[Winding]):
    circumference: float
    # How far a map's next iterate moves the angle, as a function of (u, params), with the map's own wraps taken out.
    # For a noisy map, the iterate's draws follow the parameters.
    advance: Callable[[Array, Array], Array] | None = dataclasses.field(default=None, compare=False)
    wraps: tuple[bool, ...] = ()  # Which of the roundings in the map are those wraps.
    modulo: bool = False  # The advance is known only up to whole turns.

    @property
    def outputs(self) -> dict[str, Variable]:
        return {self.name: self.describe("rotation number" + " modulo 1" * self.modulo)}

    def empty(self, system: System) -> Winding:
        return Winding(system.zeros(), system.zeros() + _FIRST_GUESS, system.zeros() + 1)

    def carry_over(self, system: System, state: Winding) -> Winding:
        return state._replace(turns=system.zeros())

    def update(self, state: Winding, segment: Segment) -> Winding:
        if self.advance is None:
            (arc,) = self.arcs(segment)
            rise = (arc.end - arc.start) / self.circumference
            rise -= jnp.round(rise)
            pace = larger(jnp.abs(rise), larger(jnp.abs(arc.start_slope), jnp.abs(arc.end_slope)) / self.circumference)
            hasty = (pace > _LONGEST) & events.may_split(segment) & jnp.any(segment.moves)
            return Winding(state.turns + rise, state.usual, jnp.where(hasty, 0.5, jnp.ones_like(rise)))
        turns, usual, keep = state
        params, draws = segment.point.params, getattr(segment, "draws", ())
        for i, u in enumerate([segment.arc.start, *segment.states()[:-1]]):
            rise = self.advance(u, jnp.append(params, draws[i]) if draws else params) / self.circumference
            if self.modulo:  # On an invariant circle, every advance lies near the mean, even if that is half a turn.
                rise -= jnp.round(rise - usual)
                usual += jnp.sin(math.tau * (rise - usual)) / (math.tau * _MEMORY)
            turns += rise
        return Winding(turns, usual, keep)

    def join(self, earlier: Winding, later: Winding) -> Winding:
        return later._replace(turns=earlier.turns + later.turns)

    def finish(self, system: System, state: Winding, time: Array) -> dict[str, Array]:
        return {self.name: state.turns / time}

    def amend(self, system: System, values: dict[str, Array], ending: Ending) -> dict[str, Array]:
        """Count in forcing periods if the model declares them, and give a cycle its exact ratio."""
        traits, rate, cycle = system.traits, values[self.name], ending.cycle_time
        if traits.declared["forced"]:
            period = forcing_period(system.model, ending.point.params)
            rate, cycle = rate * period, jnp.round(cycle / period) + (jnp.nan if traits.autonomous else 0)
        cycle = jnp.where(ending.rests, 1, cycle)  # A map's fixed point may make whole turns in each iterate.
        turns = jnp.round(rate * cycle)
        locked = jnp.abs(rate * cycle - turns) < _WHOLE
        if self.modulo:
            turns, rate = turns - cycle * jnp.ceil(turns / cycle - 0.5), rate - jnp.ceil(rate - 0.5)
        rate = jnp.where(locked, jnp.where(turns == 0, 0, turns / cycle), rate)
        return {self.name: rate if traits.discrete else jnp.where(ending.rests, 0, rate)}
