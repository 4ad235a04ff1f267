"""What one step yields: a short piece of the orbit, which is all that an observer sees of the dynamics."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point.control import larger, smaller
from jaxscan.point.system import Point, System

Quantity = Callable[[Array], Array]  # A function of the state.
_GAUSS = (0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18)  # Gauss-Legendre nodes and weights.
_SIDES = -(1.8**0.5), 0, 1.8**0.5  # With those weights, these have the mean 0 and the variance 1.


class Arc(NamedTuple):
    """A cubic Hermite curve over s from 0 to 1 (Hairer, Nørsett and Wanner, Solving ODEs I, section II.6)."""

    start: Array
    end: Array
    start_slope: Array  # Slopes are derivatives with respect to s: velocities times the step's length.
    end_slope: Array

    def at(self, s: Array | float) -> Array:
        rise = self.end - self.start
        return self.start + s * (rise + (1 - s) * ((1 - s) * (self.start_slope - rise) + s * (rise - self.end_slope)))

    def of(self, quantity: Quantity) -> "Arc":
        """The arc that a function of the state follows."""
        start, start_slope = jax.jvp(quantity, (self.start,), (self.start_slope,))
        end, end_slope = jax.jvp(quantity, (self.end,), (self.end_slope,))
        return Arc(start, end, start_slope, end_slope)

    def derivative(self) -> "Arc":
        """The slope along the arc: a parabola whose Bézier control points are the end slopes and `middle`."""
        middle = 3 * (self.end - self.start) - self.start_slope - self.end_slope
        return Arc(self.start_slope, self.end_slope, 2 * (middle - self.start_slope), 2 * (self.end_slope - middle))

    def moves(self, margin: Array) -> Array:
        """Whether the arc's rise, or its slope at the start, exceeds `margin` in magnitude."""
        return larger(jnp.abs(self.end - self.start), jnp.abs(self.start_slope)) > margin

    def turning(self) -> Array:
        """The value at the turning point if the slopes at the ends differ in sign, and otherwise at the end."""
        # The slope is (first - s + bend s (1 - s)) / unit. In these units, no square can underflow.
        unit = 1 / (self.start_slope - self.end_slope)
        first = unit * self.start_slope
        bend = unit * (6 * (self.end - self.start) - 3 * (self.start_slope + self.end_slope))
        s = 2 * first / (jnp.sqrt((1 - bend) ** 2 + 4 * bend * first) + (1 - bend))
        return jnp.where((self.start_slope > 0) != (self.end_slope > 0), self.at(smaller(larger(s, 0), 1)), self.end)


@dataclasses.dataclass(frozen=True)
class Segment:
    """A step in continuous time. Between its ends, the orbit is read off a cubic."""

    system: System
    point: Point
    elapsed: Array  # The time from the start of the round to the start of this segment.
    length: Array  # The time that it covers.
    natural: Array  # The step that error control allowed, before anything cut it short. It is infinite if `rough`.
    arc: Arc  # The state. Angles run on without a jump.
    stretching: Array  # The factors by which the orthogonalised tangent vectors grew.
    # Volume grew by the factor `volume` times exp(`log_volume`). A dynamics gives whichever it has at hand.
    volume: Array | float = 1.0
    log_volume: Array | float = 0.0
    slopes: Arc | None = None  # The arc of the slope, if the dynamics knows it better than `arc.derivative()` does.
    log_stretching: Array | float = 0.0  # The growth of the tangent vectors besides `stretching`, in e-folds.
    drift: Arc | None = None  # Under noise, the arc without the increment that ends it. An increment takes no time.
    past: Callable[[Array | float], Array | None] = lambda share: None  # `Dynamics.past` at a share of the segment.
    fired: Array | bool = False  # It is the jump of an event that depends on the state.
    # Where a smooth arc stands in for a rough path, these are the mean and a sample of the path's distance from it.
    scatter: tuple[Array, Array] | None = None

    @property
    def moves(self) -> Array:
        """Which variables change by more than numerical error could account for."""
        return self.arc.moves(self.point.resolution(self.arc.end))

    @property
    def rough(self) -> Array:
        """Whether noise acts on the flow, so that a shorter step would locate an event no better."""
        return self.natural == jnp.inf

    @property
    def flows(self) -> Array | bool:
        """Whether the orbit moves continuously here. A jump doesn't: it takes no time and crosses no section."""
        return self.length > 0 if self.system.switched else True

    def bounds(self, quantity: Quantity = lambda u: u) -> tuple[Array, Array]:
        """The least and the greatest value of a function of the state, or of the state itself."""
        arc = self.arc.of(quantity)
        values = arc.start, arc.end, arc.turning()
        return functools.reduce(smaller, values), functools.reduce(larger, values)

    def integral(self, quantity: Quantity = lambda u: u) -> Array:
        """The integral over time of a function of the state, by the corrected trapezoidal rule or Gauss's rule."""
        if self.system.switched:  # The quantity may jump at the same surfaces as the field, so the ends are avoided.
            nodes = [self.arc.at(s) for s, _ in _GAUSS]
            if self.scatter:
                nodes = [u + self.scatter[0] + side * self.scatter[1] for u, side in zip(nodes, _SIDES, strict=True)]
            terms = (weight * quantity(u) for u, (_, weight) in zip(nodes, _GAUSS, strict=True))
            return self.length * functools.reduce(jnp.add, terms)
        start, end, start_slope, end_slope = (self.drift or self.arc).of(quantity)
        return self.length * ((start + end) / 2 + (start_slope - end_slope) / 12)

    def states(self) -> Sequence[Array]:
        """The states that were really computed, after the start."""
        return [self.arc.end]


@dataclasses.dataclass(frozen=True)
class Iterates(Segment):
    """One or more steps in discrete time. `visited` leaves out the start, and `arc` is straight from end to end."""

    visited: Sequence[Array] = ()
    draws: Sequence[Array] = ()  # The random numbers of each iterate, if the map has any.

    def bounds(self, quantity: Quantity = lambda u: u) -> tuple[Array, Array]:
        low = high = quantity(self.visited[0])
        for value in map(quantity, self.visited[1:]):
            low, high = smaller(value, low), larger(value, high)  # In this order, a NaN gives way to earlier values.
        return low, high

    def integral(self, quantity: Quantity = lambda u: u) -> Array:
        return functools.reduce(jnp.add, map(quantity, self.visited))

    def states(self) -> Sequence[Array]:
        return self.visited
