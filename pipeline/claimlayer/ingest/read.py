"""Reads a study's tables into a Book. `read_data` is the whole flow, and the other modules are its steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial

import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.errors import GraveWarning, InputError
from claimlayer.ingest.checks.absurd import absurdities, lack_of_development, twice_accumulated_triangles
from claimlayer.ingest.checks.bad_rows import BadRows
from claimlayer.ingest.checks.plausibility import check_paid_falls_to_zero, plausibility_warnings
from claimlayer.ingest.layouts.claims import gives_development, read_claims
from claimlayer.ingest.layouts.incurred_apart import of_incurred, study_of_incurred, with_incurred
from claimlayer.ingest.layouts.prior_years import prior_years, prior_years_warnings
from claimlayer.ingest.layouts.records import StagedRecords, stage_records
from claimlayer.ingest.layouts.triangle_cells import read_cells
from claimlayer.ingest.layouts.valuation import choose_valuation, end_of_data, kept_days
from claimlayer.ingest.stages import Stages, open_stages
from claimlayer.periods import Grid
from claimlayer.study.judgement_sections import PatternKeys
from claimlayer.study.study import Study, memory_bytes, span_of

_DUCKDB_MEMORY_DIVISOR = 3  # DuckDB gets a third of memory_limit, as the Book's arrays are built while it is open
_LEAST_DUCKDB_BYTES = 150_000_000  # with less, DuckDB cannot work at all


def settings_for_reading(study: Study) -> dict[str, object]:
    """The settings that a Book may depend on: all but those that the reading is known not to consult."""
    unread = {"judgement", "selection", "large_losses", "reinsurance", "ranges", "report"}
    model = {name: value for name, value in study.model if name not in {*PatternKeys.model_fields, "methods", "pool"}}
    if study.losses.layout == "snapshots":  # a lone loss run is refused without it
        model["gives development"] = gives_development(study)
    model["has layers"] = "layered" in (study.model.methods or ["layered"])
    return {name: value for name, value in study if name not in unread} | {"model": model}


def read_data(study: Study, extra: Sequence[str] = ()) -> BookData:
    """Read a study into the form that the pipeline works on. `extra` names covariates besides the model's."""
    book = _read_tables(study, extra)
    if study.incurred:
        try:
            other = _read_tables(study_of_incurred(study, book), is_paid=False)
        except InputError as error:
            raise InputError(*map(of_incurred, error.faults)) from None
        book = with_incurred(book, other, study.incurred.holds)
    losses, incurred = study.losses, study.incurred
    if losses.layout == "triangle" and (losses.incurred or (incurred and incurred.holds == "incurred")):
        is_to_date = incurred.as_losses(losses).to_date if incurred else losses.to_date
        if not is_to_date and (found := twice_accumulated_triangles(study, book.segments)):
            book = replace(book, absurdities=(*book.absurdities, found))
    warnings = (*map(GraveWarning, book.absurdities), *book.warnings, *prior_years_warnings(book.prior_years))
    return replace(book, warnings=warnings)


def _read_tables(study: Study, extra: Sequence[str] = (), *, is_paid: bool = True) -> BookData:
    """Read [losses] and the tables that go with it. Unless they are paid, they need not develop as payments do."""
    covariates = list(dict.fromkeys([*study.model.covariates, *extra]))
    attribute_columns = list(dict.fromkeys([*study.segments, *covariates]))
    duckdb_bytes = max(memory_bytes(study) // _DUCKDB_MEMORY_DIVISOR, _LEAST_DUCKDB_BYTES)
    with open_stages(duckdb_bytes) as stages:
        if study.valuation_date:
            stages.stated_valuation = span_of(study, study.valuation_date, "valuation_date")[1]
        bad_rows = BadRows(stages, study)
        while True:  # each further round has set more rows aside, and the study limits those
            try:
                records, segments, controls, data_end = _staged_and_checked(stages, study, attribute_columns, is_paid)
                break
            except InputError as error:
                bad_rows.set_aside_after(error)
        accident_of = partial(records.losses_parser.day_in_row, records.losses.accident_date)
        set_aside, warnings = bad_rows.listed(segments, accident_of)
        controls = pl.concat([controls, bad_rows.counts_of_other_tables().cast(controls.schema)])
        prior = prior_years(stages, records, list(study.segments))
        absurd = tuple(absurdities(stages, records, segments))
        undeveloped = tuple(lack_of_development(stages, records, segments))
    grid = Grid.covering([segment.grid for segment in segments])
    warnings += stages.warnings
    if is_paid:
        warnings += plausibility_warnings(study, records, segments, covariates)
    distinct = tuple(dict.fromkeys(warnings))
    book = BookData(study, grid, tuple(segments), controls, distinct, tuple(stages.inputs), data_end, set_aside, prior)
    return replace(book, absurdities=absurd, lacks_development=undeveloped)


def _staged_and_checked(
    stages: Stages, study: Study, attribute_columns: Sequence[str], is_paid: bool
) -> tuple[StagedRecords, list[Segment], pl.DataFrame, date]:
    """Return the records, the segments, the control totals and the end of the data; or raise every fault."""
    records = stage_records(stages, study, attribute_columns)
    days = kept_days(stages, records.label)
    valuation = choose_valuation(stages, study, records, days)
    if study.losses.layout == "triangle":
        segments, controls = read_cells(stages, study, records, valuation)
    else:
        segments, controls = read_claims(stages, study, records, valuation, days)
    if is_paid:
        check_paid_falls_to_zero(stages, study, records, segments)
    stages.stop_on_faults()
    return records, segments, controls, end_of_data(study.calendar.resolve(), records, days)
