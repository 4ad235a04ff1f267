"""Transcendental functions in terms of vector instructions.

The common ones are range reductions and polynomials, accurate to a few ulp and computed in
float64 whatever their argument's type. The rare ones call the C library lane by lane.

A range reduction subtracts a multiple of log(2) or of pi / 2. That constant is split into pieces which are so short
that their multiples are exact (Cody and Waite, 1980).
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxscan.compiler import FLOAT64, INT64, Graph, Node, Op, call, integer_power, maximum, minimum

_ROUNDER = 1.5 * 2.0**52  # Adding this rounds a number to an integer, and leaves that integer in the low bits.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # It is short, so its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10  # This is the rest of log(2).
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # The first two have 33 bits.
_LARGEST_ANGLE = 1e6  # Up to here, the product of a quadrant's number and a piece of pi / 2 is exact.
_EXP_UNDERFLOW, _EXP_OVERFLOW = -708.0, 710.0  # Beyond these arguments, exp is taken as zero or is infinite.
_LARGEST_HYPERBOLIC = 700  # A little above this, exp overflows while sinh and cosh are still finite.
_ONE = 1023 << 52  # These are the bits of 1.0.
_TINY = float(np.finfo(np.float64).tiny)
PREFIX = "shared."  # It marks the name of such a function in a graph. The others are those of the C library.


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule on the even and the odd terms apart, which halves the chain of dependent operations."""
    square, parts = x * x, (coefficients[::2], coefficients[1::2])
    even, odd = (functools.reduce(lambda s, c: s * square + c, reversed(p[:-1]), x.alike(p[-1])) for p in parts)
    return odd * x + even


def _economised(taylor: Sequence[float], top: float, terms: int) -> list[float]:
    """Fewer coefficients that do nearly as well from zero to `top`: the series without its last Chebyshev terms."""
    series = Polynomial(taylor)
    dropped = series.convert([0, top], Chebyshev)
    dropped.coef[:terms] = 0
    return (series - dropped.convert(kind=Polynomial)).coef[:terms].tolist()


# These give (sin(r) / r - 1) / z and (cos(r) - 1) / z as polynomials in z = r * r, for |r| up to pi / 4.
_SINE = _economised([(-1) ** i / math.factorial(2 * i + 1) for i in range(1, 10)], 0.62, 6)
_COSINE = _economised([(-1) ** i / math.factorial(2 * i) for i in range(1, 10)], 0.62, 7)


def _unless(rare: Node, usual: Node, name: str, *args: Node) -> Node:
    """The value `usual`, except on the lanes where `rare` is true. Those call the C function of this name."""
    return usual.graph.branch(rare, lambda inner: [call(name, *inner)], args, [usual])[0]


def _split_exp(x: Node, tail: Node | None = None) -> tuple[Node, Node]:
    """(s, m) such that exp(x + tail) = 2 s (1 + m), where s is a power of two."""
    x = minimum(maximum(x, x.alike(_EXP_UNDERFLOW)), x.alike(_EXP_OVERFLOW))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    r = r if tail is None else r + tail
    m = r * r * _polynomial(r, [1 / math.factorial(i) for i in range(2, 14)]) + r
    # A double has 52 bits of fraction and an exponent that is biased by 1023, so these are the bits of 2 ** (k - 1).
    return (shifted.reinterpret(INT64) + 1022).apply(Op.SHIFT_LEFT, 52).reinterpret(FLOAT64), m


def _exp(x: Node, tail: Node | None = None) -> Node:
    scale, m = _split_exp(x, tail)
    return (x < _EXP_UNDERFLOW).where(0.0, (m * 2 + 2) * scale)


def _expm1(x: Node) -> Node:
    scale, m = _split_exp(x)
    return (m * scale + (scale - 0.5)) * 2


def _split_log(x: Node) -> tuple[Node, Node, Node]:
    """(k, f, c) such that log(x) = k log(2) + f + c, where |f| < 0.42 is exact and c is of second order."""
    offset = int(np.float64(math.sqrt(0.5)).view(np.int64))
    bits = x.reinterpret(INT64)
    # With its bias, the exponent needs no arithmetic shift and no conversion, both of which AVX2 lacks.
    biased = (bits + (_ONE - offset)).apply(Op.SHIFT_RIGHT_LOGICAL, 52)
    k = (biased | int(np.float64(_ROUNDER).view(np.int64))).reinterpret(FLOAT64) - (_ROUNDER + 1023)
    f = (bits + _ONE - biased.apply(Op.SHIFT_LEFT, 52)).reinterpret(FLOAT64) - 1
    s = f / (f + 2)  # log(1 + f) = 2 atanh(s), and 2 s = f - s f
    z = s * s
    return k, f, s * (z * _polynomial(z, [2 / (2 * i + 3) for i in range(10)]) - f)


def _ordinary(x: Node) -> Node:
    """Whether x is positive, finite and not subnormal."""
    return x.apply(Op.GE, _TINY) & (x < math.inf)


def _log(x: Node) -> Node:
    k, f, c = _split_log(x)
    special = (abs(x) < _TINY).where(-math.inf, (x < 0).where(math.nan, x))
    return _ordinary(x).where(k * _LN2_HIGH + (f + (k * _LN2_LOW + c)), special)


