"""Exact averages under noise, from the stationary Fokker-Planck equation on a circle."""

import numpy as np

ANGLES = np.linspace(0, 2 * np.pi, 255, endpoint=False)


def on_circle(drift, variance, quantity):
    """The stationary mean of a quantity for an Ito diffusion on the circle. All three are given at `ANGLES`."""
    size = len(ANGLES)
    slope = np.fft.ifft(1j * np.fft.fftfreq(size, 1 / size)[:, None] * np.fft.fft(np.eye(size), axis=0), axis=0).real
    equations = np.vstack([slope @ slope * variance / 2 - slope * drift, np.ones(size)])
    return np.linalg.lstsq(equations, np.append(np.zeros(size), 1), rcond=None)[0] @ quantity


def khasminskii(drift, noises):
    """The largest exponent of a linear Ito equation in the plane, with these matrices."""
    along, across = np.array([[np.cos(ANGLES), np.sin(ANGLES)], [-np.sin(ANGLES), np.cos(ANGLES)]])
    (grow, turn), *parts = (
        [np.sum(x * (matrix @ along), axis=0) for x in (along, across)] for matrix in (drift, *noises)
    )
    variance = sum(b * b for _, b in parts)
    return on_circle(
        turn - sum(a * b for a, b in parts), variance, grow + (variance - sum(a * a for a, _ in parts)) / 2
    )
