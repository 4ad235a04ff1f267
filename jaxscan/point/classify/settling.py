"""Take an orbit with slow variables to its rest or its cycle, by Newton steps that keep to the orbit's own path.

A shot follows the orbit from an anchor until it nearly returns, with the derivative M of that return. It misses by d.
The linearised return map would move the state by

    d + M d + M² d + ... + M^(K - 1) d

in K laps, and for K → ∞ that is the Newton step. Each leap takes the largest K = 2^k that stays within a trust radius.
So it does what the orbit would do: it leaves what repels, and it can't jump to a root that the orbit doesn't reach. The
next shot shows how well the leap was predicted, and a poor one is taken back.

If the leaps converge, the classifier begins again there, and it alone gives the label. If they don't, it goes on from
where it was.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Orbit, Point, Status, System, larger, loop, manifold, pick, smaller, tangents, when
from jaxscan.point.classify import cycles
from jaxscan.point.classify.program import Classifier
from jaxscan.point.classify.state import State
from jaxscan.point.dynamics import build
from jaxscan.point.observers import Anchor, Passes, Range, Ranges, Returns, returns
from jaxscan.regime import Regime

_ATTEMPTS = 2  # How many windows may be followed by leaps.
_BUDGET = 3  # The leaps may take this many times the steps that the orbit has taken before them.
_SHOT_COST = 32  # In steps. It is what a leap counts for in that budget.
_PATIENCE, _CREEP = 1 / 16, 64  # A shot without a return ends after this share of those steps, or these if it creeps.
_OF_WIDTH, _OF_SIZE = 0.01, 1e-3  # A return is within these shares of each variable's range and magnitude.
_DOUBLINGS = 40  # The largest k.
# K × the relative error of a lap is at most this. Further leaps would follow that error along a conserved quantity.
_MOST_ERROR = 2
_FORGOTTEN = 1e-3  # A cycle attracts if no entry of M^K exceeds this, at the largest K.
# Lengths are shares of each variable's magnitude + range + 0.01 peak, in the maximum norm.
_FIRST_RADIUS, _WIDEST = 0.01, 0.2
# The error in a leap's prediction, as a share of its length, that shrinks or widens the radius.
_POOR, _GOOD = 0.3, 0.1
_CLOSES = 0.1  # A lap closes if its miss is under this share of its extent.
_CONVERGED = 1e-5  # The length of the last Newton step.
_LEAST_LEFT = 1e-6  # The share of a population that any leap leaves.


class Leap(NamedTuple):
    doublings: Array  # k. It is zero if there was no leap, but only the shot itself.
    length: Array
    expected: Array  # The miss that it predicts for the next shot.
    origin: Array  # The end of the shot, to which the orbit goes back if that proves poor.


class Shot(NamedTuple):
    orbit: Orbit
    anchor: Anchor
    passes: Passes
    range: Range
    time: Array
    steps: Array
    laps: Array
    patience: Array  # The steps after which it ends without a return.


class Leaping(NamedTuple):
    active: Array
    attempts: Array
    budget: Array  # The steps that are left.
    radius: Array
    leap: Leap  # The last one.
    shot: Shot


class Settler(Classifier):
    """The classifier, which tries leaps where it would have handed the point on as `CREEPING`."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.shooting = build(dataclasses.replace(system, monodromy=True, rank=system.size))

    def begin(self, point: Point, t: Array, u: Array) -> State:
        point = point._replace(ignored=jnp.asarray(self.system.unread), polished=jnp.array(False))
        state = super().begin(point, t, u)
        return state._replace(leaping=jax.tree.map(jnp.zeros_like, self._first_shot(state, self.system.zeros())))

    def advance(self, state: State) -> State:
        shoots = state.leaping.active
        return when(~shoots, self._classify, when(shoots, self._shoot, state))

    def _classify(self, state: State) -> State:
        def take_over(state: State) -> State:
            leaping, zero = self._first_shot(state, state.leaping.attempts), self.system.zeros()
            return state._replace(leaping=leaping, handed=zero, regime=zero + Regime.PENDING)

        state = super().advance(state)
        return when(state.handed == Status.CREEPING, take_over, state)

    def _first_shot(self, state: State, attempts: Array) -> Leaping:
        zero, u = self.system.zeros(), self.dynamics.position(state.orbit)
        shot = self._aim(state.point, state.orbit.t, u, state.search.width, _PATIENCE * state.steps)
        budget, none = _BUDGET * state.steps, Leap(zero, zero, u, u)
        return Leaping(attempts < _ATTEMPTS, attempts + 1, budget, zero + _FIRST_RADIUS, none, shot)

    def _aim(self, point: Point, t: Array, u: Array, width: Array, patience: Array) -> Shot:
        system, zero = self.system, self.system.zeros()
        orbit = self.shooting.start(point, Orbit(u, jnp.eye(system.size, dtype=system.dtype), t))
        f = jnp.zeros_like(u) if system.traits.discrete else self.shooting.velocity(point, orbit)
        radius = system.read(_OF_WIDTH * width + _OF_SIZE * jnp.abs(u) + point.resolution(u))
        anchor = cycles.anchor(system, u, f, system.zeros(0), radius / cycles.LOOSE, zero + 1, point.limits.max_period)
        passes = Returns(point, anchor, zero, zero).empty(system)
        return Shot(orbit, anchor, passes, Ranges().empty(system), zero, zero, zero, patience)

    def _shoot(self, state: State) -> State:
        """Take one round of the shot, and leap if that ends it."""
        system, point, shot = self.system, state.point, state.leaping.shot
        observer = returns.observer(system.traits)(point, shot.anchor, shot.time, shot.laps)
        watching = (Ranges(), shot.range), (observer, observer.carry_over(system, shot.passes))
        ran = loop.run(self.shooting, watching, point, shot.orbit, system.zeros() + jnp.inf, _has_returned)
        (seen, passes), orbit = ran.observed, self.shooting.end_round(point, ran.orbit, ran.time, ran.steps)
        so_far = shot.time + ran.time, shot.steps + ran.steps, shot.laps + passes.laps
        shot = Shot(orbit, shot.anchor, passes, seen, *so_far, shot.patience)
        state = state._replace(leaping=state.leaping._replace(shot=shot, budget=state.leaping.budget - ran.steps))
        state = when(passes.returned | (shot.steps >= shot.patience), self._leap, state)
        # Where the leaps find nothing, there may be a torus, which a slow filter would hide until it had caught up.
        fails = state.leaping.active & ((state.leaping.budget <= 0) | self.shooting.stuck(orbit))
        ignored = state.point.ignored | (fails & np.isin(np.arange(system.size), system.structure.filters))
        leaping = state.leaping._replace(active=state.leaping.active & ~fails)
        return state._replace(point=state.point._replace(ignored=ignored), leaping=leaping)

    def _leap(self, state: State) -> State:
        system, (_, _, budget, radius, last, shot) = self.system, state.leaping
        start, width = shot.anchor.u, larger(shot.range.width, state.search.width)
        size = jnp.where(system.space.angles, system.space.circles, jnp.abs(start) + width + 0.01 * state.search.peak)
        miss = system.space.difference(shot.orbit.u, start)
        # An autonomous orbit is on a cycle if its lap nearly closes, and may else be creeping along states of rest.
        closes = _length(system.read(miss), size) < _CLOSES * _length(system.read(shot.range.width), size)
        cycle, sound = shot.passes.returned & closes, shot.passes.returned | system.traits.autonomous
        onto, f = self._projection(state.point, shot, cycle)
        miss, matrix = onto(miss), tangents.each(onto, shot.orbit.vectors)
        of_lap = shot.steps * (state.point.limits.rtol if system.traits.adaptive else 1e3 * system.eps)
        most = smaller(jnp.floor(jnp.log(_MOST_ERROR / of_lap) / np.log(2)), _DOUBLINGS)
        step, leap, error, attracts = _doubled(system, state.leaping, miss, matrix, size, most)

        poor = sound & (last.doublings > 0) & ~(error <= _POOR * last.length + _CONVERGED)
        leaps = sound & ~poor & (leap.doublings > 0)
        kept = system.space.populations | np.isin(np.arange(system.size), system.structure.keep_sign)
        u = jnp.where(kept & ((start + step) * start <= _LEAST_LEFT * start * start), _LEAST_LEFT * start, start + step)
        u = jnp.where(poor, last.origin, jnp.where(leaps & ~system.unread, u, shot.orbit.u))
        radius = jnp.where(error <= _GOOD * last.length + _CONVERGED, smaller(2 * radius, _WIDEST), radius)
        creeps = system.traits.autonomous & ~cycle & (leap.doublings > 0)
        leaping = state.leaping._replace(
            budget=budget - _SHOT_COST,
            radius=jnp.where(poor, last.length / 4, radius),
            leap=leap._replace(doublings=jnp.where(leaps, leap.doublings, 0)),
            shot=self._aim(state.point, shot.orbit.t, u, width, jnp.where(creeps, _CREEP, _PATIENCE * state.steps)),
        )
        converged = leaps & (leap.doublings == most) & (leap.length < _CONVERGED) & attracts
        return when(converged, lambda state: self._begin_again(state, f, matrix), state._replace(leaping=leaping))

    def _projection(self, point: Point, shot: Shot, cycle: Array) -> tuple[Callable[[Array], Array], Array]:
        """What takes a vector onto the manifold and, along an autonomous `cycle`, onto the anchor's plane.

        The second result is the velocity on such a cycle, and else zero.
        """
        system, anchor, orbit = self.system, shot.anchor, shot.orbit
        along = manifold.Tangency(system, point, orbit.t, orbit.u).along
        f = dual = jnp.zeros_like(orbit.u)
        if system.traits.autonomous:
            f, normal = jnp.where(cycle, self.shooting.velocity(point, orbit), 0), anchor.weight * anchor.normal
            dual = jnp.where(cycle, normal / (f @ normal), 0)
        return lambda v: along(v - (v @ dual) * f), system.read(f)

    def _begin_again(self, state: State, f: Array, matrix: Array) -> State:
        """The tangents would sort themselves as slowly as the orbit creeps, so the powers of M do that for them."""
        system, point, shot = self.system, state.point._replace(polished=jnp.array(True)), state.leaping.shot
        first, later = np.arange(tangents.carried(system)) == 0, np.arange(tangents.carried(system)) >= system.rank

        def turn(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            vectors, power = now
            power /= larger(jnp.max(tangents.each(lambda row: jnp.max(jnp.abs(row)), power)), system.tiny)

            def image(v: Array, first: Array, stays: Array) -> Array:  # A vector that M wipes out stays as it is.
                return jnp.where(first & jnp.any(f != 0), f, jnp.where(stays, v, v @ power + system.eps**0.6 * v))

            vectors = tangents.orthonormalise(tangents.each(image, vectors, jnp.asarray(first), jnp.asarray(later)))[0]
            return (vectors, tangents.each(lambda row: row @ power, power)), None

        new = super().begin(point, shot.orbit.t, shot.anchor.u)
        vectors = jax.lax.scan(turn, (new.orbit.vectors, matrix), length=_DOUBLINGS)[0][0]
        found = new.search._replace(peak=larger(new.search.peak, state.search.peak))
        new = new._replace(orbit=new.orbit._replace(vectors=vectors), search=found, forced=state.forced)
        return new._replace(leaping=state.leaping._replace(active=jnp.array(False)))


def _length(step: Array, size: Array) -> Array:
    return jnp.max(jnp.abs(step) / larger(size, jnp.finfo(size.dtype).tiny))


def _doubled(
    system: System, now: Leaping, miss: Array, matrix: Array, size: Array, most: Array
) -> tuple[Array, Leap, Array, Array]:
    """The longest step within the radius, its `Leap`, the error in the last leap's prediction, and whether M^K → 0.

    k is at `most` this, and lengths are in units of the variables' `size`.
    """
    length = functools.partial(_length, size=size)

    def double(found: tuple, k: Array) -> tuple[tuple, None]:
        """For K = 2^k, `sums` holds the step and what the error in the prediction makes of it. `power` is M^K."""
        sums, power, step, leap, error = found
        fits = (leap.doublings == k - 1) & (k <= most) & (length(sums[0]) <= now.radius)
        step, leap = pick(fits, (sums[0], Leap(k, length(sums[0]), miss @ power, leap.origin)), (step, leap))
        error = jnp.where(k == smaller(now.leap.doublings, most), length(sums[1]), error)
        squared = tangents.each(lambda row: jnp.where(k < most, row @ power, row), power)
        return (sums + sums @ power, squared, step, leap, error), None

    zero, sums = system.zeros(), jnp.stack([miss, miss - now.leap.expected])
    begun = sums, matrix, miss, Leap(zero, zero, miss, now.shot.orbit.u), zero
    _, power, step, leap, error = jax.lax.scan(double, begun, jnp.arange(_DOUBLINGS + 1, dtype=system.dtype))[0]
    return step, leap, error, jnp.all(tangents.each(length, power) * size < _FORGOTTEN)


def _has_returned(now: loop.Round) -> Array:
    return now.observed[1].returned
