"""Pictures of one point of a scan: its attractor, its time series and its Lyapunov spectrum."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxscan.plot import labels, palette
from jaxscan.regime import Regime
from jaxscan.traits import Traits

_MOST_SAMPLES = 20_000
_SWINGS = 20  # of an aperiodic flow, in its time series


def describe(point: xr.Dataset, mortal: np.ndarray) -> str:
    """Such as "periodic, period 3, y extinct". Only the `mortal` variables are said to die out."""
    regime = Regime(int(point["regime"]))
    parts = [labels.words(regime.label)]
    if regime == Regime.PERIODIC and point["period"]:
        parts.append(f"period {int(point['period'])}")
    if (extinct := point["extinct"].values & mortal).any():
        parts.append(f"{labels.symbols(point['component'].values[extinct])} extinct")
    return ", ".join(parts)


def attractor(ax: Axes, point: xr.Dataset, orbit: xr.Dataset) -> None:
    """The first two or three variables, or one variable against its next value."""
    traits = Traits.of(point.attrs)
    state, names = orbit["state"].values[-_MOST_SAMPLES:, :3], [labels.symbol(n) for n in orbit["component"].values]
    if len(names) == 1:
        state, names = np.hstack([state[:-1], state[1:]]), [names[0], f"next {names[0]}"]
    if point["regime"] == Regime.FIXED_POINT:
        state = state[-1:]  # or the axes would magnify its rounding errors
    state = np.where(np.resize(point["extinct"].values, state.shape[1]), 0, state)  # the limit, not the way to it
    style: dict[str, Any]
    few = point["regime"] == Regime.FIXED_POINT or (traits.discrete and point["regime"] == Regime.PERIODIC)
    if few or traits.discrete or traits.angles:  # a line would cross the picture where an angle wraps
        style = {"linestyle": "", "marker": "o", "markersize": 5 if few or len(state) < 200 else 1, "mew": 0}
    else:
        style = {"linewidth": 1 if point["regime"] == Regime.PERIODIC else 0.4}
    ax.plot(*state.T, color=palette.LINES[1], **style)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")


def series(ax: Axes, point: xr.Dataset, orbit: xr.Dataset) -> None:
    """The end of the orbit: a few cycles, or enough swings to show that there is no cycle."""
    time, state = orbit["time"].values, orbit["state"].values[:, :4]
    discrete = Traits.of(point.attrs).discrete
    if discrete:
        first = max(len(time) - max(60, 2 * int(point["period"])), 0)
    elif point["regime"] == Regime.PERIODIC and len(time):
        first = int(np.searchsorted(time, time[-1] - 4 * float(point["cycle_time"])))
    else:
        peaks = np.flatnonzero((state[1:-1, 0] > state[:-2, 0]) & (state[1:-1, 0] > state[2:, 0]))
        first = peaks[-_SWINGS] if len(peaks) > _SWINGS else 0
    for values, name, colour in zip(state.T, orbit["component"].values, palette.LINES, strict=False):
        style: dict[str, Any] = {"color": colour, "linewidth": 0.8, "marker": "." if discrete else "", "markersize": 3}
        ax.plot(time[first:], values[first:], label=labels.symbol(name), **style)
    if point["regime"] == Regime.FIXED_POINT:
        ax.axhline(0, linewidth=0)  # gives the axis a scale other than that of the rounding errors
    ax.tick_params(labelsize="small")
    ax.set_xlabel("iterate" if discrete else "time")
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(handles=ax.lines[: state.shape[1]], ncols=4, frameon=False, fontsize="small", **place)


def spectrum(ax: Axes, point: xr.Dataset) -> None:
    """A bar for each of the largest exponents. They differ by orders of magnitude, so each has its value too."""
    values, errors = (point[name].values[:6] for name in ("lyapunov", "lyapunov_error"))
    rows, finite = np.arange(len(values)), np.isfinite(values)
    colours = [palette.REGIMES[Regime.CHAOTIC if value > 0 else Regime.PERIODIC] for value in values[finite]]
    ax.barh(rows[finite], values[finite], height=0.6, color=colours)
    ax.axvline(0, color=palette.INK, linewidth=0.6)
    ax.set_yticks(rows, [labels.symbol(f"lambda{row + 1}") for row in rows])
    ax.set(ylim=(len(values) - 0.4, -0.6), xticks=[0], xlabel="Lyapunov spectrum")
    for row, value, error in zip(rows.tolist(), values, errors, strict=True):
        text = "none" if np.isnan(value) else f"{value:.3g}" + (f"\n± {error:.1g}" if error > 0 else "")
        text = re.sub("^-", "−", text.replace("inf", "∞"))
        ax.text(1.04, row, text, fontsize="small", transform=ax.get_yaxis_transform(), va="center")
