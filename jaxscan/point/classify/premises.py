"""What a label takes for granted about the model and the pass. Each test is a row of a table in docs/methods.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Kick, forcing_period, reset, trigger
from jaxscan.point import Orbit, Point, System, inputs, larger, repeat, smaller
from jaxscan.point.inputs import outcome, push
from jaxscan.point.observers import Range
from jaxscan.switches.interpreter import Site

# A trough is too deep below min(_DEEP atol, _DEEPEST × peak), and has ended at _RECOVERED times that level.
_DEEP, _DEEPEST, _RECOVERED = 1e3, 1e-6, 100
_PHASES = 16  # How many phases of the forcing are compared after each round.
_GOLDEN = 0.6180339887  # The fractional parts of its multiples spread evenly.
_STRAYED = 0.05  # The share of a constraint's terms by which their sum may change.
_NOW, _LATER, _FARTHEST = 32, 96, 8  # How many times `input_changes_later` tries. See there.
_SLIGHT = 1e-3  # A change in the field by a smaller share does not count.


class Troughs(NamedTuple):
    """Each field marks some of the variables that can't change sign."""

    risen: Array  # They have been well above the absolute tolerance.
    sunk: Array  # After that, they have come near it.
    recovered: Array  # After that, they have risen again.


def no_troughs(system: System, start: Array) -> Troughs:
    watched = start[np.array(system.structure.keep_sign, int)]
    return Troughs(watched > 0, watched < -jnp.inf, watched < -jnp.inf)


def follow_troughs(system: System, point: Point, before: Troughs, seen: Range, u: Array, peak: Array) -> Troughs:
    """Add a round that ended at `u`. A variable that comes back from near `atol` brings a large error with it."""
    watched = np.array(system.structure.keep_sign, int)
    level = smaller(_DEEP * point.atol, _DEEPEST * peak)[watched]
    sunk = before.sunk | (before.risen & (seen.low[watched] < level) & jnp.all(point.start[watched] >= 0))
    high = jnp.where(before.sunk, seen.top[watched], jnp.abs(u[watched])) > _RECOVERED * level
    return Troughs(before.risen | high, sunk, sunk & high)


def feels_forcing(system: System, point: Point, orbit: Orbit, steps: Array) -> Array:
    """Whether the equations differ between some phases of the forcing, or a kick would move the state.

    Those phases could miss a brief pulse. So the orbit's own is tried too, since the steps crowd into a smooth pulse,
    and each switch in time that has not ended is tried with arbitrary outcomes.
    """
    model, params, u, switches = system.model, point.params, orbit.u, system.switches

    ended = inputs.ended(system)

    def differs(count: Array) -> Array:
        phase = count * _GOLDEN
        t = point.final((phase - jnp.floor(phase)) * forcing_period(model, params))
        t, zero = jnp.where(count == steps, orbit.t, t), point.final(system.zeros())
        pairs = [(push(system, t, u, params), push(system, zero, u, params))]

        def arbitrary(part: slice, site: Site, x: Array) -> Array:
            tosses = count * np.sqrt(2.5 + np.arange(part.start, part.stop, dtype=system.dtype))
            if site.of_state or site.rounds:
                return site.outcome(x)
            return jnp.where(ended[part], site.outcome(x), tosses - jnp.floor(tosses) < 0.5)

        if switches and switches.count:
            pairs.append((switches.evaluate(t, u, params, arbitrary).f, switches.evaluate(t, u, params, outcome).f))
        for event in model.events:
            if isinstance(event, Kick):
                pairs.append((reset(model, event, t, u, params), u))
            else:
                pairs += [(f(model, event, t, u, params), f(model, event, zero, u, params)) for f in (reset, trigger)]
        return jnp.any(jnp.stack([jnp.any(a != b) for a, b in pairs]))

    start = steps, jnp.array(False)
    return repeat(_PHASES, lambda now: ~now[1], lambda now: (now[0] + 1, differs(now[0])), start)[1]


def leaves_a_constraint(system: System, point: Point, u: Array, seen: Range) -> Array:
    """A sum that the equations keep at its starting value has changed by over 5 % of its terms, or one is infinite."""
    strayed = jnp.array(False)
    for power, members in system.structure.undeclared:
        first, now, top = (x[np.array(members)] ** power for x in (point.start, u, seen.top))
        strayed |= jnp.any(top == jnp.inf)
        strayed |= jnp.abs(jnp.sum(now - first)) > _STRAYED * jnp.sum(larger(jnp.abs(now), first))
    return strayed


def input_changes_later(system: System, point: Point, u: Array, peak: Array, begin: Array, end: Array) -> Array:
    """Whether the equations will differ from what they were between the times `begin` and `end`.

    The field beside `u`, the outcome of each switch in time, and whether each pulse draws near, are tried at 32 times
    in that interval and at 96 later ones, up to 10¹⁴ × `end`. A value that was constant must stay so. One that varied
    must not be, at all of the last 8 times, further outside its range than that range is wide.
    """
    aside = inputs.beside(system, u, peak)

    def values(t: Array) -> Array:
        return jnp.append(push(system, t, aside, point.params), inputs.marks(system, t, aside, point.params))

    def widen(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        phase, low, high = now
        found = values(begin + (end - begin) * (phase - jnp.floor(phase)))
        return phase + _GOLDEN, smaller(found, low), larger(found, high)

    def look(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, ever, in_a_row = now
        outside = jnp.abs(values(t) - (low + high) / 2) > 1.5 * (high - low) + _SLIGHT * larger(-low, high)
        return t * 2**0.5, ever | outside, jnp.where(outside, in_a_row + 1, 0)

    none = system.zeros(*jax.eval_shape(values, end).shape)
    _, low, high = repeat(_NOW, _always, widen, (system.zeros(), none + jnp.inf, none - jnp.inf))
    _, ever, in_a_row = repeat(_LATER, _always, look, (end, none > 0, none))
    return jnp.any(jnp.where(low == high, ever, in_a_row >= _FARTHEST))


def _always(_: object) -> Array:
    return jnp.array(True)
