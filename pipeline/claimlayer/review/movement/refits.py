"""An earlier run's headline, fitted again on today's data: at its own date, and at today's."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.ingest.cached import book_of
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.numerics.frames import Rows, stacked
from claimlayer.review.cuts import cut_at
from claimlayer.review.movement.carried import carried
from claimlayer.review.movement.earlier_accidents import ultimate_of_earlier_accidents
from claimlayer.review.movement.previous import PreviousRun
from claimlayer.review.movement.releases import effect_of_release
from claimlayer.runtime.runner import Runner
from claimlayer.study.study import Study


def later_share(previous: PreviousRun, study: Study, book: BookData) -> float:
    """Of the time that a study covers of the earlier run's last origin, the share that came after that run."""
    is_whole = previous.last_origin != book.origins[-1] or study.calendar.last_origin == "whole"
    return max(0.0, 1 - previous.earned_share / (1.0 if is_whole else book.grid.elapsed_share))


def read_as_before(study: Study, today: Study, book: BookData, runner: Runner) -> BookData:
    """Today's data as an earlier `study` would read it. That is today's `book`, unless they read differently."""
    reads_alike = all(getattr(study, key) == getattr(today, key) for key in ("basis", "calendar", "segments"))
    has_columns = set(study.model.covariates) <= set(today.model.covariates)
    if reads_alike and has_columns and bool(study.exposure) == bool(today.exposure):
        return book
    return book_of(study.replace(valuation_date=book.valuation_date), runner.cache)


def at_earlier_date(previous: PreviousRun, study: Study, book: BookData, runner: Runner) -> BookData:
    """A Book as it stood at the earlier date. Premium that was earned by then is known only from that run."""
    cut = cut_at(study, book, previous.valuation_date, runner.cache)
    if cut is book or cut.grid.elapsed_share == 1:
        return cut

    def as_given_then(segment: Segment) -> Segment:
        if segment.premium is None or not previous.took_premium_as_earned(segment):
            return segment
        earned = previous.earned_premium(segment.name)
        last = segment.premium[-1] if earned is None else earned / previous.earned_share
        return replace(segment, premium=np.append(segment.premium[:-1], last), is_premium_earned=True)

    return replace(cut, segments=tuple(map(as_given_then, cut.segments)))


@dataclass(frozen=True)
class Refits:
    """`study` has the earlier settings. `book` is today's data as those read it, and `cut` that at the earlier date.

    `ultimates` adds to `notes` whatever it has to approximate.
    """

    previous: PreviousRun
    study: Study
    book: BookData
    cut: BookData | None
    today: Study
    runner: Runner
    notes: list[str] = field(default_factory=list)

    def ultimates(self) -> pl.DataFrame:
        """By segment and origin:

        then: the ultimate at the earlier date, and `release`, the part of its change that is our own release's.
        now: the ultimate at today's date, and `new`, the part of that on accidents since the earlier date.
        reweighing: the part of the rest that comes of what the method has since chosen for itself.
        """
        cuts = {segment.name: segment for segment in self.cut.segments} if self.cut else {}
        parts = []
        for segment in self.book.segments:
            then = None
            if self.cut and segment.name in cuts:
                then = SegmentAnalysis(cuts[segment.name], self.cut, self._study_at_earlier_date, self.runner)
                ultimate = self._ultimate(then)
                columns = {"then": ultimate, "release": effect_of_release(self.previous, then.as_read, ultimate)}
                parts.append(self._rows(then, columns))
            now = self._at_todays_date(segment, then)
            parts.append(self._rows(now, self._divided(now, then)))
        return stacked(parts)

    @cached_property
    def _study_at_earlier_date(self) -> Study:
        """Data that has dropped its oldest origins lacks their last links then, so the earlier run's stand in."""
        assert self.cut is not None
        entries = self.previous.links_after(self.cut.ages[-1])
        return self.study.replace(judgement=[*self.study.judgement, *entries]) if entries else self.study

    @staticmethod
    def _rows(work: SegmentAnalysis, columns: dict[str, Floats]) -> Rows:
        origins = work.segment.grid.origins
        zeros = dict.fromkeys(("then", "release", "now", "new", "reweighing"), np.zeros(len(origins)))
        return Rows({"segment": work.segment.name, "origin": origins} | zeros | columns)

    def _ultimate(self, work: SegmentAnalysis) -> Floats:
        return np.asarray(work.triangle.paid_to_date + work.reserve(self.previous.method))

    def _at_todays_date(self, segment: Segment, then: SegmentAnalysis | None) -> SegmentAnalysis:
        if then and self.cut is self.book:
            return then
        growth = 1 / (1 - later_share(self.previous, self.study, self.book))
        now = SegmentAnalysis(
            segment, self.book, self.previous.with_longer_last_origin(self.study, growth), self.runner
        )
        today = None
        if self.study.segments == self.today.segments:
            today = SegmentAnalysis(segment, self.book, self.today, self.runner)
        return carried(now, then, today, self.previous.last_age)

    def _divided(self, now: SegmentAnalysis, then: SegmentAnalysis | None) -> dict[str, Floats]:
        previous, origins = self.previous, np.array(now.segment.grid.origins)
        as_before = now.changed(earlier=then) if then and then is not now and previous.chose_for_itself else now
        ultimate, held = self._ultimate(now), self._ultimate(as_before)

        is_part = origins == previous.last_origin
        new_shares = (origins > previous.last_origin) + is_part * later_share(previous, self.study, self.book)
        if then and then.segment.grid.origins[-1] == previous.last_origin and new_shares[is_part].any():
            share_of_time = 1 - new_shares[is_part].item()
            early, notes = ultimate_of_earlier_accidents(as_before, then, previous.method, share_of_time)
            new_shares[is_part] = 1 - ratio(early, held[is_part], 1.0)
            self.notes.extend(note for note in notes if note not in self.notes)
        return {"now": ultimate, "new": new_shares * ultimate, "reweighing": (1 - new_shares) * (ultimate - held)}
