"""Write the table for a noisy adaptive neuron, from two copies in noisy_resets.c. It needs `cc`.

Nothing here uses jaxscan, or a saltation: the exponent is the rate at which the copies converge or part.
"""

import ctypes

import files
import numpy as np

NAMES = "mu", "sigma", "slope", "square", "rho", "keep", "pause"
CASES = {
    "additive": (1.3, 0.4, 0, 0, 0, 1, 0),
    "multiplicative": (1.2, 0.3, 1.5, 0, 0, 1, 0),
    "quadratic": (0.7, 0.8, 0, 1, 0, 1, 0),
    "only the adaptation has noise": (1.5, 0, 0, 0, 0.3, 1, 0),
    "two noisy variables are reset": (1.3, 0.3, 0, 0, 0.5, 0, 0),
    "refractory": (1.3, 0.4, 0, 0, 0, 1, 0.4),
    "a steep upstroke, which parts the copies": (0.6, 0.2, 0, 10, 0, 1, 0),
}
BLOCKS, BLOCK = 20, 12_000  # A block's duration.


def measure(library, params):
    blocks = np.zeros((BLOCKS, 3))
    library.neuron(np.array(params, float).ctypes, ctypes.c_double(BLOCK), blocks.ctypes)
    return *(f"{x:.5f}" for x in blocks.mean(axis=0)), *(f"{x:.1e}" for x in blocks.std(axis=0, ddof=1) / BLOCKS**0.5)


if __name__ == "__main__":
    measured = "rate", "exponent", "mean_square"
    with files.compiled("noisy_resets.c") as library:
        rows = [[*params, *measure(library, params)] for params in CASES.values()]
    files.save("noisy_neuron", [*NAMES, *measured, *(f"{name}_error" for name in measured)], rows, len(CASES))
