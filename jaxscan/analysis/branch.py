"""An equilibrium or a cycle as the root of equations in its state, its duration and one or two parameters."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxscan.analysis.jacobian import eigenvalues
from jaxscan.engines import precision
from jaxscan.model import forcing_period
from jaxscan.point import solvers
from jaxscan.point.system import System
from jaxscan.regime import Regime
from jaxscan.sweep.cache import Cache
from jaxscan.sweep.job import Job

_TOLERANCE = 1e-11
_MOST_STEPS = 50_000
_compiled = Cache[Callable[..., Any]]()


class Image(NamedTuple):
    """What the equations say at one point, in the branch's coordinates."""

    defect: np.ndarray  # the velocity of an equilibrium, or by how much a cycle fails to close
    matrix: np.ndarray  # the Jacobian of an equilibrium, or the monodromy matrix of a cycle
    velocity: np.ndarray


class Branch:
    """The unknowns are the living variables, an autonomous cycle's log duration, and the parameters, from 0 to 1.

    Variables are measured by the arcsinh of their share of a typical size, and a cycle's populations by their
    logarithm, so that one step length suits any units. Extinct variables are held at zero.
    """

    def __init__(self, job: Job, found: xr.Dataset, box: Mapping[str, tuple[float, float]]) -> None:
        system = job.system
        self.job, self.box = job, dict(box)
        self.at_rest = system.is_flow and not system.forced and found.regime.item() == Regime.FIXED_POINT
        self.timed = system.autonomous and not self.at_rest
        self.period = max(int(found.period), 1)
        integrated = system.is_flow and not self.at_rest
        self.noise = _TOLERANCE / 100 if integrated else float(np.finfo(float).eps)
        self.params = np.array([*job.grid.params.values()], float)
        key = (job.findings.digest, self.at_rest, repr(system.solver))
        make = _integrate if integrated else _rest if self.at_rest else _iterate
        self._function = _compiled.get(key, lambda: jax.jit(make(system)))
        self._recent = Cache[Image](8)

        state = found.final_state.values
        self.alive = ~found.extinct.values.astype(bool)
        sizes = np.max(np.abs([found.minimum, found.maximum, [*job.grid.starts[0].values()]]), axis=0)
        self._scale = np.where(system.circles > 0, system.circles, np.where(sizes > 0, sizes, 1))
        # An extinct variable is held at zero only if zero is invariant. One that the others drive is left free.
        self._logged = np.zeros_like(self.alive)
        probe = np.where(self.alive, state + 0.01 * self._scale, 0)
        for _ in range(len(state)):
            self.alive = self.alive | (self._evaluate(probe, 1.0 * self.period, self.params).velocity != 0)
            probe = np.where(self.alive, state + 0.01 * self._scale, 0)
        if not self.alive.any():
            self.alive = ~self.alive
        self._logged = self.alive & system.populations & integrated
        self._scale = np.where(self._logged, 1, self._scale)
        self._time = float(found.cycle_time) if self.timed else float(self.period)
        with np.errstate(divide="ignore", invalid="ignore"):
            inner = np.where(self._logged, np.log(np.abs(state)), np.arcsinh(state / self._scale))
        self.start = np.array([*inner[self.alive], *[0.0] * self.timed, *self.shares(job.grid.params)])

    def along(self, name: str) -> "Branch":
        """The branch on which only this parameter varies."""
        branch = copy.copy(self)
        branch.box, branch._recent = {name: self.box[name]}, Cache[Image](8)
        branch.start = np.append(self.start[: -len(self.box)], branch.shares(self.job.grid.params))
        return branch

    def shares(self, params: Mapping[str, float]) -> list[float]:
        return [(params[name] - low) / (high - low) for name, (low, high) in self.box.items()]

    def parameters(self, x: np.ndarray) -> dict[str, float]:
        shares = zip(self.box.items(), x[-len(self.box) :], strict=True)
        return self.job.grid.params | {name: low + share * (high - low) for (name, (low, high)), share in shares}

    def state(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logged, np.exp(np.where(self._logged, self._inner(x), 0)), self._inner(x))

    def cycle_time(self, x: np.ndarray) -> float:
        system = self.job.system
        if system.forced:
            with precision(np.dtype(np.float64)):
                return self.period * float(forcing_period(system.model, jnp.array([*self.parameters(x).values()])))
        return self._span(x)

    def image(self, x: np.ndarray) -> Image:
        def make() -> Image:
            return self._evaluate(self._inner(x), self._span(x), np.array([*self.parameters(x).values()]))

        return self._recent.get(x.tobytes(), make)

    def residual(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        defect = self.image(x).defect[self.alive]
        if not self.timed:
            return defect
        # Of all the points of the cycle, take the one on the plane through the last, across the flow.
        return np.append(defect, self.image(near).velocity @ ((self._inner(x) - self._inner(near)) / self._scale))

    def spectrum(self, x: np.ndarray, variables: np.ndarray | None = None) -> np.ndarray:
        """Eigenvalues or multipliers of these variables, without the 1 that an autonomous cycle has along itself."""
        image, chosen = self.image(x), np.ones_like(self.alive) if variables is None else variables
        matrix, velocity = image.matrix[np.ix_(chosen, chosen)], image.velocity[chosen]
        if self.timed and (chosen & self.alive).any():
            across = np.linalg.qr(velocity[:, None], mode="complete")[0][:, 1:]
            matrix = across.T @ matrix @ across
        return eigenvalues(matrix, by_modulus=not self.at_rest)

    def obstacle(self, x: np.ndarray) -> str | None:
        """Why the branch means nothing beyond this point, if it doesn't."""
        if (self.state(x)[self.job.system.populations] < 0).any():
            return "a population reaches zero"
        if self.timed and np.linalg.norm(self.image(x).velocity) * self._span(x) < 1e-3:
            return "the cycle meets an equilibrium"
        if self.timed and self._span(x) > 50 * self._time:
            return "the cycle's duration grows without bound"
        return "the state grows without bound" if np.abs(self.state(x) / self._scale).max() > 1e15 else None

    def _inner(self, x: np.ndarray) -> np.ndarray:
        """The state, with logarithms for a cycle's populations."""
        full = np.zeros(len(self.alive))
        full[self.alive] = x[: self.alive.sum()]
        return np.where(self._logged, full, self._scale * np.sinh(np.where(self._logged, 0, full)))

    def _span(self, x: np.ndarray) -> float:
        return self._time * float(np.exp(x[self.alive.sum()])) if self.timed else self._time

    def _evaluate(self, inner: np.ndarray, span: float, params: np.ndarray) -> Image:
        with precision(np.dtype(np.float64)):
            return Image(*map(np.asarray, self._function(inner, span, params, self._logged, self._scale)))


def _rescaled(defect: Array, matrix: Array, velocity: Array, scale: Array) -> tuple[Array, ...]:
    return defect / scale, matrix * scale / scale[:, None], velocity / scale


def _rest(system: System) -> Callable[..., tuple[Array, ...]]:
    def image(u: Array, span: Array, params: Array, logged: Array, scale: Array) -> tuple[Array, ...]:
        velocity = system.field(0.0, u, params)
        return _rescaled(velocity, jax.jacfwd(system.field, 1)(0.0, u, params), velocity, scale)

    return image


def _iterate(system: System) -> Callable[..., tuple[Array, ...]]:
    def image(u: Array, span: Array, params: Array, logged: Array, scale: Array) -> tuple[Array, ...]:
        def end(u: Array) -> tuple[Array, Array]:
            return (jax.lax.fori_loop(0, span.astype(int), lambda _, u: system.field(0.0, u, params), u),) * 2

        matrix, last = jax.jacfwd(end, has_aux=True)(u)
        return _rescaled(system.difference(last, u), matrix, system.field(0.0, u, params) - u, scale)

    return image


def _integrate(system: System) -> Callable[..., tuple[Array, ...]]:
    def image(w: Array, span: Array, params: Array, logged: Array, scale: Array) -> tuple[Array, ...]:
        time = span * forcing_period(system.model, params) if system.forced else span

        def velocity(s: Any, v: Array) -> Array:
            u = jnp.where(logged, jnp.exp(jnp.where(logged, v, 0)), v * scale)
            return system.field(s * time, u, params) / jnp.where(logged, u, scale)

        def joined(s: Any, y: Array, _: None) -> Array:
            """The tangents are part of the state, so that error control covers them."""
            f, images = jax.vmap(lambda e: jax.jvp(lambda v: velocity(s, v), (y[0],), (e,)), out_axes=(None, 0))(y[1:])
            return time * jnp.vstack([f, images])

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(joined),
            system.solver if solvers.is_implicit(system.solver) else diffrax.Dopri8(),
            t0=0.0,
            t1=1.0,
            dt0=1e-4,
            y0=jnp.vstack([w / scale, jnp.eye(system.size)]),
            stepsize_controller=diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        end = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
        return system.difference(end[0] * scale, w) / scale, end[1:].T, velocity(0.0, w / scale)

    return image
