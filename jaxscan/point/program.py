"""The point program: follow one orbit, round after round, until it has a label."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import cycles, extinction, flows, health, maps, report, windows
from jaxscan.point.state import State
from jaxscan.point.system import Limits, Point, System, larger, pick, smaller, when
from jaxscan.point.windows import Verdict
from jaxscan.regime import Regime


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
        return state.done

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
        return health.nudge(self.system, health.check(self.system, self.stepper, state, piece, search.peak), piece)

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
        stalled = health.too_stiff(system, window.whole) & (limits.duration_in_steps > 0)
        regime = jnp.where(stalled & (verdict.regime == Regime.UNDECIDED), Regime.FAILED, verdict.regime)
        return state._replace(
            measuring=jnp.array(True),
            spent=spent,
            window=pick(stop, window, windows.begin(system, jnp.where(state.measuring, length, limits.duration))),
            verdict=verdict,
            regime=jnp.where(stop, jnp.where(settled, self._cycle_regime(state), regime), state.regime),
        )

    def finish(self, state: State) -> Array:
        return report.write(self.system, state, self.stepper.position(state.orbit)).pack(self.dtype)
