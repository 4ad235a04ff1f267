"""A scan with each measurement, beside the same scan without it."""

import time

import numpy as np

import jaxscan as js
from jaxscan.measure import extremes, kneading, rotation, spikes

COLUMNS = "Model", "Measurement", "Points", "Without, s", "Times that with it"
CASES = [
    (js.models.circle_map, {"omega": (0, 1), "K": (0, 2)}, 96, rotation("theta")),
    (js.models.hindmarsh_rose, {"b": (2.6, 3.2), "I": (1.2, 4)}, 32, spikes("x")),
    (js.models.lorenz, {"rho": (25, 120), "sigma": (5, 30)}, 32, extremes(lambda u, p: u @ u)),
    (js.models.lorenz, {"rho": (25, 120), "sigma": (5, 30)}, 32, kneading("x")),
]


def rows(repeats=2):
    for model, ranges, n, request in CASES:
        axes, times = {name: np.linspace(*ends, n) for name, ends in ranges.items()}, []
        for measure in [None, {"m": request}] * repeats:
            js.scan(model, measure=measure)
            start = time.perf_counter()
            js.scan(model, axes, measure=measure, progress=False)
            times.append(time.perf_counter() - start)
        without, measuring = min(times[::2]), min(times[1::2])
        yield model.name, request.kind, f"{n * n:,}", f"{without:.2f}", f"{measuring / without:.2f}"
