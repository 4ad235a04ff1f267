"""What a finished window has measured, in the terms that the tests for chaos and for tori use.

Throughout, G is a tangent's growth over the window in e-folds, which is its exponent times the window's duration, and σ
is the standard error of G. Each is an array with an entry for each tangent.
"""

import jax.numpy as jnp
from jax import Array

from jaxscan.point import Orbit, Point, System, larger
from jaxscan.point.classify import envelope, extinction
from jaxscan.point.classify.magnification import GROSS
from jaxscan.point.classify.search import Search
from jaxscan.point.classify.windows import BLOCKS, Window

SURE = 4  # In standard errors. An exponent has a sign only if |G| > SURE σ.
# In standard errors. Let Δ be the change in a variable's log magnitude over the window, and s the standard error of Δ.
# A trend must exceed _TREND s by one of the next two margins.
_TREND = 5
_DRIFT = 1  # In e-folds. The variable rises or falls exponentially if |Δ| > _TREND s + _DRIFT.
_DECLINE = 0.3  # In e-folds. It may be declining like a power of time if -Δ > _TREND s + _DECLINE.
_DELAYS = 8  # In longest delays. An orbit has hardly felt its delay in a window shorter than this.


class Evidence:
    """`growth` is G and `error` is σ. Only a window that is `sound` can give a label."""

    def __init__(
        self, system: System, point: Point, window: Window, orbit: Orbit, search: Search, absent: Array, quiet: Array
    ) -> None:
        """`absent` marks the variables that were left out. The orbit is `quiet` unless noise acts on it."""
        self.system, self.point, self.window, self.absent, self.quiet = system, point, window, absent, quiet
        self.orbit, self.peak, self.unresolved = orbit, search.peak, search.cycle.unresolved
        self.returns = search.cycle.recurrences >= 2
        self.strayed = window.strayed | (window.recurred & (search.watch.strayed > GROSS))
        u, peak, self.drift = orbit.u, search.peak, envelope.drift(*window.envelopes)
        self.whole, self.own = window.whole(system), extinction.own_exponents(system, absent)
        errors, change, late = window.tally.errors(self.whole.time), self.whole.growth.sizes, window.late.range

        self.aside = system.ignored(point)
        self.across = self.whole.growth.across / self.whole.time, errors.across / self.whole.time
        drifting = (jnp.abs(change) > _TREND * errors.sizes + _DRIFT) & ~self.aside
        # An angle that goes round seems to grow, because the turns that it loses between rounds are not counted.
        falling, self.rising = drifting & (change < 0), drifting & (change > 0) & ~system.space.angles
        self.extinct = extinction.extinct(system, point, u, late, peak, falling) & ~self.rising
        self.extinct |= extinction.dwindling(system, point, u, late, peak, change < -_TREND * errors.sizes - _DECLINE)
        self.fading = (falling | extinction.faint(system, late, peak)) & ~self.extinct & ~self.aside

        # Growth relative to each population scatters less, but gives the same exponents only while none is dying out.
        dying = jnp.any(falling | (self.extinct & (u != 0)))
        self.growth, self.error, self.first_half, self.second_half, self.last_quarter = (
            jnp.where(dying, each.tangents, each.smoothest)
            for each in (self.whole.growth, errors, window.early.growth, window.late.growth, window.tail)
        )
        # A window is unsound if it is too short, or if the orbit sat on a cycle, grew, or had to be lifted off zero.
        long_enough = (window.tally.blocks >= BLOCKS / 2) & (self.whole.time > _DELAYS * system.lag(point.params))
        self.sound = long_enough & ~window.recurred & ~jnp.any(self.rising | (window.revived & ~self.extinct))
        if system.traits.delayed and system.traits.autonomous:
            self.error = larger(self.error, jnp.where(self.sound, _repulsion(self.growth), 0))

    def count(self, tangents: Array) -> Array:
        """How many of the marked `tangents` are the orbit's own, and not the invasion of an absent variable."""
        return jnp.sum(self.own & tangents, dtype=self.system.dtype)


def _repulsion(growth: Array) -> Array:
    """The bias in G for the exponents next to a flow's zero exponent.

    In chaos, the least numerical error pushes two nearly equal exponents apart (Daido, Progress of Theoretical Physics
    72, 1984). A long delay crowds the spectrum, so that this is common. The zero exponent reveals the bias as b = min
    |G|, and every exponent with |G| ≤ 4 b is taken to share it.
    """
    moved = jnp.where((growth[0] > 0) & (growth[-1] < 0), jnp.min(jnp.abs(growth)), 0)
    return jnp.where(jnp.abs(growth) <= SURE * moved, moved, 0)
