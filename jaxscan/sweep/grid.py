"""The points of a scan, and the tiles in which they are computed and stored."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from jaxscan.engines import Rows
from jaxscan.entries import Table
from jaxscan.errors import JaxscanError, check_axis_names, choose, listing, normalise, warn
from jaxscan.model import Model, Values
from jaxscan.store import layout

MAX_POINTS = 10**11
Start = Values | xr.DataArray  # The argument `initial`: values by name, or a state such as a point's `final_state`.


@dataclasses.dataclass(frozen=True)
class Grid:
    model: Model
    axes: dict[str, np.ndarray]
    params: dict[str, float]
    starts: list[dict[str, float]]
    several_starts: bool  # They were given as a list, and so make a dimension.

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes.values()), *([len(self.starts)] if self.several_starts else []))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def rows(self, index: Sequence[np.ndarray], tail: Sequence[float] = (), dtype: DTypeLike = float) -> Rows:
        """A row for each point: its parameters, its start and `tail`. `index` has an array per dimension."""
        template = np.array([[*self.params.values(), *start.values(), *tail] for start in self.starts], dtype)
        of_start = range(len(self.params), len(self.params) + len(self.model.state)) if self.several_starts else ()
        columns = {i: template[index[-1], i] for i in of_start}
        names = [*self.params, *self.model.state]
        columns |= {names.index(name): axis[at] for (name, axis), at in zip(self.axes.items(), index, strict=False)}
        varying = {i: values.astype(dtype) for i, values in columns.items()}
        return Rows(np.broadcast_shapes(*map(np.shape, index)), template[0], varying)

    def all_rows(self) -> np.ndarray:
        """The parameters and the start of every point."""
        return self.rows(np.ix_(*map(np.arange, self.shape))).whole()

    def record(self) -> dict[str, str]:
        """The parameters and the start as JSON. A value that is scanned is null."""
        params, *starts = (
            {name: None if name in self.axes else value for name, value in values.items()}
            for values in (self.params, *self.starts)
        )
        tables = {"params": params, "initial": starts if self.several_starts else starts[0]}
        return {name: json.dumps(table, ensure_ascii=False) for name, table in tables.items()}

    def fixed(self) -> tuple[dict[str, float], dict[str, float] | list[dict[str, float]]]:
        """The arguments `params` and `initial` that make this grid, as plain numbers."""
        params, *starts = (
            {name: value for name, value in values.items() if name not in self.axes}
            for values in (self.params, *self.starts)
        )
        return params, starts if self.several_starts else starts[0]

    def box(self) -> np.ndarray:
        """Two rows, with the least and the greatest value of each parameter and of each variable's start."""
        fixed = [{**self.params, **start} for start in self.starts]
        columns = [self.axes.get(name, np.array([row[name] for row in fixed])) for name in fixed[0]]
        return np.array([[np.min(column), np.max(column)] for column in columns]).T

    def place(self, params: np.ndarray) -> str:
        """Such as " at a = 1, b = 2", for the parameters that are axes. It is empty if there are none."""
        scanned = [f"{name} = {x:.6g}" for name, x in zip(self.params, params, strict=True) if name in self.axes]
        return f" at {', '.join(scanned)}" if scanned else ""

    def tile(self, points: int) -> tuple[int, ...]:
        """The shape of a tile with at most about so many points. It holds all the starts of a point."""
        shape = list(self.shape)
        free = range(len(self.axes))
        while math.prod(shape) > points and any(shape[i] > 1 for i in free):
            longest = max(free, key=shape.__getitem__)
            shape[longest] = 1 << (shape[longest] - 1).bit_length() - 1
        return tuple(shape)


