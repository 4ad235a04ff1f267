"""Label an orbit that doesn't repeat. Each test is a row of a table in docs/methods.md, where it has the same name.

G is a tangent's growth over the window in e-folds, and σ is its standard error (see `evidence.py`). D_k is the drift of
the envelope of the volume that the first k tangents span (see `envelope.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import larger, pick, smaller
from jaxscan.point.classify import envelope, extinction
from jaxscan.point.classify.evidence import SURE, Evidence
from jaxscan.regime import Reason, Regime

_STRETCHED = 15  # In e-folds. The least |G| of an exponent that has a sign.
_ROUNDING = 30  # The factor by which chaos must exceed the growth that rounding errors can cause.
_HALF = 3  # In e-folds. The least growth of a chaotic tangent in each half of the window.
_LEVEL = 0.1  # In e-folds per `duration`. The largest drift of a volume that counts as constant.
_SAME_EXTENT = 0.05  # A share of each variable's range. On a torus, its extremes in the two halves agree to this.
_FILLED = 1  # The least (miss of a return) × laps / extent on a torus. See `fills_its_gaps`.
_STEADY, _FINE = 0.3, 1e-8  # With a steady extent, the bound in `drifts` is _STEADY min(rtol, _FINE)^(1/3).
_GENTLE, _SAME_STEEPNESS = 30, 1.5  # See `is_smooth`.
_DITHERED = 0.25  # The share of a window that may pass before a rounding error has grown to the size of the orbit.
_AWAY = 0.9  # A variable that runs away moves by this share of its range, and keeps this share of its speed.
_SCATTERED = 0.7  # An unread variable that grows keeps this share of its speed.
_CREEPS = 1e-4  # A variable that creeps moves by this share of its range.


class Verdict(NamedTuple):
    regime: Array
    final: Array  # A longer window would not change it.
    reason: Array  # Why the regime is `UNDECIDED`, if it is.
    contracts: Array  # The exponents say that the orbit is, or tends to, a cycle.
    exponents: Array
    errors: Array  # Their standard errors.
    extinct: Array
    growing: Array  # For each unread variable, whether it grows without bound.
    across: tuple[Array, Array]  # The transverse exponent and its error. They are empty if there are no constraints.
    creeps: Array  # See the function of that name. It is false unless the structure is slow.


# Three tests give an exponent a sign, and three more show that a positive one is chaos.


def beyond_scatter(e: Evidence) -> Array:
    """|G| > 4σ. A tangent that has collapsed has no σ, and passes."""
    return ~(jnp.abs(e.growth) <= SURE * e.error)


def beyond_bursts(e: Evidence) -> Array:
    """|G| > 15, since shear and intermittent bursts can give a few e-folds."""
    return jnp.abs(e.growth) > _STRETCHED


def shrinks_volume(e: Evidence) -> Array:
    """The sum of all G is at most -G_1. A flow of which only some exponents are computed is taken to shrink volume."""
    complete = e.system.traits.discrete or e.system.rank == e.system.dimension
    return ~(complete & (jnp.sum(e.growth) > -e.growth[0]))


def beyond_rounding(e: Evidence) -> Array:
    """|G| > 30 ε^(2/3) × steps, unless volume shrinks.

    Shear turns random errors of the size ε into an exponent of about ε^(2/3) a step (Derrida and Gardner, Journal de
    Physique 45, 1984).
    """
    return shrinks_volume(e) | (jnp.abs(e.growth) > _ROUNDING * e.system.eps ** (2 / 3) * e.whole.steps)


def lasts(e: Evidence) -> Array:
    """G > 3 in each half and G > 0 in the last quarter, so the chaos did not end within the window."""
    return (e.first_half > _HALF) & (e.second_half > _HALF) & (e.last_quarter > 0)


def outgrows_the_orbit(e: Evidence) -> Array:
    """In the second half, G > 3 + ln r. An orbit that only swells is not chaotic.

    r is the largest ratio of a variable's range in the second half to that in the first, and at least 1.
    """
    return e.second_half > _HALF + jnp.max(larger(jnp.log(e.window.late.range.width / e.window.early.range.width), 0))


def moves_the_envelope(e: Evidence) -> Array:
    """|D_k| > slack for the tangent k. On a torus with a quiet phase, the wobble alone can give it 20 e-folds."""
    return ~(jnp.abs(e.drift) <= _slack(e))


class Signs:
    """How many of the orbit's own exponents have each sign."""

    def __init__(self, e: Evidence) -> None:
        signed = beyond_scatter(e) & beyond_bursts(e) & beyond_rounding(e)
        self.growing = e.own & signed & (e.growth > 0) & lasts(e) & outgrows_the_orbit(e) & moves_the_envelope(e)
        self.positive = e.count(self.growing)
        self.negative, self.unsigned = e.count(signed & (e.growth < 0)), e.count(~signed & ~jnp.isnan(e.growth))
        self.still_negative = e.count(signed & (e.growth < 0) & (e.second_half < 0))


