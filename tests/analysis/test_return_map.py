"""Return maps, symbols and laminar lengths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxscan as js
from jaxscan.models import henon_map, leslie_gower_chain, logistic_map


def iterates(function, x=0.3, length=4000):
    return np.array([x := function(x) for _ in range(length)])


@given(st.integers(2, 6), st.floats(-6, 6), st.floats(-5, 5))
def test_a_chebyshev_map_turns_at_known_points_in_any_units(degree, decades, shift):
    series = iterates(lambda x: np.cos(degree * np.arccos(x)))
    result = js.return_map(10**decades * (series + shift))
    turns = np.arange(degree - 1, 0, -1)
    np.testing.assert_allclose(result.critical_point / 10**decades - shift, np.cos(np.pi * turns / degree), atol=1e-4)
    np.testing.assert_allclose(result.critical_value / 10**decades - shift, (-1.0) ** turns, atol=1e-5)
    np.testing.assert_array_equal(result.current[1:], result.next[:-1])


@pytest.mark.parametrize(
    ("function", "border"),
    [(lambda x: 1.9 * min(x, 1 - x), 0.5), (lambda x: 1.7 * x % 1, 1 / 1.7)],
    ids=["cusp", "jump"],
)
def test_a_cusp_or_a_jump_is_one_border(function, border):
    np.testing.assert_allclose(js.return_map(iterates(function)).critical_point, [border], atol=2e-3)


def test_a_short_second_sheet_adds_no_turns():
    series = [0.3, 0.8]
    for i in range(4000):
        x = series[-1]
        series.append(3.9 * x * (1 - x) - 0.02 * (0.3 < x < 0.308) * (i % 2))
    np.testing.assert_allclose(js.return_map(series[10:]).critical_point, [0.5], atol=1e-6)


def test_slight_noise_adds_no_turns():
    series = iterates(lambda x: 3.9 * x * (1 - x)) + np.random.default_rng(0).normal(0, 5e-4, 4000)
    np.testing.assert_allclose(js.return_map(series).critical_point, [0.5], atol=0.02)


@pytest.mark.parametrize(
    ("series", "status"),
    [
        (henon_map, "thick"),
        (np.random.default_rng(0).random(1000), "thick"),
        (np.ones(100), "few_values"),
        (np.tile([0.1, 0.9, 0.4], 100), "few_values"),
    ],
)
def test_no_curve_gives_no_partition(series, status):
    with pytest.warns(js.JaxscanWarning, match="no critical points"):
        result = js.return_map(series)
    assert (result.attrs["status"], result.sizes["turn"]) == (status, 0)
    with pytest.raises(js.JaxscanError, match="no partition"):
        js.symbol_sequence(result)


def test_a_model_its_orbit_and_its_return_map_give_the_same_symbols():
    orbit = js.trajectory(logistic_map)
    symbols = js.symbol_sequence(orbit)
    np.testing.assert_array_equal(symbols.symbol, orbit.state[:, 0] > 0.5)
    np.testing.assert_array_equal(js.symbol_sequence(js.return_map(orbit)).symbol, symbols.symbol[:-1])
    np.testing.assert_allclose(js.symbol_sequence(logistic_map).critical_point, [0.5], atol=1e-9)
    assert js.symbol_sequence([0.1, 0.9, 0.4], [0.2, 0.5]).symbol.values.tolist() == [0, 2, 1]


@pytest.mark.parametrize("tool", [js.return_map, js.symbol_sequence, js.laminar_lengths])
@pytest.mark.parametrize(
    ("series", "arguments", "message"),
    [
        ([1.0, 2.0], {}, "too short"),
        ([1.0, np.nan, 2.0], {}, "nan at position 1"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), {}, "nan at position 2"),
        (np.ones((5, 5)), {}, "flat array"),
        ("abc", {}, "flat array"),
        ([1, 2, 3], {"params": {"a": 1}}, "applies to a model"),
        (logistic_map, {"params": {"a": 5}}, "diverges"),
    ],
)
def test_bad_series_are_refused(tool, series, arguments, message):
    with pytest.raises(js.JaxscanError, match=message):
        tool(series, **arguments)


@pytest.mark.parametrize("points", [[0.5, 0.2], [np.nan], [], "a"])
def test_bad_partitions_are_refused(points):
    with pytest.raises(js.JaxscanError, match="ascending"):
        js.symbol_sequence([0.1, 0.9, 0.4], points)


@given(st.lists(st.integers(2, 30), min_size=3, max_size=12))
def test_laminar_phases_are_counted_but_for_those_cut_off(lengths):
    series = np.concatenate([[*[0.5] * (length + 1), 0, 1] for length in lengths])[:-2]
    phases = js.laminar_lengths(series)
    assert phases.length.values.tolist() == lengths[1:-1]
    np.testing.assert_allclose(phases.level, 0.5)


def test_type_one_lengths_grow_as_the_inverse_square_root():
    def longest(distance):
        params = {"a": 1 + np.sqrt(8) - distance}  # where the period-3 window opens
        return js.laminar_lengths(logistic_map, period=3, params=params, duration=100_000).length.max().item()

    assert longest(1e-7) / longest(1e-5) == pytest.approx(10, rel=0.1)


def test_the_food_chains_longest_laminar_phase_is_the_sources():
    phases = js.laminar_lengths(leslie_gower_chain, params={"a1": 1.9774}, duration=100_000)
    assert 1.9774 * phases.duration.max() == pytest.approx(4000, rel=0.25)  # its time runs a1 times faster


@pytest.mark.parametrize("series", [np.ones(50), np.arange(50) % 2])
def test_no_laminar_phase_is_said(series):
    with pytest.warns(js.JaxscanWarning, match="no complete laminar phase"):
        assert js.laminar_lengths(series).sizes["phase"] == 0
