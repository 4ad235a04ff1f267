"""`bifurcation_curve`: from a point with a regular attractor to the curve on which that bifurcates."""

import dataclasses
import heapq
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxscan.analysis import Study, blank_result, refuse_delays_and_noise, refuse_jumps
from jaxscan.analysis.bifurcations import arclength
from jaxscan.analysis.bifurcations.arclength import Station
from jaxscan.analysis.bifurcations.branch import ANYWHERE, Branch
from jaxscan.errors import JaxscanError, check_axis_names, choose, warn
from jaxscan.grids import Start, make
from jaxscan.model import Axes, Model, Values
from jaxscan.regime import Regime
from jaxscan.run import Relay, settle
from jaxscan.store import Record

KINDS = ("fold", "transcritical", "period_doubling", "hopf", "neimark_sacker")
_STRIDE = 1 / 50  # The longest step in a parameter, as a share of its axis.
_MOST_POINTS = 600  # The most points of a curve in each direction from its start.
_HALVINGS = 10  # The most times that a step is halved to separate two bifurcations within it.
_EDGE, _CLOSED, _STUCK = "the edge of the axes", "the curve closes", "no further step converges"
_TOO_LONG = f"{_MOST_POINTS} points were computed"
_RESERVED = ("point", "component", "mode", "state", "eigenvalues", "multipliers", "cycle_time")


def bifurcation_curve(
    model: Model, kind: str, axes: Axes, *, params: Values = None, initial: Start = None
) -> xr.Dataset:
    """Follow a bifurcation of an equilibrium or a cycle across a plane of parameters.

    `params` and `initial` pick a point at which the model settles on an equilibrium or a cycle. That is followed along
    the first axis, both ways, to its nearest bifurcation of this kind, or along the second if the first has none. The
    bifurcation is then followed in both parameters, by pseudo-arclength continuation; cycles by shooting.
    Totals, constraints, unread variables and a late input are treated as in `equilibria`.

    Args:
        model: A map, an autonomous flow or a periodically forced one.
        kind: "fold", "period_doubling", "hopf" (of a flow's equilibrium), "neimark_sacker", or "transcritical",
            where a species that is extinct at the start can invade.
        axes: Two parameters with their ranges, as pairs or as the arrays given to `scan`. With one, only the
            bifurcation on that axis is located.
        params: The point to start from, with the axes' parameters too. It overrides the model's values.
        initial: A start that overrides the model's, to choose between attractors.

    Returns:
        Each axis's parameter, `state`, and `eigenvalues`, or a cycle's `multipliers` and `cycle_time`, in order along
        `point`. Point 0 is where the search met the curve. `attrs["ends"]` says why the curve stops at either end.
    """
    kind = choose(kind, KINDS, "kind of bifurcation")
    arguments = {"model": model, "params": params, "initial": initial}
    here = make(arguments).params
    box = _box(model, axes, here)
    sides = zip(box.items(), ANYWHERE, strict=False)
    study = Study(arguments, around={x: np.array([here[x], low + at * (high - low)]) for (x, (low, high)), at in sides})
    refuse_delays_and_noise(study, "bifurcation_curve")
    if study.traits.aperiodic:
        raise JaxscanError(f"{model.name} depends on t, so its cycles can be followed only if it has a forcing_period.")
    where = ", ".join(f"{name} = {study.grid.params[name]:g}" for name in box)
    problem = study.problem
    if study.traits.forced:  # A cycle closes after whole forcing periods, whatever section the model has.
        traits = study.traits._replace(period_counts="forcing periods")
        problem = dataclasses.replace(problem, system=dataclasses.replace(study.system, traits=traits))
    found = {name: values[0] for name, values in Relay(settle(problem)).compute(study.grid.rows([])).items()}
    if (regime := Regime(found["regime"])) not in (Regime.FIXED_POINT, Regime.PERIODIC):
        raise JaxscanError(f"{model.name} is {regime.label} at {where}. Give params with a fixed point or a cycle.")
    if study.traits.autonomous and regime == Regime.PERIODIC:
        refuse_jumps(study, "without a forcing_period a cycle can be followed")
    with np.errstate(all="ignore"):
        branch = Branch(study, found, box)
        what = f"period-{branch.period} cycle" if regime == Regime.PERIODIC else "fixed point"
        what = f"The {what} of {model.name} at {where}"
        _check_kind(kind, branch, what)
        critical = _Critical(branch, kind)
        first = _search(critical, what)
        before, after, head, tail = list[np.ndarray](), list[np.ndarray](), _EDGE, _EDGE
        if len(box) == 2:
            after, tail = _trace(critical, first, 1)
            before, head = ([], tail) if tail == _CLOSED else _trace(critical, first, -1)
        curve = _dataset(branch, [*before[::-1], first, *after], len(before))
    for end, reason in (before, head), (after, tail):
        if reason in (_STUCK, _TOO_LONG):
            warn(f"The {kind} curve may go on beyond {_place(branch, [first, *end][-1])}, where {reason}.")
    fixed = Record(params=study.grid.params | dict.fromkeys(box)).attrs("params")
    ends = {"ends": f"{head}; {tail}"} if len(box) == 2 else {}
    return curve.assign_attrs(kind=kind, period=int(found["period"]), **fixed, **ends)


