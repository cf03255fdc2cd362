"""The operational time model: how many paying claims are open, times what an open claim pays at that age and pace.

1. A claim counts from its first payment (`counting`). Those yet to make one are estimated in `volume`.
2. Open claims close at a rate for each age, times the pace of the calendar period (`closure`).
3. A cell's payments are its average number of open claims, times that same pace, times a cost (`open_costs`).
4. Recoveries are a share, for each age, of what has been paid before it.
5. Claims that are still open and paying at the last age go on until they close. That is the tail (`own_tail`).

Time is thus measured by the handling that is done: at half the pace, a claim pays half as much for twice as long. So a
change in settlement speed does not mislead the model. The amounts of the case reserves play no part.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.errors import InputError
from claimlayer.methods.claim_method import BY_CLAIM_KEYS
from claimlayer.methods.claim_states.cell_sums import CellSums
from claimlayer.methods.claim_states.counting import Counting, Waiting, has_status
from claimlayer.methods.claim_states.own_tail import OwnTail
from claimlayer.methods.claim_states.payments import PaymentModel
from claimlayer.methods.claim_states.study_tail import StudyTail
from claimlayer.methods.claim_states.volume import fit_volume
from claimlayer.methods.operational_time import closure
from claimlayer.methods.operational_time.closure import Counts
from claimlayer.methods.operational_time.open_costs import CostModel, Costs
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import CELL_KEYS, keys_of
from claimlayer.methods.trends.paths import Timeline, price_shapes
from claimlayer.methods.trends.weighing import Kind, Series, soft_log, weigh
from claimlayer.numerics.arrays import Floats, Mask, ramp, ratio
from claimlayer.study.model_section import ModelSection

CLOSED_SHARE = 0.002  # of an open claim: what a closed one counts for, as some do pay
FULL_SUPPORT = 10.0  # claims seen to close; with fewer, the model has less weight in the ensemble


class _Sum(Enum):
    NEW = auto()
    OPENED = auto()
    PAID = auto()
    RECOVERED = auto()


class _Cells(NamedTuple):
    """Origins x ages x replicates: the numbers of paying claims, and each period's payments and recoveries."""

    counts: Counts
    paid: Floats
    recovered: Floats


@dataclass(frozen=True)
class _Fit:
    """A fit in some replicates. The last axis of each array is the replicate.

    survival, per_open_claim: origins x ages, the share of claims that stays open in a cell, and what each pays.
    recovery_rates: by age, over the payments before it.
    tail_per_claim: by origin, what a claim that is open at the last age has yet to pay.
    """

    survival: Floats
    per_open_claim: Floats
    recovery_rates: Floats
    tail_per_claim: Floats
    costs: Costs


class _Census:
    """What is counted once, and not again in a replicate. Arrays are origins x ages."""

    def __init__(self, segment: Segment, counting: Counting) -> None:
        self.squared_payments = np.zeros(segment.paid.shape)
        self.waiting = Waiting(segment)
        for block in segment.blocks or ():
            shares, cells = counting.shares(block), (block.origin, slice(block.paid.shape[1]))
            payments = np.diff(block.paid, axis=1, prepend=0.0).clip(min=0)
            self.squared_payments[cells] += (payments**2).sum(axis=0)
            self.waiting.add(block, shares.has_paid)


