"""Figures of what is named or counted: regimes, periods, extinction, growth and attractors."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import ScalarFormatter

from jaxscan.errors import JaxscanError, choose
from jaxscan.plot import cells, hysteresis, labels, overlays, palette
from jaxscan.plot.canvas import Canvas
from jaxscan.plot.overlays import Curves, Overlay
from jaxscan.plot.view import View, followed
from jaxscan.regime import BOUNDED, Regime
from jaxscan.results.attractors import conserving
from jaxscan.store.reader import Source, open_result

_CONSERVED = "volume is conserved: no attractor"


def regimes(result: Source, *, ax: Any = None, curves: Curves = None, overlay: Overlay = "extinction") -> Any:
    """Map the regimes, with hatching where a variable dies out, and where the sweeps of a followed scan differ.

    `help(js.plot)` explains the arguments.
    """
    view = View(result)
    if view.followed and overlay == "extinction":
        overlay = ["extinction", "hysteresis"]
    canvas = Canvas(view, ax, curves, overlay, strip=True)
    return canvas.finish(canvas.classes(np.full(view.regime.shape, -1, np.int8), [], palette.REGIMES))


def periods(result: Source, *, ax: Any = None, curves: Curves = None, overlay: Overlay = None) -> Any:
    """Map the periods, or isospike counts, with chaos in grey. `help(js.plot)` explains the arguments."""
    view = View(result)
    period, periodic = view.sample("period"), view.regime == Regime.PERIODIC
    label = "period" if view.traits.discrete else f"{view.traits.period_counts} per cycle"
    canvas = Canvas(view, ax, curves, overlay, strip="start" in view.result.dims)
    if not (view.is_map or canvas.strip):
        return canvas.finish(_period_line(canvas, period, periodic, label))
    most = len(palette.PERIODS)
    colours, names = [*palette.PERIODS, palette.LONG_PERIOD], [*map(str, range(1, most + 1)), f">{most}"]
    key = [("periodic, no crossing", palette.UNCOUNTED)]
    key += [("" if view.is_map else f"period {name}", colour) for name, colour in zip(names, colours, strict=True)]
    images = canvas.classes(np.where(periodic, np.minimum(period, most + 1), -1), key, palette.APERIODIC)
    if view.is_map and (shown := min(int(period.max()), most + 1)):
        bar = canvas.class_bar(images[0], cells.discrete(colours[:shown], 1), label, dict(enumerate(names[:shown], 1)))
        bar.ax.tick_params(length=0)
    return canvas.finish(images)


def _period_line(canvas: Canvas, period: np.ndarray, periodic: np.ndarray, label: str) -> list[Any]:
    (ax,), y = canvas.axes, np.where(periodic, period, np.nan)
    lines = [line for row, style in zip(y[0], canvas.styles(), strict=True) for line in canvas.steps(row, **style)]
    canvas.frame_counts(lines, label)
    if period.max() > 12:
        ax.set_yscale("symlog", base=2, linthresh=1, linscale=0.5)
        ax.yaxis.set_major_formatter(ScalarFormatter())
    ax.set_ylim(-0.3 if (y == 0).any() else 0.5, max(period.max(), 1) * 1.15 + 0.5)
    return lines


def extinction(result: Source, *, ax: Any = None, curves: Curves = None, overlay: Overlay = None) -> Any:
    """Map which variables die out. `help(js.plot)` explains the arguments."""
    view = View(result)
    extinct = overlays.extinct(view)
    known = extinct.any(axis=-1) | ~np.isin(view.regime, list(palette.BLANKS))
    packed = np.ascontiguousarray(np.packbits(extinct[known], axis=-1))
    as_keys = packed.view(np.uint8 if packed.shape[1] == 1 else f"V{packed.shape[1]}").ravel()
    _, first, which, sizes = np.unique(as_keys, return_index=True, return_inverse=True, return_counts=True)
    sets = np.unpackbits(packed[first], axis=-1, count=extinct.shape[-1]).astype(bool)
    # If there are more sets of variables than colours, the commonest get one.
    common = [i for i in np.argsort(-sizes, kind="stable") if sets[i].any()][: len(palette.LOSSES)]
    common.sort(key=lambda i: (sets[i].sum(), i))
    key = [("none extinct", palette.COUNTS[0])]
    for i, colour in zip(common, palette.LOSSES, strict=False):
        key.append((view.names.extinct(np.compress(sets[i], view.components)), colour))
    table = np.where(sets.any(axis=-1), len(key), 0)
    table[common] = np.arange(1, len(key))
    codes = np.full(known.shape, -1, np.int16)
    codes[known] = table[which]
    canvas = Canvas(view, ax, curves, overlay, strip=True)
    return canvas.finish(canvas.classes(codes, [*key, ("others extinct", palette.REST)], palette.BLANKS))


def growth(view: View, component: str | None, ax: Any, curves: Curves, overlay: Overlay) -> Any:
    """Map where this unread variable grows without bound, or by default where any does."""
    growing = view.sample("growing").reshape(*view.regime.shape, -1).astype(float) > 0
    names = (
        [choose(component, view.components, "component")] if component else np.compress(view.unread, view.components)
    )
    grows = growing[..., np.isin(view.components, names)].any(axis=-1)
    subject = view.names(names[0]) if len(names) == 1 else "some variable"
    key = [("bounded", palette.COUNTS[0]), (f"{subject} grows without bound", palette.COUNTS[2])]
    canvas, unknown = Canvas(view, ax, curves, overlay, strip=True), np.isin(view.regime, list(palette.BLANKS)) & ~grows
    return canvas.finish(canvas.classes(np.where(unknown, -1, grows), key, palette.BLANKS))


def attractors(result: Source, *, ax: Any = None, curves: Curves = None, overlay: Overlay = None) -> Any:
    """Map the basins if an axis is a variable's start, or else how many attractors the starts found.

    For a followed scan with one start, it maps how the attractors of the two sweeps differ.
    `help(js.plot)` explains the arguments.
    """
    result = open_result(result)
    if "attractor" not in result and followed(result):
        view, codes, key = _sweeps(View(result))
    elif "attractor" not in result:
        advice = "Scan with a list of starts as initial=, or with a variable as an axis."
        raise JaxscanError(f"This scan had one start, so it can't tell attractors apart. {advice}")
    elif "attractors" in result and not set(result["regime"].dims) & set(np.atleast_1d(result["component"])):
        view = View(result.isel(start=0, drop=True, missing_dims="ignore"))
        most = len(palette.COUNTS)
        codes = np.minimum(view.sample("attractors"), most) - 1
        names = ["1 attractor", *(f"{n} attractors" for n in range(2, most)), f"{most} or more"]
        key = [*zip(names, palette.COUNTS, strict=True), ("none found", palette.BLANKS[Regime.DIVERGED])]
        if (none := (codes < 0) & (view.regime != Regime.PENDING)).any():
            conserved = _any_label(result) & (view.record.found is not None)  # Earlier releases did not look.
            codes[none], key = most + conserved[none], [*key, (_CONSERVED, palette.UNCOUNTED)]
    else:
        view = View(result)
        codes, key = _basins(view)
    canvas = Canvas(view, ax, curves, overlay, strip=True)
    return canvas.finish(canvas.classes(codes, key, palette.BLANKS))


def _any_label(result: xr.Dataset) -> np.ndarray:
    """Whether any start has a label, at each cell of a figure that shows one start."""
    starts = (result.isel(start=i, drop=True, missing_dims="ignore") for i in range(result.sizes.get("start", 1)))
    return functools.reduce(np.logical_or, (np.isin(View(each).regime, BOUNDED) for each in starts))


def _sweeps(both: View) -> tuple[View, np.ndarray, list[tuple[str, str]]]:
    """The view of one sweep, a code for how the two differ in each of its cells, and the key to the codes."""
    verdict = hysteresis.compare(both)
    names = ["sweeps agree", "regimes differ", "periods differ", "only the attractors differ", "a sweep has no label"]
    key = list(zip(names, [*palette.COUNTS[:3], palette.COUNTS[-1], palette.NO_VALUE], strict=True))
    codes = verdict[::2] if both.is_map else verdict[:, ::2]
    return both.first_sweep(), np.where(codes < 0, len(key) - 1, codes), key


def _basins(view: View) -> tuple[np.ndarray, list[tuple[str, str]]]:
    number, period, most = view.sample("attractor"), view.sample("period"), len(palette.SERIES)
    key = []
    for n, colour in enumerate(palette.SERIES):
        # Numbers begin anew at each parameter point, so one number may stand for several kinds of attractor.
        kinds, lengths = np.unique(view.regime[number == n]), np.unique(period[number == n])
        kind = labels.words(Regime(kinds[0]).label) if len(kinds) == 1 else ""
        kind = f"period {lengths[0]}" if len(lengths) == 1 and lengths[0] else kind
        key.append((f"{n}: {kind}" if kind else f"attractor {n}", colour))
    unnumbered = (number < 0) & ~np.isin(view.regime, list(palette.BLANKS))
    why = _CONSERVED if unnumbered.any() and conserving(view.result) else "not numbered"
    key += [(f"{most} and above", palette.REST), (why, palette.UNCOUNTED)]
    return np.where(unnumbered, most + 1, np.minimum(number, most)), key
