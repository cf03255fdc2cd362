"""Quarg and Mack's (2004) Munich chain ladder, which develops paid and incurred losses toward one another.

An origin that has paid an unusually small share of its incurred losses has, in the past, gone on to pay more and to
incur less. So each link is corrected by that share:

    paid link = f + lambda x sigma / rho x (incurred / paid - its usual value)

and likewise for incurred, with the two exchanged. Sigma and rho measure the scatter of the links and of the shares at
that age, and lambda is the slope of the links' residuals on the shares', over the whole triangle.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment
from claimlayer.errors import InputError
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import CELL_KEYS, keys_of
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.numerics.arrays import Floats, Mask, ratio

_ROUNDING = 1e-9  # a smaller relative scatter is none
_FAR_APART = 0.1  # the two projections' reserves, as a share of the larger


class _Correction(NamedTuple):
    """One triangle's lambda, and by link lambda x sigma / rho."""

    slope: float
    by_link: Floats


class Munich(TriangleMethod):
    """Its estimate is the projection on the study's basis. A replicate keeps the case reserves and the corrections."""

    title = "Munich chain ladder"
    honours = CELL_KEYS | keys_of("model", "tail")

    def __init__(self, ladder: Ladder) -> None:
        super().__init__(ladder)
        segment = self.triangle.segment
        if segment.incurred is None:
            raise InputError("it needs incurred losses beside the paid: give losses.incurred or losses.case_reserve.")
        other = Triangle(replace(segment, basis="incurred" if segment.basis == "paid" else "paid"))
        self._other_less_own = other.as_replicate - self.triangle.as_replicate
        self._is_seen = self.triangle.observed & other.observed
        self._usable = ladder.usable & other.pairs
        if not self._is_seen[self.triangle.observed].all():
            raise InputError("it needs both paid and incurred losses in every cell that has either.")
        losses = self.triangle.as_replicate[..., 0], other.as_replicate[..., 0]
        self._corrections = [_correction(*pair, self._is_seen, self._usable) for pair in (losses, losses[::-1])]

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        return frozenset({"settlement_speed", "case_adequacy", "inflation"})

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        links, is_degenerate = self.ladder.links(cumulative, shocks)
        future = self._developed(cumulative)[0]
        latest = self.triangle.latest_in(cumulative)
        tail = (latest + future.sum(axis=1)) * (links[-1] - 1)
        return Projection(latest, np.concatenate([future, tail[:, None]], axis=1), is_degenerate)

    def _developed(self, cumulative: Floats) -> Floats:
        """2 x origins x ages x replicates: the future increments on the study's basis, and on the other."""
        both = np.array([cumulative, cumulative + self._other_less_own])
        links = [link_sums(losses, self._usable).links for losses in both]
        sums = (both * self._is_seen[..., None]).sum(axis=1)
        usual = ratio(sums[::-1], sums)
        amounts, future = np.array([self.triangle.latest_in(losses) for losses in both]), np.zeros(both.shape)
        for link in range(cumulative.shape[1] - 1):
            is_moving = self.triangle.latest_age <= link
            for side, correction in enumerate(self._corrections):
                gap = amounts[1 - side] - usual[side, link] * amounts[side]
                step = amounts[side] * (links[side][link] - 1) + correction.by_link[link] * gap
                future[side, is_moving, link + 1] = step[is_moving]
            amounts += future[:, :, link + 1]
        return future

    @cached_property
    def _ultimates(self) -> dict[str, Floats]:
        """By basis and origin, at the last age."""
        own = self.triangle.as_replicate
        latest = [self.triangle.latest_in(losses)[:, 0] for losses in (own, own + self._other_less_own)]
        ultimates = latest + self._developed(own).sum(axis=(2, 3))
        return dict(zip(self._bases, ultimates, strict=True))

    @property
    def _bases(self) -> tuple[str, str]:
        return ("paid", "incurred") if self.triangle.segment.basis == "paid" else ("incurred", "paid")

    def tables(self) -> dict[str, pl.DataFrame]:
        """Both projections of each whole origin to the last age, and the two lambdas."""
        slopes = dict(zip(self._bases, (correction.slope for correction in self._corrections), strict=True))
        columns = {
            "origin": self.triangle.grid.origins,
            "paid_ultimate": self._ultimates["paid"],
            "incurred_ultimate": self._ultimates["incurred"],
            "paid_lambda": slopes["paid"],
            "incurred_lambda": slopes["incurred"],
        }
        return {"munich": pl.DataFrame(columns)}

    def warnings(self) -> list[str]:
        warnings = self.ladder.warnings()
        if min(correction.slope for correction in self._corrections) < 0:
            warnings.append("munich: a lambda is negative, so its correction drives paid and incurred losses apart.")
        paid, incurred = (
            self._ultimates[basis].sum() - self.triangle.paid_to_date.sum() for basis in ("paid", "incurred")
        )
        if abs(paid - incurred) > _FAR_APART * max(abs(paid), abs(incurred)):
            warnings.append(
                f"munich: to the last age its reserve is {paid:,.0f} on paid losses and {incurred:,.0f} on incurred. "
                "Case reserves that are left at that age are in the second alone."
            )
        return warnings


def _correction(losses: Floats, others: Floats, is_seen: Mask, usable: Mask) -> _Correction:
    """Only cells with losses above zero have ratios. The scatter of a link with one ratio is extrapolated."""
    has_share, has_link = is_seen & (losses > 0), usable & (losses[:, :-1] > 0)
    share_residuals, rho = _residuals(losses * has_share, others * has_share)
    link_residuals, sigma = _residuals(losses[:, :-1] * has_link, losses[:, 1:] * has_link)
    is_paired = (link_residuals != 0) * share_residuals[:, :-1]
    slope = float(ratio((is_paired * link_residuals).sum(), (is_paired**2).sum()))

    links, is_known = np.arange(len(sigma)), sigma > 0
    if is_known.sum() > 1:
        line = np.polyfit(links[is_known], np.log(sigma[is_known]), 1)
        sigma = np.where(has_link.sum(axis=0) == 1, np.exp(np.polyval(line, links)), sigma)
    return _Correction(slope, slope * ratio(sigma, rho[:-1]))


def _residuals(bottom: Floats, top: Floats) -> tuple[Floats, Floats]:
    """The standardised residuals of top / bottom about each column's ratio of sums, and by column their scatter."""
    scaled = ratio(top - ratio(top.sum(axis=0), bottom.sum(axis=0)) * bottom, np.sqrt(bottom))
    scatter = np.sqrt(ratio((scaled**2).sum(axis=0), np.maximum(np.count_nonzero(bottom, axis=0) - 1, 0)))
    scatter *= scatter > _ROUNDING * np.sqrt(bottom.max(axis=0, initial=0.0))
    return ratio(scaled, scatter), scatter
