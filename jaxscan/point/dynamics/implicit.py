"""One attempt at a step of a stiff flow and its tangent vectors. Only matrices of the state's size are inverted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Point, System, larger, tangents
from jaxscan.point.dynamics import dirk, fast, rosenbrock, stepsize
from jaxscan.point.dynamics.explicit import Field
from jaxscan.point.dynamics.stages import Triple, resolvent
from jaxscan.point.dynamics.stepsize import Attempt

_DEFECT = 1e-3  # A velocity's image that misses the new velocity by a larger share is not mended.
_ROUNDING = 8  # The error in a sum is about so many times eps times the size of its terms.


def attempt(
    system: System, point: Point, field: Field, t: Array, h: Array, u: Array, vectors: Array, f: Array, damping: Any
) -> Attempt:
    """Try a step of length `h` from the state `u`, whose velocity is `f`."""
    solver: Any = system.solver

    @jax.jit
    def rates(t: Array, y: Triple) -> Triple:
        return tangents.linearise(system, lambda u: field(t, u), y[0], y[1])

    @jax.jit
    def invert(t: Array, u: Array, gamma_h: Array) -> Array:
        return resolvent(jax.jacfwd(field, 1)(t, u), gamma_h)

    def size(change: Array, near: Array) -> Array:
        return 2 * stepsize.error(system, point, u, near, change, system.zeros(1))

    start = u, jnp.vstack([vectors, f]) if system.traits.autonomous else vectors, jnp.zeros_like(h)
    if isinstance(solver, rosenbrock.Rodas5P):
        inverse = invert(t, u, rosenbrock.GAMMA * h)
        outcome = rosenbrock.step(rates, inverse, t, h, start)
    else:
        inverse = invert(t, u, float(max(solver.tableau.a_diagonal)) * h)
        outcome = dirk.step(solver.tableau, rates, invert, inverse, size, t, h, start, f)
    (end, images, volume), (estimate, estimates, _), slope = outcome
    # The field magnifies the state's error by the stiffness. So in fast directions the method's own slope is kept.
    velocity = slope + inverse @ (field(t + h, end) - slope)
    if system.traits.autonomous:
        moves = jnp.any(jnp.abs(end - u) > point.noise(end))
        images, estimates = _along_the_flow(vectors, images, estimates, f, velocity, moves)
    new = fast.Tangents(images, system.zeros(len(vectors)), stepsize.vector_errors(point, images, estimates), damping)
    if fast.applies(system):
        order = solver.order(None)
        new = fast.follow(system, order, lambda v: rates(t, (u, v, start[2]))[1], inverse, h, vectors, new, estimates)
    error = stepsize.error(system, point, u, end, estimate, new.errors)
    error += _rounding_at_rest(system, point, h * jax.jacfwd(field, 1)(t, u), h * field(t, u), u)
    return Attempt(end, new.vectors, volume, error, velocity, new.log_stretching, new.damping)


def _rounding_at_rest(system: System, point: Point, jacobian: Array, f: Array, u: Array) -> Array:
    """The error that rounding causes where the velocity `f` is itself only rounding. The step is the unit of time.

    On a line of equilibria nothing else limits the steps, and they would grow until that error seemed to be dynamics.
    """
    rests = jnp.all(jnp.abs(f) <= _ROUNDING * system.eps * (jnp.abs(jacobian) @ jnp.abs(u)))
    error = _ROUNDING * system.eps * jnp.max(jnp.abs(jnp.where(np.eye(len(u), dtype=bool), jacobian, 0)))
    return jnp.where(rests, (error / point.limits.rtol) ** 2, 0)


def _along_the_flow(
    vectors: Array, images: Array, estimates: Array, before: Array, after: Array, moves: Array
) -> tuple[Array, Array]:
    """Make the step map the velocity `before` it to the one `after` it, as an autonomous flow does.

    In a relaxation oscillation the speed varies over many decades, and so does a vector along the orbit. A small
    relative error in a jump would be a large one afterwards, and would spoil the zero exponent. The last rows of
    `images` and of their error `estimates` are those of the velocity. At rest it is noise, and nothing is changed.
    """
    defect, largest = after - images[-1], larger(jnp.max(jnp.abs(before)), jnp.finfo(before.dtype).tiny)
    mend = moves & (jnp.max(jnp.abs(defect)) < _DEFECT * jnp.max(jnp.abs(after)))
    direction = before / largest
    shares = jnp.where(mend, vectors @ direction / (direction @ before), 0)[:, None]
    return images[:-1] + shares * defect, estimates[:-1] - shares * estimates[-1]
