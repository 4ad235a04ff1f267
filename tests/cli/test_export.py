import csv
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from jaxscan.cli import export


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_a_row_for_each_point(cli, store):
    assert cli("export", store) == (0, "Wrote own.csv\n", "")
    table, result = rows("own.csv"), xr.open_zarr(store)
    assert list(table[0])[:5] == ["μ", "k", "start", "regime", "lyapunov_0"]
    for row, index in zip(table, np.ndindex(5, 3, 2), strict=True):
        rate = float(row["μ"])
        assert (rate, float(row["k"]), int(row["start"])) == (result["μ"][index[0]], 0.25 * index[1], index[2])
        assert row["regime"] == ("fixed_point" if rate < 3 else "periodic")
        assert (row["extinct_x"], row["extinct_y"], row["attractors"]) == ("False", "True", "1")
        assert float(row["total"]) == pytest.approx(1 - 1 / rate if rate < 3 else (rate + 1) / (2 * rate), abs=1e-3)
        assert float(row["lyapunov_1"]) == result["lyapunov"].values[index][1]


def test_netcdf_equals_the_store(cli, store):
    cli("export", store, "--out", "x.nc")
    result = xr.open_zarr(store)
    with xr.open_dataset("x.nc") as copy:
        xr.testing.assert_equal(copy, result)
        np.testing.assert_equal(copy.attrs, result.attrs)
        assert all(copy[name].dtype == result[name].dtype for name in result.data_vars)
        assert copy["regime"].attrs["flag_meanings"].split()[4] == "chaotic"


@given(
    values=arrays(st.sampled_from([np.float32, np.float64]), array_shapes(min_dims=0, max_dims=3, max_side=4)),
    piece=st.integers(1, 40),
)
def test_any_floats_come_back_exactly_and_in_order_whatever_the_pieces(values, piece):
    dims = list("abc"[: values.ndim])
    variables = {"regime": (dims, np.ones(values.shape, np.int8)), "extra": (dims, values)}
    result = xr.Dataset(variables, {dim: np.arange(n) / 3 for dim, n in zip(dims, values.shape, strict=True)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(export, "_VALUES", piece)
        patch.setattr(export, "_CELLS", piece // 2)
        export.to_csv(result, Path("x.csv"))
        export.to_netcdf(result, Path("x.nc"))
    np.testing.assert_array_equal([float(row["extra"]) for row in rows("x.csv")], values.ravel())
    with xr.open_dataset("x.nc") as copy:
        xr.testing.assert_identical(copy, result)


def test_no_cell_is_a_formula_and_no_column_is_lost():
    variables = {"regime": ("low_x", [1]), "=1+1": ("low_x", [-1.0]), "note": ("low_x", ['@x,"y'])}
    result = xr.Dataset(variables | {"low": (("low_x", "component"), [[3.0]])}, {"low_x": [2.0], "component": ["x"]})
    export.to_csv(result, Path("x.csv"))
    expected = {"low_x": "2.0", "regime": "fixed_point", "'=1+1": "-1.0", "low_x_": "3.0", "note": "'@x,\"y"}
    assert rows("x.csv") == [expected]


@given(st.data(), st.sampled_from([(2, 63), (2, 5), (3, 39), (12, 4)]))
def test_kneadings_are_exact_and_their_symbols_are_no_number(data, shape):
    base, length = shape
    word = data.draw(st.text("0123456789AB"[:base], min_size=length, max_size=length))
    attrs = {"measurement": "kneading", "symbols": length, "alphabet": base, "blank": -1}
    codes = [int(word, base), -1, 0]
    export.to_csv(xr.Dataset({"regime": ("a", [4, 6, 1]), "k": ("a", codes, attrs)}, {"a": [1, 2, 3]}), Path("x.csv"))
    expected = zip(map(str, codes), [f"[{word}]", "", f"[{'0' * length}]"], strict=True)
    assert [(row["k"], row["k_symbols"]) for row in rows("x.csv")] == list(expected)


def test_an_unfinished_store_is_exported_with_a_warning(cli, store):
    shutil.copytree(store, "part.zarr")
    shutil.rmtree("part.zarr/regime/c")
    assert "30 point(s) are pending" in cli("export", "part.zarr").err
    assert {row["regime"] for row in rows("part.csv")} == {"pending"}


@pytest.mark.parametrize("name", ["x.csv", "x.nc"])
def test_a_damaged_chunk_leaves_the_old_file(refused, store, name):
    shutil.copytree(store, "bad.zarr")
    chunk = next(path for path in Path("bad.zarr/maximum/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-9])
    Path(name).write_text("old")
    assert "damaged" in refused("export", "bad.zarr", "--out", name)
    assert {path.name: path.read_text() for path in Path().iterdir() if path.is_file()} == {name: "old"}


@pytest.mark.parametrize("name", ["x.csv", "x.nc"])
def test_a_full_disk_leaves_nothing(cli, store, name):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "dont_write_bytecode", True)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
        try:
            outcome = cli("export", store, "--out", name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert outcome == (1, "", f"Error: Can't write {name}: File too large.\n")
    assert not list(Path().iterdir())


def test_ctrl_c_in_the_middle_of_a_netcdf_write_leaves_nothing(cli, store, monkeypatch):
    write = export._Shield.write

    def interrupted(self, data):
        signal.raise_signal(signal.SIGINT)
        return write(self, data)

    monkeypatch.setattr(export._Shield, "write", interrupted)
    assert cli("export", store, "--out", "x.nc") == (130, "", "")
    assert not list(Path().iterdir())


def test_odd_destinations_are_refused(refused, store):
    Path("folder.csv").mkdir()
    assert ".csv, .nc" in refused("export", store, "--out", "x.xlsx")
    assert "is a folder" in refused("export", store, "--out", "folder.csv")
    assert "inside the store" in refused("export", store, "--out", store / "x.csv")
