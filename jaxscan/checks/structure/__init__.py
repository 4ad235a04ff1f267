"""Find the `Structure` of a model, by trying its equations on a sample of a grid and by reading their graph."""

import dataclasses
from typing import Any

import numpy as np

from jaxscan.checks import Findings
from jaxscan.checks.structure import constraints, coupling, populations, timing, totals, undeclared
from jaxscan.checks.structure.trying import Trying
from jaxscan.compiler.arrays import MOVES
from jaxscan.grids import Grid
from jaxscan.point import Structure, System, inputs
from jaxscan.point.structure import Total

_STEEP = {"sqrt", "cbrt", "pow"}  # These primitives have a finite value and an infinite slope at zero.
# A steep tanh or exp, or x / √x², jumps without any switch. With these primitives alone, no function does.
_GENTLE = {"add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "dot_general", "reduce_sum", "sin"}
_GENTLE |= {"cos", "name", "jit", "pjit", "convert_element_type", *MOVES} - {"dynamic_slice", "dynamic_update_slice"}


def understood(grid: Grid, system: System, findings: Findings) -> System:
    """The system with its structure. If a forcing period is found, the system's model has that."""
    trying = final = Trying(grid, system, findings)
    traits = system.traits
    with np.errstate(all="ignore"):
        when, period, periods = timing.find(trying)
        if when:
            system = dataclasses.replace(system, model=dataclasses.replace(system.model, forcing_period=period))
        if when and when.late:
            final = Trying(grid, system.knowing(Structure(timing=when)), findings, inputs.LATE)
        (declared, normals), links = constraints.find(trying), coupling.Links(final)
        conserved = () if traits.delayed else totals.find(final, links.unread, normals)
        steep = traits.adaptive and bool(findings.primitives & _STEEP) and not trying.start.all()
        bare = Structure(gentle=findings.primitives <= _GENTLE, steep=steep, constraints=declared, timing=when)
        found = bare._replace(unread=links.unread, totals=conserved)
        found = found if found.zeros < system.size else bare  # A label needs something to describe.
        if traits.noisy:
            return system.knowing(found)
        smooth = not (findings.rough or traits.delayed)
        sums = undeclared.find(system, trying.rates("equations"), trying.start) if smooth else ()
        found = found._replace(keep_sign=populations.keep_sign(trying, final), driven=links.driven(found.unread))
        slow, filters = links.slow(system.knowing(found), normals, periods)
        return system.knowing(found._replace(undeclared=sums, slow=slow, filters=filters))


def described(system: System) -> dict[str, Any]:
    """What a result records of its structure. docs/results.md has the entries."""
    structure, names, traits = system.structure, [*system.model.state], system.traits
    entries = {
        "totals": [_spelt(total, names) for total in structure.totals],
        "unread": [names[i] for i in structure.unread],
        "constraints": sum(map(len, structure.constraints)),
        "forcing_period": traits.found_period,
        "late_input": traits.late_input,
        "slow": structure.slow,
    }
    return {name: x for name, x in entries.items() if x}


def _spelt(total: Total, names: list[str]) -> str:
    """Such as "x + 2 y". A weight that differs between points is a question mark."""
    terms = []
    for i, weight in zip(total.members, total.weights or [1, *[np.nan] * (len(total.members) - 1)], strict=True):
        factor = "? " if np.isnan(weight) else "" if abs(weight) == 1 else f"{abs(weight):.6g} "
        terms.append(f"{'-' if weight < 0 else '+'} {factor}{names[i]}")
    return " ".join(terms).removeprefix("+ ")
