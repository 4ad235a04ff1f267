"""Models with many variables or a large field, whose tangent vectors and stages are taken in loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from support import labels, problem

import jaxscan as js
from jaxscan.compiler import flatten, needed
from jaxscan.engines.base import DeviceError, abstract_state
from jaxscan.engines.kernel import source
from jaxscan.point import tangents
from jaxscan.point.classify.program import Classifier

SLOW = pytest.mark.slow
GENERATED = ["simd", pytest.param("opencl", marks=[pytest.mark.opencl, SLOW])]


def variables(values):
    return {f"x{i}": float(value) for i, value in enumerate(values)}


def lorenz96(size):
    @js.flow(state=variables(8 + np.sin(np.arange(size))), params={"F": 8.0}, forcing_period=2 * np.pi)
    def lorenz96(t, u, p):
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - (1 + jnp.cos(t) / 2) * u + p.F

    return lorenz96


def system_of(model, **settings):
    return problem(model, None, **settings).system


@pytest.mark.parametrize(
    ("size", "settings", "error"),
    [
        (10, {"rtol": 1e-11}, 1e-8),
        pytest.param(10, {"rtol": 1e-11, "engine": "opencl"}, 1e-8, marks=[pytest.mark.opencl, SLOW]),
        pytest.param(12, {"rtol": 1e-11, "solver": "Tsit5"}, 1e-7, marks=SLOW),
        pytest.param(12, {"rtol": 1e-6, "solver": "Heun"}, 1e-3, marks=SLOW),
        pytest.param(12, {"rtol": 1e-5, "dtype": "float32"}, 1e-2, marks=SLOW),
        pytest.param(40, {"rtol": 1e-11, "exponents": 3}, 1e-8, marks=SLOW),
        pytest.param(100, {"rtol": 1e-11}, 1e-8, marks=SLOW),
    ],
)
def test_growth_over_a_short_time_is_that_of_the_variational_equation(size, settings, error):
    """SciPy integrates a forced Lorenz-96 model with its Jacobian written out, from the same first vectors."""
    model, settings = lorenz96(size), {"engine": "simd"} | settings
    first = tangents.generic(system_of(model, **settings))

    def rates(t, y):
        u, v = y[:size], y[size:].reshape(first.shape)
        (a, b, c), (da, db, dc) = ([np.roll(x, shift, -1) for shift in (-1, 2, 1)] for x in (u, v))
        damping = 1 + np.cos(t) / 2
        return np.append((a - b) * c - damping * u + 8, (da - db) * c + (a - b) * dc - damping * v)

    end = solve_ivp(rates, (0, 0.5), np.append([*model.state.values()], first), "DOP853", rtol=1e-13, atol=1e-13).y[
        :, -1
    ]
    growth = np.log(np.abs(np.diag(np.linalg.qr(end[size:].reshape(first.shape).T)[1])))
    result = js.scan(model, transient=0, duration=0.5, max_duration=0.5, **settings)
    np.testing.assert_allclose(result.final_state, end[:size], atol=10 * error)
    np.testing.assert_allclose(result.lyapunov, np.sort(growth)[::-1] / 0.5, atol=error)


@pytest.mark.parametrize("engine", GENERATED)
def test_a_lattice_of_maps_at_rest(engine):
    """The logistic map's fixed point has the slope 2 - a, and the coupling scales that for each Fourier mode."""

    @js.discrete_map(state=variables(0.5 + 0.3 * np.sin(np.arange(9))), params={"a": 2.8})
    def lattice(u, p):
        f = p.a * u * (1 - u)
        return 0.6 * f + 0.2 * (jnp.roll(f, 1) + jnp.roll(f, -1))

    result = js.scan(lattice, {"a": [2.5, 2.8]}, engine=engine)
    slopes = np.outer([0.5, 0.8], 0.6 + 0.4 * np.cos(2 * np.pi * np.arange(9) / 9))
    assert labels(result) == ["fixed_point"] * 2
    np.testing.assert_allclose(result.lyapunov, -np.sort(-np.log(slopes)), atol=1e-4)


