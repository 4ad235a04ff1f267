"""Write names into the larger regions of a map, and beside the longer steps of a line."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy import ndimage

from jaxscan.plot.palette import INK
from jaxscan.plot.view import Axis

_PIXELS = 240  # The side of the square raster on which places are sought.
_CANDIDATES = 24  # Only so many of the largest regions are tried.
_STYLE = {"ha": "center", "color": INK, "path_effects": [withStroke(linewidth=2, foreground="white")], "clip_on": True}


def _raster(axis: Axis) -> np.ndarray:
    """The cell under each pixel."""
    edges = np.log(axis.edges) if axis.log else axis.edges
    return np.searchsorted(edges[1:-1], np.linspace(edges[0], edges[-1], 2 * _PIXELS + 1)[1::2])


def _em(ax: Axes) -> np.ndarray:
    """The font's size as a share of the panel's width and of its height."""
    return rcParams["font.size"] / 72 * ax.figure.dpi / ax.bbox.size


def _write(ax: Axes, x: float, y: float, text: str, **style: Any) -> None:
    ax.text(x, y, text, **(_STYLE | style)).set_in_layout(False)


def regions(ax: Axes, x: Axis, y: Axis, values: np.ndarray, name: Callable[[Any], str], filled: float) -> None:
    """Write `name(value)` where that value's region is roomiest, if it fills so large a share of the text's box there.

    NaN gets no text. A name is a number or a stacked fraction.
    """
    columns, rows = _raster(x), _raster(y)
    raster = values[np.ix_(rows, columns)]
    present, areas = np.unique(raster[np.isfinite(raster)], return_counts=True)
    taken = np.zeros(raster.shape, bool)
    for value in present[np.argsort(-areas, kind="stable")][:_CANDIDATES]:
        if not (text := name(value)):
            continue
        lines = text.strip("$}").replace(r"\frac{", "").split("}{")
        size = (0.55 * max(map(len, lines)) + 0.3, 0.5 + 0.55 * len(lines)) * _em(ax) * _PIXELS
        box, inside = tuple(np.ceil(size[::-1]).astype(int) | 1), raster == value
        share = ndimage.uniform_filter(inside.astype(float), box, mode="constant")
        free = inside & (share >= filled) & ~ndimage.maximum_filter(taken, box, mode="constant", cval=1)
        if free.any():
            depth = ndimage.distance_transform_edt(np.pad(inside, 1), sampling=1 / size[::-1])[1:-1, 1:-1]
            i, j = np.unravel_index(np.argmax(np.where(free, share + depth, -1)), free.shape)
            taken[max(i - box[0] // 2, 0) : i + box[0] // 2 + 1, max(j - box[1] // 2, 0) : j + box[1] // 2 + 1] = True
            place = (_at(x, (j + 0.5) / _PIXELS), _at(y, (i + 0.5) / _PIXELS))
            _write(ax, *place, text, va="center", fontsize="medium" if len(lines) > 1 else "small")


def _at(axis: Axis, share: float) -> float:
    low, high = axis.edges[[0, -1]]
    return low * (high / low) ** share if axis.log else low + (high - low) * share


def steps(ax: Axes, x: Axis, levels: np.ndarray, name: Callable[[float], str]) -> None:
    """Write `name(level)` above the longest step at each level, where there is room. `levels` has a row for each line."""
    raster = np.pad(levels[:, _raster(x)], [(0, 0), (1, 1)], constant_values=np.nan).ravel()
    starts = np.flatnonzero(raster[1:] != raster[:-1]) + 1
    lengths, em, (low, high) = np.diff(starts), _em(ax), ax.get_ylim()
    written: dict[float, np.ndarray] = {}
    for k in np.argsort(-lengths, kind="stable")[:_CANDIDATES]:
        level = raster[starts[k]]
        place = np.array([(starts[k] % (_PIXELS + 2) - 1 + lengths[k] / 2) / _PIXELS, (level - low) / (high - low)])
        crowded = any((np.abs(place - other) < 1.6 * em).all() for other in written.values())
        if lengths[k] > 1.5 and 0 <= place[1] <= 1 and level not in written and not crowded and (text := name(level)):
            written[level] = place
            _write(ax, _at(x, place[0]), level + 0.3 * em[1] * (high - low), text, va="bottom")
