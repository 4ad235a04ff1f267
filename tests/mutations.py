"""Break a copy of the package on purpose, one line at a time, and check that the tests notice: `make mutations`.

Words on the command line choose the faults whose description contains them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED, MAPS, FLOWS = (f"labels/test_{name}.py" for name in ("published", "map_traps", "flow_traps"))
PLANES, PREMISES = "labels/test_planes.py", "labels/test_premises.py"
STEPS, EVENTS = "labels/test_stepping.py", "analysis/test_agreement.py"
JUMPS, PULSES, RESETS = (f"switching/test_{name}.py" for name in ("jumps", "pulses", "resets"))
KNEADING, SPIKES = (f"measuring/test_{name}.py" for name in ("kneading", "spikes"))
DELAYS, NOISE = (f"labels/test_{name}.py" for name in ("delays", "noise"))
REMAINING, CONSTRAINTS = "structure/test_remaining.py", "structure/test_constraints.py"
INPUTS, SLOW = "structure/test_inputs.py", "structure/test_slow.py"

# Each fault has a description, a file in jaxscan/point, the right text, the wrong text, and the tests that must see it.
FAULTS = [
    ("stepper: no step is refused", "dynamics/odes.py", "trial.error <= 1", "trial.error < jnp.inf", STEPS),
    ("stepper: time stands still in a step", "dynamics/explicit.py", "h, u), u, vec", "0, u), u, vec", STEPS),
    ("stepper: no error control on tangents", "dynamics/stepsize.py", "estimates / (", "0 * images / (", FLOWS),
    ("stepper: the clock runs 1 % fast", "loop.py", "now.time + segment.", "now.time + 1.01 * segment.", PUBLISHED),
    ("stepper: events never cut a step", "loop.py", "accurate & (keep >= 1)", "accurate", EVENTS),
    ("stepper: grazing goes unseen", "events.py", "split = retake &", "split = False &", EVENTS),
    ("tangents: they grow 2 % too fast", "tangents.py", "None] * images,", "None] * images * 1.02,", PUBLISHED),
    ("tangents: the Jacobian is transposed", "tangents.py", "None] * images,", "None] * images.T,", PUBLISHED),
    ("tangents: not orthogonalised", "tangents.py", "vectors[1:] - jnp", "vectors[1:] - 0 * jnp", PUBLISHED),
    ("tangents: the trace lacks a term", "tangents.py", "range(system.size)]", "range(1, system.size)]", PUBLISHED),
    ("tangents: a wrong determinant", "tangents.py", "images[1, 1] - images", "images[1, 1] + images", MAPS),
    ("classifier: a cycle needn't attract", "classify/search.py", "(gap < margin)", "(gap < 1)", MAPS),
    ("classifier: one phase will do", "classify/search.py", "partly = trial", "partly = False & trial", PREMISES),
    ("classifier: no error is gross", "classify/magnification.py", "GROSS = 0.1", "GROSS = 1e300", PREMISES),
    ("classifier: a period is one too long", "classify/cycles.py", ".return_laps", ".return_laps + 1", MAPS),
    ("classifier: any growth is chaos", "classify/verdict.py", "beyond_scatter(e) & beyond_bursts(e) &", "", FLOWS),
    ("classifier: a torus needn't be filled", "classify/verdict.py", "_FILLED = 1", "_FILLED = -1e9", MAPS),
    ("classifier: errors are halved", "classify/windows.py", "squares * time /", "squares * time / 4 /", PUBLISHED),
    ("classifier: a trough is extinction", "classify/extinction.py", "peak) & falling", "peak)", FLOWS),
    ("classifier: a small exponent is zero", "classify/verdict.py", "_LEVEL = 0.1", "_LEVEL = 5", PLANES),
    ("classifier: steps are always coarse", "classify/tolerance.py", "streak.coarse &", "True |", PLANES),
    ("classifier: no anchor is moved", "classify/search.py", "misses & (across < 0)", "False", PLANES),
    ("structure: tangents leave a total", "manifold.py", "v - (self.rows @ v)", "v - 0 * (self.rows @ v)", REMAINING),
    ("structure: constraints drift", "manifold.py", "here.strays | here.leaks, u,", "True, u,", CONSTRAINTS),
    ("structure: no wait for an input", "classify/outcome.py", "t < state.point.onset", "t < 0", INPUTS),
    ("structure: leaps have no bound", "classify/settling.py", " <= now.radius)", " <= 1e9)", SLOW),
    ("jumps: no saltation", "dynamics/jumps.py", "jnp.where(self.located,", "jnp.where(False,", JUMPS),
    ("jumps: twins switch as one", "dynamics/jumps.py", "apart = located &", "apart = False &", JUMPS),
    ("jumps: a reset ignores time", "dynamics/jumps.py", "(-tau * self.clock,", "(0 * tau,", RESETS),
    ("jumps: levels have no error control", "dynamics/levels.py", "_ERROR = 0.003", "_ERROR = 1e9", PULSES),
    ("jumps: smooth pulses go unseen", "dynamics/pulsed.py", "smaller(clearance, longest)", "longest", PULSES),
    ("jumps: rest needs no zero velocity", "classify/cycles.py", "& stands_still(trial)", "", JUMPS),
    ("delays: the past has no tangents", "dynamics/delayed.py", "y[1:], past[:, 1:]", "y[1:], 0 * past[:, 1:]", DELAYS),
    ("delays: a guess is never checked", "dynamics/delayed.py", "when(overlaps,", "when(overlaps & False,", DELAYS),
    ("noise: Ito is taken for Stratonovich", "dynamics/diffusion.py", '== "stratonovich"', "", NOISE),
    ("noise: increments spare the tangents", "dynamics/noisy_flows.py", "v + v * rise", "v", NOISE),
    ("noise: intervals are too long", "dynamics/noisy_flows.py", "\n_PACE = 0.4", "\n_PACE = 2.0", NOISE),
    ("measuring: chaos is always coarse", "classify/program.py", "& ~overtime.awaited(system, state)", "", KNEADING),
    ("measuring: no overtime", "classify/overtime.py", "awaited(system, state), jnp.inf,", "False, 0,", KNEADING),
    ("measuring: any swing is a burst", "observers/spikes.py", "(_PAUSE * top > self.longest)", "True", SPIKES),
]


def first_failure(file, right, wrong, tests):
    with tempfile.TemporaryDirectory() as folder:
        for name in "jaxscan", "tests":
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "jaxscan", "point", file)
        text = source.read_text(encoding="utf-8")
        if text.count(right) != 1:
            sys.exit(f"{file} holds {right!r} {text.count(right)} times, and should hold it once. Update FAULTS.")
        source.write_text(text.replace(right, wrong), encoding="utf-8")
        command = [sys.executable, "-m", "pytest", "-x", "-q", f"tests/{tests}"]
        run = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True)
    found = re.search(r"^FAILED \S+::(\w+)", run.stdout.decode(), re.MULTILINE)
    return found and found[1]


def main(words):
    missed = 0
    for description, *fault in FAULTS:
        if not words or any(word in description for word in words):
            failure = first_failure(*fault)
            missed += not failure
            print(f"{description:<42}{failure or 'NOT NOTICED'}", flush=True)
    sys.exit(f"{missed} fault(s) went unnoticed." if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
