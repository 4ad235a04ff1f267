"""Decide which switches to hold, by looking at the field on both sides of each.

Error control copes with a kink in the state, so a model that has nothing else is left as it is. Any other model has all
its switches held, except kinks that guard a formula which is undefined beyond them, as in sqrt(maximum(x, 0)).
With delays or noise, the exposed switches are not held either. See `Switches`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.model import Model, forcing_period
from jaxscan.precision import precision
from jaxscan.switches.field import Switches, clearance, interpret, join, trace
from jaxscan.switches.interpreter import Site, has_rules

_BISECTIONS = 72  # They reach the last bit, even from a probe that is a million times too large.
# Two relative distances from a switch. The field's difference between the two sides is taken at _NEAR and at _FAR.
_NEAR, _FAR = 1e-9, 1e-4
_JUMP = 0.02  # The least ratio of the near difference to the far one at a jump. A square root gives 0.003.
_BRIEF = 1 / 16  # A pulse needs watching if it allows only steps below this share of the forcing period.


class Evidence(NamedTuple):
    jumps: bool = False  # The field is discontinuous at some point of the switch.
    matters: bool = False  # At some point, the field depends on which side's outcomes it is given.
    guards: bool = False  # At some point, the field is undefined with the outcomes from the other side.

    def may_jump(self, site: Site) -> bool:
        """A comparison that was never seen to matter may be a jump in some place that the probes didn't reach."""
        return self.jumps or not (self.matters or site.kink or site.equality)

    def worth_holding(self, site: Site) -> bool:
        return not site.equality and (self.may_jump(site) or not site.of_state or (self.matters and not self.guards))


def survey(model: Model, dtype: np.dtype, t: np.ndarray, u: np.ndarray, params: np.ndarray) -> Switches | None:
    """The switches of a flow, or None if it needs no special care. The other arguments are rows of typical values."""
    with precision(dtype):
        if not (model.events or has_rules(trace(model, dtype))):
            return None
    cpu = jax.local_devices(backend="cpu")[0]
    with precision(np.dtype(np.float64)), np.errstate(all="ignore"), jax.default_device(cpu):
        probe = _Probe(model, t, u, params)
        pulses, found = probe.has_pulses(), probe.evidence()
        surfaces = [i for i, (site, evidence) in enumerate(found) if site.of_state and evidence.may_jump(site)]
        held = [evidence.worth_holding(site) for site, evidence in found]
        if not (model.events or surfaces or any(held[i] and not site.of_state for i, (site, _) in enumerate(found))):
            return Switches(model, probe.sites, (False,) * len(found), pulses=True) if pulses else None
        exposed = probe.exposed() if model.delays or model.noise else [False] * len(found)
        loose, surfaces = ([i for i in surfaces if exposed[i] == wanted] for wanted in (True, False))
        held = [a and not b for a, b in zip(held, exposed, strict=True)]
        ignored = [site.equality and probe.coincides(i, surfaces) for i, (site, _) in enumerate(found)]
    return Switches(
        model,
        probe.sites,
        held=(*(a or b for a, b in zip(held, ignored, strict=True)), *[True] * len(model.events)),
        pulses=pulses,
        slides=bool(surfaces),
        jumps=any(found[i][1].jumps for i in surfaces),
        guarded=any(held[i] and (evidence.guards or not evidence.matters) for i, (_, evidence) in enumerate(found)),
        exposed=bool(loose),
        exposed_jumps=any(found[i][1].jumps for i in loose),
    )


