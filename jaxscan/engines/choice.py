"""Choose an engine for a program, and another if that one fails.

Each card stands or falls on its own. One that fails to load, disagrees with the CPU or fails later is left out with a
notice, and the CPU takes over only when no card is left.
"""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax

from jaxscan import progress
from jaxscan.cache import Cache
from jaxscan.compiler import UnsupportedError
from jaxscan.engines import devices, kernel, pool
from jaxscan.engines.base import DeviceError, Engine, OnCards, Program
from jaxscan.engines.kernel.launcher import Rating
from jaxscan.engines.pool import Key, Progress, Results, Work
from jaxscan.engines.simd import Simd
from jaxscan.engines.xla import Xla
from jaxscan.errors import JaxscanError, warn

NAMES = ("auto", "simd", "xla", *kernel.DRIVERS)
_vectorised = Cache[Simd]()
_replacing = threading.Lock()  # A Dask worker's tasks share a card, and only one of them should compile its successor.
# It is set once a kernel has failed on a card. After some errors CUDA refuses all work on that card until the process
# ends, and JAX's work too. A kernel finds that out cleanly, but xla may abort, so it is no longer chosen for a card.
_crashed = threading.Event()


def gpu_kernel() -> str | None:
    """The kernel engine that "auto" takes on this machine, if any. Keeping JAX to the CPU keeps jaxscan there too."""
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return None
    return next((name for name in kernel.DRIVERS if kernel.available(name, gpus_only=True)), None)


def ratings(name: str) -> list[Rating]:
    """Those of the cards on which the engine with this name would run a kernel."""
    chosen = (name == "auto" and gpu_kernel()) or name
    return kernel.ratings(chosen, gpus_only=name == "auto") if chosen in kernel.DRIVERS else []


def idle_card() -> tuple[str, ...]:
    """A notice of an NVIDIA card that the cuda engine can't use, unless the user has chosen the CPU."""
    try:
        if devices.has_nvidia_card() and os.environ.get("JAX_PLATFORMS") != "cpu":
            kernel.find("cuda")
    except JaxscanError as error:
        return (f"This machine has an NVIDIA card. {error}",)
    return ()


def _off_crashed_cards() -> contextlib.AbstractContextManager[object]:
    """Tracing computes constants on JAX's default device, which may be the card that has failed."""
    return jax.default_device(jax.local_devices(backend="cpu")[0]) if _crashed.is_set() else contextlib.nullcontext()


def vectorised(program: Program, key: Hashable) -> Simd:
    """A program without a key can't be found again, so it is not kept."""
    return Simd(program) if key is None else _vectorised.get(key, lambda: Simd(program, key))


def _xla_on_cpu(program: Program) -> Xla:
    return Xla(program, targets=jax.local_devices(backend="cpu")).fit()


def on_cpu(program: Program, key: Hashable = None) -> Engine:
    """The fastest engine that uses no accelerator. See `Request.key`."""
    try:
        return vectorised(program, key)
    except UnsupportedError:
        return _xla_on_cpu(program)


