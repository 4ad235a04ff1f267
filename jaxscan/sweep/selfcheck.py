"""Before an accelerator is trusted with a model, it must agree with the CPU on a few short orbits."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxscan import engines
from jaxscan.point import Limits, System
from jaxscan.point.classify import report
from jaxscan.point.classify.program import Classifier
from jaxscan.point.onward import Onward

POINTS = 16
_COMPARED = ("final_state", "average", "lyapunov")


def _shortened(system: System, rows: np.ndarray) -> np.ndarray:
    """The same points, followed too briefly for chaos to magnify rounding: a few iterates, or a few time constants."""
    ends = [len(system.model.params), len(system.model.params) + system.size, -len(Limits._fields)]
    params, start, others, tail = np.split(rows, ends, axis=1)
    limits, duration = Limits(*tail.T), np.full(len(rows), 4.0)
    if not system.traits.discrete:
        with engines.precision(system.dtype):
            jacobians = jax.vmap(jax.jacfwd(system.field, 1))(jnp.zeros(len(rows), system.dtype), start, params)
        rate = np.abs(np.asarray(jacobians)).sum(axis=2).max(axis=1)
        duration /= np.where((rate > 0) & np.isfinite(rate), rate, 1)
    zero = np.zeros(len(rows))
    times = {"transient": zero, "duration": duration, "max_duration": duration, "max_steps": zero + 1e4}
    limits = limits._replace(**times, transient_in_steps=zero, duration_in_steps=zero, early_exit=zero)
    return np.column_stack([params, start, others, *limits]).astype(system.dtype)


def compare_with_cpu(system: System, engine: engines.Engine, rows: np.ndarray, onward: bool = False) -> None:
    """Raise `DeviceError`, with an example, if the engine's answers for these inputs are not the CPU's."""
    rows, program = _shortened(system, rows), Classifier(system, in_phase=onward)
    pair = engine, engines.on_cpu(Onward(program) if onward else program)
    theirs, ours = (report.unpack(system, engines.compute(each, rows)) for each in pair)
    rtol = Limits(*rows[0, -len(Limits._fields) :]).rtol
    tolerance = min(max(1e-5, 1e3 * rtol, 1e5 * system.eps), 0.05)
    for name in _COMPARED:
        got, expected = theirs[name], ours[name]
        if name == "lyapunov":  # The smaller ones of a degenerate map are rounding noise.
            got, expected = got[:, :1], expected[:, :1]
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=1, keepdims=True) + (name == "lyapunov")
        wrong = ~np.isclose(got / (size + system.tiny), expected / (size + system.tiny), 0, tolerance, equal_nan=True)
        # One point may sit on a discontinuity, where rounding decides.
        if np.count_nonzero(wrong.any(axis=1)) > 1:
            row = int(np.argmax(wrong.any(axis=1)))
            columns = zip([*system.model.params, *system.model.state], rows.T, strict=False)
            where = {name: float(x[row]) for name, x in columns if "[" not in name or np.ptp(x)}  # Not whole matrices.
            raise engines.DeviceError(
                f"{engine.device} and the CPU disagree on {np.count_nonzero(wrong.any(axis=1))} of {len(rows)} short "
                f"orbits of {system.model.name}. At {where}, {name} is {got[row]} and not {expected[row]}"
            )
