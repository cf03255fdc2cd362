"""The triangle layout: from staged records to segments that have cells and no claims."""

from __future__ import annotations

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.errors import InputError, counted, listing
from claimlayer.ingest.attributes import type_attributes
from claimlayer.ingest.book import Segment, latest_age_of, latest_of
from claimlayer.ingest.checks import run_check
from claimlayer.ingest.controls import control_totals
from claimlayer.ingest.exposure import premium_of, read_policies
from claimlayer.ingest.records import Records
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.ingest.valuation import marks_periods
from claimlayer.periods import Calendar, Grid, month_end, month_of
from claimlayer.study.study import Study, span_of


def read_cells(stages: Stages, study: Study, records: Records, valuation: date) -> tuple[list[Segment], pl.DataFrame]:
    """The segments and the control totals."""
    run_check(stages, "faulty_records", records.locate, silent=("blank_paid",), tolerated=("blank_incurred",))
    stages.stop_on_faults()
    cells = stages.frame(sql_of("marts/cells"))
    if cells.is_empty():
        raise InputError(f"{records.label}: no cell is dated by valuation_date {valuation}.")
    grid, cells = _placed(study, records, cells, valuation)
    attributes = type_attributes(stages, study, records, cells, read_policies(stages, study, grid, records.columns))
    cells = cells.with_columns(segment=attributes.segment)
    _check_repeats(stages, records, cells)
    stages.stop_on_faults()

    earned = 1.0 if study.calendar.last_origin == "whole" else grid.elapsed_share
    segments, gaps = [], []
    book = dict.fromkeys(records.measures, 0.0)
    for (number,), own in sorted(cells.partition_by("segment", as_dict=True).items()):
        name, found = attributes.names[number], attributes.policies_of(number)
        sums = {measure: _cumulative(records, grid, own, measure) for measure in records.measures}
        book = {measure: book[measure] + latest_of(sums[measure]).sum() for measure in book}
        incurred = sums["paid"] + sums["case_reserve"] if "case_reserve" in sums else sums.get("incurred")
        premium = premium_of(study, grid, found[0]) if found else _premium(grid, own)
        segments.append(Segment(name, grid, study.basis, sums["paid"], incurred, premium, earned))
        gaps += _gaps(grid, name, own)
    _warn_of_gaps(stages, records, gaps, segments)
    if grid.short_months:
        stages.warnings.append(
            f"The last diagonal is {grid.short_months} months short, and its increments are scaled up as if payments "
            "were even through the period."
        )
    controls = [
        control_totals(stages, measure, book[measure], standing=_standing(records, cells, measure), rounding=0.0)
        for measure in records.measures
    ]
    return segments, pl.concat(controls)


def _placed(study: Study, records: Records, cells: pl.DataFrame, valuation: date) -> tuple[Grid, pl.DataFrame]:
    calendar = study.calendar.resolve()
    dates = cells["date"].unique().sort().to_list()
    ends = [calendar.period_end(day) if marks_periods(calendar, dates) else month_end(month_of(day)) for day in dates]
    behind = {day: month_of(valuation) - month_of(end) for day, end in zip(dates, ends, strict=True)}
    short = _months_short(records, calendar, behind)
    behind = {day: months + short * bool(months) for day, months in behind.items()}
    _check_diagonals(records, calendar, valuation, behind)
    origin_of = {day: calendar.origin_of(day) for day in cells["accident_date"].unique()}
    first, last = min(origin_of.values()), max(origin_of.values())
    whole = replace(Grid.reaching(calendar, valuation, first), short_months=short)
    cells = cells.with_columns(
        origin=pl.col("accident_date").replace_strict(origin_of, return_dtype=pl.Int64) - first,
        behind=pl.col("date").replace_strict(behind, return_dtype=pl.Int64),
    )
    age = whole.elapsed[cells["origin"]] - 1 - cells["behind"].to_numpy() // calendar.development_months
    start = span_of(study, study.history_start, "history_start")[0] if study.history_start else None
    if age.min() < 0:
        raise InputError(
            f"{records.label}: a cell is dated before its origin begins. Check losses.date and the calendar."
        )
    grid = Grid(calendar, valuation, first, last - first + 1, int(age.max()) + 1, start, short)
    return grid, cells.with_columns(age=age, on_diagonal=pl.col("behind") % calendar.development_months == 0)


def _months_short(records: Records, calendar: Calendar, behind: dict[date, int]) -> int:
    earlier = [months for months in behind.values() if months > 0]
    return (
        -min(earlier) % calendar.development_months
        if earlier and records.losses.short_last_period == "annualise"
        else 0
    )


