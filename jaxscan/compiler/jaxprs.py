"""Turn a jaxpr into a graph of scalar operations. Whatever is not understood raises `UnsupportedError`."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxscan.compiler import arrays, written
from jaxscan.compiler.arrays import Nodes, nodes
from jaxscan.compiler.graph import Body, Graph, Node, UnsupportedError, call
from jaxscan.compiler.ops import Op
from jaxscan.compiler.primitives import Primitives, chooses, typed

# An argument with more scalars than this would exceed the limit on operations, but only after a long time.
_MAX_STATE = 2000
# A `while` loop whose condition is known, such as a solver's loop over its stages, is unrolled up to so many turns.
_MAX_UNROLLED = 64


class Flattener(Primitives):
    """Interprets a whole jaxpr, with its loops and branches, on arrays of nodes."""

    def inline(self, closed: ClosedJaxpr | Jaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        """Add the jaxpr's operations on these arguments to the graph, and return its results."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known_values = zip(jaxpr.constvars, consts, strict=True)
        env = {var: arrays.constants(self.graph, value, typed(var).dtype) for var, value in known_values}
        env.update(zip(jaxpr.invars, args, strict=True))

        def read(var: Var | Literal) -> Nodes:
            dtype = typed(var).dtype
            return arrays.constants(self.graph, var.val, dtype) if isinstance(var, Literal) else env[var]

        for eqn in jaxpr.eqns:
            result = self.equation(eqn, [read(var) for var in eqn.invars])
            for var, value in zip(eqn.outvars, result if isinstance(result, list) else [result], strict=True):
                array = env[var] = nodes(value)
                # A primitive whose meaning shifts between releases of JAX must not slip through.
                if array.shape != typed(var).shape or (array.size and array.flat[0].dtype != typed(var).dtype):
                    raise UnsupportedError(f"it uses {eqn.primitive.name} in an unknown way")
        return [read(var) for var in jaxpr.outvars]

    def _on_cond(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        which, operands, branches = args[0].item(), args[1:], eqn.params["branches"]
        if which.known:
            return self.inline(branches[int(which.detail)], operands)
        results = self.inline(branches[0], operands)
        for i, branch in enumerate(branches[1:], 1):
            body = self._scalar_function(branch, [], operands)
            results = _shaped(
                self.graph.branch(chooses(which, i), body, _scalars(operands), _scalars(results)), results
            )
        return results

    def _on_while(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """The operands are the test's constants, then the body's constants, then the values that the loop carries."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        i, j = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        carry = args[j:]
        for _ in range(_MAX_UNROLLED):
            proceed = self.inline(test, args[:i] + carry)[0].item()
            if proceed.equals(False):
                return carry
            if not proceed.known:
                break
            carry = self.inline(body, args[i:j] + carry)
        going, turn = self._scalar_function(test, args[:i], carry), self._scalar_function(body, args[i:j], carry)
        return _shaped(self.graph.loop(lambda now: going(now)[0], turn, _scalars(carry), _scalars(args[:j])), carry)

    def _on_scan(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Unroll a scan, whose operands are constants, then carried values, then arrays with a row for each turn.

        The parameters that count these vary between releases of JAX. So an array with a row for each turn is
        recognised by having one more axis outside the body than inside it.
        """
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        stacked = sum(arg.ndim > aval.ndim for arg, aval in zip(args, body.in_avals, strict=True))
        carried = sum(typed(var).ndim == aval.ndim for var, aval in zip(eqn.outvars, body.out_avals, strict=True))
        i, j = len(args) - stacked - carried, len(args) - stacked
        carry, rows = args[i:j], [np.empty(typed(var).shape, object) for var in eqn.outvars[carried:]]
        for turn in reversed(range(length)) if eqn.params["reverse"] else range(length):
            results = self.inline(body, args[:i] + carry + [nodes(arg[turn]) for arg in args[j:]])
            carry = results[:carried]
            for row, result in zip(rows, results[carried:], strict=True):
                row[turn] = result[()]
        return carry + rows

    def _scalar_function(self, jaxpr: ClosedJaxpr, fixed: list[Nodes], like: list[Nodes]) -> Body:
        """The jaxpr as a function of flat lists. Its first operands are `fixed`, and the rest have `like`'s shapes."""
        return lambda scalars: _scalars(self.inline(jaxpr, fixed + _shaped(scalars, like)))


def _scalars(parts: Sequence[Nodes]) -> list[Node]:
    return [node for part in parts for node in part.flat]


def _shaped(scalars: Sequence[Node], like: Sequence[Nodes | jax.ShapeDtypeStruct]) -> list[Nodes]:
    """Undo `_scalars`: arrange a flat list in arrays with the shapes of those in `like`."""
    source = iter(scalars)
    return [nodes([next(source) for _ in range(part.size)]).reshape(part.shape) for part in like]


def flatten(function: Callable[..., object], *examples: object, expand: Callable[..., Node] = call) -> list[Node]:
    """The scalars of `function`'s result, in terms of `input` nodes numbered (argument, scalar).

    `expand(name, *args)` gives the node for one of the `FUNCTIONS`, which by default is left whole.
    """
    graph = Graph()
    args: list[Nodes] = []
    for position, example in enumerate(examples):
        leaves = jax.tree.leaves(example)
        dtypes = [np.dtype(leaf.dtype) for leaf in leaves for _ in range(leaf.size)]
        if len(dtypes) > _MAX_STATE:
            raise UnsupportedError(f"a point carries more than {_MAX_STATE:,} numbers")
        args += _shaped([graph.node(Op.INPUT, dtype, (), (position, i)) for i, dtype in enumerate(dtypes)], leaves)
    jaxpr, _ = written.trace(function, *examples)
    try:
        with np.errstate(all="ignore"):  # A constant may fold to infinity or NaN, just as it would on a device.
            return _scalars(Flattener(graph, expand).inline(jaxpr, args))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise UnsupportedError(f"JAX {jax.__version__} traces it in an unknown way ({error!r})") from error
