"""`periodic_orbits`: the cycles in an attractor, from the close returns of one long orbit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from jaxscan.analysis import Remaining, Study, eigenvalues, labels, refuse_delays_and_noise, refuse_jumps
from jaxscan.analysis.orbits import shooting
from jaxscan.analysis.orbits.shooting import Cycles, Frame
from jaxscan.analysis.orbits.tracker import Events, Status, Tracker, natural_event
from jaxscan.analysis.series.return_map import partition
from jaxscan.errors import JaxscanError, count, warn
from jaxscan.grids import Start
from jaxscan.model import Model, Section, Values

_LONGEST = 64  # Beyond this period, the stretching along an unstable cycle defeats float64.
_ITERATES, _RETURNS = 100_000, 10_000  # The length of the long orbit in discrete and in continuous time, by default.
_GUESSES, _ROUNDS = 256, 32  # The guesses in the first round, and the most rounds for each period.
# The long orbit's local spacing is the distance from one of its points to the k-th nearest, with k = _NEIGHBOURS. A
# cycle lies in the attractor if each of its points is within two such spacings of the long orbit.
_NEIGHBOURS = 12


class _Orbit(NamedTuple):
    states: np.ndarray  # At its events.
    time: float  # The duration of one cycle.
    multipliers: np.ndarray  # Floquet's, the largest first.

    @property
    def stable(self) -> bool:
        return bool((np.abs(self.multipliers) < 1 - 1e-9).all())

    @property
    def precision(self) -> float:
        """Its error as a share of the attractor's size. A multiplier of 1 marks a multiple root, or a family."""
        return 0.03 if (np.abs(self.multipliers - 1) < 1e-6).any() else 1e-6


def periodic_orbits(
    model: Model,
    max_period: int = 6,
    *,
    section: Section | None = None,
    observe: str | None = None,
    params: Values = None,
    initial: Start = None,
    transient: float | None = None,
    duration: float | None = None,
    solver: Any = None,
) -> xr.Dataset:
    """Find the cycles in the attractor that `initial` leads to, the unstable ones too.

    The close returns of one long orbit are refined by Newton's method, with multiple shooting, until they give no new
    cycle. Those that the orbit does not come near are dropped. Every cycle is checked, but nothing proves the list
    complete. With no cycle the result is empty, with a `JaxscanWarning`.

    Totals, constraints, unread variables and a late input are treated as in `equilibria`. As in a scan's spectrum,
    each of the first three leaves a multiplier of exactly 1, which does not count for `stable`.

    Args:
        max_period: The longest period, counted as in `scan`: in iterates, forcing periods, crossings or maxima.
        duration: The length of the long orbit. Default: 100,000 iterates, or 10,000 returns of a flow.

    The other arguments are those of `scan`.

    Returns:
        Along `orbit`, by period: `period`, `cycle_time`, `stable`, `multipliers` (the largest first, without the 1
        that an autonomous flow has along its cycle), and `state` at each `point`, filled up with NaN, from the one
        where `observe` is largest. If the return map of `observe` has critical points, also `symbols`, as strings.
    """
    max_period = count(max_period, "max_period")
    if max_period > _LONGEST:
        raise JaxscanError(f"max_period can be {_LONGEST} at most, not {max_period}. js.scan finds long stable cycles.")
    study = Study(locals() | {"max_period": None})
    refuse_delays_and_noise(study, "periodic_orbits")
    if study.traits.aperiodic:
        raise JaxscanError(f"{model.name} depends on t, so its cycles can be found only if it has a forcing_period.")
    if study.traits.forced and section:
        raise JaxscanError(f"The cycles of {model.name} are counted in forcing periods. Leave section out.")
    if study.traits.autonomous:
        refuse_jumps(study, "without a forcing_period unstable cycles can be found")
    tracker = Tracker(study, natural_event(study) if study.traits.autonomous else "samples", dither=True)
    with np.errstate(all="ignore"):
        returns = np.inf if duration is not None else _ITERATES if tracker.traits.discrete else _RETURNS
        events, frame, path = _long_orbit(tracker, returns)
        unread = study.system.unread[tracker.column]
        if (tracker.event == "maxima" or unread) and (other := _substitute(tracker, frame, path)):
            tracker = Tracker(study, tracker.event, other, dither=True)
            events, frame, path = _long_orbit(tracker, returns)
        orbits, unfinished, remaining = [], [], Remaining(study)
        if trouble := tracker.trouble(path) or (not len(events.time) and tracker.silence(path)):
            warn(f"{trouble} No cycle was looked for.")
        else:
            search = _Search(tracker, frame, remaining, events, path["steps"] / len(events.time), max_period)
            unfinished = [period for period in range(1, max_period + 1) if not search.exhaust(period)]
            orbits = search.in_attractor()
    if unfinished:
        warn(f"The search was still finding cycles of period {unfinished[0]} at its limit, so some will be missing.")
    elif not orbits and not trouble:
        warn(f"Found no cycle of {model.name} up to period {max_period}. Raise max_period or duration, if it has any.")
    borders = partition(events.state[:, tracker.column]).points if orbits else np.empty(0)
    return _dataset(tracker, remaining, orbits, borders)


