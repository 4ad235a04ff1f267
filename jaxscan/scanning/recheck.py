"""What `verify` and a scan's audit share: how a point is computed with other numerics, and when its label holds."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxscan.point import Limits, System, follow, rows
from jaxscan.regime import BOUNDED, Regime

LABEL = ("regime", "period", "extinct")  # The variables that make up a label.
Labels = Mapping[str, np.ndarray]  # Those variables, with a row for each point.
Stored = Callable[[str], np.ndarray]  # It gives a variable of the result, with a row for each point of a sample.

_NUDGE = 1e-7  # The largest share by which a start is moved. It is at least 100 eps.
_FINEST = {"float64": 1e-13, "float32": 1e-6}  # No rtol is tightened beyond this.


class Care(NamedTuple):
    """How much more carefully a point is computed. Each field is a factor."""

    longer: float  # On the transient and the windows.
    tighter: float  # On the solver's tolerances.
    shorter: float  # On every cap on the length of a step.

    def limits(self, system: System, limits: Limits[float]) -> Limits[float]:
        """They also select other random numbers."""
        times = {name: self.longer * getattr(limits, name) for name in ("transient", "duration", "max_duration")}
        rtol = max(limits.rtol / self.tighter, min(limits.rtol, _FINEST[system.dtype.name]))
        tolerances = {
            "rtol": rtol,
            "atol": limits.atol / self.tighter,
            "coarse_rtol": limits.coarse_rtol / self.tighter,
        }
        return limits._replace(**times, **tolerances, caution=self.shorter, seed=limits.seed + 1)


def checkable(regime: np.ndarray, followed: bool) -> np.ndarray:
    """Which points have a label to check. A followed point starts where it ended, so it must not have diverged."""
    return np.isin(regime, BOUNDED if followed else (*BOUNDED, Regime.DIVERGED))


def inputs(system: System, params: np.ndarray, starts: np.ndarray, stored: Stored, seed: int = 0) -> np.ndarray:
    """The rows with which these points are computed again. The `seed` selects how their starts are moved.

    Each variable shrinks by a share of its own. So variables that were equal no longer are, while a species that was
    left out stays out, and a start at the edge of the unit interval stays within it.
    """
    shares = max(_NUDGE, 100 * system.eps) * np.random.default_rng(seed).uniform(0.5, 1, system.size)
    if not (system.follows or system.structure.constraints):
        return starting(params, starts * (1 - shares))
    ends = follow.handed_state(starts, *map(stored, follow.ENDING)) if system.follows else starts
    return starting(params, starts, ends * (1 - shares))


def starting(params: np.ndarray, starts: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
    """Rows of inputs. With `states` the orbits go on from those, but with the constraints of their `starts`."""
    status = np.full(len(starts), rows.Status.NONE if states is None else rows.Status.COMPLETE)
    return np.column_stack([params, starts, starts if states is None else states, status])


def same(a: Labels, b: Labels) -> np.ndarray:
    """Whether the regime, the period and the extinct variables are all the same."""
    return (a["regime"] == b["regime"]) & (a["period"] == b["period"]) & (a["extinct"] == b["extinct"]).all(axis=-1)


def change(old: tuple[int, int], new: tuple[int, int]) -> str:
    """Such as "chaotic, now period 3", from the regime and the period of a label that has not held."""
    before, now = (f"period {n}" if regime == Regime.PERIODIC else Regime(regime).label for regime, n in (old, new))
    return f"{before}, now {now if now != before else 'with other variables extinct'}"
