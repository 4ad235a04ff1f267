"""Which kind of step each solver of a flow takes."""

from jaxscan.point import Point, System
from jaxscan.point.dynamics import explicit, fast, implicit
from jaxscan.point.dynamics.stages import Attempt, Task


def damping(system: System) -> fast.Damping | tuple[()]:
    """What the solver remembers about a new orbit's tangent vectors."""
    return fast.begin(system) if system.implicit and fast.applies(system) else ()


def attempt(system: System, point: Point, task: Task) -> Attempt:
    return (implicit if system.implicit else explicit).attempt(system, point, task)
