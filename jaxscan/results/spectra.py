"""Tell the exponents of the dynamics from the zeros that totals, constraints and unread variables force."""

import numpy as np
import xarray as xr

from jaxscan.store import Record


def has_transverse(result: xr.Dataset) -> bool:
    """Without constraints, a variable of that name is the user's own."""
    return "transverse" in result.data_vars and "constraints" in (Record.of(result.attrs).found or {})


def forced(record: Record) -> int:
    """How many entries of a spectrum are such zeros. They only fill up what the free exponents leave of it."""
    if not record.zeros or record.traits.delayed:
        return 0
    size = len(record.starts[0])
    return max(record.settings.get("exponents", size) - (size - record.zeros), 0)


def _are_forced(exponents: np.ndarray, errors: np.ndarray, record: Record) -> np.ndarray:
    """Which entries they are, along the last axis. A point at which a total did not hold has fewer."""
    exact = (exponents == 0) & (errors == 0)
    return exact & (np.cumsum(exact, axis=-1) <= forced(record))


def free(exponents: np.ndarray, errors: np.ndarray, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of one point and their errors, without the forced zeros."""
    kept = ~_are_forced(exponents, errors, record)
    return exponents[kept], errors[kept]


def free_first(exponents: np.ndarray, errors: np.ndarray, record: Record) -> np.ndarray:
    """The spectra of many points, with the forced zeros moved to the end."""
    order = np.argsort(_are_forced(exponents, errors, record), axis=-1, kind="stable")
    return np.take_along_axis(exponents, order, axis=-1)
