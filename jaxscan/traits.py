"""What other code may know about a system. It asks for these traits, and never which kind of system it has."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

Counted = Literal["iterates", "forcing periods", "crossings", "maxima"]


class Traits(NamedTuple):
    kind: str = "map"  # The name of the kind of system, which is only for people to read.
    positive: bool = False  # The variables are populations.
    forced: bool = False  # The equations repeat after a known forcing period.
    angles: Mapping[str, float] = {}  # The circumference of each variable that lives on a circle.
    discrete: bool = True  # Time is a whole number of iterates.
    adaptive: bool = False  # A solver chooses the steps, and `rtol` and `atol` bound their error.
    aperiodic: bool = False  # The equations depend on time in an unknown way, so a return proves no cycle.
    zero_exponents: int = 0  # How many exponents of a moving orbit are zero by symmetry.
    period_counts: Counted = "iterates"
    jumps: bool = False  # The field may be discontinuous in the state.
    resets: bool = False  # The state itself jumps, at events or kicks.
    delayed: bool = False  # The state is a whole history, so there are infinitely many exponents.
    noisy: bool = False  # The equations have random terms. These may still vanish at some points.
    found_period: bool = False  # It is `forced`, although the model declares no forcing period.
    late_input: bool = False  # The other traits hold only after some time, when an input has ended or settled.

    @property
    def autonomous(self) -> bool:
        """Whether time is continuous and the equations ignore it, so that a cycle may have any duration.

        A forced flow is given a zero exponent in the pass for the points at which its forcing has no strength.
        """
        return self.zero_exponents > 0 or not (self.discrete or self.forced or self.aperiodic)

    @property
    def declared(self) -> dict[str, object]:
        """The traits that a model declares. The others follow from these, its equations and the settings."""
        forced = self.forced and not self.found_period
        return {"kind": self.kind, "positive": self.positive, "forced": forced, "angles": self.angles}
