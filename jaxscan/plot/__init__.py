"""Figures of a scan's result.

Every function takes a result or a store's path. The first axis is horizontal. Two axes give a map, a third axis or
several starts give panels, and one axis gives lines or a strip. The functions for one kind of figure share:

    ax: The Axes to draw in, or one for each panel. Default: a new figure.
    curves: Curves to draw over a map, as `{label: curve}`, a list or one curve. A curve is a Dataset or a dict with
        values for both axes, or a function that gives the vertical coordinate from the horizontal one.
    overlay: What to hatch: "extinction", "coexistence", a list of both, or None.

They return the image of a map or a strip, or else a list: the images of the panels, or the lines.
"""

from jaxscan.plot.categories import attractors, extinction, periods, regimes
from jaxscan.plot.quantities import lyapunov, variable
from jaxscan.plot.sheet import overview

__all__ = ["attractors", "extinction", "lyapunov", "overview", "periods", "regimes", "variable"]
