"""A Book as it stood at another date, for a backtest or for the movement since an earlier run."""

from __future__ import annotations

from dataclasses import replace
from datetime import date

import numpy as np

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.ingest.cached import book_of
from claimlayer.runtime.cache import Cache
from claimlayer.study.study import Study


def cut_at(study: Study, whole: BookData, day: date, cache: Cache | None = None) -> BookData:
    """The Book as it stood on a day. calendar.last_exposure speaks of the study's own last origin, not the cut's."""
    if day == whole.valuation_date:
        return whole
    if day > whole.valuation_date:
        return book_of(study.replace(valuation_date=day), cache)
    book = book_of(study.replace(valuation_date=day, calendar={"last_exposure": "whole"}), cache)
    segments = [_with_whole_exposure(segment, namesake(whole, segment)) for segment in book.segments]
    return replace(book, segments=tuple(segments))


def _with_whole_exposure(segment: Segment, later: Segment) -> Segment:
    """A cut whose part origin has the whole period's premium and policies, which the study's own Book has settled."""
    grid = segment.grid
    if grid.elapsed_share == 1 or grid.origins[-1] not in later.grid.origins:
        return segment
    if segment.premium is not None and later.premium is not None:
        premium = later.premium[later.grid.origins.index(grid.origins[-1])]
        segment = replace(segment, premium=np.append(segment.premium[:-1], premium))
    return replace(segment, exposure=later.exposure) if later.grid.origins == grid.origins else segment


def namesake(book: BookData, segment: Segment) -> Segment:
    """The same segment in a Book of another date, where its commonest spelling may be another."""
    return next((other for other in book.segments if other.name.casefold() == segment.name.casefold()), segment)