def has_room(e: Evidence) -> Array:
    """By the Poincaré-Bendixson theorem, a flow needs three dimensions for chaos, of which time or noise may be one.

    A reset can fold an orbit as a map does, so it counts as a dimension too.
    """
    traits = e.system.traits
    return traits.discrete | (e.system.dimension + traits.resets - (e.quiet & traits.autonomous) >= 2)


def is_no_invasion(e: Evidence) -> Array:
    """With only some of the exponents, an absent variable's rate of invasion can't be told from chaos."""
    return ~jnp.any(e.absent) | (e.system.rank >= e.system.dimension or e.system.traits.delayed)


def drifts(e: Evidence) -> Array:
    """In a flow that has no attractor, G_1 < rtol^(1/3) × steps. If it keeps its extent, the bound is smaller.

    Nothing draws the solver's errors back in there. Off a constraint they grow like t³, which turns them into an
    exponent of up to their cube root.
    """
    rtol = e.point.limits.rtol
    bound = jnp.where(jnp.all(keeps_extent(e)), _STEADY * smaller(rtol, _FINE) ** (1 / 3), rtol ** (1 / 3))
    flows = e.system.traits.adaptive and not e.system.traits.resets  # Resets can fold an expanding flow onto itself.
    return flows & e.quiet & ~shrinks_volume(e) & (e.growth[0] < bound * e.whole.steps)


def could_be_invaded(e: Evidence, signs: Signs) -> Array:
    """A variable that seems extinct could grow again, so the orbit is held on a subspace that repels.

    Either a tangent with a positive exponent leads out of that subspace or, in a map of which only some exponents are
    computed, rounding hides whether one does.
    """
    system, extinct = e.system, e.extinct & ~e.absent
    invaded = extinction.invades(system, e.orbit.vectors, signs.growing, extinct, e.peak)
    if system.traits.discrete and system.rank < system.dimension:
        invaded |= extinction.rounded_away(system, e.point, e.orbit.u, extinct & e.window.revived)
    return invaded


def has_had_time_to_leave(e: Evidence, signs: Signs, steps: Array) -> Array:
    """Each positive exponent has given ln(1 / ε) e-folds by the first quarter of the window, which ends after `steps`.

    An orbit that starts in a subspace that repels, like oscillators in step, leaves it only when a rounding error has
    grown that much. Until then the exponent across the subspace passes for a second positive one.
    """
    share = steps / e.whole.steps - 1 + _DITHERED
    return jnp.all(~signs.growing | (share * e.growth > -np.log(e.system.eps)))


def has_its_zero(e: Evidence, signs: Signs) -> Array:
    """An autonomous flow must have an exponent without a sign. If all have one, the field has an unseen jump.

    It passes if none is negative, since the zero may then lie beyond the exponents that are computed.
    """
    return (signs.unsigned > 0) | (signs.negative == 0) | (e.system.traits.zero_exponents == 0) | ~e.quiet


# These are the tests for a torus.


def _slack(e: Evidence) -> Array:
    """The largest drift that counts as none: min(0.1 max(T / duration, 1) + error, 0.8).

    T is the length of half a window. The solver's error is min(steps × rtol, 0.4), with eps in place of rtol for a map.
    """
    system, limits = e.system, e.point.limits
    error = smaller(e.whole.steps * (limits.rtol if system.traits.adaptive else system.eps), envelope.SHEAR / 2)
    return smaller(_LEVEL * larger(e.window.length / limits.duration / 2, 1) + error, envelope.SHEAR)


