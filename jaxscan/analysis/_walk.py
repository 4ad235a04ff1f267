"""The point program behind the tools that follow an orbit: step along it, and note its state at each event.

Its outputs are the next few events and the walk as it then stands, which can be fed back in for more.
"""

import enum
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import height
from jaxscan.point import populations, solvers
from jaxscan.point.observers import Arc
from jaxscan.point.system import Limits, Point, System, larger, pick, smaller, when

# "tangents" has no events. It carries the derivative of the end with respect to the start.
Kind = Literal["samples", "maxima", "crossings", "tangents"]

_ROUND = 64  # steps in one `advance`, at most
_PATIENCE = 3000  # steps too short to move the clock. A spike of many decades takes some; a singularity never ends.
_NOISE = 30  # tolerances by which the state must move between two events


class Status(enum.IntEnum):
    COMPLETE = 0
    AT_REST = 1
    NO_EVENT = 2
    DIVERGED = 3
    FAILED = 4
    OUT_OF_STEPS = 5
    RUNNING = 6


class Walk(NamedTuple):
    """An orbit under way, and its orders. Every field is real, so that a walk is one row of numbers."""

    params: Array
    u: Array
    vectors: Array  # one tangent vector keeps the steps accurate where the state itself is at rest
    depth: Array  # how often each population has been lifted
    size: Array  # each variable's recent magnitude
    low: Array  # the range since the last event
    high: Array
    least: Array  # the range since the orders were given
    most: Array
    t: Array
    h: Array  # for a map, the last change in the observed variable
    steps: Array
    stalled: Array
    status: Array
    end: Array  # the time at which to stop
    last_step: Array  # and the step
    wanted: Array  # events still to be noted; infinite for all. If it is zero from the outset, none are looked for.
    origin: Array  # the next sample is due at origin + index * spacing
    index: Array  # type: ignore[assignment]
    spacing: Array
    start_size: Array
    max_steps: Array
    rtol: Array
    atol: Array  # negative: follow the size of each variable
    observe: Array
    dither: Array  # the most by which an iterate is shrunk, relatively


class _State(NamedTuple):
    walk: Walk
    noted: Array
    events: Array  # rows of time and state, the latest last


class _Step(NamedTuple):
    """The last step: where it began, how long it was, and whether it holds an event."""

    t: Array
    u: Array
    h: Array
    event: Array


