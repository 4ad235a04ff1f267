"""The five sources' models against independent integrations (fixed-step RK4 or plain iteration)."""

import numpy as np
import pytest
from support import at_points, labels, plain, table

import jaxscan as js

CHAIN, MAP = js.models.leslie_gower_chain, js.models.lotka_volterra_map


def assert_right_or_undecided(report, expected):
    found = np.array(labels(report))
    right = (found == expected["regime"]) & (report.period == expected["period"])
    assert right.mean() >= 0.98
    assert set(found[~right]) <= {"undecided"}
    return right


def test_a_d_table(engine):
    expected = table("lotka_volterra_map")
    report = at_points(MAP, {name: expected[name] for name in "adc"}, engine=engine)
    right = assert_right_or_undecided(report, expected)
    assert np.array_equal(report.extinct[right, 1] > 0, expected["predator_extinct"][right] == "True")
    regular = right & np.isin(expected["regime"], ["fixed_point", "periodic", "quasiperiodic"])
    spectrum = np.column_stack([expected["lambda1"], expected["lambda2"]])
    errors = 3 * report.lyapunov_error * (expected["regime"] == "quasiperiodic")[:, None]
    found, spectrum = np.maximum(report.lyapunov, -30), np.maximum(spectrum, -30)  # a derivative of 1e-16 is one of 0
    assert np.isclose(found[regular], spectrum[regular], rtol=1e-3, atol=2e-5 + errors[regular]).all()


@pytest.mark.parametrize(
    ("model", "name"),
    [
        pytest.param(CHAIN, "simd", id="built in"),
        pytest.param(plain(CHAIN, positive=True, observe="z"), "simd", id="no defaults"),
        pytest.param(CHAIN, "opencl", id="opencl", marks=[pytest.mark.opencl, pytest.mark.slow]),
    ],
)
def test_a1_c0_table(model, name):
    expected = table("leslie_gower_chain")
    report = at_points(model, {axis: expected[axis] for axis in ("a1", "c0")}, engine=name)
    periodic = assert_right_or_undecided(report, expected) & (expected["regime"] == "periodic")
    assert not report.extinct.any()
    assert np.all(np.abs(report.lyapunov[:, 0] - expected["lambda1"]) < 5 * report.lyapunov_error[:, 0] + 1e-3)
    np.testing.assert_allclose(report.maximum[periodic, 2], expected["z_max"][periodic], rtol=1e-3)
    assert report.maximum[:, 2].max() > 1e6
    assert 0 < report.minimum[:, 1].min() < 1e-30


def test_a_d_plane_follows_the_analytic_curves():
    result = js.scan(MAP, {"a": np.linspace(1.3, 2.95, 56), "d": np.linspace(1, 5, 201)}, params={"c": 0.0})
    invasion, neimark_sacker = result.a / (result.a - 1), 2 * result.a / (result.a - 1)
    clear = (abs(result.d - invasion) > 0.01) & (abs(result.d - neimark_sacker) > 0.01)
    assert (result.extinct.sel(component="y") == (result.d < invasion)).where(clear, True).all()
    assert ((result.regime == 1) == (result.d < neimark_sacker)).where(clear, True).all()


@pytest.mark.parametrize(
    ("a", "d", "c", "regime", "period", "extinct", "spectrum"),
    [
        (2.5, 2.5, 0, "fixed_point", 0, False, [-0.34657, -0.34657]),
        (2, 1.5, 0, "fixed_point", 0, True, [-0.28768, -np.inf]),
        (3.2, 1.2, 0, "periodic", 2, True, [-0.26329, -0.91629]),
        (3, 3.2, 0, "quasiperiodic", 0, False, [0, -0.2096]),
        (2.7, 4.5, 0, "periodic", 26, False, []),
        (3.9, 1.5, 0, "chaotic", 0, True, [0.497, -0.306]),
        (3.36, 3.9, 0.2, "chaotic", 0, False, [0.034, -0.083]),
        (3.56, 3.56, 0, "hyperchaotic", 0, False, [0.107, 0.069]),
        (3, 4.5, 0, "diverged", 0, False, [np.nan, np.nan]),
    ],
)
def test_map_points(a, d, c, regime, period, extinct, spectrum, engine):
    result = js.scan(MAP, params={"a": a, "d": d, "c": c}, engine=engine)
    assert (labels(result), result.period, result.extinct.values.tolist()) == (regime, period, [False, extinct])
    tolerance = (
        {"rtol": 0.1, "atol": 0.005}
        if "chaotic" in regime
        else {"rtol": 1e-3, "atol": 2e-4 * (regime == "quasiperiodic")}
    )
    np.testing.assert_allclose(result.lyapunov[: len(spectrum)], spectrum, **tolerance)


