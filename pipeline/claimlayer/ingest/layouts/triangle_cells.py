"""Builds segments from the triangle layout, which has cells and no claims.

A triangle is small, so its cells are fetched whole and worked on in polars. A cell that is not given stays missing
where amounts are to date, since a zero there would read as a full recovery.
"""

from __future__ import annotations

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.segment import ClaimCounts, Segment, latest_age_of, latest_of
from claimlayer.errors import GraveWarning, InputError, counted, listing
from claimlayer.ingest.checks.controls import control_totals
from claimlayer.ingest.checks.faults import BLANK_AMOUNTS, run_check
from claimlayer.ingest.layouts.attributes import type_attributes
from claimlayer.ingest.layouts.cell_places import CellPlaces
from claimlayer.ingest.layouts.exposure import (
    read_policies,
    warn_of_segments_without_losses,
    with_exposure,
)
from claimlayer.ingest.layouts.records import COUNTS, StagedRecords
from claimlayer.ingest.layouts.valuation import marks_periods
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.periods import Calendar, Grid, month_end, month_of
from claimlayer.study.study import Study, span_of

_NO_COVARIATES = pl.DataFrame()
_FEWEST_CELLS, _WHOLE_SHARE = 6, 0.9  # of a segment whose end is no chance


def read_cells(
    stages: Stages, study: Study, records: StagedRecords, valuation: date
) -> tuple[list[Segment], pl.DataFrame]:
    """Return the segments and the control totals."""
    book_grid, cells = _place_cells(study, records, _fetch_cells(stages, records, valuation), valuation)
    policies = read_policies(stages, study, valuation, records.columns)
    attributes = type_attributes(stages, study, records, cells, policies)
    cells = cells.with_columns(segment=attributes.segment)
    _check_repeats(stages, records, cells)
    stages.stop_on_faults()

    cells = _with_blanks_filled(records, cells)
    places = CellPlaces.of(book_grid, cells, attributes)
    usable = {measure: _usable_cells(records, book_grid, cells, measure) for measure in records.measures}
    triangles = {
        measure: places.triangles(rows, measure, is_to_date=_is_to_date(records, measure))
        for measure, rows in usable.items()
    }
    counts = _counts(records, book_grid, cells, places)
    premiums = places.premiums(cells)
    is_given = places.is_given(cells.drop_nulls(records.measures))

    segments, gaps = [], []
    for number, grid in places.grids.items():
        of_segment = {measure: by_segment[number] for measure, by_segment in triangles.items()}
        name = attributes.names[number]
        if not records.losses.to_date and (is_unseen := _after_early_end(grid, is_given[number])).any():
            for cells_to_date in of_segment.values():
                cells_to_date[is_unseen] = np.nan
            is_given[number] |= is_unseen
            _warn_of_early_end(stages, name, grid.period_end(int(grid.periods_ahead[is_unseen].min()) - 1))
        segment = _segment(study, name, grid, of_segment, premiums.get(number), counts.get(number))
        segment = replace(segment, keys=attributes.keys[number])
        segments.append(with_exposure(stages, study, segment, attributes.policies_of(number)))
        gaps += _gaps(records, segment, is_given[number])
        _warn_of_origins_without_rows(stages, segment, int(places.n_origins_given[number]))
    _warn_of_gaps(stages, records, gaps, segments)
    warn_of_segments_without_losses(stages, attributes.names, segments)
    if book_grid.short_months:
        stages.warnings.append(
            f"The last diagonal is {book_grid.short_months} months short, "
            "and its increments are scaled up as if losses were even through the period."
        )
    controls = []
    for measure in records.measures:
        in_book = sum(float(latest_of(triangle).sum()) for triangle in triangles[measure].values())
        standing = _latest_total(usable[measure], measure) if _is_to_date(records, measure) else None
        controls.append(control_totals(stages, measure, in_book, standing=standing, rounding=0.0))
    return segments, pl.concat(controls)


