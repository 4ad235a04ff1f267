"""How far an error could move the orbit, at the phase where the dynamics has magnified it most.

Each step may commit an error as large as its tolerance. The part of it that lies along a tangent vector then grows and
shrinks with that vector. So let E be the largest error so far, as a multiple of the vector. After some steps,

    E = max(E × the vector's growth, the largest multiple of the vector that fits within the step's tolerance).

Its effect is the length of E times the vector, across the vectors before it, with each variable in units of its extent.
If that is gross, the error may have shaped the orbit. In chaos every error does, and no harm is done. But a late error
that far outgrows an early one shows something else: in between, the orbit came closer to a saddle or a subspace than
the arithmetic resolves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import Dynamics, Point, System, larger, loop, smaller, tangents, when
from jaxscan.point.observers.stretching import Product, Stretching

_EVERY = 16  # In steps of a solver. In so many, a tangent grows by under ten e-folds.
_SMALL = 8  # In variables. A larger flow is sampled at every step.
GROSS = 0.1  # The least effect that is gross.
NARROWEST = 0.01  # The least extent of a variable, as a share of its magnitude.
_OUTGROWN = 1e5  # The factor by which E must exceed the oldest error, to show a close approach.
# In laps. A variable's extent is widened by its motion in this time, since a steep jump that comes a little late is
# far from where it should be, and yet does no harm. The first is for an explicit solver, and is at least 1000 rtol.
_LATE, _STIFF_LATE = 1e-3, 0.1
_COARSEST = 1e-5  # The largest error of a step, as a share of a variable. A looser tolerance is no magnification.
_ROUNDING = 10  # In eps. The relative error of a step that has no solver.


class Gauge(NamedTuple):
    """What errors are measured against."""

    on: Array  # Nothing is measured unless this is true.
    extent: Array  # That of each variable.
    lap: Array  # The duration of a lap. See `observers/returns.py`.
    until: Array  # The time from the anchor after which nothing more is measured.


class Magnified(NamedTuple):
    errors: Array  # E for each of the `directions`.
    oldest: Array  # The same for one error at the beginning, with none added since.
    worst: Array  # The largest effect since the anchor.
    time: Array  # The time from the anchor to that.
    strayed: Array  # The largest effect since the anchor of an error from a close approach.


def directions(system: System, vectors: Array) -> Array:
    """The tangents that can be neutral on a torus of a driven oscillator: those with a zero by symmetry, and two more.

    A slow filter adds one. A flow in the plane carries only one. The other is at a right angle, with the length that
    makes their area 1.
    """
    if not _implied(system):
        return vectors[: min(system.traits.zero_exponents + 2 + len(system.structure.filters), system.rank)]
    ((x, y),) = vectors
    return jnp.stack([vectors[0], jnp.stack([-y, x]) / (x * x + y * y)])


def _implied(system: System) -> bool:
    return system.size == 2 and tangents.uses_volume(system) and system.traits.zero_exponents > 0


def follows_calm_orbits(system: System) -> bool:
    """A map's errors are small and costly to follow. Unless it is driven, only those on its cycles are."""
    return system.traits.adaptive or system.structure.driven


def enough(system: System, turn: Array) -> Array:
    """The time for which a cycle must be followed. Samples of fused iterates may take 16 turns to meet every phase."""
    return turn * (2 if system.traits.adaptive else 16 if system.structure.driven else 1)


def relative_error(system: System, point: Point) -> Array:
    if system.traits.adaptive:
        return smaller(point.limits.rtol, _COARSEST)
    return system.zeros() + _ROUNDING * system.eps


def begin(system: System, point: Point, vectors: Array, extent: Array, offsets: Array) -> Magnified:
    """The state for an orbit whose variables may be wrong by these `offsets` from the beginning."""
    vectors, usual = directions(system, vectors), larger(offsets, relative_error(system, point) * extent)
    errors, oldest = (_fitting(vectors, x) for x in (offsets, usual))
    # In mixed units, a later vector may seem long only because it is nearly parallel to an earlier one.
    apart = tangents.orthonormalise(vectors / larger(offsets, system.tiny))[1]
    errors = larger(jnp.where(apart > 0, 1 / apart, 0), errors)
    return Magnified(errors, larger(errors, oldest), *[system.zeros()] * 3)


def _fitting(vectors: Array, bounds: Array) -> Array:
    """The largest multiple of each vector of which no entry exceeds its bound."""
    return 1 / jnp.max(jnp.where(vectors == 0, 0, jnp.abs(vectors) * (1 / bounds)), axis=1)


def sampler(dynamics: Dynamics, point: Point, gauge: Gauge, state: Magnified, time: Array) -> loop.Sampler | None:
    """What follows the errors through a round that begins at this `time` from the anchor.

    Its state is a `Magnified`, and the tangents' growth in the round so far, which it reads from the first observer.
    There is none with delays or noise, where the errors don't lie in the state alone.
    """
    system = dynamics.system
    if system.traits.delayed or system.traits.noisy:
        return None

    def due(now: loop.Round) -> Array:
        return gauge.on & (time + now.time <= gauge.until)

    def sample(now: loop.Round, before: tuple[Magnified, Product]) -> tuple[Magnified, Product]:
        def measure(before: tuple[Magnified, Product]) -> tuple[Magnified, Product]:
            growth = _growth(system, now.observed[0], before[1])[: len(state.errors)]
            return _update(dynamics, point, gauge, before[0], growth, now, time), now.observed[0]

        return when(due(now), measure, before)

    # Beside the step of a large model a sample costs little, and a further loop would copy its vectors.
    every = _EVERY if system.traits.adaptive and system.size <= _SMALL else 1
    singly = None if follows_calm_orbits(system) else due
    return loop.Sampler(every, sample, (state, Stretching().empty(system)), singly)


def _growth(system: System, now: Product, before: Product) -> Array:
    """The factor by which each of the `directions` has grown. Only a stiff solver gives any of that as logarithms."""
    growth = now.since(before)
    if _implied(system) or system.implicit:
        growth *= jnp.exp(now.logs - before.logs)
    return jnp.stack([growth[0], growth[1] / growth[0]]) if _implied(system) else growth


def _update(
    dynamics: Dynamics, point: Point, gauge: Gauge, state: Magnified, growth: Array, now: loop.Round, time: Array
) -> Magnified:
    system, u = dynamics.system, jnp.abs(dynamics.position(now.orbit))
    error, extent = relative_error(system, point) * u, larger(NARROWEST * u, gauge.extent)
    if system.traits.adaptive:
        error += smaller(point.atol, _COARSEST * extent)
        late = _STIFF_LATE if system.implicit else larger(1e3 * relative_error(system, point), _LATE)
        extent += late * gauge.lap * jnp.abs(dynamics.velocity(point, now.orbit))
    vectors = directions(system, now.orbit.vectors)
    errors = larger(state.errors * growth, _fitting(vectors, error))
    effects = errors * tangents.orthonormalise(vectors * (1 / extent))[1]
    if follows_calm_orbits(system):
        oldest = jnp.where(state.oldest * growth > 0, state.oldest * growth, errors)  # A reset may wipe it out.
        strayed = larger(jnp.max(jnp.where(errors > _OUTGROWN * oldest, effects, 0)), state.strayed)
        state = state._replace(oldest=oldest, strayed=strayed)
    worst = larger(jnp.max(effects), state.worst)
    return state._replace(errors=errors, worst=worst, time=jnp.where(worst > state.worst, time + now.time, state.time))
