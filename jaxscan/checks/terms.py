"""The periodic terms in a model: sines, remainders and roundings whose arguments are linear in one input."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscan.checks import Findings, Input, parts
from jaxscan.compiler import COMPARISONS, Node, Op, UnsupportedError, flatten, needed, operands
from jaxscan.compiler.ops import ROUNDINGS
from jaxscan.precision import precision

# Equations can be periodic only through one of these primitives. The last two end a complex exponential.
PERIODIC = {"sin", "cos", "tan", "rem", "floor", "ceil", "round", "real", "imag"}
_TURNS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi}
_OPERATORS = {op: getattr(operator, op) for op in (*COMPARISONS, Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS)}
_OPERATORS |= {Op.DIV: operator.truediv, Op.AND: operator.and_, Op.OR: operator.or_, Op.CONVERT: lambda x: 1.0 * x}
_NAMED = {Op.SQRT: "sqrt", Op.SELECT: "where", Op.FLOOR: "floor", Op.CEIL: "ceil"}  # NumPy and JAX have these.


class Term(NamedTuple):
    turn: Node  # The change in its argument after which it repeats.
    slope: Node  # The derivative of its argument.

    def period(self, xp: Any, t: Any, u: Any, params: Any) -> Any:
        """Its period, computed by NumPy or JAX as `xp`. Without a slope it has every period, and then this is 1."""
        values = dict[Node, Any]()
        for node in needed(self):
            args = [values[x] for x in node.args]
            if node.op in (Op.CONSTANT, Op.INPUT):
                values[node] = node.detail.item() if node.known else ([t], u, params)[node.detail[0]][node.detail[1]]
            else:
                values[node] = (_OPERATORS.get(node.op) or getattr(xp, _NAMED.get(node.op, node.detail)))(*args)
        slope = xp.asarray(values[self.slope])
        return xp.where(slope == 0, 1, xp.abs(values[self.turn] / slope))


def find(findings: Findings, variable: Input) -> list[Term] | None:
    """The terms that are periodic in this input. It is None if the equations can't be taken apart."""
    if not findings.primitives & PERIODIC:
        return []
    equations = parts.joined([part for part in findings.parts if part.role in parts.DYNAMICS])
    try:
        with precision(np.dtype(np.float64)):
            graph = needed(flatten(equations, *(jax.ShapeDtypeStruct(x.shape, np.float64) for x in findings.shapes)))
    except UnsupportedError:
        return None
    slopes, found = dict[Node, Node | None](), []  # Only the nodes that vary with the input are in it.
    for node in graph:
        if node.op == Op.INPUT and node.detail == variable:
            slopes[node] = node.alike(1)
        elif any(x in slopes for x in operands(node)):
            slopes[node] = _slope(node, slopes)
            if (turn := _turn(node)) and turn not in slopes and (slope := slopes.get(node.args[0])):
                found.append(Term(turn, slope))
    return [term for term in found if not term.slope.equals(0) and all(map(_can_evaluate, needed(term)))]


def _turn(node: Node) -> Node | None:
    if node.op == Op.FUNCTION and node.detail in ("fmod", *_TURNS):
        return node.args[1] if node.detail == "fmod" else node.alike(_TURNS[node.detail])
    return node.alike(1) if node.op in ROUNDINGS else None


def _slope(node: Node, slopes: dict[Node, Node | None]) -> Node | None:
    """The derivative of a node that is linear in the input, and else None."""
    if node.op not in (Op.ADD, Op.SUB, Op.NEG, Op.MUL, Op.DIV):
        return None
    given = [slopes.get(x, x.alike(0)) for x in node.args]
    if len(known := [x for x in given if x]) < len(given):
        return None
    if node.op in (Op.ADD, Op.SUB, Op.NEG):
        return node.graph.apply(node.op, *known)
    first, second = node.args
    if second not in slopes:
        return known[0].apply(node.op, second)
    return known[1] * first if node.op == Op.MUL and first not in slopes else None


def _can_evaluate(node: Node) -> bool:
    named = node.op == Op.FUNCTION and hasattr(np, node.detail)
    return named or node.op in (Op.CONSTANT, Op.INPUT, *_OPERATORS, *_NAMED)
