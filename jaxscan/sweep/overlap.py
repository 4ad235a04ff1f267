"""Find the points of a grid in an older result, and read their values there, one tile at a time."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxscan.errors import JaxscanError
from jaxscan.store import layout, reader
from jaxscan.store.layout import Tile
from jaxscan.sweep.grid import Grid

# Two values are the same if they differ by less than the first share of the largest value on their axes, and by less
# than the second share of the way to the nearest neighbour of either.
_ROUNDING, _OF_GAP = 1e-14, 1e-6


def positions(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Where each of the new values stands among the old ones, or -1."""
    (known, first), (wanted, back) = np.unique(old, return_index=True), np.unique(new, return_inverse=True)
    above = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    below = np.maximum(above - 1, 0)
    nearest = np.where(abs(known[below] - wanted) < abs(known[above] - wanted), below, above)
    rounding = _ROUNDING * max(abs(known).max(), abs(wanted).max())
    tolerance = np.minimum(rounding, _OF_GAP * np.minimum(_gaps(known)[nearest], _gaps(wanted)))
    return np.where(abs(known[nearest] - wanted) <= tolerance, first[nearest], -1)[back].reshape(new.shape)


def _gaps(values: np.ndarray) -> np.ndarray:
    """The distance from each of these sorted values to its nearest neighbour."""
    steps = np.diff(values, prepend=-np.inf, append=np.inf)
    return np.minimum(steps[:-1], steps[1:])


class Overlap:
    """A parameter or a start may be an axis on either side, or on both. If it is on neither, it must be the same.

    Its arrays have the dimensions of the grid, with a length of 1 in those along which they don't vary.
    """

    def __init__(self, grid: Grid, old: xr.Dataset) -> None:
        self.grid, self.dims = grid, list(map(str, old["regime"].dims))
        self.index = {dim: self._find(dim, old[dim].values) for dim in self.dims if dim != "start"}
        starts = json.loads(old.attrs["initial"])
        starts = [starts[i] for i in np.ravel(_selected(old, "start"))] if isinstance(starts, list) else [starts]
        params, *starts = (
            {
                name: float(_selected(old, name)) if x is None else x
                for name, x in table.items()
                if name not in self.dims
            }
            for table in (json.loads(old.attrs["params"]), *starts)
        )
        self.difference = self._differs("parameter", params, [grid.params])
        if all(differences := [self._differs("start", start, grid.starts) for start in starts]):
            self.difference = self.difference or differences[0]
        # For each old start, these are the conditions under which a point of the grid has its fixed values.
        self.conditions = [
            [same for name, x in (params | start).items() if not (same := self._find(name, [x]) >= 0).all()]
            for start in starts
        ]
        window = {dim: slice(at[at >= 0].min(), at.max() + 1) for dim, at in self.index.items() if at.max() >= 0}
        self.index |= {dim: self.index[dim] - part.start for dim, part in window.items()}
        old = old.isel(window).drop_vars(list(old.coords)).transpose(*self.dims, ...)
        small = old.nbytes <= reader.SMALL
        self.arrays = {str(name): reader.read(array) if small else array for name, array in old.data_vars.items()}

    def _find(self, name: str, old: Any) -> np.ndarray:
        grid, shape = self.grid, [1] * len(self.grid.shape)
        if name in grid.axes:
            new, shape[list(grid.axes).index(name)] = grid.axes[name], -1
        elif name in grid.params:
            new = np.array(grid.params[name])
        else:
            new, shape = np.array([start[name] for start in grid.starts]), [*shape[1:], -1] if shape else []
        new, old = new.reshape(shape), np.asarray(old, float)
        found = positions(new, old)
        # A species that is left out is not one that is rare.
        return found if name in grid.params else np.where((new == 0) == (old[found] == 0), found, -1)

    def _differs(self, what: str, old: dict[str, float], tables: list[dict[str, float]]) -> str | None:
        """How the old values differ from the first of these tables, unless they agree with one of them."""
        names = [name for name in old if name not in self.grid.axes]
        other = [[x for x in names if positions(np.array(new[x]), np.array([old[x]])) < 0] for new in tables]
        return f"its {what} has {(x := other[0][0])} = {old[x]}, not {tables[0][x]}" if all(other) else None

    def _locate(self, tile: Tile) -> dict[str, np.ndarray]:
        """The position of each of the tile's points along each old dimension and `start`. It is negative if none."""

        def part(array: np.ndarray) -> np.ndarray:
            return array[tuple(piece if n > 1 else slice(None) for piece, n in zip(tile, array.shape, strict=True))]

        same = [functools.reduce(np.logical_and, map(part, each), np.array(True)) for each in self.conditions]
        return {dim: part(at) for dim, at in self.index.items()} | {"start": np.select(same, range(len(same)), -1)}

    def common(self, tile: Tile) -> np.ndarray:
        """Which of the tile's points the old result has."""
        found = (at >= 0 for at in self._locate(tile).values())
        return functools.reduce(np.logical_and, found, np.ones(layout.extent(tile), bool))

    def read(self, tile: Tile, *names: str) -> Iterator[np.ndarray]:
        """The old values at the tile's points, of which one at least must be `common`. The others get any value."""
        index = self._locate(tile)
        wanted = tuple(np.unique(index[dim][index[dim] >= 0]) for dim in self.dims)
        within = tuple(np.searchsorted(some, index[dim]) for dim, some in zip(self.dims, wanted, strict=True))
        for array in (self.arrays[name] for name in names):
            block = array[np.ix_(*wanted)] if isinstance(array, np.ndarray) else reader.read(array[wanted])
            yield np.broadcast_to(block[within], layout.extent(tile) + block.shape[len(self.dims) :])


def _selected(old: xr.Dataset, name: str) -> np.ndarray:
    """The coordinate of an axis, which remains when one of its values has been selected."""
    if name not in old.coords or (old[name].ndim and old[name].dims != (name,)):
        raise JaxscanError(f"The result to reuse has lost its axis {name}. Select from a scan with plain sel or isel.")
    return old[name].values
