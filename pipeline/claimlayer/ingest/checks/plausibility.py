"""Warns of a Book that reads cleanly but may not mean what the study says.

These are judgements from patterns, such as cumulative amounts that keep falling, so they warn rather than refuse. They
look at an evenly spaced sample of the claims, which keeps their cost flat however large the Book is.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.errors import GraveWarning, counted, listing
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.numerics.frames import Rows, stacked
from claimlayer.numerics.levels import MISSING, REPORT_LAG
from claimlayer.periods import Grid
from claimlayer.study.study import Study

_SAMPLE_CLAIMS = 30_000  # which measure a share to within 1%
_LEAST_CASES = 10  # with fewer, a share says nothing
_LEAST_IF_UNANIMOUS = 5  # cases that all point one way
_LEAST_CASES_TO_CORRELATE = 100  # a correlation then has a standard error of 0.1 at most

# Amounts to date fall only on a recovery, while increments fall at least as often as they rise.
_MOST_FALLS_IF_CUMULATIVE = 0.4
_FEWEST_FALLS_IF_INCREMENTAL = 0.1
_MOST_RECOVERED = 0.25  # of the payments; salvage and subrogation make many falls, but small ones
_ROUNDING = 1e-9  # relative; two equal increments may differ in their last digits

_TOTAL_ROUNDING = 1e-3  # relative; a total and its parts may each be rounded to thousands

# A diagonal is thin if it is short by more than a book's usual swings, and by more than chance among many diagonals.
_THIN_SHARE = 0.75
_THIN_STANDARD_DEVIATIONS = 4.5

# Correlations far above those of a covariate that is known at the report, which predicts outcomes only loosely.
_BLANK_REVEALS_STATUS = 0.8
_VALUE_REVEALS_LAST_PAYMENT = 0.7
_AFTER_THE_FACT = re.compile(r"(?i)clos(e|ed|ing|ure)(?![a-z])|settl|finali[sz]|ultimate")


@dataclass(frozen=True)
class _ClaimSample:
    """Some claims' outcomes, with the columns of `_outcomes`, and their covariates row for row."""

    outcomes: pl.DataFrame
    covariates: dict[str, pl.Series]


def plausibility_warnings(
    study: Study, records: StagedRecords, segments: Sequence[Segment], covariates: Sequence[str]
) -> Iterator[str]:
    """Yield each doubt about the segments."""
    sample = _sample_claims(segments, covariates)
    yield from map(GraveWarning, _wrong_accumulation(records, segments, sample))
    if all(segment.grid.n_ages == 1 for segment in segments):
        yield GraveWarning(
            "The data has only one age, so no development can be estimated and none is in the reserve. If it is dated "
            'within the year, set calendar.origin = "month" or "quarter".'
        )
    if sum(segment.paid_to_date.sum() for segment in segments) < 0:
        yield GraveWarning(
            f"{records.label}: paid to date is negative in total. If the data writes payments as negative amounts, set "
            "losses.negate = true."
        )
    yield from map(GraveWarning, _segments_that_are_totals(segments))
    if sample is None:
        return
    for segment in segments:
        yield from map(GraveWarning, _thin_diagonals(segment))
    outcomes = sample.outcomes
    for name in covariates:
        if reason := _sign_of_hindsight(sample.covariates[name], outcomes):
            yield (
                f"The covariate {name!r} may be known only after the fact: {reason}. "
                "If so it leaks the future into the fit. Keep it only if it was known when each claim was reported."
            )
    lacks_reports = records.n_age_columns and not records.has_report and study.model.ibnr != "proportional"
    if lacks_reports and (outcomes["first_paid"] == 0).any():
        yield (
            f"{records.label} has no report date or lag, "
            "so a claim counts as reported at its first value, even a zero. "
            'If claims are reported late, give losses.report_lag or set model.ibnr = "proportional"; '
            "otherwise the reserve for unreported claims is missed."
        )
    has_reserve_changes = records.losses.layout == "transactions" and "case_reserve_fell" in outcomes.columns
    if has_reserve_changes and len(outcomes) >= _LEAST_CASES and not outcomes["case_reserve_fell"].any():
        yield (
            f"{records.label}: case reserves never fall. "
            "Transactions must give the change in the reserve, not its balance."
        )


