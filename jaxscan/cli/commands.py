"""The commands. Each imports what it needs when it runs, so that help and the work on stores never wait for JAX."""

import contextlib
import importlib.metadata
import shlex
import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from jaxscan.cli import console, output
from jaxscan.cli.console import say

app = Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Store = Annotated[Path, Argument(help="A store that a scan wrote.", metavar="STORE.zarr")]

_SET = "Override anything in the file: c=0.2, 'w[2]=1', duration=1e4, a.num=64, measure.s.gap=30. May be repeated."
_FOLLOW = "Sweep this axis up and down, and start each point where the last one ended."
_REUSE = "Take the labelled points of this older store, and compute only the rest. It is left as it is."
_AUDIT = "Whether to compute a few points again with other numerics. Default: yes."
_EXPORTED = "The file: .csv, or .nc for NetCDF. Default: ./STORE.csv."
_NEW = "Gives NAME.toml and NAME_model.py."
_KIND = "overview, regimes, lyapunov, periods, extinction, attractors, transverse, or any variable or measurement."
_SELECT = "Take one value along a dimension: c=0.2, start=1, sweep=up, component=z. May be repeated."


def _version(asked: bool) -> None:
    if asked:
        say(f"jaxscan {importlib.metadata.version('jaxscan')}")
        raise Exit


_VERSION = Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """Map what a dynamical system does across a plane of parameters."""


@app.command()
def run(
    file: Annotated[Path, Argument(help="The scan file.", metavar="FILE.toml")],
    out: Annotated[Path | None, Option(help="The store to write or resume. Default: ./FILE.zarr.")] = None,
    overrides: Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help=_SET)] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Estimate time, memory and disk, and write nothing.")] = False,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="The scheduler of a Dask cluster to use.")] = None,
    follow: Annotated[str | None, Option(metavar="AXIS", help=_FOLLOW)] = None,
    reuse: Annotated[Path | None, Option(metavar="OLD.zarr", help=_REUSE)] = None,
    audit: Annotated[bool | None, Option("--audit/--no-audit", help=_AUDIT, show_default=False)] = None,
) -> None:
    """Run a scan file, or resume it.

    A scan file that names a Python file runs the code in it.
    """
    began = time.perf_counter()
    try:
        from jaxscan.cli import describe, estimate, scanfile
        from jaxscan.results import summary
        from jaxscan.run import cluster
        from jaxscan.scanning import scan
        from jaxscan.store import Record

        arguments = scanfile.load(file, overrides or (), follow)
        if audit is not None:
            arguments["audit"] = audit
        if reuse:
            arguments["reuse"] = output.local(reuse, "--reuse")
        default = output.default_store(arguments.get("store", Path(f"{file.stem}.zarr")), arguments.get("reuse"))
        store = arguments["store"] = output.local(out) if out else default
        if dry_run:
            say(*estimate.dry_run(arguments))
            return
        with contextlib.nullcontext() if scheduler is None else cluster.connect(scheduler) as client:
            result = scan(**arguments, client=client)
    except KeyboardInterrupt:
        if not dry_run:
            say("", "Interrupted. Finished tiles are kept, and the same command resumes.", file=sys.stderr)
        raise Exit(130) from None
    elapsed, record = console.duration(time.perf_counter() - began), Record.of(result.attrs)
    rows = [*describe.reused(record), describe.engine(record), ("time", elapsed), ("store", store)]
    options = [*(("--set", text) for text in overrides or ()), ("--follow", follow), ("--scheduler", scheduler)]
    again = console.command("run", file, *(word for flag, text in options if text for word in (flag, text)))
    again += [] if audit is None else ["--audit" if audit else "--no-audit"]
    say(*summary.shares(result, again), "", *console.table(rows))


@app.command()
def plot(
    store: Store,
    out: Annotated[Path | None, Option(help="The picture: .png, .pdf, .svg, ... Default: ./STORE.png.")] = None,
    kind: Annotated[str, Option(help=_KIND)] = "overview",
    select: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help=_SELECT)] = None,
) -> None:
    """Draw a store, finished or not."""
    from jaxscan.cli import picture
    from jaxscan.store import reader

    result = picture.select(reader.open_result(store), select or ())
    out = output.destination(out, store, picture.SUFFIXES)
    with output.atomically(out) as draft:
        picture.save(result, kind, draft)
    say(f"Wrote {out}")


@app.command()
def export(store: Store, out: Annotated[Path | None, Option(help=_EXPORTED)] = None) -> None:
    """Copy a store to CSV or NetCDF."""
    from jaxscan.cli.export import WRITERS
    from jaxscan.regime import Regime
    from jaxscan.store import reader

    result, out = reader.open_result(store), output.destination(out, store, WRITERS)
    if pending := reader.regime_counts(result)[Regime.PENDING]:
        console.complain("Warning", f"{pending:,} point(s) are pending. Run the same scan again to finish it.")
    with output.atomically(out) as draft:
        WRITERS[out.suffix.lower()](result, draft)
    say(f"Wrote {out}")


@app.command()
def info(store: Store) -> None:
    """Check a store for damage, and say what it holds and how much of it is done."""
    from jaxscan.cli import describe
    from jaxscan.store import reader

    say(*describe.result(reader.open_result(store, thorough=True)))


@app.command()
def verify(
    store: Store,
    model: Annotated[str | None, Option(metavar="FILE.py:NAME", help="The model, unless it is built in.")] = None,
    points: Annotated[int, Option(help="How many points to compute again.")] = 200,
) -> None:
    """Recompute a sample more carefully, and say which labels hold."""
    from jaxscan.cli.usercode import Loader
    from jaxscan.scanning.verify import describe, verify
    from jaxscan.store import reader

    result = reader.open_result(store)
    say(*describe(verify(result, model=None if model is None else Loader(Path()).model(model), points=points)))


@app.command()
def new(name: Annotated[Path, Argument(help=_NEW, metavar="NAME")] = Path("my_scan")) -> None:
    """Write a commented scan file and a model to start from."""
    from jaxscan.cli import starter

    scan, model = starter.write(name)
    steps = console.command("run", scan), console.command("plot", Path(f"{scan.stem}.zarr"))
    say(f"Wrote {scan} and {model}. Next:", *(f"  {shlex.join(words)}" for words in steps))


@app.command()
def models() -> None:
    """List the built-in models."""
    from jaxscan import models
    from jaxscan.cli import describe

    for name in models.__all__:
        say(*describe.model(getattr(models, name)))


@app.command()
def bench(
    out: Annotated[Path, Option(metavar="FOLDER", help="Where to write bench.json and bench.png.")] = Path(),
    quick: Annotated[bool, Option("--quick", help="Use small workloads, for a rough figure.")] = False,
) -> None:
    """Measure the speed of this machine's CPU and of any GPU."""
    from jaxscan.bench import devices

    devices.run(out, quick, lambda text: say(*text.split("\n")))
