"""A program of scalar operations, with constants folded and equal expressions shared as it is built."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

BOOL, INT64, FLOAT64 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
MAX_NODES = 60_000  # LLVM's time grows faster than the program; beyond this it takes minutes

_FOLDS: dict[str, Callable[..., Any]] = COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor"}


class UnsupportedError(Exception):
    """The program can't run on vector lanes. The message completes "because ..."."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scope:
    """The whole program, a loop or a branch. A node belongs to the innermost scope of its arguments."""

    depth: int
    repeats: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """A loop, which maps `params` to `results` while `mask` holds; or a branch, taken where `mask` holds."""

    scope: Scope
    mask: "Node"
    params: Sequence["Node"]
    results: Sequence["Node"]


class Node:
    """One scalar of one lane. `detail` is a constant's value, an input's slot, a `Region` and so on."""

    __slots__ = ("args", "detail", "dtype", "graph", "op", "order", "scope")

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, args: tuple["Node", ...], detail: Any, scope: Scope
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail, self.scope = graph, op, dtype, args, detail, scope
        self.order = next(graph.counter)

    @property
    def known(self) -> bool:
        return self.op == "constant"

    def equals(self, value: Any) -> bool:
        return self.op == "constant" and bool(self.detail == value)

    def apply(self, op: str, *others: "Node | float") -> "Node":
        return self.graph.apply(op, self, *map(self.alike, others))

    def alike(self, value: "Node | float") -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def __add__(self, other: "Node | float") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.apply("div", other)

    def __and__(self, other: "Node | int") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Node | int") -> "Node":
        return self.apply("or", other)

    def __lt__(self, other: "Node | float") -> "Node":
        return self.apply("lt", other)

    def __gt__(self, other: "Node | float") -> "Node":
        return self.apply("gt", other)

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self.apply("xor", self.graph.constant(~np.zeros((), self.dtype), self.dtype))

    def where(self, yes: "Node | float", no: "Node | float") -> "Node":
        """`yes` where this node is true, else `no`. One of the two is a node."""
        model = yes if isinstance(yes, Node) else no
        assert isinstance(model, Node)
        return self.graph.select(self, model.alike(yes), model.alike(no))

    def convert(self, dtype: np.dtype) -> "Node":
        if dtype == self.dtype:
            return self
        if self.known:
            with np.errstate(all="ignore"):
                return self.graph.constant(self.detail.astype(dtype), dtype)
        return self.apply("ne", 0) if dtype == BOOL else self.graph.node("convert", dtype, (self,))

    def reinterpret(self, dtype: np.dtype) -> "Node":
        if self.known:
            return self.graph.constant(self.detail.view(dtype), dtype)
        return self.graph.node("bitcast", dtype, (self,))


class Graph:
    def __init__(self) -> None:
        self.counter = itertools.count()
        self.top = Scope(0)
        self._depths = itertools.count(1)
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), detail: Any = None) -> Node:
        key = (op, dtype, args, detail)
        if (found := self._nodes.get(key)) is None:
            if len(self._nodes) > MAX_NODES:
                raise UnsupportedError(f"a step takes more than {MAX_NODES:,} operations")
            scope = max((arg.scope for arg in args), key=lambda scope: scope.depth, default=self.top)
            found = self._nodes[key] = Node(self, op, dtype, args, detail, scope)
        return found

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        if dtype.kind not in "biuf" or dtype == np.float16:
            raise UnsupportedError(f"it computes in {dtype}")
        scalar = dtype.type(value)
        key = ("constant", dtype, scalar.tobytes())
        if (found := self._nodes.get(key)) is None:
            found = self._nodes[key] = Node(self, "constant", dtype, (), scalar, self.top)
        return found

    def apply(self, op: str, *args: Node) -> Node:
        dtype = BOOL if op in COMPARISONS else args[0].dtype
        if op in _FOLDS and all(arg.known for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(arg.detail for arg in args)), dtype)
        if op in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda arg: (arg.known, arg.order)))
        return self._simplify(op, *args) or self.node(op, dtype, args)

    def _simplify(self, op: str, a: Node, b: Node | None = None, *_: Node) -> Node | None:
        if b is None:
            return a.args[0] if op == a.op == "neg" else None
        if (op in ("add", "sub", "or", "xor") and b.equals(0)) or (op in ("mul", "div") and b.equals(1)):
            return a
        # 0 * x -> 0 drops a tableau's and a Jacobian's zeros. A NaN stage still reaches the error estimate, through
        # the later stages that use it.
        if op in ("mul", "and") and b.equals(0):
            return b
        if op == "div" and a.equals(0) and not b.known:
            return a
        if op in ("and", "or") and a.dtype == BOOL and (b.equals(True) or a is b):
            return a if op == "and" else b
        if op == "mul" and b.equals(-1):
            return -a
        if op == "sub" and a.equals(0):
            return -b
        return None

    def select(self, mask: Node, yes: Node, no: Node) -> Node:
        if mask.known or yes is no:
            return no if mask.equals(False) else yes
        return self.node("select", yes.dtype, (mask, yes, no))

    def loop(
        self,
        test: Callable[[list[Node]], Node],
        body: Callable[[list[Node]], list[Node]],
        start: Sequence[Node],
        captured: Sequence[Node],
    ) -> list[Node]:
        """Each lane repeats `body` while `test` holds. What depends on `captured` alone falls outside the loop."""
        scope = Scope(next(self._depths), repeats=True)
        params = [Node(self, "param", node.dtype, (), None, scope) for node in start]
        region = Region(scope, test(params), params, body(params))
        loop = self.node("loop", BOOL, (*start, *captured), region)
        return [
            first if last is param else self.node("result", first.dtype, (loop,), i)
            for i, (first, param, last) in enumerate(zip(start, params, region.results, strict=True))
        ]

    def branch(
        self, mask: Node, body: Callable[[list[Node]], list[Node]], operands: Sequence[Node], otherwise: Sequence[Node]
    ) -> list[Node]:
        """`body(operands)` where `mask` holds, else `otherwise`. The work is skipped when no lane needs it."""
        if mask.known:
            return body(list(operands)) if mask.detail else list(otherwise)
        scope = Scope(next(self._depths))
        inner = {node: Node(self, "alias", node.dtype, (node,), None, scope) for node in operands if not node.known}
        results = body([inner.get(node, node) for node in operands])
        changed = [i for i, node in enumerate(otherwise) if results[i] is not inner.get(node, node)]
        region = Region(scope, mask, (), [results[i] for i in changed])
        branch = self.node("branch", BOOL, (*(otherwise[i] for i in changed), mask, *operands), region)
        merged = list(otherwise)
        for position, i in enumerate(changed):
            merged[i] = self.node("result", merged[i].dtype, (branch,), position)
        return merged


def needed(roots: Iterable[Node]) -> list[Node]:
    """Everything that the roots need, in the order in which it was made."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            stack += operands(node)
    return sorted(seen, key=lambda node: node.order)


def operands(node: Node) -> Sequence[Node]:
    if isinstance(region := node.detail, Region):
        return (*node.args[: len(region.results)], region.mask, *region.results)
    return node.args
