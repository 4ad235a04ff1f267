"""The tangent vectors of a stiff flow that shrink too fast for a step to follow.

Let λ be an eigenvalue of the Jacobian J, and z = h λ. With z far below zero, an implicit step shrinks a vector by about
1 / z instead of exp(z). To resolve that would hold the steps as short as an explicit method's. But such a vector q
stays close to an eigenvector of J. So it is found by inverse iteration, and its growth is the integral of q · J q over
time, as in the continuous QR method (Dieci, Russell and Van Vleck, SIAM Journal on Numerical Analysis 34, 1997). The
possible error of this, the doubt, is added to the exponent's error bar.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import System, larger, smaller, tangents
from jaxscan.point.dynamics.stages import Task

Linear = Callable[[Array], Array]

# One value of q · J q proves nothing, since it depends on the variables' units. So each vector has a running count of
# the e-folds that it has lost, and is treated as damped only when that count is high.
_LEAK = 0.01  # In e-folds per step. The count falls by this, so that only steady decay raises it.
_DAMPED = 15  # In e-folds. A vector is damped while its count is above this.
_DEEPEST = 30  # In e-folds. The count stops here, so that a vector that grows again is soon resolved again.
_FAST = 2  # A damped vector is left unresolved if |z| is above this.
_ALLOWANCE = 0.03  # Below that, its error may be _ALLOWANCE |z| ** order, which is more than steady decay causes.
_SMOOTH = 0.5  # A rate that changes by a larger share from step to step has jumped, and is not interpolated.
_ORTHOGONAL = 1e-4  # The largest cosine between two vectors that count as orthogonal.
_FADING = 0.999  # The factor on the doubt in each step, which averages it over about a thousand steps.


class Damping(NamedTuple):
    """What is remembered of each vector."""

    level: Array  # exp(-count), where the count is the e-folds that it has lost beyond `_LEAK` in each step.
    rate: Array  # The real part of its eigenvalue at the start of the last step.
    modulus: Array  # The modulus of that eigenvalue.
    unresolved: Array  # The length of that step if it left the vector unresolved, or else zero.
    doubt: Array  # The possible error in its recent growth, in e-folds.
    time: Array  # The time over which that has added up.


class Solver(NamedTuple):
    """What the solver has at the start of the step."""

    apply: Linear  # It multiplies a vector by J.
    damp: Linear  # It multiplies a vector by the inverse of I - γ h J.
    along: Linear | None = None  # It takes a vector back onto the manifold, if there is one. See `manifold.py`.

    def basis(self, vectors: Array) -> Array:
        """Orthonormal rows. One that was nearly lost is mostly rounding errors, which must not leave the manifold."""
        vectors = tangents.orthonormalise(vectors)[0]
        return tangents.orthonormalise(tangents.each(self.along, vectors))[0] if self.along else vectors


class Tangents(NamedTuple):
    vectors: Array  # At the end of the step.
    log_stretching: Array  # The growth that their lengths don't show.
    errors: Array  # The mean square of each one's error over its tolerance.
    damping: Damping


def applies(system: System) -> bool:
    """Whether any vector may be left unresolved. The first of an autonomous flow never is: it decays only at rest."""
    return not system.monodromy and tangents.carried(system) - system.across > system.traits.autonomous


def begin(system: System) -> Damping:
    zeros = system.zeros(tangents.carried(system) - system.across)
    return Damping(zeros + 1, zeros, zeros, zeros, zeros, system.zeros())


def doubt(system: System, damping: Damping) -> Array:
    """What to add to the errors of the exponents. One that comes from the trace inherits all the others' doubt."""
    rates = damping.doubt / larger(damping.time, system.tiny)
    return jnp.append(rates, jnp.sum(rates))[: system.rank]


class _Spectrum(NamedTuple):
    vectors: Array  # Orthonormal rows.
    rate: Array  # The real part of the eigenvalue that belongs to each.
    modulus: Array
    lag: Array  # The distance of q · J q from a real eigenvalue. It bounds the error that is left after correcting it.


