"""The settings of a scan. All other code takes their names from here."""

import dataclasses
from typing import Any

# jaxscan adds each of these by itself where the setting beside it is left out. A store that lacks one, such as a store
# from an earlier release, is finished without it.
AUTOMATIC = {"stiff_solver": "solver", "coarse_rtol": "rtol", "chaos_dtype": "dtype"}
OF_AN_ORBIT = ("transient", "duration", "solver", "rtol", "atol", "dtmax", "seed")  # These shape the orbit itself.


@dataclasses.dataclass(frozen=True)
class Settings:
    """A time of None is counted in solver steps, so that each point finds its own time scale."""

    transient: float | None
    duration: float | None
    max_duration: float | str | None  # Text such as "8x" is a multiple of the default, where that is in steps.
    early_exit: bool
    max_steps: int | None
    max_period: int | None
    exponents: int
    engine: str
    dtype: str
    observe: str | None = None
    section: Any = None  # A `Section`.
    solver: Any = None  # A `Solver`.
    rtol: float | None = None
    atol: float | None = None
    dtmax: float | None = None
    seed: int | None = None  # Only a noisy model has one.
    stiff_solver: str | None = None  # It takes over the points that turn out stiff.
    coarse_rtol: float | None = None  # It stands in for `rtol` while an orbit is chaotic.
    chaos_dtype: str | None = None  # It stands in for `dtype` on clear chaos. It is "auto" until a pilot run decides.

    def recorded(self) -> dict[str, Any]:
        """The settings that shape the result, as strings and numbers. Those that don't apply are left out."""
        values = {name: getattr(self, name) for name in RECORDED}
        automatic = ["transient", "duration", "max_duration", "max_period"] + ["atol"] * bool(self.solver)
        values |= {name: "auto" for name in automatic if values[name] is None} | {"early_exit": int(self.early_exit)}
        values["solver"] = self.solver and self.solver.name
        values["section"] = self.section and f"direction {self.section.direction}"
        return {name: value for name, value in values.items() if value is not None}


NAMES = tuple(field.name for field in dataclasses.fields(Settings) if field.name not in AUTOMATIC)
RECORDED = tuple(name for name in (*NAMES, *AUTOMATIC) if name != "engine")
