"""What was measured along a piece of an orbit. Consecutive pieces join, so one record serves every time scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point.system import System, larger, smaller


class Growth(NamedTuple):
    """Changes in natural logarithms."""

    tangents: Array  # of the lengths of the orthogonalised tangent vectors
    relative: Array  # the same, with populations measured against their own size; empty if there are none
    levels: Array  # of each variable's magnitude


class Stretch(NamedTuple):
    time: Array
    steps: Array
    laps: Array  # chances that the orbit had to return to its anchor
    growth: Growth
    low: Array
    high: Array
    integral: Array
    events: Array  # each variable's maxima, or the section's crossings; empty for maps and forced flows

    @property
    def top(self) -> Array:
        return larger(jnp.abs(self.low), jnp.abs(self.high))

    @property
    def width(self) -> Array:
        return self.high - self.low

    def progress(self, in_steps: Array) -> Array:
        return jnp.where(in_steps > 0, self.steps, self.time)

    def join(self, later: "Stretch") -> "Stretch":
        return Stretch(
            self.time + later.time,
            self.steps + later.steps,
            self.laps + later.laps,
            Growth(*map(jnp.add, self.growth, later.growth)),
            smaller(later.low, self.low),
            larger(later.high, self.high),
            self.integral + later.integral,
            self.events + later.events,
        )


def empty(system: System) -> Stretch:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, system.dtype)

    n, k = system.size, system.rank
    events = 0 if not system.is_flow or system.forced else 1 if system.section else n
    growth = Growth(zeros(k), zeros(k if system.model.positive else 0), zeros(n))
    bounds, integral = (zeros(n) + jnp.inf, zeros(n) - jnp.inf), zeros(n + len(system.averages))
    return Stretch(zeros(), zeros(), zeros(), growth, *bounds, integral, zeros(events))
