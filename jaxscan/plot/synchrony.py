"""The figure of the transverse exponent, which for coupled copies of a system is a master stability function."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxscan.errors import JaxscanError
from jaxscan.plot import labels, palette, quantities
from jaxscan.plot.canvas import Canvas, Limits
from jaxscan.plot.overlays import Curves, Overlay
from jaxscan.plot.view import View
from jaxscan.results import spectra
from jaxscan.store import Source

_BAND = 2  # The band reaches this many standard errors to either side.
_LABEL = f"transverse exponent {labels.TRANSVERSE}"


def transverse(
    result: Source, *, limits: Limits = None, ax: Any = None, curves: Curves = None, overlay: Overlay = None
) -> Any:
    """Map the largest exponent across a model's `constraints`, with a line where it changes sign.

    Where it is negative, orbits that stray from the constraints return, so a synchronous state is stable. Along one
    axis it is a curve, with a band of two standard errors. `help(js.plot)` explains the other arguments.

    Args:
        limits: The ends of the scale. By default a map's leave out the most extreme values of each sign.
    """
    view, limits = View(result), quantities.check_limits(limits)
    if not spectra.has_transverse(view.result):
        raise JaxscanError("This result has no transverse exponent. Scan a model that declares constraints=.")
    quantities.check_split(view, limits)
    values, canvas = view.sample("transverse"), Canvas(view, ax, curves, overlay)
    return canvas.finish(_map(canvas, values, limits) if view.is_map else _curves(canvas, values, limits))


def _map(canvas: Canvas, values: np.ndarray, limits: Limits) -> list[Any]:
    view, (low, high) = canvas.view, limits or quantities.reach(values, values > 0)
    images = quantities.split(canvas, values, (low, high), _LABEL)
    crossed = [
        (ax, panel) for ax, panel in zip(canvas.axes, values, strict=True) if (panel < 0).any() and (panel > 0).any()
    ]
    for ax, panel in crossed:
        ax.contour(view.x.values, view.y.values, np.clip(panel, low, high), [0], colors=palette.INK, linewidths=0.8)
    if crossed:
        canvas.entries.append(Line2D([], [], color=palette.INK, linewidth=0.8, label="border of stability"))
    return images


def _curves(canvas: Canvas, values: np.ndarray, limits: Limits) -> list[Line2D]:
    (ax,), view, styles = canvas.axes, canvas.view, canvas.styles()
    ax.axhline(0, color=palette.INK, linewidth=0.5)
    lines = canvas.lines(list(zip(values[0], styles, strict=True)), _LABEL, limits or quantities.span(values))
    if "transverse_error" in view.result:
        for line, error, style in zip(values[0], _BAND * view.sample("transverse_error")[0], styles, strict=True):
            error = np.where(np.isfinite(error), error, np.nan)
            ax.fill_between(view.x.values, line - error, line + error, color=style["color"], alpha=0.3, linewidth=0)
        colour = styles[0]["color"] if len(styles) == 1 else palette.INK
        canvas.entries.append(Patch(color=colour, alpha=0.3, linewidth=0, label=f"± {_BAND} standard errors"))
    canvas.gaps(np.isnan(values))
    return lines
