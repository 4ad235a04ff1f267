"""Slow variables, which the orbit would take millions of steps to settle."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import labels

import jaxscan as js

pytestmark = pytest.mark.slow


def brusselator(x, y, b):
    """It rests at b = 1.5. At b = 3 SciPy gives it a cycle of 7.15692, on which x is 1 on average."""
    return 1 - (b + 1) * x + x * x * y, b * x - x * x * y


@js.flow(state={"x": 1.2, "y": 2.0, "w": 0.0, "a": 1.0, "q": 0.5}, params={"b": 3.0})
def sluggish(t, u, p):
    x, y, w, a, q = u
    return *brusselator(x, y, p.b), 1e-5 * (x - w), 1e-4 * (q - x * a), 1e-4 * (x * a - q)


def test_a_slow_read_out_and_a_slow_exchange_reach_their_values():
    result = js.scan(sluggish, {"b": [1.5, 3]})
    assert (labels(result), result.kaplan_yorke.values.tolist()) == (["fixed_point", "periodic"], [0, 1])
    assert result.cycle_time[1].item() == pytest.approx(7.15692, rel=1e-6)
    np.testing.assert_allclose(result.average[:, 2:], [[1, 0.75, 0.75]] * 2, rtol=1e-4)
    np.testing.assert_allclose([result.lyapunov[0, 1:3], result.lyapunov[1, 2:4]], [[-1e-5, -2e-4]] * 2, rtol=0.02)


@js.flow(state={"x": 1.2, "y": 2.0, "b": 3.0}, params={"goal": 3.0, "spacing": 100.0})
def drifting(t, u, p):
    """b moves towards the nearest of the values goal + k spacing, for whole k, at a pace that depends on x."""
    x, y, b = u
    return *brusselator(x, y, b), 1e-5 * x * p.spacing * jnp.sin(2 * np.pi * (p.goal - b) / p.spacing) / (2 * np.pi)


def test_the_label_is_that_at_the_end_of_a_drift_through_a_bifurcation():
    result = js.scan(drifting, {"b": [1, 3.5], "goal": [1.5, 3]})
    assert labels(result) == [["fixed_point", "periodic"]] * 2
    np.testing.assert_allclose(result.average[..., 2], [[1.5, 3]] * 2, rtol=1e-5)


def test_a_leap_never_passes_the_root_that_the_orbit_reaches():
    """Plain Newton steps from these starts would land many roots away, or on one that repels."""
    starts = np.linspace(2.31, 3.69, 24)
    result = js.scan(drifting, {"b": starts}, params={"spacing": 0.2})
    assert set(labels(result)) == {"periodic"}
    np.testing.assert_allclose(result.average[:, 2], 0.2 * np.round(starts / 0.2), rtol=1e-5)


def test_a_map_drifts_through_its_doublings(engine):
    model = js.discrete_map(state={"x": 0.3, "a": 2.0}, params={"goal": 3.2})(
        lambda u, p: (u[1] * u[0] * (1 - u[0]), u[1] + 1e-6 * (p.goal - u[1]))
    )
    result = js.scan(model, {"goal": [2.5, 3.2, 3.5, 3.9]}, engine=engine)
    assert (labels(result)[:3], result.period.values.tolist()) == (["fixed_point", *["periodic"] * 2], [0, 2, 4, 0])
    assert labels(result)[3] in ("undecided", "chaotic")
    np.testing.assert_allclose(result.lyapunov[:2], [[-1e-6, np.log(0.5)], [-1e-6, np.log(0.4)]], rtol=1e-3)


def test_a_slow_feedback_under_forcing():
    """x = w + a sine of the amplitude 1 / √2, so the mean of x² is 1 where w² = 3 / 4."""
    model = js.flow(state={"x": 0.3, "w": 2.0})(lambda t, u, p: (jnp.sin(t) + u[1] - u[0], 1e-6 * (1 - u[0] ** 2)))
    point = js.scan(model)
    assert labels(point) == "periodic"
    assert point.average[1].item() == pytest.approx(0.75**0.5, rel=1e-5)


def test_a_stiff_rest_has_error_bars_when_a_tangent_underflows_in_one_variable():
    model = js.flow(state={"x": 0.3, "w": 0.5}, params={"rate": 1e-3, "force": 0.0}, forcing_period=2 * np.pi)(
        lambda t, u, p: (p.force * jnp.cos(t) - u[0], p.rate * (u[0] - u[1]))
    )
    rates = np.geomspace(4e-4, 1e-3, 8)
    result = js.scan(model, {"rate": rates}, solver="Rodas5P")
    assert (abs(result.lyapunov[:, 0] + rates) < 4 * result.lyapunov_error[:, 0]).all()
