"""JAX's elementwise primitives in terms of the graph's operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

from jaxscan.compiler.graph import BOOL, Node
from jaxscan.compiler.ops import COMPARISONS, SHIFTS, Op


def maximum(a: Node, b: Node) -> Node:
    return _extreme(Op.GT, a, b)


def minimum(a: Node, b: Node) -> Node:
    return _extreme(Op.LT, a, b)


def _extreme(comparison: Op, a: Node, b: Node) -> Node:
    """The greater or the lesser of two values. As in JAX, it is NaN if either of them is."""
    if a.dtype == BOOL:
        return a | b if comparison == Op.GT else a & b
    if b.known:
        a, b = b, a
    better = a.apply(comparison, b).where(a, b)  # A comparison with NaN is false, and so chooses b.
    return a.ne(a).where(a, better) if a.dtype.kind == "f" else better


def integer_power(x: Any, n: int) -> Any:
    """A real or complex x to the power n, by repeated squaring."""
    if n < 0:
        return integer_power(x.alike(1) / x, -n)
    if n < 2:
        return x if n else x.alike(1)
    root = integer_power(x, n // 2)
    return root * root * x if n % 2 else root * root


def _instruction(op: Op) -> Callable[..., Node]:
    return lambda first, *others: first.apply(op, *others)


_ARITHMETIC = (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG, Op.ABS, Op.SQRT, Op.FLOOR, Op.CEIL)

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op.value: _instruction(op) for op in (*_ARITHMETIC, Op.AND, Op.OR, Op.XOR, *SHIFTS, *COMPARISONS)},
    "add_any": _instruction(Op.ADD),
    "fma": _instruction(Op.FMA),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *coefficients: functools.reduce(lambda total, c: total * x + c, reversed(coefficients)),
    "not": Node.__invert__,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x + 1) * (-x + 1),
    "rsqrt": lambda x: x.alike(1) / x.apply(Op.SQRT),
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x) if x.dtype.kind != "u" else x),
    "is_finite": lambda x: abs(x) < math.inf,
    # These compare by the total order that sorting uses, in which NaN comes last.
    "lt_to": lambda a, b: (a < b) | (b.ne(b) & a.eq(a)),
    "le_to": lambda a, b: a.apply(Op.LE, b) | b.ne(b),
    "eq_to": lambda a, b: a.eq(b) | (a.ne(a) & b.ne(b)),
}
