"""What happens at one parameter point, in pure JAX.

The names here are the core, on which the dynamics, the observers and the two programs are built.
"""

from jaxscan.point.control import larger, pick, repeat, smaller, when
from jaxscan.point.interfaces import STEPPERS, Dynamics, Ending, Measurement, Observer, Orbit, State, Step, Wrapper
from jaxscan.point.rows import Status
from jaxscan.point.segment import Arc, Iterates, Segment
from jaxscan.point.structure import Structure
from jaxscan.point.system import Limits, Point, System
from jaxscan.variables import BLANK, Variable
