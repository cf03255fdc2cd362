"""The commands as Python functions."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from datetime import date
from pathlib import Path

from claimlayer.analysis.backtest import run_backtest
from claimlayer.analysis.outcome import Outcome
from claimlayer.analysis.run import run_study
from claimlayer.book.book import Book, data_of
from claimlayer.report.folder import check_replaceable
from claimlayer.report.result import Result
from claimlayer.resampling.runner import Runner, open_runner
from claimlayer.study.study import StudyLike, as_study


def run(
    study: StudyLike | Book,
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run a study: a file, a dictionary of its settings, a Study, or the Book already read from one.

    The run folder is written only if `out` is given. `jobs` defaults to every core; `scheduler` is the address
    of a Dask scheduler, whose workers then take the replicates.
    """
    book = None
    if isinstance(study, Book):
        book = data_of(study)
        study = book.study
    settings = as_study(study)
    return carry_out("run", lambda runner: run_study(settings, runner, book), out, open_runner(jobs, scheduler))


def backtest(
    study: StudyLike,
    *,
    at: Sequence[date | str | int] = (),
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Refit a study at the dates `at`, and score each method on what followed.

    The default is the valuation date if the data runs on past it, and otherwise the three origin ends before it.
    """
    dates = [str(day) for day in ([at] if isinstance(at, date | str | int) else at or ())]
    return carry_out(
        "backtest", lambda runner: run_backtest(as_study(study), runner, dates), out, open_runner(jobs, scheduler)
    )


def carry_out(
    command: str,
    work: Callable[[Runner], Outcome],
    out: str | os.PathLike[str] | None,
    opening: AbstractContextManager[Runner],
) -> Result:
    """The folder is checked before the work, so that none is wasted."""
    if out is not None:
        check_replaceable(Path(out), command)
    with opening as runner:
        result = Result(work(runner))
    if out is not None:
        result.save(out)
    return result
