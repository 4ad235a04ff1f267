"""Bifurcations of models that conserve something. The expected values are closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscan as js

pytestmark = pytest.mark.slow


@js.flow(state={"x": 1.2, "y": 1.0, "store": 5.0}, params={"b": 1.2, "weight": 2.0, "total": 4.0, "leak": 0.0})
def pool(t, u, p):
    """The Brusselator, fed at a rate a = x + y + store / weight - 3 that is conserved. Its Hopf point is b = 1 + a²."""
    x, y, store = u
    a = x + y + store / p.weight - 3
    return a - (p.b + 1) * x + x * x * y, p.b * x - x * x * y, p.weight * (x - a) + p.leak * (4 - store)


def test_a_total_keeps_the_value_that_it_has_at_the_start():
    """Along the second axis the total's own weights change, and with them its value."""
    curve = js.bifurcation_curve(pool, "hopf", {"b": (1, 6), "weight": (1.5, 4)})
    a = 1.2 + 1 + 5 / curve.weight - 3
    np.testing.assert_allclose(curve.b, 1 + a * a, rtol=1e-8)
    np.testing.assert_allclose(curve.eigenvalues, np.outer(a, [1j, -1j]), atol=1e-7)
    assert curve.attrs["ends"] == "the edge of the axes; the edge of the axes"


def test_a_computed_start_makes_the_total_an_axis():
    initial = {"store": lambda u, p: p.weight * (p.total - u[0] - u[1])}
    curve = js.bifurcation_curve(pool, "hopf", {"b": (1, 6), "total": (3.5, 5)}, initial=initial)
    np.testing.assert_allclose(curve.b, 1 + (curve.total - 3) ** 2, rtol=1e-8)
    assert sorted(curve.total[[0, -1]]) == pytest.approx([3.5, 5])


def test_a_total_that_is_conserved_only_at_the_start_is_refused():
    with pytest.raises(js.JaxscanError, match=r"continuum.*conserved.*eliminate one variable"):
        js.bifurcation_curve(pool, "hopf", {"b": (1, 6), "leak": (0, 1)})


def test_equilibria_keeps_the_total_too():
    a = 1.2 + 1 + 5 / 2 - 3
    np.testing.assert_allclose(js.equilibria(pool).state, [[a, 1.2 / a, 2 * (3 - 1.2 / a)]], rtol=1e-12)


def test_what_dies_out_stays_in_the_total():
    """With waning immunity all 1,000 end up susceptible, and the infection can invade them once 1,000 β = 0.5."""

    @js.flow(state={"S": 700.0, "I": 200.0, "R": 100.0}, params={"beta": 2e-4})
    def epidemic(t, u, p):
        infection, recovery, waning = p.beta * u[0] * u[1], 0.5 * u[1], 0.1 * u[2]
        return waning - infection, infection - recovery, recovery - waning

    found = js.bifurcation_curve(epidemic, "transcritical", {"beta": (1e-4, 1e-3)})
    assert found.beta.item() == pytest.approx(5e-4, rel=1e-8)


def test_the_cycle_of_a_map_with_a_total():
    """A logistic map whose stock exchanges with a reserve. Its 2-cycle doubles at 1 + √6."""

    @js.discrete_map(state={"x": 0.3, "reserve": 2.0}, params={"a": 3.2})
    def stock(u, p):
        x = p.a * u[0] * (1 - u[0])
        return x, u[1] + u[0] - x

    found = js.bifurcation_curve(stock, "period_doubling", {"a": (2, 4)})
    assert (found.a.item(), found.state.sum().item()) == pytest.approx((1 + np.sqrt(6), 2.3), rel=1e-8)


def test_a_conserved_product_is_refused():
    @js.flow(state={"x": 1.0, "y": 2.0, "z": 0.5}, params={"r": 1.0})
    def product(t, u, p):
        x, y, z = u
        return jnp.array([x * (z - x), -y * (z - x), p.r - z * y * x])

    with pytest.raises(js.JaxscanError, match=r"continuum.*conserved"):
        js.bifurcation_curve(product, "hopf", {"r": (0.5, 2)})
