"""Orbit diagrams and phase portraits."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxscan as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TURN = 2 * np.pi


def orbit(dim="time", discrete=False, angles=None, **series):
    state = np.column_stack(list(series.values()))
    coords = {"time": (dim, np.arange(len(state))), "component": list(series)}
    traits = json.dumps({"discrete": discrete, "angles": angles or {}})
    return xr.Dataset({"state": ((dim, "component"), state)}, coords, {"traits": traits})


def diagram(a, values, **attrs):
    dims = ("sweep", "a", "event")[-np.ndim(values) :]
    coords = {"a": a} | ({"sweep": ["up", "down"]} if "sweep" in dims else {})
    return xr.Dataset({"value": (dims, values)}, coords, {"model": "made_up", "observe": "x1", **attrs})


@pytest.mark.slow
def test_the_logistic_diagram_with_its_exponent():
    axes = {"a": [2.5, 3.2]}
    logistic = js.models.logistic_map
    dots, exponent = js.plot.orbit_diagram(js.orbit_diagram(logistic, axes), js.scan(logistic, axes))
    cycle = (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    assert dots.get_xydata() == pytest.approx(np.array([[2.5, 0.6], [3.2, cycle[0]], [3.2, cycle[1]]]))
    assert exponent.get_ydata() == pytest.approx([np.log(0.5), np.log(4 + 2 * 3.2 - 3.2**2) / 2], abs=1e-4)
    assert dots.axes.get_xlim() == exponent.axes.get_xlim()
    assert (dots.axes.get_ylabel(), exponent.axes.get_xlabel()) == ("$x$", "$a$")


def test_the_sweeps_of_a_diagram_are_told_apart(see):
    _, ax = plt.subplots()
    up, down = js.plot.orbit_diagram(diagram([1, 2], [[[0], [1]], [[0], [3]]], record="maxima"), ax=ax)
    assert (up.get_ydata().tolist(), down.get_ydata().tolist()) == ([0, 1], [0, 3])
    assert up.get_color() != down.get_color()
    assert up.get_markersize() > down.get_markersize()
    assert (see(up).legend, ax.get_ylabel()) == (["up", "down"], "maxima of $x_{1}$")


@pytest.mark.slow
def test_a_dense_diagram_makes_a_small_pdf():
    values = np.random.default_rng(0).random((1000, 100))
    (dots,), file = js.plot.orbit_diagram(diagram(np.arange(1000), values)), io.BytesIO()
    dots.figure.savefig(file, format="pdf")
    assert len(dots.get_xdata()) > 0.95 * values.size
    assert len(file.getvalue()) < 4 * values.size  # A vector dot takes over 15 bytes.


def test_a_diagram_without_values_is_an_empty_frame():
    (dots,) = js.plot.orbit_diagram(diagram([1, 2], np.full((2, 1), np.nan)))
    assert (dots.get_xydata().size, dots.axes.get_xlim()) == (0, (0.5, 2.5))


@pytest.mark.parametrize(
    ("axes", "attrs", "message"),
    [
        ({"a": [1, 2]}, {"model": "other"}, "diagram is of made_up, and the scan is of other"),
        ({"b": [1, 2]}, {}, "along a, and the scan along b. Scan along a"),
        ({"a": [1, 2], "b": [1, 2]}, {}, r"isel\(b=0\)"),
        ({"a": [3, 4]}, {}, "from 1 to 2, and the scan from 3 to 4"),
        ({"a": [1, 2]}, {"params": '{"a": null, "b": 2}'}, "b = 1, and the scan 2"),
        ({"a": [1, 2], "b": [3]}, {"params": '{"a": null, "b": null}'}, "b = 1, and the scan 3"),
    ],
)
def test_the_scan_of_another_system_is_refused(made_up, axes, attrs, message):
    with pytest.raises(js.JaxscanError, match=message):
        js.plot.orbit_diagram(
            diagram([1, 2], [[0], [1]], params='{"a": null, "b": 1}'), made_up(axes).assign_attrs(attrs)
        )
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("count", "variables", "shown"),
    [(1, None, "time a"), (2, None, "a b"), (3, None, "a b c"), (6, None, "a b c"), (6, ["f", "a"], "f a")],
)
def test_a_portrait_shows_the_chosen_variables(count, variables, shown):
    series = dict(zip("abcdef", np.random.default_rng(0).random((count, 9)), strict=False))
    (line,) = js.plot.portrait(orbit(**series), variables)
    drawn = line.get_data_3d() if line.axes.name == "3d" else line.get_data()
    assert np.array(drawn).tolist() == [list((series | {"time": range(9)})[name]) for name in shown.split()]
    assert (line.axes.get_ylabel(), line.get_linestyle()) == (f"${shown.split()[1]}$", "-")


@pytest.mark.slow
def test_a_map_of_one_variable_gives_its_graph():
    (dots,) = js.plot.portrait(js.trajectory(js.models.logistic_map, duration=100))
    x, y = dots.get_data()
    assert y == pytest.approx(4 * x * (1 - x))
    assert (dots.get_linestyle(), dots.axes.get_ylabel()) == ("None", "$x_{n+1}$")


def test_a_section_leaves_out_the_variable_that_it_holds_constant():
    (dots,) = js.plot.portrait(orbit("crossing", x=[1e-13, -1e-12], y=[1, 2], z=[3, 5]))
    assert (dots.get_xydata().tolist(), dots.get_linestyle()) == ([[1, 3], [2, 5]], "None")


@pytest.mark.parametrize("variables", [None, "theta", ["v", "time", "theta"]])
def test_no_line_crosses_a_wrap(variables):
    time = np.linspace(0, 20, 400)
    (line,) = js.plot.portrait(orbit(angles={"theta": TURN}, theta=time % TURN, v=np.sin(time) / 9), variables)
    drawn = np.array(line.get_data_3d() if line.axes.name == "3d" else line.get_data())
    assert np.isnan(drawn[0]).sum() == 3
    assert np.nanmax(np.abs(np.diff(drawn))) <= 1


def test_an_angle_that_swings_about_zero_stays_in_one_piece():
    time = np.linspace(0, 20, 400)
    (line,) = js.plot.portrait(orbit(angles={"theta": TURN}, theta=np.sin(time) % TURN, v=np.cos(time)))
    assert line.get_xdata() == pytest.approx(np.sin(time))


@pytest.mark.slow
def test_a_trajectory_knows_its_angles():
    assert json.loads(js.trajectory(js.models.circle_map, duration=5).attrs["traits"])["angles"] == {"theta": 1}


def test_an_orbit_at_rest_is_one_dot():
    (dot,) = js.plot.portrait(orbit(x=1 + 1e-12 * np.arange(5), y=1e-14 * np.arange(5)))
    assert (len(dot.get_xdata()), dot.get_marker()) == (1, "o")
    assert np.ptp(dot.axes.get_xlim()) > 0.01


@pytest.mark.parametrize("discrete", [False, True])
def test_neither_a_large_constant_nor_a_gap_hides_a_motion(discrete):
    (line,) = js.plot.portrait(orbit(discrete=discrete, x=np.full(300, 1e7), y=[np.nan, *np.linspace(0, 1, 299)]))
    assert np.isfinite(line.get_ydata()).sum() == 299


def test_mistakes_are_named(made_up):
    three, (_, flat) = orbit(x=[1, 2], y=[2, 1], z=[0, 1]), plt.subplots()
    for call, message in [
        (lambda: js.plot.portrait(made_up({"a": [1, 2]})), "result of js.trajectory"),
        (lambda: js.plot.portrait(three, ["x", "yy"]), "Did you mean 'y'"),
        (lambda: js.plot.portrait(three, ["x", "y", "z", "time"]), "not 4"),
        (lambda: js.plot.portrait(three, ["x", "y", "z"], ax=flat), 'projection="3d"'),
        (lambda: js.plot.portrait(three.isel(time=[])), "no points"),
        (lambda: js.plot.orbit_diagram(made_up({"a": [1, 2]})), "result of js.orbit_diagram"),
        (lambda: js.plot.orbit_diagram(diagram([1, 2], [[0], [1]]), made_up({"a": [1, 2]}), ax=flat), "two matplotlib"),
    ]:
        with pytest.raises(js.JaxscanError, match=message):
            call()
    assert plt.get_fignums() == [flat.figure.number]
    assert js.plot.portrait(three, ax=flat)[0].get_xydata().tolist() == [[1, 2], [2, 1]]
