"""What every code generator does to a finished graph: choose its arithmetic, and put its nodes in order.

A device's own compiler gets no licence to rewrite arithmetic. All rounding is decided here, node by node, so a point's
bits depend neither on its lane nor on its neighbours.
"""

import collections
import functools
import math
import operator
from collections.abc import Iterable, Sequence

from jaxscan.compiler.graph import BOOL, FLOAT64, Node, Region, Scope
from jaxscan.compiler.ops import COMPARISONS, ROUNDINGS, Op

Readers = dict[Node, list[Node | None]]  # See `readers`. The keys are all the needed nodes, in their order.
# One ulp in the argument of these can change the result by a whole unit.
_DISCONTINUOUS = {Op.CONVERT, *ROUNDINGS, *COMPARISONS}
# Nodes are numbered with integers. These offsets put a new node between a node and its neighbour.
_BEFORE, _AFTER = -0.25, 0.25
_ORDER = operator.attrgetter("order")
_MODERATE = 1e5  # The quotient of two constants within this factor of 1 makes no overflow likely.


def optimise(roots: Sequence[Node], scarce_divisions: bool = False) -> None:
    """Rewrite the graph in place for a device on which divisions are slow and multiply-adds are quick.

    A quotient that is `protected` keeps its value. It stays a division, unless the device has
    `scarce_divisions`: then in float64 it costs less to share a reciprocal and to correct the product.
    """
    share_reciprocals(roots, scarce_divisions)
    factor_sums(roots)
    fuse_multiply_adds(roots)


def share_reciprocals(roots: Sequence[Node], scarce_divisions: bool) -> None:
    """In a loop, turn a / b into a * (1 / b) if b serves several quotients or doesn't change from turn to turn.

    A quotient and its derivatives always share their divisor. One that is rounded or compared stays a division, since
    floor(6 / 3) must remain 2.
    """
    users, quotients = readers(roots), collections.defaultdict(list)
    for node, its_users in users.items():
        smooth = not any(user and user.op in _DISCONTINUOUS for user in its_users)
        if node.op == Op.DIV and node.dtype.kind == "f" and node.scope.repeats and smooth:
            quotients[node.args[1]].append(node)
    for divisor, group in quotients.items():
        reciprocal = _beside(divisor, _AFTER, Op.DIV, divisor.alike(1), divisor)
        for node in (node for node in group if len(group) > 1 or node.scope is not divisor.scope):
            dividend = node.args[0]
            if dividend.equals(1):
                node.op, node.args = Op.ALIAS, (reciprocal,)
            elif not node.protected or _has_exact_reciprocal(divisor):
                node.op, node.args = Op.MUL, (dividend, reciprocal)
            elif scarce_divisions and node.dtype == FLOAT64:
                _correct(node, reciprocal)


def _has_exact_reciprocal(node: Node) -> bool:
    """Whether it is a constant power of two, and far from the ends of any type's range."""
    return node.known and abs(math.frexp(node.detail)[0]) == 0.5 and 1e-30 < abs(node.detail) < 1e30


def _correct(node: Node, reciprocal: Node) -> None:
    """Compute a / b as q + (a - q b) r, where r = 1 / b and q = a r (Markstein, 1990).

    The correction is NaN if q, b or r is infinite, and then q itself is the answer.
    """
    (a, b), offsets = node.args, (_BEFORE * share for share in (1, 0.8, 0.6, 0.4, 0.2))
    rough = _beside(node, next(offsets), Op.ROUNDED_PRODUCT, a, reciprocal)
    negated = _beside(node, next(offsets), Op.NEG, rough)
    remainder = _beside(node, next(offsets), Op.FMA, negated, b, a)
    better = _beside(node, next(offsets), Op.FMA, remainder, reciprocal, rough)
    valid = _beside(node, next(offsets), Op.EQ, better, better)
    node.op, node.args = Op.SELECT, (valid, better, rough)


def factor_sums(roots: Sequence[Node]) -> None:
    """In a loop, turn h (a x + b y + ...) into (h a) (x + (b / a) y + ...), where a and b are constants.

    A stage of a Runge-Kutta step has such a sum for each number. They all share h a, so each saves a product.
    That is done only in float32, which is for speed. In float64 the tableau keeps its own numbers.
    """
    users, shared = readers(roots), dict[tuple[Node, Node, Scope], Node]()
    for node in (x for x in users if x.op == Op.MUL and x.dtype == "float32" and x.scope.repeats and not x.protected):
        h, total = node.args
        if not h.known and (terms := _multiples(total, users)):
            first, *others = terms
            x, a = first.args
            first.op, first.args = Op.ALIAS, (x,)
            for term in others:
                term.args = term.args[0], a.alike(term.args[1].detail / a.detail)
            node.args = shared.setdefault((h, a, node.scope), _beside(node, _BEFORE, Op.MUL, h, a)), total


