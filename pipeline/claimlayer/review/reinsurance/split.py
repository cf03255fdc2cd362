"""Splits a method's reserve between the insurer and a programme of treaties. Large losses and reinsurance both use it.

A capped reserve is the method's own, fitted on claims whose losses are capped at every age. A layer cedes the reserve
capped at its top, less that capped at its retention. So no link is estimated from the few claims in a layer alone, and
a claim counts for what is known of it.

Typed links and tails are for whole losses, and would be wrong for capped ones. All fits are therefore made without
them, and what they change is split afterwards:

- Development that they take away takes its ceded part with it.
- Development that they add is shared among simulated claims (`claim_futures`), and cedes what it does there.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment, summed_to_triangles
from claimlayer.errors import InputError
from claimlayer.methods.registry import CHAIN_LADDER, METHODS, SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.judgement import Judged
from claimlayer.numerics.arrays import Floats, kept_share, of_one_width, ratio
from claimlayer.review.reinsurance.cession import Cession
from claimlayer.review.reinsurance.claim_futures import simulate_futures
from claimlayer.review.reinsurance.treaties import Programme
from claimlayer.runtime.spillable import SpillableList

_ROUNDING = 1e-9  # of an origin's losses
_MOST_IN_PROPORTION = 2.0  # times the weights' reserve: as far as this, a typed ultimate is split as they would be


class _Reserve(NamedTuple):
    """By origin: what a method expects up to the last age, with any case reserve that it counts, and after that."""

    before_tail: Floats
    tail: Floats

    @classmethod
    def of(cls, work: SegmentAnalysis, method: str) -> _Reserve:
        tail = work.point(method).future[:, -1, 0]
        return cls(work.reserve(method) - tail, tail)


def without_typed_factors(work: SegmentAnalysis, method: str, *, keeps_tail: bool = False) -> SegmentAnalysis:
    """The analysis as the data alone would have it for a method. It is `work` itself if nothing is typed for that.

    A tail that is fitted is the data's own, and stays. With `keeps_tail` so does all that is typed for the
    development after the last age.
    """
    model = work.view_of(method).study.model
    has_links = bool(model.factors) and "model.factors" in METHODS[method].honours
    has_links |= bool(model.pool or model.benchmark) and "model.pool" in METHODS[method].honours
    if not has_links and (keeps_tail or model.tail in (1, "fitted")):
        return work

    def untyped(judged: Judged) -> Judged:
        grid, typed = work.as_read.grid, judged.model
        judged = judged.under(pool=False, benchmark={})  # a prior is for whole losses, as a typed link is
        if keeps_tail:
            return judged.under(factors={age: link for age, link in typed.factors.items() if age not in grid.ages})
        return Judged(judged.under(factors={}, tail="fitted" if typed.tail == "fitted" else 1.0).model, grid.n_ages)

    by_basis = {basis: untyped(judged) for basis, judged in work.judged.items()}
    return work.once(("untyped", keeps_tail), lambda: work.changed(judged=by_basis))


@dataclass
class Split:
    """A segment with every origin under one programme."""

    work: SegmentAnalysis
    programme: Programme
    warnings: list[str] = field(default_factory=list)
    _ceded: dict[str, Floats] = field(default_factory=dict)
    _net_schedules: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, work: SegmentAnalysis, programme: Programme) -> Split:
        return work.once(("split", programme), lambda: cls(work, programme))

    def cession(self, origin: int) -> Cession:
        """An origin's simulated claims under the programme."""
        segment, stream = self.work.as_read, self.work.stream("reinsurance")
        futures = self.work.once("futures", lambda: list(simulate_futures(segment, stream.generator())))
        return Cession(futures[origin], self.programme)

    @cached_property
    def case_reserve(self) -> Floats:
        """By origin: what would be ceded if every claim were settled for its incurred losses."""
        ceded = np.zeros(self.work.segment.grid.n_origins)
        for block in self.work.segment.blocks or ():
            on_incurred, on_paid = (self.programme.ceded(block.losses(basis)[:, -1]) for basis in ("incurred", "paid"))
            ceded[block.origin] += (on_incurred - on_paid).sum()
        return ceded

    def ceded(self, method: str) -> Floats:
        """By origin, the ceded part of a method's reserve."""
        if method == SELECTED:
            return self.under_typed_ultimates(self.work.choices.weighted_by_origin(self.ceded))
        if method not in self._ceded:
            try:
                self._ceded[method] = self._by_refitting(method)
            except InputError as error:
                self.warnings.append(
                    f"{method} cannot be fitted to capped claims ({str(error).rstrip('.')}). Its "
                    "reserve is split by simulated claims instead."
                )
                reserve = _Reserve.of(self.work, method)
                nothing = _Reserve(*np.zeros_like(reserve))
                self._ceded[method] = self._moved(nothing, reserve, self.work.view_of(method).segment.basis)
        return self._ceded[method]

    def shares_by_period(self, method: str) -> Floats:
        """Origins x periods: the share of a method's payments that its fits cede. NaN where they do not say."""
        self.ceded(method)
        if method not in self._net_schedules:
            return np.full_like(self.work.schedule(method), np.nan)
        gross, net = of_one_width(
            [without_typed_factors(self.work, method).schedule(method), self._net_schedules[method]]
        )
        is_paid = np.abs(gross) > self._rounding[:, None]
        return np.asarray(1 - ratio(net, gross * is_paid, np.nan).clip(0, 1))

    def under_typed_ultimates(self, by_weights: Floats) -> Floats:
        """A selection's ceded reserve, from that of its weights."""
        work = self.work
        weighted = work.choices.weighted_by_origin(work.reserve)
        selected, is_typed = work.reserve(SELECTED), ~np.isnan(work.choices.typed)
        scale = np.where(is_typed, np.clip(ratio(selected, weighted) * (weighted > 0), 0, _MOST_IN_PROPORTION), 1.0)
        no_tail = np.zeros_like(selected)
        scaled = np.where(is_typed, scale * weighted, selected)
        beyond = self._moved(_Reserve(scaled, no_tail), _Reserve(selected, no_tail), "incurred")
        return np.asarray(scale * by_weights + beyond)

    def _by_refitting(self, method: str) -> Floats:
        """By origin, the ceded reserve: the gross one less that of fits to capped claims.

        Typed links and tails are for whole losses, so both fits are made without them. What they add to the gross
        reserve, or take from it, is then shared out.
        """
        untyped_work = without_typed_factors(self.work, method)
        ceded = untyped_work.reserve(method) - self._net_reserve(untyped_work, method)
        if untyped_work is self.work:
            return np.asarray(ceded)

        view = self.work.view_of(method)
        untyped, typed = _Reserve.of(untyped_work, method), _Reserve.of(self.work, method)
        held = view.case_reserve
        ceded_held = self.case_reserve if view.segment.basis == "incurred" else 0.0
        kept = kept_share(untyped.before_tail - held, typed.before_tail - held, ceded - ceded_held)
        left = _Reserve(held + kept * (untyped.before_tail - held), kept * untyped.tail)
        return np.asarray(ceded_held + kept * (ceded - ceded_held) + self._moved(left, typed, view.segment.basis))

    def _moved(self, before: _Reserve, after: _Reserve, basis: str) -> Floats:
        """By origin: how much more the simulated claims cede of one reserve than of another."""
        moves = np.zeros(len(before.tail))
        for origin in np.flatnonzero(np.abs(np.subtract(after, before)).max(axis=0) > self._rounding):
            cession = self.cession(int(origin))
            start, end = (cession.ceded(each.before_tail[origin], each.tail[origin], basis) for each in (before, after))
            moves[origin] = end - start
        return moves

    @cached_property
    def _rounding(self) -> Floats:
        """By origin, an amount that is only the arithmetic's."""
        losses = np.abs(self.work.triangle.latest)
        return np.asarray(_ROUNDING * (losses + losses.mean()))

    def _net_reserve(self, gross: SegmentAnalysis, method: str) -> Floats:
        """Also keeps the net payments by period."""
        reserve, schedules = np.zeros(gross.segment.grid.n_origins), [0.0 * gross.schedule(method)]
        for cap, weight in self.programme.as_caps.items():
            if capped := _under_cap(gross, method, cap):
                reserve += weight * capped.reserve(method)
                schedules.append(weight * capped.schedule(method))
        if not np.isfinite(reserve).all():
            raise InputError("its projection overflows")
        self._net_schedules[method] = of_one_width(schedules).sum(axis=0)
        return reserve


