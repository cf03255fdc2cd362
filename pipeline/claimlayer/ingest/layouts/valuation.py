"""Chooses the valuation date and the start of history, and checks that the data fills every diagonal between them.

A diagonal that the data covers only in part looks like a period of low payments, and biases the reserve without any
other sign. `days`, in many of these functions, is the frame from `kept_days`.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import polars as pl

from claimlayer.errors import GraveWarning, InputError, counted, listing
from claimlayer.ingest.layouts.claim_blocks import ClaimPlacement
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.parsing.date_columns import lone_placeholders
from claimlayer.ingest.stages import Stages
from claimlayer.periods import Calendar, Grid, is_month_end, month_end, month_of, month_start
from claimlayer.study.study import Study, span_of

_SIGNIFICANT_COUNT = 10  # records that should be there and are not: chance does that once in 20,000 times
_SUGGESTIVE_COUNT = 5  # once in 150 times, which is enough to choose a default but not to refuse the data
_LONG_GAP = timedelta(days=3653)  # ten years without a record are more likely a mistyped year
_DAYS_A_MONTH = 365.25 / 12
_ANY_MONTH_END = 31  # as the valuation's day, it makes every evaluation date a month's last day
_QUIET_DAYS = 7  # a weekend and a holiday may pass without a record
_LENGTH_SLACK_DAYS = 2  # by which a real period may differ from the average length
_NEGLIGIBLE_SHORTFALL = 0.1  # of a development period; a last diagonal short by less gets only a warning
_LOSS_RUN_SHARE = 0.3  # of the claims so far that a loss run lists; a log of changes lists far fewer on any one day
_SMALL_RUN_SHARE = 0.75  # the same, for a handful of claims, of which a log may well list a third
_LOSS_RUN_SLACK = 0.3  # of a development period, by which a loss run may miss its evaluation date
_LOSS_RUN_SPACING = (0.7, 1.3)  # in development periods: one, give or take that slack


def kept_days(stages: Stages, label: str) -> pl.DataFrame:
    """Return each date that has a record, in order, with the columns of `marts/kept_days`. There must be one."""
    days = stages.select_frame("marts/kept_days")
    if stages.stated_valuation and len(days) > 1:  # a date that stands for none does not say how far the data reaches
        days = days.remove(
            pl.col("date").is_in(lone_placeholders(set(days["date"]))), pl.col("date") > stages.stated_valuation
        )
    if days.is_empty():
        stages.stop_on_faults()
        (is_cut,) = stages.select_row("marts/any_before_history")
        cause = "every origin began before history_start" if is_cut else "no row has both a date and an amount"
        raise InputError(f"{label}: {cause}.")
    return days


def choose_valuation(stages: Stages, study: Study, records: StagedRecords, days: pl.DataFrame) -> date:
    """Take the study's date, or else the end of the data's last period, and bind it for the stages."""
    calendar = study.calendar.resolve()
    valuation = stages.stated_valuation or _default_valuation(stages, calendar, records, days)
    _check_periods_fit(stages, calendar, records, valuation)
    day = _ANY_MONTH_END if is_month_end(valuation) else valuation.day
    stages.set(valuation_date=valuation, valuation_month=month_of(valuation), valuation_day=day)
    return valuation


def end_of_data(calendar: Calendar, records: StagedRecords, days: pl.DataFrame) -> date:
    """Return the end of the last record's period or, if the records plainly stop sooner, of its month or day."""
    last: date = days["date"][-1]
    period_end, last_month_end = calendar.period_end(last), month_end(month_of(last))
    if records.period_months:
        return last
    if records.losses.layout == "triangle":
        return period_end if marks_periods(calendar, days["date"].to_list()) else last_month_end
    if _records_missing_before(calendar, days, period_end) < _SUGGESTIVE_COUNT:
        return period_end
    monthly = Calendar(origin_months=1, development_months=1)
    if _records_missing_before(monthly, days, last_month_end) < _SUGGESTIVE_COUNT:
        return last_month_end
    return last


def _default_valuation(stages: Stages, calendar: Calendar, records: StagedRecords, days: pl.DataFrame) -> date:
    """Value the book where its data ends, and warn if that may not be what the user meant."""
    dates = days["date"].to_list()
    last: date = dates[-1]
    for earlier, later in pairwise(dates):
        if later - earlier > _LONG_GAP:
            raise InputError(
                *stages.faults,
                f"{records.label}: there is no record between {earlier} and {later}. Look for a mistyped year, "
                "or set valuation_date.",
            )
    end = end_of_data(calendar, records, days)
    if end < calendar.period_end(last) and not records.period_months and records.losses.layout != "triangle":
        stages.warnings.append(
            f"The records stop on {last}, short of the period's end, so the book is valued at {end}. "
            "Set valuation_date to say."
        )
    last_accident = days["last_accident"].max()
    if isinstance(last_accident, date) and calendar.origin_of(end) > calendar.origin_of(last_accident):
        stages.warnings.append(
            f"The book is valued at {end}, where the data ends, but its last origin with claims is "
            f"{calendar.label(calendar.origin_of(last_accident))}. If the file holds later development, "
            "set valuation_date."
        )
    return end


