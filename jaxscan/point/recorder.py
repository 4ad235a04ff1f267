"""The program behind the orbit tools: run the stepping loop, and note the time and the state at each event.

It stops when its small buffer of events is full. Its output holds the whole `Recording` as it then stands, which can be
fed back in for more. A delayed flow's history is too large to pass number by number. So in that case the inputs and the
outputs are matrices of the history's width, whose first rows are the history.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxscan.point import Limits, Orbit, Point, Status, System, health, history, loop, tangents
from jaxscan.point.classify.search import first_peak
from jaxscan.point.control import Tree, larger, pick, smaller, when
from jaxscan.point.dynamics import build
from jaxscan.point.observers import COUNTERS, Count, Counter, Range, Ranges
from jaxscan.point.stiffness import LONG_WAIT, PATIENCE, score
from jaxscan.regime import Reason, Regime

Event = Literal["samples", "maxima", "crossings"]

_PRECISION = 1e-7  # See `events.locate`. Interpolation over this share of a step adds nothing to the solver's error.
_MEMORY = 100  # In steps. The magnitude that a variable's tolerance follows decays by the factor e in this time.
# A variable that stays near zero holds only the others' rounding errors. So for the tolerance, each one's peak is this
# share of the largest variable's magnitude.
_ROUNDING = 1e-4
# The size of the buffer of events, in numbers. It is small, since each event moves all of it up by a row.
_CAPACITY = {"samples": 192, "maxima": 64, "crossings": 64}


class Recording(NamedTuple):
    """An orbit under way, with the orders that say how far to follow it."""

    point: Point
    orbit: Orbit
    started: Array  # The dynamics has given the orbit its memory.
    position: Array  # The state as a user should see it.
    size: Array  # Each variable's recent magnitude, which its tolerance follows.
    range: Range  # Since the orders were given.
    counter: Count
    t: Array  # The time, which unlike the orbit's own is never reduced by whole forcing periods.
    steps: Array
    status: Array
    trouble: Array  # See `Dynamics.trouble`.
    end: Array  # The time at which to stop.
    last_step: Array  # The step at which to stop.
    wanted: Array  # The events still to be noted, which may be infinite. If it begins at zero, none are looked for.
    origin: Array  # The next sample is due at the time origin + sample * spacing.
    sample: Array
    spacing: Array
    history: Array  # The number by which the caller identifies the orbit's history.
    pilot: Array  # Nonzero if the orbit is only tried for stiffness. It ends when its score reaches ±`PATIENCE`.
    crawl: Array  # That score. See `stiffness.py`.


class State(NamedTuple):
    recording: Recording
    noted: Array  # How many rows of `events` are filled.
    events: Array  # Rows of a time and a state, the latest last.


class Recorder:
    def __init__(self, system: System, event: Event) -> None:
        self.system, self.event, self.dtype = system, event, system.dtype
        self.dynamics, self.counter = build(system), COUNTERS.get(event, Counter)
        self.capacity = 1 if system.monodromy else max(_CAPACITY[event] // (1 + system.size), 2)
        self.columns = history.width(system) if system.capacity else 0
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(self._blank))
        self._history, self.blank = self._apart(blank)
        self.inputs = size = sum(leaf.size for leaf in jax.tree.leaves(self.blank))
        self.inputs += system.capacity * self.columns + (-size % self.columns if self.columns else 0)
        self.first = self.inputs - size  # The position at which the recording begins, after any history.

    def _apart(self, tree: Tree) -> tuple[Tree, Tree]:
        """Split a tree into two of the same structure: one with only the history, and one with everything else."""
        ring = self.system.capacity, self.columns

        def part(history: bool) -> Tree:
            return jax.tree.map(lambda x: x if history == (bool(self.columns) and x.shape == ring) else None, tree)

        return part(True), part(False)

    def _blank(self) -> Recording:
        system, zero, u = self.system, self.system.zeros(), self.system.zeros(self.system.size)
        point = Point(system.zeros(len(system.model.params)), u, Limits(*[zero] * len(Limits._fields)), u)
        point = point._replace(onset=zero if system.structure.timing else None)
        orbit = self.dynamics.start(point, Orbit(u, system.zeros(tangents.carried(system), system.size), zero))
        observed = Ranges().empty(system), self.counter(_PRECISION).empty(system)
        return Recording(point, orbit, zero, u, u, *observed, *[zero] * 13)

    def init(self, inputs: Array) -> State:
        """`inputs` holds the numbers of a `Recording`, one after another."""
        rows, unravel = self.system.capacity, ravel_pytree(self.blank)[1]
        if rows:
            matrix = inputs.reshape(-1, self.columns)
            past = jax.lax.map(lambda i: tangents.row(matrix, i), jnp.arange(rows, dtype=np.int32))
            inputs = jnp.concatenate([tangents.row(matrix, jnp.int32(i)) for i in range(rows, len(matrix))])
        now: Recording = unravel(inputs[self.first - rows * self.columns :])
        now = jax.tree.map(lambda x, ring: x if ring is None else past, now, self._history, is_leaf=lambda x: x is None)
        return self.resume(now)

    def resume(self, now: Recording) -> State:
        orbit = pick(now.started > 0, now.orbit, self.dynamics.start(now.point, now.orbit._replace(memory={})))
        now = now._replace(orbit=orbit, started=jnp.ones_like(now.started))
        return State(now, self.system.zeros(), self.system.zeros(self.capacity, 1 + self.system.size))

    def done(self, state: State) -> Array:
        return (state.recording.status != Status.RUNNING) | (state.noted >= self.capacity)

    def finish(self, state: State) -> Array:
        past, rest = self._apart(state)
        numbers, rows = ravel_pytree(rest)[0], self.system.capacity
        if not rows:
            return numbers
        before = self.first - rows * self.columns
        (ring,), tail = jax.tree.leaves(past), jnp.pad(numbers, (before, -(before + len(numbers)) % self.columns))
        tail = tail.reshape(-1, self.columns)

        def row(i: Array) -> Array:
            return jnp.where(i < rows, tangents.row(ring, i), tangents.row(tail, i - rows))

        return jax.lax.map(row, jnp.arange(rows + len(tail), dtype=np.int32))

    def advance(self, state: State) -> State:
        """Go on to the next event, but for one round of steps at most."""
        system, dynamics, old = self.system, self.dynamics, state.recording
        looking, samples = old.wanted > 0, self.event == "samples"
        due = jnp.where(looking & samples, old.origin + old.sample * old.spacing, jnp.inf)
        target = jnp.where(self.done(state), old.t, smaller(due, old.end))
        atol = system.absolute_tolerance(old.point.limits, old.size, _ROUNDING * jnp.max(old.size))
        point = old.point._replace(atol=jnp.broadcast_to(atol, old.size.shape))

        def counted(count: Count) -> Array:
            number = point.observed(count.number) if len(count.number) > 1 else jnp.sum(count.number)
            return looking & (number > 0)

        def until(now: loop.Round) -> Array:
            lost = ~(jnp.sum(jnp.abs(now.orbit.u)) < system.size * health.ceiling(system, point))
            return counted(now.observed[1]) | (old.steps + now.steps >= old.last_step) | lost

        observers = Ranges(), self.counter(_PRECISION, looking)
        observed = Ranges().empty(system), observers[1].carry_over(system, old.counter)
        ran = loop.run(dynamics, zip(observers, observed, strict=True), point, old.orbit, target - old.t, until)
        orbit, (recent, count) = dynamics.end_round(point, ran.orbit, ran.time, ran.steps), ran.observed
        t, steps = jnp.where(ran.left > 0, old.t + ran.time, target), old.steps + ran.steps
        if system.switched and system.traits.forced:  # Keep the two clocks equal, or a sample could slip past a kick.
            orbit = dynamics.move(point, orbit, system.clock(point, t), orbit.u)
        position = system.space.wrap(dynamics.position(orbit))

        if samples:
            happens, noted = t >= due, jnp.append(t, position)
            # A step that ends on a sample is the user's choice, and is not charged to the budget.
            point = point._replace(limits=point.limits._replace(max_steps=point.limits.max_steps + happens))
        else:
            happens, noted = counted(count), jnp.append(old.t + count.latest[0], system.space.wrap(count.latest[1:]))
            # The counter measures time from the start of a round, and its latest event may be confirmed in the next.
            count = count._replace(latest=jnp.append(count.latest[0] - ran.time, count.latest[1:]))
        idle = (ran.steps == 0) & (old.steps < old.last_step) & ~(target <= old.t)
        regime = health.check(dynamics, point, orbit, recent, old.range.top, idle)
        crawl, trouble = old.crawl, dynamics.trouble(orbit)
        if system.gives_up == Reason.STIFF:
            wait = (old.end < jnp.inf) & (old.end - t > LONG_WAIT * ran.time)
            peak = larger(old.range.top, first_peak(point.start))
            way = dynamics.position(old.orbit), dynamics.position(orbit), recent, peak, ran.time / ran.steps
            crawl = when(old.pilot > 0, lambda x: x + score(system, point, orbit.t, *way, wait), crawl)
            trouble = jnp.where(crawl >= PATIENCE, Reason.STIFF, trouble)
        gives_up = (trouble == system.gives_up) & (trouble != Reason.NONE)
        regime = jnp.where(gives_up, Regime.PENDING, regime)
        happens &= regime == Regime.PENDING
        over = (t >= old.end) | (steps >= old.last_step) | (happens & (old.wanted == 1)) | (crawl <= -PATIENCE)
        status = jnp.where(steps > point.limits.max_steps, Status.OUT_OF_STEPS, Status.RUNNING)
        status = jnp.where(over, Status.COMPLETE, jnp.where(gives_up, Status.GIVEN_UP, status))
        new = old._replace(
            point=point,
            orbit=orbit,
            position=position,
            size=larger(jnp.where(ran.time > 0, recent.top, 0), old.size * jnp.exp(-ran.steps / _MEMORY)),
            range=Ranges().join(old.range, recent),
            counter=count,
            t=t,
            steps=steps,
            status=health.status(regime, status).astype(self.dtype),
            trouble=trouble,
            crawl=crawl,
            wanted=old.wanted - happens,
            sample=old.sample + happens,
        )
        events = jnp.where(happens, jnp.vstack([state.events[1:], noted]), state.events)
        return State(new, state.noted + happens, events)
