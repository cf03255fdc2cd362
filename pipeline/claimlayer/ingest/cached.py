"""A Book from the cache, where the same files have been read in the same way before.

It is keyed by the content of its files and by the settings for reading them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from claimlayer.book.book import BookData
from claimlayer.ingest.read import read_data, settings_for_reading
from claimlayer.ingest.sources.opening import identify_files
from claimlayer.runtime.cache import Cache
from claimlayer.study.study import Study


def book_of(study: Study, cache: Cache | None) -> BookData:
    """Read a study's data, or take the Book that was read from the same files in the same way."""
    if cache is None:
        return read_data(study)

    def files() -> list[object]:
        incurred = study.incurred and study.incurred.as_losses(study.losses)
        return [
            identify_files(section) for section in (study.losses, incurred, study.claims, study.exposure) if section
        ]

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
