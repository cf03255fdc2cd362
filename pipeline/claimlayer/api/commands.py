"""The commands `run` and `backtest` as Python functions, and the steps that they share with the command line."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from datetime import date, datetime
from pathlib import Path

from claimlayer.api.books import Book, check_source_is_unchanged, data_of
from claimlayer.api.reading import is_table, read_book
from claimlayer.book.book import BookData
from claimlayer.errors import InputError, as_path
from claimlayer.report.files import read_outcome
from claimlayer.report.folder import RunKeptError, check_replaceable
from claimlayer.report.result import Result
from claimlayer.review.backtest.run import run_backtest
from claimlayer.review.outcome import Outcome
from claimlayer.review.run import run_study
from claimlayer.runtime.runner import Runner, check_jobs, open_runner
from claimlayer.study.study import Study, StudyLike, as_study, marked_guesses


def run(
    study: StudyLike | Book,
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    previous: str | os.PathLike[str] | Result | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate a study's reserve and its ranges.

    Parameters
    ----------
    study : Study, dict, str, path or Book
        A Study, a dictionary of its settings, a study file, or the Book already read from one. A table that
        `read_book` can read without keys will also do.
    out : str or path, optional
        The folder to write. Without it, nothing is written.
    jobs : int, optional
        The number of cores to use; by default all. The figures do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then take the small segments and the replicates. Needs the extra
        `dask`.
    previous : str, path or Result, optional
        An earlier run, or its folder, to compare with. It adds the movement, and actual against expected.
    cache : str or path, optional
        A folder in which to keep the checked data and the dear results, so that a rerun is quick. It will hold claim
        data. The figures do not depend on it.

    Returns
    -------
    Result
        The tables, the warnings and the record of the run.

    Raises
    ------
    InputError
        If the data or the settings have a fault, or `out` holds other work.

    Examples
    --------
    >>> import claimlayer
    >>> settings = claimlayer.simulate(claims=100, origins=3).study()
    >>> result = claimlayer.run(claimlayer.Study(**settings, ranges={"methods": []}), jobs=1)
    >>> result.estimates.filter(origin="total")["method"].to_list()
    ['layered', 'chain_ladder']
    """
    _check_arguments(out, jobs, scheduler)
    settings, book = _study_and_book(study)
    if cache is not None:
        as_path(cache, "cache")
    check_cache_is_apart(cache, out)
    earlier = outcome_of(previous) if previous is not None else None
    return carry_out(
        "run",
        lambda runner: run_study(settings, runner, book, earlier, marked_guesses(study)),
        out,
        open_runner(jobs, scheduler, cache=cache),
    )


def _study_and_book(given: StudyLike | Book) -> tuple[Study, BookData | None]:
    """The settings, and the data if that has been read."""
    if is_table(given):
        given = read_book(given)
    if isinstance(given, Book):
        return data_of(given).study, data_of(given)
    return as_study(given), None


def _check_arguments(out: object, jobs: object, scheduler: object) -> None:
    check_jobs(jobs)
    if out is not None:
        as_path(out, "out")
    if scheduler is not None and not isinstance(scheduler, str):
        raise InputError("scheduler takes the address of a Dask scheduler, such as a client's scheduler.address.")


def check_cache_is_apart(cache: str | os.PathLike[str] | None, out: str | os.PathLike[str] | None) -> None:
    """A run folder gets handed on, and must not take the claims' data with it."""
    if cache is not None and out is not None and Path(cache).resolve().is_relative_to(Path(out).resolve()):
        raise InputError(
            f"The cache {cache} is inside the output folder {out}. It holds claim data: keep it elsewhere."
        )


def outcome_of(run: str | os.PathLike[str] | Result) -> Outcome:
    """What a run found, from the run itself or from its folder."""
    return (
        Outcome(run.tables, run.record) if isinstance(run, Result) else read_outcome(as_path(run, "The previous run"))
    )


def backtest(
    study: StudyLike | Book,
    *,
    at: Sequence[date | str | int] = (),
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Refit a study at earlier dates, and score each method on what followed.

    Parameters
    ----------
    study : Study, dict, str, path or Book
        As for `run`. A Book's sources are read again at each date, so they must still be as they were.
    at : sequence of date, str or int, optional
        The dates at which to refit. A period, such as 2019 or "2019Q3", stands for its last day. The default is the
        valuation date if the data runs past it, and otherwise up to three earlier origin ends.
    out : str or path, optional
        The folder to write. Without it, nothing is written.
    jobs : int, optional
        The number of cores to use; by default all. The figures do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then take the small segments and the replicates. Needs the extra
        `dask`.

    Returns
    -------
    Result
        The table `backtest`, with each prediction beside its outcome, and the scores in `backtest_summary`.

    Raises
    ------
    InputError
        If the data, the settings or the dates have a fault, or `out` holds other work.

    Examples
    --------
    >>> import claimlayer
    >>> settings = claimlayer.simulate(claims=100, origins=4).study("triangle")
    >>> study = claimlayer.Study(**settings, ranges={"methods": []})
    >>> claimlayer.backtest(study, at=[1992], jobs=1).backtest["method"].to_list()
    ['chain_ladder']
    """
    _check_arguments(out, jobs, scheduler)
    if at is None:
        at = ()
    if isinstance(at, str) or not isinstance(at, Iterable):
        at = [at]
    dates = [str(day.date() if isinstance(day, datetime) else day) for day in at]
    if isinstance(study, Book):
        check_source_is_unchanged(study)
    settings, book = _study_and_book(study)
    return carry_out(
        "backtest", lambda runner: run_backtest(settings, runner, dates, book), out, open_runner(jobs, scheduler)
    )


def carry_out(
    command: str,
    work: Callable[[Runner], Outcome],
    out: str | os.PathLike[str] | None,
    runner_context: AbstractContextManager[Runner],
) -> Result:
    """Do a command's work on an open runner, and save the result in `out` if that is given.

    The folder is checked first, so that a long run is not wasted on a folder that cannot be replaced.
    """
    if out is not None:
        check_replaceable(Path(out), command)
    with runner_context as runner:
        result = Result(work(runner))
    if out is not None:
        _save_or_keep(result, out)
    return result


def _save_or_keep(result: Result, out: str | os.PathLike[str]) -> None:
    """Save a result. If nothing can be written in `out`, save it among the temporary files, and say so in the error.

    The caller never receives the result when this raises, so the run would otherwise be lost.
    """
    try:
        result.save(out)
    except RunKeptError:
        raise
    except InputError as error:
        try:
            kept = Path(tempfile.mkdtemp(prefix="claimlayer-run-"))
        except OSError:
            raise error from None
        try:
            result.save(kept)
        except InputError as second_error:
            with suppress(OSError):
                kept.rmdir()
            raise InputError(*error.faults, *second_error.faults) from None
        raise RunKeptError(f"{error} This run is kept whole in {kept}, a temporary folder: copy it.") from None
