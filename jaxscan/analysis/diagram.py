"""`orbit_diagram`: the values that an attractor visits, along one parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxscan.analysis._follow import DITHER, MAX_NUMBERS, Follower, check, labels, natural_kind, warn
from jaxscan.analysis._walk import Kind, Status
from jaxscan.errors import JaxscanError, choose, count
from jaxscan.model import Model, Section
from jaxscan.sweep.job import Job

_KINDS: dict[str, Kind] = {"maxima": "maxima", "crossings": "crossings", "iterates": "samples"}
_RESERVED = ("value", "count", "status", "event", "sweep")
_NUDGE = 1e-6  # relative. Without it, an orbit that has converged to the last bit would never notice an instability.


def orbit_diagram(
    model: Model,
    axes: Mapping[str, ArrayLike],
    *,
    record: str | None = None,
    follow: bool = False,
    keep: int = 256,
    observe: str | None = None,
    section: Section | None = None,
    params: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    transient: float | None = None,
    duration: float | None = None,
    max_steps: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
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
    record = record if record is None else choose(record, _KINDS, "record")
    if section is not None and record not in (None, "crossings"):
        raise JaxscanError(f"A section has no effect on record={record!r}. Leave one of the two out.")
    if record == "crossings" and section is None:
        section = getattr(model, "section", None)
    settings = {"section": section, "max_steps": max_steps, "solver": solver, "rtol": rtol, "atol": atol}
    job, observe = check(model, axes, params, initial, observe, transient=transient, duration=duration, **settings)
    name, axis = _axis(job, follow, keep)
    follower = Follower(job, _kind(job, record), observe)
    values, walks = _sweep(follower, axis, keep) if follow else _record(follower, walks=follower.start(), keep=keep)

    status, counts = walks["status"].astype(int), np.isfinite(values).sum(axis=-1)
    if (stopped := np.isin(status, (Status.FAILED, Status.OUT_OF_STEPS))).any():
        first = np.broadcast_to(axis, status.shape)[stopped][0]
        warn(f"{stopped.sum()} orbit(s) have no values. At {name} = {first:g}: {follower.trouble(walks[stopped][0])}")
    elif not counts.any():
        warn(f"The diagram is empty. {follower.trouble(walks.flat[0]) or follower.silence(walks.flat[0])}")
    record = next(word for word, kind in _KINDS.items() if kind == follower.kind)
    dims, words = ("sweep", name) if follow else (name,), labels([member.name.lower() for member in Status])
    long_name = {"maxima": "maxima of {}", "crossings": "{} on the section", "iterates": "{}"}[record].format(observe)
    return xr.Dataset(
        {
            "value": ((*dims, "event"), values[..., : max(counts.max(), 1)], {"long_name": long_name}),
            "count": (dims, counts, {"long_name": "number of values"}),
            "status": (dims, words[status], {"long_name": "how the orbit ended"}),
        },
        {name: axis} | ({"sweep": labels(["up", "down"])} if follow else {}),
        follower.attrs() | {"record": record},
    )


def _axis(job: Job, follow: bool, keep: int) -> tuple[str, np.ndarray]:
    if len(job.grid.axes) != 1:
        raise JaxscanError("An orbit diagram takes one axis, such as {'a': np.linspace(2.8, 4, 1000)}.")
    ((name, axis),) = job.grid.axes.items()
    if name in _RESERVED:
        raise JaxscanError(f"An axis can't be called {name!r}: the result uses that name. Rename it in the model.")
    if follow and name not in job.grid.params:
        raise JaxscanError(f"{name} is a start, and follow=True replaces the start. Leave follow out.")
    if len(axis) * keep * (1 + job.system.size) > MAX_NUMBERS:
        raise JaxscanError(f"{len(axis):,} orbits with {keep:,} values each are too many to hold. Lower keep.")
    return name, axis


def _kind(job: Job, record: str | None) -> Kind:
    system, name = job.system, job.grid.model.name
    if record == "crossings" and not system.section:
        fix = "Give section=js.Section(...)." if system.is_flow else "Record its iterates or maxima."
        raise JaxscanError(f"{name} has no section to cross. {fix}")
    if record == "iterates" and system.is_flow and not system.forced:
        raise JaxscanError(f"{name} is a flow without a forcing_period, so it has no iterates. Record its maxima.")
    return _KINDS[record] if record else natural_kind(job)


def _record(follower: Follower, walks: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of values for each walk, and the walks as they ended."""
    column, start = follower.column, np.abs(walks["u"][:, follower.column])
    walks["dither"] = DITHER
    follower.settle(walks)
    events = follower.measure(walks, keep)
    values = np.full((len(walks), keep), np.nan)
    values[events.walk, np.arange(len(events.walk)) - np.searchsorted(events.walk, events.walk)] = events.state[
        :, column
    ]
    values[walks["status"] != Status.COMPLETE] = np.nan
    silent = (walks["status"] == Status.COMPLETE) & np.isnan(values[:, 0])
    walks["status"][silent] = Status.NO_EVENT
    if follower.kind == "maxima":
        final = follower.position(walks)[:, column]
        with np.errstate(invalid="ignore"):
            drift = (walks["most"] - walks["least"])[:, column]
            rests = silent & (drift <= 1e-5 * np.maximum(start, np.abs(final)))
        values[rests, 0], walks["status"][rests] = final[rests], Status.AT_REST
    return values, walks


def _sweep(follower: Follower, axis: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """`_record` along (sweep, axis), with each orbit taking over from the one before."""
    fresh, order = follower.start(), np.argsort(axis, kind="stable")
    values, ended = np.empty((2, len(axis), keep)), np.stack([fresh, fresh])
    start, random = fresh["u"][0], np.random.default_rng(0)
    u = start
    for sweep, i in [*((0, i) for i in order), *((1, i) for i in order[::-1])]:
        values[sweep, i], walk = _record(follower, follower.start(fresh["params"][[i]], u[None]), keep)
        ended[sweep, i] = walk[0]
        if walk["status"][0] in (Status.AT_REST, Status.NO_EVENT):
            walk["status"] = Status.COMPLETE
        dying = np.maximum(-walk["least"][0], walk["most"][0]) < _NUDGE * np.abs(start)
        if follower.system.forced:  # the next orbit begins at phase zero
            follower.run(walk, -walk["t"] % follower.periods(walk))
        # A variable that has died out gets a chance to come back, and an orbit that is lost begins afresh.
        u = follower.position(walk)[0]
        u = np.where(dying | (u == 0), _NUDGE * start, u) * (1 + _NUDGE * random.uniform(-1, 1, len(u)))
        u = u if walk["status"][0] == Status.COMPLETE else start
    return values, ended
