"""Send walks through an engine, again and again, until each has carried out its orders."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscan import engines
from jaxscan.analysis._walk import Kind, Status, WalkProgram
from jaxscan.engines.base import Batch, Engine
from jaxscan.errors import JaxscanError, JaxscanWarning, choose
from jaxscan.model import Model, forcing_period
from jaxscan.point import solvers
from jaxscan.sweep.cache import Cache
from jaxscan.sweep.job import Job, prepare

MAX_NUMBERS = 2 * 10**8  # in one result
# Exact arithmetic can hold a map's orbit on a point that repels, as it does all of the tent map's. The tools that ask
# about the attractor, not about one start, add this much rounding error.
DITHER = 1e-15
_compiled = Cache[Engine]()


class Events(NamedTuple):
    """What some walks noted, in order of walk and then of time."""

    walk: np.ndarray
    time: np.ndarray
    state: np.ndarray


def check(model: Any, axes: Any, params: Any, initial: Any, observe: Any = None, **settings: Any) -> tuple[Job, str]:
    """The checks and defaults of a scan, and the observed variable, which here a map has too."""
    if isinstance(initial, list | tuple):
        raise JaxscanError("initial takes one dict here, such as {'x': 0.1}. Call once for each start.")
    is_flow = isinstance(model, Model) and model.kind == "flow"
    job = prepare(
        model, axes, params, initial, settings | {"dtype": "float64", "observe": observe if is_flow else None}
    )
    name = job.settings.observe or (model.observe if observe is None else observe)
    return job, choose(name, model.state, "variable", " in observe")


def natural_kind(job: Job) -> Kind:
    """The events that make a model a map: the iterates, one sample per forcing period, crossings, or maxima."""
    if job.settings.section:
        return "crossings"
    return "maxima" if job.system.is_flow and not job.system.forced else "samples"


class Follower:
    """Walks are the records of a structured array, with the fields of `Walk`. The methods change them in place."""

    def __init__(self, job: Job, kind: Kind, observe: str) -> None:
        self.job, self.kind, self.observe = job, kind, observe
        self.model, self.limits = job.grid.model, job.settings.limits(job.grid.model)
        self.column = list(self.model.state).index(observe)
        self.system = dataclasses.replace(job.system, exponents=1)
        self.program = WalkProgram(self.system, kind)
        section = self.system.section
        traits = (self.model.kind, self.model.positive, tuple(self.system.circles), section and section.direction)
        key = (job.findings.digest, traits, self.system.forced, repr(self.system.solver), job.settings.engine, kind)
        self.engine = _compiled.get(key, self._build)
        self._lanes = self.engine.lanes()[0]

    def _build(self) -> Engine:
        name = self.job.settings.engine
        if self.system.is_flow and solvers.is_implicit(self.system.solver):
            name = "xla"
        if name == "auto" and jax.default_backend() != "cpu":  # a few long orbits leave a GPU idle
            with contextlib.suppress(JaxscanError):
                return engines.build(self.program, "simd", self.model.name)
        return engines.build(self.program, name, self.model.name)

    def start(self, params: Any = None, u: Any = None) -> np.ndarray:
        """Walks at time zero from these rows of parameters and states. By default, one for each point of the job."""
        grid, limits = self.job.grid, self.limits
        points = np.split(grid.rows(np.ix_(*map(np.arange, grid.shape))), [len(grid.params)], axis=1)
        params, u = points[0] if params is None else params, points[1] if u is None else u
        walks = np.zeros(max(len(params), len(u)), self.program.row)
        walks["params"], walks["u"], walks["size"] = params, u, np.abs(u)
        generic = np.random.default_rng(0).uniform(0.5, 1, self.system.size)
        walks["vectors"] = np.eye(self.system.size) if self.kind == "tangents" else generic
        walks["h"], walks["start_size"] = 1e-6 * self.system.is_flow, np.abs(u).max(axis=1)
        walks["max_steps"], walks["rtol"], walks["atol"] = limits.max_steps, limits.rtol, limits.atol
        walks["observe"] = self.column
        return walks

    def periods(self, walks: np.ndarray) -> np.ndarray:
        """Each walk's forcing period; 1 for a map."""
        if not self.system.forced:
            return np.ones(len(walks))
        with engines.precision(self.system.dtype):
            periods = np.asarray(jax.vmap(lambda params: forcing_period(self.model, params))(walks["params"]))
        if not (usable := (periods > 0) & np.isfinite(periods)).all():
            raise JaxscanError(
                f"The forcing_period of {self.model.name} must be positive and finite, not {periods[~usable][0]:g}."
            )
        return periods

    def settle(self, walks: np.ndarray) -> None:
        """Throw away the transient."""
        self.run(walks, self.limits.transient, self.limits.transient_in_steps)

    def measure(self, walks: np.ndarray, wanted: float = np.inf, extension: float = 1) -> Events:
        """The events of the measured part, or of `extension` times its length. Samples are a forcing period apart."""
        if self.kind == "samples":
            walks["origin"], walks["spacing"] = 0, self.periods(walks)
            walks["index"] = np.floor(walks["t"] / walks["spacing"] + 1e-9) + 1
        return self.run(walks, extension * self.limits.duration, self.limits.duration_in_steps, wanted)

    def run(self, walks: np.ndarray, length: Any, in_steps: bool = False, wanted: float = 0) -> Events:
        """Go on for a time or a number of steps, or until `wanted` events are noted. A lost walk stays where it is."""
        walks["end"] = np.inf if in_steps else walks["t"] + length
        walks["last_step"] = walks["steps"] + length if in_steps else np.inf
        walks["low"] = walks["high"] = walks["least"] = walks["most"] = walks["u"]
        walks["wanted"] = wanted
        active = np.flatnonzero(walks["status"] == Status.COMPLETE)
        walks["status"][active] = Status.RUNNING

        program, width = self.program, 1 + self.system.size
        rows, status = walks.view(program.dtype).reshape(len(walks), -1), walks["status"]
        slots = np.arange(program.capacity, 0, -1)
        owners, events, total = [np.empty(0, int)], [np.empty((0, width))], 0
        while len(active):
            outputs = self._compute(rows[active])
            rows[active], noted = outputs[:, : program.inputs], outputs[:, program.inputs].astype(int)
            owners.append(active.repeat(noted))
            events.append(outputs[:, program.inputs + 1 :].reshape(len(active), -1, width)[slots <= noted[:, None]])
            active, total = active[status[active] == Status.RUNNING], total + events[-1].size
            if total > MAX_NUMBERS:
                raise JaxscanError(f"The result would hold over {MAX_NUMBERS:,} numbers. Shorten the duration.")
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        table = np.concatenate(events)[order]
        return Events(owner[order], table[:, 0], table[:, 1:])

    def _compute(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) > 4 * self.engine.width:
            ((_, outputs),) = engines.run(self.engine, [(None, rows)])
            return outputs
        batch = Batch(rows, self.engine.outputs)  # starting threads would take longer than this work
        while batch.remaining:
            self._lanes.work(batch if batch.waiting else None, 256)
        return batch.outputs

    def position(self, walks: np.ndarray) -> np.ndarray:
        """The states, with angles wrapped, and zero for a population too small for a float."""
        u, circles = np.where(walks["depth"] > 0, 0, walks["u"]), self.system.circles
        with np.errstate(invalid="ignore"):
            return np.where(circles > 0, u % np.where(circles > 0, circles, 1), u)

    def trouble(self, walk: np.void) -> str | None:
        """Why a walk ended early, in words."""
        name, when = self.model.name, f"{'t =' if self.system.is_flow else 'iterate'} {walk['t']:.6g}"
        if walk["status"] == Status.DIVERGED:
            return f"The orbit of {name} diverges at {when}."
        if walk["status"] == Status.OUT_OF_STEPS:
            stiff = " If the model is stiff, use an implicit solver such as solver='Kvaerno5'." * self.system.is_flow
            return f"The orbit of {name} used up max_steps at {when}. Raise max_steps.{stiff}"
        if walk["status"] == Status.FAILED:
            cause = "is NaN, infinite or not smooth" if self.system.is_flow else "gives NaN"
            return f"The orbit of {name} can't be followed beyond {when}, where the model {cause}."
        return None

    def silence(self, walk: np.void) -> str:
        """Why a walk that ran its course met no event, in words."""
        what = {"crossings": "never crosses the section", "maxima": f"has no maximum of {self.observe}"}
        least, most = (np.where(walk["depth"] > 0, 0, walk[end]) for end in ("least", "most"))
        ranges = zip(list(self.model.state)[:8], least, most, strict=False)
        where = ", ".join(f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in ranges)
        return (
            f"After its transient, the orbit of {self.model.name} {what.get(self.kind, 'ends within a forcing period')}"
            f": it keeps {where}. Change the section, the observed variable or the duration."
        )

    def attrs(self) -> dict[str, Any]:
        """What was computed, as strings and numbers that any file format can hold."""
        grid, settings = self.job.grid, self.job.settings.record()
        params, initial = (
            json.dumps({name: None if name in grid.axes else x for name, x in values.items()}, ensure_ascii=False)
            for values in (grid.params, grid.starts[0])
        )
        kept = {
            name: settings[name] for name in ("transient", "duration", "solver", "rtol", "atol") if name in settings
        }
        about = {"model": self.model.name, "kind": self.model.kind, "params": params, "initial": initial}
        return about | kept | {"observe": self.observe, "engine": self.engine.name}


def warn(message: str, depth: int = 0) -> None:
    """Warn in the name of whoever called the public function that is `depth` calls above this one's caller."""
    warnings.warn(message, JaxscanWarning, stacklevel=3 + depth)


def labels(names: Mapping[str, Any] | list[str]) -> np.ndarray:
    return np.array(list(names), object)
