"""The variables of a result, and the tiles into which it is cut."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxscan.regime import Regime

FORMAT = 1

Tile = tuple[slice, ...]


class Variable(NamedTuple):
    long_name: str
    dtype: str = "real"
    fill: Any = math.nan
    extra: str | None = None


# `regime` comes last: writing it marks a tile as done.
VARIABLES = {
    "lyapunov": Variable("Lyapunov exponent", extra="exponent"),
    "lyapunov_error": Variable("standard error of the Lyapunov exponent", extra="exponent"),
    "period": Variable("period", "int32", 0),
    "cycle_time": Variable("duration of one cycle"),
    "kaplan_yorke": Variable("Kaplan-Yorke dimension"),
    "extinct": Variable("tends to zero", "bool", False, "component"),
    "minimum": Variable("minimum", extra="component"),
    "maximum": Variable("maximum", extra="component"),
    "average": Variable("time average", extra="component"),
    "final_state": Variable("final state", extra="component"),
    "attractors": Variable("number of distinct attractors found", "int16", 0),
    "attractor": Variable("attractor reached", "int16", -1),
    "regime": Variable("regime", "int8", 0),
}
RESERVED = frozenset([*VARIABLES, "exponent", "component", "start"])


class Array(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill: Any
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Layout:
    grid: Mapping[str, np.ndarray]  # the coordinates of the axes, and of `start` if there is one
    components: Sequence[str]
    exponents: int
    real: np.dtype
    tile: tuple[int, ...]
    averages: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {**self.grid, "exponent": np.arange(self.exponents), "component": np.array(self.components, object)}

    @property
    def has_basins(self) -> bool:
        return any(name in self.grid for name in self.components)

    def arrays(self) -> dict[str, Array]:
        sizes = {name: len(values) for name, values in self.coords.items()}
        chunks = sizes | dict(zip(self.grid, self.tile, strict=True))
        present = {"attractors": "start" in self.grid, "attractor": "start" in self.grid or self.has_basins}
        result = {}
        for name, variable in (
            {name: Variable(f"time average of {name}") for name in self.averages} | VARIABLES
        ).items():
            if present.get(name, True):
                dims = [dim for dim in self.grid if (name, dim) != ("attractors", "start")]
                dims += [variable.extra] if variable.extra else []
                attrs: dict[str, Any] = {"long_name": variable.long_name}
                if name == "regime":
                    attrs |= {"flag_values": list(map(int, Regime)), "flag_meanings": " ".join(r.label for r in Regime)}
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
