"""What keeps a point from a label: the objections that end its orbit, its reason, and the pass that should take it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Dynamics, Limits, Status, System, health, manifold, pick, smaller, stiffness, when
from jaxscan.point.classify import extinction, phases, premises
from jaxscan.point.classify.magnification import GROSS
from jaxscan.point.classify.state import State
from jaxscan.point.classify.summary import Summary
from jaxscan.regime import Reason, Regime

_NEUTRAL = 0.01  # In e-folds per cycle. An exponent that gives less may be zero.
_TRIED = 4096  # In steps. After these, the mean step shows how long the wait for an input will be.
_LONG_TRIAL, _FAR = 2**14, 4  # A number of steps, and a factor. See `out_of_steps`.


def check_premises(system: System, state: State, piece: Summary, peak: Array) -> State:
    """End an orbit that needs relative accuracy or that errors have led astray. Note if it feels its forcing.

    `piece` is the last round, and `peak` is each variable's largest magnitude before it.
    """
    point, orbit, steps, watch, u = state.point, state.orbit, state.steps, state.search.watch, state.orbit.u
    if _may_be_unforced(system):
        due = ~state.forced & ~waits(state)
        forced = when(due, lambda _: premises.feels_forcing(system, point, orbit, steps), state.forced)
        state = state._replace(forced=forced)
    # An orbit that an error has carried over a saddle, or off a subspace, may then rest or diverge anywhere.
    rests, diverges = state.regime == Regime.FIXED_POINT, state.regime == Regime.DIVERGED
    state = _object(state, rests & (watch.strayed > GROSS), Regime.UNDECIDED, Reason.UNRESOLVED)
    state = _object(state, diverges & phases.may_overshoot(watch), Regime.FAILED, Reason.OVERSHOT)
    if system.structure.totals or system.structure.constraints:
        state = _keep_to_manifold(system, state)
    if system.structure.timing:
        state = _check_onset(system, state)
    if system.structure.undeclared:
        left = premises.leaves_a_constraint(system, point, u, piece.range)
        state = _object(state, left, Regime.FAILED, Reason.CONSTRAINT)
    if system.structure.keep_sign and not system.traits.positive:
        troughs = premises.follow_troughs(system, point, state.troughs, piece.range, u, peak)
        regime = jnp.where(jnp.any(troughs.recovered), Regime.FAILED, state.regime)
        state = state._replace(troughs=troughs, regime=regime)
    return state


def _keep_to_manifold(system: System, state: State) -> State:
    """End an orbit whose equations don't keep the totals or the constraints."""
    here = manifold.Tangency(system, state.point, state.orbit.t, state.orbit.u)
    followed = jnp.all(jnp.isfinite(state.orbit.u)) & (state.regime != Regime.DIVERGED)
    state = _object(state, here.strays & followed, Regime.FAILED, Reason.CONSTRAINT)
    state = hand_on(state, here.leaks & followed, Status.LEAKING)
    if system.dtype == np.float64:
        return state
    # In float32 the rounding errors in a total would add up.
    return state._replace(orbit=state.orbit._replace(u=jnp.where(state.done, state.orbit.u, here.restored)))


def _check_onset(system: System, state: State) -> State:
    """End an orbit that can't reach its onset: there is none, or it would take over half of the steps allowed.

    A stiff solver may get there from a rest, unless that time is so late that its rounding would spoil the steps.
    """
    limits, onset = state.point.limits, state.point.onset
    assert onset is not None
    needed = onset * state.steps / state.orbit.t
    most = jnp.where(state.crawl > 0, limits.rtol / system.eps, limits.max_steps / 2)
    late = (onset == jnp.inf) | (waits(state) & (state.steps > _TRIED) & (needed > most))
    if system.traits.declared["forced"]:
        return _object(state, late, Regime.UNDECIDED, Reason.LATE_INPUT)
    return hand_on(state, late, Status.UNTIMELY)


def within_reach(limits: Limits[Array], onset: Array) -> Array:
    """The onset, or infinity if the times that were given end before the orbit could be judged after it."""
    length = jnp.where(limits.early_exit > 0, limits.max_duration, limits.duration) - limits.duration / 2
    given = (limits.transient_in_steps == 0) & (limits.duration_in_steps == 0)
    return jnp.where(given & (onset > limits.transient + length), jnp.inf, onset)


def waits(state: State) -> Array:
    """Whether the equations have yet to take their final form."""
    return jnp.array(False) if state.point.onset is None else state.orbit.t < state.point.onset


def hand_on(state: State, applies: Array, status: Status) -> State:
    """Leave the point to another pass, if that `applies`."""
    handed = jnp.where(applies, status, state.handed)
    return state._replace(regime=jnp.where(applies, Regime.FAILED, state.regime), handed=handed)


def _may_be_unforced(system: System) -> bool:
    return system.traits.forced and not (system.traits.autonomous or system.traits.noisy)


def _object(state: State, applies: Array, regime: Regime, reason: Reason) -> State:
    """End the orbit without a label, if the objection `applies`."""
    objection = jnp.where(applies, reason, state.objection)
    return state._replace(regime=jnp.where(applies, regime, state.regime), objection=objection)


