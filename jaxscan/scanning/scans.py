"""`scan`: from arguments to a result."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from jaxscan import progress as shown
from jaxscan.checks.slips.outcomes import Outcomes
from jaxscan.errors import JaxscanError, warn
from jaxscan.grids import Start, make
from jaxscan.measure import Request
from jaxscan.model import Axes, Model, Section, StateFunction, Values
from jaxscan.regime import Reason, Regime
from jaxscan.results import summary
from jaxscan.run import Cluster, Machine, Problem, Relay, Runner, pose, settle
from jaxscan.scanning import auditing, basins
from jaxscan.scanning.follow import FollowedLines
from jaxscan.scanning.points import Points
from jaxscan.scanning.reuse import MissingPoints
from jaxscan.store import FINE, Record, Tile, layout, memory, reader
from jaxscan.variables import CLASSIFIER

_DIGITS = "So last digits may differ by tile."


def scan(
    model: Model,
    axes: Axes | None = None,
    *,
    points: Any = None,
    params: Values = None,
    initial: Start | Sequence[Start] = None,
    follow: str | None = None,
    reuse: reader.Source | None = None,
    transient: float | None = None,
    duration: float | None = None,
    max_duration: float | str | None = None,
    early_exit: bool | None = None,
    max_steps: int | None = None,
    max_period: int | None = None,
    observe: str | None = None,
    section: Section | None = None,
    exponents: int | None = None,
    averages: Mapping[str, StateFunction] | None = None,
    measure: Mapping[str, Request] | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtmax: float | None = None,
    seed: int | None = None,
    engine: str | None = None,
    dtype: DTypeLike | None = None,
    audit: bool = True,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the Lyapunov spectrum, regime and period of a model at every point of a grid or of a list.

    A setting that is left out comes from the model's `defaults`, or else from jaxscan.

    Args:
        model: A built-in model, or a function decorated with `flow` or `discrete_map`.
        axes: Names of parameters or variables, with their values, in the order of the result's dimensions.
        points: Columns of equal length by name, or a DataFrame, with a row for each point. They add the dimension
            `point`, after any axes, and each becomes a coordinate along it.
        params: Parameter values that override the model's.
        initial: A start that overrides the model's, or a point's `final_state`. A list adds the dimension `start`.
            A value may be a function of (u, p), which computes it from the parameters and the rest of the start.
        follow: The name of an axis along which each point starts where the last one ended, up and then down, to show
            hysteresis. It adds the dimension `sweep`.
        reuse: An older result, or its store. Points that have a label there are taken from it, and not computed.
        transient: The time, or number of iterates, to throw away.
        duration: The time, or number of iterates, to measure.
        max_duration: How long a point may be measured in all if it is still open after `duration`. "8x"
            is eight times as long as by default.
        early_exit: Whether a point stops once it has settled on a fixed point or a cycle. Default: yes.
        max_steps: A point's budget of solver steps. Past it, the point is `failed`.
        max_period: The longest cycle to look for.
        observe: The variable whose maxima a flow's `period` counts.
        section: Count crossings of this surface instead.
        exponents: How many of the largest Lyapunov exponents to compute. Default: all, or 4 if there are delays.
        averages: Functions of (u, p), by name. The time average of each becomes a variable of the result.
        measure: Measurements from `js.measure`, by name. Each adds variables under that name to the result.
        solver: An adaptive Runge-Kutta solver from diffrax, or its name, or "Rodas5P". If none is named, points that
            turn out stiff are computed by Rodas5P.
        rtol: The solver's relative tolerance. By default it is 1e-8, and 1e-5 while an orbit is clearly chaotic.
        atol: Its absolute tolerance. By default it follows each variable's size.
        dtmax: Its longest step. Use it for a brief pulse that jaxscan can't find by itself.
        seed: It selects the random numbers of a noisy model, along with each point's own coordinates. Default: 0.
        engine: "auto" (the default), "simd" for the CPU, "cuda" or "opencl" for a GPU, or "xla" for any model.
        dtype: "float64", "float32", or "mixed", which follows a flow's clear chaos in float32 and all else in float64.
            The default is "mixed" where a few points show that to be quicker and as good, and else "float64".
        audit: Whether to compute a few points again with other numerics, and to warn if their labels don't hold.
        store: Write the result to this Zarr store, which the same call resumes. Otherwise it is held in memory.
        client: A `dask.distributed.Client`, whose workers then do the computing.
        progress: Whether to show a bar, and a clock while the model is compiled. By default they appear
            in a terminal or a notebook.
    """
    with shown.wanted(progress):
        return run(prepare(locals()), store, client, audit)


def prepare(arguments: Mapping[str, Any]) -> Points:
    """Check the arguments of `scan`, which are given by name, and choose the kind of points."""
    if not isinstance(audit := arguments.get("audit", True), bool | np.bool_):
        raise JaxscanError(f"audit must be true or false, not {audit!r:.60}. To check more points, use js.verify.")
    grid = make(arguments)
    problem, store = pose(grid, arguments), arguments.get("store")
    if problem.system.switches and problem.system.switches.ignores_equality:
        cause = f"{grid.model.name} uses == or != on a surface where its field jumps. That case is ignored"
        effect = "an orbit stays on the surface while the fields on both sides push towards it"
        warn(f"{cause}: {effect}. Write static friction as a peak in those.")
    if arguments.get("reuse") is not None:
        return MissingPoints(problem, grid, arguments["reuse"], None if store is None else _path(store))
    return (FollowedLines if problem.system.follows else Points)(problem, grid)


