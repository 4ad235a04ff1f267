"""A step by one of diffrax's diagonally implicit Runge-Kutta solvers, of which only the tableau is used.

A stage solves k = f(t, y + γ h k), where y holds the earlier stages. The state's equation is solved by the simplified
Newton method (Hairer and Wanner, Solving ODEs II, section IV.8). The tangents' equation is linear, and the one small
matrix that solves it for them all also serves Newton's method in the next stage.
"""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import repeat
from jaxscan.point.dynamics.stages import Outcome, Rates, Triple, combine, moved

_MOST_ITERATIONS = 8  # If Newton's method needs more, a shorter step is cheaper.
_CAUTION = 5  # The error estimate is multiplied by this, since on long stiff steps that of Kvaerno5 is too hopeful.
_CONVERGED = 0.1  # It stops after a correction of this share of the tolerance, which leaves a far smaller error.


def step(
    tableau: diffrax.ButcherTableau,
    rates: Rates,
    invert: Callable[[Array, Array, Array], Array],
    inverse: Array,
    size: Callable[[Array, Array], Array],
    t: Array,
    h: Array,
    start: Triple,
    f: Array,
) -> Outcome:
    """A step from a state with the velocity `f`. The state becomes NaN if a stage's equation is not solved.

    `invert(t, u, γ h)` gives the inverse of I - γ h J, and `inverse` is that at the start. `size(change, u)` is the
    mean square of a change in the state over the tolerance.
    """

    @jax.jit
    def solve(t: Array, gamma_h: Array, known: Triple, guess: Array, inverse: Array) -> tuple[Triple, Array]:
        def improve(now: tuple[Array, Array]) -> tuple[Array, Array]:
            u = known[0] + gamma_h * now[0]
            correction = inverse @ (rates(t, (u, *known[1:]))[0] - now[0])
            return now[0] + correction, size(gamma_h * correction, u)

        first = guess, jnp.full_like(h, jnp.inf)
        k, error = repeat(_MOST_ITERATIONS, lambda now: now[1] > _CONVERGED**2, improve, first)
        u = known[0] + gamma_h * k
        _, images, trace = rates(t, (u, *known[1:]))
        renewed = invert(t, u, gamma_h)
        return (jnp.where(error <= _CONVERGED**2, k, jnp.nan), images @ renewed.T, trace), renewed

    assert tableau.a_diagonal is not None
    assert tableau.a_predictor is not None
    stages: list[Triple] = []
    for i, (time, gamma) in enumerate(zip([tableau.c1, *tableau.c], tableau.a_diagonal, strict=True)):
        now, known = t + float(time) * h, moved(start, h, combine(tableau.a_lower[i - 1], stages)) if i else start
        guess = combine(tableau.a_predictor[i - 1], [k for k, *_ in stages]) if i else f
        if gamma:
            stage, inverse = solve(now, float(gamma) * h, known, guess, inverse)
        else:
            stage = rates(now, known) if i else (f, *rates(now, known)[1:])
        stages.append(stage)
    errors = jax.tree.map(functools.partial(jnp.multiply, h), combine(_CAUTION * tableau.b_error, stages))
    return Outcome(moved(start, h, combine(tableau.b_sol, stages)), errors, stages[-1][0])
