"""Reading a study's tables into a Book."""

from __future__ import annotations

from collections.abc import Sequence

from claimlayer.book.book import Book, BookData
from claimlayer.ingest.checks.plausibility import doubts, fallen_to_zero
from claimlayer.ingest.layouts.claims import read_claims
from claimlayer.ingest.layouts.records import stage_records
from claimlayer.ingest.layouts.triangle_cells import read_cells
from claimlayer.ingest.layouts.valuation import choose_valuation, end_of_data, kept_days
from claimlayer.ingest.stages import open_stages
from claimlayer.periods import Grid
from claimlayer.study.study import Study, StudyLike, as_study, memory_bytes

_LEAST_MEMORY = 150_000_000  # that DuckDB needs to work


def read_book(study: StudyLike, *, covariates: Sequence[str] = ()) -> Book:
    """Read and check a study's data, and cut it at the valuation date.

    The Book carries the columns that the study's model names, and any more in `covariates`.
    Raises InputError with every fault found.
    """
    return Book(read_data(as_study(study), [covariates] if isinstance(covariates, str) else covariates))


def read_data(study: Study, extra: Sequence[str] = ()) -> BookData:
    covariates = list(dict.fromkeys([*study.model.covariates, *extra]))
    with open_stages(max(memory_bytes(study) // 3, _LEAST_MEMORY)) as stages:
        records = stage_records(stages, study, list(dict.fromkeys([*study.segments, *covariates])))
        days = kept_days(stages, records.label)
        valuation = choose_valuation(stages, study, records, days)
        data_end = end_of_data(study.calendar.resolve(), records, days)
        if study.losses.layout == "triangle":
            segments, controls = read_cells(stages, study, records, valuation)
        else:
            segments, controls = read_claims(stages, study, records, valuation, days)
        if finding := fallen_to_zero(records, segments):
            (stages.warnings if study.valuation_date or not records.n_columns else stages.faults).append(finding)
        stages.stop_on_faults()
    grid = Grid.covering([segment.grid for segment in segments])
    warnings = dict.fromkeys([*stages.warnings, *doubts(records, segments, covariates)])
    return BookData(study, grid, tuple(segments), controls, tuple(warnings), tuple(stages.inputs), data_end)
