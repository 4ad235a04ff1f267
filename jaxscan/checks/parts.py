"""The functions that a user wrote for a scan, each as a function of (t, u, params), and what their jaxprs tell."""

import contextlib
import functools
import hashlib
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxscan import model as calls
from jaxscan.compiler import Op, UnsupportedError, flatten, needed
from jaxscan.grids import Formula
from jaxscan.model import Event, Kick, Model, Section, StateFunction, Time, evaluate
from jaxscan.precision import precision
from jaxscan.switches import Switches

Shapes = Sequence[jax.ShapeDtypeStruct]  # Those of t, u and params.
Input = tuple[int, int]  # One number among (t, u, params): the position of its argument, and its index within that.
Copy = Literal["shifted", "varied", "matrix"]
Role = Literal["equations", "constant", "noise", "section", "period", "trigger", "reset", "kept", "measured", Copy]
# The parts that shape an orbit.
DYNAMICS: tuple[Role, ...] = ("equations", "shifted", "noise", "matrix", "trigger", "reset")
# In the "equations", the past is the present and every draw is zero, and the "noise" is one strength for each variable.
# These parts show what else the same functions compute.
COPIES: tuple[Role, ...] = ("shifted", "varied", "matrix")
CALLBACKS = {"pure_callback", "io_callback"}  # These primitives run Python code at every step.
_PROCESS = uuid.uuid4().hex  # A jaxpr has only the address of a callback, which means nothing in another process.
# Without one of these primitives, the derivative follows from the value, and JAX's rules for it need not be hashed.
OWN_DERIVATIVE = {"custom_jvp_call", "custom_linear_solve", "stop_gradient", "call_hi_primitive"}


class Part(NamedTuple):
    what: str  # Its name, as the subject of a sentence.
    role: Role
    written: Any  # What the user gave. A period, a delay or the time of a kick may be a plain number.
    arguments: tuple[str, ...]  # What that is called with.
    size: int  # How many numbers `function` returns.
    function: Callable[[Array, Array, Array], Array]


class Findings(NamedTuple):
    """What is known about a model once its parts have been traced."""

    uses_time: bool
    digest: str  # It is the same only for the very same traced program.
    parts: list[Part]  # The model with its section, period and events, and the averages.
    primitives: set[str]  # The names of JAX's primitives in those.
    probe: Callable[..., Array]  # Their values at a batch of (t, u, params).
    shapes: Shapes
    switches: Switches | None = None
    rough: bool = False  # It has switches or pulses, even if its dynamics can't hold them. It needs a fine fingerprint.
    starts: Sequence[Part] = ()  # The functions that compute a start. They are no part of the program.
    starts_digest: str = ""
    unheld: Switches | None = None  # See `System.unheld`.


