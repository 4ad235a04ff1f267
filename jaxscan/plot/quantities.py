"""Figures of amounts on a continuous scale: Lyapunov exponents, and any others."""

from typing import Any

import numpy as np
from matplotlib.colors import Colormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from jaxscan.errors import JaxscanError, count, number
from jaxscan.plot import labels, palette
from jaxscan.plot.canvas import Canvas, Limits
from jaxscan.plot.overlays import Curves, Overlay
from jaxscan.plot.view import View
from jaxscan.regime import Regime
from jaxscan.store import Source


def lyapunov(
    result: Source,
    *,
    exponent: int | None = None,
    limits: Limits = None,
    ax: Any = None,
    curves: Curves = None,
    overlay: Overlay = None,
) -> Any:
    """Map a Lyapunov exponent on a scale that splits at zero. `help(js.plot)` explains the other arguments.

    Args:
        exponent: Which one, from 0 for the largest. By default a map shows the largest, but on the cycles of an
            autonomous flow, where that is always zero, the second. Lines show the largest few. The zeros that a total,
            a constraint or an unread variable forces are skipped.
        limits: The ends of the scale. By default they leave out the most extreme values of each sign.
    """
    view, limits = View(result), check_limits(limits)
    known = np.atleast_1d(view.result.coords.get("exponent", 0)).tolist()
    wanted = known[0] if exponent is None else count(exponent, "exponent", at_least=0)
    if wanted not in known:
        raise JaxscanError(f"This result has no exponent {wanted}. Choose from {known[0]} to {known[-1]}.")
    values, label = view.exponent(known.index(wanted)), labels.exponent(wanted)
    known = known[: len(known) - view.forced]
    check_split(view, limits)
    canvas = Canvas(view, ax, curves, overlay)
    if not view.is_map:
        series = list(zip(values[0], canvas.styles(), strict=True))
        if exponent is None and len(series) == 1 and len(known) > 1:
            spectrum = [view.exponent(i)[0, 0] for i in range(min(len(known), 4))]
            styles = [{"color": c, "label": labels.exponent(k)} for k, c in zip(known, palette.LINES, strict=False)]
            series, label = list(zip(spectrum, styles, strict=False)), ""
        limits = limits or span(np.array([line for line, _ in series]))
        canvas.axes[0].axhline(0, color=palette.INK, linewidth=0.5)
        lines = canvas.lines(series, f"Lyapunov exponent {label}".strip(), limits)
        canvas.gaps(np.isnan(values))
        return canvas.finish(lines)

    has_zero = view.traits.zero_exponents == 1
    if exponent is None and has_zero and known[:2] == [0, 1] and (cycles := view.regime == Regime.PERIODIC).any():
        values = np.where(cycles, view.exponent(1), values)
        label += f" ({labels.exponent(1)} on cycles)"
    growing = (view.regime == Regime.HYPERCHAOTIC) | ((view.regime == Regime.CHAOTIC) & (wanted == 0))
    return canvas.finish(split(canvas, values, limits or reach(values, growing), f"Lyapunov exponent {label}"))


def check_split(view: View, limits: Limits) -> None:
    if view.is_map and limits and not limits[0] < 0 < limits[1]:
        raise JaxscanError(f"The scale splits at zero, so limits must lie on both sides of it, not at {limits}.")


def split(canvas: Canvas, values: np.ndarray, limits: tuple[float, float], label: str) -> list[Any]:
    """A map of exponents, on a scale that has zero in its middle."""
    low, high = limits
    canvas.gaps(np.isnan(values))
    images, bar = canvas.field(values, palette.EXPONENTS, TwoSlopeNorm(0, low, high), label)
    halves = (MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ends) for ends in ((low, 0), (0, high)))
    ticks = [tick for tick in np.unique(np.concatenate(list(halves))) if low <= tick <= high]
    bar.set_ticks(ticks, labels=[labels.number(tick) for tick in ticks])
    return images


def span(lines: np.ndarray) -> Limits:
    """Near a superstable orbit an exponent plunges without bound. Following it would flatten all the rest."""
    finite = lines[np.isfinite(lines)]
    if finite.size and finite.min() < (floor := 2 * np.quantile(finite, 0.05) - max(finite.max(), 0)) < 0:
        top = max(finite.max(), 0)
        return floor, top + 0.05 * (top - floor)
    return None


def reach(values: np.ndarray, growing: np.ndarray) -> tuple[float, float]:
    """The ends of the scale, one for each sign. Positive values count only where `growing`, so noise stays pale."""
    finite = np.isfinite(values)
    sides = -values[finite & (values < 0)], values[finite & growing & (values > 0)]
    low, high = (float(np.quantile(side, q)) if side.size else 0 for side, q in zip(sides, (0.99, 0.999), strict=True))
    return -(max(low, high / 20) or 1), max(high or low, low / 100) or 1


def amounts(canvas: Canvas, values: np.ndarray, label: str, limits: Limits, cmap: Colormap, log: bool) -> list[Any]:
    """Lines, or a map on a continuous scale."""
    if not canvas.view.is_map:
        canvas.axes[0].set_yscale("log" if log else "linear")
        lines = canvas.lines(list(zip(values[0], canvas.styles(), strict=True)), label, limits)
        canvas.gaps(np.isnan(values))
        return lines
    canvas.gaps(np.isnan(values))
    norm = (LogNorm if log else Normalize)(*(limits or extent(values[values > 0] if log else values)))
    return canvas.field(values, cmap, norm, label)[0]


def check_limits(limits: Any) -> Limits:
    if limits is None:
        return None
    if np.shape(limits) != (2,):
        raise JaxscanError(f"limits must be a pair (low, high), not {limits!r:.60}.")
    low = number(limits[0], "The lower limit")
    return low, number(limits[1], "The upper limit", above=low)


def extent(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest finite value, moved apart if they are the same."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (1, 1)
    return (low, high) if low < high else (low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2)