@SLOW
def test_twenty_competitors_of_which_one_is_absent_and_one_dies_out():
    """The exponents at an equilibrium are the real parts of the Jacobian's eigenvalues."""
    matrix = np.diag(np.linspace(1, 3, 20)) + np.random.default_rng(0).uniform(0, 0.1, (20, 20))
    rest = np.r_[0, 0, np.ones(18)]
    rates = matrix @ rest + np.r_[0.3, -5, np.zeros(18)]

    @js.flow(state=variables(np.r_[0, np.full(19, 0.5)]), positive=True)
    def competitors(t, u, p):
        return u * (rates - matrix @ u)

    result = js.scan(competitors, engine="simd")
    jacobian = np.diag(rates - matrix @ rest) - rest[:, None] * matrix
    assert labels(result) == "fixed_point"
    assert result.extinct.values.tolist() == [True, True] + [False] * 18
    np.testing.assert_allclose(result.lyapunov, np.sort(np.linalg.eigvals(jacobian).real)[::-1], atol=1e-3)


@SLOW
def test_twenty_oscillators_that_lock():
    """Locked phases turn together once in 2 pi, and their exponents are the eigenvalues of the coupling."""
    detuning = np.linspace(-0.5, 0.5, 20)
    phases = variables(np.sin(np.arange(20)))

    @js.flow(state=phases, angles=dict.fromkeys(phases, 2 * np.pi))
    def kuramoto(t, u, p):
        return 1 + detuning + jnp.sin(u - u[:, None]).mean(axis=1)

    locked = fsolve(lambda x: detuning + np.sin(x - x[:, None]).mean(axis=1) - x.mean(), detuning)
    coupling = np.cos(locked - locked[:, None]) / 20
    result = js.scan(kuramoto, engine="simd")
    assert labels(result) == "periodic"
    assert float(result.cycle_time) == pytest.approx(2 * np.pi, rel=1e-5)
    np.testing.assert_allclose(
        result.lyapunov, np.linalg.eigvalsh(coupling - np.diag(coupling.sum(1)))[::-1], atol=2e-3
    )


@SLOW
@pytest.mark.parametrize("size", [2, 3, 10])
def test_few_variables_with_a_large_field(size):
    """The network rests at zero, where tanh has the slope 1."""
    inner = np.random.default_rng(1).normal(size=(60, size))

    @js.flow(state=variables(np.ones(size)))
    def network(t, u, p):
        return -np.arange(1, size + 1) * u - inner.T @ jnp.tanh(inner @ u) / 60

    result = js.scan(network, engine="simd")
    assert labels(result) == "fixed_point"
    expected = np.linalg.eigvalsh(-np.diag(np.arange(1, size + 1)) - inner.T @ inner / 60)
    np.testing.assert_allclose(result.lyapunov, expected[::-1], atol=1e-3)


def test_a_flow_with_a_hundred_substeps():
    """The substeps multiply a deviation by (1 - k / 100) ** 100."""

    @js.flow(state={"x": 1.0, "y": 2.0, "z": 3.0}, params={"k": 1.0})
    def relaxing(t, u, p):
        return -jax.lax.fori_loop(0, 100, lambda i, v: v - p.k * np.array([1, 2, 3]) * v / 100, u - 1)

    result = js.scan(relaxing, {"k": [0.5, 1.0]}, engine="simd")
    expected = -((1 - np.outer([0.5, 1], [3, 2, 1]) / 100) ** 100)
    np.testing.assert_allclose(result.lyapunov, expected, rtol=1e-4)


@SLOW
def test_the_code_grows_with_the_variables_and_not_with_their_square():
    def nodes(size):
        program = Classifier(system_of(lorenz96(size)))
        with jax.enable_x64(True):
            return len(needed(flatten(program.advance, abstract_state(program))))

    assert nodes(36) < 3 * nodes(12)


@SLOW
def test_the_kernel_refuses_what_a_thread_has_no_room_for():
    with pytest.raises(DeviceError, match="each thread would need"):
        source.write(Classifier(system_of(lorenz96(40))))


@pytest.mark.opencl
def test_such_a_model_goes_to_the_cpu(fresh, monkeypatch):
    monkeypatch.setattr(source, "_MOST_BUFFER_BYTES", -1)
    with pytest.warns(js.JaxscanWarning, match="on simd rather than opencl, because each thread would need"):
        assert js.scan(js.models.logistic_map, params={"a": 3.2}, engine="opencl").period == 2


@SLOW
def test_nvrtc_compiles_the_loops():
    pytest.importorskip("cuda.core")
    from jaxscan.engines.kernel import cuda

    assert cuda.compile_for("80", source.write(Classifier(system_of(lorenz96(10))))).code.startswith(b"\x7fELF")
