"""Compute tiles in this process."""

from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from jaxscan.errors import warn
from jaxscan.store.layout import Tile
from jaxscan.sweep.job import Job

Detail = Callable[[Tile], np.ndarray | None]  # It gives the second argument of `Job.tile_inputs`.


class Local:
    def __init__(self, job: Job, notify: Callable[[str], None] = warn) -> None:
        self.job, self.choice = job, job.compile(notify)

    def attrs(self) -> dict[str, Any]:
        engine = self.choice.engine
        return {"engine": engine.name, "device": engine.device, "lanes": engine.width}

    def run(
        self, tiles: Iterable[Tile], detail: Detail, progress: Callable[[int], None]
    ) -> Generator[tuple[Tile, np.ndarray]]:
        work = ((tile, self.job.tile_inputs(tile, detail(tile))) for tile in tiles)
        return self.choice.run(work, progress)
