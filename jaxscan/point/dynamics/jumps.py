"""Take an orbit that has just passed a switch or an event into its next mode.

The orbit has gone a little too far, so it is first moved back to the surface along its old field, and afterwards
forward again along its new one. A neighbouring orbit meets the surface earlier by the time tau = grad g . v / (dg/dt),
where g is the level and v the tangent vector. With the reset R, that gives the saltation

    v  <-  R_u (v - tau f_before) - R_t tau + tau f_after

(di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth Dynamical Systems, 2008, section 2.5). The
tangents are moved back and forward with the orbit. Otherwise each jump would add an error to their growth, of about the
overshoot's duration times the change in the Jacobian.

A reset may set off others. Such a cascade has one saltation, since all its resets come early by the same tau. But it
has several legs: the first for the resets that were due, and one for each reset that is set off.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Event, Kick, reset, trigger
from jaxscan.point import System, pick, repeat
from jaxscan.point.dynamics.filippov import NOWHERE, HeldFlow, Mode, entry, exact_sum
from jaxscan.point.dynamics.levels import Levels
from jaxscan.regime import Reason

_LOCATED = 100  # In tolerances. A level that is further below zero did not pass through it, but jumped.
_PARALLEL = 1e-3  # Two levels share a surface if their rates in two directions are in proportion, to within this share.
_REMAINDER = 1e-6  # This share of the overshoot is not taken back, so that a crossing orbit stays on the far side.
_MILD = 0.1  # The largest share by which a disturbance may change during the overshoot, if tangents are to follow it.


class Leg(NamedTuple):
    """One of the legs of a cascade, which is picked out while the resets are applied."""

    start: Array
    end: Array
    later: Array  # How many legs come after it. It is negative until the cascade has reached this one.

    def after(self, fires: Array, before: Array, after: Array) -> "Leg":
        """Note a further leg from the state `before` to the state `after`, if its reset `fires`."""
        ends = pick(fires & (self.later == -1), (before, after), (self.start, self.end))
        return Leg(*ends, self.later + fires)


class Crossing(NamedTuple):
    """The moment at which the orbit is on the surface, and the derivatives there in a direction (dt, du)."""

    t: Array
    states: tuple[Array, Array]  # Before and after the resets.
    velocities: tuple[Array, Array]
    located: Array  # The level passed through zero, and did not jump.
    rate: Callable[[Array | float, Array], Array]  # Of the level.
    image: Callable[[Array, Array], Array]  # Under the resets.
    clock: Array | float = 1  # The velocity of the time. Only its ratio to the others matters.

    def lead(self, v: Array) -> Array:
        """The time tau by which a neighbour at the displacement `v` comes earlier."""
        return jnp.where(self.located, self.rate(0, v) / self.rate(self.clock, self.velocities[0]), 0)

    def saltation(self, v: Array) -> Array:
        (before, after), tau = self.velocities, self.lead(v)
        return self.image(-tau * self.clock, exact_sum(v, -tau * before)) + tau * after


class Jump(NamedTuple):
    u: Array
    f: Array
    mode: Mode
    crossing: Crossing
    back: Callable[[float, Array], Array]  # These take a direction (dt, du) back to the surface, and forward from it.
    forward: Callable[[float, Array], Array]
    fired: Array  # Whether an event that depends on the state has reset it.
    level: Array  # The number of the level that was passed.
    late: Array  # The time since that level was zero.
    trouble: Array  # A `Reason` why the orbit can't go on, or zero.
    leg: Leg

    def saltation(self, v: Array) -> Array:
        """What becomes of a tangent vector."""
        return self.forward(0, self.crossing.saltation(self.back(0, v)))


def may_cascade(system: System) -> bool:
    """Whether the model has an event that another's reset could set off."""
    events = system.model.events
    return len(events) > 1 and bool(system.switches and system.switches.of_state[-len(events) :].any())


