"""What a model is: a JAX function, with names and defaults for its variables and parameters."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from jaxscan.entries import Table, declare
from jaxscan.errors import JaxscanError, choose, count, normalise, number
from jaxscan.loops import bounded

# These names mark where a user's function begins and ends in a traced program. See `compiler/written.py`.
ARGUMENT, VALUE = "jaxscan argument", "jaxscan value"
_tracing = jax.make_user_context()  # JAX reuses a trace only while this has the same value.


class Parameters:
    """The `p` that a model receives: `p.rho`, or `p["lambda"]` for a name that Python reserves."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[choose(name, self.__dict__, "parameter")]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


StateFunction = Callable[[Array, Parameters], ArrayLike]  # A user's function of (u, p).
Equation = Callable[[Array, Array, Parameters], Any]  # A user's function of (t, u, p).
Values = Mapping[str, Any] | None  # Numbers and arrays by name, such as the arguments `params` and `initial`.
Axes = Mapping[str, np.typing.ArrayLike]
Decorator = Callable[[Callable[..., Any]], "Model"]
Time = float | Callable[[Parameters], ArrayLike]  # A number, or a function of p.
Period = Time | None


@dataclasses.dataclass(frozen=True)
class Section:
    """The surface on which a function of the state is zero.

    Args:
        function: A function of `(u, p)` that returns one number.
        direction: Count crossings upwards (1), downwards (-1) or either way (0).
    """

    function: StateFunction
    direction: int = 1

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise JaxscanError("A Section needs a function of (u, p), such as Section(lambda u, p: u[0] - 25).")
        if self.direction not in (-1, 0, 1):
            raise JaxscanError(f"A Section's direction is 1 (upwards), -1 or 0 (both), not {self.direction!r}.")


def check_section(section: object) -> Section | None:
    if not isinstance(section, Section | None):
        raise JaxscanError("section must be a Section, such as js.Section(lambda u, p: u[0] - 25).")
    return section


@dataclasses.dataclass(frozen=True)
class Event:
    """A reset of a flow's state that happens whenever a condition is met.

    Args:
        condition: A function of `(t, u, p)` that passes through zero at the event.
        reset: A function of `(t, u, p)` that returns the new state.
        direction: Whether the condition must pass zero upwards (1), downwards (-1) or either way (0).
    """

    condition: Equation
    reset: Equation
    direction: int = 0

    def __post_init__(self) -> None:
        if not (callable(self.condition) and callable(self.reset)):
            example = "Event(lambda t, u, p: u[0] - 30, reset=lambda t, u, p: (p.c, u[1]))"
            raise JaxscanError(f"An Event needs two functions of (t, u, p), such as {example}.")
        if self.direction not in (-1, 0, 1):
            raise JaxscanError(f"An Event's direction is 1 (upwards), -1 or 0 (both), not {self.direction!r}.")


@dataclasses.dataclass(frozen=True)
class Kick:
    """A reset of a flow's state that happens once in each forcing period.

    Args:
        reset: A function of `(t, u, p)` that returns the new state.
        at: The time of one kick, as a number or a function of `p`.
    """

    reset: Equation
    at: Time = 0.0

    def __post_init__(self) -> None:
        if not callable(self.reset):
            raise JaxscanError("A Kick needs a function of (t, u, p), such as Kick(lambda t, u, p: 0.9 * u).")
        if not callable(self.at):
            number(self.at, "A Kick's time, at,")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A flow or a map. Make one with `flow` or `discrete_map`, or take one from `js.models`.

    Calling a model calls the function that it wraps. A model never changes, but
    `dataclasses.replace(model, params=model.params | {"rho": 99})` makes a changed copy.

    Attributes:
        name: The function's name, which results record.
        kind: "flow" or "map".
        function: The function that was decorated.
        state: The default start, by name and in the order of `u`. An array is listed as its entries, such as "x[0]",
            and `state["x"]` gives all of it.
        params: The default values of the parameters, in the same way.

    The other attributes are the arguments of `flow` and `discrete_map`.
    """

    name: str
    kind: str  # It selects the dynamics that steps this model.
    function: Callable[..., Any]
    state: Table
    params: Table
    observe: str
    angles: Mapping[str, float]
    defaults: Mapping[str, Any]
    positive: bool = False
    section: Section | None = None
    forcing_period: Period = None
    events: tuple[Event | Kick, ...] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    delays: tuple[Time, ...] = ()
    noise: Equation | None = None
    calculus: str = "ito"
    draws: int = 0
    constraints: Equation | None = None

    def __post_init__(self) -> None:
        """`dataclasses.replace` also comes through here, with plain dicts."""
        if not (self.constraints is None or callable(self.constraints)):
            raise JaxscanError("constraints must be one function of (t, u, p), such as lambda t, u, p: u[:3] - u[3:].")
        state, params = declare(self.state, "state"), declare(self.params, "params")
        fields: dict[str, Any] = {"state": state, "params": params, "angles": _angles(self.angles, state)}
        fields |= _delays_and_noise(self)
        for name, value in (fields | {"labels": _labels(self.labels), "__doc__": self.function.__doc__}).items():
            object.__setattr__(self, name, value)

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the function's arguments."""
        usual = ("u", "p") if self.kind == "map" else ("t", "u", "p")
        return usual + ("past",) * bool(self.delays) + ("xi",) * bool(self.draws)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name}: state {self.state}, params {self.params}>"