# For each value of the parameter: the period and the observed variable's maximum, or the largest exponent.
LINES = {
    "leslie_gower_chain": (
        "a1",
        {1.6: -0.0274, 1.7: (1, None), 1.8: (2, 33.985), 1.93: 0.042, 2.0: (1, None), 2.1: 0.047},
    ),
    "rai_chain": (
        "A",
        {
            2: (1, 51.10),
            2.5: (2, None),
            3: (4, None),
            3.1: 0.019,
            4: 0.054,
            5: (1, 280.74),
            7: (3, None),
            10: (2, None),
        },
    ),
    "gilpin": ("k", {0.98: (1, 644.7), 0.99: (3, 799.8), 0.995: (4, 883.7), 1: 0.0065, 1.005: 0.008}),
    "deng_chain": ("zeta", {0.02: 0.018}),
}


@pytest.mark.parametrize("name", LINES)
def test_lines_through_the_chains(name):
    model, (parameter, expected) = getattr(js.models, name), LINES[name]
    result = js.scan(model, {parameter: list(expected)})
    for value, known in expected.items():
        point = result.sel({parameter: value})
        assert not point.extinct.any()
        if isinstance(known, tuple):
            assert (labels(point), point.period) == ("periodic", known[0]), value
            assert known[1] is None or point.maximum.sel(component=model.observe) == pytest.approx(known[1], rel=1e-3)
        else:
            assert labels(point) == ("chaotic" if known > 0 else "fixed_point"), value
            assert abs(point.lyapunov[0] - known) < 0.1 * abs(known) + 2 * point.lyapunov_error[0], value


def test_extinctions_in_the_chains():
    assert js.scan(js.models.rai_chain, params={"A": 1}).extinct.values.tolist() == [False, False, True]
    result = js.scan(js.models.gilpin, params={"k": 1.01})
    assert (labels(result), result.extinct.values.tolist()) == ("fixed_point", [True, False, True])
    np.testing.assert_allclose(result.lyapunov, [1 - 1.01, -1 + 0.0005 * 1000, -1], rtol=1e-3)


def test_deng():
    assert labels(js.scan(js.models.deng_chain, params={"zeta": 0.7})) == "periodic"
    result = js.scan(js.models.deng_map, {"epsilon": [0.05, 0.2, 0.5, 0.6]}, params={"sigma1": 0.1, "sigma2": 0.05})
    np.testing.assert_allclose(result.lyapunov[:, 0] / 0.01, [0, 0, 0.006, 0.008], atol=0.002)  # given to one digit
    assert labels(result)[2:] == ["chaotic"] * 2
    assert not {"chaotic", "hyperchaotic"} & set(labels(result)[:2])


def test_coexisting_attractors_of_the_chain():
    starts = [{"y": 10}, {"y": 5}]
    result = js.scan(CHAIN, {"a1": [1.7924, 1.85]}, params={"c0": 0.038}, initial=starts)
    assert result.period.values.tolist() == [[1, 8], [1, 0]]
    np.testing.assert_allclose(result.maximum.sel(component="z").values.flat[:3], [67.34, 45.46, 80.04], rtol=1e-3)
    line = js.scan(CHAIN, {"a1": np.linspace(1.7, 2.0, 121)}, params={"c0": 0.038}, initial=starts)
    assert (line.attractors.sel(a1=slice(1.783, 1.89)) == 2).mean() >= 0.95
    assert (line.attractors.drop_sel(a1=line.a1.sel(a1=slice(1.778, 1.9))) == 1).mean() >= 0.97


def test_two_cycles_of_the_chain_at_a1_2_5():
    result = js.scan(CHAIN, {"y": np.linspace(2, 30, 15)}, params={"a1": 2.5})
    assert set(result.period.values) == {4, 8}
    np.testing.assert_allclose(result.maximum[:, 2], np.where(result.period == 4, 248.0, 213.5), rtol=1e-3)
    assert np.array_equal(result.attractor == result.attractor[0], result.period == result.period[0])
