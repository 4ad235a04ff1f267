"""The dynamic Lyapunov indicator of a map's orbit."""

import numpy as np
import xarray as xr

from jaxscan.analysis import Remaining, Study, eigenvalues, linearise, refuse_delays_and_noise
from jaxscan.analysis.orbits.trajectory import trajectory
from jaxscan.errors import JaxscanError
from jaxscan.grids import Start
from jaxscan.model import Model, Values


def dynamic_lyapunov_indicator(
    model: Model,
    *,
    params: Values = None,
    initial: Start = None,
    transient: float | None = None,
    duration: float | None = None,
    step: float | None = None,
) -> xr.Dataset:
    """Return a map's `trajectory` with `indicator`: the largest modulus of the Jacobian's eigenvalues at each iterate.

    Saha and Sharma read a pattern in its plot as regular motion, and scatter as chaos. It is a function of the
    state alone, so it repeats exactly when the orbit does; values above 1 are no evidence of chaos. Directions that
    change a total, a constraint or an unread variable are left out.

    The arguments are those of `trajectory`.
    """
    study = Study({"model": model, "params": params, "initial": initial})
    if not study.traits.discrete:
        raise JaxscanError(f"The indicator is defined for maps, and {model.name} is a {model.kind}. Use js.scan.")
    refuse_delays_and_noise(study, "dynamic_lyapunov_indicator")
    orbit = trajectory(model, params=params, initial=initial, transient=transient, duration=duration, step=step)
    parts = np.array_split(orbit.state.values, 1 + orbit.state.size * study.system.size // 2**20)
    remaining = Remaining(study)
    jacobians = (remaining.restrict(linearise(study, part)[1], part) for part in parts)
    values = [np.abs(eigenvalues(each, by_modulus=True)[:, 0]) for each in jacobians]
    return orbit.assign(indicator=("time", np.concatenate(values), {"long_name": "dynamic Lyapunov indicator"}))
