"""Keep an engine's lanes fed from a stream of batches, on one thread each.

A `Run` is one caller's stream. Runs that overlap on an engine with a queue share its lanes. So a card has one queue,
and one caller's points keep it busy while another waits for its slowest.
"""

import collections
import contextlib
import itertools
import os
import threading
import time
from collections.abc import Callable, Container, Generator, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxscan.engines.base import QUEUE_DEPTH, Batch, DeviceError, Engine, Lanes, Rows

Key = TypeVar("Key")
Work = Iterable[tuple[Key, np.ndarray | Rows]]  # Batches of inputs, each with a key by which the caller knows it.
Results = Generator[tuple[Key, np.ndarray]]  # Each key with its rows of outputs.
Progress = Callable[[int], object]  # It is told how many points are done so far.
Successor = Callable[[Engine, DeviceError], Engine]  # It gives the engine that takes over from one that has failed.
_MOST_BYTES = 2**27  # No batch is added once those in progress take this much memory, unless lanes would run short.
_DEPTH = 16  # In points per lane. With fewer in progress, lanes would run short. See also `QUEUE_DEPTH`.
_SLICE_SECONDS = 0.02  # A thread aims to work for this long before it looks for new batches and for Ctrl-C.
_MOST_ROUNDS = 4096  # The cap on the rounds in a slice, which would otherwise keep doubling while calls return early.
_REVIEW_SECONDS = 0.05  # Finished batches are looked for, and progress is reported, at least this often.
_STACK_BYTES = 2**26  # The code for a large model keeps megabytes on the stack. What it doesn't touch takes no memory.
_starting = threading.Lock()  # The size of a stack is a setting of the whole process.


