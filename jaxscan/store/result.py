"""`open`: a store as a result."""

import os

import xarray as xr

from jaxscan.errors import JaxscanError, warn
from jaxscan.regime import Regime
from jaxscan.store import reader


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the store that a scan wrote, after checking all of it for damage.

    A result of up to 256 MB is read into memory. A larger one stays on disk, and only what you select from it is read.
    Neither needs Dask. An unfinished store opens with a warning, and has no values at its pending points.

    Args:
        path: The store, or a copy of a result that xarray has saved with `to_zarr`.

    Returns:
        The result, as `scan` returns it.
    """
    if not isinstance(path, str | os.PathLike):
        raise JaxscanError(f"js.open takes the path of a store, such as 'plane.zarr', not a {type(path).__name__}.")
    result = reader.open_result(path, thorough=True)
    if result.nbytes <= reader.SMALL:
        result = result.copy(data={name: reader.read(array) for name, array in result.data_vars.items()})
    if pending := reader.regime_counts(result)[Regime.PENDING]:
        share = f"{pending:,} of its {result['regime'].size:,} points are pending"
        warn(f"{path} is unfinished: {share}. Run the same scan again to finish it.")
    return result
