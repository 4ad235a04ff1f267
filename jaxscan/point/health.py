"""Recognise an orbit that runs away, or that can't be followed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Dynamics, Orbit, Point, Status, System, larger
from jaxscan.point.observers import Range
from jaxscan.regime import Regime

# An orbit that sticks at a singularity has diverged if it is at a record height, above this multiple of its start.
_SOARING = 100


def ceiling(system: System, point: Point) -> Array:
    """A magnitude that no bounded orbit reaches. Populations may spike by tens of decades and come back."""
    ordinary, for_populations = (1e30, 1e100) if system.dtype == np.float64 else (1e15, 1e30)
    return (for_populations if system.traits.positive else ordinary) * larger(jnp.max(jnp.abs(point.start)), 1)


def soars(system: System, point: Point, top: Array, peak: Array) -> Array:
    """Whether some variable's recent magnitude `top` is a record, and far above the start."""
    size = jnp.max(jnp.abs(point.start))
    return jnp.any(system.read((top >= peak) & (top > _SOARING * jnp.where(size > 0, size, 1))))


def check(dynamics: Dynamics, point: Point, orbit: Orbit, recent: Range, peak: Array, spent: Array) -> Array:
    """Return the regime `DIVERGED` or `FAILED`, or else `PENDING`.

    `peak` is each variable's largest magnitude before the `recent` round, and `spent` says that no steps are left.
    """
    top = jnp.where(recent.low <= recent.high, recent.top, 0)  # A round of nothing but NaN has no bounds.
    top = dynamics.system.read(top)
    diverges = dynamics.singular(orbit) & soars(dynamics.system, point, top, peak)
    lost = jnp.where(diverges, Regime.DIVERGED, Regime.FAILED)
    regime = jnp.where(dynamics.stuck(orbit) | spent, lost, Regime.PENDING)
    return jnp.where(jnp.any(top > ceiling(dynamics.system, point)), Regime.DIVERGED, regime).astype(top.dtype)


def status(regime: Array, otherwise: Array | int) -> Array:
    """The `Status` of an orbit that has diverged or failed, and `otherwise` for any other."""
    return jnp.select([regime == Regime.DIVERGED, regime == Regime.FAILED], [Status.DIVERGED, Status.FAILED], otherwise)
