"""Pictures of one point of a scan: its attractor, its time series and its Lyapunov spectrum."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxscan.plot import labels, legend, palette, phase
from jaxscan.regime import Regime
from jaxscan.results import spectra
from jaxscan.store import Record

_SWINGS = 20  # The number of oscillations that the time series of an aperiodic flow shows.


def describe(point: xr.Dataset, mortal: np.ndarray) -> str:
    """Such as "periodic, period 3, y extinct". Only the `mortal` variables are said to die out."""
    regime = Regime(int(point["regime"]))
    parts = [labels.words(regime.label)]
    if regime == Regime.PERIODIC and point["period"]:
        parts.append(f"period {int(point['period'])}")
    if (extinct := point["extinct"].values & mortal).any():
        parts.append(labels.Names(point.attrs).extinct(point["component"].values[extinct]))
    if "growing" in point and "component" in point["growing"].dims and (growing := point["growing"].values).any():
        parts.append(labels.Names(point.attrs).listed(point["component"].values[growing]) + " growing")
    return ", ".join(parts)


def read(result: xr.Dataset) -> list[str]:
    """The variables that the pictures show. One that only accumulates would dwarf the others."""
    unread = (Record.of(result.attrs).found or {}).get("unread", [])
    return [name for name in result["component"].values if name not in unread]


def attractor(ax: Axes, point: xr.Dataset, orbit: xr.Dataset) -> None:
    """The first two or three variables, or one variable against its past or its next value."""
    traits, regime = Record.of(point.attrs).traits, point["regime"]
    last = 1 if regime == Regime.FIXED_POINT else phase.MOST_VECTORS
    # A variable that dies out is shown at its limit, not on the way there.
    pairs = zip(phase.columns(orbit).items(), point["extinct"].values, strict=True)
    shown = [(name, np.where(extinct, 0, values[-last:])) for (name, values), extinct in pairs][:3]
    names = labels.Names(orbit.attrs)
    if last > 1 and (pair := phase.with_past(orbit, names)):
        shown = [(name, values[-last:]) for name, values in pair]
    if orbit["time"].size:
        phase.draw(ax, shown, names, traits.angles, dots=traits.discrete)
    ax.tick_params(labelsize="small")


def series(ax: Axes, point: xr.Dataset, orbit: xr.Dataset) -> None:
    """The end of the orbit: a few cycles, or enough swings to show that there is no cycle."""
    time, state = orbit["time"].values, orbit["state"].values[:, :4]
    traits, names = Record.of(point.attrs).traits, labels.Names(orbit.attrs)
    if traits.discrete:
        first = max(len(time) - max(60, 2 * int(point["period"])), 0)
    elif point["regime"] == Regime.PERIODIC and len(time):
        first = int(np.searchsorted(time, time[-1] - 4 * float(point["cycle_time"])))
    else:
        peaks = np.flatnonzero((state[1:-1, 0] > state[:-2, 0]) & (state[1:-1, 0] > state[2:, 0]))
        first = peaks[-_SWINGS] if len(peaks) > _SWINGS else 0
    style: dict[str, Any] = {"linewidth": 0.8, "marker": "." if traits.discrete else "", "markersize": 3}
    for values, name, colour in zip(state.T, orbit["component"].values, palette.LINES, strict=False):
        circle = traits.angles.get(name, 0)
        line = np.array([time[first:], phase.centred(values[first:], circle)])
        ax.plot(*phase.broken(line, [0, circle]), label=names(name), color=colour, **style)
    if point["regime"] == Regime.FIXED_POINT:
        ax.axhline(0, linewidth=0)  # gives the axis a scale other than that of the rounding errors
    ax.tick_params(labelsize="small")
    ax.set_xlabel("iterate" if traits.discrete else "time")
    legend.above(ax, ax.lines[: state.shape[1]])


def spectrum(ax: Axes, point: xr.Dataset) -> None:
    """A bar for each of the largest exponents that is no forced zero, and for any transverse one.

    They differ by orders of magnitude, so each has its value too.
    """
    free = spectra.free(point["lyapunov"].values, point["lyapunov_error"].values, Record.of(point.attrs))
    values, errors = (x[:6] for x in free)
    names = [labels.exponent(i) for i in range(len(values))]
    if spectra.has_transverse(point):
        values, errors = np.append(values[:5], point["transverse"]), np.append(errors[:5], point["transverse_error"])
        names = [*names[:5], labels.TRANSVERSE]
    rows, finite = np.arange(len(values)), np.isfinite(values)
    colours = [palette.REGIMES[Regime.CHAOTIC if value > 0 else Regime.PERIODIC] for value in values[finite]]
    ax.barh(rows[finite], values[finite], height=0.6, color=colours)
    ax.axvline(0, color=palette.INK, linewidth=0.6)
    ax.set_yticks(rows, names)
    ax.set(ylim=(len(values) - 0.4, -0.6), xticks=[0], xlabel="Lyapunov spectrum")
    for row, value, error in zip(rows.tolist(), values, errors, strict=True):
        text = "none" if np.isnan(value) else f"{value:.3g}" + (f"\n± {error:.1g}" if 0 < error < np.inf else "")
        text = re.sub("^-", "−", text.replace("inf", "∞"))
        ax.text(1.04, row, text, fontsize="small", transform=ax.get_yaxis_transform(), va="center")
