"""Delays with events and kicks, against the characteristic equations of their cycles."""

import numpy as np
import pytest
from scipy import optimize, special
from support import at_points, labels

import jaxscan as js

pytestmark = pytest.mark.slow
MU = 1.5


@js.flow(
    state={"v": 0.0},
    params={"gain": 0.5, "tau": 1.0},
    delays=[lambda p: p.tau],
    events=[js.Event(lambda t, u, p: u[0] - 1, lambda t, u, p: 0.0, 1)],
)
def neuron(t, u, p, past):
    return MU - u + p.gain * past[0]


def response(gain, tau, period, multiplier, derivative):
    """Σ g(j period) / multiplier^j over j ≥ 1, where g, or its derivative, is the neuron's response to a unit impulse.

    The first 8 terms come from the method of steps. The rest are geometric series over the modes exp(s t).
    """
    s = special.lambertw(gain * tau * np.exp(tau), np.arange(-300, 301)) / tau - 1
    ratios = np.exp(s * period) / multiplier
    total = np.sum(s**derivative / (1 + tau * (1 + s)) * ratios**9 / (1 - ratios))
    for j in range(1, 9):
        m = np.arange(np.ceil(j * period / tau))
        age = j * period - m * tau
        terms = (gain * age) ** m * np.exp(-age) / special.factorial(m)
        total += np.sum(terms * (m / age - 1) ** derivative) / multiplier**j
    return total


def cycle(gain, tau, guess):
    """The period and the Floquet exponents. Between resets the neuron is linear, so v is a sum over its past spikes."""
    period = optimize.newton(lambda period: MU / (1 - gain) - response(gain, tau, period, 1, 0).real - 1, guess)

    def characteristic(multiplier):
        return response(gain, tau, period, multiplier, 1) - response(gain, tau, period, 1, 1)

    roots = {}
    for start in np.outer([0.02, 0.1, 0.4, 0.6], np.exp(1j * np.linspace(0.01, 3.13, 7))).ravel():
        root = optimize.newton(characteristic, start, x1=1.01 * start, disp=False, tol=1e-12)
        if abs(characteristic(root)) < 1e-6:
            roots |= {np.round(x, 5): np.log(abs(x)) / period for x in (root, root.conjugate())}
    return period, sorted((roots | {1: 0.0}).values(), reverse=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_neuron_with_delayed_feedback_has_its_floquet_exponents(engine):
    gains, delays = [0.5, 0.5, -0.4, 0.5], [3.0, 1.7, 1.0, 0.0]
    result = at_points(neuron, {"gain": gains, "tau": delays}, engine=engine)
    assert labels(result) == ["periodic"] * 4
    for i, guess in enumerate([0.8, 0.8, 1.5]):
        period, exponents = cycle(gains[i], delays[i], guess)
        np.testing.assert_allclose(result.cycle_time[i], period, rtol=1e-6)
        np.testing.assert_allclose(result.lyapunov[i, :3], exponents[:3], atol=1e-4)
    np.testing.assert_allclose(result.cycle_time[3], 2 * np.log(1.5), rtol=1e-6)


def test_a_delayed_stock_with_a_pulsed_harvest_balances_its_logarithm():
    """If the delay is a whole number of periods, the exponents solve s = -mean exp(-s tau)."""
    harvest = js.Kick(lambda t, u, p: 0.7 * u)
    declared = {"state": {"x": 0.5}, "params": {"tau": 1.0}, "forcing_period": 1.0, "positive": True}
    stock = js.flow(**declared, delays=[lambda p: p.tau], events=[harvest])(lambda t, u, p, past: u * (1 - past[0]))
    result, mean = js.scan(stock, {"tau": [0, 0.05, 1.7, 1, 2]}), 1 + np.log(0.7)
    assert labels(result) == ["periodic"] * 5
    np.testing.assert_allclose(result.average[:, 0], mean, rtol=1e-6)
    for tau in 1, 2:
        exponents = special.lambertw(-mean * tau, [0, -1, 1, -2]).real / tau
        np.testing.assert_allclose(result.lyapunov.sel(tau=tau), exponents, atol=1e-4)
