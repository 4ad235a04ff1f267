"""The commands on a model with a constraint and a counter."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxscan.cli import estimate

MODEL = """
import jaxscan as js

@js.discrete_map(state={"x": 0.3, "y": 0.3, "n": 0.0}, params={"k": 0.1}, constraints=lambda t, u, p: u[0] - u[1])
def twins(u, p):
    x, y = 2.5 * u[:2] * (1 - u[:2])
    return x + p.k * (y - x), y + p.k * (x - y), u[2] + x
"""


@pytest.mark.slow
def test_from_the_scan_file_to_the_exports(cli):
    """The fixed point has the multiplier -1/2, and across the constraint -(1 - 2 k) / 2."""
    Path("pair.py").write_text(MODEL)
    Path("pair.toml").write_text('model = "pair.py:twins"\n[axes]\nk = [0.1, 0.2]\n')
    found = "nothing reads n; 1 constraint holds"
    assert found in cli("run", "pair.toml", "--dry-run").out
    assert found in cli("run", "pair.toml").out
    assert found in cli("info", "pair.zarr").out
    for command in ("plot", "--kind", "transverse"), ("plot", "--kind", "growing"), ("export",):
        assert cli(*command, "pair.zarr").code == 0
    rows = list(csv.DictReader(Path("pair.csv").read_text().splitlines()))
    assert list(rows[0])[-6:] == ["reason", "growing_x", "growing_y", "growing_n", "transverse", "transverse_error"]
    assert [float(row["transverse"]) for row in rows] == pytest.approx(np.log([0.4, 0.3]), abs=1e-4)
    assert cli("export", "pair.zarr", "--out", "pair.nc").code == 0
    with xr.open_dataset("pair.nc") as copy:
        assert copy.growing.values.tolist() == [[False, False, True]] * 2


@pytest.mark.slow
def test_a_dry_run_settles_on_the_points_that_are_not_reused(cli, logistic, monkeypatch):
    counts, settle = [], estimate.settle
    monkeypatch.setattr(estimate, "settle", lambda problem, points: counts.append(points) or settle(problem, points))
    assert cli("run", logistic, "--set", "a=[2.5, 3.2, 3.9]", "--out", "old.zarr").code == 0
    assert cli("run", logistic, "--reuse", "old.zarr", "--dry-run").code == 0
    assert counts == [1]
