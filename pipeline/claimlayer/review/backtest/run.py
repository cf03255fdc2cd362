"""Backtests: the Book cut at earlier dates, every method refitted, and each scored on what followed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment, latest_age_of, latest_of
from claimlayer.errors import InputError, listing
from claimlayer.ingest.read import read_data
from claimlayer.methods.registry import METHODS
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, on_one_thread
from claimlayer.numerics.frames import Rows, Table, with_first_column
from claimlayer.ranges.catalogue import draw_range, range_methods
from claimlayer.ranges.distribution import with_total
from claimlayer.review import output_tables
from claimlayer.review.backtest import scores
from claimlayer.review.cuts import cut_at, namesake
from claimlayer.review.matching import check_against, with_methods
from claimlayer.review.outcome import Findings, Outcome, Rank, record_of
from claimlayer.review.unused import unused_in_backtest
from claimlayer.runtime.runner import Runner
from claimlayer.study.study import Study, memory_bytes, span_of, without_sources

_USUAL_DATES = 3  # how many earlier valuations are made, if the user names none
_MOST_WAITING_CLAIMS = 500_000


def run_backtest(study: Study, runner: Runner, at: Sequence[str] = (), whole: BookData | None = None) -> Outcome:
    """Value the Book at each date of `at`, or at the usual ones, and score every method on what followed.

    What followed is read to the end of the data, also where that is past the study's valuation date. `whole` is the
    study's own Book, if that has been read.
    """
    study = with_methods(study)
    methods = study.model.methods or ()
    whole = whole or read_data(study)
    check_against(study, whole)
    dates = sorted({span_of(study, text, "--at")[1] for text in at}) or _usual_dates(whole)
    # Outcomes need neither covariates nor policies, whose faults at a later date should not stop the backtest.
    unmodelled = Study(**{key: getattr(study, key) for key in study.model_fields_set - {"model", "exposure"}})
    later_book = cache(lambda day: read_data(unmodelled.replace(valuation_date=day)))

    findings = Findings()
    findings.warn(ALL, *unused_in_backtest(study, whole), rank=Rank.UNUSED_SETTING)
    findings.warn(ALL, *_other_basis(study), rank=Rank.QUERY)
    waiting: list[_Cut] = []
    for done, day in enumerate(dates):
        runner.progress("Valuation dates", done, len(dates))
        book = cut_at(study, whole, day)
        findings.warn(ALL, *(f"At {day}: {warning}" for warning in book.warnings if warning not in whole.warnings))
        waiting += _cuts(whole, book, later_book(_last_date(book)), study, findings)
        # Dates are scored together, so that they can share the cores, as far as their claims are few.
        if day == dates[-1] or sum(cut.segment.n_claims for cut in waiting) > _MOST_WAITING_CLAIMS:
            with on_one_thread():
                scored = runner.share_out(
                    "Segments", _scored, waiting, is_small=lambda cut: cut.later.is_small, memory=memory_bytes(study)
                )
            for of_cut in scored:
                findings.extend(of_cut)
            waiting = []
    runner.progress("Valuation dates", len(dates), len(dates))

    findings.stop_if_study_is_at_fault(methods, len(whole.segment_names) * len(dates))
    tables = _with_scores(findings, methods, dates)
    return Outcome(tables | whole.tables, record_of("backtest", study, whole, findings))


def _with_scores(findings: Findings, methods: Sequence[str], dates: Sequence[date]) -> dict[str, pl.DataFrame]:
    """The tables of outcomes, after those that sum them up. Raises if nothing could be scored."""
    details = findings.tables()
    if "backtest_origins" not in details or set(details["backtest_origins"]["method"]).isdisjoint(methods):
        raise findings.refusal_of(methods)
    totals = details["backtest_origins"].filter(origin=output_tables.TOTAL).drop("origin")
    if totals["actual"].is_null().all():
        raise InputError(f"There is nothing to score at {listing(dates)}: no projected cell was later observed.")
    tables = {"backtest": totals, "backtest_summary": scores.summary(totals), "backtest_pp": scores.pp_points(totals)}
    tables |= details
    if "backtest_claims" in details:
        tables["backtest_claim_errors"] = scores.claim_errors(details["backtest_claims"])
    return tables


def _other_basis(study: Study) -> list[str]:
    """A warning if the methods are not all scored on the same losses."""
    methods = study.model.methods or ()
    others = [method for method in methods if METHODS[method].basis not in (None, study.basis)]
    if not others:
        return []
    basis = METHODS[others[0]].basis
    comparison = f' So the errors cannot be compared; to compare them, set basis = "{basis}".'
    return [
        f"The outcomes for {listing(others)} are of {basis} losses, though the study's basis is {study.basis}."
        + (comparison if len(others) < len(methods) else "")
    ]


def _usual_dates(book: BookData) -> list[date]:
    """The valuation date if the data runs on past it, and otherwise the ends of the origins before it."""
    grid = book.grid
    if grid.period_end(1) <= book.data_end:
        return [book.valuation_date]
    step = grid.calendar.origin_months // grid.calendar.development_months  # development periods in an origin
    last_with_losses = max(
        grid.origins_of(segment.grid).start + int(np.flatnonzero(Triangle(segment).has_losses).max(initial=0))
        for segment in book.segments
    )
    first_back = max(1, (int(grid.elapsed[last_with_losses]) - 1) // step)  # a book in run-off starts further back
    if grid.period_end(1 - first_back * step) > book.data_end:  # only a short period follows that date
        first_back += 1
    backs = [back * step for back in range(first_back, first_back + _USUAL_DATES)]
    backs = [back for back in backs if grid.elapsed[0] - back > step]  # each cut needs more than one origin
    if not backs:
        raise InputError("A backtest needs at least three origins, or data that runs on past the valuation date.")
    return [grid.period_end(-back) for back in reversed(backs)]


def _last_date(book: BookData) -> date:
    """The last evaluation date that both the data and the book's ages reach."""
    grid = book.grid
    ends = [end for ahead in range(1, grid.n_ages) if (end := grid.period_end(ahead)) <= book.data_end]
    if not ends:
        raise InputError(
            f"There is nothing to score at {book.valuation_date}: that needs two ages up to it and a whole development "
            f"period after it, and the data runs from origin {book.origins[0]} to {book.data_end}."
        )
    return ends[-1]


