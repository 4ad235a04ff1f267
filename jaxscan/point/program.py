"""The point program: follow one orbit, round after round, until it has a label."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import cycles, extinction, flows, maps, report, solvers, windows
from jaxscan.point.cycles import Search
from jaxscan.point.report import Report
from jaxscan.point.stretch import Stretch
from jaxscan.point.system import Limits, Point, System, larger, pick, smaller, when
from jaxscan.point.windows import Verdict, Window
from jaxscan.regime import Regime


class State(NamedTuple):
    point: Point
    own: Array  # the exponents that count for the label
    orbit: Any
    steps: Array
    measuring: Array  # the transient is over
    measured_leg: Array  # and it was when the leg began
    spent: Array  # the length of the windows before this one
    search: Search
    window: Window
    verdict: Verdict
    regime: Array  # pending until the point is done


class PointProgram:
    def __init__(self, system: System) -> None:
        self.system, self.dtype = system, system.dtype
        self.stepper: Any = flows.Stepper(system) if system.is_flow else maps.Stepper(system)
        self.inputs = len(system.model.params) + system.size + len(Limits._fields)

    def init(self, inputs: Array) -> State:
        """`inputs` holds the parameters, the start and the `Limits`."""
        system = self.system
        params, start, limits = jnp.split(inputs, np.cumsum([len(system.model.params), system.size]))
        point = Point(params, start, Limits(*limits))
        absent = extinction.absent(system, point)
        orbit = self.stepper.start(point, absent)
        zero, measuring = jnp.zeros((), self.dtype), point.limits.transient == 0
        search = cycles.begin(system, point, orbit.u)
        window = windows.begin(system, jnp.where(measuring, point.limits.duration, point.limits.transient))
        verdict = Verdict(zero, jnp.array(False), search.cycle.rates, search.cycle.rates, absent)
        own = extinction.own_exponents(system, absent)
        return State(point, own, orbit, zero, measuring, measuring, zero, search, window, verdict, zero)

    def done(self, state: State) -> Array:
        return state.regime != Regime.PENDING

    def advance(self, state: State) -> State:
        point, limits, search, window = state.point, state.point.limits, state.search, state.window
        in_steps = jnp.where(state.measuring, limits.duration_in_steps, limits.transient_in_steps)
        length = jnp.where(state.measuring, window.length, limits.duration)
        span = smaller(jnp.where(in_steps > 0, jnp.inf, window.left), search.left)
        block = length / windows.BLOCKS if self.system.is_flow else jnp.ceil(length / windows.BLOCKS)
        span = smaller(jnp.where(limits.duration_in_steps > 0, jnp.inf, block), span)
        span = jnp.where(self.done(state), 0, span)
        orbit, seen, piece = self.stepper.run(
            point, state.orbit, span, search.atol, search.anchor, search.seen, search.leg
        )
        state = state._replace(orbit=orbit, steps=state.steps + piece.steps)

        # A leg is a quarter of all that went before it, and fits into a window four times.
        planned = self.stepper.ROUND * larger(jnp.floor((state.steps - search.leg.steps) / (4 * self.stepper.ROUND)), 2)
        leg = search.leg.join(piece)
        share = larger(leg.steps / planned, 4 * leg.progress(limits.duration_in_steps) / length)
        extended, over = cycles.extend(search, seen, piece, share)
        resting = self._knows_cycle(state)
        state = state._replace(
            search=extended._replace(left=jnp.where(resting, jnp.inf, extended.left)),
            window=windows.extend(window, piece, piece.progress(in_steps)),
        )
        state = when(over & ~resting, self._end_leg, state)
        state = when((state.window.left <= 0) & ~self.done(state), self._end_window, state)
        return self._nudge(self._check_health(state, piece, search.peak), piece)

    def _knows_cycle(self, state: State) -> Array:
        cycle = state.search.cycle
        return cycle.settled & cycle.accurate & (not self.system.aperiodic)

    def _end_leg(self, state: State) -> State:
        point, stepper, window = state.point, self.stepper, state.window
        closest = smaller(cycles.closest_pass(self.system, point.limits, state.search), window.closest)
        mature = state.measuring & ((state.spent > 0) | (window.left < 0.6 * window.length))
        u, f = stepper.position(state.orbit), stepper.velocity(state.orbit)
        search = cycles.conclude(self.system, point, state.search, u, f, state.own, state.orbit.u, mature)
        orbit = stepper.anchored(point, state.orbit)
        cycle = search.cycle._replace(accurate=search.cycle.accurate & state.measured_leg)
        state = state._replace(
            orbit=orbit,
            measured_leg=state.measuring | (window.left <= 0),
            search=search._replace(anchor=search.anchor._replace(u=stepper.position(orbit)), cycle=cycle),
            window=window._replace(closest=closest, recurred=window.recurred | cycle.recurs),
        )
        stop = self._knows_cycle(state) & (point.limits.early_exit > 0)
        return state._replace(regime=jnp.where(stop, self._cycle_regime(state), state.regime))

    def _cycle_regime(self, state: State) -> Array:
        return jnp.where(state.search.cycle.rests, Regime.FIXED_POINT, Regime.PERIODIC).astype(self.dtype)

    def _end_window(self, state: State) -> State:
        system, limits, window = self.system, state.point.limits, state.window
        verdict = windows.judge(system, state.point, window, state.search, state.orbit.u, state.own, state.spent == 0)
        spent = jnp.where(state.measuring, state.spent + window.length, 0)
        remaining, settled = limits.max_duration - spent, state.search.cycle.settled
        # A window too short to improve on this one is not begun, and the last one takes all that remains.
        stop = state.measuring & (settled | verdict.final | (remaining < 0.999 * window.length))
        length = jnp.where(remaining < 6 * window.length, remaining, 2 * window.length)
        regime = verdict.regime
        if system.is_flow and not solvers.is_implicit(system.solver):
            # Steps that stability holds down, not accuracy: the model is stiff, and more time wouldn't help.
            stiff = jnp.min(window.whole.growth.tangents) < -1.5 * window.whole.steps
            regime = jnp.where(
                stiff & (regime == Regime.UNDECIDED) & (limits.duration_in_steps > 0), Regime.FAILED, regime
            )
        return state._replace(
            measuring=jnp.array(True),
            spent=spent,
            window=pick(stop, window, windows.begin(system, jnp.where(state.measuring, length, limits.duration))),
            verdict=verdict,
            regime=jnp.where(stop, jnp.where(settled, self._cycle_regime(state), regime), state.regime),
        )

    def _check_health(self, state: State, piece: Stretch, peak: Array) -> State:
        """An orbit has diverged if it is absurdly large, or at a record height when it runs into a singularity."""
        system, start = self.system, jnp.max(jnp.abs(state.point.start))
        decades = (
            (100 if system.model.positive else 30) if self.dtype.itemsize == 8 else 15 * (1 + system.model.positive)
        )
        top = jnp.where(piece.steps > 0, piece.top, 0)
        escaped = jnp.any((top > 10.0**decades * larger(start, 1)) & (piece.low <= piece.high))
        soaring = self.stepper.singular(state.orbit) & jnp.any((top >= peak) & (top > 100 * start))
        hopeless = self.stepper.stuck(state.orbit) | ((state.steps > state.point.limits.max_steps) & ~self.done(state))
        regime = jnp.where(hopeless, jnp.where(soaring, Regime.DIVERGED, Regime.FAILED), state.regime)
        return state._replace(regime=jnp.where(escaped, Regime.DIVERGED, regime).astype(self.dtype))

    def _nudge(self, state: State, piece: Stretch) -> State:
        """Exact arithmetic can hold an orbit on a point or a subspace that repels. Add what rounding would have.

        A variable that has collapsed to zero is lifted off it, unless that is where the user started it.
        """
        system, u, start = self.system, state.orbit.u, state.point.start
        repels = jnp.any(piece.growth.tangents > 1e-3) & ~self.done(state)
        dither = 1 - system.eps * (1 + np.arange(system.size, dtype=self.dtype) % 7)
        collapsed = repels & (piece.top < system.floor) & (start != 0) & ~system.populations
        u = jnp.where(collapsed, jnp.where(start > 0, 1, -1) * system.floor, jnp.where(repels, u * dither, u))
        window = state.window._replace(revived=state.window.revived | collapsed)
        return state._replace(orbit=state.orbit._replace(u=u.astype(self.dtype)), window=window)

    def finish(self, state: State) -> Array:
        system, cycle, verdict, whole = self.system, state.search.cycle, state.verdict, state.window.whole
        periodic = state.regime == Regime.PERIODIC
        settled = periodic | (state.regime == Regime.FIXED_POINT)
        exponents, errors, extinct = pick(
            settled,
            (cycle.exponents, cycle.errors, cycle.extinct),
            (verdict.exponents, verdict.errors, verdict.extinct),
        )
        if system.autonomous:  # with no zero among them, the field is discontinuous and the tangents are wrong
            missing = periodic & (jnp.min(jnp.abs(exponents) - 5 * errors) * cycle.time > 0.01)
            exponents, errors = pick(missing, (jnp.nan, jnp.nan), (exponents, errors))
        exponents, errors = report.descending(system, exponents, errors)
        low, high, average = pick(
            periodic | (settled & (state.point.limits.early_exit > 0)),
            (cycle.low, cycle.high, cycle.average),
            (whole.low, whole.high, whole.integral / whole.time),
        )
        average, quantities = jnp.split(average, [system.size])
        if system.is_flow and system.model.angles:
            rotates = (system.circles > 0) & (high - low >= system.circles * 0.999)
            shift = system.difference(average, 0 * average) - average
            turned = (0, system.circles, jnp.nan)
            low, high, average = pick(rotates, turned, (low + shift, high + shift, average + shift))
        final = system.wrap(self.stepper.position(state.orbit))
        states = [jnp.where(jnp.abs(x) < 1e3 * system.floor, 0, x) for x in (low, high, average, final)]
        lost = (state.regime == Regime.DIVERGED) | (state.regime == Regime.FAILED)
        measures = [report.kaplan_yorke(system, exponents, errors), exponents, errors, *states, quantities]
        dimension, exponents, errors, *states = (jnp.where(lost, jnp.nan, x) for x in measures)
        period, time = jnp.where(periodic, cycle.period, 0), jnp.where(periodic, cycle.time, jnp.nan)
        return Report(state.regime, period, time, dimension, exponents, errors, extinct & ~lost, *states).pack(
            self.dtype
        )
