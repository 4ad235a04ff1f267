"""Newton's method on many guessed cycles at once, by multiple shooting."""

from typing import NamedTuple

import numpy as np

from jaxscan.analysis._follow import Follower
from jaxscan.analysis._jacobian import linearise
from jaxscan.analysis._walk import Status

RTOL = 1e-12
_ITERATIONS = 24
_LONGEST_MOVE = 0.1  # in one iteration, as a share of the attractor's size


class Cycles(NamedTuple):
    """Cycles with the same number of segments."""

    nodes: np.ndarray  # (cycle, segment, variable): where each segment begins
    times: np.ndarray  # (cycle, segment): how long it lasts

    def take(self, which: np.ndarray) -> "Cycles":
        return Cycles(self.nodes[which], self.times[which])


class Frame(NamedTuple):
    """How to measure on one attractor: a living population against itself, any other variable against its range."""

    size: np.ndarray
    relative: np.ndarray
    circles: np.ndarray
    absent: np.ndarray

    def units(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.relative, np.abs(u), self.size)

    def offset(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b in these units, the short way round for angles."""
        turns = np.round((a - b) / np.where(self.circles > 0, self.circles, np.inf))
        return np.where(self.relative, np.log(a / b) * np.sign(b), (a - b - turns * self.circles) / self.size)

    def move(self, u: np.ndarray, offset: np.ndarray) -> np.ndarray:
        moved = np.where(self.relative, u * np.exp(offset * np.sign(u)), u + offset * self.size)
        return np.where(self.absent, 0, moved)

    def embed(self, u: np.ndarray) -> np.ndarray:
        """Coordinates in which the attractor has about unit size, and an angle is a point on a circle."""
        angles = self.circles > 0
        phase = 2 * np.pi * u[..., angles] / self.circles[angles]
        return np.concatenate([(u / self.size)[..., ~angles], np.cos(phase) / np.pi, np.sin(phase) / np.pi], axis=-1)


def launch(follower: Follower, frame: Frame, nodes: np.ndarray, max_steps: float) -> np.ndarray:
    """A walk of the finest accuracy from each node."""
    walks = follower.start(u=nodes.reshape(-1, nodes.shape[-1]))
    walks["size"], walks["start_size"], walks["max_steps"] = frame.size, frame.size.max(), max_steps
    walks["rtol"], walks["atol"] = RTOL * follower.system.is_flow, -1
    return walks


def refine(follower: Follower, frame: Frame, guesses: Cycles, max_steps: float) -> tuple[Cycles, np.ndarray]:
    """The cycles to which guesses converge, and their monodromy matrices.

    For an autonomous flow each segment's time is an unknown too, and each node moves across the flow. The matrix is
    then that of the return to a plane across the flow, and has one row and column fewer.
    """
    tolerance = 1e-9 if follower.system.is_flow else 1e-12
    cycles, found = guesses, []
    for _ in range(_ITERATIONS):
        gaps, matrices, normals, sound = _shoot(follower, frame, cycles, max_steps)
        cycles, gaps, matrices, normals = cycles.take(sound), gaps[sound], matrices[sound], normals[sound]
        moves, delays, monodromy = _newton(gaps, matrices, normals)
        length = np.maximum(np.abs(moves).max(axis=(1, 2)), np.abs(delays / cycles.times).max(axis=1))
        closed = np.abs(gaps).max(axis=(1, 2)) < tolerance
        # Where the equations are nearly singular, a last correction would be noise.
        share = np.where(closed, length < 1e-6, np.minimum(_LONGEST_MOVE / length, 1))[:, None]
        cycles = Cycles(frame.move(cycles.nodes, share[..., None] * moves), cycles.times + share * delays)
        if follower.system.autonomous:
            across = np.linalg.qr(normals[:, -1, :, None], mode="complete")[0][..., 1:]
            monodromy = across.mT @ monodromy @ across
        found.append((*cycles.take(closed), monodromy[closed]))
        cycles = cycles.take(~closed & (length < 100))
        if not len(cycles.times):
            break
    nodes, times, monodromy = map(np.concatenate, zip(*found, strict=True))
    return Cycles(nodes, times), monodromy


def _shoot(follower: Follower, frame: Frame, cycles: Cycles, max_steps: float) -> tuple[np.ndarray, ...]:
    """At each segment's end: its gap to the next node, its derivative, and an autonomous flow's velocity (else 0)."""
    shape, units = cycles.nodes.shape, frame.units(cycles.nodes)
    largest = units.max(axis=-1, keepdims=True)
    walks = launch(follower, frame, cycles.nodes, max_steps)
    walks["vectors"] *= (units / largest).reshape(-1, 1, shape[-1])
    follower.run(walks, cycles.times.ravel())
    ends = np.where((walks["status"] == Status.COMPLETE)[:, None], walks["u"], np.nan).reshape(shape)
    gaps = frame.offset(ends, np.roll(cycles.nodes, -1, axis=1))
    matrices = walks["vectors"].reshape(*shape, -1).mT * (largest / frame.units(ends))[..., None]
    velocities, sound = np.zeros(shape), np.ones(shape[0], bool)
    if follower.system.autonomous:
        # Padded to a power of two, because each new shape is compiled afresh.
        padded = np.resize(walks["u"], (max(1 << len(walks).bit_length(), 4096 // shape[-1] ** 2), shape[-1]))
        velocities = linearise(follower.job, padded)[0][: len(walks)].reshape(shape) / frame.units(ends)
        sound = (np.linalg.norm(velocities, axis=-1) * cycles.times > 1e-9).all(axis=1)  # else it is an equilibrium
    sound &= np.isfinite(gaps).all(axis=(1, 2)) & np.isfinite(matrices).all(axis=(1, 2, 3))
    return gaps, matrices, velocities, sound


def _newton(gaps: np.ndarray, matrices: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, ...]:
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
