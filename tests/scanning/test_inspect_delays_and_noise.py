"""Delayed and noisy models are checked like any other before work begins, and are told apart."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support import problem

import jaxscan as js
from jaxscan.checks import signs

pytestmark = pytest.mark.filterwarnings("error::jaxscan.JaxscanWarning")
SLOW = pytest.mark.slow
PLAIN = {"state": {"x": 1.0, "y": 0.5}, "params": {"a": 1.0, "b": 2.0}}


def delayed(function=lambda t, u, p, past: -past[0], delays=(1.0,), **changes):
    return js.flow(**PLAIN | changes, delays=delays)(function)


def noisy(noise, function=lambda t, u, p: -u, **changes):
    return js.flow(**PLAIN | changes, noise=noise)(function)


def drawn(function, draws=1, **changes):
    return js.discrete_map(**PLAIN | changes, draws=draws)(function)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (delayed(lambda t, u, p: -u), r"must take the arguments \(t, u, p, past\).*shape \(1, 2\)"),
        (delayed(lambda t, u, past, p: -p.a * past[0]), r"seems to take \(t, u, past, p\)"),
        (delayed(lambda t, u, old, q: -q.a * old[0]), r"seems to take \(t, u, old, q\)"),
        (delayed(lambda t, u, p, past: -past[1]), r"out of bounds.*past\[i\] is all of u"),
        (delayed(lambda t, u, p, past: -past[0, 2] * u), "out of bounds"),
        (delayed(lambda t, u, p, past: -past[0][2] * u), "out of bounds"),
        (delayed(lambda t, u, p, past: (-past[0], u[0])), r"past\[i\] is all of u"),
        (delayed(delays=[lambda t, u, p: u[0]]), r"delays\[0\].*can't depend on the time or the state"),
        (delayed(delays=[1.0, lambda p: p.tau]), r"delays\[1\].*Unknown parameter 'tau'"),
        (delayed(delays=[lambda p: (p.a, p.b)]), "Return one number"),
        (js.flow(**PLAIN)(lambda t, u, p, past: -past[0]), r"only if it has delays=\["),
        (noisy(lambda u, p: u), r"The noise of .* must take the arguments \(t, u, p\)"),
        (noisy(lambda t, u, p: jnp.eye(3)), r"The noise of .* shape \(3, 3\).*a matrix with 2 row"),
        (noisy(lambda t, u, p: np.sqrt(u)), "The noise of .* calls NumPy"),
        (noisy(lambda t, u, p: u[2]), "The noise of .* out of bounds"),
        (drawn(lambda u, p: u), r"must take the arguments \(u, p, xi\)"),
        (drawn(lambda u, p, xi: u + xi[1]), "out of bounds.*xi is an array of 1"),
        (js.discrete_map(**PLAIN)(lambda u, p, xi: u + xi), "only if it has draws="),
        (delayed(lambda t, u, p, past: jnp.sign(u - past[0])), "jumps as a function of its past.*tanh"),
        (noisy(lambda t, u, p: jnp.where(u > 1, 0.1, 0.2)), "jumps as a function of a variable that has noise.*tanh"),
        pytest.param(noisy(lambda t, u, p: 0.1, lambda t, u, p: -jnp.sign(u)), "jumps as a function", marks=SLOW),
    ],
)
def test_a_slip_is_refused_with_its_fix(model, message):
    with pytest.raises(js.JaxscanError, match=message):
        problem(model)


@SLOW
def test_kinks_and_the_jumps_of_a_map_are_taken():
    for model in (
        delayed(lambda t, u, p, past: jnp.maximum(u - past[0], 0) - jnp.abs(u) + jnp.abs(jnp.sin(t))),
        noisy(lambda t, u, p: jnp.sqrt(jnp.maximum(u, 0)), lambda t, u, p: jnp.where(u > 0, -u, -2 * u)),
        drawn(lambda u, p, xi: jnp.where(xi > 0, u / 2, (u + 1) % 1)),
    ):
        assert problem(model).system.switches is None


@SLOW
@pytest.mark.parametrize("pulse", [lambda t: t % 1 < 0.01, lambda t: jnp.exp(-1e4 * jnp.sin(np.pi * t) ** 2)])
def test_a_pulse_in_time_needs_dtmax(pulse):
    for model in (
        delayed(lambda t, u, p, past: pulse(t) - past[0], forcing_period=1),
        noisy(lambda t, u, p: 1.0 * pulse(t), forcing_period=1),
    ):
        with pytest.warns(js.JaxscanWarning, match="Set dtmax"):
            problem(model)
        assert problem(model, dtmax=0.002).system.switches is None


@SLOW
def test_models_that_differ_only_in_their_delays_or_noise_are_told_apart():
    large = {"state": {"x": 1e9, "y": 1e9}}
    families = [
        [
            delayed(delays=[1.0, 2.0], **large),
            delayed(delays=[1.0, 2.001], **large),
            delayed(delays=[lambda p: p.a, lambda p: p.b], **large),
            delayed(lambda t, u, p, past: -past[1], [1.0, 2.0], **large),
            delayed(lambda t, u, p, past: -u, [1.0, 2.0], **large),
            delayed(lambda t, u, p, past: jnp.maximum(u - past[0], 0) - u, [1.0, 2.0], **large),
        ],
        [noisy(lambda t, u, p: u), noisy(lambda t, u, p: u, calculus="stratonovich"), noisy(lambda t, u, p: 1.0)],
        [
            drawn(lambda u, p, xi: u + xi[0]),
            drawn(lambda u, p, xi: u - xi[0]),
            drawn(lambda u, p, xi: u + xi[0], 2),
            drawn(lambda u, p, xi: u + xi, 2),
            drawn(lambda u, p, xi: u + (xi[0] > 2.5)),
            drawn(lambda u, p, xi: u + (xi[0] > 3)),
        ],
    ]
    for family in families:
        for a, b in itertools.combinations(
            [problem(model, {"x": [1e9, 2e9]} if model.delays else None) for model in family], 2
        ):
            box = a.sample.box()
            assert a.findings.digest != b.findings.digest
            assert not np.allclose(*(each.fingerprints(box, False)["fingerprint"] for each in (a, b)), 0, 1e-4)


def test_an_axis_may_be_used_by_a_delay_or_the_noise_alone():
    for model in (
        delayed(delays=[lambda p: p.a]),
        noisy(lambda t, u, p: p.a),
        drawn(lambda u, p, xi: jnp.where(xi > 1, p.a, u)),
    ):
        problem(model, {"a": [1, 2]})
        with pytest.warns(js.JaxscanWarning, match="never uses b"):
            problem(model, {"b": [1, 2]})


def test_time_is_seen_in_the_noise():
    assert problem(noisy(lambda t, u, p: jnp.cos(t))).findings.uses_time
    for model in noisy(lambda t, u, p: u), delayed(), drawn(lambda u, p, xi: u + xi):
        assert not problem(model).findings.uses_time


@SLOW
def test_periods_are_checked_in_the_noise_and_in_terms_that_vanish_at_rest():
    def control(t, u, p, past):
        return jnp.cos(t) * (past[0] - u) + jnp.sin(u)

    for period in 2 * np.pi, 5.0:
        angles = {"x": 2 * np.pi, "y": 2 * np.pi}
        for model in (
            delayed(control, forcing_period=period, angles=angles),
            noisy(lambda t, u, p: jnp.cos(t + u), lambda t, u, p: jnp.sin(u), forcing_period=period, angles=angles),
        ):
            if period == 5:
                with pytest.raises(js.JaxscanError, match=r"does not repeat after its forcing_period, 5, but after 2 "):
                    problem(model)
            else:
                problem(model)
    with pytest.warns(js.JaxscanWarning, match="does not repeat when x grows"):
        problem(noisy(lambda t, u, p: u, lambda t, u, p: jnp.sin(u), angles=angles))


@pytest.mark.parametrize(
    ("model", "signed"),
    [
        (noisy(lambda t, u, p: (0.1, u[1])), ["x"]),
        (delayed(lambda t, u, p, past: (past[0, 0] - u[0], -past[0, 1])), ["y"]),
        pytest.param(drawn(lambda u, p, xi: (u[0] * jnp.exp(xi[0]), u[1] / 2 + xi[0])), ["y"], marks=SLOW),
    ],
)
def test_noise_or_its_own_past_can_push_a_variable_across_zero(model, signed):
    posed = problem(model)
    assert signs.signed(posed.sample, posed.system, posed.findings) == signed
