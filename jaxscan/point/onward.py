"""Start an orbit where another one ended, as a sweep does. The functions take NumPy's arrays or JAX's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import System, larger, pick, stiffness
from jaxscan.point.classify import report
from jaxscan.point.classify.program import Classifier
from jaxscan.point.classify.state import State
from jaxscan.point.system import States
from jaxscan.regime import Reason, Regime

_NUDGE = 1e-6  # A share of the way from the last orbit's end to the user's start.
_MOST = 1e-3  # The largest share of its own size by which the nudge may change a variable, as in a deep trough.
_ECHO = 100  # An oscillation that is under so many nudges wide may be nothing but the nudge.
LEGACY = ("final_state", "minimum", "maximum", "extinct")  # The variables of a result that `legacy` takes.


def legacy(initial: States, end: States, low: States, high: States, extinct: States | bool = False) -> States:
    """What an orbit leaves to the next: its `end`, with zero for each variable that has died out."""
    xp = end.__array_namespace__()
    return xp.where(extinct | (xp.maximum(-low, high) < _NUDGE * abs(initial)), 0, end)


def start(system: System, initial: States, left: States) -> States:
    """The start after an orbit that `left` this state, moved a little towards the user's `initial`.

    Without that, a species that has died out could never return, and an orbit that has converged to the last bit would
    never notice an instability. The direction keeps to any plane that holds both states. So a species that was left out
    stays out, oscillators that began in step stay so, and a conserved sum keeps its value. An orbit that is lost leaves
    NaN, and the next one begins afresh.
    """
    xp, space = left.__array_namespace__(), system.space
    step = max(_NUDGE, 100 * system.eps) * space.difference(initial, left)
    most = xp.where((left == 0) | space.angles, xp.inf, _MOST * abs(left))
    return xp.where(xp.all(xp.isfinite(left)), left + xp.clip(step, -most, most), initial)


def _unless_nudged(system: System, state: State, nudge: Array) -> State:
    """Right on a bifurcation, a nudge from rest neither grows nor decays. It passes for a tiny cycle or torus."""
    whole, cycle, verdict = state.window.whole(system), state.search.cycle, state.verdict
    periodic, torus = state.regime == Regime.PERIODIC, state.regime == Regime.QUASIPERIODIC
    neutral = jnp.sum(jnp.abs(whole.growth.tangents) < 1, dtype=system.dtype)
    unexplained = (neutral > system.traits.zero_exponents + torus.astype(system.dtype)) | (neutral == system.rank)
    doubtful = (periodic | torus) & unexplained & (jnp.max(whole.range.width) < _ECHO * nudge)
    of_cycle = verdict._replace(exponents=cycle.exponents, errors=cycle.errors, extinct=cycle.extinct)
    undecided = state._replace(
        regime=system.zeros() + Regime.UNDECIDED,
        verdict=pick(periodic, of_cycle, verdict)._replace(reason=system.zeros() + Reason.UNSETTLED),
        search=state.search._replace(cycle=cycle._replace(confirmations=system.zeros())),
    )
    return pick(doubtful, undecided, state)


class Passage(NamedTuple):
    classified: State
    nudge: Array  # The largest change that `start` made to a variable.
    skipped: Array  # An earlier point of the chain was given up.


class Onward:
    """The classifier, for a point that starts where the one before it in its chain ended.

    Its inputs have that point's `legacy` after the start, and its outputs have its own before the final time. A point
    that is given up for a stiff solver leaves infinity, and the rest of the chain is then given up at once.
    """

    def __init__(self, classifier: Classifier) -> None:
        self.classifier, self.system, self.dtype = classifier, classifier.system, classifier.dtype
        size, params = self.system.size, len(self.system.model.params)
        reported = sum(report.width(self.system, variable) for variable in report.variables(self.system).values())
        self.inputs, self.link = classifier.inputs + size, (reported, params + size, size)

    def init(self, inputs: Array) -> Passage:
        size = self.system.size
        params, initial, left, limits = jnp.split(inputs, np.cumsum([len(self.system.model.params), size, size]))
        u = start(self.system, initial, left)
        state, plain = (self.classifier.init(jnp.concatenate([params, each, limits])) for each in (u, initial))
        # Extinction and divergence are judged against the user's start, as in any other scan.
        search = state.search._replace(peak=larger(state.search.peak, plain.search.peak))
        state = state._replace(point=state.point._replace(start=initial), search=search)
        return Passage(state, jnp.max(jnp.where(jnp.isfinite(left), jnp.abs(u - left), 0)), left[0] == jnp.inf)

    def advance(self, state: Passage) -> Passage:
        return state._replace(classified=self.classifier.advance(state.classified))

    def done(self, state: Passage) -> Array:
        return self.classifier.done(state.classified) | state.skipped

    def finish(self, state: Passage) -> Array:
        row = self.classifier.finish(_unless_nudged(self.system, state.classified, state.nudge))
        values = report.unpack(self.system, row)  # type: ignore[arg-type]
        left = legacy(state.classified.point.start, *(jnp.asarray(values[name]) for name in LEGACY))
        time = jnp.where(state.skipped, stiffness.GIVEN_UP, row[-1])
        if self.classifier.hands_over:
            left = jnp.where(time == stiffness.GIVEN_UP, jnp.inf, left)
        return jnp.concatenate([row[:-1], left, time[None]])
