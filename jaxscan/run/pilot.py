"""Before a large scan, a few of its points are computed on the CPU, to see how the rest had best be computed.

Their steps say whether the cards are quicker than the CPU, and whether mixed precision is quicker than float64. If it
is, the same points must also show that it is as good. A large model that seems stiff is first tried for that,
however small the scan is.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from jaxscan import engines, progress
from jaxscan.compiler import UnsupportedError
from jaxscan.engines import Rows
from jaxscan.point import System, rows
from jaxscan.point.classify.evidence import SURE
from jaxscan.point.scout import Scout
from jaxscan.point.stiffness import PILOTS
from jaxscan.regime import CHAOS, Reason, Regime
from jaxscan.run import costs, schedule
from jaxscan.run.costs import Load
from jaxscan.run.passes import Pass, sifting
from jaxscan.run.problem import Problem
from jaxscan.run.relay import Relay
from jaxscan.run.schedule import Machine

Values = Mapping[str, np.ndarray]  # The outputs for the sample, by name.

_LEAST, _MOST, _ONE_IN = 64, 1024, 256  # The size of the sample, and how many of the scan's points it has one for.
_FEWEST_TO_MIX = 4096  # In points. For fewer, the sample would cost more than it is likely to save.
_FEWEST_TO_SCOUT = 9  # In variables. A smaller model's explicit pass compiles almost as soon as a scout.
_BUDGET = 0.1  # In seconds of a core. A point that takes longer is cut short, unless more than a tenth of them do.
_CUT, _RAISE = 0.1, 4
_SHRINKS = 0.1  # Volume clearly shrinks if the exponents add up to less than minus this share of the largest.
# Mixed precision is as good if this share at most of its chaos is something else in float64, as chaotic transients
# are, and if its exponents differ on average by under 1 % of the largest or by under `SURE` standard errors.
_FLIPS, _BIAS = 0.04, 0.01
_FEWEST_TO_COMPARE = 16  # In points that both precisions call chaotic.


def settle(problem: Problem, points: int | None = None, machine: Machine | None = None) -> Problem:
    """The problem with its precision decided, and with the patience of its passes on this machine.

    `points` is how many are to be computed side by side, if that is not all of them.
    """
    if _all_stiff(problem):
        problem = dataclasses.replace(problem.with_chaos_in(None), stiff=True)
    engine, chaos = problem.settings.engine, problem.settings.chaos_dtype
    points, machine = problem.side_by_side if points is None else points, machine or Machine.of(engine)
    chaos = None if chaos == "auto" and (points < _FEWEST_TO_MIX or engine == "xla") else chaos
    optional = machine.divides or (engine == "auto" and engines.accelerators())  # The second would be left to xla.
    patience = (0.0, 0.0) if optional and points < schedule.FEWEST else (np.inf, np.inf)
    if chaos == "auto" or (machine.divides and points >= schedule.FEWEST and not problem.system.follows):
        chaos, patience = _Pilot(problem, points, machine).decide(chaos)
    return dataclasses.replace(problem.with_chaos_in(chaos), patience=patience)


def _all_stiff(problem: Problem) -> bool:
    """Whether the explicit pass would give up every point of a sample. That is tried only where it is likely."""
    first, settings = problem.passes[0], problem.settings
    system, found = first.system, first.system.structure
    likely = system.gives_up == Reason.STIFF and system.size >= _FEWEST_TO_SCOUT and found.slow and not found.timing
    if not likely or settings.engine == "xla" or settings.chaos_dtype == "float32":
        return False
    with engines.precision(system.dtype), progress.busy(f"Trying {first.what}"):
        scout = Scout(system)
        try:
            engine = engines.vectorised(scout, (problem.findings.digest, scout.system.key, Scout))
        except UnsupportedError:
            return False
    sample = np.unique(problem.sample.random_rows(np.random.RandomState(0), PILOTS), axis=0)
    return bool(engines.compute(engine, first.inputs(Rows.of(sample)).whole()).all())


class _Pilot:
    def __init__(self, problem: Problem, points: int, machine: Machine) -> None:
        self.problem, self.points, self.machine = problem, points, machine
        self.sample = problem.sample.random_rows(np.random.RandomState(0), np.clip(points // _ONE_IN, _LEAST, _MOST))
        self.single = sifting(problem.passes[0])

    def decide(self, chaos: str | None) -> tuple[str | None, tuple[float, float]]:
        """The setting `chaos_dtype`, and `Problem.patience`. Float32 is compiled only if it promises to pay."""
        double = self._compute(self.problem.passes)
        steps, chaotic = double[rows.STEPS], _attracting_chaos(self.problem.system, double)
        seconds, patience = self.machine.place(Load(self.problem.system, self.points, steps))
        if chaos == "float32":
            single = self._compute([self.single])
            return chaos, self._mixed(steps, single[rows.STEPS], _kept(single))[1]
        if chaos and chaotic.any() and self._mixed(steps, steps * chaotic, chaotic)[0] < seconds:
            # The user has not asked for float32, so a model that can't be traced in it is no fault.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                single = self._compute([self.single])
                shorter, both = self._mixed(steps, single[rows.STEPS], _kept(single))
                if shorter < seconds and _as_good(double, single):
                    return "float32", both
        return None, (np.inf, patience)

    def _mixed(self, double: np.ndarray, single: np.ndarray, kept: np.ndarray) -> tuple[float, tuple[float, float]]:
        """The seconds and the patience of both passes, from the steps of each and the points that float32 keeps."""
        first = self.machine.place(Load(self.single.system, self.points, single))
        second = self.machine.place(Load(self.problem.system, self.points * np.mean(~kept), double[~kept]))
        return first[0] + second[0], (first[1], second[1])

    def _compute(self, passes: Sequence[Pass]) -> Values:
        """The outputs on the CPU. A few slow points are cut short, since the scan is waiting."""
        columns, budget = rows.outputs(self.problem.system), _BUDGET / costs.core_seconds(self.problem.system)
        outputs, cut = np.empty((len(self.sample), columns.size)), np.ones(len(self.sample), bool)
        while cut.mean() > _CUT:
            brief = [each.limited(budget)._replace(patience=0) for each in passes]
            relay = Relay(self.problem, lambda notice: None, brief)
            outputs[cut] = dict(relay.run([(0, Rows.of(self.sample[cut]))]))[0]
            cut, budget = outputs[:, columns[rows.STEPS]] > budget, _RAISE * budget
        values = columns.split(outputs)
        return values | {rows.STEPS: np.maximum(values[rows.STEPS], 1)}


def _attracting_chaos(system: System, double: Values) -> np.ndarray:
    """The points that float32 may keep. It keeps none where volume is conserved, which only a full spectrum shows."""
    spectra = double["lyapunov"]
    shrinks = (spectra.sum(axis=1) < -_SHRINKS * spectra[:, 0]) | (system.exponents < system.dimension)
    return np.isin(double["regime"], CHAOS) & shrinks


def _kept(single: Values) -> np.ndarray:
    return single[rows.STATUS] == rows.Status.COMPLETE


def _as_good(double: Values, single: Values) -> bool:
    """Whether the points that float32 labels have the same labels and exponents in float64. One flip may be chance."""
    kept = _kept(single) & (double["regime"] != Regime.FAILED)
    same = kept & (single["regime"] == double["regime"])
    if same.sum() < _FEWEST_TO_COMPARE or (kept & ~same).sum() > 1 + _FLIPS * kept.sum():
        return False
    theirs, change = double["lyapunov"][same], (single["lyapunov"] - double["lyapunov"])[same]
    size = np.maximum(np.abs(theirs).mean(axis=0), theirs[:, 0].mean())
    error = change.std(axis=0) / np.sqrt(len(change))
    return bool(np.all(np.abs(change.mean(axis=0)) < np.maximum(_BIAS * size, SURE * error)))