def _fetch_cells(stages: Stages, records: StagedRecords, valuation: date) -> pl.DataFrame:
    """Check the records, and fetch those that are known on the valuation date."""
    if records.losses.blanks == "no_change":
        run_check(stages, "faulty_records", records.locate, tolerated=BLANK_AMOUNTS)
    else:  # a blank leaves its cell missing, which `_warn_of_gaps` reports
        run_check(stages, "faulty_records", records.locate, silent=BLANK_AMOUNTS)
    stages.stop_on_faults()
    cells = stages.select_frame("marts/cells")
    if cells["paid"].is_null().all():
        raise InputError(f"{records.label}: no cell is dated by valuation_date {valuation}.")
    return cells


def _segment(
    study: Study,
    name: str,
    grid: Grid,
    triangles: dict[str, Floats],
    premium: Floats | None,
    counts: ClaimCounts | None,
) -> Segment:
    """Build a segment from the cumulative triangle of each measure."""
    paid = triangles["paid"]
    incurred = paid + triangles["case_reserve"] if "case_reserve" in triangles else triangles.get("incurred")
    return Segment(
        name,
        grid,
        study.basis,
        paid,
        incurred,
        premium,
        earned=1.0 if study.calendar.last_origin == "whole" else grid.elapsed_share,
        accident_months=grid.calendar.origin_months,
        covariates=_NO_COVARIATES,
        counts=counts,
        has_paid=bool(study.losses.paid or not study.losses.incurred),
    )


def _place_cells(
    study: Study, records: StagedRecords, cells: pl.DataFrame, valuation: date
) -> tuple[Grid, pl.DataFrame]:
    """Return the Book's grid, and the cells with their places on it.

    The columns added are origin and age, counted from 0; months_back, from the valuation date; and on_diagonal, which
    is false for a cell that is dated between two evaluation dates.
    """
    calendar = study.calendar.resolve()
    step = calendar.development_months
    months_back = _months_back(calendar, cells["date"].unique().sort().to_list(), valuation)
    short = _months_short(records, calendar, months_back)
    # Counted as if a short last diagonal had run its full length, the earlier ones lie whole periods back.
    months_back = {day: months + short if months else 0 for day, months in months_back.items()}
    _check_diagonals(records, calendar, valuation, months_back)
    origin_of = {day: calendar.origin_of(day) for day in cells["accident_date"].unique()}
    first, last = min(origin_of.values()), max(origin_of.values())
    to_valuation = replace(Grid.reaching(calendar, valuation, first), short_months=short)
    cells = cells.with_columns(
        origin=pl.col("accident_date").replace_strict(origin_of, return_dtype=pl.Int64) - first,
        months_back=pl.col("date").replace_strict(months_back, return_dtype=pl.Int64),
    )
    age = to_valuation.elapsed[cells["origin"]] - 1 - cells["months_back"].to_numpy() // step
    start = span_of(study, study.history_start, "history_start")[0] if study.history_start else None
    if age.min() < 0:
        raise InputError(
            f"{records.label}: a cell is dated before its origin begins. Check losses.date and the calendar."
        )
    grid = Grid(calendar, valuation, first, last - first + 1, int(age.max()) + 1, start, short)
    return grid, cells.with_columns(age=age, on_diagonal=pl.col("months_back") % step == 0)


def _months_back(calendar: Calendar, dates: list[date], valuation: date) -> dict[date, int]:
    """Count the months from each date to the valuation date. Dates that mark periods stand for those periods' ends."""
    if marks_periods(calendar, dates):
        return {day: month_of(valuation) - month_of(calendar.period_end(day)) for day in dates}
    return {day: month_of(valuation) - month_of(day) for day in dates}


def _months_short(records: StagedRecords, calendar: Calendar, months_back: dict[date, int]) -> int:
    """Return the months that the last diagonal lacks, if the study has it annualised, and otherwise 0."""
    earlier = [months for months in months_back.values() if months > 0]
    if not earlier or records.losses.short_last_period != "annualise":
        return 0
    return -min(earlier) % calendar.development_months


