"""Which variables are absent from the start, and which tend to zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point.stretch import Stretch
from jaxscan.point.system import Point, System


def absent(system: System, point: Point) -> Array:
    """Variables that start at zero and stay there whatever the others do, as a species that was left out."""
    others = np.random.default_rng(0).uniform(0.2, 0.8, system.size).astype(system.dtype)
    others = others * jnp.where(point.start == 0, 1, point.start)
    without = jnp.where(np.eye(system.size, dtype=bool), 0, others)
    images = jax.vmap(lambda u: system.field(jnp.full((), 0.7, system.dtype), u, point.params))(without)
    missing = (point.start == 0) & jnp.all(jnp.where(np.eye(system.size, dtype=bool), images, 0) == 0, axis=0)
    return missing & ~jnp.all(missing)


def own_exponents(system: System, absent: Array) -> Array:
    """Which tangent vectors describe the orbit itself, and not how an absent variable would invade it."""
    if system.rank < system.size:
        return jnp.ones(system.rank, bool)
    return jnp.arange(system.rank, dtype=system.dtype) < jnp.sum(~absent, dtype=system.dtype)


def faint(system: System, recent: Stretch, peak: Array) -> Array:
    """Variables that have stayed far below the largest magnitude that they ever had."""
    return recent.top < max(1e-8, system.eps) * peak


def extinct(system: System, point: Point, u: Array, recent: Stretch, peak: Array, atol: Array, falling: Array) -> Array:
    """Variables that are zero as far as can be computed, or faint and steadily `falling` with nothing to catch them."""
    dying = faint(system, recent, peak) & falling
    image = system.field(jnp.zeros((), system.dtype), jnp.where(dying, 0, u), point.params)
    dying &= ~(jnp.abs(image) > 0)
    if system.is_flow:
        noise = (recent.top < 10 * atol) & (recent.top < 1e-3 * peak)
    else:
        noise = (recent.top < 10 * system.eps * peak) & (recent.low < 0) & (recent.high > 0)
    return dying | jnp.where(system.populations, u == 0, noise | (recent.top < 1e3 * system.floor))


def dwindling(system: System, point: Point, u: Array, recent: Stretch, peak: Array, declining: Array) -> Array:
    """Variables that die out like a power of time, too slowly ever to be faint.

    They are small and smoothly `declining`, and their rate of change has no linear term that could take over later.
    """
    if not system.is_flow:
        return jnp.zeros_like(declining)
    small, shrink = declining & (recent.top < 1e-3 * peak) & (recent.width < 0.7 * recent.top), system.eps**0.5
    now, later = (system.field(jnp.zeros_like(u[0]), x, point.params) for x in (u, jnp.where(small, shrink * u, u)))
    return small & (later / now > 0) & (later / now < shrink**1.75)
