"""Open a store, and walk through a result of any size in bounded memory. Nothing here runs code from a store."""

import asyncio
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxscan.errors import JaxscanError, warn
from jaxscan.regime import Reason, Regime
from jaxscan.store import chunks, folders, layout, pending
from jaxscan.store.layout import flag_attrs
from jaxscan.store.record import FORMAT, Record

Source = xr.Dataset | str | os.PathLike[str]

_PATIENCE = 10  # The seconds for which an error waits for reads that are under way.
_URL = re.compile(r"\w[\w+.:-]+:/")  # `Path` reads s3://bucket as s3:/bucket. A drive on Windows has only one letter.
SMALL = 2**28  # Bytes. A result of up to this size may be held in memory unasked.


def _open(path: Path) -> xr.Dataset:
    """The store as a lazy Dataset under the names of its folders, with its metadata checked but not its chunks."""
    if not path.exists() and _URL.match(path.as_posix()):
        raise JaxscanError("A store must be on a local or mounted disk, not at a URL. Copy it, or mount its bucket.")
    if not path.exists():
        raise JaxscanError(f"There is no store at {path}. Check the path, or run the scan first.")
    older = (path / ".zattrs").exists() and not (path / "zarr.json").exists()  # A copy may have Zarr's format 2.
    metadata = path / (".zattrs" if older else "zarr.json")
    try:
        content = json.loads(metadata.read_bytes())
        version = (content if older else content["attributes"])["jaxscan_format"]
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError):
        raise JaxscanError(f"{path} is not a jaxscan store. Choose another path.") from None
    except ValueError:
        raise _damaged(path, f"{metadata.name} can't be read") from None
    if version != FORMAT:
        raise JaxscanError(f"{path} has store format {version}, and this jaxscan reads {FORMAT}. Upgrade jaxscan.")
    try:
        stored = xr.open_zarr(path, chunks=None, consolidated=False, decode_times=False, decode_timedelta=False)
    except Exception as error:
        _await_reads()
        raise _damaged(path, f"{type(error).__name__}: {error}") from error
    if missing := _missing(path, stored):
        raise _damaged(path, f"{missing[0]} is missing or incomplete")
    stored.encoding["source"] = str(path.resolve())
    if "reason" in stored and len(stored["reason"].attrs.get("flag_values", Reason)) < len(Reason):
        stored["reason"].attrs |= flag_attrs(Reason)  # It may have been finished by a release that has more reasons.
    if not stored["regime"].size:
        raise JaxscanError(f"{path} holds no points. Save a selection that lies within the scan.")
    return stored


def _missing(path: Path, stored: xr.Dataset) -> list[str]:
    """The variables and coordinates that a store has lost. A copy may hold a choice of the variables."""
    copy, record = chunks.is_copy(stored), Record.of(stored.attrs)
    folder = {name: folder for folder, name in folders.true_names(stored).items()}
    missing = [x for x in (["regime"] if copy else record.jaxscan_variables + record.points) if x not in folder]
    indexes = [str(dim) for dim in stored.dims if not (dim == "point" and record.points)]
    missing += [dim for dim in indexes if dim not in stored.variables]
    for name in [] if copy or missing else [*indexes, *map(folder.__getitem__, record.points)]:
        count = math.ceil(stored[name].size / stored[name].encoding["chunks"][0])
        whole = all(chunks.intact(chunks.file(path, name, (i,))) for i in range(count))
        missing += [] if whole or (stored[name].size == 1 and chunks.was_added_to(stored)) else [name]
    return missing


def open_layout(path: Path) -> xr.Dataset:
    """The store as a lazy Dataset, with its metadata checked but not its chunks."""
    return folders.restore(_open(path))


