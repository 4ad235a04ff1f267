"""Random numbers that are a pure function of the seed, the point's coordinates and a count.

So they depend on no grid, tile, lane or engine. They take only the integer operations that every engine has.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Point

Key = tuple[Array, Array]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# The last bits of a float64 that the key leaves out, since two grids may round the same coordinate differently.
_IGNORED_BITS = 12
_STREAM = 2**28  # The pairs of numbers that each stream has for one count.


def uniform(key: Key, count: Array, size: int, dtype: np.dtype, stream: int = 0) -> Array:
    """`size` numbers in (0, 1]. Each `count`, a uint32, gives an independent set in each `stream`."""
    pairs = np.arange(math.ceil(size / 2), dtype=np.uint32) + np.uint32(stream * _STREAM)
    words = jnp.concatenate(threefry(key, jnp.broadcast_to(count, pairs.shape), jnp.asarray(pairs)))
    return ((words[:size] >> 1).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31


def normal(key: Key, count: Array, size: int, dtype: np.dtype, stream: int = 0) -> Array:
    """The same for standard normal numbers (Box and Muller, 1958)."""
    first, second = jnp.split(uniform(key, count, size + size % 2, dtype, stream), 2)
    radius, angle = jnp.sqrt(-2 * jnp.log(first)), math.tau * second
    return jnp.append(radius * jnp.cos(angle), radius * jnp.sin(angle))[:size]


def threefry(key: Key, a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011). It is JAX's generator, which JAX gives only to XLA."""
    keys = *key, key[0] ^ key[1] ^ _PARITY
    a, b = a + keys[0], b + keys[1]
    for i in range(1, 6):
        for bits in _ROTATIONS[(i - 1) % 2]:
            a += b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[i % 3], b + (keys[(i + 1) % 3] + np.uint32(i))
    return a, b


def key(point: Point) -> Key:
    """A hash of the seed, the parameters and the start."""
    numbers = jnp.concatenate([jnp.ravel(point.limits.seed), point.params, point.start])
    words = jax.lax.bitcast_convert_type(jnp.where(numbers == 0, 0, numbers), f"uint{8 * numbers.dtype.itemsize}")
    if numbers.dtype == np.float64:
        words = jnp.append(words[:1], (words[1:] + (1 << _IGNORED_BITS - 1)) >> _IGNORED_BITS)
        words = jnp.append(words, words >> 32).astype(np.uint32)
    salts = np.random.RandomState(0).randint(2**32, size=(2, len(words)), dtype=np.uint32)
    first, second = jnp.sum(_scramble(_scramble(words ^ salts) + salts), axis=1, dtype=np.uint32)
    return first, second


def _scramble(x: Array) -> Array:
    """The last step of MurmurHash3, after which each bit depends on all that were given."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
