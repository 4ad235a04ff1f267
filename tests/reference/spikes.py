"""Write the table of Hindmarsh-Rose spike trains, from spikes.c. It needs `cc`.

Nothing here uses jaxscan. A random point is listed only if two runs with other steps and starts both come to rest, or
both repeat after the same number of spikes.
"""

import ctypes

import files
import numpy as np

POINTS, TIME = 150, 20_000
RUNS = [(0.01, 0.0), (0.007, 1e-6)]  # The step, and a nudge.
AXES = {"b": (2.6, 3.2), "r": (0.002, 0.015), "I": (1.1, 4)}


def train(library, params, h, nudge):
    """The intervals in one cycle. There are none at rest, and it is None if they don't repeat."""
    p, state = (ctypes.c_double * 3)(*params), (ctypes.c_double * 3)(-1 + nudge, -5, 2)
    times = (ctypes.c_double * TIME)()
    for _ in range(2):  # The first run is the transient.
        count = library.run(p, state, ctypes.c_double(h), round(TIME / h), times)
    intervals = np.diff(times[:count])
    if not count:
        return intervals
    periods = (n for n in range(1, count // 4) if np.allclose(intervals[n:], intervals[:-n], rtol=1e-5))
    return intervals[-period:] if (period := next(periods, 0)) else None


def per_burst(intervals):
    """Pauses are the intervals beyond the middle of their range. It is NaN unless they clearly stand apart."""
    shortest, longest = intervals.min(), intervals.max()
    pauses = intervals > (shortest + longest) / 2
    if longest < 1.5 * shortest:
        return 1
    return len(intervals) / pauses.sum() if intervals[pauses].min() > 2 * intervals[~pauses].max() else np.nan


if __name__ == "__main__":
    random, rows, drawn = np.random.default_rng(15), [], 0
    with files.compiled("spikes.c") as library:
        while len(rows) < POINTS:
            params, drawn = [round(random.uniform(*span), 6) for span in AXES.values()], drawn + 1
            a, b = (train(library, params, *run) for run in RUNS)
            if a is not None and b is not None and len(a) == len(b):
                found = (per_burst(b), b.min(), b.max(), len(b) / b.sum()) if len(b) else (0, np.nan, np.nan, 0)
                rows.append([*params, len(b), *(f"{x:.8g}" for x in found)])
    files.save("spikes", [*AXES, "per_cycle", "per_burst", "shortest", "longest", "rate"], rows, drawn)
