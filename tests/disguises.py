"""Search for wrong labels: rewrite systems with known answers in ways that must not change those answers.

    python tests/disguises.py [--seed N] [--count N] [WORD ...] [--kinds KIND ...]

That takes each system in `known.py` whose name has one of the words, and draws `count` rewrites of each kind. It prints
every result that differs from the known answer, and fails if one is wrong. `undecided` and `failed` are counted apart.
"""

import argparse
import collections
import functools
import warnings
import zlib

import jax.numpy as jnp
import numpy as np
from known import SYSTEMS
from support import labels, reasons

import jaxscan as js

KINDS = "as written", "units", "origin", "rotation", "order", "clock", "phase", "1 - exp", "positive"
# These add to a system, and each has the range of the decimal logarithm of its rate, or of its time. See `extended`.
EXTRAS = {"counter": (-3, 3), "pair": (-1.5, -0.5), "slow read-out": (-6, -3), "fast read-out": (2, 4)}
EXTRAS |= {"switch-on": (0, 4)}
ERRORS = 5  # An exponent is wrong if it is off by more than this many of its errors, and by more than `SLACK`.
SLACK = 2e-3  # The precision of the known values: a share of a cycle's time, or of an exponent's magnitude + 0.1.


def applies(kind, known):
    needs = {"clock": not known.discrete, "phase": known.forcing, "1 - exp": known.careless}
    several = len(known.start) - known.angles > 1
    return (needs | {"positive": known.populations, "rotation": several, "order": several}).get(kind, True)


@functools.cache
def rewritten(name, careless, positive):
    """A model in which the state is matrix @ (the known state) + origin, and the known time is clock × t + phase.

    Those are its parameters, so one compiled program serves most rewrites.
    """
    known = SYSTEMS[name]
    n, function = len(known.start), known.careless if careless else known.function
    names = [f"u{i}" for i in range(n)]
    params = {"k": 0.0, "clock": 1.0, "phase": 0.0, "origin": np.zeros(n), "matrix": np.eye(n), "inverse": np.eye(n)}
    angles = dict.fromkeys(names[n - known.angles :], 1.0)
    declared = {"state": dict(zip(names, known.start, strict=True)), "params": params, "angles": angles}

    def value(t, u, p):
        return p.matrix @ jnp.array(function(p.clock * t + p.phase, *(p.inverse @ (u - p.origin)), p.k))

    if known.discrete:
        return js.discrete_map(**declared)(lambda u, p: value(0, u, p) + p.origin)
    period = known.forcing and (lambda p: known.forcing / p.clock)
    return js.flow(**declared, positive=positive, forcing_period=period)(lambda t, u, p: p.clock * value(t, u, p))


@functools.cache
def extended(name, kind):
    """The known system, with further variables that don't act on it, or held at its start until a late time.

    A forcing period is left for jaxscan to find. A map has no time, and counts its iterates until it is switched on.
    """
    known = SYSTEMS[name]
    n, start, discrete = len(known.start), np.array(known.start), known.discrete
    extra = {"pair": {"a": 1.0, "b": 0.5}, "switch-on": {"iterates": 0.0} if discrete else {}}.get(kind, {"w": 0.5})
    names = [f"u{i}" for i in range(n)]
    declared = {"state": dict(zip(names, start, strict=True)) | extra, "params": {"k": 0.0, "rate": 1.0}}
    declared["angles"] = dict.fromkeys(names[n - known.angles :], 1.0)

    def value(t, u, p):
        if kind == "switch-on" and discrete:
            on = u[n] > p.rate
            return jnp.append(
                jnp.where(on, jnp.array(known.function(0, *u[:n], p.k)), start), jnp.minimum(u[n] + 1, p.rate + 1)
            )
        if kind == "switch-on":
            return jnp.where(t > p.rate, jnp.array(known.function(t - p.rate, *u, p.k)), start - u)
        own, signal = u[n:], jnp.sin(2 * np.pi * u[0]) if known.angles == n else u[0]
        if kind == "pair":
            change = p.rate * (own[1] - own[0] * (1.5 - 1 / (1 + signal**2))) * jnp.array([1, -1])
        elif kind == "counter":
            change = p.rate * signal
        else:  # A map relaxes by the share 1 - exp(-rate) at each iterate.
            change = (-jnp.expm1(-p.rate) if discrete else p.rate) * (signal - own)
        return jnp.append(jnp.array(known.function(t, *u[:n], p.k)), own + change if discrete else change)

    return js.discrete_map(**declared)(lambda u, p: value(0, u, p)) if discrete else js.flow(**declared)(value)


