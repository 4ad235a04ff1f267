"""Mistakes that a user can mend, and the checks that every layer shares."""

import difflib
import math
import numbers
import os
import re
import traceback
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np


class JaxscanError(ValueError):
    """Bad input. The message names the cause and the fix."""


class JaxscanWarning(UserWarning):
    """The work goes on, but the user should know something about it."""


def warn(message: str) -> None:
    """Warn in the name of the code that called jaxscan."""
    inside = [frame.filename.startswith(os.path.dirname(__file__) + os.sep) for frame in traceback.extract_stack()]
    warnings.warn(message, JaxscanWarning, 1 + [*reversed(inside), False].index(False))


def normalise(name: str) -> str:
    """Spell a name as Python does, so that the micro sign and the Greek mu are one name.

    An array's entry is spelt "A[0,1]", which "A[0, 1]" and "A[0][1]" also mean.
    """
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"\s*([][,])\s*", r"\1", name).replace("][", ",") if "[" in name else name


def choose(name: object, known: Iterable[str], what: str, where: str = "") -> str:
    """Return the member of `known` that `name` spells, or refuse it and suggest the nearest."""
    known = list(known)
    text = normalise(str(name))
    if text in known:
        return text
    groups, base = _groups(known), text.partition("[")[0]
    if groups.get(base, [base]) != [base]:
        cause = f"{text}{where} is a whole array" if text == base else f"There is no entry {text}{where}"
        raise JaxscanError(f"{cause}. Name one entry: {listing(groups[base])}.")
    folded = {option.casefold(): option for option in groups}
    nearest = difflib.get_close_matches(base.casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    raise JaxscanError(f"Unknown {what} {name!r}{where}.{hint} Choices: {listing(known)}.")


def listing(names: Iterable[str]) -> str:
    """The first two dozen names, with an array as the span of its entries, such as "K, w[0] to w[9]"."""
    spans = [group[0] if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in _groups(names).values()]
    return ", ".join(spans[:24]) + (", ..." if len(spans) > 24 else "") or "none"


def _groups(names: Iterable[str]) -> dict[str, list[str]]:
    """The entries of each array under its name. Any other name is a group of its own."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return groups


def check_axis_names(names: Iterable[object], reserved: Iterable[str]) -> None:
    if taken := set(reserved).intersection(names):
        raise JaxscanError(f"An axis can't be called {min(taken)!r}: the result uses that name. Rename it.")


def number(value: Any, what: str, *, above: float | None = None, at_least: float | None = None) -> float:
    """Return `value` as a finite float within the given bound."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    try:
        finite = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        finite = False
    if not finite:
        raise JaxscanError(f"{what} must be one finite number, not {value!r:.60}.")
    if above is not None and value <= above:
        raise JaxscanError(f"{what} must be greater than {above:g}, not {value!r}.")
    if at_least is not None and value < at_least:
        raise JaxscanError(f"{what} must be at least {at_least:g}, not {value!r}.")
    return float(value)


def count(value: Any, what: str, *, at_least: int = 1) -> int:
    """Return `value` as an int. 1e3 is a count, 2.5 is not."""
    result = number(value, what, at_least=at_least)
    if not result.is_integer():
        raise JaxscanError(f"{what} must be a whole number, not {value!r}.")
    return int(result)