def _check_diagonals(records: StagedRecords, calendar: Calendar, valuation: date, months_back: dict[date, int]) -> None:
    """Refuse diagonals that do not end on the valuation date, or are not a development period apart."""
    step, distances = calendar.development_months, set(months_back.values())
    nearest = min(distances)
    is_lone_earlier_diagonal = len(distances) == 1 and nearest > 0 and nearest % step == 0
    if nearest != 0 and not is_lone_earlier_diagonal:
        raise InputError(
            f"{records.label}: the last cells up to valuation_date {valuation} are dated {max(months_back)}. "
            "Value at the end of their period."
        )
    # Cells between the evaluation dates do no harm if each evaluation date has its cells too.
    between = [day for day, months in months_back.items() if months % step != 0]
    has_every_diagonal = distances >= set(range(0, max(distances) + 1, step))
    if between and not has_every_diagonal:
        raise InputError(
            f"{records.label}: the diagonals are not {step} months apart ({listing(sorted(months_back)[-3:])}), "
            "so the last is short and cannot be fitted as a full one. "
            f'Set valuation_date = {month_end(month_of(max(between)))}, or losses.short_last_period = "annualise".'
        )


def _check_repeats(stages: Stages, records: StagedRecords, cells: pl.DataFrame) -> None:
    """Refuse a cell that is given twice, and ages that count from origins shorter than the calendar's."""
    repeats = cells.sort("row_id").filter(~pl.struct("segment", "accident_date", "date").is_first_distinct())
    if not records.losses.date and cells["accident_date"].n_unique() > cells["origin"].n_unique():
        stages.faults.append(
            f"{records.label}: its origins are shorter than the calendar's, so their ages would be mixed. "
            'Set calendar.origin, such as "quarter".'
        )
    if len(repeats):
        label, place = records.locate(repeats["row_id"][0])
        stages.faults.append(
            f"{label}: {counted(len(repeats), 'row')} duplicate a cell given earlier, "
            f"for {repeats['paid'].sum():,.2f} paid (first: {place}). "
            "Name the columns that tell them apart in segments, or choose rows with losses.where."
        )


def _is_to_date(records: StagedRecords, measure: str) -> bool:
    """Say whether a measure is given to date. Case reserves and open claims always are, being balances."""
    return records.losses.to_date or measure in ("case_reserve", "x_open_count")


def _with_blanks_filled(records: StagedRecords, cells: pl.DataFrame) -> pl.DataFrame:
    """Where blanks mean no change, repeat the last amount to date. Any other blank case reserve is 0."""
    if records.losses.blanks == "no_change":
        for measure in records.measures:
            amount = pl.col(measure)
            if _is_to_date(records, measure):
                amount = amount.forward_fill().over("segment", "accident_date", order_by="date")
            cells = cells.with_columns(amount if records.losses.to_date else amount.fill_null(0))
        cells = cells.drop_nulls("paid")
    return cells.with_columns(pl.col("case_reserve").fill_null(0))


