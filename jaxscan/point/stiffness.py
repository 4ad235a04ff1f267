"""Notice that an explicit solver crawls, so that a stiff solver can take the orbit over.

A round crawls if the state creeps one way by a small share of its size, while a direction that decays within a few
steps keeps them short. A stiff solver covers such a round in a few steps, but needs several times as many for any
other. So an orbit has a score, which estimates the rounds that the stiff solver would have saved.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import Point, System, larger, tangents
from jaxscan.point.observers import Range
from jaxscan.point.system import States

PATIENCE = 128  # The score at which an orbit is given up. One that ends sooner isn't worth a second program.
PENALTY = 8  # A round that crawls adds 1 to the score, and any other takes off this much.
GIVEN_UP = -jnp.inf  # Its final time says so, since a result need not have the variable "reason".
_CREEP = 0.2  # The share of its size by which a variable may change in a round that crawls.
_ONE_WAY = 1.2  # Its range may be so many times that change.
_HELD = 0.3  # A direction that loses more e-folds in a step limits it, by accuracy if not by stability.
_ITERATIONS = 4


def creeps(system: System, change: States, low: States, high: States, peak: States, noise: States) -> States:
    """Whether a round's `change` was small and steady, apart from `noise`. Variables lie along the last axis."""
    xp, distance, width = change.__array_namespace__(), abs(change), high - low
    size = xp.maximum(xp.maximum(high, -low), xp.where(system.space.populations, 0, peak))
    steady = width <= xp.minimum(_ONE_WAY * distance, _CREEP * size) + noise
    return xp.all(steady, axis=-1)


def held(system: System, params: Array, t: Array, u: Array, h: Array) -> Array:
    """Whether the Jacobian's largest eigenvalue, by the power method, is so negative as to limit steps to `h`."""
    vector = image = jnp.asarray(tangents.generic(system)[0])
    for _ in range(_ITERATIONS):
        vector = image / larger(jnp.max(jnp.abs(image)), system.tiny)
        image = jax.jvp(lambda u: system.field(t, u, params), (u,), (vector,))[1]
    return h * jnp.sum(vector * image) < -_HELD * jnp.sum(vector * vector)


def _driven(system: System, point: Point, t: Array, u: Array) -> Array:
    """Whether some variable has a velocity that noise can't explain. The steps may be too short for it to show."""
    noise = point.noise(u) * tangents.generic(system)[0]
    f, jitter = jax.jvp(lambda u: system.field(t, u, point.params), (u,), (noise,))
    return jnp.any(jnp.abs(f) > math.sqrt(system.size) * jnp.abs(jitter))


def score(
    system: System, point: Point, t: Array, start: Array, end: Array, seen: Range, peak: Array, h: Array
) -> Array:
    """What a round from `start` to `end` at the time `t`, with steps of the mean length `h`, adds to the score."""

    def crawls(u: Array) -> Array:
        moves = jnp.any(jnp.abs(u - start) > point.noise(u)) | _driven(system, point, t, u)
        return moves & held(system, point.params, t, u, h)

    slow = creeps(system, end - start, seen.low, seen.high, peak, point.noise(end))
    return jnp.where(jax.lax.cond(slow, crawls, lambda u: jnp.array(False), end), 1, -PENALTY).astype(system.dtype)
