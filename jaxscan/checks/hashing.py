"""What a user's functions compute, read from their trace, so that an edit shows however little it changes a value.

A record holds these things about each group of functions. `store/identity.py` says when it relies on which.

- The `hash` changes with any edit. It may also change with a release of JAX, which writes a function in other
  primitives, or with the machine, whose NumPy rounds a constant otherwise.
- The `constants` are a hash of the numbers that the user wrote, which depends on neither.
- The `slopes` are sums of derivatives at probes. They are taken only if a function may have a derivative of its own.
- `ungated` is the hash without the conditions. It is taken only if those just switch a periodic forcing on and off,
  since the probes then try them at every phase.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxscan.checks import Part, Shapes, parts, residues
from jaxscan.compiler.written import CALLS

_BITS = 26  # A constant is rounded to this many bits, so that its last ones don't count.
_NOISE = 1e-14  # An entry under this share of its array's greatest may be a rounding error, as sin(pi) is.
_PLAIN = (0, 0.5, 1, 2)  # JAX itself writes these numbers into a trace.


class Structure(NamedTuple):
    hashes: dict[str, str]
    slopes: Callable[..., Array] | None  # A derivative at a batch of (t, u, params), if it tells more than the value.


def read(written: Sequence[Part], shapes: Shapes, gated: bool = False) -> Structure:
    function = parts.joined(written)
    traced = jax.make_jaxpr(function)(*shapes)
    hashes = {"hash": residues.of_outputs(traced), "constants": _rounded([*_constants(traced)])}
    if not parts.primitives(traced) & parts.OWN_DERIVATIVE:
        return Structure(hashes | ({"ungated": residues.of_outputs(traced, conditions=False)} if gated else {}), None)

    def by_state(t: Array, u: Array, params: Array, du: Array) -> Array:
        return jax.jvp(lambda u: function(t, u, params), (u,), (du,))[1]

    def by_time(t: Array, u: Array, params: Array, dt: Array) -> Array:
        return jax.jvp(lambda t: function(t, u, params), (t,), (dt,))[1]

    hashes["hash"] += residues.of_outputs(jax.make_jaxpr(by_state)(*shapes, shapes[1]))
    with contextlib.suppress(Exception):  # Not every model is asked for this derivative, so it need not have one.
        hashes["hash"] += residues.of_outputs(jax.make_jaxpr(by_time)(*shapes, shapes[0]))
    direction = np.random.RandomState(0).uniform(0.5, 1, shapes[1].shape)
    return Structure(hashes, jax.jit(jax.vmap(lambda t, u, params: by_state(t, u, params, direction * u))))


def _constants(holder: Any) -> Iterator[np.ndarray]:
    """The numbers in a jaxpr, but for those inside JAX's own functions, and for arrays of indices."""
    if isinstance(holder, list | tuple):
        for member in holder:
            yield from _constants(member)
    elif hasattr(holder, "eqns"):
        jaxpr = getattr(holder, "jaxpr", holder)
        yield from (np.asarray(x) for x in getattr(holder, "consts", ()) if jax.dtypes.issubdtype(x.dtype, np.inexact))
        for eqn in jaxpr.eqns:
            yield from (np.asarray(var.val) for var in eqn.invars if isinstance(var, Literal))
            if eqn.primitive.name == "scan":
                yield np.asarray(eqn.params["length"])
            inner = [*eqn.params.values()]
            yield from _constants([x for x in inner if not _is_jaxs(x)] if eqn.primitive.name in CALLS else inner)


def _is_jaxs(param: Any) -> bool:
    return hasattr(param, "eqns") and jax.__path__[0] in getattr(param, "jaxpr", param).debug_info.func_src_info


def _rounded(constants: Sequence[np.ndarray]) -> str:
    """A hash of the set of their magnitudes."""
    sizes = [np.abs(x.astype(np.complex128)).ravel() for x in constants if x.dtype.kind in "iufc"]
    sizes = [x[np.isfinite(x)] for x in sizes]
    fractions, exponents = np.frexp(np.concatenate([[], *(x[x > _NOISE * x.max(initial=0)] for x in sizes)]))
    distinct = np.setdiff1d(np.ldexp(np.round(np.ldexp(fractions, _BITS)), exponents - _BITS), _PLAIN)
    return hashlib.sha256(distinct.astype("<f8").tobytes()).hexdigest()[:32]


@functools.cache
def setting() -> str:
    """The software and the kind of machine. With the same of both, the same source gives the same hash."""
    releases = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jaxscan", "jax", "numpy"))
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])[-1:]
    machine = " ".join([platform.system(), platform.machine(), *vectors])
    return f"{releases} and Python {platform.python_version()} on {machine}"
