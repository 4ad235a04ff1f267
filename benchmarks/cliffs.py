"""A model that is written with complex numbers should run as fast as the same model in real ones."""

import jax.numpy as jnp
import numpy as np

import jaxscan as js
from jaxscan.bench.workloads import Workload

COLUMNS = "Form", "Engine", "µs per point", "Times the real form", "Compile, s"
# The map of a ring cavity (Ikeda, 1979), with the constants of Hammel, Jones and Moloney (1985).
ikeda = js.discrete_map(state={"x": 0.1, "y": 0.1}, params={"B": 0.9, "alpha": 6.0})


@ikeda
def real_form(u, p):
    x, y = u
    phase = 0.4 - p.alpha / (1 + x**2 + y**2)
    return 1 + p.B * (x * jnp.cos(phase) - y * jnp.sin(phase)), p.B * (x * jnp.sin(phase) + y * jnp.cos(phase))


@ikeda
def complex_form(u, p):
    z = u[0] + 1j * u[1]
    z = 1 + p.B * z * jnp.exp(1j * (0.4 - p.alpha / (1 + jnp.abs(z) ** 2)))
    return z.real, z.imag


def ikeda_rows(best):
    """Rows under `COLUMNS`. `best(workload, points, repeats, **settings)` returns the fastest of some timings."""
    real, complex_ = (Workload(model, {"B": (0.5, 0.9), "alpha": (4, 7)}, 4096) for model in (real_form, complex_form))
    runs = [("real", real, "simd", 2**14), ("complex", complex_, "simd", 2**14), ("complex", complex_, "xla", 2**8)]
    timings = [best(workload, points, 3, engine=engine) for _, workload, engine, points in runs]
    rows = []
    for (form, _, engine, points), timing in zip(runs, timings, strict=True):
        ours, theirs = timing.result, real.time(points).result
        # Chaotic orbits part company after a rounding, so their exponents agree only as averages do.
        assert np.quantile(abs(ours.lyapunov - theirs.lyapunov), 0.9) < 0.05, f"{form} on {engine} disagrees"
        # The map shrinks every area by B squared.
        assert np.median(abs(ours.lyapunov.values.sum(axis=-1) - 2 * np.log(ours.B.values[:, None]))) < 1e-6
        time, ratio = timing.microseconds_per_point, timing.microseconds_per_point / timings[0].microseconds_per_point
        rows.append((form, engine, f"{time:,.1f}", f"{ratio:,.2f}", f"{timing.compile_seconds:.1f}"))
    return rows
