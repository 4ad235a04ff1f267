"""An equilibrium or a cycle as the root of equations in its state, its duration and one or two parameters."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth

from jaxscan.analysis import Remaining, Study, eigenvalues, linearise
from jaxscan.analysis.orbits import shooting
from jaxscan.analysis.orbits.tracker import Tracker
from jaxscan.analysis.remaining import DEPENDENT
from jaxscan.cache import Cache
from jaxscan.point.rows import FINAL_TIME
from jaxscan.regime import Regime

_MOST_STEPS = 200_000  # The most steps of the solver for one cycle.
ANYWHERE = (0.381966, 0.707107)  # A point of the box at which nothing special is likely to hold, as shares of its axes.
_LEAK = 1e-6  # In the variables' sizes. If the defect leads further across the manifold, that is not invariant there.
_NEUTRAL = 1e-6  # A multiplier this near to 1 marks a family of cycles, since a scan could not settle on it alone.
_SINGULAR = 1e-13  # The ratio of a Jacobian's least singular value to its greatest that marks a family of equilibria.


class Image(NamedTuple):
    """What the equations say at one point, in the branch's coordinates."""

    defect: np.ndarray  # The velocity of an equilibrium, or by how much a cycle fails to close.
    matrix: np.ndarray  # The Jacobian of an equilibrium, or the monodromy matrix of a cycle.
    velocity: np.ndarray  # The field at the point.
    normals: np.ndarray  # A row for each total and constraint, with its gradient.
    offsets: np.ndarray  # How far those are from their values at the start.


