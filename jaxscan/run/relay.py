"""Run a problem's passes in this process. A later pass is compiled only when a point needs it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxscan import engines
from jaxscan.cache import Cache
from jaxscan.checks import parts
from jaxscan.engines import Key, Progress, Results, Rows, ignore
from jaxscan.errors import JaxscanError, warn
from jaxscan.point import Limits, rows
from jaxscan.run import selfcheck
from jaxscan.run.handover import Leg
from jaxscan.run.passes import Pass, successors
from jaxscan.run.problem import Problem

Work = Iterable[tuple[Key, Rows]]

_compiled = Cache[engines.Choice]()


class Relay:
    """One pass, which hands the points that it gives up to its successors. `notify` is told of any fallback."""

    def __init__(self, problem: Problem, notify: Callable[[str], None] = warn, passes: Sequence[Pass] = ()) -> None:
        self.problem, self.notify, (self.first, *self.later) = problem, notify, passes or problem.scheduled
        self.rest = dict[int, Relay]()  # The relays that have been needed, by the status of the points that they take.
        # The statuses that need a successor. The pass in float32 has none where the pilot tries it alone.
        self.handed_on = () if self.first.system.sifts and not self.later else rows.HANDED_ON
        name = problem.settings.engine
        try:
            self.choice = self._compile(name if self.first.patience or name == "simd" else "cpu").copy(notify)
        except JaxscanError:  # A scan that is under way must go on, even if simd can't run its stiff solver.
            if self.first.system.solver is problem.system.solver or name != "simd":
                raise
            self.choice = self._compile("auto").copy(notify)

    def successor(self, status: int) -> "Relay":
        """The relay for the points with this status. It is compiled when it is first asked for."""
        if status not in self.rest:
            self.rest[status] = Relay(self.problem, self.notify, successors([self.first, *self.later], status))
        return self.rest[status]

    def _compile(self, name: str) -> engines.Choice:
        """A program is found again by what the model traces to, so an edited global is noticed."""
        program = parts.digest_in(self.first.system.dtype, self.problem.findings), self.first.system.key
        width = engines.lanes_for(self.problem.side_by_side)

        def build() -> engines.Choice:
            check = functools.partial(selfcheck.compare_with_cpu, self.first, self.problem.sample, key=program)
            return engines.Request(self.first.program(), name, self.first.what, width, check, program).choose()

        key = program, name, width is None
        choice = _compiled.get(key, build)
        other_width = choice.engine.name == "xla" and choice.request.width != width  # Only xla is compiled for one.
        choice = _compiled.get((key, width), build) if other_width else choice
        if choice.notices and choice.request.what != self.first.what:  # They name another model, and its source lines.
            return _compiled.get((key, width, self.first.what), build)
        return dataclasses.replace(choice, request=dataclasses.replace(choice.request, what=self.first.what))

    @property
    def hardware(self) -> dict[str, Any]:
        """The fields of a `Record` that say what runs the first pass."""
        engine = self.choice.engine
        return {"engine": engine.name, "device": engine.device, "lanes": engine.width}

    @property
    def notices(self) -> tuple[str, ...]:
        return self.choice.notices + tuple(notice for each in self.rest.values() for notice in each.notices)

    @property
    def depth(self) -> int:
        """How many passes have been compiled."""
        return 1 + sum(each.depth for each in self.rest.values())

    def rerun(self, points: np.ndarray, limits: Sequence[Limits[float]]) -> np.ndarray:
        """The rows of outputs for a few points, with other limits for each pass. Nothing is compiled for them.

        So a point stays handed on if it needs a pass that no earlier point has needed. The `limits` are those of
        `Problem.passes`, and a pass in float32 before those is left out.
        """
        if self.first.system.sifts:
            return self.successor(rows.Status.DOUBTFUL).rerun(points, limits)
        inputs = self.first._replace(limits=limits[0], patience=np.inf).inputs(Rows.of(points))
        outputs = np.array(dict(self.choice.for_few().run([(0, inputs)]))[0])
        statuses = outputs[:, rows.outputs(self.first.system)[rows.STATUS]].copy()
        for status, relay in self.rest.items():
            if (its := statuses == status).any():
                outputs[its] = relay.rerun(points[its], limits[status == rows.Status.GIVEN_UP :])
        return outputs

    def compute(self, points: Rows) -> dict[str, np.ndarray]:
        """The outputs for these points, by name."""
        return rows.unpack(self.first.system, dict(self.run([(0, points)]))[0])

    def run(self, work: Work[Key], progress: Progress = ignore, most_threads: int | None = None) -> Results[Key]:
        """Yield each key with the rows of outputs for its points, as they finish. See `engines.run`."""
        yield from Leg(self, most_threads).stream(work, progress)
