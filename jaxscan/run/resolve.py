"""A scan's settings: checked, and completed from the model's defaults and jaxscan's own."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxscan import engines
from jaxscan.errors import JaxscanError, choose, count, number
from jaxscan.model import Model, check_section
from jaxscan.point import dynamics
from jaxscan.point.solver import Solver
from jaxscan.settings import NAMES, Settings

Given = Mapping[str, Any]  # Settings by name, as yet unchecked.

_COARSE = 1e-5  # A coarser tolerance for chaos begins to wipe out thin periodic windows.
DTYPES = ("float64", "float32", "mixed")
_WINDOWS = dynamics.Defaults().windows  # The default max_duration over duration, if that is a time.


def resolve(model: Model, arguments: Given) -> Settings:
    """Settings from the arguments of `scan`, in which None means "not given"."""
    where = f" in the defaults of {model.name}"
    defaults = {choose(name, NAMES, "setting", where): value for name, value in model.defaults.items()}
    given = {name: value for name, value in arguments.items() if value is not None}
    if factor := multiple(given.get("max_duration")):
        usual = resolve(model, {**arguments, "max_duration": None})
        if usual.duration is not None:
            return resolve(model, {**arguments, "max_duration": factor * float(usual.max_duration or 0)})
        steps = usual.max_steps and usual.max_steps * (1 if "max_steps" in {**defaults, **given} else factor)
        return dataclasses.replace(usual, max_duration=f"{factor}x", max_steps=steps)
    if "duration" in given:  # The model's limit was chosen for its own duration.
        defaults.pop("max_duration", None)
    values = {name: value for name, value in defaults.items() if value is not None} | given

    suited, precision = dynamics.defaults(model), _dtype(values.get("dtype", "float64"))
    dtype = precision.replace("mixed", "float64")
    early_exit = values.get("early_exit", True)
    if not isinstance(early_exit, bool | np.bool_):
        raise JaxscanError(f"early_exit must be true or false, not {early_exit!r}.")
    exponents = count(values.get("exponents", suited.exponents or len(model.state)), "exponents")
    if exponents > len(model.state) and not suited.exponents:
        raise JaxscanError(f"exponents is {exponents}, but {model.name} has only {len(model.state)} variable(s).")
    transient, duration, max_duration = _times(model, values, given, dtype)
    max_steps = count(values["max_steps"], "max_steps") if "max_steps" in values else None
    if max_steps is None and dynamics.traits(model).adaptive:
        max_steps = int(min(suited.max_steps + 100 * ((transient or 0) + (max_duration or 0)), 1e9))
    max_period = count(values["max_period"], "max_period") if "max_period" in values else None
    engine = choose(values.get("engine", "auto"), engines.NAMES, "engine")
    limits = transient, duration, max_duration, bool(early_exit), max_steps, max_period
    others: dict[str, Any] = _in_continuous_time(model, values, given, dtype) | {"seed": _seed(model, values)}
    if precision == "mixed" and "solver" in others and "coarse_rtol" not in others:
        raise JaxscanError("dtype='mixed' needs an explicit solver, and no rtol. Leave those out, or leave dtype out.")
    may_mix = "dtype" not in values and "coarse_rtol" in others
    others["chaos_dtype"] = "float32" if precision == "mixed" else "auto" if may_mix else None
    return Settings(*limits, exponents, engine, dtype, **others)


def _seed(model: Model, values: Given) -> int | None:
    if dynamics.traits(model).noisy:
        if (seed := count(values.get("seed", 0), "seed", at_least=0)) >= 10**15:
            raise JaxscanError(f"seed may have 15 digits at most, and {seed:.3g} has more. Use a smaller one.")
        return seed
    if "seed" in values:
        raise JaxscanError(f"seed applies to noisy models, and {model.name} has no noise and no draws. Leave it out.")
    return None


def multiple(max_duration: object) -> int | None:
    """The number in text such as "8x"."""
    if not isinstance(max_duration, str):
        return None
    if not re.fullmatch(r"[1-9][0-9]{0,8}x", max_duration):
        raise JaxscanError(f"max_duration must be one finite number or a multiple like '8x', not {max_duration!r:.60}.")
    return int(max_duration[:-1])


def _dtype(value: Any) -> str:
    try:
        value = np.dtype(value).name
    except TypeError:
        value = str(value)
    return choose(value, DTYPES, "dtype")


def _times(model: Model, values: Given, given: Given, dtype: str) -> tuple[float | None, float | None, float | None]:
    discrete, usual = dynamics.traits(model).discrete, dynamics.defaults(model)

    def time(name: str) -> float | None:
        if name not in values:
            return None
        if discrete:
            return count(values[name], f"{name}, in iterates,", at_least=int(name != "transient"))
        return number(values[name], name, at_least=0, above=None if name == "transient" else 0)

    transient, duration, limit = time("transient"), time("duration"), time("max_duration")
    if discrete:
        transient, duration = usual.transient if transient is None else transient, duration or usual.duration
    if limit is not None and "duration" not in given:
        duration = min(duration or limit / 7, limit)
    if duration is None:
        return transient, None, None
    if limit is not None and limit < duration:
        raise JaxscanError(f"max_duration ({limit:g}) is shorter than duration ({duration:g}). Raise it or omit it.")
    if discrete and max(transient or 0, duration) > (most := 2 ** np.finfo(dtype).nmant):
        raise JaxscanError(f"{dtype} can't count more than {most:,} iterates. Shorten the run, or use float64.")
    return duration / 4 if transient is None else transient, duration, limit or _WINDOWS * duration


def _in_continuous_time(model: Model, values: Given, given: Given, dtype: str) -> dict[str, Any]:
    """The settings for events between the steps, and those of an adaptive solver."""
    traits, usual = dynamics.traits(model), dynamics.defaults(model)
    foreign = ["observe", "section"] * traits.discrete + ["solver", "rtol", "atol", "dtmax"] * (not traits.adaptive)
    if misplaced := [name for name in foreign if name in values]:
        raise JaxscanError(f"{misplaced[0]} applies to flows, and {model.name} is a {model.kind}. Leave it out.")
    section = check_section(values.get("section", None if "observe" in given else model.section))
    observe = choose(values.get("observe", model.observe), model.state, "variable", " in observe")
    chosen: dict[str, Any] = {} if traits.discrete else {"observe": observe, "section": section}
    if not traits.adaptive:
        return chosen
    finest = 1e-14 if dtype == "float64" else 1e-6
    rtol = number(values.get("rtol", 1e-8 if dtype == "float64" else 1e-5), "rtol", above=0)
    if not finest <= rtol <= 0.01:
        raise JaxscanError(f"rtol must lie between {finest:g} and 0.01 in {dtype}, not at {rtol:g}.")
    atol = number(values["atol"], "atol", at_least=0) if "atol" in values else None
    dtmax = number(values["dtmax"], "dtmax", above=0) if "dtmax" in values else None
    solver = Solver.of(values.get("solver", usual.solver if dtype == "float64" else "Tsit5"))
    unsuited = solver.implicit or (usual.solvers and solver.name not in usual.solvers)
    if usual.refusal and unsuited:
        raise JaxscanError(usual.refusal)
    chosen["stiff_solver"] = None if usual.refusal or "solver" in values else "Rodas5P"
    if "rtol" not in values and rtol < _COARSE and not solver.implicit:
        chosen["coarse_rtol"] = _COARSE
    return chosen | {"solver": solver, "rtol": rtol, "atol": atol, "dtmax": dtmax}
