"""This machine's GPU against its CPU: `jaxscan bench`."""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxscan.bench.workloads import WORKLOADS
from jaxscan.engines import devices
from jaxscan.engines.pool import cores
from jaxscan.regime import Regime
from jaxscan.sweep.scan import versions

_AGREED = 0.9  # the workloads are short and cross many borders, where rounding decides


def agreement(a: xr.Dataset, b: xr.Dataset) -> float:
    """The share of points whose labels match, or are undecided, and whose largest exponents match within errors."""
    a, b = a.isel(exponent=0), b.isel(exponent=0)
    open_ = (a["regime"] == Regime.UNDECIDED) | (b["regime"] == Regime.UNDECIDED)
    labelled = open_ | ((a["regime"] == b["regime"]) & (a["period"] == b["period"]))
    error = 5 * np.hypot(a["lyapunov_error"], b["lyapunov_error"]) + 3 / a.attrs["duration"]
    return float((labelled & ~(abs(a["lyapunov"] - b["lyapunov"]) > error)).mean())


def crossover(rows: list[dict[str, Any]]) -> int | None:
    """The number of points from which xla stays faster than simd, among rows for one workload and precision."""
    cpu, other = ({r["points"]: r["microseconds_per_point"] for r in rows if r["engine"] == e} for e in ("simd", "xla"))
    # The CPU's time per point has levelled off by the largest grid that it was given.
    wins = list(itertools.takewhile(lambda n: other[n] < cpu.get(n, cpu[max(cpu)]), sorted(other, reverse=True)))
    return min(wins, default=None)


def measure(quick: bool, echo: Callable[[str], None]) -> list[dict[str, Any]]:
    """Time each engine and precision on grids that grow fourfold, until one takes a few seconds."""
    rows = []
    for name in ("map",) if quick else ("map", "flow"):
        references: dict[int, xr.Dataset] = {}
        for engine, dtype in itertools.product(("simd", "xla"), ("float64", "float32")):
            for points in (4**k for k in range(3, 12)):
                timing = WORKLOADS[name].time(points, dtype, engine=engine)
                reference = references.setdefault(points, timing.result) if points <= 2**16 else timing.result
                row = {"workload": name, "engine": engine, "device": timing.result.attrs["device"], "dtype": dtype}
                row |= {"points": points, "microseconds_per_point": timing.microseconds_per_point}
                row |= {"compile_seconds": timing.compile_seconds}
                row |= {"agreement": None if reference is timing.result else agreement(reference, timing.result)}
                rows.append(row)
                echo(f"{name:<5}{engine:<5}{dtype} {points:>9,} points {timing.microseconds_per_point:>11,.1f} µs each")
                # A GPU is still filling up while more points cost it no more time.
                filling = engine == "xla" and devices.accelerators() and points < 2**18 and not quick
                if timing.seconds > (0.2 if quick else 2) and not filling:
                    break
    return rows


def draw(rows: list[dict[str, Any]]) -> Figure:
    names = list(dict.fromkeys(row["workload"] for row in rows))
    figure = Figure(figsize=(5 * len(names), 4), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        mine = (row for row in rows if row["workload"] == name)
        for (engine, device, dtype), group in itertools.groupby(mine, lambda r: (r["engine"], r["device"], r["dtype"])):
            points, times = zip(*((row["points"], row["microseconds_per_point"]) for row in group), strict=True)
            style = {"color": "#0072B2" if engine == "simd" else "#D55E00", "ls": "-" if dtype == "float64" else "--"}
            ax.loglog(points, times, marker="o", label=f"{engine} on {device}, {dtype}", **style)
        ax.set(title=f"The {name} workload", xlabel="points", ylabel="µs per point")
        ax.legend(frameon=False)
    return figure


def run(out: Path, quick: bool, echo: Callable[[str], None]) -> None:
    """Measure, say what was found, and write bench.json and bench.png into the folder `out`."""
    out.mkdir(parents=True, exist_ok=True)
    cards = [device.device_kind for device in devices.accelerators()]
    if not cards:
        devices.mention_idle_card()
    echo(f"Comparing {', '.join(cards)} with the CPU." if cards else "JAX sees no GPU, so only the CPU is measured.")
    rows, wins = measure(quick, echo), {}
    for name, dtype in dict.fromkeys((row["workload"], row["dtype"]) for row in rows) if cards else ():
        size = wins[f"{name}, {dtype}"] = crossover([r for r in rows if (r["workload"], r["dtype"]) == (name, dtype)])
        echo(f"{name}, {dtype}: the GPU " + (f"wins from {size:,} points." if size else "does not win at these sizes."))
    worst = min(row["agreement"] for row in rows if row["agreement"] is not None)
    echo(f"Engines and precisions {'agree' if worst >= _AGREED else 'DISAGREE'}: at least {worst:.1%} of points match.")
    report = {"gpus": cards, "cores": cores(), "versions": json.loads(versions()), "agree": worst >= _AGREED}
    (out / "bench.json").write_text(json.dumps(report | {"gpu_wins_from": wins, "timings": rows}, indent=1))
    draw(rows).savefig(out / "bench.png", dpi=150)
    echo(f"Wrote {out / 'bench.json'} and {out / 'bench.png'}.")
