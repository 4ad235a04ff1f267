"""The noise term G dW of a stochastic differential equation.

Its factors are the matrix G, or only the diagonal of G if each variable has a Wiener process of its own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.compiler import UnsupportedError, flatten, inputs_read
from jaxscan.model import noise_factors, strengths
from jaxscan.point import System
from jaxscan.precision import precision

Factors = Callable[[Array], Array]  # As a function of the state.


def times(factors: Array, dw: Array) -> Array:
    """The product G `dw`."""
    return factors * dw if factors.ndim == 1 else jnp.sum(factors * dw, axis=1)


class Diffusion:
    """A model's noise, with what is known about its form.

    It is `coupled` if its processes may not commute: some g_i depends on another variable than u_i, or a matrix with
    several columns depends on the state. It is `affine` if each g_i is a_i + b_i u_i, or if a matrix is constant.
    """

    def __init__(self, system: System) -> None:
        self.factors = jax.jit(lambda t, u, params: noise_factors(system.model, t, u, params))
        self.system, sizes = system, ((), (system.size,), (len(system.model.params),))
        self.inputs = [jax.ShapeDtypeStruct(shape, system.dtype) for shape in sizes]
        with precision(system.dtype):
            self.shape = jax.eval_shape(self.factors, *self.inputs).shape
        self.shared, self.processes, reads = len(self.shape) == 2, self.shape[-1], self._reads(self.factors)
        if self.shared:
            self.coupled, self.affine = any(reads) and self.processes > 1, not any(reads)
        else:
            self.coupled = any(read & ~(1 << i) for i, read in enumerate(reads))
            self.affine = not (self.coupled or any(self._reads(lambda t, u, p: self.slopes(self.at(t, p), u))))

    def _reads(self, function: Callable[[Array, Array, Array], Array]) -> list[int]:
        """For each value of this function of (t, u, params), a bit for each variable on which it may depend."""
        try:
            with precision(self.system.dtype):
                values = flatten(lambda *inputs: function(*inputs).ravel(), *self.inputs)
        except UnsupportedError:
            return [2**self.system.size - 1] * self.system.size
        return [*map(inputs_read(values, 1).__getitem__, values)]

    def at(self, t: Array, params: Array) -> Factors:
        return lambda u: self.factors(t, u, params)

    def slopes(self, g: Factors, u: Array) -> Array:
        """The derivative of each variable's noise with respect to that variable. In a matrix it is a row's length."""
        if self.shared:
            diagonal = np.eye(len(u), dtype=bool)[:, None, :]
            return strengths(jnp.sum(jnp.where(diagonal, jax.jacfwd(g)(u), 0), axis=2))
        if self.coupled:
            return jnp.diagonal(jax.jacfwd(g)(u))
        return jax.jvp(g, (u,), (jnp.ones_like(u),))[1]

    def drift(self, f: Array, g: Factors, u: Array) -> Array:
        """The drift `f` in Stratonovich's sense, which any smooth path of the noise needs (Wong and Zakai, 1965).

        For an Itô equation it is f - Σ_k (g_k · ∇) g_k / 2, where g_k is the column of the process k.
        """
        if self.system.model.calculus == "stratonovich":
            return f
        if not self.shared:
            return f - g(u) * self.slopes(g, u) / 2

        def along_itself(unit: Array) -> Array:
            return jax.jvp(lambda u: times(g(u), unit), (u,), (times(g(u), unit),))[1]

        return f - jnp.sum(jax.vmap(along_itself)(jnp.eye(self.processes, dtype=u.dtype)), axis=0) / 2