@dataclass(frozen=True)
class _Followed:
    """What one segment went on to do. `shift` turns its origin numbers into the later Book's.

    By origin, `last_age` is the last age seen later, or -1 if the origin cannot be scored; `actual` is the losses by
    then, less what was paid at the cut; and `has_moved_on` says whether that is any later than the cut.
    """

    later: Segment
    shift: int
    last_age: Ints
    actual: Floats
    has_moved_on: Mask

    @classmethod
    def of(cls, segment: Segment, later: Segment) -> _Followed:
        grid = segment.grid
        shift = grid.first_origin - later.grid.first_origin
        losses = np.full(segment.paid.shape, np.nan)
        seen = later.recorded_losses[shift : shift + grid.n_origins, : grid.n_ages]
        losses[: seen.shape[0], : seen.shape[1]] = seen
        if segment.earned < 1:
            losses[-1] = np.where(np.isnan(losses[-1]), np.nan, _of_accidents_to_date(segment, later, shift))
        last_age, latest_age = latest_age_of(losses), latest_age_of(segment.losses)
        last_age[(last_age < latest_age) | (latest_age < 0)] = -1
        actual = np.where(last_age >= 0, latest_of(losses) - segment.paid_to_date, 0.0)
        # The latest cell of a short period was not complete at the cut, so seeing it again is seeing more.
        has_moved_on = last_age >= latest_age if grid.short_months else last_age > latest_age
        return cls(later, shift, last_age, actual, has_moved_on)

    @property
    def is_shown(self) -> Mask:
        """By origin and in total. One that is at its last age shows only if its case reserve is in the total."""
        return np.append(self.has_moved_on | (self.actual != 0), self.has_moved_on.any())

    def claims(self, origin: int) -> pl.DataFrame | None:
        """The losses that each claim of an origin had reached by the last age seen."""
        age, basis = self.last_age[origin], self.later.basis
        parts = [
            pl.DataFrame({"claim_id": block.claim_id, "reached": block.losses(basis)[:, age]})
            for block in self.later.blocks or ()
            if block.origin == origin + self.shift
        ]
        return pl.concat(parts) if parts else None


