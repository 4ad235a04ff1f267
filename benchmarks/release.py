"""The time to a labelled plane, and to the models that were once slow, beside the first release.

Each version runs this file in a process of its own, and is given the name of a task.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import cliffs
import large
import numpy as np

import jaxscan as js
from jaxscan.bench.workloads import Workload

ROOT, RELEASE = Path(__file__).resolve().parents[1], "5b442f3e506fb69a70045f1f7f9c6181ccc973b8"
COLUMNS = "Task", "Points", "Now, s", "Release 0.1, s", "Times faster", "Compile now, s", "Undecided now and then, %"


def plane(name):
    scan = tomllib.loads((ROOT / "scans" / f"{name}.toml").read_text())
    axes = {name: np.linspace(**axis) for name, axis in scan["axes"].items()}
    return getattr(js.models, scan["model"]), axes, {"params": scan.get("parameters")}


def fixed(workload, points):
    return workload.model, workload.axes(points), workload.settings()


@js.flow(state={"x": 2.0, "v": 0.0}, params={"mu": 300.0})
def van_der_pol(t, u, p):
    return u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]


IKEDA = Workload(cliffs.complex_form, {"B": (0.5, 0.9), "alpha": (4, 7)}, 4096)
TASKS = {
    "The a–d plane": lambda: plane("a-d"),
    "The a1–c0 plane": lambda: plane("a1-c0"),
    "Van der Pol at μ = 300, Kvaerno5": lambda: (van_der_pol, {"x": np.linspace(1, 2, 64)}, {"solver": "Kvaerno5"}),
    "Lorenz-96, 20 variables": lambda: fixed(large.lorenz96(20), 128),
    "Lorenz-96, 40 variables": lambda: fixed(large.lorenz96(40), 128),
    "The complex Ikeda map": lambda: fixed(IKEDA, 64**2),
}


def measure(task):
    """A first scan compiles. For a large plane one point will do, and xla compiles for the number of points."""
    model, axes, settings = TASKS[task]()
    many = np.prod([len(values) for values in axes.values()]) > 10_000
    seconds = []
    for each in [None, axes] if many else [axes] * 3:
        start = time.perf_counter()
        result = js.scan(model, each, **settings, progress=False)
        seconds.append(time.perf_counter() - start)
    first, again = seconds[0], min(seconds[1:])
    return again, first if many else first - again, np.bincount(result.regime.values.ravel(), minlength=9).tolist()


def release_rows():
    """Rows under `COLUMNS`. Without the project's history, there is only the present version to time."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "jaxscan"], capture_output=True)
        if not archive.returncode:
            subprocess.run(["tar", "-xC", old], input=archive.stdout, check=True)
        for task in TASKS:
            seconds, compiling, counts = _in_process(task, ROOT)
            before, _, counted = (np.nan, np.nan, counts) if archive.returncode else _in_process(task, old)
            labelled = np.delete(np.subtract(counts, counted), 7)
            assert abs(labelled).max() < 0.01 * sum(counts) + 8, f"The versions disagree on {task}: {counts}, {counted}"
            undecided = " and ".join(f"{100 * each[7] / sum(each):.2f}" for each in (counts, counted))
            times = f"{seconds:.3g}", f"{before:.3g}", f"{before / seconds:.1f}", f"{compiling:.1f}"
            yield task, f"{sum(counts):,}", *times, undecided


def _in_process(task, tree):
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return json.loads(subprocess.check_output([sys.executable, __file__, task], env=environment))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1])))
