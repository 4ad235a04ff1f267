"""Find chunks that are lost or damaged.

Zarr reads a missing chunk as the fill value. In a store that jaxscan wrote, that would be a wrong number, since every
chunk of a finished tile has a file. In a copy that xarray wrote it is right, since Zarr omits chunks of fill values.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import google_crc32c
import numpy as np
import xarray as xr

from jaxscan.errors import JaxscanError, warn
from jaxscan.store import folders
from jaxscan.store.record import Record

MEND = "Run the same scan again to mend it."


def file(path: Path, folder: str, position: tuple[int, ...]) -> Path:
    return path.joinpath(folder, "c", *map(str, position))


def intact(chunk: Path) -> bool:
    """Whether the chunk is there and matches its checksum."""
    try:
        data = chunk.read_bytes()
    except FileNotFoundError:
        return False
    return len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def has_checksum(array: xr.Variable) -> bool:
    from zarr.codecs import Crc32cCodec  # A scan without a store needn't wait for Zarr.

    return any(isinstance(codec, Crc32cCodec) for codec in array.encoding.get("compressors", ()))


def _from_xarray(array: xr.Variable) -> bool:
    """xarray gives each array of floats the attribute `_FillValue`, which jaxscan never does."""
    return "_FillValue" in array.encoding or not has_checksum(array)


def is_copy(stored: xr.Dataset) -> bool:
    """Whether xarray wrote this store. A copy has the attributes of its original, so only its arrays can tell."""
    own = {*Record.of(stored.attrs).jaxscan_variables, *(stored["regime"].dims if "regime" in stored else ())}
    return any(_from_xarray(array) for name, array in stored.variables.items() if name in own)


def was_added_to(stored: xr.Dataset) -> bool:
    """Whether xarray has added an array. It may then have written the others again, without their blank chunks."""
    return any(map(_from_xarray, stored.variables.values()))


def _finished(path: Path, dimensions: int) -> Iterator[tuple[int, ...]]:
    """The position of each tile whose regime has been written."""
    for mark in (path / "regime").glob("c" + "/*" * dimensions):
        parts = mark.relative_to(path / "regime").parts[1:]
        if all(part.isdigit() for part in parts):
            yield tuple(map(int, parts))


def check(path: Path, stored: xr.Dataset, checksums: bool) -> None:
    """Refuse a store of jaxscan's in which a finished tile lacks a chunk. `stored` has the names of the folders."""
    own = {*Record.of(stored.attrs).jaxscan_variables, "attractors", "attractor"}
    names = {folder: name for folder, name in folders.true_names(stored).items() if name in own}
    tiles = list(_finished(path, stored["regime"].ndim))
    regime = stored["regime"]
    # `attractor` is written after all the tiles, so it may be absent until then.
    all_done = len(tiles) == math.prod(map(math.ceil, np.divide(regime.shape, regime.encoding["chunks"])))
    absent = []
    for folder, name in names.items():
        dimensions = stored[folder].ndim
        for chunk in (file(path, folder, (*tile, 0)[:dimensions]) for tile in tiles):
            if not chunk.exists():
                absent += [name] if all_done or name != "attractor" else []
            elif checksums and not intact(chunk):
                raise JaxscanError(f"A chunk of {name} is damaged ({chunk} fails its checksum). {MEND}")
    if (lost := sorted(set(absent) - {"attractor"})) and not was_added_to(stored):
        raise JaxscanError(f"{path} has lost a chunk of {lost[0]}. {MEND}")
    if absent:
        warn(f"{path} lacks a chunk of {absent[0]}, which is read as blank. Run the same scan again to write it.")
