"""Find sums that keep their value from the given starts only, as on a simplex. An orbit may drift off those."""

import itertools

import numpy as np

from jaxscan.checks.structure.trying import Rates
from jaxscan.point import System

_FEW = 8  # Among this many variables any subset may be a constraint. Among more, only an array or all of them.
_STEPS, _STRIDE = 4, 0.02  # A constraint is tried after this many steps, each a change of this share.
# The terms of a constraint's rate cancel to this share, for each power. The steps keep a plain sum exactly.
_CANCELS = {1: 1e-9, 2: 1e-6}
_FALLS_OFF = 1e-6  # Beside a constraint, the terms of its rate cancel less well than this.


def find(system: System, rates: Rates, start: np.ndarray) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """The smallest sums of variables, or of their squares, that stay constant on a short way from every start."""
    discrete, sets = system.traits.discrete, _sets(system)

    def cancel(power: int, u: np.ndarray, f: np.ndarray, share: float) -> np.ndarray:
        """Whether the terms of each sum's rate cancel, for each probe."""
        terms = f**power - u**power if discrete else u ** (power - 1) * f
        return np.abs(terms @ sets.T) <= share * (np.abs(terms) @ sets.T)

    first = rates(start)
    held = {power: cancel(power, start, first, share).all(axis=0) for power, share in _CANCELS.items()}
    held[1] &= ~(sets & (start < 0).any(axis=0)).any(axis=1)
    held[2] &= (np.abs(start) @ sets.T > 0).all(axis=0)
    if not any(x.any() for x in held.values()):
        return ()
    u = start
    for _ in range(_STEPS):
        u = rates(u) if discrete else _runge_kutta(rates, u)
    f = rates(u)
    # A total that is the same from every start is no constraint: the steps keep it to the last bits.
    held[1] &= ~cancel(1, 1.1 * u, rates(1.1 * u), _FALLS_OFF).all(axis=0)
    moving, found = ~(sets & (u == start).all(axis=0)).any(axis=1), []
    for power, share in _CANCELS.items():
        kept = sets[held[power] & moving & cancel(power, u, f, share).all(axis=0)]
        found += [(power, tuple(np.flatnonzero(x).tolist())) for x in kept if (kept <= x).all(axis=1).sum() == 1]
    return tuple(found)


def _sets(system: System) -> np.ndarray:
    """A row of marks for each set of variables that is tried as a constraint."""
    state = system.model.state
    if system.size <= _FEW:
        sets = np.array(list(itertools.product([False, True], repeat=system.size)))
    else:
        sets = np.array([np.isin([*state], names) for names in ([*state], *map(state.entries, state.arrays))])
    return np.unique(sets[(sets.sum(axis=1) > 1) & ~(sets & system.space.angles).any(axis=1)], axis=0)


def _runge_kutta(rates: Rates, u: np.ndarray) -> np.ndarray:
    """One step of the classical method, in which neither the state nor its velocity changes much."""

    def stride(x: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_STRIDE * np.abs(x).max(axis=1) / np.abs(change).max(axis=1), posinf=0)[:, None]

    slopes = [rates(u)]
    h = stride(u, slopes[0])
    h *= np.minimum(stride(slopes[0], rates(u + h * slopes[0]) - slopes[0]), 1)
    for share in 0.5, 0.5, 1:
        slopes.append(rates(u + share * h * slopes[-1]))
    return u + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
