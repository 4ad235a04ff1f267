"""The time to a labelled plane, for the two headline planes and for one of each kind of system.

    python benchmarks/planes.py COMMIT [WORD ...]

That runs each plane whose name has one of the words, here and at another commit by turns. It prints the ratio of the
times, and the variables that differ in any bit. Each run has a process of its own.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxscan as js

ROOT = Path(__file__).resolve().parents[1]
COLUMNS = "Plane", "Points", "Time, s", "First call, s", "Undecided, %"
REPEATS = 2  # The first run begins with an empty cache of programs, and the later ones find it full.
ROSSLER = {"a": np.linspace(0.05, 0.33, 160), "c": np.linspace(2, 14, 160)}


def from_file(name, most=np.inf, **settings):
    """The scan in scans/, with at most `most` values on each axis."""
    scan = tomllib.loads((ROOT / "scans" / f"{name}.toml").read_text())
    axes = {name: np.linspace(x["start"], x["stop"], min(x["num"], most)) for name, x in scan["axes"].items()}
    given = {"params": scan.get("parameters"), "initial": scan.get("initial"), **scan.get("run", {}), **settings}
    return getattr(js.models, scan["model"]), axes, given


def square(name, side, every=1):
    """The arguments of the scan in scans/, with `side` values on each axis, of which one in `every` is kept."""
    model, axes, settings = from_file(name)
    return {"model": model, "axes": {x: np.linspace(*axes[x][[0, -1]], side)[::every] for x in axes}, **settings}


@contextlib.contextmanager
def checked_out(commit, *folders):
    """The path of a temporary tree that has these folders of the commit."""
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, *folders])
        subprocess.run(["tar", "-xC", tree], input=archive, check=True)
        yield tree


@js.flow(state={"x": 2.0, "v": 0.0}, params={"mu": 300.0})
def van_der_pol(t, u, p):
    return u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]


@js.discrete_map(state={"x": 0.5}, params={"r": 2.0, "sigma": 0.1}, draws=1)
def noisy_ricker(u, p, xi):
    return u * jnp.exp(p.r * (1 - u) + p.sigma * xi)


PLANES = {
    "a–d, a map": lambda: from_file("a-d"),
    "a1–c0, a flow": lambda: from_file("a1-c0"),
    "a1–c0, in float64 alone": lambda: from_file("a1-c0", dtype="float64"),
    "a1–c0, with one exponent": lambda: from_file("a1-c0", exponents=1),
    "Rössler": lambda: (js.models.rossler, ROSSLER, {}),
    "Rössler, with one exponent": lambda: (js.models.rossler, ROSSLER, {"exponents": 1}),
    "Duffing, forced and followed": lambda: from_file("duffing-hysteresis"),
    "Van der Pol, stiff": lambda: (van_der_pol, {"mu": np.linspace(300, 1000, 2048)}, {}),
    "Friction, with jumps": lambda: from_file("friction-oscillator", 48),
    "Izhikevich, with resets": lambda: from_file("izhikevich", 48),
    "A harvest, with kicks": lambda: from_file("pulsed-harvest", 48),
    "Mackey–Glass, with a delay": lambda: from_file("mackey-glass", 16),
    "A food chain, with noise": lambda: from_file("noisy-food-chain", 24),
    "Ricker's map, with noise": lambda: (
        noisy_ricker,
        {"r": np.linspace(1, 4, 4096)},
        {},
    ),
    "Hindmarsh–Rose, with spikes": lambda: from_file("hindmarsh-rose", 32, measure={"s": js.measure.spikes("x")}),
}


def measure(plane):
    """The seconds for the plane and for a first call, which compiles and takes only its corners. Then its variables."""
    model, axes, settings = PLANES[plane]()
    seconds = []
    for each in {name: values[[0, -1]] for name, values in axes.items()}, axes:
        start = time.perf_counter()
        result = js.scan(model, each, **settings, progress=False)
        seconds.append(time.perf_counter() - start)
    return seconds[1], seconds[0], {name: array.values for name, array in result.items()}


def in_turns(plane, *trees):
    """For each tree, the plane's least time, that of its first call with an empty cache, and its variables."""

    def run(tree):
        environment = os.environ | {"PYTHONPATH": str(tree), "JAXSCAN_CACHE": cache}
        return pickle.loads(subprocess.check_output([sys.executable, __file__, "--measure", plane], env=environment))

    with tempfile.TemporaryDirectory() as cache:
        rounds = [[*map(run, trees)] for _ in range(REPEATS)]
    return [(min(each[0] for each in runs), *runs[0][1:]) for runs in zip(*rounds, strict=True)]


def row(plane, seconds, compiling, values):
    undecided = 100 * np.mean(values["regime"] == js.Regime.UNDECIDED)
    return plane, f"{values['regime'].size:,}", f"{seconds:.3g}", f"{compiling:.1f}", f"{undecided:.2f}"


def rows():
    """Rows under `COLUMNS`."""
    for plane in PLANES:
        yield row(plane, *in_turns(plane, ROOT)[0])


def compare(commit, words):
    print(*COLUMNS, f"Time over {commit}'s", "First call over its", "Variables that differ", sep=" | ")
    with checked_out(commit, "jaxscan") as other:
        for plane in (plane for plane in PLANES if not words or any(word in plane for word in words)):
            (*ours, new), (*theirs, old) = in_turns(plane, ROOT, other)
            differ = [name for name in old if name not in new or new[name].tobytes() != old[name].tobytes()]
            ratios = (f"{ratio:.2f}" for ratio in np.divide(ours, theirs))
            print(*row(plane, *ours, new), *ratios, ", ".join(differ) or "none", sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--measure":
        pickle.dump(measure(sys.argv[2]), sys.stdout.buffer)
    else:
        compare(sys.argv[1], sys.argv[2:])
