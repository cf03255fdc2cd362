"""The [exposure] table: policies or premium by origin, segment and policy covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.book.segment import Exposure, Segment
from claimlayer.errors import InputError, counted, listing
from claimlayer.ingest.checks.faults import run_check
from claimlayer.ingest.parsing.data_rows import open_fields
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Grid
from claimlayer.study.study import Study


def read_policies(stages: Stages, study: Study, valuation: date, columns: Sequence[str]) -> pl.DataFrame | None:
    """Columns origin, records, policies, premium, and x_n for each of `columns` that the table has.

    Origins are the calendar's own numbers, up to that of the valuation date.
    """
    section, calendar = study.exposure, study.calendar.resolve()
    if section is None:
        return None
    numbers = {key: name for key in ("count", "premium") if (name := getattr(section, key))}
    source = open_source(stages, section, [section.accident_date, *numbers.values(), *columns])
    settings = {"accident_date": section.accident_date} | numbers
    required = [(f"exposure.{key}", name) for key, name in settings.items()] + [
        ("segments", name) for name in study.segments
    ]
    if faults := source.missing(required):
        raise InputError(*stages.faults, *faults)
    own = [name for name in columns if source.position(name) is not None]
    fields = open_fields(
        stages,
        source,
        section,
        "exposure",
        calendar,
        dates=[section.accident_date],
        numbers=list(numbers.values()),
        others=own,
    )
    typed = {
        "accident_date": fields.date(section.accident_date, last_day=False),
        "policies": fields.number(section.count) if section.count else "1::double",
        "premium": fields.number(section.premium) if section.premium else "0::double",
        "x_exposure": "null::boolean",
    }
    fields.create("exposure", typed | {f"x_{columns.index(name)}": fields.as_stored(name) for name in own})
    if fields.period_months.get(section.accident_date, 0) > calendar.origin_months:
        stages.faults.append(f"{source.label}: exposure.accident_date holds periods longer than the origins.")
    run_check(stages, "faulty_policies", lambda row: (source.label, fields.table.place(row)))
    return stages.frame(sql_of("marts/policies")).filter(pl.col("origin") <= calendar.origin_of(valuation))


def with_exposure(
    stages: Stages, study: Study, segment: Segment, found: tuple[pl.DataFrame, pl.DataFrame] | None
) -> Segment:
    """The segment with its premium and policies, those of its last origin being for the whole period.

    `found` is the segment's rows of the [exposure] table and their covariates, if the study has that table.
    """
    if found is not None:
        policies, covariates = _within_origins(stages, segment, *found)
        if segment.premium is None:
            segment = replace(segment, premium=_premium_by_origin(study, segment.grid, policies))
        elif study.exposure and study.exposure.premium:
            stages.warnings.append("losses.premium was not used, as [exposure] gives premium too.")
            segment = replace(segment, premium=_premium_by_origin(study, segment.grid, policies))
        if segment.blocks is not None and _counts_policies(study, segment.grid, policies):
            exposure = Exposure(policies["origin"].to_numpy(), policies["policies"].to_numpy(), covariates)
            if _has_enough_policies(stages, study, segment, exposure):
                segment = replace(segment, exposure=exposure)
    return _for_whole_period(stages, study, segment)


def warn_of_segments_without_losses(stages: Stages, names: Sequence[str], segments: Sequence[Segment]) -> None:
    with_losses = {segment.name for segment in segments}
    if empty := [name for name in names if name not in with_losses]:
        stages.warnings.append(
            f"{counted(len(empty), 'segment')} in [exposure] with no claims, such as {empty[0]}, get no reserve."
        )


def _within_origins(
    stages: Stages, segment: Segment, policies: pl.DataFrame, covariates: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of the segment's own origins, which are numbered from its first."""
    grid = segment.grid
    origin = policies["origin"] - grid.first_origin
    if earlier := sorted(set(policies["origin"].filter(origin < 0))):
        stages.warnings.append(
            f"{segment.prefix}[exposure] for origins {listing([grid.calendar.label(number) for number in earlier])} "
            "was not used, as they come before the first origin with losses."
        )
    is_inside = origin.is_between(0, grid.n_origins - 1)
    if covariates.width:
        covariates = covariates.filter(is_inside)
    return policies.with_columns(origin).filter(is_inside), covariates