def _long_orbit(tracker: Tracker, returns: float) -> tuple[Events, Frame, np.void]:
    system, paths = tracker.system, tracker.start()
    u, start = paths["orbit"]["u"], np.abs(paths["orbit"]["u"][0])
    tracker.settle(paths, final=True)
    # A start can lie on a point or a subspace that repels. What the user started at zero stays there.
    nudge = 1e-9 * np.random.default_rng(0).uniform(0.5, 1, system.size)
    u += nudge * (np.where(u == 0, paths["point"]["start"], 0) - u)
    tracker.settle(paths, final=True)
    paths["steps"] = 0
    events = tracker.measure(paths, returns)
    if 0 < len(events.time) < returns < np.inf:
        paths["point"]["limits"]["max_steps"] += 2 * paths["steps"] * returns / len(events.time)
        paths["steps"] = 0
        events = tracker.measure(paths, returns, 2 * returns / len(events.time))
    least, most = paths["range"]["low"][0], paths["range"]["high"][0]
    top = np.maximum(-least, most)
    absent = system.space.populations & ((top <= 1e-9 * start) | (events.state == 0).any(axis=0))
    absent |= tracker.study.system.unread
    size = np.max([most - least, 1e-3 * top, 1e-6 * start], axis=0)
    size = np.where(system.space.angles, system.space.circles, np.where(size > 0, size, size.max() or 1))
    frame = Frame(size, system.space.populations & ~absent, system.space, absent)
    return events._replace(state=np.where(absent, 0, events.state)), frame, paths[0]


def _substitute(tracker: Tracker, frame: Frame, path: np.void) -> str | None:
    """As in a scan: where the observed variable is extinct, unread or flat, the first that oscillates stands in."""
    moves = (path["range"]["high"] - path["range"]["low"] > 0.01 * frame.size) & ~frame.absent
    if path["status"] != Status.COMPLETE or moves[tracker.column] or not moves.any():
        return None
    return list(tracker.model.state)[moves.argmax()]