def _of_accidents_to_date(segment: Segment, later: Segment, shift: int) -> Floats:
    """By age, what a part origin's accidents up to the cut went on to cost. NaN if the data cannot tell them apart."""
    grid = segment.grid
    if later.blocks is None or segment.dated_share != segment.earned:
        return np.full(grid.n_ages, np.nan)
    losses = np.zeros(grid.n_ages)
    for block in later.blocks:
        if block.origin == grid.n_origins - 1 + shift:
            sums = block.losses(later.basis)[block.accident_day <= grid.valuation_day, : grid.n_ages].sum(axis=0)
            losses[: len(sums)] += sums
    return losses


@dataclass(frozen=True)
class _Cut:
    """One segment at one date, with all that another process needs to score it.

    outline: that of the Book at this date.
    later: the segment in the Book that shows what followed.
    today: the outline of the study's own Book, and the segment's triangles in that; None if it is this date's.
    """

    study: Study
    outline: BookData
    segment: Segment
    later: Segment
    today: tuple[BookData, Segment] | None


def _with_priors_to_last_age(work: SegmentAnalysis, cut: _Cut, findings: Findings) -> SegmentAnalysis:
    """Bring the loss ratios to the cut's last age, which its pattern takes for the end of development.

    A loss ratio is for the ultimate, which an earlier cut cannot see. The study's own Book says how much of it comes
    after the cut's last age, and like the loss ratio itself that is hindsight.
    """
    model = work.study.model
    if model.loss_ratio is None or cut.today is None:
        return work
    whole, today = cut.today
    full = SegmentAnalysis(today, whole, cut.study, work.runner)
    try:
        to_ultimate, tail = np.cumprod(full.ladder.factors[::-1])[::-1], work.ladder.factors[-1]
    except InputError:  # the methods that take a loss ratio will give the cause
        return work
    beyond = np.interp(work.segment.grid.ages[-1], full.segment.grid.ages, to_ultimate)
    if beyond <= 0 or np.isclose(beyond, tail):
        return work
    findings.warn(
        work.segment.name,
        "model.loss_ratio is for the ultimate, which lies beyond the ages known at an earlier date. The share that "
        "comes after those ages was taken from the study's own chain ladder, which is hindsight.",
    )
    if isinstance(model.loss_ratio, dict):
        return work.with_model(loss_ratio={origin: value * tail / beyond for origin, value in model.loss_ratio.items()})
    return work.with_model(loss_ratio=model.loss_ratio * tail / beyond)


def _cuts(whole: BookData, book: BookData, later: BookData, study: Study, findings: Findings) -> list[_Cut]:
    """Each segment of `book`, a cut of `whole`, to be scored on what `later` shows."""
    day = book.valuation_date
    if study.selection and study.selection.override and book is not whole:
        study = study.replace(selection={"override": []})
        unused = "selection.override was not used at other dates than the valuation's, for which it was chosen."
        findings.warn(ALL, unused, rank=Rank.UNUSED_SETTING)
    by_age = [keys for keys in (study.model, *study.judgement) if keys.exclude or keys.windows or keys.factors]
    if book.grid.ages[0] != whole.grid.ages[0] and by_age:
        findings.warn(
            ALL,
            f"model.exclude and model.factors were not used at {day}, whose ages are {listing(book.ages, most=3)}. "
            "Nor was any other setting by link, but for factors that are interpolated.",
            rank=Rank.UNUSED_SETTING,
        )
    study, outline = without_sources(study), book.outline(with_triangles=bool(study.model.pool))
    outline_today = whole.outline(with_triangles=bool(study.model.pool))
    cuts = []
    for segment in book.segments:
        today = None
        if book is not whole:
            triangles_today = replace(namesake(whole, segment), blocks=None, covariates=pl.DataFrame(), exposure=None)
            today = outline_today, triangles_today
        cuts.append(_Cut(study, outline, segment, namesake(later, segment), today))
    return cuts


def _scored(cut: _Cut, runner: Runner) -> Findings:
    findings, segment = Findings(), cut.segment.with_ages(cut.outline.grid.n_ages)
    followed = _Followed.of(segment, cut.later)
    if segment.earned < 1 and segment.dated_share != segment.earned:
        findings.warn(
            segment.name,
            f"{segment.grid.valuation_date} falls inside an origin whose later accidents cannot be told from the "
            'earlier ones, so that origin is not scored. To score it whole, set calendar.last_origin = "whole".',
        )
    scored_cells = np.arange(segment.grid.n_ages + 1) <= followed.last_age[:, None]
    work = SegmentAnalysis(cut.segment, cut.outline, cut.study, runner, scored_cells)
    _score_segment(_with_priors_to_last_age(work, cut, findings), cut.later, findings)
    return findings


