"""`make bench`: jaxscan beside its peers, and how it scales. Writes results/bench.md and results/bench.png.

Name sections as arguments to run only those: planes, first, peers, resets, stiff, delays, noise, large, complex,
precision, scaling, overheads, sweeps, measuring. It pins to a core, and so needs Linux.
"""

import contextlib
import os
import sys
from pathlib import Path

CORES = os.sched_getaffinity(0)
os.sched_setaffinity(0, {min(CORES)})  # before any library sizes its thread pool
os.environ["JAXSCAN_CACHE"] = "off"  # so that the times to compile are true

import dataclasses
import importlib.metadata
import shutil
import subprocess
import tempfile

import cliffs
import delays
import first
import large
import measuring
import noise
import numpy as np
import peers
import planes
import points as listed
import stiff
import sweeps
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxscan as js
from jaxscan.bench.workloads import WORKLOADS, Workload
from jaxscan.grids import make
from jaxscan.model import named

BLUE, GREY = "#0072B2", "#999999"
# For each workload: points for simd, points for xla, and the peers with their points. All run for about a second.
CONTESTS = {
    "map": (
        2**18,
        2**8,
        {
            "C loop": (peers.c_loop, 2**18),
            "lyapax": (peers.lyapax, 2**12),
            "pynamicalsys": (peers.pynamicalsys, 2**10),
            "plain JAX": (peers.plain_jax, 2**10),
        },
    ),
    "flow": (2**14, 2**6, {"heyoka": (peers.heyoka, 2**10), "plain JAX": (peers.plain_jax, 2**8)}),
    "pendulum": (2**13, 2**6, {"heyoka": (peers.heyoka, 2**10), "plain JAX": (peers.plain_jax, 2**8)}),
}
report = []


def say(*cells):
    line = cells[0] if len(cells) == 1 else "| " + " | ".join(map(str, cells)) + " |"
    report.append(line)
    print(line, flush=True)


def header(title, *columns):
    say(f"\n## {title}\n")
    say(*columns)
    say(*["---"] * len(columns))


def table(title, columns, rows):
    header(title, *columns)
    for row in rows:
        say(*row)


def best(workload, points, repeats=3, **changes):
    """The fastest of a few runs, with the first one's compile time."""
    runs = [workload.time(points, **changes) for _ in range(repeats)]
    return min(runs, key=lambda run: run.seconds)._replace(compile_seconds=runs[0].compile_seconds)


@contextlib.contextmanager
def on_cores(count):
    os.sched_setaffinity(0, sorted(CORES)[:count])
    yield
    os.sched_setaffinity(0, {min(CORES)})


def rows_of(workload, points):
    grid = make({"model": workload.model, "axes": workload.axes(points)})
    return grid.all_rows()[:, : len(grid.params)]


def measure_planes():
    with on_cores(len(CORES)):
        table(f"Time to a labelled plane, on {len(CORES)} cores", planes.COLUMNS, planes.rows())


def measure_first():
    with on_cores(len(CORES)):
        table(f"Time to a first result, on {len(CORES)} cores", first.COLUMNS, first.rows(planes.ROOT))


def compare_sweeps():
    with on_cores(len(CORES)):
        table(f"Following an axis, on {len(CORES)} cores", sweeps.FOLLOW_COLUMNS, sweeps.follow_rows())
        table(f"Refining a plane, on {len(CORES)} cores", sweeps.REUSE_COLUMNS, sweeps.reuse_rows())


def compare_measuring():
    with on_cores(len(CORES)):
        table(f"The cost of a measurement, on {len(CORES)} cores", measuring.COLUMNS, measuring.rows())


def compare_peers(axes):
    columns = "Workload", "Tool", "µs per point", "Times `simd`", "Compile, s", "Median difference in exponents"
    header("Beside the peers, on one core", *columns)
    for ax, (name, (many, few, others)) in zip(axes, CONTESTS.items(), strict=True):
        workload = WORKLOADS[name]
        fast, slow = best(workload, many, engine="simd"), best(workload, few, 1, engine="xla")
        runs = {"jaxscan, xla": (slow.compile_seconds, slow.seconds, slow.result.lyapunov.values.reshape(few, -1))}
        for tool, (peer, points) in others.items():
            if tool != "C loop" or shutil.which("cc"):
                runs[tool] = peer(workload, rows_of(workload, points))
        times = {"jaxscan, simd": fast.microseconds_per_point}
        say(name, "jaxscan, simd", f"{fast.microseconds_per_point:,.1f}", 1, f"{fast.compile_seconds:.1f}", "")
        for tool, (compile_seconds, seconds, spectra) in runs.items():
            ours = workload.time(len(spectra)).result.lyapunov.values.reshape(spectra.shape)
            difference = np.median(np.abs(np.sort(spectra)[:, ::-1] - ours).max(axis=1))
            # A peer's exponents include the approach to a cycle, and ours don't: that is a few e-folds in all.
            assert difference < 20 / workload.duration, f"{tool} disagrees on the {name} by {difference}"
            time = times[tool] = 1e6 * seconds / len(spectra)
            ratio = time / fast.microseconds_per_point
            say(name, tool, f"{time:,.1f}", f"{ratio:,.2f}", f"{compile_seconds:.1f}", f"{difference:.0e}")
        tools = sorted(times, key=times.get, reverse=True)
        bars = ax.barh(tools, [times[t] for t in tools], color=[BLUE if "jaxscan" in t else GREY for t in tools])
        ax.bar_label(bars, fmt=lambda x: f"{x:,.1f}" if x < 100 else f"{x:,.0f}", padding=3)
        ax.set(xscale="log", xlim=(1, 30 * max(times.values())), xlabel="µs per point", title=f"The {name}, one core")


