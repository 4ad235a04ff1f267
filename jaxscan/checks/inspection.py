"""Try a model before any work is done: can JAX trace it, does it use time, and has its author made a slip?"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jax import Array

from jaxscan.cache import Cache
from jaxscan.checks import Findings, Input, Part, Shapes, parts
from jaxscan.checks.slips import periods, purity, writing
from jaxscan.errors import JaxscanError
from jaxscan.grids import Grid, probes
from jaxscan.model import Model, StateFunction
from jaxscan.point.dynamics import traits
from jaxscan.precision import precision
from jaxscan.settings import Settings
from jaxscan.switches import Switches, survey

MAX_VARIABLES = 1000
_TIME: Input = (0, 0)  # The input t.
_probes_by_digest = Cache[Callable[..., Array]]()
_surveys = Cache[Switches | None]()
_doubts = Cache[list[str]]()
_unused = Cache[set[Input]]()


def examine(
    grid: Grid, settings: Settings, measured: Mapping[str, StateFunction], notify: Callable[[str], None]
) -> Findings:
    """Raise `JaxscanError` if the model can't be run, and `notify` of whatever is probably not what was meant."""
    model, dtype = grid.model, np.dtype(settings.dtype)
    if len(model.state) > MAX_VARIABLES:
        raise JaxscanError(f"{model.name} has {len(model.state):,} variables; the limit is {MAX_VARIABLES:,}.")
    formulas = {(id(each.function), each.name): each for start in grid.formulas for each in start}
    starts = [parts.of_start(model, formula) for formula in formulas.values()]
    with precision(dtype):
        written = parts.collect(model, settings.section, measured)
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (len(model.state),), (len(model.params),))]
        traced = [writing.trace(model, part, shapes) for part in written]
        written = [part._replace(size=jaxpr.out_avals[0].size) for part, jaxpr in zip(written, traced, strict=True)]
        originals = [pair for pair in zip(written, traced, strict=True) if pair[0].role not in parts.COPIES]

        def doubts() -> list[str]:
            impure = (purity.doubt(part, jaxpr, shapes) for part, jaxpr in originals)
            return [*filter(None, impure), *(doubt for part, _ in originals for doubt in writing.doubts(model, part))]

        digest = parts.digest(traced)
        of_starts = parts.digest([writing.trace(model, part, shapes) for part in starts])
        idle = _idle_axes(grid, written + starts, shapes, digest + of_starts)
        for doubt in *_doubts.get((model, digest), doubts), *idle:
            notify(doubt)
        dynamics = [part for part in written if part.role in parts.DYNAMICS]
        uses_time = model.forcing_period is not None or not _unused_among(dynamics, shapes, digest, {_TIME})
    probe = _probes_by_digest.get(digest, lambda: jax.jit(jax.vmap(parts.joined(written))))
    primitives = parts.primitives([jaxpr for _, jaxpr in originals])
    findings = Findings(uses_time, digest, written, primitives, probe, shapes, starts=starts, starts_digest=of_starts)
    for doubt in periods.check(grid, findings):
        notify(doubt)
    if not traits(model).adaptive:
        return findings
    box = grid.box()
    switches = _surveys.get((digest, box.tobytes()), lambda: survey(model, dtype, *probes.typical(model, box)))
    if switches and (model.delays or model.noise):
        holds = bool(model.events or switches.jumps)
        for doubt in _check_unheld(model, switches, holds, settings.dtmax):
            notify(doubt)
        if not holds:
            return findings._replace(rough=True, unheld=dataclasses.replace(switches, model=model))
        switches = dataclasses.replace(switches, slides=False)  # An orbit that would slide chatters instead.
    return findings._replace(switches=switches and dataclasses.replace(switches, model=model), rough=bool(switches))


def _check_unheld(model: Model, switches: Switches, holds: bool, dtmax: float | None) -> Iterator[str]:
    """A flow with delays or noise `holds` its switches only if it has events or jumps, and never the exposed ones.

    Error control copes with kinks, and with jumps in time.
    """
    name, what = model.name, "delays" if model.delays else "noise"
    fix = "Smooth the jump, as with jnp.tanh(x / 0.01) for jnp.sign(x). Kinks, such as abs and maximum, may stay."
    if switches.exposed_jumps:
        where = "its past" if model.delays else "a variable that has noise"
        why = "No step can be made to end there" if model.delays else "The orbit would cross there infinitely often"
        raise JaxscanError(f"{name} jumps as a function of {where}. {why}, so its exponents would be wrong. {fix}")
    if switches.exposed or (switches.slides and not holds):
        where = "its state or its past" if model.delays else "its state"
        yield f"{name} may jump as a function of {where}. With {what}, an orbit that does has wrong exponents. {fix}"
    timed = any(not (site.of_state or site.kink or site.equality) for site in switches.sites)
    if (timed or switches.pulses) and dtmax is None and not holds:
        doubt = f"{name} may have jumps or brief pulses in time, and with {what} a step may pass over one unnoticed"
        yield f"{doubt}. Set dtmax to less than the briefest of them."


def _unused_among(written: list[Part], shapes: Shapes, digest: str, inputs: set[Input]) -> set[Input]:
    """Those of the inputs that no part uses."""
    return _unused.get((digest, frozenset(inputs)), lambda: parts.unused(written, shapes, inputs)) if inputs else set()


def _idle_axes(grid: Grid, written: list[Part], shapes: Shapes, digest: str) -> Iterator[str]:
    """A flow carries each variable's start along, whereas a map forgets a start that it doesn't read."""
    model = grid.model
    inputs = {name: (2, i) for i, name in enumerate(model.params)}
    inputs |= {name: (1, i) for i, name in enumerate(model.state) if traits(model).discrete}
    inputs = {name: inputs[name] for name in grid.varied if name in inputs}
    idle = _unused_among(written, shapes, digest, set(inputs.values()))
    for name in (name for name, position in inputs.items() if position in idle):
        read = f"p.{name}" if name in model.params else f"u[{inputs[name][1]}]"
        what = "axis" if name in grid.axes else "column"
        chance = ", but for its random numbers" if model.noise or model.draws else ""
        fix = f"Let the equations read {read}, or leave the {what} out."
        yield f"{model.name} never uses {name}, so the result is the same all along that {what}{chance}. {fix}"
