"""A rough model of how long a pass takes on the CPU and on cards. It is good to a factor of about two.

It reads no clock, so whatever is decided by it is the same in every run.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxscan.engines import Rating
from jaxscan.point import System

_DELAYS, _SWITCHES, _NOISE = 4, 2, 2  # About how many times longer a step takes with each of these.
# For each unit of `step_cost`: a core's seconds in float64, and a thread's instructions. Both are from the food chain.
_SECONDS, _INSTRUCTIONS = 1.6e-9, 45
_IN_FLOAT64 = 0.65  # The share of those instructions that a program in float64 gives to a card's float64 units.
# The seconds to compile for the CPU and for a card: for any program, and for each unit of `step_cost` up to _LOOPED,
# beyond which the code has loops.
_SIMD, _KERNEL, _LOOPED = np.array([3, 0.03]), np.array([2, 0.06]), 200
_SCANS = 10  # The program for float32 is kept on disk, so each scan is charged a tenth of its compilation.
_LEAST_FULL = 1 / 8  # A thread is no quicker on a card that is emptier than this.
# A sample misses the few slowest points. Those that take over n times the mean are taken to hold at least
# _UNSEEN / √n of the work, which is what they hold in the headline planes.
_UNSEEN = 0.3
_PATIENCES = 2.0 ** np.arange(0.5, 16, 0.5)  # In mean steps. These are tried.


def step_cost(system: System) -> int:
    """Roughly the operations in a step: those of each evaluation, for the state and each tangent."""
    features = system.traits.delayed, system.switched, system.traits.noisy
    factor = math.prod(itertools.compress((_DELAYS, _SWITCHES, _NOISE), features))
    evaluation = max(system.size, len(system.model.params) // 4) + system.size * system.rank // 16
    return factor * (1 if system.traits.discrete else 8) * evaluation * (1 + system.rank)


def core_seconds(system: System) -> float:
    """The time that a core takes for a step. A vector register holds twice as many numbers in float32."""
    return _SECONDS * step_cost(system) * system.dtype.itemsize / 8


class Load(NamedTuple):
    """The work of one pass."""

    system: System
    points: float
    steps: np.ndarray  # Those of a random sample of the points.

    def compiling(self, on_card: bool) -> float:
        """The seconds that it takes to compile. A card is checked against the CPU's code, so it needs both."""
        on_cpu = _SIMD / (_SCANS if self.system.sifts else 1)
        return float((on_cpu + on_card * _KERNEL) @ [1, min(step_cost(self.system), _LOOPED)])

    def on_cpu(self, cores: int) -> float:
        """The seconds on the CPU alone, without compiling. The same holds for the methods below."""
        return self.points * self.steps.mean() * core_seconds(self.system) / cores

    def on_cards(self, cards: Sequence[Rating]) -> float:
        """The seconds on the cards alone, without the wait for the slowest points."""
        return self.points * self.steps.mean() * self._card_seconds(cards)

    def shared(self, cards: Sequence[Rating], cores: int) -> tuple[float, float]:
        """The least seconds if the CPU computes the slow points afresh, and the `Pass.patience` that gives them.

        A card's thread is far slower than a CPU's lane. So the longer a card keeps its points, the longer it waits for
        the last of them, but the less is left to the CPU.
        """
        step, mean, double = self._card_seconds(cards), self.steps.mean(), self.system.dtype == np.float64
        threads = sum((double and card.enough) or card.threads for card in cards)
        patience = np.ceil(mean * _PATIENCES)
        wait = patience * step * np.clip(self.points, _LEAST_FULL * threads, threads)
        kept = self.points * np.minimum(self.steps, patience[:, None]).mean(axis=1) * step
        left = (self.steps * (self.steps > patience[:, None])).mean(axis=1) / mean
        seconds = wait + np.maximum(kept, np.maximum(left, _UNSEEN / np.sqrt(_PATIENCES)) * self.on_cpu(cores))
        return float(seconds.min()), float(patience[seconds.argmin()])

    def _card_seconds(self, cards: Sequence[Rating]) -> float:
        """The time that the cards take for a step, when they are full."""
        share = _IN_FLOAT64 * (self.system.dtype == np.float64)
        able = [card for card in cards if card.float64 or not share]
        rate = sum(1 / ((1 - share) / card.float32 + (share and share / card.float64)) for card in able)
        return _INSTRUCTIONS * step_cost(self.system) / rate if rate else np.inf