def _by_origin(grid: Grid, origin: Ints, values: Floats) -> Floats:
    """Sums by origin, and NaN for an origin with no row."""
    sums = np.bincount(origin, values, grid.n_origins).astype(float)
    return np.where(np.bincount(origin, minlength=grid.n_origins) > 0, sums, np.nan)


def _premium_by_origin(study: Study, grid: Grid, policies: pl.DataFrame) -> Floats:
    """Premium, or where the table has none, its count."""
    column = "premium" if study.exposure and study.exposure.premium else "policies"
    return _by_origin(grid, policies["origin"].to_numpy(), policies[column].to_numpy())


def _counts_policies(study: Study, grid: Grid, policies: pl.DataFrame) -> bool:
    """With premium and no count, a row is a policy, unless each row is an origin or one of its months or quarters."""
    section = study.exposure
    if section is None or section.count or not section.premium:
        return True
    are_periods = (policies["records"] == policies["dates"]) & (policies["records"] <= grid.calendar.origin_months)
    return not are_periods.all()


def _has_enough_policies(stages: Stages, study: Study, segment: Segment, exposure: Exposure) -> bool:
    """Fewer policies than claims are a fault where the layers are to count them, and else leave only the premium."""
    grid, section, model = segment.grid, study.exposure, study.model
    policies = np.bincount(exposure.origin, exposure.policies, grid.n_origins)
    claims = np.bincount(segment.block_origins, segment.block_sizes, grid.n_origins)
    short = [grid.origins[origin] for origin in np.flatnonzero(policies < claims)]
    if not short:
        return True
    finding = (
        f"[exposure] has fewer policies than there are claims in origins {listing(short)} of segment {segment.name}, "
        "so claim-free policies cannot be counted."
    )
    is_for_premium = section is not None and section.premium and not section.count
    if is_for_premium or model.ibnr != "indicator" or "layered" not in (model.methods or ["layered"]):
        stages.warnings.append(f"{finding} It is used as premium alone.")
    else:
        stages.faults.append(f"{finding} Add the missing policies, or set exposure.count.")
    return False


def _for_whole_period(stages: Stages, study: Study, segment: Segment) -> Segment:
    """Scale up a part origin's premium and policies where they are given as earned to date."""
    grid, premium, exposure = segment.grid, segment.premium, segment.exposure
    if grid.elapsed_share == 1:
        return segment
    counts_are_premium = exposure is not None and not (study.exposure and study.exposure.premium)
    if premium is not None and _is_earned(
        stages, study, segment, premium, "count" if counts_are_premium else "premium"
    ):
        premium = np.append(premium[:-1], premium[-1] / grid.elapsed_share)
        segment = replace(segment, premium=premium, is_premium_earned=True)
    if exposure is not None:
        counts = _by_origin(grid, exposure.origin, exposure.policies)
        if _is_earned(stages, study, segment, counts, "count"):
            scale = np.where(exposure.origin == grid.n_origins - 1, 1 / grid.elapsed_share, 1.0)
            segment = replace(segment, exposure=replace(exposure, policies=exposure.policies * scale))
    return segment


def _is_earned(stages: Stages, study: Study, segment: Segment, volumes: Floats, noun: str) -> bool:
    """Whether the last origin's volume is earned to date: as the study says, or else as its size suggests.

    The earlier origins, at their recent rate of growth, give a whole period's volume. The last is taken for whichever
    it is nearer to, that or the elapsed share of it.
    """
    if study.calendar.last_exposure:
        return study.calendar.last_exposure == "earned"
    if not volumes[-1] > 0:
        return False
    earlier = volumes[:-1][volumes[:-1] > 0][-4:]
    is_earned, reason = False, "as no earlier origin shows otherwise"
    if len(earlier):
        growth = np.median(earlier[1:] / earlier[:-1]) if len(earlier) > 1 else 1.0
        is_earned = bool(volumes[-1] / (earlier[-1] * growth) < np.sqrt(segment.grid.elapsed_share))
        reason = "judging by its size beside earlier origins"
    stages.warnings.append(
        f"{segment.prefix}The {'count of policies' if noun == 'count' else noun} of origin {segment.grid.origins[-1]} "
        f"was taken as {'earned to date' if is_earned else 'that of the whole period'}, {reason}. Set "
        'calendar.last_exposure = "earned" or "whole" to say.'
    )
    return is_earned
