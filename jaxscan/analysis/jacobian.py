"""A model's value and Jacobian at many states, and the eigenvalues that decide stability."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxscan.analysis.study import Study
from jaxscan.cache import Cache
from jaxscan.compiler import as_written
from jaxscan.model import evaluate
from jaxscan.precision import precision

_compiled = Cache[Callable[..., Any]]()


def linearise(study: Study, states: np.ndarray, params: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The final equations and their Jacobian at each row of `states`. By default the parameters are the study's."""
    model = study.model

    def both(t: Array, u: Array, params: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda u: (evaluate(model, t, u, params),) * 2, has_aux=True)(u)
        return value, jacobian

    params = np.array([*study.grid.params.values()], float) if params is None else params
    # Another shape would be traced anew, from a model whose arrays may have been edited since.
    key, t = (study.findings.digest, np.shape(states)), np.float64(study.final_time)
    function = _compiled.get(key, lambda: jax.jit(as_written(jax.vmap(both, (None, 0, None)))))
    with precision(np.dtype(np.float64)):
        values, jacobians = function(t, states, params)
    return np.array(values), np.array(jacobians)


def eigenvalues(matrices: np.ndarray, by_modulus: bool) -> np.ndarray:
    """The least stable first, by modulus or else by real part. NaN for a matrix that is not finite."""
    sound = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
    values = np.where(sound, np.linalg.eigvals(np.where(sound[..., None], matrices, 0)), np.nan).astype(complex)
    order = np.lexsort((-values.imag, -(np.abs(values) if by_modulus else values.real)))
    return np.take_along_axis(values, order, axis=-1)
