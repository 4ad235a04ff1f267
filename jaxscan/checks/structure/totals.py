"""Find the totals that a model conserves: weighted sums of its variables, such as all the nitrogen in a food web."""

import numpy as np
import scipy

from jaxscan.checks.structure.trying import Trying
from jaxscan.grids import probes
from jaxscan.point import inputs
from jaxscan.point.structure import Positions, Total

_SPARE = 32  # The states at which a point is tried, besides two for each variable.
_POINTS = 6  # The points of the grid that are tried in that way.
_EXACT = 1e-13  # A total is conserved if its changes are under this share of their terms.
_MEMBER = 1e-3, 1e-6, 1e-9, 1e-12  # Its members are those over the first of these shares of the largest that suffices.
_ROUGHLY = 1e-6  # At any one state, the rates' own rounding errors may change it by this share.
_DIGITS = 10  # Weights are rounded to this many digits, so that their last bits don't call for another program.
_MOST_VARYING = 16  # The most members of a total whose weights differ between points.


def find(trying: Trying, unread: Positions, normals: np.ndarray) -> tuple[Total, ...]:
    """A basis of the totals that hold all over the grid, and that are independent of constraints with these `normals`.

    An angle is no member, since it loses whole turns. Nor is an unread variable, whose exponent is zero anyway.
    """
    free = np.flatnonzero(~trying.system.space.angles & ~np.isin(np.arange(trying.system.size), unread))
    samples, bases = [], []
    for row in range(_POINTS):
        samples.append(_at_point(trying, row))
        bases.append(_null_space(*(x[:, free] for x in samples[-1])))
        if not len(bases[-1]):
            return ()
    (changes, terms), basis = min(zip(samples, bases, strict=True), key=lambda pair: len(pair[1]))
    pivots = scipy.linalg.qr(basis, pivoting=True)[2][: len(basis)]
    wide = _changes(trying, *(probes.many(trying.grid) if trying.findings.rough else probes.on_grid(trying.grid)))
    found = []
    for row in np.linalg.solve(basis[:, pivots], basis):
        supports = (free[np.abs(row) > share * np.abs(row).max()] for share in _MEMBER)
        tried = ((each, _null_space(changes[:, each], terms[:, each])) for each in supports)
        members, null = next((pair for pair in tried if len(pair[1]) == 1), (free, basis[:0]))
        if not len(null):
            continue
        weights = null[0] / _speeds(terms[:, members])
        weights /= weights[0]
        normal = np.zeros(trying.system.size)
        normal[members] = weights
        if not independent(normal * trying.sizes[0], normals * trying.sizes[0]):
            continue
        errors = np.nan_to_num(np.abs(wide[0][:, members] @ weights) / (wide[1][:, members] @ np.abs(weights)))
        if np.median(errors) < 100 * _EXACT and errors.max() < _ROUGHLY:
            found.append(Total(tuple(members.tolist()), tuple(float(f"{x:.{_DIGITS}g}") for x in weights)))
        elif 1 < len(members) <= _MOST_VARYING and _varies(samples, members):
            found.append(Total(tuple(members.tolist()), None))
        else:
            continue
        normals = np.vstack([normals, normal])
    return tuple(sorted(found, key=lambda total: total.members))


def among(
    trying: Trying, members: np.ndarray, params: np.ndarray, sizes: np.ndarray, count: int | None = None
) -> np.ndarray:
    """A row of weights for each total of these variables at one point, or for the `count` sums that change least.

    The model is tried as in `_sample`. A weight is zero for each variable that is no member.
    """
    changes, terms = (x[:, members] for x in _sample(trying, 0, params, sizes))
    null = _null_space(changes, terms, wanted=count)
    weights = np.full((count or len(null), trying.system.size), 0 if len(null) else np.nan, float)
    if len(null):
        weights[:, members] = np.where(np.abs(null) > _EXACT, null, 0) / _speeds(terms)
    return weights


