"""Followed, measured and reused scans, and arrays, from the scan file to the export."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from support import assert_identical, snapshot

import jaxscan as js
from jaxscan.cli import main

# x[0] rests on a root of A[0,1] + x - x^3, and has two stable ones where |A[0,1]| < 2 / sqrt(27) = 0.385.
CODE = """
import numpy as np, jaxscan as js

@js.discrete_map(state={"x": np.zeros(2)}, params={"A": np.zeros((3, 3))})
def cusp(u, p):
    return u[0] + 0.2 * (p.A[0, 1] + u[0] - u[0] ** 3), 0.5 * u[1] + p.A[1, 1]

def total(u, p):
    return u.sum()
"""
SCAN = """
model = "cusp.py:cusp"
[parameters]
A = [[0, 0, 0], [0, 1, 0], [0, 0, 9]]
[axes]
A[0,1] = [-0.6, -0.2, 0, 0.2, 0.6]
[initial]
x = [-1, 0]
[measure]
side = { kind = "kneading", variable = "x[0]", symbols = 52, skip = 200, search = 4 }
sum = { kind = "extremes", variable = "cusp.py:total" }
"""


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    (folder / "cusp.py").write_text(CODE)
    (folder / "cusp.toml").write_text(SCAN)
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(folder / "cusp.toml"), "--follow", "a[0, 1]", "--out", str(folder / "cusp.zarr")])
    return folder / "cusp.zarr"


def test_csv_has_the_sweeps_the_entries_and_the_measurements(cli, swept):
    cli("export", swept)
    assert Path("cusp.csv").read_text().startswith('sweep,"A[0,1]",regime,')
    with open("cusp.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["sweep"] for row in rows] == ["up"] * 5 + ["down"] * 5
    for row, side in zip(rows, "00001" + "01111", strict=True):
        roots = np.roots([-1, 0, 1, float(row["A[0,1]"])])
        root = (max if side == "1" else min)(roots[np.isreal(roots)].real)
        assert float(row["final_state_x[0]"]) == pytest.approx(root, abs=1e-6)
        assert float(row["sum_maximum"]) == pytest.approx(root + 2, abs=1e-6)
        assert (row["side"], row["side_symbols"]) == (str(int(side * 52, 2)), f"[{side * 52}]")


def test_netcdf_has_them_too(cli, swept):
    cli("export", swept, "--out", "x.nc")
    with xr.open_dataset("x.nc") as copy:
        xr.testing.assert_equal(copy, js.open(swept))
        assert (copy.side.dtype, copy.side.symbols, copy.follow) == (np.int64, 52, "A[0,1]")


def test_info_and_the_dry_run_describe_them(cli, swept):
    estimate = cli("run", swept.with_suffix(".toml"), "--set", "follow=A[0,1]", "--out", swept, "--dry-run").out
    info = cli("info", swept).out
    for part in ("10, with the sweeps up and down", "follow        A[0,1]", "side = kneading('x[0]', symbols=52"):
        assert part in estimate
        assert part in info
    assert "begun already" in estimate
    assert "A[0,0] to A[2,2] between 0 and 9" in info


def test_verify_takes_a_followed_scan(cli, swept):
    assert cli("verify", swept, "--model", f"{swept.with_suffix('.py')}:cusp").out.startswith("10 of 10 labels hold.")


@pytest.mark.parametrize("flags", [("--kind", "attractors"), ("--kind", "side", "--select", "sweep=Down")])
def test_plot_draws_sweeps_and_measurements(cli, swept, flags):
    assert cli("plot", swept, *flags) == (0, "Wrote cusp.png\n", "")
    assert np.ptp(imread("cusp.png")[..., :3], axis=-1).max() > 0.3  # Something is in colour.


def test_follow_can_be_turned_off_and_must_name_an_axis(cli, refused, logistic):
    logistic.write_text(logistic.read_text() + '[run]\nfollow = "a"')
    assert "Unknown parameter 'b' in follow" in refused("run", logistic, "--follow", "b")
    assert cli("run", logistic, "--follow", "none").code == 0
    assert "sweep" not in js.open("line.zarr").dims


def test_reuse_leaves_the_old_store_alone_even_if_it_has_the_default_name(cli, refused, logistic):
    cli("run", logistic)
    before, finer = snapshot(Path("line.zarr")), ["run", logistic, "--set", "a=[2.5, 2.8, 3.2, 3.5, 3.9]"]
    assert "3 points from" in cli(*finer, "--reuse", "line.zarr", "--dry-run").out
    for _ in range(2):  # The second time, it resumes.
        out = cli(*finer, "--reuse", "line.zarr").out
        assert ("3 points from" in out, "line-2.zarr" in out) == (True, True)
    assert js.open("line-2.zarr").period.values.tolist() == [0, 0, 2, 4, 0]
    cli(*finer, "--out", "fresh.zarr")
    assert_identical(js.open("line-2.zarr"), js.open("fresh.zarr"))
    assert "never changed" in refused(*finer, "--reuse", "line.zarr", "--out", "line.zarr")
    assert "x = 0.3" in refused(*finer, "--reuse", "line.zarr", "--set", "x=0.4", "--out", "other.zarr", "--dry-run")
    assert snapshot(Path("line.zarr")) == before
    assert sorted(path.name for path in Path().glob("*.zarr")) == ["fresh.zarr", "line-2.zarr", "line.zarr"]


def test_the_advice_can_be_pasted_until_every_point_has_a_label(cli, logistic):
    """At a = 2.999 a disturbance shrinks by only a thousandth in each iterate, but the orbit does come to rest."""
    file = Path("it's a $folder/my scan.toml")
    file.parent.mkdir()
    file.write_text(logistic.read_text())
    words = ["run", file, "--set", "a=[2.5, 2.999]", "--set", "duration=200", "--set", "max_duration=1000"]
    words += ["--out", "my results/a b.zarr"]
    for _ in range(4):
        code, out, err = cli(*words)
        assert (code, err) == (0, "")
        if "undecided" not in out:
            break
        words = shlex.split(next(line for line in out.splitlines() if "jaxscan run" in line))
        words = words[words.index("run") :]
    assert "1 points from" in out
    assert js.open(words[-1]).regime.values.tolist() == [js.Regime.FIXED_POINT] * 2
    assert js.open("my results/a b.zarr").regime[1] == js.Regime.UNDECIDED
