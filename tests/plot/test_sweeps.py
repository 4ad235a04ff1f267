"""Figures of followed scans."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import jaxscan as js
from jaxscan.plot import hysteresis, palette
from jaxscan.plot.hysteresis import Verdict
from jaxscan.plot.view import View
from jaxscan.regime import Regime

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
CYCLE, CHAOS = Regime.PERIODIC, Regime.CHAOTIC
# The regime, period and amplitude on the way up and on the way down.
CASES = [
    ((CYCLE, 1, 1), (CYCLE, 1, 1.0001), Verdict.SAME),
    ((CYCLE, 1, 1), (CYCLE, 1, 0.3), Verdict.ATTRACTOR),
    ((CYCLE, 1, 1), (CYCLE, 3, 1), Verdict.PERIOD),
    ((CYCLE, 1, 1), (CHAOS, 0, 1), Verdict.REGIME),
    ((CHAOS, 0, 1), (CHAOS, 0, 0.95), Verdict.SAME),
    ((CHAOS, 0, 1), (Regime.UNDECIDED, 0, 0.1), Verdict.UNKNOWN),
    ((CHAOS, 0, 1), (Regime.DIVERGED, 0, np.nan), Verdict.REGIME),
    ((Regime.DIVERGED, 0, np.nan), (Regime.DIVERGED, 0, np.nan), Verdict.SAME),
]
VERDICTS = [verdict for *_, verdict in CASES]


@pytest.fixture(scope="module")
def line(made_up):
    regime, period, size = np.array([case[:2] for case in CASES]).T
    values = {"regime": regime, "period": period, "cycle_time": period, "maximum": size[..., None]}
    values |= {"minimum": -size[..., None], "average": 0, "final_state": 1, "lyapunov": 0.1, "lyapunov_error": 0.01}
    result = made_up({"sweep": [0, 1], "a": range(len(CASES))}, **values)
    return result.assign_coords(sweep=["up", "down"]).assign_attrs(follow="a")


@pytest.fixture(scope="module")
def plane(line):
    return xr.concat([line, line], "b").assign_coords(b=[0, 1]).transpose("sweep", "a", "b", ...)


def test_sweeps_differ_only_on_evidence(line, plane):
    starts = line.expand_dims(start=[0, 1, 2], axis=2)
    for result, shape in (
        (line, (1, 2)),
        (plane, (2, 2)),
        (starts, (1, 6)),
        (plane.expand_dims(c=[0, 1], axis=3), (4, 2)),
    ):
        assert np.array_equal(hysteresis.compare(View(result)), np.broadcast_to(VERDICTS, (*shape, len(CASES))))


def test_a_plane_has_two_panels_that_mark_the_difference(plane, see):
    up, down = js.plot.regimes(plane)
    assert (up.axes.get_title(), down.axes.get_title(), up.axes.get_xlabel()) == ("up", "down", "$a$")
    picture = see(down)
    hatched = [len(picture.colours([(a - 0.5, -0.5), (a + 0.5, 1.5)])) > 1 for a in range(len(CASES))]
    assert (hatched, picture.legend[-1]) == ([verdict > 0 for verdict in VERDICTS], "sweeps differ")
    assert not js.plot.regimes(plane, overlay=["extinction"])[0].axes.patches


def test_one_sweep_is_named_and_has_nothing_to_differ_from(plane):
    assert js.plot.regimes(plane.sel(sweep="down")).axes.get_title() == "down"
    with pytest.raises(js.JaxscanError, match="keep both sweeps"):
        js.plot.periods(plane.sel(sweep="down"), overlay="hysteresis")


def test_one_axis_has_two_lines(line, see):
    up, down = js.plot.variable(line, "maximum", component="x", overlay="hysteresis")
    assert (up.get_ydata()[1], down.get_ydata()[1]) == (1, 0.3)
    assert up.get_linestyle() != down.get_linestyle()
    assert see(up).legend == ["up", "down", "diverged", "sweeps differ"]
    assert [np.nanmax(steps.get_ydata()) for steps in js.plot.periods(line)] == [1, 3]
    strip = js.plot.regimes(line, overlay=None)
    assert [label.get_text() for label in strip.axes.get_yticklabels()] == ["up", "down"]
    assert [see(strip).at(3, row) for row in (0, 1)] == [palette.REGIMES[CYCLE], palette.REGIMES[CHAOS]]


@pytest.mark.parametrize("fixture", ["line", "plane"])
def test_attractors_shows_how_the_sweeps_differ(request, see, fixture):
    picture = see(js.plot.attractors(request.getfixturevalue(fixture)))
    swatches = [patch.get_facecolor()[:3] for patch in picture.ax.get_legend().get_patches()]
    shown = [picture.legend[swatches.index(to_rgb(picture.at(a, 0)))] for a in (0, 1, 2, 3, 5)]
    assert shown == [
        "sweeps agree",
        "only the attractors differ",
        "periods differ",
        "regimes differ",
        "a sweep has no label",
    ]


@pytest.mark.slow
def test_the_overview_keeps_both_sweeps(plane):
    figure = js.plot.overview(plane.expand_dims(c=range(9), axis=3))
    assert [ax.get_title() for ax in figure.axes[:6:3]] == ["$c$ = 0, up", "$c$ = 0, down"]


def test_a_parameter_may_be_called_sweep(made_up):
    assert js.plot.regimes(made_up({"sweep": [1, 2], "a": [1, 2]})).axes.get_xlabel() == "sweep"
