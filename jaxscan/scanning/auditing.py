"""The audit: a scan computes a few of its points again, with other numerics, and sees whether their labels hold.

It runs the programs that the scan has compiled, and only changes their `Limits`. Its sample and its budget of steps
follow from the result, and not from the clock or the order of the tiles.

A label that changes need not be wrong. The point may lie on a border, or among finely mixed basins. So a label counts
as refuted only if neither explains the change, and the audit warns only if many are.
"""

import functools
import math

import numpy as np

from jaxscan.point import Limits, rows
from jaxscan.regime import BOUNDED, CHAOS, Regime
from jaxscan.run import Runner
from jaxscan.run.costs import step_cost
from jaxscan.run.passes import Pass
from jaxscan.scanning import recheck
from jaxscan.scanning.basins import Target
from jaxscan.scanning.points import Points, Values

# The size of the sample.
_LEAST, _MOST = 16, 128
_WIDER = 48  # If a label changes, the sample grows to this, so that no warning rests on a few points.
_LANES = 32  # Costs are reckoned for at least this many lanes, so that the audit is the same on every CPU.
_PER_LANE = 16  # The sample has a point for each _PER_LANE × lanes points of the scan. Each costs about five of those.

# The numerics.
_LONGER, _SHORTER = 4, 2  # See `recheck.Care`.
_WINDOWS = 3  # In first windows. It allows a second one, in which an orbit can settle once its chaos has ended.
_TIGHTER, _TIGHTER_ATOL = 10, 100  # The least factor on the tolerances, and the least if the user gave an atol.
_LOOSEST = 1e-7  # However loose the scan's rtol, the audit's is no looser than this.

# The budget of steps.
_WORK = 2**24  # What any scan can afford for a point, in the units of `step_cost`. It takes about 0.1 s.
_XLA = 64  # About how many times longer a step takes on xla.
_ROOMY = 2**13  # In steps. A smaller budget seldom lasts for more than the scan's own times.
_PAID = 512  # In points per lane. A scan with this many that are too slow for the budget can afford a larger one.
_RAISE, _RAISES = 4, 6  # The factor by which the budget then grows, and how often it may.

# The warning.
_SHARE, _FEWEST = 0.05, 3  # It takes this share of refuted labels, and this number or else most of the sample.
_TRIES = 6  # How many starts are tried where an orbit can't go on from its end.


