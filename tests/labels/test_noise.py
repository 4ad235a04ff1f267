"""Noisy flows and maps, against closed forms and the stationary Fokker-Planck equation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats
from stationary import ANGLES, khasminskii, on_circle
from support import assert_near, labels, reasons

import jaxscan as js
from jaxscan.point import randomness

slow = pytest.mark.slow


@js.flow(state={"x": 1.0}, params={"a": -1.0, "sigma": 1.0}, noise=lambda t, u, p: p.sigma * u)
def geometric(t, u, p):
    return p.a * u


@js.flow(state={"x": 1.0}, params={"sigma": 1.0, "cubic": 1.0, "a": 1.0}, noise=lambda t, u, p: p.sigma)
def well(t, u, p):
    return p.a * u - p.cubic * u**3


@js.discrete_map(state={"x": 0.3}, params={"r": 3.835, "sigma": 0.002}, draws=1)
def logistic(u, p, xi):
    return p.r * u * (1 - u) + p.sigma * xi


def assert_unbiased(model, expected, params=None):
    """Over many starts, the bias is well within one run's error, and the scatter is what that error says."""
    first = next(iter(model.state))
    result = js.scan(model, {first: np.linspace(0.5, 1.5, 96)}, params=params)
    values, error = result.lyapunov.values[:, 0], result.lyapunov_error.values[:, 0].mean()
    assert abs(values.mean() - expected) < 0.6 * error
    assert 0.75 < values.std() / error < 1.3


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_generator_is_threefry(words):
    key, count = np.array(words, np.uint32).reshape(2, 2)
    ours = randomness.threefry(tuple(jnp.asarray(key)), *jnp.asarray(count))
    np.testing.assert_array_equal(ours, threefry_2x32(tuple(jnp.asarray(key)), count))


def test_draws_are_independent_standard_normals():
    key, counts = tuple(jnp.array([1, 2], np.uint32)), jnp.arange(20_000, dtype=np.uint32)
    draws = np.asarray(jax.jit(jax.vmap(lambda i: randomness.normal(key, i, 5, np.dtype("float32"))))(counts))
    assert min(stats.kstest(column, "norm").pvalue for column in draws.T) > 1e-3
    columns = np.hstack([draws[1:], draws[:-1], draws[1:] ** 2])
    assert np.abs(np.corrcoef(columns.T) - np.eye(15)).max() < 0.03


@pytest.mark.parametrize(("calculus", "share"), [("ito", 0.5), ("stratonovich", 0)])
@slow
def test_geometric_brownian_motion_has_its_exponent(calculus, share):
    result = js.scan(dataclasses.replace(geometric, calculus=calculus), {"a": [-2, -0.3], "sigma": [0.2, 1.5]})
    expected = result.a - share * result.sigma**2
    assert labels(result) == [["noisy"] * 2] * 2
    assert result.extinct.all()
    assert (abs(result.lyapunov - expected) < 4 * result.lyapunov_error).all()
    assert result.lyapunov_error.max() < 0.02


def test_growth_on_a_line_is_never_called_chaos():
    result = js.scan(geometric, {"x": [0, 1]}, params={"a": 1}, duration=2000, max_duration=2000)
    assert labels(result) == ["undecided", "diverged"]
    assert reasons(result)[0] == "repelling"
    assert_near(result.isel(x=0), [0.5])


def test_an_exponent_of_zero_gets_no_sign():
    result = js.scan(geometric, params={"a": 0.5}, initial={"x": 0}, duration=1000)
    assert reasons(result) == "neutral"


def test_the_double_well_is_noisy_unless_its_noise_is_zero(engine):
    result = js.scan(well, {"sigma": [1, 0]}, engine=engine)
    assert labels(result) == ["noisy", "fixed_point"]
    assert_near(result.isel(sigma=0), [-1.680395])
    assert result.lyapunov_error[0] < 0.03
    assert abs(result.lyapunov[1] + 2) < 1e-6


def test_noise_makes_a_periodic_window_chaotic(engine):
    result = js.scan(logistic, {"sigma": [0.002, 1e-9, 0]}, engine=engine)
    assert labels(result) == ["chaotic", "noisy", "periodic"]
    assert result.period.values.tolist() == [0, 0, 3]
    assert_near(result.isel(sigma=0), [0.190])


