"""The time to a first result in a new process, imports included, with an empty cache of programs and with a full one.

    python benchmarks/first.py COMMIT [WORD ...]

That runs each scan whose name has one of the words, here and at another commit by turns.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax.numpy as jnp
import numpy as np

import jaxscan as js

COLUMNS = "One point of", "Cold, s", "Warm, s"
REPEATS = 2


def reactions(size):
    """A random network with three reactions for each species, whose rate constants span five decades."""
    random = np.random.default_rng(size)
    constants, members = 10 ** random.uniform(-1, 4, 3 * size), random.integers(0, size, (3 * size, 3))

    @js.flow(state={f"x{i}": 1.0 for i in range(size)}, params={f"k{i}": k for i, k in enumerate(constants)})
    def network(t, u, p):
        rates = [1 - 0.1 * (1 + i % 3) * u[i] for i in range(size)]
        for i, (a, b, c) in enumerate(members):
            law = u[a] * u[b] if i % 3 == 0 else u[a] / (1 + u[a]) if i % 3 == 1 else u[a] / (1 + u[b] ** 4)
            flux = getattr(p, f"k{i}") * law
            rates[a] -= flux
            rates[c] += flux
        return rates

    return network


@js.flow(state={f"{v}{i}": 1 + 0.1 * i + 2 * (v == "v") for v in "uv" for i in range(8)}, params={"B": 3.0, "D": 1e3})
def brusselator(t, w, p):
    (u, v), (du, dv) = w.reshape(2, -1), (p.D * jnp.diff(jnp.pad(x, 1, mode="edge"), 2) for x in w.reshape(2, -1))
    return jnp.concatenate([1 + u * u * v - (p.B + 1) * u + du, p.B * u - u * u * v + dv])


def lorenz96(size):
    @js.flow(state={f"x{i}": 8 + 0.01 * (i == 0) for i in range(size)}, defaults={"transient": 10, "duration": 100})
    def lorenz96(t, u, p):
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + 8

    return lorenz96


def oscillator(force):
    return js.flow(state={"x": 1.0, "v": 0.0})(lambda t, u, p: (u[1], force(u[0]) - u[0] - 0.5 * u[1]))


def sines(count):
    terms = np.random.default_rng(0).uniform(0.5, 2, (count, 2))
    return oscillator(lambda x: sum(jnp.sin(a * x + b) for a, b in terms) / count)


def table(rows):
    places = np.linspace(-5, 5, rows)
    return oscillator(lambda x: jnp.interp(x, places, np.cos(places) / 2))


def delays(count):
    @js.flow(state={"x": 0.5}, delays=[1.0 + i for i in range(count)])
    def delayed(t, u, p, past):
        return sum(0.2 * x / (1 + x**4) for x in past) / count - 0.1 * u

    return delayed


MODELS = {
    "Hastings–Powell": lambda: js.models.hastings_powell,
    "A stiff network of 15 species": lambda: reactions(15),
    "A stiff network of 20 species": lambda: reactions(20),
    "A stiff Brusselator on 8 cells": lambda: brusselator,
    "Lorenz-96 with 10 variables": lambda: lorenz96(10),
    "Lorenz-96 with 40 variables": lambda: lorenz96(40),
    "A force of 75 sines": lambda: sines(75),
    "A force of 300 sines": lambda: sines(300),
    "A force from a table of 365 rows": lambda: table(365),
    "A flow with 20 delays": lambda: delays(20),
}


def seconds(name, tree, cache):
    environment = os.environ | {"PYTHONPATH": str(tree), "JAXSCAN_CACHE": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its modules compiled.
    start = time.perf_counter()
    subprocess.run([sys.executable, __file__, "--scan", name], env=environment, check=True)
    return time.perf_counter() - start


def cold_and_warm(name, tree):
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(name, tree, cache) for _ in range(2)]


def rows(root):
    """Rows under `COLUMNS`."""
    for name in MODELS:
        yield name, *(f"{x:.1f}" for x in np.min([cold_and_warm(name, root) for _ in range(REPEATS)], axis=0))


def compare(commit, words):
    from planes import ROOT, checked_out

    print(*COLUMNS, f"Cold over {commit}'s", "Warm over its", sep=" | ")
    with checked_out(commit, "jaxscan") as other:
        for name in (name for name in MODELS if not words or any(word in name for word in words)):
            runs = [(*cold_and_warm(name, ROOT), seconds(name, other, "off")) for _ in range(REPEATS)]
            *ours, theirs = np.min(runs, axis=0)
            print(name, *(f"{x:.1f}" for x in ours), *(f"{x / theirs:.2f}" for x in ours), sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--scan":
        js.scan(MODELS[sys.argv[2]](), progress=False)
    else:
        compare(sys.argv[1], sys.argv[2:])
