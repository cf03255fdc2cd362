"""The valuation date, and whether the data fills every diagonal up to it."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import polars as pl

from claimlayer.errors import InputError, counted, listing
from claimlayer.ingest.layouts.claim_blocks import Placing
from claimlayer.ingest.layouts.records import Records
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Calendar, Grid, is_month_end, month_end, month_of, month_start
from claimlayer.study.study import Study, span_of

_TELLING = 10  # records that should be there and are not: chance does that once in 20,000 times
_LONG_GAP = timedelta(days=3653)
_DAYS_A_MONTH = 365.25 / 12


def kept_days(stages: Stages, label: str) -> pl.DataFrame:
    """Each date that has a record, with its count."""
    days = stages.frame("from record_days where left_out is null and date is not null and records > 0 order by date")
    if days.is_empty():
        is_cut = stages.run("from record_days where left_out like '%history_start%'")
        cause = "every origin began before history_start" if is_cut else "no row has both a date and an amount"
        raise InputError(*stages.faults or [f"{label}: {cause}."])
    return days


def choose_valuation(stages: Stages, study: Study, records: Records, days: pl.DataFrame) -> date:
    """The study's date, or the end of the data's last period; and bind it for the stages."""
    calendar = study.calendar.resolve()
    if study.valuation_date:
        valuation = span_of(study, study.valuation_date, "valuation_date")[1]
    else:
        valuation = _default_valuation(stages, calendar, records, days)
    _check_periods_fit(stages, calendar, records, valuation)
    day = 31 if is_month_end(valuation) else valuation.day
    stages.set(valuation_date=valuation, valuation_month=month_of(valuation), valuation_day=day)
    return valuation


def end_of_data(calendar: Calendar, records: Records, days: pl.DataFrame) -> date:
    """The end of the last record's period, unless the records plainly stop before it."""
    last: date = days["date"][-1]
    end, month = calendar.period_end(last), month_end(month_of(last))
    if records.dated_by_period:
        return last
    if records.losses.layout == "triangle":
        return end if marks_periods(calendar, days["date"].to_list()) else month
    if _missing_before(calendar, days, end) < _TELLING / 2:
        return end
    return month if _missing_before(Calendar(1, 1), days, month) < _TELLING / 2 else last


def _default_valuation(stages: Stages, calendar: Calendar, records: Records, days: pl.DataFrame) -> date:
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
    if end < calendar.period_end(last) and not records.dated_by_period and records.losses.layout != "triangle":
        stages.warnings.append(
            f"The records stop on {last}, short of the period's end, so the book is valued at {end}. Set "
            "valuation_date to say."
        )
    last_accident = days["last_accident"].max()
    if isinstance(last_accident, date) and calendar.origin_of(end) > calendar.origin_of(last_accident):
        stages.warnings.append(
            f"The book is valued at {end}, where the data ends, but its last origin with claims is "
            f"{calendar.label(calendar.origin_of(last_accident))}. If the file holds later development, set "
            "valuation_date."
        )
    return end


def marks_periods(calendar: Calendar, dates: list[date]) -> bool:
    """Whether every date is the first day of a development period, and so stands for that period."""
    return all(day.day == 1 and (month_of(day) - calendar.shift) % calendar.development_months == 0 for day in dates)


def _missing_before(calendar: Calendar, days: pl.DataFrame, end: date) -> float:
    """How many records earlier periods lead one to expect between the last record and `end`."""
    length = calendar.development_months * _DAYS_A_MONTH
    before_end = (end - pl.col("date")).dt.total_days()
    gap = (end - days["date"][-1]).days
    if gap <= 7:  # a weekend and a holiday
        return 0.0
    if gap >= length - 2:
        return float(days.filter(before_end < gap + length)["records"].sum())
    earlier = days.filter(before_end >= length - 2)
    late = int(earlier.filter((before_end + 2) % length < gap - 2)["records"].sum())
    early = int(earlier["records"].sum()) - late
    return float(days.filter(before_end < length - 2)["records"].sum()) * late / max(early, 1)


def _check_periods_fit(stages: Stages, calendar: Calendar, records: Records, valuation: date) -> None:
    step, label = calendar.development_months, records.label
    limits = {"accident_date": calendar.origin_months, "report_date": step, "date": step}
    for key, limit in limits.items():
        if (months := records.months_of(key)) > limit:
            stages.faults.append(
                f"{label}: {key} holds periods of {months} months, which cannot be split into the calendar's "
                f"periods of {limit}. Give dates, or choose longer periods under [calendar]."
            )
    months = max(records.dated_by_period, records.months_of("report_date"))
    offset = month_of(valuation) + 1 - calendar.shift - records.first_age
    if months and (offset % months or not is_month_end(valuation)):
        last_end = month_end(month_of(valuation) - (offset % months or months))
        age = (month_of(valuation) - calendar.shift) % step + 1
        by_age = f", or, if the ages are {age}, {age + step}, ... months, set losses.first_age = {age}"
        raise InputError(
            *stages.faults,
            f"{label} gives only whole periods, and valuation_date {valuation} falls inside one, so the last diagonal "
            f"would be short. Value at {last_end}, check calendar.year_end_month{by_age if records.n_columns else ''}.",
        )


