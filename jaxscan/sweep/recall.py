"""Get back the scan that made a result, in order to compute more of it. A result holds no code, only a fingerprint."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxscan import models
from jaxscan.errors import JaxscanError
from jaxscan.model import Model, Section
from jaxscan.point.dynamics import solvers
from jaxscan.store import identity, layout
from jaxscan.sweep import inspection, settings
from jaxscan.sweep.job import prepare
from jaxscan.sweep.scan import scan
from jaxscan.traits import Traits


def recall(result: xr.Dataset, model: Model | None, section: Section | None, solver: object) -> dict[str, Any]:
    """The arguments of `scan` that give `result`, which may also be a selection from a scan."""
    attrs = result.attrs
    if "fingerprint" not in attrs:
        raise JaxscanError("This Dataset has lost the attributes that js.scan gave it. Pass the result or its store.")
    if model is None:
        if attrs["model"] not in models.__all__:
            raise JaxscanError(f"{attrs['model']} is not built in, and a result holds no code. Pass model= (--model).")
        model = getattr(models, attrs["model"])
    axes = {str(dim): result[dim].values for dim in result["regime"].dims if dim not in layout.repeats(attrs)}

    def fixed(values: dict[str, float | None]) -> dict[str, float]:
        """A scanned value is recorded as None. If its axis has been selected away, the coordinate remains."""
        return {name: float(result[name]) if x is None else x for name, x in values.items() if name not in axes}

    initial = json.loads(attrs["initial"])
    if isinstance(initial, list):
        kept = result["start"].values
        initial = [fixed(initial[i]) for i in kept] if kept.ndim else fixed(initial[kept])
    else:
        initial = fixed(initial)
    chosen = {name: attrs[name] for name in settings.NAMES if attrs.get(name, "auto") != "auto" and name != "engine"}
    chosen |= {"early_exit": bool(attrs["early_exit"])}
    if chosen.pop("section", None):
        chosen["section"] = section or getattr(model, "section", None)
        if chosen["section"] is None:
            raise JaxscanError("This scan counted crossings of a section that its model doesn't have. Pass section=.")
    if "solver" in chosen or solver is not None:
        chosen["solver"] = _solver(chosen.get("solver"), solver, model)
    for name in identity.AUTOMATIC.keys() & attrs.keys():
        del chosen[identity.AUTOMATIC[name]]
    params = fixed(json.loads(attrs["params"]))
    job = prepare(model, axes, params, initial, chosen)
    box = np.array(json.loads(attrs["fingerprint_box"]))
    traits = Traits.of(attrs)
    alike = job.system.traits.declared == traits.declared and box.shape == job.grid.box().shape
    found = inspection.fingerprints(job.findings, model, box, fine=identity.FINE in attrs) if alike else {}
    if not (found and all(identity.same_equations(attrs[name], values, attrs) for name, values in found.items())):
        raise JaxscanError(f"The equations of {model.name} are not those that made this result. Pass that model.")
    if traits.period_counts != "crossings":
        chosen.pop("section", None)
    chosen |= {"follow": attrs["follow"]} if "follow" in attrs else {}
    return {"model": model, "axes": axes, "params": params, "initial": initial, **chosen}


def rescan(result: xr.Dataset, arguments: Mapping[str, Any], axes: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The scan that was recalled from `result`, on other values of its axes.

    A followed line comes by the same way as before, through the old values that lie outside the new ones.
    """
    if not (name := arguments.get("follow")):
        return scan(**{**arguments, "axes": axes}, progress=False)
    column = list(json.loads(result.attrs["params"])).index(name)
    way, ends = np.ravel(result[name]), np.array(json.loads(result.attrs["fingerprint_box"]))[:, column]
    if name not in axes or [way.min(), way.max()] != ends.tolist():
        raise JaxscanError(f"This scan follows {name}, so a new view needs all of that axis. Don't select along it.")
    below, above = np.sort(way[way < axes[name].min()]), np.sort(way[way > axes[name].max()])
    longer = {**axes, name: np.concatenate([below, axes[name], above])}
    whole = scan(**{**arguments, "axes": longer}, progress=False).sel(sweep=result["sweep"].values)
    return whole.isel({name: slice(len(below), len(below) + len(axes[name]))})


def _solver(name: str | None, given: object, model: Model) -> object:
    """A result holds only the name of its solver's class. Where that is not enough, the caller or the model has it."""
    if given is not None:
        if type(solvers.resolve(given)).__name__ != name:
            raise JaxscanError(f"This result was made with {name or 'no solver'}. Pass that solver, or leave it out.")
        return given
    default = getattr(model, "defaults", {}).get("solver")
    if default is not None and type(solvers.resolve(default)).__name__ == name:
        return default
    if name not in solvers.NAMES:
        raise JaxscanError(f"This scan used the solver {name}, and a result holds no code. Pass it as solver=.")
    return name
