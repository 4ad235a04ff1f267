"""An interactive map: a click shows the orbit at that point, and a zoom scans the new view."""

import ast
import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure

import jaxscan.measure
from jaxscan.analysis.orbits.trajectory import trajectory
from jaxscan.cache import Cache
from jaxscan.errors import JaxscanError, JaxscanWarning, choose
from jaxscan.measure import Request
from jaxscan.model import Model, Section
from jaxscan.plot import choice, closeup, labels, lyapunov, palette, periods, regimes, transverse
from jaxscan.plot.view import View, axis, dimensions, followed, mortal
from jaxscan.regime import Regime
from jaxscan.results.spectra import has_transverse
from jaxscan.scanning import recall, rescan
from jaxscan.settings import OF_AN_ORBIT
from jaxscan.store import Record, Source, reader

_KINDS: dict[str, Any] = {"regimes": regimes, "lyapunov": lyapunov, "periods": periods}
_HINT = "Click a point to see its orbit. Zoom or pan with the toolbar to scan the new view."
_SIZE: dict[str, Any] = {"figsize": (10.4, 5.6), "dpi": 90, "layout": "constrained"}
_CLICK = 4  # The pixels by which the mouse may slip during a click. The toolbar takes five or more for a zoom.


def explore(
    result: Source,
    model: Model | None = None,
    *,
    kind: str = "regimes",
    section: Section | None = None,
    solver: object = None,
    measure: Mapping[str, Request] | None = None,
    initial: Mapping[str, Any] | None = None,
) -> "Explorer":
    """Show a plane in which a click draws that point's orbit, and a zoom scans the new view.

    In Jupyter it appears at once, and needs the extra `notebook`. Elsewhere it is a pyplot figure: call `plt.show()`.

    Args:
        result: A result with two axes, or its store's path.
        model: The model that made it, unless that is built in.
        kind: The map to show: "regimes", "lyapunov", "periods", "transverse" for a model with constraints, or a
            measurement or one of its variables by name.
        section: The section that was passed to `scan`, if one was.
        solver: The solver that was passed to `scan`, unless it is one of diffrax's own.
        measure: The measurements that were passed to `scan`, if the one to show has a function in it.
        initial: The start that was passed to `scan`, if it has a function in it. Only a zoom needs it.

    Returns:
        The explorer. Its `result` is the scan in view, its `orbit` the trajectory of the last point clicked, and its
        `figure` the matplotlib Figure.
    """
    result = reader.open_result(result)
    spanning, panel_dims = dimensions(result)
    if len(set(spanning) - set(Record.of(result.attrs).not_axes)) < 2:
        raise JaxscanError("The explorer needs a plane, and this result has no two axes. Scan two, or use js.plot.")
    if others := ", ".join(f"{dim}=0" for dim in panel_dims if not (dim == "sweep" and followed(result))):
        raise JaxscanError(f"The explorer shows one plane. Choose it, as in result.isel({others}).")
    result = result.squeeze([dim for dim, size in result["regime"].sizes.items() if size == 1])
    draw, needed = _map(result, kind, measure or {})
    arguments = recall(result, model, section, solver, initial) | needed
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        import matplotlib.pyplot as plt

        return Explorer(plt.figure(**_SIZE), result, arguments, draw)
    explorer = Explorer(_widget_figure(), result, arguments, draw)
    sys.modules["IPython"].display.display(explorer.figure.canvas)
    return explorer


def _map(result: xr.Dataset, kind: str, given: Mapping[str, Request]) -> tuple[Any, dict[str, Any]]:
    """The function that draws this kind of map, and the further arguments of `scan` that a zoom then needs."""
    calls = Record.of(result.attrs).measure
    measured = [str(name) for name, array in result.data_vars.items() if "measurement" in array.attrs]
    kinds = _KINDS | ({"transverse": transverse} if has_transverse(result) else {})
    if (kind := choose(kind, dict.fromkeys([*kinds, *calls, *measured]), "kind")) in kinds:
        return kinds[kind], {}
    variable = choice.resolve(result, kind)
    name = variable if variable in calls else max((name for name in calls if variable.startswith(f"{name}_")), key=len)
    request = given[name] if name in given else _request(name, calls[name])
    if repr(request) != calls[name]:
        raise JaxscanError(f"This scan measured {name} as {calls[name]}, not {request!r:.80}. Pass the same measure=.")
    return functools.partial(choice.variable, name=variable), {"measure": {name: request}}


def _request(name: str, text: str) -> Request:
    """A measurement from the call that a result records. Only its literals are read, and nothing is run."""
    call: Any = ast.parse(text, mode="eval").body
    try:
        options = {option.arg: ast.literal_eval(option.value) for option in call.keywords}
        variable = ast.literal_eval(call.args[0])
    except ValueError:
        message = f"The measurement {name} has a function, and a result holds no code. Pass measure=."
        raise JaxscanError(message) from None
    return getattr(jaxscan.measure, choose(call.func.id, jaxscan.measure.__all__, "measurement"))(variable, **options)


