"""The variables of a result, and the tiles into which it is cut."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxscan.variables import BASINS, Variable

FORMAT = 1

Tile = tuple[slice, ...]


# A store that lists no variables has these, and those of `BASINS` if it has several starts.
UNLISTED = (
    *("lyapunov", "lyapunov_error", "period", "cycle_time", "kaplan_yorke", "extinct"),
    *("minimum", "maximum", "average", "final_state", "regime"),
)
LISTING = "jaxscan_variables"  # The attribute in which a store lists its variables.
RESERVED = frozenset([*UNLISTED, *BASINS, "exponent", "component", "start"])


def listed(attrs: Mapping[str, Any]) -> list[str]:
    """The variables that a store with these attributes holds for each orbit."""
    return str(attrs[LISTING]).split() if LISTING in attrs else [*attrs.get("averages", "").split(), *UNLISTED]


def repeats(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """The dimensions of a result that are no axes, because the same point recurs along them."""
    return ("start", "sweep") if "follow" in attrs else ("start",)


class Array(NamedTuple):
    """A variable as Zarr and xarray need it."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill: float
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Layout:
    grid: Mapping[str, np.ndarray]  # The coordinates of the axes, and of `start` if there is one.
    components: Sequence[str]  # The names of the model's variables.
    exponents: int
    real: np.dtype
    tile: tuple[int, ...]  # The shape of a tile, which is also that of a chunk.
    variables: Mapping[str, Variable]  # What each orbit reports.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {**self.grid, "exponent": np.arange(self.exponents), "component": np.array(self.components, object)}

    def arrays(self) -> dict[str, Array]:
        """Every variable. `regime` comes last, because writing it marks a tile as done."""
        sizes = {name: len(values) for name, values in self.coords.items()}
        chunks = sizes | dict(zip(self.grid, self.tile, strict=True))
        present = {"attractors": "start" in self.grid, "attractor": bool({"start", *self.components} & {*self.grid})}
        variables = {**self.variables, **{name: BASINS[name] for name in BASINS if present[name]}}
        result = {}
        for name, variable in sorted(variables.items(), key=lambda item: item[0] == "regime"):
            dims = [dim for dim in self.grid if (name, dim) != ("attractors", "start")]
            dims += [variable.extra] if variable.extra else []
            attrs: dict[str, Any] = {"long_name": variable.long_name, **variable.attrs}
            if flags := variable.flags:
                meanings = " ".join(flag.name.lower() for flag in flags)
                attrs |= {"flag_values": list(map(int, flags)), "flag_meanings": meanings}
            dtype = self.real if variable.dtype == "real" else np.dtype(variable.dtype)
            shape, chunk = (tuple(table[dim] for dim in dims) for table in (sizes, chunks))
            result[name] = Array(tuple(dims), shape, chunk, dtype, variable.fill, attrs)
        return result

    @property
    def nbytes(self) -> int:
        return sum(math.prod(array.shape) * array.dtype.itemsize for array in self.arrays().values())


def tiles(shape: Sequence[int], tile: Sequence[int]) -> Iterator[Tile]:
    edges = [[slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(shape, tile, strict=True)]
    return itertools.product(*edges)


def extent(tile: Tile) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in tile)
