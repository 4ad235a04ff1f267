"""The passes that compute a problem. Each takes the points that the one before it gave up, and starts them afresh.

Scans and orbit tools go through the same list. A scan may also hand a point to a variant of the list, if it finds that
the point needs relative accuracy or Newton's method, that its forcing has no strength, that the structure which was
found doesn't hold there, or that it is too slow for a card. With mixed precision, a pass in float32 comes first.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxscan.checks import histories
from jaxscan.engines import Link, Rows
from jaxscan.point import Limits, System, dynamics, rows, tangents
from jaxscan.point.classify import tolerance
from jaxscan.point.classify.program import Classifier
from jaxscan.point.classify.settling import Settler
from jaxscan.point.follow import Following
from jaxscan.point.sifter import Sifter
from jaxscan.point.solver import Solver
from jaxscan.regime import Reason
from jaxscan.run.resolve import multiple
from jaxscan.settings import Settings

_SEEDS = 2**24 - 3  # The greatest prime that float32 holds exactly.
_FINEST_RTOL = 1e-6  # That of float32, with which its pass follows whatever is not yet known to be chaos.
_MOST_STEPS = 2**22  # In that pass. Over more steps, the rounding in its sums would begin to show.


class Pass(NamedTuple):
    system: System
    limits: Limits[float]
    what: str  # Its points, as a notice names them.
    patience: float = np.inf  # The most steps that a point takes on a card. If it is 0, the pass runs on the CPU.

    def program(self) -> Classifier | Following | Sifter:
        """The program with which a scan runs it."""
        if self.system.sifts:
            return Sifter(self.system)
        classifier = (Settler if self.system.settles else Classifier)(self.system)
        return Following(classifier) if self.system.follows else classifier

    @property
    def link(self) -> Link:
        """What each point of a followed line hands to the next."""
        return Link.of(self.program())

    def limited(self, steps: float) -> "Pass":
        """The same pass, in which no point takes many more than these steps."""
        return self._replace(limits=self.limits._replace(max_steps=min(self.limits.max_steps, steps)))

    def statuses(self, outputs: np.ndarray) -> np.ndarray:
        """The `Status` of each of its rows of outputs."""
        ending = rows.outputs(self.system).split(outputs)
        return np.where(ending[rows.STEPS] > (self.patience or np.inf), rows.Status.SLOW, ending[rows.STATUS])

    def inputs(self, points: Rows) -> Rows:
        """The program's inputs for these points. One that has no previous state starts afresh."""
        limits = self.limited(self.patience or np.inf).limits
        with np.errstate(over="ignore"):
            shared = np.concatenate([self._padded(points).shared, limits]).astype(self.system.dtype)
            varying = {column: values.astype(shared.dtype) for column, values in points.varying.items()}
        return points._replace(shared=shared, varying=varying)

    def onward(self, points: Rows, outputs: np.ndarray) -> np.ndarray:
        """The rows with which its successors take these points, which are not rounded to its own precision."""
        whole, columns = self._padded(points).whole().astype(float), rows.inputs(self.system)
        if points.chain > 1:
            self.link.hand_on(outputs, whole, np.flatnonzero(np.arange(len(whole)) % points.chain))
        if self.system.sifts:
            ends = outputs[:, rows.outputs(self.system)["final_state"]]
            goes_on = np.isfinite(ends).all(axis=1) & (self.statuses(outputs) == rows.Status.DOUBTFUL)
            whole[goes_on, columns["previous state"]] = ends[goes_on]
            whole[goes_on, columns["previous status"]] = rows.Status.COMPLETE
        return whole

    def _padded(self, points: Rows) -> Rows:
        """The points with all of their columns, which are those before the limits."""
        blank = np.append(np.zeros(rows.inputs(self.system)["limits"].start - 1), rows.Status.NONE)
        return points._replace(shared=np.concatenate([points.shared, blank[len(points.shared) :]]))


def plan(system: System, settings: Settings) -> list[Pass]:
    """Each pass but the last says, by `System.gives_up`, which of its points the next one takes."""
    what, limits = system.model.name, _limits(system, settings)
    first = dataclasses.replace(system, rank=_rank(system, settings))
    if capacity := histories.next_capacity(first):
        reason, later = Reason.LONG_HISTORY, plan(dataclasses.replace(system, capacity=capacity), settings)
    elif settings.stiff_solver:
        stiff = dataclasses.replace(settings, stiff_solver=None, coarse_rtol=None)
        (only,) = plan(dataclasses.replace(system, solver=Solver.of(settings.stiff_solver)), stiff)
        reason, later = Reason.STIFF, [only._replace(what=f"the stiff points of {what}")]
    else:
        reason, later = Reason.NONE, []
    return [Pass(dataclasses.replace(first, gives_up=reason), limits, what), *later]