class _Search:
    def __init__(
        self, tracker: Tracker, frame: Frame, remaining: Remaining, events: Events, pace: float, max_period: int
    ) -> None:
        self.tracker, self.frame, self.events, self.max_period = tracker, frame, events, max_period
        self.shooter = Tracker(tracker.study, "samples", tracker.observe, monodromy=True, loose=True)
        self.remaining = remaining
        self.max_steps = 1000 + 100 * pace  # for one segment; `pace` is the long orbit's steps per return
        self.points = frame.embed(events.state)
        # A cycle's signature is the mean of exp(i k·x) over its points x, for three random wave vectors k. That does
        # not depend on where the cycle begins.
        self.waves = np.random.default_rng(0).normal(0, 3, (self.points.shape[1], 3))
        self.orbits: list[_Orbit] = []
        self.signatures: list[np.ndarray] = []

    def exhaust(self, period: int) -> bool:
        """Refine guesses of this period until a round of them gives nothing new. Say whether that happened."""
        starts = self._close_returns(period)
        for _ in range(_ROUNDS):
            if not len(starts):
                return True
            known = len(self.orbits)
            size = min(max(_GUESSES, 4 * known), 2**22 // (period * self.tracker.system.size**2) + 1, 4096)
            index, starts = starts[:size, None] + np.arange(period), starts[size:]
            times = np.diff(self.events.time)[index]
            if self.tracker.traits.forced:  # exactly, not as a difference of late times
                times[:] = self.tracker.periods(self.tracker.start())
            guesses = Cycles(self.events.state[index], times)
            refined = shooting.refine(self.shooter, self.frame, self.remaining, guesses, self.max_steps)
            self._add(list(self._describe(*refined)))
            if len(self.orbits) == known:
                return True
        return not len(starts)

    def _close_returns(self, period: int) -> np.ndarray:
        """Where the orbit nearly repeats. The best of each coarse itinerary come first, so rare ones get their turn."""
        points = self.points
        gaps = np.linalg.norm(points[period:] - points[:-period], axis=1)
        starts = np.argsort(gaps)[: max(np.count_nonzero(gaps < 0.25), 16)]
        weights = np.random.default_rng(0).integers(2**62, size=(period, points.shape[1]))
        coarseness = np.zeros(len(starts))
        for cells in 4096, 256, 64, 16, 4:
            cell = np.floor(points * cells).astype(np.int64)
            itinerary = sum(cell[starts + i] @ weights[i] for i in range(period))  # a hash: it may overflow
            coarseness[np.unique(itinerary, return_index=True)[1]] = 1 / cells
        return starts[np.argsort(-coarseness, kind="stable")][: np.count_nonzero(coarseness)]

    def _describe(self, cycles: Cycles, monodromy: np.ndarray) -> Iterator[_Orbit]:
        """Each cycle with its own events, which for an autonomous flow need not be as many as its guess had."""
        tracker, (number, segments) = self.tracker, cycles.times.shape
        if not number:
            return
        paths = shooting.launch(tracker, self.frame, cycles.nodes, 2 * self.max_steps)
        if tracker.traits.autonomous:  # the nodes lie close to events, so count from points between them
            lead = 0.382 * cycles.times
            tracker.run(paths, lead.ravel())
            events = tracker.run(paths, (cycles.times - lead + np.roll(lead, -1, axis=1)).ravel(), wanted=np.inf)
            states = np.split(events.state, np.searchsorted(events.path, segments * np.arange(1, number)))
        else:
            states = list(paths["position"].reshape(cycles.nodes.shape))
        sound = (paths["status"] == Status.COMPLETE).reshape(number, -1).all(axis=1)
        multipliers = eigenvalues(monodromy, by_modulus=True)
        for i in np.flatnonzero(sound):
            if 0 < len(states[i]) <= self.max_period:
                yield _Orbit(states[i], cycles.times[i].sum(), multipliers[i])

    def _add(self, orbits: list[_Orbit]) -> None:
        """Keep the cycles that are new, and not a shorter one run through several times."""
        primes, signatures = [], []
        for orbit in orbits:
            points, period = self.frame.embed(orbit.states), len(orbit.states)
            divisors = (q for q in range(1, period) if period % q == 0)
            if all(np.abs(points[q:] - points[:-q]).max() > orbit.precision for q in divisors):
                primes.append(orbit)
                signatures.append(np.append(np.exp(1j * points @ self.waves).mean(axis=0).view(float), period))
        if not primes:
            return
        known, tree = len(self.orbits), KDTree([*self.signatures, *signatures])
        for i, (orbit, signature) in enumerate(zip(primes, signatures, strict=True), known):
            if min(tree.query_ball_point(signature, orbit.precision)) == i:
                self.orbits.append(orbit)
                self.signatures.append(signature)

    def in_attractor(self) -> list[_Orbit]:
        """The stable cycle that the long orbit tends to, or else the cycles that lie among its points."""
        cycles = [self.frame.embed(orbit.states) for orbit in self.orbits]
        limits = []
        for orbit, cycle in zip(self.orbits, cycles, strict=True):
            if (np.abs(orbit.multipliers) < 1 + 1e-6).all():
                distance = KDTree(cycle).query(self.points)[0]
                early, late = distance[: len(distance) // 2 + 1].min(), distance[-len(cycle) :].max()
                if late < max(orbit.precision, 1e-4) or late < 0.9 * early:
                    limits.append((late, orbit))
        if limits:
            return [min(limits, key=lambda limit: limit[0])[1]]
        if self._repeats():
            return []
        # Points that coincide would make the tree slow.
        points = np.unique(np.round(self.points, 7), axis=0)
        tree, kept = KDTree(points), []
        for orbit, cycle in zip(self.orbits, cycles, strict=True):
            distance, nearest = tree.query(cycle)
            spacing = tree.query(points[nearest], [min(_NEIGHBOURS, len(points) // 8) + 1])[0][:, 0]
            if not orbit.stable and (distance <= np.clip(2 * spacing, 1e-5, 0.1)).all():
                kept.append(orbit)
        return kept

    def _repeats(self) -> bool:
        """Whether the long orbit has settled on a cycle, which then is all of the attractor."""
        late = self.points[len(self.points) // 2 :]
        lags = 1 + np.flatnonzero(np.abs(late[-2::-1] - late[-1]).max(axis=1) < 1e-4)
        return any(np.abs(late[lag:] - late[:-lag]).max() < 1e-3 for lag in lags[lags < len(late) / 4][:64])


def _dataset(tracker: Tracker, remaining: Remaining, orbits: list[_Orbit], borders: np.ndarray) -> xr.Dataset:
    system, column = tracker.system, tracker.column
    orbits = sorted(orbits, key=lambda orbit: (len(orbit.states), orbit.states[:, column].max()))
    periods = np.array([len(orbit.states) for orbit in orbits], int)
    state = np.full((len(orbits), periods.max(initial=0), system.size), np.nan)
    for row, orbit in zip(state, orbits, strict=True):
        row[: len(orbit.states)] = remaining.complete(np.roll(orbit.states, -orbit.states[:, column].argmax(), axis=0))
    multipliers = np.array([orbit.multipliers for orbit in orbits], complex)
    multipliers = multipliers.reshape(len(orbits), remaining.dimension - system.traits.autonomous)
    multipliers = np.pad(multipliers, ((0, 0), (0, system.size - remaining.dimension)), constant_values=1)
    multipliers = np.take_along_axis(multipliers, np.argsort(-np.abs(multipliers), kind="stable"), axis=1)
    result = xr.Dataset(coords={"component": labels(tracker.model.state)}, attrs=tracker.attrs())
    result["period"] = "orbit", periods, {"long_name": "period"}
    result["cycle_time"] = "orbit", np.array([orbit.time for orbit in orbits]), {"long_name": "duration of one cycle"}
    result["stable"] = "orbit", np.array([orbit.stable for orbit in orbits], bool), {"long_name": "attracts"}
    result["multipliers"] = ("orbit", "mode"), multipliers, {"long_name": "Floquet multiplier"}
    result["state"] = ("orbit", "point", "component"), state, {"long_name": "state"}
    if 0 < len(borders) < 10:  # one digit for each branch
        digits = np.searchsorted(borders, state[..., column])
        words = ["".join(map(str, row[:period])) for row, period in zip(digits, periods, strict=True)]
        result["symbols"] = "orbit", labels(words), {"long_name": "symbol sequence"}
        result["critical_point"] = "turn", borders, {"long_name": "critical point"}
    return result
