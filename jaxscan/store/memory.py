"""A result that is held in memory."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

from jaxscan.errors import JaxscanError
from jaxscan.store.layout import Layout, Tile
from jaxscan.store.record import Record


def check_room(layout: Layout) -> None:
    available = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's or a batch job's share
    if limit.exists() and (text := limit.read_text().strip()).isdigit():
        available = min(available, int(text))
    if layout.nbytes > 0.8 * available:
        cause = f"The result would take {layout.nbytes / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of memory are free"
        raise JaxscanError(f"{cause}. Pass store='name.zarr' to write it to disk instead.")


class Memory:
    def __init__(self, layout: Layout, record: Record) -> None:
        self.layout, self.record = layout, record
        # Every tile gets written. Left untouched until then, the pages are faulted in while the lanes compute.
        self.arrays = {name: np.empty(a.shape, a.dtype) for name, a in layout.arrays().items()}

    def has(self, tile: Tile, name: str | None = None) -> bool:
        return False

    def read(self, tile: Tile, name: str) -> np.ndarray:
        return self.arrays[name][tile]

    def write(self, tile: Tile, values: Mapping[str, np.ndarray]) -> None:
        for name, value in values.items():
            self.arrays[name][tile[: value.ndim]] = value

    def note_audit(self, audit: dict[str, int]) -> None:
        self.record = dataclasses.replace(self.record, audit=audit)

    def dataset(self) -> xr.Dataset:
        """Without `fastpath`, xarray would import Dask to look at the arrays, which takes longer than a small scan."""
        variable = functools.partial(xr.Variable, fastpath=True)
        variables = {name: variable(a.dims, self.arrays[name], a.attrs) for name, a in self.layout.arrays().items()}
        coords = {name: variable(dim, values.copy()) for name, (dim, values) in self.layout.coords.items()}
        return xr.Dataset(variables, coords, self.record.attrs())
