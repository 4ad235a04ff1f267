"""Flows with delays, against their characteristic equations, the method of steps and independent code."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.special import lambertw
from support import assert_identical, at_points, labels, reasons, table

import jaxscan as js
from jaxscan.checks import histories

slow = pytest.mark.slow
WINDOWS, WINDOW = 100, 50_000  # The windows behind a spectrum from tests/reference/delays.py, and their duration.


@js.flow(
    state={"x": 1.0},
    params={"a": 0.0, "b": -1.0, "c": 0.0, "tau": 1.0, "other": 0.0},
    delays=[lambda p: p.tau, lambda p: p.other],
)
def linear(t, u, p, past):
    return p.a * u + p.b * past[0] + p.c * past[1]


@js.flow(state={"x": 0.5}, params={"r": 1.0}, delays=[1.0], positive=True)
def hutchinson(t, u, p, past):
    return p.r * u * (1 - past[0])


def lambert(a, b, tau, count=4):
    """The largest real parts among the roots of z = a + b exp(-z tau)."""
    roots = [a + lambertw(b * tau * np.exp(-a * tau), k).real / tau for k in range(-count, count)]
    return sorted(roots, reverse=True)[:count]


def collocation(a, terms, nodes=80):
    """The same for several delays, from the generator's Chebyshev discretisation (Breda, Maset and Vermiglio, 2005)."""
    longest = max(tau for _, tau in terms)
    basis = BarycentricInterpolator(x := longest * (np.cos(np.linspace(0, np.pi, nodes)) - 1) / 2, np.eye(nodes))
    generator = basis.derivative(x)
    generator[0] = a * basis(0.0) + sum(b * basis(-tau) for b, tau in terms)
    roots = np.linalg.eigvals(generator)
    roots = roots[roots.real > -30 / longest]
    # Its eigenvalues of high frequency are no roots.
    true = np.abs(a + sum(b * np.exp(-roots * tau) for b, tau in terms) - roots) < 1e-4 * np.abs(roots)
    return np.sort(np.append(roots[true].real, [-np.inf] * 4))[::-1][:4]


def assert_right_or_unresolved(result, expected):
    values, errors = result.lyapunov.values, result.lyapunov_error.values
    resolved = values > -np.inf
    assert resolved[0]
    assert np.all(errors[~resolved] == np.inf)
    assert np.all(np.abs(values[resolved] - np.array(expected)[resolved]) <= 3 * errors[resolved]), (values, expected)


def test_the_simplest_delay_equation_has_lamberts_exponents(engine):
    result = js.scan(linear, engine=engine)
    assert labels(result) == "fixed_point"
    np.testing.assert_allclose(result.lyapunov[:2], -0.3181315, atol=1e-7)
    np.testing.assert_allclose(result.lyapunov, lambert(0, -1, 1), atol=1e-5)
    assert result.lyapunov_error.max() < 1e-4


@given(
    st.floats(0.2, 5), st.floats(0.05, 0.5), st.floats(-0.45, 0.45), st.floats(-1, 0.7), st.floats(-5, 0), st.booleans()
)
@slow
def test_two_delays_of_any_ratio_give_the_characteristic_roots(rate, b, c, decades, ratio, negative):
    tau, b = 10**decades, -b if negative else b
    params = {"a": -rate, "b": b * rate, "c": c * rate, "tau": tau, "other": tau * 10**ratio}
    result = js.scan(linear, params=params)
    assert labels(result) == "fixed_point"
    assert_right_or_unresolved(result, collocation(-rate, [(b * rate, tau), (c * rate, params["other"])]))


def test_a_delay_may_be_zero_or_far_shorter_than_a_step():
    delays = [0, 1e-300, 1e-9, 1e-3, 0.02, 0.1, 0.3]
    result = js.scan(linear, {"tau": delays})
    assert set(labels(result)) == {"fixed_point"}
    for i, tau in enumerate(delays):
        expected = lambert(0, -1, tau) if tau > 1e-100 else [-1, -np.inf, -np.inf, -np.inf]
        assert abs(result.lyapunov[i, 0] - expected[0]) < 1e-6
        assert_right_or_unresolved(result.isel(tau=i), expected)
    assert np.isfinite(result.lyapunov[-1]).all()


