"""Take the points that have a label in an older result, and compute only the rest."""

import dataclasses
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxscan.engines import Rows
from jaxscan.errors import JaxscanError, listing, warn
from jaxscan.grids import Grid
from jaxscan.regime import BOUNDED, CHAOS, Regime
from jaxscan.run import Problem, Progress, Runner
from jaxscan.run.resolve import resolve
from jaxscan.scanning.overlap import Overlap
from jaxscan.scanning.points import Computed, Points, Read, Values
from jaxscan.settings import AUTOMATIC
from jaxscan.store import FINE, Places, Record, Tile, identity, reader
from jaxscan.variables import CLASSIFIER

BUDGETS = ("max_duration", "max_steps", "max_period")  # They decide whether a point gets a label, and not which.
_SETTLED = (*BOUNDED, Regime.DIVERGED)
_TIMES = ("transient", "duration")  # They may differ only as far as they follow from `max_duration`.
_AT_ONCE = 4096  # How many tiles are sorted into those that need computing and those that don't.


class MissingPoints(Points):
    def __init__(self, problem: Problem, grid: Grid, source: reader.Source, store: Path | None) -> None:
        """Refuse a `source` whose labels don't mean what this problem's would. It is only ever read."""
        if problem.system.follows:
            cause = "a followed point depends on all before it, so one new point changes the rest of its line"
            raise JaxscanError(f"follow and reuse can't be combined: {cause}. Leave one of the two out.")
        super().__init__(problem, grid)
        old = reader.open_result(source)
        place = source if isinstance(source, str | os.PathLike) else old.encoding.get("source")
        path = Path(place).expanduser().resolve() if place else None
        if path and store and store.is_relative_to(path):
            raise JaxscanError(f"{path} is to be reused, and so is never changed. Give the new store another path.")
        self.source, self.old = str(path or "a result in memory"), Record.of(old.attrs)
        self._asked = dict[str, np.ndarray]()  # The old result may still be growing, so each tile is asked once.
        places, variables = Places.of(old, self.old), self.layout.variables
        if self.old.found is None:
            self._keep_its_meaning()
        if problem.settings.chaos_dtype == "auto" and self._is_mixed:
            self.problem = self.problem.with_chaos_in("float32")
        self._own = super().record()
        self._refuse(self._difference())
        # A point with a label has no reason, and nothing grew in a result without structure. So it may lack those.
        optional = CLASSIFIER["reason"], CLASSIFIER["growing"] if self.old.found is None else None
        self.names = [name for name, each in variables.items() if name in old or each not in optional]
        self.overlap = Overlap(grid, old[[name for name in self.names if name in old]], places)
        self._refuse(self.overlap.difference or self._lacking(old))

    @property
    def _is_mixed(self) -> bool:
        return "chaos_dtype" in self.old.settings

    def _keep_its_meaning(self) -> None:
        """The old result knows nothing of structure, so the new points must not either."""
        if (self.problem.record().found or {}).keys() - {"slow"}:
            cause = f"{self.source} was made without regard to the totals, counters or inputs of {self.grid.model.name}"
            warn(f"{cause}, and this scan goes on in that way. To take them into account, leave reuse out.")
        self.problem = self.problem.unstructured()

    def _refuse(self, difference: str | None) -> None:
        if difference:
            advice = "Only budgets such as max_duration may differ. Undo the difference, or leave reuse out."
            raise JaxscanError(f"Can't reuse {self.source}: {difference}. {advice}")

    def _difference(self) -> str | None:
        """The first way, but for the values of parameters and starts, in which the old labels mean something else."""
        model, old, new = self.grid.model, self.old, self._own
        if old.model != model.name:
            return f"its model is {old.model}, not {model.name}"
        if old.follow:
            return f"it follows {old.follow}, so its points don't begin at the start"
        for what, before, now in ("parameters", old.params, model.params), ("variables", old.starts[0], model.state):
            if list(before) != list(now):
                return f"its model has the {what} {listing(before)}, not {listing(now)}"
        if FINE in new.fingerprints and old.ignored_switches:
            return "it was made without regard to the jumps and pulses of its model"
        times = self._times_under(old.settings["max_duration"])
        free = [*BUDGETS, "params", "initial", "fingerprint_box", "chaos_dtype"]
        free += [name for name in times if old.settings[name] == times[name]]
        fingerprints = self.problem.fingerprints(old.fingerprint_box, fine=FINE in old.fingerprints)
        if difference := identity.in_records(old, dataclasses.replace(new, fingerprints=fingerprints), free):
            return difference
        counted, wanted = old.traits.period_counts, new.traits.period_counts
        return f"it counts its periods in {counted}, not in {wanted}" if counted != wanted else None

    def _times_under(self, max_duration: object) -> dict[str, Any]:
        """The transient and the duration that this call would have had with that `max_duration`."""
        try:
            given = {**self.problem.given, "max_duration": None if max_duration == "auto" else max_duration}
            recorded = resolve(self.grid.model, given).recorded()
        except JaxscanError:  # It is shorter than the duration that the call gives.
            return {}
        return {name: recorded[name] for name in _TIMES}

    def _lacking(self, old: xr.Dataset) -> str | None:
        """What a selection or a copy has lost."""
        for name in self.names:
            extra, real = self.layout.variables[name].extra, self.layout.variables[name].dtype == "real"
            if name not in old or set(old[name].dims) != {*old["regime"].dims, *filter(None, [extra])}:
                return f"it lacks {name} as a scan gives it"
            if extra and not np.array_equal(old[extra].values, self.layout.coords[extra][1]):
                return f"it holds only a selection along {extra}"
            if real and old[name].dtype.itemsize < self.layout.real.itemsize:
                return f"its {name} has been rounded to {old[name].dtype}"
        return None

    def _taken(self, tile: Tile) -> np.ndarray:
        """Which of the tile's points the old result settles."""
        taken, index = self.overlap.locate(tile)
        if taken.any():
            regime, longest = self.overlap.read("regime", index), self.problem.settings.max_period
            rough = self._is_mixed and not self.problem.settings.chaos_dtype  # Its chaos is not in float64, as asked.
            settled = np.isin(regime, _SETTLED) & ~(rough & np.isin(regime, CHAOS))
            taken[taken.copy()] = settled & (self.overlap.read("period", index) <= longest) if longest else settled
        return taken

    def record(self) -> Record:
        """It also says what is taken: from where, how many points, and how those were computed."""
        points = sum(int(self._taken(tile).sum()) for tile in self.overlap.tiles(self.layout))
        if not points:
            warn(f"Nothing can be taken from {self.source}: it has no point with a label in common with this scan.")
        facts = {name: x for name, x in self.old.settings.items() if name in (*_TIMES, *BUDGETS, *AUTOMATIC)}
        facts |= {name: x for name in ("engine", "device", "versions", "reused") if (x := getattr(self.old, name))}
        return dataclasses.replace(self._own, reused={"source": self.source, "points": points, **facts})

    def compute(self, runner: Runner, tiles: Iterable[Tile], read: Read, progress: Progress) -> Computed:
        """In each block of tiles, those that need no computing come first."""
        source, done = iter(tiles), 0

        def advance(computed: int) -> None:
            progress(done + computed)

        while block := list(itertools.islice(source, _AT_ONCE)):
            incomplete, size = [], 0
            for tile in block:
                if (known := self._taken(tile)).all():
                    self._asked[repr(tile)] = known
                    progress(done := done + known.size)
                    yield tile, self.arrange(tile, {})
                else:
                    incomplete.append(tile)
                    size += known.size
            yield from super().compute(runner, incomplete, read, advance)
            done += size

    def rows(self, tile: Tile, read: Read) -> Rows:
        known = self._asked[repr(tile)] = self._taken(tile)
        if not known.any() or known.all():
            known[...] = False
            return super().rows(tile, read)
        return self.grid.rows([at + part.start for at, part in zip(np.nonzero(~known), tile, strict=True)])

    def arrange(self, tile: Tile, computed: Values) -> Values:
        known, values, arrays = self._asked.pop(repr(tile)), {}, self.layout.arrays()
        common, index = self.overlap.locate(tile)
        for name in self.layout.variables:
            values[name] = np.zeros(known.shape + arrays[name].shape[known.ndim :], arrays[name].dtype)
            if name in self.names and known.any():
                values[name][common] = self.overlap.read(name, index)
            if computed:
                values[name][~known] = computed[name]
        return values
