"""Follow chaos with a coarse tolerance, and everything else with the fine one.

Chaos loses any accuracy within a few e-folds, and its exponents are averages with errors of a per cent or so. Fine
steps are wasted on it, as long as an attractor draws the solver's errors back in. A cycle, a torus and a conserved
quantity all need `rtol` itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import Point, System, larger
from jaxscan.point.classify.cycles import Search

_CLEAR = 6  # The e-folds, either way, beyond which growth is not put down to the wobble along an orbit.
_STILL = 2  # The e-folds over the last trial which show that the stretching has not stopped.
_TANGENTS = 10  # Their errors don't feed back into the orbit, so their tolerance is so many times coarser still.


class Streak(NamedTuple):
    growth: Array  # Of the tangents, over the latest trials in a row that stretched them and did not return.
    coarse: Array  # The next trial may take coarse steps.


def begin(system: System) -> Streak:
    return Streak(system.zeros(system.rank), jnp.array(False))


def extend(system: System, streak: Streak, search: Search, own: Array) -> Streak:
    """Add a finished trial. Volume must shrink, and no more directions may be neutral than symmetry explains."""
    latest = search.trial.growth.relative if system.traits.positive else search.trial.growth.tangents
    growth = jnp.where(own & (latest[0] > 0) & ~search.passes.returned, streak.growth + latest, 0)
    neutral = jnp.sum(own & (jnp.abs(growth) < _CLEAR), dtype=system.dtype)
    attracts = (jnp.sum(growth) < -_CLEAR) & (neutral <= system.traits.zero_exponents)
    smooth = system.traits.adaptive and not system.switched  # The tolerance also says how well jumps are located.
    return Streak(growth, attracts & (growth[0] > _CLEAR) & (latest[0] > _STILL) & smooth)


def for_round(point: Point, streak: Streak, search: Search) -> Point:
    """The point with the tolerances of its next round. `atol` stays as it is, since extinction is judged by it."""
    limits = point.limits
    rtol = jnp.where(streak.coarse & ~search.passes.returned, larger(limits.rtol, limits.coarse_rtol), limits.rtol)
    of_tangents = jnp.where(rtol > limits.rtol, _TANGENTS * rtol, rtol)
    return point._replace(limits=limits._replace(rtol=rtol), tangent_rtol=of_tangents)
