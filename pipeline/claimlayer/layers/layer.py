"""One layer: its GLM, and the rates that it gives to the cells that have yet to reach its age."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.weighted_sums import Totals
from claimlayer.glm.learners import learn
from claimlayer.glm.solver import Prior, Solution, solve
from claimlayer.layers.cells import Cells
from claimlayer.layers.columns import DEVELOPED, NIL, POLICY, Columns


@dataclass(frozen=True)
class LayerFit:
    """The amount that each record becomes, and the chance that a from-zero record leaves its kind."""

    amounts: Solution
    leaving: Solution | None
    trend: Floats
    new_share: Floats  # of the layer's losses, that on newly reported claims
    new_nil_share: Floats  # of newly reported claims, those with nothing to date
    lost_trend: Mask | bool = False  # no trend could be fitted, so there is none


@dataclass(frozen=True)
class Rates:
    """For the moving cells of each kind, cells x replicates."""

    amounts: list[Floats]
    leaving: list[Floats]
    stand_ins: list[Mask | None]


class Layer:
    """Layer `number` takes losses from age `number` to the next. `leave_columns` have every interaction."""

    def __init__(self, number: int, cells: Cells, columns: Columns, leave_columns: Columns, learner: Any) -> None:
        self.learner = learner
        self.number, self.columns, self.leave_columns = number, columns, leave_columns
        self.name = f"M{cells.segment.grid.ages[number + 1]}"
        self.part, self.record = cells.layer_records("fit", number)
        self.zero_part, zero_record = cells.layer_records("zero", number)
        self.records, self._zero_records = columns.records(self.record), leave_columns.records(zero_record)
        self._from_zero = slice(self.records.kinds[NIL].start, None)
        self._row_years = cells.rows.years
        self.years = self._row_years[self.record % cells.rows.count] * (self.records.kind != DEVELOPED)

        population = cells.population
        first_origin = np.searchsorted(-cells.segment.grid.reached, -(number + 1))
        first = int(np.searchsorted(population.origin, first_origin))
        self.first = [first, *(int(np.searchsorted(own, first)) for own in (population.nil, population.policies))]
        moving = [
            np.arange(first, len(population.row)),
            population.nil[self.first[NIL] :],
            population.policies[self.first[POLICY] :],
        ]
        wanted = [kind * cells.rows.count + population.row[own] for kind, own in enumerate(moving)]
        self._targets = [_Targets(columns, own) for own in wanted]
        self._leavers = [_Targets(leave_columns, own) for own in wanted[1:]]

    def fit(self, totals: Totals, trend: Floats, start: LayerFit | None) -> LayerFit:
        target, offset = totals["fit", "target"][self.part], totals["fit", "offset"][self.part]
        if self.learner == "glm":
            amounts = solve(
                self.records, target, _inflated(offset, self.years, trend), start=start.amounts if start else None
            )
        else:
            amounts = learn(self.learner, self.records, target, _inflated(offset, self.years, trend))
        leaves, leaving = totals["zero", "leaves"][self.zero_part], None
        if len(leaves):
            leaving = solve(self._zero_records, leaves, offset[self._from_zero], start=start.leaving if start else None)
        new_claims = leaves[self._zero_records.kinds[POLICY]].sum(axis=0)
        new, new_nil = totals["layer", "new"][self.number], totals["layer", "new_nil"][self.number]
        return LayerFit(
            amounts, leaving, trend, ratio(new, target.sum(axis=0)) if new.any() else new, ratio(new_nil, new_claims)
        )

    def refit(self, totals: Totals, free: LayerFit, prior: Prior) -> LayerFit:
        offset = _inflated(totals["fit", "offset"][self.part], self.years, free.trend)
        return replace(
            free,
            amounts=solve(self.records, totals["fit", "target"][self.part], offset, start=free.amounts, prior=prior),
        )

    def fitted_rates(self, fit: LayerFit) -> Floats:
        """Of the records that the layer was fitted on."""
        return _inflated(fit.amounts.rates(self.records)[0], self.years, fit.trend)

    def expected(self, fit: LayerFit, totals: Totals) -> Floats:
        return self.fitted_rates(fit) * totals["fit", "offset"][self.part]

    def rates(self, fit: LayerFit) -> Rates:
        amounts = [targets.rates(fit.amounts) for targets in self._targets]
        leaving = [
            np.minimum(leavers.rates(fit.leaving)[0], 1.0) if fit.leaving else np.zeros_like(amounts[kind][0])
            for kind, leavers in enumerate(self._leavers, start=NIL)
        ]
        rates = [rate for rate, _ in amounts]
        for kind in (NIL, POLICY):
            rates[kind] = _inflated(
                rates[kind], self._row_years[self.moving_records(kind) % len(self._row_years)], fit.trend
            )
        return Rates(rates, [np.zeros(0), *leaving], [stand_in for _, stand_in in amounts])

    def moving_moments(self, kind: int, values: Floats) -> Floats:
        """X' values, over the moving cells of a kind."""
        own = self._targets[kind]
        return np.asarray(
            own.records.matrix.T @ (values if own.place is None else np.bincount(own.place, values[:, 0])[:, None])
        )

    def moving_records(self, kind: int) -> Ints:
        return self._targets[kind].record


def _inflated(values: Floats, years: Floats, trend: Floats) -> Floats:
    return values * np.exp(np.outer(years, trend)) if trend.any() else values


class _Targets:
    """The records of some cells. Each distinct one is predicted once, unless most are distinct."""

    def __init__(self, columns: Columns, record: Ints) -> None:
        self.record = record
        distinct, place = np.unique(record, return_inverse=True)
        self.place = place if 2 * len(distinct) < len(record) else None
        self.records = columns.records(record if self.place is None else distinct)

    def rates(self, solution: Solution) -> tuple[Floats, Mask | None]:
        if not len(self.record):
            return np.zeros((0, len(solution.failed))), None
        rate, stand_in = solution.rates(self.records)
        if self.place is None:
            return rate, stand_in
        return rate[self.place], None if stand_in is None else stand_in[self.place]
