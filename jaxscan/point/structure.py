"""What is known about a model's equations beyond what it declares. `checks/structure/` finds it out."""

from typing import NamedTuple

Positions = tuple[int, ...]  # Variables are given by their positions in the state.


class Total(NamedTuple):
    """A weighted sum of variables that the equations conserve."""

    members: Positions
    weights: tuple[float, ...] | None  # It is None if they differ between points, each of which then finds its own.


class Timing(NamedTuple):
    """How a model that reads t behaves in the end: it repeats, or it no longer depends on t."""

    # The forcing period that was found, as the number of a periodic term and a multiple of that term's period.
    period: tuple[int, float] | None
    late: bool  # At first the equations differ from their final form, as they do before a stimulus is switched on.
    marks: Positions  # The `inputs.marks` that stop changing. Those of a forcing never do.


class Structure(NamedTuple):
    keep_sign: Positions = ()  # These variables are populations, although the model is not `positive`.
    driven: bool = False  # Some variables don't feel the others, as where one oscillator drives another.
    # Each is a power and some variables. The sum of those powers keeps its value on the orbits from the given starts,
    # but not on others, and the model doesn't declare it.
    undeclared: tuple[tuple[int, Positions], ...] = ()
    gentle: bool = False  # The equations are made of arithmetic and sines, none of which can hide a jump.
    steep: bool = False  # At some start the equations may have an infinite slope, as a square root has at zero.
    # The model's independent `constraints`, by position. Each further entry lists those whose next derivative along the
    # orbit is a constraint too, as a rod's length constrains the velocity of its end.
    constraints: tuple[Positions, ...] = ()
    unread: Positions = ()  # Nothing depends on these variables, except others that are unread.
    totals: tuple[Total, ...] = ()
    timing: Timing | None = None
    slow: bool = False  # Some rate is so slow beside the others that an orbit may not settle in time.
    filters: Positions = ()  # Slow variables that nothing else reads, and that relax linearly towards the others.

    @property
    def zeros(self) -> int:
        """How many exponents it forces to be zero."""
        return len(self.unread) + len(self.totals) + sum(map(len, self.constraints))

    def as_declared(self) -> "Structure":
        """Without the findings that change what a result means."""
        return self._replace(unread=(), totals=(), timing=None, slow=False, filters=())
