"""A few numbers and hashes that tell whether two models compute the same."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxscan.cache import Cache
from jaxscan.checks import Findings, Part, hashing, parts
from jaxscan.grids import probes
from jaxscan.model import Model
from jaxscan.precision import precision
from jaxscan.store.record import FINE, OF_STARTS, STRUCTURE

# A fine fingerprint takes min(_FINE_BATCHES, _FINE_NUMBERS / n) batches of probes, if one probe gives n numbers.
_FINE_BATCHES, _FINE_NUMBERS = 128, 2048
_structures = Cache[hashing.Structure]()


def fingerprints(findings: Findings, model: Model, box: np.ndarray, fine: bool) -> dict[str, Any]:
    """Nearly the same numbers on any machine for the same equations, however they are written. See `Grid.box`.

    A `fine` one takes many more probes, and so also notices a change in a brief pulse or a narrow band. The entry
    `STRUCTURE` is for the edits that no probe meets.
    """
    scattered = probes.scattered(len(model.params), box)
    values = probes.values(findings.probe, *scattered)
    columns = values.shape[1] - len(parts.columns(findings.parts, ["measured"]))
    found = {"fingerprint": values[:, :columns], "averages_fingerprint": values[:, columns:]}
    if fine:
        batches = int(np.clip(_FINE_NUMBERS // columns, 1, _FINE_BATCHES))
        found[FINE] = probes.values(findings.probe, *probes.typical(model, box, batches * probes.BATCH))[:, :columns]
    if findings.starts:
        found[OF_STARTS] = probes.values(jax.jit(jax.vmap(parts.joined(findings.starts))), *scattered)
    sums: dict[str, Any] = {name: _condense(part) for name, part in found.items() if part.size}
    measured = [part for part in findings.parts if part.role == "measured"]
    equations = [part for part in findings.parts if part.role != "measured"]
    groups = {"fingerprint": equations, "averages_fingerprint": measured, OF_STARTS: findings.starts}
    read = {name: _structure(findings, name, group, scattered) for name, group in groups.items() if group}
    return sums | {STRUCTURE: {"setting": hashing.setting(), **read}}


def _structure(findings: Findings, name: str, group: Sequence[Part], rows: probes.Probes) -> dict[str, Any]:
    """It is empty if this release of JAX traces the functions in an unknown way. Then only their values count."""
    switches = findings.switches if [part.role for part in group] == ["equations", "period"] else None
    gated = switches is not None and not any(site.of_state for site in switches.sites)
    read = functools.partial(hashing.read, group, findings.shapes, gated)
    key = findings.digest, findings.starts_digest, name, len(group), gated
    try:
        with precision(findings.shapes[0].dtype):  # A callback's code is in no digest, so it is read each time.
            hashes, slopes = read() if findings.primitives & parts.CALLBACKS else _structures.get(key, read)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        return {}
    return {**hashes, "slopes": _condense(probes.values(slopes, *rows))} if slopes else {**hashes}


def _condense(values: np.ndarray) -> list[float]:
    """A few random sums of the values, compressed so that the small ones count as much as the large."""
    finite = np.isfinite(values)
    sizes = np.sort(np.where(finite, np.abs(values), 0), axis=0)[3 * len(values) // 4]
    sizes = np.where(sizes > 0, sizes, 1)
    terms = np.vstack([np.where(finite, np.arcsinh(np.where(finite, values, 0) / sizes), 0.5), np.log(sizes)]).ravel()
    return (np.random.RandomState(1).uniform(-1, 1, (4, len(terms))) @ terms).tolist()
