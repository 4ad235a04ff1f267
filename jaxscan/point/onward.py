"""Start an orbit where another one ended, as a sweep does. The functions take NumPy's arrays or JAX's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import System, larger, stiffness
from jaxscan.point.classify import report
from jaxscan.point.classify.program import Classifier
from jaxscan.point.classify.state import State
from jaxscan.point.system import States

_NUDGE = 1e-6  # A share of the way from the last orbit's end to the user's start.
_MOST = 1e-3  # The largest share of its own size by which the nudge may change a variable, as in a deep trough.
LEGACY = ("final_state", "minimum", "maximum", "extinct")  # The variables of a result that `legacy` takes.


def legacy(initial: States, end: States, low: States, high: States, extinct: States | bool = False) -> States:
    """What an orbit leaves to the next: its `end`, with zero for each variable that has died out."""
    xp = end.__array_namespace__()
    return xp.where(extinct | (xp.maximum(-low, high) < _NUDGE * abs(initial)), 0, end)


def start(system: System, initial: States, left: States) -> States:
    """The start after an orbit that `left` this state, moved a little towards the user's `initial`.

    Without that, a species that has died out could never return, and an orbit that has converged to the last bit would
    never notice an instability. The direction keeps to any plane that holds both states. So a species that was left out
    stays out, oscillators that began in step stay so, and a conserved sum keeps its value. An orbit that is lost leaves
    NaN, and the next one begins afresh.
    """
    xp, space = left.__array_namespace__(), system.space
    step = max(_NUDGE, 100 * system.eps) * space.difference(initial, left)
    most = xp.where((left == 0) | space.angles, xp.inf, _MOST * abs(left))
    return xp.where(xp.all(xp.isfinite(left)), left + xp.clip(step, -most, most), initial)


class Onward:
    """The classifier, for a point that starts where the one before it in its chain ended.

    Its inputs have that point's `legacy` after the start, and its outputs have its own before the final time. A point
    that is given up for a stiff solver leaves infinity, and the rest of the chain is then given up at once. The state
    is the classifier's, and whether the point is skipped for that reason.
    """

    def __init__(self, classifier: Classifier) -> None:
        self.classifier, self.system, self.dtype = classifier, classifier.system, classifier.dtype
        size, params = self.system.size, len(self.system.model.params)
        sizes = {None: 1, "exponent": self.system.exponents, "component": size}
        reported = sum(sizes[variable.extra] for variable in report.variables(self.system).values())
        self.inputs, self.link = classifier.inputs + size, (reported, params + size, size)

    def init(self, inputs: Array) -> tuple[State, Array]:
        size = self.system.size
        params, initial, left, limits = jnp.split(inputs, np.cumsum([len(self.system.model.params), size, size]))
        state, plain = (
            self.classifier.init(jnp.concatenate([params, u, limits]))
            for u in (start(self.system, initial, left), initial)
        )
        # Extinction and divergence are judged against the user's start, as in any other scan.
        search = state.search._replace(peak=larger(state.search.peak, plain.search.peak))
        return state._replace(point=state.point._replace(start=initial), search=search), left[0] == jnp.inf

    def advance(self, state: tuple[State, Array]) -> tuple[State, Array]:
        return self.classifier.advance(state[0]), state[1]

    def done(self, state: tuple[State, Array]) -> Array:
        return self.classifier.done(state[0]) | state[1]

    def finish(self, state: tuple[State, Array]) -> Array:
        row = self.classifier.finish(state[0])
        values = report.unpack(self.system, row)  # type: ignore[arg-type]
        left = legacy(state[0].point.start, *(jnp.asarray(values[name]) for name in LEGACY))
        time = jnp.where(state[1], stiffness.GIVEN_UP, row[-1])
        if self.classifier.hands_over:
            left = jnp.where(time == stiffness.GIVEN_UP, jnp.inf, left)
        return jnp.concatenate([row[:-1], left, time[None]])
