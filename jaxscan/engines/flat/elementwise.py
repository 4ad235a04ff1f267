"""JAX's elementwise primitives in terms of the graph's operations."""

import math
from collections.abc import Callable

from jaxscan.engines.flat.graph import BOOL, COMPARISONS, Node

# Each back end computes these in its own way.
FUNCTIONS = frozenset(
    {"exp", "exp2", "expm1", "log", "log1p", "pow", "fmod", "sin", "cos", "tan", "sinh", "cosh", "tanh", "logistic"}
    | {"asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "erfc", "cbrt"}
)


def maximum(a: Node, b: Node) -> Node:
    return _extreme("gt", a, b)


def minimum(a: Node, b: Node) -> Node:
    return _extreme("lt", a, b)


def _extreme(comparison: str, a: Node, b: Node) -> Node:
    if a.dtype == BOOL:
        return a | b if comparison == "gt" else a & b
    if b.known:
        a, b = b, a
    better = a.apply(comparison, b).where(a, b)  # b, if either is NaN
    return a.apply("ne", a).where(a, better) if a.dtype.kind == "f" else better


def integer_power(x: Node, n: int) -> Node:
    if n < 0:
        return integer_power(x.alike(1) / x, -n)
    if n < 2:
        return x if n else x.alike(1)
    root = integer_power(x, n // 2)
    return root * root * x if n % 2 else root * root


def _instruction(op: str) -> Callable[..., Node]:
    return lambda first, *others: first.apply(op, *others)


_INSTRUCTIONS = "add sub mul div neg abs sqrt floor ceil and or xor"
_SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: _instruction(name) for name in (*_INSTRUCTIONS.split(), *_SHIFTS.split(), *COMPARISONS)},
    "add_any": Node.__add__,
    "not": Node.__invert__,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x + 1) * (-x + 1),
    "rsqrt": lambda x: x.alike(1) / x.apply("sqrt"),
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x) if x.dtype.kind != "u" else x),
    "is_finite": lambda x: abs(x) < math.inf,
    # The total order of sorting, in which NaN comes last.
    "lt_to": lambda a, b: (a < b) | (b.apply("ne", b) & a.apply("eq", a)),
    "le_to": lambda a, b: a.apply("le", b) | b.apply("ne", b),
    "eq_to": lambda a, b: a.apply("eq", b) | (a.apply("ne", a) & b.apply("ne", b)),
}
