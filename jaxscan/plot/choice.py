"""Draw any variable of a result, in the figure that fits what was measured."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap

from jaxscan.errors import JaxscanError, choose, normalise
from jaxscan.plot import categories, kneadings, quantities, spikes, synchrony, tongues
from jaxscan.plot.canvas import Canvas, Limits
from jaxscan.plot.overlays import Curves, Overlay
from jaxscan.plot.view import View
from jaxscan.regime import Regime
from jaxscan.results.spectra import has_transverse
from jaxscan.store import Source
from jaxscan.variables import BLANK

_OWN_FIGURE = {"regime": "regimes", "extinct": "extinction", "attractor": "attractors"}


def variable(
    result: Source,
    name: str,
    *,
    component: str | None = None,
    limits: Limits = None,
    log: bool = False,
    cmap: str | Colormap = "viridis",
    style: str | None = None,
    symbols: int | tuple[int, int] | None = None,
    ax: Any = None,
    curves: Curves = None,
    overlay: Overlay = None,
) -> Any:
    """Map any numerical variable of a result. `help(js.plot)` explains the other arguments.

    A rotation number is drawn as tongues with their ratios, a spike count in a colour for each count, and a kneading
    in colours that change with its symbols. Any other variable is drawn on a continuous scale, and so are the first
    two under noise. `transverse` has the figure of that name, and `growing` shows where a variable grows.

    Args:
        name: Such as "kaplan_yorke", "maximum", one of the scan's `averages` or measurements, or one that you added
            to the Dataset. The name of a spike measurement stands for its spikes per burst.
        component: The state's variable, for those that have a value for each.
        limits: The ends of the scale. Default: the least and the greatest value.
        log: Whether the scale is logarithmic. It implies `style="amounts"`.
        cmap: A matplotlib colour map, or its name. Those figures have their own in place of the default.
        style: "amounts" draws a measurement on a continuous scale, in every regime. For a kneading, "words" gives a
            legend of the commonest words, and "bands" colours them all. Default: the one that fits.
        symbols: For a kneading, how many of its first symbols to draw, or a range such as `(4, 16)`, counted from 0.
    """
    view, limits = View(result), quantities.check_limits(limits)
    name = resolve(view.result, name)
    if name == "growing" and "component" in view.result[name].dims:
        return categories.growth(view, component, ax, curves, overlay)
    chosen, label = _component(view, name, component)
    if log and limits and limits[0] <= 0:
        raise JaxscanError(f"A log scale needs limits above zero, not {limits}.")
    colours = cmap if isinstance(cmap, Colormap) else colormaps[choose(cmap, colormaps, "colour map")]
    own = None if cmap == "viridis" else colours
    attrs, values = view.result[name].attrs, view.sample(name, **chosen)
    kind = attrs.get("measurement")
    if style is not None:
        styles = ["amounts", "words", "bands"] if kind == "kneading" else ["amounts"]
        style = choose(style, styles, "style", f" for {name}")
    # Arithmetic on a variable may keep its attributes, although the result is no longer a sequence.
    if log or style == "amounts" or (kind == "kneading" and (values % 1 > 0).any()):
        kind = None
    if kind == "kneading":
        if limits:
            raise JaxscanError(f"{name} holds sequences, which have no scale. Choose a part of them with symbols=.")
        found, part = kneadings.read(view, name, values, symbols)
        canvas = Canvas(view, ax, curves, overlay, strip=True)
        return canvas.finish(kneadings.draw(canvas, found, label + part, style, own))
    if symbols is not None:
        raise JaxscanError(f"symbols chooses a part of a kneading, and {name} is not drawn as one. Leave it out.")
    if name == "transverse" and has_transverse(view.result) and not (log or style or own):
        return synchrony.transverse(view.result, limits=limits, ax=ax, curves=curves, overlay=overlay)
    values = np.where((view.regime == Regime.PENDING) | (values == attrs.get(BLANK, np.nan)), np.nan, values)
    canvas = Canvas(view, ax, curves, overlay)
    # These two figures give their colours to cycles, and noise leaves none.
    if kind == "rotation" and (view.traits.discrete or view.traits.declared["forced"]) and not view.traits.noisy:
        return canvas.finish(tongues.draw(canvas, values, label, limits, own))
    if kind == "spike count" and not (view.traits.aperiodic or view.traits.noisy):
        return canvas.finish(spikes.draw(canvas, values, label, limits, own))
    return canvas.finish(quantities.amounts(canvas, values, label, limits, colours, log))


def resolve(result: xr.Dataset, name: object) -> str:
    """The variable that a name stands for. That of a measurement with several variables may be enough."""
    known, given = list(map(str, result.data_vars)), normalise(str(name))
    parts = [each for each in known if each.startswith(f"{given}_") and "measurement" in result[each].attrs]
    if given not in known and parts:
        if f"{given}_per_burst" in parts:
            return f"{given}_per_burst"
        raise JaxscanError(f"The measurement {given} has the variables {', '.join(parts)}. Choose one of them.")
    name = choose(name, known, "variable")
    if name in _OWN_FIGURE:
        raise JaxscanError(f"{name} holds labels, not amounts. Draw it with js.plot.{_OWN_FIGURE[name]}.")
    return name


def _component(view: View, name: str, component: str | None) -> tuple[dict[str, int], str]:
    """What to select from the variable so that each point has one value, and the label of that."""
    array, chosen = view.result[name], {}
    label = view.names(name)
    if "long_name" in array.attrs:
        label = view.names.phrase(str(array.attrs["long_name"]), [name, name.rpartition("_")[0]])
    if "component" in array.dims:
        if component is None and len(view.components) > 1:
            raise JaxscanError(f"{name} has a value for each variable. Pass component={view.components[0]!r}.")
        component = choose(component or view.components[0], view.components, "component")
        chosen["component"], label = view.components.index(component), f"{label} of {view.names(component)}"
    elif component is not None:
        raise JaxscanError(f"{name} has one value for the whole state. Leave component out.")
    if extra := [dim for dim in array.dims if dim not in {*view.result["regime"].dims, "component"}]:
        raise JaxscanError(f"{name} also runs over {extra[0]}. Choose one, as in result.isel({extra[0]}=0).")
    return chosen, label
