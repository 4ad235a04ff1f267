"""One attempt at a step of a flow and its tangent vectors, by one of diffrax's explicit Runge-Kutta solvers."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxscan.point import Point, System, tangents
from jaxscan.point.dynamics import stepsize
from jaxscan.point.dynamics.stepsize import Attempt

Field = Callable[[Array, Array], Array]  # The velocity at (t, u).
Triple = tuple[Array, Array, Array]  # A state, its tangent vectors and the logarithm of volume, or their rates.


def attempt(system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array) -> Attempt:
    """Try a step of length `h`.

    The step is taken in the time s = (t' - t) / h, from 0 to 1, so that its length is exact however large t is. The
    solver's unknown is the change since the start, in units of `h`, which saves a product for each number of a stage.
    """
    solver: Any = system.solver
    start = u, vectors, jnp.zeros_like(h)

    def after(change: Triple) -> Triple:
        return jax.tree.map(lambda y, z: y + h * z, start, change)

    def velocity(s: ArrayLike, change: Triple, _: None) -> Triple:
        u, vectors, _volume = after(change)
        return tangents.linearise(system, lambda u: field(t + s * h, u), u, vectors)

    term, none = diffrax.ODETerm(velocity), jax.tree.map(jnp.zeros_like, start)
    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    # Orthonormalising the tangents makes a first-same-as-last stage stale: `made_jump` has it computed afresh.
    change, errors, *_ = solver.step(term, zero, one, none, None, solver.init(term, zero, one, none, None), True)
    end, images, volume = after(change)
    of_vectors = stepsize.vector_errors(point, images, h * errors[1])
    return Attempt(end, images, volume, stepsize.error(system, point, u, end, h * errors[0], of_vectors))
