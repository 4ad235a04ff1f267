import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxscan as js


@js.flow(state={"x": 1.0}, params={"r": 0.0})
def saddle_node(t, u, p):
    return p.r - (u - 2) ** 2


@given(rho=st.floats(0.1, 0.9) | st.floats(1.1, 24) | st.floats(25.5, 300))
def test_lorenz_has_the_textbook_equilibria(rho):
    found = js.equilibria(js.models.lorenz, params={"rho": rho})
    x = np.sqrt(8 / 3 * max(rho - 1, 0))
    expected = [[-x, -x, rho - 1], [0, 0, 0], [x, x, rho - 1]] if rho > 1 else [[0, 0, 0]]
    np.testing.assert_allclose(found.state, expected, atol=1e-10)
    np.testing.assert_allclose(found.eigenvalues.sum("mode"), -41 / 3)
    assert found.stable.values.tolist() == ([rho < 470 / 19, False, rho < 470 / 19] if rho > 1 else [True])


def test_the_chain_has_a_real_saddle_focus_and_three_equilibria_with_absent_species():
    found = js.equilibria(js.models.leslie_gower_chain)
    expected = [[0, 0, 0], [10, 26.6, 0], [25.993, 13.333, 25.599], [1.93 / 0.06, 0, 0]]
    np.testing.assert_allclose(found.state, expected, atol=5e-4)
    np.testing.assert_allclose(found.eigenvalues[2], [0.0795 + 0.3755j, 0.0795 - 0.3755j, -1.197], atol=5e-4)


def test_fixed_points_of_a_map_are_judged_by_modulus():
    found = js.equilibria(js.models.lotka_volterra_map, params={"a": 2.5, "d": 2.5})
    np.testing.assert_allclose(found.state, [[0, 0], [0.4, 2.5], [0.6, 0]])
    assert found.stable.values.tolist() == [False, True, False]
    np.testing.assert_allclose(np.log(abs(found.eigenvalues[1])), -0.34657, rtol=1e-4)


def test_a_double_root_is_one_equilibrium_and_a_near_miss_is_none():
    np.testing.assert_allclose(js.equilibria(saddle_node).state, [[2]], rtol=1e-7)
    np.testing.assert_allclose(js.equilibria(saddle_node, params={"r": 1e-8}).state, [[1.9999], [2.0001]])
    with pytest.warns(js.JaxscanWarning, match="no equilibrium"):
        assert js.equilibria(saddle_node, params={"r": -1e-8}).sizes["equilibrium"] == 0


@pytest.mark.parametrize("power", [2, 3])
def test_a_multiple_root_that_rounding_smears_is_counted_once(power):
    model = js.flow(state={"x": 1.0, "y": 1.0})(lambda t, u, p: (u[0] ** power + u[1] - 1, u[1] - 1))
    np.testing.assert_allclose(js.equilibria(model).state, [[0, 1]])


def test_a_field_that_only_decays_has_no_root():
    decay = js.flow(state={"x": 1.0})(lambda t, u, p: jnp.exp(-u * u))
    with pytest.warns(js.JaxscanWarning, match="no equilibrium"):
        assert js.equilibria(decay).sizes["equilibrium"] == 0


def test_angles_are_counted_once():
    pendulum = js.flow(state={"q": 1.0, "v": 0.0}, angles={"q": 2 * np.pi})(lambda t, u, p: (u[1], -jnp.sin(u[0])))
    found = js.equilibria(pendulum)
    np.testing.assert_allclose(found.state, [[0, 0], [np.pi, 0]], atol=1e-12)
    assert not found.stable.any()


def test_a_line_of_equilibria_is_reported_as_such():
    epidemic = js.flow(state={"s": 0.9, "i": 0.1}, positive=True)(lambda t, u, p: u[1] * jnp.array([-u[0], u[0] - 0.5]))
    with pytest.warns(js.JaxscanWarning, match="continuum"):
        assert js.equilibria(epidemic).sizes["equilibrium"] == 0


def test_a_forced_flow_is_refused():
    with pytest.raises(js.JaxscanError, match="depends on t"):
        js.equilibria(js.models.duffing)
