"""Which variables depend on which, and how fast they change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxscan.checks import parts
from jaxscan.checks.structure.trying import Trying
from jaxscan.compiler import Node, Op, UnsupportedError, flatten, inputs_read
from jaxscan.point import System
from jaxscan.point.structure import Positions
from jaxscan.precision import precision

_BASES = 2  # The number of states around which each variable is changed, to see what depends on it.
_WIDE, _NARROW = 0.1, 1e-6  # The shares by which it is changed for a secant and for a slope.
_POINTS, _STATES = 24, 3  # Rates are measured at this many points of the grid, and at this many states for each.
_SLOW = 1e-3  # A rate is slow if it is under this share of the fastest.
_MOST_SETTLED = 32  # In variables. Newton's method takes too much code for more.
_LINEAR = 1e-4  # A secant and a slope agree to this share if the rate is linear.
# The parts that have an entry for each variable.
_OWNED: tuple[parts.Role, ...] = ("equations", "shifted", "varied", "noise", "reset")


class Links:
    """`unread` are the variables that only accumulate. `followers` are read by nothing else, and relax linearly."""

    def __init__(self, trying: Trying) -> None:
        self.trying, system, n = trying, trying.system, trying.system.size
        self.feels = (self._slopes(np.arange(_BASES), _WIDE) != 0).any(axis=0)  # Entry [i, j]: j feels i.
        self.unread, self.followers = Positions(), Positions()
        ends = ~(self.feels & ~np.eye(n, dtype=bool)).any(axis=1) & ~system.space.angles
        if n > 1 and ends.any() and (readers := self._readers()):
            self.unread = _peeled(readers, ~system.space.angles, ())
            others = [each - {i} for i, each in enumerate(readers)]
            if not (system.traits.resets or system.traits.delayed or system.traits.noisy):
                self.followers = _peeled(others, self._relaxes() & ~system.space.angles, self.unread)

    def _slopes(self, rows: np.ndarray, share: float) -> np.ndarray:
        """A transposed Jacobian near the start of each of these probes, from changes by this share."""
        trying, n = self.trying, self.trying.system.size
        bases = trying.sizes[rows, None] * np.random.RandomState(0).uniform(0.5, 1, (len(rows), 1, n))
        states = bases * (1 + share * np.eye(n + 1, n, -1))
        found = trying.rates("equations", rows.repeat(n + 1))(states.reshape(-1, n)).reshape(-1, n + 1, n)
        return (found[:, 1:] - found[:, :1]) / (share * bases[:, 0, :, None])

    @functools.cached_property
    def _jacobians(self) -> np.ndarray:
        return self._slopes(np.arange(_POINTS).repeat(_STATES), _NARROW)

    def _relaxes(self) -> np.ndarray:
        """The variables whose own rate is linear in them, and damps them."""
        if self.trying.system.size > _MOST_SETTLED:
            return np.zeros(self.trying.system.size, bool)
        secants = self._slopes(np.arange(_POINTS).repeat(_STATES), _WIDE)
        slope, secant = (np.diagonal(x, axis1=1, axis2=2) for x in (self._jacobians, secants))
        damps = np.abs(secant) < 1 if self.trying.system.traits.discrete else secant < 0
        return (damps & (np.abs(slope - secant) <= _LINEAR * np.abs(secant))).all(axis=0)

    def _readers(self) -> list[set[int]] | None:
        """For each variable, those whose equations read it. -1 stands for a condition, a section or a constraint.

        A new state that is the old one plus something else does not read it. One that forgets it counts as reading it.
        """
        trying, system, n = self.trying, self.trying.system, self.trying.system.size
        chosen = [part for part in trying.findings.parts if part.role in (*_OWNED, "trigger", "section", "kept")]
        low, high = trying.grid.box()[:, : len(trying.grid.params)]

        def values(t: Array, u: Array, params: Array) -> Array:  # A factor that is fixed at zero reads nothing.
            return parts.joined(chosen)(t, u, jnp.where(low == high, low, params))

        try:
            with precision(np.dtype(np.float64)):
                results = flatten(values, *(jax.ShapeDtypeStruct(x.shape, np.float64) for x in trying.findings.shapes))
        except UnsupportedError:
            return None
        reads = inputs_read(results, 1)
        readers, nodes = [set[int]() for _ in range(n)], iter(results)
        for part in chosen:
            is_state = part.role == "reset" or (system.traits.discrete and part.role in _OWNED)
            for j, node in zip(range(part.size), nodes, strict=False):
                bits = reads[node]
                if is_state:
                    bits = bits & ~(1 << j) if _adds_to(node, 1 << j, reads) else bits | 1 << j
                for i in (i for i in range(bits.bit_length()) if bits >> i & 1):
                    readers[i].add(j if part.role in _OWNED else -1)
        return readers

    def driven(self, unread: Positions) -> bool:
        """Whether some variables don't feel the others. Those that only accumulate or follow are left out."""
        rest = np.setdiff1d(np.arange(len(self.feels)), [*unread, *self.followers])
        links = self.feels[np.ix_(rest, rest)] + np.eye(len(rest))
        for _ in range(len(rest).bit_length()):  # Each turn doubles the length of the paths.
            links = np.minimum(links @ links, 1)
        return not links.all()

    def slow(self, system: System, normals: np.ndarray, periods: np.ndarray) -> tuple[bool, Positions]:
        """Whether the Jacobian has a slow eigenvalue at all the states of some point, and the followers that are slow.

        Eigenvalues across constraints with these `normals` don't count, and nor do those that must be zero. The
        forcing counts as a rate, and has these `periods` at the probes.
        """
        traits, structure = system.traits, system.structure
        if traits.delayed or traits.aperiodic or system.size > _MOST_SETTLED:
            return False, ()
        jacobians, read = self._jacobians - traits.discrete * np.eye(system.size), ~system.unread
        sound = np.isfinite(jacobians).all(axis=(1, 2))
        along = np.eye(system.size)
        along = scipy.linalg.null_space(np.vstack([normals, along[~read]])) if structure.zeros else along
        rates = np.sort(np.abs(np.linalg.eigvals(along.T @ np.where(sound[:, None, None], jacobians, 0) @ along)))
        fastest = np.fmax(np.maximum(rates[:, -1], traits.discrete), 2 * np.pi / periods[:_POINTS].repeat(_STATES))

        def somewhere(rate: np.ndarray) -> bool:
            return bool((sound & (rate < _SLOW * fastest)).reshape(_POINTS, _STATES).all(axis=1).any())

        steady = system.space.angles & (np.abs(jacobians) < _SLOW**3).all(axis=(0, 1))  # They turn at a fixed rate.
        neutral = len(structure.totals) + int(steady.sum())
        filters = tuple(i for i in self.followers if somewhere(np.abs(jacobians[:, i, i])))
        slow = neutral < rates.shape[1] and somewhere(rates[:, neutral])
        return slow or bool(filters), filters if len(filters) < read.sum() else ()


def _adds_to(node: Node, bit: int, reads: dict[Node, int]) -> bool:
    """Whether the node is the variable with this bit, plus terms that don't read it."""
    while node.op in (Op.ADD, Op.SUB):
        first, second = (bool(reads[x] & bit) for x in node.args)
        if first == second or (second and node.op == Op.SUB):
            return False
        node = node.args[second]
    if node.op == Op.SELECT:
        return not reads[node.args[0]] & bit and all(_adds_to(x, bit, reads) for x in node.args[1:])
    return node.op == Op.INPUT and reads[node] == bit


def _peeled(readers: list[set[int]], eligible: np.ndarray, given: Positions) -> Positions:
    """The `eligible` variables that only the `given` ones read, then those that only all these read, and so on."""
    found = {*given}
    while more := {i for i in np.flatnonzero(eligible).tolist() if i not in found and readers[i] <= found}:
        found |= more
    return tuple(sorted(found - {*given}))