def _segments_that_are_totals(segments: Sequence[Segment]) -> Iterator[str]:
    """Warn of a segment that repeats the others' sum at every age, under any name."""
    if len(segments) < 3:
        return
    n_ages = max(segment.grid.n_ages for segment in segments)
    by_age = np.array([np.nansum(segment.with_ages(n_ages).paid, axis=0) for segment in segments])
    is_half = np.isclose(2 * by_age, by_age.sum(axis=0), rtol=_TOTAL_ROUNDING, atol=0).all(axis=1) & by_age.any(axis=1)
    for segment, is_total in zip(segments, is_half, strict=True):
        if is_total:
            yield (
                f"Segment {segment.name} equals the sum of the other segments at every age. If it is their total, the "
                "whole book's reserve is doubled: leave it out with losses.where."
            )


def check_paid_falls_to_zero(stages: Stages, study: Study, records: StagedRecords, segments: Sequence[Segment]) -> None:
    """Look for future cells filled with zeros, which read as origins whose losses were all recovered.

    It is a fault where columns are ages and no valuation date is stated, as the zeros then decide that date too.
    """
    if not records.losses.to_date:
        return
    origins: set[str] = set()
    for segment in segments:
        has_fallen = (segment.paid_to_date == 0) & (segment.paid > 0).any(axis=1)
        origins.update(segment.grid.origins[origin] for origin in np.flatnonzero(has_fallen))
    if not origins:
        return
    message = (
        f"{records.label}: paid to date falls to zero in origins {listing(sorted(origins))}. "
        "If the zeros or dashes stand for the future, set valuation_date."
    )
    if records.n_age_columns and not study.valuation_date:
        stages.faults.append(message)
    else:
        stages.warnings.append(GraveWarning(message))


def payers_by_diagonal(segment: Segment) -> tuple[Floats, Floats]:
    """From the last diagonal back: how many of a sample of claims had a payment, and how many would be expected to.

    A cell's expected count is its origin's ultimate number of claims, times the share that has a payment at that age.
    """
    grid, stride = segment.grid, 1 + segment.n_claims // _SAMPLE_CLAIMS
    moved, reported = np.zeros((2, *grid.observed.shape))
    for block in segment.blocks or ():
        paid = block.paid[::stride]
        moved[block.origin, : paid.shape[1]] += (np.diff(paid, axis=1, prepend=0.0) != 0).sum(axis=0)
        reported[block.origin] += np.bincount(block.report_age[::stride], minlength=grid.n_ages).cumsum()
    claims = _ultimate_counts(grid, reported)[:, None]
    seen = ~np.isnan(np.diff(segment.paid, axis=1, prepend=0.0))
    expected = claims * ratio((moved * seen).sum(axis=0), (claims * seen).sum(axis=0))
    periods_back = -grid.periods_ahead[seen]
    return np.bincount(periods_back, moved[seen]), np.bincount(periods_back, expected[seen])


def _thin_diagonals(segment: Segment) -> Iterator[str]:
    """Warn of periods in which far fewer claims had a payment than the other periods lead one to expect."""
    grid, (actual, usual) = segment.grid, payers_by_diagonal(segment)
    is_beyond_chance = actual < usual - _THIN_STANDARD_DEVIATIONS * np.sqrt(usual)
    thin = np.flatnonzero((actual < _THIN_SHARE * usual) & is_beyond_chance)
    if len(thin):
        yield (
            f"{segment.prefix}In the periods to {listing([grid.period_end(-int(back)) for back in thin[::-1]])}, only "
            f"{actual[thin].sum() / usual[thin].sum():.0%} of the usual number of claims had a payment. "
            "If records are missing there, they count as zeros and the reserve is wrong."
        )


