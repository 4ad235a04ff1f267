"""Run a command above a stand-in for NVIDIA's driver, so that the cuda engine works without a card.

    python tests/standin/run.py --cards T4,A100:dies_at=40 -- jaxscan run scans/a-d.toml --set run.engine=cuda

cuda.core, its bindings and NVRTC are the real ones, and g++ builds the kernel's text for the CPU. It needs Linux.
`cards.py` lists the makes and the faults.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cards

HERE = Path(__file__).resolve().parent
COMPILER = "g++ -std=c++17 -fPIC -shared"
# Like NVRTC here, g++ must fuse no product with a sum, except where the text calls `fma`.
KERNEL_OPTIONS = "-O1 -march=native -ffp-contract=off -w -include kernel.h"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cards", default="T4", help="the cards, such as T4,T4:busy")
    parser.add_argument("--cuda", default="13.0", help="the newest release of CUDA that the driver supports")
    parser.add_argument("command", nargs="+")
    arguments = parser.parse_args()
    try:
        lines = [cards.describe(card) for card in arguments.cards.split(",") if card]
        major, minor = map(int, arguments.cuda.split("."))
    except ValueError as error:
        parser.error(str(error))
    if not shutil.which("g++"):
        parser.error("The stand-in needs g++.")
    with tempfile.TemporaryDirectory() as folder:
        driver = Path(folder) / "libcuda.so.1"
        build = [*COMPILER.split(), f"-Wl,-soname,{driver.name}", HERE / "driver.cpp", "-o", driver, "-ldl"]
        subprocess.run(build, check=True)
        shutil.copy(HERE / "kernel.h", folder)
        settings = {
            "LD_PRELOAD": str(driver),
            "JAXSCAN_CACHE": "off",  # The stand-in must see each compilation, to build the same text for itself.
            "STANDIN_CARDS": "\n".join(lines),
            "STANDIN_VERSION": str(1000 * major + 10 * minor),
            "STANDIN_FOLDER": folder,
            "STANDIN_COMPILER": f"{COMPILER} {KERNEL_OPTIONS}",
        }
        return subprocess.run(arguments.command, env=os.environ | settings).returncode


if __name__ == "__main__":
    sys.exit(main())
