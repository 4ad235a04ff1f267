"""Each variable's minimum, maximum and time average."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Ending, Measurement, Segment, System, larger, smaller
from jaxscan.variables import Variable

_WHOLE_TURN = 0.999  # An angle that covers this share of its circle is taken to rotate.


class Range(NamedTuple):
    low: Array
    high: Array
    integral: Array  # Of the state over time.

    @property
    def top(self) -> Array:
        """Each variable's largest magnitude."""
        return larger(jnp.abs(self.low), jnp.abs(self.high))

    @property
    def width(self) -> Array:
        return self.high - self.low


@dataclasses.dataclass(frozen=True)
class Ranges(Measurement[Range]):
    @property
    def outputs(self) -> dict[str, Variable]:
        names = {"minimum": "minimum", "maximum": "maximum", "average": "time average"}
        return {name: Variable(long_name, extra="component") for name, long_name in names.items()}

    def empty(self, system: System) -> Range:
        zeros = system.zeros(system.size)
        return Range(zeros + jnp.inf, zeros - jnp.inf, zeros)

    def update(self, state: Range, segment: Segment) -> Range:
        return self.join(state, Range(*segment.bounds(), segment.integral()))

    def join(self, earlier: Range, later: Range) -> Range:
        low, high = smaller(later.low, earlier.low), larger(later.high, earlier.high)
        return Range(low, high, earlier.integral + later.integral)

    def finish(self, system: System, state: Range, time: Array) -> dict[str, Array]:
        space, values = system.space, jnp.stack([state.low, state.high, state.integral / time])
        if system.traits.angles and not system.traits.discrete:
            # An angle that rotates has no average. One that swings is reported in the turn around zero.
            rotates = space.angles & (state.width >= _WHOLE_TURN * space.circles)
            values += space.wrap(values[2], 0.5) - values[2]
            values = jnp.where(rotates, np.outer([0, 1, np.nan], space.circles).astype(system.dtype), values)
        return {name: system.flush(value) for name, value in zip(self.outputs, values, strict=True)}

    def amend(self, system: System, values: dict[str, Array], ending: Ending) -> dict[str, Array]:
        """A map's angle that settles on zero has visited both ends of its range."""
        if not (system.traits.discrete and system.traits.angles):
            return values
        return {name: jnp.where(system.space.angles & ending.rests, ending.u, x) for name, x in values.items()}