def _ultimate_counts(grid: Grid, reported: Floats) -> Floats:
    """Estimate each origin's final number of claims, by a chain ladder on the counts reported by each age."""
    both = grid.observed[:, :-1] & grid.observed[:, 1:]
    links = link_sums(reported, both).links
    to_ultimate = np.append(np.cumprod(links[::-1])[::-1], 1.0)
    return np.asarray(reported[:, -1] * to_ultimate[grid.reached - 1])


def _sample_claims(segments: Sequence[Segment], covariates: Sequence[str]) -> _ClaimSample | None:
    """Take evenly spaced claims from every block. A triangle has none, and gives None."""
    stride = math.ceil(sum(segment.n_claims for segment in segments) / _SAMPLE_CLAIMS)
    chosen = slice(None, None, stride)
    outcomes = []
    values: dict[str, list[pl.Series]] = {name: [] for name in covariates}
    for segment in segments:
        places = []
        for block in segment.blocks or ():
            outcomes.append(_outcomes(block, chosen))
            places.append(np.arange(block.start, block.claims.stop, stride))
        for name in covariates if places else ():
            values[name].append(segment.covariates[name].gather(np.concatenate(places)))
    if not outcomes:
        return None
    return _ClaimSample(stacked(outcomes), {name: pl.concat(parts) for name, parts in values.items()})


def _outcomes(block: ClaimBlock, chosen: slice) -> Rows:
    """Summarise how each chosen claim developed. `last_payment_age` is -1 for a claim with no payment."""
    paid = block.paid[chosen]
    has_payment = np.diff(paid, axis=1, prepend=0.0) != 0
    columns = {
        "origin": np.full(len(paid), block.origin),
        "report_age": block.report_age[chosen],
        "first_paid": paid[:, 0],
        "last_payment_age": np.where(has_payment, np.arange(paid.shape[1]), -1).max(axis=1),
        **_movement_counts(paid),
    }
    if block.is_open is not None:
        columns["is_open"] = block.is_open[chosen, -1]
    if block.incurred is not None:
        rounding = 1e-9 * np.abs(block.incurred[chosen, 1:])
        columns["case_reserve_fell"] = (np.diff(block.incurred[chosen] - paid, axis=1) < -rounding).any(axis=1)
    return Rows(columns)


def _movement_counts(paid: Floats) -> dict[str, Floats]:
    """Count, for each row of amounts to date, how often the amount falls and how often its increment does.

    `changes` are the moves that follow a positive amount, and `falls` those that are downward. `increment_pairs` are
    the ages that follow a positive increment, and `increment_falls` those whose increment is smaller.
    `fallen` is the amount of those falls, and `peak` the highest amount to date.
    """
    increments = np.diff(paid, axis=1, prepend=0.0)
    earlier, later = increments[:, :-1], increments[:, 1:]
    is_change = (paid[:, :-1] > 0) & (later != 0)
    follows_increment = earlier > 0
    return {
        "changes": is_change.sum(axis=1),
        "falls": (is_change & (later < 0)).sum(axis=1),
        "fallen": -np.nansum(later.clip(max=0) * is_change, axis=1),
        "peak": np.nan_to_num(paid).max(axis=1),
        "increment_pairs": follows_increment.sum(axis=1),
        "increment_falls": (follows_increment & (later < earlier * (1 - _ROUNDING))).sum(axis=1),
    }


