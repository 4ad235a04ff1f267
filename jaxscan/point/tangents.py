"""Tangent vectors, and the Lyapunov spectrum from their growth (Benettin, Galgani, Giorgilli and Strelcyn, 1980).

The exponents add up to the mean growth of volume. So for a small system the last one comes from the Jacobian's trace
or determinant, and its vector, the most expensive to keep accurate, is not carried.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxscan.compiler import buffers, unrolling
from jaxscan.point import System, larger

_SMALL = 8  # In variables. Up to this size, forming the Jacobian costs less than a product with each vector.
_UNROLLED = 12  # In vectors. Up to this, modified Gram-Schmidt is written out. On xla, more go to a library's QR.
_PARTIAL_SUMS = 8  # The independent sums in a scalar product. It is about the additions that a processor overlaps.


def uses_volume(system: System) -> bool:
    """Whether the last exponent comes from the growth of volume. A determinant is cheap only for two variables."""
    most = 2 if system.traits.discrete else _SMALL
    # Across a constraint volume grows too. And where a plane is all that is left, errors are followed on two vectors.
    plain = not (system.monodromy or system.structure.constraints or system.dimension == 2 < system.size)
    return 2 <= system.rank == system.dimension and system.size <= most and plain


def bounds_volume(system: System) -> bool:
    """Whether the trace is followed beside a part of the spectrum, to show that coarse steps will do."""
    traits = system.traits
    plain = traits.adaptive and not (traits.delayed or traits.noisy or system.switched or system.structure.constraints)
    return plain and traits.zero_exponents + 2 <= system.rank < system.dimension and system.size <= _SMALL


def uses_velocity(system: System) -> bool:
    """Whether the velocity stands in for the second of two vectors. It is the tangent of a flow's zero exponent.

    That takes chaos, since on a cycle the first vector lies along the velocity too. And it takes equations that can't
    hide a jump, since that would show only in a zero exponent that is measured.
    """
    three = system.size == 3 and uses_volume(system) and carried(system) == 2
    return system.sifts and three and system.traits.autonomous and system.structure.gentle


def carried(system: System) -> int:
    """How many tangent vectors travel with the orbit."""
    return system.rank - uses_volume(system) + system.across


def looped(shape: tuple[int, ...]) -> bool:
    """Whether vectors of this shape are taken one at a time, in a loop, so that the code doesn't grow with them."""
    return unrolling.loops_are_cheap() and buffers.is_large(shape)


def each(function: Callable[..., Any], vectors: Array, *others: Any) -> Any:
    """Apply a function to each of the vectors, with the same rows of any other arrays, and stack the results."""
    if looped(vectors.shape):
        return jax.lax.map(lambda rows: function(*rows), (vectors, *others))
    return jax.vmap(function)(vectors, *others)


def row(array: ArrayLike, index: Array) -> Array:
    """The row at a traced index, which is not negative."""
    return jax.lax.dynamic_index_in_dim(jnp.asarray(array), index, keepdims=False, allow_negative_indices=False)


def generic(system: System) -> np.ndarray:
    """Orthonormal rows that lie in no subspace that a model could leave invariant. They repeat if more are needed."""
    matrix = np.random.default_rng(0).uniform(0.5, 1.5, (system.size, system.size)) + np.eye(system.size)
    return np.resize(np.linalg.qr(matrix)[0].T, (carried(system), system.size)).astype(system.dtype)


def seed(system: System, absent: Array) -> Array:
    """The initial vectors. The leading ones are zero in absent variables, so invasion rates come last."""
    if system.traits.delayed:  # The orbit's own exponents never run out.
        return jnp.where(absent, 0, generic(system))
    if system.rank < system.dimension:
        return jnp.asarray(generic(system))
    inside = np.arange(carried(system), dtype=system.dtype) < present(system, absent)
    return orthonormalise(each(lambda v, own: jnp.where(own & absent, 0, v), jnp.asarray(generic(system)), inside))[0]


def present(system: System, absent: Array) -> Array:
    """How many exponents are the orbit's own, and not the rates at which absent variables would invade."""
    return jnp.sum(~absent, dtype=system.dtype) - system.structure.zeros


