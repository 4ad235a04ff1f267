"""Stiff flows. The periods and exponents are closed forms, or come from tests/reference/stiff.py."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, labels

import jaxscan as js
from jaxscan.point.dynamics import rosenbrock
from jaxscan.point.dynamics.stages import resolvent

SLOW = pytest.mark.slow
MIXING = np.eye(4) + 0.3 * np.random.default_rng(1).normal(size=(4, 4))


@js.flow(state={"x": 2.0, "v": 0.0}, params={"mu": 1000})
def van_der_pol(t, u, p):
    x, v = u
    return v, p.mu * (1 - x**2) * v - x


@js.flow(state={"x": 1.0, "y": 2.0, "z": 3.0})
def oregonator(t, u, p):
    x, y, z = u
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)


@js.flow(state={"x": 0.3}, params={"k": 1e4}, forcing_period=2 * np.pi)
def follower(t, u, p):
    """It tends to sin t, with the exponent -2k (after Prothero and Robinson, 1974)."""
    return jnp.cos(t) - p.k * (2 + jnp.cos(t)) * (u[0] - jnp.sin(t))


@js.flow(state={"a": 1.0, "b": 0.5, "c": 0.2, "d": 0.1}, params={"k": 1e4, "ratio": 3.0, "turning": 0.0, "units": 1.0})
def two_fast(t, u, p):
    """The unit circle drives two fast variables, in oblique coordinates. The mean of 1 + x² on it is 1.5."""
    x, y, a, b = np.linalg.inv(MIXING) @ u
    growth, rate, a, b = 1 - x * x - y * y, p.k * (1 + x * x), a - x * y, b - x
    fast = p.turning * p.units * b - rate * a, -p.turning / p.units * a - p.ratio * rate * b
    return MIXING @ jnp.array([growth * x - y, growth * y + x, *fast])


def assert_spectrum(result, expected, rtol=1e-3):
    np.testing.assert_allclose(result.lyapunov, expected, rtol=rtol, atol=1e-6)
    assert_near(result, expected)


def test_van_der_pol_needs_no_solver(engine):
    result = js.scan(van_der_pol, engine=engine)
    assert (labels(result), result.period, result.attrs["engine"]) == ("periodic", 1, engine)
    assert float(result.cycle_time) == pytest.approx(1614.40112, rel=1e-7)
    assert_spectrum(result, [0, -1788.26276], 1e-6)


@pytest.mark.slow
def test_the_oregonator_needs_no_solver():
    result = js.scan(oregonator)
    assert (labels(result), result.period) == ("periodic", 1)
    assert float(result.cycle_time) == pytest.approx(302.85804, rel=1e-7)
    assert_spectrum(result, [0, -0.5019975, -24665.024])


def test_an_extreme_relaxation_is_not_taken_for_rest_and_keeps_its_zero_exponent():
    """The period tends to (3 - 2 ln 2) mu."""
    result = js.scan(van_der_pol, {"mu": [1e5, 1e6]}, engine="simd")
    assert labels(result) == ["periodic"] * 2
    np.testing.assert_allclose(result.cycle_time / result.mu, 3 - 2 * np.log(2), rtol=1e-5)
    assert (abs(result.lyapunov[:, 0] * result.cycle_time) < 0.1).all()


@pytest.mark.parametrize(
    "solver",
    [
        "Kvaerno5",
        pytest.param("Kvaerno4", marks=SLOW),
        pytest.param(diffrax.Kvaerno3, marks=SLOW),
        pytest.param(diffrax.Kvaerno5(root_finder=optimistix.Newton(1e-9, 1e-9)), marks=SLOW, id="root finder"),
    ],
)
def test_the_solvers_of_diffrax(solver):
    result = js.scan(van_der_pol, solver=solver)
    assert (labels(result), result.period, result.attrs["engine"]) == ("periodic", 1, "simd")
    assert float(result.cycle_time) == pytest.approx(1614.40112, rel=1e-5)
    assert_spectrum(result, [0, -1788.26276], 1e-5)


@SLOW
@pytest.mark.parametrize("engine", ["xla", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_newtons_method_and_fast_vectors_on_the_other_engines(engine):
    result = js.scan(oregonator, solver="Kvaerno5", engine=engine)
    assert float(result.cycle_time) == pytest.approx(302.85804, rel=1e-6)
    assert_spectrum(result, [0, -0.5019975, -24665.024], 5e-3)


@SLOW
def test_float32():
    result = js.scan(van_der_pol, dtype="float32")
    assert float(result.cycle_time) == pytest.approx(1614.40112, rel=1e-4)
    assert_near(result, [0, -1788.26276])


@pytest.mark.parametrize("solver", ["Rodas5P", pytest.param("Kvaerno5", marks=SLOW)])
def test_a_forced_flow_with_nothing_but_a_fast_direction(solver):
    result = js.scan(follower, {"k": [1, 1e3, 1e8]}, solver=solver, max_steps=10**5)
    assert labels(result) == ["periodic"] * 3
    np.testing.assert_allclose([result.minimum, result.maximum], [[[-1]] * 3, [[1]] * 3], rtol=1e-4)
    for i, k in enumerate(result.k.values):
        assert_spectrum(result.isel(k=i), [-2 * k], 1e-3 if solver == "Rodas5P" else 5e-3)


@SLOW
@pytest.mark.parametrize(
    "params",
    [
        {"k": 1e4, "ratio": 1.2},
        {"k": 1e7, "ratio": 30},
        {"k": 1e4, "ratio": 1, "turning": 1e4},
        {"k": 1e4, "ratio": 1, "turning": 1e5, "units": 100},
    ],
    ids=["close", "far apart", "complex", "complex in bad units"],
)
def test_two_fast_directions_are_measured_without_being_resolved(params):
    result = js.scan(two_fast, params=params, solver="Rodas5P", max_steps=10**5)
    assert (labels(result), float(result.cycle_time)) == ("periodic", pytest.approx(2 * np.pi))
    assert_spectrum(result, [0, -2, -1.5 * params["k"], -1.5 * params["k"] * params["ratio"]])


@SLOW
def test_a_fast_oscillation_that_becomes_unstable_is_not_damped_by_the_solver():
    """As s rises to 1, the focus at the origin loses its damping, and gives way to a cycle of radius 1."""

    @js.flow(state={"s": -2.0, "x": 0.1, "y": 0.0})
    def rising(t, u, p):
        s, x, y = u
        growth = s - x * x - y * y
        return 1 - s, 100 * growth * x - 1000 * y + 1e-6, 100 * growth * y + 1000 * x

    result = js.scan(rising, solver="Rodas5P")
    assert (labels(result), float(result.cycle_time)) == ("periodic", pytest.approx(2 * np.pi / 1000, rel=1e-5))


@SLOW
def test_chaos_with_fast_variables():
    @js.flow(state={"x": 1.0, "y": 1.0, "z": 20.0, "xz": 0.0, "xy": 0.0})
    def lorenz(t, u, p):
        x, y, z, xz, xy = u
        return 10 * (y - x), 28 * x - y - xz, xy - 8 / 3 * z, 1e7 * (x * z - xz), 2e7 * (x * y - xy)

    result = js.scan(lorenz)
    assert labels(result) == "chaotic"
    assert_near(result, [0.9056, 0, -14.5723, -1e7, -2e7])
    assert (result.lyapunov_error[:3] < 0.05).all()


@SLOW
def test_a_line_of_equilibria():
    """Robertson's reactions conserve mass, and here a slow way back gives them an equilibrium."""

    @js.flow(state={"x": 1.0, "y": 0.0, "z": 0.0})
    def robertson(t, u, p):
        x, y, z = u
        first, second = 0.04 * x - 1e4 * y * z, 3e7 * y * y
        return 1e-3 * z - first, first - second, second - 1e-3 * z

    result = js.scan(robertson)
    _, y, z = result.final_state.values
    jacobian = [[-0.04, 1e4 * z, 1e4 * y + 1e-3], [0.04, -1e4 * z - 6e7 * y, -1e4 * y], [0, 6e7 * y, -1e-3]]
    assert (labels(result), float(result.final_state.sum())) == ("fixed_point", pytest.approx(1))
    assert_spectrum(result, np.sort(np.linalg.eigvals(jacobian).round(9))[::-1])


