"""The topological entropy of an attractor, as the rate at which it stretches curves and surfaces."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from jaxscan.analysis import Remaining, Study, linearise, refuse_delays_and_noise, refuse_jumps
from jaxscan.analysis.orbits.tracker import Status, Tracker
from jaxscan.analysis.remaining import onto
from jaxscan.errors import JaxscanError, check_axis_names, count, warn
from jaxscan.grids import Start
from jaxscan.model import Axes, Model, Values
from jaxscan.regime import CHAOS, Regime
from jaxscan.results import spectra
from jaxscan.scanning import scan
from jaxscan.store import Record

# An interval lasts _INTERVAL Lyapunov times, and for a map at least one iterate. The orbits spread over the attractor
# for _SPREADING intervals, and are then measured for _MEASURED, in windows of up to _LONGEST_WINDOW intervals.
_INTERVAL, _SPREADING, _MEASURED, _LONGEST_WINDOW = 0.25, 96, 320, 48
# The greatest error of a mean stretch. Beyond it, a few orbits carry the mean, which then comes out too low.
_SAMPLING_ERROR = 0.06
_ACCURACY = 0.05  # The relative error up to which an estimate counts as converged.
_REGULAR = (Regime.FIXED_POINT, Regime.PERIODIC, Regime.QUASIPERIODIC)
_VARIABLES = {
    "entropy": "topological entropy",
    "entropy_error": "its sampling error and its drift with the window",
    "converged": f"the error is within {_ACCURACY:.0%}, and no orbit left the attractor",
    "window": "length of the stretch of orbit",
    "growth": "logarithm of the mean stretch",
}


class _Estimate(NamedTuple):
    """The result at one point. `_VARIABLES` describes the fields."""

    entropy: float = np.nan
    entropy_error: float = np.nan
    converged: bool = False
    window: np.ndarray = np.full(_LONGEST_WINDOW + 1, np.nan)
    growth: np.ndarray = np.full(_LONGEST_WINDOW + 1, np.nan)


def topological_entropy(
    model: Model,
    axes: Axes | None = None,
    *,
    params: Values = None,
    initial: Start = None,
    transient: float | None = None,
    duration: float | None = None,
    orbits: int = 1024,
) -> xr.Dataset:
    """Estimate the topological entropy of the attractor, in natural logarithms per unit time or iterate.

    For a smooth system it is the growth rate of the volume of the fastest-growing curve or surface (Yomdin, 1987;
    Newhouse, 1988). That volume is estimated as the mean stretch of tangent volumes over many orbits.
    It is the logarithm of a mean, where a Lyapunov exponent is the mean of a logarithm. An attractor that `scan`
    finds regular has entropy 0; chaotic sets beside it, as in a periodic window, are not counted.

    Args:
        orbits: How many orbits to follow, each for about a hundred Lyapunov times.

    The other arguments are those of `scan`, which finds the attractor.

    Returns:
        `entropy`, `entropy_error`, `converged`, the scan's `regime`, and `growth` against `window`, whose slope the
        entropy is. Where `converged` is false there is a `JaxscanWarning`, and `entropy` is a rough value or NaN.
    """
    study = Study(locals())
    refuse_delays_and_noise(study, "topological_entropy")
    refuse_jumps(study, "the growth of volumes gives the entropy")
    orbits = count(orbits, "orbits", at_least=32)
    if orbits * study.system.size * max(study.system.size, _MEASURED) > 10**8:
        raise JaxscanError(f"{orbits:,} orbits of {model.name} would not fit in memory. Use fewer.")
    check_axis_names(study.grid.axes, [*_VARIABLES, "lag"])
    settings: dict[str, Any] = {"transient": transient, "duration": duration, "dtype": "float64", "progress": False}
    found = scan(model, axes, params=params, initial=initial, **settings)
    rows, tracker = study.grid.all_rows(), None
    estimates = []
    for row, index in zip(rows, np.ndindex(study.grid.shape), strict=True):
        point = found.isel(dict(zip(study.grid.axes, index, strict=True)))
        if point.regime.item() in CHAOS:
            tracker = tracker or Tracker(study, "samples", monodromy=True)
            with np.errstate(all="ignore"):
                estimates.append(_measure(tracker, row, point, orbits))
        else:
            estimates.append(_Estimate(0.0, 0.0, True) if point.regime.item() in _REGULAR else _Estimate())

    result = xr.Dataset({"regime": found.regime}, attrs=found.attrs | {"orbits": orbits})
    for name, long_name in _VARIABLES.items():
        values = np.array([getattr(estimate, name) for estimate in estimates])
        dims = (*study.grid.axes, "lag")[: len(study.grid.axes) + values.ndim - 1]
        result[name] = dims, values.reshape(study.grid.shape + values.shape[1:]), {"long_name": long_name}
    if open_points := result.regime.values[~result.converged.values].tolist():
        regimes = " or ".join(Regime(code).label for code in sorted(set(open_points)))
        where = f"at {len(open_points)} of {len(estimates)} point(s), which are {regimes}"
        fix = "More orbits may help where it is chaotic, and a longer duration where it is undecided."
        warn(f"The entropy of {model.name} has not converged {where}. {fix}")
    return result.set_coords("window")


def _measure(tracker: Tracker, row: np.ndarray, point: xr.Dataset, orbits: int) -> _Estimate:
    """`row` has the point's parameters and its start."""
    remaining = Remaining(tracker.study).at(*np.split(row, [len(tracker.model.params)]))
    exponents, errors = spectra.free(point.lyapunov.values, point.lyapunov_error.values, Record.of(point.attrs))
    # A direction that shrinks on average can still stretch on the rare orbits that carry the mean.
    growing = exponents[exponents > -exponents[0]]
    interval = _INTERVAL / exponents[0]
    interval = max(round(interval), 1) if tracker.traits.discrete else interval
    rank = max(len(growing) - tracker.traits.zero_exponents, 1)
    stretch = _stretches(tracker, remaining, point, orbits, interval, rank)
    kept = np.isfinite(stretch[..., 0]).all(axis=0)
    if kept.sum() < orbits / 2:
        return _Estimate()
    best = max((_fit(stretch[:, kept, k], interval) for k in range(rank)), key=lambda e: np.nan_to_num(e.entropy))
    # The entropy is at least the sum of the positive exponents, or these orbits were not on the scan's attractor.
    least = np.sum(np.maximum(exponents - 4 * errors, 0))
    sound = kept.all() and best.entropy * (1 + _ACCURACY) >= least
    return best._replace(converged=bool(sound and best.entropy_error <= _ACCURACY * best.entropy))


