"""What a scan would cost, from a random sample of its points."""

import contextlib
import math
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import psutil

from jaxscan import engines
from jaxscan.cli import console, describe
from jaxscan.engines.pool import cores
from jaxscan.errors import warn
from jaxscan.grids import Grid
from jaxscan.results import summary
from jaxscan.run import Relay, settle
from jaxscan.scanning.scans import prepare
from jaxscan.store import Layout, Record, writer

# Sampling stops after _ENOUGH seconds if the sample is typical by then, and after _LONGEST seconds in any case.
_ENOUGH, _LONGEST = 2.0, 20.0
_OVERHEAD = 2 * 4096  # Extra bytes for each chunk. A file system rounds its file, and its folder, up to whole blocks


class Sample(NamedTuple):
    points: int
    seconds: float
    outputs: np.ndarray | None  # Those of the first batch that finished, if any did.


class _EnoughError(Exception):
    """The sample is large enough, or its time is up."""


def _lanes(engine: engines.Engine) -> int:
    return engine.width * (engine.cards or cores())


def sample(grid: Grid, relay: Relay, points: int, batch: int) -> Sample:
    """Time up to `points` distinct points of the grid, in random order and in batches of size `batch`.

    Lanes are kept full until the clock stops, as in a scan, so that a slow last point doesn't skew the rate.
    """
    began, taken, outputs = time.perf_counter(), Sample(0, 0.0, None), None

    def progress(done: int) -> None:
        nonlocal taken
        taken = Sample(done, time.perf_counter() - began, None)
        typical = outputs is not None and done >= 8 * _lanes(relay.choice.engine)
        if taken.seconds > (_ENOUGH if typical else _LONGEST):
            raise _EnoughError

    chosen = np.random.default_rng(0).choice(grid.size, min(grid.size, points), replace=False)
    parts = np.split(chosen, range(batch, len(chosen), batch))
    batches = (grid.rows(np.unravel_index(part, grid.shape) if grid.shape else ()) for part in parts)
    with contextlib.suppress(_EnoughError):
        for _, rows in relay.run(enumerate(batches), progress):
            outputs = rows if outputs is None else outputs
    return taken._replace(outputs=outputs)


def disk(layout: Layout, outputs: np.ndarray | None) -> float:
    """The store's size in bytes. Neighbours compress better than random points do, so this errs on the high side."""
    ratio = 1.0
    if outputs is not None:
        packed = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE).encode(np.ascontiguousarray(outputs.T))
        ratio = min(len(packed) / outputs.nbytes, 1)
    tiles = math.prod(math.ceil(n / step) for n, step in zip(layout.shape, layout.tile, strict=True))
    return ratio * layout.nbytes + _OVERHEAD * len(layout.arrays()) * (tiles + 4)


def dry_run(arguments: Mapping[str, Any]) -> list[str]:
    """Make the checks that `scan(**arguments)` would make, and estimate its cost. Nothing is written."""
    began, store = time.perf_counter(), Path(arguments["store"]).expanduser().resolve()
    prepared = prepare(arguments)
    grid, layout, record = prepared.grid, prepared.layout, prepared.record()
    points, begun = math.prod(layout.shape), writer.existing(store, layout, record)
    problem, reused = prepared.problem.as_recorded(begun) if begun else prepared.problem, record.reused.get("points", 0)
    missing, relay = points - reused, Relay(settle(problem, problem.side_by_side - reused))
    compiling, tile = time.perf_counter() - began, math.prod(layout.tile)

    lanes = _lanes(relay.choice.engine)
    taken = sample(grid, relay, max(2**18, 32 * lanes), tile)
    if relay.rest:  # The time to compile the second pass has skewed the rate.
        taken = sample(grid, relay, max(2**18, 32 * lanes), tile)
    seconds = taken.seconds * missing / (taken.points or min(lanes, grid.size))
    if record.follow:  # A line keeps one lane busy, so a scan with few lines leaves lanes idle.
        seconds *= max(min(lanes, grid.size) / prepared.problem.side_by_side, 1)
    if relay.choice.engine.cards and 0 < taken.points < grid.size:
        # A scan ends with a card waiting for its slowest points. That takes as long as one point on every lane does.
        seconds += sample(grid, relay, lanes, tile).seconds
    # On top of what sampling took come the tiles that wait their turn, and the copies made in writing them.
    memory = psutil.Process().memory_info().rss + 20 * tile * layout.nbytes / points
    needed = disk(layout, taken.outputs)
    free = shutil.disk_usage(next(folder for folder in store.parents if folder.exists())).free
    if needed > free and not begun:
        warn(f"The store may not fit: its disk has {console.size(free)} free.")
    rough, found = "about" if taken.points else "more than", summary.structure(record)
    rows = [
        ("model", grid.model.name),
        *describe.grid(layout.grid, record),
        *describe.additions(record),
        *[("structure", found)] * bool(found),
        describe.engine(Record(**relay.hardware)),
        ("sample", f"{taken.points:,} points in {console.duration(taken.seconds)}"),
        ("compiling", console.duration(compiling)),
        ("computing", f"{rough} {console.duration(seconds)} on this machine"),
        ("memory", f"about {console.size(memory)}"),
        ("disk", f"up to about {console.size(needed)}"),
        ("store", f"{arguments['store']}" + (" (begun already; the figures are for the whole scan)" if begun else "")),
    ]
    return [*console.table(rows), "", "Nothing was written."]
