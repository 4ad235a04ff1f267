"""Which variables are absent from the start, and which tend to zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Point, System, manifold, tangents
from jaxscan.point.inputs import push
from jaxscan.point.observers import Range

_FAINT = 1e-8  # A variable is faint below this share of its peak. The troughs of most cycles are shallower.
_SMALL = 1e-3  # The share of the peak that suffices if the variable also dwindles or is lost in the solver's error.
_SMOOTH = 0.7  # The largest range / magnitude of a slow decline. An oscillation has more.
_SUPERLINEAR = 1.75  # A rate of change has no linear term if it scales like u ** p with p above this.
_SINKING = 0.01  # In e-folds per step of the whole run. See `lingers`.
_ACROSS = 0.01  # See `invades`.
_UNRESOLVED = 10  # In `atol`, or in rounding errors of the peak for a map. A smaller variable is lost in that error.


def absent(system: System, point: Point) -> Array:
    """Variables that start at zero and stay there whatever the others do, like a species that was left out."""
    others = np.random.default_rng(0).uniform(0.2, 0.8, system.size).astype(system.dtype)
    others = others * jnp.where(point.start == 0, 1, point.start)

    def stays_zero(chosen: Array) -> Array:
        image = push(system, point.final(system.zeros() + 0.7), jnp.where(chosen > 0, 0, others), point.params)
        return jnp.all(jnp.where(chosen > 0, image, 0) == 0)

    missing = (point.start == 0) & tangents.each(stays_zero, jnp.asarray(np.eye(system.size, dtype=system.dtype)))
    if manifold.applies(system):  # No tangent leads into an unread variable, or into one that its own constraint fixes.
        missing &= ~system.unread & (
            jnp.sum(manifold.Tangency(system, point, system.zeros(), point.start).pivots, 0) == 0
        )
    return missing & (tangents.present(system, missing) > 0)


def own_exponents(system: System, absent: Array) -> Array:
    """Which tangent vectors describe the orbit itself. The others give the invasion rates of absent variables."""
    if system.rank < system.dimension:
        return jnp.ones(system.rank, bool)
    return jnp.arange(system.rank, dtype=system.dtype) < tangents.present(system, absent)


def faint(system: System, recent: Range, peak: Array) -> Array:
    """Variables whose `recent` magnitude is under max(1e-8, eps) times their `peak`, the largest that they ever had."""
    return recent.top < max(_FAINT, system.eps) * peak


def extinct(system: System, point: Point, u: Array, recent: Range, peak: Array, falling: Array) -> Array:
    """Variables that are zero as far as can be computed, or faint, steadily `falling` and unable to leave zero."""
    dying = faint(system, recent, peak) & falling
    dying &= ~(jnp.abs(push(system, point.final(system.zeros()), jnp.where(dying, 0, u), point.params)) > 0)
    if system.traits.adaptive:
        unresolved = (recent.top < _UNRESOLVED * point.atol) & (recent.top < _SMALL * peak)
    else:  # Rounding errors take both signs, whereas a true value of the same size keeps its sign.
        unresolved = (recent.top < _UNRESOLVED * system.eps * peak) & (recent.low < 0) & (recent.high > 0)
    return dying | jnp.where(system.space.populations, u == 0, unresolved | (system.flush(recent.top) == 0))


def dwindling(system: System, point: Point, u: Array, recent: Range, peak: Array, declining: Array) -> Array:
    """Variables that die out like a power of time, too slowly ever to be faint.

    They are small and smoothly `declining`, and their rate of change f has no linear term that could take over later.
    The test for that is 0 < f(s u) / f(u) < s ** 1.75, where s = sqrt(eps) scales only these variables.
    """
    if system.traits.discrete:
        return jnp.zeros_like(declining)
    small, shrink = declining & (recent.top < _SMALL * peak) & (recent.width < _SMOOTH * recent.top), system.eps**0.5
    t = point.final(system.zeros())
    now, later = (system.field(t, x, point.params) for x in (u, jnp.where(small, shrink * u, u)))
    return small & (later / now > 0) & (later / now < shrink**_SUPERLINEAR)


def invades(system: System, vectors: Array, growing: Array, extinct: Array, peak: Array) -> Array:
    """Whether one of the `growing` tangents leads out of the subspace in which the `extinct` variables are zero.

    With each variable in units of its peak, such a vector has over 1 % of its length in one of those. If the last of
    all the exponents is positive, every direction grows.
    """

    def leads_out(vector: Array) -> Array:
        shares = jnp.where(peak > 0, jnp.abs(vector) / peak, 0)
        return jnp.any(extinct & (shares > _ACROSS * jnp.max(shares)))

    vectors = vectors[: system.rank]
    every = growing[-1] & (system.rank == system.dimension) & jnp.any(extinct)
    return every | jnp.any(growing[: len(vectors)] & tangents.each(leads_out, vectors))


def rounded_away(system: System, point: Point, u: Array, extinct: Array) -> Array:
    """Whether a map sends a tiny value of an `extinct` variable to exactly zero, although its slope there is not zero.

    That is what 1 - exp(-x) does. The variable's own values then can't show whether it would invade.
    """
    tiny, unit = jnp.where(extinct, system.floor, u), extinct.astype(system.dtype)
    image, slope = jax.jvp(lambda u: push(system, system.zeros(), u, point.params), (tiny,), (unit,))
    return jnp.any(extinct & (image == 0) & (jnp.abs(slope) > system.eps))


def lingers(system: System, log_sizes: Array, trend: Array, steps: Array) -> Array:
    """Whether the orbit waits at a saddle for a population that rises from a trough as deep as the run is long.

    On a heteroclinic cycle each trough is deeper than the last by a fixed factor, so there is no bound.
    """
    deepest = jnp.min(log_sizes) < np.log(system.tiny) - _SINKING * steps
    return deepest & jnp.any((log_sizes < np.log(system.tiny)) & (trend > 0))
