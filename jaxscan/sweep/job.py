"""A scan that has been checked and is ready to run."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxscan import engines
from jaxscan.engines import Engine, devices
from jaxscan.errors import JaxscanError, JaxscanWarning, normalise
from jaxscan.model import Model
from jaxscan.point import solvers
from jaxscan.point.program import PointProgram
from jaxscan.point.system import Limits, System
from jaxscan.store.layout import FORMAT, RESERVED, Layout, Tile
from jaxscan.sweep import grid as grids
from jaxscan.sweep import inspection, selfcheck, settings
from jaxscan.sweep.cache import Cache
from jaxscan.sweep.grid import Grid
from jaxscan.sweep.inspection import Findings
from jaxscan.sweep.settings import Settings

_compiled = Cache[Engine]()


@dataclasses.dataclass(frozen=True)
class Job:
    grid: Grid
    settings: Settings
    system: System
    findings: Findings

    def inputs(self, index: Sequence[np.ndarray], limits: Limits | None = None) -> np.ndarray:
        """The point program's inputs at these positions of the grid."""
        with np.errstate(over="ignore"):
            return self.grid.rows(index, limits or self.settings.limits(self.grid.model), self.system.dtype)

    def tile_inputs(self, tile: Tile) -> np.ndarray:
        return self.inputs(np.ix_(*(np.arange(part.start, part.stop) for part in tile)))

    def engine(self, name: str | None = None, width: int | None = None) -> Engine:
        """The compiled program. It is found again by what the model traces to, so an edited global is noticed."""
        system, model, name = self.system, self.system.model, name or self.settings.engine
        if system.is_flow and solvers.is_implicit(system.solver):
            if name == "simd":
                raise JaxscanError("The simd engine can't run implicit solvers. Use engine='xla' or 'auto'.")
            if name == "auto" and not devices.accelerators():
                message = f"Running {model.name} on xla rather than simd, because its solver is implicit."
                warnings.warn(message, JaxscanWarning, stacklevel=2)
            name = "xla"
        traits = (model.kind, model.positive, tuple(system.circles), system.section and system.section.direction)
        key = (self.findings.digest, traits, system.forced, system.dtype, system.exponents, repr(system.solver))
        size = width or engines.lanes_for(self.grid.size)

        def build() -> Engine:
            engine = engines.build(PointProgram(system), name, model.name, size)
            if engine.accelerated:
                selfcheck.compare_with_cpu(system, engine, self.sample(selfcheck.POINTS))
            return engine

        # A resumed scan names the engine and the width that "auto" chose, and must find that same program.
        engine = _compiled.get((key, name, size), build)
        return _compiled.get((key, engine.name, engine.width), lambda: engine)

    def sample(self, points: int) -> np.ndarray:
        """Inputs at random positions, the same each time."""
        random = np.random.default_rng(0)
        return self.inputs([random.integers(size, size=points) for size in self.grid.shape] or [np.zeros(points, int)])

    def layout(self) -> Layout:
        grid, system = self.grid, self.system
        coords = grid.axes | ({"start": np.arange(len(grid.starts))} if grid.several_starts else {})
        return Layout(
            coords, list(grid.model.state), system.exponents, system.dtype, self._tile(), list(system.averages)
        )

    def attrs(self) -> dict[str, Any]:
        """What is being computed, as strings and numbers that any file format can hold."""
        grid, model = self.grid, self.grid.model

        def fixed(values: Mapping[str, float]) -> dict[str, float | None]:
            return {name: None if name in grid.axes else value for name, value in values.items()}

        starts = [fixed(start) for start in grid.starts]
        traits = {
            "kind": model.kind,
            "positive": model.positive,
            "forced": self.system.forced,
            "angles": {**model.angles},
        }
        return {
            "jaxscan_format": FORMAT,
            "model": model.name,
            "traits": json.dumps(traits, ensure_ascii=False),
            "params": json.dumps(fixed(grid.params), ensure_ascii=False),
            "initial": json.dumps(starts if grid.several_starts else starts[0], ensure_ascii=False),
            **self.settings.record(),
            **({"averages": " ".join(self.system.averages)} if self.system.averages else {}),
            **inspection.fingerprints(self.findings, model, grid.box(), len(self.system.averages)),
            "fingerprint_box": json.dumps(grid.box().tolist()),
        }

    def _tile(self) -> tuple[int, ...]:
        """Tiles take seconds, so that little is lost with a process, and megabytes, so that several fit in memory."""
        system, limits = self.system, self.settings.limits(self.grid.model)
        work = (limits.transient + limits.duration) * system.size * (1 + system.rank) * (8 if system.is_flow else 1)
        by_time, by_memory = 4e9 / work, 2**21 / (len(self.grid.params) + 7 * system.size + 15)
        return self.grid.tile(int(max(min(by_time, by_memory, 2**16, self.grid.size / 16), 256)))


def prepare(model: Any, axes: Any, params: Any, initial: Any, arguments: Mapping[str, Any]) -> Job:
    if not isinstance(model, Model):
        raise JaxscanError(
            f"{getattr(model, '__name__', model)!r:.60} is not a model. "
            "Take one from js.models, or decorate a function with @js.flow(...) or @js.discrete_map(...)."
        )
    grid, chosen = grids.make(model, axes, params, initial), settings.resolve(model, arguments)
    dtype = np.dtype(chosen.dtype)
    averages = _averages(grid, arguments.get("averages"))
    findings = inspection.examine(grid, chosen.section, averages, dtype)
    system = System(model, dtype, chosen.exponents, chosen.solver, chosen.section, findings.uses_time, averages)
    return Job(grid, chosen, system, findings)


def _averages(grid: Grid, given: Any) -> dict[str, Callable[..., Any]]:
    if not isinstance(given, Mapping | None) or not all(map(callable, (given or {}).values())):
        raise JaxscanError("averages takes a dict of functions of (u, p), such as {'biomass': lambda u, p: u.sum()}.")
    averages: dict[str, Callable[..., Any]] = {}
    for name, function in (given or {}).items():
        key = normalise(str(name))
        if not key.isidentifier() or key.startswith("__") or key in {*RESERVED, *grid.axes, *averages}:
            raise JaxscanError(f"An average can't be called {name!r}. Use an identifier that the result doesn't have.")
        averages[key] = function
    return averages