def _log1p(x: Node) -> Node:
    """The logarithm of the rounded sum 1 + x, with a first-order correction for that rounding."""
    rounded = x + 1
    return _log(rounded) + _ordinary(rounded).where((x - (rounded - 1)) / rounded, 0.0)


def _power(x: Node, y: Node) -> Node:
    if y.known and float(y.detail).is_integer() and abs(y.detail) <= 4:
        return integer_power(x, int(y.detail))
    # This is exp(y log|x|). The product is kept in two pieces, because rounding it would cost |y log x| ulp.
    k, f, c = _split_log(abs(x))
    whole, small = k * _LN2_HIGH, k * _LN2_LOW + c
    rough = whole + f
    high = rough + small
    low = ((whole - rough) + f) + ((rough - high) + small)
    product = y.apply(Op.ROUNDED_PRODUCT, high)
    size = _exp(product, y * low + y.apply(Op.FMA, high, -product))
    half = y * 0.5
    signed = half.apply(Op.FLOOR).eq(half).where(size, -size)
    result = (x < 0).where(y.apply(Op.FLOOR).eq(y).where(signed, math.nan), size)
    vanishes = x.eq(0) & (y > 0)
    usual = (_ordinary(abs(x)) & (abs(product) < 1e6)) | vanishes | x.ne(x) & y.ne(0)
    return _unless(~usual, vanishes.where(0.0, x.ne(x).where(x, result)), "pow", x, y)


def _sine(x: Node, quarter_turns: int) -> Node:
    """sin(x + quarter_turns pi / 2). A sine and a cosine of one angle share all but the last few operations."""
    shifted = x * (2 / math.pi) + _ROUNDER
    k = shifted - _ROUNDER
    r = functools.reduce(lambda r, piece: r - k * piece, _HALF_PI, x)
    z = r * r
    sine = r * z * _polynomial(z, _SINE) + r
    cosine = z * _polynomial(z, _COSINE) + 1
    quadrant = shifted.reinterpret(INT64) + quarter_turns
    size = (quadrant & 1).ne(0).where(cosine, sine).reinterpret(INT64)
    value = size.apply(Op.XOR, (quadrant & 2).apply(Op.SHIFT_LEFT, 62)).reinterpret(FLOAT64)
    return _unless(abs(x) > _LARGEST_ANGLE, value, "cos" if quarter_turns else "sin", x)


def _tanh(x: Node) -> Node:
    m = _expm1(abs(x) * -2)
    return (m / (m + 2)).apply(Op.COPYSIGN, x)


def _sinh(x: Node) -> Node:
    m = _expm1(abs(x))
    return _unless(abs(x) > _LARGEST_HYPERBOLIC, ((m + m / (m + 1)) * 0.5).apply(Op.COPYSIGN, x), "sinh", x)


def _cosh(x: Node) -> Node:
    e = _exp(abs(x))
    return _unless(abs(x) > _LARGEST_HYPERBOLIC, e * 0.5 + e.alike(0.5) / e, "cosh", x)


def _remainder(x: Node, y: Node) -> Node:
    """C's fmod. It is exact: the quotient is at most one too large, and a fused multiply-add doesn't round."""
    a, b = abs(x), abs(y)
    quotient = (a / b).apply(Op.FLOOR)
    r = (-quotient).apply(Op.FMA, b, a)
    r = (r < 0).where((-quotient + 1).apply(Op.FMA, b, a), r)
    return _unless((quotient > 2.0**50) | b.eq(math.inf) | b.eq(0), r.apply(Op.COPYSIGN, x), "fmod", x, y)


_IN_FLOAT64: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "exp2": lambda x: _power(x.alike(2), x),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "pow": _power,
    "fmod": _remainder,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "logistic": lambda x: x.alike(1) / (_exp(-x) + 1),
}


def expand(name: str, *args: Node) -> Node:
    """The function of this name as operations that a CPU has, or else as a call of the C library."""
    function = _IN_FLOAT64.get(name, functools.partial(call, name))
    return function(*(arg.convert(FLOAT64) for arg in args)).convert(args[0].dtype)


def expanding(most: int, most_outside: int) -> Callable[..., Node]:
    """As `expand`, but once the graph has `most` nodes, a function is called and not written out again.

    That keeps one copy of a function such as the sine, for a program that has hundreds of uses for it. Outside
    loops, where a call costs little, the limit is `most_outside`.
    """
    found: dict[tuple[object, ...], Node] = {}

    def function(name: str, *args: Node) -> Node:
        if (key := (name, *args)) not in found:
            limit = most if any(arg.scope.repeats for arg in args) else most_outside
            inline = args[0].graph.made < limit or any(arg.known for arg in args)
            found[key] = expand(name, *args) if inline else call(PREFIX + name, *args)
        return found[key]

    return function


def body(node: Node) -> Node:
    """The result of the function that this node calls. Its inputs are the first slots of the second argument."""
    graph = Graph()
    inputs = [graph.node(Op.INPUT, node.dtype, (), (1, i)) for i in range(len(node.args))]
    return expand(node.detail.removeprefix(PREFIX), *inputs)