def _under_cap(gross: SegmentAnalysis, method: str, cap: float) -> SegmentAnalysis | None:
    """The analysis of capped claims; None if the cap leaves nothing of them.

    A method keeps what it chose for itself on the whole claims, so that its fits differ only by the cap.
    """
    blocks = gross.as_read.blocks or ()
    if cap >= gross.once("largest", lambda: max(max(one.paid.max(), one.losses("incurred").max()) for one in blocks)):
        return gross
    if cap <= 0:
        return None
    capped = gross.once(("capped", cap), lambda: gross.changed(segment=_capped(gross.as_read, cap), earlier=gross))
    segment, basis = capped.as_read, gross.view_of(method).segment.basis
    if "model.loss_ratio" not in METHODS[method].honours or segment.premium is None:
        return capped
    # A loss ratio is for whole losses, so it is cut to the capped share of the chain ladder's ultimates.
    whole, part = (
        (view.triangle.paid_to_date + view.judged_on(basis).reserve(CHAIN_LADDER)).sum() for view in (gross, capped)
    )
    return capped.changed(segment=replace(segment, premium=segment.premium * float(ratio(part, whole, 1.0))))


def _capped(segment: Segment, cap: float) -> Segment:
    assert segment.blocks is not None
    blocks: SpillableList[ClaimBlock] = segment.blocks.sibling()
    for block in segment.blocks:
        incurred = None if block.incurred is None else np.minimum(block.incurred, cap)
        capped = replace(block, paid=np.minimum(block.paid, cap), incurred=incurred)
        blocks.append(capped, capped.size)
    paid, incurred, _ = summed_to_triangles(segment.grid, blocks)
    return replace(segment, paid=paid, incurred=incurred, blocks=blocks)
