"""Figures of scans and of orbits.

In the figure of a scan, the first axis is horizontal. Two axes give a map, and one gives lines or a strip. A third
axis, several starts or the two sweeps of a followed scan give panels. The figures of scans share these arguments.

Args:
    result: A result of `scan`, or the path of its store.
    ax: The Axes to draw in, or one for each panel. Default: a new figure.
    curves: Curves to draw over a map, as `{label: curve}`, a list or one curve. A curve is a Dataset or a dict with
        values for both axes, or a function that gives the vertical coordinate from the horizontal one.
    overlay: What to hatch: "extinction", "coexistence", "hysteresis", a list of those, or None.

They return the image of a map or a strip, or else a list: the images of the panels, or the lines.
"""

from jaxscan.plot.categories import attractors, extinction, periods, regimes
from jaxscan.plot.choice import variable
from jaxscan.plot.diagram import orbit_diagram
from jaxscan.plot.phase import portrait
from jaxscan.plot.quantities import lyapunov
from jaxscan.plot.sheet import overview
from jaxscan.plot.synchrony import transverse

# These draw scans.
__all__ = ["attractors", "extinction", "lyapunov", "overview", "periods", "regimes", "transverse", "variable"]
__all__ += ["orbit_diagram", "portrait"]  # These draw the results of the orbit tools.
