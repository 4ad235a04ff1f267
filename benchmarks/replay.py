"""Replay the headline planes on models of three cards: `make gpu-replay`. No GPU is used, so all times are estimates.

Each point's rounds are measured on the CPU, here and at an earlier commit. The pilot then divides the work as it would
beside that card, and jaxscan's own queue feeds the points to `simulated_card.py`. What is left to the CPU takes the
time that was measured on this machine's cores. Compiling is left out.
"""

import collections
import functools
import heapq
import pickle
import subprocess
import sys
import time
from typing import NamedTuple
from unittest import mock

import gpu_check
import jax.numpy as jnp
import numpy as np
import planes
from simulated_card import SHEETS, Card, Clock

from jaxscan import engines
from jaxscan.engines.kernel import queue, source
from jaxscan.point import Status, rows
from jaxscan.run import Machine, passes, pilot, settle
from jaxscan.scanning.scans import prepare
from jaxscan.store import layout

BEFORE, SIDE = "070f337", 1024
# The chain is too slow to measure at every point, so each of its measured points stands for a square of neighbours.
MEASURED_SIDES = {"a-d": 1024, "a1-c0": 128}
# The cores beside each card. The CPU finishes the slow points, so the gain depends on them.
HOSTS = {"T4": (2, 8), "RTX 4090": (8, 16, 32), "A100": (16, 32, 64)}
# The aims for a1-c0: the least gain on `BEFORE`, and the largest share of the tail. Each row says if it meets them.
# The command fails only if a card misses them with its most cores, since this machine's own cores may be slow.
LEAST_GAIN, MOST_TAIL = 3, 0.25
# This runs in the benchmarks of `BEFORE`.
EARLIER = """
import pickle, sys, gpu_check, replay
from jaxscan.point.classify.program import Classifier
work, program = replay.measure_work(sys.argv[1]), Classifier(replay.job_of(sys.argv[1], 2).system)
pickle.dump((work, gpu_check.measure(program)._asdict()), sys.stdout.buffer)
"""


class Counting:
    """The same program, which also reports its rounds."""

    def __init__(self, program):
        self.program, self.dtype, self.inputs = program, program.dtype, program.inputs

    def init(self, inputs):
        return self.program.init(inputs), jnp.zeros((), self.dtype)

    def advance(self, state):
        return self.program.advance(state[0]), state[1] + 1

    def done(self, state):
        return self.program.done(state[0])

    def finish(self, state):
        return jnp.append(self.program.finish(state[0]), state[1])


class Work(NamedTuple):
    """What a pass does at each point of the plane. A point that it doesn't get has no rounds."""

    rounds: np.ndarray
    steps: np.ndarray
    loop: gpu_check.Loop
    source: source.Source
    core_seconds: float = 0  # For a round.
    lanes: int = 1  # In a core.
    sparing: bool = False  # Whether the launcher gives it only as many threads as the float64 units need.


class Job(NamedTuple):
    """Points that reach the CPU together."""

    arrival: float
    seconds: np.ndarray  # Those of a core, for each point.
    again: bool  # Whether a card has given them up as too slow.


class Estimate(NamedTuple):
    seconds: float  # In all.
    tail: float  # The part after the last point has begun its last pass. A second try on the CPU is part of it.
    host: float  # The part for the pilot, and for the host's work on the tiles, which is added as if it held all up.
    on_cpu: float  # The share of the work that the CPU does.


