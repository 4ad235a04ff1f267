"""The stepping loop's contracts: a dynamics takes the steps, and observers measure them."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point.control import larger
from jaxscan.point.segment import Segment
from jaxscan.point.system import Point, System
from jaxscan.variables import Variable

State = TypeVar("State")
STEPPERS: dict[str, type["Dynamics"]] = {}  # The innermost dynamics for each value of `Model.kind`.


class Orbit(NamedTuple):
    u: Array  # The state.
    vectors: Array  # The tangent vectors, as rows.
    t: Array  # The model's time when the round began. Under forcing, see `System.clock`.
    memory: Mapping[str, Any] = {}  # What each `Layer` of the dynamics carries from step to step.


class Step(NamedTuple):
    segment: Segment  # What the observers get to see.
    accurate: Array | bool  # If this is false, the step is refused whatever the observers say.
    moved: Orbit  # The orbit to go on from if the step is accepted.
    stayed: Orbit  # The orbit to go on from if it is refused.


class Layer(Generic[State]):
    """A dynamics or one of its wrappers. Each has a memory of its own in the orbit, which is any tree of arrays."""

    defaults: ClassVar[Mapping[str, Any]] = {}  # The fields of `Defaults` that it changes.

    def recall(self, orbit: Orbit) -> State:
        return orbit.memory[type(self).__name__]

    def remember(self, orbit: Orbit, memory: Any = None, /, **changes: Any) -> Orbit:
        """The orbit with this layer's memory replaced, or with changes to some of its fields."""
        memory = self.recall(orbit) if memory is None else memory
        memory = memory._replace(**changes) if changes else memory
        return orbit._replace(memory={**orbit.memory, type(self).__name__: memory})


class Dynamics(Layer[State], abc.ABC):
    """How one kind of system takes a step with its tangent vectors. Only `step` has no default."""

    discrete: ClassVar[bool] = False  # See `Traits` for `discrete` and `adaptive`.
    adaptive: ClassVar[bool] = False
    steps_per_round = 64  # Enough to dwarf the work between rounds, and few enough to free a finished lane soon.
    fused_steps = 1  # In discrete time, `step` may offer to take this many iterates at once.
    overhead = 0  # The extra steps that locating events takes per ordinary step. Automatic durations grow by 1 + this.

    def __init_subclass__(cls, kind: str) -> None:
        STEPPERS[kind] = cls

    def __init__(self, system: System) -> None:
        self.system, self.core = system, self
        # The outermost wrapper. The core asks it for what wrappers change, such as the field.
        self.outermost: Any = self

    def start(self, point: Point, orbit: Orbit) -> Orbit:
        """Give a new orbit its memory."""
        return orbit

    @abc.abstractmethod
    def step(self, point: Point, orbit: Orbit, elapsed: Array, longest: Array, count: int) -> Step:
        """Attempt a step from the time `orbit.t + elapsed`, and renormalise the tangent vectors.

        A step in continuous time covers at most the time `longest`, and exactly that if it would be longer. In
        discrete time it is `count` iterates, which is 1 or `fused_steps`.
        """

    def interrupts(self, first: Orbit, now: Orbit) -> Array:
        """Whether the round that began with `first` must end here, so that `end_round` can do some rare work."""
        return jnp.array(False)

    def end_round(self, point: Point, orbit: Orbit, time: Array, steps: Array) -> Orbit:
        """Move the clock on by the round's `time`."""
        orbit = orbit._replace(t=orbit.t + time)
        if not self.system.traits.forced:
            return orbit
        return self.outermost.move(point, orbit, self.system.clock(point, orbit.t), orbit.u)

    def move(self, point: Point, orbit: Orbit, t: Array, u: Array) -> Orbit:
        """The same orbit at a time and a state that differ from its own by whole forcing periods and turns."""
        return orbit._replace(t=t, u=u)

    def position(self, orbit: Orbit) -> Array:
        """The state as a user should see it."""
        return orbit.u

    def velocity(self, point: Point, orbit: Orbit) -> Array:
        """The rate of change of the position. A discrete system is not asked for it."""
        return self.system.field(orbit.t, orbit.u, point.params)

    def log_sizes(self, orbit: Orbit) -> Array:
        """The logarithm of each variable's magnitude."""
        return jnp.log(larger(jnp.abs(orbit.u), self.system.tiny))

    def growth(self, seen: Array, first: Orbit, last: Orbit, ended: Orbit) -> tuple[Array, Array]:
        """The tangents' growth over a round in e-folds, and the same with each population measured against its size.

        `seen` is the growth that the segments showed, between the `first` orbit and the `last`. `ended` is the orbit
        that `end_round` made of the last.
        """
        return seen, seen

    def past(self, point: Point, orbit: Orbit, ago: Array) -> Array:
        """Samples of the history as it was the time `ago` before now, one whole state after another.

        It is empty unless there are delays.
        """
        return self.system.zeros(0)

    def doubt(self, point: Point, orbit: Orbit, exponents: Array) -> Array | float:
        """The error in each exponent that is due to the method, and that a longer orbit would not reduce.

        It is infinite for an exponent that is too negative to be resolved.
        """
        return 0.0

    def quiet(self, orbit: Orbit) -> Array:
        """Whether no noise has acted on the orbit or its tangents so far. Only then can it have a cycle or a torus."""
        return jnp.array(True)

    def sampled_enough(self, orbit: Orbit, time: Array) -> Array:
        """Whether a window of this `time` holds enough random events for their rate. If not, a longer one follows."""
        return jnp.array(True)

    def stuck(self, orbit: Orbit) -> Array:
        """Whether the orbit can't be followed any further."""
        return jnp.any(jnp.isnan(orbit.u))

    def singular(self, orbit: Orbit) -> Array:
        """Whether the steps are too short to advance the time, as on the way to a singularity."""
        return jnp.array(False)

    def balanced(self, point: Point, orbit: Orbit) -> Array:
        """Whether a state at rest has a velocity of zero only as the mean of two opposite motions."""
        return jnp.array(False)

    def trouble(self, orbit: Orbit) -> Array:
        """The `Reason` why the orbit is stuck or gets no label, if only the dynamics can know it, or else zero."""
        return self.system.zeros()


