"""The growth of the tangent vectors and of volume, from which the Lyapunov exponents follow."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import Observer, Segment, System, larger, smaller, tangents


class Product(NamedTuple):
    """The running product of the growth factors, for each vector and then for volume if that is used.

    It is kept as mantissa times 2 ** exponent, which can't overflow and needs no logarithm at each step.
    """

    mantissa: Array
    exponent: Array
    logs: Array  # The growth that was given as logarithms.

    def logarithms(self, system: System) -> Array:
        """The growth that belongs to each Lyapunov exponent and then to any transverse one, in e-folds."""
        logs = jnp.log(self.mantissa) + self.exponent.astype(system.dtype) * math.log(2) + self.logs
        return tangents.complete(system, logs[: tangents.carried(system)], logs[-1])

    def since(self, earlier: "Product") -> Array:
        """The factors by which the products have grown, apart from `logs`. A power of two is put together from bits."""
        info = jnp.finfo(self.mantissa.dtype)
        biased = jnp.clip(self.exponent - earlier.exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 2)
        return self.mantissa / earlier.mantissa * jax.lax.bitcast_convert_type(biased << info.nmant, info.dtype)


class Stretching(Observer[Product]):
    def empty(self, system: System) -> Product:
        zeros = system.zeros(system.rank + system.across + tangents.bounds_volume(system))
        return Product(zeros + 1, jnp.zeros(len(zeros), f"int{8 * system.dtype.itemsize}"), zeros)

    def update(self, state: Product, segment: Segment) -> Product:
        """Move the binary exponent of each new product out of its mantissa. A zero or a NaN sticks."""
        value = state.mantissa * jnp.append(segment.stretching, segment.volume)[: len(state.logs)]
        info, bits = jnp.finfo(value.dtype), jax.lax.bitcast_convert_type(value, state.exponent.dtype)
        shift = jax.lax.shift_right_logical(bits, bits.dtype.type(info.nmant)) - (info.maxexp - 1)
        mantissa = jax.lax.bitcast_convert_type(bits - (shift << info.nmant), value.dtype)
        mantissa = jnp.where((value > 0) & (value < jnp.inf), mantissa, value)
        logs = jnp.append(jnp.zeros_like(segment.stretching) + segment.log_stretching, segment.log_volume)
        return Product(mantissa, state.exponent + shift, state.logs + logs[: len(state.logs)])


class Swing(NamedTuple):
    """The present volume that the leading tangents span, divided by its lowest and its highest value in this round."""

    of_lowest: Array
    of_highest: Array


class Swings(Observer[Swing]):
    @staticmethod
    def leading(system: System) -> int:
        """How many tangents lie along the simplest torus: one for each of the `zero_exponents`, and one more."""
        return min(system.traits.zero_exponents + 1, tangents.carried(system) - system.across)

    def empty(self, system: System) -> Swing:
        return Swing(system.zeros() + 1, system.zeros() + 1)

    def update(self, state: Swing, segment: Segment) -> Swing:
        factor = jnp.prod(segment.stretching[: self.leading(segment.system)])
        return Swing(larger(state.of_lowest * factor, 1), smaller(state.of_highest * factor, 1))
