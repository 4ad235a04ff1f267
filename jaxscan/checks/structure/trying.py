"""A model with the probes at which it is tried."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxscan.checks import Findings, parts
from jaxscan.grids import Grid, probes
from jaxscan.point import System

Rates = Callable[[np.ndarray], np.ndarray]  # The model's values at a state for each probe.


class Trying:
    """`t`, `start` and `params` have a row for each probe. `sizes` are the starts' magnitudes, with 1 for a zero.

    The model is tried at times that are `late` by this much, to see its final equations.
    """

    def __init__(self, grid: Grid, system: System, findings: Findings, late: float = 0) -> None:
        self.grid, self.system, self.findings, self.late = grid, system, findings, late
        self.t, self.start, self.params = probes.starts(grid, max(probes.BATCH, 4 * system.size))
        self.sizes = np.where(self.start == 0, 1, np.abs(self.start))

    def values(self, roles: Sequence[parts.Role], t: np.ndarray, u: np.ndarray, params: np.ndarray) -> np.ndarray:
        return probes.values(self.findings.probe, self.late + t, u, params)[
            :, parts.columns(self.findings.parts, roles)
        ]

    def rates(self, role: parts.Role, rows: np.ndarray | slice = slice(None)) -> Rates:
        """The parts with this role, at the times and the parameters of these probes."""
        return lambda u: self.values([role], self.t[rows], u, self.params[rows])
