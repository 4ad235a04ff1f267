"""Order the body of a loop so that fewer values are alive at once, and fewer are spilt from registers to memory.

Only the order changes, and so no result does.
"""

import collections
from collections.abc import Sequence

from jaxscan.compiler import passes
from jaxscan.compiler.graph import Node, Op, Region, Scope
from jaxscan.compiler.passes import Readers

_LARGEST_GROUP = 100  # No more nodes than this are brought forward at once, which keeps the search short.


def schedule(readers: Readers) -> dict[Scope, list[Node]]:
    """As `passes.schedule`, but with the body of each loop reordered by `_reorder`."""
    members = passes.by_scope(readers)
    loops = {scope: _reorder(nodes, readers) for scope, nodes in members.items() if scope.repeats}
    return collections.defaultdict(list, members | loops)


def _reorder(nodes: Sequence[Node], readers: Readers) -> list[Node]:
    """Once a value is computed, bring forward all that reads it, if that reduces the number of live values.

    Halfway through a Runge-Kutta step, this exchanges the stages so far for the partial sums of the stages to come.
    """
    waiting, order = set(nodes), []
    for node in (node for node in nodes if node in waiting):
        waiting.remove(node)
        order.append(node)
        group = _consumers(node, readers, waiting)
        if _freed(group, readers, waiting) > 0:
            waiting -= group
            order += sorted(group, key=lambda node: node.order)
    return order


def _consumers(value: Node, readers: Readers, waiting: set[Node]) -> set[Node]:
    """The readers of a value and the waiting nodes that they need, or nothing if they can't all be computed now."""
    group, stack = set[Node](), list(readers[value])
    while stack:
        node = stack.pop()
        if node is None or node not in waiting or isinstance(node.detail, Region) or len(group) > _LARGEST_GROUP:
            return set()
        if node not in group:
            group.add(node)
            stack += [arg for arg in node.args if arg in waiting]
    return group


def _freed(group: set[Node], readers: Readers, waiting: set[Node]) -> int:
    """The net number of live values that computing this group would free."""

    def ends(value: Node) -> bool:
        return all(x and x.scope is value.scope and (x in group or x not in waiting) for x in readers[value])

    operands = {arg for node in group for arg in node.args if arg.scope is node.scope} - group
    return sum(map(ends, operands)) - sum(not ends(node) for node in group)


def by_expressions(readers: Readers) -> dict[Scope, list[Node]]:
    """As `passes.schedule`, but in a counted loop a value that has one reader comes just before that reader.

    JAX applies each operation to a whole row before the next, and a long row doesn't fit into the registers.
    """
    members = passes.by_scope(readers)
    for scope in [node.detail.scope for node in readers if node.op == Op.LOOP and node.detail.mask.uniform]:
        members[scope] = _depth_first(members[scope], readers)
    return members


def _depth_first(nodes: Sequence[Node], readers: Readers) -> list[Node]:
    def is_scalar(node: Node | None) -> bool:
        return bool(node and node.scope is nodes[0].scope and not node.size and not isinstance(node.detail, Region))

    waiting = {node for node in nodes if len(readers[node]) == 1 and is_scalar(node) and is_scalar(readers[node][0])}
    order, stack = [], [node for node in reversed(nodes) if node not in waiting]
    while stack:
        if operands := [arg for arg in stack[-1].args if arg in waiting]:
            waiting.difference_update(operands)
            stack += reversed(operands)
        else:
            order.append(stack.pop())
    return order
