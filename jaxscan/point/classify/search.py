"""Search for a fixed point or a cycle.

The orbit is cut into trials, which grow longer as in Brent's cycle detection (BIT 20, 1980). The state at the start of
a trial is its anchor. If the orbit returns to the anchor, the trial is made to end after a whole number of such
returns. Then it takes the tests in `cycles.py`, and two trials in a row must pass them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Point, System, larger, pick, smaller
from jaxscan.point.classify import cycles, floquet, phases, summary
from jaxscan.point.observers import Anchor, Passes, Returns, returns

# In e-folds over a trial. If perturbations grow or shrink by more, a near return is not a slow approach to a cycle.
_DECISIVE = 3
_DETOUR = 2.381966  # In returns. A detour has this length, with no simple ratio to 1, and so ends at another phase.
# In mean steps. An anchor is moved by this, which has no simple ratio to anything, to get clear of a jump.
ASIDE = 0.381966
_SAME_TIME = 1e-3  # Two trials show the same cycle if its duration agrees to this share.
_JITTER = 5  # In tolerances. A return may miss its anchor by this distance through numerical error alone.


class Cycle(NamedTuple):
    """What the last finished trial showed. A fixed point is a cycle with `rests` set."""

    confirmations: Array  # How many trials in a row have shown this same cycle.
    rests: Array
    period: Array
    time: Array  # The duration of one cycle.
    rates: Array  # The exponents as they were measured.
    exponents: Array  # The same, with mixed pairs resolved by `floquet.exponents`.
    errors: Array
    accurate: Array  # The errors are small enough to stop.
    measured: tuple[Any, ...]  # The state of each measurement over the trial.
    measured_time: Array  # The duration of the trial.
    extinct: Array
    recurrences: Array  # How many trials in a row came back within `LOOSE` tolerances, whether or not that attracts.
    sits: Array  # There were two or more such trials, and the last came back within one tolerance.
    unresolved: Array  # Numerical errors may have shaped the orbit. See `phases.unresolved`.
    gains: tuple[Array, Array]  # See `cycles.gains`.
    across: tuple[Array, Array]  # The transverse exponent and its error. They are empty if there are no constraints.

    @property
    def settled(self) -> Array:
        return self.confirmations >= 2

    def disowned(self) -> "Cycle":
        """This trial with its evidence for a cycle removed. Under noise, a return is only chance."""
        return self._replace(confirmations=jnp.zeros_like(self.confirmations), sits=jnp.array(False))


class Search(NamedTuple):
    anchor: Anchor
    passes: Passes
    trial: summary.Summary  # The orbit from the anchor to the present.
    left: Array  # The time until the trial ends. It is infinite until there is a return.
    peak: Array  # Each variable's largest magnitude before this trial.
    trend: Array  # The rate at which each variable's logarithm changed over the last trial.
    sharpness: Array  # The factor by which the tolerance has been tightened, to tell a near return from a true one.
    cycle: Cycle
    watch: phases.Watch
    width: Array  # Each variable's range in the last trial. It is empty unless the system `settles`.

    def observer(self, system: System, point: Point) -> Returns:
        return returns.observer(system.traits)(point, self.anchor, self.trial.time, self.trial.laps)


def _new_trial(system: System, point: Point, anchor: Anchor) -> tuple[Anchor, Passes, summary.Summary]:
    trial = summary.empty(system)
    return anchor, Returns(point, anchor, trial.time, trial.laps).empty(system), trial


def first_peak(u: Array) -> Array:
    """The magnitude of each variable at a start. One that is zero is taken to be a hundredth of the largest."""
    return jnp.where(jnp.abs(u) > 0, jnp.abs(u), 0.01 * jnp.max(jnp.abs(u)))


def begin(system: System, point: Point, u: Array, past: Array) -> Search:
    """The first trial only learns how large the variables are. Nothing returns to its anchor."""
    size, zero, no, spectrum = jnp.abs(u), system.zeros(), jnp.array(False), system.zeros(system.rank)
    nowhere = jnp.full_like(u, jnp.nan), jnp.zeros_like(u), jnp.zeros_like(past)
    anchor = cycles.anchor(system, *nowhere, size, cycles.shares(system, point.limits)[0], point.limits.max_period)
    anchor, passes, trial = _new_trial(system, point, anchor)
    gains, across = system.zeros(len(system.structure.unread)), system.zeros(system.across)
    nothing = spectrum, spectrum, spectrum, no, trial.measured, zero, size < 0, zero, no, no
    cycle = Cycle(zero, no, zero, zero, *nothing, (gains, gains > 0), (across, across))
    peak = first_peak(u)
    watch = phases.begin(system, point, peak)
    width = size[: system.size * system.settles]
    return Search(anchor, passes, trial, zero + jnp.inf, peak, trial.growth.sizes, zero + 1, cycle, watch, width)


def extend(search: Search, passes: Passes, trial: summary.Summary, time: Array, share: Array) -> tuple[Search, Array]:
    """Add a round of this `time` to the search, and say whether the trial is over.

    The `trial` has now reached a `share` of its planned length. After a return, its end is fixed at a whole number of
    returns.
    """
    left, cycle_time = search.left - time, passes.return_time
    turns = larger(jnp.ceil(trial.time / cycle_time), jnp.floor(trial.time / share / cycle_time))
    left = jnp.where(passes.returned & (left == jnp.inf), turns * cycle_time - trial.time, left)
    return search._replace(passes=passes, trial=trial, left=left), jnp.where(left < jnp.inf, left <= 0, share >= 1)


def conclude(
    system: System,
    point: Point,
    search: Search,
    end: cycles.End,
    own: Array,
    mature: Array,
    longest: Array,
    calm: Array,
) -> tuple[Search, Array]:
    """Judge the trial that has this `end`, and start the next one there, to look for periods up to `longest`.

    `own` marks the exponents that count, and `mature` says that the orbit has been followed long enough to tell rest
    from a very slow drift. Errors are followed in the next trial if the orbit is `calm`. The second result is the
    distance by which a return misses the anchor, as a share of the orbit's extent. `verdict.fills_its_gaps` uses it.
    """
    before, way, passes = (search.peak, search.trend, search.sharpness), search.trial, search.passes
    trial = cycles.Trial(system, point, search.anchor, way, passes, end, before)
    cycle, across, aim = _cycle(trial, search, own, mature)

    # If returns stay near without closing, while perturbations change a lot, the orbit is a longer cycle or a narrow
    # band of chaos. So the tolerance is tightened.
    misses = passes.returned & (cycle.confirmations == 0) & ~cycle.rests & (jnp.abs(across) > _DECISIVE)
    sharpness = search.sharpness * jnp.where(misses & (cycle.recurrences >= 2), cycles.LOOSE, 1)
    # If perturbations shrank, two halves of a doubled cycle may all but touch at the anchor. So the next trial is a
    # detour: it looks for no return, and only moves the anchor to another phase.
    detour, time = misses & (across < 0), _DETOUR * passes.return_time
    # A return that may not hold at every phase calls for a detour too, to the phase where it would miss most.
    worst = search.watch.magnified.time - ASIDE * system.switched * way.time / way.steps
    time = jnp.where(aim, passes.return_time + worst % passes.return_time, time)
    watch, detour = search.watch._replace(aimed=search.watch.aimed & ~detour), detour | aim
    left = jnp.where(detour, jnp.ceil(time) if system.traits.discrete else time, jnp.inf)
    anchor = trial.next_anchor(cycles.shares(system, point.limits, sharpness)[0], jnp.where(detour, 0, longest))

    # On a torus the misses add up, so the last one is divided by the number of returns.
    miss = jnp.where(passes.returned, smaller(trial.last_miss / trial.turns, trial.first_miss), trial.first_miss)
    found = trial.trend, cycle, (miss - _JITTER) * trial.of_range
    trend, cycle, closest = pick(search.anchor.longest > 0, found, (search.trend, search.cycle, system.zeros()))
    returned = passes.returned & ~cycle.rests & ~detour
    watch = phases.following(watch, trial, returned, cycle.confirmations > 0, calm & ~cycle.rests, aim)
    width = jnp.where(search.anchor.longest > 0, way.range.width[: len(search.width)], search.width)
    return Search(*_new_trial(system, point, anchor), left, trial.peak, trend, sharpness, cycle, watch, width), closest


def _cycle(trial: cycles.Trial, search: Search, own: Array, mature: Array) -> tuple[Cycle, Array, Array]:
    """What the trial shows after the last one, and the largest growth across the orbit, in e-folds.

    The third result says that the orbit has returned at its anchor, but may not have done so at other phases.
    """
    system, limits, way, growth = trial.system, trial.point.limits, trial.way, trial.way.growth.tangents
    (rests, gap), last, watch = cycles.returns(trial), search.cycle, search.watch
    period, time = (jnp.where(rests, 0, x) for x in (cycles.period(trial), (way.time - trial.late) / trial.turns))

    nearest_zero = np.arange(system.rank) == jnp.argmin(jnp.where(own, jnp.abs(growth), jnp.inf))
    along = nearest_zero & ~rests & (system.traits.zero_exponents > 0)
    across = jnp.max(jnp.where(own & ~along, growth, -jnp.inf))
    margin = floquet.margin(system, limits, way, own, across, (mature | ~rests) & (period <= limits.max_period))
    if trial.point.polished is not None:  # Newton's last step has bounded the distance from the true cycle.
        margin = jnp.where(trial.point.polished & (across < 1), 1, margin)
    exponents, errors, accurate = floquet.exponents(system, limits, growth / way.time, last.rates, along, way.time)
    transverse = last.across
    if system.across:  # One vector can't resolve a complex pair, so its rate wobbles by about 1 / T.
        rate = way.growth.across / way.time
        _, error, steady = floquet.exponents(system, limits, rate, last.across[0], rate != rate, way.time)
        transverse, accurate = (rate, jnp.where(steady, error, larger(error, 1 / way.time))), accurate & steady
    if system.switched:  # The tangents meet each jump a little late, which adds an error.
        errors += 10 * limits.rtol * way.steps / way.time

    attracts = (gap < margin) & ~(rests & cycles.repels(trial, own, exponents, errors))
    partly = trial.passes.returned & ~rests & ~phases.returns_everywhere(watch, trial, gap)
    holds = attracts & (period <= trial.old.longest) & cycles.hides_nothing(trial)
    holds &= rests | ~(partly | phases.inconclusive(watch))
    same = (rests == last.rests) & (period == last.period) & (jnp.abs(time - last.time) <= _SAME_TIME * time)
    confirmations = jnp.where(holds, jnp.where(same, last.confirmations + 1, 1), 0)
    recurrences = jnp.where((gap < cycles.LOOSE) & ~partly, last.recurrences + 1, 0)
    measured, unresolved = (way.measured, way.time, trial.extinct), phases.unresolved(watch) & ~rests
    spectrum, returned = (growth / way.time, exponents, errors, accurate), (recurrences, (recurrences >= 2) & (gap < 1))
    of_structure = cycles.gains(trial, last.gains[0]), transverse
    cycle = Cycle(confirmations, rests, period, time, *spectrum, *measured, *returned, unresolved, *of_structure)
    return cycle, across, partly