def collect(model: Model, section: Section | None, measured: Mapping[str, StateFunction]) -> list[Part]:
    """All the parts, in the order in which their values enter a fingerprint."""
    parts, name, n = list[Part](), model.name, len(model.state)

    def add(what: str, role: Role, written: object, arguments: Sequence[str], size: int, function: Callable) -> None:
        parts.append(Part(what, role, written, tuple(arguments), size, lambda *args: jnp.ravel(function(*args))))

    def equations(role: Role, function: Callable) -> None:
        add(f"The model {name}", role, model.function, model.arguments, n, functools.partial(function, model))

    equations("equations", evaluate)
    if model.delays:
        equations("shifted", _shifted)
    if model.delays or model.draws:
        equations("varied", _varied)
    for i, time in enumerate(model.delays):
        add(f"The function delays[{i}] of {name}", "constant", time, "p", 1, functools.partial(_delay, model, time))
    if model.noise:
        add(f"The noise of {name}", "noise", model.noise, "tup", n, functools.partial(calls.noise, model))
        if entries := _matrix_entries(model):
            matrix = functools.partial(calls.noise_matrix, model)
            add(f"The noise of {name}", "matrix", model.noise, "tup", entries, matrix)
        code = 1 + (model.calculus == "ito")
        add(f"The calculus of {name}", "constant", model.calculus, "p", 1, lambda t, u, p: jnp.full_like(t, code))
    if section:
        height = functools.partial(_quantity, model, section.function)
        add(f"The section of {name}", "section", section.function, "up", 1, height)
    if model.forcing_period is not None:
        what = f"The forcing_period of {name}"
        add(what, "period", model.forcing_period, "p", 1, lambda t, u, p: calls.forcing_period(model, p))
    for i, event in enumerate(model.events, 1):
        what = f"of event {i} of {name}"
        written, arguments = (event.at, "p") if isinstance(event, Kick) else (event.condition, "tup")
        add(f"The trigger {what}", "trigger", written, arguments, 2, functools.partial(_trigger, model, event))
        add(f"The reset {what}", "reset", event.reset, "tup", n, functools.partial(calls.reset, model, event))
    if model.constraints:  # Its size is known only once it has been traced.
        kept = functools.partial(calls.constraints, model)
        add(f"The function constraints of {name}", "kept", model.constraints, "tup", 1, kept)
    for what, function in measured.items():
        add(what, "measured", function, "up", 1, functools.partial(_quantity, model, function))
    return parts


def of_start(model: Model, formula: Formula) -> Part:
    what, size = f"The start of {formula.name}", len(model.state.entries(formula.name))
    return Part(what, "measured", formula.function, ("u", "p"), size, lambda t, *at: formula.value(model, *at).ravel())


def _matrix_entries(model: Model) -> int:
    """The size of the matrix that the noise returns, or zero if it returns none. Its errors are reported elsewhere."""
    shapes = (), (len(model.state),), (len(model.params),)
    with contextlib.suppress(Exception):
        inputs = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
        factors = jax.eval_shape(functools.partial(calls.noise_factors, model), *inputs)
        return factors.size if factors.ndim == 2 else 0
    return 0


def _shifted(model: Model, t: Array, u: Array, params: Array) -> Array:
    """The equations with each past at a fixed distance from `u`. They keep their periods in time and in angles."""
    distances = np.random.RandomState(0).uniform(0.1, 1, (len(model.delays), len(u)))
    return evaluate(model, t, u, params, u + distances.astype(u.dtype))


def _varied(model: Model, t: Array, u: Array, params: Array) -> Array:
    """The equations with other draws, or another past, for each `t`. A fingerprint so sees how these are used."""
    shape = (len(model.delays), len(u)) if model.delays else (model.draws,)
    scatter = jnp.sin(t * np.random.RandomState(shape).uniform(5, 10, shape).astype(u.dtype))
    return evaluate(model, t, u, params, u * (1 + 1.1 * scatter) if model.delays else 4 * scatter)


def _delay(model: Model, time: Time, t: Array, u: Array, params: Array) -> Array:
    return calls.delay(model, time, params)


def _trigger(model: Model, event: Event | Kick, t: Array, u: Array, params: Array) -> Array:
    """Numbers that tell one trigger from another. Like the field, they repeat after the forcing period."""
    x = calls.trigger(model, event, t, u, params)
    if isinstance(event, Kick):
        return jnp.stack([jnp.cos(2 * np.pi * x), jnp.sin(2 * np.pi * x)])
    return jnp.stack([x, jnp.full_like(x, event.direction)])


def _quantity(model: Model, function: StateFunction, t: Array, u: Array, params: Array) -> Array:
    return calls.quantity(model, function, u, params)


def joined(parts: Sequence[Part]) -> Callable[[Array, Array, Array], Array]:
    """All their values in one vector. The function is new, so JAX has no trace of it."""
    return lambda *args: jnp.concatenate([part.function(*args) for part in parts])


def columns(parts: Sequence[Part], roles: Sequence[Role]) -> np.ndarray:
    """Where the values of the parts with these roles stand in that vector."""
    return np.flatnonzero(np.repeat([part.role in roles for part in parts], [part.size for part in parts]))