def run(points: Points, store: object = None, client: object = None, audit: bool = True) -> xr.Dataset:
    """Compute what has been prepared. The other arguments are those of `scan`."""
    plan, path = points.layout, None if store is None else _path(store)
    if path is None:
        memory.check_room(plan)
    record = dataclasses.replace(points.record(), versions=versions())
    start = _starter(points.problem, record, client)
    if path is None:
        return _fill(points, memory.Memory(plan, _begun(record, start())), start, audit)

    from jaxscan.store import writer  # A scan without a store needn't wait for Zarr.

    if stored := writer.existing(path, plan, record):
        start = _starter(points.problem.as_recorded(stored), record, client)
    else:
        writer.create(path, plan, _begun(record, start()))
        stored = writer.existing(path, plan, record) or record  # Another process may have got there first.
    if (counted := stored.traits.period_counts) != record.traits.period_counts:
        warn(f"{path} counts its periods in {counted}, and goes on doing so. To count crossings, use a new path.")
    if FINE in record.fingerprints and stored.ignored_switches:
        warn(f"{path} was begun without regard to the jumps and pulses of its model. Scan to a new path to mend that.")
    with writer.Writer(path, plan) as target:
        target.tidy()
        return _fill(points, target, start, audit)


def _starter(problem: Problem, record: Record, client: object) -> Callable[[], Runner]:
    """A function that compiles when it is first called. A store that is complete never calls it."""

    def start() -> Runner:
        machine = Machine.of(problem.settings.engine, remote=client is not None)
        settled = settle(problem, problem.side_by_side - record.reused.get("points", 0), machine)
        return Relay(settled) if client is None else Cluster(client, settled)

    return functools.cache(start)


def _begun(record: Record, runner: Runner) -> Record:
    """The record with what is known only once the work is about to begin."""
    return dataclasses.replace(record, settings=runner.problem.settings.recorded(), **runner.hardware)


def _path(store: object) -> Path:
    if not isinstance(store, str | os.PathLike) or "://" in str(store) or not str(store):
        raise JaxscanError(f"store must be a path on a local or mounted disk, such as 'plane.zarr', not {store!r:.60}.")
    return Path(store).expanduser().resolve()


@functools.cache
def versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("jaxscan", "jax", "diffrax", "llvmlite")}


def _mention_changes(before: Record, now: Record) -> None:
    """Warn if a store goes on in another way than it began. Only xla's bits depend on the number of lanes."""
    engines = [f"{each.engine} engine on {each.device}" for each in (before, now)]
    changed = [x for x in ("versions", *["lanes"] * (now.engine == "xla")) if getattr(before, x) != getattr(now, x)]
    if engines[0] != engines[1]:
        warn(f"This store was begun with the {engines[0]}, and goes on with the {engines[1]}. {_DIGITS}")
    elif changed:
        warn(f"This store was begun with other {' and '.join(changed)}. {_DIGITS}")


def _fill(points: Points, target: basins.Target, start: Callable[[], Runner], audit: bool) -> xr.Dataset:
    """Compute the tiles that the target lacks. They are found as the work goes on, so that it starts at once."""
    problem, total = points.problem, math.prod(target.layout.shape)
    kept = failed = 0

    def lacking() -> Iterator[Tile]:
        nonlocal kept
        for tile in points.tiles(target.layout):
            if target.has(tile):
                kept += math.prod(layout.extent(tile))
            else:
                yield tile

    first = list(itertools.islice(rest := lacking(), 1))
    reasons, outcomes = np.zeros(len(Reason), int), Outcomes(points.grid, problem.system, problem.findings)
    if first:
        _mention_changes(target.record, Record(versions=versions(), **start().hardware))
        with shown.bar(total, kept) as bar:
            tiles = itertools.chain(first, rest)
            results = points.compute(start(), tiles, target.read, lambda done: bar.update(kept + done - bar.n))
            with contextlib.closing(results):
                for tile, values in results:
                    counts = basins.count(points, target.record, tile, values) if points.grid.several_starts else {}
                    target.write(tile, values | counts)
                    outcomes.note(tile, values)
                    failed += int(np.count_nonzero(values["regime"] == Regime.FAILED))
                    if points.layout.variables.get("reason") is CLASSIFIER["reason"]:
                        reasons += np.bincount(values["reason"].ravel(), minlength=len(Reason))
    basins.number(points, target, again=bool(first))
    example = auditing.audit(points, target, start()) if audit and first and not target.record.audit else None
    counted = dict(zip(Reason, reasons.tolist(), strict=True))
    for line in *outcomes.hints(), *summary.warnings(counted, target.record, *outcomes.undefined_starts()):
        warn(line)
    if failed and not reasons.any():  # The model has taken the name "reason".
        warn(f"{failed:,} point(s) failed: the model is undefined or stiff there, or max_steps was used up.")
    if example:
        warn(f"The labels of this scan are unreliable. {summary.audit(target.record)} For example, {example}.")
    return target.dataset()
