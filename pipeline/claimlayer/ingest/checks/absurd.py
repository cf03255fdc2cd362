"""Finds the signs that data which reads cleanly cannot mean what the study says.

Unlike the doubts in `plausibility`, each is so strong that a reserve would be nonsense. The Book is still made, so that
it can be looked at, but nothing is fitted on it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.ingest.checks.plausibility import payers_by_diagonal
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Floats
from claimlayer.periods import MONTHS
from claimlayer.study.editing import spelled
from claimlayer.study.study import Study

_FEWEST_RECORDS = 10  # with fewer, any pattern may be chance
_FEWEST_PERIODS = 3  # origins, or months of accidents
_FEWEST_MISSING = 20  # payments that a period should have had; chance leaves none once in 500 million times
_SAMPLED_CLAIMS = 5_000
_DAYS_A_MONTH = 365.25 / 12
_TIME_UNITS = {"days": 1.0, "months": _DAYS_A_MONTH, "quarters": 3 * _DAYS_A_MONTH, "years": 12 * _DAYS_A_MONTH}
_EXCEL_DAYS_TO_1970 = 25_569
_NAMED_AS_MONEY = re.compile(r"(?i)paid|loss|amount|value")
# An incurred amount to date is seldom below what has been paid, and on a developed claim seldom many times that.
_LEAST_OF_PAID, _MOST_OF_PAID, _NEARLY_ALL = 0.95, 3.0, 0.95


def absurdities(stages: Stages, records: StagedRecords, segments: Sequence[Segment]) -> Iterator[str]:
    """Yield each such sign that the records or the claims show."""
    losses = records.losses
    if len(losses.paid) == 1 and (kind := _kind_of_time(stages.select_frame("marts/some_payments"), records)):
        yield (
            f"{records.label}: {losses.paid[0]!r} is read as the amounts paid, but it holds {kind}, which follow the "
            "rows' own dates. Put the column of amounts in losses.paid."
        )
    if losses.layout == "transactions" and losses.incurred and losses.claim_id:
        stages.set(sample_stride=math.ceil(sum(segment.n_claims for segment in segments) / _SAMPLED_CLAIMS))
        incurred, paid = stages.select_frame("marts/running_amounts").to_numpy().T
        if len(paid) >= _FEWEST_RECORDS and _are_to_date(incurred, paid):
            yield (
                f"{records.label}: {losses.incurred[0]!r} is added up as changes, but each value is already all that "
                "the claim has incurred. Give its changes, or leave losses.incurred out."
            )
    for segment in segments if len(segments) > 1 else ():
        if stop := _stop_of_payments(segment):
            yield (
                f"Segment {segment.name}: its payments stop at {stop}, while the other segments' go on. If its data "
                "ends there, that would be taken for a book that has stopped paying. Leave it out with losses.where, "
                "and value it alone at that date."
            )


def _kind_of_time(payments: pl.DataFrame, records: StagedRecords) -> str | None:
    """Say what the amounts are, if they are dates, or the time since the accident or since any one day."""
    is_triangle = records.losses.layout == "triangle"
    if len(payments) < _FEWEST_RECORDS or (is_triangle and _NAMED_AS_MONEY.search(records.losses.paid[0])):
        return None
    accident, day, paid = payments.cast(pl.Float64).to_numpy().T
    if len(np.unique(paid)) <= _FEWEST_PERIODS or not day.std():
        return None
    is_near_as_serial = (paid - _EXCEL_DAYS_TO_1970 >= accident - 366) & (paid - _EXCEL_DAYS_TO_1970 <= day + 3653)
    is_near_as_digits = np.abs(paid // 10_000 - 1970 - (accident + day) / 2 / 365.25) <= (day - accident) / 365 + 10
    if (is_near_as_serial.all() or is_near_as_digits.all()) and np.corrcoef(paid, day)[0, 1] > 1 / 2:
        return "dates"
    # A date that is given as its period may lie anywhere in it. A triangle's cells lie at the period's end.
    date_slack = 0 if is_triangle else records.period_months * _DAYS_A_MONTH
    accident_slack = 0 if is_triangle else records.months_of("accident_date") * _DAYS_A_MONTH
    for name, unit in _TIME_UNITS.items():
        for start, slack in ((0.0, date_slack), (accident, date_slack + accident_slack)):
            allowed = slack + (unit if not is_triangle and not slack else 0) + 4  # days: rounding, and uneven months
            if np.ptp(paid * unit - (day - start)) <= allowed < np.ptp(paid * unit) / 2:
                return f"times in {name}"
    return None


def _are_to_date(incurred: Floats, paid_to_date: Floats) -> bool:
    """Say whether what was taken for late changes in incurred losses are each as large as all that has been paid."""
    multiples = incurred / paid_to_date
    return bool((multiples >= _LEAST_OF_PAID).mean() >= _NEARLY_ALL and np.median(multiples) <= _MOST_OF_PAID)


def twice_accumulated_triangles(study: Study, segments: Sequence[Segment]) -> str | None:
    """For triangles whose incurred losses were read as increments: say so if they were to date already."""
    with_paid = [segment for segment in segments if segment.incurred is not None and segment.has_paid]
    if not with_paid:
        return None
    changes = np.concatenate([np.diff(np.asarray(one.incurred), axis=1)[:, 1:].ravel() for one in with_paid])
    paid = np.concatenate([one.paid[:, 2:].ravel() for one in with_paid])
    is_compared = (paid > 0) & ~np.isnan(changes)
    if is_compared.sum() < _FEWEST_PERIODS or not _are_to_date(changes[is_compared], paid[is_compared]):
        return None
    remedy = "Set incurred.cumulative = true."
    if len(study.losses.incurred) == 1:
        columns = spelled(study.losses.incurred[0])
        remedy = f"In place of losses.incurred, set incurred.columns = {columns} and incurred.cumulative = true."
    elif study.losses.incurred:
        remedy = "List its columns in incurred.columns in place of losses.incurred, and set incurred.cumulative = true."
    return f"The incurred losses are added up as increments, but they are amounts to date already. {remedy}"


def _stop_of_payments(segment: Segment) -> date | None:
    """The end of the last period with a payment, if the claims have had none since and should have had many."""
    grid = segment.grid
    has_moved = np.nan_to_num(np.diff(segment.paid, axis=1, prepend=0.0)) != 0
    if segment.blocks is None or not has_moved.any() or has_moved[grid.periods_ahead == 0].any():
        return None
    last = int(grid.periods_ahead[has_moved].max())
    _, usual = payers_by_diagonal(segment)
    return grid.period_end(last) if usual[:-last].sum() >= _FEWEST_MISSING else None


def lack_of_development(stages: Stages, records: StagedRecords, segments: Sequence[Segment]) -> Iterator[str]:
    """Yield the cause, if the data shows no development only because of how it is dated or divided."""
    origins: set[str] = set()
    for segment in segments:
        if len(origins) < _FEWEST_PERIODS:
            origins.update(segment.grid.origins[origin] for origin in _with_losses(segment))
    is_one_origin = len(origins) == 1
    if records.n_age_columns or not (is_one_origin or all(map(_is_all_in_first_age, segments))):
        return
    n_records, n_months, n_later = stages.select_row("marts/spread_of_dates")
    calendar, losses = segments[0].grid.calendar, records.losses
    months = max(records.months_of("accident_date"), records.period_months, 1)
    finer = next((name for name, length in MONTHS.items() if length == months < calendar.origin_months), None)
    has_finer_calendar = finer and n_months >= _FEWEST_PERIODS and n_later and n_records >= _FEWEST_RECORDS
    no_reserve = "so no development can be seen, and the reserve would be 0"
    if is_one_origin and has_finer_calendar:
        yield f'{records.label}: every accident is in one origin, {no_reserve}. Set calendar.origin = "{finer}".'
    elif len(origins) >= _FEWEST_PERIODS and _has_no_later_record(records, segments, n_records):
        column = losses.date or losses.age
        remedy = (
            f'Set calendar.origin = "{finer}"' if has_finer_calendar else f"Check that {column!r} dates the amounts"
        )
        yield (
            f"{records.label}: every payment is in its origin's first age, {no_reserve}. {remedy}, or give the "
            "development in model.factors."
        )


def _with_losses(segment: Segment) -> list[int]:
    return [int(origin) for origin in np.flatnonzero(np.nan_to_num(segment.losses).any(axis=1))]


def _is_all_in_first_age(segment: Segment) -> bool:
    measures = [segment.paid] if segment.incurred is None else [segment.paid, segment.incurred]
    return not any(np.nan_to_num(np.diff(amounts, axis=1)).any() for amounts in measures)


def _has_no_later_record(records: StagedRecords, segments: Sequence[Segment], n_records: int) -> bool:
    """Amounts that are stated again unchanged do show that nothing develops. So do a few payments, by chance."""
    if records.losses.layout == "triangle":
        return all(segment.grid.n_ages == 1 for segment in segments)
    return records.losses.layout == "transactions" and n_records >= _FEWEST_RECORDS