def _wrong_accumulation(
    records: StagedRecords, segments: Sequence[Segment], sample: _ClaimSample | None
) -> Iterator[str]:
    """Warn of increments that are read as amounts to date, or the reverse. A triangle is judged by its origins."""
    # Rows without an id are each a claim with one payment, so only their triangle can show it.
    if sample is None or (records.losses.layout == "transactions" and not records.losses.claim_id):
        n_ages = max(segment.grid.n_ages for segment in segments)
        counts = pl.DataFrame(_movement_counts(np.vstack([segment.with_ages(n_ages).paid for segment in segments])))
    else:
        counts = sample.outcomes
    is_dated = records.losses.layout in ("transactions", "snapshots")
    if records.losses.to_date:
        examined, falls = int(counts["changes"].sum()), int(counts["falls"].sum())
        if (
            examined >= (_LEAST_CASES if falls < examined else _LEAST_IF_UNANIMOUS)
            and falls > _MOST_FALLS_IF_CUMULATIVE * examined
            and counts["fallen"].to_numpy().sum() > _MOST_RECOVERED * counts["peak"].to_numpy().sum()
        ):
            remedy = 'layout = "transactions"' if is_dated else "cumulative = false"
            yield (
                f"{records.label}: paid is read as cumulative but looks incremental: "
                f"it falls in {falls:,} of {counted(examined, 'step')} examined. "
                f"If these are increments, set losses.{remedy}."
            )
    else:
        examined, falls = int(counts["increment_pairs"].sum()), int(counts["increment_falls"].sum())
        if (
            examined >= (_LEAST_CASES if falls else _LEAST_IF_UNANIMOUS)
            and falls < _FEWEST_FALLS_IF_INCREMENTAL * examined
        ):
            remedy = 'layout = "snapshots"' if is_dated else "cumulative = true"
            if is_dated and not records.losses.claim_id:
                remedy += ' with a claim_id, or "triangle" with cumulative = true'
            yield (
                f"{records.label}: paid is read as incremental but looks cumulative: "
                f"it falls in only {falls:,} of {counted(examined, 'step')} examined. "
                f"If these are amounts to date, set losses.{remedy}."
            )


def _sign_of_hindsight(values: pl.Series, outcomes: pl.DataFrame) -> str | None:
    """Say why a covariate seems to record how the claim turned out, if it does."""
    if _blank_reveals_status(values, outcomes):
        return "whether it is blank tells whether the claim is still open"
    if _value_reveals_last_payment(values, outcomes):
        return "it all but fixes the age of the claim's last payment"
    if _AFTER_THE_FACT.search(values.name):
        return "its name suggests so"
    return None


def _blank_reveals_status(values: pl.Series, outcomes: pl.DataFrame) -> bool:
    """Detect a column, such as a cause of closure, that is filled in only when a claim closes."""
    is_blank = values.cast(pl.String) == MISSING if isinstance(values.dtype, pl.Enum) else values.is_null()
    if "is_open" not in outcomes.columns or not _LEAST_CASES <= int(is_blank.sum()) <= len(values) - _LEAST_CASES:
        return False
    return abs(_correlation(is_blank.to_numpy(), outcomes["is_open"].to_numpy())) > _BLANK_REVEALS_STATUS


def _value_reveals_last_payment(values: pl.Series, outcomes: pl.DataFrame) -> bool:
    """Detect a number, such as a duration, whose rank within an origin follows that of the last payment's age."""
    paid_claims = outcomes.with_columns(value=values).filter(
        pl.col("last_payment_age") >= 0, pl.col("value").is_not_null()
    )
    if len(paid_claims) < _LEAST_CASES_TO_CORRELATE or isinstance(values.dtype, pl.Enum):
        return False
    centred_ranks = pl.col("value", "last_payment_age", "report_age").rank() / (pl.len() + 1) - 0.5
    value, last_payment, report = paid_claims.select(centred_ranks.over("origin")).to_numpy().T
    # A covariate may well go with a late report. That excuse is void where claims count as reported when paid.
    is_reported_when_paid = np.array_equal(last_payment, report) and values.name != REPORT_LAG
    explained_by_report = 0.0 if is_reported_when_paid else abs(_correlation(value, report))
    return abs(_correlation(value, last_payment)) > max(_VALUE_REVEALS_LAST_PAYMENT, explained_by_report)


def _correlation(first: Floats, second: Floats) -> float:
    """Return Pearson's correlation, or 0 where either side is constant."""
    return float(np.corrcoef(first, second)[0, 1]) if first.std() and second.std() else 0.0
