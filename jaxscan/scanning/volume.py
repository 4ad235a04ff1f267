"""Tell which orbits conserve volume. Their neighbours don't close in on them, so they lie on no attractor.

Either the divergence of the equations is zero all around the orbit, which takes no exponents to see. Populations are
also tried in logarithms, in which Lotka and Volterra's model has no divergence. Or else volume swells and shrinks by
turns, and the sum of a full spectrum is zero: within its error, and next to the divergence, since damping may be weak.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.cache import Cache
from jaxscan.grids import probes
from jaxscan.model import evaluate
from jaxscan.point import System, inputs
from jaxscan.regime import BOUNDED, Regime
from jaxscan.results.attractors import Orbits
from jaxscan.run import Problem

_PROBES = 8  # The states around each orbit at which the divergence is taken. Each comes with its mirror image.
_BEYOND = 0.1  # They reach beyond the orbit's range by this share of each variable's size.
_EXACT = 1e-12  # A divergence is zero if it is under this share of its terms.
_ZERO = 4  # In errors. The sum of a spectrum may be zero if it is no further from zero than this.
_FAR = 12  # In errors. Beyond this it is not, whatever the divergence is where it is tried.
_SLIGHT = 0.03  # A sum that is zero is also under this share of the divergence's mean magnitude.
_DRIFT, _MOST_DRIFT = 1000, 1e-3  # The solver may change volume in one cycle by this many rtol, up to these e-folds.
_NUMBERS = 2**18  # The most entries of Jacobians in one batch, unless one alone has more.
_compiled = Cache[Callable[..., Array]]()


def conserved(problem: Problem, orbits: Orbits, params: Callable[[], np.ndarray]) -> np.ndarray:
    """A flag for each orbit. `params()` gives their parameters, along a further axis.

    In one dimension there is no room for an orbit beside another, so a torus or chaos there is an attractor.
    """
    system, traits, regime = problem.system, problem.system.traits, orbits["regime"]
    found = np.zeros(regime.shape, bool)
    if traits.delayed or traits.noisy or system.dimension < 2 or not problem.structured:
        return found
    exponents, errors = orbits["lyapunov"], np.linalg.norm(orbits["lyapunov_error"], axis=-1)
    with np.errstate(all="ignore"):
        total, full = exponents.sum(axis=-1), system.exponents >= system.dimension
        rounding = 100 * system.eps * (np.abs(exponents).sum(axis=-1) + traits.discrete)
        rounding += np.nan_to_num(min(_DRIFT * (problem.settings.rtol or 0), _MOST_DRIFT) / orbits["cycle_time"])
        possible = np.isin(regime, BOUNDED) & ((np.abs(total) if full else -total) <= _FAR * errors + rounding)
        # On chaos an error falls as the root of the time T, but what remains of the sum is about 1 / T, or error² / λ.
        balanced = np.abs(total) <= _ZERO * errors * np.fmin(errors / np.abs(exponents[..., 0]), 1) + rounding
    # A fixed point is balanced at a bifurcation, and so is an orbit that fills a space of angles.
    if full and not system.space.angles[~system.unread].all():
        found = possible & balanced & (regime != Regime.FIXED_POINT)
    if possible.any() and not (traits.jumps or traits.resets or system.structure.constraints):
        low, high = orbits["minimum"][possible], orbits["maximum"][possible]
        rates = np.where(found, np.abs(total), np.inf)[possible]
        found[possible] = _by_divergence(problem, low, high, params()[possible], rates)
    return found


def _by_divergence(
    problem: Problem, low: np.ndarray, high: np.ndarray, params: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Whether the divergence around each range is zero, or else far exceeds the orbit's own mean, in `rates`."""
    system, random = problem.system, np.random.RandomState(0)
    shifts, signed = random.uniform(-1, 1, (_PROBES, 2, system.size)), (low[:, ~system.unread] < 0).any(axis=1)
    means = np.column_stack([np.zeros(len(low)), np.where(signed, np.inf, 0)])  # The second column is for logarithms.
    for within, beyond in [*shifts, *-shifts]:
        if not (open_ := (means == 0).any(axis=1) | (rates < np.inf)).any():
            break
        u = (low + high)[open_] / 2 + within * (high - low)[open_] / 2
        u = np.where(u == 0, _BEYOND * np.abs(beyond), u * (1 + _BEYOND * beyond))
        t = system.traits.late_input * inputs.LATE + 10 ** random.uniform(0, 3)
        means[open_] += _divergences(problem, t, u, params[open_]) / (2 * _PROBES)
    least = np.fmin.reduce(means, axis=1)
    return (least == 0) | (rates < _SLIGHT * least)


def _divergences(problem: Problem, t: float, u: np.ndarray, params: np.ndarray) -> np.ndarray:
    """`_divergence` for each row. All batches have one size, so it is compiled only once."""
    system = problem.system
    size, key = int(np.clip(_NUMBERS // system.size**2, 1, 1024)), (problem.findings.digest, system.structure.unread)
    compiled = _compiled.get(key, lambda: jax.jit(jax.vmap(functools.partial(_divergence, system), (None, 0, 0))))
    return probes.values(functools.partial(compiled, np.float64(t)), u, params, size=size)


def _divergence(system: System, t: Array, u: Array, params: Array) -> Array:
    """How fast volume changes, in the variables that are read and in their logarithms."""
    read = np.flatnonzero(~system.unread)
    jacobian, f = jax.jacfwd(lambda u: (evaluate(system.model, t, u, params),) * 2, has_aux=True)(u)
    jacobian, relative = jacobian[np.ix_(read, read)], (f / u)[read]
    if system.traits.discrete:
        rate, terms = jnp.linalg.slogdet(jacobian)[1], 1 + jnp.sum(jacobian * jacobian)
        relative = jnp.log(jnp.abs(relative))
    else:
        rate, terms = jnp.trace(jacobian), jnp.trace(jnp.abs(jacobian))
    rates, terms = jnp.stack([rate, rate - jnp.sum(relative)]), jnp.stack([terms, terms + jnp.sum(jnp.abs(relative))])
    return jnp.where((jnp.abs(rates) <= _EXACT * terms) & jnp.isfinite(terms), 0, jnp.abs(rates))