def _box(model: Model, axes: object, params: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    box = {name: (float(v.min()), float(v.max())) for name, v in make({"model": model, "axes": axes}).axes.items()}
    if len(box) not in (1, 2):
        raise JaxscanError("axes takes one or two parameters with their ranges, such as {'a': (1, 4), 'd': (1, 5)}.")
    for name, (low, high) in box.items():
        choose(name, model.params, "parameter", f" of {model.name}")
        check_axis_names([name], _RESERVED)
        if low == high:
            raise JaxscanError(f"The axis {name!r} has no length. Give its least and its greatest value.")
        if not low <= params[name] <= high:
            raise JaxscanError(f"{name} = {params[name]:g} is outside its axis, {low:g} to {high:g}. Set it in params.")
    return box


def _check_kind(kind: str, branch: Branch, what: str) -> None:
    if branch.at_rest and kind in ("period_doubling", "neimark_sacker"):
        raise JaxscanError(f"{what} is no cycle, so it has no {kind}. Ask for 'hopf', or start on a cycle.")
    if kind == "hopf" and not branch.at_rest:
        raise JaxscanError(f"{what} is no equilibrium of a flow. Start on one, or ask for 'neimark_sacker'.")
    if kind == "transcritical" and not branch.absent.any():
        raise JaxscanError(f"{what} lacks no species. Start a transcritical curve where only the invader is extinct.")
    needed = {"hopf": 2, "neimark_sacker": 2, "transcritical": 0}.get(kind, 1) + branch.timed
    if branch.freedom < needed:
        bound = " that no conserved total or constraint fixes" * int(branch.freedom < branch.alive.sum())
        raise JaxscanError(f"{what} has {branch.freedom} living variable(s){bound}, and a {kind} needs {needed}.")
    if branch.in_a_family():
        cause = "is one of a continuum, as happens where a quantity is conserved, so it has no one branch to follow"
        fix = "Declare it in constraints=, use it to eliminate one variable, or start where it is not conserved."
        raise JaxscanError(f"{what} {cause}. {fix}")


class _Critical:
    """A branch's equations, and one more that holds at a bifurcation of this kind."""

    def __init__(self, branch: Branch, kind: str) -> None:
        self.branch, self.kind, self.accuracy = branch, kind, branch.accuracy

    def residual(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        return np.append(self.branch.residual(x, near), self.test(x))

    def test(self, x: np.ndarray) -> float:
        """Changes sign at the bifurcation, as a determinant would, but can't overflow in many dimensions."""
        factors = self._factors(x)[0]
        sizes = np.abs(factors)
        return float(np.sign(np.prod(factors / np.where(sizes > 0, sizes, 1)).real) * np.prod(np.sort(sizes)[:3]))

    def unstable(self, x: np.ndarray) -> int:
        values = self.branch.spectrum(x)
        return int(np.sum(values.real > 0 if self.branch.at_rest else np.abs(values) > 1))

    def genuine(self, x: np.ndarray) -> bool:
        """Two real eigenvalues can pass the test for a complex pair: a neutral saddle, at which nothing happens."""
        factors, members = self._factors(x)
        return self.kind not in ("hopf", "neimark_sacker") or bool(members[np.argmin(np.abs(factors))].imag != 0)

    def _factors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Numbers of which one vanishes at the bifurcation, and an eigenvalue that each is made of."""
        branch = self.branch
        values = branch.spectrum(x, branch.absent if self.kind == "transcritical" else branch.alive)
        if self.kind in ("hopf", "neimark_sacker"):
            a, b = (values[index] for index in np.triu_indices(len(values), 1))
            return a + b if branch.at_rest else a * b - 1, a
        return values + (1 if self.kind == "period_doubling" else 0 if branch.at_rest else -1), values


def _steps(curve: arclength.Curve, branch: Branch, start: Station) -> Iterator[tuple[Station, Station]]:
    stride = np.append(np.full(len(start.x) - len(branch.box), np.inf), [_STRIDE] * len(branch.box))
    stations = itertools.islice(arclength.walk(curve, start, stride), _MOST_POINTS)
    return itertools.pairwise(itertools.chain([start], stations))


def _inside(branch: Branch, x: np.ndarray) -> bool:
    return bool((np.abs(x[-len(branch.box) :] - 0.5) <= 0.5 + 1e-12).all())


def _search(critical: _Critical, what: str) -> np.ndarray:
    """The bifurcation that is nearest to the start along the first axis that has one."""
    whole, reasons = critical.branch, list[str]()
    for name in whole.box:
        line = _Critical(whole.along(name), critical.kind)
        axis = np.eye(len(line.branch.start))[-1]
        x = arclength.correct(line.branch, line.branch.start, axis)
        start = None if x is None else arclength.station(line.branch, x, axis)
        if start is None:
            raise JaxscanError(f"{what} can't be refined by Newton's method. Start further from its bifurcations.")
        ways = (_along(line, start._replace(tangent=sign * start.tangent), reasons) for sign in (1, -1))
        for _, x in heapq.merge(*ways, key=lambda event: event[0]):
            if x is not None:
                return np.append(x[:-1], whole.shares(line.branch.parameters(x)))
    failure = f"{what} meets no {critical.kind} bifurcation that could be located."
    fix = "Widen the axes, or start nearer to the border that you see in the plane."
    raise JaxscanError(f"{failure} It was followed to {'; '.join(reasons)}. {fix}")


def _along(line: _Critical, start: Station, reasons: list[str]) -> Iterator[tuple[float, np.ndarray | None]]:
    """How far the parameter has travelled at each step, and the bifurcation if the step holds one."""
    branch, travelled, last, reason = line.branch, 0.0, start, None
    for a, last in _steps(branch, branch, start):
        # Where two branches cross, an eigenvalue passes as at a fold, but the parameter does not turn back.
        turns = line.kind != "fold" or a.tangent[-1] * last.tangent[-1] < 0
        for low, high in _pieces(line, a, last.x, _HALVINGS) if turns else ():
            if (line.test(low.x) > 0) == (line.test(high) > 0):
                continue
            near = arclength.locate(branch, low, high, line.test)
            x = arclength.correct(line, near, None)
            if x is None and line.genuine(near):
                reasons.append(f"{_place(branch, near)} (a change of stability that can't be refined)")
            if x is not None and _inside(branch, x) and line.genuine(x) and not branch.obstacle(x):
                yield travelled + abs(x[-1] - a.x[-1]), x
        travelled += abs(last.x[-1] - a.x[-1])
        if reason := branch.obstacle(last.x) if _inside(branch, last.x) else _EDGE:
            break
        yield travelled, None
    reasons.append(f"{_place(branch, last.x)} ({reason or _STUCK})")


def _pieces(line: _Critical, a: Station, b: np.ndarray, halvings: int) -> Iterator[tuple[Station, np.ndarray]]:
    """A step, cut finely where stability changes: two bifurcations in one piece would not change the test's sign."""
    changes = halvings and line.unstable(a.x) != line.unstable(b)
    middle = arclength.correct(line.branch, (a.x + b) / 2, a.tangent, a) if changes else None
    if middle is None:
        yield a, b
    else:
        yield from _pieces(line, a, middle, halvings - 1)
        yield from _pieces(line, a._replace(x=middle), b, halvings - 1)


def _place(branch: Branch, x: np.ndarray) -> str:
    return ", ".join(f"{name} = {np.clip(branch.parameters(x)[name], *ends):g}" for name, ends in branch.box.items())


def _trace(critical: _Critical, first: np.ndarray, sign: int) -> tuple[list[np.ndarray], str]:
    """The curve's points to one side of `first`, and why they end."""
    branch, points = critical.branch, list[np.ndarray]()
    start = arclength.station(critical, first, np.eye(len(first))[-1])
    if start is None:
        return points, _STUCK

    def obstacle(x: np.ndarray) -> str | None:
        return branch.obstacle(x) or (None if critical.genuine(x) else "the complex pair turns real")

    for a, b in _steps(critical, branch, start._replace(tangent=sign * start.tangent)):
        if reason := obstacle(b.x):
            b = b._replace(x=arclength.locate(critical, a, b.x, lambda x: obstacle(x) is None))
        if not _inside(branch, b.x):
            return points + _on_edge(critical, a, b.x), _EDGE
        chord, back = b.x - a.x, first - a.x
        if len(points) > 2 and np.linalg.norm(back - chord / 2) < 0.55 * np.linalg.norm(chord):
            return [*points, first], _CLOSED
        points.append(b.x)
        if reason:
            return points, reason
    return points, _TOO_LONG if len(points) == _MOST_POINTS else _STUCK


def _on_edge(critical: _Critical, inside: Station, outside: np.ndarray) -> list[np.ndarray]:
    edges = np.clip(outside[-2:], 0, 1)
    shares = np.where(edges == outside[-2:], np.inf, (edges - inside.x[-2:]) / (outside - inside.x)[-2:])
    guess = inside.x + shares.min() * (outside - inside.x)
    x = arclength.correct(critical, guess, np.eye(len(guess))[np.argmin(shares) - 2], inside)
    return [] if x is None or shares.min() < 1e-9 else [x]


def _dataset(branch: Branch, points: list[np.ndarray], first: int) -> xr.Dataset:
    variables: dict[str, Any] = {name: ("point", [branch.parameters(x)[name] for x in points]) for name in branch.box}
    variables["state"] = (("point", "component"), [branch.whole_state(x) for x in points])
    spectra = (("point", "mode"), [branch.spectrum(x) for x in points])
    if branch.at_rest or (branch.period == 1 and branch.study.traits.discrete):
        variables["eigenvalues"] = spectra
    else:
        variables |= {"multipliers": spectra, "cycle_time": ("point", [branch.cycle_time(x) for x in points])}
    return blank_result(branch.study).assign(variables).assign_coords(point=np.arange(len(points)) - first)
