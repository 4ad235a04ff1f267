"""Follow orbits with the recorder, which is called repeatedly until each has run for as long as was asked."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxscan import engines
from jaxscan.analysis.study import Study
from jaxscan.cache import Cache
from jaxscan.checks.slips.outcomes import undefined
from jaxscan.compiler import as_written
from jaxscan.errors import JaxscanError, warn
from jaxscan.model import forcing_period
from jaxscan.point import Limits, Status, Structure, tangents
from jaxscan.point.recorder import Event, Recorder
from jaxscan.point.stiffness import PILOT_STEPS, PILOTS
from jaxscan.regime import ADVICE, Reason
from jaxscan.run import passes
from jaxscan.settings import OF_AN_ORBIT

MAX_NUMBERS = 2 * 10**8  # The most numbers that one result may hold.
# Exact arithmetic can hold a map's orbit on a point that repels, as it does all of the tent map's. The tools that ask
# about the attractor, and not about one start, add a rounding error of the size _DITHER.
_DITHER = 1e-15
_compiled = Cache[tuple[Recorder, engines.Choice]]()
_periods = Cache[Callable[..., jax.Array]]()


class Events(NamedTuple):
    """What was noted along some paths, in order of path and then of time."""

    path: np.ndarray  # The position of the path on which each event lies.
    time: np.ndarray
    state: np.ndarray


def natural_event(study: Study) -> Event:
    """The events that make a model a map, which are those that a scan's period counts."""
    counted = study.traits.period_counts
    return counted if counted == "crossings" or counted == "maxima" else "samples"


def _fields(tree: object) -> np.dtype:
    """A structured dtype with the layout of a tree of arrays. Named tuples give their names to its fields."""
    if isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        return np.dtype([(name, _fields(part)) for name, part in tree._asdict().items()])
    return np.dtype((float, tree.shape if hasattr(tree, "shape") else (sum(map(np.size, jax.tree.leaves(tree))),)))


