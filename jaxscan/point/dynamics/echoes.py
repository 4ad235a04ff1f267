"""Integrate a delayed flow that has events or switches, so that its history has jumps.

A jump comes back after each delay, as an echo: the past that the equations read jumps, and so does the field. A step
ends on each echo, and reads the past only on its own side of it. The echo itself is a step that takes no time.

A neighbour that made the jump earlier by the time tau also meets the echo earlier by tau. So its tangent vector gains

    tau (f_after - f_before).

That jump of the tangents, with the kink in the state, has echoes in turn. Steps end on three generations of them.

A mark is a row of the ring that stands for a jump. Its pace is zero, so it reads as the values just after the jump. Its
next coefficients are the state's change Δ, and tau Δ for each vector. Those are linear in the vectors, so they are
orthonormalised with the rest of the history. Its third coefficient for the state is its generation.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Arc, Orbit, Point, Step, larger, pick, smaller, when
from jaxscan.point.dynamics import jumps
from jaxscan.point.dynamics.delayed import Delayed
from jaxscan.point.dynamics.filippov import Drive, HeldFlow
from jaxscan.point.dynamics.switched import Change
from jaxscan.point.history import Piece, Ring
from jaxscan.point.interfaces import Layer

_GENERATIONS = 3
_NONE = 2**30  # A row number beyond all others.
_GROWTH = 5  # The largest factor by which error control lengthens a step.


class Mark(NamedTuple):
    """A jump that is not in the ring yet."""

    generation: Array  # It is 1 for a jump of the state or of the modes, and 0 if there is no jump.
    late: Array  # The time since the jump.
    change: Array  # Δ.
    leads: Array  # tau for each vector.


class Marks(NamedTuple):
    passed: Array  # For each delay, the row of the last mark whose echo has come.
    coming: Array  # The same for the next.
    new: Mark
    draft: Piece | None = None  # An attempted piece. It waits here only until `Echoes.marked` ends the step.


class Queue(Layer[Marks]):
    """The memory that `Echoes` needs besides the history."""


class Echoes(Delayed):
    queue = Queue()

    def _blank(self) -> Mark:
        system = self.system
        return Mark(system.zeros(), system.zeros(), system.zeros(system.size), system.zeros(system.rank))

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        first = jnp.zeros(len(self.system.model.delays), np.int32)
        return self.queue.remember(super().start(point, orbit), Marks(first - 1, first + _NONE, self._blank()))

    def _equations(self, point: Point, orbit: Orbit) -> Callable[[Array, Array, Array], Array]:
        held = self.outermost.flow(point, orbit).equations
        return lambda t, u, past: held(t, jnp.append(u, past))

    def _rows(self, orbit: Orbit, ring: Ring, times: Array) -> Array:
        passed, coming, *_ = self.queue.recall(orbit)
        first = jnp.minimum(jnp.minimum(passed + 1, ring.newest), coming - 1)
        return jnp.clip(ring.find(times).reshape(-1, len(passed)), first, coming - 1).ravel()

    def _pasts(self, point: Point, orbit: Orbit) -> Array:
        """The states that the equations read at present."""
        own = self.recall(orbit)
        later = -own.ahead - self.system.delays(point.params)
        pieces = own.ring.pieces(self._rows(orbit, own.ring, own.front + later))
        return self._unturned(own, pieces.at(own.front, later))[:, 0]

    def drive(self, point: Point, orbit: Orbit) -> Drive:
        past = self._pasts(point, orbit)
        return lambda held: lambda t, u: held(t, jnp.append(u, past))

    def _waits(self, point: Point, orbit: Orbit) -> Array:
        """For each delay, the time from the front to its next echo."""
        own, coming = self.recall(orbit), self.queue.recall(orbit).coming
        waits = (own.ring.begins(coming) - own.front) + self.system.delays(point.params)
        return jnp.where(coming < _NONE, waits, jnp.inf)

    def _next_length(self, point: Point, orbit: Orbit) -> Array:
        return smaller(jnp.min(self._waits(point, orbit)), self.natural_step(point, orbit))

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        system, own, waits = self.system, self.recall(orbit), self._waits(point, orbit)
        natural, wait, pasts = self.natural_step(point, orbit), jnp.min(waits), self._pasts(point, orbit)
        rounding = 16 * system.eps * (own.front + system.lag(point.params))
        due = (own.ahead <= 0) & (wait <= rounding + system.eps ** (2 / 3) * natural)
        (segment, accurate, moved, stayed), draft = self._advance(point, orbit, elapsed, longest)
        # A piece that ended on an echo says nothing against a longer one.
        ring, h = self.recall(stayed).ring, self.core.recall(stayed).h
        h = jnp.where((wait < natural) & (ring.newest > own.ring.newest), larger(h, natural), h)
        moved, stayed = (self.core.remember(each, h=h) for each in (moved, stayed))

        same = self.remember(orbit, drafted=jnp.array(False))
        first = np.arange(len(waits)) == jnp.argmin(waits)
        moved = when(due, lambda _: self._echo(point, same, orbit.t + elapsed, pasts, first), moved)
        u, still = self.position(orbit), jnp.zeros_like(orbit.u)
        shown = segment.length, segment.natural, segment.arc
        length, natural, arc = pick(due, (0, natural, Arc(u, u, still, still)), shown)
        segment = dataclasses.replace(segment, length=length, natural=natural, arc=arc)
        return Step(segment, accurate | due, moved, self.queue.remember(stayed, draft=draft))

    def _echo(self, point: Point, orbit: Orbit, t: Array, pasts: Array, delay: Array) -> Orbit:
        """Pass the next echo of the `delay` that is marked."""
        own, (passed, coming, *_), field = self.recall(orbit), self.queue.recall(orbit), self._equations(point, orbit)
        row = jnp.sum(jnp.where(delay, coming, 0), dtype=np.int32)
        values, weights, generation = own.ring.piece(row).terms.reshape(-1, *self._shape)[:3]
        state, change = self._unturned(own, values)[0, 0], weights[0]
        before, after = (field(t, orbit.u, jnp.where(delay[:, None], x, pasts)) for x in (state - change, state))
        leads = jnp.sum(weights[1:] * jnp.sign(change), axis=1) / larger(jnp.sum(jnp.abs(change)), self.system.tiny)
        vectors = orbit.vectors + leads[:, None] * self.system.read((after - before) / self._units(orbit))

        def unmarked(row: Array) -> Array:
            return (row <= own.ring.newest) & (own.ring.paces(row[None])[0] != 0)

        following = jax.lax.while_loop(unmarked, lambda row: row + 1, row + 1)
        following = jnp.where(following > own.ring.newest, _NONE, following)
        new = self._blank()._replace(generation=jnp.where(generation[0, 0] < _GENERATIONS, generation[0, 0] + 1, 0))
        marks = Marks(jnp.where(delay, row, passed), jnp.where(delay, following, coming), new)
        return self.queue.remember(self.core.remember(orbit._replace(vectors=vectors), f=after), marks)

    def _units(self, orbit: Orbit) -> Array | int:
        return self.recall(orbit).frame.units if self.system.size > 1 else 1

    def across(self, flow: HeldFlow, orbit: Orbit, jump: jumps.Jump) -> Change:
        """The vectors are not rescaled, since they are the ends of histories. The newest piece is cut off here."""
        own, units, (before, after) = self.recall(orbit), self._units(orbit), jump.crossing.states
        vectors = self.system.read(jax.vmap(jump.saltation)(orbit.vectors * units) / units)
        leads = jax.vmap(lambda v: jump.crossing.lead(jump.back(0, v)))(orbit.vectors * units)
        one, h = jnp.ones_like(own.front), self.core.recall(orbit).h
        # A piece that a jump cuts off is no reason to try longer ones.
        h = larger(smaller(1 / own.ring.paces(own.ring.newest[None])[0], h), h / _GROWTH)
        moved = self.core.remember(orbit._replace(u=jump.u, vectors=vectors), h=h)
        moved = self.remember(moved, front=own.front - own.ahead, ahead=0 * one, drafted=jnp.array(False))
        moved = self.queue.remember(moved, new=Mark(one, jump.late, after - before, leads))
        return Change(moved, jnp.ones_like(leads), one, jump.fired)

    def marked(self, orbit: Orbit, step: Step) -> Step:
        """End a step from `orbit` by writing its mark, or else its draft, into the ring. A jump is never refused."""
        moved, own, (_, coming, mark, _) = step.moved, self.recall(step.moved), self.queue.recall(step.moved)
        ring, jumped = own.ring, mark.generation > 0
        values = jnp.vstack([moved.u + own.turned, moved.vectors])
        weights, none = jnp.append(1, mark.leads)[:, None] * mark.change, jnp.zeros_like(values)
        terms = jnp.stack([values, weights, none.at[0].set(mark.generation), none, none]).reshape(5, -1)
        begin = larger(own.front - mark.late, ring.begins(ring.newest[None])[0])
        piece = pick(jumped, Piece(begin, jnp.zeros_like(begin), terms), self.queue.recall(step.stayed).draft)
        moved = self.remember(moved, ring=ring._replace(newest=ring.newest + jumped))
        coming = jnp.where(jumped, jnp.minimum(coming, ring.newest + 1), coming)
        moved = self.queue.remember(moved, coming=coming, new=self._blank())
        assert piece is not None
        stayed = self.queue.remember(step.stayed, draft=None)
        return self._written(orbit, step._replace(moved=moved, stayed=stayed), piece)
