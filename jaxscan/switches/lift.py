"""Take the wraps out of a function of angles, which gives its lift: the same function on the line, not the circle.

A wrap is a rounding, such as the one within `%`, whose outcome moves the function's value by whole turns.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.switches.interpreter import Interpreter, Site, Value, Varies

Scalar = Callable[[Array, Array], Array]  # A function of (u, params).


def _run(function: Scalar, u: Array, params: Array, change: Callable[[slice, Array], Array]) -> tuple[Array, Array]:
    """The value, and the outcomes of all the roundings. `change` may replace those that have the given positions."""
    outcomes = [jnp.zeros(0, u.dtype)]

    def decide(site: Site, x: Array) -> Array:
        if not site.rounds:
            return site.outcome(x)
        first = sum(map(len, outcomes))
        outcomes.append(change(slice(first, first + site.size), site.outcome(x)))
        return outcomes[-1]

    traced = jax.make_jaxpr(function)(u, params)
    (value,) = Interpreter(decide).run(traced, [Value(u, Varies.STATE), Value(params, Varies.NOT)])
    return value.array, jnp.concatenate(outcomes)


def shifts(function: Scalar, u: Array, params: Array) -> Array:
    """How far the value moves if the outcome of one rounding is greater by 1, for each of them."""
    value, outcomes = _run(function, u, params, lambda part, outcome: outcome)

    def shift(bump: Array) -> Array:
        return _run(function, u, params, lambda part, _: (outcomes + bump)[part])[0] - value

    return jax.vmap(shift)(jnp.eye(len(outcomes), dtype=u.dtype)) if len(outcomes) else outcomes


def lift(function: Scalar, wraps: Sequence[bool]) -> Scalar:
    """The function with zero as the outcome of each rounding that is marked as a wrap."""

    def lifted(u: Array, params: Array) -> Array:
        return _run(function, u, params, lambda part, outcome: jnp.where(np.array(wraps)[part], 0, outcome))[0]

    return jax.jit(lifted if any(wraps) else function)