class _Probe:
    """It evaluates the model at rows of (t, u). Each row keeps its own parameters throughout."""

    def __init__(self, model: Model, t: np.ndarray, u: np.ndarray, params: np.ndarray) -> None:
        self.model, self.params, self.traced = model, params, trace(model, np.dtype(np.float64))
        self.random = np.random.RandomState(0)
        self.points = np.column_stack([t, u, *(self.random.permutation(u) for _ in model.delays)])
        sites: list[Site] = []

        def note(site: Site, x: Array) -> Array:
            sites.append(site)
            return site.outcome(x)

        self.pulse_count = jax.eval_shape(lambda *row: self._run(note, *row), self.points[0], params[0])[1].size
        self.sites, self.starts = tuple(sites), np.cumsum([0, *(site.size for site in sites)])
        self._compiled = jax.jit(jax.vmap(self._at))

    def _run(self, decide: Callable[[Site, Array], Array], point: Array, params: Array) -> tuple[Array, Array]:
        return interpret(self.model, self.traced, decide, point[0], point[1:], params)

    def _at(self, point: Array, params: Array, forced: Array) -> tuple[Array, Array, Array]:
        arguments, outcomes = list[Array](), list[Array]()

        def decide(site: Site, x: Array) -> Array:
            given = forced[self.starts[len(outcomes)] :][: site.size]
            arguments.append(x)
            outcomes.append(jnp.where(jnp.isnan(given), site.outcome(x), given).astype(x.dtype))
            return outcomes[-1]

        return self._run(decide, point, params)[0], join(arguments, point.dtype), join(outcomes, point.dtype)

    def at(self, points: np.ndarray, forced: np.ndarray | None = None) -> list[np.ndarray]:
        """The field, and each switch's argument and outcome. An outcome that is `forced` to be NaN is left free."""
        forced = np.full((len(points), self.starts[-1]), np.nan) if forced is None else forced
        return [*map(np.asarray, self._compiled(points, self.params, forced))]

    def has_pulses(self) -> bool:
        if not self.pulse_count:
            return False

        def brief(point: Array, params: Array) -> Array:
            def pulses(t: Array) -> Array:
                return self._run(Site.outcome, jnp.append(t, point[1:]), params)[1]

            if self.model.forcing_period is None:  # Only a number that is always zero, as in exp(1j * t), is no pulse.
                return jnp.any(pulses(point[0]) != 0)
            return clearance(pulses, point[0]) / forcing_period(self.model, params) < _BRIEF

        return bool(np.any(jax.jit(jax.vmap(brief))(self.points, self.params)))

    def exposed(self) -> list[bool]:
        """For each site of the equations, whether its argument changes with the past or with a noisy variable."""
        (f, arguments, outcomes), n, moved = self.at(self.points), len(self.model.state), self.points.copy()
        noisy = (f[:, n:].reshape(len(f), n, f.shape[1] // n - 1) != 0).any(axis=(0, 2))
        changing = np.concatenate([[False], noisy, np.ones(n * len(self.model.delays), bool)])
        moved[:, changing] *= self.random.uniform(0.5, 0.9, (len(f), changing.sum()))
        changed = (np.abs(self.at(moved, outcomes)[1] - arguments) > 0).any(axis=0)
        return [bool(x.any()) for x in np.split(changed, self.starts[1:])[: len(self.sites) - len(self.model.events)]]

    def coincides(self, i: int, others: list[int]) -> bool:
        """Whether some argument of site `i` is, but for its sign, also an argument of one of the sites `others`."""
        sizes = np.split(np.abs(self.at(self.points)[1]), self.starts[1:-1], axis=1)
        return bool({x.tobytes() for x in sizes[i].T} & {x.tobytes() for j in others for x in sizes[j].T})

    def evidence(self) -> list[tuple[Site, Evidence]]:
        """The evidence at each site of the equations.

        The points found beside one switch join the pool of probes, since the next may bound a narrow window there.
        """
        scales = np.ones_like(self.points)
        scales[:, 1:] = 10 ** self.random.uniform(-6, 6, (len(scales), 1))
        mirrored = np.column_stack([scales[:, 0], -scales[:, 1:]])
        pool = [self.random.permutation(self.points) * scale for scale in (1, 1, 1, scales, mirrored)]
        found = []
        for i, site in enumerate(self.sites[: len(self.sites) - len(self.model.events)]):
            evidence, on_switch = (Evidence(), []) if site.equality or not site.size else self._examine(i, pool)
            found.append((site, evidence))
            pool += on_switch
        return found

    def _examine(self, i: int, pool: list[np.ndarray]) -> tuple[Evidence, list[np.ndarray]]:
        """In each row, bisect between two points at which one switch of site `i` has different outcomes."""
        rows = np.arange(len(self.points))
        switch = rows, self.starts[i] + rows % self.sites[i].size
        a, b, usable = self.points, self.points, np.zeros(len(rows), bool)
        side = self.at(a)[2][switch]
        for other in pool:
            differs = ~usable & (np.abs(self.at(other)[2][switch] - side) > 0)
            b, usable = np.where(differs[:, None], other, b), usable | differs
        if not usable.any():
            return Evidence(), []
        direction = b - a
        for _ in range(_BISECTIONS):
            middle = (a + b) / 2
            same = (self.at(middle)[2][switch] == side)[:, None]
            a, b = np.where(same, middle, a), np.where(same, b, middle)
        sizes = np.abs(a) + np.median(np.abs(self.points), axis=0)
        direction = direction / np.max(np.abs(direction) / sizes, axis=1, keepdims=True)
        direction = np.where(usable[:, None], direction, 0)
        near, near_other, far, far_other = (self.at(a + step * direction) for step in (_NEAR, -_NEAR, _FAR, -_FAR))
        # The slopes of other terms may happen to cancel the difference at one distance, but not at two.
        third, third_other = (self.at(a + step / 3 * direction)[0] for step in (_FAR, -_FAR))
        wide = np.maximum(np.abs(far[0] - far_other[0]), np.abs(third - third_other))
        noise = 1e-12 * np.abs(near[0]).max(axis=1, keepdims=True)
        jumps = usable[:, None] & (np.abs(near[0] - near_other[0]) > _JUMP * wide + noise)

        matters = guards = False
        for step, here, there in (_FAR, far, far_other), (-_FAR, far_other, far), (_NEAR, near, near_other):
            f, sound = self.at(a + step * direction, there[2])[0], usable[:, None] & np.isfinite(here[0])
            matters, guards = matters or (sound & (f != here[0])).any(), guards or (sound & ~np.isfinite(f)).any()
        return Evidence(bool(jumps.any()), bool(matters), bool(guards)), [b]
