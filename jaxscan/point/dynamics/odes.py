"""Integrate an ordinary differential equation with its tangent vectors, with a step size of its own at each point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import (
    Arc,
    Dynamics,
    Orbit,
    Point,
    Segment,
    Step,
    System,
    larger,
    manifold,
    repeat,
    smaller,
    tangents,
    when,
)
from jaxscan.point.dynamics import fast, populations, solvers, stepsize
from jaxscan.point.dynamics.stages import Field, Task

_FIRST_STEP = 0.01  # A share of the fastest time constant at the start.
_BLIND_FIRST_STEP = 1e-6  # It is used if the Jacobian gives no time constant.
_NUDGE = 1e-14  # The time for which a variable is moved off a start at which a slope is infinite.
_CLOCK_RESOLUTION = 2e-16  # A step that is a smaller share of the time doesn't move a clock in float64.
# In steps in a row that don't move the clock. An orbit with more is stuck at a singularity. A spike of many decades
# takes some such steps too, but fewer.
_PATIENCE = 3000


class Memory(NamedTuple):
    f: Array  # The field at the state.
    h: Array  # The step size that error control proposes next.
    lifts: populations.Lifts
    stalled: Array  # How many steps in a row were too short to move the clock.
    damping: Any  # See `Attempt`.
    sideways: Array | None  # The velocity's length across the first vector, if it stands in for the second.


def _with_velocity(system: System, vectors: Array, f: Array) -> tuple[Array, Array]:
    """As `tangents.orthonormalise`, for the first vector and the velocity. No length is zero."""
    vectors, lengths = tangents.orthonormalise(jnp.stack([vectors[0], f]))
    return vectors, jnp.stack([lengths[0], larger(lengths[1], system.tiny**0.25)])


class Ode(Dynamics[Memory], kind="flow"):
    adaptive = True

    def field(self, point: Point, orbit: Orbit) -> Field:
        """The smooth field that the orbit follows throughout its next step."""
        return lambda t, u: self.system.field(t, u, point.params)

    def modes(self, orbit: Orbit) -> Array:
        return self.system.zeros(0)

    def natural_step(self, point: Point, orbit: Orbit) -> Array:
        return stepsize.longest_step(self.system, point, self.recall(orbit).h, self.recall(orbit).f)

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        orbit = orbit._replace(u=self._off_the_edge(point, orbit)) if self.system.structure.steep else orbit
        system, u, vectors = self.system, orbit.u, orbit.vectors
        f, images, _ = tangents.linearise(system, lambda u: system.field(orbit.t, u, point.params), u, vectors)
        rate = jnp.max(tangents.each(lambda image: jnp.max(jnp.abs(image)), images))
        h = jnp.where((rate > 0) & (rate < jnp.inf), _FIRST_STEP / rate, _BLIND_FIRST_STEP)
        lifts = populations.Lifts(jnp.zeros_like(u), jnp.zeros_like(vectors))
        sideways = _with_velocity(system, vectors, f)[1][1] if tangents.uses_velocity(system) else None
        return self.remember(orbit, Memory(f, h, lifts, system.zeros(), solvers.damping(system), sideways))

    def _off_the_edge(self, point: Point, orbit: Orbit) -> Array:
        """Where a slope is infinite, as that of √x is at zero, variables at zero take a tiny step the way they go."""

        def field(u: Array) -> Array:
            return self.system.field(orbit.t, u, point.params)

        def steep(u: Array) -> Array:
            return ~jnp.all(jnp.isfinite(jax.jvp(field, (u,), (jnp.ones_like(u),))[1]))

        return repeat(self.system.size, steep, lambda u: jnp.where(u == 0, _NUDGE * field(u), u), orbit.u)

    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        system, t, memory = self.system, orbit.t + elapsed, self.recall(orbit)
        field, natural = self.outermost.field(point, orbit), self.natural_step(point, orbit)
        h = smaller(longest, natural)
        stepped = orbit.vectors if memory.sideways is None else orbit.vectors[:1]
        trial = solvers.attempt(system, point, Task(field, t, h, orbit.u, stepped, memory.f, memory.damping))
        accurate = trial.error <= 1
        # A step that was cut short to end somewhere says nothing against the longer one.
        factor = stepsize.step_factor(system.stepper.order, trial.error)
        proposal = jnp.where(accurate & (h < natural), natural, h * factor)
        if system.loops:  # Creeping up to the edge of the model's domain would take thousands of endless loops.
            at_edge = jnp.isnan(jnp.sum(trial.u)) & (natural < system.eps**0.75 * t)
            proposal = jnp.where(at_edge, 0, proposal)
        stayed = self.remember(orbit, h=proposal)
        u, vectors = manifold.project(system, point, t + h, trial.u, trial.vectors)
        f = field(t + h, u) if trial.f is None else trial.f
        if memory.sideways is None:
            (vectors, factors), sideways = tangents.renormalise(system, vectors), None
        else:  # The flow maps the old velocity onto the new one.
            vectors, (factor, sideways) = _with_velocity(system, vectors, f)
            factors = jnp.stack([factor, sideways / memory.sideways])
        new = self.remember(stayed._replace(u=u, vectors=vectors), f=f, damping=trial.damping, sideways=sideways)
        (start, start_bend), (end, end_bend) = self._slope(point, orbit, t, h), self._slope(point, new, t + h, h)
        arc = Arc(self.position(orbit), self.position(new), start, end)
        # In a stiff flow, each derivative magnifies the solver's error by the stiffness.
        slopes = None if system.implicit else Arc(start, end, start_bend, end_bend)
        growth = factors, 1.0, trial.log_volume
        segment = Segment(system, point, elapsed, h, natural, arc, *growth, slopes, trial.log_stretching)
        return Step(segment, accurate, new, stayed)

    def _slope(self, point: Point, orbit: Orbit, t: Array, h: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the state, with the step `h` as the unit of time."""
        slope = h * self.velocity(point, orbit)
        return slope, h * jax.jvp(self.outermost.field(point, orbit), (t, orbit.u), (h, slope))[1]

    def interrupts(self, first: Orbit, now: Orbit) -> Array:
        """A population must be rescaled. The lifts are read from `first`, so that the loop needn't carry them."""
        if not self.system.traits.positive or self.system.monodromy:
            return jnp.array(False)
        return populations.out_of_range(self.system, now.u, self.recall(first).lifts)

    def end_round(self, point: Point, orbit: Orbit, time: Array, steps: Array) -> Orbit:
        system = self.system

        def rescale(orbit: Orbit) -> Orbit:
            u, vectors, lifts = populations.rescale(system, orbit.u, orbit.vectors, self.recall(orbit).lifts)
            f = self.outermost.field(point, orbit)(orbit.t, u)
            return self.remember(orbit._replace(u=u, vectors=vectors), f=f, lifts=lifts)

        clock = forcing_period(system.model, point.params) if system.traits.forced else orbit.t
        stalled = jnp.where(time < steps * _CLOCK_RESOLUTION * clock, self.recall(orbit).stalled + steps, 0)
        orbit = super().end_round(point, self.remember(orbit, stalled=stalled), time, steps)
        return when(self.interrupts(orbit, orbit), rescale, orbit) if system.traits.positive else orbit

    def position(self, orbit: Orbit) -> Array:
        """A lifted population is really too small for a float, so it reads zero."""
        return jnp.where(self.recall(orbit).lifts.state > 0, 0, orbit.u) if self.system.traits.positive else orbit.u

    def velocity(self, point: Point, orbit: Orbit) -> Array:
        return self.position(orbit._replace(u=self.recall(orbit).f))

    def log_sizes(self, orbit: Orbit) -> Array:
        if self.system.traits.positive:
            return populations.log_sizes(self.system, orbit.u, self.recall(orbit).lifts)
        return super().log_sizes(orbit)

    def growth(self, seen: Array, first: Orbit, last: Orbit, ended: Orbit) -> tuple[Array, Array]:
        before, after = (populations.distortion(self.system, end.u, end.vectors) for end in (first, last))
        return seen, seen + after - before

    def doubt(self, point: Point, orbit: Orbit, exponents: Array) -> Array | float:
        return fast.doubt(self.system, self.recall(orbit).damping) if self.recall(orbit).damping else 0.0

    def stuck(self, orbit: Orbit) -> Array:
        return ~(self.recall(orbit).h > self.system.floor) | (self.recall(orbit).stalled > _PATIENCE)

    def singular(self, orbit: Orbit) -> Array:
        return (self.recall(orbit).stalled > 0) | self.stuck(orbit)