def draw(kind, known, random):
    """The parameters and the start of one rewrite. Angles stay as they are."""
    if kind in EXTRAS:
        return {"rate": 10 ** random.uniform(*EXTRAS[kind])}
    n, free = len(known.start), len(known.start) - known.angles
    matrix, origin, clock, phase = np.eye(n), np.zeros(n), 1.0, 0.0
    if kind in ("units", "positive", "1 - exp"):
        matrix[:free, :free] = np.diag(10 ** random.uniform(-6, 6, free))
    elif kind == "origin":
        origin[:free] = random.choice([-1, 1], free) * 10 ** random.uniform(-1, 2, free)
    elif kind == "rotation":
        matrix[:free, :free] = np.linalg.qr(random.normal(size=(free, free)))[0]
    elif kind == "order":
        matrix[:free, :free] = random.permutation(np.eye(free))
    elif kind == "clock":
        clock = 10 ** random.uniform(-4, 4)
    elif kind == "phase":
        phase = random.uniform(0, known.forcing)
    row = {"clock": clock, "phase": phase} | {f"u{i}": x for i, x in enumerate(matrix @ known.start + origin)}
    for name, array in {"origin": origin, "matrix": matrix, "inverse": np.linalg.inv(matrix)}.items():
        row |= {f"{name}[{','.join(map(str, index))}]": x for index, x in np.ndenumerate(array)}
    return row


def judge(point, answer, clock, added):
    """Whether a point is right, has no label, or has a wrong label or number; and what it holds.

    The known exponent is the largest, but for those of the variables that were `added`.
    """
    label, time = labels(point), float(point.cycle_time) * clock
    i = np.argmin(np.abs(point.lyapunov.values[: 1 + added] / clock - (answer.exponent or 0)))
    exponent, error = float(point.lyapunov[i]) / clock, float(point.lyapunov_error[i]) / clock
    found = f"{label} ({reasons(point)}), time {time:.6g}, exponent {exponent:.6g} ± {error:.2g}"
    if label in ("undecided", "failed"):
        return "right" if label == answer.regime else "no label", found
    if label != answer.regime or (answer.time and not abs(time - answer.time) <= SLACK * answer.time):
        return "wrong label", found
    if answer.exponent is not None:
        allowed = ERRORS * error + SLACK * (abs(answer.exponent) + 0.1)
        return "right" if abs(exponent - answer.exponent) <= allowed else "wrong exponent", found
    return "right", found


def search(name, seed, count, kinds=(*KINDS, *EXTRAS)):
    """Yield the outcome of each rewrite of a system, with a line that describes it."""
    known, random = SYSTEMS[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    for kind in (kind for kind in kinds if applies(kind, known)):
        draws = [draw(kind, known, random) for _ in range(1 if kind == "as written" else count)]
        rows = [row | {"k": k} for row in draws for k in known.answers]
        model = extended(name, kind) if kind in EXTRAS else rewritten(name, kind == "1 - exp", kind == "positive")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.JaxscanWarning)
            result = js.scan(model, points={key: [row[key] for row in rows] for key in rows[0]})
        for i, row in enumerate(rows):
            answer = known.answers[row["k"]]
            outcome, found = judge(
                result.isel(point=i), answer, row.get("clock", 1), len(model.state) - len(known.start)
            )
            rate = f" {row['rate']:.3g}" if kind in EXTRAS else ""
            yield outcome, f"{name}, k = {row['k']:.6g}, {kind}{rate}: {found}; known: {answer.regime}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=8)
    parser.add_argument("--kinds", nargs="+", choices=[*KINDS, *EXTRAS], default=[*KINDS, *EXTRAS])
    given, counts = parser.parse_args(), collections.Counter()
    for name in SYSTEMS:
        if not given.words or any(word in name for word in given.words):
            for outcome, line in search(name, given.seed, given.count, given.kinds):
                counts[outcome] += 1
                if outcome != "right":
                    print(f"{outcome:<15}{line}", flush=True)
    print(f"Of {counts.total():,} results: " + ", ".join(f"{n:,} {outcome}" for outcome, n in counts.items()))
    return counts["wrong label"] + counts["wrong exponent"] > 0


if __name__ == "__main__":
    raise SystemExit(main())