def check_last_diagonal(stages: Stages, records: Records, grid: Grid, days: pl.DataFrame) -> None:
    """Refuse a live book whose records stop well before the valuation date."""
    last, calendar = days["date"][-1], grid.calendar
    if last >= grid.valuation_date:
        return
    if not records.n_columns and _missing_before(calendar, days, grid.valuation_date) < _TELLING:
        return
    if records.n_columns and grid.elapsed[-1] > records.n_columns:
        return
    last_accident = days["last_accident"].max()
    is_live = isinstance(last_accident, date) and calendar.origin_of(last_accident) >= calendar.origin_of(last)
    is_short = (grid.valuation_date - last).days > 0.1 * calendar.development_months * _DAYS_A_MONTH
    (stages.faults if is_live and is_short else stages.warnings).append(
        f"{records.label}: the records stop on {last}, before valuation_date {grid.valuation_date}, so the last "
        "diagonal is short and the reserve would be too low. Value at the date that the data reaches."
    )


def loss_run_dates(stages: Stages) -> list[date]:
    """The snapshot dates, where they are loss runs that each list much of the book; otherwise none."""
    runs = stages.frame(sql_of("marts/loss_runs"))
    share = runs.select((pl.col("held") / pl.col("recorded")).median()).item()
    return runs["date"].to_list() if share and share >= 0.3 and runs["held"][-1] >= _TELLING else []


def check_loss_runs(stages: Stages, label: str, grid: Grid, runs: list[date]) -> None:
    """Values are carried forward between loss runs, which is sound only if each period has one."""
    ends = [end for ahead in range(1 - int(grid.elapsed[0]), 1) if (end := grid.period_end(ahead)) >= runs[0]]
    used = [max(run for run in runs if run <= end) for end in ends]
    length = grid.calendar.development_months * _DAYS_A_MONTH
    remedy = "Value at the date of a loss run, with a development period as long as the gap between runs."
    if len(used) > 1 and not 0.7 <= (used[-1] - used[-2]).days / length <= 1.3:
        stages.faults.append(
            f"{label}: the last diagonal would run from the loss run of {used[-2]} to that of {used[-1]}, "
            f"which is not one development period. {remedy}"
        )
    elif stale := [end for end, run in zip(ends, used, strict=True) if (end - run).days > 0.3 * length]:
        stages.warnings.append(
            f"{label}: there is no loss run near {listing(stale)}. Older values are carried forward, so those "
            f"diagonals hold less than their ages say. {remedy}"
        )


def history_start(stages: Stages, study: Study, records: Records, grid: Grid, days: pl.DataFrame) -> date | None:
    """The first date on which amounts to date are known, if that is later than the first origin's start."""
    losses = records.losses
    if study.history_start:
        start = span_of(study, study.history_start, "history_start")[0]
        return start if losses.to_date or losses.opening_balances else None
    first: date = days["date"][0]
    unseen = [end for ahead in range(1 - int(grid.elapsed[0]), 1) if (end := grid.period_end(ahead)) < first]
    if records.n_columns or not unseen:
        return None
    stages.set(first_record=first, before_history=unseen[-1])
    (older,) = stages.row(sql_of("marts/older_than_history"))
    are_runs = losses.to_date and (
        (days["date"] <= grid.valuation_date).sum() <= grid.elapsed[0] or loss_run_dates(stages)
    )
    if older < (1 if are_runs else _TELLING):
        return None
    finding = (
        f"{records.label}: history seems to start late. The first record is dated {first}, yet "
        f"{counted(older, 'claim')} had their accident long before."
    )
    if losses.to_date:
        stages.warnings.append(
            f"{finding} Earlier ages are taken as unobserved, not as zeros. Set history_start to say."
        )
        return first
    stages.warnings.append(
        f"{finding} If earlier payments are missing, the early ages count as zeros and the reserve is too high. Set "
        f"history_start = {month_start(month_of(first))}, with losses.opening_balances = true if the first rows are "
        "balances."
    )
    return None


def later_history_starts(stages: Stages, records: Records, placing: Placing, names: Sequence[str]) -> dict[int, date]:
    """The segments that join the loss runs late with old claims, as a book taken over does, and the date of each.

    Their earlier ages are unobserved. Taken as zeros, they would give links that no claim ever went through.
    """
    if records.losses.layout != "snapshots" or len(names) == 1:
        return {}
    grid, starts = placing.grid, {}
    claims = stages.frame("select accident_date, first_date from claims")[placing.order]
    known = claims.with_columns(segment=placing.segment).filter(pl.col("first_date") <= grid.valuation_date)
    ends = [grid.period_end(ahead) for ahead in range(1 - int(grid.elapsed[0]), 1)]
    seen_ends = [end for end in ends if end >= (grid.history_start or date.min)]
    for (number,), dated in known.partition_by("segment", as_dict=True).items():
        first = dated["first_date"].sort()[0]
        unseen = [end for end in seen_ends if end < first]
        n_older = int((dated["accident_date"] <= unseen[-1]).sum()) if unseen else 0
        if n_older >= _TELLING:
            starts[number] = first
            stages.warnings.append(
                f"Segment {names[number]}: history seems to start late. Its first record is dated {first}, yet "
                f"{counted(n_older, 'claim')} had their accident in earlier periods. Those ages are taken as "
                "unobserved, not as zeros."
            )
    return starts
