"""Judge an orbit that doesn't repeat, from its exponents and their errors over a window of time.

A window has about 16 blocks, whose scatter gives the errors. If it leaves the question open, it is thrown away as a
transient, and the next one is twice as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import extinction, stretch
from jaxscan.point.cycles import Search
from jaxscan.point.stretch import Growth, Stretch
from jaxscan.point.system import Point, System, larger, pick, when
from jaxscan.regime import Regime

BLOCKS = 16
_SURE = 4  # standard errors from zero that give an exponent a sign
_STRETCHED = 15  # e-folds that a chaotic window must show; shear and intermittent bursts can give a few


class Block(NamedTuple):
    """Sums with a weight that tapers towards the block's ends.

    Growth is a random walk plus a bounded wobble along the orbit. Plain sums would count the wobble once per block,
    although it enters the window's total only once, and so double the error of a system like Lorenz's. The taper
    averages it out, except for a pedestal that leaves about the right amount.
    """

    length: Array
    time: Array
    squared_time: Array
    growth: Growth

    def add(self, piece: Stretch, progress: Array, planned: Array) -> "Block":
        middle = (self.length + progress / 2) / planned
        weight = 0.15 + 0.85 * larger(1 - jnp.abs(2 * middle - 1), 0)
        growth = jax.tree.map(lambda total, g: total + weight * g, self.growth, piece.growth)
        time = weight * piece.time
        return Block(self.length + progress, self.time + time, self.squared_time + weight * time, growth)


class Tally(NamedTuple):
    """Welford's running mean and sum of squares of the blocks' rates, weighted by their effective times."""

    blocks: Array
    time: Array
    mean: Growth
    squares: Growth

    def add(self, block: Block) -> "Tally":
        time = block.time * (block.time / block.squared_time)
        total = self.time + time
        offset = jax.tree.map(lambda g, mean: g / block.time - mean, block.growth, self.mean)
        mean = jax.tree.map(lambda mean, d: mean + d * (time / total), self.mean, offset)
        squares = jax.tree.map(lambda s, d: s + (d * time) * (d * self.time) / total, self.squares, offset)
        return Tally(self.blocks + 1, total, mean, squares)

    def errors(self, time: Array) -> Growth:
        """The standard errors of the growth over this much time."""
        return jax.tree.map(lambda squares: jnp.sqrt(squares * time / (self.blocks - 1)), self.squares)


class Window(NamedTuple):
    length: Array
    left: Array
    block: Block
    tally: Tally
    early: Stretch
    late: Stretch
    tail: Growth  # over the last quarter
    closest: Array  # the nearest that the orbit came to an anchor, as a share of its extent
    recurred: Array  # it sat on a cycle or a fixed point for a whole leg
    revived: Array  # variables that had to be lifted off zero

    @property
    def whole(self) -> Stretch:
        return self.early.join(self.late)


def begin(system: System, length: Array) -> Window:
    blank = stretch.empty(system)
    zero, none = blank.time, blank.growth
    block, tally = Block(zero, zero, zero, none), Tally(zero, zero, none, none)
    no = jnp.zeros(system.size, bool)
    return Window(length, length, block, tally, blank, blank, none, zero + 1, jnp.array(False), no)


def extend(window: Window, piece: Stretch, progress: Array) -> Window:
    middle = (window.left - progress / 2) / window.length  # the share of the window that is left, half way along
    early, late = pick(middle > 0.5, (window.early.join(piece), window.late), (window.early, window.late.join(piece)))
    window = window._replace(
        left=window.left - progress,
        block=window.block.add(piece, progress, window.length / BLOCKS),
        early=early,
        late=late,
        tail=pick(middle < 0.25, jax.tree.map(jnp.add, window.tail, piece.growth), window.tail),
    )

    def close(window: Window) -> Window:
        return window._replace(block=jax.tree.map(jnp.zeros_like, window.block), tally=window.tally.add(window.block))

    full = (window.block.length + progress / 2 >= window.length / BLOCKS) | (window.left <= 0)
    return when(full & (window.block.time > 0), close, window)


class Verdict(NamedTuple):
    regime: Array
    final: Array  # a longer window would not change it
    exponents: Array
    errors: Array
    extinct: Array


def judge(system: System, point: Point, window: Window, search: Search, u: Array, own: Array, first: Array) -> Verdict:
    """What the window shows, for an orbit that has not settled. `own` marks the exponents that count."""
    whole, early, late = window.whole, window.early, window.late
    errors = window.tally.errors(whole.time)
    drifting = jnp.abs(whole.growth.levels) > 5 * errors.levels + 1
    falling, rising = drifting & (whole.growth.levels < 0), drifting & (whole.growth.levels > 0)
    extinct = extinction.extinct(system, point, u, late, search.peak, search.atol, falling) & ~rising
    declining = whole.growth.levels < -5 * errors.levels - 0.3
    extinct |= extinction.dwindling(system, point, u, late, search.peak, declining)
    fading = (falling | extinction.faint(system, late, search.peak)) & ~extinct

    def spectrum(growth: Growth) -> Array:
        if not system.model.positive:
            return growth.tangents
        return jnp.where(jnp.any(falling | (extinct & (u != 0))), growth.tangents, growth.relative)

    total, error = spectrum(whole.growth), spectrum(errors)
    first_half, second_half = spectrum(early.growth), spectrum(late.growth)
    sound = (window.tally.blocks >= BLOCKS / 2) & ~window.recurred & ~jnp.any(rising | (window.revived & ~extinct))

    def count(mask: Array) -> Array:
        return jnp.sum(own & mask, dtype=system.dtype)

    # Chaos stretches all the time, and by more than the orbit's own growth explains.
    bound = larger(_SURE * error, _STRETCHED)
    swelling = jnp.max(larger(jnp.log(late.width / early.width), 0))
    throughout = (first_half > 3) & (second_half > 3 + swelling) & (spectrum(window.tail) > 0)
    positive, negative = count((total > bound) & throughout), count(total < -bound)
    unsigned = count(jnp.abs(total) <= bound)
    # A discontinuous field kicks tangents in a way that its derivative doesn't show. The sign is a missing zero.
    chaos = sound & (positive > 0) & ((unsigned > 0) | (negative == 0) | (not system.autonomous))
    chaos &= not system.is_flow or system.size >= 2 + system.autonomous  # Poincaré and Bendixson
    if system.rank < system.size:  # then an absent variable's rate of invasion can't be told from chaos
        chaos &= ~jnp.any(extinction.absent(system, point))
    hyper = (positive > 1) & (system.exponents > 1)
    clear = (positive > 1) | (count(own) - positive - negative <= system.autonomous)

    # On a torus, growth stays bounded, the extent stays the same, and the orbit fills the gaps between its near
    # returns. A slow approach to a cycle shares the first two, but its returns are too close to carry it anywhere.
    swing = jnp.minimum(1.5 + 0.5 * error, 5)
    level = (jnp.abs(total) < swing) & (jnp.abs(first_half) < swing) & (jnp.abs(second_half) < swing)
    shift = larger(jnp.abs(late.low - early.low), jnp.abs(late.high - early.high))
    steady = jnp.all((shift <= 0.05 * whole.width + 1e-6 * whole.top) | extinct | (system.circles > 0))
    torus = sound & steady & (count(level) > system.autonomous) & (count(~level & ~(total < 0)) == 0)
    torus &= window.closest * whole.laps > 4

    regime = jnp.where(torus, Regime.QUASIPERIODIC, Regime.UNDECIDED)
    regime = jnp.where(chaos, jnp.where(hyper, Regime.HYPERCHAOTIC, Regime.CHAOTIC), regime)
    final = ((chaos & clear) | (torus & ~first)) & ~jnp.any(fading)
    return Verdict(regime.astype(system.dtype), final, total / whole.time, error / whole.time, extinct)
