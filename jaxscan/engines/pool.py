"""Keep an engine's lanes fed from a stream of batches, on one thread each."""

import os
import threading
import time
from collections.abc import Callable, Collection, Generator, Iterable
from typing import TypeVar

import numpy as np

from jaxscan.engines.base import Batch, Engine, Lanes

Key = TypeVar("Key")
_MEMORY = 2**27
_SLICE = 0.02  # seconds of work between two looks at the queue, and so at Ctrl-C


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pool:
    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.changed = threading.Condition()
        self.stopping = False
        self.error: BaseException | None = None

    def serve(self, lanes: Lanes) -> None:
        try:
            self._serve(lanes)
        except BaseException as error:
            with self.changed:
                self.error = error
                self.changed.notify_all()

    def _serve(self, lanes: Lanes) -> None:
        busy, rounds = False, 1
        while True:
            with self.changed:
                if self.finished() or not any(batch.waiting for batch in self.batches[:-1]):
                    self.changed.notify_all()
                while (batch := next((b for b in self.batches if b.waiting), None)) is None and not busy:
                    if self.stopping:
                        return
                    self.changed.wait()
                if self.stopping:
                    return
            start = time.perf_counter()
            busy = lanes.work(batch, rounds)
            rounds = min(2 * rounds, 4096) if time.perf_counter() - start < _SLICE else max(rounds // 2, 1)

    def finished(self) -> list[Batch]:
        return [batch for batch in self.batches if batch.remaining == 0]


def _wants_more(batches: Collection[Batch], lanes: int) -> bool:
    """Lanes should never wait for work. But a batch stays until its slowest point ends, so their memory is capped."""
    if len(batches) < 3:
        return True
    if sum(len(batch.inputs) for batch in batches) > 16 * lanes and sum(batch.nbytes for batch in batches) > _MEMORY:
        return False
    return sum(batch.waiting for batch in batches) < max(4 * lanes, 2 * max(len(batch.inputs) for batch in batches))


def run(
    engine: Engine,
    work: Iterable[tuple[Key, np.ndarray]],
    progress: Callable[[int], None] = lambda points: None,
    most_threads: int | None = None,
) -> Generator[tuple[Key, np.ndarray]]:
    """Yield each key with the outputs for its rows of inputs, as they finish. Close the generator to stop the work.

    The threads go on computing while the caller deals with a result. Only a few batches are in memory at a time.
    `progress` is told how many points are done so far.
    """
    pool, source, keys, delivered = _Pool(), iter(work), dict[Batch, Key](), 0
    threads = [
        threading.Thread(target=pool.serve, args=(lanes,), daemon=True) for lanes in engine.lanes()[:most_threads]
    ]
    try:
        for thread in threads:
            thread.start()
        while True:
            while _wants_more(keys, len(threads) * engine.width) and (item := next(source, None)):
                batch = Batch(item[1], engine.outputs)
                keys[batch] = item[0]
                with pool.changed:
                    pool.batches.append(batch)
                    pool.changed.notify_all()
            if not keys:
                return
            with pool.changed:
                if not (pool.error or pool.finished()):
                    pool.changed.wait(0.2)
                if pool.error:
                    raise pool.error
                finished = pool.finished()[:1]
                pool.batches = [batch for batch in pool.batches if batch not in finished]
            progress(delivered + sum(len(batch.inputs) - batch.remaining for batch in keys))
            for batch in finished:
                delivered += len(batch.inputs)
                yield keys.pop(batch), batch.outputs
    finally:
        with pool.changed:
            pool.stopping = True
            pool.changed.notify_all()
        for thread in threads:  # compiled code may still be writing to the batches
            if thread.is_alive():
                thread.join()
