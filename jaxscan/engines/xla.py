"""Run a point program under `jax.vmap`: any model, any solver, any device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.engines.base import Batch, Lanes, Program, precision
from jaxscan.engines.pool import cores

_ROUNDS = 2  # on the device, between two visits to the host


class Xla:
    """XLA's last bits depend on the batch's shape, so the lane count follows from the program and the device alone."""

    name = "xla"

    def __init__(self, program: Program, width: int | None = None) -> None:
        self.program = program
        self.target = jax.devices()[0]
        self.device = self.target.device_kind
        with precision(program.dtype):
            state = jax.eval_shape(program.init, jax.ShapeDtypeStruct((program.inputs,), program.dtype))
            self.outputs = jax.eval_shape(program.finish, state).size
            self.width = width or _width(sum(leaf.size for leaf in jax.tree.leaves(state)), self.target.platform)
            self.blank = jax.tree.map(lambda leaf: np.zeros((self.width, *leaf.shape), leaf.dtype), state)
            inputs, fresh = np.zeros((self.width, program.inputs), program.dtype), np.zeros(self.width, bool)
            self.visit = jax.jit(jax.vmap(self._visit), donate_argnums=0).lower(self.blank, inputs, fresh).compile()

    def _visit(self, state: Any, inputs: Array, fresh: Array) -> tuple[Any, Array, Array]:
        program = self.program
        state = jax.tree.map(lambda new, old: jnp.where(fresh, new, old), program.init(inputs), state)
        _, state = jax.lax.while_loop(
            lambda carry: (carry[0] < _ROUNDS) & ~program.done(carry[1]),
            lambda carry: (carry[0] + 1, program.advance(carry[1])),
            (0, state),
        )
        return state, program.done(state), program.finish(state)

    def lanes(self) -> list[Lanes]:
        return [_Lanes(self) for _ in range(cores() if self.target.platform == "cpu" else 1)]


def _width(scalars: int, platform: str) -> int:
    """A CPU wants enough lanes to hide XLA's cost per operation, and few enough to stay in cache."""
    budget, most = (2**14, 32) if platform == "cpu" else (2**25, 2**14)
    return min(1 << max(budget // scalars, 1).bit_length() - 1, most)


class _Lanes:
    def __init__(self, engine: Xla) -> None:
        self.engine, self.state = engine, None
        self.inputs = np.zeros((engine.width, engine.program.inputs), engine.program.dtype)
        self.batches = np.full(engine.width, None, object)
        self.rows = np.full(engine.width, -1)

    def work(self, batch: Batch | None, rounds: int) -> bool:
        fresh = np.zeros(self.engine.width, bool)
        if batch is not None:
            free = np.flatnonzero(self.rows < 0)
            rows = batch.take(len(free))
            taken = free[: len(rows)]
            self.inputs[taken], self.batches[taken], self.rows[taken] = batch.inputs[rows], batch, rows
            fresh[taken] = True
        if (self.rows < 0).all():
            return False
        with precision(self.engine.program.dtype):
            if self.state is None:  # spare lanes repeat a real point, so that the model never sees made-up inputs
                self.inputs[~fresh], fresh[:] = self.inputs[0], True
                self.state = jax.tree.map(jnp.array, self.engine.blank)
            self.state, done, outputs = self.engine.visit(self.state, self.inputs, fresh)
        finished = np.asarray(done) & (self.rows >= 0)
        for owner in set(self.batches[finished]):
            mine = finished & (self.batches == owner)
            owner.put(self.rows[mine], np.asarray(outputs)[mine])
        self.batches[finished], self.rows[finished] = None, -1
        return bool((self.rows >= 0).any())