def independent(row: np.ndarray, others: np.ndarray, size: float = 0) -> bool:
    """Whether a row has a part across the `others` that is over 1e-6 of this `size`, or else of its own."""
    others = others / np.linalg.norm(others, axis=1, keepdims=True)
    rest = row - np.linalg.lstsq(others.T, row)[0] @ others if len(others) else row
    return bool(np.linalg.norm(rest) > 1e-6 * np.maximum(size, np.linalg.norm(row)))


def _varies(samples: list[tuple[np.ndarray, np.ndarray]], members: np.ndarray) -> bool:
    """Whether these variables have a total at every point, with weights that are not the same at all."""
    changes, terms = (np.vstack(each)[:, members] for each in zip(*samples, strict=True))
    everywhere = all(len(_null_space(*(x[:, members] for x in sample))) for sample in samples)
    return everywhere and not len(_null_space(changes, terms))


def _at_point(trying: Trying, row: int) -> tuple[np.ndarray, np.ndarray]:
    """A `_sample` with the parameters and the start of one probe."""
    return _sample(trying, row, trying.params[row], np.where(trying.start[row] < 0, -1, 1) * trying.sizes[row])


def _sample(trying: Trying, seed: int, params: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `_changes` at random times, and at random states of about these signed `sizes`."""
    random, count = np.random.RandomState(seed), 2 * trying.system.size + _SPARE
    states = sizes * 10 ** random.uniform(-1.5, 0.3, (count, trying.system.size))
    return _changes(trying, 10 ** random.uniform(-3, 3, count), states, np.tile(params, (count, 1)))


def _changes(trying: Trying, t: np.ndarray, u: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of all the ways in which the state changes, and the sizes from which their rounding errors come."""
    n, discrete = trying.system.size, trying.system.traits.discrete

    def rows(values: np.ndarray, old: np.ndarray) -> np.ndarray:
        new = values.reshape(len(u), -1, n)
        return np.stack([new - old[:, None], np.abs(new) + np.abs(old[:, None])]).reshape(2, -1, n)

    found = [rows(trying.values(["equations", "varied"], t, u, params), discrete * u)]
    resets = trying.values(["reset"], t, u, params).reshape(len(u), -1, n)
    if count := resets.shape[1]:  # An event at a set time has no part in the final equations.
        ended = inputs.ended(trying.system)[-count:] if trying.system.switches else np.zeros(count, bool)
        found += [rows(resets[:, ~ended], u)] * (not ended.all())
    if trying.system.model.noise:  # Each Wiener process moves the state along a column of the matrix.
        matrix = trying.values(["matrix"], t, u, params).reshape(len(u), n, -1)
        matrix = matrix if matrix.size else trying.values(["noise"], t, u, params)[:, None] * np.eye(n)
        found += [rows(matrix.mT, 0 * u)]
    changes, terms = np.concatenate(found, axis=1)
    finite = np.isfinite(changes).all(axis=1)
    return changes[finite], terms[finite]


def _speeds(terms: np.ndarray) -> np.ndarray:
    """Each variable is measured against its own changes, or else one that is merely slow would pass for a constant."""
    speeds = np.sqrt(np.mean(terms * terms, axis=0))
    return np.where(speeds > 0, speeds, 1)


def _null_space(changes: np.ndarray, terms: np.ndarray, *, wanted: int | None = None) -> np.ndarray:
    """Rows of weights, in units of 1 / `_speeds`, with which the changes cancel, or the `wanted` number that do best.

    Too few changes give none.
    """
    speeds, (count, size) = _speeds(terms), changes.shape
    if count < 2 * size or not size or not np.isfinite(speeds).all():
        return np.zeros((0, size))
    # Each row is scaled too, so that a few states with huge rates don't hide all the others.
    largest = (terms / speeds).max(axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(changes / speeds / np.where(largest > 0, largest, 1), full_matrices=False)
    return directions[-wanted:] if wanted else directions[singular <= _EXACT * np.sqrt(count)]
