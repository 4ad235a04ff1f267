"""Run a point program as one GPU kernel, in which each thread follows an orbit of its own.

`source` and `render` write the kernel, and `queue` feeds it. Only the launchers, `cuda` and `opencl`, know the device.
"""

import contextlib
import copy
import ctypes
import importlib.util
import sys
from collections.abc import Callable, Collection, Sequence
from typing import cast

from jaxscan.engines.base import DeviceError, Lanes, Program, device_errors, label, reason, refuse
from jaxscan.engines.kernel import source
from jaxscan.engines.kernel.launcher import Card, Device, Launcher, Rating
from jaxscan.engines.kernel.queue import Queue
from jaxscan.errors import JaxscanError

# For each engine, this is what its launcher needs from the machine.
DRIVERS = {"cuda": "an NVIDIA card and its driver", "opencl": "your card's OpenCL driver"}
_EXTRAS = {"cuda": "[cuda12] or [cuda13], whichever `nvidia-smi` names as the CUDA version", "opencl": "[opencl]"}
_NVIDIA_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
# The threads' states take at most 1 / _MEMORY_SHARE of a card's memory. With its queue, a pass of a scan then takes at
# most a quarter, and several passes run at once.
_MEMORY_SHARE = 8


def _launcher(name: str) -> Launcher:
    module = f"{__name__}.{name}"
    if name == "cuda" and module not in sys.modules and importlib.util.find_spec("cuda"):
        ctypes.CDLL(_NVIDIA_DRIVER)  # This fails at once without a driver, whereas the import would take long.
    return cast(Launcher, importlib.import_module(module))


def find(name: str, gpus_only: bool = False) -> Sequence[Device]:
    """The devices for this engine. If there are none, raise a `JaxscanError` that says what is missing."""
    try:
        found, why = _launcher(name).devices(gpus_only), ""
    except ImportError as error:
        fix = f"Install jaxscan with the extra {_EXTRAS[name]}."
        raise JaxscanError(f"The {name} engine can't load ({error}). {fix}") from None
    except Exception as error:
        found, why = [], f" ({reason(error)})"
    if not found:
        raise JaxscanError(f"The {name} engine finds no device{why}. It needs {DRIVERS[name]}. Or use engine='auto'.")
    return found


def available(name: str, gpus_only: bool = False) -> Sequence[Device]:
    """The devices for this engine, if any."""
    try:
        return find(name, gpus_only)
    except JaxscanError:
        return []


def ratings(name: str, gpus_only: bool = False) -> list[Rating]:
    """Those of the devices that answer. One that doesn't will fail to load too, and is reported then."""
    found = []
    for device in find(name, gpus_only):
        with contextlib.suppress(Exception):
            found.append(_launcher(name).rating(device))
    return found


class Kernel:
    """The engines "cuda" and "opencl". A card gets as many threads as it can keep going, or `threads` if given.

    The error of a card that fails to load is passed to `leave_out`. The launchers compile once for identical cards.
    With a `key`, the source is kept on disk.
    """

    queued = True

    def __init__(
        self,
        program: Program,
        name: str,
        devices: Sequence[Device],
        threads: int | None = None,
        leave_out: Callable[[DeviceError], None] = refuse,
        key: object = None,
    ) -> None:
        self.name, self.source, self.threads = name, source.kept(program, key), threads
        self.outputs, self._labels = self.source.outputs, dict[Card, str]()
        for number, device in enumerate(devices):
            its = label(number, getattr(device, "name", name))
            try:
                with device_errors(its):
                    self._labels[_launcher(name).Card(device, self.source)] = its
            except DeviceError as error:
                leave_out(error)
        self._use(list(self._labels))

    def _use(self, cards: list[Card]) -> None:
        self.loaded, self.cards, self.width = cards, len(cards), max(map(self._threads, cards), default=0)
        self.device = ", ".join(dict.fromkeys(card.name for card in cards))

    @property
    def labels(self) -> list[str]:
        return [self._labels[card] for card in self.loaded]

    def only(self, labels: Collection[str]) -> "Kernel":
        other = copy.copy(self)
        other._use([card for card in self.loaded if self._labels[card] in labels])
        return other

    def lanes(self) -> list[Lanes]:
        return [Queue(card, self.source, self._threads(card), self._labels[card]) for card in self.loaded]

    def _threads(self, card: Card) -> int:
        """The number of threads for this card. A large state, such as a long history, leaves room for fewer."""
        blocks = card.memory // (_MEMORY_SHARE * source.BLOCK * self.source.state_bytes)
        return self.threads or min(card.threads, max(blocks, 1) * source.BLOCK)
