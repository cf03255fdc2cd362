"""What a segment's treaties will recover: by origin, by period, and in each outcome of a range.

Each origin is split under its own programme (see `split`). Limits are then put on the result, as it is
the difference of two fits and can be out by their noise. The layers cede no less than nothing. And neither the layers
nor the insurer can take more than the claims that may still pay have room for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.segment import latest_of
from claimlayer.errors import listing
from claimlayer.methods.registry import SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.ranges import shape
from claimlayer.review.reinsurance.split import Split
from claimlayer.review.reinsurance.treaties import Programme

_FURTHER_CLAIMS = 2.0  # times the usual number of late and reopened claims, for which room is left
_NOTABLE = 0.001  # of the gross reserve; a limit that moves less goes unmentioned


class Ceded:
    """A segment under the study's treaties."""

    def __init__(self, work: SegmentAnalysis) -> None:
        self._work = work
        segment = work.segment
        self.programmes = [Programme.of(work.study.reinsurance, segment.name, name) for name in segment.grid.origins]
        self._shares = np.array([programme.proportional_share for programme in self.programmes])
        self._splits: list[tuple[Split, Mask]] = [
            (Split.of(work, programme), np.array([of_origin == programme for of_origin in self.programmes]))
            for programme in dict.fromkeys(self.programmes)
            if programme.has_layer
        ]

    def _by_programme(self, gross: Floats, of_split: Callable[[Split], Floats]) -> Floats:
        """By origin: its own split's figure or, with no layer, the quota shares' part of `gross`."""
        found = self._shares * gross
        for split, origins in self._splits:
            found[origins] = of_split(split)[origins]
        return np.asarray(found)

    @cached_property
    def case_reserve(self) -> Floats | None:
        """By origin: the ceded part of the case reserves, if the data has any."""
        segment = self._work.segment
        if segment.incurred is None:
            return None
        return self._by_programme(latest_of(segment.incurred) - segment.paid_to_date, lambda split: split.case_reserve)

    def reserve(self, method: str) -> Floats:
        """By origin, the ceded part of a method's reserve. A selection's is its members', by their weights."""
        work = self._work

        def within_limits() -> Floats:
            gross = work.reserve(method)
            least = np.minimum(self._shares * gross, gross)
            if method == SELECTED:
                weighted = work.choices.weighted_by_origin(self.reserve)
                ceded = self._by_programme(gross, lambda split: split.under_typed_ultimates(weighted))
                least = np.where(np.isnan(work.choices.typed), -np.inf, least)  # each member has had its own floor
            else:
                ceded = self._by_programme(gross, lambda split: split.ceded(method))
            return self._within_room(np.maximum(ceded, least)[:, None], gross[:, None])[:, 0]

        return work.once(("ceded", method), within_limits)

    def _within_room(self, ceded: Floats, gross: Floats) -> Floats:
        """Both are origins x outcomes."""
        in_layers, retained = self._room
        ceded = np.minimum(ceded, self._shares[:, None] * gross + in_layers[:, None])
        return np.asarray(np.maximum(ceded, gross - retained[:, None]))

    @cached_property
    def _room(self) -> tuple[Floats, Floats]:
        """By origin: the most that the layers can yet cede, and the most that can yet be retained.

        Without a status, any claim may pay again. The second is infinite unless a claim is open to cede the rest.
        """
        grid = self._work.as_read.grid
        most = np.array([(programme.most_in_layers, programme.most_retained) for programme in self.programmes]).T
        if not self._splits:
            return np.zeros(grid.n_origins), np.full(grid.n_origins, math.inf)
        room, has_open = np.zeros((2, grid.n_origins)), np.zeros(grid.n_origins, bool)
        entering = np.zeros((grid.n_origins, grid.n_ages - 1))
        for block in self._work.segment.blocks or ():
            programme, status = self.programmes[block.origin], block.status
            may_pay = block.is_reported if status is None else status
            paid = block.paid[may_pay[:, -1], -1]
            taken = np.array([programme.in_layers(paid), programme.retained(paid)])
            room[:, block.origin] += (most[:, block.origin, None] - taken).sum(axis=1)
            has_open[block.origin] |= status is not None and len(paid) > 0
            comes_in = ~may_pay[:, :-1] & (may_pay[:, 1:] | (np.diff(block.paid, axis=1) != 0))
            entering[block.origin, : comes_in.shape[1]] += comes_in.sum(axis=0)
        is_limited = np.isfinite(most) & np.array([self._work.triangle.has_losses, has_open])
        further = _FURTHER_CLAIMS * self._claims_to_come(entering) * np.where(is_limited, most, 0.0)
        in_layers, retained = np.where(is_limited, room + further, math.inf)
        return in_layers, retained

    def _claims_to_come(self, entering: Floats) -> Floats:
        """By origin: how many claims that are not open are expected to open or pay.

        `entering` is origins x links: those that did so in each step. They come in proportion to the claims reported.
        """
        segment = self._work.as_read
        assert segment.counts is not None
        reported, grid = segment.counts.reported, segment.grid
        is_seen = ~np.isnan(reported[:, :-1] + reported[:, 1:])
        before, after = link_sums(np.nan_to_num(reported), is_seen)
        rates = (entering * is_seen).sum(axis=0) / np.maximum(before, 1.0)
        n_claims, to_come = latest_of(reported), np.zeros(grid.n_origins)
        for link, rate in enumerate(rates):
            is_moving = grid.reached - 1 <= link
            to_come += is_moving * n_claims * rate
            n_claims = np.where(is_moving, n_claims * max(after[link], 1.0) / max(before[link], 1.0), n_claims)
        return to_come

    def schedule(self, method: str) -> Floats:
        """Origins x periods ahead: when the ceded part of a method's reserve is recovered."""
        work = self._work
        gross, ceded = work.schedule(method), self.reserve(method)
        if method == SELECTED:
            by_weights = work.choices.weighted({member: self.schedule(member) for member in work.choices.weights})
            weighted = work.choices.weighted({member: work.schedule(member) for member in work.choices.weights})
            of_typed = gross * np.clip(ratio(by_weights, weighted), 0, 1)
            return _adding_up_to(ceded, np.where(np.isnan(work.choices.typed)[:, None], by_weights, of_typed), gross)
        shares = np.tile(self._shares[:, None], gross.shape[1])
        for split, origins in self._splits:
            of_fits = split.shares_by_period(method)[origins, : gross.shape[1]]
            shares[origins] = np.nan
            shares[origins, : of_fits.shape[1]] = of_fits
        # Payments that only a judgement adds have no share of their own, and take what is left of the total.
        is_added = np.isnan(shares)
        left_share = ratio(ceded - np.nansum(gross * shares, axis=1), (gross * is_added).sum(axis=1))
        shares = np.where(is_added, left_share.clip(0, 1)[:, None], shares)
        return _adding_up_to(ceded, gross * shares, gross)

    def draws(self, method: str, gross_draws: Floats) -> Floats:
        """Origins x replicates: the ceded part of each outcome of a range around a method."""
        gross, ceded, stream = self._work.reserve(method), self.reserve(method), self._work.stream("reinsurance")
        found = gross_draws * self._shares[:, None]
        for split, origins in self._splits:
            for origin in np.flatnonzero(origins).tolist():
                rng = stream.split(origin).generator()
                found[origin] = split.cession(origin).draws(gross_draws[origin], gross[origin], ceded[origin], rng)
        # The net falls below nothing only where the gross may.
        net = shape.above(gross_draws - found, np.minimum(gross_draws.min(axis=1), 0.0), gross - ceded)
        return self._within_room(gross_draws - net, gross_draws)

    def warnings(self, headline: str) -> Iterator[str]:
        """Each method that could not be fitted again, and where a limit has moved the headline's figure."""
        for split, _ in self._splits:
            yield from split.warnings
        gross = self._work.reserve(headline)
        rounding = 1e-9 * np.abs(self._work.triangle.latest).sum()
        is_beyond = self.reserve(headline) > gross.clip(min=0) + rounding
        if origins := self._work.triangle.origins_where(is_beyond):
            yield (
                f"In origins {listing(origins)}, {headline} cedes more than its gross reserve: it expects the retained "
                "losses to fall below what has been paid of them."
            )
        moved = self.reserve(headline) - self._by_programme(gross, lambda split: split.ceded(headline))
        for sign, cause in (
            (1, "would retain more than its gross reserve, or than the claims have room for. So {:,.0f} more is ceded"),
            (-1, "would cede more than is left of the claims' limits. So {:,.0f} less is ceded"),
        ):
            moves = (sign * moved).clip(min=0)
            if moves.sum() > _NOTABLE * np.abs(gross).sum() + rounding:
                origins = self._work.triangle.origins_where(moves > _NOTABLE * moves.sum())
                yield f"In origins {listing(origins)}, {headline} {cause.format(moves.sum())} there."


def _adding_up_to(totals: Floats, ceded: Floats, gross: Floats) -> Floats:
    """Bring each origin's ceded payments to its total. More comes out of what is retained, and less off the rest."""
    gaps = (totals - ceded.sum(axis=1))[:, None]
    timing = np.tile(np.eye(gross.shape[1])[1], (len(gross), 1))  # with no payments to go by, the next period
    for amounts in (np.abs(gross), np.abs(np.where(gaps > 0, gross - ceded, ceded))):
        timing = ratio(amounts, amounts.sum(axis=1, keepdims=True), timing)
    return np.asarray(ceded + gaps * timing)