@SLOW
def test_a_plane_of_equilibria_on_which_variables_tend_to_zero():
    """Two forms of a drug interconvert fast, and each drains into a sink. The sinks give two zero exponents."""

    @js.flow(state={"free": 1.0, "bound": 0.0, "liver": 0.0, "kidney": 0.0}, params={"k": 1e4})
    def drug(t, u, p):
        free, bound, *_ = u
        binding = p.k * (free - 3 * bound)
        return -binding - 0.1 * free, binding - 0.5 * bound, 0.1 * free, 0.5 * bound

    result = js.scan(drug, {"k": [1e2, 1e3, 1e4]}, solver="Rodas5P")
    assert labels(result) == ["fixed_point"] * 3
    for i, k in enumerate(result.k.values):
        rates = np.linalg.eigvals([[-k - 0.1, 3 * k], [k, -3 * k - 0.5]])
        assert_spectrum(result.isel(k=i), [0, 0, rates.max(), rates.min()])


@SLOW
@pytest.mark.parametrize("solver", ["Rodas5P", "Kvaerno5"])
def test_populations_that_die_out_or_are_absent(solver):
    """The power has no second derivative where the invader is absent."""

    @js.flow(state={"fast": 0.5, "dying": 1.0, "invader": 0.0}, positive=True)
    def community(t, u, p):
        x, y, z = u
        return 1e5 * x * (1 - x - y / 2), y * (x - 1.5), z * x / 4 - z**1.5

    result = js.scan(community, solver=solver)
    assert (labels(result), result.extinct.values.tolist()) == ("fixed_point", [False, True, True])
    assert_spectrum(result, [0.25, -0.5, -1e5])


