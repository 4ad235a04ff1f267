"""Gather an orbit's exponents and their errors over a window of time, on which it is judged if it doesn't repeat.

A window has about 16 blocks, whose scatter gives the errors (the method of batch means). If it leaves the question
open, it is thrown away as a transient, and the next one is twice as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import System, larger, pick, when
from jaxscan.point.classify import envelope, summary
from jaxscan.point.classify.envelope import Envelope
from jaxscan.point.classify.summary import Growth, Summary
from jaxscan.point.observers import Swing

BLOCKS = 16
_PEDESTAL = 0.15  # The weight at a block's ends, where that in its middle is 1. See `Block`.


class Block(NamedTuple):
    """Sums over one block, with a weight w that falls linearly from 1 in the middle to `_PEDESTAL` at the ends.

    Growth is a random walk plus a bounded wobble along the orbit. Plain sums would count the wobble once per block,
    although it enters the window's total only once, and so double the error of a system like Lorenz's. The taper
    averages the wobble out, and the pedestal leaves about the right amount of it.
    """

    length: Array  # In the window's units, and without the weight.
    time: Array  # Σ w dt over the rounds, each of which lasts dt.
    squared_time: Array  # Σ w² dt.
    growth: Growth  # Σ w dG, where dG is the growth in a round.

    def add(self, piece: Summary, progress: Array, planned: Array) -> "Block":
        middle = (self.length + progress / 2) / planned
        weight = _PEDESTAL + (1 - _PEDESTAL) * larger(1 - jnp.abs(2 * middle - 1), 0)
        growth = jax.tree.map(lambda total, g: total + weight * g, self.growth, piece.growth)
        time = weight * piece.time
        return Block(self.length + progress, self.time + time, self.squared_time + weight * time, growth)


class Tally(NamedTuple):
    """The running mean and sum of squares of the blocks' rates (Welford, 1962).

    A block's rate is Σ w dG / Σ w dt. It is weighted by the block's effective time, (Σ w dt)² / Σ w² dt.
    """

    blocks: Array  # How many blocks were added.
    time: Array  # The sum of their effective times.
    mean: Growth
    squares: Growth  # The weighted sum of the squared deviations from the mean.

    def add(self, block: Block) -> "Tally":
        time = block.time * (block.time / block.squared_time)
        total = self.time + time
        offset = jax.tree.map(lambda g, mean: g / block.time - mean, block.growth, self.mean)
        mean = jax.tree.map(lambda mean, d: mean + d * (time / total), self.mean, offset)
        squares = jax.tree.map(lambda s, d: s + (d * time) * (d * self.time) / total, self.squares, offset)
        return Tally(self.blocks + 1, total, mean, squares)

    def errors(self, time: Array) -> Growth:
        """The standard errors σ of the growth over this `time`: σ² = time × squares / (blocks - 1)."""
        return jax.tree.map(lambda squares: jnp.sqrt(squares * time / (self.blocks - 1)), self.squares)


class Window(NamedTuple):
    length: Array  # A time, or a number of steps.
    left: Array  # In the same units.
    block: Block  # The block under way.
    tally: Tally  # The finished blocks.
    early: Summary  # The first half.
    late: Summary  # The second half.
    tail: Growth  # The last quarter.
    envelopes: tuple[Envelope, Envelope, Envelope]  # Over the last window, the first half and the second half.
    closest: Array  # Each trial's closest return, as a share of the orbit's extent. This is the largest of those.
    recurred: Array  # The orbit sat on a cycle or a fixed point for two trials in a row.
    revived: Array  # The variables that had to be lifted off zero.
    steepness: tuple[Array, Array]  # The least and the greatest of the trials' `phases.steepness`.
    strayed: Array  # In some trial, an error grew gross after a close approach. See `Magnified.strayed`.
    premature: Array  # Its first half ended before the onset.

    def whole(self, system: System) -> Summary:
        return self.early.join(system, self.late)


def begin(system: System, length: Array) -> Window:
    blank = summary.empty(system)
    zero, none = blank.time, blank.growth
    block, tally = Block(zero, zero, zero, none), Tally(zero, zero, none, none)
    no, unknown = jnp.zeros(system.size, bool), envelope.empty(system)
    seen = zero, jnp.array(False), no, (zero + jnp.inf, zero), jnp.array(False), jnp.array(False)
    return Window(length, length, block, tally, blank, blank, none, (unknown,) * 3, *seen)


def following(system: System, window: Window, length: Array) -> Window:
    """A new window of this `length`, which keeps the envelope of `window` to compare its own with."""
    (_, early, late), new = window.envelopes, begin(system, length)
    return new._replace(envelopes=(early.join(late).since(window.whole(system).growth.tangents), *new.envelopes[1:]))


def extend(system: System, window: Window, piece: Summary, swing: Swing, progress: Array) -> Window:
    middle = (window.left - progress / 2) / window.length  # The share that is left, half way along the piece.
    before, early, late = window.envelopes
    growth = window.early.growth.tangents + window.late.growth.tangents + piece.growth.tangents
    latest = envelope.of_round(system, growth, swing)
    window = window._replace(
        left=window.left - progress,
        block=window.block.add(piece, progress, window.length / BLOCKS),
        early=pick(middle > 0.5, window.early.join(system, piece), window.early),
        late=pick(middle > 0.5, window.late, window.late.join(system, piece)),
        tail=pick(middle < 0.25, jax.tree.map(jnp.add, window.tail, piece.growth), window.tail),
        envelopes=(before, *pick(middle > 0.5, (early.join(latest), late), (early, late.join(latest)))),
    )

    def close(window: Window) -> Window:
        return window._replace(block=jax.tree.map(jnp.zeros_like, window.block), tally=window.tally.add(window.block))

    # The window's last block counts only if it is half full. A shorter remnant may lie within one spike, and its rate
    # would swamp the scatter.
    full = window.block.length + progress / 2 >= window.length / BLOCKS * jnp.where(window.left <= 0, 0.5, 1)
    return when(full & (window.block.time > 0), close, window)
