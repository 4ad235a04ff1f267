"""A model together with the choices that shape its point program, and the numbers that differ from point to point."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxscan.model import Model, Section, evaluate, quantity

Tree = TypeVar("Tree")


class Limits(NamedTuple):
    """Settings that need no recompilation. Lengths are times, or counts of steps where a flag says so."""

    transient: Any
    duration: Any
    max_duration: Any
    transient_in_steps: Any
    duration_in_steps: Any
    early_exit: Any
    max_steps: Any
    max_period: Any
    rtol: Any
    atol: Any  # negative: follow the size of each variable
    observe: Any


class Point(NamedTuple):
    params: Array
    start: Array
    limits: Limits


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    model: Model
    dtype: np.dtype
    exponents: int
    solver: Any
    section: Section | None
    uses_time: bool
    averages: Mapping[str, Callable[[Array, Any], Any]] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.model.state)

    @property
    def is_flow(self) -> bool:
        return self.model.kind == "flow"

    @property
    def forced(self) -> bool:
        return self.model.forcing_period is not None

    @property
    def autonomous(self) -> bool:
        """A flow that doesn't depend on time: every orbit that moves has a zero exponent, along itself."""
        return self.is_flow and not self.uses_time and not self.forced

    @property
    def aperiodic(self) -> bool:
        """A flow that depends on time in an unknown way: a return to an earlier state proves nothing."""
        return self.uses_time and not self.forced

    @property
    def rank(self) -> int:
        """How many exponents are computed. The zero one alone can't tell whether a cycle attracts."""
        return min(max(self.exponents, 1 + self.autonomous), self.size)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def tiny(self) -> float:
        return float(np.finfo(self.dtype).tiny)

    @property
    def floor(self) -> float:
        """Smaller numbers count as zero. It leaves room to fall further without underflow."""
        return self.tiny**0.75

    @property
    def circles(self) -> np.ndarray:
        """Each variable's circumference, or zero if it is no angle."""
        return np.array([self.model.angles.get(name, 0.0) for name in self.model.state], self.dtype)

    @property
    def populations(self) -> np.ndarray:
        return (self.circles == 0) & self.model.positive

    @functools.cached_property
    def field(self) -> Callable[[Any, Array, Array], Array]:
        """The model as a function of (t, u, params), traced once however often it is called."""
        return jax.jit(lambda t, u, params: evaluate(self.model, t, u, params))

    def averaged(self, u: Array, params: Array) -> Array:
        """What is averaged over time: the state, then the user's own quantities."""
        extra = [quantity(self.model, function, self.wrap(u), params)[None] for function in self.averages.values()]
        return jnp.concatenate([u, *extra])

    def difference(self, a: Array, b: Array) -> Array:
        """a - b, the short way round for angles."""
        if not self.model.angles:
            return a - b
        return a - b - self.circles * jnp.round((a - b) * self._turns)

    def wrap(self, u: Array) -> Array:
        return u - self.circles * jnp.floor(u * self._turns) if self.model.angles else u

    @property
    def _turns(self) -> np.ndarray:
        return np.divide(1, self.circles, out=np.zeros_like(self.circles), where=self.circles > 0)


def pick(condition: Array, yes: Any, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def when(condition: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if the condition holds. For work that is seldom needed."""
    return jax.lax.cond(condition, change, lambda same: same, value)


def larger(a: Array, b: ArrayLike) -> Array:
    """The maximum, or `b` if `a` is NaN. One instruction, where `jnp.maximum` takes three."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: ArrayLike) -> Array:
    return jnp.where(a < b, a, b)


def repeat(most: int, going: Callable[[Tree], Array], step: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Apply `step` while `going` holds, at most so many times. With the bound plain, a GPU needn't ask its host."""
    return jax.lax.while_loop(lambda c: (c[0] < most) & going(c[1]), lambda c: (c[0] + 1, step(c[1])), (0, value))[1]
