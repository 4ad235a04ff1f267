"""Lyapunov spectra as one would write them in JAX without jaxscan: `jit(vmap(...))` of a `lax.scan` with a QR."""

import types

import diffrax
import jax
import jax.numpy as jnp

INTERVAL = 5.0  # time units between two QR decompositions of a flow's tangents


def spectra(model, duration, tolerance=None):
    """A function from rows of parameter values to rows of exponents."""

    def one(values):
        p = types.SimpleNamespace(**dict(zip(model.params, values, strict=True)))

        def with_tangents(f, u, frame):
            return jax.vmap(lambda v: jax.jvp(lambda u: jnp.asarray(f(u)), (u,), (v,)), 1, (None, 1))(frame)

        def integrate(y, turn):
            term = diffrax.ODETerm(lambda t, y, _: with_tangents(lambda u: model(t, u, p), *y))
            control = diffrax.PIDController(tolerance, tolerance)
            start, end = turn * INTERVAL, (turn + 1) * INTERVAL
            solution = diffrax.diffeqsolve(
                term, diffrax.Tsit5(), start, end, None, y, stepsize_controller=control, throw=False
            )
            return solution.ys[0][0], solution.ys[1][0]

        def step(carry, turn):
            y, total = carry
            u, frame = integrate(y, turn) if model.kind == "flow" else with_tangents(lambda u: model(u, p), *y)
            q, r = jnp.linalg.qr(frame)
            return ((u, q), total + jnp.log(jnp.abs(jnp.diagonal(r)))), None

        u = jnp.array(list(model.state.values()), values.dtype)
        turns = jnp.arange(round(duration / INTERVAL) if model.kind == "flow" else duration, dtype=u.dtype)
        (_, total), _ = jax.lax.scan(step, ((u, jnp.eye(len(u), dtype=u.dtype)), jnp.zeros_like(u)), turns)
        return total / duration

    return jax.jit(jax.vmap(one))
