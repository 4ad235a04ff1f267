"""The tools on models with totals, constraints, unread variables and inputs that are late or periodic.

The Brusselator rests at (1, b), with the eigenvalues (b - 2 ± √(b² - 4 b)) / 2, and has its Hopf point at b = 2. At
b = 3 its cycle lasts 7.15692. The logistic map's 2-cycle has the multiplier 4 + 2 a - a², and doubles at 1 + √6.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscan as js

pytestmark = pytest.mark.slow
AT_REST = np.array([-0.25 + 0.9375**0.5 * 1j, -0.25 - 0.9375**0.5 * 1j])


def brusselator(x, y, b):
    return 1 - (b + 1) * x + x * x * y, b * x - x * x * y


@js.flow(state={"count": 0.0, "x": 1.2, "y": 2.0, "a": 1.0, "q": 0.5}, params={"b": 1.5})
def laden(t, u, p):
    """It has a counter, and a pair with the total 1.5."""
    _, x, y, a, q = u
    return x, *brusselator(x, y, p.b), q - x * a, x * a - q


@js.flow(state={"x": 1.2, "y": 2.0}, params={"b": 1.5, "when": 2000.0})
def stepped(t, u, p):
    return brusselator(*u, jnp.where(t > p.when, p.b, 0.5))


@js.discrete_map(state={"x": 0.3, "y": 0.3}, params={"a": 4.0, "k": 0.1}, constraints=lambda t, u, p: u[0] - u[1])
def twins(u, p):
    """At a = 4, so weak a coupling lets them fall out of step."""
    x, y = p.a * u * (1 - u)
    return x + p.k * (y - x), y + p.k * (x - y)


def test_an_equilibrium_has_the_totals_of_its_start():
    found = js.equilibria(laden, initial=[{}, {"x": 3.0}, {"a": 2.5}])
    np.testing.assert_allclose(found.state, [[np.nan, 1, 1.5, 0.75, 0.75], [np.nan, 1, 1.5, 1.5, 1.5]], rtol=1e-12)
    np.testing.assert_allclose(found.eigenvalues, [[*AT_REST, -2]] * 2, rtol=1e-12)
    assert found.stable.all()


def test_a_total_determines_an_unread_product():
    @js.flow(state={"E": 1e-9, "S": 1e-6, "C": 0.0, "P": 0.0}, positive=True)
    def enzyme(t, u, p):
        binding, turnover = 1e8 * u[0] * u[1] - 100 * u[2], 10 * u[2]
        return turnover - binding, -binding, binding - turnover, turnover

    found = js.equilibria(enzyme)
    np.testing.assert_allclose(found.state, [[1e-9, 0, 0, 1e-6]], rtol=1e-10)
    np.testing.assert_allclose(found.eigenvalues[0], np.sort(np.roots([1, 110.1, 1]))[::-1], rtol=1e-9)


def test_a_pendulum_on_a_rod_hangs_or_stands():
    def swing(t, u, p):
        x, y, vx, vy = u
        tension = (vx * vx + vy * vy - 4 * y) / (x * x + y * y)
        return vx, vy, -tension * x, -tension * y - 4

    state = {"x": 0.6, "y": -0.8, "vx": 0.0, "vy": 0.0}
    found = js.equilibria(js.flow(state=state, constraints=lambda t, u, p: u[0] ** 2 + u[1] ** 2)(swing))
    np.testing.assert_allclose(found.state, [[0, -1, 0, 0], [0, 1, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(found.eigenvalues, [[2j, -2j], [2, -2]], atol=1e-12)
    assert not found.stable.any()


def test_equilibria_are_those_of_the_final_equations():
    fading = js.flow(state={"x": 0.0})(lambda t, u, p: 1 + 1 / (1 + t) - u)
    assert js.equilibria(fading).state.item() == pytest.approx(1, abs=1e-11)
    np.testing.assert_allclose(js.equilibria(stepped).eigenvalues[0], AT_REST, rtol=1e-12)


def test_the_hopf_point_ignores_a_counter_and_a_total():
    found = js.bifurcation_curve(laden, "hopf", {"b": (1, 4)})
    assert found.b.item() == pytest.approx(2, rel=1e-8)
    np.testing.assert_allclose(found.state[0], [np.nan, 1, 2, 0.75, 0.75], rtol=1e-8)
    np.testing.assert_allclose(found.eigenvalues[0], [1j, -1j, -2], atol=1e-7)


def test_the_cycle_with_a_counter_and_a_total_attracts():
    found = js.periodic_orbits(laden, 1, params={"b": 3}, duration=300)
    assert found.cycle_time.item() == pytest.approx(7.15692, abs=1e-5)
    assert found.stable.item()
    assert found.multipliers.shape == (1, 4)
    assert (found.multipliers[0, :2] == 1).all()
    state = found.state.squeeze()
    assert np.isnan(state[0])
    assert state[3:].sum().item() == pytest.approx(1.5, rel=1e-11)


def test_cycles_and_diagrams_wait_for_a_late_input():
    found = js.periodic_orbits(stepped, 1, params={"b": 3}, transient=100, duration=300)
    assert found.cycle_time.item() == pytest.approx(7.15692, abs=1e-5)
    diagram = js.orbit_diagram(stepped, {"b": [3.0]})
    np.testing.assert_allclose(diagram.value, found.state[0, 0, 0].item(), rtol=1e-6)
    with pytest.warns(js.JaxscanWarning, match="can't reach the end of its input"):
        js.orbit_diagram(stepped, {"when": [1e3, 1e7]}, max_steps=50_000)


def test_a_period_that_was_found_serves_as_a_declared_one():
    """x' = sin(w t) - x has the cycle (sin(w t) - w cos(w t)) / (1 + w²)."""
    driven = js.flow(state={"x": 0.0}, params={"w": 2.0})(lambda t, u, p: jnp.sin(p.w * t) - u)
    found = js.periodic_orbits(driven, 1, duration=100)
    assert (found.cycle_time.item(), found.state.item()) == pytest.approx((np.pi, -0.4))
    assert found.multipliers.item() == pytest.approx(np.exp(-np.pi))
    with pytest.raises(js.JaxscanError, match="periodic orbits instead"):
        js.equilibria(driven)


def test_maps_in_step_are_one_logistic_map():
    orbit = js.dynamic_lyapunov_indicator(twins, initial={"x": 0.4, "y": 0.4}, duration=500)
    np.testing.assert_allclose(orbit.state[:, 0], orbit.state[:, 1], atol=1e-14)
    np.testing.assert_allclose(orbit.indicator, abs(4 - 8 * orbit.state[:, 0]), atol=1e-12)
    cycles = js.periodic_orbits(twins, 3, duration=5000)
    assert cycles.period.values.tolist() == [1, 1, 2, 3, 3]
    np.testing.assert_allclose(abs(cycles.multipliers), [[4, 1], [2, 1], [4, 1], [8, 1], [8, 1]], rtol=1e-8)
    assert js.topological_entropy(twins, orbits=256).entropy.item() == pytest.approx(np.log(2), rel=0.05)
    found = js.bifurcation_curve(twins, "period_doubling", {"a": (2, 4)}, params={"a": 3.3})
    assert found.a.item() == pytest.approx(1 + np.sqrt(6), rel=1e-8)
