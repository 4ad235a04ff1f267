"""Integrate a flow with constant delays by a continuous Runge-Kutta method (Bellen and Zennaro, 2003).

Each step leaves its interpolant, for the state and for the tangent vectors, as a piece in a ring buffer (`history.py`).
The solver runs ahead of the present by whole steps, and observers get their segments from the newest piece. So a
segment that is cut short for an event or a sample uses up no row of the ring.

See `history_tangents.py` for the tangent vectors, and for which of them are called trailing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Arc, Orbit, Point, Segment, Step, Wrapper, larger, pick, smaller, tangents, when
from jaxscan.point.dynamics import populations, stepsize
from jaxscan.point.dynamics.stages import combine
from jaxscan.point.history import Piece, Ring
from jaxscan.point.history_tangents import ASIDE, Frame, crowded, fastest_rate, seeds, spread, units
from jaxscan.regime import Reason

_COMPARED = 16  # The samples of the past that must return with the state for a cycle.
_KINKS = 4  # Steps end on this number of multiples of each delay. The later kinks are too smooth to matter.
_FAINT = 1e-3  # For error control, a vector's size is at least this share of its history's length, except the first's.
_RETRY = 0.9  # The factor on the step each time that a repeated attempt still disagrees with its own interpolant.
_STEPS_PER_DELAY = 3  # The fewest steps in the longest delay while a trailing vector is followed.
_LOOSER = 100  # In units of `rtol`. It is a trailing vector's tolerance, unless that of the others is coarser.
_LOOSEST = 1e-4  # The cap on that looser tolerance.
_SOLVERS = ("Tsit5", "Dopri5", "Bosh3")
_REFUSAL = "Delays need an explicit solver whose interpolant is as accurate as its steps. "
_REFUSAL += f"Use {', '.join(_SOLVERS)}, or leave solver out."


class History(NamedTuple):
    ring: Ring  # Its curve is a matrix of the state and the vectors. It has a clock of its own.
    front: Array  # The time at which the newest piece ends.
    ahead: Array  # The time from the present to the front.
    origin: Array  # The time at which the orbit began.
    turned: Array  # The whole turns that were taken off the orbit's angles, but not yet off those in the ring.
    drafted: Array  # The ring has a draft of the next piece, from an attempt that was refused.
    frame: Frame
    lengths: Array  # A rough measure of the vectors after the round's first step, and zero before it.
    crowded: Array  # Since that step the vectors have turned nearly parallel, so the round must end.


class Trial(NamedTuple):
    """A step of the state and the vectors, which are the rows of each matrix."""

    piece: Piece
    error: Array  # The solver's estimate.
    defect: Array  # The error that comes from having guessed the past that lies within the step.
    oldest: Array  # The first row of the ring that it read.


class Delayed(Wrapper[History]):
    """It takes its own steps. The inner flow only keeps the step size and the scales of the populations."""

    defaults = {"exponents": 4, "solver": "Tsit5", "solvers": _SOLVERS, "refusal": _REFUSAL}

    @property
    def _shape(self) -> tuple[int, int]:
        return 1 + self.system.rank, self.system.size

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        system, zero, no, orbit = self.system, self.system.zeros(), jnp.array(False), self.inner.start(point, orbit)
        delays, lag, present = system.delays(point.params), system.lag(point.params), orbit.vectors[0] != 0
        span, still = jnp.where(lag > system.floor, lag, 1), jnp.zeros_like(orbit.u)
        waves = seeds(system, present, lag, -span, span)
        curve = Arc(*map(jnp.vstack, zip((orbit.u, orbit.u, still, still), waves, strict=True)))
        piece, rate = Piece.through(-span, span, curve), fastest_rate(system, orbit.t, orbit.u, point.params)
        scales = units(system, orbit.t, orbit.u, point.params, rate), rate
        frame = Frame.begin(system, present, *scales, lambda ago: piece.at(zero, -ago).reshape(-1, *self._shape), lag)
        own = History(Ring.holding(piece, system.capacity), zero, zero, zero, still, no, frame, 0 * frame.credit, no)
        h = smaller(0.01 / rate, self.core.recall(orbit).h)
        h = jnp.where(jnp.all((delays >= 0) & (delays < jnp.inf)), h, jnp.nan)
        return self.remember(self.core.remember(orbit, h=h), own)

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        step, draft = self._advance(point, orbit, elapsed, longest)
        return self._written(orbit, step, draft)

    def _written(self, orbit: Orbit, step: Step, piece: Piece) -> Step:
        """The step from `orbit`, with this piece in the next row. The engines copy a ring that is written twice."""
        rows = self.recall(orbit).ring.drafting(piece).rows
        moved, stayed = (self.remember(each, ring=self.recall(each).ring._replace(rows=rows)) for each in step[2:])
        return step._replace(moved=moved, stayed=stayed)

    def _advance(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array) -> tuple[Step, Piece]:
        """Attempt a new piece if the present has reached the front. Then take up to `longest` of the newest piece."""
        system, own, h = self.system, self.recall(orbit), self._next_length(point, orbit)
        trial, attempts = self._attempt(point, orbit, orbit.t + elapsed, h), own.ahead <= 0
        piece, ahead = pick(attempts, (trial.piece, h), (own.ring.piece(own.ring.newest), own.ahead))
        # A new piece is judged at its end. If only a part of it is wanted, the next call returns that part.
        length = smaller(longest, ahead)
        end = jnp.where(attempts, h, length) - own.ahead
        shares = spread(max(system.rank + 2 - system.size, 3), system.dtype)[:-1]
        y, slope = self._unturned(own, piece.at(own.front, end))[0], piece.slope(own.front, end).reshape(self._shape)
        earlier = self._read(own, end - shares * system.lag(point.params), piece)
        riders = [jnp.where(attempts, x, 0) for x in (trial.error, trial.defect, h * slope)]
        lengths, errors = self._judge(point, orbit, [y, *earlier], riders)
        passes = attempts & jnp.all(errors <= 1)
        factor = stepsize.step_factor(system.stepper.order, errors[0])
        factor = jnp.where(passes | ~(errors[0] <= 1), factor, jnp.where(own.drafted, _RETRY, 1))

        ring = own.ring
        kept = own._replace(
            ring=ring._replace(oldest=jnp.where(attempts, trial.oldest, ring.oldest), newest=ring.newest + passes),
            front=jnp.where(passes, own.front + h, own.front),
            ahead=jnp.where(passes, h, own.ahead),
            drafted=attempts & ~passes & jnp.isfinite(jnp.sum(errors)),
        )
        proposal = jnp.where(attempts, h * factor, self.core.recall(orbit).h)
        stayed = self.remember(self.core.remember(orbit, h=proposal), kept)
        first = jnp.where(own.lengths > 0, own.lengths, lengths)
        close = crowded(system, jnp.where(own.frame.live & (first > 0), lengths / first, 1), 1 / 3)
        moved = self.core.remember(stayed._replace(u=y[0], vectors=y[1:]), f=slope[0])
        moved = self.remember(moved, ahead=ahead - length, lengths=first, crowded=close)
        slopes = length * piece.slope(own.front, -own.ahead)[: system.size], length * slope[0]
        arc = Arc(*(self.position(orbit._replace(u=x)) for x in (orbit.u, y[0], *slopes)))

        def past(share: Array | float) -> Array:
            return self._past(point, own, share * length - own.ahead, piece)

        segment = Segment(system, point, elapsed, length, 1 / piece.pace, arc, jnp.ones_like(lengths), past=past)
        return Step(segment, ~attempts | (passes & (length == h)), moved, stayed), trial.piece

    def natural_step(self, point: Point, orbit: Orbit) -> Array:
        """Cap the step so that it ends on the next kink. The start is a kink, and recurs at multiples of each delay."""
        system, own, h = self.system, self.recall(orbit), self.inner.natural_step(point, orbit)
        delays, age, slack = system.delays(point.params), own.front - own.origin, system.eps**0.5
        multiples = jnp.floor(age / delays + slack) + 1
        h = smaller(jnp.min(jnp.where((multiples <= _KINKS) & (delays > slack * h), multiples * delays - age, h)), h)
        trails = jnp.any(own.frame.trailing & own.frame.live)
        return jnp.where(trails, smaller(system.lag(point.params) / _STEPS_PER_DELAY, h), h)

    def _next_length(self, point: Point, orbit: Orbit) -> Array:
        return self.natural_step(point, orbit)

    def _equations(self, point: Point, orbit: Orbit) -> Callable[[Array, Array, Array], Array]:
        """The field as a function of (t, u, past)."""
        return lambda t, u, past: self.system.field(t, u, point.params, past)

    def _rows(self, orbit: Orbit, ring: Ring, times: Array) -> Array:
        """The rows that the equations read at these times, of which there is one for each delay in each stage."""
        return ring.find(times)

    def _attempt(self, point: Point, orbit: Orbit, t: Array, h: Array) -> Trial:
        """Try a step of length `h`.

        A delay that is shorter than the step needs the state within the step. That is read from a guess: the last
        attempt, or else the newest piece extrapolated. If the delay is under h / 2, only the difference between the
        past and the present is taken from the guess. So a delay of zero needs no guess, and gives the solver's own
        step.
        """
        system, own, delays = self.system, self.recall(orbit), self.system.delays(point.params)
        solver = system.stepper.method
        ring, tableau = own.ring._replace(newest=own.ring.newest + own.drafted), solver.tableau
        nodes = np.append(0, tableau.c).astype(system.dtype)
        later = (h * nodes[:, None] - delays).ravel()
        numbers, field = self._rows(orbit, ring, own.front + later), self._equations(point, orbit)
        pasts = self._unturned(own, ring.values(numbers, own.front, later)).reshape(len(nodes), -1, *self._shape)
        guesses = self._unturned(own, ring.piece(ring.newest).at(own.front, h * nodes))
        unit = own.frame.units if system.size > 1 else 1

        @jax.jit
        def rates(t: Array, y: Array, past: Array) -> Array:
            f, linear = jax.linearize(lambda u, past: field(t, u, past), y[0], past[:, 0])

            def scaled(v: Array, past: Array) -> Array:
                return system.read(linear(v * unit, past * unit) / unit)

            return jnp.vstack([f, jax.vmap(scaled, (0, 1))(y[1:], past[:, 1:])])

        y = start = jnp.vstack([orbit.u, orbit.vectors])
        k, brief = list[Array](), (2 * delays < h)[:, None, None]
        for i, node in enumerate(nodes):  # The last stage lies at the end of the step.
            y = start + h * combine(tableau.a_lower[i - 1], k) if i else start
            past = jnp.where(brief, y + (pasts[i] - guesses[i]), pasts[i])
            k.append(rates(t + h * node, y, past))
        dense = solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * y, y1=y - start, k=h * jnp.stack(k))
        piece = Piece.through(own.front, h, Arc(0 * y, y - start, h * k[0], h * k[-1]), dense.evaluate(0.5))
        piece = piece._replace(terms=piece.terms.at[0].set(start.at[0].add(own.turned).ravel()))

        def defect(_: Array) -> Array:
            better = self._unturned(own, piece.at(own.front, h - delays))
            return h * (rates(t + h, y, jnp.where((delays < h)[:, None, None], better, past)) - k[-1]) / 3

        overlaps = jnp.any((delays > 0) & (delays < h))
        oldest = jnp.minimum(jnp.min(numbers[: len(delays)]), own.ring.newest)
        return Trial(piece, h * combine(tableau.b_error, k), when(overlaps, defect, jnp.zeros_like(y)), oldest)

    def _judge(self, point: Point, orbit: Orbit, samples: list[Array], riders: list[Array]) -> tuple[Array, Array]:
        """The vectors' lengths from a few `samples` of their histories, and two errors of the step in tolerances.

        `riders` holds the solver's error estimate, the `Trial.defect` and h times the slope. They ride through
        Gram-Schmidt with the samples, so each vector's errors are those of its part orthogonal to its predecessors. The
        errors are measured against the vector's present size, which may be far smaller than its past.
        """
        system, own, limits, n = self.system, self.recall(orbit), point.limits, self.system.size
        rows = jnp.hstack([*samples, *(ASIDE * x for x in riders)])[1:]
        if system.switched:  # A reset may make two vectors equal at all samples. Rounding must not pass for the rest.
            rows = jnp.hstack([jnp.diag(system.eps ** (2 / 3) * jnp.max(jnp.abs(rows), axis=1)), rows])
        vectors, lengths = tangents.orthonormalise(rows)
        *of_vectors, slopes = jnp.split(vectors[:, -3 * n :] / ASIDE, 3, axis=1)
        rtol = limits.rtol if point.tangent_rtol is None else point.tangent_rtol
        rtol = jnp.where(own.frame.trailing, larger(smaller(_LOOSER * limits.rtol, _LOOSEST), rtol), rtol)
        sizes = jnp.max(jnp.abs(vectors[:, :n]) + 8 * jnp.abs(slopes), axis=1)
        # Orthonormalising leaves rounding errors all along a history, which the steps must not try to resolve.
        whole = jnp.exp(jnp.nan_to_num(own.frame.logs[0])) / jnp.where(own.lengths > 0, own.lengths, lengths)
        sizes += jnp.where(np.arange(system.rank) > 0, _FAINT * whole, 0)
        rounding = 100 * system.eps * jnp.max(jnp.abs(samples[0][1:]) + 8 * jnp.abs(riders[2][1:]), axis=1) / lengths

        def error(of_state: Array, of_vectors: Array) -> Array:
            squares = jnp.mean((of_vectors / (rtol * sizes + rounding + system.tiny)[:, None]) ** 2, axis=1)
            worst = jnp.max(jnp.where(own.frame.live & (lengths != 0), squares, 0))
            return stepsize.error(system, point, orbit.u, samples[0][0], of_state[0], worst)

        return lengths, jnp.stack([*map(error, riders, of_vectors)])

    def _unturned(self, own: History, values: Array) -> Array:
        """Reshape values from the ring into matrices of the state and the vectors, and take `turned` off the angles."""
        values = values.reshape(-1, *self._shape)
        return values.at[:, 0].add(-own.turned) if self.system.traits.angles else values

    def _read(self, own: History, later: Array, newer: Piece | None = None) -> Array:
        """The state and the vectors at the times front + `later`. A `newer` piece is one that isn't in the ring yet."""
        values = own.ring.pieces(own.ring.find(own.front + later)).at(own.front, later)
        if newer is not None:
            values = jnp.where(((own.front - newer.begin) + later >= 0)[:, None], newer.at(own.front, later), values)
        return self._unturned(own, values)

    def _past(self, point: Point, own: History, later: Array, newer: Piece | None = None) -> Array:
        shares = spread(_COMPARED + 1, self.system.dtype)[:-1]
        return self._read(own, later - shares * self.system.lag(point.params), newer)[:, 0].ravel()

    def past(self, point: Point, orbit: Orbit, ago: Array) -> Array:
        return self._past(point, self.recall(orbit), -self.recall(orbit).ahead - ago)

    def interrupts(self, first: Orbit, now: Orbit) -> Array:
        return self.inner.interrupts(first, now) | self.recall(now).crowded | self.recall(now).ring.full

    def end_round(self, point: Point, orbit: Orbit, time: Array, steps: Array) -> Orbit:
        """Measure the vectors' growth. If needed, also rewrite the whole ring.

        That orthonormalises the vectors, revives dropped ones, rescales populations and sets the ring's clock to zero.
        """
        system, own, lag = self.system, self.recall(orbit), self.system.lag(point.params)
        rate = fastest_rate(system, orbit.t + time, orbit.u, point.params)
        frame, matrix = own.frame.after(system, lambda ago: self._read(own, -own.ahead - ago), lag, time, rate)
        own = own._replace(frame=frame, lengths=jnp.zeros_like(own.lengths), crowded=jnp.array(False))
        revived = ~frame.live & frame.possible(lag) & (own.ring.newest >= frame.revival)
        wanted = crowded(system, jnp.where(frame.live, jnp.exp(frame.logs[0]), 1), 1 / 6) | jnp.any(revived)
        wanted |= (own.front > 4 * lag) | self.inner.interrupts(orbit, orbit)

        def fresh_vectors(begin: Array, length: Array) -> Arc:
            return seeds(system, frame.present, lag, begin, length)

        zero, (f, _, lifts, *_) = system.zeros(), self.core.recall(orbit)
        renewed = jnp.where(revived[:, None], fresh_vectors(zero, zero).end, frame.mixed(matrix, orbit.vectors))
        lifts = lifts._replace(vectors=jnp.where(frame.live[:, None], lifts.vectors, 0))
        before = self.core.remember(orbit._replace(vectors=jnp.where(wanted, renewed, orbit.vectors)), lifts=lifts)
        after = self.inner.end_round(point, before, time, steps)
        old, new = (jnp.vstack([each.u, each.vectors]) for each in (before, after))

        def change(piece: Piece) -> Piece:
            terms, begin = piece.terms.reshape(-1, *self._shape), piece.begin - own.front
            length = jnp.where(piece.pace == 0, 0, 1 / piece.pace)  # A row with no pace marks a jump.

            def revive(vectors: Array) -> Array:
                fresh = Piece.through(begin, length, fresh_vectors(begin + own.ahead, length))
                return jnp.where(revived[:, None], fresh.terms.reshape(vectors.shape), vectors)

            vectors = when(jnp.any(revived), revive, frame.mixed(matrix, terms[:, 1:]))
            terms = jnp.concatenate([terms[:, :1].at[0].add(-own.turned), vectors], axis=1)
            terms *= populations.ratios(system, terms[0], old, new) if system.traits.positive else 1
            return Piece(begin, piece.pace, terms.reshape(piece.terms.shape))

        changed = own._replace(
            front=system.zeros(),
            origin=own.origin - own.front,
            turned=jnp.zeros_like(own.turned),
            drafted=jnp.array(False),
            frame=frame.renewed(revived, own.ring.newest),
        )
        own = pick(wanted, changed, own)._replace(ring=own.ring.changed(change, wanted))
        return self.remember(self.core.remember(after, f=f * jnp.where(old[0] == new[0], 1, new[0] / old[0])), own)

    def growth(self, seen: Array, first: Orbit, last: Orbit, ended: Orbit) -> tuple[Array, Array]:
        return self.recall(ended).frame.grown[0], self.recall(ended).frame.grown[-1]

    def move(self, point: Point, orbit: Orbit, t: Array, u: Array) -> Orbit:
        turned = self.recall(orbit).turned + jnp.where(self.system.space.angles, orbit.u - u, 0)
        return self.remember(orbit._replace(u=u, t=t), turned=turned)

    def doubt(self, point: Point, orbit: Orbit, exponents: Array) -> Array:
        """The solver's error in an exponent λ: 100 rtol exp(d) (|λ| + rate / 10).

        Here d = (min(λ_1, 0) - λ) × lag is the e-folds that the mode loses against the first within the longest delay.
        Its weight in the error norm is then only exp(-d). Once 100 rtol exp(d) ≥ 1 it is unresolved, and the error is
        infinite.
        """
        depth = (smaller(jnp.max(exponents), 0) - exponents) * self.system.lag(point.params)
        share = _LOOSER * point.limits.rtol * jnp.exp(larger(depth, 0))
        scale = jnp.abs(exponents) + self.recall(orbit).frame.rate / 10
        return jnp.where((share < 1) & (exponents > -jnp.inf), share * scale, jnp.inf)

    def stuck(self, orbit: Orbit) -> Array:
        return self.inner.stuck(orbit) | self.recall(orbit).ring.full

    def singular(self, orbit: Orbit) -> Array:
        return self.inner.singular(orbit) & ~self.recall(orbit).ring.full

    def trouble(self, orbit: Orbit) -> Array:
        return jnp.where(self.recall(orbit).ring.full, Reason.LONG_HISTORY, 0).astype(self.system.dtype)
