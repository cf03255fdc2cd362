"""Reads the [exposure] table, and gives each segment its premium and policies.

Premium, by origin, serves the methods that start from an expected loss ratio. Policies, by origin and covariates,
let the layered model count those that have no claim yet. One table may give either or both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.segment import Exposure, Segment
from claimlayer.errors import InputError, counted, listing
from claimlayer.ingest.checks.faults import run_check
from claimlayer.ingest.parsing.data_rows import load_for_parsing
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.periods import Grid
from claimlayer.study.study import Study

TAKEN_AS_EARNED = "was taken as earned to date"  # a later run looks for this among a stored run's warnings
_RECENT_ORIGINS = 4  # three rates of growth, the fewest whose median ignores one odd year


@dataclass(frozen=True)
class SegmentPolicies:
    """One segment's rows of the frame from `read_policies`, and their typed covariates."""

    rows: pl.DataFrame
    covariates: pl.DataFrame


def read_policies(stages: Stages, study: Study, valuation: date, columns: Sequence[str]) -> pl.DataFrame | None:
    """Read the study's [exposure] table, if it has one, summed by origin and by those of `columns` that it has.

    The frame is `marts/policies`. Origins are the calendar's own numbers, up to that of the valuation date.
    """
    section, calendar = study.exposure, study.calendar.resolve()
    if section is None:
        return None
    numbers = {key: name for key in ("count", "premium") if (name := getattr(section, key))}
    named = [section.accident_date, *numbers.values(), *columns]
    source = stages.once("exposure", lambda: open_source(stages, section, named))
    settings = {"accident_date": section.accident_date} | numbers
    required = [(f"exposure.{key}", name) for key, name in settings.items()]
    required += [("segments", name) for name in study.segments]
    if faults := source.missing(required):
        raise InputError(*stages.faults, *faults)
    attribute_names = [name for name in columns if source.has(name)]
    parser = load_for_parsing(
        stages,
        source,
        section,
        "exposure",
        calendar,
        dates=[section.accident_date],
        numbers=list(numbers.values()),
        others=attribute_names,
    )
    expressions = {
        "accident_date": parser.date(section.accident_date, last_day=False),
        "policies": parser.number(section.count) if section.count else "1::double",
        "premium": parser.number(section.premium) if section.premium else "0::double",
        "x_exposure": "null::boolean",
    }
    for name in attribute_names:
        expressions[f"x_{columns.index(name)}"] = parser.as_stored(name)
    parser.create("exposure", expressions)
    if parser.period_months.get(section.accident_date, 0) > calendar.origin_months:
        stages.faults.append(f"{source.label}: exposure.accident_date holds periods longer than the origins.")
    run_check(
        stages, "faulty_policies", lambda row_id: (source.label, parser.table.describe_row(row_id)), key="exposure"
    )
    parser.warn_of_unused_settings()
    return stages.select_frame("marts/policies").filter(pl.col("origin") <= calendar.origin_of(valuation))


def with_exposure(stages: Stages, study: Study, segment: Segment, segment_policies: SegmentPolicies | None) -> Segment:
    """Return the segment with its premium and policies, those of its last origin being for the whole period."""
    if segment_policies is not None:
        policies, covariates = _within_origins(stages, segment, segment_policies)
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
    """Warn of the segments among `names` that only the [exposure] table has."""
    with_losses = {segment.name for segment in segments}
    if empty := [name for name in names if name not in with_losses]:
        stages.warnings.append(
            f"{counted(len(empty), 'segment')} in [exposure] with no claims, such as {empty[0]}, get no reserve."
        )


def _within_origins(
    stages: Stages, segment: Segment, segment_policies: SegmentPolicies
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the rows and covariates that lie in the segment's origins, renumbered from its first."""
    grid, policies, covariates = segment.grid, segment_policies.rows, segment_policies.covariates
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
    """Sum by origin, giving NaN for an origin with no row."""
    sums = np.bincount(origin, values, grid.n_origins).astype(float)
    return np.where(np.bincount(origin, minlength=grid.n_origins) > 0, sums, np.nan)


def _premium_by_origin(study: Study, grid: Grid, policies: pl.DataFrame) -> Floats:
    """Sum the premium by origin. Where the table has none, the count of policies stands for it."""
    column = "premium" if study.exposure and study.exposure.premium else "policies"
    return _by_origin(grid, policies["origin"].to_numpy(), policies[column].to_numpy())


def _counts_policies(study: Study, grid: Grid, policies: pl.DataFrame) -> bool:
    """Say whether the table counts policies. With premium and no count, it does unless its rows are periods."""
    section = study.exposure
    if section is None or section.count or not section.premium:
        return True
    are_periods = (policies["records"] == policies["dates"]) & (policies["records"] <= grid.calendar.origin_months)
    return not are_periods.all()


def _has_enough_policies(stages: Stages, study: Study, segment: Segment, exposure: Exposure) -> bool:
    """Say whether each origin has a policy for every claim. If not, that is a fault where the layers count them."""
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
    noun = "count of policies" if counts_are_premium else "premium"
    if premium is not None and _is_earned(stages, study, segment, premium, noun):
        premium = np.append(premium[:-1], premium[-1] / grid.elapsed_share)
        segment = replace(segment, premium=premium, is_premium_earned=True)
    if exposure is not None:
        counts = _by_origin(grid, exposure.origin, exposure.policies)
        if _is_earned(stages, study, segment, counts, "count of policies"):
            scale = np.where(exposure.origin == grid.n_origins - 1, 1 / grid.elapsed_share, 1.0)
            segment = replace(segment, exposure=replace(exposure, policies=exposure.policies * scale))
    return segment


def _is_earned(stages: Stages, study: Study, segment: Segment, volumes: Floats, noun: str) -> bool:
    """Say whether the last origin's volume is earned to date: as the study says, or else as its size suggests.

    The earlier origins, at their recent rate of growth, give a whole period's volume. The last is taken for whichever
    it is nearer to by ratio, that or the elapsed share of it, so the boundary is the share's square root.
    """
    if study.calendar.last_exposure:
        return study.calendar.last_exposure == "earned"
    if not volumes[-1] > 0:
        return False
    earlier = volumes[:-1][volumes[:-1] > 0][-_RECENT_ORIGINS:]
    is_earned, reason = False, "as no earlier origin shows otherwise"
    if len(earlier):
        growth = np.median(earlier[1:] / earlier[:-1]) if len(earlier) > 1 else 1.0
        is_earned = bool(volumes[-1] / (earlier[-1] * growth) < np.sqrt(segment.grid.elapsed_share))
        reason = "judging by its size beside earlier origins"
    taken_as = TAKEN_AS_EARNED if is_earned else "was taken as that of the whole period"
    stages.warnings.append(
        f"{segment.prefix}The {noun} of origin {segment.grid.origins[-1]} {taken_as}, {reason}. "
        'Set calendar.last_exposure = "earned" or "whole" to say.'
    )
    return is_earned
