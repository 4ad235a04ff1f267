"""Convolutions and Fourier transforms of small arrays of nodes."""

import functools
import operator
from typing import Any

import numpy as np
import scipy
from jax.lax import FftType
from numpy.lib.stride_tricks import sliding_window_view

from jaxscan.compiler.arrays import Nodes, dot, each, nodes
from jaxscan.compiler.complexes import Complex, Scalar, convert
from jaxscan.compiler.origins import UnknownError


def convolve(signal: Nodes, kernel: Nodes, params: dict[str, Any], zero: Scalar) -> Nodes:
    """JAX's `conv_general_dilated`. The axes are first put in the order batch or output, feature, and then space."""
    if params["batch_group_count"] != 1:
        raise UnknownError("it uses a convolution with groups of batches")
    signal_axes, kernel_axes, result_axes = params["dimension_numbers"]
    signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
    for axis, ((before, after), step) in enumerate(zip(params["padding"], params["lhs_dilation"], strict=True), 2):
        size = signal.shape[axis]
        places = np.arange(-before, (size - 1) * step + 1 + after)
        inside = (places % step == 0) & (places >= 0) & (places < size * step)
        signal = np.insert(signal, size, nodes(zero), axis).take(np.where(inside, places // step, size), axis)

    space, groups = range(2, signal.ndim), params["feature_group_count"]
    spans = (np.array(kernel.shape[2:]) - 1) * params["rhs_dilation"] + 1
    steps = (slice(None, None, step) for step in (*params["window_strides"], *params["rhs_dilation"]))
    windows = sliding_window_view(signal, tuple(spans), tuple(space))[:, :, *steps]
    windows = windows.reshape(len(windows), groups, -1, *windows.shape[2:])
    kernel = kernel.reshape(groups, -1, *kernel.shape[1:])
    summed = range(2, kernel.ndim), [2, *range(windows.ndim - len(space), windows.ndim)]
    result = dot(kernel, windows, (summed, ([0], [1])), zero)  # Its axes are group, output, batch and space.
    return result.reshape(-1, *result.shape[2:]).swapaxes(0, 1).transpose(np.argsort(result_axes))


def fft(array: Nodes, kind: FftType, lengths: tuple[int, ...]) -> Nodes:
    """JAX's `fft`, over as many of the last axes as there are `lengths`."""
    inverse = kind in (FftType.IFFT, FftType.IRFFT)
    array = each(lambda x: convert(x, np.result_type(x.dtype, np.complex64)), array)
    for axis, n in enumerate(lengths, -len(lengths)):
        if axis == -1 and kind == FftType.IRFFT:  # A real signal's spectrum is symmetric, and only half of it is given.
            array = np.concatenate([array, each(Complex.conjugate, array[..., (n - 1) // 2 : 0 : -1])], -1)
        array = np.apply_along_axis(_transform, axis, array, 1 if inverse else -1)
        array = array * (1 / n) if inverse else array
    if kind == FftType.IRFFT:
        return each(operator.attrgetter("real"), array)
    return array[..., : lengths[-1] // 2 + 1] if kind == FftType.RFFT else array


def _transform(x: Nodes, sign: int) -> Nodes:
    """The sums of x[j] exp(sign 2 pi i j k / n), split by the least factor of n (Cooley and Tukey, 1965)."""
    n = len(x)
    if n == 1:
        return x

    def root(turns: float) -> complex:
        degrees = 360 * turns  # In those, the quarter turns are exact.
        return complex(scipy.special.cosdg(degrees), sign * scipy.special.sindg(degrees))

    radix = next(factor for factor in range(2, n + 1) if n % factor == 0)
    parts = [_transform(x[j::radix], sign) * [root(j * k / n) for k in range(n // radix)] for j in range(radix)]
    terms = ([part * root(j * k % radix / radix) for j, part in enumerate(parts)] for k in range(radix))
    return nodes([functools.reduce(operator.add, row) for row in terms]).ravel()