def awaits_input(system: System, state: State) -> Array:
    """Whether the equations change after the trial on which a rest is judged, or after the window's first half."""
    t, cycle, window = state.orbit.t, state.search.cycle, state.window
    if state.point.onset is not None:  # No cycle is confirmed before the onset.
        return ~cycle.settled & window.premature
    if not system.traits.aperiodic:
        return jnp.array(False)
    half = t - window.early.time - window.late.time, t - window.late.time
    times = pick(cycle.settled, (t - state.search.trial.time - cycle.measured_time, t), half)
    return premises.input_changes_later(system, state.point, state.orbit.u, state.search.peak, *times)


def longest(dynamics: Dynamics, state: State) -> Array:
    """The longest period to look for."""
    longer = state.verdict.contracts & (state.spent > 0) & (state.point.limits.longer_cycles > 0)
    return jnp.where(dynamics.quiet(state.orbit), jnp.where(longer, jnp.inf, state.point.limits.max_period), 0)


def out_of_steps(system: System, state: State) -> Array:
    """Whether `max_steps` is spent, or as good as spent.

    An orbit that escapes may swing ever faster on its way, as Rössler's does, and would use up all its steps. It is
    ended once a long trial has taken it to a record height, with steps that are far shorter than the window's so far,
    and at which the rest of the window would take far too many.
    """
    limits, trial, whole = state.point.limits, state.search.trial, state.window.whole(system)
    if not system.traits.adaptive:
        return state.steps > limits.max_steps
    in_steps = jnp.where(state.measuring, limits.duration_in_steps, limits.transient_in_steps)
    left = jnp.where(in_steps > 0, 0, state.window.left)
    left += jnp.where(state.measuring | (limits.duration_in_steps > 0), 0, limits.duration)
    step = trial.time / trial.steps
    hopeless = (trial.steps > _LONG_TRIAL) & (_FAR * step < smaller(whole.time / whole.steps, left / limits.max_steps))
    escapes = hopeless & health.soars(system, state.point, trial.range.top, state.search.peak)
    return (state.steps > limits.max_steps) | escapes


def held_back(system: System, state: State) -> Array:
    whole = state.window.whole(system)
    return stiffness.limited_the_steps(system, whole.growth.smoothest, whole.steps)


def reason(dynamics: Dynamics, state: State) -> Array:
    """Why the point has no label. Each cause that applies overrides those before it."""
    failed, undecided = state.regime == Regime.FAILED, state.regime == Regime.UNDECIDED
    trouble, cycle = dynamics.trouble(state.orbit), state.search.cycle
    found = jnp.where(trouble > 0, trouble, jnp.where(failed, _failure(dynamics, state), state.verdict.reason))
    system, trend = dynamics.system, state.search.trend
    lingers = system.traits.positive and extinction.lingers(system, dynamics.log_sizes(state.orbit), trend, state.steps)
    causes = {
        Reason.LONG_CYCLE: state.verdict.contracts & cycle.sits & (cycle.period > longest(dynamics, state)),
        Reason.SADDLES: lingers,
        Reason.BALANCED: cycle.settled,
        Reason.UNRESOLVED: cycle.settled & cycle.unresolved,
    }
    for cause, applies in causes.items():
        found = jnp.where(undecided & applies, cause, found)
    return jnp.where(failed | undecided, jnp.where(state.objection > 0, state.objection, found), Reason.NONE)


def _failure(dynamics: Dynamics, state: State) -> Array:
    """A failure at the end of a window, of an orbit that isn't stuck, is stiffness."""
    lost = jnp.where(phases.may_overshoot(state.search.watch), Reason.OVERSHOT, Reason.UNDEFINED)
    found = jnp.where((state.window.left <= 0) & ~dynamics.stuck(state.orbit), Reason.STIFF, lost)
    costly = jnp.where(held_back(dynamics.system, state), Reason.STIFF, Reason.MAX_STEPS)
    found = jnp.where(out_of_steps(dynamics.system, state), costly, found)
    return jnp.where(state.crawl >= stiffness.PATIENCE, Reason.STIFF, found)


def status(system: System, state: State, reason: Array) -> Array:
    """The `Status` of a point that is done, and has this `reason`."""
    found = health.status(state.regime, Status.COMPLETE)
    found = jnp.where((reason == system.gives_up) & (reason != Reason.NONE), Status.GIVEN_UP, found)
    if _may_be_unforced(system):
        cycle = state.search.cycle  # Without forcing, a cycle has an exponent of zero.
        neutral = (state.regime == Regime.PERIODIC) & (jnp.min(jnp.abs(cycle.exponents)) * cycle.time < _NEUTRAL)
        regular = neutral | (state.regime == Regime.QUASIPERIODIC) | (state.regime == Regime.UNDECIDED)
        found = jnp.where(~state.forced & regular, Status.UNFORCED, found)
    found = jnp.where(state.handed > 0, state.handed, found)
    return jnp.where(jnp.any(state.troughs.recovered), Status.SUNK, found)
