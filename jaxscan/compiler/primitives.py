"""JAX's primitives in terms of scalar operations. Whatever is not understood raises `UnsupportedError`."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxscan.compiler import arrays, sums, written
from jaxscan.compiler.arrays import Nodes, each, known
from jaxscan.compiler.elementwise import ELEMENTWISE, integer_power
from jaxscan.compiler.graph import Graph, Node, UnsupportedError
from jaxscan.compiler.ops import FUNCTIONS, Op

# Equinox marks values for vmap and for differentiation with these, which do nothing on a single lane.
_EQUINOX_MARKS = {"nonbatchable", "nondifferentiable_backward", "unvmap_any", "unvmap_all", "unvmap_max"}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", *_EQUINOX_MARKS}
# For each reduction, this is the elementwise primitive that it repeats.
_REDUCTIONS = {"sum": "add", "prod": "mul", "and": "and", "or": "or", "max": "max", "min": "min"}


class Primitives(abc.ABC):
    """Applies primitives to arrays of nodes. The method `_on_NAME` handles the primitive NAME."""

    def __init__(self, graph: Graph, expand: Callable[..., Node]) -> None:
        self.graph, self._expand = graph, expand

    def expand(self, name: str, *args: Node) -> Node:
        """One of the `FUNCTIONS`. The operations inside it are ours, whoever calls it."""
        with self.graph.protecting(False):
            result = self._expand(name, *args)
        if name in ("sin", "cos") and not result.known:
            result.finite_with = args[0]
        return result

    @abc.abstractmethod
    def inline(self, closed: ClosedJaxpr | Jaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        """Add the jaxpr's operations on these arguments to the graph, and return its results."""

    def equation(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        name, params = eqn.primitive.name.replace("-", "_"), eqn.params
        if name in written.CALLS:
            return self.inline(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
        if name in _IDENTITIES:
            return args
        if name in arrays.MOVES:
            return arrays.MOVES[name](args, params)
        if name in ELEMENTWISE:
            return each(ELEMENTWISE[name], *args)
        if name in FUNCTIONS:
            return each(functools.partial(self.expand, name), *args)
        if name.startswith("reduce_") and (op := _REDUCTIONS.get(name.removeprefix("reduce_"))):
            empty = self._constant(eqn, 1 if op in ("mul", "and") else 0)
            fold = sums.total if op == "add" else functools.partial(functools.reduce, ELEMENTWISE[op])
            return arrays.reduce(fold, args[0], params["axes"], empty)
        if name.startswith("cum") and (op := _REDUCTIONS.get(name.removeprefix("cum"))):
            flip = functools.partial(np.flip, axis=params["axis"] if params["reverse"] else ())
            combine = np.frompyfunc(ELEMENTWISE[op], 2, 1)
            return flip(combine.accumulate(flip(args[0]), params["axis"]))
        return getattr(self, f"_on_{name}", self._fold)(eqn, args)

    def _constant(self, eqn: JaxprEqn, value: int) -> Node:
        """A constant with the dtype of the equation's first result."""
        return self.graph.constant(value, typed(eqn.outvars[0]).dtype)

    def _values(self, eqn: JaxprEqn, args: list[Nodes], i: int) -> np.ndarray:
        """The numbers in operand `i`, which must be constant."""
        if not known(args[i]):
            raise UnsupportedError(f"it uses {eqn.primitive.name}")
        return np.array([node.detail for node in args[i].flat], typed(eqn.invars[i]).dtype).reshape(args[i].shape)

    def _fold(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Any other primitive can still be run now, if its operands are constants."""
        operands = [self._values(eqn, args, i) for i in range(len(args))]
        if eqn.effects:
            raise UnsupportedError(f"it uses {eqn.primitive.name}")
        results = zip(jax.tree.leaves(eqn.primitive.bind(*operands, **eqn.params)), eqn.outvars, strict=True)
        return [arrays.constants(self.graph, result, typed(var).dtype) for result, var in results]

    def _on_written(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        with self.graph.protecting(True):
            return self.equation(eqn.replace(primitive=eqn.params["operation"]), args)

    def _on_call_hi_primitive(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Newer releases of JAX keep some functions whole, such as `searchsorted`, but can expand them."""
        shapes = [jax.ShapeDtypeStruct(typed(var).shape, typed(var).dtype) for var in eqn.invars]
        return self.inline(jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))(*shapes), args)

    def _on_iota(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        params = eqn.params
        return arrays.constants(self.graph, np.indices(params["shape"])[params["dimension"]], params["dtype"])

    def _on_empty(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return np.full(typed(eqn.outvars[0]).shape, self._constant(eqn, 0), object)

    def _on_convert_element_type(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return each(functools.partial(Node.convert, dtype=self._constant(eqn, 0).dtype), args[0])

    def _on_bitcast_convert_type(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return each(functools.partial(Node.reinterpret, dtype=self._constant(eqn, 0).dtype), args[0])

    def _on_integer_pow(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return each(lambda x: integer_power(x, eqn.params["y"]), args[0])

    def _on_rem(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return each(lambda x, y: self.expand("fmod", x, y) if x.dtype.kind == "f" else x.apply(Op.REM, y), *args)

    def _on_round(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        even = eqn.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return each(lambda x: x.apply(Op.ROUNDEVEN if even else Op.ROUND), args[0])

    def _on_select_n(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        def select(which: Node, result: Node, *others: Node) -> Node:
            for i, other in enumerate(others, 1):
                result = chooses(which, i).where(other, result)
            return result

        return each(select, *args)

    def _on_dot_general(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return arrays.dot(args[0], args[1], eqn.params["dimension_numbers"], self._constant(eqn, 0))

    def _on_argmax(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return arrays.arg_extreme(Op.GT, args[0], eqn.params["axes"][0], np.dtype(eqn.params["index_dtype"]))

    def _on_argmin(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return arrays.arg_extreme(Op.LT, args[0], eqn.params["axes"][0], np.dtype(eqn.params["index_dtype"]))

    def _on_sort(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        if eqn.params["num_keys"] != 1:
            return self._fold(eqn, args)
        return arrays.sort(args, eqn.params["dimension"], ELEMENTWISE["lt_to"])

    def _on_gather(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return arrays.gather(eqn.primitive, args[0], args[1], eqn.params)

    def _on_pad(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        return arrays.moved_by_jax(eqn.primitive, args, (0, 1), eqn.params)

    def _on_scatter(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        operands = [args[0], self._values(eqn, args, 1), args[2]]
        return arrays.moved_by_jax(eqn.primitive, operands, (0, 2), eqn.params)

    def _on_scatter_add(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        """The sum is linear in the updates, so JAX can show where each of them lands."""
        (target, _, updates), indices = args, self._values(eqn, args, 1)
        options = {"dimension_numbers": eqn.params["dimension_numbers"], "mode": eqn.params["mode"]}
        units = np.eye(updates.size, dtype=np.int32).reshape(-1, *updates.shape)
        lands = jax.vmap(lambda unit: jax.lax.scatter_add(np.zeros(target.shape, np.int32), indices, unit, **options))
        result = target.flatten()
        for source, position in np.argwhere(np.asarray(lands(units)).reshape(updates.size, -1)):
            result[position] += updates.flat[source]
        return result.reshape(target.shape)

    def _on_select_if_vmap(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return args[1]

    def _on_maybe_set(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        """Equinox writes to one row of a buffer with this primitive, and diffrax keeps its stages in such a buffer."""
        if len(args) != 4:
            raise UnsupportedError("it uses maybe_set in an unknown way")
        row, result = int(self._values(eqn, args, 3)), args[1].copy()
        result[row] = each(Node.where, args[0], args[2], result[row])[()]
        return result


def typed(var: Var | Literal) -> ShapedArray:
    """The shape and the dtype of a variable of a jaxpr."""
    return cast(ShapedArray, var.aval)


def chooses(which: Node, i: int) -> Node:
    """The test `which == i`. JAX converts a boolean to an index, and for i = 1 that boolean is the test itself."""
    source = which.args[0] if which.op == Op.CONVERT else which
    return source if source.dtype == bool and i == 1 else which.eq(i)
