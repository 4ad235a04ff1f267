"""Noise with events and kicks, against Siegert's formula, balances and two copies in independent code."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special
from support import at_points, labels, problem, reasons, table

import jaxscan as js

slow = pytest.mark.slow
SPIKE = js.Event(lambda t, u, p: u[0] - p.top, lambda t, u, p: p.top - p.unit, 1)
SPIKES = {
    "at": js.measure.spikes("v", lambda p: p.top),
    "below": js.measure.spikes("v", lambda p: p.top - 0.05 * p.unit),
}


@js.flow(
    state={"v": 0.0},
    params={"mu": 1.5, "sigma": 0.3, "tau": 1.0, "unit": 1.0, "top": 1.0},
    noise=lambda t, u, p: p.sigma * p.unit / jnp.sqrt(p.tau),
    events=[SPIKE],
)
def leaky(t, u, p):
    """`mu` and `sigma` are in the units in which the reset is at 0, the threshold at 1 and the time constant 1."""
    return (p.top + (p.mu - 1) * p.unit - u) / p.tau


@js.flow(
    state={"v": 0.0, "w": 0.0, "since": 0.0},
    params={"mu": 1.5, "sigma": 0.0, "slope": 0.0, "square": 0.0, "rho": 0.0, "keep": 1.0, "pause": 0.0},
    noise=lambda t, u, p: (jnp.where(u[2] < p.pause, 0, p.sigma * (1 + p.slope * u[0])), p.rho, 0.0),
    events=[js.Event(lambda t, u, p: u[0] - 1, lambda t, u, p: (0.0, p.keep * u[1] + 0.2, 0.0), 1)],
)
def adaptive(t, u, p):
    v, w, since = u
    return jnp.where(since < p.pause, 0, p.mu - v - w + p.square * v * v), (v / 2 - w) / 2, 1.0


def siegert(mu, sigma):
    """The leaky neuron's rate (Siegert, Physical Review 81, 1951)."""
    return 1 / (np.sqrt(np.pi) * integrate.quad(lambda x: special.erfcx(-x), -mu / sigma, (1 - mu) / sigma)[0])


@slow
def test_the_leaky_neuron_has_siegerts_rate_in_any_units():
    mu, sigma, tau, unit, top = np.transpose(
        [
            [0.5, 0.3, 1, 1, 1],
            [0.8, 0.15, 0.02, 0.015, -0.05],
            [1.0, 0.02, 1, 1, 1],
            [1.5, 0.01, 20, 15, -50],
            [1.5, 0.3, 1e4, 1e-6, 0],
            [0.0, 1.0, 1, 1, 1],
            [1.0, 4.0, 20, 15, -50],
            [5.0, 1.0, 1, 1, 1],
        ]
    )
    columns = {"mu": mu, "sigma": sigma, "tau": tau, "unit": unit, "top": top, "v": top - unit}
    result, rates = at_points(leaky, columns, measure=SPIKES), np.vectorize(siegert)(mu, sigma) / tau
    assert labels(result) == ["noisy"] * 8
    np.testing.assert_allclose(result.at_rate, rates, rtol=0.02)
    np.testing.assert_array_equal(result.below_rate, result.at_rate)
    # The resets take away what the drift brings.
    np.testing.assert_allclose((mu - 1 - (result.average[:, 0] - top) / unit) / tau, rates, rtol=0.02)
    np.testing.assert_allclose(result.lyapunov[:, 0] * tau, -1, rtol=1e-4)
    np.testing.assert_allclose((result.maximum[:, 0] - top) / unit, 0, atol=1e-3)


