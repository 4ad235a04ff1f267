"""A program of scalar operations, with constants folded and equal expressions shared as it is built."""

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxscan.compiler.ops import COMPARISONS, Op

BOOL, INT64, FLOAT64 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
INDEX = np.dtype(np.int32)  # The type of a loop's counter.
MAX_NODES = 400_000  # Beyond this, compiling takes minutes.

# How NumPy computes each operation when all of its arguments are constants.
_FOLDS = {op: getattr(operator, op) for op in (*COMPARISONS, Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS, Op.XOR)}
_FOLDS |= {Op.AND: np.bitwise_and, Op.OR: np.bitwise_or, Op.SQRT: np.sqrt, Op.FLOOR: np.floor, Op.CEIL: np.ceil}
_FOLDS |= {Op.REM: np.fmod, Op.DIV: lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b}
_COMMUTATIVE = {Op.ADD, Op.MUL, Op.AND, Op.OR, Op.XOR}


class UnsupportedError(Exception):
    """The program can't be written as scalar operations. The message completes "because ..."."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scope:
    """The whole program, a loop or a branch. A node belongs to the innermost scope of its arguments."""

    depth: int  # It is 0 for the whole program, and greater for a scope than for any that encloses it.
    repeats: bool = False  # Whether this is the body of a loop.


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """The inside of a loop or of a branch."""

    scope: Scope  # The scope of the nodes that are computed inside.
    mask: "Node"  # A loop repeats while this is true, and a branch is taken where it is.
    params: Sequence["Node"]  # The values that a loop carries, at the start of a turn. A branch has none.
    results: Sequence["Node"]  # Those values at the end of the turn, or the values that the branch changes.


def _binary(op: Op) -> Callable[["Node", "Node | float"], "Node"]:
    """The method of `Node` that applies this operation."""
    return lambda left, right: left.graph.apply(op, left, right if type(right) is Node else left.alike(right))


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """One scalar of one lane, or a buffer of them. Arithmetic on nodes adds nodes to their graph."""

    graph: "Graph"  # The graph that made it.
    op: Op  # The operation that computes it.
    dtype: np.dtype
    args: tuple["Node", ...]  # The operands.
    detail: Any  # What else the operation needs, such as a constant's value. `Op` says what that is for each one.
    scope: Scope  # The loop or branch in which it is computed.
    order: float = dataclasses.field(default_factory=itertools.count().__next__)  # It comes after its operands.
    size: int = 0  # The number of scalars in it, if it is a buffer.
    uniform: bool = False  # It is known to have the same value in all lanes, as a loop's counter has.
    protected: bool = False  # It is part of a model's own arithmetic, and must be rounded as it is written.
    vanishes: bool = False  # It is a product with a factor of zero, and so is either zero or NaN.
    finite_with: "Node | None" = None  # A node that is finite exactly when this one is, such as the angle of a sine.
    known: bool = False  # It is a constant, whose value is known while the graph is being built.

    def equals(self, value: float) -> bool:
        """Whether it is a constant with this value."""
        return self.known and bool(self.detail == value)

    def apply(self, op: Op, *others: "Node | float") -> "Node":
        return self.graph.apply(op, self, *map(self.alike, others))

    def alike(self, value: "Node | float") -> "Node":
        """A number as a constant of this node's type. A node is returned as it is."""
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    __add__ = _binary(Op.ADD)
    __sub__ = _binary(Op.SUB)
    __mul__ = _binary(Op.MUL)
    __truediv__ = _binary(Op.DIV)
    __and__ = _binary(Op.AND)
    __or__ = _binary(Op.OR)
    __lt__ = _binary(Op.LT)
    __gt__ = _binary(Op.GT)
    # These two compare values. The operators == and != compare the nodes themselves, so that nodes can be keys.
    eq = _binary(Op.EQ)
    ne = _binary(Op.NE)

    def __neg__(self) -> "Node":
        return self.apply(Op.NEG)

    def __abs__(self) -> "Node":
        return self.apply(Op.ABS)

    def __invert__(self) -> "Node":
        return self.apply(Op.XOR, self.graph.constant(~np.zeros((), self.dtype), self.dtype))

    def where(self, yes: "Node | float", no: "Node | float") -> "Node":
        """`yes` where this node is true, else `no`. One of the two is a node."""
        model = yes if isinstance(yes, Node) else no
        assert isinstance(model, Node)
        return self.graph.select(self, model.alike(yes), model.alike(no))

    def convert(self, dtype: np.dtype) -> "Node":
        if dtype == self.dtype:
            return self
        if self.known:
            return self.graph.constant(self.detail.astype(dtype), dtype)
        return self.ne(0) if dtype == BOOL else self.graph.node(Op.CONVERT, dtype, (self,))

    def reinterpret(self, dtype: np.dtype) -> "Node":
        """The same bits, read as another type."""
        if self.known:
            return self.graph.constant(self.detail.view(dtype), dtype)
        return self.graph.node(Op.BITCAST, dtype, (self,))

    def copy(self) -> "Node":
        """The same buffer in memory of its own, which stays as it is when this one's is overwritten."""
        return self.graph.node(Op.STORE, self.dtype, (self, self.graph.constant(0, INDEX)), size=self.size)


