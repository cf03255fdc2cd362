"""The commands and their options.

The work is in `commands` and `reading`, which are imported only once a command runs, so that `--help` need not load the
numerical libraries. A command's docstring is its help text.
"""

from __future__ import annotations

import gc
import io
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from claimlayer import __version__
from claimlayer.errors import InputError

_EXIT_INPUT_FAULT = 2
_EXIT_SIGNAL_BASE = 128  # by the shell's convention, a process that a signal ends exits with this plus its number

app = typer.Typer(
    help="Insurance loss reserving from individual claims. New here? Try: claimlayer demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or a data file that leaves nothing to guess.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Seed = Annotated[int | None, typer.Option(min=0, metavar="N", help="The seed of every random number.")]
Replicates = Annotated[int | None, typer.Option(min=2, metavar="N", help="Replicates for each range.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Cores to use; by default all. The figures do not depend on it.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Share the work out on this Dask cluster.")]
MemoryLimit = Annotated[str | None, typer.Option(metavar="SIZE", help="Such as 2GB; beyond it, claims go to disk.")]


@contextmanager
def _loading(*, draws_charts: bool = False) -> Iterator[None]:
    """Import a command's code. That makes no garbage, and looking for some would add a quarter to the time."""
    if draws_charts:
        from claimlayer.report.page.renderer import start_renderer

        start_renderer()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"claimlayer {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass  # this callback exists only to declare --version


@app.command()
def demo(
    out: Out = Path("claimlayer-demo"), seed: Seed = None, replicates: Replicates = None, jobs: Jobs = None
) -> None:
    """Simulate a book whose mix changes, reserve it, and compare with the truth."""
    with _loading(draws_charts=jobs != 1):
        from claimlayer.cli import commands

    commands.demo(commands.CommandOptions(out, seed, replicates, jobs))


@app.command()
def init(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A data file, folder or database.")],
    other: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="A second file, of incurred losses or of claims.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    cells: Annotated[str | None, typer.Option(help="The table's range, such as B3:L13.")] = None,
    table: Annotated[str | None, typer.Option(help="The table of a database.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the study here, and do not print it.")] = None,
) -> None:
    """Propose a study file for your data, and show the triangle that it reads."""
    with _loading():
        from claimlayer.cli.init import init

    init([file, other] if other else [file], out, {"sheet": sheet, "cells": cells, "table": table})


@app.command()
def check(study: StudyFile) -> None:
    """Read the data only: list every fault, and tie out the control totals."""
    with _loading():
        from claimlayer.cli import reading

    reading.check(study)


@app.command()
def run(
    study: StudyFile,
    out: Out = Path("claimlayer-run"),
    seed: Seed = None,
    replicates: Replicates = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An earlier run's folder, to compare with.")
    ] = None,
    details: Annotated[bool, typer.Option("--details", help="Also print each method, range and warning.")] = False,
    cache: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep claim data and results here, so that a rerun is quick.")
    ] = None,
) -> None:
    """Estimate the reserve and its ranges."""
    with _loading(draws_charts=jobs != 1):
        from claimlayer.cli import commands

    options = commands.CommandOptions(out, seed, replicates, jobs, scheduler, memory_limit, cache)
    commands.run(study, options, previous, details=details)


@app.command()
def select(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file, to which the selections are added.")],
    workbook: Annotated[Path, typer.Argument(metavar="WORKBOOK", help="A run's reserves.xlsx, edited and saved.")],
) -> None:
    """Add the links, weights and ultimates that you typed in a workbook to its study."""
    with _loading():
        from claimlayer.cli import commands

    commands.select(study, workbook)


@app.command()
def backtest(
    study: StudyFile,
    at: Annotated[
        list[str] | None, typer.Option(metavar="DATE", help="A date to refit at; give it more than once for several.")
    ] = None,
    out: Out = Path("claimlayer-backtest"),
    seed: Seed = None,
    replicates: Replicates = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Refit at earlier dates, and score each method on what followed."""
    with _loading(draws_charts=jobs != 1):
        from claimlayer.cli import commands

    commands.backtest(study, at or (), commands.CommandOptions(out, seed, replicates, jobs, scheduler, memory_limit))


@app.command()
def simulate(
    scenario: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="credit-mix, or another; a wrong name lists them.")
    ],
    claims: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many claims.")] = None,
    layout: Annotated[str, typer.Option(help="transactions, wide, snapshots or triangle.")] = "transactions",
    parquet: Annotated[bool, typer.Option("--parquet", help="Write Parquet in place of CSV.")] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter, such as shock=0.2 or mix=0.5,0.5."),
    ] = None,
    out: Out = Path("claimlayer-simulated"),
    seed: Seed = None,
) -> None:
    """Write a simulated history, future included, and its study file."""
    with _loading():
        from claimlayer.cli import commands

    parameters = list(settings or ())
    if claims:
        parameters.append(f"claims={claims}")
    commands.simulate(scenario, parameters, commands.CommandOptions(out, seed), layout=layout, parquet=parquet)


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER", help="guszcza-lommele, england, larsen or meyers.")],
    folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]", help="For meyers: where his data is.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="The same as FOLDER.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the tables here.")] = None,
    seed: Seed = None,
    replicates: Replicates = None,
    jobs: Jobs = None,
) -> None:
    """Print a paper's figures beside ours."""
    with _loading():
        from claimlayer.cli import commands

    commands.reproduce(paper, commands.CommandOptions(out, seed, replicates, jobs), folder or data)


def main() -> None:
    """Run the command line. Exit status 2 is a fault in the input; 130 and 143 are Ctrl-C and a kill."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot hold every letter
            stream.reconfigure(errors="backslashreplace")
    # Exiting by an exception lets a half-written folder be cleared up.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):  # the last two come when a terminal closes
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # as under nohup
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(_EXIT_SIGNAL_BASE + number))
    try:
        app(prog_name="claimlayer")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_EXIT_INPUT_FAULT)
    finally:
        gc.freeze()  # or the interpreter would search every library's objects for garbage as it exits
