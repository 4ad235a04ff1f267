"""Names as they are set in print. Only a model's labels and names of a known pattern become mathtext."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from jaxscan.store import Record

TRANSVERSE = r"$\lambda_\perp$"
_GREEK = "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|chi|"
_GREEK += "psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
_LETTER = f"{_GREEK}|[A-Za-zα-ωΓΔΘΛΞΠΣΦΨΩ]"
# A trailing underscore is how Python users spell a reserved word, as in lambda_.
_SYMBOL = re.compile(f"({_LETTER})(?:_?([0-9]+)|_({_LETTER})|_([A-Za-z0-9]{{2,8}})|_)?")
_ENTRY = re.compile(r"(\w+)\[([0-9,]+)\]")


def plain(text: object) -> str:
    """Text that matplotlib shows as it is."""
    return str(text).replace("$", r"\$")


def words(name: str) -> str:
    return plain(name.replace("_", " "))


def number(value: float, digits: int = 6) -> str:
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def symbol(name: object) -> str:
    """`rho` as the Greek letter, `a1` and `K_max` with a subscript, and `growth_rate` as words."""
    name = str(name)
    if match := _SYMBOL.fullmatch(name):
        base, digits, letter, word = match.groups()
        index = digits or (letter and _letter(letter)) or (word and rf"\mathrm{{{word}}}")
        return f"${_letter(base)}_{{{index}}}$" if index else f"${_letter(base)}$"
    if name.isidentifier() and "_" in name and name.strip("_"):
        return " ".join(symbol(part) for part in name.split("_") if part)
    return plain(name)


def exponent(index: int) -> str:
    """The symbol of a Lyapunov exponent. The largest has the index 0, and is written with a 1."""
    return symbol(f"lambda{index + 1}")


def _letter(name: str) -> str:
    return name if len(name) == 1 else f"\\{name}"


@functools.lru_cache(256)
def _typeset(label: str) -> str:
    """A label as it is, if matplotlib can set it, and otherwise as text."""
    try:
        if is_math_text(label):
            MathTextParser("path").parse(label)
    except Exception:  # It is mostly a ValueError, but a stray length or depth gives others.
        return plain(label)
    # A dollar sign without a partner would pair up with one in the text around the label.
    return label if is_math_text(label) and "\n" not in label else re.sub(r"(?<!\\)\$", r"\\$", label)


class Names:
    """How the names of one result are written: by the model's label if there is one, and otherwise by `symbol`."""

    def __init__(self, attrs: Mapping[str, Any]) -> None:
        record = Record.of(attrs)
        self.given, self.model = record.labels, str(record.model or "")

    def __call__(self, name: object) -> str:
        name = str(name)
        if name in self.given:
            return _typeset(self.given[name])
        return self.indexed(entry[1], entry[2]) if (entry := _ENTRY.fullmatch(name)) else symbol(name)

    def indexed(self, name: str, index: str) -> str:
        """The name with a subscript. One that has a subscript already is put in brackets."""
        shown = self(name)
        if not re.fullmatch(r"\$[^$]+\$", shown):
            return _typeset(f"{shown}$_{{{index}}}$")
        return _typeset(f"$({shown[1:-1]})_{{{index}}}$" if "_" in shown else f"${shown[1:-1]}_{{{index}}}$")

    def listed(self, names: Iterable[object]) -> str:
        """Such as "x, y". Of more than four names, three are shown and the rest are counted."""
        shown = [self(name) for name in names]
        return ", ".join(shown if len(shown) <= 4 else [*shown[:3], f"{len(shown) - 3} more"])

    def extinct(self, names: Iterable[object]) -> str:
        return f"{self.listed(names)} extinct"

    def phrase(self, text: str, names: Iterable[str]) -> str:
        """A description such as "time average of x", with those of the `names` that follow "of" set as symbols."""
        known = set(names)
        parts = re.split(r"(?<=\bof )(\w+(?:\[[0-9,]+\])?)", text)
        return "".join(self(part) if i % 2 and part in known else plain(part) for i, part in enumerate(parts))

    @property
    def title(self) -> str:
        if self.model in self.given:
            return self(self.model)
        text = words(self.model).strip()
        return text[:1].upper() + text[1:]
