"""Scans and orbit tools must see the same events. The expected counts come from formulas or from SciPy."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import labels

import jaxscan as js
from jaxscan.models import duffing, rossler


def circle(t, u, p):
    """It attracts to x = cos t, y = sin t."""
    x, y = u
    growth = 1 - x * x - y * y
    return growth * x - y, growth * y + x


LEVEL = js.Section(lambda u, p: u[0] - p.level)
cut_circle = js.flow(state={"x": 1.0, "y": 0.0}, params={"level": 0.5}, section=LEVEL)(circle)


@pytest.mark.slow
def test_a_section_that_the_rossler_cycle_barely_reaches():
    def velocity(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 4)

    solution = solve_ivp(
        velocity, (0, 600), [1, 1, 1], "DOP853", rtol=1e-10, atol=1e-10, events=lambda t, u: u[1] + u[2]
    )
    lowest = np.sort(solution.y_events[0][-8:, 0])[4]  # The cycle has four minima of x, and then four maxima.
    assert 0 < lowest - 4.8352 < 0.01
    for level, crossings in (4.8352, 4), (lowest - 1e-4, 4), (lowest + 1e-4, 3):
        section = js.Section(lambda u, p, level=level: u[0] - level)
        result = js.scan(rossler, params={"c": 4}, section=section)
        times = js.poincare_section(rossler, params={"c": 4}, section=section, duration=200).time.values
        assert result.period == crossings
        np.testing.assert_allclose(times[crossings:] - times[:-crossings], float(result.cycle_time), rtol=1e-4)


@pytest.mark.parametrize(("direction", "crossings"), [(1, 1), (-1, 1), (0, 2)])
def test_grazing_crossings_are_counted_at_any_depth(direction, crossings):
    depths = np.geomspace(1e-6, 0.1, 24)
    section = js.Section(LEVEL.function, direction)
    result = js.scan(cut_circle, {"level": np.r_[1 - depths, depths - 1, 1 + depths]}, section=section)
    assert result.period.values.tolist() == [crossings] * 48 + [0] * 24


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-5, 0.25))
def test_crossings_are_located_at_any_depth(decades):
    level = 1 - 10**decades
    cut = js.poincare_section(cut_circle, params={"level": level}, transient=1, duration=20, rtol=1e-11)
    np.testing.assert_allclose(cut.time, 2 * np.pi * np.arange(1, 4) - np.arccos(level), atol=1e-7)
    np.testing.assert_allclose(cut.state[:, 0], level, atol=1e-12)


@js.flow(state={"w": 1.0, "x": 1.0, "y": 0.0}, params={"b": 0.3})
def shoulder(t, u, p):
    """w tends to cos t + b cos 2t, which has a second maximum, at t = pi, exactly if b > 1/4."""
    w, x, y = u
    return -y - 4 * p.b * x * y + x + p.b * (x * x - y * y) - w, *circle(t, u[1:], p)


def test_a_maximum_is_counted_as_soon_as_it_is_born():
    b = 0.25 + np.r_[-0.01, -0.001, np.geomspace(0.001, 0.1, 14)]
    expected = np.where(b > 0.25, 2, 1)
    np.testing.assert_array_equal(js.scan(shoulder, {"b": b}).period, expected)
    diagram = js.orbit_diagram(shoulder, {"b": b}, transient=12.5 * np.pi, duration=20 * np.pi)
    np.testing.assert_array_equal(diagram["count"], 10 * expected)
    np.testing.assert_allclose(diagram.value.min("event"), np.where(b > 0.25, b - 1, b + 1), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [cut_circle, dataclasses.replace(cut_circle, section=None, defaults={"section": LEVEL})],
    ids=["own", "default"],
)
def test_observe_keeps_the_section_of_the_model(model):
    times, y = {"transient": 1, "duration": 30}, -np.sqrt(0.75)
    np.testing.assert_allclose(js.poincare_section(model, observe="y", **times).state, [[0.5, y]] * 5, atol=1e-6)
    np.testing.assert_allclose(js.orbit_diagram(model, {"level": [0.5]}, observe="y", **times).value, y, atol=1e-6)
    with pytest.warns(js.JaxscanWarning, match="no critical points"):
        np.testing.assert_allclose(js.return_map(model, observe="y", **times).current, y, atol=1e-6)
    maxima = js.orbit_diagram(model, {"level": [0.5]}, observe="y", record="maxima", **times)
    np.testing.assert_allclose(maxima.value, 1, atol=1e-6)


@js.flow(state={"x": 0.0}, params={"n": 3.0, "rate": 1.0}, forcing_period=2 * np.pi)
def driven(t, u, p):
    """It tends to sin(n t)."""
    n = jnp.round(p.n)
    return n * jnp.cos(n * t) + p.rate * (jnp.sin(n * t) - u[0])


def test_a_forced_flow_counts_the_crossings_of_a_section():
    result = js.scan(driven, {"n": [1, 2, 3, 5], "rate": [1, 2]}, section=js.Section(lambda u, p: u[0] - 0.9))
    assert result.period.values.tolist() == [[1, 1], [2, 2], [3, 3], [5, 5]]
    np.testing.assert_allclose(result.cycle_time, 2 * np.pi)
    assert js.plot.periods(result).colorbar.ax.get_ylabel().lower() == "crossings per cycle"
    plt.close("all")


@pytest.mark.parametrize("gamma", [0.22, 0.2, 0.17])
@pytest.mark.slow
def test_a_forced_cycle_is_followed_from_phase_zero(gamma):
    """SciPy confirms that the point is a cycle through phase zero with the multiplier -1."""
    found = js.bifurcation_curve(duffing, "period_doubling", {"gamma": (0.1, 0.3)}, params={"gamma": gamma}).squeeze()
    p = duffing.params | {"gamma": float(found.gamma)}

    def variational(t, state):
        (x, v), jacobian = state[:2], np.array([[0, 1], [1 - 3 * state[0] ** 2, -p["delta"]]])
        force = p["gamma"] * np.cos(p["omega"] * t) + x - x**3 - p["delta"] * v
        return [v, force, *(jacobian @ state[2:].reshape(2, 2)).flat]

    start = [*found.state.values, 1, 0, 0, 1]
    end = solve_ivp(variational, (0, float(found.cycle_time)), start, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(end[:2], found.state, atol=1e-6)
    assert np.linalg.eigvals(end[2:].reshape(2, 2)).real.min() == pytest.approx(-1, abs=1e-5)
    assert gamma != 0.22 or found.gamma == pytest.approx(0.150995, abs=1e-6)


@jax.custom_jvp
def _opaque(t, u):
    return u


_opaque.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
IGNORE_TIME = {
    "jit": lambda t, u: jax.jit(lambda t, u: u)(t, u),
    "dead code": lambda t, u: (jnp.sin(t), u)[1],
    "packed": lambda t, u: jnp.append(t, u)[1:],
    "loop": lambda t, u: jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, *c[1:]), (0, t, u))[2],
    "custom derivative": _opaque,
}


@pytest.mark.parametrize("helper", IGNORE_TIME.values(), ids=IGNORE_TIME)
@pytest.mark.slow
def test_passing_time_to_a_helper_is_no_use_of_it(helper):
    model = js.flow(state={"x": 0.5, "y": 0.0})(lambda t, u, p: circle(t, helper(t, u), p))
    result = js.scan(model)
    assert (labels(result), result.period) == ("periodic", 1)
    assert len(js.equilibria(model).equilibrium) == 1


def test_a_helper_that_uses_time_is_noticed():
    model = js.flow(state={"x": 0.5})(lambda t, u, p: jax.jit(lambda t, u: jnp.where(t > 1e6, 1 - u, -u))(t, u))
    assert js.equilibria(model).state.item() == pytest.approx(1)


class Mine(diffrax.Tsit5):
    pass


def test_verify_takes_the_solver_that_a_result_cannot_hold():
    result = js.scan(cut_circle, {"level": [0.5, 2]}, solver=Mine())
    assert js.verify(result, cut_circle, solver=Mine()).holds.all()
    assert js.verify(result, dataclasses.replace(cut_circle, defaults={"solver": Mine})).holds.all()
    with pytest.raises(js.JaxscanError, match=r"used the solver Mine.*solver="):
        js.verify(result, cut_circle)
    with pytest.raises(js.JaxscanError, match="made with Mine"):
        js.verify(result, cut_circle, solver="Dopri5")


@pytest.mark.parametrize("early_exit", [True, False])
def test_rest_on_the_section_is_no_crossing_and_costs_no_steps(early_exit):
    """Lorenz's equilibria lie on z = rho - 1. These runs need about 15,000 steps."""
    section, settings = js.Section(lambda u, p: u[2] - (p.rho - 1), 0), {"max_steps": 20_000}
    result = js.scan(js.models.lorenz, {"rho": [2, 5, 10, 15]}, section=section, early_exit=early_exit, **settings)
    assert labels(result) == ["fixed_point"] * 4
    with pytest.warns(js.JaxscanWarning, match="never crosses"):
        js.poincare_section(js.models.lorenz, params={"rho": 10}, section=section, **settings)
