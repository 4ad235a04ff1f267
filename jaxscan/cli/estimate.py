"""What a scan would cost, from a random sample of its points."""

import contextlib
import json
import math
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import psutil

from jaxscan import engines
from jaxscan.cli import console, describe
from jaxscan.engines.pool import cores
from jaxscan.errors import warn
from jaxscan.store import identity, writer
from jaxscan.store.layout import Layout
from jaxscan.sweep import measured, settings
from jaxscan.sweep.handover import Handover
from jaxscan.sweep.job import Job, prepare
from jaxscan.sweep.reuse import Reuse

_ENOUGH, _LONGEST = 2.0, 20.0  # seconds of sampling
_OVERHEAD = 2 * 4096  # bytes for a chunk: a file system rounds its file, and its folder, up to whole blocks


class Sample(NamedTuple):
    points: int
    seconds: float
    outputs: np.ndarray | None  # of one batch, if any was finished


class _EnoughError(Exception):
    pass


def _lanes(engine: engines.Engine) -> int:
    return engine.width * (engine.cards or cores())


def _batches(job: Job, points: int, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """So many distinct points in random order, or all of them if the grid has no more."""
    grid = job.grid
    chosen = np.random.default_rng(0).choice(grid.size, min(grid.size, points), replace=False)
    for first in range(0, len(chosen), size):
        yield first, job.inputs(np.unravel_index(chosen[first : first + size], grid.shape) if grid.shape else ())


def sample(job: Job, choice: engines.Choice | Handover, points: int, batch: int) -> Sample:
    """Lanes are kept full until the clock stops, as in a scan, so that a slow last point doesn't skew the rate."""
    began, taken, outputs = time.perf_counter(), Sample(0, 0.0, None), None

    def progress(done: int) -> None:
        nonlocal taken
        taken = Sample(done, time.perf_counter() - began, None)
        typical = outputs is not None and done >= 8 * _lanes(choice.engine)
        if taken.seconds > (_ENOUGH if typical else _LONGEST):
            raise _EnoughError

    with contextlib.suppress(_EnoughError):
        for _, rows in choice.run(_batches(job, points, batch), progress):
            outputs = rows if outputs is None else outputs
    return taken._replace(outputs=outputs)


def disk(layout: Layout, outputs: np.ndarray | None) -> float:
    """Bytes. Neighbours compress better than random points do, so this errs on the high side."""
    ratio = 1.0
    if outputs is not None:
        packed = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE).encode(np.ascontiguousarray(outputs.T))
        ratio = min(len(packed) / outputs.nbytes, 1)
    tiles = math.prod(math.ceil(n / step) for n, step in zip(layout.shape, layout.tile, strict=True))
    return ratio * layout.nbytes + _OVERHEAD * len(layout.arrays()) * (tiles + 4)


def dry_run(arguments: Mapping[str, Any]) -> list[str]:
    """Make the checks that `scan(**arguments)` would make, and estimate its cost. Nothing is written."""
    began, store = time.perf_counter(), Path(arguments["store"]).expanduser().resolve()
    given = {name: arguments.get(name) for name in (*settings.NAMES, *measured.NAMES, "follow")}
    job = prepare(arguments["model"], arguments["axes"], arguments["params"], arguments["initial"], given)
    layout = job.layout()
    points = math.prod(layout.shape)
    old = Reuse(job, arguments["reuse"], store) if "reuse" in arguments else None
    record = old.record() if old else {}
    missing = points - json.loads(record[identity.REUSED])["points"] if old else points
    begun = writer.existing(store, layout, job.attrs() | record) is not None
    choice = job.compile()
    compiling, tile = time.perf_counter() - began, math.prod(layout.tile)

    lanes = _lanes(choice.engine)
    taken = sample(job, choice, max(2**18, 32 * lanes), tile)
    if isinstance(choice, Handover) and choice.second:  # The time to compile the stiff solver has skewed the rate.
        taken = sample(job, choice, max(2**18, 32 * lanes), tile)
    seconds = taken.seconds * missing / (taken.points or min(lanes, job.grid.size))
    if job.lines:  # A line keeps one lane busy, so a scan with few lines leaves lanes idle.
        seconds *= max(min(lanes, job.grid.size) * len(job.lines.order) / job.grid.size, 1)
    if choice.engine.cards and 0 < taken.points < job.grid.size:
        # A scan ends with a card waiting for its slowest points. That takes as long as one point on every lane does.
        seconds += sample(job, choice, lanes, tile).seconds
    # On top of what sampling took come the tiles that wait their turn, and the copies made in writing them.
    memory = psutil.Process().memory_info().rss + 20 * tile * layout.nbytes / points
    needed = disk(layout, taken.outputs)
    free = shutil.disk_usage(next(folder for folder in store.parents if folder.exists())).free
    if needed > free and not begun:
        warn(f"The store may not fit: its disk has {console.size(free)} free.")
    rough = "about" if taken.points else "more than"
    rows = [
        ("model", job.grid.model.name),
        *describe.grid(layout.grid),
        *describe.additions(job.attrs() | record),
        describe.engine({"engine": choice.engine.name, "device": choice.engine.device}),
        ("sample", f"{taken.points:,} points in {console.duration(taken.seconds)}"),
        ("compiling", console.duration(compiling)),
        ("computing", f"{rough} {console.duration(seconds)} on this machine"),
        ("memory", f"about {console.size(memory)}"),
        ("disk", f"up to about {console.size(needed)}"),
        ("store", f"{arguments['store']}" + (" (begun already; the figures are for the whole scan)" if begun else "")),
    ]
    return [*console.table(rows), "", "Nothing was written."]
