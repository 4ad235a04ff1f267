"""Run a scan's program, and have a second one compute the points that the first gives up."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxscan import engines
from jaxscan.engines.pool import Key

# Batches are held back, so that the second program has enough points to keep its lanes busy. They wait for as long as
# the run has lasted, up to so many seconds, or until they take so much memory.
_LONGEST_WAIT, _MOST_BYTES = 10, 2**26


class _Held(NamedTuple):
    key: Any
    outputs: np.ndarray
    given_up: np.ndarray  # Which of those rows are to be replaced.
    inputs: np.ndarray  # The inputs of these points.


@dataclasses.dataclass
class Handover:
    """It serves as a `Choice` does. The second program is compiled when a point needs it, and starts that afresh."""

    first: engines.Choice
    given_up: Callable[[np.ndarray], np.ndarray]  # Which of these rows of outputs the first program gave up.
    compile: Callable[[], engines.Choice]  # It makes the second program.
    convert: Callable[[np.ndarray], np.ndarray]  # It turns rows of the first program's inputs into the second's.
    second: engines.Choice | None = None

    @property
    def engine(self) -> engines.Engine:
        return self.first.engine

    @property
    def notices(self) -> tuple[str, ...]:
        return self.first.notices + (self.second.notices if self.second else ())

    def run(
        self,
        work: Iterable[tuple[Key, np.ndarray | engines.Rows]],
        progress: Callable[[int], None] = lambda points: None,
        most_threads: int | None = None,
    ) -> Generator[tuple[Key, np.ndarray]]:
        """As `Choice.run`."""
        held, began, due = list[_Held](), time.monotonic(), np.inf
        counts = {"tried": 0, "given up": 0, "redone": 0, "shown": 0}

        def count(name: str, points: int) -> None:
            """A point is known to be given up only once its batch ends, so the count may have to wait for a while."""
            counts[name] = points
            counts["shown"] = max(counts["tried"] - counts["given up"] + counts["redone"], counts["shown"])
            progress(counts["shown"])

        def redo() -> Generator[tuple[Key, np.ndarray]]:
            self.second, before = self.second or self.compile(), counts["redone"]
            batches = [(batch, batch.inputs) for batch in held]
            held.clear()
            run = self.second.run(batches, lambda n: count("redone", before + n), most_threads)
            with contextlib.closing(run):
                for batch, outputs in run:
                    batch.outputs[batch.given_up] = outputs
                    yield batch.key, batch.outputs

        labelled = (((key, rows), rows) for key, rows in work)
        with contextlib.closing(self.first.run(labelled, lambda n: count("tried", n), most_threads)) as results:
            for (key, rows), outputs in results:
                now, given_up = time.monotonic(), self.given_up(outputs)
                if given_up.any():
                    due = due if held else now + min(now - began, _LONGEST_WAIT)
                    inputs = self.convert(engines.Rows.of(rows).whole()[given_up])
                    held.append(_Held(key, np.array(outputs), given_up, inputs))
                    counts["given up"] += len(inputs)
                else:
                    yield key, outputs
                if held and (now > due or len(held) * outputs.nbytes > _MOST_BYTES):
                    yield from redo()
        if held:
            yield from redo()
