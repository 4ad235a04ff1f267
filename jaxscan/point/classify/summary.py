"""What was measured along a piece of an orbit. Consecutive pieces join, so one record serves every time scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscan.point import System, tangents
from jaxscan.point.observers import COUNTERS, Counter, Range


class Growth(NamedTuple):
    """Changes in natural logarithms, which are also called e-folds."""

    tangents: Array  # Of the lengths of the orthogonalised tangent vectors. Divided by time, these are the exponents.
    relative: Array  # The same with each population measured against its own size. It is empty if there are none.
    sizes: Array  # Of each variable's magnitude.
    across: Array  # Of the tangent across the constraints. It is empty if there are none.
    volume: Array  # Of volume, from the trace. It is empty unless `tangents.bounds_volume`.

    @property
    def smoothest(self) -> Array:
        """The growth that fluctuates least: `relative` if there are populations, whose troughs squeeze `tangents`."""
        return self.relative if len(self.relative) else self.tangents


class Summary(NamedTuple):
    time: Array
    steps: Array
    laps: Array  # The chances that the orbit had to return to its anchor. See `observers/returns.py`.
    growth: Growth
    events: Array  # Each variable's maxima, or the section's crossings. It is empty if the period counts neither.
    measured: tuple[Any, ...]  # The state of each of the system's measurements, of which the first is `Ranges`.

    @property
    def range(self) -> Range:
        return self.measured[0]

    def progress(self, in_steps: Array) -> Array:
        return jnp.where(in_steps > 0, self.steps, self.time)

    def join(self, system: System, later: "Summary") -> "Summary":
        """The summary of this piece and a `later` one. Fields add up, but each measurement has its own `join`."""
        pairs = zip(system.measurements, self.measured, later.measured, strict=True)
        total = jax.tree.map(jnp.add, self._replace(measured=()), later._replace(measured=()))
        return total._replace(measured=tuple(measurement.join(a, b) for measurement, a, b in pairs))


def counter(system: System) -> Counter:
    """The observer that counts the events of which a period consists. The pass for chaos alone needs none."""
    return Counter() if system.sifts else COUNTERS.get(system.traits.period_counts, Counter)()


def empty(system: System) -> Summary:
    zeros = system.zeros
    relative, volume = system.rank * system.traits.positive, int(tangents.bounds_volume(system))
    growth = Growth(*map(zeros, (system.rank, relative, system.size, system.across, volume)))
    measured = tuple(measurement.empty(system) for measurement in system.measurements)
    return Summary(zeros(), zeros(), zeros(), growth, zeros(counter(system).counts(system)), measured)
