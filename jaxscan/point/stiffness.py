"""Notice that an explicit solver crawls, so that a stiff solver can take the orbit over.

A round crawls if the state creeps one way by a small share of its size, while a fast decaying direction keeps the steps
short. A stiff solver covers such a round in a few steps, but costs several times more on any other round. So an orbit
has a score, (rounds that crawled) - 8 × (other rounds), which estimates the rounds that the stiff solver would have
saved. Scans and orbit tools both keep that score.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import Point, System, larger, tangents
from jaxscan.point.observers import Range

PATIENCE = 128  # The score at which an orbit is given up. One that ends sooner isn't worth a second program.
PILOTS, PILOT_STEPS = 32, 2**15  # The most orbits that are tried for stiffness before the work, and steps for each.
LONG_WAIT = 2000  # In rounds. An orbit at rest is worth a stiff solver if it needs more than this to reach its end.
_PENALTY = 8  # A round that crawls adds 1 to the score, and any other subtracts this.
_CREEP = 0.2  # The largest range / size of a variable in a round that crawls.
_ONE_WAY = 1.2  # The largest range / |net change| of a variable in such a round. A monotonic one has 1.
_HELD = 0.3  # The value of -h λ above which an eigenvalue λ limits the step h, by accuracy if not by stability.
_UNSTABLE = 1.5  # The value of -h λ above which the limit is stability.
_ITERATIONS = 4  # Of the power method.


def _creeps(system: System, change: Array, seen: Range, peak: Array, resolution: Array) -> Array:
    """Whether a round's `change` was small and steady in every variable."""
    size = jnp.maximum(jnp.maximum(seen.high, -seen.low), jnp.where(system.space.populations, 0, peak))
    return jnp.all(system.read(seen.width) <= jnp.minimum(_ONE_WAY * abs(change), _CREEP * size) + resolution)


def _held(system: System, params: Array, t: Array, u: Array, h: Array) -> Array:
    """Whether h λ < -0.3, where λ is the Jacobian's dominant eigenvalue, estimated by the power method."""

    def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        vector = last[1] / larger(jnp.max(jnp.abs(last[1])), system.tiny)
        return vector, jax.jvp(lambda u: system.field(t, u, params), (u,), (vector,))[1]

    vector, image = jax.lax.fori_loop(0, _ITERATIONS, iterate, (jnp.asarray(tangents.generic(system)[0]),) * 2)
    return h * jnp.sum(vector * image) < -_HELD * jnp.sum(vector * vector)


def _driven(system: System, point: Point, t: Array, u: Array) -> Array:
    """Whether some velocity is more than the state's error explains. The steps may be too short to show it."""
    error = point.resolution(u) * tangents.generic(system)[0]
    f, jitter = jax.jvp(lambda u: system.field(t, u, point.params), (u,), (error,))
    return jnp.any(system.read(jnp.abs(f)) > math.sqrt(system.size) * jnp.abs(jitter))


def score(
    system: System, point: Point, t: Array, start: Array, end: Array, seen: Range, peak: Array, h: Array, wait: Any
) -> Array:
    """What a round adds to the score. It went from `start` to `end` at `t`, in steps of the mean length `h`.

    An orbit at rest crawls only if `wait` says that it must be followed for a long time yet. A scan stops at a fixed
    point, and so waits only for a late input.
    """

    def crawls(u: Array) -> Array:
        moves = jnp.any(system.read(jnp.abs(u - start)) > point.resolution(u)) | _driven(system, point, t, u)
        return (moves | wait) & _held(system, point.params, t, u, h)

    slow = _creeps(system, end - start, seen, peak, point.resolution(end))
    return jnp.where(jax.lax.cond(slow, crawls, lambda u: jnp.array(False), end), 1, -_PENALTY).astype(system.dtype)


def limited_the_steps(system: System, growth: Array, steps: Array) -> Array:
    """Whether stiffness is why an orbit ran out of `steps`: some tangent's `growth` is under -1.5 e-folds per step.

    This explains a failure where no score is kept, as with a solver that the user has named.
    """
    if not system.traits.adaptive or system.implicit:
        return jnp.array(False)
    growth = jnp.where(growth == -jnp.inf, 0, growth)  # Sliding and resets wipe out a direction at no cost.
    return jnp.min(growth) < -_UNSTABLE * steps
