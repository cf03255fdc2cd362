"""The table `judgements`: every choice that the study makes by hand, with its reason."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.study.judgement_sections import SelectionSection, TreatySection
from claimlayer.study.study import Study


class _Row(NamedTuple):
    segment: str
    basis: str | None
    setting: str
    value: str
    reason: str | None


def judgements_table(study: Study) -> pl.DataFrame:
    """List each setting of [[judgement]] and [selection], the threshold for large losses, and the treaties."""
    rows = []
    for entry in study.judgement:
        settings = entry.model_dump(mode="json", include=set(entry.changes), exclude_none=True)
        for key, value in settings.items():
            rows.append(_Row(entry.segment or ALL, entry.basis, key, _in_words(value), entry.reason))
    if study.selection:
        rows.extend(_selection_rows(study.selection))
    if study.large_losses:
        rows.append(_Row(ALL, None, "large loss threshold", f"{study.large_losses.threshold:,.0f}", None))
    for number, treaty in enumerate(study.reinsurance, start=1):
        rows.append(_Row(", ".join(treaty.segments) or ALL, None, f"treaty {number}", _terms(treaty), treaty.name))
    return pl.DataFrame(rows, dict.fromkeys(_Row._fields, pl.String), orient="row")


def _selection_rows(selection: SelectionSection) -> Iterator[_Row]:
    if selection.weights:
        yield _Row(ALL, None, "weights", _in_words(selection.weights), selection.reason)
    for override in selection.override:
        if override.weights:
            setting, value = "weights", _in_words(override.weights)
        else:
            setting, value = "ultimate", f"{override.ultimate:,.2f}"
        if override.origin:
            setting += f" for {', '.join(override.origin)}"
        yield _Row(override.segment or ALL, None, setting, value, override.reason)


def _terms(treaty: TreatySection) -> str:
    """Describe a treaty as a slip would, such as "50,000 in excess of 20,000 a claim"."""
    if treaty.retention is None:
        terms = f"{treaty.quota_share:.1%} quota share"
    else:
        limit = f"{treaty.limit:,.0f}" if treaty.limit else "unlimited"
        terms = f"{limit} in excess of {treaty.retention:,.0f} a claim"
    if treaty.subject == "gross":
        terms += ", on the gross"
    if treaty.origins:
        terms += f", for {', '.join(treaty.origins)}"
    return terms


def _in_words(value: Any) -> str:
    """Write a setting's value without the brackets and quotes of a study file."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {_in_words(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return "; ".join(map(_in_words, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
