"""Iterate a map with its tangent vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import returns, stretch, tangents
from jaxscan.point.returns import Anchor, Watch
from jaxscan.point.stretch import Growth, Stretch
from jaxscan.point.system import Point, System, larger, repeat, smaller
from jaxscan.point.tangents import Product


class Orbit(NamedTuple):
    u: Array
    vectors: Array
    absent: Array


class _Carry(NamedTuple):
    u: Array
    vectors: Array
    time: Array
    lengths: Product
    low: Array
    high: Array
    total: Array
    lag: Array
    closest: Array


class Stepper:
    ROUND = 256

    def __init__(self, system: System) -> None:
        self.system = system
        # One vector only needs rescaling before it overflows. Several turn parallel, at a rate that nothing bounds.
        self.stride = (8 if system.dtype.itemsize == 8 else 2) if tangents.carried(system) == 1 else 1

    def start(self, point: Point, absent: Array) -> Orbit:
        return Orbit(self.system.wrap(point.start), tangents.seed(self.system, absent), absent)

    def anchored(self, point: Point, orbit: Orbit) -> Orbit:
        return orbit

    def position(self, orbit: Orbit) -> Array:
        return orbit.u

    def velocity(self, orbit: Orbit) -> Array:
        return jnp.zeros_like(orbit.u)

    def levels(self, orbit: Orbit) -> Array:
        return jnp.log(larger(jnp.abs(orbit.u), self.system.floor))

    def stuck(self, orbit: Orbit) -> Array:
        return jnp.any(jnp.isnan(orbit.u))

    def singular(self, orbit: Orbit) -> Array:
        return jnp.array(False)

    def run(
        self, point: Point, orbit: Orbit, span: Array, atol: Array, anchor: Anchor, seen: Watch, leg: Stretch
    ) -> tuple[Orbit, Watch, Stretch]:
        """Iterate for `span`, but at most for a round. `leg` is the way from the anchor to here."""
        system, blank = self.system, stretch.empty(self.system)
        span = smaller(span, self.ROUND)
        # Once there is a return, or it is too late for one, no distance is below this bound.
        reach = jnp.where(seen.returned, 0, point.limits.max_period - leg.time)

        def iterate(carry: _Carry, count: int) -> _Carry:
            u, vectors, time, lengths, low, high, total, lag, closest = carry
            volume, visited = jnp.ones((), system.dtype), []
            for _ in range(count):
                u, vectors, determinant = tangents.linearise(system, lambda u: field(time, u, point.params), u, vectors)
                u, volume = system.wrap(u), volume * determinant
                low, high, total = smaller(u, low), larger(u, high), total + system.averaged(u, point.params)
                visited.append(returns.distance(system, anchor, u))
            first, gap = jnp.full_like(time, jnp.inf), visited[-1]
            for i, distance in reversed(list(enumerate(visited, 1))):
                first, gap = jnp.where(distance < 1, i, first), smaller(distance, gap)
            looking = (time < reach) & (lag == jnp.inf)
            lag, closest = jnp.where(looking, time + first, lag), jnp.where(looking, smaller(gap, closest), closest)
            vectors, factors = tangents.orthonormalise(vectors)
            # At a critical point a vector vanishes. Its growth is then -inf, and a new one takes its place.
            vectors = jnp.where(((factors > 0) & (factors < jnp.inf))[:, None], vectors, spare)
            factors = jnp.append(factors, jnp.abs(volume)) if tangents.uses_volume(system) else factors
            return _Carry(u, vectors, time + count, lengths.times(factors), low, high, total, lag, closest)

        field, spare = system.field, tangents.seed(system, orbit.absent)
        lengths = Product.one(system.rank, system.dtype)
        carry = _Carry(*orbit[:2], blank.time, lengths, blank.low, blank.high, blank.integral, seen.lag, seen.closest)
        stride = self.stride
        carry = repeat(self.ROUND // stride, lambda c: c.time + stride <= span, lambda c: iterate(c, stride), carry)
        if stride > 1:
            carry = repeat(stride - 1, lambda c: c.time < span, lambda c: iterate(c, 1), carry)

        end = orbit._replace(u=carry.u, vectors=carry.vectors)
        lag = jnp.where(seen.returned, seen.lag, leg.time + carry.lag)
        logs = carry.lengths.log()
        spectrum = tangents.complete(system, logs[: tangents.carried(system)], logs[-1])
        growth = Growth(spectrum, blank.growth.relative, self.levels(end) - self.levels(orbit))
        piece = Stretch(carry.time, carry.time, carry.time, growth, carry.low, carry.high, carry.total, blank.events)
        return end, Watch(lag, lag, carry.closest), piece
