"""A flow whose switches have modes: outcomes that are held until the integrator changes them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxscan.model import Kick, Model, argument, evaluate, marked, noise_factors, trigger
from jaxscan.switches.interpreter import Interpreter, Site, Value, Varies

Decide = Callable[[slice, Site, Array], Array]  # It gives the modes in this slice, for a site with this argument.


class Evaluation(NamedTuple):
    f: Array  # The field.
    arguments: Array  # The argument of each switch.
    modes: Array
    pulses: Array  # See `rules.PULSES`.


def _field(model: Model, t: Array, u: Array, params: Array) -> Array:
    """With delays, each past state is appended to `u`. With noise, its factors are appended to the field."""
    n = len(model.state)
    if model.delays:
        return evaluate(model, t, u[:n], params, u[n:].reshape(-1, n))
    f = evaluate(model, t, u, params)
    return jnp.append(f, noise_factors(model, t, u, params)) if model.noise else f


def _with_past(model: Model, u: Array) -> Array:
    """A state that comes without its past is taken to have always been the same."""
    return jnp.tile(u, 1 + len(model.delays)) if model.delays and len(u) == len(model.state) else u


def trace(model: Model, dtype: np.dtype) -> ClosedJaxpr:
    """The `_field` and the trigger of each event, as a function of (t, u, params) without any unused operation."""
    n = len(model.state)

    def function(t: Array, u: Array, params: Array) -> list[Array]:
        present = u[:n] if model.delays else u
        return [_field(model, t, u, params), *(trigger(model, event, t, present, params) for event in model.events)]

    shapes = (), (n * (1 + len(model.delays)),), (len(model.params),)
    traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))
    jaxpr = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    return ClosedJaxpr(jaxpr, traced.consts)


def interpret(
    model: Model, traced: ClosedJaxpr, decide: Callable[[Site, Array], Array], t: Array, u: Array, params: Array
) -> tuple[Array, Array]:
    """The field and the pulses. `decide` is asked about each site in the equations, and then about each event."""
    interpreter = Interpreter(decide)
    f, *triggers = interpreter.run(traced, [Value(t, Varies.TIME), Value(u, Varies.STATE), Value(params, Varies.NOT)])
    for event, (x, varies) in zip(model.events, triggers, strict=True):
        decide(Site(1, Varies.STATE in varies, rounds=isinstance(event, Kick)), jnp.reshape(x, 1))
    return jnp.asarray(f.array), join(interpreter.pulses, u.dtype)


def join(parts: list[Array], dtype: np.dtype) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(part).astype(dtype) for part in parts)])


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """The switches that have a mode are numbered in the order of evaluation. The events come last, with one each.

    A level says how far an argument is from changing its switch's outcome. It is positive while the mode is right.
    Level i belongs to switch i. A rounding also has an upper level, and those follow.
    """

    model: Model
    sites: tuple[Site, ...]
    held: tuple[bool, ...]  # Which sites have modes. An equality has none; if it is held, it is always false.
    pulses: bool  # The field has smooth pulses in time that a step could pass over.
    slides: bool = False  # It is not known to be continuous in the state, so an orbit may slide.
    jumps: bool = False  # It is known to be discontinuous in the state.
    guarded: bool = False  # Beyond some switch, the formula for one side may be undefined.
    # A switch is exposed if its argument reads the past, or a variable on which noise acts. It can't be held.
    exposed: bool = False  # The field is not known to be continuous at such a switch.
    exposed_jumps: bool = False  # It is known to be discontinuous at one.

    @property
    def key(self) -> tuple[object, ...]:
        return self.sites, self.held, self.pulses, self.slides, self.guarded

    @property
    def ignores_equality(self) -> bool:
        return any(site.equality and held for site, held in zip(self.sites, self.held, strict=True))

    def _each(self, attribute: str) -> np.ndarray:
        sites = [site for site, held in zip(self.sites, self.held, strict=True) if held and not site.equality]
        return np.array([getattr(site, attribute) for site in sites for _ in range(site.size)], bool)

    @functools.cached_property
    def rounds(self) -> np.ndarray:
        """Which switches are roundings."""
        return self._each("rounds")

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The switch to which each level belongs."""
        return np.append(np.arange(self.count), np.flatnonzero(self.rounds))

    @functools.cached_property
    def of_state(self) -> np.ndarray:
        """Which switches vary with the state."""
        return self._each("of_state")

    @property
    def timed(self) -> np.ndarray:
        """Which switches vary with the time alone and are not roundings."""
        return ~self.of_state & ~self.rounds

    @property
    def count(self) -> int:
        return len(self.rounds)

    def levels(self, arguments: Array, modes: Array) -> Array:
        lower = jnp.where(self.rounds, arguments - modes, (2 * modes - 1) * arguments)
        return jnp.append(lower, (modes + 1 - arguments)[self.rounds])

    def evaluate(self, t: Array, u: Array, params: Array, decide: Decide) -> Evaluation:
        held, arguments, modes = iter(self.held), list[Array](), list[Array]()

        def outcome(site: Site, x: Array) -> Array:
            if not next(held):
                return site.outcome(x)
            if site.equality:
                return jnp.zeros_like(x)
            first = sum(map(len, modes))
            arguments.append(marked(x))
            modes.append(decide(slice(first, first + len(x)), site, x).astype(x.dtype))
            return argument(modes[-1])

        f, pulses = interpret(self.model, trace(self.model, u.dtype), outcome, t, _with_past(self.model, u), params)
        return Evaluation(f, join(arguments, u.dtype), join(modes, u.dtype), pulses)

    @functools.cached_property
    def hold(self) -> Any:
        """The `Evaluation` at (t, u, params, modes), which is smooth. It is traced once however often it is called."""

        def hold(t: Array, u: Array, params: Array, modes: Array) -> Evaluation:
            held = self.evaluate(t, u, params, lambda part, site, x: modes[part])
            if not self.guarded:
                return held
            # A step must be able to end beyond the jump, so the true field stands in where the held one is undefined.
            true = _field(self.model, t, _with_past(self.model, u), params)
            return held._replace(f=jnp.where(jnp.isfinite(held.f), held.f, true))

        return jax.jit(hold)

    @functools.cached_property
    def update(self) -> Any:
        """The modes that are right at (t, u, params), given the present `modes` and a margin for each.

        A mode is kept while it is wrong by less than its margin, unless an earlier switch has changed its argument.
        """

        def update(t: Array, u: Array, params: Array, modes: Array, margins: Array) -> Array:
            before = self.hold(t, u, params, modes).arguments

            def decide(part: slice, site: Site, x: Array) -> Array:
                old, margin = modes[part], margins[part]
                wrong = (site.outcome(x - margin) > old) | (site.outcome(x + margin) < old)
                return jnp.where(wrong | (jnp.abs(x - before[part]) > margin / 8), site.outcome(x), old)

            return self.evaluate(t, u, params, decide).modes

        return jax.jit(update)

    def shift(self, old: tuple[Array, Array], new: tuple[Array, Array], params: Array, modes: Array) -> Array:
        """The same modes for a point (t, u) that has moved by whole periods or turns."""
        before = self.hold(*old, params, modes).arguments

        def decide(part: slice, site: Site, x: Array) -> Array:
            return modes[part] + jnp.round(jnp.nan_to_num(x - before[part])) if site.rounds else modes[part]

        return self.evaluate(*new, params, decide).modes

    def clearance(self, t: Array, u: Array, params: Array, modes: Array) -> Array:
        """The longest step from here that can't pass over a smooth pulse. See `clearance`."""
        return clearance(lambda t: self.hold(t, u, params, modes).pulses, t)


def clearance(pulses: Callable[[Array], Array], t: Array) -> Array:
    """The time in which no number z of `rules.PULSES` can move towards zero by more than 2 + |z| / 2.

    Steps of this length shrink geometrically as a pulse draws near, and reach it at about its own width.
    """
    one = jnp.ones_like(t)
    (z, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(pulses, (t,), (one,)), (t,), (one,))
    reach = 2 + jnp.abs(z) / 2
    rates = jnp.append(jnp.where(z * slope <= 0, jnp.abs(slope), 0) / reach, jnp.sqrt(jnp.abs(bend) / (2 * reach)))
    return 1 / jnp.max(jnp.where(rates > 0, rates, 0), initial=0)
