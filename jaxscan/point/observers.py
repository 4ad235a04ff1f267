"""What is measured along a flow, step by step. Between its two ends, a step is read off a cubic Hermite curve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.model import Section, height
from jaxscan.point.system import System, larger, smaller


class Arc(NamedTuple):
    """A step: its ends, and the velocities there times its length."""

    start: Array
    end: Array
    start_slope: Array
    end_slope: Array

    def at(self, s: Array) -> Array:
        rise = self.end - self.start
        return self.start + s * (rise + (1 - s) * ((1 - s) * (self.start_slope - rise) + s * (rise - self.end_slope)))

    def mean(self) -> Array:
        return (self.start + self.end) / 2 + (self.start_slope - self.end_slope) / 12

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value after the start. An error in a turning point's time enters squared."""
        turns = (self.start_slope > 0) != (self.end_slope > 0)
        s = self.start_slope / (self.start_slope - self.end_slope)
        bend = 6 * (self.end - self.start) - 3 * (self.start_slope + self.end_slope)
        s = smaller(larger(s + bend * s * (1 - s) / (self.start_slope - self.end_slope), 0), 1)
        turning = jnp.where(turns, self.at(s), self.end)
        return smaller(turning, self.end), larger(turning, self.end)

    def root(self) -> Array:
        """Where a scalar arc that changes sign is zero, by the secant method."""
        a, b = jnp.zeros_like(self.start), self.start / (self.start - self.end)
        at_a = self.start
        for _ in range(3):
            at_b = self.at(b)
            step = at_b * (b - a) / (at_b - at_a)
            a, at_a, b = b, at_b, jnp.where(jnp.abs(step) < 1, b - step, b)
        return smaller(larger(b, 1e-6), 1)


def means(system: System, params: Array, arc: Arc) -> Array:
    """The means over a step of everything that is averaged."""
    (start, start_slope), (end, end_slope) = (
        jax.jvp(lambda u: system.averaged(u, params), (u,), (slope,))
        for u, slope in ((arc.start, arc.start_slope), (arc.end, arc.end_slope))
    )
    return Arc(start, end, start_slope, end_slope).mean()


class Peaks(NamedTuple):
    """Counts maxima with hysteresis: a turn must exceed the solver's noise, or a plateau would be full of them."""

    rising: Array
    extreme: Array

    def update(self, low: Array, high: Array, end: Array, rtol: Array, atol: Array) -> tuple["Peaks", Array]:
        extreme = jnp.where(self.rising, larger(high, self.extreme), smaller(low, self.extreme))
        turned = jnp.abs(end - extreme) > 30 * (atol + rtol * jnp.abs(extreme))
        return Peaks(self.rising ^ turned, jnp.where(turned, end, extreme)), self.rising & turned


def crosses(system: System, section: Section, params: Array, start: Array, end: Array) -> Array:
    """Whether a step crosses the section in its direction. The jump where an angle wraps is no crossing."""

    def between(a: Array, b: Array) -> Array:
        before, after = (height(system.model, section, u, params) >= 0 for u in (a, b))
        return {1: after & ~before, -1: before & ~after, 0: before != after}[section.direction]

    if not system.model.angles:
        return between(start, end)
    # The section may be written for angles from 0 or around 0, so it is tried on both sides of the wrap.
    first, last = system.wrap(start) - start, system.wrap(end) - end
    return between(start + first, end + first) | between(start + last, end + last)