def _rank(system: System, settings: Settings) -> int:
    """How many exponents to compute. That is more than were asked for where those save more work than they cost."""
    rank = int(min(max(system.rank, tolerance.least_rank(system) if settings.coarse_rtol else 0), system.dimension))
    last_is_free = rank + 1 == system.dimension and tangents.uses_volume(dataclasses.replace(system, rank=rank + 1))
    return rank + last_is_free


def successors(passes: Sequence[Pass], status: int) -> Sequence[Pass]:
    """The passes for a point that the first of `passes` has handed on with this status."""
    if status in (rows.Status.GIVEN_UP, rows.Status.DOUBTFUL):
        return passes[1:]
    if status == rows.Status.SLOW:
        return [each._replace(patience=0) for each in passes]
    what, change = _VARIANTS[rows.Status(status)]
    return [each._replace(system=change(each.system), what=f"{what} of {each.what}") for each in passes]


def sifting(first: Pass) -> Pass:
    """The pass in float32 that comes before this one if the precision is mixed."""
    system = dataclasses.replace(first.system, dtype=np.dtype(np.float32), sifts=True)
    return Pass(system, first.limits._replace(rtol=_FINEST_RTOL), f"the chaos of {first.what}").limited(_MOST_STEPS)


def _relative(system: System) -> System:
    """With relative accuracy for the variables that can't change sign."""
    return dataclasses.replace(system, traits=system.traits._replace(positive=True))


def _unforced(system: System) -> System:
    """It looks for cycles of any duration."""
    traits = system.traits._replace(zero_exponents=1, period_counts="crossings" if system.section else "maxima")
    return dataclasses.replace(system, traits=traits, rank=max(system.rank, int(min(2, system.dimension))))


def _leaking(system: System) -> System:
    """Without the totals. Its traits stay those of its pass."""
    new = system.knowing(system.structure._replace(totals=()))
    return _unforced(new) if system.traits.forced and system.traits.autonomous else new


def _untimely(system: System) -> System:
    """Without a timing, or anything that was found in the final equations alone."""
    totals = () if system.traits.late_input else system.structure.totals
    return system.knowing(system.structure._replace(timing=None, totals=totals, slow=False))


_VARIANTS: dict[rows.Status, tuple[str, Callable[[System], System]]] = {
    rows.Status.SUNK: ("the deep troughs", _relative),
    rows.Status.UNFORCED: ("the unforced points", _unforced),
    rows.Status.LEAKING: ("the points without the totals", _leaking),
    rows.Status.UNTIMELY: ("the aperiodic points", _untimely),
    rows.Status.CREEPING: ("the slow points", lambda old: dataclasses.replace(old, settles=True)),
}


def _limits(system: System, settings: Settings) -> Limits[float]:
    usual, seed = dynamics.defaults(system.model), settings.seed or 0
    # A solver of lower order needs about four times the steps for the same time.
    effort = usual.effort or (1 if system.solver is None or system.solver.order >= 8 else 4)
    in_steps = (multiple(settings.max_duration) or 1) * usual.windows * effort * usual.duration
    return Limits(
        transient=effort * usual.transient if settings.transient is None else settings.transient,
        duration=settings.duration or effort * usual.duration,
        max_duration=float(settings.max_duration or 0) if settings.duration else in_steps,
        transient_in_steps=settings.transient is None,
        duration_in_steps=settings.duration is None,
        early_exit=settings.early_exit,
        max_steps=settings.max_steps or np.inf,
        max_period=settings.max_period or usual.max_period,
        longer_cycles=settings.max_period is None,
        rtol=settings.rtol or 0,
        atol=-1 if settings.atol is None else settings.atol,
        dtmax=settings.dtmax or np.inf,
        caution=1,
        observe=list(system.model.state).index(settings.observe) if settings.observe else 0,
        coarse_rtol=settings.coarse_rtol or 0,
        seed=seed % _SEEDS if settings.dtype == "float32" else seed,
    )
