"""Follow chaos with a coarse tolerance, and everything else with the fine one.

Chaos loses any accuracy within a few e-folds, and its exponents are averages with errors of a per cent or so. Fine
steps are wasted on it, as long as an attractor draws the solver's errors back in. A cycle, a torus and a conserved
quantity all need `rtol` itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import Point, System, larger
from jaxscan.point.classify.search import Search
from jaxscan.point.classify.summary import Growth

_CLEAR = 6  # In e-folds over a streak. Growth or decay beyond this is not put down to the wobble along an orbit.
_STILL = 2  # In e-folds over the last trial. More growth than this shows that the stretching has not stopped.
_TANGENTS = 10  # The tangents' coarse tolerance over the state's. Their errors don't feed back into the orbit.


class Streak(NamedTuple):
    """The latest trials in a row that stretched the first tangent and did not return to their anchors."""

    growth: Array  # Each tangent's growth over those trials, in e-folds.
    volume: Array  # That of volume, at most.
    coarse: Array  # The next trial may take coarse steps.


def still_stretches(growth: Array, latest: Array) -> Array:
    """The first tangent has grown by over 6 e-folds in the streak, and by over 2 in its `latest` trial."""
    return (growth[0] > _CLEAR) & (latest[0] > _STILL)


def applies(system: System) -> bool:
    """With switches, the tolerance also says how well jumps are located."""
    return system.traits.adaptive and not system.switched


def least_rank(system: System) -> int:
    """The exponents that `attracts` needs: the first, any zero by symmetry, and one to show that no other is zero."""
    return system.traits.zero_exponents + 2 if applies(system) and not system.traits.noisy else 0


def log_volume(system: System, growth: Growth, own: Array) -> Array:
    """How much volume has grown at most. An exponent that is not computed is no larger than the last one that is."""
    if system.traits.delayed:  # Its exponents fall without bound.
        return system.zeros() - jnp.inf
    if len(growth.volume):  # As in `Growth.smoothest`, each population is measured against its own size.
        return growth.volume[0] - jnp.sum(jnp.where(system.space.populations, growth.sizes, 0))
    lacking, known = system.dimension - system.rank, jnp.where(own, growth.smoothest, 0)
    return jnp.sum(known) + (lacking and lacking * known[-1])


def attracts(system: System, growth: Array, volume: Array, own: Array) -> Array:
    """Volume has shrunk by over 6 e-folds, and only the flow's own zero, if any, is within 6 e-folds of no growth."""
    neutral = jnp.sum(own & (jnp.abs(growth) < _CLEAR), dtype=system.dtype)
    return (volume < -_CLEAR) & (neutral <= system.traits.zero_exponents)


def extend(system: System, streak: Streak, search: Search, own: Array) -> Streak:
    """Add a finished trial. One that has returned to its anchor ends the streak."""
    latest = search.trial.growth.smoothest
    goes_on = (latest[0] > 0) & ~search.passes.returned
    growth = jnp.where(own & goes_on, streak.growth + latest, 0)
    volume = jnp.where(goes_on, streak.volume + log_volume(system, search.trial.growth, own), 0)
    coarse = still_stretches(growth, latest) & attracts(system, growth, volume, own)
    return Streak(growth, volume, coarse & applies(system))


def for_round(point: Point, streak: Streak, search: Search) -> Point:
    """The point with the tolerances of its next round. `atol` stays as it is, since extinction is judged by it."""
    limits = point.limits
    rtol = jnp.where(streak.coarse & ~search.passes.returned, larger(limits.rtol, limits.coarse_rtol), limits.rtol)
    of_tangents = jnp.where(rtol > limits.rtol, _TANGENTS * rtol, rtol)
    return point._replace(limits=limits._replace(rtol=rtol), tangent_rtol=of_tangents)
