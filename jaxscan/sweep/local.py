"""Compute tiles in this process."""

from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from jaxscan import engines
from jaxscan.store.layout import Tile
from jaxscan.sweep.job import Job


class Local:
    def __init__(self, job: Job, engine: str | None = None, lanes: int | None = None) -> None:
        self.job, self.engine = job, job.engine(engine, lanes)

    def attrs(self) -> dict[str, Any]:
        return {"engine": self.engine.name, "device": self.engine.device, "lanes": self.engine.width}

    def run(self, tiles: Iterable[Tile], progress: Callable[[int], None]) -> Generator[tuple[Tile, np.ndarray]]:
        return engines.run(self.engine, ((tile, self.job.tile_inputs(tile)) for tile in tiles), progress)