def make(model: Model, axes: object, params: object, initial: Any) -> Grid:
    where = f" of {model.name}"
    values = {}
    for name, given in _mapping(axes, "axes", "{'a': np.linspace(1, 4, 256)}").items():
        key = choose(name, [*model.params, *model.state], "parameter or variable", where)
        check_axis_names([key], layout.RESERVED)
        if key in values:
            raise JaxscanError(f"The axis {key!r} is given twice, in spellings that Python reads alike. Remove one.")
        values[key] = _axis(key, given)

    def override(defaults: Table, given: object, argument: str, what: str) -> dict[str, float]:
        """An axis takes its entry's place in a whole array, but contradicts a value that is given by name."""
        given = _mapping(given, argument, f"{{{next(iter(defaults), 'x')!r}: 0.5}}")
        for name in given:
            if (key := defaults.find(name, what, where)) in values:
                raise JaxscanError(f"{key!r} is an axis and also has a value in {argument}. Remove one of the two.")
        return defaults | defaults.changes(given, what, where)

    def start(given: object) -> dict[str, float]:
        if isinstance(given, xr.DataArray | xr.Dataset):
            return _labelled_start(model, given)
        return override(model.state, given, "initial", "variable")

    several = isinstance(initial, list | tuple)
    if several and not initial:
        raise JaxscanError("initial is an empty list. Give at least one start, or leave it out.")
    starts = [start(given) for given in (initial if several else [initial])]
    grid = Grid(model, values, override(model.params, params, "params", "parameter"), starts, several)
    if grid.size > MAX_POINTS:
        raise JaxscanError(f"The axes make {grid.size:.3g} points; the limit is {MAX_POINTS:.0g}. Use fewer values.")
    return grid


def _labelled_start(model: Model, state: xr.DataArray | xr.Dataset) -> dict[str, float]:
    """The start in a point's `final_state`, or in any other array over `component`."""
    if isinstance(state, xr.Dataset):
        raise JaxscanError("initial is a whole result. Give one point's state, such as result.final_state.isel(a=0).")
    if "component" not in state.indexes:
        raise JaxscanError("initial is a DataArray without the coordinate component. Give a point's whole final_state.")
    if others := [str(dim) for dim in state.dims if dim != "component"]:
        example = ", ".join(f"{dim!r}: 0" for dim in others)
        raise JaxscanError(
            f"initial still has the dimension(s) {', '.join(others)}. Select one point, as in .isel({{{example}}}). "
            "For several starts, give a list of such points."
        )
    names = [normalise(str(name)) for name in state["component"].values]
    if sorted(names) != sorted(model.state):
        raise JaxscanError(
            f"initial is a state of {listing(names)}, but {model.name} has the variables {listing(model.state)}. "
            "Give a state of this model, or a dict of the values to take over."
        )
    values = dict(zip(names, state.values.tolist(), strict=True))
    if lost := [name for name, x in values.items() if isinstance(x, float) and not math.isfinite(x)]:
        raise JaxscanError(
            f"initial has {lost[0]} = {values[lost[0]]}: that point diverged, failed or has not been computed. "
            "Start from another point."
        )
    return model.state | model.state.changes(values, "variable")


def _mapping(value: object, argument: str, example: str) -> Mapping[object, object]:
    if not isinstance(value, Mapping | None):
        raise JaxscanError(f"{argument} takes a dict of names and values, such as {example}, not {value!r:.60}.")
    return value or {}


def as_array(given: Any) -> np.ndarray:
    """A user's numbers, with NaN where they are masked. What is no array comes out with the dtype object."""
    try:
        return np.asarray(given.astype(float).filled(np.nan) if np.ma.is_masked(given) else given)
    except (ValueError, TypeError):
        return np.array(None)


def _axis(name: str, given: object) -> np.ndarray:
    values = as_array(given)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        single = values.ndim == 0 and values.dtype.kind in "iuf"
        hint = "To fix it at one value, use params." if single else "For a range, use np.linspace(start, stop, num)."
        raise JaxscanError(f"The axis {name!r} must be a flat list or array of real numbers. {hint}")
    if values.size == 0:
        raise JaxscanError(f"The axis {name!r} is empty. Give it at least one value.")
    if not np.isfinite(values).all():
        position = int(np.argmin(np.isfinite(values)))
        raise JaxscanError(f"The axis {name!r} holds {values[position]} at position {position}. Use finite numbers.")
    if isinstance(given, tuple) and len(given) == 3 and (meant := _as_range(*values.tolist())):
        warn(
            f"The axis {name!r} is a tuple, which gives just these three values. For a range, write {meant}. "
            "If the three are meant, write them as a list."
        )
    return values.astype(np.float64)


def _as_range(start: float, stop: float, third: float) -> str | None:
    """The range that three numbers seem to stand for, if the third looks like a count or a step."""
    span = abs(stop - start)
    if third >= 2 and third == int(third) and span and (third >= 10 or not math.isclose(third - stop, stop - start)):
        return f"np.linspace({start:.12g}, {stop:.12g}, {third:.0f})"
    if start < stop and 0 < third <= span / 2 and third < stop:
        return f"np.arange({start:.12g}, {stop:.12g}, {third:.12g})"
    return None
