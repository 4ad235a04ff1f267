"""Collect the arguments of a scan from a scan file's values and from the overrides on the command line."""

import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxscan import engines
from jaxscan.cli import document, measurements, spelling, spreadsheet
from jaxscan.cli.usercode import Loader, is_reference
from jaxscan.entries import Table
from jaxscan.errors import JaxscanError
from jaxscan.grids import MAX_POINTS
from jaxscan.model import Model
from jaxscan.point import solver
from jaxscan.run.resolve import DTYPES
from jaxscan.settings import NAMES

MAX_AXIS = 10**7  # The values of an axis are all held in memory.

SETTINGS = (*NAMES, "points", "follow", "reuse", "audit", "progress", "store")
_CHOICES = {"engine": engines.NAMES, "dtype": DTYPES, "solver": solver.NAMES}
_READERS: dict[str, Any] = dict.fromkeys(("max_steps", "max_period", "exponents"), spelling.count)
_READERS |= dict.fromkeys(("early_exit", "audit", "progress"), spelling.switch)
_READERS |= {"seed": partial(spelling.count, at_least=0)}
# These are the keys of an axis that is given as a range, each with the function that reads its value.
_RANGE = {"start": spelling.number, "stop": spelling.number, "num": spelling.count, "log": spelling.switch}


@dataclasses.dataclass(frozen=True)
class _Range:
    """An axis whose values are not made until the size of the whole grid has been checked."""

    start: float  # The first value.
    stop: float  # The last value.
    num: int  # The number of values.
    log: bool = False  # Whether they are evenly spaced in their logarithm.

    def __post_init__(self) -> None:
        if self.num > MAX_AXIS:
            raise JaxscanError(f"num is {self.num:.9g}; the limit for one axis is {MAX_AXIS:,}. Use fewer values.")
        if self.log and np.sign(self.start) * np.sign(self.stop) <= 0:
            raise JaxscanError("With log = true, start and stop must have the same sign, and neither may be zero.")

    def __len__(self) -> int:
        return self.num

    def values(self) -> np.ndarray:
        with np.errstate(all="ignore"):  # `scan` refuses any value that overflows.
            return (np.geomspace if self.log else np.linspace)(self.start, self.stop, self.num)


def setting(key: str) -> str:
    return spelling.name(key, SETTINGS, "setting", " in [run]")


def _range_fields(name: str, table: dict[str, object]) -> dict[str, Any]:
    fields = {spelling.name(key, _RANGE, "key", f" in the axis {name}"): value for key, value in table.items()}
    if len(fields) < len(table):
        raise JaxscanError(f"The axis {name} has a key twice, in different spellings. Remove one.")
    return {key: _RANGE[key](value, f"{key} of the axis {name}") for key, value in fields.items()}


def _numbers(value: object, name: str) -> object:
    """An array's values, as lists within lists."""
    return [_numbers(item, name) for item in value] if isinstance(value, list) else spelling.number(value, name)


