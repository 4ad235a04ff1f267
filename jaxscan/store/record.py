"""The record of how a result was made, and where. Its attributes are written and parsed here, and nowhere else."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxscan.errors import JaxscanError
from jaxscan.settings import AUTOMATIC, RECORDED
from jaxscan.traits import Traits
from jaxscan.variables import STANDARD

FORMAT = 1
FINE, OF_STARTS = "fine_fingerprint", "initial_fingerprint"
# What each fingerprint is taken of. Only a model with switches or pulses has a fine one.
FINGERPRINTS = {"fingerprint": "the equations", FINE: "the equations", OF_STARTS: "the computed starts"}
FINGERPRINTS |= {"averages_fingerprint": "the averages or measured functions"}
STRUCTURE = "structure"  # What `checks/hashing.py` reads from the same functions, under their fingerprints' names.

# Numbers by name. One that varies between points is None, and a computed start is text such as "function 1".
Fixed = dict[str, Any]

# Each of these fields is an attribute of the same name: as it is, as JSON, or as words with spaces between them.
_PLAIN = ("jaxscan_format", "model", "follow", "engine", "device", "lanes")
_JSON = ("params", "initial", "labels", "measure", "fingerprint_box", "reused", "audit", "versions", "found")
_WORDS = ("jaxscan_variables", "points", "averages", "measurements")
_WITH_TRAITS = ("signed", "built_in")  # Format 1 keeps these in the attribute `traits`.
_IF_TRUE = ("found_period", "late_input")  # These traits are left out unless they hold.


@dataclasses.dataclass(frozen=True)
class Record:
    """docs/results.md describes the attributes. The result of an orbit tool has only some of them."""

    jaxscan_format: int | None = None
    jaxscan_variables: list[str] = field(default_factory=list)
    model: str | None = None
    traits: Traits = field(default_factory=Traits)
    params: Fixed = field(default_factory=dict)
    initial: Fixed | list[Fixed] = field(default_factory=dict)
    points: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    follow: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    averages: list[str] = field(default_factory=list)
    measurements: list[str] = field(default_factory=list)
    measure: dict[str, str] = field(default_factory=dict)
    fingerprints: dict[str, Any] = field(default_factory=dict)  # Lists of numbers, and any `STRUCTURE`.
    fingerprint_box: list[list[float]] = field(default_factory=list)
    reused: dict[str, Any] = field(default_factory=dict)
    audit: dict[str, Any] = field(default_factory=dict)  # How many `points` were computed again, and how many `held`.
    found: dict[str, Any] | None = None  # The model's structure. A release that looked for none recorded None.
    engine: str | None = None
    device: str | None = None
    lanes: int | None = None
    versions: dict[str, str] = field(default_factory=dict)
    signed: list[str] | None = None  # The variables that can change sign, and so don't die out when they tend to zero.
    built_in: bool | None = None  # The model is one of `js.models`.
    others: dict[str, Any] = field(default_factory=dict)  # The attributes that this release doesn't know.
    # Only `_upgraded` sets these.
    former_defaults: dict[str, Any] = field(default_factory=dict)  # A call that left these out was recorded so.
    rounding: float = 1e-8  # The most by which the fingerprints of the same equations may differ.
    ignored_switches: bool = False  # The model's jumps and pulses got no special care.

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Record":
        rest = {name: x.tolist() if isinstance(x, np.generic | np.ndarray) else x for name, x in attrs.items()}

        def take(names: Any, parse: Any = lambda value: value) -> dict[str, Any]:
            return {name: parse(rest.pop(name)) for name in names if name in rest}

        try:
            traits = json.loads(rest.pop("traits", "{}"))
            fields = take(_PLAIN) | take(_JSON, json.loads) | take(_WORDS, str.split)
            fields |= {name: traits.get(name) for name in _WITH_TRAITS} | {"settings": take(RECORDED)}
            fields["traits"] = Traits(**{name: traits[name] for name in Traits._fields if name in traits})
            fields["fingerprints"] = take(FINGERPRINTS) | take([STRUCTURE], _structure)
            return _upgraded(cls(**fields, others=rest), traits)
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            reason = f"{type(error).__name__}: {error}"
            raise JaxscanError(f"The result's attributes are damaged ({reason}). Restore it, or scan anew.") from error

    def attrs(self, *names: str) -> dict[str, Any]:
        """All the attributes, or those with these names, as strings and numbers that any file format can hold."""
        facts = {name: getattr(self, name) for name in _WITH_TRAITS if getattr(self, name) is not None}
        tables = {name: getattr(self, name) for name in _JSON if getattr(self, name) or name == "params"}
        tables |= {"found": self.found} if self.found is not None else {}
        tables["traits"] = {name: x for name, x in self.traits._asdict().items() if x or name not in _IF_TRUE} | facts
        attrs = {name: getattr(self, name) for name in _PLAIN}
        attrs |= {name: " ".join(getattr(self, name)) or None for name in _WORDS}
        attrs |= {name: json.dumps(table, ensure_ascii=False) for name, table in tables.items()}
        fingerprints = {name: json.dumps(x) if name == STRUCTURE else x for name, x in self.fingerprints.items()}
        attrs |= self.settings | fingerprints | self.others
        return {name: x for name, x in attrs.items() if x is not None and (name in names or not names)}

    @property
    def starts(self) -> list[Fixed]:
        return self.initial if isinstance(self.initial, list) else [self.initial]

    @property
    def zeros(self) -> int:
        """How many exponents the structure forces to be zero."""
        found = self.found or {}
        return len(found.get("totals", ())) + len(found.get("unread", ())) + found.get("constraints", 0)

    @property
    def computes_starts(self) -> bool:
        return OF_STARTS in self.fingerprints

    @property
    def not_axes(self) -> list[str]:
        """The dimensions along which neighbouring points have nothing to do with each other, or are the same point."""
        return ["start"] + ["sweep"] * bool(self.follow) + ["point"] * bool(self.points)

    def given(self) -> dict[str, Any]:
        """The settings as arguments of `scan`. A solver is its name, and a section is only a description."""
        left_out = {*AUTOMATIC, *(setting for name, setting in AUTOMATIC.items() if name in self.settings)}
        given = {name: x for name, x in self.settings.items() if x != "auto" and name not in left_out}
        return given | {"early_exit": bool(given.get("early_exit", True)), "follow": self.follow}


def _structure(text: str) -> dict[str, Any]:
    return {name: x if name == "setting" else {**x} for name, x in json.loads(text).items()}


def _upgraded(record: Record, traits: Mapping[str, Any]) -> Record:
    """An earlier release's record, as this release would put it. `traits` are those that it holds."""
    if record.jaxscan_variables:
        return record
    # Release 0.1 recorded only the traits that a model declares, and for an orbit only the kind. Its forced flows
    # counted forcing periods even if they had a section.
    full = record.traits
    if "discrete" not in traits and traits.get("kind", record.others.get("kind")) == "flow":
        counts: Any = "forcing periods" if full.forced else "crossings" if "section" in record.settings else "maxima"
        full = full._replace(discrete=False, adaptive=True, zero_exponents=int(not full.forced), period_counts=counts)
    return dataclasses.replace(
        record,
        traits=full,
        jaxscan_variables=[*record.averages, *STANDARD],  # It listed none, and had no `reason`.
        former_defaults={"max_period": 512 if full.discrete else 64},
        rounding=1e-4 if record.settings.get("dtype") == "float32" else record.rounding,  # It rounded a model's arrays.
        ignored_switches=True,
    )


