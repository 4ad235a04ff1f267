"""Turn a tile's reports into a result's variables, and number the basins once all the tiles are there."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from jaxscan.point.classify import report
from jaxscan.store import layout, memory, reader, writer
from jaxscan.sweep.attractors import NEEDED, Catalogue
from jaxscan.sweep.job import Job

Target = memory.Memory | writer.Writer


def _catalogue(job: Job) -> Catalogue:
    return Catalogue(job.system.space, job.settings.rtol or 0, job.system.eps)


def variables(job: Job, tile: layout.Tile, rows: np.ndarray) -> dict[str, np.ndarray]:
    """What the tile's orbits report."""
    rows = job.lines.arrange(tile, rows) if job.lines else rows
    values = report.unpack(job.system, rows.reshape(*layout.extent(tile), -1))
    del values["final time"]
    return values


def attractors(job: Job, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variable that counts the attractors among a tile's orbits, if the result has it."""
    if not job.grid.several_starts:
        return {}
    shape = values["regime"].shape
    orbits = {name: values[name].reshape(-1, *values[name].shape[len(shape) - 1 :]) for name in NEEDED}
    return {"attractors": np.asarray(_catalogue(job).number(orbits).reshape(shape).max(axis=-1) + 1)}


def number_basins(job: Job, target: Target, again: bool) -> None:
    """Write `attractor`, unless it is there. Numbers are shared by all the starts at one parameter point."""
    plan = target.layout
    if "attractor" not in plan.arrays():
        return
    tiles = list(layout.tiles(plan.shape, plan.tile))
    if not again and all(target.has(tile, "attractor") for tile in tiles):
        return
    result, dims = target.dataset(), list(plan.grid)
    outer = [i for i, dim in enumerate(dims) if dim in job.grid.params or (job.lines and dim == "sweep")]
    order = outer + [i for i in range(len(dims)) if i not in outer]

    def parameters(tile: layout.Tile) -> list[int]:
        return [tile[i].start for i in outer]

    for _, group in itertools.groupby(sorted(tiles, key=parameters), parameters):
        catalogue = _catalogue(job)
        for tile in group:
            shape = [layout.extent(tile)[i] for i in order]
            flat = math.prod(shape[: len(outer)]), math.prod(shape[len(outer) :])
            orbits = {}
            for name in NEEDED:
                values = reader.read(result[name][tile])
                rest = range(len(dims), values.ndim)
                orbits[name] = values.transpose(*order, *rest).reshape(*flat, *values.shape[len(dims) :])
            target.write(tile, {"attractor": catalogue.number(orbits).reshape(shape).transpose(np.argsort(order))})
