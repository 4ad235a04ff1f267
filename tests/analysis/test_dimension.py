import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxscan as js

TIME = np.arange(2000)


def henon(samples):
    x, y, values = 0.1, 0.1, []
    for _ in range(100 + samples):
        x, y = 1 - 1.4 * x * x + y, 0.3 * x
        values.append(x)
    return np.array(values[100:])


def test_henon_in_less_memory_than_a_byte_for_each_pair():
    js.correlation_dimension(henon(500))
    tracemalloc.start()
    found = js.correlation_dimension(henon(10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.saturated
    assert found.dimension == pytest.approx(1.22, abs=0.04)
    assert peak < 2e7


@pytest.mark.parametrize("observe", ["x", "z"])
def test_lorenz(observe):
    assert js.correlation_dimension(js.models.lorenz, observe=observe).dimension == pytest.approx(2.07, abs=0.09)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_noise_fills_every_embedding(seed):
    found = js.correlation_dimension(np.random.default_rng(seed).random(3000))
    np.testing.assert_allclose(found.slope[:5], [1, 2, 3, 4, 5], rtol=0.08)
    assert (found.saturated.item(), found.status.item()) == (False, "not_saturated")
    assert np.isnan(found.dimension)


def test_the_sums_are_those_of_the_definition():
    series = np.convolve(henon(602), np.ones(3), "valid")
    found, ranks = js.correlation_dimension(series), series.argsort().argsort()
    delay = found.delay.item()
    times = np.arange(600 - 9 * delay)
    points = np.array([ranks[times + m * delay] for m in range(3)]).T
    distance = np.abs(points[:, None] - points).max(axis=2)
    for radius in (5, 37, 150):
        inside = np.minimum(points, 599 - points).min(axis=1) >= radius
        pairs = (distance <= radius) & (np.abs(times[:, None] - times) >= delay)
        expected = pairs[inside].sum(axis=1).mean() / (len(times) - 2 * delay + 1)
        assert found.correlation_sum.sel(embedding=3, radius=radius / 600) == pytest.approx(expected)


@settings(max_examples=5)
@given(scale=st.floats(0.1, 100))
def test_only_the_order_of_the_values_matters(scale):
    series = henon(1000)
    xr.testing.assert_identical(js.correlation_dimension(np.sinh(series) * scale), js.correlation_dimension(series))


@given(period=st.integers(2, 200))
def test_rounding_errors_give_a_cycle_no_dimension(period):
    found = js.correlation_dimension(np.sin(2 * np.pi * TIME / period + 1))
    assert (found.dimension.item(), found.status.item()) == (0, "periodic")


def test_a_plane_names_what_it_can_not_measure():
    axes = {"a": [2.5, 3], "d": [2.5, 3.2, 5]}
    found = js.correlation_dimension(js.models.lotka_volterra_map, axes, duration=3000)
    assert found.status.sel(a=2.5, d=2.5) == "constant"
    assert found.status.sel(a=3, d=5) == "diverged"
    assert found.dimension.sel(a=3, d=3.2) == pytest.approx(1, abs=0.08)


def test_several_series_keep_their_labels():
    rows = xr.DataArray([henon(2000), TIME * np.nan], {"site": ["a", "b"], "time": TIME}).T
    found = js.correlation_dimension(rows)
    assert found.status.to_series().to_dict() == {"a": "saturated", "b": "not_finite"}
    assert found.dimension.sel(site="a") == js.correlation_dimension(henon(2000)).dimension


@pytest.mark.parametrize("series", [TIME, 1 + (-0.999) ** TIME, 0.998**TIME * np.sin(0.7 * TIME), np.sin(TIME / 100)])
def test_a_transient_or_a_few_turns_have_no_dimension(series):
    with pytest.warns(js.JaxscanWarning, match="drifts|too short"):
        assert np.isnan(js.correlation_dimension(series).dimension)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (henon(499), "too short"),
        ([], "too short"),
        (np.ones(1000), "constant"),
        (np.append(henon(1000), np.nan), "NaN"),
        (np.ma.masked_greater(henon(1000), 1), "NaN"),
        ("series.csv", "real numbers"),
        (np.ones((1000, 2)), "Transpose"),
        (xr.Dataset(), "one variable"),
    ],
)
def test_bad_series(series, message):
    with pytest.raises(js.JaxscanError, match=message):
        js.correlation_dimension(series)