@slow
def test_every_engine_takes_a_noisy_reset_and_no_noise_is_no_noise(engine):
    settings = {"transient": 10, "duration": 1000, "max_duration": 1000, "engine": engine, "measure": SPIKES}
    result = at_points(leaky, {"mu": [0.5, 1.5, 1.5], "sigma": [0, 0, 0.1]}, **settings)
    assert labels(result) == ["fixed_point", "periodic", "noisy"]
    assert result.period.tolist() == [0, 1, 0]
    np.testing.assert_allclose(result.lyapunov[:, 0], [-1, 0, -1], atol=1e-4)
    np.testing.assert_allclose(result.at_rate[:2], [0, 1 / np.log(3)], rtol=1e-6)
    np.testing.assert_allclose(result.at_rate[2], siegert(1.5, 0.1), rtol=0.02)


@slow
def test_a_trajectory_never_passes_the_threshold_and_shows_each_spike():
    v = js.trajectory(leaky, params={"sigma": 0.1}, transient=0, duration=500, step=0.05).state.values[:, 0]
    assert v.max() < 1 + 1e-4
    assert abs(np.sum(np.diff(v) < -0.5) / 500 / siegert(1.5, 0.1) - 1) < 0.03


@slow
def test_an_adaptive_neuron_agrees_with_two_copies_in_independent_code():
    """The last two points have no row in the table. One resets a noisy variable at a time that varies smoothly."""
    known = table("noisy_neuron")
    more = {"mu": [1.5, 1.9], "rho": [0.3, 0], "keep": [0.5, 1]}
    columns = {name: np.append(known[name], more.get(name, [0, 0])) for name in adaptive.params}
    asked = {"measure": {"s": js.measure.spikes("v", 1.0)}, "averages": {"square_of_v": lambda u, p: u[0] ** 2}}
    result = js.scan(adaptive, points=columns, max_duration="1x", duration=40_000, **asked)
    assert labels(result) == ["noisy"] * 6 + ["chaotic", "undecided", "periodic"]
    assert reasons(result)[7] == "no_exponent"
    assert np.isnan(result.lyapunov[7]).all()
    assert result.s_rate[7] > 0
    errors = np.hypot(known["exponent_error"], result.lyapunov_error[:7, 0])
    assert np.all(np.abs(result.lyapunov[:7, 0] - known["exponent"]) < 4 * errors + 0.002)
    # The reference ran 6 times as long, so the error of the difference is 2.7 of its own.
    assert np.all(np.abs(result.s_rate[:7] - known["rate"]) < 4 * 2.7 * known["rate_error"])
    np.testing.assert_allclose(result.square_of_v[:7], known["mean_square"], rtol=0.02)


@slow
def test_a_noisy_stock_with_a_pulsed_harvest_balances_its_logarithm():
    harvest = js.Kick(lambda t, u, p: (1 - p.share) * u, at=0.3)

    @js.flow(
        state={"x": 0.5},
        params={"sigma": 0.3, "share": 0.4},
        noise=lambda t, u, p: p.sigma * u,
        forcing_period=2.0,
        events=[harvest],
        positive=True,
    )
    def stock(t, u, p):
        return u * (1 - u)

    sigma = np.array([0, 0.1, 0.4, 0.8])
    result, mean = js.scan(stock, {"sigma": sigma}), 1 - sigma**2 / 2 + np.log(0.6) / 2
    assert labels(result) == ["periodic", "noisy", "noisy", "noisy"]
    # The mean over the time T differs from the balance by sigma W(T) / T, and T is over 20,000.
    assert np.all(np.abs(result.average[:, 0] - mean) < 4 * sigma / 20_000**0.5 + 1e-6)
    assert np.all(np.abs(result.lyapunov[:, 0] + mean) < 4 * result.lyapunov_error[:, 0] + 1e-6)


@slow
def test_a_jump_is_held_unless_the_noise_crosses_it():
    def model(i):
        return js.flow(state={"x": 1.0, "y": 0.5}, noise=lambda t, u, p: (0.1, 0))(lambda t, u, p: -jnp.sign(u[i]) - u)

    assert problem(model(1)).system.switched
    with pytest.raises(js.JaxscanError, match="jumps as a function of a variable that has noise"):
        problem(model(0))
