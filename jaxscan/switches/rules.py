"""Each operation that is not smooth, rewritten in terms of two kinds of switch.

A switch has an argument x and an outcome. The outcome of a comparison is 1 if x > 0, and else 0. That of a rounding is
the floor of x. With the outcomes held fixed, every formula here is smooth.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array


class Switch(Protocol):
    def __call__(self, x: Array, *, rounds: bool = False, kink: bool = False, equality: bool = False) -> Array:
        """The outcome of a switch, as floats. At a `kink`, the operation's own result is continuous."""


def _exceeds(switch: Switch, a: Array, b: Array | float) -> Array:
    return switch(a - b) > 0


def _floor(switch: Switch, x: Array) -> Array:
    return switch(x, rounds=True)


def _truncate(switch: Switch, x: Array) -> Array:
    whole = _floor(switch, x)
    return whole + (whole < 0)


def _divmod(switch: Switch, a: Array, b: Array) -> tuple[Array, Array]:
    whole = _floor(switch, a / b)
    return whole, a - whole * b


def _maximum(switch: Switch, a: Array, b: Array) -> Array:
    return jnp.where(switch(a - b, kink=True) > 0, a, b)


def _minimum(switch: Switch, a: Array, b: Array) -> Array:
    return jnp.where(switch(b - a, kink=True) > 0, a, b)


def _argmax(switch: Switch, x: Array, axes: tuple[int], sign: int = 1, **_: Any) -> Array:
    best, *others = jnp.moveaxis(sign * x, axes[0], 0)
    index = jnp.zeros(best.shape, int)
    for i, other in enumerate(others, 1):
        better = _exceeds(switch, other, best)
        best, index = jnp.where(better, other, best), jnp.where(better, i, index)
    return index


# The keys are the names of JAX's primitives, or of functions in jax.numpy whose own steps would give spurious switches.
# The results of these rules are constant between switches.
STEPS: dict[str, Callable[..., Any]] = {
    "gt": _exceeds,
    **dict.fromkeys(["lt", "lt_to"], lambda switch, a, b: _exceeds(switch, b, a)),
    **dict.fromkeys(["le", "le_to"], lambda switch, a, b: ~_exceeds(switch, a, b)),
    "ge": lambda switch, a, b: ~_exceeds(switch, b, a),
    "eq": lambda switch, a, b: switch(jnp.where(a == b, 0, a - b), equality=True) > 0,
    "ne": lambda switch, a, b: switch(jnp.where(a == b, 0, a - b), equality=True) == 0,
    "sign": lambda switch, x: switch(x) - switch(-x),
    "signbit": lambda switch, x: _exceeds(switch, -x, 0),
    "floor": _floor,
    "ceil": lambda switch, x: -_floor(switch, -x),
    "round": lambda switch, x, **_: _floor(switch, x + 0.5),
    "floor_divide": lambda switch, a, b: _floor(switch, a / b),
    "convert_element_type": lambda switch, x, **_: _truncate(switch, x),  # It is used only from floats to integers.
    "argmax": _argmax,
    "argmin": functools.partial(_argmax, sign=-1),
}
# The results of these rules go on varying with their operands.
RAMPS: dict[str, Callable[..., Any]] = {
    "abs": lambda switch, x: _maximum(switch, x, -x),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda switch, low, x, high: _minimum(switch, _maximum(switch, x, low), high),
    "rem": lambda switch, a, b: a - _truncate(switch, a / b) * b,
    "remainder": lambda switch, a, b: _divmod(switch, a, b)[1],
    "divmod": _divmod,
}

_HIGH_POWER = 4
# Given a complex number, these functions oscillate with its imaginary part, and its real part sets their envelope.
ENVELOPES = ("exp", "exp2", "expm1", "tanh", "logistic", "sinh", "cosh")
_SATURATING = (*ENVELOPES, "erf", "erfc", "atan")


def _power(x: Array, y: Array) -> list[Array]:
    return [y * (jnp.abs(x) - 1), y * jnp.log(jnp.where(x > 0, x, 1)) * (jnp.abs(y) >= _HIGH_POWER)]


# Smooth pulses are built from functions that change on a scale of 1 where some number z is near zero, and are flat or
# negligible elsewhere. These rules give z.
PULSES: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(_SATURATING, lambda x, **_: [x]),
    "pow": _power,
    "integer_pow": lambda x, y: [y * (jnp.abs(x) - 1)] if abs(y) >= _HIGH_POWER else [],
}
