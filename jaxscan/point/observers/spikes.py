"""Count a signal's spikes, time the intervals between them, and group them into bursts."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.model import Event, reset, trigger
from jaxscan.point import Arc, Ending, Segment, System, Variable, events, larger, smaller, when
from jaxscan.point.observers.counters import Zigzag
from jaxscan.point.observers.signals import PRECISION, OfSignal

_SWING = 2  # In each burst the intervals grow by more than this factor, and shrink again.
_PAUSE = 3  # The ratio to the intervals within a burst above which an interval is a pause between bursts.
_FADING = 0.8  # The memory of a long pause fades by this factor in each swing that is too small to be a burst.


class Train(NamedTuple):
    """What a piece of the orbit holds."""

    spikes: Array
    bursts: Array
    shortest: Array  # Of the intervals that ended in it.
    longest: Array


class Rhythm(NamedTuple):
    """What must be remembered of the latest intervals, to tell where a burst ends."""

    swing: Zigzag  # Of their logarithms.
    longest: Array  # The longest interval of the last burst.
    within: Array  # The latest interval that was no pause.
    paused: Array  # The present swing has had a pause.

    def add(self, interval: Array) -> tuple["Rhythm", Array]:
        """Add the latest interval between spikes, and say whether a burst has ended.

        A swing is a rise and fall of the intervals by more than the factor `_SWING`. It is one burst however gradually
        the intervals grow, unless they stay under 1 / `_PAUSE` of the last pause. It is several bursts if it has
        several pauses, as it does around a lone spike.
        """
        swing, turns = self.swing.add(jnp.log(interval), math.log(_SWING))
        topped, top = turns & self.swing.rising, jnp.exp(self.swing.extreme)
        whole = topped & (_PAUSE * top > self.longest)
        longest = jnp.where(whole, top, jnp.where(topped, _FADING * self.longest, self.longest))
        pause = (interval > _PAUSE * self.within) & (_SWING * interval > longest)
        rhythm = Rhythm(swing, longest, jnp.where(pause, self.within, interval), pause | (self.paused & ~topped))
        return rhythm, pause | (whole & ~self.paused)


class Firing(NamedTuple):
    train: Train
    rhythm: Rhythm
    armed: Array  # Since the last spike, the signal has been below the threshold by more than its resolution.
    since: Array  # The time since the last spike. It is NaN until there is one.
    keep: Array  # See `Observer.keep`.


class Spikes(OfSignal[Firing]):
    @property
    def outputs(self) -> dict[str, Variable]:
        return {
            f"{self.name}_rate": self.describe("spike rate"),
            f"{self.name}_per_cycle": self.describe("spikes per cycle", "spike count"),
            f"{self.name}_per_burst": self.describe("spikes per burst", "spike count"),
            f"{self.name}_shortest": self.describe("shortest interspike interval"),
            f"{self.name}_longest": self.describe("longest interspike interval"),
        }

    def empty(self, system: System) -> Firing:
        zero, never, no = system.zeros(), system.zeros() + jnp.inf, jnp.array(False)
        train, rhythm = Train(zero, zero, never, zero), Rhythm(Zigzag(no, never), zero, never, no)
        return Firing(train, rhythm, no, zero + jnp.nan, zero + 1)

    def carry_over(self, system: System, state: Firing) -> Firing:
        return state._replace(train=self.empty(system).train)

    def update(self, state: Firing, segment: Segment) -> Firing:
        arcs, margin = self.arcs(segment), self.resolution(segment)
        length = segment.length / len(arcs)
        for arc in arcs:
            level = self._above_threshold(segment, arc)
            found = events.Location(events.passes(level, 1), jnp.ones_like(length), state.keep)
            if not segment.system.traits.discrete:
                found = events.locate(segment, level, 1, PRECISION, level.moves(margin))
            # A reset whose trigger is the threshold itself may come a rounding error too soon.
            cut_off = jnp.logical_not(segment.flows) & (level.start > -margin) & (level.end < level.start)
            armed = state.armed | (level.start < -margin)
            state = state._replace(armed=armed, since=state.since + length, keep=found.keep)
            fire = functools.partial(self._fire, segment, (1 - found.at) * length)
            spikes = armed & (found.passed | cut_off)
            if segment.system.traits.noisy and segment.system.traits.resets:
                spikes = jnp.where(segment.rough, self._under_noise(segment, level, margin, spikes), spikes)
            state = when(spikes, fire, state)
        return state

    def _under_noise(self, segment: Segment, level: Arc, margin: Array, rises: Array) -> Array:
        """Noise takes a signal through any level many times. So where a reset would end the spike, only that counts.

        Such a reset has a condition that reads the signal, and takes it from its threshold to below that.
        """
        model, params, u, t = segment.system.model, segment.point.params, segment.arc.start, segment.system.zeros()
        signal = functools.partial(self.value, segment)
        threshold = self.level(segment, self.request.options["threshold"])
        gradient, awaits = jax.jacfwd(signal)(u), jnp.array(False)
        for event in (event for event in model.events if isinstance(event, Event)):
            reads = jax.jvp(functools.partial(trigger, model, event, t, params=params), (u,), (gradient,))[1] != 0
            awaits |= reads & (signal(reset(model, event, t, u, params)) < threshold)
        cut_off = segment.fired & (level.start > -margin) & (level.end < smaller(level.start, 0))
        return jnp.where(awaits, cut_off, rises)

    def _above_threshold(self, segment: Segment, arc: Arc) -> Arc:
        """An angle passes its threshold once in each turn."""
        threshold = self.level(segment, self.request.options["threshold"])
        start, end = arc.start - threshold, arc.end - threshold
        if self.index is not None and (turn := segment.system.space.circles[self.index]):
            start, rise = (x - turn * jnp.round(x / turn) for x in (start, end - start))
            end = start + rise
        return arc._replace(start=start, end=end)

    def _fire(self, segment: Segment, ago: Array, state: Firing) -> Firing:
        """Note a spike that came the time `ago` before the end of the step or iterate."""
        interval, gap, rhythm = state.since - ago, self.request.options["gap"], state.rhythm
        rhythm, ends = rhythm.add(interval) if gap is None else (rhythm, interval > self.level(segment, gap))
        spike = Train(jnp.ones_like(ago), ends.astype(ago.dtype), interval, interval)
        return self.join(state, Firing(spike, rhythm, jnp.array(False), ago, state.keep))

    def join(self, earlier: Firing, later: Firing) -> Firing:
        a, b = earlier.train, later.train
        bounds = smaller(b.shortest, a.shortest), larger(b.longest, a.longest)
        return later._replace(train=Train(a.spikes + b.spikes, a.bursts + b.bursts, *bounds))

    def finish(self, system: System, state: Firing, time: Array) -> dict[str, Array]:
        spikes, bursts, shortest, longest = state.train
        per_burst = jnp.where(bursts > 0, spikes / bursts, jnp.nan)
        if self.request.options["gap"] is None:  # In tonic spiking, each spike stands alone.
            per_burst = jnp.where(longest <= _SWING * shortest, 1, per_burst)
        intervals = (jnp.where(longest > 0, interval, jnp.nan) for interval in (shortest, longest))
        values = spikes / time, jnp.full_like(time, jnp.nan), jnp.where(spikes > 0, per_burst, 0), *intervals
        return dict(zip(self.outputs, values, strict=True))

    def amend(self, system: System, values: dict[str, Array], ending: Ending) -> dict[str, Array]:
        rate, _, *others = values.values()
        per_cycle = jnp.round(rate * ending.cycle_time)
        moving = jnp.where(ending.cycle_time > 0, per_cycle / ending.cycle_time, rate), per_cycle, *others
        resting = 0, 0, 0, jnp.nan, jnp.nan
        return {name: jnp.where(ending.rests, a, b) for name, a, b in zip(values, resting, moving, strict=True)}
