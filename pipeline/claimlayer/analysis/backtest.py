"""Backtests: the Book cut at earlier dates, every method refitted, and each scored on what followed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from claimlayer.analysis import scores, tables
from claimlayer.analysis.matching import check_against
from claimlayer.analysis.methods import ESTIMATES, draw_range, with_methods
from claimlayer.analysis.outcome import Findings, Outcome, record_of
from claimlayer.analysis.workbench import Workbench
from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.errors import InputError
from claimlayer.ingest.book import Book, Segment, latest_age_of
from claimlayer.ingest.read import read_book
from claimlayer.resampling.case import SummedFit
from claimlayer.resampling.distribution import with_total
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study, span_of

_USUAL_DATES = 3


def run_backtest(study: Study, runner: Runner, at: Sequence[str] = ()) -> Outcome:
    """What followed is read to the end of the data, also where that is past the study's valuation date."""
    study = with_methods(study).replace(calendar={"last_origin": "whole"})
    unmodelled = Study(**{key: getattr(study, key) for key in study.model_fields_set - {"model", "exposure"}})
    whole = read_book(study)
    check_against(study, whole)
    later_book = cache(lambda day: read_book(unmodelled.replace(valuation_date=day)))
    dates = sorted({span_of(study, text, "--at")[1] for text in at}) or _usual_dates(whole)
    findings = Findings()
    for done, day in enumerate(dates):
        runner.progress("Valuation dates", done, len(dates))
        book = whole if day == whole.valuation_date else read_book(study.replace(valuation_date=day))
        if book is not whole:
            findings.warn(
                "all", *(f"At {day}: {warning}" for warning in book.warnings if warning not in whole.warnings)
            )
        _score_book(study, runner, book, later_book(_last_date(book)), findings)
    runner.progress("Valuation dates", len(dates), len(dates))
    findings.stop_if_refused_everywhere(study.model.methods or (), len(whole.segments) * len(dates))
    found = findings.tables()
    if "backtest_origins" not in found:
        raise InputError(*findings.warnings())
    totals = found["backtest_origins"].filter(origin=tables.TOTAL).drop("origin")
    found = {
        "backtest": totals,
        "backtest_summary": scores.summary(totals),
        "backtest_pp": scores.pp_points(totals),
    } | found
    if "backtest_claims" in found:
        found["backtest_claim_errors"] = scores.claim_errors(found["backtest_claims"])
    return Outcome(found, record_of("backtest", study, whole, findings.warnings()))


