"""The commands. Each imports what it needs when it runs, so that help and the work on stores never wait for JAX."""

import contextlib
import importlib.metadata
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from jaxscan.cli import console
from jaxscan.cli.console import say

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Store = Annotated[Path, typer.Argument(help="A store that a scan wrote.", metavar="STORE.zarr")]


def _version(asked: bool) -> None:
    if asked:
        say(f"jaxscan {importlib.metadata.version('jaxscan')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Map what a dynamical system does across a plane of parameters."""


@app.command()
def run(
    file: Annotated[Path, typer.Argument(help="The scan file.", metavar="FILE.toml")],
    out: Annotated[
        Path | None, typer.Option(help="The store to write or resume. Default: FILE.zarr in the current folder.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Override a parameter, start, setting or axis: c=0.2, duration=1e4, a.num=64. May be repeated.",
        ),
    ] = None,
) -> None:
    """Run a scan file, or resume it.

    A scan file that names a Python file runs the code in it.
    """
    began = time.perf_counter()
    try:
        from jaxscan.cli import describe, scanfile
        from jaxscan.sweep import summary
        from jaxscan.sweep.scan import scan

        arguments = scanfile.load(file, overrides or ())
        store = arguments["store"] = out or arguments.get("store") or Path(f"{file.stem}.zarr")
        with contextlib.ExitStack():
            result = scan(**arguments)
    except KeyboardInterrupt:
        say("", "Interrupted. Finished tiles are kept, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    rows = [describe.engine(result.attrs), ("time", console.duration(time.perf_counter() - began)), ("store", store)]
    say(*summary.shares(result), "", *console.table(rows))


@app.command()
def info(store: Store) -> None:
    """Say what a store holds, and how much of it is done."""
    from jaxscan.cli import describe
    from jaxscan.store import reader

    say(*describe.result(reader.open_result(store)))


@app.command()
def models() -> None:
    """List the built-in models."""
    from jaxscan import models
    from jaxscan.cli import describe

    for name in models.__all__:
        say(*describe.model(getattr(models, name)))
