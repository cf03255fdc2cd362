"""Names the claims that have moved most since an earlier run."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.review.movement.previous import PreviousRun

_CLAIMS_A_SEGMENT = 25


def claims_behind(then: BookData, now: BookData, previous: PreviousRun, estimates: pl.DataFrame | None) -> pl.DataFrame:
    """Each segment's largest changes. `then` is today's data at the earlier date; `estimates` are today's by claim.

    A restatement and a change in a claim's ultimate can be seen only where the earlier run kept its claims.
    """
    earlier = _latest_amounts(then).select("claim_id", pl.all().exclude("claim_id").name.suffix("_then"))
    table = _latest_amounts(now).join(earlier, on="claim_id", how="full", coalesce=True)
    stored = previous.outcome.tables.get("claims", pl.DataFrame())
    has_stored = bool(len(stored) and previous.outcome.record["settings"]["losses"]["claim_id"])
    restated = ultimate_change = pl.lit(None, pl.Float64)
    places = {key: pl.coalesce(key, f"{key}_then") for key in ("segment", "origin")}
    what = pl.when(pl.col("paid_then").is_null()).then(pl.lit("new")).otherwise(pl.lit("developed"))
    if has_stored:
        stored = stored.select(
            pl.col("claim_id").cast(pl.String), pl.col("segment", "origin", "latest", "ultimate").name.suffix("_stored")
        )
        table = table.join(stored.unique("claim_id", keep="first"), on="claim_id", how="full", coalesce=True)
        places = {key: pl.coalesce(place, f"{key}_stored") for key, place in places.items()}
        restated = pl.col("paid_then").fill_null(0.0) - pl.col("latest_stored").fill_null(0.0)
        is_restated = restated.abs() > 0.005
        what = (
            pl.when(pl.col("paid").is_null())
            .then(pl.lit("removed"))
            .when(is_restated)
            .then(pl.lit("restated"))
            .otherwise(what)
        )
    if has_stored and estimates is not None:
        today = estimates.select(pl.col("claim_id").cast(pl.String), "ultimate").unique("claim_id", keep="first")
        table = table.join(today, on="claim_id", how="left")
        ultimate_change = pl.col("ultimate").fill_null(0.0) - pl.col("ultimate_stored").fill_null(0.0)
    changes = table.select(
        places["segment"].alias("segment"),
        "claim_id",
        places["origin"].alias("origin"),
        what=what,
        restated=restated,
        paid_change=pl.col("paid").fill_null(0.0) - pl.col("paid_then").fill_null(0.0),
        incurred_change=pl.col("incurred").fill_null(0.0) - pl.col("incurred_then").fill_null(0.0),
        ultimate_change=ultimate_change,
    )
    if now.segments[0].incurred is None or then.segments[0].incurred is None:
        changes = changes.with_columns(incurred_change=pl.lit(None, pl.Float64))
    size = pl.coalesce("incurred_change", "paid_change").abs() + pl.col("restated").abs().fill_null(0.0)
    largest_first = changes.filter(size > 0.005).sort("segment", size, "claim_id", descending=[False, True, False])
    return largest_first.filter(pl.int_range(pl.len()).over("segment") < _CLAIMS_A_SEGMENT)


def _latest_amounts(book: BookData) -> pl.DataFrame:
    """Each claim's paid and incurred losses on the valuation date."""
    return pl.concat(
        pl.DataFrame(
            {
                "segment": segment.name,
                "claim_id": block.claim_id.cast(pl.String),
                "origin": segment.grid.origins[block.origin],
                "paid": np.ascontiguousarray(block.paid[:, -1]),
                "incurred": np.ascontiguousarray(block.losses("incurred")[:, -1]),
            }
        )
        for segment in book.segments
        for block in segment.blocks or ()
    )
