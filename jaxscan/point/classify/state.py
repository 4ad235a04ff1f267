"""All that a scan carries from one round of a point to the next."""

from typing import Any, NamedTuple

from jax import Array

from jaxscan.point import Orbit, Point
from jaxscan.point.classify.premises import Troughs
from jaxscan.point.classify.search import Search
from jaxscan.point.classify.tolerance import Streak
from jaxscan.point.classify.verdict import Verdict
from jaxscan.point.classify.windows import Window
from jaxscan.regime import Regime


class State(NamedTuple):
    point: Point
    orbit: Orbit
    observed: tuple[Any, ...]  # The counter's state, and then each measurement's, as the next round begins.
    absent: Array  # The variables that were left out, like a species that starts at zero, and have not appeared since.
    steps: Array  # All the steps so far.
    measuring: Array  # The transient is over.
    measured_trial: Array  # The transient was already over when the present trial began.
    spent: Array  # The length of the windows before the present one.
    search: Search  # The search for a fixed point or a cycle.
    window: Window  # The evidence for chaos or a torus.
    verdict: Verdict  # What the last finished window showed.
    streak: Streak  # The evidence that coarse steps will do.
    crawl: Array  # The score for stiffness. See `point/stiffness.py`.
    troughs: Troughs
    forced: Array  # The orbit has felt its forcing.
    objection: Array  # The `Reason` why no label can be given whatever the orbit does, or zero. See `outcome.py`.
    handed: Array  # The `Status` with which the point goes to another pass whatever its regime is, or zero.
    regime: Array  # It is `PENDING` until the point is done.
    leaping: Any = ()  # See `settling.py`.

    @property
    def done(self) -> Array:
        return self.regime != Regime.PENDING

    @property
    def lost(self) -> Array:
        return (self.regime == Regime.DIVERGED) | (self.regime == Regime.FAILED)
