"""Orbits that are kept on their constraints, and the exponent across those."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipk
from support import labels, reasons

import jaxscan as js


@js.discrete_map(state={"x": 0.3, "y": 0.3}, params={"a": 4.0, "c": 0.1}, constraints=lambda t, u, p: u[0] - u[1])
def coupled_maps(u, p):
    """In step, the transverse exponent is that of one map plus ln |1 - 2c|."""
    image = p.a * u * (1 - u)
    return image + p.c * (image[::-1] - image)


def test_the_transverse_exponent_of_coupled_maps(engine):
    c = np.array([0.1, 0.4])
    result = js.scan(coupled_maps, {"a": [2.5, 3.2, 4], "c": c}, engine=engine)
    assert labels(result) == [[label] * 2 for label in ("fixed_point", "periodic", "chaotic")]
    expected = np.log(np.outer([0.5, 0.4, 2], 1 - 2 * c))
    assert (abs(result.transverse - expected) < 4 * result.transverse_error + 1e-7).all()
    assert result.transverse_error.max() < 1e-3
    assert result.attrs["audit"].count('"points": 6') == result.attrs["audit"].count('"held": 6') == 1


def test_an_edited_constraint_is_another_scan(tmp_path):
    js.scan(coupled_maps, {"c": [0.1, 0.2]}, store=tmp_path / "pair.zarr", audit=False)
    for constraints in None, lambda t, u, p: u[0] / u[1]:
        with pytest.raises(js.JaxscanError, match="holds another scan"):
            js.scan(
                dataclasses.replace(coupled_maps, constraints=constraints),
                {"c": [0.1, 0.2]},
                store=tmp_path / "pair.zarr",
            )


def test_a_start_off_the_constraint_fails_alone():
    with pytest.warns(js.JaxscanWarning, match="1 point.*constraint"):
        result = js.scan(coupled_maps, {"y": [0.3, 0.4]})
    assert (labels(result), reasons(result)[1]) == (["chaotic", "failed"], "constraint")


@pytest.mark.slow
def test_the_master_stability_function_of_rossler_oscillators():
    """Huang, Chen, Lai and Pecora (2009) find synchrony for 0.186 < k < 4.614 through x, and k > 0.157 through y."""
    state, params = {"u": [[1.0, 1.0, 0.0]] * 2}, {"k": 1.0, "through": 0.0}

    @js.flow(state=state, params=params, constraints=lambda t, u, p: u[:3] - u[3:])
    def pair(t, u, p):
        x, y, z = (u := u.reshape(2, 3)).T
        pull = p.k / 2 * (u[::-1] - u) * jnp.array([1 - p.through, p.through, 0])
        return jnp.stack([-y - z, x + 0.2 * y, 0.2 + z * (x - 9)], axis=1) + pull

    points = {"k": [0.16, 0.21, 4.5, 4.75, 0.13, 0.18, 9], "through": [0, 0, 0, 0, 1, 1, 1]}
    result = js.scan(pair, points=points, audit=False)
    assert set(labels(result)) == {"chaotic"}
    assert np.sign(result.transverse).values.tolist() == [1, -1, -1, 1, 1, -1, -1]
    assert ((result.lyapunov == 0).sum("exponent") == 3).all()
    assert abs(result.kaplan_yorke - 2.01).max() < 0.01


@pytest.mark.slow
def test_a_pendulum_keeps_its_length():
    @js.flow(state={"x": 0.6, "y": -0.8, "vx": 0.0, "vy": 0.0}, constraints=lambda t, u, p: u[0] ** 2 + u[1] ** 2)
    def pendulum(t, u, p):
        x, y, vx, vy = u
        tension = (vx * vx + vy * vy - 9.81 * y) / (x * x + y * y)
        return vx, vy, -tension * x, -tension * y - 9.81

    result = js.scan(pendulum, {"y": [-0.8, 0.1]})
    length = np.hypot(0.6, result.y)
    assert labels(result) == ["periodic"] * 2
    np.testing.assert_allclose(
        result.cycle_time, 4 * ellipk((1 + result.y / length) / 2) * np.sqrt(length / 9.81), 1e-6
    )
    np.testing.assert_allclose(np.hypot(*result.final_state.T[:2]), length, rtol=1e-12)


@pytest.mark.slow
def test_a_simplex_that_repels_is_kept():
    """At (0, 1) the first share falls at the rate 1, and the sum leaves 1 at minus the mean payoff, which is 2."""

    @js.flow(state={"c": 0.9, "d": 0.1}, constraints=lambda t, u, p: u.sum())
    def game(t, u, p):
        payoff = jnp.array([[-1.0, -3.0], [0.0, -2.0]]) @ u
        return u * (payoff - u @ payoff)

    point = js.scan(game)
    assert labels(point) == "fixed_point"
    np.testing.assert_allclose([*point.final_state, *point.lyapunov, point.transverse], [0, 1, 0, -1, 2], atol=1e-6)


@pytest.mark.slow
def test_phases_in_step_and_opposite():
    """Their difference obeys d' = -0.6 sin d."""
    angles = {"theta": 2 * np.pi}
    model = js.flow(state={"theta": [0.0, 0.0]}, angles=angles, constraints=lambda t, u, p: u[0] - u[1])(
        lambda t, u, p: 1 + 0.3 * jnp.sin(u[::-1] - u)
    )
    result = js.scan(model, {"theta[1]": [0, np.pi]})
    assert labels(result) == ["periodic"] * 2
    np.testing.assert_allclose(result.transverse, [-0.6, 0.6], rtol=1e-6)


@pytest.mark.slow
def test_stiff_oscillators_in_step():
    """Coupling of the strength k in both variables lowers each exponent by 2k. The period is from SciPy's Radau."""

    @js.flow(state={"x": [1.0, 1.0], "v": [0.0, 0.0]}, constraints=lambda t, u, p: u[0] - u[1])
    def pair(t, u, p):
        x, v = u[:2], u[2:]
        return v + 1e-3 * (x[::-1] - x), 1000 * (1 - x * x) * v - x + 1e-3 * (v[::-1] - v)

    point = js.scan(pair, solver="Rodas5P")
    assert point.cycle_time.item() == pytest.approx(1614.401, rel=1e-5)
    assert point.transverse.item() == pytest.approx(-2e-3, abs=1e-5)


@pytest.mark.slow
def test_synchrony_under_shared_noise():
    """By the Fokker-Planck equation one double well has the exponent -1.680395. The coupling takes 2k from that."""

    @js.flow(
        state={"x": [1.0, 1.0]},
        params={"k": 0.5},
        noise=lambda t, u, p: jnp.ones((2, 1)),
        constraints=lambda t, u, p: u[0] - u[1],
    )
    def wells(t, u, p):
        return u - u**3 + p.k * (u[::-1] - u)

    point = js.scan(wells)
    assert labels(point) == "noisy"
    assert abs(point.transverse + 2.680395) < 4 * point.transverse_error < 0.1
