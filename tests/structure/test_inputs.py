"""Inputs that come late or die away, and forcing whose period is not declared."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw
from support import labels, reasons

import jaxscan as js


@js.flow(state={"x": 1.2, "y": 2.0}, params={"onset": 10.0, "first": 1.5, "last": 3.0, "fading": 0.0})
def stimulated(t, u, p):
    """The Brusselator rests at b = 1.5, with the exponent -0.25. At b = 3 SciPy gives it a cycle of 7.15692."""
    (x, y), b = u, jnp.where(t > p.onset, p.last, p.first) + p.fading * jnp.exp(-t)
    return 1 - (b + 1) * x + x * x * y, b * x - x * x * y


def test_the_label_is_that_after_the_input(engine):
    points = {"onset": [10, 1e4, 0, 1e4], "first": [1.5, 1.5, 3, 3], "last": [3, 3, 3, 1.5], "fading": [0, 0, 1, 1]}
    result = js.scan(stimulated, points=points, engine=engine)
    assert labels(result) == ["periodic"] * 3 + ["fixed_point"]
    np.testing.assert_allclose(result.cycle_time[:3], 7.15692, rtol=1e-6)
    np.testing.assert_allclose(result.lyapunov[3], -0.25, rtol=1e-4)


@pytest.mark.slow
def test_times_that_are_given_reach_an_input_only_if_they_leave_room():
    axes = {"onset": [90, 2000, 1e6]}
    result = js.scan(stimulated, axes, transient=100, duration=500)
    assert (labels(result), reasons(result)[2]) == (["periodic", "periodic", "undecided"], "late_input")
    fixed = js.scan(stimulated, axes, transient=100, duration=500, max_duration=500)
    assert labels(fixed) == ["periodic", "undecided", "undecided"]
    np.testing.assert_allclose(fixed.final_state[1:], [[1, 1.5]] * 2, rtol=1e-6)


def test_a_window_that_is_given_measures_the_response_within_it():
    """The Brusselator starts at its rest, and b falls from 3 to 1.5 at t = 10. Its y has been at 3 until then."""
    settings = {"params": {"first": 3, "last": 1.5}, "initial": {"x": 1, "y": 3}, "early_exit": False}
    point = js.scan(stimulated, transient=0, duration=400, **settings)
    assert (labels(point), point.maximum[1].item()) == ("fixed_point", pytest.approx(3))


@js.flow(state={"x": 0.3}, params={"omega": 1.0, "onset": 0.0, "force": 1.0})
def filtered(t, u, p):
    """In the end x = force (sin ωt - ω cos ωt) / (1 + ω²)."""
    return jnp.where(t > p.onset, p.force * jnp.sin(p.omega * t), 0.3) - u


def test_a_forcing_is_found_with_its_frequency_as_an_axis_and_a_late_start(engine):
    omega = np.array([0.5, 3])
    result = js.scan(filtered, {"onset": [0, 0.4, 5000], "omega": omega}, engine=engine)
    assert (labels(result), result.period.values.tolist()) == ([["periodic"] * 2] * 3, [[1, 1]] * 3)
    np.testing.assert_allclose(result.cycle_time, [2 * np.pi / omega] * 3, rtol=1e-9)
    np.testing.assert_allclose(result.final_state[..., 0], [-omega / (1 + omega**2)] * 3, rtol=1e-5)


def test_a_forcing_of_no_strength_or_no_frequency_leaves_a_rest():
    result = js.scan(filtered, points={"omega": [0, 1, 2], "force": [1, 0, 1], "onset": [1, 1, 1]})
    assert labels(result) == ["fixed_point", "fixed_point", "periodic"]


@pytest.mark.slow
def test_a_declared_forcing_may_be_ramped_up():
    model = js.flow(state={"x": 0.0}, forcing_period=2 * np.pi)(lambda t, u, p: jnp.tanh(t / 3000) * jnp.sin(t) - u)
    point = js.scan(model)
    assert labels(point) == "periodic"
    assert point.maximum.item() == pytest.approx(0.5**0.5, rel=1e-4)


@pytest.mark.slow
def test_a_rotation_number_stays_per_unit_of_time_without_a_declared_period():
    """By Adler's equation, the phase locks to the drive if K > 0.2, and else slips at the rate √(0.2² - K²)."""
    model = js.flow(state={"theta": 0.0}, params={"K": 1.0}, angles={"theta": 2 * np.pi})(
        lambda t, u, p: 1.2 + p.K * jnp.sin(t - u)
    )
    result = js.scan(model, {"K": [0.1, 0.5]}, measure={"turns": js.measure.rotation("theta")})
    assert labels(result) == ["quasiperiodic", "periodic"]
    np.testing.assert_allclose(2 * np.pi * result.turns, [1 + 0.03**0.5, 1], rtol=1e-3)


@pytest.mark.slow
def test_a_total_has_the_value_that_its_doses_leave():
    """An infusion adds `dose` and a bolus adds 1. Then x' = y - x² rests where x + x² is the total."""
    bolus = js.Event(lambda t, u, p: t - 50, lambda t, u, p: (u[0] + 1, u[1]))

    def pool(t, u, p):
        return u[1] - u[0] ** 2 + jnp.where(abs(t - 3000) < 0.5, p.dose, 0), u[0] ** 2 - u[1]

    result = js.scan(js.flow(state={"x": 1.0, "y": 0.0}, params={"dose": 1.0}, events=[bolus])(pool), {"dose": [0, 4]})
    assert (labels(result), result.kaplan_yorke.values.tolist()) == (["fixed_point"] * 2, [0, 0])
    np.testing.assert_allclose(result.final_state, [[1, 1], [2, 4]], rtol=1e-6)
    np.testing.assert_allclose(result.lyapunov, [[0, -3], [0, -5]], rtol=1e-5)
    found = js.equilibria(js.flow(state={"x": 1.0, "y": 0.0}, params={"dose": 5.0})(pool))
    np.testing.assert_allclose(found.state[found.stable], [[2, 4]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*dtmax")
def test_a_delayed_flow_with_a_counter_waits_for_a_brief_dose():
    """The dose takes x from its rest at -1 to the one at 1."""

    @js.flow(state={"x": -1.0, "sum": 0.0}, delays=[0.1])
    def memory(t, u, p, past):
        return past[0, 0] - u[0] ** 3 + jnp.where(abs(t - 3000) < 1, 3, 0), u[0]

    point = js.scan(memory, dtmax=0.1, exponents=1)
    assert (labels(point), point.growing.values.tolist()) == ("fixed_point", [False, True])
    assert point.final_state[0].item() == pytest.approx(1)
    assert point.lyapunov.item() == pytest.approx(10 * lambertw(0.1 * np.exp(0.3)).real - 3, rel=1e-4)