@slow
def test_a_strong_delay_within_the_step_is_as_accurate_as_the_tolerance():
    result = js.scan(linear, {"tau": [0.003, 0.005, 0.007]}, params={"a": 9, "b": -10}, exponents=1)
    np.testing.assert_allclose(result.lyapunov[:, 0], [lambert(9, -10, tau)[0] for tau in result.tau.values], rtol=3e-7)


def test_a_delay_that_feeds_nothing_back_adds_no_exponents():
    result = js.scan(linear, {"tau": [0.1, 1, 15]}, params={"a": -1, "b": 0})
    np.testing.assert_allclose(result.lyapunov, [[-1, -np.inf, -np.inf, -np.inf]] * 3, atol=1e-6)


def test_a_start_on_a_point_that_repels_has_its_exponents_and_no_label():
    result = js.scan(linear, params={"b": -2}, initial={"x": 0}, duration=500, max_duration=500)
    assert reasons(result) == "repelling"
    np.testing.assert_allclose(result.lyapunov, lambert(0, -2, 1), atol=5e-3)
    assert result.lyapunov_error.max() < 5e-3


def test_bad_delays_are_refused():
    with pytest.raises(js.JaxscanError, match=r"delays\[0\] of linear is -0.5 at tau = -0.5"):
        js.scan(linear, {"tau": [1, -0.5]})
    with pytest.raises(js.JaxscanError, match=r"delays\[1\] of linear is -1"):
        js.scan(linear, {"a": np.linspace(-2, -1, 200), "other": np.linspace(-1, 1e4, 200)})
    with pytest.raises(js.JaxscanError, match=r"too large for memory: its delay of 1e\+09"):
        js.scan(linear, {"tau": [1, 1e9]})
    with pytest.raises(js.JaxscanError, match=r"too large for memory.*raise dtmax"):
        js.scan(linear, dtmax=1e-9)
    with pytest.raises(js.JaxscanError, match=r"too large for memory.*fewer exponents"):
        js.scan(linear, exponents=5000)
    with pytest.raises(js.JaxscanError, match="Use Tsit5"):
        js.scan(linear, solver="Dopri8")
    for changes, message in [
        ({"delays": [-1.0]}, r"delays\[0\]"),
        ({"delays": lambda p: p.tau}, "must be a list"),
        ({"noise": lambda t, u, p: u}, "not both"),
    ]:
        with pytest.raises(js.JaxscanError, match=message):
            dataclasses.replace(linear, **changes)


@slow
def test_hutchinsons_equation_begins_to_cycle_at_half_pi_with_period_four():
    result = js.scan(hutchinson, {"r": np.pi / 2 + np.array([-0.5, -0.005, 0.005, 0.02, 3])})
    assert labels(result) == ["fixed_point"] * 2 + ["periodic"] * 3
    assert result.period.values.tolist() == [0, 0, 1, 1, 1]
    # Near the bifurcation, the period is 4 + 4 e / (pi / 2) / (3 pi - 2) at r = pi / 2 + e (Hassard et al., 1981).
    np.testing.assert_allclose(
        result.cycle_time[2:4] - 4, 16 * np.array([0.005, 0.02]) / np.pi / (3 * np.pi - 2), rtol=0.03
    )
    np.testing.assert_allclose(result.average[:, 0], 1, rtol=1e-5)  # The logarithm returns, so 1 - x has mean zero.
    assert 0 < result.minimum[-1, 0] < 1e-30


def test_the_start_may_be_one_at_which_the_present_and_the_past_cancel():
    result = js.scan(hutchinson, {"x": [0.5, 0.5 + 1e-6, 0.5 - 1e-8]})
    np.testing.assert_allclose(result.lyapunov, [lambert(0, -1, 1)] * 3, atol=1e-5)


@slow
def test_a_trough_may_be_hundreds_of_decades_deep():
    """The mean of x is one, so the cycle's time is the area under its peak.

    For large r, x rises from the trough as exp(r t), and so the peak is exp(r t - exp(r (t - 1))). Its area is e^r / r.
    """
    result = js.scan(hutchinson, params={"r": 6.5})
    assert labels(result) == "periodic"
    assert not result.extinct.any()
    assert abs(result.cycle_time / (np.exp(6.5) / 6.5) - 1) < 2e-3
    assert abs(result.lyapunov[0]) < 1e-6
    assert labels(js.scan(hutchinson, {"r": 6.5 + 1e-7 * np.arange(8)}, audit=False)) == ["periodic"] * 8


