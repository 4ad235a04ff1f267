"""Mixed precision: clear chaos in float32, and all else in float64."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_identical, assert_near, at_points, labels, problem

import jaxscan as js
from jaxscan.engines import kernel
from jaxscan.run import Machine, pilot, settle

LORENZ, AXES = js.models.lorenz, {"rho": [0.5, 10, 28, 350]}
SPECTRUM = [0.9056, 0, -14.5723]  # Sprott, Chaos and Time-Series Analysis (2003).


def in_float32(result):
    """Which points have ended on a state that float32 holds exactly."""
    state = np.asarray(result.final_state)
    return ((state.astype(np.float32) == state) & (state != 0)).all(axis=-1)


def assert_unbiased(change):
    """The mean of each column is within four standard errors of zero."""
    assert np.all(np.abs(change.mean(axis=0)) < 4 * change.std(axis=0) / np.sqrt(len(change)))


def test_only_clear_chaos_is_left_to_float32(engine):
    result = js.scan(LORENZ, AXES, dtype="mixed", engine=engine)
    assert labels(result) == ["fixed_point", "fixed_point", "chaotic", "periodic"]
    assert in_float32(result)[1:].tolist() == [False, True, False]
    assert (result.attrs["engine"], result.attrs["chaos_dtype"], result.lyapunov.dtype) == (engine, "float32", float)
    assert_near(result.sel(rho=28), SPECTRUM)
    others = {"rho": [0.5, 10, 350]}
    assert_identical(result.sel(others), js.scan(LORENZ, AXES, dtype="float64", engine=engine).sel(others))


@pytest.mark.gpu
@pytest.mark.skipif(not kernel.available("cuda"), reason="no GPU")
def test_only_clear_chaos_is_left_to_float32_on_a_card():
    test_only_clear_chaos_is_left_to_float32("cuda")


def test_the_exponents_have_no_bias_and_their_error_bars_hold():
    result = js.scan(LORENZ, {"x": np.linspace(1, 2, 512)}, dtype="mixed")
    assert in_float32(result).mean() > 0.95
    change = result.lyapunov.values - SPECTRUM
    assert_unbiased(change[:, [0, 2]])
    assert np.mean(np.abs(change) < 3 * result.lyapunov_error.values) > 0.95


@pytest.mark.slow
def test_the_chaos_of_the_headline_plane_is_that_of_float64():
    random = np.random.default_rng(0)
    points = {"a1": random.uniform(1.6, 3.6, 4000), "c0": random.uniform(0.026, 0.046, 4000)}
    double, mixed = (at_points(js.models.leslie_gower_chain, points, dtype=dtype) for dtype in ("float64", "mixed"))
    before, after = (np.array(labels(result)) == "chaotic" for result in (double, mixed))
    assert in_float32(mixed).sum() > 0.8 * after.sum()
    assert abs(after.mean() - before.mean()) < 0.003
    assert_unbiased((mixed.lyapunov - double.lyapunov)[before & after])


def test_a_store_is_resumed_and_verified_as_it_was_begun(tmp_path):
    """The default accepts a store that is mixed, since a pilot may have chosen that."""
    result = js.scan(LORENZ, AXES, dtype="mixed", store=tmp_path).load()
    for dtype in "mixed", None:
        (tmp_path / "regime" / "c" / "0").unlink()
        assert_identical(js.scan(LORENZ, AXES, dtype=dtype, store=tmp_path), result)
    assert js.verify(tmp_path, LORENZ).holds.all()
    with pytest.raises(js.JaxscanError, match="begun with dtype left out or 'mixed'"):
        js.scan(LORENZ, AXES, dtype="float64", store=tmp_path)


@pytest.mark.parametrize(("asked", "dtype", "taken"), [(None, "mixed", 4), ("float64", "float64", 3)])
def test_reuse_keeps_the_precision_unless_float64_is_asked_for(asked, dtype, taken):
    finer = {"rho": [0.5, 10, 28, 29, 350]}
    result = js.scan(LORENZ, finer, dtype=asked, reuse=js.scan(LORENZ, AXES, dtype="mixed"))
    assert json.loads(result.attrs["reused"])["points"] == taken
    assert_identical(result, js.scan(LORENZ, finer, dtype=dtype))


def test_a_store_in_float64_is_finished_in_float64(tmp_path, monkeypatch):
    result = js.scan(LORENZ, AXES, store=tmp_path).load()
    (tmp_path / "regime" / "c" / "0").unlink()
    monkeypatch.setattr(pilot, "_FEWEST_TO_MIX", 0)
    monkeypatch.setattr(pilot._Pilot, "decide", lambda self, chaos: ("float32", (np.inf, np.inf)))
    assert_identical(js.scan(LORENZ, AXES, store=tmp_path), result)
    assert "chaos_dtype" not in json.loads((tmp_path / "zarr.json").read_text())["attributes"]
    assert js.scan(LORENZ, AXES).attrs["chaos_dtype"] == "float32"


def chosen(model, axes, points=10**6, **arguments):
    return settle(problem(model, axes, **arguments), points, Machine([], 4)).settings.chaos_dtype


def test_it_is_the_default_only_where_it_pays(monkeypatch):
    chaos = {"rho": np.linspace(25, 90, 50)}
    assert chosen(LORENZ, chaos) == "float32"
    assert chosen(LORENZ, chaos, exponents=1) == "float32"
    monkeypatch.setattr("jaxscan.run.passes.Sifter", lambda system: pytest.fail("Float32 was tried."))
    assert chosen(LORENZ, chaos, points=5000, transient=5, duration=100) is None
    assert chosen(LORENZ, {"rho": np.linspace(2, 20, 50)}) is None


@pytest.mark.parametrize("given", [{"dtype": "float64"}, {"dtype": "float32"}, {"rtol": 1e-8}], ids=str)
def test_a_dtype_or_rtol_that_is_given_keeps_its_meaning(given):
    assert chosen(LORENZ, {"rho": np.linspace(25, 90, 50)}, **given) is None


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "excess", "dtype"), [(0, 1, "float32"), (1e5, 1, None), (0, 1e-9, None)])
def test_it_is_not_the_default_for_a_model_that_float32_spoils(shift, excess, dtype):
    """Each is Lorenz's flow. Float32 loses the digits of a distant z, or the excess and with it a fifth of rho."""

    @js.flow(state={"x": 1.0, "y": 1.0, "z": 1.0}, params={"rho": 28.0, "shift": 0.0, "gain": 2.0, "excess": 1.0})
    def disguised(t, u, p):
        x, y, z = u[0], u[1], u[2] - p.shift
        rho = p.rho * (0.8 + 0.2 * (p.gain - 1) / p.excess)
        return 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z

    given = {"params": {"shift": shift, "gain": 1 + excess, "excess": excess}, "initial": {"z": shift + 1}}
    assert chosen(disguised, {"rho": np.linspace(40, 90, 50)}, **given) == dtype


@js.flow(state={"x": 1.0})
def kinked(t, u, p):
    return jnp.where(u > 0, -u, 1.0)


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        (js.models.logistic_map, {}, "no adaptive solver"),
        (js.models.mackey_glass, {}, "delays or noise|explicit solver"),
        (kinked, {}, "jumps"),
        (LORENZ, {"rtol": 1e-6}, "no rtol"),
        (LORENZ, {"solver": "Rodas5P"}, "explicit solver"),
        (LORENZ, {"axes": AXES, "follow": "rho"}, "with follow"),
        (LORENZ, {"averages": {"square": lambda u, p: u @ u}}, "averages"),
    ],
)
def test_what_it_cannot_do_is_refused_and_never_the_default(model, arguments, cause):
    with pytest.raises(js.JaxscanError, match=f"dtype='mixed' .*({cause})"):
        js.scan(model, dtype="mixed", **arguments)
    assert problem(model, **arguments).settings.chaos_dtype is None
