"""Berquist and Sherman (1977): the chain ladder on a triangle that is restated to be like its latest diagonal.

On paid losses the restatement is for settlement speed. Each cell takes what its origin had paid when it had closed the
same share of its claims as the latest origin to reach that age.

On incurred losses it is for case adequacy. Each cell's open claims take the latest average case reserve of that age,
brought back to the cell's prices.

Both need the numbers of claims, which stay as they are when the losses are resampled.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment
from claimlayer.errors import InputError, listing
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import CELL_KEYS, TYPED_KEYS, keys_of
from claimlayer.methods.triangles.ladder import Ladder, develop
from claimlayer.methods.triangles.triangle import AssumptionShocks
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.numerics.arrays import Floats, Ints, ratio

_SAME_SHARE = 1e-12  # closed shares that differ by less are the same but for rounding


class BerquistSherman(TriangleMethod):
    title = "Berquist-Sherman"
    honours = CELL_KEYS | TYPED_KEYS | keys_of("model", "tail", "inflation")

    def __init__(self, ladder: Ladder) -> None:
        super().__init__(ladder)
        segment = self.triangle.segment
        if segment.counts is None or segment.counts.open is None:
            raise InputError("it needs the numbers of open claims: a status, case reserves, or a triangle's counts.")
        if np.isnan(segment.counts.open[self.triangle.observed]).any():
            raise InputError("it needs the numbers of claims in every cell that has losses.")
        if segment.grid.short_months:
            raise InputError("it cannot restate a triangle to a last diagonal that is annualised.")
        self._is_paid = segment.basis == "paid"
        self._reported = np.nan_to_num(segment.counts.reported)
        self._open = np.nan_to_num(segment.counts.open)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        return frozenset({"inflation"})

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        links, is_degenerate = self.ladder.links(
            self.restated(cumulative), shocks, self.restated(self.triangle.as_replicate)
        )
        latest = self.triangle.latest_in(cumulative)
        return Projection(latest, develop(latest, self.triangle.latest_age, links), is_degenerate)

    def restated(self, cumulative: Floats) -> Floats:
        """Origins x ages x replicates."""
        if not self._is_paid:
            actual = self.triangle.as_replicate
            change = self._case_reserve_change[..., None]
            return np.asarray(cumulative + change * ratio(cumulative, actual, 1.0))
        below, above, fraction = self._places
        with_start = np.pad(cumulative, ((0, 0), (1, 0), (0, 0)))
        low, high = (np.take_along_axis(with_start, place[..., None], axis=1) for place in (below, above))
        # Their curve through two points is an exponential. From nothing, or through recoveries, it is a line.
        is_positive, fraction = (low > 0) & (high > 0), fraction[..., None]
        growth = np.where(is_positive, ratio(high, low), 1.0) ** fraction
        return np.asarray(np.where(is_positive, low * growth, low + fraction * (high - low)))

    @cached_property
    def _latest_origin(self) -> Ints:
        """By age, the latest origin to have reached it with a claim."""
        has_claims = self.triangle.observed & (self._reported > 0)
        return np.asarray(np.where(has_claims, np.arange(len(has_claims))[:, None], 0).max(axis=0))

    @cached_property
    def _closed_shares(self) -> Floats:
        """Origins x ages: the claims closed, over the origin's ultimate number by the chain ladder."""
        reported = self._reported[..., None]
        links = link_sums(reported, self.ladder.usable).links
        latest = self.triangle.latest_in(reported)
        ultimate = latest + develop(latest, self.triangle.latest_age, links).sum(axis=1)
        return ratio(self._reported - self._open, ultimate)

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Floats]:
        """For each cell, the two of its origin's ages that it lies between, and how far. Place 0 is the origin's start.

        An origin that never reached the wanted share keeps its latest losses, since nothing shows what comes after.
        """
        shares, n_ages = self._closed_shares, self.triangle.grid.n_ages
        wanted = shares[self._latest_origin, np.arange(n_ages)]
        below = np.tile(np.arange(1, n_ages + 1), (len(shares), 1))
        above, fraction = below.copy(), np.zeros(shares.shape)
        for origin, is_seen in enumerate(self.triangle.observed):
            places = np.append(0, np.flatnonzero(is_seen) + 1)
            reached = np.maximum.accumulate(np.append(0.0, shares[origin, is_seen]))
            moved = np.flatnonzero(
                is_seen & (np.abs(shares[origin] - wanted) > _SAME_SHARE) & self._reported[origin].any()
            )
            step = np.searchsorted(reached, wanted[moved]).clip(1, max(len(places) - 1, 1))
            if len(moved):
                below[origin, moved], above[origin, moved] = places[step - 1], places[step]
                width = reached[step] - reached[step - 1]
                fraction[origin, moved] = ratio(wanted[moved] - reached[step - 1], width, 1.0).clip(0, 1)
        return below, above, fraction

    @cached_property
    def _severity_trend(self) -> float:
        """The study's rate of inflation, or else the yearly growth by origin in paid losses for each closed claim.

        That is the slope of their logs within each age, with each cell weighted by the claims that closed in it.
        """
        if isinstance(self.model.inflation, float) and self.model.inflation:
            return self.model.inflation
        triangle, grid = self.triangle, self.triangle.grid
        paid = np.nan_to_num(np.diff(triangle.segment.paid, axis=1, prepend=0.0))
        closed = np.diff(self._reported - self._open, axis=1, prepend=0.0)
        weight = closed * ((closed > 0) & (paid > 0) & self.ladder.fitted_cells)
        logs = np.log(np.where(weight > 0, ratio(paid, closed), 1.0))
        years = np.arange(grid.n_origins)[:, None] * grid.calendar.origin_months / 12
        centred = years - ratio((weight * years).sum(axis=0), weight.sum(axis=0))
        return float(np.expm1(ratio((weight * centred * logs).sum(), (weight * centred**2).sum())))

    @cached_property
    def _case_reserve_change(self) -> Floats:
        """Origins x ages: the restated case reserves less the actual. An age with no claim open today is left alone."""
        segment, ages = self.triangle.segment, np.arange(self.triangle.grid.n_ages)
        held = np.nan_to_num(segment.losses - segment.paid)
        n_open = self._open[self._latest_origin, ages]
        years = (np.arange(len(held))[:, None] - self._latest_origin) * segment.grid.calendar.origin_months / 12
        average = ratio(held[self._latest_origin, ages], n_open) * (1 + self._severity_trend) ** years
        return np.asarray((average * self._open - held) * (n_open > 0))

    def tables(self) -> dict[str, pl.DataFrame]:
        grid, (origin, age) = self.triangle.grid, np.nonzero(self.triangle.observed)
        cells = {
            "basis": self.triangle.segment.basis,
            "origin": np.array(grid.origins)[origin],
            "age": np.array(grid.ages)[age],
            "closed_share": self._closed_shares[origin, age],
            "actual": self.triangle.cumulative[origin, age],
            "restated": self.restated(self.triangle.as_replicate)[origin, age, 0],
        }
        return {"berquist_sherman": pl.DataFrame(cells)}

    def warnings(self) -> list[str]:
        warnings = self.ladder.warnings()
        if typed := [age for age in self.triangle.grid.ages if age in self.model.factors]:
            warnings.append(
                f"Berquist-Sherman takes the typed links to {listing(typed)} months in place of its restated ones, so "
                "it makes no restatement there."
            )
        if not self._is_paid and self._severity_trend != self.model.inflation:
            warnings.append(
                f"Berquist-Sherman brings case reserves back at {self._severity_trend:.1%} a year, the trend in paid "
                "losses for each closed claim. The reserve is sensitive to it; model.inflation gives another."
            )
        return warnings

    def unused_settings(self) -> list[str]:
        if self._is_paid and self.model.inflation:
            return ["model.inflation was not used by berquist_sherman on paid losses, which it restates by closures."]
        return []


class BerquistShermanIncurred(BerquistSherman):
    """The restatement for case adequacy, whatever the study's basis."""

    title = "Berquist-Sherman, incurred"
    basis = "incurred"
