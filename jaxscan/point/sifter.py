"""The pass in float32 of a scan with mixed precision. It labels clear chaos, and leaves all else to float64.

Such chaos is followed with a tolerance of 1e-5 anyway (see `classify/tolerance.py`), which float32 can hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import Status, System, rows
from jaxscan.point.classify import extinction, tolerance
from jaxscan.point.classify.program import Classifier, State
from jaxscan.regime import Regime

_PATIENT, _STRETCHES = 1 / 8, 3  # After this share of the window, an orbit must have stretched by this many e-folds.
_AT_PHASE_ZERO = 1e-4  # In forcing periods. An orbit that ends this close to a whole one can go on as if from a start.


def obstacle(system: System) -> str | None:
    """What keeps float32 from any point of this system, as words that complete "a model or scan with ..."."""
    obstacles = {
        "no adaptive solver": not system.traits.adaptive,
        "delays or noise": system.traits.delayed or system.traits.noisy,
        "jumps, kinks or pulses": system.switches is not None,
        "an input in time that is not periodic": system.traits.aperiodic or system.traits.late_input,
        "constraints": system.structure.constraints,
        "follow": system.follows,
        "averages or measurements": len(system.measurements) > 1,
    }
    return next((what for what, applies in obstacles.items() if applies), None)


class Sifted(NamedTuple):
    classified: State
    mingled: Array  # The orbit has been clearly chaotic, so that it would have taken coarse steps in float64 too.
    latest: Array  # The latest state between rounds that was within the range of float32, above and below.


class Sifter:
    """The classifier, which gives up a point as soon as it doubts that the first window will show clear chaos.

    Such a point has the status `DOUBTFUL`. If its orbit was chaotic for a while, its "final_state" is where float64
    should go on, since a second try from the start would give a chaotic transient two chances to pass for chaos.
    Otherwise that is NaN.
    """

    def __init__(self, system: System) -> None:
        self.classifier, self.system, self.dtype = Classifier(system), system, system.dtype
        self.inputs, self.dynamics = self.classifier.inputs, self.classifier.dynamics

    def init(self, inputs: Array) -> Sifted:
        state = self.classifier.init(inputs)
        return Sifted(state, jnp.array(False), state.orbit.u)

    def advance(self, state: Sifted) -> Sifted:
        new = self.classifier.advance(state.classified)
        regime = jnp.where(~new.done & self._doubts(new), Regime.UNDECIDED, new.regime)
        latest = jnp.where(self._in_range(new), self.dynamics.position(new.orbit), state.latest)
        return Sifted(new._replace(regime=regime), state.mingled | new.streak.coarse, latest)

    def done(self, state: Sifted) -> Array:
        return self.classifier.done(state.classified)

    def finish(self, state: Sifted) -> Array:
        values = self.classifier.report(state.classified)
        clear = self._is_clear(state) & (values[rows.STATUS] == Status.COMPLETE)
        values["final_state"] = jnp.where(clear, values["final_state"], self._waypoint(state))
        values[rows.STATUS] = jnp.where(clear, Status.COMPLETE, Status.DOUBTFUL)
        return rows.outputs(self.system).join(self.system, values)

    def _doubts(self, state: State) -> Array:
        """The orbit keeps returning, has not stretched, has a variable that fades, or needs another window."""
        system, search, window = self.system, state.search, state.window
        growth = window.early.growth.tangents[0] + window.late.growth.tangents[0]
        calm = state.measuring & (window.left < (1 - _PATIENT) * window.length) & (growth < _STRETCHES)
        # A population keeps its relative accuracy in any trough, as long as its lifted value is negligible.
        faint = (search.trial.steps > 0) & extinction.faint(system, search.trial.range, search.peak)
        fades = jnp.where(system.space.populations, search.peak < system.tiny**0.25, faint) & ~state.absent
        late = state.point.onset is not None and state.point.onset > 0
        return (search.cycle.recurrences >= 2) | calm | jnp.any(fades) | (state.spent > 0) | late

    def _is_clear(self, sifted: Sifted) -> Array:
        """The window's verdict is chaos, on an attractor that draws errors back in, with every variable alive."""
        system, state = self.system, sifted.classified
        chaotic = (state.regime == Regime.CHAOTIC) | (state.regime == Regime.HYPERCHAOTIC)
        own = extinction.own_exponents(system, state.absent)
        growth = state.window.whole(system).growth
        attracts = tolerance.attracts(system, growth.smoothest, tolerance.log_volume(system, growth, own), own)
        alive = ~jnp.any(state.verdict.extinct & ~state.absent)
        return chaotic & state.verdict.final & sifted.mingled & attracts & alive

    def _in_range(self, state: State) -> Array:
        return ~state.lost & jnp.all((self.dynamics.position(state.orbit) != 0) | state.absent)

    def _waypoint(self, sifted: Sifted) -> Array:
        system, state = self.system, sifted.classified
        sound = sifted.mingled & (state.regime != Regime.FAILED) & (state.objection == 0) & ~state.window.strayed
        if system.traits.forced:
            phase = state.orbit.t / forcing_period(system.model, state.point.params)
            sound &= self._in_range(state) & (phase > 1 - _AT_PHASE_ZERO)
        return jnp.where(sound, sifted.latest, jnp.nan)
