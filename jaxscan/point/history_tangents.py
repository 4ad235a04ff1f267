"""Tangent vectors that are whole histories, as those of a delayed flow are (Farmer, Physica D 4, 1982).

A vector's length is the Euclidean norm of many samples over the longest delay, the `lag`, and is taken once in each
round. The histories are orthonormalised only when they are about to turn parallel. Their entries are in the
variables' `units`, so that no variable swamps the others.

With n variables, a vector after the first n is called trailing. It exists only through the delay, and the shorter that
is, the faster it decays. One that would hold the steps too short is dropped, and its growth is then -inf.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Arc, System, larger, smaller, tangents

Reader = Callable[[Array], Array]  # The state and the vectors, as the rows of a matrix, at each of these times ago.

# Columns that must go through Gram-Schmidt with the vectors, but not add to their lengths, are scaled by this.
ASIDE = 2.0**-24
_SAMPLES = 96  # The fewest samples of a history from which its length is taken.
_BATCH = 6  # The samples that are read in one turn of the loop, which keeps the code small.
_MOST_TURNS = 24  # Of the power method. Up to this, it takes four turns for each variable.
_UNEVEN = 1000  # A variable gets a unit of its own if a disturbance of the size 1 makes it respond by more than this.
_FASTEST = 30  # In units of `Frame.rate`. A trailing vector may decay this fast for ever.
_PATIENCE = 12  # In e-folds. It is dropped once it has lost this amount more than that decay allows.
_REVIVAL = 64  # In steps. After a revival at step N, the next is due at step 1.25 N + _REVIVAL.


def spread(count: int, dtype: np.dtype) -> np.ndarray:
    """Shares of the longest delay, from 1 down to 0. They are uneven, so that no wave has a node at all of them."""
    places = np.arange(count - 1)
    return np.append(1 - (places + 0.4 * (0.618034 * places % 1)) / (count - 1), 0).astype(dtype)


def _jacobian(system: System, t: Array, u: Array, params: Array) -> Callable[[Array, int], Array]:
    """The product J v, where the past is disturbed by the same v as the state, times a sign."""
    past = jnp.stack([u] * len(system.model.delays))
    _, linear = jax.linearize(lambda u, past: system.field(t, u, params, past), u, past)
    return lambda v, sign: linear(v, jnp.broadcast_to(sign * v, past.shape))


def fastest_rate(system: System, t: Array, u: Array, params: Array) -> Array:
    """Estimate the model's fastest rate, the spectral radius ρ of its Jacobian J, by the power method.

    The points (k, ln |Jᵏ v|) rise with the slope ln ρ, but for two effects of the variables' units. They leap up when
    the vector first reaches a variable that has large numbers, and they dip whenever it passes through zero there. So
    the slope is that of their upper hull, half way through the turns.

    The past is perturbed once like the state and once opposite to it, in case the two effects cancel.
    """
    apply, half = _jacobian(system, t, u, params), min(2 * system.size, _MOST_TURNS // 2)
    apart = (half + np.arange(half) - np.arange(half)[:, None]).astype(u.dtype)

    def slope(sign: int) -> Array:
        def turn(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            v = apply(now[0], sign)
            size = larger(jnp.max(jnp.abs(v)), system.tiny)
            height = now[1] + jnp.log(size)
            return (v / size, height), height

        first = jnp.asarray(tangents.generic(system)[0], u.dtype), jnp.zeros_like(t)
        early, late = jnp.split(jax.lax.scan(turn, first, length=2 * half)[1], 2)
        return jnp.min(jnp.max((late - early[:, None]) / apart, axis=1))

    return jnp.exp(larger(slope(1), slope(-1)))


def units(system: System, t: Array, u: Array, params: Array, rate: Array) -> Array:
    """The unit of each variable in the tangent vectors. It is 1 unless the variables differ vastly in scale.

    It is the variable's largest response to a disturbance of the size 1: the maximum over k of |(J / 2r)ᵏ v|, where r
    is the fastest `rate`, and at least 1 / lag.
    """
    apply, pace = _jacobian(system, t, u, params), 2 * larger(1 / system.lag(params), rate)

    def turn(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        v = apply(now[0], 1) / pace
        return v, larger(jnp.abs(v), now[1])

    first = jnp.asarray(tangents.generic(system)[0], u.dtype), jnp.ones_like(u)
    response = jax.lax.fori_loop(0, min(system.size - 1, _MOST_TURNS), turn, first)[1]
    return jnp.where((response > _UNEVEN) & (response < jnp.inf), response, 1)


def crowded(system: System, lengths: Array, share: float) -> Array:
    """Whether vectors that had the length 1 now differ enough in length to have lost this `share` of their digits."""
    return smaller(jnp.min(lengths), 1) < system.eps**share * larger(jnp.max(lengths), 1)


def _triangles(system: System, read: Reader, lag: Array, units: Array) -> Array:
    """The lower triangular L for which L Lᵀ holds the scalar products of the vectors' histories.

    A `positive` model gets a second such matrix, in which each population is measured against its own size.
    """

    def add(triangles: list[Array], shares: Array) -> tuple[list[Array], None]:
        samples = read(shares * lag)
        u, vectors = samples[:, :1], samples[:, 1:]
        sizes = jnp.where(system.space.populations & (u != 0), larger(jnp.abs(u) / units, system.tiny**0.4), 1)
        wider = (jnp.hstack([old, *new]) for old, new in zip(triangles, (vectors, vectors / sizes), strict=False))
        return [*map(squeeze, wider)], None

    def squeeze(rows: Array) -> Array:
        basis = tangents.orthonormalise(rows)[0]
        below = np.tri(system.rank, dtype=bool)
        return jnp.where(below, tangents.each(lambda row: jnp.sum(basis * row, axis=1), rows), 0)

    shares = spread(_BATCH * max(_SAMPLES // _BATCH, system.rank), system.dtype).reshape(-1, _BATCH)
    blank = [system.zeros(system.rank, system.rank)] * (1 + system.traits.positive)
    return jnp.stack(jax.lax.scan(add, blank, jnp.asarray(shares))[0])


class Frame(NamedTuple):
    """What is known about the vectors. A second row, if any, measures each population against its own size."""

    present: Array  # The variables that were not left out.
    units: Array  # See `units`.
    rate: Array  # A recent maximum of `fastest_rate`, which fades by a tenth in each round.
    credit: Array  # The e-folds that each vector may still lose. It is zero once the vector is dropped.
    revival: Array  # The step from which the dropped ones are tried again.
    logs: Array  # The log of each one's length orthogonal to its predecessors. It is NaN just after a revival.
    grown: Array  # The change in `logs` over the last round.

    @classmethod
    def begin(cls, system: System, present: Array, units: Array, rate: Array, read: Reader, lag: Array) -> "Frame":
        triangles = _triangles(system, read, lag, units)
        logs, full = _logs(system, triangles), system.zeros(system.rank) + _PATIENCE
        frame = cls(present, units, rate, full, jnp.asarray(_REVIVAL, np.int32), logs, jnp.zeros_like(logs))
        return frame._keeping(frame.possible(lag) & _distinct(system, triangles[0]))

    @property
    def live(self) -> Array:
        return self.credit > 0

    @property
    def trailing(self) -> Array:
        return jnp.sum(self.present, dtype=self.rate.dtype) <= np.arange(len(self.credit), dtype=self.rate.dtype)

    def possible(self, lag: Array) -> Array:
        """The vectors that may be slow enough to follow."""
        return ~self.trailing | (_FASTEST * self.rate * lag > 1)

    def _keeping(self, kept: Array) -> "Frame":
        """Drop the vectors that are not `kept`, and all that come after a dropped one."""
        return self._replace(credit=self.credit * jnp.cumprod((kept & self.live).astype(self.credit.dtype)))

    def after(self, system: System, read: Reader, lag: Array, time: Array, rate: Array) -> tuple["Frame", Array]:
        """The frame after a round of this `time`, and the triangular matrix that would orthonormalise its vectors."""
        triangles, rate = _triangles(system, read, lag, self.units), larger(rate, 0.9 * self.rate)
        logs = _logs(system, triangles)
        grown = jnp.where(jnp.isnan(self.logs), 0, logs - self.logs)
        credit = smaller(self.credit + grown[0] + _FASTEST * rate * time, _PATIENCE)
        frame = self._replace(rate=rate, credit=jnp.where(self.live & self.trailing, larger(credit, 0), self.credit))
        frame = frame._keeping(_distinct(system, triangles[0]))
        if system.switched:  # A reset can wipe a vector out. What rounding leaves of it must not be followed.
            frame = frame._keeping(~(grown[0] - grown[0, 0] < np.log(system.eps) / 2))
        marks = ASIDE**2 * jnp.exp(logs[0])
        matrix = tangents.orthonormalise(jnp.hstack([triangles[0], jnp.diag(marks)]))[0][:, system.rank :] / marks
        return frame._replace(logs=logs, grown=jnp.where(frame.live, grown, -jnp.inf)), matrix

    def renewed(self, revived: Array, steps: Array) -> "Frame":
        """The frame after its vectors have been orthonormalised, and the `revived` ones started afresh."""
        return self._replace(
            credit=jnp.where(revived, _PATIENCE, self.credit),
            revival=jnp.where(jnp.any(revived), steps + (steps >> 2) + _REVIVAL, self.revival),
            logs=jnp.where(self.live, self.logs - self.logs[0], jnp.nan),
        )

    def mixed(self, matrix: Array, vectors: Array) -> Array:
        """Multiply the vectors by a lower triangular `matrix`, and set the dropped ones to zero.

        The upper triangle is never read, so a dropped vector, which may hold anything, spoils no live one.
        """
        rows = [jnp.sum(matrix[i, : i + 1, None] * vectors[..., : i + 1, :], axis=-2) for i in range(len(matrix))]
        return jnp.where(self.live[:, None], jnp.stack(rows, axis=-2), 0)


def _logs(system: System, triangles: Array) -> Array:
    return jnp.log(larger(jnp.abs(jnp.diagonal(triangles, axis1=1, axis2=2)), system.tiny))


def _distinct(system: System, triangle: Array) -> Array:
    """The vectors that differ from their predecessors by much more than rounding."""
    return jnp.abs(jnp.diagonal(triangle)) > system.eps ** (2 / 3) * jnp.max(jnp.abs(triangle), axis=1)


def seeds(system: System, present: Array, lag: Array, begin: Array, length: Array) -> Arc:
    """One piece of the histories of new vectors, from the time `begin`, which counts from the present.

    Vector k is a generic direction times cos(ω t) + sin(ω t), with ω = 1.3 k / lag, so that all are independent.
    """
    directions = jnp.where(present, tangents.generic(system), 0)
    speeds = jnp.where(lag > system.floor, 1.3 / lag, 0) * np.arange(system.rank, dtype=system.dtype)[:, None]
    ends = [(jnp.cos(speeds * t), jnp.sin(speeds * t)) for t in (begin, begin + length)]
    values = [directions * (cos + sin) for cos, sin in ends]
    return Arc(*values, *(directions * length * speeds * (cos - sin) for cos, sin in ends))
