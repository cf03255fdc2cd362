"""Judges whether a Book looks like losses developing, and whether two Books would give the same reserve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.book.book import BookData
from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment, latest_age_of, latest_of
from claimlayer.numerics.arrays import Floats, ramp

LIKELY, POSSIBLE = 0.5, 0.2  # of `Likeness.score`

# What falls back, as a share of all that was reached. It counts from the first figure, and wholly by the second.
_FALLS_IF_PAID, _FALLS_IF_INCURRED = (0.05, 0.3), (0.25, 0.6)
_LATE_INCREMENTS = 0.6, 0.95  # over the largest; amounts to date that are added up again never die away
_WORTH_OF_DYING_AWAY = 0.6  # the rest is left to a short triangle of a slow line, which has yet to
_LAST_LINKS, _LARGEST_LINK = (0.9, 1.25), 100.0  # between which a table of link ratios, or of shares developed, ends
_SAME = 0.005  # two copies of a table may be rounded differently


@dataclass(frozen=True)
class Likeness:
    """What a reading came to.

    score: from 0 to 1, how like losses its triangles are.
    latest, reserve: its totals, by a plain chain ladder.
    falling_share: of its steps from one age to the next.
    """

    score: float
    latest: float
    reserve: float
    falling_share: float

    @classmethod
    def of(cls, book: BookData, *, is_incurred: bool) -> Likeness:
        to_date = np.vstack([segment.with_ages(book.grid.n_ages).paid for segment in book.segments])
        before, after = to_date[:, :-1], to_date[:, 1:]
        is_step = (before > 0) & ~np.isnan(after)
        falls = np.where(is_step, before - after, 0.0).clip(min=0)
        reached = np.nan_to_num(to_date).max(axis=1).clip(min=0).sum()
        score = 0.0
        if reached > 0 and not book.absurdities and not book.lacks_development:
            rises = 1 - ramp(falls.sum() / reached, *(_FALLS_IF_INCURRED if is_incurred else _FALLS_IF_PAID))
            score = float(rises * (1 - _WORTH_OF_DYING_AWAY * _growth_at_end(to_date)))
        if not book.n_claims and (not is_step.any() or _are_ratios(to_date, is_to_date=book.study.losses.to_date)):
            score = min(score, POSSIBLE / 2)
        latest = float(latest_of(to_date).sum())
        falling_share = float((falls > 0).sum() / max(is_step.sum(), 1))
        return cls(score, latest, sum(map(_chain_ladder, book.segments)), falling_share)

    def agrees_with(self, other: Likeness) -> bool:
        """Whether the two have the same losses and the same reserve, for all practical purposes."""
        rounding = 1e-9 * abs(self.latest)
        return all(
            abs(ours - theirs) <= _SAME * abs(ours) + rounding
            for ours, theirs in ((self.latest, other.latest), (self.reserve, other.reserve))
        )


def is_earlier_copy(book: BookData | None, other: BookData | None) -> bool:
    """Say whether a Book is the other as it stood at an earlier date, as last year's sheet is."""
    if not (book and other and book.valuation_date < other.valuation_date and len(book.segments) == 1):
        return False
    ours, theirs = book.segments[0], other.segments[0]
    rows = dict(zip(theirs.grid.origins, theirs.with_ages(ours.grid.n_ages).paid[:, : ours.grid.n_ages], strict=True))
    shares = np.array(
        [
            row / rows[origin]
            for origin, row in zip(ours.grid.origins, ours.paid, strict=True)
            if origin in rows and rows[origin].all()
        ]
    )
    return bool(np.isfinite(shares).any() and np.nanmedian(np.abs(shares - 1)) <= _SAME)


def _links(to_date: Floats) -> Floats:
    is_pair = ~np.isnan(to_date[:, :-1] + to_date[:, 1:])
    return np.asarray(link_sums(np.nan_to_num(to_date), is_pair).links)


def _chain_ladder(segment: Segment) -> float:
    to_last_age = np.append(np.cumprod(_links(segment.paid)[::-1])[::-1], 1.0)
    return float(latest_of(segment.paid) @ (to_last_age[latest_age_of(segment.paid)] - 1))


def _growth_at_end(to_date: Floats) -> float:
    """From 0, where the increments die away with age, to 1, where the last third are as large as any."""
    increments = np.diff(np.cumprod([1.0, *_links(to_date)]), prepend=0.0)
    if len(increments) < 2:
        return 0.0
    late = increments[-max(len(increments) // 3, 1) :].mean()
    return float(ramp(late / increments.max(), *_LATE_INCREMENTS))


def _are_ratios(to_date: Floats, *, is_to_date: bool) -> bool:
    """Say whether the figures as they were written all come to about 1, or to exactly 100."""
    written = to_date if is_to_date else np.diff(to_date, axis=1, prepend=0.0)
    at_last_ages = written[:, -2:][~np.isnan(written[:, -2:])]
    if not at_last_ages.size or np.nanmax(written) > _LARGEST_LINK * 1.1:
        return False
    end = np.median(at_last_ages)
    return bool(_LAST_LINKS[0] <= end <= _LAST_LINKS[1] or written[0, -1] in (1, 100))
