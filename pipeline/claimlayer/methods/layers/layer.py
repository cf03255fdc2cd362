"""One layer: its two GLMs, and the rates that they give to the cells that have yet to reach its age.

The first GLM is the paper's. Its rate is a link for a claim with losses, and for a record at zero the amount that is
expected to emerge.

The second is for the records at zero alone. Its target is how many of them left zero in the step, and its offset how
many there were, so its rate is the chance of leaving. A projected claim is part zero and part developed. Without this
chance, the part that has developed would go on earning the from-zero amount in every later layer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from claimlayer.methods.layers.cells import Cells, LayerSums
from claimlayer.methods.layers.columns import DEVELOPED, FROM_ZERO_KINDS, KINDS, NIL, POLICY, Columns, LayerRecords
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.learners import learn
from claimlayer.numerics.solver import Observations, Prior, Rates, Solution, solve


@dataclass(frozen=True)
class LayerFit:
    """A layer's fit in some replicates.

    amounts: the paper's GLM.
    leaving: the GLM for the chance of leaving zero; None if the layer has no record at zero.
    trend: the log of the yearly growth, by origin, in what emerges from zero.
    link: all of the layer's target over the losses before it, as a chain ladder on these records would have it.
    new_share: the losses of newly reported claims, over the target.
    new_nil_share: of newly reported claims, the share with nothing to date.
    has_lost_trend: the replicates in which no trend could be fitted, so that there is none.
    """

    amounts: Solution
    leaving: Solution | None
    trend: Floats
    link: Floats
    new_share: Floats
    new_nil_share: Floats
    has_lost_trend: Mask | bool = False


@dataclass(frozen=True)
class CellRates:
    """By kind, as moving cells x replicates: the rate, the chance of leaving zero, and where the rate is pooled."""

    amounts: dict[int, Floats]
    leaving: dict[int, Floats]
    uses_pooled_rate: dict[int, Mask | None]


class Layer:
    """Layer `number` takes losses from age `number` to the next. Its name is that of the later age, as in M24.

    records, observations: what it is fitted on, by kind and row, and as the solver takes them.
    years: from the last origin back to each of those records', for the trend. A link has none.
    first_moving: by kind, the first of the holdings whose origin has yet to reach this layer. The later ones move too.
    moving: by kind, those cells' records.
    """

    def __init__(self, number: int, cells: Cells, columns: Columns, leaving_columns: Columns, learner: Any) -> None:
        self.number = number
        self.name = f"M{cells.segment.grid.ages[number + 1]}"
        self.columns = columns
        self.leaving_columns = leaving_columns
        self.learner = learner
        self._years_of_row = cells.rows.years

        self.records = cells.records(number)
        self.observations = columns.observations(self.records)
        self.years = self._years_of_row[self.records.row] * (self.records.kind != DEVELOPED)
        self._from_zero = slice(self.observations.of_kind[NIL].start, None)

        projected = cells.projected
        first_origin = np.count_nonzero(cells.segment.grid.reached > number + 1)
        first_cell = np.searchsorted(projected.origin, first_origin)
        self.first_moving = {kind: int(np.searchsorted(projected.holding(kind), first_cell)) for kind in KINDS}
        rows = {kind: projected.row[projected.holding(kind)[self.first_moving[kind] :]] for kind in KINDS}
        self.moving = {kind: MovingRecords(columns, kind, rows[kind]) for kind in KINDS}
        self._moving_from_zero = {kind: MovingRecords(leaving_columns, kind, rows[kind]) for kind in FROM_ZERO_KINDS}

    @cached_property
    def _from_zero_observations(self) -> Observations:
        kind, row = self.records
        return self.leaving_columns.observations(LayerRecords(kind[self._from_zero], row[self._from_zero]))

    def fit(self, sums: LayerSums, trend: Floats, start: LayerFit | None) -> LayerFit:
        """Fit both GLMs in each replicate. `start` is a fit near which they lie, usually the point estimate."""
        offset = _inflated(sums.offset, self.years, trend)
        if self.learner == "glm":
            amounts = solve(self.observations, sums.target, offset, start=start.amounts if start else None)
        else:
            amounts = learn(self.learner, self.observations, sums.target, offset)

        leaving, new_claims = None, 0.0
        if len(sums.leavers):
            new_claims = sums.leavers[self._from_zero_observations.of_kind[POLICY]].sum(axis=0)
            at_zero = sums.offset[self._from_zero]
            leaving = solve(self._from_zero_observations, sums.leavers, at_zero, start=start.leaving if start else None)

        total_target = _summed(sums.target)
        return LayerFit(
            amounts,
            leaving,
            trend,
            link=ratio(total_target, _summed(sums.offset[self.observations.of_kind[DEVELOPED]]), 1.0),
            new_share=ratio(sums.new_losses, total_target),
            new_nil_share=ratio(sums.new_nil_claims, new_claims),
        )

    def refit(self, sums: LayerSums, unshrunk: LayerFit, prior: Prior) -> LayerFit:
        """Fit the amounts again, with their coefficients drawn toward a prior."""
        offset = _inflated(sums.offset, self.years, unshrunk.trend)
        return replace(
            unshrunk, amounts=solve(self.observations, sums.target, offset, start=unshrunk.amounts, prior=prior)
        )

    def fitted_rates(self, fit: LayerFit) -> Floats:
        """Records x replicates: the rates of the records that the layer was fitted on."""
        return _inflated(fit.amounts.rates(self.observations).rate, self.years, fit.trend)

    def expected(self, fit: LayerFit, sums: LayerSums) -> Floats:
        """Records x replicates: their fitted targets."""
        return self.fitted_rates(fit) * sums.offset

    def rates(self, fit: LayerFit) -> CellRates:
        """The rates of the cells that move through this layer."""
        amounts, leaving, uses_pooled_rate = {}, {}, {}
        for kind, moving in self.moving.items():
            amounts[kind], uses_pooled_rate[kind] = moving.rates(fit.amounts)
        for kind, moving in self._moving_from_zero.items():
            amounts[kind] = _inflated(amounts[kind], self._years_of_row[moving.row], fit.trend)
            if fit.leaving:
                leaving[kind] = np.minimum(moving.rates(fit.leaving).rate, 1.0)  # a log link can pass 1
            else:
                leaving[kind] = np.zeros_like(amounts[kind])
        return CellRates(amounts, leaving, uses_pooled_rate)


def _summed(values: Floats) -> Floats:
    """Sum records x replicates over the records. As a product it takes a third of the time."""
    return np.asarray(np.ones(len(values)) @ values)


def _inflated(values: Floats, years: Floats, trend: Floats) -> Floats:
    """Bring records x replicates from the last origin's prices to those of each record's own."""
    return values * np.exp(np.outer(years, trend)) if trend.any() else values


class MovingRecords:
    """The records of some cells of one kind. Where many cells share a row, each distinct one is predicted only once."""

    def __init__(self, columns: Columns, kind: int, row: Ints) -> None:
        self.row = row
        self._columns = columns
        self._kind = kind
        self._predicted, self._place = row, None
        n_rows = len(columns.design.matrix)
        is_used = np.bincount(row, minlength=n_rows) > 0
        if 2 * np.count_nonzero(is_used) < len(row):
            self._predicted, self._place = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[row]

    @cached_property
    def _observations(self) -> Observations:
        return self._columns.observations(LayerRecords.of_kind(self._kind, self._predicted))

    def rates(self, solution: Solution) -> Rates:
        """Cells x replicates."""
        if not len(self.row):
            return Rates(np.zeros((0, len(solution.has_failed))), None)
        rates = solution.rates(self._observations)
        if self._place is None:
            return rates
        uses_pooled_rate = None if rates.uses_pooled_rate is None else rates.uses_pooled_rate[self._place]
        return Rates(rates.rate[self._place], uses_pooled_rate)

    def moments(self, values: Floats) -> Floats:
        """X' values, for values that are cells x 1."""
        if not len(self.row):
            return np.zeros((len(self._columns.names), 1))
        if self._place is not None:
            values = np.bincount(self._place, values[:, 0])[:, None]
        return np.asarray(self._observations.matrix.T @ values)
