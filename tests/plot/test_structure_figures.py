"""Figures, summaries and attractors of models that have a structure, or that conserve volume."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backend_bases import MouseButton, MouseEvent

import jaxscan as js
from jaxscan.plot import palette
from jaxscan.results import summary

pytestmark = pytest.mark.slow
CONSERVED = "volume is conserved: no attractor"


@js.flow(state={"x": 1.2, "y": 2.0, "a": 1.0, "q": 0.5, "n": 0.0}, params={"b": 1.5, "gain": 1.0})
def laden(t, u, p):
    """The Brusselator, which at b ≤ 2 rests with the exponent b / 2 - 1, and beside it a total and a counter."""
    x, y, a, q, _ = u
    return 1 - (p.b + 1) * x + x * x * y, p.b * x - x * x * y, q - x * a, x * a - q, p.gain * x


@js.discrete_map(state={"x": 0.3, "y": 0.3}, params={"a": 4.0, "k": 0.1}, constraints=lambda t, u, p: u[0] - u[1])
def twins(u, p):
    """At a = 4 the transverse exponent is ln 2 + ln |1 - 2 k|, which changes sign at k = 1/4."""
    x, y = p.a * u * (1 - u)
    return x + p.k * (y - x), y + p.k * (x - y)


@js.discrete_map(state={"x": 1.0, "v": 0.0}, params={"damping": 0.0}, angles={"x": 2 * np.pi})
def rotor(u, p):
    v = (1 - p.damping) * u[1] + 0.9 * jnp.sin(u[0])
    return u[0] + v, v


@pytest.fixture(scope="module")
def plane():
    return js.scan(laden, {"b": [1.0, 1.5, 3.0], "gain": [0.0, 1.0]}, initial=[{}, {"x": 2.0, "n": 50.0}], audit=False)


def test_the_figures_skip_the_forced_zeros(plane):
    shown = js.plot.lyapunov(plane.isel(start=0), limits=(-3, 1)).get_array()
    np.testing.assert_allclose(shown[:, :2], [[-0.5, -0.25]] * 2, atol=1e-3)
    assert (shown[:, 2] < -0.5).all()
    lines = js.plot.lyapunov(plane.isel(start=0, gain=1))
    np.testing.assert_allclose([line.get_ydata()[1] for line in lines], [-0.25, -0.25, -2], atol=1e-3)


def test_a_counter_tells_no_attractors_apart(plane, see):
    assert (plane.attractors == 1).all()
    picture = see(js.plot.variable(plane.isel(start=0), "growing"))
    assert picture.legend == ["bounded", "$n$ grows without bound"]
    assert picture.at(1.5, 0) != picture.at(1.5, 1)
    lines = summary.shares(plane)
    assert "Structure: a + q is conserved; nothing reads n." in lines
    assert any(line.startswith("Periods count the maxima of x") for line in lines)


def test_the_transverse_exponent_of_two_logistic_maps(see):
    k = np.linspace(0.02, 0.42, 6)
    result = js.scan(twins, {"k": k, "a": [3.99999, 4.0]}, audit=False)
    image = js.plot.transverse(result)
    assert image.norm(0) == 0.5
    assert see(image).legend == ["border of stability"]
    np.testing.assert_allclose(image.axes.collections[-1].get_paths()[0].vertices[:, 0], 0.25, atol=0.01)
    (line,) = js.plot.variable(result.isel(a=1), "transverse")
    np.testing.assert_allclose(line.get_ydata(), np.log(2 - 4 * k), atol=0.01)
    assert see(line).legend == ["± 2 standard errors"]
    assert any("transverse" in ax.get_ylabel() for ax in js.plot.overview(result).axes)

    figure = js.explore(result, twins, kind="transverse").figure
    figure.draw_without_rendering()
    for name in "button_press_event", "button_release_event":
        place = figure.axes[0].transData.transform((0.1, 4))
        figure.canvas.callbacks.process(name, MouseEvent(name, figure.canvas, *place, MouseButton.LEFT))
    bars = next(ax for ax in figure.axes if ax.get_label() == "spectrum").patches
    assert [bar.get_width() for bar in bars] == pytest.approx(np.log([2, 1.6]), abs=0.01)


def test_no_transverse_exponent_without_constraints(plane):
    with pytest.raises(js.JaxscanError, match="declares constraints="):
        js.plot.transverse(plane)


@pytest.mark.parametrize("exponents", [1, 2])
def test_only_the_undamped_column_has_no_attractor(exponents, see):
    starts = [{"x": x} for x in (0.2, 1.5, 2.5)]
    result = js.scan(rotor, {"damping": [0, 1e-7, 0.1]}, initial=starts, exponents=exponents, audit=False)
    assert (result.attractors > 0).values.tolist() == [False, True, True]
    assert (result.attractor[0] == -1).all()
    assert "Volume is conserved on 3 orbit(s), so they lie on no attractor." in summary.shares(result)
    picture = see(js.plot.attractors(result.isel(damping=[0, 2])))
    assert (picture.legend, picture.at(0, 0)) == (["1 attractor", CONSERVED], palette.UNCOUNTED)


def test_populations_conserve_volume_in_logarithms(see):
    model = js.flow(state={"x": 1.0, "y": 2.0})(lambda t, u, p: (u[0] * (1 - u[1]), 0.7 * u[1] * (u[0] - 1)))
    result = js.scan(model, {"y": [1.5, 2.0, 4.0]}, exponents=1, audit=False)
    assert (result.attractor == -1).all()
    assert see(js.plot.attractors(result)).legend == [CONSERVED]


def test_volume_that_swells_and_shrinks_by_turns():
    """The undamped rotor, with w = sinh v in place of v. The other map has an attracting circle for a > 2."""

    @js.discrete_map(state={"x": 1.0, "w": 0.0}, angles={"x": 2 * np.pi})
    def warped(u, p):
        v = jnp.arcsinh(u[1]) + 0.9 * jnp.sin(u[0])
        return u[0] + v, jnp.sinh(v)

    assert js.scan(warped, initial=[{"x": 0.2}, {"x": 2.5}], audit=False).attractors == 0
    lagged = js.discrete_map(state={"x": 0.5, "y": 0.4})(lambda u, p: (2.001 * u[0] * (1 - u[1]), u[0]))
    assert js.scan(lagged, initial=[{}, {"x": 0.55}], audit=False).attractors == 1