def _multiples(total: Node, users: Readers) -> list[Node]:
    """The terms of a sum, if each is a product with a moderate constant, and nothing else reads any part of it."""
    terms, parts = [], [total]
    while parts:
        part = parts.pop()
        if part.protected or part.scope is not total.scope or len(users.get(part, ())) != 1:
            return []
        if part.op == Op.ADD:
            parts += part.args
        elif part.op == Op.MUL and part.args[1].known and 1 / _MODERATE < abs(part.args[1].detail) < _MODERATE:
            terms.append(part)
        else:
            return []
    return sorted(terms, key=_ORDER)


def fuse_multiply_adds(roots: Sequence[Node]) -> None:
    """Join each sum or difference with a product that it alone uses, unless it `_may_cancel`."""
    users = readers(roots)
    for node in [node for node in users if node.op in (Op.ADD, Op.SUB) and node.dtype.kind == "f"]:
        products = [x for x in node.args if x.op == Op.MUL and len(users[x]) == 1 and x.scope is node.scope]
        if not products or _may_cancel(node):
            continue
        (a, b), product_first = products[-1].args, products[-1] is node.args[0]
        c = node.args[1 if product_first else 0]
        if node.op == Op.SUB and product_first:
            c = _beside(node, _BEFORE, Op.NEG, c)
        elif node.op == Op.SUB:
            a = _beside(node, _BEFORE, Op.NEG, a)
        node.op, node.args = Op.MULTIPLY_ADD, (a, b, c)


def _may_cancel(node: Node) -> bool:
    """Whether a model sets two squares against each other. K * K - x * x is zero at x = K only if both are rounded."""
    terms = [x.args[0] if x.op == Op.NEG else x for x in node.args]
    return node.protected and all(x.known or (x.op == Op.MUL and x.args[0] is x.args[1]) for x in terms)


def schedule(roots: Iterable[Node]) -> dict[Scope, list[Node]]:
    """For each scope, the nodes that the roots need there, in an order in which they can be computed."""
    return by_scope(needed(roots))


def by_scope(nodes: Iterable[Node]) -> dict[Scope, list[Node]]:
    members = collections.defaultdict(list)
    for node in nodes:
        members[node.scope].append(node)
    return members


def stores_in_place(users: Readers) -> set[Node]:
    """The stores that need no copy of their buffer, if they are left until the end of a loop's turn.

    Each changes a buffer that its loop carries, and only the next turn reads it. All lanes must take that turn, unless
    each has a row of its own anyway.
    """
    return {
        new
        for loop in users
        if loop.op == Op.LOOP
        for old, new in zip(loop.detail.params, loop.detail.results, strict=True)
        if new.op == Op.STORE and new.args[0] is old and users[new] == [loop]
        if loop.detail.mask.uniform or not new.args[1].uniform
    }


def needed(roots: Iterable[Node]) -> list[Node]:
    """Everything that the roots need, in the order in which it was made."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            stack += operands(node)
    return sorted(seen, key=_ORDER)


def inputs_read(roots: Iterable[Node], argument: int) -> dict[Node, int]:
    """For each needed node, a bit for each scalar of this argument that it depends on. A product with zero has none."""
    reads = dict[Node, int]()
    for node in needed(roots):
        own = 1 << node.detail[1] if node.op == Op.INPUT and node.detail[0] == argument else 0
        bits = functools.reduce(operator.or_, (reads.get(x, 0) for x in operands(node)), own)
        reads[node] = 0 if node.vanishes else bits
    return reads


def operands(node: Node) -> Sequence[Node]:
    """The nodes that this one needs."""
    if isinstance(region := node.detail, Region):
        return (*node.args[: len(region.results)], region.mask, *region.results)
    return node.args


def readers(roots: Sequence[Node]) -> Readers:
    """The nodes that read each needed node. None stands for the caller, who reads the roots."""
    users: Readers = {node: [] for node in needed(roots)}
    for root in roots:
        users[root].append(None)
    for node in users:
        for operand in operands(node):
            users[operand].append(node)
    return users


def _beside(neighbour: Node, offset: float, op: Op, *args: Node) -> Node:
    """A new node that is computed just before or just after its neighbour, in the same scope."""
    dtype = BOOL if op in COMPARISONS else neighbour.dtype
    return Node(neighbour.graph, op, dtype, args, None, neighbour.scope, neighbour.order + offset)
