"""Find the variables of a flow that can't change sign, although the model is not `positive`."""

import numpy as np

from jaxscan.checks.structure.trying import Trying

_DECADES = 5  # Variables are tried at up to this many decades above and below their starts.


def keep_sign(trying: Trying, final: Trying) -> tuple[int, ...]:
    """The variables that nothing pushes below zero, and that would stay there if they all were zero.

    Each is set to zero in turn. The others are positive if they are still thought to be, and else of either sign. No
    reset may take such a variable to zero. An input may feed it, unless that is still so in the `final` equations.
    """
    system, sizes, kept = trying.system, trying.sizes, trying.start.max(axis=0) >= 0
    rates, resets, at_last = trying.rates("equations"), trying.rates("reset"), final.rates("equations")
    traits, n, random = system.traits, system.size, np.random.RandomState(0)
    if traits.positive or traits.jumps or not traits.adaptive:
        return ()
    sizes = sizes * 10 ** (_DECADES * random.uniform(-1, 1, sizes.shape) * random.rand(len(sizes), 1))
    signs, tried = random.choice([-1, 1], sizes.shape), np.arange(len(sizes))[:, None] % n == np.arange(n)

    def state() -> np.ndarray:
        return sizes * np.where(kept, 1, signs)

    def pushed() -> np.ndarray:
        emptied = (resets(state()).reshape(-1, n) <= 0).any(axis=0)
        at_zero = np.where(tried, 0, state())
        return emptied | (tried & ((rates(at_zero) < 0) | (at_last(at_zero) < 0))).any(axis=0)

    kept = kept & ~system.space.angles
    while kept.any() and (lost := kept & pushed()).any():
        kept = kept & ~lost
    empty = kept
    while empty.any() and (fed := empty & (at_last(np.where(empty, 0, state())) > 0).any(axis=0)).any():
        empty = empty & ~fed
    return tuple(np.flatnonzero(empty).tolist())