def ignore(done: int) -> None:
    """The `Progress` of a caller that shows none."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pool:
    """An engine's threads, and the batches that wait for them. `changed` guards these, and is notified of any news."""

    def __init__(self, engine: Engine, most_threads: int | None) -> None:
        self.waiting = collections.deque[Batch]()  # These have rows to hand out, except perhaps for the first.
        self.changed = threading.Condition()
        self.news = 0  # It rises when a thread has run out of work, or is about to.
        self.users = 0  # The runs that have joined and not left.
        self.stopping = False
        self.resting = False  # See `Run.rest`.
        self.error: BaseException | None = None  # It is left for the runs to find.
        try:
            lanes = engine.lanes()[:most_threads]
        except DeviceError as error:
            lanes, self.error, self.news = [], error, 1
        self.threads = [threading.Thread(target=self.serve, args=(each,), daemon=True) for each in lanes]
        self.unstarted = self.threads

    def serve(self, lanes: Lanes) -> None:
        """Work on the oldest batch that has rows waiting, until told to stop or until any thread fails."""
        try:
            self._serve(lanes)
        except BaseException as error:
            with self.changed:
                self.error, self.stopping, self.news = self.error or error, True, self.news + 1
                self.changed.notify_all()

    def _serve(self, lanes: Lanes) -> None:
        busy, rounds = False, 1
        while True:
            with self.changed:
                before, batch = len(self.waiting), self._oldest()
                if not busy or len(self.waiting) < min(before, 2):
                    self.news += 1
                    self.changed.notify_all()
                while not (batch or (busy and not self.resting) or self.stopping):
                    self.changed.wait()
                    batch = self._oldest()
                if self.stopping:
                    return
            start = time.perf_counter()
            busy = lanes.work(batch, rounds)
            quick = time.perf_counter() - start < _SLICE_SECONDS
            rounds = min(2 * rounds, _MOST_ROUNDS) if quick else max(rounds // 2, 1)

    def _oldest(self) -> Batch | None:
        while self.waiting and not self.waiting[0].waiting:
            self.waiting.popleft()
        return self.waiting[0] if self.waiting else None

    def add(self, batch: Batch) -> None:
        """The threads start only now, when a caller is ready to stop them. Ctrl-C may come while they do."""
        with self.changed:
            self.waiting.append(batch)
            self.changed.notify_all()
            threads, self.unstarted = self.unstarted, []
        if threads:
            _start(threads)

    def withdraw(self, batches: Container[Batch]) -> None:
        """Hand out no more of these batches. Their points that are on a card already go on to their end."""
        with self.changed:
            self.waiting = collections.deque(batch for batch in self.waiting if batch not in batches)

    def chains(self) -> int:
        with self.changed:
            return sum(batch.waiting // batch.chain for batch in self.waiting)

    def wait(self, seen: int, seconds: float) -> int:
        """Wait at most this long for `news` to rise above `seen`, and return it."""
        with self.changed:
            self.changed.wait_for(lambda: self.news > seen, seconds)
            return self.news

    def stop(self) -> None:
        with self.changed:
            self.stopping = True
            self.changed.notify_all()
        # Compiled code may still be writing to the batches, so they must outlive it.
        for thread in filter(threading.Thread.is_alive, self.threads):
            thread.join()


_shared = dict[tuple[Engine, int | None], _Pool]()  # The pools of queued engines, for as long as they have users.
_sharing = threading.RLock()  # The garbage collector may close a run on a thread that holds this.


@contextlib.contextmanager
def _joined(engine: Engine, most_threads: int | None) -> Iterator[_Pool]:
    """The pool that other runs have on this engine's queue, or else a new one. The last to leave a pool stops it."""
    key = engine, most_threads
    with _sharing:
        pool = _shared.get(key)
        if pool is None or pool.error:
            pool = _Pool(engine, most_threads)
        if engine.queued:
            _shared[key] = pool
        pool.users += 1
    try:
        yield pool
    finally:
        with _sharing:
            pool.users -= 1
            last = not pool.users
            if last and _shared.get(key) is pool:
                del _shared[key]
        if last:
            pool.stop()


def waiting_for_cards() -> int:
    """The number of chains, in all the runs of this process, that no card has taken into its queue yet."""
    with _sharing:
        pools = list(_shared.values())
    return sum(pool.chains() for pool in pools)


def _start(threads: list[threading.Thread]) -> None:
    """Start threads with stacks that are large enough, and leave the size for other threads as it was."""
    with _starting:
        before = threading.stack_size(_STACK_BYTES)
        try:
            for thread in threads:
                thread.start()
        finally:
            threading.stack_size(before)


class Run(Generic[Key]):
    """One caller's batches on an engine, whose threads compute them until `close` is called.

    One thread can drive several runs in turn: it calls `add` while a run `wants_more`, and asks it what has `finished`.
    If a card fails, the engine that `successor` gives begins the batches that were not delivered again.
    """

    def __init__(self, engine: Engine, most_threads: int | None = None, successor: Successor | None = None) -> None:
        self.done = 0  # The number of points that are known to be done. It never falls.
        self._whole = 0  # Those of them whose batches have finished.
        self._most_threads, self._successor = most_threads, successor
        self._backlog = collections.deque[tuple[Key, np.ndarray | Rows]]()  # The engine has no room for these yet.
        self._begin(engine)

    def _begin(self, engine: Engine) -> None:
        self.engine, self._leave = engine, contextlib.ExitStack()
        self._keys = dict[Batch, Key]()  # Each batch in progress, which is also in one of the next three.
        self._waiting = collections.deque[Batch]()  # These had rows to hand out when they were last looked at.
        self._begun: list[Batch] = []  # These have handed out all of their rows.
        self._finished = collections.deque[Batch]()
        self._size, self._nbytes, self._chain = 0, 0, 1  # The first two are those of the largest batch so far.
        self._seen, self._reviewed = 0, time.monotonic()  # The pool's news, and the time, at the last review.
        self._pool = self._leave.enter_context(_joined(engine, self._most_threads))
        self._leave.callback(self._pool.withdraw, self._keys)

    @property
    def pending(self) -> int:
        """The number of batches that were added and not yet delivered."""
        return len(self._backlog) + len(self._keys)

    def wants_more(self) -> bool:
        """Whether the lanes need another batch. A caller that adds none otherwise keeps its memory bounded."""
        return not self._backlog and self._has_room()

    def add(self, key: Key, rows: np.ndarray | Rows) -> None:
        """Take a batch of inputs, without waiting."""
        self._backlog.append((key, rows))
        self._feed()

    def finished(self, timeout: float = _REVIEW_SECONDS) -> tuple[Key, np.ndarray] | None:
        """The key and the outputs of one finished batch, if there is one.

        This waits for at most `timeout` seconds. It returns sooner if the lanes want more, or if `done` is due to rise.
        """
        try:
            self._feed()
            if not self._finished:
                self._review(timeout)
            if not self._finished:
                return None
            outputs = self._finished[0].collect()
            return self._keys.pop(self._finished.popleft()), outputs
        except DeviceError as error:
            if not (self._successor and error.card):
                raise
            self.close()
            self._whole -= sum(batch.size for batch in self._finished)
            self._backlog.extendleft((key, batch.compact) for batch, key in reversed(self._keys.items()))
            self._begin(self._successor(self.engine, error))
            return None

    def rest(self, resting: bool) -> None:
        """While it rests, a CPU's thread that can't fill its lanes waits, and leaves its core to another run."""
        if resting != self._pool.resting and not self.engine.cards:
            with self._pool.changed:
                self._pool.resting = resting
                self._pool.changed.notify_all()

    def close(self) -> None:
        """Give up the batches that are pending. Other runs on the same engine go on."""
        self._leave.close()

    def stream(self, work: Work[Key], progress: Progress) -> Results[Key]:
        """Add all the work as it is wanted, yield each batch as it finishes, and close."""
        source = iter(work)
        with contextlib.closing(self):
            while True:
                while self.wants_more() and (item := next(source, None)):
                    self.add(*item)
                if not self.pending:
                    return
                result = self.finished()
                progress(self.done)
                if result:
                    yield result

    def _feed(self) -> None:
        while self._backlog and self._has_room():
            key, rows = self._backlog.popleft()
            batch = Batch(rows, self.engine.outputs, self.engine.queued)
            self._keys[batch], self._chain = key, batch.chain
            self._size, self._nbytes = max(self._size, batch.size), max(self._nbytes, batch.nbytes)
            self._waiting.append(batch)
            self._pool.add(batch)

    def _has_room(self) -> bool:
        """The aim is that a quarter of the points `needed` wait, and at least two batches.

        A batch stays in memory until its slowest point ends. So once there are three, `_MOST_BYTES` caps their memory.
        """
        self._note_begun()
        lanes, batches, size = len(self._pool.threads) * self.engine.width, len(self._keys), max(self._size, 1)
        # A whole chain keeps only one lane busy.
        needed = lanes * max(QUEUE_DEPTH if self.engine.queued else _DEPTH, 2 * self._chain)
        full = batches >= 3 and batches * size > needed and batches * self._nbytes > _MOST_BYTES
        return not full and (len(self._waiting) - 1) * size < max(needed // 4, 2 * size)

    def _note_begun(self) -> None:
        while self._waiting and not self._waiting[0].waiting:
            self._begun.append(self._waiting.popleft())

    def _review(self, timeout: float) -> None:
        """Wait for news, and look for finished batches. A GPU has thousands in progress, so that is done sparingly."""
        due = self._reviewed + _REVIEW_SECONDS - time.monotonic()
        news = self._pool.wait(self._seen, min(timeout, due))
        if self._pool.error:
            raise self._pool.error
        if news > self._seen or due <= timeout:
            self._seen, self._reviewed = news, time.monotonic()
            self._note_begun()
            left = {batch: batch.remaining for batch in self._begun}
            self._begun = [batch for batch in left if left[batch]]
            self._finished.extend(batch for batch in left if not left[batch])
            self._whole += sum(batch.size for batch in self._finished)
            partly = (*self._begun, *itertools.islice(self._waiting, 1))
            self.done = max(self.done, self._whole + sum(batch.size - batch.remaining for batch in partly))


def run(engine: Engine, work: Work[Key], progress: Progress = ignore, most_threads: int | None = None) -> Results[Key]:
    """Yield each key with the outputs for its rows of inputs, as they finish. Close the generator to stop the work.

    The threads go on computing while the caller deals with a result. Memory does not grow with the amount of work.
    """
    yield from Run[Key](engine, most_threads).stream(work, progress)


def compute(engine: Engine, rows: np.ndarray) -> np.ndarray:
    """The outputs for one batch of inputs."""
    return dict(run(engine, [(0, rows)]))[0]
