"""Count the attractors at each point of a scan from several starts, and number their basins."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxscan.results.attractors import NEEDED, Catalogue
from jaxscan.run import Problem
from jaxscan.scanning import volume
from jaxscan.scanning.points import Points
from jaxscan.store import Record, Tile, layout, memory, reader

if TYPE_CHECKING:
    from jaxscan.store.writer import Writer

Target: TypeAlias = "memory.Memory | Writer"


def _catalogue(problem: Problem) -> Catalogue:
    return Catalogue(problem.system.space, problem.system.unread, problem.settings.rtol or 0, problem.system.eps)


def _params(points: Points, tile: Tile) -> np.ndarray:
    """The parameters of a tile's points, along a last axis."""
    grid, dims = points.grid, list(points.layout.grid)
    index = np.broadcast_arrays(*np.ogrid[tuple(tile)])
    rows = grid.rows([index[dims.index(dim)] for dim in grid.dims]).whole()
    return rows.reshape(*layout.extent(tile), -1)[..., : len(grid.params)]


def _conserving(points: Points, problem: Problem, tile: Tile, values: Mapping[str, np.ndarray]) -> np.ndarray:
    return volume.conserved(problem, values, functools.partial(_params, points, tile))


def count(points: Points, record: Record, tile: Tile, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variable that counts the attractors among a tile's orbits, which has the starts as its last dimension."""
    problem, shape = points.problem.as_recorded(record), values["regime"].shape
    orbits = {name: values[name].reshape(-1, *values[name].shape[len(shape) - 1 :]) for name in NEEDED}
    numbers = _catalogue(problem).number(orbits, _conserving(points, problem, tile, values).reshape(-1, shape[-1]))
    return {"attractors": np.asarray(numbers.reshape(shape).max(axis=-1) + 1)}


def number(points: Points, target: Target, again: bool) -> None:
    """Write `attractor`, unless it is there. Numbers are shared by all the starts at one parameter point."""
    plan, problem = target.layout, points.problem.as_recorded(target.record)
    if "attractor" not in plan.arrays():
        return
    if not again and all(target.has(tile, "attractor") for tile in layout.tiles(plan.shape, plan.tile)):
        return
    result, dims = target.dataset(), list(plan.grid)
    outer = [i for i, dim in enumerate(dims) if dim not in plan.of_starts]
    order = outer + [i for i in range(len(dims)) if i not in outer]
    cuts = layout.cuts(plan.shape, plan.tile)
    for parameters in itertools.product(*(cuts[i] for i in outer)):
        catalogue = _catalogue(problem)
        for tile in itertools.product(*([parameters[outer.index(i)]] if i in outer else x for i, x in enumerate(cuts))):
            shape = [layout.extent(tile)[i] for i in order]
            flat = math.prod(shape[: len(outer)]), math.prod(shape[len(outer) :])
            values = {name: reader.read(result[name][tile]) for name in NEEDED}
            values["conserving"], orbits = _conserving(points, problem, tile, values), {}
            for name, x in values.items():
                orbits[name] = x.transpose(*order, *range(len(dims), x.ndim)).reshape(*flat, *x.shape[len(dims) :])
            numbers = catalogue.number(orbits, orbits["conserving"])
            target.write(tile, {"attractor": numbers.reshape(shape).transpose(np.argsort(order))})
