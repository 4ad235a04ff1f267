"""Keep one copy of a function such as the sine, for a program that has hundreds of uses for it."""

from collections.abc import Callable

from jaxscan.compiler import Node, Op, call
from jaxscan.compiler.graph import Graph
from jaxscan.engines.simd.functions import expand

PREFIX = "shared."  # It marks the name of such a function in a graph. The others are those of the C library.


def expanding(most: int) -> Callable[..., Node]:
    """As `expand`, but once the graph has so many nodes, a function is called and not written out again."""
    found: dict[tuple[str | Node, ...], Node] = {}

    def function(name: str, *args: Node) -> Node:
        if (key := (name, *args)) not in found:
            inline = args[0].graph.made < most or any(arg.known for arg in args)
            found[key] = expand(name, *args) if inline else call(PREFIX + name, *args)
        return found[key]

    return function


def body(node: Node) -> Node:
    """The result of the function that this node calls. Its inputs are the first slots of the second argument."""
    graph = Graph()
    inputs = [graph.node(Op.INPUT, node.dtype, (), (1, i)) for i in range(len(node.args))]
    return expand(node.detail.removeprefix(PREFIX), *inputs)
