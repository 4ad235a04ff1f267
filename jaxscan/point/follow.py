"""Start an orbit where the one before it ended, for `follow=`. The functions take NumPy's arrays or JAX's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import Limits, Status, System, pick, rows
from jaxscan.point.classify.program import Classifier, State
from jaxscan.regime import Reason, Regime
from jaxscan.space import States

_NUDGE = 1e-6  # The nudge moves the start by this share of the way from the last orbit's end to the user's start.
# The largest share of a variable's own size by which the nudge may change it. It matters in a deep trough.
_MOST = 1e-3
_ECHO = 100  # In nudges. A neutral oscillation with a smaller range may be nothing but the nudge itself.
ENDING = ("final_state", "minimum", "maximum", "extinct")  # The variables of a result that `handed_state` takes.


def handed_state(initial: States, end: States, low: States, high: States, extinct: States | bool = False) -> States:
    """What an orbit hands to the next: its `end`, with zero for each variable that has died out."""
    xp = end.__array_namespace__()
    return xp.where(extinct | (xp.maximum(-low, high) < _NUDGE * abs(initial)), 0, end)


def start(system: System, initial: States, previous: States) -> States:
    """The start after an orbit that handed on the `previous` state, moved a little towards the user's `initial`.

    Without that, a species that has died out could never return, and an orbit that has converged to the last bit would
    never notice an instability. The direction keeps to any plane that holds both states. So a species that was left out
    stays out, oscillators that began in step stay so, and a conserved sum keeps its value.
    """
    xp, space = previous.__array_namespace__(), system.space
    step = max(_NUDGE, 100 * system.eps) * space.difference(initial, previous)
    most = xp.where((previous == 0) | space.angles, xp.inf, _MOST * abs(previous))
    return previous + xp.clip(step, -most, most)


def _unless_nudged(system: System, state: State, nudge: Array) -> State:
    """Make a point `undecided` if its cycle or torus may be only the nudge.

    Right on a bifurcation, a nudge from rest neither grows nor decays, and so passes for a tiny oscillation.
    """
    whole, cycle, verdict = state.window.whole(system), state.search.cycle, state.verdict
    periodic, torus = state.regime == Regime.PERIODIC, state.regime == Regime.QUASIPERIODIC
    neutral = jnp.sum(jnp.abs(whole.growth.tangents) < 1, dtype=system.dtype)
    unexplained = (neutral > system.traits.zero_exponents + torus.astype(system.dtype)) | (neutral == system.rank)
    doubtful = (periodic | torus) & unexplained & (jnp.max(system.read(whole.range.width)) < _ECHO * nudge)
    of_cycle = verdict._replace(exponents=cycle.exponents, errors=cycle.errors, extinct=cycle.extinct)
    undecided = state._replace(
        regime=system.zeros() + Regime.UNDECIDED,
        verdict=pick(periodic, of_cycle, verdict)._replace(reason=system.zeros() + Reason.UNSETTLED),
        search=state.search._replace(cycle=cycle._replace(confirmations=system.zeros())),
    )
    return pick(doubtful, undecided, state)


class Followed(NamedTuple):
    classified: State
    nudge: Array  # The largest change that `start` made to a variable.
    skipped: Array  # An earlier point on the path that is followed was given up.


class Following:
    """The classifier, for a point that starts where the previous one ended, if that one's status is `COMPLETE`.

    If the previous point was given up, this one is given up at once, since its start is not yet known. After any other
    status it begins at the user's start.
    """

    def __init__(self, classifier: Classifier) -> None:
        system = classifier.system
        self.classifier, self.system, self.dtype = classifier, system, system.dtype
        source, target = rows.outputs(system)[rows.HANDED_STATE], rows.inputs(system)["previous state"]
        self.inputs, self.link = self.classifier.inputs, (source.start, target.start, system.size + 1)

    def init(self, inputs: Array) -> Followed:
        params, initial, previous, status, limits = rows.inputs(self.system).split(inputs).values()
        u = jnp.where(status == Status.COMPLETE, start(self.system, initial, previous), initial)
        state = self.classifier.resume(params, initial, u, Limits(*limits))
        nudge = jnp.where(status == Status.COMPLETE, jnp.max(self.system.read(jnp.abs(u - previous))), 0)
        return Followed(state, nudge, jnp.isin(status, jnp.array(rows.HANDED_ON, self.dtype)))

    def advance(self, state: Followed) -> Followed:
        return state._replace(classified=self.classifier.advance(state.classified))

    def done(self, state: Followed) -> Array:
        return self.classifier.done(state.classified) | state.skipped

    def finish(self, state: Followed) -> Array:
        values = self.classifier.report(_unless_nudged(self.system, state.classified, state.nudge))
        values[rows.HANDED_STATE] = handed_state(state.classified.point.start, *(values[name] for name in ENDING))
        values[rows.STATUS] = jnp.where(state.skipped, Status.GIVEN_UP, values[rows.STATUS])
        return rows.outputs(self.system).join(self.system, values)