def linearise(system: System, f: Callable[[Array], Array], u: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """Return f(u), the Jacobian times each row of `vectors`, and the Jacobian's effect on volume if that is needed.

    The effect on volume is the determinant in discrete time, and the trace in continuous time.
    """
    if looped(vectors.shape):
        return f(u), each(lambda v: jax.jvp(f, (u,), (v,))[1], vectors), system.zeros()
    formed = uses_volume(system) or (system.size <= _SMALL and len(vectors) > 1)
    directions = np.eye(system.size, dtype=system.dtype) if formed else vectors
    value, images = jax.vmap(lambda v: jax.jvp(f, (u,), (v,)), out_axes=(None, 0))(directions)
    if not (uses_volume(system) or bounds_volume(system)):
        volume = jnp.zeros((), system.dtype)
    elif not system.traits.discrete:
        volume = jnp.sum(jnp.stack([images[i, i] for i in range(system.size)]))
    else:
        volume = images[0, 0] * images[1, 1] - images[0, 1] * images[1, 0]
    return value, jnp.sum(vectors[:, :, None] * images, axis=1) if formed else images, volume


def derivative(system: System, f: Callable[[Array], Array], u: Array) -> tuple[Array, Callable[[Array], Array], Array]:
    """As `linearise`, but with the Jacobian as a function of a vector. It is a tree of arrays, and can be stacked."""
    if system.size <= _SMALL and system.rank > 1:
        value, images, volume = linearise(system, f, u, jnp.eye(system.size, dtype=system.dtype))
        return value, jax.tree_util.Partial(lambda images, v: v @ images, images), volume
    value, linear = jax.linearize(f, u)
    traced = jax.make_jaxpr(linear)(u)
    apply = jax.tree_util.Partial(lambda kept, v: jax.core.eval_jaxpr(traced.jaxpr, kept, v)[0], traced.consts)
    return value, apply, system.zeros()


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal rows that span the same nested subspaces, and each row's length orthogonal to its predecessors."""
    if looped(vectors.shape):
        return gram_schmidt(vectors)
    if len(vectors) > _UNROLLED:
        q, r = jnp.linalg.qr(vectors.T)
        return q.T, jnp.abs(jnp.diagonal(r))
    if len(vectors) == 1:  # Any norm will do for one vector, and the maximum norm can't underflow.
        length = jnp.abs(vectors[0, 0])
        length = jnp.max(jnp.abs(vectors)) if vectors.size > 2 else larger(length, jnp.abs(vectors[0, -1]))
        return vectors * _inverse(length), length[None]
    basis, lengths = [], []
    while len(vectors):
        lengths.append(jnp.sqrt(jnp.sum(vectors[0] * vectors[0])))
        basis.append(vectors[0] * _inverse(lengths[-1]))
        vectors = vectors[1:] - jnp.sum(vectors[1:] * basis[-1], axis=1, keepdims=True) * basis[-1]
    return jnp.stack(basis), jnp.stack(lengths)


def gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt as two loops. Each row in turn loses its parts along the finished ones."""

    def finish_row(basis: Array, i: Array) -> tuple[Array, Array]:
        v = jax.lax.fori_loop(np.int32(0), i, lambda j, v: v - _dot(v, row(basis, j)) * row(basis, j), row(basis, i))
        length = jnp.sqrt(_dot(v, v))
        return jax.lax.dynamic_update_index_in_dim(basis, v * _inverse(length), i, 0), length

    return jax.lax.scan(finish_row, vectors, jnp.arange(len(vectors), dtype=np.int32))


def _dot(a: Array, b: Array) -> Array:
    """The scalar product, from partial sums that don't wait for each other."""
    products = jnp.pad(a * b, (0, -len(a) % _PARTIAL_SUMS)).reshape(-1, _PARTIAL_SUMS).sum(axis=0)
    while len(products) > 1:
        products = products[::2] + products[1::2]
    return products[0]


def renormalise(system: System, vectors: Array) -> tuple[Array, Array]:
    """What a dynamics does to its vectors after a step. It returns them with the factors by which they had grown."""
    return (vectors, jnp.ones(len(vectors), system.dtype)) if system.monodromy else orthonormalise(vectors)


def lengths(system: System, vectors: Array) -> Array:
    """Each row's length orthogonal to its predecessors, or zero if rounding explains it."""
    found = orthonormalise(vectors)[1]
    return jnp.where(found < 16 * system.eps * each(lambda v: jnp.max(jnp.abs(v)), vectors), 0, found)


def renormalise_singular(system: System, vectors: Array) -> tuple[Array, Array]:
    """As `renormalise`, after a map that may have wiped out a direction. A fresh vector replaces one that is lost."""
    if system.monodromy:
        return renormalise(system, vectors)
    vectors = each(system.read, vectors) if system.structure.unread else vectors
    lost = lengths(system, vectors) == 0
    renewed = each(lambda v, lost, new: jnp.where(lost, new, v), vectors, lost, generic(system))
    vectors, factors = orthonormalise(renewed)
    return vectors, jnp.where(lost, 0, factors)


def _inverse(length: Array) -> Array:
    return 1 / larger(length, jnp.finfo(length.dtype).tiny)


def complete(system: System, growth: Array, volume: Array) -> Array:
    """The growth of all the vectors, from that of the carried ones and of volume."""
    if not uses_volume(system):
        return growth
    return jnp.append(growth, jnp.where(volume == -jnp.inf, volume, volume - jnp.sum(growth)))
