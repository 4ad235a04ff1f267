"""A model together with the choices that shape its compiled program, and the numbers that differ between points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Model, Section, delay, evaluate, forcing_period
from jaxscan.point.control import larger
from jaxscan.point.solver import Solver
from jaxscan.point.structure import Structure
from jaxscan.regime import Reason
from jaxscan.space import Space
from jaxscan.switches import Switches
from jaxscan.traits import Counted, Traits

if TYPE_CHECKING:
    from jaxscan.point.interfaces import Measurement

Number = TypeVar("Number")

# In solver tolerances. A turning point or a crossing counts only if the state moves by more than this, since an orbit
# at rest jitters by a few.
_JITTER = 30
_FINEST = 1e-12  # The least rtol in `Point.resolution`. Rounding errors add up to about this, even without a solver.


class Limits(NamedTuple, Generic[Number]):
    """The settings that are inputs of the compiled program, so that a change in them compiles nothing."""

    transient: Number
    duration: Number
    max_duration: Number
    transient_in_steps: Number  # Nonzero if `transient` is a number of steps rather than a time.
    duration_in_steps: Number  # The same for `duration` and `max_duration`.
    early_exit: Number
    max_steps: Number
    max_period: Number
    longer_cycles: Number  # Nonzero if `max_period` is lifted where the exponents say that there is a cycle.
    rtol: Number
    atol: Number  # If it is negative, the tolerance follows the size of each variable.
    dtmax: Number
    caution: Number  # Every cap on the length of a step is divided by this.
    observe: Number  # The position of the observed variable in the state.
    coarse_rtol: Number | float = 0  # If it is larger than `rtol`, it stands in for that while the orbit is chaotic.
    seed: Number | float = 0  # With the point's own coordinates, it selects the random numbers.


class Point(NamedTuple):
    params: Array
    start: Array
    limits: Limits[Array]
    atol: Array  # Each variable's present absolute tolerance.
    tangent_rtol: Array | None = None  # The tolerance for the tangent vectors, if it is not `rtol`.
    hysteresis: Array | None = None  # How far a model's own noise moves each variable to and fro.
    weights: tuple[Array, ...] = ()  # See `manifold.own_weights`.
    onset: Array | None = None  # See `inputs.onset`. There is none unless the structure has a timing.
    origin: Array | None = None  # The state whose totals are kept, if a late input makes that another than the start.
    ignored: Array | None = None  # The variables that don't count for the label, if they are not just the unread ones.
    polished: Array | None = None  # Newton's method has shown that the orbit begins on a cycle that attracts.

    def final(self, t: Array) -> Array:
        """A time with the same phase of the forcing as `t`, at which the equations have their final form."""
        return t if self.onset is None else self.onset + t

    def resolution(self, u: Array) -> Array:
        """The largest change in each variable near `u` that numerical error or noise could account for.

        It is 30 (atol + rtol |u|), plus the `hysteresis` of a noisy model.
        """
        error = _JITTER * (self.atol + larger(self.limits.rtol, _FINEST) * jnp.abs(u))
        return error if self.hysteresis is None else error + self.hysteresis

    def observed(self, values: Array) -> Array:
        """The entry of the observed variable."""
        return jnp.sum(jnp.where(np.arange(len(values), dtype=self.start.dtype) == self.limits.observe, values, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    model: Model
    traits: Traits
    dtype: np.dtype
    exponents: int  # How many exponents are reported.
    rank: int  # How many are computed.
    solver: Solver | None
    section: Section | None
    measurements: tuple["Measurement", ...]
    switches: Switches | None = None  # It is None if the equations need no special care.
    unheld: Switches | None = None  # Those that a flow with delays or noise leaves to error control.
    dither: float = 0  # Each iterate of a map shrinks by a pseudorandom share of up to this size.
    monodromy: bool = False  # The tangent vectors are never rescaled, so they hold the derivative of the whole orbit.
    capacity: int = 0  # How many steps of its past a delayed flow has room for.
    follows: bool = False  # Each point starts where the one before it ended.
    sifts: bool = False  # Only clear chaos gets a label, and every other orbit is left to the next pass.
    scouts: bool = False  # It takes few steps, so its code should be short rather than fast.
    settles: bool = False  # An orbit that creeps is taken to its end by Newton's method.
    loops: bool = False  # The model has a `while` loop. Where that doesn't end, its NaN takes long to compute.
    gives_up: Reason = Reason.NONE  # An orbit that fails for this reason is left to the next pass.
    structure: Structure = dataclasses.field(default_factory=Structure)
    # The model as a function of (t, u, params, extra). See `evaluate`. All the variants of a system share its traces.
    field: Callable[..., Array] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        def field(t: Array, u: Array, params: Array, extra: Array | None = None) -> Array:
            return evaluate(self.model, t, u, params, extra)

        object.__setattr__(self, "field", jax.jit(field) if self.field is None else self.field)

    @property
    def key(self) -> tuple[object, ...]:
        """All that shapes the compiled program, apart from the user's functions."""
        methods = self.solver and self.solver.key, self.section and self.section.direction, self.measurements
        shape = self.dtype, self.exponents, self.rank, self.model.calculus, self.model.draws, self.capacity
        switches = [x and x.key for x in (self.switches, self.unheld)]
        role = self.dither, self.monodromy, self.follows, self.sifts, self.scouts, self.settles, self.gives_up
        return repr(self.traits), shape, methods, *switches, role, self.structure

    def knowing(self, structure: Structure) -> "System":
        """The same system with this structure, and with the traits and the rank that follow from it."""
        old, timing = self.traits, structure.timing
        traits = old._replace(found_period=bool(timing and timing.period), late_input=bool(timing and timing.late))
        if timing or self.structure.timing:
            forced = bool(old.declared["forced"]) or traits.found_period
            counts: Counted = "crossings" if self.section else "forcing periods" if forced else "maxima"
            traits = traits._replace(forced=forced, aperiodic=not (forced or timing), period_counts=counts)
            traits = traits._replace(zero_exponents=int(bool(timing) and not forced))
        # The exponents that are zero by symmetry can't tell whether a cycle attracts, so one more is always computed.
        rank = min(max(self.exponents, 1 + traits.zero_exponents), self.size - structure.zeros)
        rank = self.exponents + 1 if traits.delayed else rank  # Or else the last would often be half of a complex pair.
        return dataclasses.replace(self, traits=traits, rank=rank, structure=structure)

    @property
    def switched(self) -> bool:
        """Whether the equations have modes."""
        return bool(self.switches and self.switches.count)

    @property
    def implicit(self) -> bool:
        return bool(self.solver and self.solver.implicit)

    @property
    def stepper(self) -> Solver:
        """The solver, for code that only a flow with one runs."""
        assert self.solver is not None
        return self.solver

    @property
    def size(self) -> int:
        return len(self.model.state)

    @property
    def dimension(self) -> float:
        """How many exponents there are, besides those that the structure forces to be zero."""
        return np.inf if self.traits.delayed else self.size - self.structure.zeros

    @property
    def across(self) -> int:
        """The number of tangent vectors that lead across the constraints, which is 1 or 0. It comes last."""
        return int(bool(self.structure.constraints) and not self.monodromy)

    @functools.cached_property
    def unread(self) -> np.ndarray:
        return np.isin(np.arange(self.size), self.structure.unread)

    def read(self, values: Array) -> Array:
        """The values with zero, or false, for each unread variable."""
        return jnp.where(self.unread, jnp.zeros_like(values), values) if self.structure.unread else values

    def ignored(self, point: Point) -> Array | np.ndarray:
        """The variables that don't count for the label."""
        return self.unread if point.ignored is None else point.ignored

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def tiny(self) -> float:
        return float(np.finfo(self.dtype).tiny)

    @property
    def floor(self) -> float:
        """Smaller numbers count as zero. It leaves room to fall further without underflow."""
        return self.tiny**0.75

    @functools.cached_property
    def space(self) -> Space:
        space = Space.of(self.traits, self.model.state, self.dtype)
        found = np.isin(np.arange(self.size), self.structure.keep_sign) | (not self.structure.keep_sign)
        return space._replace(populations=space.populations & found)

    def delays(self, params: Array) -> Array:
        return jnp.stack([delay(self.model, time, params) for time in self.model.delays])

    def lag(self, params: Array) -> Array:
        """The longest delay."""
        return jnp.max(self.delays(params)) if self.model.delays else self.zeros()

    def clock(self, point: Point, t: Array) -> Array:
        """The time modulo the forcing period, but no earlier than the onset."""
        period = forcing_period(self.model, point.params)
        return (
            t % period
            if point.onset is None
            else jnp.where(t > point.onset, point.final((t - point.onset) % period), t)
        )

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.dtype)

    def flush(self, values: Array) -> Array:
        """Round values under 1000 `floor` to zero. The classifier lifts a collapsed variable to the floor."""
        return jnp.where(jnp.abs(values) < 1e3 * self.floor, 0, values)

    def absolute_tolerance(self, limits: Limits[Array], recent: Array, peak: Array) -> Array:
        """Each variable's `atol`. Unless the user gave one, it is rtol × max(0.01 `recent`, 1e-4 `peak`).

        It follows the variable's recent magnitude, so that units don't matter. The share of the peak is a lower bound,
        or else a variable that tends to zero would need ever finer steps. An angle has rtol × a tenth of its circle. A
        population has 0, since its error is purely relative. A map has no solver, and gets 10 eps × `peak`.
        """
        if not self.traits.adaptive:
            return 10 * self.eps * peak
        size = jnp.where(self.space.angles, self.space.circles / 10, larger(0.01 * recent, 1e-4 * peak))
        return jnp.where(self.space.populations, 0, jnp.where(limits.atol < 0, limits.rtol * size, limits.atol))
