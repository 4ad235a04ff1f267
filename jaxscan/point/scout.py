"""A small program that only finds out whether an orbit is stiff."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscan.point import Limits, Status, Structure, System, rows, tangents
from jaxscan.point.recorder import Recorder, State
from jaxscan.point.stiffness import PILOT_STEPS


class Scout:
    """It takes the inputs of a scan, and its one output is 1 if the orbit is given up as stiff.

    With one tangent and no classifier, it compiles in a fraction of the time that a large model's pass takes.
    """

    def __init__(self, system: System) -> None:
        needed = Structure(steep=system.structure.steep, constraints=system.structure.constraints)
        self.system = dataclasses.replace(system, exponents=1, rank=1, scouts=True, structure=needed)
        self.dtype, self.inputs = system.dtype, rows.inputs(system).size
        self.recorder = Recorder(self.system, "samples")
        self.advance, self.done = self.recorder.advance, self.recorder.done

    def init(self, row: Array) -> State:
        params, start, _, _, limits = rows.inputs(self.system).split(row).values()
        blank, one = self.recorder.blank, np.ones((), self.dtype)
        point = blank.point._replace(params=params, start=start, limits=Limits(*limits))
        orbit = blank.orbit._replace(u=start, vectors=jnp.asarray(tangents.generic(self.system)))
        orders = {"status": one * Status.RUNNING, "end": one * np.inf, "last_step": one * PILOT_STEPS, "pilot": one}
        return self.recorder.resume(blank._replace(point=point, orbit=orbit, size=jnp.abs(start), **orders))

    def finish(self, state: State) -> Array:
        return (state.recording.status == Status.GIVEN_UP).astype(self.dtype)[None]
