"""Get back the scan that made a result, in order to compute more of it. A result holds no code, only a fingerprint."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxscan import models
from jaxscan.errors import JaxscanError
from jaxscan.model import Model, Section
from jaxscan.store import identity
from jaxscan.sweep import inspection, settings
from jaxscan.sweep.job import prepare


def recall(result: xr.Dataset, model: Model | None = None, section: Section | None = None) -> dict[str, Any]:
    """The arguments of `scan` that give `result`, which may also be a selection from a scan."""
    attrs = result.attrs
    if "fingerprint" not in attrs:
        raise JaxscanError("This Dataset has lost the attributes that js.scan gave it. Pass the result or its store.")
    if model is None:
        if attrs["model"] not in models.__all__:
            raise JaxscanError(f"{attrs['model']} is not built in, and a result holds no code. Pass model= (--model).")
        model = getattr(models, attrs["model"])
    axes = {str(dim): result[dim].values for dim in result["regime"].dims if dim != "start"}

    def fixed(values: dict[str, float | None]) -> dict[str, float]:
        """A scanned value is recorded as None. If its axis has been selected away, the coordinate remains."""
        return {
            name: float(result[name]) if value is None else value for name, value in values.items() if name not in axes
        }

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
    params = fixed(json.loads(attrs["params"]))
    job = prepare(model, axes, params, initial, chosen)
    box = np.array(json.loads(attrs["fingerprint_box"]))
    alike = job.attrs()["traits"] == attrs["traits"] and box.shape == job.grid.box().shape
    if not (
        alike
        and identity.same_equations(
            attrs["fingerprint"], inspection.fingerprints(job.findings, model, box)["fingerprint"]
        )
    ):
        raise JaxscanError(
            f"The equations of {job.grid.model.name} are not those that made this result. Pass that model."
        )
    return {"model": model, "axes": axes, "params": params, "initial": initial, **chosen}