def _widget_figure() -> Figure:
    """A figure with a live canvas of its own, so that the notebook's other figures keep their backend."""
    backend = matplotlib.get_backend()
    try:
        from ipympl.backend_nbagg import Canvas, FigureManager
    except ImportError:
        raise JaxscanError("The explorer needs ipympl. Install jaxscan[notebook], and restart Jupyter.") from None
    if matplotlib.get_backend() != backend:  # importing ipympl selects it
        matplotlib.use(backend)
    canvas = Canvas(Figure(**_SIZE))
    FigureManager(canvas, 0)
    canvas.header_visible, canvas.toolbar_visible = False, True
    return canvas.figure


class Explorer:
    def __init__(self, figure: Figure, result: xr.Dataset, arguments: dict[str, Any], draw: Any) -> None:
        self.figure, self.result = figure, result
        self.orbit: xr.Dataset | None = None
        self._whole, self._arguments, self._draw = result, arguments, draw
        self._zooms = Cache[xr.Dataset](8)  # for the toolbar's back and forward buttons
        self._pressed: tuple[float, float] | None = None
        self._clicked: list[float] = []
        self._busy, self._bar = False, None

        # The notebook's toolbar floats over the left margin.
        _, left, right = np.ravel(figure.subfigures(1, 3, width_ratios=[0.09, 1, 1.1]))  # type: ignore[arg-type]
        # The maps of two sweeps lie one above the other, and move together.
        self._dims = dimensions(result)[0]
        shared: dict[str, Any] = {"sharex": True, "sharey": True, "subplot_kw": {"label": "map"}}
        self._maps = list(left.subplots(1 + followed(result), squeeze=False, **shared).flat)
        # These have fixed places: a layout engine can't measure a 3D Axes, and would move the map at every click.
        if len(closeup.read(result)) > 2:
            self._attractor = right.add_axes((0.02, 0.41, 0.55, 0.52), label="attractor", projection="3d")
        else:
            self._attractor = right.add_axes((0.14, 0.45, 0.49, 0.45), label="attractor")
        self._spectrum = right.add_axes((0.72, 0.45, 0.14, 0.45), label="spectrum")
        self._series = right.add_axes((0.14, 0.14, 0.83, 0.175), label="series")
        self._heading = right.suptitle(" \n ", fontsize="medium")
        self._status = figure.supxlabel(_HINT, fontsize="small", color="0.3")
        for ax in (self._attractor, self._spectrum, self._series):
            ax.set_axis_off()
        self._show(result)
        self._home = self._shown = self._limits(self._maps[0])
        # matplotlib holds a bound method weakly, and the user need not keep the explorer.
        figure.canvas.mpl_connect("button_press_event", lambda event: self._press(event))
        figure.canvas.mpl_connect("button_release_event", lambda event: self._release(event))

    def _ipython_display_(self) -> None:
        """Show nothing, since `explore` has already displayed the figure."""

    def _limits(self, ax: Axes) -> tuple[tuple[float, float], ...]:
        return ax.get_xlim(), ax.get_ylim()

    def _show(self, result: xr.Dataset, limits: Any = None) -> None:
        if self._bar:
            self._bar.remove()
        for ax in self._maps:
            ax.clear()
        images = self._draw(result, ax=self._maps)
        self.result, self._bar, self._rings = result, np.ravel(images)[0].colorbar, []
        across, up = self._dims
        ring = {"markersize": 9, "markerfacecolor": "none", "scalex": False, "scaley": False}
        place, strokes = (self._clicked[:1], self._clicked[1:]), (("white", 3.5), (palette.INK, 1.5))
        for ax in self._maps:
            ax.format_coord = lambda x, y: f"{across} = {x:.7g}, {up} = {y:.7g}"
            ax.label_outer()
            for layer in ax.get_children():
                layer.set_mouseover(False)  # or the pointer's readout would show colour codes
            self._rings += [ax.plot(*place, "o", color=colour, mew=width, **ring)[0] for colour, width in strokes]
            if limits:
                ax.set(xlim=limits[0], ylim=limits[1])
        for ax in self._maps:
            # Every tool sets the horizontal limits first, and then the vertical ones even if they stay as they were.
            ax.callbacks.connect("ylim_changed", lambda changed: self._refresh(changed))

    def _press(self, event: Any) -> None:
        self._pressed = (event.x, event.y) if event.inaxes in self._maps else None

    def _release(self, event: Any) -> None:
        pressed, self._pressed = self._pressed, None
        self._refresh(self._maps[0])  # a pan has ended
        still = pressed is not None and math.dist(pressed, (event.x, event.y)) <= _CLICK
        if still and event.inaxes in self._maps and event.button == MouseButton.LEFT:
            with self._working():
                self._inspect(self._maps.index(event.inaxes), event.xdata, event.ydata)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """A notebook hides what an event handler raises or prints, so trouble is shown in the figure."""
        self._busy, message = True, _HINT
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", JaxscanWarning)
                yield
            message = next((str(w.message) for w in caught if w.category is JaxscanWarning), message)
        except JaxscanError as error:
            message = str(error)
        except KeyboardInterrupt:
            message = "Interrupted."
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            raise
        finally:
            self._busy = False
            self._status.set(text=labels.plain(message), wrap=True)
            self.figure.canvas.draw_idle()

    def _announce(self, message: str) -> None:
        self._status.set_text(message)
        self.figure.canvas.draw()

    def _refresh(self, ax: Axes) -> None:
        """Bring the scan in line with the view."""
        limits = self._limits(ax)
        if self._busy or self._pressed or limits == self._shown:
            return
        with self._working():
            self._shown = limits
            whole = limits == self._home
            self._show(self._whole if whole else self._zooms.get(limits, lambda: self._scan(limits)), limits)

    def _scan(self, limits: Any) -> xr.Dataset:
        """Scan the view at the whole plane's size, but with one point per pixel at most. A coarse scan shows first."""
        sizes, ax = [self._whole.sizes[dim] for dim in self._dims], self._maps[0]
        shape = [min(n, max(int(pixels), 2)) for n, pixels in zip(sizes, ax.bbox.size, strict=True)]
        spacings: list[Any] = [np.geomspace if s == "log" else np.linspace for s in (ax.get_xscale(), ax.get_yscale())]

        def at(counts: list[int]) -> xr.Dataset:
            self._announce(f"Scanning {shape[0]} × {shape[1]} points…")
            sides = zip(self._dims, spacings, limits, counts, strict=True)
            # Each point lies in the middle of its cell.
            axes = {name: spacing(*sorted(ends), 2 * n + 1)[1::2] for name, spacing, ends, n in sides}
            if any(len(np.unique(values)) < len(values) for values in axes.values()):
                raise JaxscanError("This view is narrower than floating-point numbers can resolve. Zoom out.")
            return rescan(self._whole, self._arguments, axes)

        if min(shape) >= 64:
            self._show(at([n // 4 for n in shape]), limits)
        return at(shape)

    def _inspect(self, panel: int, *place: float) -> None:
        cell = {}
        for dim, value in zip(self._dims, place, strict=True):
            cells = axis(dim, self.result[dim].values)
            cell[dim] = cells.position[np.searchsorted(cells.edges[1:-1], value)]
        sweep = {"sweep": panel} if followed(self.result) else {}
        point = self.result.isel(cell | sweep).load()
        self._clicked = [float(point[dim]) for dim in cell]
        for ring in self._rings:
            ring.set_data(self._clicked[:1], self._clicked[1:])
        self._announce("Following the orbit…")
        self.orbit = self._trace(point)
        values = {dim: point[dim].item() for dim in cell | sweep}
        view = View(self.result)
        self._heading.set_text(f"{view.place(values, digits=9)}\n{closeup.describe(point, mortal(view))}")
        for ax in (self._attractor, self._spectrum, self._series):
            ax.clear()
            ax.set_axis_on()
        shown = [each.sel(component=closeup.read(point)) for each in (point, self.orbit)]
        closeup.attractor(self._attractor, *shown)
        closeup.series(self._series, *shown)
        closeup.spectrum(self._spectrum, point)

    def _trace(self, point: xr.Dataset) -> xr.Dataset:
        """Go on from where the scan stopped, since a long transient may lie between the start and its label."""
        given, model = self._arguments, self._arguments["model"]
        here = {name: float(point[name]) for name in self._dims}
        params = given["params"] | {name: value for name, value in here.items() if name in model.params}
        initial = given["initial"] | {name: value for name, value in here.items() if name in model.state}
        settings = {name: given.get(name) for name in (*OF_AN_ORBIT, "max_steps")}
        final, record = point["final_state"].values, Record.of(point.attrs)
        if record.computes_starts and np.isfinite(start := point["initial_state"].values).all():
            initial = dict(zip(model.state, start, strict=True))
        elif record.computes_starts:
            raise JaxscanError("This point has no orbit, since its computed start is not finite.")
        timeless = record.follow or not (record.traits.forced or record.traits.aperiodic)
        if int(point["regime"]) in (Regime.DIVERGED, Regime.FAILED):
            settings["transient"] = 0  # the way there is all there is to see
        elif record.traits.late_input:  # Only an automatic transient waits for the input to end.
            settings["transient"] = None
            if record.follow and np.isfinite(final).all():
                initial = dict(zip(model.state, final, strict=True))
        elif np.isfinite(final).all() and timeless and not model.delays:  # A result doesn't keep a history.
            # If the equations depend on time, a state means nothing without its time, which a result doesn't keep.
            # The points of a followed scan end where time may begin again.
            initial, settings["transient"] = dict(zip(model.state, final, strict=True)), 0
        return trajectory(model, params=params, initial=initial, **settings)
