"""The commands as Python functions."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from claimlayer.analysis.backtest import run_backtest
from claimlayer.analysis.run import run_study
from claimlayer.ingest.book import Book
from claimlayer.report.folder import check_replaceable
from claimlayer.report.result import Result
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import StudyLike, as_study


def run(study: StudyLike | Book, *, out: str | os.PathLike[str] | None = None, jobs: int | None = None) -> Result:
    """Run a study: a file, a dictionary of its settings, a Study, or the Book already read from one.

    The run folder is written only if `out` is given. `jobs` defaults to every core.
    """
    if out is not None:
        check_replaceable(Path(out), "run")
    settings, book = (study._study, study) if isinstance(study, Book) else (as_study(study), None)
    result = Result(run_study(settings, Runner(jobs), book))
    if out is not None:
        result.save(out)
    return result


def backtest(
    study: StudyLike,
    *,
    at: Sequence[date | str | int] = (),
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
) -> Result:
    """Refit a study at the dates `at`, and score each method on what followed.

    The default is the valuation date if the data runs on past it, and otherwise the three origin ends before it.
    """
    if out is not None:
        check_replaceable(Path(out), "backtest")
    dates = [at] if isinstance(at, date | str | int) else at
    result = Result(run_backtest(as_study(study), Runner(jobs), [str(day) for day in dates]))
    if out is not None:
        result.save(out)
    return result
