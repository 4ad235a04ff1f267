"""A followed plane beside two plain scans, and a refined plane that reuses its coarse one beside a fresh scan."""

import json
import time

import numpy as np

import jaxscan as js

MAP, CHAIN, DUFFING = js.models.lotka_volterra_map, js.models.leslie_gower_chain, js.models.duffing
RANGES = {
    MAP.name: {"a": (1, 4), "d": (1, 5)},
    CHAIN.name: {"a1": (1.7, 2.1), "c0": (0.028, 0.036)},
    DUFFING.name: {"omega": (0.8, 1.6), "gamma": (0.1, 0.5)},
}
# Each has a model, the axis to follow, the points on a line and the number of lines. The last two have a line at a = 1
# that lies on a bifurcation, so that all its points use up max_duration. No number of lanes shortens that line.
FOLLOWED = [
    *((MAP, "a", 512, lines) for lines in (512, 64, 32)),
    *((CHAIN, "a1", 64, lines) for lines in (128, 64, 32)),
    *((DUFFING, "omega", 64, lines) for lines in (64, 32)),
    *((MAP, "d", 512, lines) for lines in (512, 64)),
]
FOLLOW_COLUMNS = "Model", "Followed axis", "Points on a line", "Lines", "Followed, s", "Times two plain scans"
REUSE_COLUMNS = "Model", "Points", "Share computed", "With `reuse`, s", "Times a fresh scan"


def timed(model, axes, repeats, **arguments):
    """The least time of some scans, apart from compiling, and the result."""
    js.scan(model, {name: values[-1:] for name, values in axes.items()}, follow=arguments.get("follow"))
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = js.scan(model, axes, **arguments, progress=False)
        times.append(time.perf_counter() - start)
    return min(times), result


def follow_rows(repeats=2):
    for model, name, points, lines in FOLLOWED:
        axes = {key: np.linspace(*ends, points if key == name else lines) for key, ends in RANGES[model.name].items()}
        (plain, _), (followed, _) = timed(model, axes, repeats), timed(model, axes, repeats, follow=name)
        yield model.name, name, points, lines, f"{followed:.2f}", f"{followed / (2 * plain):.2f}"


def reuse_rows(repeats=2):
    for model, n in (MAP, 257), (CHAIN, 33):
        coarse, fine = (
            {key: np.linspace(*ends, k) for key, ends in RANGES[model.name].items()} for k in (n, 2 * n - 1)
        )
        old = js.scan(model, coarse, progress=False)
        (fresh, expected), (seconds, result) = timed(model, fine, repeats), timed(model, fine, repeats, reuse=old)
        assert result.equals(expected), f"Reuse changes the plane of {model.name}"
        share = 1 - json.loads(result.attrs["reused"])["points"] / result.regime.size
        yield model.name, f"{result.regime.size:,}", f"{share:.2f}", f"{seconds:.2f}", f"{seconds / fresh:.2f}"