def compare_resets():
    workload = Workload(js.models.izhikevich, {"d": (-16, -8), "I": (-102, -92)}, 1000)
    ours, (_, seconds, spectra) = best(workload, 2**12), peers.scipy_neuron(workload, rows_of(workload, 16))
    difference = np.median(np.abs(spectra - workload.time(16).result.lyapunov.values.reshape(16, 2)).max(axis=1))
    assert difference < 20 / workload.duration, f"SciPy disagrees by {difference}"
    header("A model with resets, on one core", "Tool", "µs per point", "Times `simd`", "Median difference in exponents")
    theirs = 1e6 * seconds / len(spectra)
    say("jaxscan, simd", f"{ours.microseconds_per_point:,.0f}", 1, "")
    say("SciPy", f"{theirs:,.0f}", f"{theirs / ours.microseconds_per_point:,.0f}", f"{difference:.0e}")


def compare_precision(ax):
    """Both tools follow the period-2 cycle at a1 = 1.8 for 40 turns. heyoka is told its period; jaxscan finds it."""
    model = js.models.leslie_gower_chain
    p = named(model, (dict(model.params) | {"a1": 1.8}).values())

    def section(t, u):
        return u[0] - 22

    section.direction = 1
    orbit = solve_ivp(
        lambda t, u: model(t, u, p), (0, 1500), [20, 10, 20], "DOP853", events=section, rtol=1e-13, atol=1e-13
    )
    times, states = orbit.t_events[0], orbit.y_events[0]
    back = next(k for k in range(1, 9) if np.allclose(states[-1], states[-1 - k], rtol=1e-8))
    period, start = times[-1] - times[-1 - back], states[-1]
    workload = Workload(model, {"a1": (1.8, 1.8)}, 40 * period)

    def heyoka(points, tolerance, **options):
        rows = rows_of(workload, points)
        return peers.heyoka(workload, rows, tolerance, interval=period / 6, start=start, skip=120, **options)

    truth = heyoka(8, 1e-16, lanes=[8]).spectra[0]
    header("Work and precision on a cycle of the flow", "Tolerance", "jaxscan, µs", "Error", "heyoka, µs", "Error")
    curves = []
    workload = dataclasses.replace(
        workload, model=dataclasses.replace(model, state=dict(zip("xyz", start, strict=True)))
    )
    for tolerance in (1e-5, 1e-6, 1e-8, 1e-10, 1e-12):
        ours, theirs = best(workload, 1024, rtol=tolerance, atol=tolerance), heyoka(128, tolerance)
        errors = [np.abs(spectra[0] - truth).max() for spectra in (ours.result.lyapunov.values, theirs.spectra)]
        curves.append((ours.microseconds_per_point, errors[0], 1e6 * theirs.seconds / 128, errors[1]))
        say(f"{tolerance:.0e}", *(f"{x:.0e}" if i % 2 else f"{x:,.0f}" for i, x in enumerate(curves[-1])))
    times, errors, their_times, their_errors = np.array(curves).T
    ax.loglog(errors, times, "o-", color=BLUE, label="jaxscan")
    ax.loglog(their_errors, their_times, "s-", color=GREY, label="heyoka")
    ax.set(xlabel="largest error in a cycle's exponents", ylabel="µs per point", title="Work and precision")
    ax.legend(frameon=False)