Body = Callable[[list[Node]], list[Node]]  # It adds the inside of a loop or a branch to the graph.


def call(name: str, *args: Node) -> Node:
    """Leave one of the `FUNCTIONS` whole, for a device that has it."""
    dtype = args[0].dtype
    return args[0].graph.node(Op.FUNCTION, dtype, tuple(arg.convert(dtype) for arg in args), name)


class Graph:
    """Makes nodes. One that exists already is returned again, and one whose arguments are constants is computed now."""

    def __init__(self) -> None:
        self.top = Scope(0)
        self._depths = itertools.count(1)
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._protecting = False

    @property
    def made(self) -> int:
        """The number of nodes so far."""
        return len(self._nodes)

    def forget(self) -> None:
        """Let go of the nodes. They refer back to the graph, so otherwise only the slow collector could free them."""
        self._nodes.clear()

    @contextlib.contextmanager
    def protecting(self, protect: bool) -> Iterator[None]:
        """A context in which the operations that are applied are `protected`, or are not."""
        before, self._protecting = self._protecting, protect
        try:
            yield
        finally:
            self._protecting = before

    def node(self, op: Op, dtype: np.dtype, args: tuple[Node, ...] = (), detail: object = None, size: int = 0) -> Node:
        key = (op, dtype, args, detail)
        if (found := self._nodes.get(key)) is None:
            if len(self._nodes) > MAX_NODES:
                raise UnsupportedError(f"a step takes more than {MAX_NODES:,} operations")
            scope, uniform = self.top, bool(args) or op != Op.INPUT
            for arg in args:
                scope, uniform = arg.scope if arg.scope.depth > scope.depth else scope, uniform and arg.uniform
            found = self._nodes[key] = Node(self, op, dtype, args, detail, scope, size=size, uniform=uniform)
        return found

    def constant(self, value: float | np.generic | np.ndarray, dtype: np.dtype) -> Node:
        if dtype.kind not in "biuf" or dtype == np.float16:
            raise UnsupportedError(f"it computes in {dtype}")
        scalar = dtype.type(value)
        key = (Op.CONSTANT, dtype, scalar.tobytes())
        if (found := self._nodes.get(key)) is None:
            found = self._nodes[key] = Node(self, Op.CONSTANT, dtype, (), scalar, self.top, uniform=True, known=True)
        return found

    def apply(self, op: Op, *args: Node) -> Node:
        """Most of the time for a graph is spent here, so the commonest case passes few tests."""
        a, b = args[0], args[-1]
        dtype = BOOL if op in COMPARISONS else a.dtype
        if a.known and b.known and op in _FOLDS:
            return self.constant(_FOLDS[op](*[arg.detail for arg in args]), dtype)
        if op in _COMMUTATIVE and (a.known, a.order) > (b.known, b.order):
            args = b, a
        special = a.known or b.known or a is b or a.vanishes or b.vanishes
        if special and (simpler := self._simplify(op, *args)):
            return simpler
        node = self.node(op, dtype, args)
        node.protected |= self._protecting
        node.vanishes = special and op == Op.MUL and (a.equals(0) or a.vanishes or b.equals(0) or b.vanishes)
        return node

    def _simplify(self, op: Op, a: Node, b: Node | None = None, *_: Node) -> Node | None:
        """A simpler node with the same value, by identities such as x + 0 = x, or None if there is none."""
        if b is None:
            return a.args[0] if op == a.op == Op.NEG else None
        if (op in (Op.ADD, Op.SUB, Op.OR, Op.XOR) and b.equals(0)) or (op in (Op.MUL, Op.DIV) and b.equals(1)):
            return a
        if op in (Op.AND, Op.OR) and a.dtype == BOOL and (b.equals(True) or a is b):
            return a if op == Op.AND else b
        if op == Op.MUL and b.equals(-1):
            return -a
        if self._protecting:  # The identities below are wrong for NaN, for infinity or for the sign of a zero.
            return None
        # Taking 0 * x as 0 removes the zeros of a Butcher tableau and of a Jacobian.
        # A Runge-Kutta stage that is NaN still reaches the error estimate, through the later stages that use it.
        if op in (Op.MUL, Op.AND) and (b.equals(0) or a.vanishes or b.vanishes):
            return a.alike(0)
        if op == Op.DIV and a.equals(0) and not b.known:
            return a
        if op == Op.SUB and a.equals(0):
            return -b
        return None

    def select(self, mask: Node, yes: Node, no: Node) -> Node:
        if mask.known or yes is no:
            return no if mask.equals(False) else yes
        return self.node(Op.SELECT, yes.dtype, (mask, yes, no), size=yes.size)

    def loop(self, test: Callable[[list[Node]], Node], body: Body, start: list[Node], fixed: list[Node]) -> list[Node]:
        """Each lane repeats `body` while `test` holds. What depends on `fixed` alone falls outside the loop."""
        counters = {i for i, node in enumerate(start) if node.uniform and node.dtype.kind in "iu" and not node.size}
        region = self._turn(test, body, start, counters)
        changed = [new is not param for param, new in zip(region.params, region.results, strict=True)]
        # An empty buffer that no turn fills is not carried, since it would only take up memory.
        kept = [i for i, x in enumerate(start) if changed[i] or x.op != Op.PACK or x.args]
        region = Region(region.scope, region.mask, [region.params[i] for i in kept], [region.results[i] for i in kept])
        loop = self.node(Op.LOOP, BOOL, (*(start[i] for i in kept), *fixed), region)
        carried = ((at, i) for at, i in enumerate(kept) if changed[i])
        ends = {i: self.node(Op.RESULT, start[i].dtype, (loop,), at, start[i].size) for at, i in carried}
        return [ends.get(i, x) for i, x in enumerate(start)]

    def _turn(self, test: Callable[[list[Node]], Node], body: Body, start: list[Node], counters: set[int]) -> Region:
        """The inside of a loop. The values numbered `counters` are taken to be `uniform`, unless that proves wrong."""
        scope = Scope(next(self._depths), repeats=True)
        params = [_stand_in(node, Op.PARAM, (), scope, i in counters) for i, node in enumerate(start)]
        mask = test(params)
        if counters and not mask.uniform:
            return self._turn(test, body, start, set())
        results = body(params)
        if varying := {i for i in counters if not results[i].uniform}:
            return self._turn(test, body, start, counters - varying)
        # Buffers are handed to the next turn one by one, so one that changes its place might be overwritten first.
        pairs = zip(results, params, strict=True)
        return Region(scope, mask, params, [x.copy() if x.size and x is not y and x in params else x for x, y in pairs])

    def count(
        self, turns: int, body: Callable[[Node, list[Node]], list[Node]], start: list[Node], fixed: list[Node]
    ) -> list[Node]:
        """A loop that runs `turns` times. `body` gets the turn's number and the carried values."""
        start = [self.constant(0, INDEX), *start]
        return self.loop(lambda now: now[0] < turns, lambda now: [now[0] + 1, *body(now[0], now[1:])], start, fixed)[1:]

    def branch(self, mask: Node, body: Body, operands: Sequence[Node], otherwise: Sequence[Node]) -> list[Node]:
        """`body(operands)` where `mask` holds, else `otherwise`. The work is skipped when no lane needs it."""
        if mask.known:
            return body(list(operands)) if mask.detail else list(otherwise)
        scope = Scope(next(self._depths))
        inner = {x: _stand_in(x, Op.ALIAS, (x,), scope, x.uniform) for x in operands if not x.known}
        results = body([inner.get(node, node) for node in operands])
        changed = [i for i, node in enumerate(otherwise) if results[i] is not inner.get(node, node)]
        region = Region(scope, mask, (), [results[i] for i in changed])
        branch = self.node(Op.BRANCH, BOOL, (*(otherwise[i] for i in changed), mask, *operands), region)
        merged = list(otherwise)
        for position, i in enumerate(changed):
            merged[i] = self.node(Op.RESULT, merged[i].dtype, (branch,), position, merged[i].size)
        return merged


def _stand_in(node: Node, op: Op, args: tuple[Node, ...], scope: Scope, uniform: bool) -> Node:
    """A node of the same type and size, which belongs to a loop or a branch."""
    return Node(node.graph, op, node.dtype, args, None, scope, size=node.size, uniform=uniform)
