"""Slips that show only in a scan's outcome: an undefined start, and an angle or a forcing that is not declared."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.checks import Findings, terms
from jaxscan.checks.slips import periods
from jaxscan.compiler import as_written
from jaxscan.errors import listing
from jaxscan.grids import Grid, probes
from jaxscan.loops import MOST_TURNS
from jaxscan.model import Model, evaluate, noise
from jaxscan.point import System
from jaxscan.point.dynamics import traits
from jaxscan.regime import Reason, Regime
from jaxscan.store.layout import Tile, extent

_TILES = 256  # The most tiles from which points of one regime are kept.
_POINTS = 32  # The most points of one regime that are kept from one tile.
_MOVING = (Regime.UNDECIDED, Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.HYPERCHAOTIC, Regime.NOISY)
_MOST_VARIABLES = 8  # The most variables that are tried as angles.
_RUNS_AWAY = 3  # A variable that covers more turns than this in one window is no mere oscillation.
_NUDGE = 1e-6  # A relative change that leaves a singular point, and is far above rounding errors.


def undefined(model: Model, u: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, str]:
    """At which of these rows the model is undefined, and the cause and the fix for the first of them."""
    n, flows = len(model.state), not traits(model).discrete

    def equations(t: Array, u: Array, params: Array) -> Array:
        value = evaluate(model, t, u, params)
        return value + noise(model, t, u, params) if model.noise else value

    @jax.jit
    @as_written
    @jax.vmap
    def with_slopes(row: Array) -> Array:
        t, u, params = jnp.split(row, [1, 1 + n])
        return jnp.stack(jax.jvp(lambda u: equations(t[0], u, params), (u,), (jnp.ones_like(u),)))

    rows = np.column_stack([np.zeros(len(u)), u, params])
    values = probes.values(with_slopes, rows)
    # A flow needs finite derivatives for its first step. A map that returns infinity has diverged, not failed.
    lost = ~np.isfinite(values).all(axis=(1, 2)) if flows else np.isnan(values[:, 0]).any(axis=1)
    lost |= np.isnan(u).any(axis=1)
    if not lost.any():
        return lost, ""
    row, (value, slope) = rows[lost.argmax()], values[lost.argmax()]
    if computed := [name for name, x in zip(model.state, u[lost.argmax()], strict=True) if np.isnan(x)]:
        fix = "That is as it should be where no such start exists, as outside a surface of fixed energy."
        return lost, f"The computed start of {listing(computed)} is not finite there. {fix}"
    steep = np.isfinite(value).all()
    i = int(np.argmin(np.isfinite(slope if steep else value)))
    what = f"the {'rate or the noise' if model.noise else 'rate' if flows else 'next value'} of {[*model.state][i]}"
    what += " has no finite derivative" if steep else " is NaN" if np.isnan(value[i]) else " is infinite"

    # The culprit is a variable, the time or a parameter, in that order, of which a small change gives a finite value.
    names, order = ["t", *model.state, *model.params], np.r_[1 : 1 + n, 0, 1 + n : len(row)]
    nudges, batches = _NUDGE * np.where(row == 0, 1, row), np.split(order, range(probes.BATCH, len(row), probes.BATCH))
    nudged = (row + nudges * (batch[:, None] == np.arange(len(row))) for batch in batches)
    cures = order[np.isfinite(np.concatenate([probes.values(with_slopes, x)[:, int(steep), i] for x in nudged]))]
    if not len(cures):
        start = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names[1:9], row[1:], strict=False))
        fix = "Choose initial and params at which its roots, logarithms and quotients are defined."
        return lost, f"At the start of {model.name} ({start}), {what}. {fix}"
    name, x = names[cures[0]], row[cures[0]]
    removable = bool(np.isnan(value[i]))
    fixes = [f"move {name} a little off that value"] * bool(cures[0]) + ["give the limit with jnp.where"] * removable
    cause, fix = f"at {name} = {x:.6g}" + ", as 0/0 is" * removable, ", or ".join(fixes) or "shift t in that term"
    return lost, f"At the start of {model.name}, {what} {cause}, but not beside it. To mend it, {fix}."


class Sample(NamedTuple):
    """Each field has a row for each point."""

    regime: np.ndarray
    params: np.ndarray
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    end: np.ndarray
    contracts: np.ndarray  # Its largest exponent is clearly negative.


class Outcomes:
    """A bounded sample of the points that have not settled, taken while the tiles go by."""

    def __init__(self, grid: Grid, system: System, findings: Findings) -> None:
        self.grid, self.system, self.findings = grid, system, findings
        self.kept = {regime: list[Sample]() for regime in (*_MOVING, Regime.FAILED)}

    def note(self, tile: Tile, values: Mapping[str, np.ndarray]) -> None:
        grid, tile = self.grid, tile[len(tile) - len(self.grid.shape) :]  # The sweep is no dimension of the grid.
        regimes = values["regime"].reshape(extent(tile) or 1)
        if "reason" in values:  # An orbit that only waits for its input lacks no declaration.
            regimes = np.where(values["reason"].reshape(regimes.shape) == Reason.LATE_INPUT, Regime.PENDING, regimes)
        for regime, kept in self.kept.items():
            if len(kept) < _TILES and len(flat := np.flatnonzero(regimes == regime)):
                flat = flat[:: -(-len(flat) // _POINTS)]
                index = [i + part.start for i, part in zip(np.unravel_index(flat, regimes.shape), tile, strict=False)]
                rows = grid.rows(index).whole().astype(self.system.dtype).astype(float)
                names = "minimum", "maximum", "final_state", "lyapunov", "lyapunov_error"
                low, high, end, exponents, errors = (values[name].reshape(regimes.size, -1)[flat] for name in names)
                params, start = np.split(rows, [len(grid.params)], axis=1)
                contracts = exponents[:, 0] < -3 * errors[:, 0]
                kept.append(Sample(regimes.flat[flat], params, start, low, high, end, contracts))

    def _points(self, *regimes: Regime) -> Sample | None:
        kept = [points for regime in regimes for points in self.kept[regime]]
        return Sample(*map(np.concatenate, zip(*kept, strict=True))) if kept else None

    def undefined_starts(self) -> tuple[str, bool]:
        """What to do about points that failed at their very start, if any did, and whether all failures are such."""
        if (failed := self._points(Regime.FAILED)) is None:
            return "", False
        lost, advice = undefined(self.grid.model, failed.start, failed.params)
        return advice, bool(lost.all())

    def hints(self) -> Iterator[str]:
        """Warnings about what the model should have declared."""
        name, traits = self.grid.model.name, self.system.traits
        if self.system.loops and self.kept[Regime.FAILED]:
            cause = f"{name} has a while loop, and its value is NaN if that doesn't end within {MOST_TURNS:,} turns"
            yield f"{cause}. If that is why points failed, mend the loop's test, or use fori_loop with fixed bounds."
        if traits.aperiodic and not traits.noisy and (undecided := self._points(Regime.UNDECIDED)):
            period = periods.find(self.grid, self.findings, None, undecided.params[0])
            repeats = f"It repeats after {period.spelt}{period.where}, so" if period else "If its forcing is periodic,"
            fix = f"{repeats} give its period as forcing_period, which is a number or a function of p."
            yield f"{name} depends on t, and no one period was found for all points, so cycles are undecided. {fix}"
        found = dict(self._angles())
        turns = self._by_array({x: turn for x, turn in found.items() if turn.length != periods.ANY})
        if angles := ", ".join(f"{x!r}: {turn.spelt}" for x, turn in turns.items()):
            cause = f"{name} is periodic in a variable that goes round and round but is not declared as an angle"
            yield f"{cause}, so its cycles and tori can't be recognised. Add angles={{{angles}}} to the model."
        if idle := ", ".join(x for x, turn in found.items() if turn.length == periods.ANY):
            itself = "the level of " * traits.delayed  # Its change over a delay may matter.
            cause = f"Nothing in {name} depends on {itself}{idle}, which runs away and so never returns"
            fix = "If that is a phase, declare it in angles, with its circumference"
            yield f"{cause}. {fix}. Otherwise take it out of the state."

    def _by_array(self, turns: Mapping[str, periods.Period]) -> dict[str, periods.Period]:
        """The same, with a whole array in the place of its entries if the model has that period in all of them."""
        state, result = self.grid.model.state, dict(turns)
        for array in state.arrays:
            entries = state.entries(array)
            turn = next((turns[x] for x in entries if x in turns), None)
            if turn and periods.repeats(self.grid, self.findings, entries, turn.length):
                result = {x: other for x, other in result.items() if x not in entries} | {array: turn}
        return result

    def _angles(self) -> Iterator[tuple[str, periods.Period]]:
        """The variables that go round although they are not declared as angles, with their periods."""
        model = self.grid.model
        if (points := self._points(*_MOVING, Regime.FAILED)) is None:
            return
        undecided, width = points.regime[:, None] == Regime.UNDECIDED, np.nan_to_num(points.high - points.low)
        # A variable drifts if it ends at an edge of its range, and at least as far from its start as the range is wide.
        edge = np.minimum(points.high - points.end, points.end - points.low) < 0.01 * width
        drifts = undecided & edge & (np.abs(points.end - points.start) > 0.99 * width)
        drifts |= (points.regime[:, None] == Regime.FAILED) & self._one_way(points)
        suspects = drifts.any(axis=0) | bool(self.findings.primitives & terms.PERIODIC)
        suspects &= ~self.system.space.angles & ~self.system.unread
        for i in [i for i in np.argsort(-width.max(axis=0), kind="stable") if suspects[i]][:_MOST_VARIABLES]:
            name, point = [*model.state][i], drifts[:, i].argmax() if drifts[:, i].any() else width[:, i].argmax()
            turn = periods.find(self.grid, self.findings, name, points.params[point])
            if turn is None:
                continue
            # A map that wraps the variable itself is in trouble only where it converges on the seam.
            turns = np.where(undecided[:, 0], np.where(points.contracts, 0.99, 1.01), _RUNS_AWAY)
            unmeasured = (points.regime == Regime.FAILED) | (turn.length == periods.ANY)
            if np.where(unmeasured, drifts[:, i], width[:, i] > turns * turn.length).any():
                yield name, turn

    def _one_way(self, points: Sample) -> np.ndarray:
        """The variables of a flow whose rate has one sign everywhere. A failed point has no range to show a drift."""
        size, failed = self.system.size, np.flatnonzero(points.regime == Regime.FAILED)
        if self.system.traits.discrete or self.system.traits.resets or not len(failed):
            return np.zeros(size, bool)
        t, u, params = probes.on_grid(self.grid)
        rates = probes.values(self.findings.probe, t, u, np.broadcast_to(points.params[failed[0]], params.shape))
        return np.abs(np.sign(rates[:, :size]).sum(axis=0)) == len(rates)
