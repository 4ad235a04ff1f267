"""The program behind a scan: run the stepping loop, round after round, until the orbit has a label.

A round is a bounded number of steps (`loop.py`). Each round is added to two records that run side by side. The trial
looks for a fixed point or a cycle (`search.py`), and the window gathers evidence for chaos or a torus (`windows.py`).
The transient is a window too, but gives no label.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import (
    Limits,
    Orbit,
    Point,
    System,
    health,
    inputs,
    larger,
    loop,
    manifold,
    pick,
    rows,
    smaller,
    stiffness,
    tangents,
    when,
)
from jaxscan.point.classify import (
    cycles,
    extinction,
    magnification,
    outcome,
    overtime,
    phases,
    premises,
    report,
    search,
    summary,
    tolerance,
    windows,
)
from jaxscan.point.classify.evidence import Evidence
from jaxscan.point.classify.state import State
from jaxscan.point.classify.summary import Growth, Summary
from jaxscan.point.classify.verdict import Verdict, judge
from jaxscan.point.dynamics import build
from jaxscan.point.observers import Passes, Stretching, Swing, Swings, WhileQuiet
from jaxscan.regime import Reason, Regime

_TRIALS = 4  # A trial is planned to last 1 / _TRIALS of the steps before it, and at most 1 / _TRIALS of a window.
_MATURE = 0.6  # A neutral point may count as fixed once less than this share of the first window is left.
_REPELS = 1e-3  # In e-folds over a round. If a tangent grows by more, `_perturb` dithers the state.


class Classifier:
    def __init__(self, system: System) -> None:
        self.system, self.dtype, self.dynamics = system, system.dtype, build(system)
        self.observers, self.inputs = (summary.counter(system), *system.measurements), rows.inputs(system).size

    def init(self, row: Array) -> State:
        params, start, previous, status, limits = rows.inputs(self.system).split(row).values()
        return self.resume(params, start, jnp.where(status == rows.Status.COMPLETE, previous, start), Limits(*limits))

    def resume(self, params: Array, start: Array, u: Array, limits: Limits[Array]) -> State:
        """Begin at `u`. Totals and constraints, extinction and divergence are still those of the user's `start`."""
        system, effort = self.system, 1 + limits.duration_in_steps * self.dynamics.overhead
        limits = limits._replace(duration=effort * limits.duration, max_duration=effort * limits.max_duration)
        point = Point(params, start, limits, jnp.zeros_like(start))
        if system.structure.timing:
            point = point._replace(onset=outcome.within_reach(limits, inputs.onset(system, point)))
        dosed = system.traits.late_input and system.structure.totals
        point = point._replace(weights=manifold.own_weights(system, point), origin=start if dosed else None)
        state = self.begin(point, system.zeros(), manifold.onto(system, point, u))
        return state._replace(search=state.search._replace(peak=larger(state.search.peak, search.first_peak(start))))

    def begin(self, point: Point, t: Array, u: Array) -> State:
        """A new orbit from (t, u)."""
        system, limits, zero, no = self.system, point.limits, self.system.zeros(), jnp.array(False)
        absent, measuring = extinction.absent(system, point._replace(start=u)), limits.transient == 0
        vectors = tangents.seed(system, absent)
        if manifold.applies(system):
            vectors = tangents.orthonormalise(manifold.project(system, point, t, u, vectors)[1])[0]
        orbit = self.dynamics.start(point, Orbit(u, vectors, t))
        found = search.begin(system, point, orbit.u, self.dynamics.past(point, orbit, zero))
        cycle = found.cycle
        return State(
            point=point._replace(atol=system.absolute_tolerance(point.limits, jnp.abs(orbit.u), found.peak)),
            orbit=orbit,
            observed=tuple(observer.empty(system) for observer in self.observers),
            absent=absent,
            steps=zero,
            measuring=measuring,
            measured_trial=measuring,
            spent=zero,
            search=found,
            window=windows.begin(system, jnp.where(measuring, point.limits.duration, point.limits.transient)),
            verdict=Verdict(zero, no, zero, no, cycle.rates, cycle.rates, absent, cycle.gains[1], cycle.across, no),
            streak=tolerance.Streak(system.zeros(system.rank), zero, no),
            crawl=zero,
            troughs=premises.no_troughs(system, u),
            forced=no,
            objection=zero,
            handed=zero,
            regime=zero,
        )

    def done(self, state: State) -> Array:
        return state.done & (self._overtime(state) == 0)

    def _overtime(self, state: State) -> Array | int:
        return overtime.left(self.system, state) if overtime.possible(self.system) else 0

    def finish(self, state: State) -> Array:
        return rows.outputs(self.system).join(self.system, self.report(state))

    def report(self, state: State) -> dict[str, Array]:
        """The outputs by name."""
        u, reason = self.dynamics.position(state.orbit), outcome.reason(self.dynamics, state)
        doubt = functools.partial(self.dynamics.doubt, state.point, state.orbit)
        status = outcome.status(self.system, state, reason)
        ending = {rows.FINAL_TIME: state.orbit.t, rows.STEPS: state.steps, rows.STATUS: status}
        return report.write(self.system, state, u, reason, doubt) | ending

    def advance(self, state: State) -> State:
        peak = state.search.peak
        span = jnp.where(state.done, self._overtime(state), self._span(state))
        state, passes, swing, piece = self._round(state, span)
        if overtime.possible(self.system):
            state = when(~state.done, lambda state: self._measure(state, passes, swing, piece), state)
        else:
            state = self._measure(state, passes, swing, piece)
        exhausted = outcome.out_of_steps(self.system, state) | (state.crawl >= stiffness.PATIENCE)
        spent = (exhausted | (piece.steps == 0)) & ~state.done
        lost = health.check(self.dynamics, state.point, state.orbit, piece.range, peak, spent)
        state = state._replace(regime=jnp.where(lost == Regime.PENDING, state.regime, lost))
        return self._perturb(outcome.check_premises(self.system, state, piece, peak), piece)

    def _pace(self, state: State) -> tuple[Array, Array]:
        """Whether the present window is counted in steps, and the length into which trials and blocks must fit."""
        limits = state.point.limits
        in_steps = jnp.where(state.measuring, limits.duration_in_steps, limits.transient_in_steps)
        return in_steps, jnp.where(state.measuring, state.window.length, limits.duration)

    def _span(self, state: State) -> Array:
        """The longest time that the next round may cover. It must end with its trial, its block or its window."""
        (in_steps, length), left = self._pace(state), state.window.left
        span, block = smaller(jnp.where(in_steps > 0, jnp.inf, left), state.search.left), length / windows.BLOCKS
        block = smaller(jnp.ceil(block), self.dynamics.steps_per_round) if self.system.traits.discrete else block
        return smaller(jnp.where(state.point.limits.duration_in_steps > 0, jnp.inf, block), span)

    def _measure(self, state: State, passes: Passes, swing: Swing, piece: Summary) -> State:
        """Add a round to the trial and the window, and judge those that it completes."""
        system, limits, before, window = self.system, state.point.limits, state.search.trial, state.window
        (in_steps, length), per_round = self._pace(state), self.dynamics.steps_per_round
        trial = before.join(system, piece)
        planned = per_round * larger(jnp.floor((state.steps - before.steps) / (_TRIALS * per_round)), 2)
        share = larger(trial.steps / planned, _TRIALS * trial.progress(limits.duration_in_steps) / length)
        extended, over = search.extend(state.search, passes, trial, piece.time, share)
        if system.switched:  # Steps tend to end on events, where an anchor could be on either side of a jump.
            aside = over & (extended.left == jnp.inf)
            extended = extended._replace(left=jnp.where(aside, search.ASIDE * trial.time / trial.steps, extended.left))
            over &= ~aside
        known = self._knows_cycle(state)
        extended = extended._replace(left=jnp.where(known, jnp.inf, extended.left))
        waits = outcome.waits(state)
        progress = jnp.where(waits & ~state.measuring & (in_steps > 0), 0, piece.progress(in_steps))
        window = windows.extend(system, window, piece, swing, progress)
        window = window._replace(premature=window.premature | (waits & (2 * window.left < window.length)))
        state = state._replace(search=extended, window=window)
        state = when(over & ~known, self._end_trial, state)
        return when((state.window.left <= 0) & ~state.done, self._end_window, state)

    def _round(self, state: State, span: Array) -> tuple[State, Passes, Swing, Summary]:
        """Run the loop for one round, and sum up what its observers saw."""
        system, dynamics, before = self.system, self.dynamics, state.orbit
        # A long cycle may stretch for a whole trial, as it rises from a trough. A window that contracts overrules that.
        coarse = state.streak.coarse & ~state.verdict.contracts & ~overtime.awaited(system, state)
        streak = state.streak._replace(coarse=coarse)
        point = tolerance.for_round(state.point, streak, state.search)
        returns, watch = state.search.observer(system, point), state.search.watch
        if system.sifts:  # If clear chaos ends, its streak does too. So only then need returns be looked for.
            returns = returns.unless(streak.coarse)
        afresh = Stretching(), Swings()
        observed = *(each.empty(system) for each in afresh), returns.carry_over(system, state.search.passes)
        observers: list[Any] = [*afresh, returns, *self.observers]
        if system.traits.noisy and system.traits.autonomous:  # Under noise, skip the observers for tori and cycles.
            observers[1:4] = map(WhileQuiet, observers[1:4])
        sampler = magnification.sampler(dynamics, state.point, watch.gauge, watch.magnified, state.search.trial.time)
        watching = zip(observers, observed + state.observed, strict=True)
        ran = loop.run(dynamics, watching, point, before, span, sampler=sampler)
        (product, swing, passes, count, *measured), after = ran.observed, ran.orbit
        if sampler:
            state = state._replace(search=state.search._replace(watch=watch._replace(magnified=ran.sampled[0])))
        seen, sizes = product.logarithms(system), dynamics.log_sizes(after) - dynamics.log_sizes(before)
        orbit = dynamics.end_round(point, after, ran.time, ran.steps)
        spectrum, relative = dynamics.growth(seen, before, after, orbit)
        rank, volume = system.rank, product.logs[system.rank + system.across :]
        growth = Growth(spectrum[:rank], relative[: rank * system.traits.positive], sizes, spectrum[rank:], volume)
        kept = (each.carry_over(system, x) for each, x in zip(self.observers, (count, *measured), strict=True))
        if point.origin is not None:  # An input may add to a total.
            origin = jnp.where(outcome.waits(state), orbit.u, point.origin)
            state = state._replace(point=state.point._replace(origin=origin))
        state = state._replace(orbit=orbit, observed=tuple(kept), steps=state.steps + ran.steps)
        state = state._replace(absent=state.absent & (orbit.u == 0))  # A pulse may bring in what seemed to be left out.
        if system.gives_up == Reason.STIFF:
            way = orbit.t, dynamics.position(before), dynamics.position(after), measured[0], state.search.peak
            wait = point.onset is not None and point.onset - orbit.t > stiffness.LONG_WAIT * ran.time
            state = state._replace(crawl=state.crawl + stiffness.score(system, point, *way, ran.time / ran.steps, wait))
        return state, passes, swing, Summary(ran.time, ran.steps, passes.laps, growth, count.number, tuple(measured))

    def _knows_cycle(self, state: State) -> Array:
        cycle = state.search.cycle
        return cycle.settled & cycle.accurate & (not self.system.traits.aperiodic)

    def _end_trial(self, state: State) -> State:
        system, dynamics, point, orbit, window = self.system, self.dynamics, state.point, state.orbit, state.window
        mature = state.measuring & ((state.spent > 0) | (window.left < _MATURE * window.length))
        u = dynamics.position(orbit)
        f = jnp.zeros_like(u) if system.traits.discrete else dynamics.velocity(point, orbit)
        own = extinction.own_exponents(system, state.absent)
        end = cycles.End(orbit, u, f, functools.partial(dynamics.past, point, orbit))
        streak = tolerance.extend(system, state.streak, state.search, own)
        calm = (streak.growth[0] < -np.log(system.eps)) & magnification.follows_calm_orbits(system)
        longest = outcome.longest(dynamics, state)
        new, closest = search.conclude(system, point, state.search, end, own, mature, longest, calm)
        steep, (least, most) = phases.steepness(system, point, state.search.watch), window.steepness
        window = window._replace(steepness=(smaller(steep, least), larger(steep, most)))
        window = window._replace(strayed=window.strayed | (state.search.watch.magnified.strayed > magnification.GROSS))
        # In continuous time angles run on freely, so that they have no jumps. Here they lose their whole turns.
        if system.traits.angles and not system.traits.discrete:
            orbit = dynamics.move(point, orbit, orbit.t, system.space.wrap(orbit.u, 0.5))
        atol = system.absolute_tolerance(point.limits, state.search.trial.range.top, new.peak)
        cycle = new.cycle._replace(accurate=new.cycle.accurate & state.measured_trial)
        cycle = pick(dynamics.quiet(orbit) & ~outcome.waits(state), cycle, cycle.disowned())
        state = state._replace(
            point=point._replace(atol=atol),
            orbit=orbit,
            measured_trial=state.measuring | (window.left <= 0),
            search=new._replace(anchor=new.anchor._replace(u=dynamics.position(orbit)), cycle=cycle),
            streak=streak,
            window=window._replace(closest=larger(closest, window.closest), recurred=window.recurred | cycle.sits),
        )
        stop = self._knows_cycle(state) & (point.limits.early_exit > 0)
        return state._replace(regime=jnp.where(stop, self._cycle_regime(state), state.regime))

    def _cycle_regime(self, state: State) -> Array:
        at_rest = jnp.where(self.dynamics.balanced(state.point, state.orbit), Regime.UNDECIDED, Regime.FIXED_POINT)
        moving = jnp.where(state.search.cycle.unresolved, Regime.UNDECIDED, Regime.PERIODIC)
        return jnp.where(state.search.cycle.rests, at_rest, moving).astype(self.dtype)

    def _end_window(self, state: State) -> State:
        system, limits, window = self.system, state.point.limits, state.window
        orbit = state.orbit, state.search, state.absent, self.dynamics.quiet(state.orbit)
        verdict = judge(Evidence(system, state.point, window, *orbit), state.spent == 0, state.steps)
        spent = jnp.where(state.measuring, state.spent + window.length, 0)
        remaining, settled = limits.max_duration - spent, state.search.cycle.settled
        # A shorter window could not improve on this one, so none is begun.
        last = remaining < 0.999 * window.length
        awaits = outcome.awaits_input(system, state)
        early = awaits & (settled | (verdict.regime != Regime.UNDECIDED))
        final = verdict.final & self.dynamics.sampled_enough(state.orbit, window.whole(system).time)
        stop = state.measuring & (((settled | final) & ~early) | last)
        # A stiff flow fails: stability keeps its steps so short that a window ends before two oscillations.
        whole = window.whole(system)
        brief = (whole.laps < 2) & jnp.all(whole.events < 2) & (limits.duration_in_steps > 0)
        stiff = brief & outcome.held_back(system, state)
        regime = jnp.where(stiff & (verdict.regime == Regime.UNDECIDED), Regime.FAILED, verdict.regime)
        regime = jnp.where(early, Regime.UNDECIDED, jnp.where(settled, self._cycle_regime(state), regime))
        objection = jnp.where(stop & early, Reason.LATE_INPUT, state.objection)
        regime = jnp.where(stop, regime, state.regime)
        state = state._replace(spent=spent, verdict=verdict, objection=objection, regime=regime)
        if not any(each.from_start for each in system.measurements):  # A leap would skip what those measure.
            state = outcome.hand_on(state, state.measuring & ~stop & ~awaits & verdict.creeps, rows.Status.CREEPING)
        return state._replace(measuring=jnp.array(True), window=pick(stop, window, self._next_window(state)))

    def _next_window(self, state: State) -> windows.Window:
        """The next window is twice as long as the last, or takes all the rest if a further doubling won't fit."""
        limits, window = state.point.limits, state.window
        remaining = limits.max_duration - state.spent
        length = jnp.where(remaining < (2 + 4) * window.length, remaining, 2 * window.length)
        later, first = windows.following(self.system, window, length), windows.begin(self.system, limits.duration)
        return pick(state.measuring, later, first)

    def _perturb(self, state: State, piece: Summary) -> State:
        """Add a rounding error, since exact arithmetic can hold an orbit on a point or a subspace that repels.

        While a tangent grows, each variable shrinks by 1 to 7 eps. A variable that has collapsed to zero is lifted to
        `system.floor`, unless the user started it at zero.
        """
        system, u, start = self.system, state.orbit.u, state.point.start
        repels = jnp.any(piece.growth.tangents > _REPELS) & ~state.done
        index = np.arange(system.size, dtype=system.dtype)
        dither = 1 - system.eps * (1 + (index + index // 7 + index // 49) % 7)  # Copies of a model get different ones.
        collapsed = repels & (piece.range.top < system.floor) & (start != 0) & ~system.space.populations
        collapsed &= not system.traits.jumps  # A variable that slides may be held at zero.
        collapsed &= self.dynamics.quiet(state.orbit)  # Under noise, even a zero that attracts repels now and then.
        u = jnp.where(collapsed, jnp.where(start > 0, system.floor, -system.floor), jnp.where(repels, u * dither, u))
        window = state.window._replace(revived=state.window.revived | collapsed)
        return state._replace(orbit=state.orbit._replace(u=u.astype(system.dtype)), window=window)
