"""Joins a triangle of incurred losses, which was read on its own, to the Book of paid ones."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.errors import InputError, listing
from claimlayer.study.study import Study

_OWN_KEYS = re.compile(r"losses\.(source|table|sheet|cells|title|where|accident_date|cumulative)\b")


def study_of_incurred(study: Study, paid: BookData) -> Study:
    """The study that reads [incurred] as its only table, at the same date."""
    assert study.incurred is not None
    changes = {"losses": study.incurred.as_losses(study.losses), "valuation_date": str(paid.valuation_date)}
    return study.model_copy(update=changes | {"incurred": None, "exposure": None, "basis": "paid"})


def of_incurred(message: str) -> str:
    """Reword a fault or a warning of that reading, so that it names the keys of [incurred]."""
    reworded = _OWN_KEYS.sub(r"incurred.\1", message).replace("losses.paid", "incurred.columns")
    return type(message)(f"[incurred] {reworded}")


def with_incurred(paid: BookData, other: BookData, holds: str) -> BookData:
    """`holds` says whether the other Book's amounts are "incurred" losses or "case_reserves"."""
    if unmatched := sorted(set(paid.segment_names) ^ set(other.segment_names)):
        raise InputError(f"[incurred] and [losses] must have the same segments, and only one has {listing(unmatched)}.")
    by_name = {segment.name: segment for segment in other.segments}
    measure = "incurred" if holds == "incurred" else "case_reserve"
    amounts = other.prior_years.select("segment", "label", other="paid")
    prior_years = paid.prior_years.join(amounts, on=["segment", "label"], how="full", coalesce=True).select(
        "segment", "label", "paid", case_reserve=pl.col("other") - (pl.col("paid") if holds == "incurred" else 0)
    )
    return replace(
        paid,
        segments=tuple(_joined(segment, by_name[segment.name], holds) for segment in paid.segments),
        control_totals=pl.concat([paid.control_totals, other.control_totals.with_columns(measure=pl.lit(measure))]),
        warnings=(*paid.warnings, *map(of_incurred, other.warnings)),
        inputs=(*paid.inputs, *(source for source in other.inputs if source not in paid.inputs)),
        set_aside=pl.concat([paid.set_aside, other.set_aside]),
        prior_years=prior_years.sort("segment", "label"),
    )


def _joined(paid: Segment, other: Segment, holds: str) -> Segment:
    """Origins that are there only for their premium have nothing incurred either."""
    ours, theirs = paid.grid, other.grid
    same_origins = list(ours.origins[: theirs.n_origins]) == list(theirs.origins)
    if not same_origins or paid.paid_to_date[theirs.n_origins :].any() or list(ours.ages) != list(theirs.ages):
        spans = [
            f"origins {grid.origins[0]} to {grid.origins[-1]} at ages {grid.ages[0]} to {grid.ages[-1]}"
            for grid in (ours, theirs)
        ]
        raise InputError(f"{paid.prefix}[losses] has {spans[0]}, and [incurred] has {spans[1]}. They must be the same.")
    amounts = np.vstack([other.paid, paid.paid[theirs.n_origins :]])
    return replace(paid, incurred=amounts if holds == "incurred" else paid.paid + amounts)