@SLOW
@pytest.mark.parametrize("solver", [None, "Kvaerno5"])
def test_resets(solver):
    spike = js.Event(lambda t, u, p: u[0] - 1, lambda t, u, p: u.at[0].set(0), direction=1)

    @js.flow(state={"v": 0.0, "a": 0.3, "b": 0.1}, events=[spike])
    def neuron(t, u, p):
        v, a, b = u
        return 2 - v, 1e6 * (v - a), 3e6 * (v * v - b)

    result = js.scan(neuron, solver=solver)
    assert (labels(result), float(result.cycle_time)) == ("periodic", pytest.approx(np.log(2)))
    assert_spectrum(result, [0, -1e6, -3e6])


@SLOW
@pytest.mark.parametrize(
    ("size", "exponents", "chosen"),
    [(20, 20, "simd"), (40, 3, "simd"), (40, 3, "xla"), pytest.param(9, 9, "opencl", marks=pytest.mark.opencl)],
)
def test_many_variables(size, exponents, chosen):
    """The heat equation with a source, whose exponents are the eigenvalues of the second difference."""

    @js.flow(state={f"u{i}": 0.0 for i in range(size)})
    def heat(t, u, p):
        return size**2 * jnp.diff(jnp.pad(u, 1), 2) + 1

    result = js.scan(heat, solver="Rodas5P", exponents=exponents, engine=chosen, transient=3, duration=4)
    assert (labels(result), result.attrs["engine"]) == ("fixed_point", chosen)
    assert_spectrum(result, -((2 * size * np.sin(np.arange(1, exponents + 1) * np.pi / (2 * size + 2))) ** 2))


def test_rodas5p_has_order_five():
    """The solution is exp(sin t)."""

    def field(t, y):
        return y * (jnp.cos(t) + jnp.sin(t) - jnp.log(y))

    @jax.jit
    def step(t, h, y):
        return rosenbrock.step(field, resolvent(jax.jacfwd(field, 1)(t, y), rosenbrock.GAMMA * h), t, h, y).end

    def error(steps):
        y = np.ones(1)
        for t in np.arange(steps) * 2 / steps:
            y = step(t, 2 / steps, y)
        return abs(y[0] - np.exp(np.sin(2)))

    with jax.enable_x64(True):
        assert np.log2(error(20) / error(40)) == pytest.approx(5, abs=0.4)


@given(st.integers(0, 2**32 - 1))
def test_the_inverse_does_not_depend_on_units(seed):
    random = np.random.default_rng(seed)
    jacobian, units = random.normal(size=(4, 4)) - 5 * np.eye(4), 10 ** random.uniform(-40, 40, 4)
    h, change = 10 ** random.uniform(-3, 8), units[:, None] / units
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(resolvent)(jacobian * change, h)) / change
    np.testing.assert_allclose(found @ (np.eye(4) - h * jacobian), np.eye(4), atol=1e-12)
