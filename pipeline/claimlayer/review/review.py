"""Runs a study as a review: the estimates and ranges, and with them the exhibits, the movement and the reinsurance."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from claimlayer.analysis.outcome import Findings, Outcome
from claimlayer.analysis.run import run_study
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.resampling.runner import Runner
from claimlayer.review import exhibits
from claimlayer.review.large_losses import add_large_losses
from claimlayer.review.movement import Movement
from claimlayer.review.previous import PreviousRun
from claimlayer.review.reinsurance import CededRange, add_net_totals, add_reinsurance
from claimlayer.study.judgement_sections import TreatySection
from claimlayer.study.study import Study


def run_review(study: Study, runner: Runner, book: BookData | None = None, previous: Outcome | None = None) -> Outcome:
    """`previous` is an earlier run to compare with."""
    review = _Review(PreviousRun.of(previous, study) if previous else None)
    outcome = run_study(study, runner, book, review)
    record = outcome.record | {"run_date": str(date.today())}
    if review.previous:
        record["previous"] = {"valuation_date": str(review.previous.valuation_date), "method": review.previous.method}
    return Outcome(outcome.tables, record)


@dataclass
class _Review:
    """The steps that `run_study` takes after its own, for each segment and at the end."""

    previous: PreviousRun | None
    _movement: Movement | None = None

    def begin(self, study: Study, book: BookData, runner: Runner) -> None:
        if self.previous:
            self._movement = Movement(self.previous, study, book, runner)

    @staticmethod
    def add_segment(work: SegmentAnalysis, methods: list[str], findings: Findings) -> CededRange | None:
        exhibits.add_exhibits(work, methods, findings)
        if methods and work.study.large_losses:
            add_large_losses(work, methods, findings)
        return add_reinsurance(work, methods, findings) if methods and work.study.reinsurance else None

    def finish(
        self, study: Study, book: BookData, findings: Findings, by_segment: dict[str, CededRange | None]
    ) -> dict[str, pl.DataFrame]:
        n_segments = len(book.segments)
        if n_segments > 1:
            findings.add_total("large_losses", ("method", "origin"), n_segments)
        add_net_totals(study, book, findings, by_segment)
        tables = {"summary": exhibits.summary(book, findings.table("estimates"))}
        if judgements := _judgements(study):
            schema = dict.fromkeys(("segment", "basis", "setting", "value", "reason"), pl.String)
            tables["judgements"] = pl.DataFrame(judgements, schema, orient="row")
        if self._movement:
            tables |= self._movement.tables(tables["summary"], findings)
        return tables


def _judgements(study: Study) -> list[tuple[str | None, ...]]:
    """A row for each setting that an entry of [[judgement]] or [selection] makes, with its reason; and the treaties."""
    rows: list[tuple[str | None, ...]] = []
    for entry in study.judgement:
        for key, value in entry.model_dump(mode="json", include=set(entry.changes), exclude_none=True).items():
            rows.append((entry.segment or ALL, entry.basis, key, _in_words(value), entry.reason))
    if selection := study.selection:
        if selection.weights:
            rows.append((ALL, None, "weights", _in_words(selection.weights), selection.reason))
        for override in selection.override:
            setting = "weights" if override.weights else "ultimate"
            place = f" for {', '.join(override.origin)}" if override.origin else ""
            value = _in_words(override.weights) if override.weights else f"{override.ultimate:,.2f}"
            rows.append((override.segment or ALL, None, setting + place, value, override.reason))
    if study.large_losses:
        rows.append((ALL, None, "large loss threshold", f"{study.large_losses.threshold:,.0f}", None))
    for number, treaty in enumerate(study.reinsurance, start=1):
        rows.append((", ".join(treaty.segments) or ALL, None, f"treaty {number}", _terms(treaty), treaty.name))
    return rows


def _terms(treaty: TreatySection) -> str:
    if treaty.retention is None:
        terms = f"{treaty.quota_share:.1%} quota share"
    else:
        terms = (
            f"{f'{treaty.limit:,.0f}' if treaty.limit else 'unlimited'} in excess of {treaty.retention:,.0f} a claim"
        )
    if treaty.subject == "gross":
        terms += ", on the gross"
    return f"{terms}, for {', '.join(treaty.origins)}" if treaty.origins else terms


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_in_words(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return "; ".join(map(_in_words, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