def measure_scaling(by_points, by_variables):
    the_map, flow = WORKLOADS["map"], WORKLOADS["flow"]
    header("Scaling", "Varied", "Value", "µs per point", "Note")
    sizes = [10**k for k in range(3, 8)]

    def small_scans():
        return [[the_map.time(points).microseconds_per_point for points in sizes[:-1]] for _ in range(3)]

    with on_cores(len(CORES)):  # a long run is an average, so the short ones are too, from before and after it
        the_map.time(1)
        before, largest, after = small_scans(), the_map.time(sizes[-1]).microseconds_per_point, small_scans()
    times = [*np.mean(before + after, axis=0), largest]
    for points, time in zip(sizes, times, strict=True):
        say("points of the map", f"{points:,}", f"{time:.2f}", f"{len(CORES)} cores")
    by_points.loglog(sizes, times, "o-", color=BLUE)
    by_points.set(xlabel="points", ylabel="µs per point", ylim=(1, 100), title=f"The map, {len(CORES)} cores")
    for name, points in ("map", 2**19), ("flow", 2**14):
        times = {}
        for count in sorted({1, min(2, len(CORES)), len(CORES)}):
            with on_cores(count):
                times[count] = best(WORKLOADS[name], points).microseconds_per_point
            say(f"cores, {name}", count, f"{times[count]:.2f}", f"{times[1] / times[count]:.2f} times one core")
    for duration in (250, 1000, 4000, 16000):
        time = best(dataclasses.replace(flow, duration=duration), 1024, 2).microseconds_per_point
        say("duration of the flow", f"{duration:,}", f"{time:,.0f}", f"{time / duration:.3f} µs per unit of time")
    sizes = 4, 6, 10, 20, 40, 100
    timings = [large.lorenz96(size).time(max(2**15 // size**2, 16), engine="simd") for size in sizes]
    for size, timing in zip(sizes, timings, strict=True):
        note = f"compiled in {timing.compile_seconds:.1f} s" if timing.compile_seconds > 0.5 else ""
        say("variables of Lorenz-96", size, f"{timing.microseconds_per_point:,.0f}", note)
    by_variables.loglog(sizes, [timing.microseconds_per_point for timing in timings], "o-", color=BLUE)
    by_variables.set(xlabel="variables", ylabel="µs per point", title="Lorenz-96, one core")


PEAK = """
import re, sys
from jaxscan.bench.workloads import WORKLOADS
WORKLOADS["map"].time(int(sys.argv[1]), store=sys.argv[2])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read()).group(1))
"""


def measure_overheads():
    header("A store's cost", "Measure", "Value")
    for name, points, count in ("map", 2**20, 1), ("map", 2**20, len(CORES)), ("flow", 2**16, len(CORES)):
        with on_cores(count), tempfile.TemporaryDirectory() as folder:
            stored = min(WORKLOADS[name].time(points, store=f"{folder}/{i}.zarr").seconds for i in range(2))
            ratio = stored / best(WORKLOADS[name], points, 2).seconds
        say(f"time with a store over time without, {name}, {count} core(s)", f"{ratio:.2f}")
    for points in (4096**2 // 10, 4096**2):
        with on_cores(len(CORES)), tempfile.TemporaryDirectory() as folder:
            peak = subprocess.check_output([sys.executable, "-c", PEAK, str(points), f"{folder}/x.zarr"])
        say(f"peak memory with a store, {points:,} points of the map", f"{int(peak) / 1024:,.0f} MB")
    with on_cores(len(CORES)):
        table("The memory for a list of points", listed.COLUMNS, listed.rows())


def main(sections):
    processor = next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line)
    packages = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "heyoka", "pynamicalsys", "lyapax", "jitcdde")
    )
    say(f"{processor.split(': ')[1]}, {len(CORES)} cores; {packages}.")
    figure = Figure(figsize=(13, 7), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    steps = {
        "planes": measure_planes,
        "first": measure_first,
        "peers": lambda: compare_peers(top),
        "resets": compare_resets,
        "stiff": lambda: table("A stiff model, on one core", stiff.COLUMNS, stiff.stiff_rows(best)),
        "delays": lambda: table("A model with a delay, on one core", delays.COLUMNS, delays.rows(best)),
        "noise": lambda: table("A model with noise, on one core", noise.COLUMNS, noise.rows(best)),
        "large": lambda: table(large.TITLE, large.COLUMNS, large.compare()),
        "complex": lambda: table("Complex numbers, on one core", cliffs.COLUMNS, cliffs.ikeda_rows(best)),
        "precision": lambda: compare_precision(bottom[0]),
        "scaling": lambda: measure_scaling(*bottom[1:]),
        "overheads": measure_overheads,
        "sweeps": compare_sweeps,
        "measuring": compare_measuring,
    }
    for name in sections or steps:
        steps[name]()
    Path("results").mkdir(exist_ok=True)
    Path("results/bench.md").write_text("\n".join(report) + "\n")
    figure.savefig("results/bench.png", dpi=120)


if __name__ == "__main__":
    main(sys.argv[1:])