class OperationalTime(PaymentModel):
    """The operational time model, fitted. `support` is from 0 to 1: how far the data has enough for it to learn."""

    honours = BY_CLAIM_KEYS | CELL_KEYS | keys_of("model", "tail", "future_inflation")
    unchanged_since = "1.2.0"

    def __init__(
        self, segment: Segment, model: ModelSection, *, bend: Floats | None = None, study_tail: StudyTail | None = None
    ) -> None:
        """`bend` is a path to add to the price index, by period. By default it is found from the payments."""
        if segment.blocks is None or not has_status(segment):
            raise InputError("it needs a status or case reserves: give losses.is_open, incurred or case_reserve.")
        super().__init__(segment, model, study_tail=study_tail)
        grid = segment.grid
        self.timeline = Timeline(grid)
        self._counting = Counting.of(segment)
        self._sums = CellSums(segment, _Sum, self._changes)
        self._cells = self._cells_of(UnitWeights())
        self._is_learnt = np.column_stack([self._first_cells(), self.usable])
        self._future = np.arange(grid.n_ages) >= grid.reached[:, None]

        counts = self._cells.counts
        self.support = float(ramp(counts.closed[:, 1:][self.usable].sum(), 0.0, FULL_SUPPORT))
        if not self.support:
            raise InputError("no claim has been seen to pay and close after its first age.")
        if not self._cells.paid[self._is_learnt].any():
            raise InputError("nothing was paid in the cells that it may learn from.")

        self._census = _Census(segment, self._counting)
        self._own_tail = OwnTail.of(segment, self.usable)
        self._volume = fit_volume(segment, self.usable)
        self._fit_costs(np.zeros(len(self.timeline.years)) if bend is None else bend)
        if bend is None:
            changes = weigh(self.timeline, [self.price_series()], {Kind.INFLATION: price_shapes(self.timeline)})
            if changes and changes[Kind.INFLATION].path.any():
                self._fit_costs(changes[Kind.INFLATION].path)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """Payments alone seldom show a change in inflation in time for its index to bend."""
        return frozenset({"inflation"})

    def for_last_origin(self, segment: Segment) -> OperationalTime:
        return OperationalTime(segment, self.model, bend=self._bend, study_tail=self.study_tail)

    def _first_cells(self) -> Mask:
        """By origin: whether its first cell is learnt from. A window takes one more of them than it does links."""
        is_seen = self.triangle.observed[:, 0] & ~self.triangle.left_out(self.model)[:, 0]
        if self.model.latest_origins:
            is_seen[: -self.model.latest_origins - 1] = False
        return np.asarray(is_seen)

    def _changes(self, block: ClaimBlock) -> dict[Enum, Floats]:
        """Claims x ages of what each period adds to each sum."""
        shares, amounts = self._counting.shares(block), np.diff(block.paid, prepend=0.0)
        return {
            _Sum.NEW: np.diff(shares.has_paid, prepend=0.0),
            _Sum.OPENED: np.diff(shares.has_paid * shares.is_open, prepend=0.0),
            _Sum.PAID: amounts.clip(min=0),
            _Sum.RECOVERED: -amounts.clip(max=0),
        }

    def _cells_of(self, weights: Weights) -> _Cells:
        sums = self._sums.under(weights)
        still_open = sums[_Sum.OPENED].cumsum(axis=1).clip(min=0)  # rounding may leave a little under zero
        return _Cells(Counts(sums[_Sum.NEW], still_open), sums[_Sum.PAID], sums[_Sum.RECOVERED])

    # The fit.

    @cached_property
    def _closed_share(self) -> Floats:
        """Ages x 1: what a closed claim counts for. It is nothing at an age that no paying claim has been seen at."""
        n_seen = (self._cells.counts.new.cumsum(axis=1) * self.triangle.observed[..., None]).sum(axis=0)
        return np.asarray(CLOSED_SHARE * ramp(n_seen, 0.0, FULL_SUPPORT))

    def _exposure(self, counts: Counts) -> Floats:
        """The number of claims that can pay in each cell."""
        return np.asarray(counts.exposure + self._closed_share * counts.new.cumsum(axis=1))

    def _weighted_exposure(self, counts: Counts, pace: Floats) -> Floats:
        """Faster handling makes an open claim pay sooner, which is no rise in prices."""
        known_factors = self._volume.maturity * np.exp(self.timeline.in_cells(self._bend))
        return np.asarray(self._exposure(counts) * pace * known_factors[..., None])

    def _fit_costs(self, bend: Floats) -> None:
        """Fit the point estimate, with this path added to the price index."""
        self._bend = bend
        volume, counts = self._volume, self._cells.counts
        exposure = self._weighted_exposure(counts, closure.fit_closure(self.timeline, counts, self._is_learnt).pace)
        shifts = np.log((volume.used + 1) / (volume.by_neighbours + 1))
        beyond_chance = np.sqrt(np.maximum(shifts**2 - 4 / (volume.used + 1), 0.0))  # two standard errors
        paid, squares = self._cells.paid[..., 0], self._census.squared_payments
        self._cost_model = CostModel(self.timeline, paid, squares, exposure[..., 0], self._is_learnt, beyond_chance)
        self._fit = self._fitted(self._cells)

    def _fitted(self, cells: _Cells) -> _Fit:
        rates, pace = closure.fit_closure(self.timeline, cells.counts, self._is_learnt)
        costs = self._cost_model.fit(cells.paid, self._weighted_exposure(cells.counts, pace))
        fitted_prices = self._prices(costs.coefficients, None)
        given_prices = self._prices(costs.coefficients, self.model.future_inflation)
        beyond_trend = self._bend[:, None] + given_prices - fitted_prices
        per_open_claim = costs.per_open_claim * pace * np.exp(self.timeline.in_cells(beyond_trend))

        learnt = self._is_learnt[..., None]
        paid_before = ((cells.paid.cumsum(axis=1) - cells.paid) * learnt).sum(axis=0)
        recovery_rates = (cells.recovered * learnt).sum(axis=0) / np.maximum(paid_before, self._counting.typical_claim)

        is_late = np.zeros_like(self._is_learnt)
        is_late[:, self._own_tail.last_layers] = self._is_learnt[:, self._own_tail.last_layers]
        late_rate = ratio(cells.counts.closed[is_late].sum(axis=0), (cells.counts.exposure * pace)[is_late].sum(axis=0))
        falling_rate = late_rate * pace[:, -1] - (fitted_prices[-1] - fitted_prices[-2])
        tail_per_claim = per_open_claim[:, -1] * self._own_tail.periods(falling_rate)
        return _Fit(closure.survival_at(rates), per_open_claim, recovery_rates, tail_per_claim, costs)

    def _prices(self, coefficients: Floats, future_inflation: float | None) -> Floats:
        """Periods x replicates: the log of the price index, which is 1 in the latest period."""
        years, latest = self.timeline.years[:, None], self.timeline.latest
        fitted = years * coefficients[-1] + (self._bend - self._bend[latest])[:, None]
        if future_inflation is None:
            return np.asarray(fitted)
        return np.asarray(np.where(years > 0, years * np.log1p(future_inflation), fitted))

    @property
    def prices(self) -> Floats:
        """By period: the log of the point estimate's price index."""
        return self._prices(self._fit.costs.coefficients, self.model.future_inflation)[:, 0]

    def price_series(self, speed: Floats | None = None) -> Series:
        """Each cell's payments over what is expected of its open claims, as evidence of a change in inflation.

        `speed` is a known path of settlement speed, which may have moved the payments of an open claim too.
        """
        paid, per_open_claim = self._cells.paid[..., 0], self._fit.per_open_claim[..., 0]
        exposure = self._exposure(self._cells.counts)[..., 0] * self._volume.maturity * self._is_learnt
        # The squares are pooled over an age's cells, or a cell with one large claim would count for less.
        relative_squares = ratio(self._census.squared_payments, per_open_claim**2) * self._is_learnt
        per_claim = np.maximum(ratio(relative_squares.sum(axis=0), exposure.sum(axis=0)) - 1, 1.0)
        return Series(
            figure=soft_log(ratio(paid, per_open_claim * exposure, np.nan)),
            variance=ratio(per_claim, exposure * ramp(exposure, 1.0, 2.0), np.inf),
            effects={Kind.INFLATION: self.timeline.in_cells, Kind.FORESEEN_INFLATION: self.timeline.in_cells},
            usual=self._cost_model.design,
            suspected=None if speed is None else self.timeline.in_cells(speed[:, None]),
        )

    # The projection.

    @cached_property
    def point(self) -> Projection:
        return self._project(self._fit, self._cells, self._volume.later[..., None])

    def resample(self, weights: Weights) -> Refit:
        """An origin's volume is estimated from its claims, so both projections take the resample's later claims."""
        cells = self._cells_of(weights)
        fit = self._fitted(cells)
        growth = (cells.counts.new.sum(axis=1) + 1) / (self._cells.counts.new.sum(axis=1) + 1)
        later = self._volume.later[..., None] * growth[:, None]
        return Refit(self._project(fit, cells, later), self._project(fit, self._cells, later))

    def _project(self, fit: _Fit, held: _Cells, later: Floats) -> Projection:
        """`later` has the claims that make their first payment in each future cell."""
        known = closure.rolled(held.counts.new, held.counts.open, fit.survival, self._future)
        of_known = self._increments(fit, known, held.paid.sum(axis=1), self._future)
        of_later = self._increments(fit, closure.rolled(later, 0.0, fit.survival, self._future), 0.0, self._future)
        of_waiting = of_later * self.triangle.latest_in(self._census.waiting.share[..., None])[:, None]
        paid = (held.paid - held.recovered).sum(axis=1)
        return self.study_tail.projection(
            paid, of_known + of_waiting, of_later - of_waiting, np.zeros(later.shape[2], bool)
        )

    def _tail_amount(self) -> float:
        """What the point estimate has after the last age, before any tail of the study's."""
        seen = self._cells.counts
        counts = closure.rolled(seen.new + self._volume.later[..., None], seen.open, self._fit.survival, self._future)
        return float((counts.open[:, -1] * self._fit.tail_per_claim).sum())

    def _increments(self, fit: _Fit, counts: Counts, paid_so_far: Floats | float, future: Mask) -> Floats:
        """Origins x (ages + 1) x replicates: what some claims pay, less what they recover, in the `future` cells."""
        payments = self._exposure(counts) * fit.per_open_claim * future[..., None]
        paid_before = np.expand_dims(paid_so_far, 1) if np.ndim(paid_so_far) else paid_so_far
        recoveries = (paid_before + payments.cumsum(axis=1) - payments) * fit.recovery_rates * future[..., None]
        tail = counts.open[:, -1] * fit.tail_per_claim
        return np.concatenate([payments - recoveries, tail[:, None]], axis=1)

    @cached_property
    def _unit_paths(self) -> Floats:
        """Ages x 4 x origins x (ages + 1): the increments that are expected, at an age, of one of each of these.

        They are an open claim, a claim that has paid, a unit of past payments, and a waiting claim.
        """
        fit, shape = self._fit, self._fit.survival.shape
        new = np.where(self._future, self._volume.later, self._cells.counts.new[..., 0])[..., None]
        nothing, paths = np.zeros(shape), []
        for age in range(shape[1]):
            future = np.broadcast_to(np.arange(shape[1]) > age, shape[:2])
            one = nothing + (np.arange(shape[1]) == age)[:, None]
            of_open = self._increments(fit, closure.rolled(nothing, one, fit.survival, future), 0.0, future)
            of_paid_claim = self._increments(fit, Counts(one, nothing), 0.0, future)
            of_payments = self._increments(fit, Counts(nothing, nothing), 1.0, future)
            later = closure.rolled(new * future[..., None], 0.0, fit.survival, future)
            of_waiting = self._increments(fit, later, 0.0, future)
            of_waiting *= self._census.waiting.share_of_each[:, age, None, None]
            paths.append([of_open, of_paid_claim, of_payments, of_waiting])
        return np.array(paths)[..., 0]

    def increments_by_age(self, block: ClaimBlock, ages: range) -> list[Floats]:
        """Every open claim of an origin is alike, but for the recoveries on what it has paid."""
        shares = self._counting.shares(block)
        paid_out = np.diff(block.paid, axis=1, prepend=0.0).clip(min=0).cumsum(axis=1)
        units = shares.has_paid * shares.is_open, shares.has_paid, paid_out, Waiting.among(block, shares.has_paid)
        return [
            np.column_stack([unit[:, age] for unit in units]) @ self._unit_paths[age, :, block.origin] for age in ages
        ]

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        return 8 * (40 * self.segment.paid.size + max(self.segment.block_sizes))

    def tables(self) -> dict[str, pl.DataFrame]:
        """Every cell's paying claims, seen or projected; each origin's number and level of cost; the price index."""
        grid, volume, fit, seen = self.segment.grid, self._volume, self._fit, self._cells.counts
        counts = closure.rolled(seen.new + volume.later[..., None], seen.open, fit.survival, self._future)
        paying = counts.new.cumsum(axis=1)
        cells = {
            "origin": np.repeat(grid.origins, grid.n_ages),
            "age": grid.ages * grid.n_origins,
            "reported_claims": paying.ravel(),
            "open_claims": counts.open.ravel(),
            "closure_rate": 1 - fit.survival.ravel(),
            "stage": ratio(paying - counts.open, paying[:, -1:]).ravel(),
            "paid_per_open_claim": fit.per_open_claim.ravel(),
            "is_projected": self._future.ravel(),
        }
        origins = {
            "origin": grid.origins,
            "by_payments": volume.by_payments,
            "by_reports": volume.by_reports,
            "by_neighbours": volume.by_neighbours,
            "paying_claims": volume.used,
            "cost_level": fit.costs.levels[:, 0],
        }
        prices, ahead = self.prices[:-1], np.arange(len(self.prices) - 1) - self.timeline.latest
        index = {
            "period_end": [grid.period_end(periods) for periods in ahead.tolist()],
            "price_index": np.exp(prices),
            "yearly_inflation": np.expm1(np.diff(prices, prepend=np.nan) / self.timeline.period_years),
            "is_projected": ahead > 0,
        }
        return {
            "operational_time": pl.DataFrame(cells),
            "operational_time_origins": pl.DataFrame(origins),
            "price_index": pl.DataFrame(index).fill_nan(None),
        }

    def warnings(self) -> list[str]:
        own_tail = self._tail_amount()
        return [
            *self.study_tail.warnings("operational_time", self.point, own_tail),
            *self._counting.warnings(self.segment),
        ]

    def thin_warnings(self) -> list[str]:
        return []
