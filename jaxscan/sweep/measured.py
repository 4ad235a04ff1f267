"""Turn a scan's `averages` and `measure` into the observers that compute them."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxscan.errors import JaxscanError, normalise
from jaxscan.model import StateFunction
from jaxscan.point import Measurement
from jaxscan.point.observers import Average
from jaxscan.store.layout import RESERVED
from jaxscan.sweep.grid import Grid
from jaxscan.sweep.settings import Settings

NAMES = ("averages", "measure")  # The arguments of `scan` that add variables to its result.


def collect(
    grid: Grid, settings: Settings, given: Mapping[str, Any], extra: Sequence[Measurement]
) -> list[Measurement]:
    """The averages, then the other measurements that are `given`, then the `extra` ones."""
    added = [*(Average(*named) for named in _averages(given.get("averages")).items()), *extra]
    names = [name for measurement in added for name in measurement.outputs]
    if taken := [name for name in names if name in {*RESERVED, *grid.axes} or names.count(name) > 1]:
        raise JaxscanError(f"An average can't be called {taken[0]!r}. Use an identifier that the result doesn't have.")
    return added


def functions(measurements: Sequence[Measurement]) -> dict[str, StateFunction]:
    """The user's functions in them, each under its name as the subject of a sentence."""
    return {f"The average {each.name}": each.function for each in measurements if isinstance(each, Average)}


def record(measurements: Sequence[Measurement]) -> dict[str, str]:
    """The attributes that tell what was measured."""
    averages = [each.name for each in measurements if isinstance(each, Average)]
    others = [name for each in measurements for name in each.outputs if name not in averages]
    return {key: " ".join(names) for key, names in (("averages", averages), ("measurements", others)) if names}


def _averages(given: object) -> dict[str, StateFunction]:
    if not isinstance(given, Mapping | None) or not all(map(callable, (given or {}).values())):
        raise JaxscanError("averages takes a dict of functions of (u, p), such as {'biomass': lambda u, p: u.sum()}.")
    averages: dict[str, StateFunction] = {}
    for name, function in (given or {}).items():
        key = normalise(str(name))
        if not key.isidentifier() or key.startswith("__") or key in averages:
            raise JaxscanError(f"An average can't be called {name!r}. Use an identifier that the result doesn't have.")
        averages[key] = function
    return averages
