"""Keep an orbit and its tangents on the manifold where its totals and its constraints have their starting values.

The exponents are those along the manifold, with the unread variables left out. Each total or constraint is solved for
one variable, its pivot, which alone takes up the correction (Wehage and Haug, Journal of Mechanical Design 104, 1982).
The pivot is the largest term, so a population in a deep trough is never touched.

With constraints, one more vector travels behind the others. Only its part across the manifold counts, and that part
grows with the transverse exponent.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Model, constraints, evaluate
from jaxscan.point import Point, System, larger, repeat, tangents
from jaxscan.point.structure import Positions, Total

Values = Callable[[Array, Array, Array], Array]  # A function of (t, u, params).

_SPARE = 6  # The states at which a point tries the equations to find a total's weights, besides one for each member.
_STRAYED = 100  # In resolutions of its terms. If a constraint is further off, the equations don't keep it.
_NOISY = 0.05  # The same under noise, as a share of its terms. An increment has no error control.
_LEAKED = 100  # In rtol. If a total changes by a larger share of its terms, it is not conserved.
_NEWTON = 8  # The steps that take a distant state onto the manifold.


def derivative(model: Model, discrete: bool, order: int) -> Values:
    """The model's constraints, differentiated `order` times along the orbit. For a map, that is their change."""

    def values(t: Array, u: Array, params: Array) -> Array:
        if order == 0:
            return constraints(model, 0 * t if discrete else t, u, params)
        lower, f = derivative(model, discrete, order - 1), evaluate(model, t, u, params)
        if discrete:
            return lower(t, f, params) - lower(t, u, params)
        return jax.jvp(lambda t, u: lower(t, u, params), (t, u), (jnp.ones_like(t), f))[1]

    return values


def _constraints(system: System, t: Array, u: Array, params: Array) -> Array:
    orders = enumerate(system.structure.constraints)
    of_order = functools.partial(derivative, system.model, system.traits.discrete)
    return jnp.concatenate([of_order(order)(t, u, params)[np.array(chosen)] for order, chosen in orders])


def own_weights(system: System, point: Point) -> tuple[Array, ...]:
    """The weights of the totals that differ between points. They are NaN or wrong where there is no such total."""
    return tuple(_weights(system, point, total.members) for total in system.structure.totals if not total.weights)


def _weights(system: System, point: Point, members: Positions) -> Array:
    """The combination of the members' rates that vanishes at some random states.

    The rates of the last member depend on the others', so Gram-Schmidt leaves nothing of them. A tiny identity matrix
    rides along, and records the combination.
    """
    random, count, dtype = np.random.default_rng(0), len(members) + _SPARE, system.dtype
    states = jnp.where(point.start == 0, 1, point.start) * random.uniform(0.3, 1.5, (count, system.size)).astype(dtype)

    def change(row: tuple[Array, Array]) -> Array:
        return (system.field(*row, point.params) - system.traits.discrete * row[1])[np.array(members)]

    changes = jax.lax.map(change, (point.final(jnp.asarray(10 ** random.uniform(-2, 2, count), dtype)), states)).T
    speeds = jnp.max(jnp.abs(changes), axis=1)
    riders = system.eps**2 * np.eye(len(members), dtype=dtype)
    weights = tangents.gram_schmidt(jnp.hstack([changes / speeds[:, None], riders]))[0][-1, count:] / speeds
    return weights / weights[-1]


def _total_rows(system: System, point: Point) -> list[Array]:
    own = iter(point.weights)

    def row(total: Total) -> Array:
        weights = np.array(total.weights, system.dtype) if total.weights else next(own)
        entries = dict(zip(total.members, weights, strict=True))
        return jnp.stack([entries.get(i, system.zeros()) for i in range(system.size)])

    return [*map(row, system.structure.totals)]


def applies(system: System) -> bool:
    return system.structure.zeros > 0


