"""Check the constraints that a model declares, and find those that they imply.

The orbits keep to a manifold only if it is invariant. A rod's length is not enough for that, since the velocity along
the rod must be zero too. So each constraint's derivative along the orbit is added, until the next says nothing new.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.cache import Cache
from jaxscan.checks.structure.totals import independent
from jaxscan.checks.structure.trying import Trying
from jaxscan.errors import JaxscanError
from jaxscan.grids import probes
from jaxscan.model import evaluate
from jaxscan.point.manifold import Values, derivative
from jaxscan.point.structure import Positions

_MOST_ORDERS = 6  # The most derivatives that are tried.
_POINTS = 16  # The starts that are looked at.
_STAYS = 1e-6  # A constraint stays as it is if the terms of its rate cancel to this share.
_compiled = Cache[Values]()


def find(trying: Trying) -> tuple[tuple[Positions, ...], np.ndarray]:
    """`Structure.constraints`, and their gradients at one start."""
    system, name, n = trying.system, trying.system.model.name, trying.system.size
    if not system.model.constraints:
        return (), np.zeros((0, n))
    if system.traits.delayed:
        raise JaxscanError(
            f"{name} has delays, and a constraint would have to hold for its whole history. Leave it out."
        )
    sizes, (_, jacobians) = trying.sizes[:_POINTS], _linearised(trying, None)
    values, gradients = _linearised(trying, 0)
    good = np.isfinite(values).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2))
    good &= np.all(gradients.any(axis=2), axis=1)
    if not good.any():
        cause = f"A constraint of {name} has a gradient that is zero or not finite at the start"
        raise JaxscanError(f"{cause}. Let it pass through its value, as u[0] - u[1] does and its square doesn't.")
    orders, kept = list[Positions](), [np.zeros((0, n))] * _POINTS
    scales, candidates = np.abs(gradients), list(range(values.shape[1]))
    while chosen := _independent(candidates, gradients * sizes[:, None], scales * sizes[:, None], kept, good):
        orders.append(chosen)
        if len(orders) > _MOST_ORDERS or sum(map(len, orders)) >= n:
            raise JaxscanError(f"The constraints of {name}, with those that they imply, leave nothing free. Drop some.")
        scales = scales @ (np.abs(np.nan_to_num(jacobians)) + system.traits.discrete * np.eye(n))
        (values, gradients), candidates = _linearised(trying, len(orders)), list(chosen)
        stays = np.abs(values) <= _STAYS * np.sum((scales + np.abs(gradients)) * sizes[:, None], axis=2)
        if not (stays := stays[:, candidates] & good[:, None]).all(axis=1).any():
            i, row = candidates[stays[good.argmax()].argmin()], good.argmax()
            rate = "rate of change" if len(orders) == 1 else f"derivative of order {len(orders)}"
            cause = f"Constraint {i} of {name} does not stay as it starts: its {rate} is {values[row, i]:.3g} there"
            raise JaxscanError(f"{cause}. Choose a start that the equations keep to it, or correct the constraint.")
        good = stays.all(axis=1)
    return tuple(orders), kept[good.argmax()] / sizes[good.argmax()]


def _independent(
    candidates: list[int], gradients: np.ndarray, scales: np.ndarray, kept: list[np.ndarray], good: np.ndarray
) -> Positions:
    """The candidates that add to the gradients `kept` so far, at most of the `good` starts. They are added to those."""
    chosen = []
    for i in candidates:
        rows = np.flatnonzero(good & np.isfinite(gradients[:, i]).all(axis=1))
        new = [row for row in rows if independent(gradients[row, i], kept[row], float(np.linalg.norm(scales[row, i])))]
        if 2 * len(new) > len(rows):
            chosen.append(i)
            for row in new:
                kept[row] = np.vstack([kept[row], gradients[row, i]])
    return tuple(chosen)


def _linearised(trying: Trying, order: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The values and the gradients at the starts, of the constraints' derivative of this order, or of the equations."""
    model, discrete = trying.system.model, trying.system.traits.discrete
    function = functools.partial(evaluate, model) if order is None else derivative(model, discrete, order)

    def both(t: Array, u: Array, params: Array) -> Array:
        return jnp.column_stack([function(t, u, params), jax.jacfwd(function, 1)(t, u, params)])

    compiled = _compiled.get((trying.findings.digest, order), lambda: jax.jit(jax.vmap(both)))
    found = probes.values(compiled, np.zeros(_POINTS), trying.start[:_POINTS], trying.params[:_POINTS])
    return found[..., 0], found[..., 1:]