def named(model: Model, params: Iterable[object]) -> Parameters:
    """Give a vector of parameter values the model's names."""
    return Parameters(model.params.split(params))


def _call(model: Model, function: Callable[..., Any], params: Array, *args: ArrayLike, last: Any = ()) -> Any:
    """A user's function of (*args, p, *last), where any `args` end with the state. Its loops are `bounded`.

    Its jitted helpers are traced afresh, since what they read may change.
    """
    p = Parameters({name: argument(x) for name, x in model.params.split(params).items()})
    first, extra = [*map(argument, args)], [*map(argument, last)]
    # Outside a trace, a new value would have JAX compile each of the function's operations again.
    with _tracing(object() if isinstance(argument(0), jax.core.Tracer) else "eager"):
        return bounded(lambda: function(*first, p, *extra), first[-1] if first else None)


def argument(value: Any) -> Array:
    """Mark a value that is given to a model. Whatever computed it is not the model's own arithmetic."""
    return checkpoint_name(value, ARGUMENT)


def marked(value: Array) -> Array:
    """Mark a value that a model computes, so that the engines keep its arithmetic as it is written."""
    return checkpoint_name(value, VALUE)


def evaluate(model: Model, t: ArrayLike, u: Array, params: Array, extra: Array | None = None) -> Array:
    """The velocity of a flow at `u`, or the image of `u` under a map, as an array like `u`.

    `extra` is the model's `past` or `xi`. Without it, the state has always been `u`, and every draw is zero.
    """
    if extra is None and model.delays:
        extra = jnp.stack([u] * len(model.delays))
    elif extra is None and model.draws:
        extra = jnp.zeros(model.draws, u.dtype)
    first = (t, u) if "t" in model.arguments else (u,)
    return _state(model, _call(model, model.function, params, *first, last=() if extra is None else (extra,)), u)


def delay(model: Model, time: Time, params: Array) -> Array:
    """The value of one of the model's `delays`."""
    return _numbers(_call(model, time, params) if callable(time) else time, params)


def noise_factors(model: Model, t: ArrayLike, u: Array, params: Array) -> Array:
    """The noise as it is written: the factor of each variable's own Wiener process, or else the `noise_matrix`.

    One number serves for all variables. A value that can be read as one number for each variable is no matrix.
    """
    assert model.noise is not None
    result = _call(model, model.noise, params, t, u)
    single = result is not None and not isinstance(result, list | tuple) and jnp.ndim(result) == 0
    try:
        return _state(model, jnp.full(u.shape, result) if single else result, u)
    except JaxscanError as error:
        rows = result if isinstance(result, list | tuple) else [result]
        if result is None or len({jnp.asarray(row).shape for row in rows}) != 1 or jnp.iscomplexobj(jnp.asarray(rows)):
            raise
        if (matrix := jnp.asarray(result)).ndim != 2 or len(matrix) != u.size or not matrix.size:
            shared = f"For noise that variables share, return a matrix with {u.size} row(s) and a column per process."
            raise JaxscanError(f"{error} {shared}") from None
    return marked(matrix.astype(u.dtype))