def digest(traced: Sequence[core.ClosedJaxpr]) -> str:
    """It is the same only for the very same traced programs.

    A jaxpr only names a derivative that a user has written. So then those that a solver takes are traced too.
    """
    traced, own = [*traced], [jaxpr for jaxpr in traced if primitives(jaxpr) & OWN_DERIVATIVE]
    for jaxpr in own:
        with contextlib.suppress(Exception):  # A derivative that doesn't exist is in no program.
            for _ in range(2):
                traced.append(jaxpr := _differentiated(jaxpr))
    texts = [*map(str, traced), *[_PROCESS] * bool(primitives(traced) & CALLBACKS)]
    return hashlib.sha256(b"".join([repr(texts).encode(), *_constants(traced)])).hexdigest()


def _differentiated(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *args: jax.jvp(core.jaxpr_as_fun(traced), args, args))(*traced.in_avals)


def digest_in(dtype: np.dtype, findings: Findings) -> str:
    """The `digest` of the parts in this precision, in which they might be written otherwise."""
    if dtype == findings.shapes[0].dtype:
        return findings.digest
    with precision(dtype):
        shapes = [jax.ShapeDtypeStruct(each.shape, dtype) for each in findings.shapes]
        return findings.digest + digest([jax.make_jaxpr(joined(findings.parts))(*shapes)])


def outline(traced: core.ClosedJaxpr) -> tuple[str, list[bytes]]:
    """What a program computes, without the addresses of its callbacks, which may be made anew for each trace."""
    return re.sub(r" at 0x\w+", "", str(traced)), list(_constants(traced))


def _jaxprs(holder: Any) -> Iterator[Any]:
    """Every jaxpr in a jaxpr or in a list of them, at any depth, with the outer ones first."""
    if isinstance(holder, list | tuple):
        for member in holder:
            yield from _jaxprs(member)
    elif hasattr(holder, "eqns"):
        yield holder
        yield from _jaxprs([list(eqn.params.values()) for eqn in holder.eqns])


def _constants(holder: Any) -> Iterator[bytes]:
    """The arrays in those jaxprs, which their text leaves out."""
    for jaxpr in _jaxprs(holder):
        literals = [var.val for eqn in jaxpr.eqns for var in eqn.invars if isinstance(var, core.Literal)]
        for value in (*getattr(jaxpr, "consts", ()), *literals):
            yield np.asarray(value).tobytes() if isinstance(jax.typeof(value).dtype, np.dtype) else repr(value).encode()


def primitives(holder: Any) -> set[str]:
    """The names of the primitives in a jaxpr, or in a list of them, at any depth."""
    return {eqn.primitive.name for jaxpr in _jaxprs(holder) for eqn in jaxpr.eqns}


class _Scalars(tuple):
    """Parameters that stay separate scalars, so that JAX can tell which of them are used."""

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(float)

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return jnp.stack(part) if isinstance(index, slice) else part


def unused(parts: Sequence[Part], shapes: Shapes, inputs: set[Input]) -> set[Input]:
    """Those of the `inputs` on which no value depends.

    Passing a number to a helper, or packing it into an array, is no use of it.
    """
    t, u, params = shapes
    function: Callable[..., Array] = joined(parts)
    traced = jax.make_jaxpr(lambda t, u, p: function(t, u, _Scalars(p)))(t, u, [t] * params.size)
    t_used, u_used, *params_used = dce_jaxpr(traced.jaxpr, [True])[1]
    used = {(position, i) for position, i in inputs if ([t_used], [u_used] * u.size, params_used)[position][i]}
    try:  # JAX tracks whole arrays and whole loops. The scalar graph tracks each number.
        graph = needed(flatten(function, *shapes)) if used else []
    except UnsupportedError:
        return inputs - used
    return inputs - {node.detail for node in graph if node.op == Op.INPUT}