def test_random_numbers_follow_the_seed_and_the_coordinates_alone():
    def means(sigmas, **settings):
        return js.scan(well, {"sigma": sigmas}, transient=0, duration=200, **settings).average.values[:, 0]

    first = means([0.3, 0.7, 0.9])
    assert means([0.9, 2, 0.3])[::2].tolist() == first[::-2].tolist()
    assert means([0.1 + 0.2]) == pytest.approx(first[0], abs=1e-9)  # This is 0.3 but for its last bit.
    assert np.abs(means([0.3, 0.7, 0.9], seed=1) - first).min() > 1e-5
    assert abs(means([0.7 + 1e-9]) - first[1]) > 1e-4


def test_a_variable_that_only_noise_moves_off_zero_is_not_taken_for_absent():
    @js.discrete_map(state={"x": 0.3, "y": 0.0}, draws=1)
    def pair(u, p, xi):
        return 0.5 * u[0] + 0.1, 0.9 * u[1] + xi[0]

    result = js.scan(pair, exponents=1)
    assert labels(result) == "noisy"
    assert not result.extinct.any()
    np.testing.assert_allclose(result.lyapunov, np.log([0.9]), rtol=1e-6)


@slow
def test_one_iterate_on_the_critical_point_does_not_decide_the_exponent():
    result = js.scan(logistic, {"r": np.linspace(3.7, 3.8, 2000)}, dtype="float32")
    assert np.isfinite(result.lyapunov).all()


@slow
@pytest.mark.parametrize("sigma", [0.3, 1, 3])
def test_additive_noise_leaves_no_bias(sigma):
    x = np.linspace(-8, 8, 4001)
    density = np.exp((x * x - x**4 / 2) / sigma**2)
    assert_unbiased(well, density @ (1 - 3 * x * x) / density.sum(), {"sigma": sigma})


@slow
@pytest.mark.parametrize(("omega", "sigma", "bend"), [(1, 0.3, 0), (0, 4, 0), (0.5, 0.5, 0.8), (0.5, 2, 0.8)])
def test_noise_on_an_angle_leaves_no_bias(omega, sigma, bend):
    def noise(t, u, p):
        return sigma * (1 + bend * jnp.cos(u))

    model = js.flow(state={"theta": 1.0}, noise=noise, angles={"theta": 2 * np.pi})(lambda t, u, p: omega - jnp.sin(u))
    rate = -np.cos(ANGLES) - (sigma * bend * np.sin(ANGLES)) ** 2 / 2
    assert_unbiased(model, on_circle(omega - np.sin(ANGLES), (sigma * (1 + bend * np.cos(ANGLES))) ** 2, rate))


@slow
@pytest.mark.parametrize("sigma", [0.5, 1])
def test_demographic_noise_never_oversteps_zero(sigma):
    """The density is a gamma distribution, in which the mean of 1 / x is 1 / (1 - sigma^2 / 2)."""
    model = js.flow(state={"x": 1.0}, noise=lambda t, u, p: sigma * jnp.sqrt(u))(lambda t, u, p: 1 - u)
    assert_unbiased(model, -1 - sigma**2 / 8 / (1 - sigma**2 / 2))


@slow
@pytest.mark.parametrize("order", [[0, 1], [1, 0]], ids=["each its own", "each the other's"])
def test_noises_that_do_not_commute_leave_no_bias(order):
    drift = np.array([[-1.6, 2], [-1, -2]])
    model = js.flow(state={"x": 1.0, "y": 1.0}, noise=lambda t, u, p: 2 * u[np.array(order)])(lambda t, u, p: drift @ u)
    assert_unbiased(model, khasminskii(drift, [2 * np.outer(np.eye(2)[i], np.eye(2)[j]) for i, j in enumerate(order)]))


@slow
def test_a_trajectory_has_the_right_statistics_at_any_step():
    """The Ornstein-Uhlenbeck process has the variance 1 / 2, and free diffusion has increments of variance `step`."""
    for step in 0.4, 0.8:
        x = js.trajectory(well, params={"a": -1, "cubic": 0}, transient=10, duration=1e5, step=step).state.values
        assert abs(x.var() / 0.5 - 1) < 0.02
    x = js.trajectory(well, params={"a": 0, "cubic": 0}, transient=5, duration=20, step=1e-3).state.values[:, 0]
    assert abs(np.diff(x).var() / 1e-3 - 1) < 0.05
    assert np.diff(x).all()


@slow
def test_a_trajectory_is_the_orbit_that_a_scan_measures():
    point = js.scan(well, transient=0, duration=600, max_duration=600, seed=4)
    for step in 0.5, 3:
        orbit = js.trajectory(well, transient=0, duration=600, step=step, seed=4)
        np.testing.assert_allclose(orbit.state[-1], point.final_state, atol=0.02)
