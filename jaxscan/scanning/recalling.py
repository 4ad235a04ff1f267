"""Get back the scan that made a result, in order to compute more of it. A result holds no code, only a fingerprint."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxscan import models
from jaxscan.errors import JaxscanError
from jaxscan.grids import Grid, make
from jaxscan.model import Model, Section
from jaxscan.point.solver import NAMES, Solver
from jaxscan.run import Problem, pose
from jaxscan.scanning.scans import scan
from jaxscan.store import FINE, Places, Record, identity


def recall(
    result: xr.Dataset, model: Model | None, section: Section | None, solver: object, formulas: Any = None
) -> dict[str, Any]:
    """The arguments of `scan` that give `result`, which may also be a selection from a scan.

    The starts that were computed are left out, unless the functions are among the `formulas`, by name.
    """
    record = Record.of(result.attrs)
    axes, points, params, initial = Places.of(result, record)
    if model is None:
        if record.model not in models.__all__:
            raise JaxscanError(f"{record.model} is not built in, and a result holds no code. Pass model= (--model).")
        model = getattr(models, record.model)
    chosen = record.given()
    if chosen.pop("section", None):
        chosen["section"] = section or getattr(model, "section", None)
        if chosen["section"] is None:
            raise JaxscanError("This scan counted crossings of a section that its model doesn't have. Pass section=.")
    if "solver" in chosen or solver is not None:
        chosen["solver"] = _solver(chosen.get("solver"), solver, model)

    def start(values: Mapping[str, Any]) -> dict[str, Any]:
        functions = {name: x for name, x in (formulas or {}).items() if callable(x)}
        return {name: x for name, x in values.items() if not isinstance(x, str)} | functions

    initial = [*map(start, initial)] if isinstance(initial, list) else start(initial)
    where = {"model": model, "axes": axes, "params": params, "initial": initial, "points": points or None}
    problem = pose_again(make(where), chosen | {"follow": None})
    alike = problem.system.traits.declared == record.traits.declared
    alike &= np.shape(record.fingerprint_box) == problem.sample.box().shape
    found = problem.fingerprints(record.fingerprint_box, fine=FINE in record.fingerprints) if alike else {}
    if what := identity.edited(record, found, found or ["fingerprint"]):
        raise JaxscanError(f"{what.capitalize()} of {model.name} are not those that made this result. Pass what did.")
    if record.traits.period_counts != "crossings":
        chosen.pop("section", None)
    return where | chosen


def pose_again(grid: Grid, arguments: Mapping[str, Any]) -> Problem:
    """Pose a result's problem without the checks' doubts, which its scan has given already.

    Some would be wrong now: without the computed starts, a parameter that only they read seems idle.
    """
    return pose(grid, arguments, notify=lambda doubt: None)


def rescan(result: xr.Dataset, arguments: Mapping[str, Any], axes: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The scan that was recalled from `result`, on other values of its axes.

    A followed line comes by the same way as before, through the old values that lie outside the new ones.
    """
    record = Record.of(result.attrs)
    if record.computes_starts and not any(map(callable, arguments["initial"].values())):
        raise JaxscanError("This scan computed its start, and a result holds no code. To zoom, pass initial=.")
    if not (name := record.follow):
        return scan(**{**arguments, "axes": axes}, progress=False)
    way, ends = np.ravel(result[name]), np.array(record.fingerprint_box)[:, list(record.params).index(name)]
    if name not in axes or [way.min(), way.max()] != ends.tolist():
        raise JaxscanError(f"This scan follows {name}, so a new view needs all of that axis. Don't select along it.")
    below, above = np.sort(way[way < axes[name].min()]), np.sort(way[way > axes[name].max()])
    longer = {**axes, name: np.concatenate([below, axes[name], above])}
    whole = scan(**{**arguments, "axes": longer}, progress=False).sel(sweep=result["sweep"].values)
    return whole.isel({name: slice(len(below), len(below) + len(axes[name]))})


def _solver(name: str | None, given: object, model: Model) -> object:
    """A result holds only the name of its solver's class. Where that is not enough, the caller or the model has it."""
    if given is not None:
        if Solver.of(given).name != name:
            raise JaxscanError(f"This result was made with {name or 'no solver'}. Pass that solver, or leave it out.")
        return given
    default = getattr(model, "defaults", {}).get("solver")
    if default is not None and Solver.of(default).name == name:
        return default
    if name not in NAMES:
        raise JaxscanError(f"This scan used the solver {name}, and a result holds no code. Pass it as solver=.")
    return name
