"""Choose where the output goes, and write a file whole or not at all."""

import contextlib
import os
import re
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxscan.errors import JaxscanError


def local(out: Path, option: str = "--out") -> Path:
    """Expand a leading ~, and refuse a URL. `Path` reads s3://bucket as s3:/bucket, which is a folder called "s3:"."""
    if re.match(r"\w\w+:/", out.as_posix()):
        raise JaxscanError(f"{option} must be a path on a local or mounted disk, not a URL.")
    return Path(os.path.expanduser(out))


def default_store(usual: Path, reused: Path | None) -> Path:
    """A reused store is only read, so plane.zarr gives way to plane-2.zarr, in which the same command resumes."""
    return usual.with_stem(f"{usual.stem}-2") if reused and usual.resolve() == reused.resolve() else usual


def destination(out: Path | None, store: Path, suffixes: Collection[str]) -> Path:
    """Check the path of a file to be made from `store`. The default is in the current folder, with the first suffix."""
    out = local(out) if out else Path(store.resolve().stem + next(iter(suffixes)))
    if out.suffix.lower() not in suffixes:
        raise JaxscanError(f"The format of {out} can't be told from its name. End it in one of {', '.join(suffixes)}.")
    if out.is_dir():
        raise JaxscanError(f"{out} is a folder. Give --out the name of a file.")
    if out.resolve().is_relative_to(store.resolve()):
        raise JaxscanError(f"{out} lies inside the store. Choose a place outside it with --out.")
    return out


@contextlib.contextmanager
def atomically(out: Path) -> Iterator[Path]:
    """Yield a temporary path beside `out`. The file there replaces `out` if the block succeeds."""
    place = out.resolve()
    draft = place.with_name(f".{uuid.uuid4().hex[:12]}.partial{out.suffix}")
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(place)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"Can't write {out}: {error.strerror or error}.") from error
