"""The choice of a flow's solver. diffrax is slow to import, and is left alone until a step must be compiled."""

import dataclasses
import functools
from typing import Any

from jaxscan.errors import JaxscanError, choose

_EXPLICIT = {"Dopri8": 8, "Dopri5": 5, "Tsit5": 5, "Bosh3": 3, "Heun": 2, "Midpoint": 2, "Ralston": 2}
_ORDERS = _EXPLICIT | {"Rodas5P": 5, "Kvaerno3": 3, "Kvaerno4": 4, "Kvaerno5": 5}
NAMES = tuple(_ORDERS)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    name: str
    order: int
    implicit: bool
    given: Any = None  # The user's instance, unless the solver was named.

    @classmethod
    def of(cls, solver: Any) -> "Solver":
        """A solver from a name, or from one of diffrax's classes or instances."""
        if isinstance(solver, Solver):
            return solver
        if isinstance(solver, str):
            name = choose(solver, NAMES, "solver")
            return cls(name, _ORDERS[name], name not in _EXPLICIT)
        import diffrax

        if isinstance(solver, type) and issubclass(solver, diffrax.AbstractRungeKutta):
            solver = solver()
        if not isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau):
            fix = f"Use {', '.join(NAMES)}."
            raise JaxscanError(f"solver must be an adaptive Runge-Kutta solver from diffrax, not {solver!r:.60}. {fix}")
        order = solver.order(diffrax.ODETerm(lambda t, y, args: y))
        return cls(type(solver).__name__, order, isinstance(solver, diffrax.AbstractImplicitSolver), solver)

    @property
    def key(self) -> object:
        return self.name if self.given is None else (type(self.given), repr(self.given))

    @property
    def rosenbrock(self) -> bool:
        """Whether it is jaxscan's own method, which has no `method` in diffrax."""
        return self.key == "Rodas5P"

    @functools.cached_property
    def method(self) -> Any:
        """diffrax's solver, with a plain loop of known length, so that its stages can be written out."""
        import diffrax
        import equinox as eqx

        solver = getattr(diffrax, self.name)() if self.given is None else self.given
        return eqx.tree_at(lambda solver: solver.scan_kind, solver, "lax", is_leaf=lambda leaf: leaf is None)
