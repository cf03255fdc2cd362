"""What a run takes from the cache, and the keys that it is kept under.

The Book is keyed by the content of its files and by the settings for reading them. A segment's results are keyed by the
segment's own content, so they are found again even if the data came from a database, or another segment has changed.

A key holds every setting but those that are known not to matter. A new setting is then safe without being listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from claimlayer.analysis.registry import LAYERED, METHODS
from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.cache.fingerprints import fingerprint
from claimlayer.cache.store import Cache
from claimlayer.ingest.read import read_data, settings_for_reading
from claimlayer.ingest.sources.opening import identify_files
from claimlayer.study.judgement_sections import PatternKeys
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import Study

# These are applied to the results that are kept. The judgements reach a key through the segment's own [model].
_APPLIED_LATER = {"selection", "large_losses", "reinsurance", "report", "judgement"}
_TABLES = {"losses", "claims", "exposure"}


def book_of(study: Study, cache: Cache | None) -> BookData:
    """Read a study's data, or take the Book that was read from the same files in the same way."""
    if cache is None:
        return read_data(study)

    def files() -> list[object]:
        return [identify_files(section) for section in (study.losses, study.claims, study.exposure) if section]

    before = files()
    if None in before:
        book = read_data(study)
        cache.notes.append("The data was read afresh, as the cache can tell only whether plain files have changed.")
        return book
    key = "book", before, settings_for_reading(study)
    # A file that changed while it was being read must not be remembered as what it was before.
    book = cache.get(
        key, lambda: replace(read_data(study), study=cast(Study, None)), is_sound=lambda: files() == before
    )
    return replace(book, study=study)


def key_of_segment(segment: Segment, study: Study, models: Sequence[ModelSection], method: str | None) -> object:
    """`models` are the segment's settings as judged. `method` is the one that the result is of, if any."""
    if "fingerprint" not in segment.memo:
        segment.memo["fingerprint"] = fingerprint(segment)
    idle = {"methods"}
    if method and METHODS[method].needs_claims:  # such as typed factors, which only triangle methods take
        honoured = METHODS[method].honours | METHODS[LAYERED].honours
        idle |= {name for name in PatternKeys.model_fields if f"model.{name}" not in honoured}
    settings: dict[str, Any] = {name: value for name, value in study if name not in _APPLIED_LATER}
    settings |= {name: settings[name] is None for name in _TABLES}
    settings["model"] = [{name: value for name, value in model if name not in idle} for model in models]
    settings["ranges"] = {name: value for name, value in study.ranges if name != "methods"}
    return segment.memo["fingerprint"], settings
