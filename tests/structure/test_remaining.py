"""Labels and exponents concern the dynamics that remain beside totals and counters.

The Brusselator rests at b = 1.5, with the exponent -0.25 twice. At b = 3 SciPy gives it a cycle of 7.15692.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_near, labels

import jaxscan as js


@js.flow(state={"x": 1.2, "y": 2.0, "z": 0.0, "a": 1.0, "q": 0.5}, params={"b": 3.0, "volume": 1.0})
def burdened(t, u, p):
    """The Brusselator with a counter, and an exchange that decays at the rate 1 + 1 / volume where x = 1."""
    x, y, _, a, q = u
    return 1 - (p.b + 1) * x + x * x * y, p.b * x - x * x * y, x, q - x * a, (x * a - q) / p.volume


def test_a_counter_and_a_total_leave_the_label_and_the_dimension_alone(engine):
    result = js.scan(burdened, {"volume": [0.5, 4], "b": [1.5, 3]}, engine=engine)
    assert labels(result) == [["fixed_point", "periodic"]] * 2
    np.testing.assert_allclose(result.cycle_time[:, 1], 7.15692, rtol=1e-6)
    np.testing.assert_array_equal(result.kaplan_yorke, [[0, 1]] * 2)
    rest = result.sel(b=1.5)
    np.testing.assert_allclose(rest.lyapunov, [[0, 0, -0.25, -0.25, -3], [0, 0, -0.25, -0.25, -1.25]], rtol=1e-4)
    assert (((result.lyapunov == 0) & (result.lyapunov_error == 0)).sum("exponent") == 2).all()
    assert (result.growing == (result.component == "z")).all()
    end = result.final_state
    assert abs(end.sel(component="a") + result.volume * (end.sel(component="q") - 0.5) - 1).max() < 1e-12


@pytest.mark.slow
def test_few_exponents_are_the_free_ones_and_a_followed_point_has_its_own_total():
    line = js.scan(burdened, {"volume": [1, 2, 3]}, params={"b": 1.5}, follow="volume", exponents=1)
    np.testing.assert_allclose(line.lyapunov, -0.25, atol=0.01)
    np.testing.assert_allclose(line.final_state.sel(component="q"), [[3 / 4, 2 / 3, 5 / 8]] * 2, rtol=1e-5)


def test_an_epidemic_with_a_total_and_a_count_of_cases():
    """The exponents are the eigenvalues in (S, I). Without infection, the largest is the rate of invasion, beta - 1."""

    @js.flow(state={"S": 0.99, "I": 0.01, "R": 0.0, "cases": 0.0}, params={"beta": 3.0})
    def epidemic(t, u, p):
        infection = p.beta * u[0] * u[1]
        return 0.1 * u[2] - infection, infection - u[1], u[1] - 0.1 * u[2], infection

    result = js.scan(epidemic, points={"beta": [0.5, 3, 3], "S": [0.99, 0.99, 1], "I": [0.01, 0.01, 0]})
    assert labels(result) == ["fixed_point"] * 3
    endemic = np.linalg.eigvals([[-0.1 - 2 / 11, -1.1], [2 / 11, 0]]).real
    np.testing.assert_allclose(result.lyapunov, [[0, 0, -0.1, -0.5], [0, 0, *endemic], [2, 0, 0, -0.1]], rtol=1e-4)
    assert result.growing.sel(component="cases").values.tolist() == [False, True, False]


@pytest.mark.slow
def test_a_cycle_on_the_plane_of_a_total_agrees_with_scipy():
    def plankton(t, u, p=None):
        N, P, Z = u
        uptake, grazing = 2 * N / (1 + N) * P, 1.3 * P / (3 + P) * Z
        return 0.1 * P + 0.2 * Z + 0.3 * grazing - uptake, uptake - 0.1 * P - grazing, 0.7 * grazing - 0.2 * Z

    times = solve_ivp(plankton, (0, 400), [4, 2.5, 0.5], rtol=1e-10, atol=1e-12, events=lambda t, u: u[1] - 1).t_events[
        0
    ]
    point = js.scan(js.flow(state={"N": 4.0, "P": 2.5, "Z": 0.5}, positive=True)(plankton))
    assert (labels(point), point.kaplan_yorke.item()) == ("periodic", 1)
    assert point.cycle_time.item() == pytest.approx(times[-1] - times[-3], rel=1e-6)


@pytest.mark.slow
def test_chaos_with_a_counter_that_grows_and_one_that_does_not():
    """The mean of z is positive, and x - y is a multiple of x's rate. The exponents are Sprott's."""

    @js.flow(state={"x": 1.0, "y": 2.0, "z": 3.0, "sum": 0.0, "bounded": 0.0})
    def lorenz(t, u, p):
        x, y, z = u[:3]
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z, z, x - y

    point = js.scan(lorenz)
    assert (labels(point), point.growing.values.tolist()) == ("chaotic", [False, False, False, True, False])
    assert_near(point, [0.9056, 0, 0, 0, -14.5723], slack=2e-3)
    assert point.kaplan_yorke.item() == pytest.approx(2.062, abs=0.003)


def test_a_map_with_a_counter_and_a_reserve():
    @js.discrete_map(state={"x": 0.3, "count": 0.0, "reserve": 2.0}, params={"a": 3.2})
    def stock(u, p):
        x = p.a * u[0] * (2.3 - u[2]) * (1 / u[0] - 1)
        return x, u[1] + 1, u[2] + u[0] - x

    result = js.scan(stock, {"a": [2.5, 3.2, 3.9]})
    assert labels(result) == ["fixed_point", "periodic", "chaotic"]
    np.testing.assert_allclose(result.lyapunov[:2], [[0, 0, np.log(0.5)], [0, 0, np.log(0.4)]], rtol=1e-6)
    assert (result.growing == (result.component == "count")).all()


@pytest.mark.slow
def test_a_total_that_leaks_where_no_probe_looked_is_given_up_there():
    """x leaks a little once the clock has passed 10,000, which is far from its start."""

    @js.flow(state={"x": 1.0, "y": 0.0, "clock": 0.0}, params={"leak": 1.0})
    def exchange(t, u, p):
        x, y, clock = u
        return y - x - p.leak * x * jnp.maximum(0, clock - 1e4) * (clock < 1.1e4) * 1e-9, x - y, 1.1e4 - 1 - clock

    result = js.scan(exchange, {"leak": [0, 1]}, transient=0, duration=50, max_duration=50, early_exit=False)
    assert "x + y" in result.attrs["found"]
    lost = 1 - result.final_state[:, :2].sum("component")
    exact = solve_ivp(
        lambda t, u: exchange(t, u, js.model.Parameters({"leak": 1})), (0, 50), [1, 0, 0], rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(lost, [0, 1 - exact.y[:2, -1].sum()], rtol=1e-3, atol=1e-12)


def test_an_infinite_slope_at_the_start_is_left_behind():
    @js.flow(state={"x": 0.0, "y": 0.0, "z": 0.0}, params={"n": 0.5})
    def cascade(t, u, p):
        x, y, z = u
        return 1 - x, jnp.sqrt(x) / (1 + jnp.sqrt(x)) - y, y**p.n - 2 * z

    result = js.scan(cascade, {"n": [0.3, 2]})
    assert labels(result) == ["fixed_point"] * 2
    np.testing.assert_allclose(result.final_state, [[1, 0.5, 0.5**n / 2] for n in (0.3, 2)], rtol=1e-6)


@pytest.mark.slow
def test_the_fast_exponent_of_a_stiff_rest_stays_on_the_plane_of_its_total():
    """Robertson's reactions end at (0, 0, 1), where the Jacobian has the trace -10,000.04 and the rank 1."""

    @js.flow(state={"a": 1.0, "b": 0.0, "c": 0.0})
    def robertson(t, u, p):
        first, second = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return -first, first - second, second

    np.testing.assert_allclose(js.scan(robertson, solver="Rodas5P").lyapunov, [0, 0, -10000.04], atol=0.01)