class Tangency:
    """The manifold's linearisation at the state `u`. `transverse` is the vector that travels behind the others."""

    def __init__(self, system: System, point: Point, t: Array, u: Array, transverse: Array | None = None) -> None:
        self.system, self.u, totals = system, u, _total_rows(system, point)
        self.normals = jnp.stack(totals) if totals else system.zeros(0, system.size)
        origin = point.start if point.origin is None else jnp.where(t < point.final(0 * t), u, point.origin)
        self.offsets = self.normals @ (u - origin)
        allowed = larger(_LEAKED * point.limits.rtol, system.eps**0.5) * (jnp.abs(u) + jnp.abs(origin))
        self.leaks = ~jnp.all(jnp.abs(self.offsets) <= jnp.abs(self.normals) @ (allowed + point.resolution(u)))
        self.strays, across = jnp.array(False), jnp.zeros_like(self.offsets)
        # A variable that passes through zero is as good a pivot there as elsewhere, so its usual size is added.
        usual = point.atol / point.limits.rtol if system.traits.adaptive else 1e-4 * point.atol / system.eps
        sizes = jnp.abs(u) + usual
        if system.structure.constraints:
            normals, offsets = self._of_constraints(point, t)
            allowed = _NOISY * sizes if system.traits.noisy else _STRAYED * point.resolution(u)
            self.strays = jnp.any(jnp.abs(offsets) > jnp.abs(normals) @ allowed + system.floor)
            self.normals, self.offsets = jnp.vstack([self.normals, normals]), jnp.append(self.offsets, offsets)
            across = jnp.append(across, jnp.zeros_like(offsets) if transverse is None else normals @ transverse)
        matrix, self.pivots = _eliminate(system, jnp.column_stack([self.normals, self.offsets, across]), sizes)
        self.rows = matrix[:, :-2]
        self.restored = u - matrix[:, -2] @ self.pivots  # The state after a Newton step towards the manifold.
        self.across = matrix[:, -1] @ self.pivots  # The `transverse` vector, less a vector along the manifold.

    def _of_constraints(self, point: Point, t: Array) -> tuple[Array, Array]:
        """Their gradients, and how far they are from their starting values. A whole turn of an angle is no change."""
        system, params = self.system, point.params
        normals, values = jax.jacfwd(lambda u: (_constraints(system, t, u, params),) * 2, has_aux=True)(self.u)
        offsets = values - _constraints(system, system.zeros(), point.start, params)
        if system.traits.angles:
            turn = jnp.max(jnp.abs(normals) * system.space.circles, axis=1)
            offsets -= jnp.where(turn > 0, turn * jnp.round(offsets / turn), 0)
        return normals, offsets

    def along(self, v: Array) -> Array:
        """The vector with its pivots changed so that it lies along the manifold."""
        return self.system.read(v - (self.rows @ v) @ self.pivots)


def _eliminate(system: System, matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, in which each row's pivot is its largest term. The last two columns ride along.

    The second result has a row for each pivot, with a 1 in its place.
    """
    count, n = len(matrix), system.size

    def reduce(i: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        row = tangents.row(now[0], i)
        pivot = np.arange(n + 2) == jnp.argmax(jnp.abs(row[:n]) * (sizes + system.floor))
        row /= jnp.sum(jnp.where(pivot, row, 0))

        def clear(other: Array) -> Array:
            rest = other - jnp.sum(jnp.where(pivot, other, 0)) * row
            return jnp.where(jnp.abs(rest) < system.eps**0.5 * jnp.abs(other), 0, rest)  # It must not become a pivot.

        rows = tangents.each(clear, now[0]) if count > 1 else now[0]
        place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=i, axis=0)
        return place(rows, row), place(now[1], pivot[:n].astype(system.dtype))

    start = matrix, system.zeros(count, n)
    return jax.lax.fori_loop(np.int32(0), np.int32(count), reduce, start) if count else start


def project(system: System, point: Point, t: Array, u: Array, vectors: Array) -> tuple[Array, Array]:
    """The state and the vectors after a step, moved back onto the manifold.

    Steps keep a total to the last bits, so the state is moved only for constraints. If it is too far off, it stays
    there, so that the scan notices.
    """
    if not applies(system):
        return u, vectors
    here = Tangency(system, point, t, u, vectors[-1] if system.across else None)
    if system.structure.constraints:
        u = jnp.where(here.strays | here.leaks, u, here.restored)
    if system.monodromy:
        return u, vectors
    along = tangents.each(here.along, vectors[: len(vectors) - system.across])
    return u, jnp.vstack([along, here.across]) if system.across else along


def onto(system: System, point: Point, u: Array) -> Array:
    """A state near `u` with the totals and the constraints of the start, or else the start itself."""
    if not (system.structure.totals or system.structure.constraints):
        return u

    def newton(now: tuple[Array, Array]) -> tuple[Array, Array]:
        here = Tangency(system, point._replace(origin=None), system.zeros(), now[0])
        return here.restored, here.strays | here.leaks

    moved, far = repeat(_NEWTON, lambda _: jnp.any(u != point.start), newton, (u, jnp.array(False)))
    return jnp.where(far | ~jnp.all(moved * u >= 0), point.start, moved)
