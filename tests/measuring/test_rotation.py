"""Rotation numbers against theory, and against the published tongues of the circle map."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import labels

import jaxscan as js
from jaxscan.measure import rotation, spikes

SLOW, TAU = pytest.mark.slow, 2 * np.pi
# At K = 1, the tongue of 0 ends at 1 / (2 pi), and that of 1/2 runs from 0.4630172 to 0.5369828.
LOCKED = {-0.159: 0, 0.159: 0, 0.46303: 0.5, 0.53697: 0.5, 0.85: 1, 1.5: 1.5, -0.5: -0.5}
OUTSIDE = {0.1592: (0, 0.02), 0.46300: (0.48, 0.5), 0.53700: (0.5, 0.52)}


def lift(theta, p, turn=1.0):
    return theta + turn * (p.omega - jnp.sin(TAU * theta / turn) / TAU)


def circle(function, angles):
    return js.discrete_map(state={"theta": 0.1}, params={"omega": 0.3}, angles=angles)(function)


@pytest.mark.parametrize(
    ("function", "angles"),
    [
        (lift, {"theta": 1}),
        (lambda u, p: lift(u, p, TAU) % TAU, None),
        pytest.param(lambda u, p: jnp.mod(lift(u, p), 1), {"theta": 1}, marks=SLOW),
        pytest.param(lambda u, p: lift(u, p) - jnp.floor(lift(u, p)), {"theta": 1}, marks=SLOW),
        pytest.param(lambda u, p: (lift(u, p, TAU) + np.pi) % TAU - np.pi, {"theta": TAU}, marks=SLOW),
        pytest.param(lambda u, p: jnp.fmod(lift(u % 360, p, 360), 360), {"theta": 360}, marks=SLOW),
    ],
)
def test_the_circle_map_locks_in_its_tongues_however_it_is_wrapped(function, angles):
    found = js.scan(circle(function, angles), {"omega": [*LOCKED, *OUTSIDE]}, measure={"w": rotation("theta")}).w
    assert found.values[: len(LOCKED)].tolist() == list(LOCKED.values())
    assert all(low < found.sel(omega=omega) < high for omega, (low, high) in OUTSIDE.items())


@SLOW
def test_a_wrap_that_cannot_be_taken_out_leaves_the_rotation_modulo_one():
    model = circle(lambda u, p: jnp.where(lift(u, p) >= 1, lift(u, p) - 1, lift(u, p)), {"theta": 1})
    found = js.scan(model, {"omega": [0.1, 0.47, 0.53, 0.65, 0.9]}, measure={"w": rotation("theta")}).w
    assert found.values.tolist() == [0, 0.5, 0.5, -1 / 3, 0]
    assert found.long_name == "rotation number modulo 1"


@SLOW
def test_an_orbit_in_the_island_of_the_standard_map_does_not_rotate():
    @js.discrete_map(state={"q": 3.0, "m": 0.1}, params={"K": 0.5}, angles={"q": TAU, "m": TAU})
    def standard(u, p):
        m = (u[1] + p.K * jnp.sin(u[0])) % TAU
        return (u[0] + m) % TAU, m

    assert abs(js.scan(standard, measure={"w": rotation("q")}).w) < 1e-4


@SLOW
def test_a_contracting_rotation_counts_its_wraps():
    """x <- x / 2 + b wraps at every other iterate for b between 2/3 and 5/6."""
    model = js.discrete_map(state={"x": 0.1}, params={"b": 0.7})(lambda u, p: (u / 2 + p.b) % 1)
    assert js.scan(model, {"b": [0.4, 0.67, 0.83]}, measure={"w": rotation("x")}).w.values.tolist() == [0, 0.5, 0.5]


def test_an_arctangent_follows_an_invariant_circle():
    @js.discrete_map(state={"x": 0.3, "y": 0.1}, params={"w": 0.1})
    def normal_form(u, p):
        z = (u[0] + 1j * u[1]) * (1.2 - u @ u) * jnp.exp(1j * TAU * p.w)
        return z.real, z.imag

    w = [*np.random.default_rng(0).uniform(-0.5, 0.5, 30), 0.499, -0.499]
    skewed = rotation(lambda u, p: jnp.arctan2(u[1] + 0.1, u[0]))
    np.testing.assert_allclose(js.scan(normal_form, {"w": w}, measure={"r": skewed}).r, w, atol=1e-4)


def test_the_adler_equation_turns_and_spikes_at_its_beat_frequency(engine):
    model = js.flow(state={"theta": 0.0}, params={"w": 2.0}, angles={"theta": TAU})(lambda t, u, p: p.w - jnp.sin(u))
    w = np.array([-3, -0.5, 0.9, 1.01, 2, 40])
    measure = {"r": rotation("theta"), "s": spikes("theta", threshold=0.0)}
    found = js.scan(model, {"w": w}, measure=measure, engine=engine)
    beat = np.sign(w) * np.sqrt(np.maximum(w * w - 1, 0)) / TAU
    np.testing.assert_allclose(found.r, beat, rtol=1e-6)
    np.testing.assert_allclose(found.s_rate, np.maximum(beat, 0), rtol=1e-6)


@SLOW
def test_a_forced_phase_is_counted_in_forcing_periods():
    """The phase locks to twice the forcing's while their rates differ by less than 1, and otherwise beats."""

    @js.flow(state={"theta": 0.0}, params={"w": 6.0}, angles={"theta": TAU}, forcing_period=TAU / 3)
    def forced(t, u, p):
        return p.w - jnp.sin(u - 6 * t)

    found = js.scan(forced, {"w": [5.1, 6.9, 7.5]}, measure={"r": rotation("theta")})
    assert found.r.values[:2].tolist() == [2, 2]
    assert found.r.values[2] == pytest.approx((6 + np.sqrt(1.5**2 - 1)) / 3, abs=1e-3)


@SLOW
def test_a_phase_is_followed_past_a_centre_that_the_orbit_almost_touches():
    @js.flow(state={"x": 1.0, "y": 0.1}, params={"mu": 1.0, "c": 0.0})
    def hopf(t, u, p):
        return (p.mu - u @ u) * u + 3 * jnp.stack([-u[1], u[0]])

    measure = {"r": rotation(lambda u, p: jnp.arctan2(u[1], u[0] - p.c))}
    found = js.scan(hopf, {"mu": [1, -1], "c": [0, 0.999, 1.001]}, measure=measure)
    assert labels(found) == [["periodic"] * 3, ["fixed_point"] * 3]
    np.testing.assert_allclose(found.r, [[3 / TAU, 3 / TAU, 0], [0, 0, 0]], rtol=1e-7)
