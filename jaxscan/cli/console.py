"""Print the commands' output, warnings and errors as plain lines."""

import contextlib
import io
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from jaxscan.errors import JaxscanError


def say(*lines: str, file: TextIO | None = None) -> None:
    """Print lines. Control characters are shown as escapes, so that a name in a file can't steer the terminal."""
    for line in lines:
        print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=file, flush=True)


def complain(kind: str, message: object) -> None:
    say(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def table(rows: Iterable[tuple[str, object]]) -> list[str]:
    return [f"{label:<13} {value}".rstrip() for label, value in rows]


def command(name: str, path: Path, *options: str) -> list[str]:
    """The words of a command that works in this shell, even if jaxscan's environment has not been activated."""
    program = ["jaxscan"] if shutil.which("jaxscan") else [sys.executable, "-m", "jaxscan"]
    return [*program, name, f"./{path}" if str(path).startswith("-") else str(path), *options]


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s"


def size(count: float) -> str:
    """A number of bytes in kB, MB, GB or TB."""
    power = sum(count >= 1000**k for k in (2, 3, 4))
    return f"{count / 1000 ** (power + 1):,.1f} {'kMGT'[power]}B"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from tqdm import tqdm

    with tqdm.external_write_mode(sys.stderr):
        complain("Warning", message)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Turn warnings, and the errors that a user can mend, into one line each. A bug keeps its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may lack the Greek letters in a name.
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            yield
        except JaxscanError as error:
            complain("Error", error)
        except OSError as error:
            reason = error.strerror or error
            complain("Error", f"{error.filename}: {reason}." if error.filename else reason)
        except MemoryError:
            complain("Error", "There is not enough memory. Use fewer points or variables, or a larger machine.")
        else:
            return
    sys.exit(1)
