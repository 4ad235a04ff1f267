"""A piecewise quartic curve, kept in a ring buffer. It holds the recent past of a delayed flow.

Each row is one piece: the time at which it begins, the reciprocal of its length, and five coefficients for each number
on the curve. Row numbers count up from the orbit's start, and row i is stored at i modulo the capacity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.compiler import buffers, unrolling
from jaxscan.point import Arc, System, smaller

_TERMS = 5  # The coefficients of a quartic.
_MOST_WRITTEN_OUT = 14  # In reads of the ring. A step of Tsit5 has 7 for each delay.
_REACH = 6  # In lengths of a piece, from its beginning. It is extrapolated this far, and is constant from there on.


def width(system: System) -> int:
    """The length of a row, for a curve of the state and the tangent vectors."""
    return 2 + _TERMS * system.size * (1 + system.rank)


class Piece(NamedTuple):
    """One piece, or several along the first axis."""

    begin: Array
    pace: Array  # The reciprocal of its length.
    terms: Array  # Row p has the coefficients of s ** p, where s = (t - begin) × pace.

    @classmethod
    def through(cls, begin: Array, length: Array, arc: Arc, middle: Array | None = None) -> "Piece":
        """The quartic with the arc's ends and slopes that also passes through the `middle`, or else the cubic."""
        start, end, first, last = map(jnp.ravel, arc)
        rise = end - start
        bump = 0 if middle is None else 16 * (middle.ravel() - start) - 8 * rise - 2 * (first - last)
        terms = start, first, 3 * rise - 2 * first - last + bump, first + last - 2 * rise - 2 * bump
        return cls(begin, 1 / length, jnp.stack([*terms, jnp.zeros_like(start) + bump]))

    @classmethod
    def of(cls, rows: Array) -> "Piece":
        return cls(rows[..., 0], rows[..., 1], rows[..., 2:].reshape(*rows.shape[:-1], _TERMS, -1))

    def row(self) -> Array:
        return jnp.concatenate([self.begin[None], self.pace[None], self.terms.ravel()])

    def at(self, time: Array, later: Array | float = 0.0) -> Array:
        """The value at `time` + `later`. The two are passed apart, since rounding their sum would blur a short step."""
        share = smaller(((time - self.begin) + later) * self.pace, _REACH)[..., None]
        value = self.terms[..., -1, :]
        for power in reversed(range(_TERMS - 1)):
            value = value * share + self.terms[..., power, :]
        return value

    def slope(self, time: Array, later: Array | float = 0.0) -> Array:
        return jax.jvp(lambda time: self.at(time, later), (time,), (jnp.ones_like(time),))[1]


class Ring(NamedTuple):
    rows: Array  # Their number is a power of two.
    oldest: Array  # The first row that is still needed.
    newest: Array

    @classmethod
    def holding(cls, piece: Piece, capacity: int) -> "Ring":
        blank = jnp.zeros((capacity, len(piece.row())), piece.terms.dtype)
        first = jnp.zeros((), np.int32)
        return cls(_put(blank, first, piece), first, first)

    @property
    def full(self) -> Array:
        """Whether it needs more room. Nothing is lost yet: tiling its rows gives a larger ring of the same curve."""
        return self.newest - self.oldest >= len(self.rows) - 4

    def drafting(self, piece: Piece) -> "Ring":
        """The ring with this piece after its newest. It counts only once `newest` is raised."""
        return self._replace(rows=_put(self.rows, self.newest + 1, piece))

    def pieces(self, numbers: Array) -> Piece:
        return Piece.of(self._take(numbers, self.rows.shape[1]))

    def values(self, numbers: Array, time: Array, later: Array) -> Array:
        """The value of each of these pieces at its own `time` + `later`. A read is long, so many take a loop."""
        if len(numbers) <= _MOST_WRITTEN_OUT or not unrolling.loops_are_cheap():
            return self.pieces(numbers).at(time, later)
        return jax.lax.scan(lambda _, its: ((), self.piece(its[0]).at(time, its[1])), (), (numbers, later))[1]

    def piece(self, number: Array) -> Piece:
        return Piece(*(part[0] for part in self.pieces(number[None])))

    def paces(self, numbers: Array) -> Array:
        return self._take(numbers, 2)[:, 1]

    def begins(self, numbers: Array) -> Array:
        return self._take(numbers, 1)[:, 0]

    def _take(self, numbers: Array, columns: int) -> Array:
        places = numbers[:, None] & (len(self.rows) - 1)
        return jax.lax.gather(self.rows, places, buffers.ROWS, (1, columns), mode="promise_in_bounds")

    def find(self, times: Array) -> Array:
        """The numbers of the rows that hold these times, by bisection. A time outside the ring gets the nearest row."""

        def halve(now: tuple[Array, Array]) -> tuple[Array, Array]:
            count, first = now
            middle = first + (count >> 1)
            return count - (count >> 1), jnp.where(self.begins(middle) > times, first, middle)

        whole = self.newest - self.oldest + 1, jnp.full(len(times), self.oldest)
        return jax.lax.while_loop(lambda now: now[0] > 1, halve, whole)[1]

    def changed(self, change: Callable[[Piece], Piece], wanted: Array) -> "Ring":
        """The ring with this change made to each piece that is still needed, if it is `wanted`."""
        if not unrolling.loops_are_cheap():  # Under `vmap`, each turn of a loop would copy all the rows.
            rows = jax.vmap(lambda row: change(Piece.of(row)).row())(self.rows)
            return self._replace(rows=jnp.where(wanted, rows, self.rows))

        def turn(now: tuple[Array, Array]) -> tuple[Array, Array]:
            number, rows = now
            return number + 1, _put(rows, number, change(self._replace(rows=rows).piece(number)))

        _, rows = jax.lax.while_loop(lambda now: wanted & (now[0] <= self.newest), turn, (self.oldest, self.rows))
        return self._replace(rows=rows)


def _put(rows: Array, number: Array, piece: Piece) -> Array:
    place = number & (len(rows) - 1)
    return jax.lax.dynamic_update_index_in_dim(rows, piece.row(), place, 0, allow_negative_indices=False)
