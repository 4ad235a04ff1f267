"""Run an orbit on after it has its label: for a measurement of its beginning, or to phase zero of its forcing.

A scan starts at phase zero, so only there is a forced flow's final state a start that leads to the same attractor.
Overtime changes no label, unless the orbit diverges or fails in it.
"""

import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import System
from jaxscan.point.classify.state import State

_EARLY = 64  # In eps × the forcing period. The orbit ends this far short of phase zero, and so before a kick there.
_NEAR = 16  # In the same units. An orbit this close to that moment has reached it.


def possible(system: System) -> bool:
    return system.traits.forced or any(each.from_start for each in system.measurements)


def awaited(system: System, state: State) -> Array:
    """Whether a measurement needs more of the orbit."""
    pairs = zip(system.measurements, state.observed[1:], strict=True)
    return jnp.any(jnp.array([False, *(each.wants_more(its) for each, its in pairs if each.from_start)]))


def left(system: System, state: State) -> Array:
    """The time for which an orbit with a label must still be followed. It is infinite if that is not yet known."""
    limits, time = state.point.limits, system.zeros()
    if system.traits.forced:
        period = forcing_period(system.model, state.point.params)
        end = state.point.final(period)
        ahead = end * (1 - _EARLY * system.eps) - state.orbit.t
        time = jnp.where(jnp.abs(ahead) > _NEAR * system.eps * end, ahead % period, 0)
        # If the settings fix the orbit's length, it ends after exactly that time, unless the next point follows it.
        fixed = (limits.duration_in_steps == 0) & ((limits.early_exit == 0) | (limits.max_duration <= limits.duration))
        time = jnp.where(fixed & (state.window.left <= 0) & (not system.follows), 0, time)
    ended = state.lost | (state.steps > limits.max_steps)
    ended |= state.point.onset is not None and state.orbit.t < state.point.onset * (1 - system.eps**0.5)
    return jnp.where(ended, 0, jnp.where(awaited(system, state), jnp.inf, time))
