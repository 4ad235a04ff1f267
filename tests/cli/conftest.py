import sys
from typing import NamedTuple

import pytest

from jaxscan.cli import main

LOGISTIC = 'model = "logistic_map"\n[axes]\na = [2.5, 3.2, 3.9, 4.5]\n'
OWN_MODEL = """
import jaxscan as js
from rates import grow

@js.discrete_map(state={"x": 0.3, "y": 1.0}, params={"μ": 2.5, "k": 0.5, "q": 0.0})
def pair(u, p):
    return grow(u[0], p.μ), p.k * u[1] + p.q

def total(u, p):
    return u[0] + u[1]
"""
OWN_SCAN = """
model = "own.py:pair"
[axes]
μ = { start = 2.0, stop = 3.4, num = 5 }
k = [0.0, 0.25, 0.5]
[[initial]]
x = 0.3
[[initial]]
x = 0.6
[averages]
total = "own.py:total"
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def refused(cli):
    """Run a command that must fail, and return its one line."""

    def call(*arguments):
        code, out, err = cli(*arguments)
        assert (code, out, err.count("\n")) == (1, "", 1), err
        assert err.startswith("Error: ")
        return err

    return call


@pytest.fixture
def logistic(tmp_path):
    (tmp_path / "line.toml").write_text(LOGISTIC)
    return tmp_path / "line.toml"


@pytest.fixture(scope="session")
def own_scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "own.py").write_text(OWN_MODEL, encoding="utf-8")
    (folder / "rates.py").write_text("def grow(x, rate):\n    return rate * x * (1 - x)\n")
    (folder / "own.toml").write_text(OWN_SCAN, encoding="utf-8")
    return folder / "own.toml"


@pytest.fixture(scope="session")
def store(own_scan):
    """Two axes, two starts and an average. Tests that damage it take a copy."""
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(own_scan), "--out", str(own_scan.with_suffix(".zarr"))])
    return own_scan.with_suffix(".zarr")
