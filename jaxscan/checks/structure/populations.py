"""Find the variables of a flow that can't change sign, although the model is not `positive`."""

import numpy as np

from jaxscan.checks.structure.trying import Rates
from jaxscan.point import System

_DECADES = 5  # Variables are tried at up to this many decades above and below their starts.


def keep_sign(system: System, rates: Rates, resets: Rates, sizes: np.ndarray, kept: np.ndarray) -> tuple[int, ...]:
    """The variables that nothing pushes below zero, and that would stay there if they all were zero.

    Each is set to zero in turn. The others are positive if they are still thought to be, and else of either sign. No
    reset may take such a variable to zero.
    """
    traits, n, random = system.traits, system.size, np.random.RandomState(0)
    if traits.positive or traits.jumps or not traits.adaptive:
        return ()
    sizes = sizes * 10 ** (_DECADES * random.uniform(-1, 1, sizes.shape) * random.rand(len(sizes), 1))
    signs, tried = random.choice([-1, 1], sizes.shape), np.arange(len(sizes))[:, None] % n == np.arange(n)

    def state() -> np.ndarray:
        return sizes * np.where(kept, 1, signs)

    def pushed() -> np.ndarray:
        emptied = (resets(state()).reshape(-1, n) <= 0).any(axis=0)
        return emptied | (tried & (rates(np.where(tried, 0, state())) < 0)).any(axis=0)

    kept = kept & ~system.space.angles
    while kept.any() and (lost := kept & pushed()).any():
        kept = kept & ~lost
    empty = kept
    while empty.any() and (fed := empty & (rates(np.where(empty, 0, state())) > 0).any(axis=0)).any():
        empty = empty & ~fed
    return tuple(np.flatnonzero(empty).tolist())
