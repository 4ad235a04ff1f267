"""Keep compiled programs on disk, for later processes.

An entry is one file, named by a hash of its key, of jaxscan's source and of the libraries' versions. It is written
under another name and then moved into place, so processes need no lock. It begins with a checksum. Whatever goes wrong
with a file or with the folder costs only a compilation.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import marshal
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs

from jaxscan.errors import JaxscanError

Plain = TypeVar("Plain")  # Numbers, text and bytes, in plain tuples.

FOLDER, SIZE = "JAXSCAN_CACHE", "JAXSCAN_CACHE_MB"  # The environment's variables.
_OFF, _USUAL_SIZE = ("off", "0", "no", "false"), "256"
_SUFFIX = ".jaxscan"  # No other file is ever deleted, so the folder may hold anything else.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "llvmlite", "numpy", "scipy")
_OURS = ("jaxscan", "diffrax")  # The source of any other class could be edited unnoticed.


def _source() -> bytes:
    """A hash of the package's files. Its version alone would miss an edit in a checkout."""
    root = Path(__file__).parent
    paths = sorted([*root.rglob("*.py"), *root.rglob("*.c")])
    with contextlib.suppress(OSError):
        return hashlib.sha256(b"\0".join(map(Path.read_bytes, paths))).digest() if paths else b""
    return b""


_SOURCE = _source()  # It is read now, since the files may be replaced while this process runs.


def kept(key: object, make: Callable[[], Plain]) -> Plain:
    """What `make` returned for this key in any process, or else what it returns now. A key of None is not kept."""
    folder, most = _settings()
    if folder is None or (name := _name(key)) is None:
        return make()
    path = folder / f"{name}{_SUFFIX}"
    with contextlib.suppress(OSError):
        if content := _read(path):
            return marshal.loads(content)
    value = make()
    with contextlib.suppress(OSError):
        _write(path, marshal.dumps(value))  # type: ignore[arg-type]
    with contextlib.suppress(OSError):
        _shrink(folder, most)
    return value


def _settings() -> tuple[Path | None, int]:
    """The folder, or None if the cache is off, and its greatest size in bytes."""
    given, size = os.environ.get(FOLDER, "").strip(), os.environ.get(SIZE, "").strip() or _USUAL_SIZE
    if not size.isdecimal():
        raise JaxscanError(f"{SIZE} must be a whole number of megabytes, such as {_USUAL_SIZE}, not {size!r:.60}.")
    folder = Path(os.path.expanduser(given) or platformdirs.user_cache_dir("jaxscan", appauthor=False))
    homeless = str(folder).startswith("~")
    return None if given.lower() in _OFF or not int(size) or homeless else folder, int(size) * 10**6


def _name(key: object) -> str | None:
    """It is None if the key holds something that another process could not recognise."""
    with contextlib.suppress(TypeError, importlib.metadata.PackageNotFoundError):
        if key is not None and _SOURCE:
            return hashlib.sha256(_SOURCE + _spelt((_versions(), key)).encode()).hexdigest()
    return None


@functools.cache
def _versions() -> tuple[str, ...]:
    return sys.version, *map(importlib.metadata.version, _LIBRARIES)


def _spelt(part: Any) -> str:
    """Text that is the same in two processes only for the same value."""
    if isinstance(part, str | bytes | int | float | enum.Enum | np.generic | np.dtype | None):
        return repr(part)
    if isinstance(part, tuple | list | Mapping):
        return f"({', '.join(map(_spelt, part.items() if isinstance(part, Mapping) else part))})"
    if isinstance(part, type) and part.__module__.partition(".")[0] in _OURS:
        return f"{part.__module__}.{part.__qualname__}"
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return _spelt([type(part), *(getattr(part, x.name) for x in dataclasses.fields(part) if x.compare)])
    raise TypeError(part)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """The content of a sound entry. It is machine code, so a file that someone else could have written is not used."""
    with path.open("rb") as file:
        facts, checksum, content = os.fstat(file.fileno()), file.read(32), file.read()
    if hasattr(os, "geteuid") and (facts.st_uid != os.geteuid() or facts.st_mode & 0o022):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    """A draft that a kill leaves behind has the same suffix, so in time it is deleted like any entry."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _shrink(folder: Path, most: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most so many bytes."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may be deleting too.
            entries.append((path.stat(), path))
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if facts.st_size <= most:
            most -= facts.st_size
        else:
            with contextlib.suppress(OSError):
                path.unlink()
