"""Check the declared forcing period and circumferences against the equations, and find the true ones."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxscan.checks import Findings, parts, terms
from jaxscan.checks.structure import timing
from jaxscan.errors import JaxscanError
from jaxscan.grids import Grid, probes
from jaxscan.grids.probes import Probes
from jaxscan.model import trigger
from jaxscan.point.dynamics import traits

ANY = math.inf  # The period of a variable on which nothing depends.
_USUAL = {2 * np.pi, 1.0}  # They are tried for equations that can't be taken apart.
_ARBITRARY = math.e * 1.234567  # Only equations that ignore a variable have this period in it.
_HARMONICS = 12  # The common period of several terms is sought among the longest one's multiples, up to this one.
# Let D be the change in a value under a shift by one period, and d that under a shift by part of a period. Three probes
# in four must have D <= _SLIGHT d, which lets a period with five right digits pass. All but one must have
# D <= _GROSS d, which finds a brief pulse.
_SLIGHT, _GROSS = 1e-4, 0.05


class Period(NamedTuple):
    length: float
    where: str  # The point of the grid at which it was found, as `Grid.place` gives it.

    @property
    def spelt(self) -> str:
        """Its length as it would be typed."""
        multiples = {"np.pi": np.pi, "2 * np.pi": 2 * np.pi, "4 * np.pi": 4 * np.pi}
        return next((text for text, x in multiples.items() if math.isclose(self.length, x)), f"{self.length:.10g}")


def check(grid: Grid, findings: Findings) -> Iterator[str]:
    """Refuse what can't be meant, and yield warnings for the rest."""
    model = grid.model
    if model.forcing_period is None and not model.angles:
        return
    rows = probes.many(grid)
    if model.forcing_period is not None:
        yield from _check_forcing(grid, findings, rows)
    if model.events:
        _check_triggers(grid)
    rows = Probes(*(x[: max(len(x) // max(len(model.angles), 1), probes.BATCH)] for x in rows))
    for name, circumference in model.angles.items():
        if (wrong := _misfits(grid, findings, rows, name, circumference)).any():
            period = find(grid, findings, name, rows.params[wrong.argmax()])
            fix = f"Correct angles. If a jump at the end of the circle is meant, write {name} % {circumference:.6g}."
            if period and period.length != ANY:
                fix = f"It repeats after {period.spelt}{period.where}: give that in angles."
            cause = f"{model.name} does not repeat when {name} grows by its circumference, {circumference:.6g}"
            yield f"{cause}, so its labels and periods may be wrong. {fix}"
            return


def repeats(grid: Grid, findings: Findings, names: Iterable[str], period: float) -> bool:
    """Whether the model has this period in each of these variables."""
    rows = probes.on_grid(grid)
    return not any(_misfits(grid, findings, rows, name, period).any() for name in names)


def _check_forcing(grid: Grid, findings: Findings, rows: Probes) -> Iterator[str]:
    name = grid.model.name
    period = probes.values(findings.probe, *rows)[:, parts.columns(findings.parts, ("period",))[0]]
    if not (usable := (period > 0) & np.isfinite(period)).any():
        raise JaxscanError(f"The forcing_period of {name} must be positive and finite, not {period[0]:g}.")
    rows, period = Probes(*(x[usable] for x in rows)), period[usable]
    rows.t[::2] = max(_periods_of_terms(findings, rows, None), default=0) / period[::2]  # To cover the slowest term.
    if (wrong := _misfits(grid, findings, rows, None, period)).any():
        with np.errstate(all="ignore"):
            if not timing.Comparison(timing.of_parts(findings), rows, period).differ.any():
                return  # It repeats once an input has come or gone.
        params, given = rows.params[wrong.argmax()], period[wrong.argmax()]
        found = find(grid, findings, None, params)
        true = f", but after {found.spelt}" if found else ""
        cause = f"{name} does not repeat after its forcing_period, {given:.6g}{true}{grid.place(params)}"
        fix = "If it depends on a parameter, give a function, such as forcing_period=lambda p: 2 * jnp.pi / p.omega."
        message = f"{cause}. Correct it. {fix}"
        if wrong.mean() > 0.25:
            raise JaxscanError(message)
        yield message


def _check_triggers(grid: Grid) -> None:
    """An angle loses its whole turns now and then, which must not take it across an event's surface."""
    model = grid.model
    t, u, params = probes.scattered(len(model.params), grid.box())
    for event, name in itertools.product(model.events, model.angles):
        condition = jax.vmap(functools.partial(trigger, model, event))
        turn = model.angles[name] * (np.array([*model.state]) == name)
        if (probes.values(condition, t, u, params) * probes.values(condition, t, u + turn, params) < 0).any():
            cause = f"An event of {model.name} has a condition that is not periodic in the angle {name}"
            fix = f"Write it with a sine, or take {name} out of angles and let the reset wrap it."
            raise JaxscanError(f"{cause}. {fix}")


def _misfits(grid: Grid, findings: Findings, rows: Probes, name: str | None, period: float | np.ndarray) -> np.ndarray:
    """The probes that show that the model doesn't have this period in the variable `name`, or in t if that is None."""
    model, random = grid.model, np.random.RandomState(0)
    # Half of the phases lie up to `rows.t` periods later, since a wrong period may be too short to hold any pulse.
    phases = random.rand(len(rows.t)) * np.where(random.rand(len(rows.t)) < 0.5, 1, rows.t + 1)
    # A trigger needs only its sign to repeat in an angle, which `_check_triggers` sees to.
    columns = parts.columns(findings.parts, [role for role in parts.DYNAMICS if not (name and role == "trigger")])
    states = parts.columns(findings.parts, ("equations",) if traits(model).discrete else ("reset",))
    circles = np.zeros(columns.max() + 1)  # A new state may differ by whole turns of its angles.
    circles[states] = np.resize([period if x == name else model.angles.get(x, 0) for x in model.state], len(states))
    circles = circles[columns]

    def at(shift: float) -> np.ndarray:
        x = (phases + shift) * period
        u = np.where(np.array([*model.state]) == name, x[:, None], rows.u) if name else rows.u
        return probes.values(findings.probe, rows.t if name else x, u, rows.params)[:, columns]

    def change(shift: float) -> np.ndarray:
        difference = at(shift) - now
        return np.abs(difference - circles * np.round(difference / np.where(circles > 0, circles, 1)))

    with np.errstate(all="ignore"):
        now = at(0)
        excess = change(1) - 1e-9 * np.abs(now)
        within = np.maximum(change(0.37), change(0.71)) if (excess > 0).any() else 0
        slight, gross = ((excess > share * within).any(axis=1) for share in (_SLIGHT, _GROSS))
    # One probe may happen to lie on the edge of a pulse.
    return slight if slight.mean() > 0.25 else gross & (gross.sum() > 1)


def find(grid: Grid, findings: Findings, name: str | None, params: np.ndarray) -> Period | None:
    """The period of the model in a variable, or in t. It is None if none is found.

    It is that at `params`, unless nothing depends on the variable there, as where a forcing has the amplitude zero.
    """
    anywhere = probes.on_grid(grid) if name else probes.many(grid)
    for there in params, anywhere.params[_misfits(grid, findings, anywhere, name, _ARBITRARY).argmax()]:
        rows = anywhere._replace(params=np.broadcast_to(there, anywhere.params.shape))
        if _misfits(grid, findings, rows, name, _ARBITRARY).any():
            break
    else:
        return Period(ANY, "") if name else None
    if not findings.primitives & terms.PERIODIC:
        return None
    own = _periods_of_terms(findings, rows, [*grid.model.state].index(name) if name else None)
    multiples = [n * max(own) for n in range(1, _HARMONICS + 1)] if own else []
    common = [x for x in multiples if all(abs(x / term - round(x / term)) < 1e-6 for term in own)]
    candidates = [*common[:1], *sorted(own, reverse=True)[:4]]
    fitting = (x for x in candidates if not _misfits(grid, findings, rows, name, x).any())
    return next((Period(x, grid.place(there)) for x in fitting), None)


def _periods_of_terms(findings: Findings, rows: Probes, variable: int | None) -> set[float]:
    """The periods of the terms that are periodic in the variable, or in t, at the first of the rows."""
    if (found := terms.find(findings, (0, 0) if variable is None else (1, variable))) is None:
        return _USUAL
    with np.errstate(all="ignore"):
        periods = {float(term.period(np, *(x[0] for x in rows))) for term in found}
    return {period for period in periods if 0 < period < math.inf}