def _usual_dates(book: Book) -> list[date]:
    """The valuation date if the data runs on past it, and otherwise the ends of the origins before it."""
    grid = book._grid
    if grid.period_end(1) <= book._data_end:
        return [book.valuation_date]
    step = grid.calendar.origin_months // grid.calendar.development_months
    last = max(
        int(np.flatnonzero(np.nan_to_num(segment.losses).any(axis=1)).max(initial=0)) for segment in book._segments
    )
    first_back = max(1, (int(grid.elapsed[last]) - 1) // step)
    backs = [
        back * step for back in range(first_back, first_back + _USUAL_DATES) if grid.elapsed[0] - back * step > step
    ]
    if not backs:
        raise InputError("A backtest needs at least three origins, or data that runs on past the valuation date.")
    return [grid.period_end(-back) for back in reversed(backs)]


def _last_date(book: Book) -> date:
    """The last evaluation date that both the data and the book's ages reach."""
    grid = book._grid
    ends = [end for ahead in range(1, grid.n_ages) if (end := grid.period_end(ahead)) <= book._data_end]
    if not ends:
        raise InputError(
            f"There is nothing to score at {book.valuation_date}: that needs two ages up to it and a whole development "
            f"period after it, and the data runs from origin {book.origins[0]} to {book._data_end}."
        )
    return ends[-1]


@dataclass(frozen=True)
class _Followed:
    """What one segment went on to do. `shift` turns its origin numbers into the later Book's."""

    later: Segment
    shift: int
    last_age: Ints
    actual: Floats

    @classmethod
    def of(cls, segment: Segment, later: Segment) -> _Followed:
        grid = segment.grid
        shift = grid.first_origin - later.grid.first_origin
        losses = later.losses[shift : shift + grid.n_origins, : grid.n_ages]
        last_age = latest_age_of(losses)
        return cls(
            later, shift, last_age, np.nan_to_num(losses[np.arange(len(losses)), last_age]) - segment.paid_to_date
        )

    def claims(self, origin: int) -> pl.DataFrame:
        age, basis = self.last_age[origin], self.later.basis
        blocks = self.later.blocks or ()
        return pl.concat(
            pl.DataFrame({"claim_id": block.claim_id, "reached": block.losses(basis)[:, age]})
            for block in blocks
            if block.origin == origin + self.shift
        )


def _score_book(study: Study, runner: Runner, book: Book, later: Book, findings: Findings) -> None:
    day, grid = book.valuation_date, book._grid
    later_segments = {segment.name.casefold(): segment for segment in later._segments}
    if grid.elapsed_share < 1:
        findings.warn("all", f"{day} falls inside an origin, so both sides count that origin's later accidents too.")
    with threadpool_limits(1):
        for done, segment in enumerate(book._segments, start=1):
            followed = _Followed.of(segment, later_segments[segment.name.casefold()])
            work = Workbench(
                segment, study, runner, ESTIMATES, np.arange(grid.n_ages + 1) <= followed.last_age[:, None]
            )
            for method in study.model.methods or ():
                with findings.refusing(segment.name, method, day):
                    _add_scores(findings, work, method, with_total(work.reserve(method)), None, followed)
                    _add_claims(findings, work, method, followed)
            for method in study.ranges.methods or ():
                with findings.refusing(segment.name, method, day):
                    distribution = draw_range(work, method)
                    percentile = distribution.percentile_of(with_total(followed.actual))
                    _add_scores(findings, work, method, distribution.moments()[0], percentile, followed)
                    findings.warn(
                        segment.name,
                        *(f"{method}: {warning}" for warning in [*distribution.warnings, *distribution.doubts()]),
                    )
            runner.progress("Segments", done, len(book.segments))


def _dated(work: Workbench, table: pl.DataFrame) -> pl.DataFrame:
    return table.select(pl.lit(work.segment.grid.valuation_date).alias("valuation_date"), pl.all())


def _add_scores(
    findings: Findings, work: Workbench, method: str, predicted: Floats, percentile: Floats | None, followed: _Followed
) -> None:
    if not np.isfinite(predicted).all():
        raise InputError("its projection overflows, so some link must be extreme.")
    columns = {"predicted": predicted, "actual": with_total(followed.actual), "percentile": percentile}
    findings.add(
        work.segment.name,
        "backtest_origins",
        _dated(work, tables.by_origin(work.segment.grid.origins, method, columns)),
    )


def _add_claims(findings: Findings, work: Workbench, method: str, followed: _Followed) -> None:
    """Each reported claim that had ages left to score. A triangle method grows all claims of an origin alike."""
    segment, fit = work.segment, work.fit(method)
    growth = 1 + ratio(work.reserve(method) - work.case_reserve, work.triangle.latest)
    outcomes = cache(followed.claims)
    for block in segment.blocks or ():
        age = int(followed.last_age[block.origin])
        if age >= block.paid.shape[1]:
            paid, latest = block.paid[:, -1], block.losses(segment.basis)[:, -1]
            expected = (
                latest * growth[block.origin]
                if isinstance(fit, SummedFit)
                else fit.claim_paths(block, np.array([age]))[:, 0]
            )
            own = pl.DataFrame(
                {
                    "method": method,
                    "claim_id": block.claim_id,
                    "origin": segment.grid.origins[block.origin],
                    "predicted": expected - paid,
                    "paid": paid,
                }
            )
            scored = own.join(outcomes(block.origin), on="claim_id", maintain_order="left")
            findings.add(
                segment.name,
                "backtest_claims",
                _dated(work, scored.with_columns(actual=pl.col("reached") - pl.col("paid")).drop("reached", "paid")),
            )
