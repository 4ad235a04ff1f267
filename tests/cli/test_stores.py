"""Stores as people handle them: copied, cropped, read-only, interrupted and damaged."""

import asyncio
import csv
import os
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
import zarr
from support import assert_identical, snapshot

import jaxscan as js
from jaxscan.regime import Regime
from jaxscan.store import folders, reader

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

# These make two tiles. The second has only diverged orbits, so that most of its chunks hold nothing but fill values.
RATES = np.append(np.linspace(2.5, 3.4, 128), [4.5, 5])
SCAN = {"model": js.models.logistic_map, "axes": {"a": RATES}, "initial": [{"x": 0.3}, {"x": 0.6}]}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original")
    assert js.scan(**SCAN, store=path).regime.encoding["chunks"] == (128, 2)
    return path


@pytest.fixture(scope="module")
def whole(original):
    return xr.open_zarr(original, chunks=None).load()


@pytest.fixture
def path(original):
    return Path(shutil.copytree(original, "s.zarr"))


def column(name):
    with open("s.csv", encoding="utf-8", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


COPIES = {
    "saved": lambda result: result,
    "from memory": lambda result: result.drop_encoding(),
    "cropped": lambda result: result.isel(a=slice(100, None), start=[0]),
    "one start": lambda result: result.isel(start=1).drop_encoding(),
    "some variables": lambda result: result[["regime", "period"]],
}


@pytest.mark.parametrize(("kind", "version"), [*((kind, 3) for kind in COPIES), ("from memory", 2)])
def test_a_copy_that_xarray_wrote_opens_whole(cli, whole, kind, version):
    copy = COPIES[kind](whole)
    copy.to_zarr("s.zarr", zarr_format=version)
    assert_identical(reader.open_result("s.zarr"), copy)
    code, out, err = cli("info", "s.zarr")
    assert (code, err, "diverged" in out, "pending" in out) == (0, "", True, False)


def test_a_crop_that_is_smaller_than_a_chunk_exports_and_an_empty_one_is_refused(cli, refused, whole):
    whole.isel(a=slice(3)).to_zarr("s.zarr")
    assert cli("export", "s.zarr", "--out", "s.nc").code == 0
    xr.testing.assert_equal(xr.load_dataset("s.nc"), whole.isel(a=slice(3)))
    whole.sel(a=slice(7, 8)).to_zarr("empty.zarr")
    assert "holds no points" in refused("info", "empty.zarr")


def test_points_that_where_has_masked_are_pending(cli, whole):
    whole.where(whole.a > 3.3).to_zarr("s.zarr")
    assert cli("export", "s.zarr").code == 0
    expected = np.select([RATES > 4, RATES > 3.3], ["diverged", "periodic"], "pending")
    assert column("regime")[::2] == expected.tolist()
    assert column("period")[::2] == np.where(expected == "periodic", "2", "0").tolist()


def test_a_store_that_xarray_has_added_to_opens_with_a_warning(path, whole):
    whole.assign(twice=2 * whole.cycle_time).to_zarr(path, mode="a")
    with pytest.warns(js.JaxscanWarning, match="lacks a chunk"):
        assert_identical(reader.open_result(path).drop_vars("twice"), whole)


@pytest.mark.parametrize("kind", ["saved", "from memory"])
def test_a_copy_of_an_unfinished_store_resumes_and_is_then_left_alone(path, whole, kind):
    (path / "regime/c/0/0").unlink()
    shutil.rmtree(path / "attractor/c")
    COPIES[kind](xr.open_zarr(path, chunks=None).load()).to_zarr("copy.zarr")
    assert reader.open_result("copy.zarr").lyapunov[:128].isnull().all()
    assert_identical(js.scan(**SCAN, store="copy.zarr"), whole)
    times = {file: file.stat().st_mtime_ns for file in Path("copy.zarr").rglob("*")}
    assert_identical(js.scan(**SCAN, store="copy.zarr"), whole)
    assert times == {file: file.stat().st_mtime_ns for file in Path("copy.zarr").rglob("*")}


def test_a_scan_leaves_a_copy_that_lacks_variables_alone(whole):
    whole.drop_vars("minimum").to_zarr("s.zarr")
    before = snapshot(Path("s.zarr"))
    with pytest.raises(js.JaxscanError, match="lacks minimum"):
        js.scan(**SCAN, store="s.zarr")
    assert snapshot(Path("s.zarr")) == before


@pytest.mark.parametrize("chunk", ["extinct/c/1/0/0", "reason/c/0/0", "attractors/c/1", "exponent/c/0"])
def test_even_a_blank_chunk_is_missed_in_a_store_that_jaxscan_wrote(refused, path, chunk):
    (path / chunk).unlink()
    assert chunk.partition("/")[0] in refused("info", path)


def test_missing_attractor_numbers_are_mentioned(cli, path):
    (path / "attractor/c/0/0").unlink()
    assert "lacks a chunk of attractor" in cli("info", path).err


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(("chunk", "kept"), [("maximum/c/0/0/0", 20), ("attractors/c/0", 0)])
def test_info_finds_a_truncated_chunk(refused, path, whole, copied, chunk, kept):
    if copied:
        whole.drop_encoding().to_zarr(path, mode="w")
    os.truncate(path / chunk, kept)
    assert f"A chunk of {chunk.partition('/')[0]} is damaged" in refused("info", path)


def test_no_read_outlives_an_error(refused, path, monkeypatch):
    """One that did would make asyncio complain as Python exits."""
    get, reads = zarr.storage.LocalStore.get, []

    async def slow(store, key, *arguments, **options):
        if key == "lyapunov/c/1/0/0":
            reads.append(asyncio.current_task())
            await asyncio.sleep(0.5)
        return await get(store, key, *arguments, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", slow)
    os.truncate(path / "lyapunov/c/0/0/0", 9)
    assert "A chunk of lyapunov is damaged" in refused("plot", path, "--kind", "lyapunov")
    assert [task.done() for task in reads] == [True]


def test_a_half_written_tile_shows_no_values(cli, path, whole):
    (path / "regime/c/0/0").unlink()
    zarr.open_array(path / "reason")[:128] = 1
    blank = {"period": 0, "reason": 0, "extinct": False, "attractors": 0, "attractor": -1, "regime": Regime.PENDING}
    blank["growing"] = False
    for source in path, xr.open_zarr(path):
        result = reader.open_result(source)
        for name, array in result.data_vars.items():
            np.testing.assert_array_equal(array[:128], blank.get(name, np.nan), err_msg=name)
        assert_identical(result.isel(a=[128, 129]), whole.isel(a=[128, 129]))
    cli("export", path)
    assert (set(column("lyapunov_0")[:256]), set(column("reason")[:256])) == ({"nan"}, {"none"})
    js.plot.lyapunov(path)
    drawn = np.concatenate([line.get_ydata() for line in plt.gca().lines])
    plt.close("all")
    assert not (drawn < 0).any()


def test_ctrl_c_waits_for_the_tile_that_is_being_written(whole, monkeypatch):
    write = zarr.Array.__setitem__

    def interrupted(array, key, values):
        write(array, key, values)
        if array.basename == "period":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(zarr.Array, "__setitem__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        js.scan(**SCAN, store="s.zarr")
    stored = xr.open_zarr("s.zarr").load()
    done = stored.regime != Regime.PENDING
    assert int(done.sum()) in (256, 4)
    xr.testing.assert_equal(stored.lyapunov, whole.lyapunov.where(done))


@pytest.fixture
def read_only(original):
    """A finished and an unfinished store that may only be read. The test runs as another user if this one is root."""
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users.
        finished, unfinished = (Path(shutil.copytree(original, Path(name, each))) for each in "ab")
        (unfinished / "regime/c/0/0").unlink()
        (finished / "period/c/0/0.1.partial").touch()
        for entry in [Path(name), *Path(name).rglob("*")]:
            entry.chmod(0o555 if entry.is_dir() else 0o444)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            yield finished, unfinished
        finally:
            os.seteuid(user)


def test_a_read_only_store_is_returned_if_it_is_finished(whole, read_only):
    finished, unfinished = read_only
    with pytest.raises(PermissionError):
        (finished / "regime" / "new").touch()
    assert_identical(js.scan(**SCAN, store=finished), whole)
    with pytest.raises(PermissionError, match=r"Can't write to .* the same call resumes"):
        js.scan(**SCAN, store=unfinished)


def test_names_that_differ_only_by_case_get_folders_of_their_own(cli):
    @js.discrete_map(state={"x": 0.0}, params={"k": 0.5, "K": 1.0})
    def linear(u, p):
        return p.k * u + p.K

    axes = {"K": [1.0, 2.0, 3.0], "k": [0.5, 0.75]}
    scan = {"model": linear, "axes": axes, "averages": {"Period": lambda u, p: u[0]}, "store": "s.zarr"}
    with pytest.warns(js.JaxscanWarning, match="K is stored as K_|Period is stored as Period_"):
        first = js.scan(**scan).load()
    names = [name.casefold() for name in os.listdir("s.zarr")]
    assert len(set(names)) == len(names)
    np.testing.assert_allclose(first.Period.sel(K=3), [6, 12], rtol=1e-6)
    Path("s.zarr/Period_/c/0/0").unlink()
    assert "lost a chunk of Period." in cli("info", "s.zarr").err
    xr.testing.assert_identical(js.scan(**scan), first)
    plain = xr.open_zarr("s.zarr")
    xr.testing.assert_identical(reader.open_result(plain), first)
    assert plain.K_.values.tolist() == axes["K"]
    assert plain.K_.attrs == {"jaxscan_name": "K"}
    cli("export", "s.zarr")
    assert column("K")[::2] == ["1.0", "2.0", "3.0"]


def test_a_changed_folder_name_avoids_all_other_names():
    chosen = folders.choose(["K", "k_", "k", "Ab", "AB", "Δ", "δ"])
    assert chosen == {"K": "K__", "k_": "k_", "k": "k", "Ab": "Ab", "AB": "AB_", "Δ": "Δ_", "δ": "δ"}