def spectrum(tau):
    """The Mackey-Glass exponents from independent code, and the standard deviations of those over one window."""
    expected = table("mackey_glass_spectra")
    return (expected[column][expected["tau"] == tau] for column in ("exponent", "deviation"))


def chance(deviations, windows):
    """Six standard errors of the gap between the table and an estimate from this many windows."""
    return 6 * deviations * np.sqrt(1 / windows + 1 / WINDOWS)


def assert_spectrum(result, tau):
    """The means over the starts agree with the table. A window at default settings is longer than the table's."""
    exponents, deviations = spectrum(tau)
    np.testing.assert_array_less(abs(result.lyapunov.mean("x") - exponents), chance(deviations, result.sizes["x"]))


def dimension(tau):
    """Kaplan and Yorke's formula, for the table's exponents."""
    exponents, _ = spectrum(tau)
    sums = np.cumsum(exponents)
    whole = np.count_nonzero(sums > 0)
    return whole - sums[whole - 1] / exponents[whole]


@slow
def test_mackey_glass_has_the_spectrum_of_independent_code(engine):
    exponents, deviations = spectrum(17)
    # Each orbit takes seconds on xla, so one will do there unless it is three deviations away.
    for count in [1, 8] if engine == "xla" else [8]:
        result = js.scan(js.models.mackey_glass, {"x": 1.2 + 1e-9 * np.arange(count)}, engine=engine)
        if (abs(result.lyapunov - exponents) < 3 * deviations).all():
            break
    assert set(labels(result)) == {"chaotic"}
    assert_spectrum(result, 17)
    assert abs(result.kaplan_yorke.mean() - dimension(17)) < 0.015  # One orbit's dimension scatters by 0.0025.


@slow
def test_the_zero_exponent_stays_near_zero_where_a_second_one_crosses_it():
    """The solver's error ε pushes two equal exponents apart, each by up to s² / (2 |ln ε|).

    The logarithm of the angle between their directions is a random walk, whose variance grows at the rate s². It is
    reflected at 0 and at ln ε, and such a walk is pushed back from each end at that rate. Here s comes from the table,
    and ε is the tolerance of these tangents, 1e-6. Neither bound depends on the errors that the scan reports.
    """
    delays, windows = [39, 39.5, 40, 40.5], 40
    times = {"duration": windows * WINDOW, "max_duration": windows * WINDOW}
    result = js.scan(js.models.mackey_glass, {"tau": delays}, params={"n": 12}, engine="simd", **times)
    assert set(labels(result)) <= {"chaotic", "hyperchaotic"}
    for tau, values, errors in zip(delays, result.lyapunov.values, result.lyapunov_error.values, strict=True):
        exponents, deviations = spectrum(tau)
        deviations[1:3] = pair = np.hypot(*deviations[1:3])  # The two in the middle mix, and so share their scatter.
        push = pair**2 * WINDOW / (2 * -np.log(1e-6))
        bounds = chance(deviations, windows) + push * np.array([0, 1, 1, 0])
        np.testing.assert_array_less(abs(values - exponents), bounds)
        assert abs(values).min() < push + 6 * pair / np.sqrt(windows)
        # The errors own up to the push, and are not inflated to do so.
        assert (abs(values) / errors).min() < 2
        np.testing.assert_array_less(errors, bounds)


@slow
def test_more_exponents_give_the_dimension_at_a_long_delay():
    result = js.scan(js.models.mackey_glass, {"x": 1.2 + 1e-9 * np.arange(4)}, params={"tau": 100}, exponents=12)
    assert set(labels(result)) == {"hyperchaotic"}
    assert_spectrum(result, 100)
    assert abs(result.kaplan_yorke.mean() - dimension(100)) < 0.35  # One orbit's scatters by 0.11, so this by 0.055.


@slow
def test_the_room_for_a_history_changes_no_result(monkeypatch):
    axes, params = {"tau": [0.5, 20, 60]}, {"a": -1, "b": -0.8}
    result = js.scan(linear, axes, params=params)
    for i, tau in enumerate(axes["tau"]):
        assert_right_or_unresolved(result.isel(tau=i), lambert(-1, -0.8, tau))
    monkeypatch.setattr(histories, "_LEAST", 2048)
    assert_identical(js.scan(linear, axes, params=params), result)
    monkeypatch.setattr(histories, "_LEAST", 256)
    monkeypatch.setattr(histories, "_MOST_NUMBERS", 256 * 32)
    with pytest.warns(js.JaxscanWarning, match="doesn't fit into memory"):
        assert reasons(js.scan(linear, axes, params=params))[::2] == ["none", "long_history"]