def _usable_cells(records: StagedRecords, grid: Grid, cells: pl.DataFrame, measure: str) -> pl.DataFrame:
    """Return the rows that make up the triangle of a measure.

    Shorter origins may be summed to the calendar's. An amount to date is then usable only if every one of them that
    had begun gives it; a sum that lacks one would count it as zero.
    """
    given = cells.drop_nulls(measure) if cells[measure].has_nulls() else cells
    if not _is_to_date(records, measure):
        return given
    if not given["on_diagonal"].to_numpy().all():
        given = given.filter("on_diagonal")
    if cells["accident_date"].n_unique() == cells["origin"].n_unique():
        return given
    cell = ["segment", "origin", "age"]
    short_origins = cells.select("segment", "origin", begun="accident_date").unique()
    diagonals = given.group_by(cell).agg(pl.col("months_back").first(), n_given=pl.len())
    step = grid.calendar.development_months
    ends = {months: grid.period_end(-(months // step)) for months in diagonals["months_back"].unique()}
    complete = (
        diagonals.with_columns(end=pl.col("months_back").replace_strict(ends, return_dtype=pl.Date))
        .join(short_origins, on=["segment", "origin"])
        .group_by(cell)
        .agg(is_complete=(pl.col("begun") <= pl.col("end")).sum() <= pl.col("n_given").first())
        .filter("is_complete")
    )
    return given.join(complete, on=cell, how="semi", maintain_order="left")


def _latest_total(usable: pl.DataFrame, measure: str) -> float:
    """Sum each origin's last amounts from the rows, as a check on the triangles."""
    is_latest = pl.col("age") == pl.col("age").max().over("segment", "origin")
    return float(usable.filter(is_latest)[measure].to_numpy().sum())


def _counts(records: StagedRecords, grid: Grid, cells: pl.DataFrame, places: CellPlaces) -> dict[int, ClaimCounts]:
    """By segment, the numbers of claims reported and open, where the triangle has columns for them."""
    given = {}
    for key in COUNTS:
        if getattr(records.losses, key):
            rows = _usable_cells(records, grid, cells, f"x_{key}")
            given[key] = places.triangles(rows, f"x_{key}", is_to_date=_is_to_date(records, f"x_{key}"))
    counts = {}
    for number, reported in given.get("reported_count", {}).items():
        n_open = given["open_count"][number] if "open_count" in given else None
        if "closed_count" in given:
            n_open = reported - given["closed_count"][number]
        if n_open is not None and ((n_open < 0) | (n_open > reported)).any():
            raise InputError(
                f"{records.label}: some cell has more claims closed, or open, than reported. Check the counts."
            )
        counts[number] = ClaimCounts(reported, n_open)
    return counts


def _gaps(records: StagedRecords, segment: Segment, is_given: Mask) -> list[str]:
    """Name the cells before the valuation date that the data does not give."""
    grid = segment.grid
    is_lacking = np.isnan(segment.paid + segment.recorded_losses) if records.losses.to_date else ~is_given
    missing = grid.observed & is_lacking
    return [
        f"{segment.name} {grid.origins[origin]} at {grid.ages[age]} months".removeprefix("all ")
        for origin, age in zip(*missing.nonzero(), strict=True)
    ]


def _after_early_end(grid: Grid, is_given: Mask) -> Mask:
    """The cells after a segment's last diagonal, if it gives nearly every cell up to then and none after.

    A sparse table of increments leaves out its zeros, and its last cells are then zeros too.
    """
    is_after = grid.observed & (grid.periods_ahead > grid.periods_ahead[is_given].max(initial=-grid.elapsed[0]))
    before = is_given[grid.observed & ~is_after]
    is_whole = len(before) >= _FEWEST_CELLS and before.mean() >= _WHOLE_SHARE
    return np.asarray(is_after & (is_whole and is_after.sum() > 1))


def _warn_of_early_end(stages: Stages, name: str, end: date) -> None:
    stages.warnings.append(
        GraveWarning(
            f"Segment {name}: its data ends at {end}, before the valuation date. It is projected from there, so its "
            "reserve includes whatever it has paid since. If it has paid nothing, give those cells as zeros."
        )
    )


def _warn_of_origins_without_rows(stages: Stages, segment: Segment, n_origins_given: int) -> None:
    if added := segment.grid.origins[n_origins_given:]:
        stages.warnings.append(
            f"{segment.prefix}Origins {listing(added)} have exposure and no row of losses. "
            "They are kept, with nothing paid to date."
        )


def _warn_of_gaps(stages: Stages, records: StagedRecords, gaps: list[str], segments: list[Segment]) -> None:
    """Warn once of all segments' missing cells, with the rule that is applied to them."""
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
