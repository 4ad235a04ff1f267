"""Times, states and parameters at which to try a model, and its values there."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Model, forcing_period
from jaxscan.precision import precision

if TYPE_CHECKING:
    from jaxscan.grids.grid import Grid

BATCH = 256
_PULSE_NUMBERS = 2**15  # The number of probes that look for a pulse, times the number of variables.


class Probes(NamedTuple):
    """Each field has a row for each probe."""

    t: np.ndarray
    u: np.ndarray
    params: np.ndarray


def values(function: Callable[..., Array], *rows: np.ndarray, size: int = BATCH) -> np.ndarray:
    """Apply a function of a batch to any number of rows. All batches have one size, so it is compiled only once."""
    count = len(rows[0])
    batches = (np.arange(-(-count // size) * size) % count).reshape(-1, size)
    with precision(np.dtype(np.float64)):
        return np.concatenate([np.asarray(function(*(x[batch] for x in rows))) for batch in batches])[:count]


def scattered(parameters: int, box: np.ndarray, count: int = BATCH) -> Probes:
    """Points of the box, moved by small and large amounts to reach every branch. See `Grid.box`."""
    random = np.random.RandomState(0)  # unlike a Generator's, its stream is the same in every release of NumPy
    params, u = np.split(box[0] + random.rand(count, box.shape[1]) * (box[1] - box[0]), [parameters], axis=1)
    moved = np.arange(count)[:, None] % 4
    u = np.where(u == 0, 1, u) * np.exp(random.randn(*u.shape) * np.array([0.1, 0.5, 1, 3])[moved])
    u *= np.where((moved > 0) & (random.rand(*u.shape) < 0.2), -1, 1)
    params = np.where(moved < 2, params, np.where(params == 0, 0.1, params) * random.uniform(0.8, 1.2, params.shape))
    return Probes(np.exp(random.uniform(-3, 7, count)), u, params)


def typical(model: Model, box: np.ndarray, count: int = BATCH) -> Probes:
    """Probes at all phases of the forcing. Some lie at corners of the box, where a pulse is at its briefest."""
    t, u, params = scattered(len(model.params), box, count)
    corners = np.where(np.random.RandomState(1).rand(*params.shape) < 0.5, *box[:, : len(model.params)])
    params = np.where(np.arange(count)[:, None] % 4 == 0, corners, params)
    if model.forcing_period is not None:
        with precision(np.dtype(np.float64)):
            periods = np.asarray(jax.vmap(functools.partial(forcing_period, model))(jnp.asarray(params)))
        t = np.random.RandomState(2).rand(count) * periods
    return Probes(t, u, params)


def starts(grid: "Grid", count: int = BATCH) -> Probes:
    """The starts of random points of the grid, at random times."""
    random = np.random.RandomState(0)
    params, u = np.split(grid.random_rows(random, count), [len(grid.params)], axis=1)
    u = np.where(np.isnan(u), [*grid.model.state.values()], u)  # A computed start may be undefined.
    return Probes(np.exp(random.uniform(-3, 7, count)), u, params)


def on_grid(grid: "Grid", count: int = BATCH) -> Probes:
    """States of either sign around those starts. The parameters are not moved, since one may have to be whole."""
    random, (t, u, params) = np.random.RandomState(1), starts(grid, count)
    u = np.where(u == 0, 1, u) * np.exp(random.randn(*u.shape) * random.rand(count, 1))
    return Probes(t, u * np.where(random.rand(*u.shape) < 0.4 * random.rand(count, 1), -1, 1), params)


def many(grid: "Grid") -> Probes:
    """Enough of those to meet a brief pulse."""
    return on_grid(grid, max(_PULSE_NUMBERS // max(len(grid.model.state), 4), BATCH))
