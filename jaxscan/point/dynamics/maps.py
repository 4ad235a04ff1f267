"""Iterate a map with its tangent vectors."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Arc, Dynamics, Iterates, Orbit, Point, Step, System, manifold, tangents, when


class Map(Dynamics[Array], kind="map"):
    """Its memory is a spare set of tangent vectors, to replace any that vanish at a critical point."""

    discrete = True
    steps_per_round = 256
    defaults = {"transient": 1024, "max_period": 512}

    def __init__(self, system: System) -> None:
        super().__init__(system)
        # Iterates are fused only with one vector, which needs rescaling only before it overflows. Several vectors need
        # orthonormalising at each iterate, since nothing bounds the rate at which they turn parallel.
        if tangents.carried(system) == 1:
            self.fused_steps = 2 if system.dtype == np.float32 else 16 if system.size <= 2 else 8

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        return self.remember(orbit._replace(u=self.system.space.wrap(orbit.u)), orbit.vectors)

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        segment, moved = self.iterate(point, orbit, elapsed, [None] * count)
        return Step(segment, True, moved, orbit)

    def iterate(self, point: Point, orbit: Orbit, elapsed: Array, draws: list[Array | None]) -> tuple[Iterates, Orbit]:
        """Take an iterate for each of the `draws`, which are None unless the map is noisy."""
        system, t, u, vectors, count = self.system, orbit.t + elapsed, orbit.u, orbit.vectors, len(draws)
        halves, visited = [jnp.ones_like(t)] * 2, []
        for i, xi in enumerate(draws):
            image = functools.partial(system.field, t, params=point.params, extra=xi)
            u, vectors, determinant = tangents.linearise(system, image, u, vectors)
            if system.dither:  # The fractional parts of the multiples of an irrational number spread evenly.
                phase = (t + i + 1) * np.sqrt(2.5 + np.arange(system.size, dtype=system.dtype))
                u *= 1 - system.dither * (phase - jnp.floor(phase))
            u, vectors = manifold.project(system, point, t, u, vectors)
            u = system.space.wrap(u)
            halves[2 * i // count] *= determinant
            visited.append(u)
        vectors, factors = tangents.renormalise(system, vectors)
        # At a critical point a vector vanishes. Its growth is then -inf, and a spare one takes its place.
        sound = (factors > 0) & (factors < jnp.inf)
        vectors = tangents.each(lambda v, spare, sound: jnp.where(sound, v, spare), vectors, self.recall(orbit), sound)
        volume = self._volume(*halves)
        length, line = jnp.full_like(t, count), Arc(orbit.u, u, u - orbit.u, u - orbit.u)
        segment = Iterates(system, point, elapsed, length, length, line, factors, *volume, visited=visited)
        return segment, orbit._replace(u=u, vectors=vectors)

    def _volume(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The product of two determinants as a factor, or as a logarithm if it would underflow."""
        product, zero = jnp.abs(first * second), jnp.zeros_like(first)
        underflows = (product < self.system.tiny) & (first != 0) & (second != 0)
        return when(underflows, lambda _: (zero + 1, jnp.log(abs(first)) + jnp.log(abs(second))), (product, zero))
