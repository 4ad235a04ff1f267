"""Choose a part of a result and a kind of figure, and save it."""

import re
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr

from jaxscan import plot
from jaxscan.cli import spelling
from jaxscan.errors import JaxscanError
from jaxscan.store import Record

SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_KINDS = ("overview", "regimes", "lyapunov", "periods", "extinction", "attractors", "transverse")
# These variables hold labels rather than amounts, so each has a figure of its own.
_DRAWN_BY = {"regime": "regimes", "period": "periods", "extinct": "extinction", "attractor": "attractors"}


def select(result: xr.Dataset, choices: Sequence[str]) -> xr.Dataset:
    """Each choice is NAME=VALUE. Along an axis it takes the nearest value, which the figure's title shows."""
    for choice in choices:
        key, equals, value = choice.partition("=")
        if not equals:
            raise JaxscanError(f"--select needs a dimension and a value, as in --select start=0, not {choice!r:.60}.")
        dim = spelling.name(key, map(str, result.dims), "dimension", " in --select")
        values = result[dim].values
        if dim in ("start", "exponent") or values.dtype.kind not in "iuf":
            labels = list(map(str, values))
            position = labels.index(spelling.name(value, labels, dim, " in --select"))
        else:
            wanted = spelling.number(value, f"{dim} in --select")
            position = int(np.abs(values - wanted).argmin())
            if not (values.min() <= wanted <= values.max() or np.isclose(wanted, values[position], atol=0)):
                raise JaxscanError(f"{dim} runs from {values.min():g} to {values.max():g}. Select a value in between.")
        result = result.isel({dim: position if dim in result["regime"].dims else [position]})
    return result


def _draw(result: xr.Dataset, kind: str) -> object:
    measured = Record.of(result.attrs).measure
    kind = spelling.name(kind, dict.fromkeys([*_KINDS, *map(str, result.data_vars), *measured]), "kind of figure")
    kind = _DRAWN_BY.get(kind, kind)
    if kind in _KINDS and not (kind == "transverse" and kind in result):  # That variable may be the user's own.
        return getattr(plot, kind)(result)
    if kind in result and result[kind].sizes.get("exponent") == 1:
        result = result.squeeze("exponent")
    return plot.variable(result, kind)


def save(result: xr.Dataset, kind: str, path: Path) -> None:
    matplotlib.use("agg")  # This backend opens no window, so it needs no display.
    import matplotlib.pyplot as plt

    try:
        _draw(result, kind)
        plt.gcf().savefig(path, dpi="figure" if kind == "overview" else 300)
    except JaxscanError as error:
        # The plotting functions advise in terms of Python calls. Here the same is done with --select.
        advice = re.sub(r"result\.isel\(\{?'?([^=':]+)[=':].*\)|(component)='.+'", r"--select \1\2=VALUE", str(error))
        raise JaxscanError(advice) from error
    finally:
        plt.close("all")