@dataclasses.dataclass(frozen=True)
class Request:
    program: Program
    name: str  # One of the `NAMES`, or "cpu" for what "auto" would take on a machine without accelerators.
    what: str  # The name by which the user knows the program.
    width: int | None = None  # The most lanes that xla should have.
    check: Callable[[Engine], None] = lambda engine: None  # It raises `DeviceError` if an accelerator is wrong.
    # It is equal for equal programs. Then "auto", "simd" and a card's check share the CPU's code, as do processes.
    key: Hashable = None

    def choose(self) -> "Choice":
        """Compile the program."""
        name = (self.name == "auto" and gpu_kernel()) or self.name
        if name not in kernel.DRIVERS:
            return self.without_kernel(name, idle_card() if name == "auto" else ())
        cards, faults = kernel.find(name, gpus_only=self.name == "auto"), list[DeviceError]()
        with _off_crashed_cards(), self._busy():
            try:
                engine = kernel.Kernel(self.program, name, cards, leave_out=faults.append, key=self.key)
            except (UnsupportedError, DeviceError) as error:  # The second says that a thread has no room for it.
                choice = self.without_kernel("cpu" if _crashed.is_set() or isinstance(error, DeviceError) else "xla")
                return Choice(self, choice.engine, (self._notice(choice.engine, name, error), *choice.notices))
            return self._without(engine, faults + self._disagreeing(engine))

    def without_kernel(self, name: str, notices: tuple[str, ...] = ()) -> "Choice":
        """Compile the program for "simd", "xla", "cpu" or "auto"."""
        if name == "auto":
            name = "xla" if devices.accelerators() and not _crashed.is_set() else "cpu"
        if name != "xla":
            return self._on_cpu(name, notices)
        faults = list[DeviceError]()
        with self._busy():
            engine = Xla(self.program, self.width).fit(faults.append)
        choice = self._without(engine, faults + self._disagreeing(engine) if engine.cards else faults)
        return Choice(self, choice.engine, notices + choice.notices)

    def after(self, engine: Engine, error: DeviceError) -> "Choice":
        """What goes on when one of this engine's cards has failed in the middle of a run."""
        _note_crash(engine, error)
        return self._without(cast(OnCards, engine), [error])

    def _busy(self) -> contextlib.AbstractContextManager[None]:
        return progress.busy(f"Compiling {self.what}")

    def _on_cpu(self, name: str, notices: tuple[str, ...]) -> "Choice":
        with _off_crashed_cards(), self._busy():
            try:
                return Choice(self, vectorised(self.program, self.key), notices)
            except UnsupportedError as error:
                if name == "simd":
                    advice = "Use engine='xla' or 'auto'."
                    raise JaxscanError(f"The simd engine can't run {self.what}, because {error}. {advice}") from None
                engine = _xla_on_cpu(self.program)
                return Choice(self, engine, (*notices, self._notice(engine, "simd", error)))

    def _disagreeing(self, engine: OnCards) -> list[DeviceError]:
        """The error of each card that fails the check. Together, one card could take all of the check's few points."""
        faults = []
        for card in engine.labels:
            try:
                self.check(engine.only([card]))
            except DeviceError as error:
                _note_crash(engine, error)
                faults.append(DeviceError(str(error), card))
        return faults

    def _without(self, engine: OnCards, faults: list[DeviceError]) -> "Choice":
        """The engine on its cards that are not at fault, or the CPU if there are none."""
        if not faults:
            return Choice(self, engine, ())
        notices = [f"Running {self.what} without {fault.card}, because {fault}." for fault in faults]
        if sound := set(engine.labels) - {fault.card for fault in faults}:
            return Choice(self, engine.only(sound), tuple(notices))
        cpu = self._on_cpu("cpu", ())
        notices[-1] = f"{self._notice(cpu.engine, engine.name, faults[-1])} That was {faults[-1].card}."
        return Choice(self, cpu.engine, (*notices, *cpu.notices))

    def _notice(self, chosen: Engine, failed: str, error: Exception) -> str:
        instead = "the CPU rather than a card" if chosen.name == failed else f"{chosen.name} rather than {failed}"
        notice = f"Running {self.what} on {instead}, because {error}."
        advice = " On a CPU, xla can be hundreds of times slower. Rewrite the model, or accept that with engine='xla'."
        return notice + advice * (isinstance(error, UnsupportedError) and chosen.name == "xla" and not chosen.cards)


def _note_crash(engine: Engine, error: DeviceError) -> None:
    """An error from a card's lanes names the card. One that doesn't is a wrong answer from a card that still works."""
    if error.card and engine.name in kernel.DRIVERS:
        _crashed.set()


@dataclasses.dataclass
class Choice:
    """A compiled program. Compiling is shared among scans, so each scan takes a copy of this for itself."""

    request: Request
    engine: Engine
    notices: tuple[str, ...]  # Why the engine is not a better one.
    notify: Callable[[str], None] = warn

    def copy(self, notify: Callable[[str], None] = warn) -> "Choice":
        """A copy that passes its notices to `notify`, both now and when it has more."""
        for notice in self.notices:
            notify(notice)
        return dataclasses.replace(self, notify=notify)

    def for_few(self) -> "Choice":
        """What runs a few points soonest, of all that is compiled. On a card, that is the CPU's code from its check."""
        on_host = _vectorised.find(self.request.key) if self.engine.cards else None
        return dataclasses.replace(self, engine=on_host) if on_host else self

    def start(self, most_threads: int | None = None) -> pool.Run[Any]:
        """A run, which the caller must close. If a card fails on the way, its batches go on elsewhere."""
        return pool.Run(self.engine, most_threads, self._successor)

    def run(self, work: Work[Key], progress: Progress = pool.ignore, most_threads: int | None = None) -> Results[Key]:
        """As `pool.run`, but a card may fail on the way."""
        yield from self.start(most_threads).stream(work, progress)

    def _successor(self, failed: Engine, error: DeviceError) -> Engine:
        """Every run on a shared queue meets the same error. The first replaces the engine, and the others follow."""
        with _replacing:
            if self.engine is failed:
                other = self.request.after(failed, error).copy(self.notify)
                self.engine, self.notices = other.engine, self.notices + other.notices
            return self.engine
