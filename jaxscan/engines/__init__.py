"""Engines run a point program on many lanes at once. They know no dynamics."""

from jaxscan.engines.base import DeviceError, Engine, Link, Program, Rows
from jaxscan.engines.choice import NAMES, Choice, Request, on_cpu
from jaxscan.engines.devices import lanes_for
from jaxscan.engines.pool import compute, run
from jaxscan.precision import precision
