"""Newton's method on many guessed cycles at once, by multiple shooting (Stoer and Bulirsch, section 7.3.5)."""

from typing import NamedTuple

import numpy as np

from jaxscan.analysis import Remaining, linearise, newton
from jaxscan.analysis.orbits.tracker import Status, Tracker
from jaxscan.analysis.remaining import DEPENDENT
from jaxscan.space import Space

RTOL = 1e-12  # An unstable cycle magnifies the solver's error, so it is nearly as fine as float64 allows.
_ITERATIONS = 24
_LONGEST_MOVE = 0.1  # In one iteration, as a share of the attractor's size.
_LEAK = 1e-6  # A cycle with a wider gap across the manifold has not kept its totals or its constraints.
_HOPELESS = 100  # A guess that would have to move further is given up.


class Cycles(NamedTuple):
    """Cycles with the same number of segments."""

    nodes: np.ndarray  # (cycle, segment, variable): where each segment begins
    times: np.ndarray  # (cycle, segment): how long it lasts


class Frame(NamedTuple):
    """How to measure on one attractor: a living population against itself, any other variable against its range."""

    size: np.ndarray  # The unit of each variable that is not relative.
    relative: np.ndarray  # The variables that are their own unit.
    space: Space
    absent: np.ndarray  # The variables that are held at zero, since they are extinct or unread.

    def units(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.relative, np.abs(u), self.size)

    def offset(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b in these units, the short way round for angles."""
        return np.where(self.relative, np.log(a / b) * np.sign(b), self.space.difference(a, b) / self.size)

    def move(self, u: np.ndarray, offset: np.ndarray) -> np.ndarray:
        moved = np.where(self.relative, u * np.exp(offset * np.sign(u)), u + offset * self.size)
        return np.where(self.absent, 0, moved)

    def embed(self, u: np.ndarray) -> np.ndarray:
        """Coordinates in which the attractor has about unit size, and an angle is a point on a circle."""
        angles, u = self.space.angles, np.where(self.absent, 0, u)
        phase = 2 * np.pi * self.space.turns(u)[..., angles]
        return np.concatenate([(u / self.size)[..., ~angles], np.cos(phase) / np.pi, np.sin(phase) / np.pi], axis=-1)


def launch(
    tracker: Tracker, frame: Frame, nodes: np.ndarray, max_steps: float, params: np.ndarray | None = None
) -> np.ndarray:
    """A path of the finest accuracy from each node. By default the parameters are the study's."""
    paths = tracker.start(params, nodes.reshape(-1, nodes.shape[-1]))
    tracker.skip_input(paths)
    paths["size"], paths["point"]["start"], limits = frame.size, frame.size, paths["point"]["limits"]
    limits["max_steps"], limits["rtol"], limits["atol"] = max_steps, RTOL, -1
    return paths


def shoot(
    tracker: Tracker, frame: Frame, cycles: Cycles, max_steps: float, params: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's end, its gap to the next node, and its derivative. The last two are in the frame's units."""
    shape, units = cycles.nodes.shape, frame.units(cycles.nodes)
    largest = units.max(axis=-1, keepdims=True)
    paths = launch(tracker, frame, cycles.nodes, max_steps, params)
    orbit = paths["orbit"]
    orbit["vectors"] *= (units / largest).reshape(-1, 1, shape[-1])
    tracker.run(paths, cycles.times.ravel())
    ends = np.where((paths["status"] == Status.COMPLETE)[:, None], orbit["u"], np.nan).reshape(shape)
    matrices = orbit["vectors"].reshape(*shape, -1).mT * (largest / frame.units(ends))[..., None]
    return ends, frame.offset(ends, np.roll(cycles.nodes, -1, axis=1)), matrices


def refine(
    tracker: Tracker, frame: Frame, remaining: Remaining, guesses: Cycles, max_steps: float
) -> tuple[Cycles, np.ndarray]:
    """The cycles to which guesses converge, and their monodromy matrices, in the `remaining` dynamics.

    For an autonomous flow each segment's time is an unknown too, and each node moves across the flow. The matrix is
    then that of the return to a plane across the flow, and has one row and column fewer.
    """
    tolerance = 1e-12 if tracker.traits.discrete else 1e-9  # For the gaps, which a solver's error limits.
    (number, segments, size), timed = guesses.nodes.shape, tracker.traits.autonomous
    monodromy = np.zeros((number, remaining.dimension - timed, remaining.dimension - timed))

    def as_cycles(rows: np.ndarray) -> Cycles:
        return Cycles(rows[:, :-segments].reshape(-1, segments, size), rows[:, -segments:])

    def as_rows(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.hstack([nodes.reshape(-1, segments * size), times])

    def step(rows: np.ndarray, busy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cycles = as_cycles(rows[busy])
        *linear, sound = _linearised(tracker, frame, cycles, max_steps)
        gaps, matrices, normals, along = _confined(remaining, frame, cycles, *map(np.nan_to_num, linear))
        moves, delays, product = _condense(gaps, matrices, normals)
        across = along @ np.linalg.qr(along.mT @ normals[:, -1, :, None], "complete")[0][..., 1:] if timed else along
        monodromy[busy], steps = across.mT @ product @ across, as_rows(moves, delays / cycles.times)
        length, closed = np.abs(steps).max(axis=1), np.abs(gaps).max(axis=(1, 2)) < tolerance
        closed &= np.abs(linear[0][..., ~remaining.unread]).max(axis=(1, 2)) < _LEAK
        steps[closed & ~(length < 1e-6)] = 0  # Where the equations are nearly singular, this would be rounding error.
        return np.where((sound & (closed | (length < _HOPELESS)))[:, None], steps, np.nan), closed

    def move(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        (nodes, times), (moves, delays) = as_cycles(rows), as_cycles(steps)
        return as_rows(frame.move(nodes, moves), times + times * delays)

    rows, converged, _ = newton.iterate(step, as_rows(*guesses), _ITERATIONS, _LONGEST_MOVE, move)
    return as_cycles(rows[converged]), monodromy[converged]


def _linearised(tracker: Tracker, frame: Frame, cycles: Cycles, max_steps: float) -> tuple[np.ndarray, ...]:
    """The gaps, the derivatives, an autonomous flow's velocities at the ends (else 0), and which cycles are sound."""
    ends, gaps, matrices = shoot(tracker, frame, cycles, max_steps)
    velocities, sound, size = np.zeros(ends.shape), np.ones(len(ends), bool), ends.shape[-1]
    if tracker.traits.autonomous:
        # The rows are padded to a power of two, because each new shape is compiled afresh.
        padded = np.resize(ends, (max(1 << cycles.times.size.bit_length(), 4096 // size**2), size))
        velocities = linearise(tracker.study, padded)[0][: cycles.times.size].reshape(ends.shape) / frame.units(ends)
        sound = (np.linalg.norm(velocities, axis=-1) * cycles.times > 1e-9).all(axis=1)  # Else it is an equilibrium.
    sound &= np.isfinite(gaps).all(axis=(1, 2)) & np.isfinite(matrices).all(axis=(1, 2, 3))
    return gaps, matrices, velocities, sound


def _confined(
    remaining: Remaining, frame: Frame, cycles: Cycles, gaps: np.ndarray, matrices: np.ndarray, velocities: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The linearised equations, changed so that each node moves onto the manifold, and a basis along it at the first.

    Along the manifold a node moves to where its segment arrives. Across it, the node makes up for its own offset.
    """
    if not remaining.applies:
        return gaps, matrices, velocities, np.eye(gaps.shape[-1])
    targets = np.roll(cycles.nodes, -1, axis=1).reshape(-1, gaps.shape[-1])
    offsets, normals = remaining.levels(targets, frame.units(targets))
    excess = (np.linalg.pinv(normals * ~frame.absent, DEPENDENT) @ offsets[..., None]).reshape(gaps.shape)
    basis = remaining.basis(normals).reshape(*gaps.shape, -1)
    along = basis @ basis.mT
    gaps, velocities = ((along @ x[..., None])[..., 0] for x in (gaps, velocities))
    return gaps - excess, along @ matrices, velocities, basis[:, -1]


def _condense(gaps: np.ndarray, matrices: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, ...]:
    """Solve move[i + 1] = gap[i] + matrix[i] move[i] + velocity[i] delay[i] round the cycle, by condensing."""
    cycles, segments, size = gaps.shape
    gaps, velocities, identity = gaps[..., None], velocities[..., None], np.eye(size)
    clocks = velocities.mT / np.maximum(velocities.mT @ velocities, np.finfo(float).tiny)
    across = identity - velocities @ clocks
    monodromy, total = np.tile(identity, (cycles, 1, 1)), np.zeros((cycles, size, 1))
    for i in range(segments):
        monodromy = across[:, i] @ matrices[:, i] @ monodromy
        total = across[:, i] @ (gaps[:, i] + matrices[:, i] @ total)
    finite = np.isfinite(monodromy).all(axis=(1, 2), keepdims=True)
    left, values, right = np.linalg.svd(identity - np.where(finite, monodromy, 0))
    # A multiplier of 1 belongs to a family of cycles, along which there is no reason to move.
    move = right.mT @ (left.mT @ total / np.where(values > 1e-9, values, np.inf)[..., None])
    moves, delays = [], []
    for i in range(segments):
        moves.append(move[..., 0])
        arrival = gaps[:, i] + matrices[:, i] @ move
        delays.append(-(clocks[:, i] @ arrival)[:, 0, 0])
        move = across[:, i] @ arrival
    return np.stack(moves, axis=1), np.stack(delays, axis=1), monodromy