class WalkProgram:
    def __init__(self, system: System, kind: Kind) -> None:
        self.system, self.kind, self.dtype = system, kind, system.dtype
        n = system.size
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("u", "depth", "size", "low", "high", "least", "most"), (n,))
        shapes |= {"params": (len(system.model.params),), "vectors": (n if kind == "tangents" else 1, n)}
        self.row = np.dtype([(name, self.dtype, shapes.get(name, ())) for name in Walk._fields])
        self.inputs = self.row.itemsize // self.dtype.itemsize
        self.capacity = 1 if kind == "tangents" else max((192 if kind == "samples" else 64) // (1 + n), 2)
        self._attempt = jax.jit(self._try)  # traced once, for stepping and for locating

    def init(self, inputs: Array) -> _State:
        shapes = [self.row[name].shape for name in Walk._fields]
        parts = jnp.split(inputs, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        walk = Walk(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))
        return _State(walk, jnp.zeros((), self.dtype), jnp.zeros((self.capacity, 1 + self.system.size), self.dtype))

    def done(self, state: _State) -> Array:
        return (state.walk.status != Status.RUNNING) | (state.noted >= self.capacity)

    def finish(self, state: _State) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(state)])

    def advance(self, state: _State) -> _State:
        """Go on to the next event, but at most for a round of steps."""
        walk, step = state.walk, self._integrate if self.system.is_flow else self._iterate
        stop = jnp.where(self.done(state), 0, smaller(walk.steps + _ROUND, walk.last_step))

        def going(carry: tuple[Walk, _Step]) -> Array:
            walk, last = carry
            return (walk.steps < stop) & (walk.t < walk.end) & (walk.status == Status.RUNNING) & ~last.event

        still = _Step(walk.t, walk.u, jnp.zeros_like(walk.t), jnp.array(False))
        walk, last = jax.lax.while_loop(going, lambda carry: step(carry[0]), (walk, still))

        t, u, event = walk.t, walk.u, last.event
        if self.kind in ("maxima", "crossings"):
            t, u = last.t, last.u
            if self.system.is_flow:
                t, u = when(event, lambda _: self._locate(walk, last), (t, u))
            event &= self._stands_out(walk, u)
            low, high = pick(event, (walk.u, walk.u), (smaller(walk.u, walk.low), larger(walk.u, walk.high)))
            walk = walk._replace(low=low, high=high)
        noted = jnp.append(t, jnp.where(walk.depth > 0, 0, self.system.wrap(u)))
        events = jnp.where(event, jnp.vstack([state.events[1:], noted]), state.events)

        wanted = walk.wanted - event
        over = (walk.t >= walk.end) | (walk.steps >= walk.last_step) | (event & (wanted == 0))
        status = jnp.where(
            over, Status.COMPLETE, jnp.where(walk.steps > walk.max_steps, Status.OUT_OF_STEPS, walk.status)
        )
        status = jnp.where(walk.status == Status.RUNNING, status, walk.status).astype(self.dtype)
        return _State(walk._replace(wanted=wanted, status=status), state.noted + event, events)

    def _due(self, walk: Walk) -> Array:
        if self.kind != "samples":
            return jnp.full_like(walk.t, jnp.inf)
        return jnp.where(walk.wanted > 0, walk.origin + walk.index * walk.spacing, jnp.inf)

    def _observed(self, walk: Walk, values: Array) -> Array:
        return jnp.sum(jnp.where(np.arange(self.system.size, dtype=self.dtype) == walk.observe, values, 0))

    def _moved(self, old: Walk, new: Walk, stuck: Array) -> Walk:
        """Keep the ranges and the status up to date. An orbit diverges if it is absurdly large, or soars and sticks."""
        top = jnp.max(jnp.abs(new.u))
        escaped = top > (1e100 if self.system.model.positive else 1e30) * jnp.maximum(old.start_size, 1)
        soaring = (top > 100 * old.start_size) & (top >= jnp.max(larger(-old.least, old.most)))
        status = jnp.where(escaped | (stuck & soaring), Status.DIVERGED, jnp.where(stuck, Status.FAILED, old.status))
        return new._replace(
            steps=old.steps + 1,
            low=smaller(old.u, old.low),
            high=larger(old.u, old.high),
            least=smaller(new.u, old.least),
            most=larger(new.u, old.most),
            status=status.astype(self.dtype),
        )

    def _iterate(self, old: Walk) -> tuple[Walk, _Step]:
        system, t, vectors = self.system, old.t + 1, old.vectors
        phase = t * np.sqrt(2.5 + np.arange(system.size, dtype=self.dtype))
        u = system.wrap(system.field(old.t, old.u, old.params) * (1 - old.dither * (phase - jnp.floor(phase))))
        if self.kind == "tangents":
            vectors = jax.vmap(jax.linearize(lambda u: system.field(old.t, u, old.params), old.u)[1])(vectors)
        change = self._observed(old, u - old.u)
        event = (old.h > 0) & (change < 0) & (old.wanted > 0) if self.kind == "maxima" else t >= self._due(old)
        new = old._replace(u=u, vectors=vectors, t=t, h=jnp.where(change == 0, old.h, change), index=old.index + event)
        new = self._moved(old, new, jnp.any(jnp.isnan(u)))
        return new, _Step(old.t, old.u, jnp.ones_like(t), event & (new.status == Status.RUNNING))

    def _tolerance(self, walk: Walk) -> Array:
        system = self.system
        size = larger(1e-2 * walk.size, 1e-8 * jnp.max(walk.size))  # a variable that stays near 0 holds only rounding
        automatic = jnp.maximum(walk.rtol * jnp.where(system.circles > 0, system.circles / 10, size), system.floor)
        return jnp.where(system.populations, 0, jnp.where(walk.atol < 0, automatic, walk.atol))

    def _try(self, walk: Walk, h: Array) -> solvers.Attempt:
        unused: Any = dict.fromkeys(Limits._fields)
        point = Point(walk.params, walk.u, Limits(**unused | {"rtol": walk.rtol}))
        return solvers.attempt(self.system, point, walk.t, h, walk.u, walk.vectors, self._tolerance(walk))

    def _integrate(self, old: Walk) -> tuple[Walk, _Step]:
        system, due = self.system, self._due(old)
        wanted = solvers.longest_step(system, old.params, old.h, system.field(old.t, old.u, old.params))
        target = smaller(due, old.end)
        lands = wanted >= target - old.t
        h = jnp.where(lands, target - old.t, wanted)
        trial, t = self._attempt(old, h), jnp.where(lands, target, old.t + h)
        accepted, event = trial.error <= 1, lands & (due <= old.end)
        proposal = h * solvers.step_factor(system, trial.error)
        if self.kind in ("maxima", "crossings"):
            event, grazes = self._crosses(old, h, trial.u)
            proposal, accepted = jnp.where(accepted & grazes, h / 2, proposal), accepted & ~grazes
        vectors = trial.vectors
        if self.kind != "tangents":
            vectors /= jnp.maximum(jnp.max(jnp.abs(vectors)), system.tiny)
        size = larger(jnp.abs(trial.u), 0.99 * old.size)
        # A step that ends on a sample is the user's choice, and is not charged to the budget.
        free = event & (self.kind == "samples")
        moved = old._replace(
            u=trial.u, vectors=vectors, t=t, size=size, index=old.index + event, max_steps=old.max_steps + free
        )
        new = pick(accepted, moved, old)._replace(
            h=jnp.where(accepted & (h < wanted), wanted, proposal),
            stalled=jnp.where(wanted < 1e-15 * jnp.abs(old.t), old.stalled + 1, 0),
        )
        new = self._moved(old, new, ~(new.h > system.floor) | (new.stalled > _PATIENCE))
        event &= accepted
        if system.model.positive and self.kind != "tangents":
            # An event is located from the start of its step, so a lift waits for the next step.
            new = when(populations.out_of_range(system, new.u, new.depth) & (free | ~event), self._lift, new)
        return new, _Step(old.t, old.u, h, event)

    def _lift(self, walk: Walk) -> Walk:
        shift = populations.shifts(self.system, walk.u, walk.depth)
        factors = populations.factors(self.system, shift)
        return walk._replace(u=walk.u * factors, vectors=walk.vectors * factors, depth=walk.depth + shift)

    def _level(self, walk: Walk, t: Array, u: Array) -> tuple[Array, Array]:
        """The function whose zeros are the events, and its rate of change along the orbit."""
        system = self.system

        def level(t: Array, u: Array) -> Array:
            if system.section and self.kind == "crossings":
                return height(system.model, system.section, u, walk.params)
            return self._observed(walk, system.field(t, u, walk.params))

        return jax.jvp(level, (t, u), (jnp.ones_like(t), system.field(t, u, walk.params)))

    def _passes(self, before: Array, after: Array) -> Array:
        direction = self.system.section.direction if self.system.section and self.kind == "crossings" else -1
        up, down = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
        return {1: up, -1: down, 0: up | down}[direction]

    def _arc(self, walk: Walk, h: Array, end: Array) -> tuple[Arc, Array]:
        """The level along a step, and the whole turns added to its angles. A step across a wrap is tried both ways."""

        def shifted(turns: Array) -> tuple[Arc, Array]:
            before, rate_before = self._level(walk, walk.t, walk.u + turns)
            after, rate_after = self._level(walk, walk.t + h, end + turns)
            return Arc(before, after, h * rate_before, h * rate_after), turns

        if not self.system.model.angles:
            return shifted(jnp.zeros_like(end))
        first, last = (shifted(self.system.wrap(u) - u) for u in (walk.u, end))
        return pick(self._passes(first[0].start, first[0].end), first, last)

    def _crosses(self, walk: Walk, h: Array, end: Array) -> tuple[Array, Array]:
        """Whether a step holds an event, and whether it may go through zero and back, and so must be split."""
        arc, looking = self._arc(walk, h, end)[0], walk.wanted > 0
        above = Arc(*(jnp.where(arc.start > 0, part, -part) for part in arc))
        ends, low = smaller(above.start, above.end), above.bounds()[0]
        # The cubic is only good to a share of its own dip, so a near miss is looked at more closely too.
        grazes = (ends > 0) & (low < 0.2 * (ends - low)) & (h > 1e-12 * jnp.abs(walk.t))
        return looking & self._passes(arc.start, arc.end), looking & grazes

    def _locate(self, walk: Walk, last: _Step) -> tuple[Array, Array]:
        """Newton's method on the length of a real solver step, kept inside its bracket by bisection."""
        before = walk._replace(t=last.t, u=last.u)
        arc, turns = self._arc(before, last.h, walk.u)

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            tries, a, b, _, s, _ = carry
            u = self._attempt(before, s * last.h).u
            level, rate = self._level(walk, last.t + s * last.h, u + turns)
            a, b = pick((level > 0) == (arc.start > 0), (s, b), (a, s))
            newton = jnp.where(level == 0, s, s - level / (rate * last.h))
            return tries + 1, a, b, s, jnp.where((newton >= a) & (newton <= b), newton, (a + b) / 2), u

        zero = jnp.zeros_like(last.h)
        start: tuple[Array, ...] = (zero, zero, zero + 1, zero - 1, arc.root(), walk.u)
        *_, s, _, u = jax.lax.while_loop(
            lambda carry: last.event & (carry[0] < 48) & (jnp.abs(carry[4] - carry[3]) > 1e-12), improve, start
        )
        return last.t + s * last.h, u

    def _stands_out(self, walk: Walk, u: Array) -> Array:
        """Whether the orbit really moved on its way to this event: one at rest jitters by the solver's tolerance."""
        noise = _NOISE * jnp.maximum(walk.rtol, 1e-12) * jnp.abs(u)
        if self.system.is_flow:
            noise += _NOISE * self._tolerance(walk)
        if self.kind == "maxima":
            return self._observed(walk, jnp.where(walk.depth > 0, 0, u - walk.low - noise)) > 0
        return jnp.any((larger(u, walk.high) - smaller(u, walk.low) > noise) & (walk.depth == 0))