def jump(flow: HeldFlow, t: Array, u: Array, f: Array, levels: Levels, leg: Array) -> Jump:
    """The orbit is at (t, u) with the velocity `f`. `leg` is the number of the leg to report, from zero.

    A level was located if it is within its tolerance of zero.
    """
    switches, params, old, tolerance = flow.switches, flow.point.params, flow.mode, levels.tolerance
    level, count = jnp.argmax(levels.passed).astype(u.dtype), switches.count
    value, rate = entry(levels.value, level), entry(levels.rate, level)
    located = (rate < 0) & (value >= -_LOCATED * entry(tolerance, level)) & (level < len(switches.owners))
    late = jnp.where(located, value / rate, 0)
    then, there = t - late, exact_sum(u, -late * f)

    # If another surface was passed at the same time, as by two synchronised oscillators, it gets a jump of its own.
    across = flow.rates(t, u, 0, flow.disturbance(u))
    first, second = levels.rate[:count] * entry(across, level), rate * across[:count]
    apart = located & (jnp.abs(first - second) > _PARALLEL * (jnp.abs(first) + jnp.abs(second)))
    margins = jnp.where(apart, tolerance[:count], levels.margin[:count])
    near, far = (switches.update(t, u, params, modes, margins) for modes in old[:2])
    due = [_fires(event, old.near[i], near[i]) for i, event in _events(flow)]
    resets = jnp.any(jnp.array([False, *due]))
    # An orbit that has crossed a surface may go on to slide between its new modes and those just behind the surface.
    # These are its old modes, unless it set out on the surface itself, where sign(0) is neither side.
    behind = old.near
    if switches.slides:
        mirrored = u - jnp.where(entry(across, level) != 0, 2 * value / entry(across, level), 0) * flow.disturbance(u)
        behind = jnp.where(located & ~apart, switches.update(t, mirrored, params, old.near, margins), old.near)
    mode = pick(old.slides | resets, Mode(near, far, old.surface), Mode(behind, near, level))

    def apply_resets(t: Array, u: Array) -> tuple[Array, tuple[Array, Leg]]:
        return _cascade(flow, t, u, near, due, levels, leg)

    after, (fired, shown) = apply_resets(then, there)
    if due:  # An event that lands on its own surface must be ready to fire again.
        armed = jnp.append(jnp.zeros(count - len(due), bool), fired)
        sides = jnp.where(armed, old.near, near), jnp.where(armed, old.near, far)
        near_after, far_after = (switches.update(then, after, params, modes, tolerance[:count]) for modes in sides)
        mode = pick(resets, Mode(near_after, far_after, old.surface), mode)
    mode = _choose(flow.having(mode), then, after, old.slides)
    f_after = flow.having(mode).field(then, after)
    end = after + late * (f_after + jnp.where(resets | mode.slides, 0, _REMAINDER) * (f - f_after))
    (_, back), (f_end, forward) = _carry(flow, t, u, -late), _carry(flow.having(mode), t, end, late)

    def image(dt: Array, du: Array) -> Array:
        return jax.jvp(apply_resets, (then, there), (dt, du), has_aux=True)[1]

    level_rate = functools.partial(flow.rate, level, then, there)
    crossing = Crossing(then, (there, after), (back(1, f), f_after), located, level_rate, image)
    turned_back = located & ~resets & (flow.rate(level, then, after, 1, f_after) > 0)
    trouble = jnp.where(old.slides & mode.slides & turned_back, Reason.TWO_SURFACES, 0)
    if due:
        landing = flow.having(mode).measure(then, after, f_after, jnp.zeros_like(t))
        stays = (jnp.abs(landing.value) <= tolerance) & (landing.rate <= 0)
        trouble = jnp.where(jnp.any(fired & stays[count - len(due) : count]), Reason.RETRIGGER, trouble)
    return Jump(end, f_end, mode, crossing, back, forward, jnp.any(fired), level, late, trouble.astype(u.dtype), shown)


def _carry(flow: HeldFlow, t: Array, u: Array, time: Array) -> tuple[Array, Callable[[float, Array], Array]]:
    """The velocity at (t, u), and the derivative of an Euler step of this brief `time`, in a direction (dt, du).

    Where the Jacobian is too large for such a step, as that of a square root is near zero, du is left as it is.
    """
    (f, linear), sizes = jax.linearize(flow.field, t, u), flow.disturbance(u)
    mild = jnp.all(jnp.abs(time * linear(jnp.zeros_like(t), sizes)) <= _MILD * jnp.where(sizes > 0, sizes, jnp.inf))
    drift = time * linear(jnp.ones_like(t), jnp.zeros_like(u))
    mild &= jnp.all(jnp.isfinite(drift))
    return f, lambda dt, du: jnp.where(mild, du + dt * drift + time * linear(jnp.zeros_like(t), du), du)


def _events(flow: HeldFlow) -> list[tuple[int, Event | Kick]]:
    """Each event, with the number of its switch."""
    events = flow.system.model.events
    return list(enumerate(events, flow.switches.count - len(events)))


def _fires(event: Event | Kick, old: Array, new: Array) -> Array:
    return {1: new > old, -1: new < old, 0: new != old}[1 if isinstance(event, Kick) else event.direction]


def _cascade(
    flow: HeldFlow, t: Array, u: Array, modes: Array, due: list[Array], levels: Levels, number: Array
) -> tuple[Array, tuple[Array, Leg]]:
    """Apply the resets that are `due`, and then any whose condition those have pushed through zero, once each.

    Also say which of the events that depend on the state have fired, and give the leg with this `number`.
    """
    model, params, events = flow.system.model, flow.point.params, _events(flow)
    of_state = np.array([flow.switches.of_state[i] for i, _ in events], bool)
    start, before = u, [trigger(model, event, t, u, params) for _, event in events]
    for (_, event), fires in zip(events, due, strict=True):
        u = jnp.where(fires, reset(model, event, t, u, params), u)

    def look_again(state: tuple[Array, list[Array], Leg, Array]) -> tuple[Array, list[Array], Leg, Array]:
        u, fired, leg = state[0], list(state[1]), state[2]
        for j in np.flatnonzero(of_state):
            i, event = events[j]
            now = trigger(model, event, t, u, params)
            pushed = jnp.abs(now - before[j]) > levels.margin[i]
            fires = ~fired[j] & pushed & _fires(event, modes[i], now > 0)
            new = jnp.where(fires, reset(model, event, t, u, params), u)
            u, fired[j], leg = new, fired[j] | fires, leg.after(fires, u, new)
        return u, fired, leg, jnp.any(jnp.array(fired) != jnp.array(state[1]))

    fired, leg = due, Leg(start, u, -number)
    if may_cascade(flow.system):
        first = u, due, leg, jnp.any(jnp.array(due))
        u, fired, leg, _ = repeat(len(events), lambda state: state[3], look_again, first)
    return u, (jnp.array(fired, bool) & of_state, leg)


def _choose(flow: HeldFlow, t: Array, u: Array, slid: Array) -> Mode:
    """Slide if both sides push towards the surface. Otherwise cross it or, if the orbit `slid`, take the free side."""
    near, far, _ = mode = flow.mode
    nowhere = jnp.full_like(t, NOWHERE)
    if not flow.switches.slides:
        return Mode(far, far, nowhere)
    *_, push, push_back = flow.sides(t, u)
    apart = entry((near != far)[flow.switches.owners].astype(u.dtype), mode.surface) > 0
    side = jnp.where(slid & (push <= 0) & (push_back > 0), near, far)
    return pick(apart & (push > 0) & (push_back > 0), mode, Mode(side, side, nowhere))
