"""Turn a jaxpr into a graph of scalar operations. Whatever is not understood raises `UnsupportedError`."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxscan.compiler import arrays, buffers, unrolling, written
from jaxscan.compiler.arrays import Nodes, nodes
from jaxscan.compiler.buffers import Buffer, Value
from jaxscan.compiler.elementwise import ELEMENTWISE
from jaxscan.compiler.graph import INDEX, Body, Graph, Node, Op, UnsupportedError, call
from jaxscan.compiler.primitives import Primitives, chooses, typed
from jaxscan.loops import by_rows

# In scalars outside buffers. A larger argument would exceed `MAX_NODES` too, but only after a long time.
_MAX_STATE = 12_000
# In turns. A `while` loop that is known to end within these, such as a solver's loop over its stages, is unrolled.
_MAX_UNROLLED = 64
_MAX_SORTED = 16  # A longer vector is sorted in a loop.
_TAKE_BUFFERS = {*written.CALLS, "cond", "while", "scan"}


class Flattener(Primitives):
    """Interprets a whole jaxpr, with its loops and branches, on arrays of nodes and on buffers."""

    def inline(self, closed: ClosedJaxpr | Jaxpr, args: Sequence[Value]) -> list[Any]:
        """Add the jaxpr's operations on these arguments to the graph, and return its results."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known_values = zip(jaxpr.constvars, consts, strict=True)
        env: dict[Var, Value] = {var: arrays.constants(self.graph, x, typed(var).dtype) for var, x in known_values}
        env.update(zip(jaxpr.invars, args, strict=True))

        def read(var: Var | Literal) -> Value:
            dtype = typed(var).dtype
            return arrays.constants(self.graph, var.val, dtype) if isinstance(var, Literal) else env[var]

        for eqn in jaxpr.eqns:
            result = self._apply(eqn, [read(var) for var in eqn.invars])
            for var, value in zip(eqn.outvars, result if isinstance(result, list) else [result], strict=True):
                array = env[var] = value if isinstance(value, Buffer) else nodes(value)
                first = array.node if isinstance(array, Buffer) else next(array.flat, typed(var))
                # A primitive whose meaning shifts between releases of JAX must not slip through.
                if array.shape != typed(var).shape or first.dtype != typed(var).dtype:
                    raise UnsupportedError(f"it uses {eqn.primitive.name} in an unknown way")
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, eqn: JaxprEqn, args: list[Any]) -> Value | list[Any]:
        """Apply a primitive. Buffers stay whole if it can deal with them."""
        name = eqn.primitive.name
        if name in buffers.RULES and (result := buffers.RULES[name](args, eqn.params)) is not None:
            return result
        return self.equation(eqn, args if name in _TAKE_BUFFERS else [*map(buffers.unpacked, args)])

    def _on_cond(self, eqn: JaxprEqn, args: list[Any]) -> list[Value]:
        which, branches = args[0].item(), eqn.params["branches"]
        if which.known:
            return self.inline(branches[int(which.detail)], args[1:])
        operands = _plain(args[1:])
        results = _plain(self.inline(branches[0], operands))
        for i, branch in enumerate(branches[1:], 1):
            body = self._flat_function(branch, [], operands, results)
            results = _shaped(self.graph.branch(chooses(which, i), body, _flat(operands), _flat(results)), results)
        return results

    def _on_while(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """The operands are the test's constants, then the body's constants, then the values that the loop carries."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        i, j = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        if test.out_avals[0].ndim:
            return [*self._traced(_until_all_end(test, body, i, j), eqn.invars, cast(list[Nodes], args))]
        carry = args[j:]
        for _ in range(_MAX_UNROLLED):
            proceed = self.inline(test, args[:i] + carry)[0].item()
            if proceed.equals(False):
                return carry
            if not proceed.known:
                break
            carry = self.inline(body, args[i:j] + carry)
        else:
            carry = args[j:]
        carry = _carried(carry)
        going = self._flat_function(test, args[:i], carry, [nodes(None)])
        turn = self._flat_function(body, args[i:j], carry, carry)
        return _shaped(self.graph.loop(lambda now: going(now)[0], turn, _flat(carry), buffers.sources(args[:j])), carry)

    def _on_scan(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """The operands are constants, then carried values, then arrays with a row for each turn.

        The parameters that count these vary between releases of JAX. So an array with a row for each turn is
        recognised by having one more axis outside the body than inside it.
        """
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        stacked = sum(arg.ndim > aval.ndim for arg, aval in zip(args, body.in_avals, strict=True))
        carried = sum(typed(var).ndim == aval.ndim for var, aval in zip(eqn.outvars, body.out_avals, strict=True))
        i, j = len(args) - stacked - carried, len(args) - stacked
        with_rows = *eqn.invars[j:], *eqn.outvars[carried:]
        complex_rows = any(jax.dtypes.issubdtype(typed(var).dtype, np.complexfloating) for var in with_rows)
        over_buffers = any(buffers.is_large(typed(var).shape) for var in (*eqn.invars[i:], *eqn.outvars))
        # A buffer holds only real numbers. And to take one apart makes long code, however short the turns are.
        if not complex_rows and (over_buffers or not unrolling.is_unrolled(eqn)):
            with contextlib.suppress(UnsupportedError):  # The body may need its index to be a constant.
                return self._counted_loop(eqn, args[:i], _carried(args[i:j]), args[j:])
        carry, rows = args[i:j], [np.empty(typed(var).shape, object) for var in eqn.outvars[carried:]]
        for turn in reversed(range(length)) if eqn.params["reverse"] else range(length):
            index = self.graph.constant(turn, INDEX)
            results = self.inline(body, args[:i] + carry + [buffers.read(arg, index) for arg in args[j:]])
            carry = results[:carried]
            for row, result in zip(rows, results[carried:], strict=True):
                row[turn] = buffers.unpacked(result)[()]
        return [*carry, *rows]

    def _counted_loop(self, eqn: JaxprEqn, fixed: list[Value], carry: list[Value], stacks: list[Value]) -> list[Value]:
        """A scan as a loop, which also carries a buffer for each result that has a row for each turn."""
        length, start, outputs = eqn.params["length"], _flat(carry), [*map(typed, eqn.outvars[len(carry) :])]
        layouts: list[tuple[int | Node, ...]] = []

        def turn(count: Node, now: list[Node]) -> list[Node]:
            index = count.alike(length - 1) - count if eqn.params["reverse"] else count
            rows = [buffers.read(stack, index) for stack in stacks]
            results = self.inline(eqn.params["jaxpr"], [*fixed, *_shaped(now, carry), *rows])
            pairs = zip(now[len(start) :], results[len(carry) :], strict=True)
            collected = [buffers.collect(buffer, index, buffers.unpacked(row)) for buffer, row in pairs]
            layouts[:] = [columns for _, columns in collected]
            return [*_flat(_like(results[: len(carry)], carry)), *(buffer for buffer, _ in collected)]

        blank = [buffers.empty(self.graph, output.shape, output.dtype) for output in outputs]
        ends = self.graph.count(length, turn, start + blank, buffers.sources(fixed + stacks))
        return [*_shaped(ends, carry), *map(Buffer, ends[len(start) :], (x.shape for x in outputs), layouts)]

    def _on_sort(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Long vectors are sorted by odd-even transposition, which is stable and takes as many passes as entries."""
        if args[0].ndim > 1 or args[0].size <= _MAX_SORTED or eqn.params["num_keys"] != 1:
            return super()._on_sort(eqn, args)
        size = args[0].size

        def two_passes(_: Node, now: list[Node]) -> list[Node]:
            table = nodes(now).reshape(-1, size)
            for i in *range(0, size - 1, 2), *range(1, size - 1, 2):
                table[:, i : i + 2] = arrays.sort([*table[:, i : i + 2]], 0, ELEMENTWISE["lt_to"])
            return [*table.flat]

        return [*nodes(self.graph.count((size + 1) // 2, two_passes, _flat(args), [])).reshape(-1, size)]

    def _flat_function(
        self, jaxpr: ClosedJaxpr, fixed: list[Value], operands: Sequence[Value], results: Sequence[Value]
    ) -> Body:
        """The jaxpr as a function of flat lists. After the `fixed` operands, all have the forms of these examples."""
        return lambda flat: _flat(_like(self.inline(jaxpr, fixed + _shaped(flat, operands)), results))


def _until_all_end(test: ClosedJaxpr, body: ClosedJaxpr, i: int, j: int) -> Callable[..., list[jax.Array]]:
    """Under `vmap`, a loop's test has an entry for each row of its values. This is the same loop with a single test."""

    def loop(*args: jax.Array) -> list[jax.Array]:
        def wanted(carry: list[jax.Array]) -> jax.Array:
            return jaxpr_as_fun(test)(*args[:i], *carry)[0]

        def turn(carry: list[jax.Array]) -> list[jax.Array]:
            return by_rows(wanted(carry), jaxpr_as_fun(body)(*args[i:j], *carry), carry)

        return jax.lax.while_loop(lambda carry: wanted(carry).any(), turn, [*args[j:]])

    return loop


def _plain(parts: Sequence[Value]) -> list[Value]:
    """The forms in which a branch takes and leaves these arrays."""
    return [buffers.packed(x) if isinstance(x, Buffer) and all(x.shape) else buffers.unpacked(x) for x in parts]


def _carried(parts: Sequence[Value]) -> list[Value]:
    """The forms in which a loop or a point's state holds these arrays."""
    large = [buffers.is_large(part.shape) and not arrays.is_complex(part) for part in parts]
    return [buffers.packed(x) if is_large else buffers.unpacked(x) for x, is_large in zip(parts, large, strict=True)]


def _like(parts: Sequence[Value], examples: Sequence[Value]) -> list[Value]:
    """The arrays as buffers where the examples are buffers, and otherwise as scalars."""
    pairs = zip(parts, examples, strict=True)
    return [buffers.packed(part) if isinstance(like, Buffer) else buffers.unpacked(part) for part, like in pairs]


def _flat(parts: Sequence[Value]) -> list[Node]:
    """One node for each scalar, and one for each buffer, which must be plain."""
    return [node for part in parts for node in ([part.node] if isinstance(part, Buffer) else arrays.scalars(part))]


def _shaped(flat: Sequence[Node], like: Sequence[Value]) -> list[Value]:
    """Undo `_flat`: arrange a list in arrays with the forms of those in `like`."""
    source = iter(flat)
    return [Buffer.plain(next(source), x.shape) if isinstance(x, Buffer) else arrays.filled(source, x) for x in like]


def _inputs(graph: Graph, position: int, example: object) -> list[Value]:
    """The arrays of one argument. Their scalars and buffers are numbered together."""
    leaves, numbers = jax.tree.leaves(example), itertools.count()
    if sum(leaf.size for leaf in leaves if not buffers.is_large(leaf.shape)) > _MAX_STATE:
        raise UnsupportedError(f"a point carries more than {_MAX_STATE:,} numbers")

    def new(leaf: jax.ShapeDtypeStruct, size: int = 0) -> Node:
        return graph.node(Op.INPUT, np.dtype(leaf.dtype), (), (position, next(numbers)), size)

    def value(leaf: Any) -> Value:
        if buffers.is_large(leaf.shape):
            return Buffer.plain(new(leaf, leaf.size), leaf.shape)
        return nodes([new(leaf) for _ in range(leaf.size)]).reshape(leaf.shape)

    return [*map(value, leaves)]


def flatten(function: Callable[..., object], *examples: object, expand: Callable[..., Node] = call) -> list[Node]:
    """The scalars of `function`'s result, in terms of `input` nodes numbered (argument, scalar).

    A large matrix, in an argument or in the result, is one node: a buffer. `expand(name, *args)` gives the node for one
    of the `FUNCTIONS`, which by default is left whole.
    """
    graph = Graph()
    args = [array for position, example in enumerate(examples) for array in _inputs(graph, position, example)]
    with unrolling.flattening():
        jaxpr, _ = written.trace(function, *examples)
    try:
        with np.errstate(all="ignore"):  # A constant may fold to infinity or NaN, just as it would on a device.
            flattener = Flattener(graph, expand)
            results = flattener.checked(_flat(_carried(flattener.inline(jaxpr, args))))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise UnsupportedError(f"JAX {jax.__version__} traces it in an unknown way ({error!r})") from error
    # The results may replace the first argument, one by one.
    return [x.copy() if x.size and x.op == Op.INPUT and x.detail != (0, i) else x for i, x in enumerate(results)]