def _bands(basis: Array, images: Array) -> tuple[Array, Array, Array]:
    """The diagonal of a matrix in this basis, and the entries just above it and just below it."""
    if not tangents.looped(basis.shape):
        pairs = (basis, images), (basis[:-1], images[1:]), (basis[1:], images[:-1])
        diagonal, above, below = (jnp.sum(q * image, axis=1) for q, image in pairs)
        return diagonal, above, below

    def entries(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return now, jnp.stack([now[0] @ now[1], before[0] @ now[1], now[0] @ before[1]])

    diagonal, above, below = jax.lax.scan(entries, (basis[0], images[0]), (basis, images))[1].T
    return diagonal, above[1:], below[1:]


def _spectrum(system: System, solver: Solver, vectors: Array) -> _Spectrum:
    """Improve the vectors by two inverse iterations, and find their eigenvalues.

    In that basis J is triangular but for the entries just below its diagonal, which are small except within a complex
    pair. So the eigenvalues are those of 2 by 2 blocks. One more vector completes the last block.
    """
    count, room = len(vectors), int(system.dimension)
    vectors = solver.basis(tangents.each(solver.damp, vectors))
    damped = tangents.each(solver.damp, vectors)
    basis = solver.basis(jnp.vstack([damped, vectors[-1]]) if count < room else damped[:room])
    if count < room:  # Beside a real eigenvector, it is made of rounding errors, and may not be orthonormal.
        overlap = jnp.max(jnp.abs(basis @ basis[-1] - np.eye(len(basis), dtype=system.dtype)[-1]))
        basis = jnp.vstack([basis[:-1], jnp.where(overlap < _ORTHOGONAL, basis[-1], 0)])
    diagonal, above, below = _bands(basis, tangents.each(solver.apply, basis))
    half_gap = (diagonal[:-1] - diagonal[1:]) / 2
    discriminant = half_gap * half_gap + above * below
    shift = jnp.where(half_gap < 0, -1, 1) * jnp.sqrt(larger(discriminant, 0)) - half_gap

    def shared(of_blocks: Array, sign: int = 1) -> Array:
        return (jnp.pad(of_blocks, (0, 1)) + sign * jnp.pad(of_blocks, (1, 0)))[:count]

    rate, lag = diagonal[:count] + shared(shift, -1), shared(jnp.where(discriminant > 0, jnp.abs(shift), 0))
    return _Spectrum(basis[:count], rate, jnp.sqrt(rate * rate + shared(larger(-discriminant, 0))), lag)


def follow(system: System, task: Task, solver: Solver, stepped: Tangents, estimates: Array) -> Tangents:
    """Amend the tangents that an implicit method has `stepped` in the `task`, with `estimates` of their errors."""
    last, h, order = stepped.damping, task.h, system.stepper.order
    vectors, rate, modulus, lag = _spectrum(system, solver, task.vectors)
    damped = (last.level < math.exp(-_DAMPED)) & (np.arange(len(rate)) >= system.traits.autonomous)
    decay = jnp.where(damped & (larger(rate, last.rate) < 0), h * smaller(modulus, last.modulus), 0)
    # Each vector is made orthogonal to those before it, so it is unresolved if any of those is.
    decay = jax.lax.cummax(decay)
    fast = decay > _FAST

    chosen = tangents.each(lambda v, image, fast: jnp.where(fast, v, image), vectors, stepped.vectors, fast)
    basis, factors = tangents.orthonormalise(chosen)
    error = tangents.each(lambda estimate: jnp.max(jnp.abs(estimate)), estimates)
    share = error / (_ALLOWANCE * decay**order)
    errors = jnp.where(fast, 0, smaller(share * share, stepped.errors))
    # The trapezoidal rule needs the rate at the end of a step, so the next step completes it.
    rest = (rate - last.rate) * last.unresolved / 2
    slip = jnp.where(fast, h * lag, jnp.where(stepped.errors <= 1, 0, smaller(error / factors, decay))) + jnp.abs(rest)
    growth = jnp.where(fast, h * rate, 0) + jnp.where(jnp.abs(rate - last.rate) < _SMOOTH * -last.rate, rest, 0)
    level = last.level * jnp.where(fast, math.exp(-_FAST), factors) * math.exp(_LEAK)
    damping = Damping(
        level=smaller(larger(level, math.exp(-_DEEPEST)), 1),
        rate=rate,
        modulus=modulus,
        unresolved=jnp.where(fast, h, 0),
        doubt=_FADING * last.doubt + slip,
        time=_FADING * last.time + h,
    )
    return Tangents(tangents.each(jnp.multiply, basis, jnp.where(fast, 1, factors)), growth, errors, damping)
