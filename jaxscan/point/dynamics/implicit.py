"""One attempt at a step of a stiff flow and its tangent vectors. Only matrices of the state's size are inverted."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Point, System, manifold, tangents
from jaxscan.point.dynamics import dirk, fast, rosenbrock, stepsize
from jaxscan.point.dynamics.stages import Attempt, Task, in_loops, resolvent

_Push = Callable[[Array], tuple[Array, Array]]  # It gives a vector's image, and the estimate of its error.

_DEFECT = 1e-3  # `_along_the_flow` corrects a step only if it maps the old velocity to within this share of the new.
_ROUNDING = 8  # In eps × the size of a sum's terms. It bounds the rounding error of the sum.


def attempt(system: System, point: Point, task: Task) -> Attempt:
    (field, t, h, u, vectors, f, _), solver = task, system.stepper
    jacobian = jax.jit(jax.jacfwd(field, 1))

    @jax.jit
    def tangent_rate(t: Array, u: Array, v: Array) -> Array:
        return jax.jvp(lambda u: field(t, u), (u,), (v,))[1]

    @jax.jit
    def volume_rate(t: Array, u: Array, _: Array) -> Array:
        return _diagonal(jacobian(t, u)).sum()

    @jax.jit
    def invert(t: Array, u: Array, gamma_h: Array) -> Array:
        return resolvent(jacobian(t, u), gamma_h)

    def size(change: Array, near: Array) -> Array:
        return 2 * stepsize.error(system, point, u, near, change, system.zeros(1))

    if solver.rosenbrock:
        inverse = invert(t, u, rosenbrock.GAMMA * h)
        end, estimate, slope, carry = rosenbrock.step(field, inverse, t, h, u)
    else:
        inverse = invert(t, u, float(max(solver.method.tableau.a_diagonal)) * h)
        end, estimate, slope, carry = dirk.step(solver.method.tableau, task, invert, inverse, size)
    # The field magnifies the state's error by the stiffness. So in fast directions the method's own slope is kept.
    velocity = slope + inverse @ (field(t + h, end) - slope)
    volume = carry(volume_rate, system.zeros())[0] if tangents.uses_volume(system) else system.zeros()

    def push(v: Array) -> tuple[Array, Array]:
        return jax.tree.map((lambda x: x) if system.monodromy else system.read, carry(tangent_rate, v))

    if system.traits.autonomous and not (system.monodromy and system.structure.unread):
        moves = jnp.any(system.read(jnp.abs(end - u) > point.resolution(end)))
        images, estimates = _each(_along_the_flow(push, system.read(f), system.read(velocity), moves), vectors)
    else:
        images, estimates = _each(push, vectors)
    new = _followed(system, point, task, functools.partial(tangent_rate, t, u), inverse, images, estimates)
    error = stepsize.error(system, point, u, end, estimate, new.errors)
    error += _rounding_at_rest(system, point, h * jacobian(t, u), h * field(t, u), u)
    return Attempt(end, new.vectors, volume, error, velocity, new.log_stretching, new.damping)


def _each(push: _Push, vectors: Array) -> tuple[Array, Array]:
    """A long step is taken in a loop, however few the vectors are."""
    return jax.lax.map(push, vectors) if in_loops(vectors[0]) else jax.vmap(push)(vectors)


def _followed(
    system: System, point: Point, task: Task, apply: fast.Linear, inverse: Array, images: Array, estimates: Array
) -> fast.Tangents:
    """The tangents after the step, with their errors. `apply` multiplies by the Jacobian."""
    own, here = len(images) - system.across, None
    if manifold.applies(system) and not system.monodromy:
        here = manifold.Tangency(system, point, task.t, task.u, estimates[-1])
    errors = tangents.each(functools.partial(stepsize.vector_errors, point), images[:own], estimates[:own])
    new = fast.Tangents(images[:own], system.zeros(own), errors, task.damping)
    if fast.applies(system):
        along = here.along if here else lambda v: v
        solver = fast.Solver(lambda v: along(apply(v)), lambda v: along(inverse @ v), along if here else None)
        new = fast.follow(system, task._replace(vectors=task.vectors[:own]), solver, new, estimates[:own])
    if not (here and system.across):
        return new
    # The transverse vector's part along the manifold is thrown away, and so its error is too.
    errors = jnp.append(new.errors, stepsize.vector_errors(point, images[-1], here.across))
    return fast.Tangents(jnp.vstack([new.vectors, images[-1]]), jnp.append(new.log_stretching, 0), errors, new.damping)


def _diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=0)


def _rounding_at_rest(system: System, point: Point, jacobian: Array, f: Array, u: Array) -> Array:
    """The squared error, in tolerances, that rounding causes where the velocity `f` is itself only rounding.

    `jacobian` and `f` come multiplied by the step. On a line of equilibria nothing else limits the steps, and they
    would grow until that error seemed to be dynamics. A variable that tends to zero never meets its own rounding error,
    so its size is taken to be at least its `atol`.
    """
    rests = jnp.all(system.read(jnp.abs(f)) <= _ROUNDING * system.eps * (jnp.abs(jacobian) @ (jnp.abs(u) + point.atol)))
    error = _ROUNDING * system.eps * jnp.max(jnp.abs(_diagonal(jacobian)))
    return jnp.where(rests, (error / point.limits.rtol) ** 2, 0)


def _along_the_flow(push: _Push, before: Array, after: Array, moves: Array) -> _Push:
    """Make the step map the velocity `before` it to the one `after` it, as an autonomous flow does.

    In a relaxation oscillation the speed varies over many decades, and so does a vector along the orbit. A small
    relative error in a jump would be a large one afterwards, and would spoil the zero exponent. Unless the state
    `moves`, the velocity is only numerical error, and nothing is changed.
    """
    image, estimate = push(before)
    mend = moves & jnp.any(before != 0) & (jnp.max(jnp.abs(after - image)) < _DEFECT * jnp.max(jnp.abs(after)))
    direction = before / jnp.max(jnp.abs(before))
    dual = jnp.where(mend, direction / (direction @ before), 0)

    def mended(v: Array) -> tuple[Array, Array]:
        (its_image, its_estimate), share = push(v), dual @ v
        return its_image + share * (after - image), its_estimate - share * estimate

    return mended
