"""All that is carried from one round of a point's program to the next."""

from typing import Any, NamedTuple

from jax import Array

from jaxscan.point.cycles import Search
from jaxscan.point.system import Point
from jaxscan.point.windows import Verdict, Window
from jaxscan.regime import Regime


class State(NamedTuple):
    point: Point
    own: Array  # the exponents that count for the label
    orbit: Any
    steps: Array
    measuring: Array  # the transient is over
    measured_leg: Array  # and it was when the leg began
    spent: Array  # the length of the windows before this one
    search: Search
    window: Window
    verdict: Verdict
    regime: Array  # pending until the point is done

    @property
    def done(self) -> Array:
        return self.regime != Regime.PENDING
