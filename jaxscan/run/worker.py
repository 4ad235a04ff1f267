"""What a worker of a Dask cluster does. Each one chooses its own engine, and says how much work it can use."""

import dataclasses
import hashlib
import io
import pickle
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscan import progress
from jaxscan.cache import Cache
from jaxscan.engines import Rows, waiting_for_cards
from jaxscan.errors import JaxscanError
from jaxscan.point import Limits
from jaxscan.run.pilot import settle
from jaxscan.run.problem import Problem, pose
from jaxscan.run.relay import Relay
from jaxscan.store import identity

# A task lasts as long as its slowest point. So a card has at least this many tasks, which all feed its one queue.
TASKS_PER_CARD = 4
_LEAST_WAITING = 2  # In chains per lane. With fewer waiting for it, a card may run dry before another task arrives.
_WATCH_SECONDS = 0.1  # While no task ends, the caller hears this often whether a card is hungry.
_relays = Cache[Relay](8)


class Reply(NamedTuple):
    address: str  # That of the worker.
    hardware: dict[str, Any]  # Its engine, device and lanes.
    notices: tuple[str, ...]  # The caller shows these, since nobody reads a worker's warnings.
    tasks: int  # How many tasks it should have at a time.
    lanes: int  # Those of all its cards. It is zero on a CPU, which takes one tile in each task.
    queued: bool  # Whether its tasks share a queue on a card.
    hungry: bool  # Whether that queue needs another task, however many it has.
    depth: int  # How many passes it has compiled.
    outputs: list[np.ndarray]


def pack(problem: Problem) -> bytes:
    """All that a worker needs to pose the same problem. The points come with each task."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            is_array = isinstance(part, jax.Array)
            return (_load_array, (pickle.dumps(part),)) if is_array else super().reducer_override(part)

    record = dataclasses.replace(problem.record(), fingerprints=problem.fingerprints(problem.sample.box(), fine=False))
    sample = dataclasses.replace(problem.sample)  # This copy has compiled nothing.
    contents, file = (sample, problem.given, problem.side_by_side, record), io.BytesIO()
    try:
        Pickler(file).dump(contents)
    except Exception as error:
        raise JaxscanError(f"The model can't be sent to workers ({error}). Let it use plain data only.") from error
    return pickle.dumps((jax.enable_x64.value, file.getvalue()))


def _load_array(pickled: bytes) -> object:
    """An array of JAX's keeps its type only in 64-bit mode. Otherwise float64 would be rounded to float32."""
    with jax.enable_x64(True):
        return pickle.loads(pickled)


def _unpack(parcel: bytes) -> Relay:
    x64, contents = pickle.loads(parcel)
    try:
        with jax.enable_x64(x64):  # The model's modules are imported now, and make their constants as the caller's did.
            sample, given, side_by_side, record = pickle.loads(contents)
    except (ImportError, AttributeError) as error:
        raise JaxscanError(f"A worker can't load the model ({error}). Install what it imports there.") from None
    posed = pose(sample, given, notify=lambda doubt: None)  # The caller has shown these.
    problem = dataclasses.replace(posed, side_by_side=side_by_side).as_recorded(record)
    if identity.edited(record, problem.fingerprints(sample.box(), fine=False), ["fingerprint", "averages_fingerprint"]):
        raise JaxscanError("The model computes something else on a worker. Update the modules that it imports.")
    return Relay(settle(problem), notify=lambda notice: None)


def _relay(parcel: bytes) -> Relay:
    """The problem in the parcel is compiled the first time."""
    return _relays.get(hashlib.sha256(parcel).digest(), lambda: _unpack(parcel))


@progress.wanted(False)
def compute(parcel: bytes, batches: list[Rows]) -> Reply:
    """Compute these batches of points. With none, a card replies after a pause, since it is asked again at once."""
    import distributed

    relay = _relay(parcel)
    if relay.choice.engine.queued:
        distributed.secede()  # The task only waits for the card, so the worker's thread may begin another.
        time.sleep(0 if batches else _WATCH_SECONDS)
    # On a CPU, Dask runs a task for each core. A worker that leaves its card idle may have only one thread.
    threads = None if relay.choice.engine.cards or not relay.first.patience else 1
    results = dict(relay.run(enumerate(batches), most_threads=threads)) if batches else {}
    return _reply(relay, [results[i] for i in range(len(batches))])


@progress.wanted(False)
def rerun(parcel: bytes, points: np.ndarray, limits: Sequence[Limits[float]]) -> Reply:
    """See `Relay.rerun`."""
    relay = _relay(parcel)
    return _reply(relay, [relay.rerun(points, limits)])


def _reply(relay: Relay, outputs: list[np.ndarray]) -> Reply:
    import distributed

    worker, engine = distributed.get_worker(), relay.choice.engine
    tasks = TASKS_PER_CARD if engine.queued else 2 if engine.cards else 2 * worker.state.nthreads
    lanes = engine.width * engine.cards
    hungry = engine.queued and waiting_for_cards() < _LEAST_WAITING * lanes
    return Reply(
        worker.address, relay.hardware, relay.notices, tasks, lanes, engine.queued, hungry, relay.depth, outputs
    )