def noise_matrix(model: Model, t: ArrayLike, u: Array, params: Array) -> Array:
    """The matrix G in du = f dt + G dW, with a row for each variable and a column for each Wiener process."""
    factors = noise_factors(model, t, u, params)
    return factors if factors.ndim == 2 else jnp.diag(factors)


def noise(model: Model, t: ArrayLike, u: Array, params: Array) -> Array:
    """The strength of each variable's noise, up to its sign. It is zero exactly where no noise acts on the variable."""
    return strengths(noise_factors(model, t, u, params))


def strengths(factors: Array) -> Array:
    """The length of each row of a matrix, without underflow and with a derivative at zero. A vector stays as it is."""
    if factors.ndim == 1:
        return factors
    top = jax.lax.stop_gradient(jnp.max(jnp.abs(factors), axis=1))
    scaled = factors / jnp.where(top == 0, 1, top)[:, None]
    return top * jnp.sqrt(jnp.sum(scaled * scaled, axis=1) + (top == 0))


def reset(model: Model, event: Event | Kick, t: Array, u: Array, params: Array) -> Array:
    """The state just after the event."""
    return _state(model, _call(model, event.reset, params, t, u), u)


def trigger(model: Model, event: Event | Kick, t: Array, u: Array, params: Array) -> Array:
    """An event happens when this number passes through zero, and a kick when it passes through any whole number."""
    if isinstance(event, Kick):
        at = _numbers(_call(model, event.at, params) if callable(event.at) else event.at, u)
        return (argument(t) - at) / forcing_period(model, params)
    if jnp.asarray(value := _call(model, event.condition, params, t, u)).dtype == bool:
        raise JaxscanError("it returns true or false. Return a number that passes through zero, such as u[0] - 30.")
    return _numbers(value, u)


def constraints(model: Model, t: ArrayLike, u: Array, params: Array) -> Array:
    """The values that stay as they start, as a flat array."""
    assert model.constraints is not None
    result = _call(model, model.constraints, params, t, u)
    pieces = [jnp.ravel(jnp.asarray(x)) for x in jax.tree.leaves(result)]
    if not sum(map(len, pieces)):
        raise JaxscanError("it returns nothing. Return the values that stay as they start, such as u[0] - u[1].")
    if any(piece.dtype == bool or jnp.iscomplexobj(piece) for piece in pieces):
        raise JaxscanError("it must return real numbers. Write a condition like u[0] == u[1] as u[0] - u[1].")
    return marked(jnp.concatenate(pieces).astype(u.dtype))


def _state(model: Model, result: Any, u: Array) -> Array:
    if result is None:
        raise JaxscanError("it returns nothing. Return one value per variable.")
    value = _joined(model.state, result) if model.state.arrays else jnp.asarray(result)
    if value.size != u.size or (value.ndim > 1 and u.size > 1):
        got = f"{value.size} value(s)" if value.ndim <= 1 else f"an array of shape {value.shape}"
        raise JaxscanError(f"it returns {got}, but its state has {u.size}. Return one value per variable.")
    if jnp.iscomplexobj(value):
        raise JaxscanError("it returns complex numbers. Make the real and imaginary parts separate variables.")
    return marked(value.reshape(u.shape).astype(u.dtype))


def _joined(state: Table, result: Any) -> Array:
    """A model with array variables returns one flat array like `u`, or a value for each name in its state."""
    pieces = [*map(jnp.asarray, result)] if isinstance(result, list | tuple) else [jnp.asarray(result)]
    shapes, declared = [piece.shape for piece in pieces], [*state.shapes.values()]
    flat = [(math.prod(shape),) for shape in declared]
    if len(shapes) == len(declared) and all(shape in fits for shape, *fits in zip(shapes, declared, flat, strict=True)):
        return jnp.concatenate([piece.ravel() for piece in pieces])
    if len(set(shapes)) == 1:
        value = jnp.asarray(result)
        stacked = {value.shape[1:]} == set(declared) or [value.shape] == declared
        if value.ndim <= 1 or stacked:
            return value.ravel()
    wanted = ", ".join(f"{shape} for {name}" for name, shape in state.shapes.items())
    raise JaxscanError(f"it returns the shapes {shapes!s:.80}. Return one flat array like u, or the shapes {wanted}.")


