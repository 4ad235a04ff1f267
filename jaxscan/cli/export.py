"""Copy a result to CSV or NetCDF, a piece at a time."""

import contextlib
import csv
import io
import itertools
import math
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxscan.regime import Reason, Regime
from jaxscan.store import Record, Tile, layout, reader
from jaxscan.variables import BASINS, CLASSIFIER, STANDARD, TRANSVERSE

_VALUES = 2**22  # read from the store at a time
_CELLS = 2**17  # turned into Python objects at a time
_LABELS = {x.__name__.lower(): np.array([flag.name.lower() for flag in x], object) for x in (Regime, Reason)}
_OF_STRUCTURE = {"growing": CLASSIFIER["growing"]} | TRANSVERSE  # A user's variable may have one of these names.


def _names(result: xr.Dataset) -> list[str]:
    """The regime and the other standard variables, the user's own, the reason, and last those of the structure."""
    standard = [name for name in (*STANDARD, *BASINS) if name in result.data_vars]
    others = sorted(str(name) for name in result.data_vars if name not in standard)
    last = [x for x in others if x in _OF_STRUCTURE and result[x].attrs.get("long_name") == _OF_STRUCTURE[x].long_name]
    return standard + sorted(others, key=lambda name: (name in last, "flag_values" in result[name].attrs))


