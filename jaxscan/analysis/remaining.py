"""The dynamics that remain: those of the variables that are read, where totals and constraints have the start's values.

Without that restriction, equilibria and cycles come in continuous families, with one member for each of those values.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.analysis.orbits.tracker import Tracker
from jaxscan.analysis.study import Study
from jaxscan.checks.structure import totals
from jaxscan.checks.structure.trying import Trying
from jaxscan.errors import JaxscanError
from jaxscan.point import Point, Structure, System, manifold

DEPENDENT = 1e-11  # Unit normals depend on each other if they have a singular value under this.
_KEPT = 1e-9  # An input that changes a total by a smaller share adds nothing to it.


class Remaining:
    """The manifold through a `start` at some `params`. These are the study's, until `at` gives others.

    The model is tried on states of about these `sizes`. If only some variables are `present`, they may conserve totals
    that the whole model does not. Those count if they hold at each of the parameter values in `trials`.
    """

    def __init__(
        self,
        study: Study,
        sizes: np.ndarray | None = None,
        present: np.ndarray | None = None,
        trials: Sequence[np.ndarray] = (),
    ) -> None:
        system, self.study, self.unread = study.system, study, study.system.unread
        self.params, self.start = np.split(study.grid.all_rows()[0], [len(study.grid.params)])
        sizes = np.where(self.start == 0, 1, np.abs(self.start)) if sizes is None else sizes
        self._sizes = np.where(self.start < 0, -sizes, sizes)
        self._trying = Trying(study.grid, system, study.findings, study.final_time)
        # Each entry has some variables, and the number of totals among them.
        self._groups = [(np.array(total.members), 1) for total in system.structure.totals]
        if not (present is None or present.all() or system.structure.constraints or system.traits.late_input):
            some = np.flatnonzero(present & ~self.unread & ~system.space.angles)
            count = min(len(self._weights(some, params, present=present)) for params in trials)
            if len(self._groups) < count < len(some):
                self._groups, self._sizes = [(some, count)], present * self._sizes
        self.count = sum(count for _, count in self._groups) + sum(map(len, system.structure.constraints))
        self.dimension = system.size - self.count - int(self.unread.sum())
        self.applies = self.dimension < system.size
        self.at(self.params, self.start)
        self._tracker = Tracker(study, "samples") if system.traits.late_input and self._groups else None
        if self._tracker:
            reached = self.dosed(self.params, self.start[None])
            offsets, normals = self.levels(reached)
            if (np.abs(offsets) <= _KEPT * np.abs(normals) @ np.abs(reached[0])).all():
                self._tracker = None
            else:
                self.at(self.params, reached[0])

    def dosed(self, params: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The rows of `starts` or, if an input adds to a total, the states to which they lead by its end."""
        if not self._tracker:
            return starts
        paths = self._tracker.start(params[None], starts)
        self._tracker.run(paths, self.study.long_after(paths["point"]["onset"]))
        if trouble := next(filter(None, map(self._tracker.trouble, paths)), None):
            raise JaxscanError(f"{trouble} So it is not known what its input adds to its totals.")
        return paths["position"]

    def at(self, params: np.ndarray, start: np.ndarray) -> "Remaining":
        """Move to other parameters, on which the weights may depend, and to another start."""
        self.params, self.start = params, start
        rows = [self._weights(members, params, count) for members, count in self._groups]
        self._totals = np.vstack([np.zeros((0, len(start))), *rows])
        return self

    def _weights(
        self, members: np.ndarray, params: np.ndarray, count: int | None = None, present: np.ndarray | bool = True
    ) -> np.ndarray:
        return totals.among(self._trying, members, params, present * self._sizes, count)

    def levels(self, u: np.ndarray, units: np.ndarray | float = 1) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `u`, how far each total and constraint is from its value at the start, and their normals.

        The normals apply to variables that are measured in `units`. Both are scaled so that a normal has length 1.
        """
        offsets, normals = (u - self.start) @ self._totals.T, np.tile(self._totals, (len(u), 1, 1))
        if self.study.system.structure.constraints:
            rows = np.vstack([u, self.start])  # There must be at least one.
            found = self.study.compute(_constraints, self.params, self.start, rows, self.study.final_time)[:-1]
            offsets, normals = np.hstack([offsets, found[..., 0]]), np.hstack([normals, found[..., 1:]])
        normals = np.nan_to_num(normals * np.broadcast_to(units, u.shape)[:, None], posinf=0, neginf=0)
        lengths = np.linalg.norm(normals, axis=-1)
        lengths[lengths == 0] = 1
        return offsets / lengths, normals / lengths[..., None]

    def basis(self, normals: np.ndarray) -> np.ndarray:
        """For each set of `normals`, orthonormal columns that span the directions along the manifold."""
        size = len(self.unread)
        fixed = np.hstack([normals, np.tile(np.eye(size)[self.unread], (len(normals), 1, 1))])
        if not self.applies:
            return np.tile(np.eye(size), (len(normals), 1, 1))
        return np.linalg.qr(fixed.mT, mode="complete")[0][..., size - self.dimension :]

    def restrict(self, matrices: np.ndarray, u: np.ndarray, units: np.ndarray | float = 1) -> np.ndarray:
        """The Jacobians at the rows of `u`, as linear maps along the manifold."""
        if not self.applies:
            return matrices
        basis, units = self.basis(self.levels(u, units)[1]), np.broadcast_to(units, u.shape)
        read = np.where(self.unread[:, None], 0, matrices)
        return basis.mT @ (read * units[:, None] / units[..., None]) @ basis

    def complete(self, u: np.ndarray) -> np.ndarray:
        """The states with the value that a total gives to each unread variable, or else with NaN."""
        u, read = np.where(self.unread, np.nan, u), np.flatnonzero(~self.unread & ~self.study.space.angles)
        if self.study.traits.late_input or not self.unread.any():  # A brief input may have added to such a total.
            return u
        known = len(self._weights(read, self.params))
        for i in np.flatnonzero(self.unread):
            if len(rows := self._weights(np.append(read, i), self.params)) > known:
                weights = rows[np.abs(rows[:, i]).argmax()]
                u[..., i] = self.start[i] - (u - self.start)[..., read] @ weights[read] / weights[i]
        return u


def _constraints(system: System, point: Point, u: Array, t: Array) -> Array:
    """A row for each constraint: how far it is from its value at the start, and then its gradient."""
    alone = dataclasses.replace(system, structure=Structure(constraints=system.structure.constraints))
    here = manifold.Tangency(alone, point, t, u)
    return jnp.column_stack([here.offsets, here.normals])


def _onto(system: System, point: Point, u: Array, t: Array) -> Array:
    return manifold.onto(system, point._replace(weights=manifold.own_weights(system, point)), u)


def onto(study: Study, params: np.ndarray, start: np.ndarray, u: np.ndarray) -> np.ndarray:
    """States near the rows of `u` that can take the place of the `start`, as in a followed scan."""
    structure = study.system.structure
    return study.compute(_onto, params, start, u) if structure.totals or structure.constraints else u
