"""What a jump does to the tangent vectors when there is noise.

A neighbour at the distance δ meets the surface at another time, and feels the same noise meanwhile. In a brief time T,
the noise moves it as the velocity G z / sqrt(T) would, where z is standard normal. That is added to the velocities on
both sides in the saltation of `jumps.py`. With the reset R, there are three cases:

- The noise moves the level. Then T is of the order δ², so the drift drops out, and only the direction G z counts. The
  law of the displacement is right too: along the level's gradient it is fixed, and across it, it is Cauchy's.
- It doesn't, and the jump commutes with the noise: R_u G before it is G after it. Then the noise cancels.
- Neither holds. Then T is of the order δ, and the distance becomes of the order sqrt(δ). No exponent exists.

The exception is a gate, such as a refractory time in which the noise is off. A jump of the first kind closes it with a
lag of the order δ², and one of the third opens it and turns that lag back into δ. So both are taken with the same small
T, which cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscan.point import pick, smaller
from jaxscan.point.dynamics.filippov import HeldFlow, entry
from jaxscan.point.dynamics.jumps import Crossing, Jump

_STALE = 100  # T is renewed only if it is off by over this factor, since a change within a closed gate is an error.


class Gates(NamedTuple):
    closed: Array  # How many are. Any may be at the start.
    brief: Array  # T.


def adjust(
    flow: HeldFlow, jump: Jump, shove: Callable[[HeldFlow, Array], Array], interval: Array, gates: Gates
) -> tuple[Crossing, Gates, Array]:
    """The crossing with noise, the `gates` after it, and whether exponents exist. `shove` gives G z at a state."""
    system, crossing, (there, after) = flow.system, jump.crossing, jump.crossing.states
    shoves = shove(flow, there), shove(flow.having(jump.mode), after)

    def differ(a: Array, b: Array) -> Array:
        return jnp.any(jnp.abs(a - b) > system.eps**0.5 * (jnp.abs(a) + jnp.abs(b)))

    of_state = flow.switches.of_state[flow.switches.owners]
    shifts = crossing.located & (entry(jnp.asarray(of_state, system.dtype), jump.level) > 0)
    # Terms that cancel in the level's rate, as those of a noise along the surface do, leave a rounding error.
    moves = jnp.abs(crossing.rate(0, shoves[0])) > system.eps**0.5 * jnp.abs(crossing.rate(0, jnp.abs(shoves[0])))
    diffuses = shifts & moves
    opens = shifts & ~moves & differ(crossing.image(jnp.zeros_like(crossing.t), shoves[0]), shoves[1])
    closes = (diffuses | ~shifts) & differ(shove(flow, after), shoves[1])

    # All velocities are multiplied by sqrt(T), and so is that of the clock.
    (closed, brief), suited = gates, system.eps ** (2 / 3) * interval
    brief = jnp.where((brief < _STALE * suited) & (suited < _STALE * brief), brief, suited)
    root = jnp.where(opens | closes, jnp.sqrt(brief), 0)
    rough = root * crossing.velocities[0] + shoves[0], root * crossing.velocities[1] + shoves[1]
    clock, velocities = pick(diffuses | opens, (root, rough), (jnp.ones_like(root), crossing.velocities))
    left = jnp.where(opens & (closed > 0), closed - 1, smaller(closed + closes, len(system.model.events)))
    return crossing._replace(velocities=velocities, clock=clock), Gates(left, brief), ~opens | (closed > 0)
