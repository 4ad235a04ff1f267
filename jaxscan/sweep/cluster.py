"""Compute tiles on the workers of a Dask cluster. They return arrays, and only the caller writes."""

import collections
import contextlib
import importlib.metadata
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from jaxscan.errors import JaxscanError, warn
from jaxscan.store import layout
from jaxscan.store.layout import Tile
from jaxscan.sweep import worker
from jaxscan.sweep.job import Job
from jaxscan.sweep.local import Detail

_PATIENCE = 8  # The seconds to wait for a scheduler to answer.
_LEAST_WORKERS = 8  # Tasks are cut as if for so many workers at least, since more may be about to join.


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise JaxscanError("A cluster needs Dask. Install jaxscan with the extra [cluster].") from None
    return distributed


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        reason, advice = str(error).splitlines()[0][:200], "Use the address that `dask scheduler` prints."
        raise JaxscanError(f"Can't reach a Dask scheduler at {address} ({reason}). {advice}") from None
    with client:
        yield client


def _guarded(version: str) -> Callable[..., Any]:
    """A task that travels as code, and so can report on a worker whose jaxscan is another or is missing."""

    def task(*args: Any) -> Any:
        import importlib.metadata

        try:
            found = f"jaxscan {importlib.metadata.version('jaxscan')}"
        except importlib.metadata.PackageNotFoundError:
            found = "no jaxscan"
        if found != f"jaxscan {version}":
            return f"A worker has {found}, and this process has {version}. Install the same version everywhere."
        return args and importlib.import_module("jaxscan.sweep.worker").compute(*args)

    return task


class Cluster:
    def __init__(self, client: Any, job: Job) -> None:
        if not isinstance(client, _distributed().Client) or client.status != "running":
            raise JaxscanError(f"client must be an open dask.distributed.Client, not {client!r:.80}.")
        self.client, self.task, self.parcel = client, _guarded(importlib.metadata.version("jaxscan")), worker.pack(job)
        self.known: dict[str, worker.Reply] = {}  # The latest reply of each worker, without its results.
        self.said: set[str] = set()
        self._attrs: dict[str, Any] = {}
        with self._explained():
            replies = client.run(self.task)
            if complaint := next(filter(None, replies.values()), None):
                raise JaxscanError(complaint)
            if not replies:
                warn("The cluster has no workers yet. Waiting for one.")
            self._receive(self._submit(None, []))

    def attrs(self) -> dict[str, Any]:
        """Those of the first worker that answered."""
        return self._attrs

    def _submit(self, address: str | None, tiles: list[tuple[Tile, np.ndarray | None]]) -> Any:
        """If the worker with this address is lost, another takes the task."""
        where = {"workers": [address], "allow_other_workers": True} if address else {}
        return self.client.submit(self.task, self.parcel, tiles, pure=False, **where)

    def _receive(self, future: Any) -> list[tuple[Tile, np.ndarray]]:
        """A task's results. Whatever its worker has to say is passed on, once for the whole cluster."""
        if isinstance(reply := future.result(), str):
            raise JaxscanError(reply)
        self.known[reply.address], self._attrs = reply._replace(results=[]), self._attrs or reply.attrs
        first, its = ("{engine} on {device}".format(**attrs) for attrs in (self._attrs, reply.attrs))
        mixed = [f"Workers use both {first} and {its}. So last digits may differ by tile."] * (its != first)
        for notice in (notice for notice in (*reply.notices, *mixed) if notice not in self.said):
            self.said.add(notice)
            warn(notice)
        return reply.results

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (CancelledError, OSError, _distributed().KilledWorker) as error:
            advice = "Mend it; with a store, the same call resumes."
            raise JaxscanError(f"The cluster gave out ({type(error).__name__}). {advice}") from error

    def run(
        self, tiles: Sequence[Tile], detail: Detail, progress: Callable[[int], None]
    ) -> Generator[tuple[Tile, np.ndarray]]:
        """Keep each worker supplied with as many tasks as it asks for. A new one first gets a task with no tiles."""
        waiting, size = collections.deque(tiles), math.prod(layout.extent(tiles[0]))
        flying: dict[Any, str | None] = {}  # The worker for which each task was meant.
        landing, left, done = _distributed().as_completed(loop=self.client.loop), len(tiles), 0
        try:
            with self._explained():
                while left:
                    addresses, busy = list(self.client.nthreads()) or [None], collections.Counter(flying.values())
                    share = len(tiles) // (worker.TASKS_PER_CARD * max(len(addresses), _LEAST_WORKERS))
                    for address in addresses:
                        known = self.known.get(address or "")
                        number = max(min(known.points // size, share), 1) if known else 0
                        while waiting and busy[address] < (known.tasks if known else 1):
                            chosen = [waiting.popleft() for _ in range(min(number, len(waiting)))]
                            future = self._submit(address, [(tile, detail(tile)) for tile in chosen])
                            flying[future], busy[address] = address, busy[address] + 1
                            landing.add(future)
                    del flying[future := next(landing)]
                    for tile, rows in self._receive(future):
                        left, done = left - 1, done + len(rows)
                        progress(done)
                        yield tile, rows
        finally:
            if flying and self.client.status == "running":
                self.client.cancel(list(flying))
