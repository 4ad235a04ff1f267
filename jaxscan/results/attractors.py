"""Tell which orbits reached the same attractor, from what was measured along them.

Cycles are compared closely. Two chaotic or noisy orbits never look quite alike, so they count as different only on
clear evidence: a count is the number of attractors that were found, and there may be more.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxscan.regime import BOUNDED, Regime
from jaxscan.space import Space
from jaxscan.store import Record, reader
from jaxscan.variables import STANDARD

Orbits = Mapping[str, np.ndarray]
NEEDED = tuple(name for name in STANDARD if name != "kaplan_yorke")
MOST = 128  # The most attractors at one parameter point. In a continuum, every start has another.


def _leading(orbits: Orbits) -> tuple[np.ndarray, ...]:
    """The largest exponent that is no forced zero, and its error."""
    both = orbits["lyapunov"], orbits["lyapunov_error"]
    first = ((both[0] != 0) | (both[1] != 0)).argmax(axis=-1)[..., None]
    return tuple(np.take_along_axis(x, first, axis=-1)[..., 0] for x in both)


def _same(a: Orbits, b: Orbits, space: Space, unread: np.ndarray, error: float) -> np.ndarray:
    """Whether two orbits lie on one attractor. The tolerances are shares of the range, and widest for chaos."""

    def within(difference: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        return (~(np.abs(difference) > tolerance) | (a["extinct"] & b["extinct"]) | unread).all(axis=-1)

    def apart(name: str) -> np.ndarray:
        return space.difference(a[name], b[name])

    size = np.maximum(np.maximum(np.abs(a["final_state"]), np.abs(b["final_state"])), space.circles)
    slack = error * size + 1e-12 * np.where(unread, 0, size).max(axis=-1, keepdims=True)
    widths = a["maximum"] - a["minimum"], b["maximum"] - b["minimum"]
    width, mean = np.maximum(*widths), apart("average")
    extent = np.maximum(np.abs(apart("minimum")), np.abs(apart("maximum")))
    cycle = within(extent, 0.01 * width + slack) & within(mean, 2e-3 * width + slack)
    cycle &= (a["period"] == b["period"]) & (np.abs(a["cycle_time"] - b["cycle_time"]) <= 1e-3 * a["cycle_time"])
    torus = within(extent, 0.05 * width + slack) & within(mean, 0.02 * width + slack)

    shared = np.minimum(a["maximum"], b["maximum"]) - np.maximum(a["minimum"], b["minimum"])
    chaos = within(np.minimum(shared - 0.7 * np.minimum(*widths), 0), slack)
    # Where noise drives rare hops between two states, an average says only how the time happened to be shared.
    chaos &= within(mean, 0.2 * width + slack) | (a["regime"] == Regime.NOISY)
    (first, second), errors = zip(*map(_leading, (a, b)), strict=True)
    allowed = 6 * np.hypot(*errors) + 0.1 * np.maximum(np.abs(first), np.abs(second))
    chaos &= (np.abs(first - second) < allowed) | (first == second)  # Under noise, both may be minus infinity.

    kind, other = (np.where(x["regime"] == Regime.HYPERCHAOTIC, Regime.CHAOTIC, x["regime"]) for x in (a, b))
    regular = {Regime.FIXED_POINT: within(apart("final_state"), slack), Regime.PERIODIC: cycle}
    tests = regular | {Regime.QUASIPERIODIC: torus, Regime.CHAOTIC: chaos, Regime.NOISY: chaos}
    return (kind == other) & np.select([kind == regime for regime in tests], list(tests.values()), False)


class Catalogue:
    """The attractors met so far at each of some parameter points, numbered from 0 in the order of meeting.

    The variables that are `unread` play no part.
    """

    def __init__(self, space: Space, unread: np.ndarray, rtol: float, eps: float) -> None:
        self.space, self.unread, self.error = space, unread, max(1e-4, 300 * rtol, 1000 * eps)
        self.known: list[dict[str, np.ndarray]] = []  # entry k has each point's attractor k, or is pending there

    def number(self, orbits: Orbits, conserving: np.ndarray | bool = False) -> np.ndarray:
        """Number orbits laid out as (parameter point, start). One that is `conserving` volume, or is lost, gets -1."""
        regime = orbits["regime"]
        numbers, points = np.full(regime.shape, -1, np.int16), np.arange(len(regime))
        open_ = np.isin(regime, BOUNDED) & ~np.asarray(conserving)
        for k in range(MOST):
            if not open_.any():
                break
            if k == len(self.known):
                self.known.append({name: np.zeros_like(orbits[name][:, :1]) for name in NEEDED})
            new = (self.known[k]["regime"][:, 0] == Regime.PENDING) & open_.any(axis=1)
            first = open_.argmax(axis=1)
            for name, values in self.known[k].items():
                values[new, 0] = orbits[name][points[new], first[new]]
            with np.errstate(invalid="ignore"):
                found = open_ & _same(orbits, self.known[k], self.space, self.unread, self.error)
            found[points[new], first[new]] = True
            numbers[found], open_ = k, open_ & ~found
        return numbers


def conserving(result: xr.Dataset) -> int:
    """How many labelled orbits lie on no attractor because they conserve volume.

    An orbit also lacks a number if the scan is unfinished, or if there were too many attractors. Then it gives 0.
    """
    if "attractor" not in result.data_vars or Record.of(result.attrs).found is None:
        return 0
    count = 0
    for piece in reader.pieces(result):
        regime, numbers = (reader.read(result[name][piece]) for name in ("regime", "attractor"))
        if (regime == Regime.PENDING).any() or (numbers >= MOST - 1).any():
            return 0
        count += int(np.count_nonzero(np.isin(regime, BOUNDED) & (numbers < 0)))
    return count