def marks_periods(calendar: Calendar, dates: list[date]) -> bool:
    """Say whether every date is the first day of a development period, and so stands for that period."""
    return all(day.day == 1 and (month_of(day) - calendar.shift) % calendar.development_months == 0 for day in dates)


def _records_missing_before(calendar: Calendar, days: pl.DataFrame, end: date) -> float:
    """Estimate how many records should lie in the gap between the last record and `end`.

    Earlier periods give the ratio of the records in a like gap at their end to those before it. That ratio scales the
    last period's records, so a book that is always quiet in December is not taken to stop in November.
    """
    length = calendar.development_months * _DAYS_A_MONTH
    shortest_length = length - _LENGTH_SLACK_DAYS
    days_to_end = (end - pl.col("date")).dt.total_days()
    gap = (end - days["date"][-1]).days
    if gap <= _QUIET_DAYS:
        return 0.0
    if gap >= shortest_length:  # a whole period is empty, and should have had as many as the one before the gap
        return float(days.filter(days_to_end < gap + length)["records"].sum())
    earlier_periods = days.filter(days_to_end >= shortest_length)
    is_in_like_gap = (days_to_end + _LENGTH_SLACK_DAYS) % length < gap - _LENGTH_SLACK_DAYS
    n_late = int(earlier_periods.filter(is_in_like_gap)["records"].sum())
    n_early = int(earlier_periods["records"].sum()) - n_late
    n_in_last_period = float(days.filter(days_to_end < shortest_length)["records"].sum())
    return n_in_last_period * n_late / max(n_early, 1)


def _check_periods_fit(stages: Stages, calendar: Calendar, records: StagedRecords, valuation: date) -> None:
    """Refuse data that is dated by periods, where the calendar or the valuation date would have to split one."""
    step, label = calendar.development_months, records.label
    limits = {"accident_date": calendar.origin_months, "report_date": step, "date": step}
    for key, limit in limits.items():
        if (months := records.months_of(key)) > limit:
            stages.faults.append(
                f"{label}: {key} holds periods of {months} months, which cannot be split into the calendar's "
                f"periods of {limit}. Give dates, or choose longer periods under [calendar]."
            )
    months = max(records.period_months, records.months_of("report_date"))
    offset = month_of(valuation) + 1 - calendar.shift - records.first_age
    if months and (offset % months or not is_month_end(valuation)):
        last_end = month_end(month_of(valuation) - (offset % months or months))
        age = (month_of(valuation) - calendar.shift) % step + 1
        remedy = f"Value at {last_end}, check calendar.year_end_month"
        if records.n_age_columns:
            remedy += f", or, if the ages are {age}, {age + step}, ... months, set losses.first_age = {age}"
        raise InputError(
            *stages.faults,
            f"{label} gives only whole periods, and valuation_date {valuation} falls inside one, "
            f"so the last diagonal would be short. {remedy}.",
        )


def check_last_diagonal(stages: Stages, records: StagedRecords, grid: Grid, days: pl.DataFrame) -> None:
    """Refuse a live book whose records stop well before the valuation date. One in run-off gets a warning."""
    last, calendar = days["date"][-1], grid.calendar
    if last >= grid.valuation_date:
        return
    if records.n_age_columns:
        if grid.elapsed[-1] > records.n_age_columns:  # even the last origin is older than the last column
            return
    elif _records_missing_before(calendar, days, grid.valuation_date) < _SIGNIFICANT_COUNT:
        return
    last_accident = days["last_accident"].max()
    is_live = isinstance(last_accident, date) and calendar.origin_of(last_accident) >= calendar.origin_of(last)
    is_short = (grid.valuation_date - last).days > _NEGLIGIBLE_SHORTFALL * calendar.development_months * _DAYS_A_MONTH
    message = (
        f"{records.label}: the records stop on {last}, before valuation_date {grid.valuation_date}, "
        "so the last diagonal is short and the reserve would be too low. Value at the date that the data reaches."
    )
    if is_live and is_short:
        stages.faults.append(message)
    else:
        stages.warnings.append(message)


def _evaluation_dates(grid: Grid) -> list[date]:
    """List the end of every diagonal, from the first origin's first to the valuation date."""
    return [grid.period_end(ahead) for ahead in range(1 - int(grid.elapsed[0]), 1)]


def loss_run_dates(stages: Stages) -> list[date]:
    """Return the snapshot dates if they are loss runs, which each list much of the book, and otherwise none."""
    runs = stages.select_frame("marts/loss_runs")
    share = runs.select((pl.col("held") / pl.col("recorded")).median()).item()
    if share and share >= _LOSS_RUN_SHARE and runs["held"][-1] >= _SIGNIFICANT_COUNT:
        return runs["date"].to_list()
    return []


