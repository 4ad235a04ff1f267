"""What makes a scan the same scan: its model, its values and its settings."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxscan.errors import listing
from jaxscan.store.layout import LISTING, Layout, listed
from jaxscan.traits import Traits

# These say where and how a result was computed, not what it is.
CIRCUMSTANCES = {"jaxscan_format", LISTING, "engine", "device", "lanes", "versions", "labels"}
FINE = "fine_fingerprint"  # Only a model with switches or pulses has it.
# jaxscan adds each of these attributes by itself where the setting beside it is left out. A store that lacks one, such
# as a store from an earlier release, is finished without it.
AUTOMATIC = {"stiff_solver": "solver", "coarse_rtol": "rtol"}
REUSED = "reused"  # What a result took from an older one.
_FINGERPRINTS = {"fingerprint": "the equations", FINE: "the equations"}
_FINGERPRINTS |= {"averages_fingerprint": "the averages or measured functions"}
_TABLES = {"params", "initial", "measure"}
_FORMER_MAX_PERIOD = {True: 512, False: 64}  # Release 0.1 recorded these defaults, in discrete time and otherwise.


def same_equations(a: Sequence[float], b: Sequence[float], stored: Mapping[str, Any] | None = None) -> bool:
    """Compare two fingerprints, allowing for another machine's rounding. `stored` has the first one's attributes."""
    # In a float32 scan, release 0.1 could take the fingerprint with the model's arrays rounded to float32.
    coarse = stored is not None and LISTING not in stored and stored.get("dtype") == "float32"
    return len(a) == len(b) and bool(np.allclose(a, b, rtol=0, atol=1e-4 if coarse else 1e-8))


def difference(stored: xr.Dataset, layout: Layout, attrs: Mapping[str, Any]) -> str | None:
    """The first way in which a stored scan differs from the one described, or None."""
    if stored.attrs.get("model") != attrs["model"]:
        return f"its model is {stored.attrs.get('model')}, not {attrs['model']}"
    if (followed := stored.attrs.get("follow")) != attrs.get("follow"):
        return f"it follows {followed or 'no axis'}, and this scan follows {attrs.get('follow', 'none')}"
    if (dims := list(stored["regime"].dims)) != list(layout.grid):
        return f"its dimensions are {dims}, not {list(layout.grid)}"
    for name, values in layout.grid.items():
        if not np.array_equal(before := stored[name].values, values):
            form = "" if values.dtype == object else "g"
            both = [f"{len(v)} from {v[0]:{form}} to {v[-1]:{form}}" for v in (before, values)]
            return f"its axis {name} has other values" + (" ({}, not {})".format(*both) if both[0] != both[1] else "")
    if found := in_attributes(stored.attrs, attrs):
        return found
    if unknown := [name for name in listed(stored.attrs) if name not in layout.variables]:
        return f"it has the variable {unknown[0]}, which this scan doesn't compute"
    return _in_reuse(*(json.loads(each.get(REUSED, "{}")) for each in (stored.attrs, attrs)))


def _in_reuse(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """A store's record must stay true, so it goes on taking the same points. Their source may have been moved."""
    if old | {"source": None} == new | {"source": None}:
        return None
    if not old:
        return "it was begun without reuse"
    other = "reuses nothing" if not new else f"would take {new['points']:,} from a result that is not the same"
    return f"it takes {old['points']:,} points from {old['source']}, and this scan {other}"


def in_attributes(stored: Mapping[str, Any], attrs: Mapping[str, Any]) -> str | None:
    """The first difference in the settings, the fixed values or the equations, or None."""
    for name in [name for name in {**attrs, **stored} if name not in {*CIRCUMSTANCES, *_FINGERPRINTS, REUSED}]:
        old, new = stored.get(name), attrs.get(name)
        if name in AUTOMATIC and old is None:
            continue
        if name in AUTOMATIC and new is None:
            return f"it was begun with {AUTOMATIC[name]} left out"
        if name == "traits":
            old, new = Traits.of(stored).declared, Traits.of(attrs).declared
        elif name == "max_period" and new == "auto" and LISTING not in stored:
            new = _FORMER_MAX_PERIOD[Traits.of(attrs).discrete]
        elif old != new and name in _TABLES and old and new:
            return _first_change(name, json.loads(old), json.loads(new))
        if old != new:
            return _first_change(name, old, new)
    for name, what in _FINGERPRINTS.items():
        if name == FINE and LISTING not in stored:  # Release 0.1 wrote neither.
            continue
        if not same_equations(stored.get(name, ()), attrs.get(name, ()), stored):
            return f"{what} of {attrs['model']} have been edited since"
    return None


def _first_change(name: str, old: object, new: object) -> str:
    if isinstance(old, dict) and isinstance(new, dict) and list(old) == list(new):
        key = next((key for key in old if old[key] != new[key]), None)
        if key is not None:
            return f"its {name} has {key} = {old[key]}, not {new[key]}"
    if isinstance(old, dict) and isinstance(new, dict) and list(old) != list(new):
        return f"its {name} has {listing(old)}, not {listing(new)}"
    if name == "initial" and isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, (before, now) in enumerate(zip(old, new, strict=True)):
            if before != now:
                return _first_change(f"initial[{i}]", before, now)
    if name == "measurements":
        return (
            f"its {name} are {listing(str(old or '').split())}, and this scan's are {listing(str(new or '').split())}"
        )
    return f"its {name} is {old!s:.400}, not {new!s:.400}"
