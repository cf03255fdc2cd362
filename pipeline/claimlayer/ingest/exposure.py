"""The [exposure] table: policies or premium by origin, segment and policy covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from claimlayer.arrays import Floats
from claimlayer.errors import InputError, listing
from claimlayer.ingest.book import Exposure
from claimlayer.ingest.checks import run_check
from claimlayer.ingest.rows import open_fields
from claimlayer.ingest.sources import open_source
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.periods import Grid
from claimlayer.study.study import Study


def read_policies(stages: Stages, study: Study, grid: Grid, columns: Sequence[str]) -> pl.DataFrame | None:
    """Columns origin, records, policies, premium, and x_n for each of `columns` that the table has."""
    section = study.exposure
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
        grid.calendar,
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
    if fields.period_months.get(section.accident_date, 0) > grid.calendar.origin_months:
        stages.faults.append(f"{source.label}: exposure.accident_date holds periods longer than the origins.")
    run_check(stages, "faulty_policies", lambda row: (source.label, fields.table.place(row)))
    policies = stages.frame(sql_of("marts/policies")).with_columns(pl.col("origin") - grid.first_origin)
    return policies.filter(pl.col("origin").is_between(0, grid.n_origins - 1))


def premium_of(study: Study, grid: Grid, policies: pl.DataFrame) -> Floats:
    """By origin: premium, or where the table has none, its count."""
    column = "premium" if study.exposure and study.exposure.premium else "policies"
    return np.bincount(policies["origin"], policies[column], grid.n_origins).astype(float)


def exposure_of(
    stages: Stages,
    study: Study,
    grid: Grid,
    name: str,
    policies: pl.DataFrame,
    covariates: pl.DataFrame,
    claims: Floats,
) -> Exposure | None:
    """A segment's policies; None where the table gives only premium. `claims` counts them by origin."""
    section = study.exposure
    if (
        section
        and section.premium
        and not section.count
        and (policies["records"] == 1).all()
        and policies["origin"].is_unique().all()
    ):
        return None
    counts = np.bincount(policies["origin"], policies["policies"], grid.n_origins)
    if short := [grid.origins[origin] for origin in np.flatnonzero(counts < claims)]:
        stages.faults.append(
            f"[exposure] has fewer policies than there are claims in origins {listing(short)} of segment {name}, so "
            "claim-free policies cannot be counted. Add the missing policies, or set exposure.count."
        )
    return Exposure(policies["origin"].to_numpy(), policies["policies"].to_numpy(), covariates)
