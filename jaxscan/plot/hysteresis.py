"""Where the two sweeps of a followed scan differ."""

import enum

import numpy as np

from jaxscan.errors import JaxscanError
from jaxscan.plot.view import View
from jaxscan.regime import Regime
from jaxscan.results.attractors import NEEDED, Catalogue
from jaxscan.space import Space


class Verdict(enum.IntEnum):
    UNKNOWN = -1  # A sweep has no label here, which proves nothing.
    SAME = 0
    REGIME = 1
    PERIOD = 2
    ATTRACTOR = 3  # Such as two cycles with one period and different amplitudes.


def compare(view: View) -> np.ndarray:
    """The verdict at each cell of the view. Both sweeps have the same one."""
    if not view.followed:
        raise JaxscanError("Hysteresis shows only between two sweeps. Scan with follow=, and keep both sweeps.")
    shape, sweep = tuple(view.sizes.values()), list(view.sizes).index("sweep")

    def pairs(name: str) -> np.ndarray:
        """The variable with the axes (point, sweep, ...)."""
        values = view.sample(name).reshape(*shape, -1)
        values = np.moveaxis(values, sweep, -2).reshape(-1, 2, values.shape[-1])
        return values[..., 0] if name in ("regime", "period", "cycle_time") else values

    orbits, rtol = {name: pairs(name) for name in NEEDED}, view.record.settings.get("rtol", 0)
    eps = float(np.finfo(orbits["final_state"].dtype).eps)
    numbers = Catalogue(Space.of(view.traits, view.components), view.unread, rtol, eps).number(orbits)

    unlabelled = np.isin(orbits["regime"], [Regime.PENDING, Regime.UNDECIDED, Regime.FAILED]).any(axis=1)
    tests = {Verdict.UNKNOWN: unlabelled, Verdict.SAME: numbers[:, 0] == numbers[:, 1]}
    tests |= {Verdict.REGIME: np.not_equal(*orbits["regime"].T), Verdict.PERIOD: np.not_equal(*orbits["period"].T)}
    verdict = np.select(list(tests.values()), list(tests), Verdict.ATTRACTOR).astype(np.int8)
    return np.broadcast_to(verdict.reshape(*shape[:sweep], 1, *shape[sweep + 1 :]), shape).reshape(view.regime.shape)
