"""Decide whether, and when, a level that noise moves reaches zero between the two ends of an interval.

Given its ends a > 0 and b, the level is close to a Brownian bridge with some variance V over the interval. If b > 0, it
reaches zero with the probability exp(-2 a b / V) (Gobet, Stochastic Processes and their Applications 87, 2000). It does
so after the share x / (1 + x) of the interval, where x is inverse Gaussian with the mean a / |b| and the shape a² / V.
Without noise, that is the zero of the straight line from a to b.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import larger

_EARLIEST = 1e-12  # The least share of an interval at which a level may reach zero.


class Bridges(NamedTuple):
    """The levels over one interval."""

    start: Array
    end: Array
    gradients: Array  # A row for each level: its change for one standard deviation of each Wiener process.

    @property
    def variances(self) -> Array:
        return jnp.sum(self.gradients * self.gradients, axis=1)

    def reach_zero(self, chances: Array) -> Array:
        """Which of them do, given a uniform random number for each."""
        return 2 * self.start * self.end < -self.variances * jnp.log(chances)

    def shares(self, normals: Array, chances: Array) -> Array:
        """When each does, by the method of Michael, Schucany and Haas (The American Statistician 30, 1976)."""
        end, spread = jnp.abs(self.end), self.variances * normals * normals / (2 * self.start)
        root = end + spread + jnp.sqrt(spread * (spread + 2 * end))
        ratio = jnp.where(chances * (root + end) <= root, root, end * (end / root))  # It is a / x.
        return larger(self.start / (self.start + ratio), _EARLIEST)

    def first(self, shares: Array, whole: Array, normals: Array) -> tuple[Array, Array, "Bridges"]:
        """The least of the `shares`, the Wiener processes at that time, and the bridges up to then.

        They are `whole` at the interval's end, and both are in standard deviations of that. Along the level's gradient
        they have whatever value makes the level zero. Across it they are a free bridge, which the `normals` sample.
        """
        share, chosen = jnp.min(shares), np.arange(len(shares)) == jnp.argmin(shares)
        gradient = jnp.sum(jnp.where(chosen[:, None], self.gradients, 0), axis=0)
        line = jnp.sum(jnp.where(chosen, self.start + share * (self.end - self.start), 0))
        free, variance = jnp.sqrt(share * (1 - share)) * normals, jnp.sum(gradient * gradient)
        excess = jnp.where(variance > 0, (line + jnp.sum(gradient * free)) / variance, 0)
        detour = free - excess * gradient
        ends = self.start + share * (self.end - self.start) + jnp.sum(self.gradients * detour, axis=1)
        return share, share * whole + detour, Bridges(self.start, larger(ends, 0), jnp.sqrt(share) * self.gradients)

    def repulsion(self) -> Array:
        """The Wiener processes' mean distance from their straight path, if no level reaches zero before its end.

        Such a level is a Bessel bridge. With x = 2 a b / V and y = (a + b) / sqrt(2 V), its time average exceeds
        (a + b) / 2 by sqrt(π V / 8) erfcx(y) x / (exp(x) - 1).
        """
        x, y = 2 * self.start * self.end / self.variances, (self.start + self.end) / jnp.sqrt(2 * self.variances)
        erfcx = np.pi**0.5 / ((np.pi - 1) * y + jnp.sqrt(y * y + np.pi))  # To within 1.2 %.
        excess = jnp.sqrt(np.pi / 8 / self.variances) * erfcx * jnp.where(x > 0, x / jnp.expm1(x), 1)
        return jnp.sum(jnp.where(excess < jnp.inf, excess, 0)[:, None] * self.gradients, axis=0)
