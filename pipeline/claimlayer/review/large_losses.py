"""Splits each method's reserve at a threshold on each claim's losses.

The capped reserve is the method's, fitted on claims whose losses to date are capped at every age. The excess is the
rest of its reserve. So the two always add up, and no link is estimated from the few claims above the threshold alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from claimlayer.analysis import output_tables
from claimlayer.analysis.outcome import Findings
from claimlayer.analysis.registry import CHAIN_LADDER, SELECTED
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats, ratio
from claimlayer.book.segment import ClaimBlock, Segment, summed_to_triangles
from claimlayer.book.spillable import SpillableList
from claimlayer.errors import InputError
from claimlayer.resampling.distribution import with_total
from claimlayer.review.claim_futures import simulate_futures
from claimlayer.review.treaties import Cession
from claimlayer.study.judgement_sections import TreatySection

_NOTABLE = 0.01  # of the reserve; a negative excess that is smaller is noise in the links


def add_large_losses(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Add a segment's capped and excess reserves, and its claims above the threshold."""
    assert work.study.large_losses is not None
    name, threshold = work.segment.name, work.study.large_losses.threshold
    capped_work = _with_capped_prior(work, replace(work, segment=_capped(work.segment, threshold), _made={}))
    for method in methods:
        with findings.refusing(name, f"The capped part of {method}"):
            reserve, capped = work.reserve(method), _capped_reserve(work, capped_work, method, threshold)
            columns: dict[str, Floats | None] = {
                part: with_total(work.on_book_origins(values))
                for part, values in (("capped", capped), ("excess", reserve - capped))
            }
            findings.add(name, "large_losses", output_tables.by_origin(work.book.origins, method, columns))
            if method == methods[0] and (reserve - capped).sum() < -_NOTABLE * abs(reserve.sum()):
                findings.warn(
                    name,
                    f"The excess reserve of {method} is negative: the large claims have developed less than the rest, "
                    "and have lowered its links. The capped reserve may be the safer figure.",
                )
    findings.add(name, "large_claims", _large_claims(work.segment, threshold))


def _capped(segment: Segment, threshold: float) -> Segment:
    assert segment.blocks is not None
    blocks: SpillableList[ClaimBlock] = segment.blocks.sibling()
    for block in segment.blocks:
        incurred = None if block.incurred is None else np.minimum(block.incurred, threshold)
        capped = replace(block, paid=np.minimum(block.paid, threshold), incurred=incurred)
        blocks.append(capped, capped.size)
    paid, incurred, _ = summed_to_triangles(segment.grid, blocks)
    return replace(segment, paid=paid, incurred=incurred, blocks=blocks)


def _with_capped_prior(work: SegmentAnalysis, capped: SegmentAnalysis) -> SegmentAnalysis:
    """A loss ratio is for whole losses, so it is cut to the capped share of the chain ladder's ultimates."""
    if all(keys.loss_ratio is None for keys in (work.study.model, *work.study.judgement)):
        return capped
    try:
        whole, part = ((view.triangle.paid_to_date + view.reserve(CHAIN_LADDER)).sum() for view in (work, capped))
    except InputError:  # the methods that take a loss ratio take the same links, and will give the cause
        return capped
    premium = work.segment.premium
    scaled = None if premium is None else premium * float(ratio(part, whole, 1.0))
    return replace(capped, segment=replace(capped.segment, premium=scaled), _made={})


def _capped_reserve(work: SegmentAnalysis, capped_work: SegmentAnalysis, method: str, threshold: float) -> Floats:
    """A typed ultimate is split as the weights that it replaces would have split the origin.

    Where those give no reserve to go by, it is split as a treaty above the threshold would split it.
    """
    if method != SELECTED:
        return capped_work.reserve(method)
    weights = work.choices.weights
    whole, capped = (sum(weights[name] * view.reserve(name) for name in weights) for view in (work, capped_work))
    is_typed = ~np.isnan(work.choices.typed)
    selected = work.reserve(SELECTED)
    found = np.where(is_typed, selected * ratio(capped, whole, 1.0), capped)
    lacks_guide = is_typed & (selected > 0) & (whole <= 0)
    if lacks_guide.any():
        cover, payments = [TreatySection(retention=threshold)], work.payments(SELECTED)
        for origin, futures in enumerate(simulate_futures(work.segment, work.stream("reinsurance").generator())):
            if lacks_guide[origin]:
                found[origin] = selected[origin] - Cession(futures, cover, payments[origin]).by_age.sum()
    return found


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