def open_result(source: Source, thorough: bool = False) -> xr.Dataset:
    """A result, or the store at a path, as a lazy Dataset that is blank at pending points.

    A store that is newer or has lost a chunk is refused. A damaged chunk is noticed when it is read, or at once if
    `thorough` is set.
    """
    if isinstance(source, xr.Dataset):
        if "regime" not in source:
            raise JaxscanError("This Dataset has no variable 'regime'. Pass a result of js.scan, or a store's path.")
        return pending.blank(folders.restore(source))
    if not isinstance(source, str | os.PathLike):
        raise JaxscanError(f"Pass a result of js.scan or a store's path, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    stored = _open(path)
    if not chunks.is_copy(stored):
        chunks.check(path, stored, checksums=thorough)
    elif thorough:
        for array in stored.data_vars.values():
            for tile in layout.tiles(array.shape, array.encoding["chunks"]):
                read(array[tile])
    return open_result(stored)


def _damaged(path: Path, reason: str) -> JaxscanError:
    return JaxscanError(f"{path} is damaged ({reason.splitlines()[0]:.200}). Restore it, or scan to a new path.")


def read(array: xr.DataArray) -> np.ndarray:
    """The values of a piece of a result. jaxscan gives every chunk a checksum, so a damaged one can't pass."""
    try:
        return array.values
    except (ValueError, RuntimeError, IndexError, EOFError) as error:
        _await_reads()
        advice = chunks.MEND if chunks.has_checksum(array.variable) else "Save this copy again from its original."
        raise JaxscanError(f"A chunk of {array.name} is damaged ({error!s:.100}). {advice}") from error


def _await_reads() -> None:
    """When one chunk fails, Zarr goes on reading the others. If Python exits meanwhile, asyncio complains of each."""
    from zarr.core.sync import sync

    async def others() -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=_PATIENCE)

    sync(others())


def pieces(result: xr.Dataset, points: int = 2**20) -> Iterator[layout.Tile]:
    """Cover the grid with blocks of whole chunks, of about `points` points each."""
    regime = result["regime"]
    preferred = regime.encoding.get("preferred_chunks", {})
    block = [min(preferred.get(dim, 1), size) for dim, size in regime.sizes.items()]
    for i in reversed(range(regime.ndim)):
        block[i] = min(block[i] * max(points // int(np.prod(block)), 1), regime.shape[i])
    return layout.tiles(regime.shape, block)


def regime_counts(result: xr.Dataset) -> dict[Regime, int]:
    return dict(zip(Regime, _counts(result, "regime", len(Regime)), strict=True))


def reason_counts(result: xr.Dataset) -> dict[Reason, int]:
    """It is empty for a result that has no reasons."""
    if "reason" not in result.data_vars or "flag_values" not in result["reason"].attrs:
        return {}
    return dict(zip(Reason, _counts(result, "reason", len(Reason)), strict=True))


def _counts(result: xr.Dataset, name: str, codes: int) -> list[int]:
    counts = np.zeros(codes, np.int64)
    for piece in pieces(result, 2**24):
        counts += np.bincount(read(result[name][piece]).ravel(), minlength=codes)[:codes]
    return counts.tolist()


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the store that a scan wrote, after checking all of it for damage.

    A result of up to 256 MB is read into memory. A larger one stays on disk, and only what you select from it is read.
    Neither needs Dask. An unfinished store opens with a warning, and has no values at its pending points.

    Args:
        path: The store, or a copy of a result that xarray has saved with `to_zarr`.

    Returns:
        The result, as `scan` returns it.
    """
    if not isinstance(path, str | os.PathLike):
        raise JaxscanError(f"js.open takes the path of a store, such as 'plane.zarr', not a {type(path).__name__}.")
    result = open_result(path, thorough=True)
    if result.nbytes <= SMALL:
        result = result.copy(data={name: read(array) for name, array in result.data_vars.items()}).load()
    if pending := regime_counts(result)[Regime.PENDING]:
        share = f"{pending:,} of its {result['regime'].size:,} points are pending"
        warn(f"{path} is unfinished: {share}. Run the same scan again to finish it.")
    return result
