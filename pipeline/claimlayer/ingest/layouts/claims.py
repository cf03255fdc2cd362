"""Builds checked segments from the layouts that hold claims: transactions, snapshots and wide tables.

SQL reduces the records to one row for each claim, which is small enough to fetch. Python sorts those claims into
segments, and their amounts are then streamed from `records` into blocks.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.segment import ClaimBlock, Segment, summed_to_triangles
from claimlayer.errors import InputError
from claimlayer.ingest.checks.controls import control_totals
from claimlayer.ingest.checks.faults import BLANK_AMOUNTS, KEY_SEPARATOR, run_check
from claimlayer.ingest.layouts.attributes import Attributes, type_attributes
from claimlayer.ingest.layouts.claim_blocks import ClaimPlacement, claim_blocks, units_per_amount
from claimlayer.ingest.layouts.exposure import read_policies, warn_of_segments_without_losses, with_exposure
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.layouts.unpaid_claims import decide_unpaid_claims
from claimlayer.ingest.layouts.valuation import (
    check_last_diagonal,
    check_loss_runs,
    find_history_start,
    last_small_loss_run,
    later_history_starts,
    loss_run_dates,
)
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.levels import REPORT_LAG
from claimlayer.periods import Grid
from claimlayer.runtime.spillable import MemoryBudget, SpillableList
from claimlayer.study.study import Study, memory_bytes

_LONGEST_MONTH_DAYS, _SHORTEST_MONTH_DAYS = 31, 28
_SUSPECT_GAP_MONTHS = 120  # a real book seldom goes ten years without a claim, while a mistyped year often does that
_SUSPECT_LATE_SHARE = 0.3  # of the claims, reported over two years after their first amount
_SAMPLED_PAYMENTS = 100_000  # enough to measure a share of 1%, and quick to count
_SUSPECT_REPEAT_SHARE = 0.01  # equal payments on one day do happen, but not as often as this
# DuckDB holds a third of memory_limit while the blocks are built, so they get small parts of it.
_STORE_MEMORY_DIVISOR = 8  # for finished blocks, beyond which they spill to disk
_STRETCH_MEMORY_DIVISOR = 10  # for the cells that are filled at one time
# Each amount is rounded by at most half a unit, with a standard deviation of 0.29. The errors of n amounts add like
# a random walk, so this many units times the square root of n is ten standard deviations.
_ROUNDING_UNITS = 3


def read_claims(
    stages: Stages, study: Study, records: StagedRecords, valuation: date, days: pl.DataFrame
) -> tuple[list[Segment], pl.DataFrame]:
    """Return the segments and the control totals. `days` is the frame from `kept_days`."""
    _check_records(stages, study, records)
    _stage_claims(stages, study, records, days)
    grid = _book_grid(stages, study, records, valuation, days)
    claims = _fetch_claims(stages, records)
    policies = read_policies(stages, study, valuation, records.columns)
    attributes = type_attributes(stages, study, records, claims, policies)
    stages.stop_on_faults()

    placement = _place_claims(records, grid, claims, attributes)
    del claims  # frees its memory for the blocks
    known_days = days.filter(pl.col("date") <= valuation)
    blocks_by_segment, controls = _build_blocks(stages, study, records, placement, known_days)
    history_starts = later_history_starts(stages, records, placement, attributes.names)
    segments = []
    for number, blocks in sorted(blocks_by_segment.items()):
        segment = _segment(study, records, placement, attributes, number, blocks, history_starts.get(number))
        segments.append(with_exposure(stages, study, segment, attributes.policies_of(number)))
    warn_of_segments_without_losses(stages, attributes.names, segments)
    return segments, controls


def _check_records(stages: Stages, study: Study, records: StagedRecords) -> None:
    """Check for records that are incomplete, or that repeat a key which their layout has only once."""
    losses = records.losses
    allows_blanks = losses.blanks == "no_change" or (losses.layout == "wide" and not losses.cumulative)
    run_check(stages, "faulty_records", records.locate, tolerated=BLANK_AMOUNTS if allows_blanks else ())
    if losses.layout == "wide" and losses.claim_id:
        run_check(stages, "repeated_claims", records.locate)
    if losses.layout == "snapshots":
        run_check(stages, "repeated_snapshots", records.locate)
    if study.claims:
        run_check(stages, "repeated_attributes", records.locate)


def _stage_claims(stages: Stages, study: Study, records: StagedRecords, days: pl.DataFrame) -> None:
    """Create and check the table `claims`, which has each reported claim as it was first recorded."""
    layout = records.losses.layout
    stages.table("staging/claim_versions")
    (any_claim_changes,) = stages.select_row("marts/any_claim_changes")
    if any_claim_changes:
        already_reported = ("two_origins",) if layout == "wide" else ()  # there it is a repeated id
        run_check(stages, "changing_claims", records.locate, silent=already_reported)
        stages.view("staging/first_versions")
    else:
        stages.alias("first_versions", "claim_versions")
    decide_unpaid_claims(stages, study, records, days["date"][0])
    (id_type,) = stages.row("select typeof(first(claim_id)) from (from claim_versions limit 1)")
    stages.set(has_text_ids=id_type == "VARCHAR")
    stages.table("staging/claims")
    stages.drop("claim_versions")
    has_covariates = layout == "snapshots" and any(
        records.parser_of(name) is records.losses_parser for name in records.columns
    )
    stages.set(
        has_report=records.has_report, has_covariates=has_covariates, report_slack_days=_report_slack_days(records)
    )
    run_check(stages, "faulty_claims", records.locate)
    if lag := records.losses.report_lag or (study.claims and study.claims.report_lag):
        n_claims, n_reported_later = stages.select_row("marts/late_reports")
        if n_reported_later > _SUSPECT_LATE_SHARE * n_claims:
            stages.faults.append(
                f"{records.label}: by the lags in {lag!r}, {n_reported_later:,} of {n_claims:,} claims were reported "
                "years after their first amount. A report_lag counts development periods. If these are days or months, "
                "give report_date, or leave report_lag out."
            )


def _report_slack_days(records: StagedRecords) -> int:
    """Return the days by which a report may follow a claim's first amount without a warning.

    A report that is dated by period stands at that period's end, and so may follow an amount of the same period. Where
    amounts are dated by period too, the slack must stop short of the end of the period before.
    """
    days = _LONGEST_MONTH_DAYS * max(records.period_months, records.months_of("report_date"))
    return days - _SHORTEST_MONTH_DAYS if records.period_months else days


def _book_grid(stages: Stages, study: Study, records: StagedRecords, valuation: date, days: pl.DataFrame) -> Grid:
    """Return the grid from the first origin with a claim, and check that the records cover it."""
    origins = [origin for (origin,) in stages.select("marts/origins")]
    if not origins:
        stages.stop_on_faults()
        raise InputError(f"{records.label}: no claim is reported by valuation_date {valuation}.")
    grid = Grid.reaching(study.calendar.resolve(), valuation, origins[0], most_ages=records.n_age_columns)
    gaps = np.diff(origins)
    if len(gaps) and gaps.max() * grid.calendar.origin_months > _SUSPECT_GAP_MONTHS:
        before = grid.calendar.label(origins[int(gaps.argmax())])
        stages.warnings.append(
            f"{records.label}: after origin {before} there are no claims for over ten years. Look for a mistyped year."
        )
    runs = loss_run_dates(stages) if records.losses.layout == "snapshots" else []
    if runs:
        check_loss_runs(stages, records.label, grid, runs)
    else:
        check_last_diagonal(stages, records, grid, days)
    if records.losses.layout == "snapshots":
        _check_one_evaluation(stages, study, records, grid, days)
        if last_run := (runs[-1] if runs else last_small_loss_run(stages)):
            stages.set(last_run=last_run)
            run_check(stages, "vanished_claims", records.locate)
    if records.losses.layout == "transactions" and records.losses.claim_id:
        _check_repeated_payments(stages, records, int(days["records"].sum()))
    start = find_history_start(stages, study, records, grid, days)
    if start and start > valuation:
        raise InputError(f"history_start {start} is after valuation_date {valuation}.")
    return replace(grid, history_start=start)


def _check_one_evaluation(stages: Stages, study: Study, records: StagedRecords, grid: Grid, days: pl.DataFrame) -> None:
    """Refuse a single loss run of several origins, unless the study supplies the development itself."""
    if len(days) == 1 and grid.n_ages > 1 and not gives_development(study):
        stages.faults.append(
            f"{records.label} has only the loss run of {days['date'][0]}, and one evaluation cannot show development. "
            "Put the earlier loss runs in a folder with it and name that as the source, or give model.factors."
        )


def _check_repeated_payments(stages: Stages, records: StagedRecords, n_records: int) -> None:
    """Warn if many payments have a twin, which is a sign of extracts that overlap."""
    stages.set(sample_stride=1 + n_records // _SAMPLED_PAYMENTS)
    payments, repeats = stages.select_row("marts/repeated_payments")
    if repeats > _SUSPECT_REPEAT_SHARE * payments:
        stages.warnings.append(
            f"{records.label}: {repeats / payments:.0%} of payments have the same claim, date and amount as another. "
            "All are counted. If they are duplicates, as from extracts that overlap, remove them."
        )


def _fetch_claims(stages: Stages, records: StagedRecords) -> pl.DataFrame:
    """Fetch one row for each claim. If the model uses a report lag that no table has, it is the age at report."""
    claims = stages.select_compact_frame("marts/claim_attributes")
    if REPORT_LAG in records.columns:
        lag_column = f"x_{records.columns.index(REPORT_LAG)}"
        if lag_column not in claims.columns:
            claims = claims.with_columns(pl.col("report_age").alias(lag_column))
    return claims


def _place_claims(records: StagedRecords, grid: Grid, claims: pl.DataFrame, attributes: Attributes) -> ClaimPlacement:
    """Sort the claims by segment. The sort is stable, so within a segment they stay in order of origin."""
    order = np.argsort(attributes.segment, kind="stable").astype(np.int32)
    claim_id = claims["claim_id"].gather(order)
    if len(records.losses.claim_id) > 1:
        claim_id = claim_id.str.replace_all(KEY_SEPARATOR, "/", literal=True)
    return ClaimPlacement(
        grid=grid,
        order=order,
        segment=attributes.segment[order],
        origin=claims["origin"].to_numpy()[order] - grid.first_origin,
        accident_day=claims["accident_day"].to_numpy()[order],
        report_age=claims["report_age"].to_numpy()[order],
        claim_id=claim_id,
    )


def _build_blocks(
    stages: Stages, study: Study, records: StagedRecords, placement: ClaimPlacement, known_days: pl.DataFrame
) -> tuple[dict[int, SpillableList[ClaimBlock]], pl.DataFrame]:
    """Return each segment's blocks by its number, and the control totals that tie them to the source."""
    losses, memory = records.losses, memory_bytes(study)
    is_to_date = dict.fromkeys(records.measures, losses.to_date)
    if losses.case_reserve:
        is_to_date["case_reserve"] = losses.layout != "transactions"
    if losses.is_open:
        is_to_date["is_open"] = True
    units = units_per_amount(float(known_days["largest"].to_numpy().max(initial=0)))

    budget = MemoryBudget(memory // _STORE_MEMORY_DIVISOR)
    blocks: dict[int, SpillableList[ClaimBlock]] = defaultdict(lambda: SpillableList(budget))
    block_totals = defaultdict(list)
    for filled in claim_blocks(stages, placement, is_to_date, units=units, memory=memory // _STRETCH_MEMORY_DIVISOR):
        blocks[filled.segment].append(filled.block, filled.block.size)
        for measure, total in filled.latest_totals.items():
            block_totals[measure].append(total)

    rounding = math.sqrt(int(known_days["records"].sum())) * _ROUNDING_UNITS / units
    controls = []
    for measure in records.measures:
        standing = _standing_total(stages, measure) if is_to_date[measure] else None
        in_book = math.fsum(block_totals[measure])
        controls.append(control_totals(stages, measure, in_book, standing=standing, rounding=rounding))
    return blocks, pl.concat(controls)


def _standing_total(stages: Stages, measure: str) -> float:
    """Sum each claim's last amount to date in SQL, as a check on the Book's arrays."""
    stages.set(measure=measure)
    stages.view("marts/amounts")
    _, amount = stages.select_row("marts/standing_total")
    return float(amount)


def _segment(
    study: Study,
    records: StagedRecords,
    placement: ClaimPlacement,
    attributes: Attributes,
    number: int,
    blocks: SpillableList[ClaimBlock],
    history_start: date | None,
) -> Segment:
    """Build one segment, on a grid that begins at its first origin with a claim."""
    book_grid, claims = placement.grid, placement.claims_of(number)
    first_origin = book_grid.first_origin + int(placement.origin[claims.start])
    grid = Grid.reaching(book_grid.calendar, book_grid.valuation_date, first_origin, most_ages=records.n_age_columns)
    grid = replace(grid, history_start=history_start or book_grid.history_start)
    paid, incurred, counts = summed_to_triangles(grid, blocks)
    sizes, origins = [], []
    for block in blocks:
        sizes.append(len(block))
        origins.append(block.origin)
    return Segment(
        attributes.names[number],
        grid,
        study.basis,
        paid,
        incurred,
        earned=1.0 if study.calendar.last_origin == "whole" else grid.elapsed_share,
        accident_months=records.months_of("accident_date"),
        blocks=blocks,
        covariates=attributes.covariates[placement.order[claims]] if attributes.covariates.width else pl.DataFrame(),
        block_sizes=tuple(sizes),
        block_origins=tuple(origins),
        counts=counts,
        keys=attributes.keys[number],
    )


def gives_development(study: Study) -> bool:
    """Say whether the study types a link or a tail, by which a lone loss run can be developed."""
    return any(keys.factors or keys.tail != 1 for keys in (study.model, *study.judgement))
