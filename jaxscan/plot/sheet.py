"""The figure that sums up a scan."""

import math

import numpy as np
from matplotlib.figure import Figure

from jaxscan.plot import labels
from jaxscan.plot.canvas import new_figure
from jaxscan.plot.categories import periods, regimes
from jaxscan.plot.overlays import Curves
from jaxscan.plot.quantities import lyapunov
from jaxscan.plot.synchrony import transverse
from jaxscan.plot.view import dimensions, followed
from jaxscan.results.spectra import has_transverse
from jaxscan.store.reader import Source, open_result

_MOST_ROWS = 6  # More rows of maps would make the figure too tall to read.


def overview(result: Source, *, curves: Curves = None) -> Figure:
    """Draw the regimes, the Lyapunov exponent, the periods and any transverse exponent in a new figure, and return it.

    A third axis, several starts or two sweeps make rows. If there would be more than six, an even choice is shown.
    `help(js.plot)` explains the arguments.
    """
    result = open_result(result)
    spanning, panel_dims = dimensions(result)
    title, total = labels.Names(result.attrs).title, math.prod(result.sizes[dim] for dim in panel_dims)
    rows, across = 1, has_transverse(result)
    for dim in sorted(panel_dims, key=lambda dim: dim != "sweep"):  # Both sweeps are always shown.
        shown = min(result.sizes[dim], _MOST_ROWS // rows)
        result = result.isel({dim: np.linspace(0, result.sizes[dim] - 1, shown).round().astype(int)})
        rows *= shown
    if len(spanning) == 2:
        figure = new_figure(14.5 + 4.8 * across, 1.1 + (4.1 if rows == 1 else 3.6) * rows)
        # Thin periodic windows break up unless each point has a pixel, and a map is at least 3.6 inches wide.
        points_per_inch = max(result.sizes[dim] for dim in spanning) // 3.6
        figure.set_dpi(np.clip(points_per_inch, figure.dpi, 300 if rows == 1 else 200))
        columns = figure.subplots(rows, 3 + across, squeeze=False, gridspec_kw={"wspace": 0.05}).T
    else:
        figure = new_figure(7.5, 7.5 + 2.5 * across)
        heights = [1, 4, 1 if result.sizes.get("start", 1) > 1 else 3] + [4] * across
        columns = figure.subplots(len(heights), 1, height_ratios=heights)
    overlay = ["extinction"] + ["coexistence"] * ("attractors" in result) + ["hysteresis"] * followed(result)
    regimes(result, ax=columns[0], curves=curves, overlay=overlay)
    lyapunov(result, ax=columns[1], curves=curves)
    periods(result, ax=columns[2], curves=curves)
    if across:
        transverse(result, ax=columns[3], curves=curves)
    figure.suptitle(title + (f" ({rows} of {total:,} panels)" if rows < total else ""))
    return figure