class Plane:
    def __init__(self, name):
        self.name, self.side = name, MEASURED_SIDES[name]
        self.points, sample = (prepare(planes.square(name, side)) for side in (SIDE, self.side))
        self.sample, self.first = sample.rows((slice(0, self.side),) * 2, None), self.points.problem.passes[0]
        self.tiles = list(layout.tiles(self.points.grid.shape, self.points.layout.tile))
        self.turns = self.first.program().dynamics.steps_per_round / self.first.program().dynamics.fused_steps
        self.plain = self._measure(self.first, self.sample)[0]

    def _measure(self, each, points, where=slice(None)):
        """The work of a pass on these points, which are `where` in the sample, and its outputs."""
        program, inputs = each.program(), each.inputs(points).whole()
        engine = engines.on_cpu(Counting(program), (self.name, each.system.key, Counting))
        began, outputs, seconds = time.process_time(), engines.compute(engine, inputs), time.process_time()
        counts = np.zeros((2, self.side**2), int)
        counts[:, where] = outputs[:, -1], outputs[:, rows.outputs(each.system)[rows.STEPS]]
        spread = counts.reshape(2, self.side, self.side).repeat(SIDE // self.side, 1).repeat(SIDE // self.side, 2)
        code = gpu_check.measure(program), source.write(program)
        on_core = (seconds - began) / counts[0].sum(), engine.width
        return Work(*spread, *code, *on_core, program.dtype == np.float64), outputs[:, :-1]

    @functools.cached_property
    def mixed(self):
        """The work of the pass in float32, and of the one after it."""
        sifting = passes.sifting(self.first)
        single, outputs = self._measure(sifting, self.sample)
        doubtful = sifting.statuses(outputs) == Status.DOUBTFUL
        onward = engines.Rows.of(sifting.onward(self.sample, outputs)[doubtful])
        return single, self._measure(self.first, onward, doubtful)[0]

    @functools.cached_property
    def earlier(self):
        """The work at the commit `BEFORE`."""
        with planes.checked_out(BEFORE, "jaxscan", "benchmarks", "scans") as tree:
            path = f"import sys; sys.path[:0] = [{tree!r}, {tree + '/benchmarks'!r}]"
            work, loop = pickle.loads(subprocess.check_output([sys.executable, "-c", path + EARLIER, self.name]))
        return Work(*np.moveaxis(work, -1, 0), gpu_check.Loop(float32=0, **loop), self.plain.source)

    def now(self, sheet, cores):
        """How the pilot divides the work, and the estimate for that."""
        machine = Machine.beside([sheet.rating], cores)
        settle(self.points.problem, machine=machine)  # The first call compiles.
        began, scheduled = time.process_time(), settle(self.points.problem, machine=machine).scheduled
        seconds = time.process_time() - began
        works = self.mixed if scheduled[0].system.sifts else [self.plain]
        # The pilot's cores wait for its longest point in each pass.
        longest = sum(min(pilot._BUDGET, work.core_seconds * work.rounds.max()) * work.lanes for work in works)
        piloting = longest + seconds / cores
        found = self.replay(sheet, cores, list(zip(scheduled, works, strict=False)))
        return scheduled[: len(works)], found._replace(seconds=found.seconds + piloting, host=found.host + piloting)

    def replay(self, sheet, cores, stages):
        """`stages` has each pass with its work. The kernels take turns on the card."""
        clock, jobs, began = Clock(), [], time.process_time()
        cards = [Card(sheet, clock, work.loop, self.turns, work.sparing) for _, work in stages]
        queues = [
            queue.Queue(card, work.source, card.threads, "") for card, (_, work) in zip(cards, stages, strict=True)
        ]
        waiting, begun = [collections.deque() for _ in stages], []

        def submit(stage, tile, points, which):
            """Send some of a tile's points to a pass. Those that it leaves to the CPU stay there for later passes."""
            if stage == len(stages) or not which.any():
                return
            each, work = stages[stage]
            if not each.patience:
                on_cpu(stage, tile, which, again=False)
                return
            batch = engines.Batch(each.inputs(points), work.source.outputs, queued=True)
            rounds, steps = work.rounds[tile].ravel()[which], work.steps[tile].ravel()[which]
            cards[stage].expect(np.ceil(rounds * np.minimum(each.patience / steps, 1)).astype(int))
            waiting[stage].append(batch)
            begun.append((batch, stage, tile, points, which))

        def on_cpu(stage, tile, which, again):
            seconds = sum(work.rounds[tile].ravel()[which] * work.core_seconds for _, work in stages[stage:])
            jobs.append(Job(clock.now, seconds, again))

        def collect(batch, stage, tile, points, which):
            (each, work), outputs = stages[stage], batch.collect().astype(float, copy=False)
            slow = which & (work.steps[tile].ravel() > each.patience)
            on_cpu(stage, tile, slow, again=True)
            if stage + 1 < len(stages):
                doubtful = (stages[stage + 1][1].rounds[tile].ravel() > 0) & ~slow
                submit(stage + 1, tile, engines.Rows.of(each.onward(points, outputs)[doubtful]), doubtful)
            if stage == 0:
                self.points.arrange(tile, rows.unpack(self.first.system, outputs))

        with mock.patch.object(queue, "time", clock), np.errstate(all="ignore"):
            for tile in self.tiles:
                submit(0, tile, self.points.rows(tile, None), np.ones(np.prod(layout.extent(tile)), bool))
            while begun:
                for lanes, batches in zip(queues, waiting, strict=True):
                    while batches and not batches[0].waiting:
                        batches.popleft()
                    lanes.work(batches[0] if batches else None, 1)
                with clock.simulating():
                    finished = [item for item in begun if not item[0].remaining]
                    begun[:] = [item for item in begun if item[0].remaining]
                for item in finished:
                    collect(*item)
        host = time.process_time() - began - clock.overhead
        last, end = _finish(jobs, cores, self.plain.lanes)
        last, end = max(last, *(card.emptied for card in cards)), max(end, clock.busy_until)
        all_seconds = sum(work.rounds.sum() * work.core_seconds for _, work in stages) or 1
        return Estimate(end + host, end - last, host, sum(job.seconds.sum() for job in jobs) / all_seconds)


def _finish(jobs, cores, lanes):
    """When the CPU begins the last point that no card has tried, and when it is done."""
    free, begun = [0.0] * (cores * lanes), 0.0
    for job in jobs:
        for seconds in job.seconds.tolist():
            start = max(free[0], job.arrival)
            heapq.heapreplace(free, start + lanes * seconds)
            begun = begun if job.again else start
    return begun, max(free)


def describe(each):
    place = "CPU" if not each.patience else f"card to {each.patience:,.0f} steps"
    return f"{each.system.dtype.name}: {place}"


def main(names):
    print(f"{SIDE}² points on models of cards. Only the rounds, the CPU's rate and the host's work are measured.\n")
    print(f"| Plane | Card | Cores | Passes | On the CPU | {BEFORE}, s | Now, s | Gain | Tail | Host, s | Aims |")
    print("| --- " * 11 + "|")
    misses = []
    for plane in map(Plane, names or MEASURED_SIDES):
        for card, hosts in HOSTS.items():
            before = plane.replay(SHEETS[card], 1, [(plane.first, plane.earlier)]).seconds
            for cores in hosts:
                scheduled, now = plane.now(SHEETS[card], cores)
                gain, tail = before / now.seconds, now.tail / now.seconds
                aims = "" if plane.name != "a1-c0" else "met" if gain >= LEAST_GAIN and tail < MOST_TAIL else "missed"
                cells = plane.name, card, cores, "; ".join(map(describe, scheduled)), f"{now.on_cpu:.0%}"
                figures = f"{before:.3g} | {now.seconds:.3g} | {gain:.1f} | {tail:.0%} | {now.host:.2f} | {aims}"
                print("|", *(f"{cell} |" for cell in cells), figures, "|", flush=True)
            if aims == "missed":
                misses.append(f"The {card} should gain {LEAST_GAIN} times, with a tail of under {MOST_TAIL:.0%}.")
    return "\n".join(misses) or 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
