"""Special functions that not every device has, written in JAX with those that all have."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from numpy.polynomial import Chebyshev

Function = Callable[[Array], Array]

_SHIFT = 10  # From this argument on, the terms below give Stirling's series to the last bit of a double.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)
_WINITZKI = 0.147  # The one fitted constant in Winitzki's approximation to the error function.
# `_bessel` has one Chebyshev series for |x| below _BESSEL_SPLIT and one above. At _BESSEL_DEGREE both are exact to
# rounding.
_BESSEL_SPLIT, _BESSEL_DEGREE = 8, 30


def _sinpi(x: Array) -> Array:
    """sin(pi x), which is exactly zero at whole numbers."""
    x = x - 2 * jnp.round(x / 2)
    return jnp.sin(math.pi * jnp.where(jnp.abs(x) > 0.5, jnp.sign(x) - x, x))


def _cospi(x: Array) -> Array:
    return jnp.sin(math.pi * (0.5 - jnp.abs(x - 2 * jnp.round(x / 2))))


def _log2(x: Array) -> Array:
    """It is exact at the powers of two, which have no bit set in their fraction."""
    value = jnp.log(x) / math.log(2)
    if jnp.iscomplexobj(x):
        return value
    fraction = x.view(f"i{x.dtype.itemsize}") & (2 ** jnp.finfo(x.dtype).nmant - 1)
    return jnp.where(fraction == 0, jnp.round(value), value)


def _lgamma(x: Array) -> Array:
    """Stirling's series at x + `_SHIFT`, brought back by Γ(x + 1) = x Γ(x). Euler's reflection gives negative x."""
    positive = jnp.where(x < 0, 1 - x, x)
    shifted = positive + _SHIFT
    inverse = 1 / shifted
    series = inverse * functools.reduce(lambda total, c: total * inverse**2 + c, _STIRLING[::-1], jnp.zeros_like(x))
    product = functools.reduce(jnp.multiply, [(positive + k) * inverse for k in range(_SHIFT)])
    value = (positive - 0.5) * jnp.log(shifted) - shifted - jnp.log(product) + (series + math.log(2 * math.pi) / 2)

    def reflected() -> Array:
        return jnp.where(x < 0, math.log(math.pi) - jnp.log(jnp.abs(_sinpi(x))) - value, value)

    return jnp.where(jnp.isinf(x), jnp.inf, lax.cond(jnp.any(x < 0), reflected, lambda: value))


@functools.cache
def polygamma(order: int) -> Function:
    """The derivative of this order of the digamma function, which is itself that of log Γ."""
    lower = polygamma(order - 1) if order else _lgamma
    return lambda x: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]


def _erf_inv(x: Array) -> Array:
    """Halley's method, from a guess that has three right digits (Winitzki, 2008)."""
    size = jnp.abs(x)
    tail = -jnp.log1p(-size * size) / _WINITZKI
    middle = 2 / (math.pi * _WINITZKI) - tail * _WINITZKI / 2
    root = jnp.sqrt(jnp.maximum(jnp.sqrt(middle**2 + tail) - middle, 0))
    for _ in range(3):
        excess = jnp.where(size < 0.5, lax.erf(root) - size, (1 - size) - lax.erfc(root))
        step = excess * jnp.exp(root**2) * (math.sqrt(math.pi) / 2)
        root -= step / (1 + root * step)
    return jnp.sign(x) * jnp.where(size == 1, jnp.inf, root)


def _chebyshev(function: Callable[[np.ndarray], np.ndarray], x: Array) -> Array:
    """The polynomial that interpolates a function between 0 and 1, by Clenshaw's recurrence."""
    first, *others = Chebyshev.interpolate(function, _BESSEL_DEGREE, domain=[0, 1]).coef.tolist()
    twice, last, before = 4 * x - 2, jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in reversed(others):
        last, before = twice * last - before + coefficient, last
    return twice / 2 * last - before + first


def _bessel(order: int, x: Array) -> Array:
    """exp(-|x|) I(x) for order 0 or 1. It goes as x to that order near zero, and as 1 / sqrt(|x|) far from it."""
    exact, size, split = (scipy.special.i0e, scipy.special.i1e)[order], jnp.abs(x), _BESSEL_SPLIT
    near = _chebyshev(lambda s: exact(split * s) / (split * s) ** order, size / split) * size**order
    far = _chebyshev(lambda s: exact(split / s) * np.sqrt(split / s), split / size) / jnp.sqrt(size)
    return jnp.where(size < split, near, far) * jnp.sign(x) ** order


# The keys are the names of JAX's primitives.
FORMULAS: dict[str, Function] = {
    "log2": _log2,
    "sinpi": _sinpi,
    "cospi": _cospi,
    "lgamma": _lgamma,
    "digamma": polygamma(0),
    "erf_inv": _erf_inv,
    "bessel_i0e": functools.partial(_bessel, 0),
    "bessel_i1e": functools.partial(_bessel, 1),
}
