"""Tangent vectors, and the Lyapunov spectrum from their growth (Benettin, Galgani, Giorgilli and Strelcyn, 1980).

The exponents add up to the mean growth of volume. So for a small system the last one comes from the Jacobian's trace
or determinant, and its vector, the most expensive to keep accurate, is not carried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point.system import System, larger

_SMALL = 8  # up to so many variables, forming the Jacobian costs less than a product with each vector
_UNROLLED = 12  # up to so many vectors, Gram-Schmidt is written out


def uses_volume(system: System) -> bool:
    return system.rank == system.size and 2 <= system.size <= (_SMALL if system.is_flow else 2)


def carried(system: System) -> int:
    return system.rank - uses_volume(system)


def generic(system: System) -> np.ndarray:
    """Orthonormal rows that lie in no subspace that a model could leave invariant."""
    matrix = np.random.default_rng(0).uniform(0.5, 1.5, (system.size, system.size)) + np.eye(system.size)
    return np.linalg.qr(matrix)[0].T[: carried(system)].astype(system.dtype)


def seed(system: System, absent: Array) -> Array:
    """The first vectors leave absent variables at zero, so the orbit's own exponents come before invasion rates."""
    if system.rank < system.size:
        return jnp.asarray(generic(system))
    inside = np.arange(carried(system), dtype=system.dtype) < jnp.sum(~absent, dtype=system.dtype)
    return orthonormalise(jnp.where(inside[:, None] & absent, 0, generic(system)))[0]


def linearise(system: System, f: Callable[[Array], Array], u: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """f(u), the Jacobian times each row of `vectors`, and its trace (flows) or determinant (maps) if that is needed."""
    formed = uses_volume(system) or (system.size <= _SMALL and len(vectors) > 1)
    directions = np.eye(system.size, dtype=system.dtype) if formed else vectors
    value, images = jax.vmap(lambda v: jax.jvp(f, (u,), (v,)), out_axes=(None, 0))(directions)
    if not uses_volume(system):
        volume = jnp.zeros((), system.dtype)
    elif system.is_flow:
        volume = jnp.sum(jnp.stack([images[i, i] for i in range(system.size)]))
    else:
        volume = images[0, 0] * images[1, 1] - images[0, 1] * images[1, 0]
    return value, jnp.sum(vectors[:, :, None] * images, axis=1) if formed else images, volume


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal rows that span the same nested subspaces, and the length that each had beyond its predecessors."""
    if len(vectors) > _UNROLLED:
        q, r = jnp.linalg.qr(vectors.T)
        return q.T, jnp.abs(jnp.diagonal(r))
    if len(vectors) == 1:  # any norm will do for one vector, and this one can't underflow
        length = jnp.abs(vectors[0, 0])
        length = jnp.max(jnp.abs(vectors)) if vectors.size > 2 else larger(length, jnp.abs(vectors[0, -1]))
        return vectors * _inverse(length), length[None]
    basis, lengths = [], []
    while len(vectors):
        lengths.append(jnp.sqrt(jnp.sum(vectors[0] * vectors[0])))
        basis.append(vectors[0] * _inverse(lengths[-1]))
        vectors = vectors[1:] - jnp.sum(vectors[1:] * basis[-1], axis=1, keepdims=True) * basis[-1]
    return jnp.stack(basis), jnp.stack(lengths)


def _inverse(length: Array) -> Array:
    return 1 / larger(length, jnp.finfo(length.dtype).tiny)


class Product(NamedTuple):
    """A running product, as mantissa times 2 ** exponent: it can't overflow, and needs no logarithm per factor."""

    mantissa: Array
    exponent: Array

    @classmethod
    def one(cls, size: int, dtype: np.dtype) -> "Product":
        return cls(jnp.ones(size, dtype), jnp.zeros(size, f"int{8 * dtype.itemsize}"))

    def times(self, factor: Array) -> "Product":
        """Multiply by a factor that is not negative. A zero or a NaN sticks."""
        value, info = self.mantissa * factor, jnp.finfo(self.mantissa.dtype)
        bits = jax.lax.bitcast_convert_type(value, self.exponent.dtype)
        shift = (bits >> info.nmant) - (info.maxexp - 1)
        mantissa = jax.lax.bitcast_convert_type(bits - (shift << info.nmant), value.dtype)
        return Product(jnp.where((value > 0) & (value < jnp.inf), mantissa, value), self.exponent + shift)

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent.astype(self.mantissa.dtype) * math.log(2)


def complete(system: System, growth: Array, volume: Array) -> Array:
    """The growth of all the vectors, from that of the carried ones and of volume."""
    if not uses_volume(system):
        return growth
    return jnp.append(growth, jnp.where(volume == -jnp.inf, volume, volume - jnp.sum(growth)))
