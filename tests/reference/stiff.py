"""Print the periods and the exponents that tests/labels/test_stiff.py expects, from SciPy's Radau method.

The exponents of a cycle add up to the mean trace of the Jacobian J, and one is zero. In three dimensions the two
largest add up to the growth of area, whose normal w obeys w' = (trace J - Jᵀ) w. Its length is held fixed.
"""

import numpy as np
from scipy.integrate import solve_ivp


def van_der_pol(x, v, mu=1000):
    return [v, mu * (1 - x * x) * v - x], [[0, 1], [-2 * mu * x * v - 1, mu * (1 - x * x)]]


def oregonator(x, y, z, s=77.27, q=8.375e-6, w=0.161):
    field = [s * (y + x * (1 - q * x - y)), (z - (1 + x) * y) / s, w * (x - z)]
    return field, [[s * (1 - 2 * q * x - y), s * (1 - x), 0], [-y / s, -(1 + x) / s, 1 / s], [w, 0, -w]]


def cycle(model, start, level, time):
    size = len(start)

    def rates(t, y):
        field, jacobian = map(np.array, model(*y[:size]))
        normal, trace = y[size:-2], np.trace(jacobian)
        image = trace * normal - normal @ jacobian
        growth = normal @ image / (normal @ normal)
        return [*field, *(image - growth * normal), growth, trace]

    def section(t, y):
        return y[0] - level

    section.direction = -1
    with np.errstate(over="ignore"):  # SciPy's differences keep growing for the sums, on which nothing depends.
        run = solve_ivp(rates, (0, time), [*start, *[1] * size, 0, 0], "Radau", events=section, rtol=1e-9, atol=1e-11)
    period = np.diff(run.t_events[0])[-1]
    area, volume = np.diff(run.y_events[0][:, -2:], axis=0)[-1] / period
    return period, [0, volume] if size == 2 else [0, area, volume - area]


if __name__ == "__main__":
    print("Van der Pol", *cycle(van_der_pol, [2, 0], 1.5, 4000))
    print("Oregonator", *cycle(oregonator, [1, 2, 3], 5e4, 700))
