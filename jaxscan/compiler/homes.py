"""Find the buffers that can be changed where they lie in a point's state.

A round changes a few rows of a delayed flow's history. Copying all of it would take far longer, and on a GPU more
memory than a thread can have.
"""

from collections.abc import Iterator, Mapping
from typing import TypeVar

from jaxscan.compiler import passes
from jaxscan.compiler.graph import Node, Op, Region

Place = TypeVar("Place")


def find(stores: Mapping[Place, Node], users: passes.Readers) -> dict[Node, Place]:
    """Map earlier versions of the stored buffers to the place in the state that they may share.

    A store to the place i replaces entry i of the first argument, unless no buffer is read from that argument. A
    version may share the place if it comes from the one before by changing rows, after the last read of that one. The
    first version is the place's own content, or a new buffer. In a loop, the version is the `PARAM`.
    """
    in_place = passes.stores_in_place(users)
    regions = {node.detail.scope: node for node in users if isinstance(node.detail, Region)}
    blank = not any(node.op == Op.INPUT and node.size for node in users)

    def readings(node: Node, but: Node | None = None) -> Iterator[float]:
        """When it is read, counting a region as one moment. An entry may be loaded only when it is used."""
        for user in (user for user in users[node] if user is not but or user is None):
            if user is None:
                yield float("inf")
            elif user.op in (Op.ROW, Op.LOAD):
                yield from readings(user)
            else:
                while user.scope is not node.graph.top:
                    user = regions[user.scope]
                yield user.order

    def versions(node: Node, position: int) -> list[Node] | None:
        if node.op in (Op.INPUT, Op.PACK):
            return [node] if node.detail == (0, position) or (blank and node.op == Op.PACK) else None
        if node.op == Op.STORE and blank:
            writer, source, version = node, node.args[0], node
        elif node.op == Op.RESULT and node.args[0].detail.results[node.detail] in in_place:
            writer = node.args[0]
            source, version = writer.args[node.detail], writer.detail.params[node.detail]
        else:
            return None
        free = users[source].count(writer) == 1 and all(time < writer.order for time in readings(source, writer))
        earlier = versions(source, position) if free else None
        return earlier and [*earlier, version]

    chains = {place: versions(root, i) or [] for i, (place, root) in enumerate(stores.items()) if root.size}
    return {node: place for place, chain in chains.items() if len(chain) > 1 for node in chain}
