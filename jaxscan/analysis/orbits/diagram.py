"""`orbit_diagram`: the values that an attractor visits, along one parameter."""

from typing import Any

import numpy as np
import xarray as xr

from jaxscan.analysis import Study, labels, remaining
from jaxscan.analysis.orbits.tracker import MAX_NUMBERS, Event, Status, Tracker, natural_event
from jaxscan.errors import JaxscanError, check_axis_names, choose, count, warn
from jaxscan.grids import Start, followed_axis
from jaxscan.model import Axes, Model, Section, Values
from jaxscan.point import follow as following

_RECORDS: dict[str, Event] = {"maxima": "maxima", "crossings": "crossings", "iterates": "samples"}
_RESERVED = ("value", "count", "status", "event", "sweep")
_AT_REST = 1e-5  # A variable with no maximum rests if its range is under this share of its size.


def orbit_diagram(
    model: Model,
    axes: Axes,
    *,
    record: str | None = None,
    follow: bool = False,
    keep: int = 256,
    observe: str | None = None,
    section: Section | None = None,
    params: Values = None,
    initial: Start = None,
    transient: float | None = None,
    duration: float | None = None,
    max_steps: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtmax: float | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Record the variable `observe` on the attractor, for each value of one parameter.

    Args:
        axes: One parameter with its values, such as `{"a": np.linspace(2.8, 4, 1000)}`.
        record: "maxima", "crossings" of the section, or "iterates", of a map or once in each forcing period.
            Default: crossings if there is a section, else iterates if there are any, else maxima.
        follow: Start each orbit where the last one ended, up the axis and then down again, to show hysteresis.
            This adds a dimension `sweep`. Otherwise all start from `initial`, and run side by side.
        keep: The most values to record for each orbit. It stops when it has them, or after `duration`.

    The other arguments are those of `scan`.

    Returns:
        `value` along the axis and `event`, filled up with NaN, and each orbit's `count` of values and `status`.
        A variable that is "at_rest" has its resting value as its one maximum. An orbit that is lost has no values.
    """
    keep = count(keep, "keep")
    if not isinstance(follow, bool | np.bool_):
        raise JaxscanError(f"follow must be True or False, not {follow!r:.60}.")
    record = record if record is None else choose(record, _RECORDS, "record")
    if section is not None and record not in (None, "crossings"):
        raise JaxscanError(f"A section has no effect on record={record!r}. Leave one of the two out.")
    study = Study(locals())
    name, axis = _axis(study, follow, keep)
    tracker = Tracker(study, _event(study, record), dither=True)
    values, paths = _follow(tracker, axis, keep) if follow else _record(tracker, paths=tracker.start(), keep=keep)

    status, counts = paths["status"].astype(int), np.isfinite(values).sum(axis=-1)
    if (stopped := np.isin(status, (Status.FAILED, Status.OUT_OF_STEPS))).any():
        first = np.broadcast_to(axis, status.shape)[stopped][0]
        warn(f"{stopped.sum()} orbit(s) have no values. At {name} = {first:g}: {tracker.trouble(paths[stopped][0])}")
    elif not counts.any():
        warn(f"The diagram is empty. {tracker.trouble(paths.flat[0]) or tracker.silence(paths.flat[0])}")
    record = next(word for word, event in _RECORDS.items() if event == tracker.event)
    dims, words = ("sweep", name) if follow else (name,), labels([member.name.lower() for member in Status])
    long_name = {"maxima": "maxima of {}", "crossings": "{} on the section"}.get(record, "{}").format(study.observe)
    coords = {name: axis} | ({"sweep": labels(["up", "down"])} if follow else {})
    result = xr.Dataset(coords=coords, attrs=tracker.attrs() | {"record": record})
    result["value"] = (*dims, "event"), values[..., : max(counts.max(), 1)], {"long_name": long_name}
    result["count"] = dims, counts, {"long_name": "number of values"}
    result["status"] = dims, words[status], {"long_name": "how the orbit ended"}
    return result


def _axis(study: Study, follow: bool, keep: int) -> tuple[str, np.ndarray]:
    if len(study.grid.axes) != 1:
        raise JaxscanError("An orbit diagram takes one axis, such as {'a': np.linspace(2.8, 4, 1000)}.")
    ((name, axis),) = study.grid.axes.items()
    check_axis_names([name], _RESERVED)
    followed_axis(study.grid, name if follow else None)
    if len(axis) * keep * (1 + study.system.size) > MAX_NUMBERS:
        raise JaxscanError(f"{len(axis):,} orbits with {keep:,} values each are too many to hold. Lower keep.")
    return name, axis


def _event(study: Study, record: str | None) -> Event:
    name = study.model.name
    if record == "crossings" and not study.system.section:
        fix = "Record its iterates or maxima." if study.traits.discrete else "Give section=js.Section(...)."
        raise JaxscanError(f"{name} has no section to cross. {fix}")
    if record == "iterates" and not (study.traits.discrete or study.traits.forced):
        raise JaxscanError(f"{name} has no forcing_period, so it has no iterates. Record its maxima.")
    return _RECORDS[record] if record else natural_event(study)


def _record(tracker: Tracker, paths: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of values for each path, and the paths as they ended."""
    column, start = tracker.column, np.abs(paths["orbit"]["u"][:, tracker.column])
    events = tracker.measure(tracker.settle(paths), keep)
    values = np.full((len(paths), keep), np.nan)
    position = np.arange(len(events.path)) - np.searchsorted(events.path, events.path)
    values[events.path, position] = events.state[:, column]
    values[paths["status"] != Status.COMPLETE] = np.nan
    silent = (paths["status"] == Status.COMPLETE) & np.isnan(values[:, 0])
    paths["status"][silent] = Status.NO_EVENT
    if tracker.event == "maxima":
        final = paths["position"][:, column]
        with np.errstate(invalid="ignore"):
            drift = (paths["range"]["high"] - paths["range"]["low"])[:, column]
            rests = silent & (drift <= _AT_REST * np.maximum(start, np.abs(final)))
        values[rests, 0], paths["status"][rests] = final[rests], Status.AT_REST
    return values, paths


def _follow(tracker: Tracker, axis: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """`_record` along (sweep, axis), with each orbit taking over from the one before."""
    fresh, order = tracker.start(), np.argsort(axis, kind="stable")
    values, ended = np.empty((2, len(axis), keep)), np.stack([fresh, fresh])
    u = initial = fresh["orbit"]["u"][0]
    for sweep, i in [*((0, i) for i in order), *((1, i) for i in order[::-1])]:
        params, start = fresh["point"]["params"][[i]], fresh["point"]["start"][i]
        path = tracker.start(params, remaining.onto(tracker.study, params, start, u[None]))
        values[sweep, i], path = _record(tracker, path, keep)
        ended[sweep, i] = path[0]
        if path["status"][0] in (Status.AT_REST, Status.NO_EVENT):
            path["status"] = Status.COMPLETE
        seen = path["range"][0].copy()
        tracker.to_phase_zero(path)
        handed = following.handed_state(initial, path["position"][0], seen["low"], seen["high"])
        u = following.start(tracker.system, initial, handed) if path["status"][0] == Status.COMPLETE else initial
    return values, ended