class Wrapper(Layer[State]):
    """It adds one feature, such as noise, to an `inner` dynamics, and passes on every call that it doesn't define.

    The inner one may be another wrapper. `self.core` is the `Dynamics` within them all.
    """

    def __init__(self, inner: Any) -> None:
        self.inner, inner.core.outermost = inner, self

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)


class Observer(abc.ABC, Generic[State]):
    """It folds segments into a state, which is any tree of arrays of fixed shapes. All its methods are traced."""

    @abc.abstractmethod
    def empty(self, system: System) -> State:
        """The state before anything has been seen."""

    @abc.abstractmethod
    def update(self, state: State, segment: Segment) -> State:
        """The state after this segment. The loop discards it if the step is refused."""

    def carry_over(self, system: System, state: State) -> State:
        """The state with which the next round begins. It drops the totals, and keeps what must be remembered."""
        return self.empty(system)

    def horizon(self, state: State) -> Array | None:
        """The time until a moment on which a step must end, if there is one."""
        return None

    def keep(self, updated: State) -> Array | None:
        """The share of the segment that `update` has just seen to keep. If it is below 1, the step is taken again."""
        return None


class Ending(NamedTuple):
    """What a scan has found out about an orbit."""

    point: Point
    u: Array  # The final state.
    rests: Array  # It is a fixed point.
    cycle_time: Array  # It is NaN unless the orbit is periodic.


class Measurement(Observer[State]):
    """An observer whose results become variables of a scan's result.

    A scan joins the rounds into whole cycles or windows, and finishes the one on which the point's label rests.
    Measurements that compare equal share a compiled program, so a frozen dataclass suits one that has options.
    """

    # If this is true, it measures the orbit's beginning, transient included. Its latest state is then the one that is
    # finished, even if the orbit is lost. While it `wants_more`, the orbit goes on, and never with coarse steps.
    from_start: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def outputs(self) -> Mapping[str, Variable]:
        """The names and descriptions of its variables."""

    def join(self, earlier: State, later: State) -> State:
        """The state for two consecutive pieces of an orbit together. By default, everything adds up."""
        return jax.tree.map(jnp.add, earlier, later)

    @abc.abstractmethod
    def finish(self, system: System, state: State, time: Array) -> Mapping[str, Array]:
        """The value of each output, given the state for a piece of orbit that lasts this `time`."""

    def amend(self, system: System, values: dict[str, Array], ending: Ending) -> dict[str, Array]:
        """The finished values, with whatever follows from the orbit's label."""
        return values

    def wants_more(self, state: State) -> Array:
        """See `from_start`."""
        return jnp.array(False)
