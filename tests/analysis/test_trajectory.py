"""Trajectories and Poincaré sections, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxscan as js


@js.flow(state={"x": 1.0, "v": 0.0}, params={"omega": 1.0, "damping": 0.0, "level": 0.0})
def spring(t, u, p):
    x, v = u
    return p.omega * v - p.damping * x, -p.omega * x - p.damping * v


@js.flow(state={"x": 1.0}, params={"square": 0.0, "root": 0.0})
def runaway(t, u, p):
    return p.square * u * u - p.root * jnp.sqrt(u)


LEVEL = js.Section(lambda u, p: u[0] - p.level, direction=-1)


@given(st.floats(-3, 3), st.floats(-6, 6), st.floats(0, 3), st.floats(0.01, 2))
def test_samples_are_exact_in_any_units(speed, size, transient, step):
    omega, amplitude = 10**speed, 10**size
    times = {"transient": transient / omega, "duration": 10 / omega, "step": step / omega}
    orbit = js.trajectory(spring, params={"omega": omega}, initial={"x": amplitude}, **times)
    phase = omega * orbit.time.values
    np.testing.assert_allclose(phase, transient + step * np.arange(int(10 / step + 1e-11) + 1), atol=1e-12)
    np.testing.assert_allclose(orbit.state / amplitude, np.c_[np.cos(phase), -np.sin(phase)], atol=1e-6)


@pytest.mark.parametrize("omega", [1e-4, 1, 1e4])
def test_default_times_follow_the_time_scale(omega):
    orbit = js.trajectory(spring, params={"omega": omega})
    turns = omega * np.ptp(orbit.time.values) / (2 * np.pi)
    assert 100 < turns < 10_000
    assert orbit.sizes["time"] / turns > 20


def test_a_model_without_a_time_scale_starts_at_zero():
    orbit = js.trajectory(spring, params={"omega": 0})
    assert orbit.time[0] == 0
    assert (np.diff(orbit.time) > 0).all()
    assert (orbit.state == [1, 0]).all()


def test_a_map_gives_its_iterates():
    expected = [np.array([0.1, 0.1])]
    for _ in range(300):
        x, y = expected[-1]
        expected.append(np.array([1 - 0.9 * x * x + y, 0.3 * x]))
    orbit = js.trajectory(js.models.henon_map, params={"a": 0.9}, transient=0, duration=300)
    assert orbit.state.dims == ("time", "component")
    assert orbit.component.values.tolist() == ["x", "y"]
    np.testing.assert_allclose(orbit.state, expected, atol=1e-12)
    thinned = js.trajectory(js.models.henon_map, params={"a": 0.9}, transient=5, duration=290, step=70)
    assert thinned.time.values.tolist() == [5, 75, 145, 215, 285]
    xr.testing.assert_equal(thinned.state, orbit.state.sel(time=thinned.time))


def test_a_population_comes_back_from_below_the_smallest_float():
    @js.flow(state={"x": 1.0}, positive=True)
    def trough(t, u, p):
        return -500 * jnp.sin(t) * u

    orbit = js.trajectory(trough, transient=0, duration=2 * np.pi, step=np.pi / 4)
    expected = np.exp(500 * (np.cos(orbit.time.values) - 1))
    np.testing.assert_allclose(orbit.state[:, 0], expected, rtol=1e-4, atol=1e-200)
    assert orbit.state[4, 0] == 0


def test_divergence_ends_the_orbit():
    with pytest.warns(js.JaxscanWarning, match="diverges at t = 1"):
        orbit = js.trajectory(runaway, params={"square": 1}, transient=0, duration=5, step=0.3, max_steps=5000)
    assert orbit.attrs["status"] == "diverged"
    np.testing.assert_allclose(orbit.state[:, 0], 1 / (1 - 0.3 * np.arange(4)), rtol=1e-6)
    with pytest.warns(js.JaxscanWarning, match="transient=0"):
        assert js.trajectory(js.models.henon_map, params={"a": 3}).sizes["time"] == 0


def test_a_singularity_ends_the_orbit_promptly():
    with pytest.warns(js.JaxscanWarning, match="beyond t = 2.*not smooth"):
        orbit = js.trajectory(runaway, params={"root": 1}, transient=0, duration=6, step=0.3, max_steps=10_000)
    assert orbit.attrs["status"] == "failed"
    np.testing.assert_allclose(orbit.state[:, 0], (1 - 0.15 * np.arange(7)) ** 2, atol=1e-7)


def test_the_step_budget_is_for_the_solver_not_for_the_samples():
    assert js.trajectory(spring, transient=0, duration=1, step=0.001, max_steps=100).sizes["time"] == 1001
    with pytest.warns(js.JaxscanWarning, match="max_steps"):
        assert js.trajectory(spring, transient=1e9, duration=1, max_steps=100).attrs["status"] == "out_of_steps"


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (spring, {"step": 0}, "greater than 0"),
        (spring, {"step": 2, "duration": 1}, "longer than duration"),
        (spring, {"step": 1e-12, "duration": 1}, "too many"),
        (spring, {"params": {"omeg": 1}}, "Did you mean 'omega'"),
        (spring, {"initial": [{"x": 1}, {"x": 2}]}, "one dict"),
        (js.models.henon_map, {"step": 0.5}, "iterates"),
        (np.sin, {}, "not a model"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises(js.JaxscanError, match=message):
        js.trajectory(model, **arguments)


@given(st.floats(-0.9, 0.9) | st.sampled_from([0.9999, -0.9999]))
def test_every_crossing_is_found_even_where_the_orbit_grazes(level):
    cut = js.poincare_section(spring, section=LEVEL, params={"level": level}, transient=0, duration=200 * np.pi)
    np.testing.assert_allclose(cut.time, np.arccos(level) + 2 * np.pi * np.arange(100), atol=1e-3)
    np.testing.assert_allclose(cut.state.sel(component="x"), level, atol=1e-11)


def test_crossings_match_scipy():
    def rossler(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)

    exact = solve_ivp(rossler, (0, 60), [1, 1, 1], "DOP853", events=lambda t, u: u[0], rtol=1e-12, atol=1e-12)
    both_ways = js.Section(lambda u, p: u[0], direction=0)
    cut = js.poincare_section(js.models.rossler, section=both_ways, transient=0, duration=60, rtol=1e-12)
    np.testing.assert_allclose(cut.time, exact.t_events[0], atol=1e-8)
    np.testing.assert_allclose(cut.state, exact.y_events[0], atol=1e-7)


def test_maxima_are_the_default_section():
    cut = js.poincare_section(spring, observe="v", params={"damping": 0.1}, transient=0, duration=60)
    np.testing.assert_allclose(cut.time, np.pi + np.arctan(10) + 2 * np.pi * np.arange(9), atol=1e-6)


def test_a_forced_flow_is_sampled_once_in_each_period():
    @js.flow(state={"x": 0.0}, forcing_period=2 * np.pi)
    def driven(t, u, p):
        return -u + jnp.cos(t)

    cut = js.poincare_section(driven, transient=30, duration=60)
    np.testing.assert_allclose(cut.time, 2 * np.pi * np.arange(5, 15))
    np.testing.assert_allclose(cut.state, 0.5, atol=1e-7)


def test_an_angle_crosses_once_in_each_turn():
    @js.flow(state={"theta": 1.0}, params={"level": 0.0}, angles={"theta": 2 * np.pi})
    def rotor(t, u, p):
        return 2 - jnp.sin(u)

    for level in 0, 3, 6.28:
        cut = js.poincare_section(rotor, section=js.Section(LEVEL.function), params={"level": level}, duration=100)
        assert cut.sizes["crossing"] in (27, 28)
        np.testing.assert_allclose(np.diff(cut.time), 2 * np.pi / np.sqrt(3), rtol=1e-5)


@pytest.mark.parametrize("level", [27, 9])
def test_an_orbit_at_rest_has_no_crossing_even_on_the_section(level):
    section = js.Section(lambda u, p: u[2] - level)
    with pytest.warns(js.JaxscanWarning, match=r"never crosses.*z in \[9, 9\]"):
        cut = js.poincare_section(js.models.lorenz, section=section, params={"rho": 10}, max_steps=20_000)
    assert (cut.sizes["crossing"], cut.attrs["status"]) == (0, "no_event")


def test_a_map_has_no_section():
    with pytest.raises(js.JaxscanError, match=r"js\.trajectory"):
        js.poincare_section(js.models.henon_map)
