"""Warnings about a Book that reads cleanly but may not mean what the study says."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, ratio
from claimlayer.book.levels import MISSING, REPORT_LAG
from claimlayer.book.segment import Segment
from claimlayer.errors import counted, listing
from claimlayer.ingest.layouts.records import Records
from claimlayer.periods import Grid

_SAMPLE = 30_000
_ENOUGH = 10
_AFTER_THE_FACT = re.compile(r"(?i)clos(e|ed|ing|ure)(?![a-z])|settl|finali[sz]|ultimate")


def doubts(records: Records, segments: Sequence[Segment], covariates: Sequence[str]) -> Iterator[str]:
    sample = _sample(segments, covariates)
    yield from _wrong_accumulation(records, segments, sample)
    if all(segment.grid.n_ages == 1 for segment in segments):
        yield "The data has only one age, so no development can be estimated and none is in the reserve."
    for segment in segments:
        yield from _thin_diagonals(segment)
    if sample is None:
        return
    for name in covariates:
        if reason := _hindsight(name, sample):
            yield (
                f"The covariate {name!r} may be known only after the fact: {reason}. If so it leaks the future into "
                "the fit. Keep it only if it was known when each claim was reported."
            )
    unpaid = int((sample["\0first"] == 0).sum())
    if records.n_columns and not records.has_report and unpaid:
        yield (
            f"{records.label} has no report date or lag, so a claim counts as reported at its first value, even a "
            "zero. "
            'If claims are reported late, give losses.report_lag or set model.ibnr = "proportional"; otherwise the '
            "reserve for unreported claims is missed."
        )
    if (
        records.losses.layout == "transactions"
        and "\0case_fell" in sample.columns
        and len(sample) >= _ENOUGH
        and not sample["\0case_fell"].any()
    ):
        yield (
            f"{records.label}: case reserves never fall. Transactions must give the change in the reserve, not its "
            "balance."
        )


def fallen_to_zero(records: Records, segments: Sequence[Segment]) -> str | None:
    """Future cells filled with zeros look like origins whose losses were all recovered."""
    fallen = [
        origin
        for segment in segments
        for origin in np.array(segment.grid.origins)[(segment.paid_to_date == 0) & (segment.paid > 0).any(axis=1)]
    ]
    if not fallen or not records.losses.to_date:
        return None
    return (
        f"{records.label}: paid to date falls to zero in origins {listing(sorted(set(fallen)))}. If the zeros or "
        "dashes "
        "stand for the future, set valuation_date."
    )


def _thin_diagonals(segment: Segment) -> Iterator[str]:
    """Periods in which far fewer claims moved than the other periods lead one to expect."""
    grid, stride = segment.grid, 1 + segment.n_claims // _SAMPLE
    moved, reported = np.zeros((2, *grid.observed.shape))
    for block in segment.blocks or ():
        paid = block.paid[::stride]
        moved[block.origin, : paid.shape[1]] += (np.diff(paid, axis=1, prepend=0.0) != 0).sum(axis=0)
        reported[block.origin] += np.bincount(block.report_age[::stride], minlength=grid.n_ages).cumsum()
    claims = _ultimate_counts(grid, reported)[:, None]
    seen = ~np.isnan(np.diff(segment.paid, axis=1, prepend=0.0))
    expected = claims * ratio((moved * seen).sum(axis=0), (claims * seen).sum(axis=0))
    actual, usual = (np.bincount(-grid.periods_ahead[seen], values[seen]) for values in (moved, expected))
    thin = np.flatnonzero((actual < 0.75 * usual) & (actual < usual - 4.5 * np.sqrt(usual)))
    if len(thin):
        yield (
            f"{segment.prefix}In the periods to {listing([grid.period_end(-int(back)) for back in thin[::-1]])}, only "
            f"{actual[thin].sum() / usual[thin].sum():.0%} of the usual number of claims had a payment. If records are "
            "missing there, they count as zeros and the reserve is wrong."
        )


def _ultimate_counts(grid: Grid, reported: Floats) -> Floats:
    """Each origin's number of claims once the late ones are in: a chain ladder on the counts reported by each age."""
    both = grid.observed[:, :-1] & grid.observed[:, 1:]
    links = ratio((reported[:, 1:] * both).sum(axis=0), (reported[:, :-1] * both).sum(axis=0), 1.0)
    return np.asarray(reported[:, -1] * np.append(np.cumprod(links[::-1])[::-1], 1.0)[grid.reached - 1])


