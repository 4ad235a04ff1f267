"""An orbit's first symbols as the digits of an integer (Barrio, Shilnikov and Shilnikov, IJBC 22, 2012)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.model import Section, forcing_period, height
from jaxscan.point import Arc, Segment, System, pick, when
from jaxscan.point.observers.signals import OfSignal, Zigzag, locate
from jaxscan.variables import BLANK, Variable

_NONE = -1  # The value where there is no sequence.
_AT_REST = 256  # An orbit rests if it has not moved in so many steps.
_PATIENCE = 16384  # It has no more symbols if it has had none in so many steps.


class Word(NamedTuple):
    digits: Array  # The symbols as a whole number.
    length: Array
    first: Array  # The signal's value at the first of them.
    seen: Array  # How many symbols the orbit has had, with those that were left out.


class Reading(NamedTuple):
    word: Word
    zigzag: Zigzag  # Of the signal.
    clock: Array  # The time since the last whole forcing period, if those give the symbols.
    idle: Array  # The steps since the last symbol.
    still: Array  # The steps since the state last moved.
    side: Array  # The symbol of the last place that was clear of the borders.
    sure: Array  # The orbit is in such a place, or has never been on another side.
    wavered: Array  # It has been on another side.
    keep: Array  # See `Observer.keep`.


class Kneading(OfSignal[Reading]):
    from_start = True

    @property
    def outputs(self) -> dict[str, Variable]:
        digits = {"symbols": self._option("symbols"), "alphabet": self.alphabet, BLANK: _NONE}
        return {self.name: Variable("kneading sequence", "int64", _NONE, attrs={"measurement": "kneading", **digits})}

    @property
    def alphabet(self) -> int:
        return len(self.request.options["borders"]) + 1

    def _option(self, name: str) -> int:
        return self.request.options[name]

    def empty(self, system: System) -> Reading:
        zero, no = system.zeros(), jnp.array(False)
        word = Word(zero, zero, zero - jnp.inf, zero)
        return Reading(word, Zigzag.begin(system), zero, zero, zero, zero + _NONE, no, no, zero + 1)

    def carry_over(self, system: System, state: Reading) -> Reading:
        return state

    def join(self, earlier: Reading, later: Reading) -> Reading:
        return later

    def keep(self, updated: Reading) -> Array:
        return updated.keep

    def _complete(self, word: Word) -> Array:
        return (word.length >= self._option("symbols")) & (word.seen >= self._option("skip") + self._option("search"))

    def wants_more(self, state: Reading) -> Array:
        return ~self._complete(state.word) & (state.still < _AT_REST) & (state.idle < _PATIENCE)

    def value(self, segment: Segment, u: Array) -> Array:
        """A flow's angle has a sign, so it is taken in the turn around zero."""
        system = segment.system
        return super().value(segment, u if self.index is None or system.traits.discrete else system.space.wrap(u, 0.5))

    def update(self, state: Reading, segment: Segment) -> Reading:
        state = state._replace(keep=jnp.ones_like(state.keep))
        return when(~self._complete(state.word), functools.partial(self._read, segment), state)

    def _read(self, segment: Segment, state: Reading) -> Reading:
        arcs, before, at = self.arcs(segment), state.word.seen, self.request.options["at"]
        for arc in arcs:
            on_surface = isinstance(at, Section) or at == "iterates"
            state = self._at_surface(segment, arc, state) if on_surface else self._at_turns(segment, arc, state)
        first, noise = segment.states()[0] - segment.arc.start, segment.point.noise(segment.arc.end)
        stays = jnp.all(~segment.moves & (jnp.abs(first) <= noise) & (noise < jnp.inf))
        still = jnp.where(stays, state.still + len(arcs), 0)
        idle = jnp.where(state.word.seen > before, 0, state.idle + len(arcs))
        below, above = (self._symbol(segment, arcs[-1].end + sign * self.noise(segment)) for sign in (-1, 1))
        clear = below == above
        wavered = state.wavered | (clear & (state.side != _NONE) & (state.side != below))
        side = jnp.where(clear, below, state.side)
        sure = clear | (~wavered & (side != _NONE))
        return state._replace(idle=idle, still=still, side=side, sure=sure, wavered=wavered)

    def _at_turns(self, segment: Segment, arc: Arc, state: Reading) -> Reading:
        at, word, zigzag = self.request.options["at"], state.word, state.zigzag
        for value in [arc.end] if segment.system.traits.discrete else [arc.turning(), arc.end]:
            (_, low, high), (zigzag, top, bottom) = zigzag, zigzag.add(value, self.noise(segment))
            due = {"maxima": top, "minima": bottom, "peaks": (top & (high > 0)) | (bottom & (low < 0))}[at]
            word = pick(due, self._append(segment, word, jnp.where(top, high, low)), word)
        return state._replace(word=word, zigzag=zigzag, keep=self.keep_to_turn(segment, arc))

    def _at_surface(self, segment: Segment, arc: Arc, state: Reading) -> Reading:
        system, params, at = segment.system, segment.point.params, self.request.options["at"]
        if system.traits.discrete:
            return state._replace(word=self._append(segment, state.word, arc.end))
        if isinstance(at, Section):
            shift = system.space.wrap(segment.arc.start) - segment.arc.start
            level = segment.arc.of(lambda u: height(system.model, at, u + shift, params))
            found = locate(segment, level, at.direction, jnp.any(segment.moves))
            due = found.passed & segment.flows & jnp.any(segment.moves)
        else:  # The symbol is taken a little early, and so always before a kick at phase zero.
            period, h = forcing_period(system.model, params), segment.length
            late = state.clock - period * (1 - system.eps**0.6)
            found = locate(segment, Arc(late, late + h, h, h), 1, jnp.array(True))
            due = late + h >= 0
            state = state._replace(clock=state.clock + h - jnp.where(due, period, 0))
        word = pick(due, self._append(segment, state.word, arc.at(found.at)), state.word)
        return state._replace(word=word, keep=found.keep)

    def _symbol(self, segment: Segment, value: Array) -> Array:
        """NaN has no symbol, and spoils the word."""
        borders = (self.level(segment, border) for border in self.request.options["borders"])
        return sum((value > border for border in borders), 0 * value)

    def _append(self, segment: Segment, word: Word, value: Array) -> Word:
        """While the search lasts, the word begins again at each value that is the greatest so far."""
        position = word.seen - self._option("skip")
        again = (position >= 0) & (position < self._option("search")) & (value > word.first)
        word = pick(again, Word(0, 0, value, word.seen), word)  # type: ignore[arg-type]
        longer = word._replace(
            digits=self.alphabet * word.digits + self._symbol(segment, value), length=word.length + 1
        )
        word = pick((position >= 0) & (word.length < self._option("symbols")), longer, word)
        return word._replace(seen=word.seen + 1)

    def finish(self, system: System, state: Reading, time: Array) -> dict[str, Array]:
        digits, length = state.word.digits, state.word.length
        rests = (state.still >= _AT_REST) & state.sure
        if self._option("search"):  # The attractor is the resting place, whatever came before it.
            digits, length = pick(rests, (0, 0), (digits, length))
        for position in range(self._option("symbols")):
            digits = jnp.where(position < length, digits, self.alphabet * digits + state.side)
        return {self.name: jnp.where((self._complete(state.word) | rests) & (digits >= 0), digits, _NONE)}
