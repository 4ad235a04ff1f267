"""Orbits that run away, that the solver can't follow, or that exact arithmetic holds where they don't belong."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import solvers
from jaxscan.point.state import State
from jaxscan.point.stretch import Stretch
from jaxscan.point.system import System, larger
from jaxscan.regime import Regime


def _ceiling(system: System) -> float:
    """Populations may spike by tens of decades and come back."""
    if system.dtype == np.float64:
        return 1e100 if system.model.positive else 1e30
    return 1e30 if system.model.positive else 1e15


def check(system: System, stepper: Any, state: State, piece: Stretch, peak: Array) -> State:
    """An orbit has diverged if it is absurdly large, or at a record height when it runs into a singularity."""
    start = jnp.max(jnp.abs(state.point.start))
    top = jnp.where(piece.low <= piece.high, piece.top, 0)  # a piece of nothing but NaN has no bounds
    escaped = jnp.any(top > _ceiling(system) * larger(start, 1))
    soaring = stepper.singular(state.orbit) & jnp.any((top >= peak) & (top > 100 * start))
    spent = (state.steps > state.point.limits.max_steps) | (piece.steps == 0)
    hopeless = stepper.stuck(state.orbit) | (spent & ~state.done)
    regime = jnp.where(hopeless, jnp.where(soaring, Regime.DIVERGED, Regime.FAILED), state.regime)
    return state._replace(regime=jnp.where(escaped, Regime.DIVERGED, regime).astype(system.dtype))


def too_stiff(system: System, window: Stretch) -> Array:
    """Stability, not accuracy, held the steps down, and they never got as far as a second oscillation."""
    if not system.is_flow or solvers.is_implicit(system.solver):
        return jnp.array(False)
    growth = window.growth.relative if system.model.positive else window.growth.tangents
    return (jnp.min(growth) < -1.5 * window.steps) & (window.laps < 2) & jnp.all(window.events < 2)


def nudge(system: System, state: State, piece: Stretch) -> State:
    """Exact arithmetic can hold an orbit on a point or a subspace that repels. Add what rounding would have.

    A variable that has collapsed to zero is lifted off it, unless that is where the user started it.
    """
    u, start = state.orbit.u, state.point.start
    repels = jnp.any(piece.growth.tangents > 1e-3) & ~state.done
    dither = 1 - system.eps * (1 + np.arange(system.size, dtype=system.dtype) % 7)
    collapsed = repels & (piece.top < system.floor) & (start != 0) & ~system.populations
    u = jnp.where(collapsed, jnp.where(start > 0, system.floor, -system.floor), jnp.where(repels, u * dither, u))
    window = state.window._replace(revived=state.window.revived | collapsed)
    return state._replace(orbit=state.orbit._replace(u=u.astype(system.dtype)), window=window)