class Places(NamedTuple):
    """The arguments of `scan` that give those points. A start that was computed is text, as in a `Record`."""

    axes: dict[str, np.ndarray]
    points: dict[str, np.ndarray]
    params: Fixed
    initial: Any  # One start, or a list of them.

    @classmethod
    def of(cls, result: xr.Dataset, record: Record) -> "Places":
        def coordinate(name: str, *dims: str) -> np.ndarray:
            if name not in result.coords or result[name].dims not in ((), dims):
                raise JaxscanError(f"This result has lost its axis {name}. Select from a scan with plain sel or isel.")
            return result[name].values

        def fixed(table: Fixed) -> Fixed:
            """If an axis has been selected away, its coordinate remains."""
            kept = {name: x for name, x in table.items() if name not in axes and name not in points}
            return {name: float(coordinate(name)) if x is None else x for name, x in kept.items()}

        if "fingerprint" not in record.fingerprints or not record.initial:
            raise JaxscanError("This Dataset has lost the attributes that js.scan gave it. Pass it as it was.")
        dims, known = [*map(str, result["regime"].dims)], {*record.params, *record.starts[0]}
        if foreign := [dim for dim in dims if dim not in {*record.not_axes, *known}]:
            raise JaxscanError(f"This result's dimension {foreign[0]} is no axis of a scan. Select one value of it.")
        axes = {dim: coordinate(dim, dim) for dim in dims if dim not in record.not_axes}
        points = {name: coordinate(name, "point") for name in record.points if "point" in dims}
        kept = coordinate("start", "start") if isinstance(record.initial, list) else np.array(0)
        initial = [fixed(record.starts[i]) for i in kept] if kept.ndim else fixed(record.starts[kept])
        return cls(axes, points, fixed(record.params), initial)
