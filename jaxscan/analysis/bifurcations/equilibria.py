"""The equilibria of a flow and the fixed points of a map, by Newton's method from many starts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxscan.analysis import Remaining, Study, blank_result, eigenvalues, linearise, newton, refuse_delays_and_noise
from jaxscan.errors import JaxscanError, warn
from jaxscan.grids import Start
from jaxscan.model import Model, Values

_ITERATIONS = 100  # The most Newton steps. At a multiple root the error falls only by a constant factor in each.
_SAME = 1e-6  # Roots within this relative distance count as one, since a double root is accurate only to √eps.
_MOST_DEGENERATE = 16  # If more roots than this have a singular Jacobian, they are taken for a continuum.


def equilibria(model: Model, *, params: Values = None, initial: Start | Sequence[Start] = None) -> xr.Dataset:
    """Find the equilibria of a flow, or the fixed points of a map, with their eigenvalues.

    Newton's method runs from the model's start and from up to a thousand others, from a thousandth to a thousand times
    its size. In half of them some variables are held at zero, which finds the equilibria with absent species.
    Every root is checked, but none of this proves that the list is complete.

    Conserved totals and constraints keep the values that they have at the start, and the eigenvalues are those of the
    dynamics that remain. A variable that nothing reads need not rest. It is NaN, unless a total determines it.

    Args:
        model: A map, or a flow that does not depend on time in the end. Of a `positive` one, no negative state is
            returned.
        params: Parameter values that override the model's.
        initial: A start, or a list of starts, to search from and around.

    Returns:
        `state`, `eigenvalues` (the least stable first) and `stable`, along `equilibrium`, which may be empty.
    """
    study = Study(locals(), several_starts=True)
    refuse_delays_and_noise(study, "equilibria")
    discrete = study.traits.discrete
    if not (discrete or study.traits.autonomous):
        raise JaxscanError(f"{model.name} depends on t, so it has no equilibria. Look for its periodic orbits instead.")
    if study.traits.jumps:
        warn(f"The field of {model.name} jumps. States that rest on such a surface are left out; js.scan finds them.")
    starts = np.nan_to_num(study.grid.all_rows()[:, len(model.params) :])
    scale = np.abs(starts).max(axis=0)
    scale = np.where(scale > 0, scale, scale.max() or 1)
    scale = np.where(study.system.unread, 1, scale)
    with np.errstate(all="ignore"):
        remaining = Remaining(study, scale)
        starts = remaining.dosed(remaining.params, starts)
        each_level = [_on_level(remaining.at(remaining.params, x), starts, scale) for x in _levels(remaining, starts)]
    roots, values, keep = map(np.concatenate, zip(*each_level, strict=True))
    roots, values = roots[keep], values[keep]
    if not len(roots) and keep.all():
        warn(f"Found no equilibrium of {model.name}. If it has one, give a start near it as initial.")
    # An eigenvalue that is neutral but for rounding must not decide.
    stable = np.abs(values[:, 0]) < 1 - 1e-12 if discrete else values[:, 0].real < -1e-12 * np.abs(values).max(axis=1)
    result = blank_result(study)
    result["state"] = ("equilibrium", "component"), roots, {"long_name": "equilibrium"}
    result["eigenvalues"] = ("equilibrium", "mode"), values, {"long_name": "eigenvalues of the Jacobian"}
    return result.assign(stable=("equilibrium", stable, {"long_name": "every small disturbance decays exponentially"}))


def _levels(remaining: Remaining, starts: np.ndarray) -> list[np.ndarray]:
    """One of the starts for each set of values that they give to the totals and the constraints."""
    found = [starts[0]]
    while True:
        offsets, normals = remaining.at(remaining.params, found[-1]).levels(starts)
        starts = starts[(np.abs(offsets) > 1e-12 * np.sum(np.abs(normals * starts[:, None]), axis=2)).any(axis=1)]
        if not len(starts):
            return found
        found, starts = [*found, starts[0]], starts[1:]


def _on_level(remaining: Remaining, starts: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """The roots on one manifold, their eigenvalues, and which of them are isolated."""
    study = remaining.study
    roots = _distinct(remaining, *_solve(remaining, *_guesses(study, starts, scale), scale), scale)
    jacobians = linearise(study, roots)[1]
    values = eigenvalues(remaining.restrict(jacobians, roots, scale), by_modulus=study.traits.discrete)
    return remaining.complete(roots), values, _isolated(remaining, roots, jacobians, scale)


def _guesses(study: Study, starts: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of states, and which of their variables may move."""
    random, size, circles = np.random.default_rng(0), study.system.size, study.space.circles
    shape = (int(np.clip(4e6 / size**3, 4, 1024)), size)
    decades = random.choice([0.5, 1.5, 3], (shape[0], 1))
    guesses = scale * 10 ** (decades * random.uniform(-1, 1, shape))
    signed = ~study.space.populations & (random.random((shape[0], 1)) < 0.7)
    guesses = np.where(signed & (random.random(shape) < 0.5), -guesses, guesses)
    guesses = np.where(circles > 0, circles * random.random(shape), guesses)
    free = random.random(shape) < random.choice([0.3, 0.7, 1, 1], (shape[0], 1))
    free[0] = False
    free = np.vstack([free, np.ones_like(starts, bool)]) & ~study.system.unread
    return np.where(free, np.vstack([guesses, starts]), 0), free


