"""Evaluate a jaxpr with the outcome of each switch left to the caller."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxscan.switches.rules import ENVELOPES, PULSES, RAMPS, STEPS

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
_FUNCTIONS = {"remainder", "floor_divide", "divmod", "signbit"}  # These calls have rules of their own.
# These functions of JAX are smooth but for their poles. Within, they choose pivots or formulas, which are no switches.
_SMOOTH = {"det", "slogdet", "pinv", "expm", "sinc", "gamma_real", "gammasgn", "_betaln", "i0", "i0_impl", "_i1"}
_RULES = {*STEPS, *RAMPS, *PULSES}
_PASS_ON_NAN = {"abs", "rem", "remainder"}  # These rules give NaN for NaN with any outcome.
_MOST_TURNS = 64  # A loop is looked into if it has a known number of turns, and no more than this.


class Varies(enum.Flag):
    """What a value varies with while every switch is held."""

    NOT = 0
    TIME = enum.auto()
    STATE = enum.auto()


class Value(NamedTuple):
    array: Any
    varies: Varies


class Site(NamedTuple):
    """A place in the equations that has a switch for each element of an array. See `rules.Switch`."""

    size: int
    of_state: bool  # Its argument varies with the state, and not with time alone.
    rounds: bool = False
    kink: bool = False
    equality: bool = False

    def outcome(self, x: Array) -> Array:
        """The outcome that the argument `x` itself calls for."""
        return jnp.floor(x) if self.rounds else (x == 0 if self.equality else x > 0).astype(x.dtype)


def _name(eqn: JaxprEqn) -> str:
    """The name under which the rules know an equation."""
    name = eqn.primitive.name
    if name == "convert_element_type" and not jnp.issubdtype(eqn.params["new_dtype"], jnp.integer):
        return "cast"
    if name in _CALLS or name == "custom_jvp_call":
        called = eqn.params["jaxpr"] if "jaxpr" in eqn.params else eqn.params["call_jaxpr"]
        function, _, file = getattr(called, "jaxpr", called).debug_info.func_src_info.partition(" at ")
        function = eqn.params.get("name", function)
        if function in _FUNCTIONS | _SMOOTH and jax.__path__[0] in file:  # A user's function may have the same name.
            return function
    return name


def has_rules(part: Any) -> bool:
    """Whether a jaxpr or an equation may hold an operation that has a rule, at any depth."""
    if isinstance(part, JaxprEqn):
        name = _name(part)
        return name in {*_RULES, "call_hi_primitive"} or (name not in _SMOOTH and has_rules([*part.params.values()]))
    return any(map(has_rules, part if isinstance(part, list | tuple) else getattr(part, "eqns", ())))


def _aval(var: Any) -> jax.core.ShapedArray:
    return var.aval


def _union(values: Sequence[Value]) -> Varies:
    return functools.reduce(Varies.__or__, (value.varies for value in values), Varies.NOT)


class Interpreter:
    """`decide` is asked for the outcomes of each site, given its flat argument, in an order that never varies."""

    def __init__(self, decide: Callable[[Site, Array], Array]) -> None:
        self.decide = decide
        self.pulses: list[Array] = []  # The numbers z of `rules.PULSES` that vary with time.

    def run(self, closed: ClosedJaxpr | Jaxpr, args: Sequence[Value]) -> list[Value]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        constants = [Value(constant, Varies.NOT) for constant in getattr(closed, "consts", ())]
        env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(var: Any) -> Value:
            return Value(jnp.asarray(var.val, _aval(var).dtype), Varies.NOT) if isinstance(var, Literal) else env[var]

        for eqn in jaxpr.eqns:
            env.update(zip(eqn.outvars, self._equation(jaxpr, eqn, [*map(read, eqn.invars)]), strict=True))
        return [*map(read, jaxpr.outvars)]

    def _equation(self, jaxpr: Jaxpr, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        name, params, varies, arrays = _name(eqn), eqn.params, _union(args), [arg.array for arg in args]
        real = varies and name in _RULES and jnp.issubdtype(jnp.result_type(*arrays), jnp.floating)
        if Varies.TIME in varies and (name in ENVELOPES or (real and name in PULSES)):
            self.pulses += PULSES[name](*map(jnp.real, arrays), **params)
        if real and name not in PULSES:
            return self._switch(eqn, arrays, varies)
        if varies and has_rules(eqn):
            if name in _CALLS:
                return self.run(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
            if name == "custom_jvp_call" and Varies.STATE not in varies:  # Else its own derivative is needed.
                return self.run(params["call_jaxpr"], args)
            if name == "call_hi_primitive":  # Newer releases of JAX keep some functions whole, but can expand them.
                return self.run(jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **params))(*arrays), args)
            if name == "cond":
                return self._cond(eqn, args)
            if name == "scan" and 0 < params["length"] <= _MOST_TURNS:
                return self._scan(eqn, args)
        return [Value(array, varies) for array in _evaluate(jaxpr, eqn, arrays)]

    def _switch(self, eqn: JaxprEqn, arrays: list[Array], varies: Varies) -> list[Value]:
        def switch(x: Array, **kind: bool) -> Array:
            return self.decide(Site(x.size, Varies.STATE in varies, **kind), x.ravel()).reshape(x.shape)

        name, avals = _name(eqn), [*map(_aval, eqn.outvars)]
        results = (STEPS | RAMPS)[name](switch, *arrays, **({} if name in _FUNCTIONS else eqn.params))
        results = [x.astype(aval.dtype) for x, aval in zip(jax.tree.leaves(results), avals, strict=True)]
        results = [x if name in _PASS_ON_NAN else _heed_nan(name, x, arrays) for x in results]
        return [Value(x, varies if name in RAMPS else Varies.NOT) for x in results]

    def _cond(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """Every branch is evaluated, so that the switches within each are there whichever is taken."""
        index, branches = args[0], [self.run(branch, args[1:]) for branch in eqn.params["branches"]]
        cases = zip(*branches, strict=True)
        return [Value(jax.lax.select_n(index.array, *(x.array for x in xs)), _union([index, *xs])) for xs in cases]

    def _scan(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """Unroll a loop. An array with a row for each turn has one more axis outside the body than inside it."""
        body, direction = eqn.params["jaxpr"], -1 if eqn.params["reverse"] else 1
        stacked = sum(jnp.ndim(arg.array) > aval.ndim for arg, aval in zip(args, body.in_avals, strict=True))
        outputs = zip(eqn.outvars, body.out_avals, strict=True)
        carried = sum(_aval(var).ndim == aval.ndim for var, aval in outputs)
        i, j = len(args) - stacked - carried, len(args) - stacked
        carry, rows = args[i:j], []
        for turn in range(eqn.params["length"])[::direction]:
            results = self.run(body, args[:i] + carry + [Value(arg.array[turn], arg.varies) for arg in args[j:]])
            carry = results[:carried]
            rows.append(results[carried:])
        columns = zip(*rows[::direction], strict=True)
        return carry + [Value(jnp.stack([row.array for row in column]), _union(column)) for column in columns]


def _heed_nan(name: str, result: Array, operands: list[Array]) -> Array:
    """Whatever outcome is held, a function of NaN is NaN and an inequality with NaN is false."""
    undefined = functools.reduce(jnp.logical_or, map(jnp.isnan, operands))
    if jnp.issubdtype(result.dtype, jnp.floating):
        return jnp.where(undefined, jnp.nan, result)
    return result & ~undefined if name in ("lt", "le", "gt", "ge") else result


def _evaluate(jaxpr: Jaxpr, eqn: JaxprEqn, arrays: list[Array]) -> list[Array]:
    """Leave one equation to JAX, as a jaxpr of its own."""
    given = {var: array for var, array in zip(eqn.invars, arrays, strict=True) if not isinstance(var, Literal)}
    info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = jaxpr.replace(constvars=[], invars=[*given], outvars=eqn.outvars, eqns=[eqn], debug_info=info)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())
