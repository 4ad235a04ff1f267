"""A problem: what is to be computed at a point, whichever point that is."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxscan import progress
from jaxscan.checks import Findings, fingerprint, histories, inspection, structure
from jaxscan.errors import JaxscanError, warn
from jaxscan.grids import Grid, followed_axis
from jaxscan.point import System, dynamics, sifter
from jaxscan.point.observers import Ranges
from jaxscan.run import measured
from jaxscan.run.passes import Pass, plan, sifting
from jaxscan.run.resolve import resolve
from jaxscan.settings import AUTOMATIC, NAMES, Settings
from jaxscan.store import Record


@dataclasses.dataclass(frozen=True)
class Problem:
    settings: Settings
    system: System
    findings: Findings
    given: Mapping[str, Any]  # The arguments from which it was posed.
    sample: Grid  # The points on which the model was tried. With those and `given`, a worker poses the same problem.
    side_by_side: int  # How many points could be computed at once.
    patience: tuple[float, float] = (np.inf, np.inf)  # The `Pass.patience` of the pass in float32, and of the others.
    structured: bool = True  # It is false for a result from a release that looked for no structure.
    stiff: bool = False  # Every point that was tried is stiff, so the explicit pass is left out.

    @functools.cached_property
    def passes(self) -> list[Pass]:
        """Those that label its points."""
        return plan(self.system, self.settings)[self.stiff :]

    @property
    def scheduled(self) -> list[Pass]:
        """The passes as a scan runs them, once `pilot.settle` has decided on the precision and on their patience."""
        single, double = self.patience
        later = [each._replace(patience=double) for each in self.passes]
        mixed = self.settings.chaos_dtype == "float32"
        return [sifting(self.passes[0])._replace(patience=single), *later] if mixed else later

    def with_chaos_in(self, dtype: str | None) -> "Problem":
        """The problem with this `Settings.chaos_dtype`."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, chaos_dtype=dtype))

    def record(self) -> Record:
        """What every result says about how it was made."""
        model, settings = self.system.model, self.settings.recorded()
        about = {"model": model.name, "labels": dict(model.labels), "follow": self.given["follow"]}
        about["found"] = structure.described(self.system) if self.structured else None
        return Record(traits=self.system.traits, settings=settings, **about, **self.sample.fixed())

    def fingerprints(self, box: Any, fine: bool) -> dict[str, Any]:
        """Those of the user's functions, on a box that need not be this problem's."""
        return fingerprint.fingerprints(self.findings, self.system.model, np.array(box), fine)

    def as_recorded(self, record: Record) -> "Problem":
        """The problem that goes on with a result. It counts periods as that did, and adds no automatic setting."""
        problem = self if record.found is not None else self.unstructured()
        traits = problem.system.traits._replace(period_counts=record.traits.period_counts)
        automatic: dict[str, Any] = {name: record.settings.get(name) for name in AUTOMATIC}
        system = dataclasses.replace(problem.system, traits=traits)
        return dataclasses.replace(problem, settings=dataclasses.replace(self.settings, **automatic), system=system)

    def unstructured(self) -> "Problem":
        """The problem as a release that looked for no structure posed it."""
        system = self.system.knowing(self.system.structure.as_declared())
        problem = self.with_chaos_in(None) if sifter.obstacle(system) else self
        return dataclasses.replace(problem, system=system, structured=False)


def pose(grid: Grid, arguments: Mapping[str, Any], notify: Callable[[str], None] = warn) -> Problem:
    """Check a model on a grid. `arguments` are those of `scan`, and its "observers" are any further measurements.

    `notify` is given each doubt that the checks have about the model.
    """
    given = {name: arguments.get(name) for name in (*NAMES, "averages", "measure", "observers", "follow")}
    model, sample, settings = grid.model, grid.thinned(), resolve(grid.model, given)
    follow = given["follow"] = followed_axis(grid, given["follow"])
    dtype, added = np.dtype(settings.dtype), measured.collect(sample, settings, given)
    with progress.busy(f"Checking {model.name}"):
        findings = inspection.examine(sample, settings, measured.functions(added), notify)
        jumps = bool(findings.switches and findings.switches.jumps)
        traits = dynamics.traits(model, settings.section, findings.uses_time, jumps)
        methods = settings.solver, settings.section, (Ranges(), *added), findings.switches, findings.unheld
        size, loops = len(model.state), "while" in findings.primitives
        system = System(model, traits, dtype, settings.exponents, size, *methods, follows=bool(follow), loops=loops)
        system = structure.understood(sample, system, findings)
    if obstacle := sifter.obstacle(system):
        if settings.chaos_dtype == "float32":
            raise JaxscanError(f"dtype='mixed' is not for a model or scan with {obstacle}. Leave dtype out.")
        settings = dataclasses.replace(settings, chaos_dtype=None)
    capacity = histories.first_capacity(grid, system, findings.digest, settings.dtmax)
    system, line = dataclasses.replace(system, capacity=capacity), len(grid.axes[follow]) if follow else 1
    return Problem(settings, system, findings, given, sample, grid.size // line)
