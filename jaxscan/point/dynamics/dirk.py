"""A step by one of diffrax's diagonally implicit Runge-Kutta solvers, of which only the tableau is used.

A stage solves k = f(t, y + γ h k), where y holds the earlier stages. The state's equation is solved by the simplified
Newton method (Hairer and Wanner, Solving ODEs II, section IV.8). The tangents' equation is linear, and the one small
matrix that solves it for them all also serves Newton's method in the next stage.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import repeat
from jaxscan.point.dynamics.stages import Outcome, Rate, Task, combine, solve

_MOST_ITERATIONS = 8  # If Newton's method needs more, a shorter step is cheaper.
_CAUTION = 5  # The factor on the error estimate, since that of Kvaerno5 is too small on long stiff steps.
_CONVERGED = 0.1  # In tolerances. Newton's method stops after a smaller correction, which leaves a far smaller error.


def step(tableau: Any, task: Task, invert: Callable, inverse: Array, size: Callable) -> Outcome:
    """The step ends in NaN if a stage's equation is not solved.

    `invert(t, u, γ h)` gives the inverse of I - γ h J, and `inverse` is that at the start. `size(change, u)` is the
    mean square of a change in the state over the tolerance.
    """
    field, t, h, u, _, f, _ = task
    diagonal, predictor = np.asarray(tableau.a_diagonal).tolist(), tableau.a_predictor or ()
    times = [t + float(c) * h for c in (tableau.c1, *tableau.c)]

    def known(i: int, start: Array, ks: list[Array]) -> Array:
        return start + h * combine(tableau.a_lower[i - 1], ks) if i else start

    def finish(start: Array, ks: list[Array]) -> tuple[Array, Array]:
        return start + h * combine(tableau.b_sol, ks), h * combine(_CAUTION * tableau.b_error, ks)

    @jax.jit
    def newton(t: Array, gamma_h: Array, y: Array, guess: Array, inverse: Array) -> Array:
        def improve(now: tuple[Array, Array]) -> tuple[Array, Array]:
            u = y + gamma_h * now[0]
            correction = inverse @ (field(t, u) - now[0])
            return now[0] + correction, size(gamma_h * correction, u)

        first = guess, jnp.full_like(h, jnp.inf)
        k, error = repeat(_MOST_ITERATIONS, lambda now: now[1] > _CONVERGED**2, improve, first)
        return jnp.where(error <= _CONVERGED**2, k, jnp.nan)

    ks, states, inverses = list[Array](), list[Array](), list[Array]()
    for i, (time, gamma) in enumerate(zip(times, diagonal, strict=True)):
        y = known(i, u, ks)
        if gamma:
            ks.append(newton(time, gamma * h, y, combine(predictor[i - 1], ks) if i else f, inverse))
            y += gamma * h * ks[-1]
            inverse = invert(time, y, gamma * h)
        else:
            ks.append(field(time, y) if i else f)
        states.append(y)
        inverses.append(inverse)

    def carry(rate: Rate, start: Array) -> tuple[Array, Array]:
        stages: list[Array] = []
        for i, gamma in enumerate(diagonal):
            right = rate(times[i], states[i], known(i, start, stages))
            stages.append(solve(inverses[i], right) if gamma else right)
        return finish(start, stages)

    return Outcome(*finish(u, ks), ks[-1], carry)
