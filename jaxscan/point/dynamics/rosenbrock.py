"""Rodas5P, an L-stable and stiffly accurate method of order 5(4) with eight stages (Steinebach, BIT 63, 2023).

As in any Rosenbrock method, the stages are linear systems with one matrix, so that nothing is iterated.

The notation is that of Hairer and Wanner, Solving ODEs II, section IV.7, equation (7.25), with the stages scaled to be
velocities: (I - γ h J) k[i] = f(t + c[i] h, y + γ h Σ A[i, j] k[j]) + γ Σ C[i, j] k[j] + d[i] h ∂f/∂t.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import tangents
from jaxscan.point.dynamics.stages import Field, Outcome, Rate, combine, in_loops, solve

_Stages = tuple[Array, Array, Any, Any]  # The end, its error, and each stage's value and rate.

GAMMA = 0.21193756319429014
# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1),
    (*_SIXTH, 1, 1),
)
_C = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
_TIMES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_DRIFTS = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
# These weights of the stages give the slope of the dense output at the end of the step.
_END_SLOPE = GAMMA * (np.array([*_SIXTH, 1, 1, 1]) - np.sum(_DENSE, axis=0))


def _stages(stage: Callable[[Any, Array, Array], Array], h: Array, start: Array, given: Any) -> _Stages:
    """The end, its error, and the value y and the velocity k of each stage.

    `stage(its, y, γ Σ C k)` finds that k. `given` is a tuple of sequences, and `its` has that stage's entry of each.
    """
    if in_loops(start):
        ys, ks = _in_loop(stage, h, start, given)
    else:
        first, *later = zip(*given, strict=True)
        ys, ks = [start], [stage(first, start, jnp.zeros_like(start))]
        for its, a, c in zip(later, _A, _C, strict=True):
            ys.append(start + GAMMA * h * combine(a, ks))
            ks.append(stage(its, ys[-1], combine(GAMMA * np.array(c), ks)))
    error = GAMMA * h * ks[-1]
    return ys[-1] + error, error, ys, ks


def _in_loop(stage: Callable[[Any, Array, Array], Array], h: Array, start: Array, given: Any) -> tuple[Any, Any]:
    """The values and the velocities as two matrices, from code that holds only one stage."""
    count, zeros = len(_TIMES), jnp.zeros_like(start)
    weights = GAMMA * np.column_stack([np.concatenate(_A), np.concatenate(_C)]).astype(start.dtype)

    def turn(ks: Array, row: Any) -> tuple[Array, Array]:
        def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            (a, c), k = tangents.row(weights, first + j), tangents.row(ks, j)
            return sums[0] + h * a * k, sums[1] + c * k

        i, first, its = row
        y, earlier = jax.lax.fori_loop(np.int32(0), i, add, (start, zeros))
        return jax.lax.dynamic_update_index_in_dim(ks, stage(its, y, earlier), i, 0), y

    numbers = np.arange(count, dtype=np.int32)
    rows = numbers, numbers * (numbers - 1) // 2, tuple(jnp.asarray(each, start.dtype) for each in given)
    ks, ys = jax.lax.scan(turn, jnp.zeros((count, len(start)), start.dtype), rows)
    return ys, ks


def step(field: Field, inverse: Array, t: Array, h: Array, u: Array) -> Outcome:
    """A step of the state, with a `carry` for its tangents. `inverse` is that of I - γ h J at the start.

    The Jacobian of the state and a tangent together is block triangular, with J twice on its diagonal. The block below
    that is a second derivative of the field. It acts on the state's stage, and so joins the tangent's right-hand side.
    """

    def of_state(its: Any, y: Array, earlier: Array) -> Array:
        time, share = its
        return inverse @ (field(t + time * h, y) + earlier + share * h * drift)

    def carry(rate: Rate, start: Array) -> tuple[Array, Array]:
        @jax.jit
        def change(dt: Array, du: Array) -> Array:
            return _finite(jax.jvp(lambda t, u: rate(t, u, start), (t, u), (dt, du))[1])

        def stage(its: Any, y: Array, earlier: Array) -> Array:
            time, share, state, k = its
            coupling = change(share * h, GAMMA * h * k)
            return solve(inverse, rate(t + time * h, state, y) + earlier + coupling)

        return _stages(stage, h, start, (_TIMES, _DRIFTS, ys, ks))[:2]

    drift = _finite(jax.jvp(lambda t: field(t, u), (t,), (jnp.ones_like(t),))[1])
    end, error, ys, ks = _stages(of_state, h, u, (_TIMES, _DRIFTS))
    return Outcome(end, error, combine(_END_SLOPE, [*ks]), carry)


def _finite(derivative: Array) -> Array:
    """A power like x ** 1.5 lacks a second derivative at zero. Without the term, error control shortens the step."""
    return jnp.where(jnp.abs(derivative) < jnp.inf, derivative, 0)
