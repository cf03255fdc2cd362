"""The layouts that hold claims: from staged records to checked segments."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.arrays import Floats
from claimlayer.errors import InputError, counted
from claimlayer.ingest import valuation as dates
from claimlayer.ingest.attributes import Attributes, type_attributes
from claimlayer.ingest.blocks import Placing, claim_blocks, units_per_amount
from claimlayer.ingest.book import ClaimBlock, Segment
from claimlayer.ingest.checks import KEY_SEPARATOR, run_check
from claimlayer.ingest.controls import control_totals
from claimlayer.ingest.exposure import exposure_of, premium_of, read_policies
from claimlayer.ingest.records import REPORT_LAG, Records
from claimlayer.ingest.shelf import Shelf, Store
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Grid
from claimlayer.study.study import Study, memory_bytes


def read_claims(
    stages: Stages, study: Study, records: Records, valuation: date, days: pl.DataFrame
) -> tuple[list[Segment], pl.DataFrame]:
    """The segments and the control totals."""
    _stage_claims(stages, study, records)
    grid = _grid(stages, study, records, valuation, days)
    claims = stages.compact_frame("select claim_id, origin::smallint as origin, report_age, columns('^x_') from claims")
    if REPORT_LAG in records.columns and (name := f"x_{records.columns.index(REPORT_LAG)}") not in claims.columns:
        claims = claims.with_columns(pl.col("report_age").alias(name))
    attributes = type_attributes(stages, study, records, claims, read_policies(stages, study, grid, records.columns))
    stages.stop_on_faults()

    order = np.argsort(attributes.segment, kind="stable").astype(np.int32)
    claim_id = claims["claim_id"].gather(order)
    if len(records.losses.claim_id) > 1:
        claim_id = claim_id.str.replace_all(KEY_SEPARATOR, "/", literal=True)
    origin = claims["origin"].to_numpy()[order] - grid.first_origin
    placing = Placing(grid, order, attributes.segment[order], origin, claims["report_age"].to_numpy()[order], claim_id)
    del claims
    return _assemble(stages, study, records, placing, attributes, days.filter(pl.col("date") <= valuation))


def _stage_claims(stages: Stages, study: Study, records: Records) -> None:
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
    stages.set(payments_only=_lists_only_paid_claims(stages, study, records))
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


def _lists_only_paid_claims(stages: Stages, study: Study, records: Records) -> bool:
    """A payments file lacks the claims that are reported and unpaid, so its report dates would hide them."""
    if records.losses.layout != "transactions" or study.claims or not records.has_report:
        return False
    waited, waiting, recorded_unpaid = stages.row(sql_of("marts/unpaid_claims"))
    if recorded_unpaid or waited < 10:
        return False
    if waiting:
        stages.warnings.append(
            f"{records.label} lists a claim only once it has a payment, so {counted(waiting, 'reported claim')} with "
            "nothing paid are known only from payments after the valuation date. Any that were still unpaid when the "
            'file was made are missing, and ibnr = "indicator" then gives too low a reserve. Add a [claims] table, or '
            "leave out the report date."
        )
    else:
        stages.warnings.append(
            f"{records.label} lists a claim only once it has a payment, so reported claims with nothing paid are "
            "missing. "
            "Each claim therefore counts as reported at its first payment, and the reserve for the missing ones is "
            "under "
            "unreported. To split it, add a [claims] table."
        )
    return not waiting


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
    store = Store(memory // 8)
    shelves: dict[int, Shelf[ClaimBlock]] = defaultdict(lambda: Shelf(store))
    latest = defaultdict(list)
    status = {"is_open": True} if losses.is_open else {}
    for segment, block, totals in claim_blocks(stages, placing, to_date | status, units=units, memory=memory // 10):
        shelves[segment].append(block, block.size)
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
    if empty := [name for number, name in enumerate(attributes.names) if number not in shelves]:
        stages.warnings.append(
            f"{counted(len(empty), 'segment')} in [exposure] with no claims, such as {empty[0]}, get no reserve."
        )
    earned = _earned_share(stages, study, records, placing.grid)
    segments = [
        _segment(stages, study, placing, attributes, number, shelf, earned) for number, shelf in sorted(shelves.items())
    ]
    return segments, pl.concat(controls)


def _standing_total(stages: Stages, measure: str) -> float:
    stages.set(measure=measure)
    stages.view("marts/amounts")
    return float(stages.row(sql_of("marts/standing_total"))[1])


def _segment(
    stages: Stages,
    study: Study,
    placing: Placing,
    attributes: Attributes,
    number: int,
    blocks: Shelf[ClaimBlock],
    earned: float,
) -> Segment:
    grid, name = placing.grid, attributes.names[number]
    first, last = np.searchsorted(placing.segment, np.array([number, number + 1], placing.segment.dtype))
    sums: dict[str, Floats] = defaultdict(lambda: np.where(grid.observed, 0.0, np.nan))
    sizes, origins = [], []
    for block in blocks:
        sizes.append(len(block))
        origins.append(block.origin)
        for measure, amounts in (("paid", block.paid), ("incurred", block.incurred)):
            if amounts is not None:
                sums[measure][block.origin, : amounts.shape[1]] += amounts.sum(axis=0)
    for origin in np.flatnonzero(~grid.observed.any(axis=1)):  # older than the last column and than history
        sums["paid"][origin, -1] = sum(block.paid[:, -1].sum() for block in blocks if block.origin == origin)
    premium = exposure = None
    if found := attributes.policies_of(number):
        claims = np.bincount(placing.origin[first:last], minlength=grid.n_origins).astype(float)
        premium, exposure = (premium_of(study, grid, found[0]), exposure_of(stages, study, grid, name, *found, claims))
    covariates = attributes.covariates[placing.order[first:last]] if attributes.covariates.width else pl.DataFrame()
    return Segment(
        name,
        grid,
        study.basis,
        sums["paid"],
        sums.get("incurred"),
        premium,
        earned,
        blocks,
        covariates,
        exposure,
        tuple(sizes),
        tuple(origins),
    )


def _earned_share(stages: Stages, study: Study, records: Records, grid: Grid) -> float:
    """Earlier origins show how much of a period's claims has arisen by now; failing them, the calendar does."""
    if study.calendar.last_origin == "whole" or grid.elapsed_share == 1:
        return 1.0
    claims, share = stages.row(sql_of("marts/earned_share"))
    return float(share) if claims >= 200 and share and records.months_of("accident_date") <= 1 else grid.elapsed_share