def keeps_volume(e: Evidence, drift: Array) -> Array:
    """|D_k| < slack for some k > `zero_exponents`: the directions along a torus keep their volume.

    If only some exponents are computed, the last D_k need only exceed -slack, since shear may make that volume grow.
    """
    system, spans = e.system, np.arange(e.system.rank)
    partial = (spans == system.rank - 1) & (system.rank < system.dimension)
    level = (drift > -_slack(e)) & ((drift < _slack(e)) | partial)
    return jnp.any(e.own & (spans >= system.traits.zero_exponents) & level)


def only_shears(drift: Array) -> Array:
    """|D_1| < 0.8. Shear makes a tangent grow like t, which gives ln 2. Chaos gives more."""
    return jnp.abs(drift[0]) < envelope.SHEAR


def keeps_extent(e: Evidence) -> Array:
    """For each variable, whether its extremes in the two halves agree to 5 % of its range. A spiral's don't."""
    early, late, whole = e.window.early.range, e.window.late.range, e.whole.range
    shift = larger(jnp.abs(late.low - early.low), jnp.abs(late.high - early.high))
    return (shift <= _SAME_EXTENT * whole.width + 1e-6 * whole.top) | e.extinct | e.system.space.angles | e.aside


def fills_its_gaps(e: Evidence) -> Array:
    """δ × laps > 1, where δ is the miss of the closest return as a share of the orbit's extent.

    On a torus the returns drift far enough to cover the orbit. Those of a slow approach to a cycle don't.
    """
    return e.window.closest * e.whole.laps > _FILLED


def is_smooth(e: Evidence, signs: Signs) -> Array:
    """In a driven system, the largest magnification of an error is under 30, or the same in all trials to a factor 1.5.

    A torus has a steepest slope along its drive, which each trial finds. A strange nonchaotic attractor has the same
    exponents, but no such bound. The test is left out if more directions are neutral than the drive and any slow
    filters explain, since those may shear.
    """
    (least, most), traits = e.window.steepness, e.system.traits
    explained = max(traits.zero_exponents + 1, len(traits.angles)) + len(e.system.structure.filters)
    slaved = e.system.structure.driven & (signs.unsigned <= explained)
    return (most < _GENTLE) | (most < _SAME_STEEPNESS * least) | ~slaved


def runs_away(e: Evidence) -> Array:
    """Some variable moves outwards without slowing down, so that its ranges in the two halves hardly overlap."""
    return jnp.any(_moves_on(e, _AWAY) & (e.window.late.range.top > e.window.early.range.top) & ~keeps_extent(e))


def _moves_on(e: Evidence, pace: float) -> Array:
    """For each variable, whether it moves by 0.9 of its range in the first half, and keeps this share of its `pace`."""
    early, late = e.window.early.range, e.window.late.range
    apart = larger(late.low - early.low, early.high - late.high) > _AWAY * early.width
    return apart & (late.width > pace * early.width)


def grows(e: Evidence) -> Array:
    """For each unread variable, whether it moves on by more than errors explain. Its pace may scatter."""
    return (_moves_on(e, _SCATTERED) & (e.whole.range.width > 10 * e.point.atol))[np.flatnonzero(e.system.unread)]


def creeps(e: Evidence, signs: Signs) -> Array:
    """Nothing stretches, and the orbit keeps returning, or some variable's two extremes move the same way."""
    early, late = e.window.early.range, e.window.late.range
    low, high, least = (
        late.low - early.low,
        late.high - early.high,
        _CREEPS * early.width + e.point.resolution(e.orbit.u),
    )
    shifts = jnp.any((low * high > 0) & (smaller(jnp.abs(low), jnp.abs(high)) > least) & ~e.aside)
    return (signs.positive == 0) & (shifts | e.returns)


