"""What a worker of a Dask cluster does. Each one chooses its own engine, and says how much work it can use."""

import hashlib
import io
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscan.errors import JaxscanError
from jaxscan.store import identity
from jaxscan.store.layout import Tile
from jaxscan.sweep.cache import Cache
from jaxscan.sweep.job import Job, prepare
from jaxscan.sweep.local import Local

_POINTS_PER_LANE = 16  # A task for an accelerator aims at so many points.
# A task lasts as long as its slowest point. A card with a queue runs so many at once, so that it has other work then.
TASKS_PER_CARD = 4
_jobs = Cache[Local](8)


class Reply(NamedTuple):
    address: str  # That of the worker.
    attrs: dict[str, Any]  # Its engine, device and lanes.
    notices: tuple[str, ...]  # The caller shows these, since nobody reads a worker's warnings.
    tasks: int  # How many tasks it should have at a time.
    points: int  # How many points each of them should have, if that is more than a tile.
    results: list[tuple[Tile, np.ndarray]]


def pack(job: Job) -> bytes:
    """All that a worker needs to make the same job."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            return (
                (_load_array, (pickle.dumps(part),)) if isinstance(part, jax.Array) else super().reducer_override(part)
            )

    contents, file = (job.request, job.system.traits.period_counts, job.attrs()), io.BytesIO()
    try:
        Pickler(file).dump(contents)
    except Exception as error:
        raise JaxscanError(f"The model can't be sent to workers ({error}). Let it use plain data only.") from error
    return pickle.dumps((jax.enable_x64.value, file.getvalue()))


def _load_array(pickled: bytes) -> object:
    """An array of JAX's keeps its type only in 64-bit mode. Otherwise float64 would be rounded to float32."""
    with jax.enable_x64(True):
        return pickle.loads(pickled)


def _unpack(parcel: bytes) -> Local:
    x64, contents = pickle.loads(parcel)
    try:
        with jax.enable_x64(x64):  # The model's modules are imported now, and make their constants as the caller's did.
            request, counted, attrs = pickle.loads(contents)
    except (ImportError, AttributeError) as error:
        raise JaxscanError(f"A worker can't load the model ({error}). Install what it imports there.") from None
    job = prepare(*request).counting(counted).keeping(attrs)
    if not identity.same_equations(job.attrs()["fingerprint"], attrs["fingerprint"]):
        raise JaxscanError("The model computes something else on a worker. Update the modules that it imports.")
    return Local(job, notify=lambda notice: None)


def compute(parcel: bytes, tiles: list[tuple[Tile, np.ndarray | None]]) -> Reply:
    """Compute these tiles, if any, each with its detail. The scan in the parcel is compiled the first time."""
    import distributed

    worker, local = distributed.get_worker(), _jobs.get(hashlib.sha256(parcel).digest(), lambda: _unpack(parcel))
    if local.choice.engine.queued and tiles:
        distributed.secede()  # The task only waits for the card, so the worker's thread may begin another.
    # On a CPU, Dask runs a task for each core.
    work = ((tile, local.job.tile_inputs(tile, detail)) for tile, detail in tiles)
    results = list(local.choice.run(work, most_threads=None if local.choice.engine.cards else 1))
    engine = local.choice.engine
    tasks = TASKS_PER_CARD if engine.queued else 2 if engine.cards else 2 * worker.state.nthreads
    points = max(_POINTS_PER_LANE, len(local.job.lines.order) if local.job.lines else 1) * engine.width * engine.cards
    return Reply(worker.address, local.attrs(), local.choice.notices, tasks, points, results)
