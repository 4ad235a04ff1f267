"""The part of a result that a figure shows: its axes in ascending order, its panels, and a bounded sample of points.

A result that is finer than any picture is thinned by taking the point under each pixel. Nothing is averaged.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxscan.errors import JaxscanError
from jaxscan.plot import labels
from jaxscan.results import spectra
from jaxscan.store import Record, reader
from jaxscan.variables import BASINS, CLASSIFIER

MOST_PANELS = 36
# The most cells along one axis of an evenly spaced map, of an uneven one, which costs far more to draw, and of a line.
_MAP_CELLS, _MESH_CELLS, _LINE_CELLS = 2048, 1024, 16384
_MOST_VALUES = 2**26  # The most numbers to read from a variable that has a value for each component.
_NOISE = 1e-6  # A population's trough may be below zero by this share of its peak, through numerical error.
_STRAYS = 0.1  # A map of populations may have orbits that go below zero at this share of its points.


class Axis(NamedTuple):
    name: str
    position: np.ndarray  # Each cell's index along this axis of the result.
    values: np.ndarray
    edges: np.ndarray
    log: bool

    @property
    def even(self) -> bool:
        steps = np.diff(self.edges)
        return bool(np.ptp(steps) * len(steps) <= 0.1 * steps.mean())


def axis(name: str, coordinate: np.ndarray, most: float = math.inf) -> Axis:
    """Cells that reach halfway to their neighbours, on a log scale if the values are spaced more evenly there."""
    values, position = np.unique(coordinate, return_index=True)
    if len(values) == 1:
        return Axis(name, position, values, values + np.array([-0.5, 0.5]) * (abs(values[0]) or 1), False)

    def roughness(points: np.ndarray) -> float:
        steps = np.diff(points / np.ptp(points))
        return steps.std() / steps.mean()

    wide = name != "start" and len(values) > 2 and 0 < 10 * values[0] <= values[-1] * (1 + 1e-9)
    log = bool(wide and roughness(np.log(values)) < 0.5 * roughness(values))
    points = np.log(values) if log else values
    middles = points[:-1] + np.diff(points) / 2
    edges = np.concatenate([[2 * points[0] - middles[0]], middles, [2 * points[-1] - middles[-1]]])
    if len(values) > most:
        pixels = np.linspace(edges[0], edges[-1], int(most) + 1)
        under = np.searchsorted(middles, pixels[:-1] + np.diff(pixels) / 2)
        position, values, edges = position[under], values[under], pixels
    return Axis(name, position, values, np.exp(edges) if log else edges, log)


def followed(result: xr.Dataset) -> bool:
    """Whether the result has the two sweeps of `follow=`. A parameter that is called sweep has numbers instead."""
    return result.sizes.get("sweep") == 2 and result["sweep"].dtype.kind not in "iuf"


def dimensions(result: xr.Dataset) -> tuple[list[str], list[str]]:
    """The one or two dimensions that span a picture, and those that make panels. An axis of one value is neither."""
    dims = [str(dim) for dim, size in result["regime"].sizes.items() if size > 1]
    axes = [dim for dim in dims if dim != "start" and not (dim == "sweep" and followed(result))]
    if not axes:
        raise JaxscanError("This result has no axis with several values, so there is nothing to map. Scan with axes=.")
    if len(axes) > 3:
        advice = f"Choose a value of the others, as in result.isel({axes[-1]}=0)."
        raise JaxscanError(f"A figure has room for three axes, and this has {len(axes)}: {', '.join(axes)}. {advice}")
    # The sweep comes last, which puts up and down side by side.
    others = sorted((dim for dim in dims if dim not in axes[:2]), key=lambda dim: dim == "sweep")
    return axes[:2], others if len(axes) > 1 else []


class View:
    """Arrays come as (panel, row, column, ...). With one axis, the one panel has a row for each start and sweep."""

    def __init__(self, source: reader.Source) -> None:
        result = reader.open_result(source)
        spanning, self.panel_dims = dimensions(result)
        if 0 in result["regime"].shape:
            raise JaxscanError("This selection is empty. Choose values that lie within the scan.")
        result = result.squeeze([dim for dim, size in result["regime"].sizes.items() if size == 1])
        self.result, self.is_map = result, len(spanning) == 2
        self.record = Record.of(result.attrs)
        self.traits, self.followed, self.names = self.record.traits, followed(result), labels.Names(result.attrs)
        self.panel_shape = tuple(result.sizes[dim] for dim in self.panel_dims)
        if (panels := math.prod(self.panel_shape)) > MOST_PANELS:
            dims, advice = " and ".join(self.panel_dims), f"Choose some: result.isel({self.panel_dims[0]}=[0, -1])."
            raise JaxscanError(f"{dims} would make {panels:,} panels; the limit is {MOST_PANELS}. {advice}")
        room = _MOST_VALUES / result.sizes.get("component", 1) / panels
        if self.is_map:
            cells = _MAP_CELLS if all(axis(dim, result[dim].values).even for dim in spanning) else _MESH_CELLS
            most = min(cells / math.sqrt(panels), math.sqrt(room))
            self.x, self.y = (axis(dim, result[dim].values, most) for dim in spanning)
            picks = {a.name: a.position for a in (self.y, self.x)}
        else:
            picks = {"start": axis("start", np.arange(result.sizes.get("start", 1)), _MESH_CELLS).position}
            picks |= {"sweep": np.arange(2)} if self.followed else {}
            self.y = axis("start", np.arange(math.prod(map(len, picks.values()))))
            most = min(_LINE_CELLS, min(room, _MESH_CELLS**2) / len(self.y.values))
            self.x = axis(spanning[0], result[spanning[0]].values, most)
            picks[self.x.name] = self.x.position
        self._picks = picks
        # The dimensions that are flattened into (panel, row, column).
        self.sizes = {dim: result.sizes[dim] for dim in self.panel_dims} | {dim: len(at) for dim, at in picks.items()}

    def first_sweep(self) -> "View":
        """The same cells, for what the two sweeps have in common."""
        view = View(self.result.isel(sweep=0, drop=True))
        view.x, view.y = self.x, self.y if self.is_map else view.y
        view._picks = {dim: position for dim, position in self._picks.items() if dim != "sweep"}
        view.sizes = {dim: size for dim, size in self.sizes.items() if dim != "sweep"}
        return view

    def sample(self, name: str, **chosen: Any) -> np.ndarray:
        if name not in self.result:
            raise JaxscanError(f"This Dataset has no variable {name!r}. Pass the whole result of js.scan.")
        picks = {dim: _as_slice(position) for dim, position in self._picks.items()}
        array = self.result[name].isel(picks | chosen, missing_dims="ignore")
        rest = {dim: size for dim, size in array.sizes.items() if dim not in self.sizes}
        values, stored = reader.read(array), (CLASSIFIER | BASINS).get(name)
        if stored and stored.dtype != "real" and values.dtype.kind not in "biu":  # Dataset.where makes codes floats
            values = np.nan_to_num(values.astype(float), nan=stored.fill).astype(stored.dtype)
        values = xr.Variable(array.dims, values).set_dims({**self.sizes, **rest}).values
        return values.reshape(-1, len(self.y.values), len(self.x.values), *rest.values())

    def exponent(self, position: int) -> np.ndarray:
        """One entry of the spectrum, in which the zeros that the structure forces come last."""
        return self._spectra[..., position] if self.forced else self.sample("lyapunov", exponent=position)

    @functools.cached_property
    def forced(self) -> int:
        """The number of those zeros. A part that was selected from the spectrum is taken as it is."""
        whole = self.result.sizes.get("exponent") == self.record.settings.get("exponents")
        return spectra.forced(self.record) if whole and "lyapunov_error" in self.result else 0

    @functools.cached_property
    def _spectra(self) -> np.ndarray:
        return spectra.free_first(self.sample("lyapunov"), self.sample("lyapunov_error"), self.record)

    @functools.cached_property
    def unread(self) -> np.ndarray:
        return np.isin(self.components, (self.record.found or {}).get("unread", []))

    @functools.cached_property
    def regime(self) -> np.ndarray:
        return self.sample("regime")

    @functools.cached_property
    def components(self) -> list[str]:
        return [str(name) for name in np.atleast_1d(self.result.coords.get("component", []))]

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        """With one axis, the start and the sweep of each row, as far as there are several."""
        dims = [dim for dim in list(self.sizes)[:-1] if dim in self.result.dims]
        values = (self.result[dim].values[self._picks[dim]].tolist() for dim in dims)
        return [dict(zip(dims, row, strict=True)) for row in itertools.product(*values)]

    def label(self, name: str) -> str:
        return "initial " * (name in self.components) + self.names(name)

    def place(self, values: Mapping[Any, Any], digits: int = 6) -> str:
        """Such as "c = 0.2, start 1, up"."""

        def one(name: str, value: Any) -> str:
            if isinstance(value, str):
                return labels.plain(value)
            return f"start {value}" if name == "start" else f"{self.label(name)} = {labels.number(value, digits)}"

        return ", ".join(itertools.starmap(one, values.items()))

    def titles(self) -> list[str]:
        coords = self.result["regime"].coords
        fixed = {k: x.item() for k, x in coords.items() if x.ndim == 0 and (x.dtype.kind in "iuf" or k == "sweep")}
        combinations = itertools.product(*(self.result[dim].values for dim in self.panel_dims))
        return [self.place(fixed | dict(zip(self.panel_dims, values, strict=True))) for values in combinations]


def _as_slice(position: np.ndarray) -> np.ndarray | slice:
    """A store reads a slice much faster than a list of positions."""
    steps = np.unique(np.diff(position))
    return slice(position[0], position[-1] + 1, steps[0]) if len(steps) == 1 and steps[0] > 0 else position


def mortal(view: View) -> np.ndarray:
    """Which variables can die out: those that are no angles and keep their sign, by the equations and by the orbits.

    A result's `extinct` marks any variable that tends to zero, even a velocity.
    """
    signed = view.record.signed or []
    keeps = np.array([name not in signed and name not in view.traits.angles for name in view.components] or [True])
    if view.traits.positive or not {"minimum", "maximum"} <= set(view.result):
        return keeps
    low, high, extinct = (view.sample(name).reshape(view.regime.size, -1) for name in ("minimum", "maximum", "extinct"))
    alive = np.isfinite(low) & ~extinct
    negative = alive & (low < -_NOISE * np.abs(high))
    return keeps & (negative.sum(axis=0) <= _STRAYS * alive.sum(axis=0))
