"""What a tool has been asked to look at, with the checks and the labels that all the tools share."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxscan.cache import Cache
from jaxscan.errors import JaxscanError, choose, count, number
from jaxscan.grids import make, probes
from jaxscan.model import Event, Model, delay
from jaxscan.point import Limits, Point, System, inputs
from jaxscan.precision import precision
from jaxscan.run import pose

_ANY_MODEL = "js.scan, js.trajectory, js.poincare_section and js.orbit_diagram"
_ONSETS = 4  # A solver's steps are lost in such a time. So an orbit of them begins at this multiple of the onset.
_compiled = Cache[Callable[..., Array]]()


class Study:
    """A problem in float64 on a grid, with the checks and the defaults of a scan."""

    def __init__(
        self, arguments: Mapping[str, Any], several_starts: bool = False, around: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """`arguments` are a tool's own by name, of which those that `scan` has too are taken.

        Here `observe` only says which variable to report. So a map has one too, and a model keeps its section.
        A tool that will change parameters gives other values of them as `around`, where the structure must hold too.
        """
        if isinstance(arguments.get("initial"), list | tuple) and not several_starts:
            raise JaxscanError("initial takes one dict or one state here, such as {'x': 0.1}. Call once for each.")
        self.grid = make(arguments)
        tried = dataclasses.replace(self.grid, axes=dict(around)) if around else self.grid
        self.problem = pose(tried, {**arguments, "dtype": "float64", "observe": None, "follow": None})
        self.model, self.system, self.settings = self.grid.model, self.problem.system, self.problem.settings
        self.traits, self.space, self.findings = self.system.traits, self.system.space, self.problem.findings
        observe = arguments.get("observe")
        observe = (self.settings.observe or self.model.observe) if observe is None else observe
        self.observe = choose(observe, self.model.state, "variable", " in observe")

    def compute(
        self, function: Callable[..., Array], params: np.ndarray, start: np.ndarray, u: np.ndarray, t: float = 0
    ) -> np.ndarray:
        """Apply `function(system, point, u, t)` to each row of `u`. One row of `params` or `start` serves for all."""
        system = self.system

        def one(params: Array, start: Array, u: Array, t: Array, numbers: Array) -> Array:
            limits, sizes = Limits(*numbers), jnp.abs(start) + jnp.abs(u)
            atol = system.absolute_tolerance(limits, sizes, jnp.full_like(sizes, jnp.max(sizes)))
            return function(system, Point(params, start, limits, atol), u, t)

        compiled = _compiled.get((self.findings.digest, system.key, function), lambda: jax.jit(jax.vmap(one)))
        limits = np.array(self.problem.passes[0].limits, float)
        params, start, limits = (np.broadcast_to(x, (len(u), x.shape[-1])) for x in (params, start, limits))
        return probes.values(compiled, params, start, u, np.full(len(u), float(t)), limits)

    def onsets(self, params: np.ndarray, start: np.ndarray) -> np.ndarray:
        """For each row, the time from which the equations have their final form, or infinity."""
        return self.compute(_onset, params, start, start)

    def long_after(self, onsets: np.ndarray) -> np.ndarray:
        """Times from which an orbit follows the final equations, and at which a forcing has phase zero."""
        if not np.isfinite(onsets).any():
            cause = f"{self.model.name} has an input that ends too late to be found, or never"
            raise JaxscanError(f"{cause}, so its final equations are not known. Write those as a model of their own.")
        return _ONSETS * np.where(np.isfinite(onsets), onsets, np.nan)

    @functools.cached_property
    def final_time(self) -> float:
        """The time at which the equations are evaluated. It is zero unless they have a late input."""
        if not self.traits.late_input:
            return 0.0
        times = self.long_after(self.onsets(*np.split(self.grid.all_rows(), [len(self.grid.params)], axis=1)))
        return float(np.nanmax(times, initial=0 if self.traits.forced else inputs.LATE))


def _onset(system: System, point: Point, u: Array, t: Array) -> Array:
    return inputs.onset(system, point)


def refuse_jumps(study: Study, what: str) -> None:
    """Refuse a model whose field jumps in the state, or that has events. Pulses and kicks at set times do no harm."""
    if study.traits.jumps or any(isinstance(event, Event) for event in study.model.events):
        name = study.model.name
        raise JaxscanError(f"{name} has jumps or resets, and {what} only for a smooth flow. {_ANY_MODEL} can take it.")


def refuse_delays_and_noise(study: Study, tool: str) -> None:
    """Refuse a model whose delays or noise this tool would leave out."""
    model = study.model
    if model.delays:
        what, fix = "delays", "For the stability of a fixed point or a cycle, read the exponents of js.scan."
    elif model.noise:
        what, fix = "noise", "To study its drift alone, pass dataclasses.replace(model, noise=None)."
    elif model.draws:
        what, fix = "noise", "To study the map alone, write it as a model that has no draws."
    else:
        return
    raise JaxscanError(f"{model.name} has {what}, which js.{tool} can't take into account. {_ANY_MODEL} can. {fix}")


def check_step(study: Study, step: object) -> float:
    """The time between two samples."""
    return count(step, "step, in iterates,") if study.traits.discrete else number(step, "step", above=0)


def delays(model: Model, params: Mapping[str, float]) -> list[float]:
    """The model's delays at these values of all its parameters."""
    with precision(np.dtype(np.float64)):
        return [float(delay(model, time, jnp.array([*params.values()], float))) for time in model.delays]


def blank_result(study: Study) -> xr.Dataset:
    """A result that has nothing yet but the names of the model, its variables and its parameters."""
    attrs = study.problem.record().attrs("model", "params", "labels")
    return xr.Dataset(coords={"component": labels(study.model.state)}, attrs=attrs)


def labels(names: Iterable[str]) -> np.ndarray:
    return np.array(list(names), object)