def _score_segment(work: SegmentAnalysis, later: Segment, findings: Findings) -> None:
    """Each method is scored on the losses that it develops, which for some are not those of the study's basis."""
    name, day = work.segment.name, work.segment.grid.valuation_date
    ranges = range_methods(work.study)

    def followed_by(method: str | None) -> _Followed:
        segment = work.view_of(method).segment if method else work.segment
        key = "followed", segment.basis, segment.grid.n_ages
        return work.once(key, lambda: _Followed.of(segment, later.on_basis(segment.basis)))

    for method in work.study.model.methods or ():
        with findings.refusing(name, method, day, rank=Rank.NO_ESTIMATE):
            followed = followed_by(method)
            _add_scores(findings, work, method, with_total(work.reserve(method)), None, followed)
            _add_claims(findings, work, method, followed)
            fit = work.fit(method)
            findings.warn(name, *_prefixed(f"At {day}", fit.unused_settings()), rank=Rank.UNUSED_SETTING)
            findings.warn(name, *_prefixed(f"At {day}", fit.warnings()))
    for method in work.study.ranges.methods or ():
        with findings.refusing(name, method, day):
            distribution, followed = draw_range(work, method), followed_by(ranges[method].estimate)
            percentile = distribution.percentile_of(with_total(followed.actual))
            _add_scores(findings, work, method, distribution.moments()[0], percentile, followed)
            findings.warn(name, *_prefixed(method, distribution.warnings))
            findings.warn(name, *_prefixed(method, distribution.doubts()))


def _prefixed(place: str, warnings: Iterable[str]) -> list[str]:
    return [f"{place}: {warning}" for warning in warnings]


def _dated(work: SegmentAnalysis, table: Table) -> Table:
    return with_first_column("valuation_date", work.segment.grid.valuation_date, table)


def _add_scores(
    findings: Findings,
    work: SegmentAnalysis,
    method: str,
    predicted: Floats,
    percentile: Floats | None,
    followed: _Followed,
) -> None:
    """Add a method's rows of backtest_origins. The arrays are by the segment's origins and then the total."""
    if not np.isfinite(predicted).all():
        raise InputError("its projection overflows, so some link must be extreme.")

    def shown(figures: Floats | None) -> Floats:
        """On the Book's origins and then the total, and blank where nothing was scored."""
        cells = np.full(len(work.book.origins) + 1, np.nan)
        if figures is not None:
            cells[[*range(work.place.start, work.place.stop), -1]] = np.where(followed.is_shown, figures, np.nan)
        return cells

    columns = {"predicted": predicted, "actual": with_total(followed.actual), "percentile": percentile}
    table = output_tables.by_origin(
        work.book.origins, method, {name: shown(figures) for name, figures in columns.items()}
    )
    findings.add(work.segment.name, "backtest_origins", _dated(work, table))


def _add_claims(findings: Findings, work: SegmentAnalysis, method: str, followed: _Followed) -> None:
    """Score each reported claim that had ages left. One that has left the later Book is taken to have no losses."""
    segment, fit = work.segment, work.fit(method)
    outcomes_of = cache(followed.claims)
    for block in segment.blocks or ():
        age = int(followed.last_age[block.origin])
        if age < block.paid.shape[1] or (outcomes := outcomes_of(block.origin)) is None:
            continue
        paid = block.paid[:, -1]
        predictions = Rows(
            {
                "method": method,
                "claim_id": block.claim_id,
                "origin": segment.grid.origins[block.origin],
                "predicted": fit.claim_paths(block, np.array([age]))[:, 0] - paid,
                "paid": paid,
            }
        )
        scored = predictions.frame().join(outcomes, on="claim_id", how="left", maintain_order="left")
        scored = scored.with_columns(actual=pl.col("reached").fill_null(0.0) - pl.col("paid")).drop("reached", "paid")
        findings.add(segment.name, "backtest_claims", _dated(work, scored))
