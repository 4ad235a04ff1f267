"""How a variable of a result is described, and the variables that don't come from a measurement."""

import enum
import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from jaxscan.regime import Reason, Regime

BLANK = "blank"  # The attribute in which a measured integer states its value at a point that has none.


class Variable(NamedTuple):
    long_name: str
    dtype: str = "real"  # "real" is the scan's own floating-point type.
    fill: float = math.nan  # The value at a point that has none.
    extra: Literal["exponent", "component"] | None = None  # A dimension besides those of the grid.
    flags: type[enum.IntEnum] | None = None  # What its codes mean.
    attrs: Mapping[str, str | int] = {}  # Further attributes, such as the `measurement` by which a figure knows it.


CLASSIFIER = {
    "lyapunov": Variable("Lyapunov exponent", extra="exponent"),
    "lyapunov_error": Variable("standard error of the Lyapunov exponent", extra="exponent"),
    "period": Variable("period", "int32", 0),
    "cycle_time": Variable("duration of one cycle"),
    "kaplan_yorke": Variable("Kaplan-Yorke dimension"),
    "extinct": Variable("tends to zero", "bool", False, "component"),
    "growing": Variable("is unread, and grows without bound", "bool", False, "component"),
    "final_state": Variable("final state", extra="component"),
    "reason": Variable("why there is no label", "int8", 0, flags=Reason),
    "regime": Variable("regime", "int8", 0, flags=Regime),
}

# Only a model with constraints has these.
TRANSVERSE = {"transverse": Variable("transverse Lyapunov exponent")}
TRANSVERSE |= {"transverse_error": Variable("standard error of the transverse exponent")}

# A scan from several starts compares their orbits with each other afterwards.
BASINS = {"attractors": Variable("number of distinct attractors found", "int16", 0)}
BASINS |= {"attractor": Variable("attractor reached", "int16", -1)}
COMPUTED_START = {"initial_state": Variable("initial state", extra="component")}  # Only where a start is computed.

# Every result has these. They stand in the order in which they are exported.
STANDARD: tuple[str, ...] = ("regime", "lyapunov", "lyapunov_error", "period", "cycle_time", "kaplan_yorke", "extinct")
STANDARD += ("minimum", "maximum", "average", "final_state")
RESERVED = frozenset([*STANDARD, *BASINS, "exponent", "component", "start"])
