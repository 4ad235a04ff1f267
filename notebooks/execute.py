"""Execute the notebooks, and keep the executed copies. Any error in a cell makes the run fail."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent


def execute(source, folder):
    """Run one notebook in `folder` and save it there, also if it fails. Return the error, if any."""
    notebook = nbformat.read(source, as_version=4)
    # With no folders to search, "python3" means this interpreter, whatever kernels the user has installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=1800, resources={"metadata": {"path": str(folder)}})
    try:
        client.execute(cleanup_kc=True)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return error
    finally:
        nbformat.write(notebook, folder / source.name)
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="notebooks, by name or path (default: all in notebooks/)")
    parser.add_argument("--small", action="store_true", help="set JAXSCAN_SMALL, so that they use small sizes")
    parser.add_argument("--out", type=Path, default=HERE.parent / "results" / "notebooks", help="where the copies go")
    arguments = parser.parse_args()
    known = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    sources = [Path(name) if Path(name).is_file() else known.get(Path(name).stem) for name in arguments.names]
    if None in sources:
        parser.error(f"no notebook is called {arguments.names[sources.index(None)]!r}. Choices: {', '.join(known)}")
    sources, folder = sources or list(known.values()), arguments.out.resolve()
    if any(source.resolve().parent == folder for source in sources):
        parser.error("the executed copies would overwrite the notebooks. Choose another --out")
    if arguments.small:
        os.environ["JAXSCAN_SMALL"] = "1"
    os.environ.pop("MPLBACKEND", None)  # any backend but the kernel's own would leave the figures out
    folder.mkdir(parents=True, exist_ok=True)
    failed = []
    for source in sources:
        print(f"Executing {source.name}", flush=True)
        if error := execute(source, folder):
            print(error, file=sys.stderr)
            failed.append(source.name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
    print(f"The executed notebooks are in {folder}")


if __name__ == "__main__":
    main()
