"""Show that work is going on: a bar for a scan's points, and a line with a clock while a model is being compiled."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from tqdm.auto import tqdm

from jaxscan import collector

_TICK = 0.5  # In seconds. Nothing appears before this unless it was asked for, and a clock moves on after each.
_wanted = contextvars.ContextVar[bool | None]("wanted", default=None)


@contextlib.contextmanager
def wanted(choice: bool | None) -> Iterator[None]:
    """A context in which progress is shown or is not. With None, it is shown where somebody watches."""
    token = _wanted.set(_wanted.get() if choice is None else choice)
    try:
        yield
    finally:
        _wanted.reset(token)


def _shown() -> bool:
    if (choice := _wanted.get()) is not None:
        return bool(choice)
    notebook = "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
    return notebook or (sys.stderr is not None and sys.stderr.isatty())


def bar(total: int, done: int) -> tqdm:
    delay = 0 if _wanted.get() else _TICK
    return tqdm(total=total, initial=done, unit=" points", unit_scale=True, disable=not _shown(), delay=delay)


@contextlib.contextmanager
def busy(doing: str) -> Iterator[None]:
    """The context for tracing and compiling. If that lasts, a line says what it is `doing`, and vanishes after it."""
    with collector.paused(), _clock(doing) if _shown() else contextlib.nullcontext(), wanted(False):
        yield


@contextlib.contextmanager
def _clock(doing: str) -> Iterator[None]:
    over = threading.Event()

    def tick() -> None:
        if not over.wait(_TICK):
            with tqdm(desc=doing, bar_format="{desc} [{elapsed}]", leave=False) as line:
                while not over.wait(_TICK):
                    line.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
