"""Take batches through a pass and its successors. They all run at once, so none waits for another's slowest point."""

import collections
import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxscan.engines import Key, Progress, Results, Rows
from jaxscan.point import Status

if TYPE_CHECKING:
    from jaxscan.run.relay import Relay

# Points that were handed on are held back, so that the next pass has enough to keep its lanes busy.
_ENOUGH = 2  # In points for each lane.
_LONGEST_WAIT = 10  # Seconds. They wait for as long as the run has lasted, up to this.
_CHAINS = 16  # Chains take as long for one lane as for all, so they wait until there are this many for each lane.
# A pass takes no more batches while those that it holds take this much memory, and have this many rows for each lane.
_MOST_BYTES, _ROWS = 2**26, 32
_POLL = 0.05  # Seconds. It is the longest wait for news.


@dataclasses.dataclass
class _Held:
    """A batch with rows that other passes must replace."""

    key: Any
    outputs: np.ndarray
    statuses: np.ndarray
    handed: np.ndarray  # Which rows those are.
    points: np.ndarray  # Their inputs, without the limits.
    chain: int
    awaited: set[int]  # The statuses whose rows have not come back.


class Leg:
    """One pass of one call of `Relay.run`, with a leg for each successor. One thread drives them all."""

    def __init__(self, relay: "Relay", most_threads: int | None) -> None:
        self.relay, self.most_threads, self.run = relay, most_threads, relay.choice.start(most_threads)
        self.legs = dict[int, Leg]()  # By the status of the points that they take.
        # By status, the batches that are not yet passed on, each with the inputs of its rows that have that status.
        self.waiting = collections.defaultdict[int, list[tuple[_Held, np.ndarray]]](list)
        self.lines: list[_Held] = []  # The batches of chains, which `_walk` finishes.
        self.began, self.due = time.monotonic(), np.inf
        self.held = self.held_bytes = 0  # The rows and the memory of all the batches that are held.
        self.handed = 0  # The points that were handed on, less those that `_walk` has finished.

    def stream(self, work: Iterable[tuple[Key, Rows]], progress: Progress) -> Results[Key]:
        """Yield each key with its finished rows, and close."""
        source, last, shown = iter(work), False, 0

        def show() -> None:
            """A point is known to be handed on only once its batch ends, so the count may have to wait for a while."""
            nonlocal shown
            progress(shown := max(shown, self.done))

        with contextlib.closing(self):
            while True:
                while not last and self.run.wants_more() and not self._full():
                    if item := next(source, None):
                        self.add(*item)
                    last = item is None
                if last and not self.busy:
                    return
                result = self.finished(_POLL, last)
                show()
                if result:
                    yield result
                if self.lines and self._lines_are_due(last):
                    yield from self._walk(show)

    def add(self, key: Any, points: Rows) -> None:
        self.run.add((key, points), self.relay.first.inputs(points))

    @property
    def busy(self) -> bool:
        return bool(self.run.pending or self.held)

    @property
    def done(self) -> int:
        """The number of points that are known to need no more work."""
        return self.run.done - self.handed + sum(leg.done for leg in self.legs.values())

    def finished(self, timeout: float, last: bool) -> tuple[Any, np.ndarray] | None:
        """A batch whose rows are all final, if there is one. If this is the `last`, no more batches will be added."""
        self._pass_on(last)
        # While this pass needs the cores, a few slow points of another would take half of them.
        crowded = self.run.pending and not (last or self.run.engine.cards or self._full())
        for status, leg in self.legs.items():
            leg.run.rest(bool(crowded) and time.monotonic() < self.due)
            # Only one run waits for news: this one if it has work, and else the first successor that has.
            its, timeout = (timeout, 0) if leg.busy and not self.run.pending else (0, timeout)
            while result := leg.finished(its, last and not self.run.pending):
                batch, outputs = result
                batch.outputs[batch.statuses == status] = outputs
                batch.awaited.remove(status)
                if not batch.awaited:
                    return self._release(batch)
        while self.run.pending and (result := self.run.finished(timeout)):
            (key, points), outputs = result
            # A pass in float32 hands on to passes in float64.
            outputs = outputs.astype(self.relay.problem.system.dtype, copy=False)
            statuses = self.relay.first.statuses(outputs)
            if not (handed := np.isin(statuses, self.relay.handed_on)).any():
                return key, outputs
            self._hold(key, points, np.array(outputs), statuses, handed)
            timeout = 0
        return None

    def close(self) -> None:
        self.run.close()
        for leg in self.legs.values():
            leg.close()

    def _hold(self, key: Any, points: Rows, outputs: np.ndarray, statuses: np.ndarray, handed: np.ndarray) -> None:
        inputs, awaited = self.relay.first.onward(points, outputs)[handed], {*np.unique(statuses[handed]).astype(int)}
        batch, now = _Held(key, outputs, statuses, handed, inputs, points.chain, awaited), time.monotonic()
        if not (self.waiting or self.lines):
            self.due = now + min(now - self.began, _LONGEST_WAIT)
        if batch.chain > 1:
            self.lines.append(batch)
        else:
            for status in awaited:
                self.waiting[int(status)].append((batch, inputs[statuses[handed] == status]))
        self.held, self.held_bytes = self.held + len(outputs), self.held_bytes + outputs.nbytes
        self.handed += len(inputs)

    def _release(self, batch: _Held) -> tuple[Any, np.ndarray]:
        self.held, self.held_bytes = self.held - len(batch.outputs), self.held_bytes - batch.outputs.nbytes
        return batch.key, batch.outputs

    def _full(self) -> bool:
        engine = self.run.engine
        return self.held_bytes > _MOST_BYTES and self.held > _ROWS * engine.width * engine.cards

    def _pass_on(self, last: bool) -> None:
        """Give the successors what has waited long enough. The cores that take a card's slow points are idle anyway."""
        for status, batches in list(self.waiting.items()):
            enough = status == Status.SLOW or sum(len(its) for _, its in batches) >= _ENOUGH * self.run.engine.width
            if enough or last or self._full() or time.monotonic() > self.due:
                if status not in self.legs:
                    self.legs[status] = Leg(self.relay.successor(status), self.most_threads)
                for batch, its in self.waiting.pop(status):
                    self.legs[status].add(batch, Rows.of(its))

    def _lines_are_due(self, last: bool) -> bool:
        chains = sum(len(batch.outputs) // batch.chain for batch in self.lines)
        enough = chains >= _CHAINS * self.run.engine.width and time.monotonic() > self.due
        return enough or self._full() or (last and not self.run.pending)

    def _walk(self, show: Callable[[], None]) -> Results[Any]:
        """Finish the rest of each chain in which a point was handed on, and with it all after it.

        Any of those may need either pass, so the chains now go on side by side, one point at a time.
        """
        held, self.lines = self.lines, []
        points = np.concatenate([batch.points for batch in held])
        outputs = np.concatenate([batch.outputs[batch.handed] for batch in held])
        last = np.concatenate([(np.flatnonzero(batch.handed) + 1) % batch.chain == 0 for batch in held])
        at, link = np.flatnonzero(np.roll(last, 1)), self.relay.first.link
        while len(at):
            ((_, outputs[at]),) = self.relay.run([(0, Rows.of(points[at]))], most_threads=self.most_threads)
            self.handed -= len(at)
            show()
            at = at[~last[at]] + 1
            link.hand_on(outputs, points, at)
        ends = np.cumsum([len(batch.points) for batch in held])
        for batch, its in zip(held, np.split(outputs, ends[:-1]), strict=True):
            batch.outputs[batch.handed] = its
            yield self._release(batch)
