"""The dynamics of a system: a core that takes steps, within a wrapper for each further feature that the model has."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxscan.model import Model, Section
from jaxscan.point import STEPPERS, Dynamics, System, Wrapper
from jaxscan.point.dynamics import (
    delayed,
    echoes,
    maps,
    noisy_flows,
    noisy_jumps,
    noisy_maps,
    odes,
    pulsed,
    solvers,
    switched,
)
from jaxscan.switches import Switches
from jaxscan.traits import Counted, Traits

# Each wrapper, the innermost first, with a test of whether a model and its switches need it.
WRAPPERS: dict[type[Wrapper], Callable[[Model, Switches | None], object]] = {
    delayed.Delayed: lambda model, switches: model.delays and not switches,
    echoes.Echoes: lambda model, switches: model.delays and switches,
    switched.Switched: lambda model, switches: switches and switches.count,
    pulsed.Pulsed: lambda model, switches: switches and switches.pulses,
    noisy_flows.NoisyFlow: lambda model, switches: model.noise and not switches,
    noisy_jumps.NoisyJumps: lambda model, switches: model.noise and switches,
    noisy_maps.NoisyMap: lambda model, switches: model.draws,
}


class Defaults(NamedTuple):
    """The settings that suit a dynamics. Each layer changes those that it must, and the outermost has the last word."""

    transient: int = 2048  # In iterates or, since a flow's time scale is unknown, in steps of an eighth-order solver.
    duration: int = 16384
    # The factor on `transient` and `duration` in steps. By default the solver's order sets it.
    effort: int | None = None
    windows: int = 31  # max_duration / duration. 31 = 1 + 2 + 4 + 8 + 16 allows five windows, each twice the last.
    max_steps: float = 4e6
    max_period: int = 64  # The longest cycle that is always looked for.
    exponents: int | None = None  # By default there is one for each variable.
    solver: str = "Dopri8"  # In float64. A solver of high order gains nothing in float32.
    solvers: tuple[str, ...] | None = None  # The only solvers that are allowed, or None if all are.
    refusal: str | None = None  # Why no stiff solver can be used, if none can.


def build(system: System) -> Dynamics:
    core, *wrappers = _layers(system.model, system.switches)
    return functools.reduce(lambda inner, wrapper: wrapper(inner), wrappers, core(system))


def _layers(model: Model, switches: Switches | None) -> list[Any]:
    return [STEPPERS[model.kind], *(wrapper for wrapper, applies in WRAPPERS.items() if applies(model, switches))]


def defaults(model: Model) -> Defaults:
    return Defaults(**collections.ChainMap(*(layer.defaults for layer in reversed(_layers(model, None)))))


def traits(model: Model, section: Section | None = None, uses_time: bool = False, jumps: bool = False) -> Traits:
    """A model's traits. The last two arguments are found out by examining its equations."""
    core, forced = STEPPERS[model.kind], model.forcing_period is not None
    events: Counted = "crossings" if section else "forcing periods" if forced else "maxima"
    found = Traits(model.kind, model.positive, forced, dict(model.angles), core.discrete, core.adaptive)
    found = found._replace(aperiodic=uses_time and not forced, jumps=jumps, resets=bool(model.events))
    found = found._replace(delayed=bool(model.delays), noisy=bool(model.noise or model.draws))
    # A shift along an autonomous orbit neither grows nor shrinks (Haken, 1983).
    return found._replace(zero_exponents=int(found.autonomous), period_counts="iterates" if core.discrete else events)
