"""One orbit: sampled evenly in time, or where it crosses a surface."""

import math
from typing import Any

import numpy as np
import xarray as xr

from jaxscan.analysis.orbits.tracker import MAX_NUMBERS, Status, Tracker, natural_event
from jaxscan.analysis.study import Study, check_step, delays, labels
from jaxscan.errors import JaxscanError, warn
from jaxscan.grids import Start
from jaxscan.model import Model, Section, Values
from jaxscan.point.dynamics import traits

_PILOT = 512  # The number of steps from which a flow's time scale is judged.
_ENDLESS = 1e28  # An orbit reaches this time only if its steps grow without bound, as the model has no time scale.
_SAMPLES = (1000, 10**6)  # The fewest and the most samples, if the user gives no step.


def trajectory(
    model: Model,
    *,
    params: Values = None,
    initial: Start = None,
    transient: float | None = None,
    duration: float | None = None,
    step: float | None = None,
    max_steps: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtmax: float | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Follow one orbit, and return its `state` over (`time`, `component`).

    The samples are evenly spaced from `transient` to `transient + duration`, so `transient=0` includes the start.
    Each sample is as accurate as the solver's steps. An orbit that diverges or can't be followed gives a
    `JaxscanWarning` and the samples up to there, and `attrs["status"]` says which.

    Args:
        step: The time, or the number of iterates, between samples. Default: every iterate of a map; for a flow, a
            round number that gives about four samples for each step that the solver would take, or fewer under noise.

    The other arguments are those of `scan`.
    """
    study = Study(locals())
    step = None if step is None else check_step(study, step)
    tracker = Tracker(study, "samples")
    paths = tracker.settle(tracker.start())
    if study.settings.transient is None and paths["t"][0] > _ENDLESS:
        paths = tracker.start()
    rough = study.traits.noisy and not study.traits.discrete
    duration, step = _sampling(tracker, paths, step, rough)
    if rough and step < _pace(tracker, paths):  # The noise must come at least as often as the samples.
        tracker.limits = tracker.limits._replace(dtmax=min(tracker.limits.dtmax, step))
        paths = tracker.settle(tracker.start())
    intervals = duration / step * (1 + 1e-12)
    if intervals * (1 + study.system.size) > MAX_NUMBERS:
        raise JaxscanError(f"That makes {intervals:.3g} samples, too many to hold. Raise step or shorten duration.")
    if intervals < 1:
        raise JaxscanError(f"step ({step:g}) is longer than duration ({duration:g}). Shorten it or leave it out.")

    sound = paths["status"] == Status.COMPLETE
    first_time, first_state = paths["t"][sound], paths["position"][sound]
    events = tracker.sample(paths, step, math.floor(intervals))
    time, state = np.append(first_time, events.time), np.vstack([first_state, events.state])
    if trouble := tracker.trouble(paths[0]):
        seen = len(time) or paths["t"][0] == 0
        warn(f"{trouble} {'The result ends there.' if seen else 'Use transient=0 to see the way there.'}")
    result = _dataset(tracker, "time", time, state, Status(paths["status"][0])).assign_attrs(step=step)
    return result.assign_attrs(delays=delays(model, study.grid.params)) if model.delays else result


def poincare_section(
    model: Model,
    *,
    section: Section | None = None,
    observe: str | None = None,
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
    """Return a flow's `state` over (`crossing`, `component`), with the `time` of each crossing.

    The surface is `section`, or the model's own. Without one, a forced flow is sampled once in each forcing period,
    and any other at the maxima of `observe`. A real solver step is made to end on each crossing, so it is as accurate
    as the orbit. With no crossing, the result is empty and there is a `JaxscanWarning`; `attrs["status"]` says why.

    The arguments are those of `scan`.
    """
    if isinstance(model, Model) and traits(model).discrete:
        raise JaxscanError(f"{model.name} is a {model.kind}, so it has no crossings. Use js.trajectory.")
    study = Study(locals())
    tracker = Tracker(study, natural_event(study))
    events = tracker.measure(paths := tracker.settle(tracker.start()))
    status = Status(paths["status"][0])
    if trouble := tracker.trouble(paths[0]):
        warn(f"{trouble} The result ends there.")
    elif not len(events.time):
        status = Status.NO_EVENT
        warn(tracker.silence(paths[0]))
    return _dataset(tracker, "crossing", events.time, events.state, status)


def _dataset(tracker: Tracker, dim: str, time: np.ndarray, state: np.ndarray, status: Status) -> xr.Dataset:
    time, name = (time.astype(np.int64), "iterate") if tracker.traits.discrete else (time, "time")
    coords = {"time": (dim, time, {"long_name": name}), "component": labels(tracker.model.state)}
    attrs = tracker.attrs() | {"status": status.name.lower()}
    return xr.Dataset({"state": ((dim, "component"), state, {"long_name": "state"})}, coords, attrs)


def _sampling(tracker: Tracker, paths: np.ndarray, step: float | None, rough: bool) -> tuple[float, float]:
    """The duration and the step. What the user and the model leave open follows from the solver's own steps."""
    limits, duration = tracker.limits, tracker.study.settings.duration
    if duration and (step or tracker.traits.discrete):
        return duration, step or 1
    pace = _pace(tracker, paths)
    pace = 1.0 if pace > _ENDLESS / _PILOT else pace
    duration = duration or max(_round(pace * limits.duration), 100 * (step or 0))
    usual = 2.5 * pace if rough else pace / 4
    return duration, step or _round(min(max(usual, 2.5 * duration / _SAMPLES[1]), duration / _SAMPLES[0]))


def _pace(tracker: Tracker, paths: np.ndarray) -> float:
    """The mean length of the solver's next steps."""
    pilot = paths.copy()
    tracker.run(pilot, steps=_PILOT)
    return float(pilot["t"][0] - paths["t"][0]) / _PILOT or 1.0


def _round(value: float) -> float:
    """The nearest number below that is 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(x for x in (float(f"{digit}e{power}") for digit in (0.5, 1, 2, 5)) if x <= value)
