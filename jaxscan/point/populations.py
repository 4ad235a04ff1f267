"""Variables that keep their relative accuracy at any size: those of a `positive` flow.

Their error control is purely relative, which costs nothing but would end at underflow. So a population that falls far
enough is held at a larger, still negligible, value, and the decades in between are counted. Its growth per head is the
same there, so it comes back when it should.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxscan.point import tangents
from jaxscan.point.system import System


def _rung(system: System) -> float:
    """The factor by which a population is lifted: a power of two, so that lifting is exact."""
    return 2.0 ** round(-math.log2(system.tiny) / 9)


def _beyond(system: System, u: Array, depth: Array, low: int, high: int) -> tuple[Array, Array]:
    """The populations that are more than `low` rungs below 1, and the lifted ones that are fewer than `high` below."""
    rung, size = _rung(system), jnp.abs(u)
    return system.populations & (size > 0) & (size < rung**-low), (depth > 0) & (size > rung**-high)


def out_of_range(system: System, u: Array, depth: Array) -> Array:
    return jnp.any(jnp.logical_or(*_beyond(system, u, depth, 7, 4)))


def shifts(system: System, u: Array, depth: Array) -> Array:
    """+1 where a population must be lifted now, -1 where it must be lowered, else 0.

    Populations of a similar size move together, as they may feed each other (the stages of one species).
    """
    (sinking, rising), (low, high) = _beyond(system, u, depth, 7, 4), _beyond(system, u, depth, 6, 5)
    return (jnp.any(sinking) & low).astype(u.dtype) - (jnp.any(rising) & high).astype(u.dtype)


def factors(system: System, shift: Array) -> Array:
    rung = _rung(system)
    return jnp.where(shift > 0, rung, jnp.where(shift < 0, 1 / rung, 1)).astype(system.dtype)


def tangent_shifts(system: System, shift: Array, vectors: Array, owed: Array) -> Array:
    """The shift of each entry of the tangent vectors, given the lifts that each has had and `owed` back.

    A negligible entry is in proportion to its population, and is lifted with it. A larger one is left alone: it may be
    measuring the rate at which the population dies out.
    """
    follows = jnp.where(shift > 0, jnp.abs(vectors) < _rung(system) ** -3, owed > 0)
    return jnp.where(follows, shift, 0)


def levels(system: System, u: Array, depth: Array) -> Array:
    """The logarithm of each variable's true magnitude."""
    return jnp.log(jnp.maximum(jnp.abs(u), system.tiny)) - depth * math.log(_rung(system))


def distortion(system: System, u: Array, vectors: Array) -> Array:
    """How much longer, in logarithms, the orthonormal `vectors` are when each population is its own unit.

    A trough of 30 decades squeezes a tangent vector by as much, for a while. Measured in these units it doesn't, and
    while no population dies out the exponents are the same in both.
    """
    units = jnp.where(system.populations & (u != 0), jnp.abs(u), 1)
    scaled = vectors / units
    largest = jnp.max(jnp.abs(scaled), axis=1)
    lengths = tangents.orthonormalise(scaled / largest[:, None])[1]
    logs = jnp.log(largest) + jnp.log(jnp.maximum(lengths, system.eps))
    return tangents.complete(system, logs, -jnp.sum(jnp.log(units)))
