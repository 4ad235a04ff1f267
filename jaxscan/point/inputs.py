"""When a model's dependence on time takes its final form, in which it repeats or has ended.

That time is a point's onset. Nothing before it says what the orbit does in the end.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Event, forcing_period, noise, reset, trigger
from jaxscan.point import Point, System, larger, repeat, smaller, tangents
from jaxscan.switches.interpreter import Site

LATE = 1e12  # A time by which inputs have come and gone, even one that dies away like 1 / t.
_RATIO, _BEFORE, _AFTER = 2**0.5, 80, 100  # `onset` tries the times T × _RATIO ** k, for -_BEFORE ≤ k ≤ _AFTER.
_MOST_PERIODS = 1e7  # It looks no further than this, since rounding then blurs the phase of a forcing.
_PHASE = 0.381966  # The phase at which a forcing is compared with itself.
_QUIET = 8  # The equations have a final form only if at least this many of the last times agree.
_NEGLIGIBLE, _SLIGHT = 1e-7, 1e-3  # Two levels for a change in the equations, as shares of their largest values.
_LONGER = 4  # See `onset`.
_ASIDE = 0.01  # The equations are tried at this share from the state, so that a change in stability shows too.


def push(system: System, t: Array, u: Array, params: Array) -> Array:
    """A probe that is zero for each variable which both the equations and their noise map or drive to zero at `u`.

    The past and the random numbers are given arbitrary values, so that a zero is not due to them.
    """
    model, extra = system.model, None
    if model.delays:
        extra = jnp.stack([0.9 ** (1 + i) * u for i in range(len(model.delays))])
    elif model.draws:
        extra = jnp.asarray(np.random.default_rng(0).normal(size=model.draws), system.dtype)
    image = system.field(t, u, params, extra)
    return jnp.abs(image) + jnp.abs(noise(model, t, u, params)) if model.noise else image


def beside(system: System, u: Array, sizes: Array) -> Array:
    """A state near `u` in general position. A population that is absent stays so."""
    return u + _ASIDE * sizes * tangents.generic(system)[0] * jnp.where(system.space.populations & (u == 0), 0, 1)


def outcome(part: slice, site: Site, x: Array) -> Array:
    """Each switch takes the mode that is right."""
    return site.outcome(x)


def marks(system: System, t: Array, u: Array, params: Array) -> Array:
    """The outcome of each switch in time, and whether each pulse draws near. A brief input changes these for good."""
    if not (switches := system.switches or system.unheld):
        return system.zeros(0)
    evaluate = functools.partial(switches.evaluate, u=u, params=params, decide=outcome)
    found, change = jax.jvp(evaluate, (t,), (jnp.ones_like(t),))
    approaching = found.pulses * change.pulses < 0  # See `rules.PULSES`.
    return jnp.concatenate([found.modes[switches.timed], approaching.astype(system.dtype)])


def ended(system: System) -> np.ndarray:
    """Which of the switches are in time, and stop changing at any phase of the forcing."""
    if not (switches := system.switches):
        return np.zeros(0, bool)
    timed, timing = np.flatnonzero(switches.timed), system.structure.timing
    return np.isin(np.arange(switches.count), [timed[i] for i in (timing.marks if timing else ()) if i < len(timed)])


def values(system: System, t: Array, u: Array, params: Array) -> Array:
    """The field and the noise, each reset, and each condition that depends on the state."""
    model, found = system.model, [push(system, t, u, params)]
    of_state = system.switches.of_state[-len(model.events) :] if system.switches else [True] * len(model.events)
    for event, reads in zip(model.events, of_state, strict=False):
        found.append(reset(model, event, t, u, params))
        if isinstance(event, Event) and reads:
            found.append(trigger(model, event, t, u, params)[None])
    return jnp.concatenate(found)


def onset(system: System, point: Point) -> Array:
    """A time after which the equations keep their final form, or infinity. Under forcing it is whole periods.

    Each time that is tried is compared with the one before it. An input that dies away has ended when its changes are
    negligible, or after 4 times as long as they take to become slight, since a power of time would take for ever.
    """
    assert system.structure.timing is not None
    limits, forced, chosen = point.limits, system.traits.forced, np.array(system.structure.timing.marks, int)
    sizes = jnp.where(point.start == 0, 1, point.start)
    u = beside(system, point.start + (point.start == 0) * _ASIDE, sizes)
    period = forcing_period(system.model, point.params) if forced else system.zeros() + 1
    last = period * min(_MOST_PERIODS, 1e-3 / system.eps) if forced else jnp.inf
    # One of the times is the end of a transient that was given, so that an earlier change needs no more waiting.
    unit = jnp.where((limits.transient_in_steps == 0) & (limits.transient > 0), limits.transient, period)

    def at(time: Array) -> tuple[Array, Array]:
        t = (jnp.floor(time / period) + _PHASE) * period if forced else time
        return values(system, t, u, point.params), marks(system, t, u, point.params)[chosen]

    def look(now: tuple) -> tuple:
        time, (old, old_marks), largest, ends = now
        new, new_marks = at(time)
        largest = larger(jnp.abs(new), largest)
        levels = np.array([[_NEGLIGIBLE], [_SLIGHT]], system.dtype) + forced * 100 * system.eps * time / period
        changed = ~jnp.all(jnp.abs(new - old) <= levels * largest, axis=1) | jnp.any(new_marks != old_marks)
        return time * _RATIO, (new, new_marks), largest, jnp.where(changed, time, ends)

    first = at(system.zeros())
    start = unit * _RATIO**-_BEFORE * (1 - 1e3 * system.eps), first, jnp.abs(first[0]), system.zeros(2)
    beyond, *_, (negligible, slight) = repeat(_BEFORE + _AFTER + 1, lambda now: now[0] < last, look, start)
    time = smaller(negligible, _LONGER * jnp.where(slight > 0, slight, negligible))
    if forced:  # A change early in the first period is seen by no comparison.
        time = larger(jnp.ceil(time / period), system.traits.late_input) * period
    return jnp.where(negligible * _RATIO**_QUIET < beyond, time, jnp.inf)
