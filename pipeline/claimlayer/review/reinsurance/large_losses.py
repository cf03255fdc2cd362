"""Splits each method's reserve at a threshold on each claim's losses.

The excess is what a treaty with no limit would take above the threshold; see `split`. The capped
reserve is the rest, so the two always add up.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats
from claimlayer.ranges.distribution import with_total
from claimlayer.review import output_tables
from claimlayer.review.outcome import Findings
from claimlayer.review.reinsurance.split import Split
from claimlayer.review.reinsurance.treaties import Cover, Programme

_NOTABLE = 0.01  # of the reserve; a negative excess that is smaller is noise in the links


def add_large_losses(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Add a segment's capped and excess reserves, and its claims above the threshold."""
    assert work.study.large_losses is not None
    name, threshold = work.segment.name, work.study.large_losses.threshold
    split = Split.of(work, Programme((Cover(threshold),)))
    for method in methods:
        reserve, excess = work.reserve(method), split.ceded(method)
        columns: dict[str, Floats | None] = {
            part: with_total(work.on_book_origins(values))
            for part, values in (("capped", reserve - excess), ("excess", excess))
        }
        findings.add(name, "large_losses", output_tables.by_origin(work.book.origins, method, columns))
        if method == methods[0] and excess.sum() < -_NOTABLE * abs(reserve.sum()):
            findings.warn(
                name,
                f"The excess reserve of {method} is negative: the large claims have developed less than the rest, "
                "and have lowered its links. The capped reserve may be the safer figure.",
            )
    findings.warn(name, *split.warnings)
    findings.add(name, "large_claims", _large_claims(work.segment, threshold))


def _large_claims(segment: Segment, threshold: float) -> pl.DataFrame:
    """The claims whose paid or incurred losses are above the threshold, from the largest."""
    parts = []
    for block in segment.blocks or ():
        paid = block.paid[:, -1]
        incurred = np.full(len(block), np.nan) if block.incurred is None else block.incurred[:, -1]
        columns = {"paid": paid, "incurred": incurred, "above_threshold": np.fmax(paid, incurred) - threshold}
        claims = pl.DataFrame(
            {"claim_id": block.claim_id.cast(pl.String), "origin": segment.grid.origins[block.origin]} | columns
        )
        parts.append(claims.filter(pl.col("above_threshold") > 0))
    return pl.concat(parts).sort("above_threshold", descending=True, maintain_order=True).fill_nan(None)