def audit(points: Points, target: Target, runner: Runner) -> str | None:
    """Check a result that `runner` has finished, and record the counts. Return an example for a warning, if any."""
    auditor = _Auditor(points, target, runner)
    size = min(max(auditor.computed // (_PER_LANE * auditor.lanes), _LEAST), _MOST)
    places, old = auditor.sample(max(size, _WIDER))
    if not len(places):
        target.note_audit({"points": 0, "held": 0, "open": 0})
        return None
    new = auditor.again(auditor.inputs(places[:size]))
    if len(places) > size and _changed(_take(old, slice(size)), new).any():
        more = auditor.again(auditor.inputs(places[size:]))
        new = {name: np.concatenate([new[name], more[name]]) for name in new}
    old, labelled = _take(old, slice(len(new["regime"]))), _labelled(new)
    suspects, decided = np.flatnonzero(_changed(old, new)), int(labelled.sum())
    counts = {"points": decided, "held": decided - len(suspects), "open": len(labelled) - decided}

    needed = max(_SHARE * decided, min(_FEWEST, len(labelled) // 2 + 1))
    if len(suspects) >= needed:
        suspects = suspects[~auditor.on_border(places[suspects], _take(old, suspects), _take(new, suspects))]
    if len(suspects) >= needed:
        suspects = suspects[~auditor.found_again(places[suspects], _take(old, suspects))]
    if len(suspects) < needed:
        target.note_audit(counts)
        return None
    target.note_audit(counts | {"refuted": len(suspects)})
    before, now = ((each["regime"][suspects[0]], each["period"][suspects[0]]) for each in (old, new))
    return f"{auditor.name(places[suspects[0]])} was {recheck.change(before, now)}"


def _take(labels: Values, which: np.ndarray | slice) -> Values:
    return {name: x[which] for name, x in labels.items()}


def _labelled(labels: Values) -> np.ndarray:
    return np.isin(labels["regime"], (*BOUNDED, Regime.DIVERGED))


def _chaotic(labels: Values) -> np.ndarray:
    return np.isin(labels["regime"], CHAOS)


def _alike(a: Values, b: Values) -> np.ndarray:
    """Chaos is one label here, since a longer window may show a small second exponent to be positive."""
    a, b = (x | {"regime": np.where(_chaotic(x), Regime.CHAOTIC, x["regime"])} for x in (a, b))
    return recheck.same(a, b)


def _changed(old: Values, new: Values) -> np.ndarray:
    """A point that has got no label this time says nothing against the one that it has."""
    return _labelled(new) & ~_alike(old, new)


def _in_steps(each: Pass) -> bool:
    """Whether the windows are counted in steps, so that their cost is known."""
    return bool(each.system.traits.discrete or each.limits.duration_in_steps)


def _limits(each: Pass, steps: int, longer: int) -> Limits[float]:
    """The transient and the first window are `longer`, as far as they are known to fit into the budget of `steps`."""
    given, room = each.limits, steps // 2 if _in_steps(each) else math.inf
    longer = int(np.clip(room / given.duration, 1, longer))
    tighter = max(_TIGHTER_ATOL if given.atol > 0 else _TIGHTER, given.rtol / _LOOSEST)
    limits = recheck.Care(longer, tighter, _SHORTER).limits(each.system, given)
    in_all = min(max(given.max_duration, _WINDOWS * limits.duration), max(room, limits.duration))
    if each.system.traits.noisy and each.system.switched and in_all > room / 2:
        # Its windows are long for the sake of its rates, and the events double their steps. A label needs less.
        limits, in_all = limits._replace(duration=min(limits.duration, room / 2)), room / 2
    return limits._replace(max_duration=in_all, max_steps=steps)


class _Auditor:
    """Its `places` have a row for each point, with its position along each dimension of the result."""

    def __init__(self, points: Points, target: Target, runner: Runner) -> None:
        self.grid, self.target, self.runner, self.system = points.grid, target, runner, runner.problem.system
        self.shape, self.lanes = np.array(target.layout.shape, int), max(runner.hardware["lanes"], _LANES)
        self.computed = math.prod(target.layout.shape) - target.record.reused.get("points", 0)
        self.steps = math.ceil(_WORK / step_cost(self.system) / (_XLA if runner.hardware["engine"] == "xla" else 1))

    def read(self, places: np.ndarray, name: str) -> np.ndarray:
        """A variable at these places. Each tile is read once, and let go."""
        size, parts = np.array(self.target.layout.tile, int), []
        corners, which = np.unique(places // size * size, axis=0, return_inverse=True)
        for i, corner in enumerate(corners):
            tile, within = tuple(map(slice, corner, corner + size)), places[which == i] - corner
            parts.append(np.asarray(self.target.read(tile, name))[None][np.zeros(len(within), int), *within.T])
        return np.concatenate(parts)[np.argsort(np.argsort(which, kind="stable"))]

    def labels(self, places: np.ndarray) -> Values:
        return {name: self.read(places, name) for name in recheck.LABEL}

    def sample(self, size: int) -> tuple[np.ndarray, Values]:
        """Up to `size` random points that have a label, and their labels."""
        total = math.prod(self.target.layout.shape)
        flat = np.random.default_rng(0).choice(total, min(_MOST, total), replace=False)
        labels = self.labels(places := flat[:, None] // (total // np.cumprod(self.shape)) % self.shape)
        kept = np.flatnonzero(recheck.checkable(labels["regime"], self.system.follows))[:size]
        return places[kept], _take(labels, kept)

    def _given(self, places: np.ndarray) -> list[np.ndarray]:
        """The parameters and the starts."""
        return np.split(self.grid.rows(list(places.T[self.system.follows :])).whole(), [len(self.grid.params)], axis=1)

    def name(self, place: np.ndarray) -> str:
        """Such as "the point a = 1, x = 0.5"."""
        row = zip([*self.grid.params, *self.grid.model.state], np.hstack(self._given(place[None]))[0], strict=True)
        return f"the point {', '.join(f'{name} = {x:.8g}' for name, x in row if name in self.grid.varied)}".strip()

    def inputs(self, places: np.ndarray, seed: int = 0) -> np.ndarray:
        params, starts = self._given(places)
        return recheck.inputs(self.system, params, starts, functools.partial(self.read, places), seed)

    def again(self, inputs: np.ndarray) -> Values:
        """The new labels. A point that runs out of steps is `failed`.

        Such a point cost the scan at least a fifth of the budget. So if enough of the scan's points are like it, a
        larger budget is still a small share of the scan's work. Otherwise the point is tried for the scan's own times.
        """
        passes, columns = self.runner.problem.passes, rows.outputs(self.system)

        def run(points: np.ndarray, longer: int = _LONGER) -> np.ndarray:
            longer = longer if self.steps >= _ROOMY else 1
            return self.runner.rerun(points, [_limits(each, self.steps, longer) for each in passes])

        outputs = run(inputs)
        for _ in range(_RAISES):
            if (cut := outputs[:, columns["regime"]] == Regime.FAILED).mean() * self.computed < _PAID * self.lanes:
                break
            self.steps *= _RAISE
            outputs[cut] = run(inputs[cut])
        cut = outputs[:, columns["regime"]] == Regime.FAILED
        if cut.any() and self.steps >= _ROOMY and not _in_steps(passes[0]):
            outputs[cut] = run(inputs[cut], 1)
        outputs[np.isin(outputs[:, columns[rows.STATUS]], rows.HANDED_ON), columns["regime"]] = Regime.FAILED
        return {name: x for name, x in rows.unpack(self.system, outputs).items() if name in recheck.LABEL}

    def on_border(self, places: np.ndarray, old: Values, new: Values) -> np.ndarray:
        """Whether a neighbour has the new label, so that a border has only moved by a cell.

        That does not excuse chaos that has ended, since a region of transient chaos is speckled with other labels.
        """
        axes = np.array([dim not in self.target.record.not_axes for dim in self.target.layout.grid], bool)
        if not len(moves := np.eye(len(axes), dtype=int)[axes]):
            return np.zeros(len(places), bool)
        around = np.clip(places + np.concatenate([moves, -moves])[:, None], 0, self.shape - 1)
        labels = self.labels(np.concatenate(around))
        neighbours = {name: x.reshape(len(around), *new[name].shape) for name, x in labels.items()}
        return _alike(neighbours, new).any(axis=0) & (_chaotic(new) | ~_chaotic(old))

    def found_again(self, places: np.ndarray, old: Values) -> np.ndarray:
        """Whether the old attractor is still there, so that the moved start has only fallen into another basin.

        The orbit goes on from where the scan left it, if that state is all that it needs. Otherwise it is tried from
        the scan's own start, and from others beside that.
        """
        traits, found = self.system.traits, np.zeros(len(places), bool)
        if self.system.follows:  # It has gone on from its end already.
            return found
        (params, starts), ends = self._given(places), self.read(places, "final_state")
        memoryless = not (traits.forced or traits.aperiodic or traits.late_input or traits.delayed or traits.noisy)
        goes_on = memoryless & np.isfinite(ends).all(axis=1)
        tries = [recheck.starting(params, np.where(goes_on[:, None], ends, starts))]
        tries += [self.inputs(places, seed)[~goes_on] for seed in range(1, _TRIES)]
        owners = np.concatenate([np.arange(len(places)), *[np.flatnonzero(~goes_on)] * (_TRIES - 1)])
        found[owners[~_changed(_take(old, owners), self.again(np.concatenate(tries)))]] = True
        return found
