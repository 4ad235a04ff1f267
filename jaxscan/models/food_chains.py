"""The food chains of the five studies that jaxscan starts from."""

import jax.numpy as jnp
from jax import Array

from jaxscan.model import Parameters, discrete_map, flow


@discrete_map(
    state={"x": 0.3, "y": 0.5},
    params={"a": 3.0, "b": 0.2, "c": 0.0, "d": 3.2},
    labels={"lotka_volterra_map": "Lotka–Volterra map"},
)
def lotka_volterra_map(u: Array, p: Parameters) -> tuple[Array, ...]:
    """Logistic prey x and its predator y, in discrete generations.

    Source: Saratchandran, Ajithprasad and Harikrishnan, "Evolution of chaotic domain in the discrete Lotka-Volterra
    model for predator-prey interaction" (2015). With c > 0, y can turn negative; as in the source, it is not clipped.
    """
    x, y = u
    return p.a * x * (1 - x) - p.b * x * y, -p.c * y + p.d * x * y


@flow(
    state={"x": 20.0, "y": 10.0, "z": 20.0},
    params={"a1": 1.93, "a2": 1.0, "b1": 0.06, "c0": 0.03}
    | {"d0": 10.0, "d1": 10.0, "d2": 10.0, "d3": 20.0}
    | {"omega0": 1.0, "omega1": 2.0, "omega2": 0.405, "omega3": 1.0},
    positive=True,
    observe="z",
    defaults={"transient": 1000, "duration": 12000},
    labels={"leslie_gower_chain": "Leslie–Gower food chain"},
)
def leslie_gower_chain(t: Array, u: Array, p: Parameters) -> tuple[Array, ...]:
    """Prey x, a specialist predator y and a generalist top predator z that reproduces sexually.

    Source: Letellier and Aziz-Alaoui, "Analysis of the dynamics of a realistic ecological model", eqs. 1 and 5.
    """
    x, y, z = u
    return (
        x * (p.a1 - p.b1 * x - p.omega0 * y / (x + p.d0)),
        y * (-p.a2 + p.omega1 * x / (x + p.d1) - p.omega2 * z / (y + p.d2)),
        z * z * (p.c0 - p.omega3 / (y + p.d3)),
    )


@flow(
    state={"x": 20.0, "y": 20.0, "z": 10.0},
    params={"A": 4.0, "B": 1.0, "C": 1.0, "D": 0.05, "E": 1.0, "F": 1.0, "G": 0.05, "D1": 10.0, "D2": 10.0, "K": 50.0},
    positive=True,
    observe="z",
    defaults={"transient": 1000, "duration": 5000},
    labels={"rai_chain": "Rai's food chain"},
)
def rai_chain(t: Array, u: Array, p: Parameters) -> tuple[Array, ...]:
    """Prey x, predator y and top predator z, with saturating losses and linear gains.

    Source: Joy, "On the integrability and chaotic behaviour of an ecological model", eq. 1.
    """
    x, y, z = u
    return (
        x * (p.A * (1 - x / p.K) - p.B * y / (x + p.D1)),
        y * (-p.C + p.D * x - p.E * z / (y + p.D2)),
        z * (-p.F + p.G * y),
    )


@flow(
    state={"x1": 100.0, "x2": 100.0, "x3": 100.0},
    params={"k": 1.0},
    positive=True,
    defaults={"transient": 3000, "duration": 30000},
    labels={"gilpin": "Gilpin's model"},
)
def gilpin(t: Array, u: Array, p: Parameters) -> tuple[Array, ...]:
    """Two prey x1 and x2, which compete with strength k, and their common predator x3.

    Source: Gilpin's model, as given in Cellier's lecture "Population Dynamics II".
    """
    x1, x2, x3 = u
    return (
        x1 * (1 - 0.001 * x1 - 0.001 * p.k * x2 - 0.01 * x3),
        x2 * (1 - 0.0015 * p.k * x1 - 0.001 * x2 - 0.001 * x3),
        x3 * (-1 + 0.005 * x1 + 0.0005 * x2),
    )


_DENG_STATE = {"x": 0.5, "y": 0.2, "z": 0.2}
_DENG_PARAMS = {"zeta": 0.02, "epsilon": 0.375, "beta1": 0.26, "beta2": 0.5}
_DENG_PARAMS |= {"delta1": 0.2, "delta2": 0.18, "sigma1": 0.0, "sigma2": 0.1}


@flow(
    state=_DENG_STATE,
    params=_DENG_PARAMS,
    positive=True,
    defaults={"transient": 1000, "duration": 5000},
    labels={"deng_chain": "Deng's food chain"},
)
def deng_chain(t: Array, u: Array, p: Parameters) -> tuple[Array, ...]:
    """Fast prey x, predator y and slow top predator z, in dimensionless form.

    Source: Deng's model, as given in Saha and Sharma, "Complexity measure in simple type food chain system", eqs. 5-7.
    """
    x, y, z = u
    return (
        x * (1 - x - y / (p.beta1 + x)) / p.zeta,
        y * (x / (p.beta1 + x) - p.delta1 - p.sigma1 * y - z / (p.beta2 + y)),
        p.epsilon * z * (y / (p.beta2 + y) - p.delta2 - p.sigma2 * z),
    )


@discrete_map(
    state=_DENG_STATE,
    params=_DENG_PARAMS | {"h": 0.01},
    defaults={"transient": 100_000, "duration": 1_000_000},
    labels={"deng_map": "Euler map of Deng's food chain"},
)
def deng_map(u: Array, p: Parameters) -> Array:
    """Euler's method with step h on `deng_chain`, taken as a map in its own right.

    Source: Saha and Sharma, "Complexity measure in simple type food chain system", eq. 8.
    """
    return u + p.h * jnp.asarray(deng_chain(0.0, u, p))