def _sample(segments: Sequence[Segment], covariates: Sequence[str]) -> pl.DataFrame | None:
    """A few facts of each of some claims, beside their covariates. The facts' names start with a null character."""
    n_claims = sum(segment.n_claims for segment in segments)
    parts = []
    for segment in segments:
        for block in segment.blocks or ():
            chosen = slice(None, None, -(-n_claims // _SAMPLE))
            paid = block.paid[chosen]
            steps = np.diff(paid, axis=1, prepend=0.0)
            facts = {
                "origin": np.full(len(paid), block.origin),
                "report": block.report_age[chosen],
                "first": paid[:, 0],
                "last_move": np.where(steps != 0, np.arange(paid.shape[1]), -1).max(axis=1),
                **_movement_counts(paid, steps),
            }
            if block.is_open is not None:
                facts["open"] = block.is_open[chosen, -1]
            if block.incurred is not None:
                facts["case_fell"] = (np.diff(block.incurred[chosen] - paid, axis=1) < 0).any(axis=1)
            own = [segment.covariates[name][block.claims][chosen] for name in covariates]
            parts.append(pl.DataFrame({f"\0{key}": values for key, values in facts.items()}).hstack(own))
    return pl.concat(parts) if parts else None


def _movement_counts(paid: Floats, steps: Floats) -> dict[str, Floats]:
    """For each row: pairs of ages after a positive amount, and in how many the amount, or its step, falls."""
    after_amount, after_step = (paid[:, :-1] > 0) & (steps[:, 1:] != 0), steps[:, :-1] > 0
    return {
        "pairs": after_amount.sum(axis=1),
        "falls": (after_amount & (steps[:, 1:] < 0)).sum(axis=1),
        "step_pairs": after_step.sum(axis=1),
        "step_falls": (after_step & (steps[:, 1:] < steps[:, :-1] * (1 - 1e-9))).sum(axis=1),
    }


def _wrong_accumulation(records: Records, segments: Sequence[Segment], sample: pl.DataFrame | None) -> Iterator[str]:
    if sample is None:
        n_ages = max(segment.grid.n_ages for segment in segments)
        paid = np.vstack([segment.with_ages(n_ages).paid for segment in segments])
        counts = {
            key: int(values.sum()) for key, values in _movement_counts(paid, np.diff(paid, axis=1, prepend=0.0)).items()
        }
    else:
        counts = {key: int(sample[f"\0{key}"].sum()) for key in ("pairs", "falls", "step_pairs", "step_falls")}
    is_dated = records.losses.layout in ("transactions", "snapshots")
    if records.losses.to_date and counts["pairs"] >= _ENOUGH and counts["falls"] > 0.4 * counts["pairs"]:
        remedy = 'layout = "transactions"' if is_dated else "cumulative = false"
        yield (
            f"{records.label}: paid is read as cumulative but looks incremental: it falls in {counts['falls']:,} of "
            f"{counted(counts['pairs'], 'step')} examined. If these are increments, set losses.{remedy}."
        )
    if (
        not records.losses.to_date
        and counts["step_pairs"] >= _ENOUGH
        and counts["step_falls"] < 0.1 * counts["step_pairs"]
    ):
        remedy = 'layout = "snapshots"' if is_dated else "cumulative = true"
        yield (
            f"{records.label}: paid is read as incremental but looks cumulative: it falls in only "
            f"{counts['step_falls']:,} of "
            f"{counted(counts['step_pairs'], 'step')} examined. If these are amounts to date, set losses.{remedy}."
        )


def _hindsight(name: str, sample: pl.DataFrame) -> str | None:
    """Why a covariate seems to record how the claim turned out."""
    values = sample[name]
    is_blank = (values.cast(pl.String) == MISSING if isinstance(values.dtype, pl.Enum) else values.is_null()).to_numpy()
    if (
        "\0open" in sample.columns
        and _ENOUGH <= is_blank.sum() <= len(values) - _ENOUGH
        and abs(_correlation(is_blank, sample["\0open"].to_numpy())) > 0.8
    ):
        return "whether it is blank tells whether the claim is still open"
    moved = sample.filter(pl.col("\0last_move") >= 0, pl.col(name).is_not_null())
    if len(moved) >= 10 * _ENOUGH and not isinstance(values.dtype, pl.Enum):
        ranks = moved.select((pl.col(name, "\0last_move", "\0report").rank() / (pl.len() + 1) - 0.5).over("\0origin"))
        own, last_move, report = ranks.to_numpy().T
        # A covariate may well go with a late report. That excuse is void where claims count as reported when paid.
        excused = 0.0 if np.array_equal(last_move, report) and name != REPORT_LAG else abs(_correlation(own, report))
        if abs(_correlation(own, last_move)) > max(0.7, excused):
            return "it all but fixes the age of the claim's last payment"
    return "its name suggests so" if _AFTER_THE_FACT.search(name) else None


def _correlation(first: Floats, second: Floats) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if first.std() and second.std() else 0.0
