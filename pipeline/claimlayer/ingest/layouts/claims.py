"""The layouts that hold claims: from staged records to checked segments."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.levels import REPORT_LAG
from claimlayer.book.segment import ClaimBlock, Segment, summed_to_triangles
from claimlayer.book.spillable import MemoryBudget, SpillableList
from claimlayer.errors import InputError
from claimlayer.ingest.checks.controls import control_totals
from claimlayer.ingest.checks.faults import KEY_SEPARATOR, run_check
from claimlayer.ingest.layouts import valuation as dates
from claimlayer.ingest.layouts.attributes import Attributes, type_attributes
from claimlayer.ingest.layouts.claim_blocks import Placing, claim_blocks, units_per_amount
from claimlayer.ingest.layouts.exposure import read_policies, warn_of_segments_without_losses, with_exposure
from claimlayer.ingest.layouts.records import Records
from claimlayer.ingest.layouts.unpaid_claims import decide_unpaid_claims
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Grid
from claimlayer.study.study import Study, memory_bytes


def read_claims(
    stages: Stages, study: Study, records: Records, valuation: date, days: pl.DataFrame
) -> tuple[list[Segment], pl.DataFrame]:
    """The segments and the control totals."""
    _stage_claims(stages, study, records, days)
    grid = _grid(stages, study, records, valuation, days)
    claims = stages.compact_frame(
        "select claim_id, origin::smallint as origin, accident_day, report_age, columns('^x_') from claims"
    )
    if REPORT_LAG in records.columns and (name := f"x_{records.columns.index(REPORT_LAG)}") not in claims.columns:
        claims = claims.with_columns(pl.col("report_age").alias(name))
    policies = read_policies(stages, study, valuation, records.columns)
    attributes = type_attributes(stages, study, records, claims, policies)
    stages.stop_on_faults()

    order = np.argsort(attributes.segment, kind="stable").astype(np.int32)
    claim_id = claims["claim_id"].gather(order)
    if len(records.losses.claim_id) > 1:
        claim_id = claim_id.str.replace_all(KEY_SEPARATOR, "/", literal=True)
    placing = Placing(
        grid,
        order,
        attributes.segment[order],
        claims["origin"].to_numpy()[order] - grid.first_origin,
        claims["accident_day"].to_numpy()[order],
        claims["report_age"].to_numpy()[order],
        claim_id,
    )
    del claims
    return _assemble(stages, study, records, placing, attributes, days.filter(pl.col("date") <= valuation))


def _stage_claims(stages: Stages, study: Study, records: Records, days: pl.DataFrame) -> None:
    losses = records.losses
    blanks = ("blank_paid", "blank_incurred")
    is_lenient = losses.blanks == "no_change" or (losses.layout == "wide" and not losses.cumulative)
    run_check(stages, "faulty_records", records.locate, tolerated=blanks if is_lenient else ())
    if losses.layout == "wide" and losses.claim_id:
        run_check(stages, "repeated_claims", records.locate)
    if losses.layout == "snapshots":
        run_check(stages, "repeated_snapshots", records.locate)
    if study.claims:
        run_check(stages, "repeated_attributes", records.locate)
    stages.table("staging/claim_versions")
    if stages.row("select count(*) > count(distinct claim_id) from claim_versions")[0]:
        run_check(stages, "changing_claims", records.locate, silent=("two_origins",) if losses.layout == "wide" else ())
        stages.view("staging/first_versions")
    else:
        stages.run("create view first_versions as from claim_versions")
    decide_unpaid_claims(stages, study, records, days["date"][0])
    stages.table("staging/claims")
    stages.run("drop table claim_versions")
    stages.set(
        has_report=records.has_report,
        has_covariates=losses.layout == "snapshots"
        and any(records.fields_of(name) is records.fields for name in records.columns),
        report_slack_days=31 * max(records.dated_by_period, records.months_of("report_date"))
        - 28 * bool(records.dated_by_period),
    )
    run_check(stages, "faulty_claims", records.locate)


def _grid(stages: Stages, study: Study, records: Records, valuation: date, days: pl.DataFrame) -> Grid:
    origins = [origin for (origin,) in stages.run("select distinct origin from claims order by 1")]
    if not origins:
        raise InputError(*stages.faults or [f"{records.label}: no claim is reported by valuation_date {valuation}."])
    grid = Grid.reaching(study.calendar.resolve(), valuation, origins[0], most_ages=records.n_columns)
    if len(origins) > 1 and np.diff(origins).max() * grid.calendar.origin_months > 120:
        before = grid.calendar.label(origins[int(np.diff(origins).argmax())])
        stages.warnings.append(
            f"{records.label}: after origin {before} there are no claims for over ten years. Look for a mistyped year."
        )
    runs = dates.loss_run_dates(stages) if records.losses.layout == "snapshots" else []
    if runs:
        dates.check_loss_runs(stages, records.label, grid, runs)
        stages.set(last_run=runs[-1])
        run_check(stages, "vanished_claims", records.locate)
    else:
        dates.check_last_diagonal(stages, records, grid, days)
    if records.losses.layout == "transactions" and records.losses.claim_id:
        _check_repeated_payments(stages, records, int(days["records"].sum()))
    start = dates.history_start(stages, study, records, grid, days)
    if start and start > valuation:
        raise InputError(f"history_start {start} is after valuation_date {valuation}.")
    return replace(grid, history_start=start)


def _check_repeated_payments(stages: Stages, records: Records, n_records: int) -> None:
    """Two equal payments on one day do happen, so only many of them are a sign of overlapping extracts."""
    stages.set(sample_stride=1 + n_records // 100_000)
    payments, repeats = stages.row(sql_of("marts/repeated_payments"))
    if repeats > 0.01 * payments:
        stages.warnings.append(
            f"{records.label}: {repeats / payments:.0%} of payments have the same claim, date and amount as another. "
            "All are counted. If they are duplicates, as from extracts that overlap, remove them."
        )


def _assemble(
    stages: Stages, study: Study, records: Records, placing: Placing, attributes: Attributes, days: pl.DataFrame
) -> tuple[list[Segment], pl.DataFrame]:
    losses, memory = records.losses, memory_bytes(study)
    to_date = dict.fromkeys(records.measures, losses.to_date)
    if losses.case_reserve:
        to_date["case_reserve"] = losses.layout != "transactions"
    units = units_per_amount(float(days["largest"].to_numpy().max(initial=0)))
    store = MemoryBudget(memory // 8)
    shelves: dict[int, SpillableList[ClaimBlock]] = defaultdict(lambda: SpillableList(store))
    latest = defaultdict(list)
    status = {"is_open": True} if losses.is_open else {}
    for number, block, totals in claim_blocks(stages, placing, to_date | status, units=units, memory=memory // 10):
        shelves[number].append(block, block.size)
        for measure, total in totals.items():
            latest[measure].append(total)
    controls = [
        control_totals(
            stages,
            measure,
            math.fsum(latest[measure]),
            standing=_standing_total(stages, measure) if is_to_date else None,
            rounding=math.sqrt(int(days["records"].sum())) * 3 / units,
        )
        for measure, is_to_date in to_date.items()
    ]
    starts = dates.later_history_starts(stages, records, placing, attributes.names)
    segments = []
    for number, blocks in sorted(shelves.items()):
        segment = _segment(study, records, placing, attributes, number, blocks, starts.get(number))
        segments.append(with_exposure(stages, study, segment, attributes.policies_of(number)))
    warn_of_segments_without_losses(stages, attributes.names, segments)
    return segments, pl.concat(controls)


def _standing_total(stages: Stages, measure: str) -> float:
    stages.set(measure=measure)
    stages.view("marts/amounts")
    return float(stages.row(sql_of("marts/standing_total"))[1])


def _segment(
    study: Study,
    records: Records,
    placing: Placing,
    attributes: Attributes,
    number: int,
    blocks: SpillableList[ClaimBlock],
    history_start: date | None,
) -> Segment:
    """One segment, on a grid that begins at its first origin with a claim."""
    book_grid, claims = placing.grid, placing.claims_of(number)
    first_origin = book_grid.first_origin + int(placing.origin[claims.start])
    grid = Grid.reaching(book_grid.calendar, book_grid.valuation_date, first_origin, most_ages=records.n_columns)
    grid = replace(grid, history_start=history_start or book_grid.history_start)
    paid, incurred = summed_to_triangles(grid, blocks)
    sizes, origins = zip(*((len(block), block.origin) for block in blocks), strict=True)
    return Segment(
        attributes.names[number],
        grid,
        study.basis,
        paid,
        incurred,
        earned=1.0 if study.calendar.last_origin == "whole" else grid.elapsed_share,
        accident_months=records.months_of("accident_date"),
        blocks=blocks,
        covariates=attributes.covariates[placing.order[claims]] if attributes.covariates.width else pl.DataFrame(),
        block_sizes=sizes,
        block_origins=origins,
    )