@slow
def test_a_trajectory_follows_the_method_of_steps():
    orbit = js.trajectory(linear, transient=0, duration=6, step=0.001)
    exact = sum((-1) ** k * np.maximum(orbit.time - k + 1, 0) ** k / math.factorial(k) for k in range(9))
    np.testing.assert_allclose(orbit.state[:, 0], exact, atol=2e-8)

    # This one outgrows its first ring on the way.
    orbit, past, x = (
        js.trajectory(js.models.mackey_glass, params={"tau": 500}, transient=0, duration=3000, step=1),
        None,
        1.2,
    )
    for start in range(0, 3000, 500):

        def field(t, x, past=past):
            y = past(t - 500) if past else 1.2
            return 0.2 * y / (1 + y**10) - 0.1 * x

        solution = solve_ivp(field, (start, start + 500), [x], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14)
        past, x = solution.sol, solution.y[0, -1]
        np.testing.assert_allclose(orbit.state[start : start + 500, 0], past(start + np.arange(500))[0], atol=1e-5)


@slow
def test_forcing_gives_the_linear_response():
    @js.flow(state={"x": 0.5}, params={"T": 3.0}, delays=[1.0], forcing_period=lambda p: p.T)
    def forced(t, u, p, past):
        return jnp.cos(2 * np.pi * t / p.T) - past[0]

    result = js.scan(forced, {"T": [0.7, 3, 100]})
    omega = 2 * np.pi / result["T"].values
    assert labels(result) == ["periodic"] * 3
    np.testing.assert_allclose(result.cycle_time, result["T"], rtol=1e-9)
    np.testing.assert_allclose(result.maximum[:, 0], 1 / np.abs(1j * omega + np.exp(-1j * omega)), rtol=1e-4)
    np.testing.assert_allclose(result.lyapunov, [lambert(0, -1, 1)] * 3, atol=1e-5)


@slow
def test_an_angle_keeps_its_past_as_it_loses_whole_turns():
    @js.flow(state={"theta": 0.5}, params={"tau": 3.0}, delays=[lambda p: p.tau], angles={"theta": 2 * np.pi})
    def oscillator(t, u, p, past):
        return 1 + 0.5 * jnp.sin(past[0] - u)

    result = js.scan(oscillator, {"tau": [0, 0.01, 1, 3, 10]})
    speed = 2 * np.pi / result.cycle_time
    np.testing.assert_allclose(speed, 1 - 0.5 * np.sin(speed * result.tau), atol=1e-8)


@slow
def test_an_orbit_that_has_not_felt_its_delay_gets_no_label():
    """It comes to rest on -0.8 long before the start's echo arrives, and its real fixed point is zero."""
    result = js.scan(linear, params={"a": -1, "b": -0.8, "tau": 600}, transient=100, duration=400, max_duration=400)
    assert labels(result) == "undecided"


@pytest.mark.slow
def test_the_units_of_the_variables_do_not_matter():
    """A loop of three stages with the gain -1 / 2, whose roots solve (z + 1)³ = -exp(-3 z) / 2 in any units."""

    @js.flow(state={"x": 1.0, "y": 0.0, "z": 0.0}, params={"a": 1.0, "b": 1.0}, delays=[3.0])
    def loop(t, u, p, past):
        x, y, z = u
        return 1 - x - past[0][2] / p.b / 2, p.a * x - y, p.b / p.a * y - z

    # So (z + 1) exp(z + 1) = e c, where c is a cube root of -1 / 2.
    cubes = 0.5 ** (1 / 3) * np.exp(1j * np.pi * np.array([1, 3, 5]) / 3)
    roots = np.sort([lambertw(np.e * c, k).real - 1 for c in cubes for k in (-1, 0, 1)])[::-1]
    found = at_points(loop, {"a": [1, 1e14, 1e-12, 1e9], "b": [1, 1e-10, 1e15, 1e18]}, exponents=2)
    assert labels(found) == ["fixed_point"] * 4
    np.testing.assert_allclose(found.lyapunov, [roots[:2]] * 4, rtol=1e-3)