def _residual(remaining: Remaining, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equations of the variables that are read, then those of the totals and the constraints, and the Jacobian."""
    study, read = remaining.study, ~remaining.unread
    (f, jacobian), (offsets, normals) = linearise(study, u), remaining.levels(u)
    if study.traits.discrete:
        f, jacobian = study.space.difference(f, u), jacobian - np.eye(u.shape[1])
    return np.hstack([f[:, read], offsets]), np.hstack([jacobian[:, read], normals])


def _solve(remaining: Remaining, u: np.ndarray, free: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots that are reached from the rows of `u`, the simplest first, and the rounding error of each equation."""
    study = remaining.study
    typical = np.sort(np.nan_to_num(np.abs(_residual(remaining, u)[0]), nan=np.inf), axis=0)[len(u) // 2]
    rounding = 1e-14 * np.nan_to_num(typical, posinf=0)

    def step(u: np.ndarray, busy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least step, relative to each variable's size, that solves the linearised equations as well as any."""
        f, jacobian = (x[busy] for x in _residual(remaining, u))  # All rows are taken, since a new shape is compiled.
        jacobian = np.where(free[busy, None], jacobian * (scale + np.abs(u[busy]))[:, None], 0)
        rows = np.maximum(np.abs(jacobian).max(axis=2), np.abs(f))
        rows[rows == 0] = 1
        steps = np.linalg.pinv(np.nan_to_num(jacobian / rows[..., None]), rtol=1e-14) @ (f / rows)[..., None]
        steps = np.where(np.isfinite(rows).all(axis=1)[:, None], np.where(free[busy], -steps[..., 0], 0), np.nan)
        return steps, np.abs(steps).max(axis=1) <= 1e-15

    u, _, moved = newton.iterate(step, u, _ITERATIONS, 1, lambda u, step: u + (scale + np.abs(u)) * step)
    u = study.space.wrap(u, 1e-9)
    u[np.abs(u) < 1e-13 * scale] = 0
    f, jacobian = _residual(remaining, u)
    slack = 1e-12 * (np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ (scale + np.abs(u))[..., None])[..., 0]
    error = np.where(f == 0, 0, np.abs(f) / (slack + rounding)).max(axis=1)
    good = (error <= 1) & ~(moved > _SAME) & ((u >= 0) | ~study.space.populations).all(axis=1)
    # A field that only decays towards infinity ends by underflowing to zero, with its Jacobian.
    slopes = jacobian[:, : np.sum(~remaining.unread)].any(axis=(1, 2))
    good &= np.isfinite(u).all(axis=1) & (slopes | ~u.any(axis=1) | (moved > 0))
    return u[good][np.lexsort((error[good], np.count_nonzero(u[good], axis=1)))], rounding


def _distinct(remaining: Remaining, roots: np.ndarray, rounding: np.ndarray, scale: np.ndarray) -> np.ndarray:
    kept, left = roots[:0], np.ones(len(roots), bool)
    while left.any():
        root = roots[np.argmax(left)]
        kept, offset = np.vstack([kept, root]), remaining.study.space.difference(roots, root)
        same = (np.abs(offset) <= _SAME * (np.abs(root) + 1e-3 * scale)).all(axis=1)
        # Rounding smears a multiple root into a patch, all of which solves the equations.
        close = (np.abs(offset) <= 1e-3 * (np.abs(root) + scale)).all(axis=1)
        if (left & close & ~same).any():
            same |= close & (np.abs(_residual(remaining, root + 0.4 * offset)[0]) <= rounding).all(axis=1)
        left &= ~same
    return kept[np.lexsort(np.round(kept / scale, 8).T[::-1])]


def _isolated(remaining: Remaining, roots: np.ndarray, jacobians: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Which roots to report. A random sample of a line of equilibria would pass for a list of them."""
    study, read = remaining.study, ~remaining.unread
    matrices = np.nan_to_num(jacobians - study.traits.discrete * np.eye(len(scale)), posinf=0, neginf=0)
    matrices = (matrices * scale / scale[:, None])[:, read]
    singular = np.linalg.svd(matrices @ remaining.basis(remaining.levels(roots, scale)[1]), compute_uv=False)
    degenerate = singular[:, -1] <= 1e-12 * np.linalg.svd(matrices, compute_uv=False)[:, 0]
    if degenerate.sum() <= _MOST_DEGENERATE:
        return np.ones(len(roots), bool)
    root = np.round(remaining.complete(roots[degenerate][degenerate.sum() // 2]), 6)
    example = {name: x.tolist() for name, x in study.model.state.split(root).items()}
    found = f"{study.model.name} has a continuum of equilibria, through {example}. Only isolated ones are returned."
    warn(f"{found} If a quantity is conserved, declare it in constraints=, or use it to eliminate one variable.")
    return ~degenerate