def _points_per_piece(result: xr.Dataset) -> int:
    return max(_VALUES * result["regime"].size // sum(array.size for array in result.data_vars.values()), 1)


def _walk(result: xr.Dataset, tiles: Iterator[Tile]) -> Iterator[dict[Any, slice]]:
    regime = result["regime"]
    with tqdm(total=regime.size, unit=" points", unit_scale=True, disable=None, delay=1) as bar:
        for tile in tiles:
            yield dict(zip(regime.dims, tile, strict=True))
            bar.update(math.prod(layout.extent(tile)))


def _in_order(shape: tuple[int, ...], points: int) -> Iterator[Tile]:
    """Blocks whose points follow one another with the last dimension changing fastest, whatever the chunks are."""
    block = [min(max(points // math.prod(shape[i + 1 :]), 1), size) for i, size in enumerate(shape)]
    return layout.tiles(shape, block)


def _inert(text: object) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe marks it as text."""
    return f"'{text}" if str(text).lstrip().startswith(("=", "+", "-", "@")) else str(text)


def _titles(result: xr.Dataset, name: Any, *suffix: str) -> Iterator[str]:
    labels = [result[dim].values for dim in result[name].dims if dim not in result["regime"].dims]
    return (_inert("_".join(map(str, (name, *label, *suffix)))) for label in itertools.product(*labels))


def _header(result: xr.Dataset, names: list[Any], kneadings: list[Any]) -> list[str]:
    header: dict[str, None] = {}
    titles = [*(_titles(result, name) for name in names), *(_titles(result, name, "symbols") for name in kneadings)]
    for column in itertools.chain(*titles):
        while column in header:  # An axis may be called minimum_x.
            column += "_"
        header[column] = None
    return list(header)


def _columns(piece: xr.Dataset, name: Any) -> np.ndarray:
    array, grid = piece[name], dict(piece["regime"].sizes)
    values = xr.Variable(array.dims, reader.read(array)).set_dims(grid | dict(array.sizes)).values
    values = values.reshape(piece["regime"].size, -1).T
    if values.dtype.kind not in "biuf":
        return np.vectorize(_inert, otypes=[object])(values)
    return _LABELS[name][values] if name == "regime" or (name in _LABELS and "flag_values" in array.attrs) else values


def _has_symbols(array: xr.DataArray) -> bool:
    """Whether it holds kneadings whose symbols can each be written as a digit or a letter."""
    return array.attrs.get("measurement") == "kneading" and array.attrs["alphabet"] <= 36


def _symbols(piece: xr.Dataset, name: Any) -> np.ndarray:
    """Kneadings as text, such as [0110]. A spreadsheet would read bare digits as a number, and keep only 15 of them."""
    base, length = (int(piece[name].attrs[key]) for key in ("alphabet", "symbols"))
    codes, positions = np.unique(_columns(piece, name), return_inverse=True)
    words = [f"[{np.base_repr(int(code), base).zfill(length)}]" if code >= 0 else "" for code in codes.tolist()]
    return np.array(words, object)[positions]


def to_csv(result: xr.Dataset, path: Path) -> None:
    """A row for each point. Python writes a float with just the digits that give the same float back."""
    dims, listed = result["regime"].dims, [name for name in Record.of(result.attrs).points if name in result.coords]
    names, unnumbered = [*dims, *listed, *_names(result)], [dim for dim in dims if dim not in result.coords]
    kneadings = [name for name in names if _has_symbols(result[name])]
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_header(result, names, kneadings))
        for where in _walk(result, _in_order(result["regime"].shape, _points_per_piece(result))):
            piece = result.isel(where).assign_coords({x: np.r_[where[x]] for x in unnumbered})
            columns = [column for name in names for column in _columns(piece, name)]
            columns += [column for name in kneadings for column in _symbols(piece, name)]
            step = max(_CELLS // len(columns), 1)
            for first in range(0, len(columns[0]), step):
                writer.writerows(zip(*(column[first : first + step].tolist() for column in columns), strict=True))


def _declare(file: h5netcdf.File, array: xr.DataArray) -> h5netcdf.Variable:
    dtype, attrs, storage = array.dtype, dict(array.attrs), {}
    if dtype.kind == "b":  # NetCDF has no booleans. This is how xarray marks them.
        dtype, attrs["dtype"] = np.dtype(np.int8), "bool"
    if "flag_values" in attrs:
        attrs["flag_values"] = np.array(attrs["flag_values"], dtype)
    if dtype.kind not in "iuf":
        dtype = h5py.string_dtype()
    elif array.ndim:
        # A cropped copy keeps the chunks of its original, and HDF5 refuses one that is larger than the array.
        chunks = tuple(map(min, array.encoding.get("chunks") or (), array.shape)) or None
        storage = {"chunks": chunks, "compression": "gzip", "compression_opts": 1}
    variable = file.create_variable(array.name, array.dims, dtype, shuffle=bool(storage), **storage)
    variable.attrs.update(attrs)
    return variable


class _Shield(io.FileIO):
    """HDF5 crashes the process if a write raises. So a full disk, or Ctrl-C, is noted here and raised by `check`."""

    error: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextlib.contextmanager
def _shielded(path: Path) -> Iterator[_Shield]:
    with _Shield(path, "w+") as raw:
        handler = signal.signal(signal.SIGINT, lambda *_: setattr(raw, "error", KeyboardInterrupt()))
        try:
            yield raw
        finally:
            signal.signal(signal.SIGINT, handler)
            raw.check()


def to_netcdf(result: xr.Dataset, path: Path) -> None:
    with _shielded(path) as raw, h5netcdf.File(raw, "w") as file:
        others = " ".join(str(name) for name in result.coords if name not in result.dims)  # Such as listed points.
        file.attrs.update(result.attrs | ({"coordinates": others} if others else {}))
        file.dimensions = dict(result.sizes)
        for coord in result.coords.values():
            _declare(file, coord)[...] = coord.values if coord.dtype.kind in "iuf" else coord.values.astype(object)
        variables = {name: _declare(file, result[name]) for name in _names(result)}
        for where in _walk(result, reader.pieces(result, _points_per_piece(result))):
            for name, variable in variables.items():
                raw.check()
                index = tuple(where.get(dim, slice(None)) for dim in result[name].dims)
                variable[index] = reader.read(result[name][index]).astype(variable.dtype, copy=False)


WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {".csv": to_csv, ".nc": to_netcdf}
