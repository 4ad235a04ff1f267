"""Engines run a point program on many lanes at once. They know no dynamics."""

from jaxscan.engines.base import QUEUE_DEPTH, Batch, DeviceError, Engine, Link, Program, Rows
from jaxscan.engines.choice import NAMES, Choice, Request, on_cpu, ratings, vectorised
from jaxscan.engines.devices import accelerators, lanes_for
from jaxscan.engines.kernel import DRIVERS
from jaxscan.engines.kernel.launcher import Rating
from jaxscan.engines.pool import Key, Progress, Results, compute, cores, ignore, run, waiting_for_cards
from jaxscan.engines.simd import register_bytes
from jaxscan.precision import precision
