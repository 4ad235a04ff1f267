"""Exponents from the literature, and the honesty of their error bars."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, labels

import jaxscan as js

LORENZ, HENON = [0.9056, 0, -14.5723], [0.41922, -1.62319]


@pytest.mark.parametrize(
    ("model", "spectrum", "slack"),
    [
        (js.models.lorenz, LORENZ, 0),
        (js.models.rossler, [0.0714, 0, -5.3943], 0),
        (js.models.henon_map, HENON, 0),
        (js.models.logistic_map, [np.log(2)], 0),
        (js.models.hastings_powell, [0.007], 0.001),
        (js.models.duffing, [0.159, -0.359], 0),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_chaotic_spectrum(model, spectrum, slack, engine):
    result = js.scan(model, engine=engine)
    assert labels(result) == "chaotic"
    assert result.attrs["engine"] == engine
    assert_near(result, spectrum, slack)
    assert result.lyapunov_error[0] < 0.15 * spectrum[0]
    assert result.period == 0
    assert np.isnan(result.cycle_time)


def test_kaplan_yorke_dimension():
    assert float(js.scan(js.models.lorenz).kaplan_yorke) == pytest.approx(2 + 0.9056 / 14.5723, abs=0.003)
    assert np.isnan(js.scan(js.models.lorenz, exponents=1).kaplan_yorke)
    assert js.scan(js.models.rossler, params={"c": 2.5}).kaplan_yorke == 1


def test_exponents_add_up_to_the_mean_divergence(engine):
    result = js.scan(js.models.rossler, {"c": [2.5, 4.0, 5.7]}, engine=engine)
    divergence = 0.2 + result.average.sel(component="x") - result.c
    np.testing.assert_allclose(result.lyapunov.sum("exponent"), divergence, rtol=1e-3)


@pytest.mark.parametrize(("model", "value"), [(js.models.lorenz, LORENZ[0]), (js.models.henon_map, HENON[0])], ids=str)
def test_error_bars_cover_the_truth_95_times_in_100(model, value):
    result = js.scan(model, {"x": np.linspace(0.05, 0.6, 600)}).isel(exponent=0)
    assert 0.92 <= float((abs(result.lyapunov - value) < 2 * result.lyapunov_error).mean()) <= 0.985


def test_lorenz_96():
    @js.flow(state={f"x{i}": 8.0 + 0.01 * (i == 0) for i in range(40)}, params={"F": 8.0})
    def lorenz96(t, u, p):
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + p.F

    with pytest.warns(js.JaxscanWarning, match="on xla rather than simd"):
        result = js.scan(lorenz96, transient=20, duration=300, rtol=1e-6)
    assert labels(result) == "hyperchaotic"
    assert_near(result, [1.69])
    assert float(result.kaplan_yorke) == pytest.approx(27.1, abs=0.4)
    assert float(result.lyapunov.sum()) == pytest.approx(-40, rel=1e-3)


def test_float32(engine):
    result = js.scan(js.models.lorenz, {"rho": [10, 28, 160]}, dtype="float32", engine=engine)
    assert labels(result) == ["fixed_point", "chaotic", "periodic"]
    assert result.lyapunov.dtype == np.float32
    assert_near(result.sel(rho=28), LORENZ)
    result = js.scan(js.models.logistic_map, {"a": [2.8, 3.2, 3.5, 3.83, 3.9]}, dtype="float32", engine=engine)
    assert labels(result) == ["fixed_point", "periodic", "periodic", "periodic", "chaotic"]
    assert result.period.values.tolist() == [0, 2, 4, 3, 0]
