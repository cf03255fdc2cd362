"""The triangle layout: from staged records to segments that have cells and no claims."""

from __future__ import annotations

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.book.segment import Segment, latest_age_of, latest_of
from claimlayer.errors import InputError, counted, listing
from claimlayer.ingest.checks.controls import control_totals
from claimlayer.ingest.checks.faults import run_check
from claimlayer.ingest.layouts.attributes import type_attributes
from claimlayer.ingest.layouts.exposure import read_policies, warn_of_segments_without_losses, with_exposure
from claimlayer.ingest.layouts.records import Records
from claimlayer.ingest.layouts.valuation import marks_periods
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Calendar, Grid, month_end, month_of
from claimlayer.study.study import Study, span_of


def read_cells(stages: Stages, study: Study, records: Records, valuation: date) -> tuple[list[Segment], pl.DataFrame]:
    """The segments and the control totals."""
    if records.losses.blanks == "no_change":
        run_check(stages, "faulty_records", records.locate, tolerated=("blank_paid", "blank_incurred"))
    else:  # a blank leaves its cell missing, which `_warn_of_gaps` reports
        run_check(stages, "faulty_records", records.locate, silent=("blank_paid", "blank_incurred"))
    stages.stop_on_faults()
    cells = stages.frame(sql_of("marts/cells"))
    if cells["paid"].is_null().all():
        raise InputError(f"{records.label}: no cell is dated by valuation_date {valuation}.")
    book_grid, cells = _placed(study, records, cells, valuation)
    policies = read_policies(stages, study, valuation, records.columns)
    attributes = type_attributes(stages, study, records, cells, policies)
    cells = cells.with_columns(segment=attributes.segment)
    _check_repeats(stages, records, cells)
    stages.stop_on_faults()

    cells = _with_blanks_filled(records, cells)
    segments, gaps = [], []
    in_book = dict.fromkeys(records.measures, 0.0)
    standing = dict.fromkeys(records.measures, 0.0)
    for (number,), given in sorted(cells.partition_by("segment", as_dict=True).items()):
        name, found = attributes.names[number], attributes.policies_of(number)
        grid, given = _on_segment_grid(book_grid, given, found[0] if found else None)
        sums = {}
        for measure in records.measures:
            usable = _usable_cells(records, grid, given, measure)
            sums[measure] = _cumulative(records, grid, given, usable, measure)
            in_book[measure] += latest_of(sums[measure]).sum()
            standing[measure] += _standing(usable, measure)
        incurred = sums["paid"] + sums["case_reserve"] if "case_reserve" in sums else sums.get("incurred")
        segment = Segment(
            name,
            grid,
            study.basis,
            sums["paid"],
            incurred,
            _premium(grid, given),
            earned=1.0 if study.calendar.last_origin == "whole" else grid.elapsed_share,
            accident_months=grid.calendar.origin_months,
        )
        segments.append(with_exposure(stages, study, segment, found))
        gaps += _gaps(records, segment, given)
        _warn_of_origins_without_rows(stages, segment, given)
    _warn_of_gaps(stages, records, gaps, segments)
    warn_of_segments_without_losses(stages, attributes.names, segments)
    if book_grid.short_months:
        stages.warnings.append(
            f"The last diagonal is {book_grid.short_months} months short, and its increments are scaled up as if "
            "losses were even through the period."
        )
    controls = [
        control_totals(
            stages,
            measure,
            in_book[measure],
            standing=standing[measure] if _is_to_date(records, measure) else None,
            rounding=0.0,
        )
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


def _with_blanks_filled(records: Records, cells: pl.DataFrame) -> pl.DataFrame:
    """A blank amount to date repeats the one before it where blanks mean no change. A blank case reserve is else 0."""
    if records.losses.blanks == "no_change":
        for measure in records.measures:
            amount = pl.col(measure)
            if _is_to_date(records, measure):
                amount = amount.forward_fill().over("segment", "accident_date", order_by="date")
            cells = cells.with_columns(amount if records.losses.to_date else amount.fill_null(0))
        cells = cells.drop_nulls("paid")
    return cells.with_columns(pl.col("case_reserve").fill_null(0))


def _on_segment_grid(book_grid: Grid, cells: pl.DataFrame, policies: pl.DataFrame | None) -> tuple[Grid, pl.DataFrame]:
    """The grid from a segment's first origin to its last with a cell or with exposure, and its cells placed on it."""
    origin = cells["origin"].to_numpy()
    first, last = int(origin.min()), int(origin.max())
    if policies is not None:
        written = policies.filter(pl.col("policies") > 0)["origin"].to_numpy() - book_grid.first_origin
        last = int(written.max(initial=last))
    n_ages = int(cells["age"].to_numpy().max()) + 1
    grid = replace(book_grid, first_origin=book_grid.first_origin + first, n_origins=last - first + 1, n_ages=n_ages)
    return grid, cells.with_columns(pl.col("origin") - first)


def _usable_cells(records: Records, grid: Grid, cells: pl.DataFrame, measure: str) -> pl.DataFrame:
    """The rows that make up the triangle of a measure.

    Shorter origins may be summed to the calendar's. An amount to date is then usable only if every one of them that
    had begun gives it; a sum that lacks one would count it as zero.
    """
    given = cells.drop_nulls(measure)
    if not _is_to_date(records, measure):
        return given
    given = given.filter("on_diagonal")
    parts = cells.select("origin", begun="accident_date").unique()
    if parts["origin"].is_unique().all():
        return given
    diagonals = given.group_by("origin", "age").agg(pl.col("behind").first(), n_given=pl.len())
    step = grid.calendar.development_months
    ends = {behind: grid.period_end(-(behind // step)) for behind in diagonals["behind"].unique()}
    complete = (
        diagonals.with_columns(end=pl.col("behind").replace_strict(ends, return_dtype=pl.Date))
        .join(parts, on="origin")
        .group_by("origin", "age")
        .agg(is_complete=(pl.col("begun") <= pl.col("end")).sum() <= pl.col("n_given").first())
        .filter("is_complete")
    )
    return given.join(complete, on=["origin", "age"], how="semi", maintain_order="left")


def _cumulative(records: Records, grid: Grid, cells: pl.DataFrame, usable: pl.DataFrame, measure: str) -> Floats:
    """Origins x ages. Origins after the last with a row are there for their exposure, and have nothing to date."""
    place: tuple[Ints, Ints] = usable["origin"].to_numpy(), usable["age"].to_numpy()
    sums, seen = np.zeros(grid.observed.shape), np.zeros(grid.observed.shape, bool)
    np.add.at(sums, place, usable[measure].to_numpy())
    if not _is_to_date(records, measure):
        return np.where(grid.observed, sums.cumsum(axis=1), np.nan)
    seen[place] = True
    seen[_n_origins_given(cells) :] = True
    return np.where(seen & grid.observed, sums, np.nan)


def _n_origins_given(cells: pl.DataFrame) -> int:
    return int(cells["origin"].to_numpy().max()) + 1


def _standing(usable: pl.DataFrame, measure: str) -> float:
    """The total of each origin's last amounts."""
    return float(usable.filter(pl.col("age") == pl.col("age").max().over("origin"))[measure].sum())


def _premium(grid: Grid, cells: pl.DataFrame) -> Floats | None:
    """Each origin's premium as last stated; NaN where it, or that of a shorter origin within it, is never stated."""
    if "x_premium" not in cells.columns:
        return None
    stated = cells.group_by("origin", "accident_date").agg(pl.col("x_premium").drop_nulls().last())
    stated = stated.sort("accident_date")
    premium = np.full(grid.n_origins, np.nan)
    premium[stated["origin"].to_numpy()] = 0.0
    np.add.at(premium, stated["origin"].to_numpy(), stated["x_premium"].to_numpy())
    return premium


def _gaps(records: Records, segment: Segment, cells: pl.DataFrame) -> list[str]:
    """The cells before the valuation date that the data does not give, in words."""
    grid = segment.grid
    if records.losses.to_date:
        missing = grid.observed & (np.isnan(segment.paid) | np.isnan(segment.recorded_losses))
    else:
        missing = grid.observed.copy()
        given = cells.drop_nulls(records.measures)
        missing[given["origin"].to_numpy(), given["age"].to_numpy()] = False
        missing[_n_origins_given(cells) :] = False
        missing |= grid.observed & np.isnan(segment.recorded_losses)
    return [
        f"{segment.name} {grid.origins[origin]} at {grid.ages[age]} months".removeprefix("all ")
        for origin, age in np.argwhere(missing)
    ]


def _warn_of_origins_without_rows(stages: Stages, segment: Segment, cells: pl.DataFrame) -> None:
    if added := segment.grid.origins[_n_origins_given(cells) :]:
        stages.warnings.append(
            f"{segment.prefix}Origins {listing(added)} have exposure and no row of losses. They are kept, with nothing "
            "paid to date."
        )


def _warn_of_gaps(stages: Stages, records: Records, gaps: list[str], segments: list[Segment]) -> None:
    if not gaps:
        return
    rule = "Each counts as no payment."
    if records.losses.to_date:
        rule = "They stay missing, and link ratios that need them are left out."
        if any((latest_age_of(segment.recorded_losses) < segment.grid.reached - 1).any() for segment in segments):
            rule += (
                " An origin with no latest cell is projected from its last one, so its reserve includes what it has "
                "paid since; with none at all, the chain ladder gives it no reserve."
            )
    stages.warnings.append(
        f"{records.label}: {counted(len(gaps), 'cell')} missing before the valuation date ({listing(gaps, most=3)}). "
        f"{rule}"
    )