def judge(e: Evidence, first: Array, steps: Array) -> Verdict:
    """Apply the tests to a window that has ended after `steps`. It may be the `first` after the transient."""
    signs, drift, zeros = Signs(e), e.drift, e.system.traits.zero_exponents
    invaded = could_be_invaded(e, signs)
    chaos = e.sound & (signs.positive > 0) & has_room(e) & is_no_invasion(e) & has_its_zero(e, signs)
    chaos &= ~invaded & ~e.strayed & ~drifts(e)
    neutral = keeps_volume(e, drift) & only_shears(drift)
    contracts = ~neutral & ~(drift[min(zeros, e.system.rank - 1)] > -_slack(e))  # A collapsed tangent gives NaN.

    # Without noise, the orbit may be on a torus.
    recurrent = jnp.all(keeps_extent(e)) & fills_its_gaps(e)
    regular = e.sound & (signs.positive == 0) & neutral & recurrent & ~invaded
    torus = regular & is_smooth(e, signs) & ~e.unresolved
    hyper = (signs.positive > 1) & (e.system.exponents > 1)
    regimes = {Regime.HYPERCHAOTIC: chaos & hyper, Regime.CHAOTIC: chaos, Regime.QUASIPERIODIC: torus}
    reasons = {
        Reason.GROWING: runs_away(e),
        Reason.VANISHED: jnp.any(e.window.revived & (invaded | ((signs.positive > 0) & ~e.extinct))),
        Reason.UNRESOLVED: e.strayed | (e.unresolved & (signs.positive == 0)),
        Reason.REPELLING: (signs.positive > 0) & (e.window.recurred | invaded | jnp.any(e.absent)),
        Reason.DRIFT: drifts(e) & (e.growth[0] > _HALF),
        Reason.NO_ZERO: (signs.positive > 0) & e.sound,
        Reason.STRANGE: regular & ~is_smooth(e, signs),
        Reason.WEAK_CHAOS: ~neutral & (drift[0] > _slack(e)),
        Reason.UNKNOWN_FORCING: e.system.traits.aperiodic,
        Reason.LONG_CYCLE: contracts & recurrent,
    }
    # Chaos is not final while a second exponent is wanted and has no sign. A torus needs a second window, or a
    # stricter test.
    clear = (e.count(e.own) - signs.positive - signs.negative <= zeros) | (e.system.exponents == 1)
    clear = jnp.where(signs.positive > 1, has_had_time_to_leave(e, signs, steps), clear)
    strict = envelope.strict_drift(*e.window.envelopes[1:])
    final = (chaos & clear) | (torus & (~first | (keeps_volume(e, strict) & only_shears(strict))))
    quiet = _first(e, regimes, Regime.UNDECIDED), final, _first(e, reasons, Reason.UNSETTLED)

    regime, final, reason = pick(e.quiet, quiet, _under_noise(e, signs, chaos))
    exponents, errors = e.growth / e.whole.time, e.error / e.whole.time
    extinct = e.extinct & (e.absent | ~invaded)
    of_structure = grows(e), e.across, (regime == Regime.UNDECIDED) & creeps(e, signs) & e.system.structure.slow
    final &= ~jnp.any(e.fading) & ~jnp.any(jnp.abs(e.across[0]) < SURE * e.across[1])
    return Verdict(regime, final, reason, contracts, exponents, errors, extinct, *of_structure)


def _under_noise(e: Evidence, signs: Signs, stretches: Array) -> tuple[Array, Array, Array]:
    """The regime, whether it is final, and the reason. Noise leaves no zero, so only the sign of λ₁ counts."""
    chaos = stretches & jnp.any(e.window.late.range.width > 0)
    calm = e.sound & ~runs_away(e) & (signs.still_negative == e.count(e.own))
    reasons = {Reason.GROWING: runs_away(e) | jnp.any(e.rising), Reason.REPELLING: signs.positive > 0}
    regime = _first(e, {Regime.CHAOTIC: chaos, Regime.NOISY: calm}, Regime.UNDECIDED)
    undefined = jnp.isnan(e.growth[0]) & e.system.switched  # See `noisy_saltation.py`.
    return regime, chaos | calm | undefined, _first(e, {Reason.NO_EXPONENT: undefined} | reasons, Reason.NEUTRAL)


def _first(e: Evidence, tests: dict[Any, Any], otherwise: int) -> Array:
    """The code of the first test that holds."""
    return jnp.select([*map(jnp.asarray, tests.values())], [e.system.zeros() + code for code in tests], otherwise)