def forcing_period(model: Model, params: Array) -> Array:
    period = _call(model, model.forcing_period, params) if callable(model.forcing_period) else model.forcing_period
    return jnp.abs(marked(jnp.asarray(period, params.dtype).reshape(())))  # 2 pi / omega is a period for either sign.


def height(model: Model, section: Section, u: Array, params: Array) -> Array:
    """How far `u` lies above the section."""
    return quantity(model, section.function, u, params)


def quantity(model: Model, function: StateFunction, u: Array, params: Array, size: int = 1) -> Array:
    """A user's function of (u, p), which returns one number unless it is to give an array of this `size`."""
    return _numbers(_call(model, function, params, u), u, size)


def _numbers(result: ArrayLike, u: Array, size: int = 1) -> Array:
    value = jnp.asarray(result, u.dtype)
    if value.size != size:
        raise JaxscanError(f"it returns {value.size} values. Return {size if size > 1 else 'one number'}.")
    return marked(value.reshape(-1 if size > 1 else ()))


def flow(
    *,
    state: Mapping[str, Any],
    params: Values = None,
    positive: bool = False,
    observe: str | None = None,
    section: Section | None = None,
    forcing_period: Period = None,
    events: Sequence[Event | Kick] = (),
    delays: Sequence[Time] = (),
    noise: Equation | None = None,
    calculus: str = "ito",
    constraints: Equation | None = None,
    angles: Values = None,
    defaults: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Decorator:
    """Make a model of the differential equation `du/dt = f(t, u, p)`. Jumps in `f` need no declaration.

    Args:
        state: The variables' names, in the order of `u`, with their default start. An array adds its entries, row by
            row, to the flat `u`. They are named like "x[0]".
        params: The parameters' names with their default values. An array reaches the function in its own shape.
        positive: The variables are populations: they keep their sign and relative accuracy at any size.
        observe: The variable whose maxima `period` counts. Default: the first.
        section: Count crossings of this surface instead.
        forcing_period: The period of the forcing, as a number or a function of `p`. That of sines, remainders and
            roundings of `t` is found if you leave it out.
        events: Resets of the state. Those that fall together are applied in this order.
        delays: Constant delays, each a number or a function of `p`. The function is then `f(t, u, p, past)`, where
            `past[i]` is the state at `t - delays[i]`. Before `t = 0` that is the start.
        noise: A function `g(t, u, p)` with a value for each variable, or one for all. The equation is then
            `du = f dt + g dW`, with an independent Wiener process for each variable. For noise that variables share,
            return a matrix with a row for each variable and a column for each Wiener process.
        calculus: How the noise is meant: "ito" or "stratonovich".
        constraints: A function of `(t, u, p)` whose values stay as they start, such as a rod's length or the difference
            between two copies. The orbit is kept there and labelled there, and a scan adds the exponent `transverse`.
        angles: Variables that live on a circle, with its circumference. An array's name means all its entries.
        defaults: Settings of `scan` that suit this model.
        labels: How figures write a name, such as `{"a1": "$a_1$"}`. It may be that of a parameter, a variable, an
            array or an entry. The label of the function's own name is the model's title.
    """
    if not (forcing_period is None or callable(forcing_period)):
        forcing_period = number(forcing_period, "forcing_period", above=0)
    fields: dict[str, Any] = {"section": check_section(section), "forcing_period": forcing_period}
    if not (isinstance(events, list | tuple) and all(isinstance(event, Event | Kick) for event in events)):
        raise JaxscanError("events must be a list of js.Event and js.Kick, such as events=[spike].")
    if forcing_period is None and any(isinstance(event, Kick) for event in events):
        raise JaxscanError("A Kick happens once in each forcing period, so the model needs a forcing_period.")
    fields |= {"positive": bool(positive), "delays": delays, "noise": noise, "calculus": calculus}
    fields |= {"constraints": constraints}
    return _decorator("flow", state, params, angles, defaults, observe, labels=labels, events=tuple(events), **fields)


def discrete_map(
    *,
    state: Mapping[str, Any],
    params: Values = None,
    draws: int = 0,
    constraints: Equation | None = None,
    angles: Values = None,
    defaults: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Decorator:
    """Make a model of the iteration `u <- f(u, p)`.

    Args:
        draws: How many random numbers each iterate takes. The function is then `f(u, p, xi)`, where `xi` is an array of
            `draws` fresh standard normal numbers.
        constraints: As for `flow`. It is a function of `(t, u, p)` here too, in which `t` is always zero.

    The other arguments are those of `flow`.
    """
    fields = {"labels": labels, "draws": draws, "constraints": constraints}
    return _decorator("map", state, params, angles, defaults, None, **fields)


def _decorator(
    kind: str, state: Values, params: Values, angles: Values, defaults: object, observe: str | None, **fields: Any
) -> Decorator:
    state, params = declare(state, "state"), declare(params, "params")
    if not state:
        raise JaxscanError("A model needs at least one variable, such as state={'x': 0.1}.")
    if shared := sorted(state.shapes.keys() & params.shapes.keys()):
        raise JaxscanError(f"{shared[0]!r} names both a variable and a parameter. Rename one of them.")
    angles = _angles(angles, state)
    if not isinstance(defaults, Mapping | None):
        raise JaxscanError("defaults must be a dict of scan settings, such as {'transient': 3000}.")
    observed = next(iter(state)) if observe is None else choose(observe, state, "variable", " in observe")
    settings = MappingProxyType(dict(defaults or {}))

    def decorate(function: Callable[..., Any]) -> Model:
        name = getattr(function, "__name__", "model")
        model = Model(name, kind, function, state, params, observed, angles, settings, **fields)
        for key in model.labels:
            if key not in state and key not in params:
                choose(key, [name, *params, *state], "name", " in labels")
        return model

    return decorate


def _delays_and_noise(model: Model) -> dict[str, Any]:
    """These arguments of a decorator, checked."""
    if not isinstance(model.delays, list | tuple):
        raise JaxscanError("delays must be a list of numbers or functions of p, such as delays=[lambda p: p.tau].")
    delays = tuple(x if callable(x) else number(x, f"delays[{i}]", at_least=0) for i, x in enumerate(model.delays))
    if not (model.noise is None or callable(model.noise)):
        raise JaxscanError("noise must be a function of (t, u, p), such as noise=lambda t, u, p: p.sigma * u.")
    if delays and model.noise:
        raise JaxscanError("A flow can have delays or noise, but not both: a rough history can't be interpolated.")
    calculus = choose(model.calculus, ("ito", "stratonovich"), "calculus")
    return {"delays": delays, "calculus": calculus, "draws": count(model.draws, "draws", at_least=0)}


def _angles(given: object, state: Table) -> Mapping[str, float]:
    """The circumference of each entry of the state that has one."""
    if not isinstance(given, Mapping | None):
        raise JaxscanError("angles must be a dict of names and numbers, such as {'theta': 2 * np.pi}.")
    spread = {}
    for name, value in (given or {}).items():
        key = state.find(name, "variable", " in angles")
        if not (key in state.arrays and (isinstance(value, list | tuple) or np.ndim(value))):
            value = np.full(state.shapes.get(key, ()), number(value, f"angles[{key!r}]"))
        spread[name] = value
    circles = state.changes(spread, "circumference of")
    return MappingProxyType({name: number(x, f"angles[{name!r}]", above=0) for name, x in circles.items()})


def _labels(given: object) -> Mapping[str, str]:
    if not isinstance(given, Mapping | None):
        raise JaxscanError("labels must be a dict of names and texts, such as {'a1': '$a_1$'}.")
    for name, text in (given or {}).items():
        if not (isinstance(text, str) and text.strip()):
            raise JaxscanError(f"labels[{name!r}] must be some text, such as '$a_1$', not {text!r:.60}.")
    return MappingProxyType({normalise(str(name)): text for name, text in (given or {}).items()})