def _check_diagonals(records: Records, calendar: Calendar, valuation: date, behind: dict[date, int]) -> None:
    step, months = calendar.development_months, set(behind.values())
    if min(months) != 0 and (min(months) % step or min(months) < 0 or len(months) > 1):
        raise InputError(
            f"{records.label}: the last cells up to valuation_date {valuation} are dated {max(behind)}. Value at the "
            "end of their period."
        )
    if any(month % step for month in months) and not months >= set(range(0, max(months) + 1, step)):
        full = max(day for day, month in behind.items() if month % step)
        raise InputError(
            f"{records.label}: the diagonals are not {step} months apart ({listing(sorted(behind)[-3:])}), so the last "
            "is "
            f"short and cannot be fitted as a full one. Set valuation_date = {month_end(month_of(full))}, "
            'or losses.short_last_period = "annualise".'
        )


def _check_repeats(stages: Stages, records: Records, cells: pl.DataFrame) -> None:
    repeats = cells.sort("row_id").filter(~pl.struct("segment", "accident_date", "date").is_first_distinct())
    if not records.losses.date and cells["accident_date"].n_unique() > cells["origin"].n_unique():
        stages.faults.append(
            f"{records.label}: its origins are shorter than the calendar's, so their ages would be mixed. "
            'Set calendar.origin, such as "quarter".'
        )
    if len(repeats):
        label, place = records.locate(repeats["row_id"][0])
        stages.faults.append(
            f"{label}: {counted(len(repeats), 'row')} duplicate a cell given earlier, for {repeats['paid'].sum():,.2f} "
            "paid "
            f"(first: {place}). Name the columns that tell them apart in segments, or choose rows with losses.where."
        )


def _is_to_date(records: Records, measure: str) -> bool:
    return records.losses.to_date or measure == "case_reserve"


def _cumulative(records: Records, grid: Grid, cells: pl.DataFrame, measure: str) -> Floats:
    is_to_date = _is_to_date(records, measure)
    given = cells.filter("on_diagonal") if is_to_date else cells
    given = given.fill_null(0) if measure == "case_reserve" else given.drop_nulls(measure)
    place: tuple[Ints, Ints] = given["origin"].to_numpy(), given["age"].to_numpy()
    sums, seen = np.zeros(grid.observed.shape), np.zeros(grid.observed.shape, bool)
    np.add.at(sums, place, given[measure].to_numpy())
    seen[place] = True
    if is_to_date:
        return np.where(seen & grid.observed, sums, np.nan)
    return np.where(grid.observed, sums.cumsum(axis=1), np.nan)


def _standing(records: Records, cells: pl.DataFrame, measure: str) -> float | None:
    if not _is_to_date(records, measure):
        return None
    given = cells.filter("on_diagonal")
    given = given if measure == "case_reserve" else given.drop_nulls(measure)
    return float(given.filter(pl.col("age") == pl.col("age").max().over("segment", "origin"))[measure].sum())


def _premium(grid: Grid, cells: pl.DataFrame) -> Floats | None:
    """Each origin's premium as last stated."""
    if "x_premium" not in cells.columns:
        return None
    last = cells.drop_nulls("x_premium").unique("accident_date", keep="last").sort("accident_date")
    return np.bincount(last["origin"], last["x_premium"], grid.n_origins).astype(float)


def _gaps(grid: Grid, name: str, cells: pl.DataFrame) -> list[str]:
    missing = grid.observed.copy()
    missing[cells["origin"].to_numpy(), cells["age"].to_numpy()] = False
    return [
        f"{name} {grid.origins[origin]} at {grid.ages[age]} months".removeprefix("all ")
        for origin, age in np.argwhere(missing)
    ]


def _warn_of_gaps(stages: Stages, records: Records, gaps: list[str], segments: list[Segment]) -> None:
    if not gaps:
        return
    rule = "Each counts as no payment."
    if records.losses.to_date:
        rule = "They stay missing, and link ratios that need them are left out."
        if any((latest_age_of(segment.paid) < segment.grid.reached - 1).any() for segment in segments):
            rule += (
                " An origin with no latest cell is projected from its last one; with none at all it gets no reserve."
            )
    stages.warnings.append(
        f"{records.label}: {counted(len(gaps), 'cell')} missing before the valuation date ({listing(gaps, most=3)}). "
        f"{rule}"
    )
