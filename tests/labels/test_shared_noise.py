"""Noise that is a matrix, against Khasminskii's formula and the stationary Fokker-Planck equation."""

import jax.numpy as jnp
import numpy as np
import pytest
from stationary import ANGLES, khasminskii, on_circle
from support import labels, problem

import jaxscan as js
from jaxscan.model import noise, noise_matrix

slow = pytest.mark.slow
DRIFT = np.array([[-1.0, 1.0], [-0.5, -0.6]])
NOISES = np.array([[[0.0, 0.9], [0.2, 0.3]], [[0.6, 0.0], [-0.7, -0.4]], [[0.1, -0.5], [0.5, 0.0]]])


def noisy(function, state=None):
    return js.flow(state=state or {"x": 1.0, "y": 0.5}, noise=function)(lambda t, u, p: -u)


@pytest.mark.parametrize(
    ("model", "matrix"),
    [
        (noisy(lambda t, u, p: 2.0), [[2, 0], [0, 2]]),
        (noisy(lambda t, u, p: (2.0, 0)), [[2, 0], [0, 0]]),
        (noisy(lambda t, u, p: [[2.0], [-1]]), [[2], [-1]]),
        (noisy(lambda t, u, p: jnp.array([[3, 4, 0], [0, 0, 0]])), [[3, 4, 0], [0, 0, 0]]),
        (noisy(lambda t, u, p: jnp.ones((2, 1)), {"x": np.ones(2)}), [[1], [1]]),
        (noisy(lambda t, u, p: jnp.ones((2, 1)), {"x": np.ones((2, 1))}), [[1, 0], [0, 1]]),  # It is the shape of x.
    ],
)
def test_what_the_noise_may_return(model, matrix):
    arguments = model, 0.0, jnp.ones(2), jnp.zeros(0)
    np.testing.assert_array_equal(noise_matrix(*arguments), matrix)
    np.testing.assert_array_equal(noise(*arguments), np.linalg.norm(matrix, axis=1))


def test_matrices_with_the_same_strengths_are_told_apart():
    posed = [problem(noisy(lambda t, u, p, sign=sign: [[1.0], [sign]])) for sign in (1, -1)]
    assert not np.allclose(*(each.fingerprints(each.sample.box(), False)["fingerprint"] for each in posed), 0, 1e-4)


@slow
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_noises_that_do_not_commute(calculus):
    """The second also has a kick that does nothing, and so takes the method for events."""
    kicked = {"forcing_period": 10.0, "events": [js.Kick(lambda t, u, p: u)]} if calculus == "stratonovich" else {}
    drift = DRIFT + (calculus == "stratonovich") * np.sum(NOISES @ NOISES, axis=0) / 2
    declared = {"state": {"x": 0.0, "y": 0.0}, "noise": lambda t, u, p: (NOISES @ u).T, "calculus": calculus}
    result = js.scan(js.flow(**declared, **kicked)(lambda t, u, p: DRIFT @ u))
    assert abs(result.lyapunov[0] - khasminskii(drift, NOISES)) < 4 * result.lyapunov_error[0]


@slow
def test_a_shared_noise_brings_two_oscillators_into_step():
    @js.flow(
        state={"a": 0.0, "b": 2.0},
        params={"sigma": 0.5},
        noise=lambda t, u, p: p.sigma * jnp.sin(u)[:, None],
        angles={"a": 2 * np.pi, "b": 2 * np.pi},
    )
    def pair(t, u, p):
        return 1.0, 1.0

    result = js.scan(pair, {"sigma": [0.5, 1.0]})
    assert labels(result) == ["noisy"] * 2
    np.testing.assert_allclose(np.sin((result.final_state[:, 0] - result.final_state[:, 1]) / 2), 0, atol=1e-6)
    for sigma in result.sigma.values:
        exponent = on_circle(np.ones_like(ANGLES), (sigma * np.sin(ANGLES)) ** 2, -((sigma * np.cos(ANGLES)) ** 2) / 2)
        point = result.sel(sigma=sigma)
        assert np.all(np.abs(point.lyapunov - exponent) < 4 * point.lyapunov_error)
