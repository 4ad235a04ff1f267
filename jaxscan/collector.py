"""Pause Python's garbage collector during work that makes very many objects and keeps them."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Importing, tracing and compiling would otherwise spend up to a third of their time in futile collections.

    Of several threads, the one that has switched the collector off switches it on again.
    """
    if running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