def _stretches(
    tracker: Tracker, remaining: Remaining, point: xr.Dataset, orbits: int, interval: float, rank: int
) -> np.ndarray:
    """Along (interval, orbit, k): the logarithm of the growth of a (k + 1)-dimensional volume. NaN for a lost orbit."""
    system, random, state = tracker.system, np.random.default_rng(0), point.final_state.values
    sizes = np.maximum(np.abs(point.minimum), np.abs(point.maximum)).values
    sizes = np.where(sizes > 0, sizes, 1)
    params, timed = remaining.params, system.traits.forced or system.traits.late_input
    state = remaining.start if timed else state  # A result does not keep the time of its final state.
    states = state * (1 + 1e-6 * random.standard_normal((orbits, system.size)))
    paths = tracker.start(params[None], onto(tracker.study, params, remaining.start, states))
    if timed:
        tracker.settle(paths, final=True)
    paths["point"]["limits"]["max_steps"] += paths["steps"]
    orbit = paths["orbit"]

    def units() -> np.ndarray:
        """Any norm gives the same limit. In relative sizes, and across the flow, the mean settles soonest."""
        return np.where(system.space.populations & (orbit["u"] != 0), np.abs(orbit["u"]), sizes)[:, None]

    basis, logs = random.standard_normal((orbits, system.size, system.size)), []
    for _ in range(_SPREADING + _MEASURED):
        before = units()
        orbit["vectors"] = basis * before / before.max(axis=2, keepdims=True)
        tracker.run(paths, interval)
        vectors = orbit["vectors"] * before.max(axis=2, keepdims=True)
        if system.traits.autonomous:
            vectors = np.concatenate([linearise(tracker.study, orbit["u"], params)[0][:, None], vectors], axis=1)
        vectors = np.nan_to_num(vectors / units()).swapaxes(1, 2)
        if remaining.applies:
            along = remaining.basis(remaining.levels(orbit["u"], units()[:, 0])[1])
            vectors = along @ (along.mT @ vectors)
        q, r = np.linalg.qr(vectors)
        basis = np.roll(q.swapaxes(1, 2), -system.traits.autonomous, axis=1)
        factors = np.abs(np.diagonal(r, axis1=1, axis2=2))[:, int(system.traits.autonomous) :][:, :rank]
        logs.append(np.cumsum(np.log(np.maximum(factors, system.tiny)), axis=1))
        logs[-1][paths["status"] != Status.COMPLETE] = np.nan
    return np.array(logs[_SPREADING:])


def _fit(stretch: np.ndarray, interval: float) -> _Estimate:
    """The slope over the later half of the windows that are well sampled, checked against the quarter before."""
    total = np.cumsum(np.pad(stretch, ((1, 0), (0, 0))), axis=0)
    starts, lags = len(total) - _LONGEST_WINDOW, np.arange(_LONGEST_WINDOW + 1)
    # A piece of curve that has just been folded or squeezed is shorter than its share of the orbits, and would make
    # up for that by a large stretch. So each stretch counts from the greatest length that its piece has had.
    base = np.maximum.accumulate(total[:starts], axis=0)
    by_orbit = np.array([logsumexp(total[lag : lag + starts] - base, axis=0) for lag in lags])
    growth = logsumexp(by_orbit, axis=1, b=1 / stretch.shape[1])
    shares = np.exp(by_orbit - growth[:, None]) / np.sqrt(stretch.shape[1])  # their spread is the growth's error
    sampled = np.flatnonzero(shares.std(axis=1) <= _SAMPLING_ERROR).max(initial=0)
    last = max(sampled, 8)

    def slope(values: np.ndarray, first: int, last: int) -> np.ndarray:
        return np.polyfit(interval * lags[first : last + 1], values[first : last + 1], 1)[0]

    entropy = float(slope(growth, last // 2, last))
    error = np.hypot(slope(shares, last // 2, last).std(), entropy - slope(growth, last // 4, last // 2))
    return _Estimate(entropy, float(error) if sampled >= 8 else np.inf, False, interval * lags, growth - growth[0])