class Branch:
    """The unknowns are the living variables, an autonomous cycle's log duration, and the parameters, from 0 to 1.

    Variables are measured by the arcsinh of their share of a typical size, and a cycle's populations by their
    logarithm, so that one step length suits any units. Extinct and unread variables are held at zero.

    Each total and constraint keeps the value that it has at the model's start. That makes one equation redundant, since
    on the manifold the defect has no part along the normal. So the distance from the manifold takes that part's place.
    """

    def __init__(self, study: Study, found: Mapping[str, np.ndarray], box: Mapping[str, tuple[float, float]]) -> None:
        """`found` is what a scan of the starting point reports."""
        traits, space, state = study.traits, study.space, found["final_state"]
        self.study, self.box = study, dict(box)
        self.at_rest = traits.autonomous and found["regime"] == Regime.FIXED_POINT
        self.timed = traits.autonomous and not self.at_rest  # The cycle's duration is an unknown.
        self.period = max(int(found["period"]), 1)
        integrated = not (traits.discrete or self.at_rest)
        self.accuracy = shooting.RTOL / 100 if integrated else float(np.finfo(float).eps)
        self._tracker = None if self.at_rest else Tracker(study, "samples", monodromy=True, loose=True)
        self._recent = Cache[Image](8)
        if self._tracker and traits.forced:  # The scan may end at any phase of the forcing, but shots begin at zero.
            path = self._tracker.start(u=np.where(study.system.unread, 0, state)[None])
            path["t"] = path["orbit"]["t"] = found[FINAL_TIME]
            self._tracker.to_phase_zero(path)
            state = path["position"][0]

        initial = study.grid.all_rows()[0, -len(state) :]
        sizes = np.abs([found["minimum"], found["maximum"], initial]).max(axis=0)
        sizes = np.where(space.angles, space.circles, np.where(sizes > 0, sizes, 1))
        self.alive = _alive(study, state + 0.01 * sizes, found["extinct"])
        self.absent = ~self.alive & ~study.system.unread
        self._logged = self.alive & space.populations & integrated & (state > 0)
        self._scale = np.where(self._logged, 1, sizes)
        self._time = float(found["cycle_time"]) if self.timed else float(self.period)
        inner = np.where(self._logged, np.log(state), np.arcsinh(state / self._scale))
        self.start = np.array([*inner[self.alive], *[0.0] * self.timed, *self.shares(study.grid.params)])
        # What a species had at the start stays in the total when it dies out.
        present = _alive(study, state + 0.01 * sizes, found["extinct"] & (initial == 0))
        # A total counts only if it is conserved throughout the box, and not just where some leak is zero.
        trials = [self._params(x) for x in (self.start, np.array(ANYWHERE[: len(box)]))]
        self._remaining = Remaining(study, sizes, present | study.system.unread, trials)

    @property
    def freedom(self) -> int:
        """The number of living variables, less that of the totals and the constraints that bind them."""
        return null_space(self.image(self.start).normals[:, self.alive], DEPENDENT).shape[1]

    def along(self, name: str) -> "Branch":
        """The branch on which only this parameter varies."""
        branch = copy.copy(self)
        branch.box, branch._recent = {name: self.box[name]}, Cache[Image](8)
        branch.start = np.append(self.start[: -len(self.box)], branch.shares(self.study.grid.params))
        return branch

    def shares(self, params: Mapping[str, float]) -> list[float]:
        return [(params[name] - low) / (high - low) for name, (low, high) in self.box.items()]

    def parameters(self, x: np.ndarray) -> dict[str, float]:
        shares = zip(self.box.items(), x[-len(self.box) :], strict=True)
        return self.study.grid.params | {name: low + share * (high - low) for (name, (low, high)), share in shares}

    def state(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logged, np.exp(np.where(self._logged, self._inner(x), 0)), self._inner(x))

    def whole_state(self, x: np.ndarray) -> np.ndarray:
        """The state with NaN for each unread variable that no total determines."""
        return self._remaining_at(x).complete(self.state(x))

    def cycle_time(self, x: np.ndarray) -> float:
        if self._tracker and self.study.traits.forced:
            return self.period * float(self._tracker.periods(self._tracker.start(self._params(x)[None]))[0])
        return self._time * float(np.exp(x[self.alive.sum()])) if self.timed else self._time

    def image(self, x: np.ndarray) -> Image:
        return self._recent.get(x.tobytes(), lambda: self._evaluate(x))

    def residual(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        image = self.image(x)
        defect = image.defect[self.alive]
        if len(image.offsets):
            defect = defect + self._rate(image) * (self._across(image, image.offsets) - self._leak(image))
        if not self.timed:
            return defect
        # Of all the points of the cycle, take the one on the plane through the last, across the flow.
        return np.append(defect, self.image(near).velocity @ ((self._inner(x) - self._inner(near)) / self._scale))

    def spectrum(self, x: np.ndarray, variables: np.ndarray | None = None) -> np.ndarray:
        """Eigenvalues or multipliers of these variables.

        Those that are neutral by nature are left out: one along an autonomous cycle, and those across the manifold.
        """
        image, read = self.image(x), ~self.study.system.unread
        chosen = read if variables is None else variables
        heading = np.nan_to_num(image.velocity / np.linalg.norm(image.velocity[read])) * self.alive
        matrix, neutral = image.matrix[np.ix_(chosen, chosen)], np.vstack([image.normals, *[heading] * self.timed])
        if len(neutral):
            if (chosen & self.alive).any():
                along = null_space(neutral[:, chosen], DEPENDENT)
            else:  # The living variables can make up for what an invader takes from a total.
                along = orth(null_space(image.normals[:, read], DEPENDENT)[chosen[read]], DEPENDENT)
            matrix = along.T @ matrix @ along
        return eigenvalues(matrix, by_modulus=not self.at_rest)

    def in_a_family(self) -> bool:
        """Whether the start is one of a continuum of equilibria or cycles, even with its totals fixed."""
        if not self.at_rest:
            return bool((np.abs(self.spectrum(self.start, self.alive) - 1) < _NEUTRAL).any())
        x, living = self.start.copy(), np.ix_(self.alive, self.alive)
        for _ in range(4):  # The Jacobian is singular only on the continuum, so Newton's method first goes there.
            image = self.image(x)
            matrix = np.nan_to_num(np.vstack([image.matrix[living], image.normals[:, self.alive]]), posinf=0, neginf=0)
            rows = np.abs(matrix).max(axis=1)
            rows[rows == 0] = 1
            defect = np.nan_to_num(np.append(image.defect[self.alive], np.zeros(len(image.normals))))
            step, *_, singular = np.linalg.lstsq(matrix / rows[:, None], defect / rows, rcond=_NEUTRAL)
            x[: len(step)] -= step / np.cosh(x[: len(step)])
        return bool(singular[-1] <= _SINGULAR * singular[0])

    def obstacle(self, x: np.ndarray) -> str | None:
        """Why the branch means nothing beyond this point, if it doesn't."""
        if (self.state(x)[self.study.space.populations] < 0).any():
            return "a population reaches zero"
        if self._remaining.count and (np.abs(self._leak(self.image(x))) > _LEAK).any():
            return f"a {'constraint' if self.study.model.constraints else 'total'} is no longer conserved"
        if self.timed and np.linalg.norm(self.image(x).velocity) * self.cycle_time(x) < 1e-3:
            return "the cycle meets an equilibrium"
        if self.timed and self.cycle_time(x) > 50 * self._time:
            return "the cycle's duration grows without bound"
        return "the state grows without bound" if np.abs(self.state(x) / self._scale).max() > 1e15 else None

    def _inner(self, x: np.ndarray) -> np.ndarray:
        """The state, with logarithms for a cycle's populations."""
        full = np.zeros(len(self.alive))
        full[self.alive] = x[: self.alive.sum()]
        return np.where(self._logged, full, self._scale * np.sinh(np.where(self._logged, 0, full)))

    def _params(self, x: np.ndarray) -> np.ndarray:
        return np.array([*self.parameters(x).values()], float)

    def _evaluate(self, x: np.ndarray) -> Image:
        u, params = self.state(x), self._params(x)
        frame = shooting.Frame(self._scale, self._logged, self.study.space, ~self.alive)
        units, ((velocity,), (jacobian,)) = frame.units(u), linearise(self.study, u[None], params)
        (offsets,), (normals,) = self._remaining_at(x).levels(u[None], units)
        if self._tracker is None:
            return Image(velocity / units, jacobian * units / units[:, None], velocity / units, normals, offsets)
        cycle = shooting.Cycles(u[None, None], np.full((1, 1), self.cycle_time(x)))
        _, gaps, matrices = shooting.shoot(self._tracker, frame, cycle, _MOST_STEPS, params[None])
        return Image(gaps[0, 0], matrices[0, 0], velocity / units, normals, offsets)

    def _remaining_at(self, x: np.ndarray) -> Remaining:
        """The weights of a total, and a computed start, may vary with the parameters."""
        remaining, params = self._remaining, self._params(x)
        if not remaining.applies:
            return remaining
        return remaining.at(params, remaining.dosed(params, self.study.grid.start_at(params)[None])[0])

    def _rate(self, image: Image) -> float:
        """The size of a defect for each unit of distance."""
        return float(np.abs(image.matrix[np.ix_(self.alive, self.alive)]).max() or 1) if self.at_rest else 1

    def _across(self, image: Image, changes: np.ndarray) -> np.ndarray:
        """The shortest move of the living variables that makes these changes to the totals and the constraints."""
        return np.linalg.pinv(image.normals[:, self.alive], DEPENDENT) @ changes

    def _leak(self, image: Image) -> np.ndarray:
        """The part of the defect that leads across the manifold, as a distance."""
        return self._across(image, image.normals[:, self.alive] @ image.defect[self.alive]) / self._rate(image)


def _alive(study: Study, state: np.ndarray, extinct: np.ndarray) -> np.ndarray:
    """A variable that tends to zero is absent only if it stays zero once it is. One that others drive is not."""
    read = ~study.system.unread
    alive = read & ~extinct
    for _ in range(extinct.sum()):
        alive = alive | (read & (linearise(study, np.where(alive, state, 0)[None])[0][0] != 0))
    return alive if alive.any() else read