class Plan:
    """The arguments so far. The methods take values as `document` gives them: text, lists and tables."""

    def __init__(self, model: Model, loader: Loader) -> None:
        self.model, self.loader = model, loader
        self.names = [*model.params, *model.state]
        self.arrays = [*model.params.arrays, *model.state.arrays]  # `names` has only their entries.
        self.axes: dict[str, _Range | list[float]] = {}
        self.points: dict[str, Any] = {}
        self.params: dict[str, object] = {}
        self.starts: list[dict[str, object]] = []
        self.several = False  # Whether the starts were given as a list, even a list of one.
        self.settings: dict[str, Any] = {}
        self.measure: dict[str, measurements.Fields] = {}

    def name(self, key: str) -> str:
        return spelling.name(key, self.names, "parameter or variable", f" of {self.model.name}")

    def parameter(self, key: str) -> str:
        return self._member(key, self.model.params, "parameter", "a variable. Set its start under [initial]")

    def variable(self, key: str) -> str:
        return self._member(key, self.model.state, "variable", "a parameter. Set it under [parameters]")

    def _member(self, key: str, known: Table, what: str, otherwise: str) -> str:
        name = spelling.match(key, [*self.names, *self.arrays])
        if name is not None and name not in known:
            raise JaxscanError(f"{name} is {otherwise}.")
        return name or spelling.name(key, known, what, f" of {self.model.name}")

    def set_axis(self, name: str, value: object) -> None:
        if isinstance(value, dict):
            fields = _range_fields(name, value)
            if missing := [key for key in ("start", "stop", "num") if key not in fields]:
                raise JaxscanError(f"The axis {name} needs start, stop and num, and lacks {' and '.join(missing)}.")
            self.axes[name] = _Range(**fields)
        elif isinstance(value, list) and value:
            self.axes[name] = [spelling.number(item, f"A value of the axis {name}") for item in value]
        else:
            raise JaxscanError(f"The axis {name} needs at least one value, or {{ start = 1, stop = 4, num = 256 }}.")

    def _declared(self, name: str) -> Table:
        return self.model.params if name in self.model.params else self.model.state

    def set_column(self, name: str, value: object) -> None:
        if not isinstance(value, list) or not value:
            raise JaxscanError(f'The column {name} needs a list of values. For a file, write points = "points.csv".')
        self.points[name] = [spelling.number(x, f"Value {i} of the column {name}") for i, x in enumerate(value, 1)]

    def _fixed(self, name: str, value: object, folder: Path | None = None) -> object:
        if name in self.model.state and is_reference(value):
            return self.loader.beside(folder or self.loader.folder).function(value)
        if name in self.arrays:
            array = _numbers(value, f"An entry of {name}")
            what = "parameter" if name in self.model.params else "variable"
            self._declared(name).changes({name: array}, what)  # This checks its shape.
            return array
        if name in self.axes or name in self.points:
            what = "an axis" if name in self.axes else "a column of the points"
            raise JaxscanError(f"{name} is {what} and also has a value here. Remove one of the two.")
        return spelling.number(value, name)

    def set_parameter(self, name: str, value: object) -> None:
        self.params[name] = self._fixed(name, value)

    def set_start(self, name: str, value: object) -> None:
        self.starts[-1][name] = self._fixed(name, value)

    def set_average(self, name: str, value: object) -> None:
        self.settings.setdefault("averages", {})[name] = self.loader.function(value)

    def set_option(self, name: str, key: str, value: object, folder: Path | None = None) -> None:
        """Set one key of a measurement."""
        loader = self.loader.beside(folder or self.loader.folder)
        self.measure.setdefault(name, {})[key] = measurements.value_of(key, value, self.model, loader)

    def set_setting(self, name: str, value: object, folder: Path | None = None) -> None:
        if name == "section":
            raise JaxscanError("A section is code. Give it to the model, as @js.flow(..., section=js.Section(...)).")
        if name == "points":
            path = spelling.existing_file(spelling.text(value, name), folder or self.loader.folder)
            self.points = spreadsheet.read(path, self.name)
            return
        if name in ("store", "reuse"):
            value = spelling.new_path(value, folder or self.loader.folder, name)
        elif name == "follow":
            off = spelling.match(str(value), ["none", "false"]) and not spelling.match(str(value), self.names)
            value = None if off else spelling.name(value, self.names, "parameter", " in follow")
        elif name == "observe":
            value = spelling.name(value, self.model.state, "variable", " in observe")
        elif name in _CHOICES:
            value = spelling.name(value, _CHOICES[name], name)
        elif name == "max_duration" and isinstance(value, str) and value.strip().endswith(("x", "X", "×")):
            value = f"{spelling.number(value.strip()[:-1], 'The factor in max_duration'):.17g}x"
        else:
            value = _READERS.get(name, spelling.number)(value, name)
        self.settings[name] = value

    def override(self, text: str) -> None:
        """Apply one --set, such as `c=0.2`, `duration=1e4`, `a.num=64`, `c=[0, 0.2]` or `measure.s.threshold=1`.

        A name of the model hides a setting of the same name, which can then be reached as `run.NAME`.
        """
        key, equals, written = (part.strip() for part in text.partition("="))
        if not (key and equals and written):
            raise JaxscanError("Write a name and a value, as in --set c=0.2.")
        value: object = written.strip("\"'")
        if written.startswith(("[", "{")):
            value = document.parse(f"value = {written}", "its value").tables["value"]
        head, dot, tail = (part.strip("\"'") for part in key.partition("."))
        of_axis = spelling.match(head, self.axes) and spelling.match(tail, _RANGE)
        if not dot:
            self._override_name(head, value)
        elif not of_axis and head.casefold() == "run":
            self.set_setting(setting(tail), value, Path())
        elif not of_axis and head.casefold() == "measure":
            self._override_measurement(tail, value)
        else:
            name = spelling.name(head, self.axes, "axis")
            if not isinstance(axis := self.axes[name], _Range):
                raise JaxscanError(f"The axis {name} is a list. Replace it whole, as in --set '{name}=[1, 2]'.")
            self.axes[name] = dataclasses.replace(axis, **_range_fields(name, {tail: value}))

    def _override_name(self, key: str, value: object) -> None:
        """One value fixes a name, even if it was an axis. A list or a range makes it an axis, unless it is an array."""
        known = dict.fromkeys([*self.names, *SETTINGS])
        name = spelling.match(key, {*known, *self.arrays})
        name = name or spelling.name(key, known, "parameter, variable or setting")
        if name not in (declared := self._declared(name)):
            self.set_setting(name, value, Path())
            return
        tables = [self.params] if declared is self.model.params else self.starts
        for table in tables:
            for entry in declared.entries(name):
                table.pop(entry, None)
        self.points.pop(name, None)
        if isinstance(value, str) or name in self.arrays:
            self.axes.pop(name, None)
            for table in tables:
                table[name] = self._fixed(name, value, Path())
        else:
            self.set_axis(name, value)

    def _override_measurement(self, key: str, value: object) -> None:
        """`NAME.KEY` changes one key of a measurement, and `NAME` with a table adds or replaces it."""
        written, dot, option = key.partition(".")
        if dot:
            name = spelling.name(written, self.measure, "measurement")
            kind, table = self.measure[name]["kind"], {option: value}
        else:
            name = spelling.new_name(written)
            kind, table = measurements.kind_of(name, value), cast(dict, value)
            self.measure[name] = {}
        for option, item in table.items():
            self.set_option(name, measurements.key_of(kind, option), item, Path())
        measurements.request(name, self.measure[name])

    def arguments(self) -> dict[str, Any]:
        if (points := math.prod(map(len, self.axes.values())) * len(self.starts)) > MAX_POINTS:
            about = f"about 1e+{round(math.log10(points))} points"
            raise JaxscanError(f"The axes make {about}; the limit is {MAX_POINTS:.0g}. Use fewer values.")
        axes = {name: axis.values() if isinstance(axis, _Range) else np.array(axis) for name, axis in self.axes.items()}
        initial = self.starts if self.several else self.starts[0]
        arguments = {"model": self.model, "axes": axes, "params": self.params, "initial": initial, **self.settings}
        arguments |= {"points": self.points} if self.points else {}
        if self.measure:
            arguments["measure"] = {name: measurements.request(name, fields) for name, fields in self.measure.items()}
        return arguments
