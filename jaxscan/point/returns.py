"""Watch for the return of the whole state to an anchor: an earlier point of the same orbit.

Distances are squared, and in units of each variable's tolerance, so that less than 1 is a return.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point.system import System, smaller


class Anchor(NamedTuple):
    u: Array
    weight: Array  # 1 / tolerance; zero for a variable that is ignored
    normal: Array  # an autonomous flow is compared with the anchor where it crosses the plane with this normal
    near: Array  # the distance from which a pass is worth locating accurately


class Watch(NamedTuple):
    lag: Array  # the time from the anchor to the first return; infinite until there is one
    laps: Array  # the same, in laps
    closest: Array  # the distance of the first return or, until there is one, of the closest pass

    @property
    def returned(self) -> Array:
        return self.lag < jnp.inf


def watch(anchor: Anchor) -> Watch:
    return Watch(jnp.full_like(anchor.near, jnp.inf), jnp.zeros_like(anchor.near), anchor.near)


def distance(system: System, anchor: Anchor, u: Array) -> Array:
    offset = system.difference(u, anchor.u) * anchor.weight
    return jnp.sum(offset * offset)


def record(seen: Watch, looking: Array, gap: Array, lag: Array, laps: Array) -> Watch:
    """Note a pass at the distance `gap`."""
    looking &= ~seen.returned
    back = looking & (gap < 1)
    closest = jnp.where(looking, smaller(gap, seen.closest), seen.closest)
    return Watch(jnp.where(back, lag, seen.lag), jnp.where(back, laps, seen.laps), closest)


def slide(system: System, anchor: Anchor, u: Array, f: Array) -> tuple[Array, Array]:
    """Move a state that is close to the anchor along the flow onto its plane. Also return how much earlier that is."""
    if not system.autonomous:
        return u, jnp.zeros((), u.dtype)
    direction = anchor.weight * anchor.normal
    early = jnp.sum(system.difference(u, anchor.u) * direction) / jnp.sum(f * direction)
    return u - early * f, early
