"""What an engine is given, and what it must provide."""

import threading
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Program(Protocol):
    """Four pure functions of one point. `advance` does a bounded amount of work, even on a state that is done."""

    @property
    def dtype(self) -> np.dtype: ...
    @property
    def inputs(self) -> int:
        """The length of the vector that `init` takes."""

    def init(self, inputs: Array) -> Any: ...
    def advance(self, state: Any) -> Any: ...
    def done(self, state: Any) -> Array: ...
    def finish(self, state: Any) -> Array: ...


def precision(dtype: np.dtype) -> Any:
    """A context in which this thread's JAX computes in `dtype`. The user's global setting is left alone."""
    return jax.enable_x64(dtype == np.float64)


def restart(program: Program, state: Any, inputs: Array, fresh: Array) -> Any:
    """Begin a new point on a lane that is marked `fresh`."""
    return jax.tree.map(lambda new, old: jnp.where(fresh, new, old), program.init(inputs), state)


class Batch:
    """Rows of inputs, from which any number of lanes help themselves, and the rows of outputs that they fill."""

    NEXT, REMAINING, SIZE, INPUTS, OUTPUTS = range(5)

    def __init__(self, inputs: np.ndarray, outputs: int) -> None:
        self.inputs = np.ascontiguousarray(inputs)
        self.outputs = np.empty((len(inputs), outputs), inputs.dtype)
        # Compiled code updates the first two atomically; Python does so under the lock.
        self.header = np.array(
            [0, len(inputs), len(inputs), self.inputs.ctypes.data, self.outputs.ctypes.data], np.int64
        )
        self._lock = threading.Lock()

    @property
    def waiting(self) -> int:
        return max(len(self.inputs) - int(self.header[self.NEXT]), 0)

    @property
    def nbytes(self) -> int:
        return self.inputs.nbytes + self.outputs.nbytes

    @property
    def remaining(self) -> int:
        return int(self.header[self.REMAINING])

    def take(self, most: int) -> np.ndarray:
        with self._lock:
            rows = np.arange(self.header[self.NEXT], min(self.header[self.NEXT] + most, len(self.inputs)))
            self.header[self.NEXT] += len(rows)
        return rows

    def put(self, rows: np.ndarray, outputs: np.ndarray) -> None:
        self.outputs[rows] = outputs
        with self._lock:
            self.header[self.REMAINING] -= len(rows)


class Lanes(Protocol):
    """One thread's lanes. A point stays on its lane from one call to the next, whichever batch it came from."""

    def work(self, batch: Batch | None, rounds: int) -> bool:
        """Fill free lanes from `batch` and advance, for at most `rounds`. Say whether any lane is still busy.

        Returns early when the batch runs out, so that the free lanes can be filled from another.
        """


class Engine(Protocol):
    name: str
    device: str
    accelerated: bool
    width: int
    outputs: int

    def lanes(self) -> list[Lanes]:
        """Fresh lanes for each thread that this engine should use."""