class Tracker:
    """A path is a record of a structured array, with the fields of `Recording`. The methods change paths in place.

    One tangent vector travels along, which keeps the steps accurate where the state itself is at rest. With
    `monodromy` there is one for each variable instead, and together they hold the derivative of the path's end.
    A path keeps to the model's constraints, unless it is `loose`.
    """

    def __init__(
        self,
        study: Study,
        event: Event,
        observe: str | None = None,
        dither: bool = False,
        monodromy: bool = False,
        loose: bool = False,
    ) -> None:
        self.study, self.event, self.observe, self.traits = study, event, observe or study.observe, study.traits
        self.model, self.column = study.system.model, list(study.model.state).index(self.observe)
        rank, shake = study.system.size if monodromy else 1, _DITHER if dither and self.traits.discrete else 0
        self._changes: dict[str, Any] = {"exponents": 1, "rank": rank, "dither": shake, "monodromy": monodromy}
        self._histories = [np.empty(0)]  # They grow, so a path holds only a position in this list. The first is blank.
        # A path needs no label. So only its constraints and its timing matter, and its start if that is steep.
        found = study.system.structure
        needed = Structure(steep=found.steep, constraints=() if loose else found.constraints, timing=found.timing)
        self._passes = iter(passes.plan(dataclasses.replace(study.system, structure=needed), study.settings))
        self.limits = self._next_pass()
        if self.system.gives_up == Reason.STIFF and self._crawls():
            self.limits = self._next_pass()

    def _next_pass(self) -> Limits:
        """Compile the next pass and return its limits. Unlike in a scan, all orbits move on if one is given up."""
        system, limits, *_ = next(self._passes)
        self.system = dataclasses.replace(system, **self._changes)
        self._key = self.study.problem.findings.digest, self.system.key, self.event
        key = self._key, self.study.settings.engine
        self.program, choice = _compiled.get(key, self._build)
        if choice.notices and choice.request.what != self.model.name:  # They name another model.
            self.program, choice = _compiled.get((key, self.model.name), self._build)
        self.engine = choice.copy().engine
        self._lanes, self._row = self.engine.lanes()[0], _fields(self.program.blank)
        return limits._replace(observe=self.column)

    def _crawls(self) -> bool:
        """Whether one of a few pilot orbits is given up as stiff. An orbit can't change its solver on the way."""
        limits, paths = self.limits, self.start()
        paths = paths[np.linspace(0, len(paths) - 1, min(len(paths), PILOTS)).astype(int)]
        paths["pilot"] = 1
        self.run(paths, np.inf if limits.duration_in_steps else limits.transient + limits.duration, PILOT_STEPS)
        return bool((paths["status"] == Status.GIVEN_UP).any())

    def _build(self) -> tuple[Recorder, engines.Choice]:
        """A few long orbits would leave a GPU idle, so simd comes first, and the kernels are for scans alone."""
        with engines.precision(self.system.dtype):
            program = Recorder(self.system, self.event)
        name = self.study.settings.engine
        request, notices = engines.Request(program, name, self.model.name, key=self._key), tuple[str, ...]()
        if name in engines.DRIVERS:
            name, notices = "auto", (f"The {name} engine runs only scans. This tool follows its orbits without it.",)
        if name == "auto" and jax.default_backend() != "cpu":
            with contextlib.suppress(JaxscanError):
                return program, request.without_kernel("simd", notices)
        return program, request.without_kernel(name, notices)

    def start(self, params: np.ndarray | None = None, u: np.ndarray | None = None) -> np.ndarray:
        """Paths at time zero from these rows of parameters and states. By default, one for each point of the study."""
        grid, system = self.study.grid, self.system
        points = np.split(grid.all_rows(), [len(grid.params)], axis=1)
        params, u = points[0] if params is None else params, points[1] if u is None else u
        paths = np.zeros(max(len(params), len(u)), self._row)
        point, orbit = paths["point"], paths["orbit"]
        point["params"], point["start"], point["limits"], orbit["u"] = params, u, tuple(self.limits), u
        orbit["vectors"] = np.eye(system.size) if system.monodromy else tangents.generic(system)
        paths["position"], paths["size"] = system.space.wrap(u), np.abs(u)
        if system.structure.timing:
            point["onset"] = self.study.onsets(point["params"], point["start"])
        return paths

    def skip_input(self, paths: np.ndarray) -> None:
        """Let paths that have not yet run begin where a late input has ended. Their states stay as they are."""
        if self.traits.late_input:
            paths["t"] = paths["orbit"]["t"] = paths["point"]["onset"] = self.study.long_after(paths["point"]["onset"])

    def periods(self, paths: np.ndarray) -> np.ndarray:
        """Each path's forcing period, or 1 if there is no forcing."""
        if not self.traits.forced:
            return np.ones(len(paths))
        function = as_written(jax.vmap(functools.partial(forcing_period, self.model)))
        key = self.study.problem.findings.digest, self.system.structure, len(paths)
        compiled = _periods.get(key, lambda: jax.jit(function))
        with engines.precision(self.system.dtype):
            periods = np.asarray(compiled(paths["point"]["params"]))
        if not (usable := (periods > 0) & np.isfinite(periods)).all():
            raise JaxscanError(f"The forcing_period must be positive and finite, not {periods[~usable][0]:g}.")
        return periods

    def settle(self, paths: np.ndarray, final: bool = False) -> np.ndarray:
        """Throw away the transient, and return the same paths.

        As in a scan, an automatic transient begins at the onset of a late input. So does any that would end before the
        onset, if only the `final` equations will do.
        """
        if self.traits.late_input and (self.limits.transient_in_steps or final):
            onsets = paths["point"]["onset"]
            waits = onsets > paths["t"] + (0 if self.limits.transient_in_steps else self.limits.transient)
            self.run(paths, np.where(waits & (onsets < np.inf), onsets - paths["t"], 0), self.limits.max_steps / 2)
            if (early := waits & (paths["t"] < onsets * (1 - 1e-12)) & (paths["status"] == Status.COMPLETE)).any():
                cause = f"{early.sum():,} orbit(s) of {self.model.name} can't reach the end of its input in max_steps"
                warn(f"{cause}, and show what happens before that. Let the input end sooner, or raise max_steps.")
        self.run(paths, **{"steps" if self.limits.transient_in_steps else "time": self.limits.transient})
        return paths

    def to_phase_zero(self, paths: np.ndarray) -> None:
        """Go on until the forcing, if there is any, is as it was at time zero."""
        if self.traits.forced:
            self.run(paths, -paths["t"] % self.periods(paths))

    def measure(self, paths: np.ndarray, wanted: float = np.inf, extension: float = 1) -> Events:
        """The events of the measured part, or of `extension` times its length. Samples are a forcing period apart."""
        if self.event == "samples":
            paths["origin"], paths["spacing"] = 0, self.periods(paths)
            paths["sample"] = np.floor(paths["t"] / paths["spacing"] + 1e-9) + 1
        length = {"steps" if self.limits.duration_in_steps else "time": extension * self.limits.duration}
        return self.run(paths, **length, wanted=wanted)

    def sample(self, paths: np.ndarray, spacing: float, number: int) -> Events:
        """Take `number` samples of each path, at the times t + spacing, t + 2 spacing, and so on."""
        paths["origin"], paths["sample"], paths["spacing"] = paths["t"], 1, spacing
        return self.run(paths, wanted=number)

    def run(self, paths: np.ndarray, time: ArrayLike = np.inf, steps: float = np.inf, wanted: float = 0) -> Events:
        """Go on for a time or a number of steps, or until `wanted` events are noted. A lost path stays where it is."""
        paths["end"], paths["last_step"] = paths["t"] + time, paths["steps"] + steps
        paths["range"]["low"] = paths["range"]["high"] = paths["position"]
        paths["wanted"], paths["counter"] = wanted, 0
        active = np.flatnonzero(paths["status"] == Status.COMPLETE)
        paths["status"][active] = Status.RUNNING

        width, histories = 1 + self.system.size, [self._histories[int(i)] for i in paths["history"]]
        rows, status = paths.view(self.program.dtype).reshape(len(paths), -1), paths["status"]
        slots = np.arange(self.program.capacity, 0, -1)
        owners, events, total = [np.empty(0, int)], [np.empty((0, width))], 0
        while len(active):
            program = self.program  # `_make_room` may have replaced it.
            outputs = self._compute(rows[active], [histories[i] for i in active])
            rows[active], noted = outputs[:, program.first : program.inputs], outputs[:, program.inputs].astype(int)
            owners.append(active.repeat(noted))
            table = outputs[:, program.inputs + 1 :][:, : len(slots) * width].reshape(len(active), -1, width)
            events.append(table[slots <= noted[:, None]])
            if self.traits.delayed:
                for i, row in zip(active, outputs, strict=True):
                    histories[i] = row[: self.system.capacity * program.columns].copy()
                self._make_room(paths, active)
            active, total = active[status[active] == Status.RUNNING], total + events[-1].size
            if total > MAX_NUMBERS:
                raise JaxscanError(f"The result would hold over {MAX_NUMBERS:,} numbers. Shorten the duration.")
        if self.traits.delayed:
            paths["history"] = len(self._histories) + np.arange(len(paths))
            self._histories += histories
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        table = np.concatenate(events)[order]
        return Events(owner[order], table[:, 0], table[:, 1:])

    def _make_room(self, paths: np.ndarray, active: np.ndarray) -> None:
        """If a history is full, go on with a program that has more room."""
        if self.system.gives_up and (cramped := paths["trouble"][active] == self.system.gives_up).any():
            self._next_pass()
            paths["status"][active[paths["status"][active] == Status.GIVEN_UP]] = Status.RUNNING
            paths["trouble"][active[cramped]] = Reason.NONE

    def _compute(self, rows: np.ndarray, histories: list[np.ndarray]) -> np.ndarray:
        if self.traits.delayed:
            if len(rows) * self.program.first > MAX_NUMBERS:
                raise JaxscanError(f"The histories of {len(rows):,} orbits are too large for memory. Take fewer.")
            rows = np.hstack([[np.resize(history, self.program.first) for history in histories], rows])
        if len(rows) > 4 * self.engine.width:
            return engines.compute(self.engine, rows)
        batch = engines.Batch(rows, self.engine.outputs)  # Starting threads would take longer than this work.
        while batch.remaining:
            self._lanes.work(batch if batch.waiting else None, 256)
        return batch.outputs

    def trouble(self, path: np.void) -> str | None:
        """Why a path ended early, in words."""
        name, when = self.model.name, f"{'iterate' if self.traits.discrete else 't ='} {path['t']:.6g}"
        if path["status"] == Status.DIVERGED:
            return f"The orbit of {name} diverges at {when}."
        if path["status"] in (Status.FAILED, Status.OUT_OF_STEPS) and path["trouble"]:
            return f"At {when}, the orbit of {name} {ADVICE[Reason(int(path['trouble']))]}"
        if path["status"] == Status.OUT_OF_STEPS:
            ordinary = self.traits.adaptive and not (self.traits.delayed or self.traits.noisy)
            stiff = " If the model is stiff, use a stiff solver such as solver='Rodas5P'." * ordinary
            return f"The orbit of {name} used up max_steps at {when}. Raise max_steps.{stiff}"
        if path["status"] == Status.FAILED:
            if advice := undefined(self.model, path["point"]["start"][None], path["point"]["params"][None])[1]:
                return advice
            cause = "is NaN, infinite or not smooth" if self.traits.adaptive else "gives NaN"
            return f"The orbit of {name} can't be followed beyond {when}, where the model {cause}."
        return None

    def silence(self, path: np.void) -> str:
        """Why a path that ran its course met no event, in words."""
        lacks = {"crossings": "never crosses the section", "maxima": f"has no maximum of {self.observe}"}
        name, what = self.model.name, lacks.get(self.event, "ends within a forcing period")
        ranges = zip(list(self.model.state)[:8], path["range"]["low"], path["range"]["high"], strict=False)
        where = ", ".join(f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in ranges)
        fix = "Change the section, the observed variable or the duration."
        return f"After its transient, the orbit of {name} {what}: it keeps {where}. {fix}"

    def attrs(self) -> dict[str, object]:
        """What was computed, as strings and numbers that any file format can hold."""
        attrs = self.study.problem.record().attrs("model", "traits", "params", "initial", "labels", *OF_AN_ORBIT)
        attrs |= {"solver": self.system.solver.name} if self.system.solver else {}
        return attrs | {"kind": self.traits.kind, "observe": self.observe, "engine": self.engine.name}