def last_small_loss_run(stages: Stages) -> date | None:
    """Return the last snapshot date of a book too small for `loss_run_dates`, if each lists nearly all of it."""
    runs = stages.select_frame("marts/loss_runs")
    share = runs.select((pl.col("held") / pl.col("recorded")).median()).item()
    return runs["date"][-1] if share and share >= _SMALL_RUN_SHARE else None


def check_loss_runs(stages: Stages, label: str, grid: Grid, runs: list[date]) -> None:
    """Check that each period has a loss run near its end, since values are carried forward between runs."""
    ends = [end for end in _evaluation_dates(grid) if end >= runs[0]]
    used = [max(run for run in runs if run <= end) for end in ends]
    length = grid.calendar.development_months * _DAYS_A_MONTH
    remedy = "Value at the date of a loss run, with a development period as long as the gap between runs."
    shortest, longest = _LOSS_RUN_SPACING
    if len(used) > 1 and not shortest <= (used[-1] - used[-2]).days / length <= longest:
        stages.faults.append(
            f"{label}: the last diagonal would run from the loss run of {used[-2]} to that of {used[-1]}, "
            f"which is not one development period. {remedy}"
        )
    elif stale := [end for end, run in zip(ends, used, strict=True) if (end - run).days > _LOSS_RUN_SLACK * length]:
        stages.warnings.append(
            f"{label}: there is no loss run near {listing(stale)}. Older values are carried forward, so those "
            f"diagonals hold less than their ages say. {remedy}"
        )


def find_history_start(
    stages: Stages, study: Study, records: StagedRecords, grid: Grid, days: pl.DataFrame
) -> date | None:
    """Return the first date on which amounts to date are known, if that is later than the first origin's start.

    The study may say. Otherwise a late start is inferred from claims whose accident came long before the first record.
    Increments cannot be repaired by knowing the date, so for them there is only a warning.
    """
    losses = records.losses
    if study.history_start:
        start = span_of(study, study.history_start, "history_start")[0]
        return start if losses.to_date or losses.opening_balances else None
    first: date = days["date"][0]
    unseen = [end for end in _evaluation_dates(grid) if end < first]
    if records.n_age_columns or not unseen:
        return None
    stages.set(first_record=first, before_history=unseen[-1])
    (n_older,) = stages.select_row("marts/older_than_history")
    n_known_dates = (days["date"] <= grid.valuation_date).sum()
    are_loss_runs = losses.to_date and (n_known_dates <= grid.elapsed[0] or loss_run_dates(stages))
    # A loss run lists every claim, so one old claim shows that earlier runs are missing. Elsewhere it may be slow.
    if n_older < (1 if are_loss_runs else _SIGNIFICANT_COUNT):
        return None
    finding = (
        f"{records.label}: history seems to start late. The first record is dated {first}, yet "
        f"{counted(n_older, 'claim')} had their accident long before."
    )
    if losses.to_date:
        stages.warnings.append(
            f"{finding} Earlier ages are taken as unobserved, not as zeros. Set history_start to say."
        )
        return first
    stages.warnings.append(
        GraveWarning(
            f"{finding} If earlier payments are missing, the early ages count as zeros and the reserve is too high. "
            f"Set history_start = {month_start(month_of(first))}, "
            "with losses.opening_balances = true if the first rows are balances."
        )
    )
    return None


def later_history_starts(
    stages: Stages, records: StagedRecords, placement: ClaimPlacement, names: Sequence[str]
) -> dict[int, date]:
    """Find the segments that join the loss runs late with old claims, as a book taken over does, and their dates.

    Their earlier ages are unobserved. Taken as zeros, they would give links that no claim ever went through.
    """
    if records.losses.layout != "snapshots" or len(names) == 1:
        return {}
    grid, starts = placement.grid, {}
    claims = stages.select_frame("marts/claim_dates")[placement.order]
    known = claims.with_columns(segment=placement.segment).filter(pl.col("first_date") <= grid.valuation_date)
    seen_ends = [end for end in _evaluation_dates(grid) if end >= (grid.history_start or date.min)]
    for (number,), segment_claims in known.partition_by("segment", as_dict=True).items():
        first = segment_claims["first_date"].sort()[0]
        unseen = [end for end in seen_ends if end < first]
        n_older = int((segment_claims["accident_date"] <= unseen[-1]).sum()) if unseen else 0
        if n_older >= _SIGNIFICANT_COUNT:
            starts[number] = first
            stages.warnings.append(
                f"Segment {names[number]}: history seems to start late. Its first record is dated {first}, yet "
                f"{counted(n_older, 'claim')} had their accident in earlier periods. Those ages are taken as "
                "unobserved, not as zeros."
            )
    return starts
