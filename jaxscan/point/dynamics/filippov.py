"""The field of a switched flow with its modes held, on one side of every surface or sliding along one of them.

A mode is the outcome of a switch, such as a comparison. A level is a function of (t, u) that is positive while that
mode is right, and zero on the switch's surface.

Where the fields on both sides of a surface point at it, the orbit follows the mixture of the two that is tangent to it
(Filippov, Differential Equations with Discontinuous Righthand Sides, 1988, section 4). With the names in `Sides`,

    f = near + push / (push + push_back) × (far - near).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import forcing_period
from jaxscan.point import Point, System, larger, smaller
from jaxscan.point.dynamics.levels import Levels
from jaxscan.point.dynamics.stages import Field
from jaxscan.switches import Switches

NOWHERE = -1  # The value of `Mode.surface` for an orbit that doesn't slide.
# A level has passed through zero only if it is further below zero than small changes in the state and the time could
# put it. _STATE_MARGIN is the largest such relative change in the state, and _TIME_MARGIN is that in the time.
_STATE_MARGIN, _TIME_MARGIN = 1e-9, 1e-11
_COARSEST = 1e-5  # A share of a step. A zero is located to within min(10 rtol, _COARSEST) steps.
_EQUAL = 1e-4  # Two opposite velocities that agree to this share have a mean of zero, as sign(0) is.

Drive = Callable[[Field], Field]  # It adds the past or a path of the noise to `HeldFlow.equations`, to make a field.


class Mode(NamedTuple):
    near: Array  # The mode of each switch. An orbit that slides has these on the side from which it came.
    far: Array  # The modes on the other side. Without sliding they are the same.
    surface: Array  # The number of the level that is zero along the surface.

    @property
    def slides(self) -> Array:
        return self.surface != NOWHERE


class Sides(NamedTuple):
    near: Array  # The field on each side of the surface.
    far: Array
    push: Array  # The rate at which the near field approaches the surface.
    push_back: Array  # The same for the far field.


def entry(values: Array, index: Array) -> Array:
    """The element at an index that is a float, or zero if there is none."""
    return jnp.sum(jnp.where(np.arange(len(values), dtype=index.dtype) == index, values, 0))


def exact_sum(a: Array, b: Array) -> Array:
    """a + b, but exactly zero where the sum is under 8 eps |a|. Otherwise a block that is stuck would creep."""
    total = a + b
    return total - jax.lax.stop_gradient(jnp.where(jnp.abs(total) < 8 * jnp.finfo(a.dtype).eps * jnp.abs(a), total, 0))


@dataclasses.dataclass(frozen=True)
class HeldFlow:
    """One smooth piece of the flow. Its methods are smooth functions of (t, u), even beyond the piece's borders."""

    system: System
    switches: Switches
    point: Point
    mode: Mode
    drive: Drive | None = None  # A flow with delays or noise has one, and never slides.

    def having(self, mode: Mode) -> "HeldFlow":
        return dataclasses.replace(self, mode=mode)

    def held(self, t: Array, u: Array, modes: Array) -> tuple[Array, Array]:
        """The field and the levels of the switches, with these modes."""
        f, arguments, *_ = self.switches.hold(t, u, self.point.params, modes)
        return f, self.switches.levels(arguments, modes)

    def rates(self, t: Array, u: Array, dt: Array | float, du: Array) -> Array:
        """How fast each switch's levels change in the direction (dt, du)."""
        return jax.jvp(lambda t, u: self.held(t, u, self.mode.near)[1], (t, u), (jnp.full_like(t, dt), du))[1]

    def rate(self, index: Array, t: Array, u: Array, dt: Array | float, du: Array) -> Array:
        return entry(self.rates(t, u, dt, du), index)

    def disturbance(self, u: Array) -> Array:
        """A change of about each variable's size. The weights are uneven, so that it changes differences like x - y."""
        weights = (1 + np.sqrt(2) * np.arange(len(u)) % 1).astype(u.dtype)
        return weights * (jnp.abs(u) + self.point.atol / self.point.limits.rtol)

    def sides(self, t: Array, u: Array) -> Sides:
        near, far = (self.held(t, u, modes)[0] for modes in (self.mode.near, self.mode.far))
        from_near, from_far = (self.rate(self.mode.surface, t, u, 1, f) for f in (near, far))
        return Sides(near, far, -from_near, from_far)

    def equations(self, t: Array, u: Array) -> Array:
        """The held equations of a flow with delays or noise. Any past follows `u`, and any noise follows the field."""
        return self.switches.hold(t, u, self.point.params, self.mode.near).f

    def field(self, t: Array, u: Array) -> Array:
        if self.drive:
            return self.drive(self.equations)(t, u)
        if not self.switches.slides:
            return self.held(t, u, self.mode.near)[0]
        near, far, push, push_back = self.sides(t, u)
        return exact_sum(near, push / jnp.where(push + push_back == 0, 1, push + push_back) * (far - near))

    def levels(self, t: Array, u: Array) -> Array:
        near = self.held(t, u, self.mode.near)[1]
        if not self.switches.slides:
            return near
        pushes = jnp.where(self.mode.slides, jnp.stack(self.sides(t, u)[2:]), 1)
        return jnp.append(smaller(self.held(t, u, self.mode.far)[1], near), pushes)

    def measure(self, t: Array, u: Array, f: Array, natural: Array) -> Levels:
        """The levels at a point where the velocity is `f`, and error control would take a step of `natural` length."""
        system, limits, zero = self.system, self.point.limits, jnp.zeros_like(t)
        period = forcing_period(system.model, self.point.params) if system.traits.forced else 0
        dt = max(_TIME_MARGIN, 16 * system.eps) * (jnp.abs(t) + period)
        share = smaller(limits.rtol / 10, _STATE_MARGIN)
        if system.model.events:  # A reset may store a time in a variable, which stands still and so gains no error.
            share = jnp.where(f == 0, smaller(share, _TIME_MARGIN), share)
        du = larger(share, 16 * system.eps) * self.disturbance(u)
        directions = (zero + 1, f), (dt, jnp.zeros_like(u)), (zero, du)
        (value, rate), (_, in_time), (_, in_state) = (jax.jvp(self.levels, (t, u), each) for each in directions)
        precision = larger(smaller(10 * limits.rtol, _COARSEST), 64 * system.eps) * natural
        of_state = np.append(self.switches.of_state[self.switches.owners], np.ones(2 * self.switches.slides, bool))
        return Levels(value, rate, larger(jnp.abs(in_time) + jnp.abs(in_state), 0), precision, of_state)

    def opposes(self, t: Array, u: Array) -> Array:
        """Whether the two sides drive some variable along the surface in opposite directions, and unequally."""
        near, far, *_ = self.sides(t, u)
        normal = jax.vmap(lambda v: self.rate(self.mode.surface, t, u, 0, v))(np.eye(len(u), dtype=u.dtype))
        return jnp.any((normal == 0) & (near * far < 0) & (jnp.abs(near + far) > _EQUAL * jnp.abs(near - far)))

    def project(self, t: Array, u: Array, vectors: Array) -> tuple[Array, Array]:
        """Put a sliding orbit back on its surface, and its tangents into it, as the two fields would."""
        surface, (near, far, push, push_back) = self.mode.surface, self.sides(t, u)
        across = (far - near) / jnp.where(push + push_back == 0, jnp.inf, push + push_back)
        vectors = jax.vmap(lambda v: exact_sum(v, -self.rate(surface, t, u, 0, v) * across))(vectors)
        return exact_sum(u, -entry(self.held(t, u, self.mode.near)[1], surface) * across), vectors
