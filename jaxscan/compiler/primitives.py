"""JAX's primitives in terms of scalar operations. Whatever is not understood raises `UnsupportedError`."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxscan.compiler import arrays, complexes, linalg, signals, special, sums, written
from jaxscan.compiler.arrays import Nodes, each, known
from jaxscan.compiler.complexes import Complex, Scalar, select
from jaxscan.compiler.elementwise import ELEMENTWISE, integer_power
from jaxscan.compiler.graph import Graph, Node, UnsupportedError
from jaxscan.compiler.ops import FUNCTIONS, Op
from jaxscan.compiler.origins import UnknownError, blame
from jaxscan.compiler.passes import needed

# Equinox marks values for vmap and for differentiation with these, which do nothing on a single lane.
_EQUINOX_MARKS = {"nonbatchable", "nondifferentiable_backward", "unvmap_any", "unvmap_all", "unvmap_max"}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", *_EQUINOX_MARKS}
# For each reduction, this is the elementwise primitive that it repeats.
_REDUCTIONS = {"sum": "add", "prod": "mul", "and": "and", "or": "or", "max": "max", "min": "min"}
# These take real numbers to complex ones or back, or have another meaning for complex ones.
_COMPLEX: dict[str, Callable[..., Scalar]] = {
    "complex": Complex,
    "real": operator.attrgetter("real"),
    "imag": operator.attrgetter("imag"),
    "conj": lambda z: complexes.convert(z, np.result_type(z.dtype, np.complex64)).conjugate(),
    "sign": lambda x: complexes.sign(x) if isinstance(x, Complex) else ELEMENTWISE["sign"](x),
}
_ELEMENTWISE = ELEMENTWISE | _COMPLEX
_FACTORISATIONS: dict[str, Callable[[Nodes], Any]] = {"lu": linalg.lu, "cholesky": linalg.cholesky}
_HIGHEST_POLYGAMMA = 5  # Each order doubles the number of operations.


class Primitives(abc.ABC):
    """Applies primitives to arrays of nodes. The method `_on_NAME` handles the primitive NAME."""

    def __init__(self, graph: Graph, expand: Callable[..., Node]) -> None:
        self.graph, self._expand = graph, expand
        self._open: list[JaxprEqn] = []  # The equation in hand comes last, after those in whose jaxprs it stands.
        self._unknown: set[Node] = set()  # These stand for results that can't be computed, and `detail` says why.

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

    def checked(self, roots: list[Node]) -> list[Node]:
        """The same nodes, unless they need the result of an equation that was not understood."""
        for node in needed(roots) if self._unknown else ():
            if node in self._unknown:
                raise UnsupportedError(node.detail)
        return roots

    def equation(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        self._open.append(eqn)
        try:
            return self._primitive(eqn, args)
        except UnknownError as error:
            reason = blame(self._open) or str(error)
            if eqn.effects or any(map(_follows_counter, args)):
                raise UnsupportedError(reason) from None
            return [np.full(typed(var).shape, self._stand_in(typed(var).dtype, reason), object) for var in eqn.outvars]
        finally:
            self._open.pop()

    def _stand_in(self, dtype: Any, reason: str) -> Scalar:
        if isinstance(dtype, np.dtype) and dtype.kind == "c":
            return Complex(*[cast(Node, self._stand_in(np.finfo(dtype).dtype, reason))] * 2)
        node = self.graph.node(Op.FUNCTION, dtype, (), reason)
        node.uniform = False
        self._unknown.add(node)
        return node

    def _primitive(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        name, params = eqn.primitive.name.replace("-", "_"), eqn.params
        if name in written.CALLS:
            return self.inline(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
        if name in _IDENTITIES:
            return args
        if name in arrays.MOVES:
            return arrays.MOVES[name](args, params)
        if name == "pad":
            return arrays.pad(args[0], args[1], params["padding_config"])
        if name in _ELEMENTWISE:
            return each(_ELEMENTWISE[name], *args)
        if name in complexes.FUNCTIONS and typed(eqn.outvars[0]).dtype.kind == "c":
            return each(functools.partial(complexes.FUNCTIONS[name], self.expand), *args)
        if name in FUNCTIONS:
            return each(functools.partial(self.expand, name), *args)
        if name in special.FORMULAS:
            return self._traced(special.FORMULAS[name], eqn.invars, args)
        if name in _FACTORISATIONS and not known(*args):
            return _FACTORISATIONS[name](*args)
        if name.startswith("scatter_") and (combine := ELEMENTWISE.get(name.removeprefix("scatter_"))):
            return arrays.scatter(args[0], args[1], args[2], params, combine)
        if name.startswith("reduce_") and (op := _REDUCTIONS.get(name.removeprefix("reduce_"))):
            empty = self._constant(eqn, 1 if op in ("mul", "and") else 0)
            fold = sums.total if op == "add" else functools.partial(functools.reduce, ELEMENTWISE[op])
            return arrays.reduce(fold, args[0], params["axes"], empty)
        if name.startswith("cum") and (op := _REDUCTIONS.get(name.removeprefix("cum"))):
            flip = functools.partial(np.flip, axis=params["axis"] if params["reverse"] else ())
            return flip(np.frompyfunc(ELEMENTWISE[op], 2, 1).accumulate(flip(args[0]), params["axis"]))
        return getattr(self, f"_on_{name}", self._fold)(eqn, args)

    def _constant(self, eqn: JaxprEqn, value: int) -> Scalar:
        """A constant with the dtype of the equation's first result."""
        return arrays.constants(self.graph, value, typed(eqn.outvars[0]).dtype).item()

    def _traced(self, function: Callable[..., Any], like: Sequence[Var | Literal], args: list[Nodes]) -> list[Nodes]:
        """Apply a JAX function to arguments that have the types of these variables."""
        shapes = [jax.ShapeDtypeStruct(typed(var).shape, typed(var).dtype) for var in like]
        return self.inline(jax.make_jaxpr(function)(*shapes), args)

    def _values(self, eqn: JaxprEqn, args: list[Nodes], i: int) -> np.ndarray:
        """The numbers in operand `i`, which must be constant."""
        if not known(args[i]):
            raise UnknownError(f"it uses {eqn.primitive.name}")
        return np.array([node.detail for node in args[i].flat], typed(eqn.invars[i]).dtype).reshape(args[i].shape)

    def _fold(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Any other primitive can still be run now, if its operands are constants."""
        operands = [self._values(eqn, args, i) for i in range(len(args))]
        if eqn.effects or not all(isinstance(typed(var).dtype, np.dtype) for var in eqn.outvars):
            raise UnknownError(f"it uses {eqn.primitive.name}")
        results = zip(jax.tree.leaves(eqn.primitive.bind(*operands, **eqn.params)), eqn.outvars, strict=True)
        return [arrays.constants(self.graph, result, typed(var).dtype) for result, var in results]

    def _on_written(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        with self.graph.protecting(True):
            return self._primitive(eqn.replace(primitive=eqn.params["operation"]), args)

    def _on_call_hi_primitive(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Newer releases of JAX keep some functions whole, such as `searchsorted`, but can expand them."""
        return self._traced(functools.partial(eqn.primitive.to_lojax, **eqn.params), eqn.invars, args)

    def _on_iota(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        params = eqn.params
        return arrays.constants(self.graph, np.indices(params["shape"])[params["dimension"]], params["dtype"])

    def _on_empty(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return np.full(typed(eqn.outvars[0]).shape, self._constant(eqn, 0), object)

    def _on_convert_element_type(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return each(functools.partial(complexes.convert, dtype=self._constant(eqn, 0).dtype), args[0])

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
        def choose(which: Node, result: Scalar, *others: Scalar) -> Scalar:
            for i, other in enumerate(others, 1):
                result = select(chooses(which, i), other, result)
            return result

        return each(choose, *args)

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
        return arrays.gather(args[0], args[1], eqn.params)

    def _on_scatter(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        if eqn.params["update_jaxpr"] is not None:  # This is `.at[].apply`.
            return self._fold(eqn, args)
        return arrays.scatter(args[0], args[1], args[2], eqn.params, None)

    def _on_conv_general_dilated(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return signals.convolve(args[0], args[1], eqn.params, self._constant(eqn, 0))

    def _on_fft(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return signals.fft(args[0], eqn.params["fft_type"], eqn.params["fft_lengths"])

    def _on_polygamma(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        orders = np.unique(self._values(eqn, args, 0))
        if len(orders) != 1 or orders[0] not in range(_HIGHEST_POLYGAMMA + 1):
            return self._fold(eqn, args)
        values = self._traced(special.polygamma(int(orders[0])), eqn.invars[1:], args[1:])
        return [np.broadcast_to(values[0], typed(eqn.outvars[0]).shape)]

    def _on_lu_pivots_to_permutation(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return linalg.permutation(args[0], eqn.params["permutation_size"])

    def _on_triangular_solve(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes | list[Nodes]:
        return self._fold(eqn, args) if known(*args) else linalg.triangular_solve(args[0], args[1], eqn.params)

    def _on_custom_linear_solve(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """The operands are the constants of four jaxprs, of which only `solve` is run, and then the right side."""
        counts = eqn.params["const_lengths"]
        own = args[counts.matvec + counts.vecmat :][: counts.solve]
        return self.inline(eqn.params["jaxprs"].solve, own + args[sum(counts) :])

    def _on_platform_index(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        """Of the branches that JAX offers for various devices, take the first that suits a CPU."""
        suits = [platforms is None or "cpu" in platforms for platforms in eqn.params["platforms"]]
        return arrays.nodes(self._constant(eqn, suits.index(True)))

    def _on_select_if_vmap(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        return args[1]

    def _on_maybe_set(self, eqn: JaxprEqn, args: list[Nodes]) -> Nodes:
        """Equinox writes to one row of a buffer with this primitive, and diffrax keeps its stages in such a buffer."""
        if len(args) != 4:
            raise UnsupportedError("it uses maybe_set in an unknown way")
        row, result = int(self._values(eqn, args, 3)), args[1].copy()
        result[row] = each(Node.where, args[0], args[2], result[row])[()]
        return result


def _follows_counter(array: Nodes) -> bool:
    """Whether it would be a constant if the loop around it were unrolled."""
    entries = arrays.scalars(array)
    return all(node.uniform for node in entries) and any(node.scope.repeats for node in entries)


def typed(var: Var | Literal) -> ShapedArray:
    """The shape and the dtype of a variable of a jaxpr."""
    return cast(ShapedArray, var.aval)


def chooses(which: Node, i: int) -> Node:
    """The test `which == i`. JAX converts a boolean to an index, and for i = 1 that boolean is the test itself."""
    source = which.args[0] if which.op == Op.CONVERT else which
    return source if source.dtype == bool and i == 1 else which.eq(i)
