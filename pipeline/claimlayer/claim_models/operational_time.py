"""The operational time model: how many claims are open, times what an open claim pays at that stage and those prices.

1. The numbers of reported claims are developed by the chain ladder.
2. Open claims close at a rate for each age, which has a trend through time. That gives the numbers open in the future.
3. A cell's operational time is the share of its origin's claims that those rates have closed by its middle.
4. A cell's payments are its average number of open claims, times a curve in operational time, times a price index.

The curve is a linear spline in logs, with a knot at the usual operational time of each age. So an origin that closes
faster is further along it, and a change in settlement speed does not mislead the model. The index is a straight line
in logs, which bends where the payments show that inflation has changed. Case reserves play no part.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighted_sums import Entries, WeightedSums
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.changes.paths import Timeline, price_shapes
from claimlayer.changes.weighing import Kind, Series, soft_log, weigh
from claimlayer.claim_method import BY_CLAIM_KEYS
from claimlayer.claim_models.closure import Closure, Counts, fit_closure
from claimlayer.claim_models.payments import PaymentModel
from claimlayer.errors import InputError
from claimlayer.glm.ridge import relativities
from claimlayer.method import CELL_KEYS, keys_of
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.triangle import Projection, Refit

_MOST_KNOTS = 16  # with more ages they are spread out, closest at the early ages, where payments change fastest
_BEND_SD = 0.25  # of the change in the curve's slope at a knot, in logs; it keeps the thin late ages near a line
_TREND_SD = 0.1  # of yearly inflation; it matters only in a book too small to show its own
_CELLS_IN_PRIOR = 5  # the weight of the claims' dispersion, beside that of the cells
_EXACT = 1e-6  # of the claims' dispersion: cells that scatter less than this are not random
_ALMOST_NONE = 1e-9  # of the payments: a prior just strong enough to keep an age with none finite


class _Sum(Enum):
    CELLS = auto()
    REPORTED = auto()
    OPENED = auto()
    PAID = auto()


class _Cells(NamedTuple):
    """Origins x ages x replicates: the numbers of claims, and the payments in each period."""

    counts: Counts
    paid: Floats


@dataclass(frozen=True)
class _Fit:
    """The closure rates; the curve's coefficients and then the price trend; and each cell's payments per open claim."""

    closure: Closure
    coefficients: Floats
    per_open_claim: Floats


class OperationalTime(PaymentModel):
    """The operational time model, fitted."""

    honours = BY_CLAIM_KEYS | CELL_KEYS | keys_of("model", "tail", "future_inflation")

    def __init__(self, segment: Segment, model: ModelSection, *, bend: Floats | None = None) -> None:
        """`bend` is a path to add to the price index, by period. By default it is found from the payments."""
        if segment.blocks is None or segment.counts is None or segment.counts.open is None:
            raise InputError("it needs a status or case reserves: give losses.is_open, incurred or case_reserve.")
        super().__init__(segment, model)
        grid = segment.grid
        self.timeline = Timeline(grid)
        every_cell = {_Sum.CELLS: np.arange(grid.n_origins * grid.n_ages)}
        self._sums = WeightedSums(map(self._entries, segment.blocks), segment.blocks.sibling(), every_cell)
        self._cells = self._cells_of(UnitWeights())
        self._is_learnt = np.column_stack([self._first_cells(), self.usable])
        self._closure = self._closure_of(self._cells)
        was_open = self._cells.counts.open[:, :-1, 0] * self.usable
        if not (was_open.any(axis=0) & (self._closure.rates[0, 1:, 0] > 0)).any():
            raise InputError("no claim has been seen to close after a period in which it was open.")
        self._is_fitted: Mask = self._is_learnt & (self._cells.counts.exposure[..., 0] > 0)
        if self._cells.paid[self._is_fitted].sum() <= 0:
            raise InputError("the open claims' payments do not add up to more than zero.")

        self._design = self._curve_and_trend()
        self._bend = np.zeros(len(self.timeline.years))
        self._precision = self._prior_precision()
        self._fit = self._fitted(self._cells)
        if bend is None:
            changes = weigh(self.timeline, [self.price_series()], {Kind.INFLATION: price_shapes(self.timeline)})
            bend = changes[Kind.INFLATION].path if changes else self._bend
        if bend.any():
            self._bend = bend
            self._fit = self._fitted(self._cells)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """Payments alone seldom show a change in inflation in time for its index to bend."""
        return frozenset({"inflation"})

    def for_last_origin(self, segment: Segment) -> OperationalTime:
        return OperationalTime(segment, self.model.model_copy(update={"tail": self.tail}), bend=self._bend)

    def _first_cells(self) -> Mask:
        """By origin: whether its first cell is learnt from. A window takes one more of them than it does links."""
        is_seen = self.triangle.observed[:, 0] & ~self.triangle.left_out(self.model)[:, 0]
        if self.model.latest_origins:
            is_seen[: -self.model.latest_origins - 1] = False
        return np.asarray(is_seen)

    def _entries(self, block: ClaimBlock) -> list[Entries]:
        """Only changes are summed, as most claims have few."""
        values = {_Sum.REPORTED: block.is_reported, _Sum.OPENED: block.status, _Sum.PAID: block.paid}
        changes: dict[Enum, Floats] = {
            name: np.diff(np.asarray(cells, float), prepend=0.0) for name, cells in values.items()
        }
        keys = block.origin * self.segment.grid.n_ages + np.arange(block.paid.shape[1])
        return [Entries(_Sum.CELLS, np.zeros(len(block), int), keys, np.ones(block.paid.shape, bool), changes)]

    def _cells_of(self, weights: Weights) -> _Cells:
        sums, shape = self._sums.multiply(weights), (*self.segment.paid.shape, weights.count)
        new, opened, paid = (
            self._sums.pick(sums, _Sum.CELLS, name).reshape(shape) for name in (_Sum.REPORTED, _Sum.OPENED, _Sum.PAID)
        )
        return _Cells(Counts(new, opened.cumsum(axis=1)), paid)

    def _closure_of(self, cells: _Cells) -> Closure:
        return fit_closure(self.timeline, cells.counts, self._is_learnt)

    # The payments.

    @cached_property
    def operational_time(self) -> Floats:
        """Origins x ages. It follows the fitted rates, as an origin's own count of open claims is partly luck."""
        new = self._closure.reports(self._cells.counts, self.triangle.future)[..., 0].mean(axis=0)
        everywhere = np.ones(self.segment.paid.shape, bool)
        counts = self._closure.rolled(np.tile(new[:, None], (len(everywhere), 1, 1)), 0.0, everywhere)
        closed = (counts.new.cumsum(axis=1) - counts.open)[..., 0] / new.sum()
        return np.asarray((closed + np.pad(closed[:, :-1], ((0, 0), (1, 0)))) / 2)

    def _curve_and_trend(self) -> Floats:
        """Origins x ages x columns: a constant, a slope, its change at each knot, and last the years to the cell.

        Operational time is stretched so that each age's usual one is that age's number.
        """
        n_ages, time = self.segment.grid.n_ages, self.operational_time
        weights = self._is_learnt + _ALMOST_NONE
        usual = np.maximum.accumulate(np.average(time, axis=0, weights=weights))
        stage = np.tile(np.arange(n_ages, dtype=float), (len(time), 1))
        if n_ages > 1:
            # Where hardly any claims close, time stands still, and a cell keeps near its own age.
            pace = np.maximum(np.gradient(usual), _ALMOST_NONE)
            stage += np.clip((time - np.average(time, axis=0, weights=weights)) / pace, -1 - stage / 2, 1 + stage / 2)
        knots = np.arange(n_ages - 1.0)
        if len(knots) > _MOST_KNOTS:
            knots = np.unique(np.rint(np.geomspace(1, n_ages - 1, _MOST_KNOTS))) - 1
        stage = stage.clip(max=n_ages - 1)
        bends = np.maximum(stage[..., None] - knots[1:], 0)
        years = self.timeline.in_cells(self.timeline.years)
        return np.dstack([np.ones_like(stage), stage, bends, years])

    @cached_property
    def _squared_payments(self) -> Floats:
        """Origins x ages: the sum of the squares of the claims' payments."""
        squares = np.zeros(self.segment.paid.shape)
        for block in self.segment.blocks or ():
            squares[block.origin, : block.paid.shape[1]] += (np.diff(block.paid, prepend=0.0) ** 2).sum(axis=0)
        return squares

    def _prior_precision(self) -> Floats:
        """By column. It is in proportion to the dispersion, so a book that repeats itself exactly is fitted exactly.

        A few cells may lie near a free curve by luck. So their scatter is pooled with that which their claims imply.
        """
        n_columns, paid = self._design.shape[2], self._cells.paid[self._is_fitted][:, 0]
        of_claims = self._squared_payments[self._is_fitted].sum() / np.abs(paid).sum()
        self._precision = np.full(n_columns, _ALMOST_NONE * np.abs(paid).sum())
        with np.errstate(over="ignore", invalid="ignore"):  # a free curve may run away in the cells beyond the data
            free = self._fitted(self._cells).per_open_claim[self._is_fitted][:, 0]
        expected, n_spare = free * self._cells.counts.exposure[self._is_fitted][:, 0], max(len(paid) - n_columns, 0)
        of_cells = float(ratio(((paid - expected) ** 2).sum() * len(paid), expected.sum() * max(n_spare, 1)))
        dispersion = (n_spare * of_cells + _CELLS_IN_PRIOR * of_claims) / (n_spare + _CELLS_IN_PRIOR)
        if n_spare >= _CELLS_IN_PRIOR and of_cells < _EXACT * of_claims:
            dispersion = of_cells
        period_years = self.timeline.period_years
        sds = np.array([np.inf, 1.0, *[_BEND_SD * period_years**0.5] * (n_columns - 3), _TREND_SD])
        return np.asarray(self._precision + dispersion / sds**2)

    def _fitted(self, cells: _Cells, start: _Fit | None = None) -> _Fit:
        closure = self._closure if start is None else self._closure_of(cells)
        # Faster handling makes an open claim pay sooner, which must not pass for a rise in prices.
        bend = np.exp(self.timeline.in_cells(self._bend[:, None] + np.outer(self.timeline.years, closure.trend)))
        paid, offset = cells.paid[self._is_fitted], (cells.counts.exposure * bend)[self._is_fitted]
        first = None if start is None else start.coefficients
        coefficients = relativities(self._design[self._is_fitted], paid, offset, self._precision, start=first)
        per_open_claim = ratio(paid.sum(axis=0), offset.sum(axis=0)) * np.exp(self._design @ coefficients) * bend
        if self.model.future_inflation is not None:
            per_open_claim *= np.exp(self.timeline.in_cells(self._prices(coefficients, self.model.future_inflation)))
            per_open_claim /= np.exp(self.timeline.in_cells(self._prices(coefficients, None)))
        return _Fit(closure, coefficients, per_open_claim)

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
        return self._prices(self._fit.coefficients, self.model.future_inflation)[:, 0]

    def price_series(self, speed: Floats | None = None) -> Series:
        """Each cell's payments over what is expected of its open claims, as evidence of a change in inflation.

        `speed` is a known path of settlement speed, which may have moved the payments of an open claim too.
        """
        paid, exposure = self._cells.paid[..., 0], self._cells.counts.exposure[..., 0] * self._is_fitted
        expected = self._fit.per_open_claim[..., 0] * exposure
        # The squares are pooled over an age's cells, or a cell with one large claim would count for less.
        relative_squares = ratio(self._squared_payments, self._fit.per_open_claim[..., 0] ** 2) * self._is_fitted
        per_claim = np.maximum(ratio(relative_squares.sum(axis=0), exposure.sum(axis=0)) - 1, 1.0)
        return Series(
            figure=soft_log(ratio(paid, expected, np.nan)),
            variance=ratio(per_claim, exposure, np.inf),
            effects={Kind.INFLATION: self.timeline.in_cells, Kind.FORESEEN_INFLATION: self.timeline.in_cells},
            usual=self._design,
            suspected=None if speed is None else self.timeline.in_cells(speed[:, None]),
        )

    # The projection.

    @cached_property
    def point(self) -> Projection:
        return self._project(self._fit, self._cells, self._cells)

    def resample(self, weights: Weights) -> Refit:
        """An origin's volume is estimated from its claims, so both projections take the resample's late reports."""
        cells = self._cells_of(weights)
        fit = self._fitted(cells, self._fit)
        return Refit(self._project(fit, cells, cells), self._project(fit, self._cells, cells))

    def _project(self, fit: _Fit, held: _Cells, volume: _Cells) -> Projection:
        future = np.arange(self.segment.grid.n_ages) >= self.segment.grid.reached[:, None]
        late = fit.closure.reports(volume.counts, future) * future[..., None]
        increments = []
        for new, still_open in ((np.zeros_like(late), held.counts.open), (late, 0.0)):
            exposure = fit.closure.rolled(new, still_open, future).exposure * future[..., None]
            increments.append(np.pad(exposure * fit.per_open_claim, ((0, 0), (0, 1), (0, 0))))
        return self.projection(held.paid.sum(axis=1), increments[0], increments[1], np.zeros(late.shape[2], bool))

    def increments_from(self, block: ClaimBlock, age: int) -> Floats:
        """Every open claim of an origin is alike, and a closed one has nothing to come."""
        is_open = block.status
        assert is_open is not None
        return np.outer(is_open[:, age], self._open_claim_path(block.origin, age))

    def _open_claim_path(self, origin: int, age: int) -> Floats:
        """Ages + 1: what a claim that is open at an age is expected to pay at each later one."""
        still_open = np.cumprod(np.append(1.0, self._closure.survival[origin, age + 1 :, 0]))
        path = np.zeros(self.segment.grid.n_ages + 1)
        path[age + 1 : -1] = (still_open[:-1] + still_open[1:]) / 2 * self._fit.per_open_claim[origin, age + 1 :, 0]
        return path

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        return 8 * (30 * self.segment.paid.size + max(self.segment.block_sizes))

    def tables(self) -> dict[str, pl.DataFrame]:
        """Every cell's counts, stage and payments for each open claim, seen or projected; and the price index."""
        grid, closure, future = self.segment.grid, self._closure, self.triangle.future
        counts = closure.rolled(closure.reports(self._cells.counts, future), self._cells.counts.open, future)
        cells = {
            "origin": np.repeat(grid.origins, grid.n_ages),
            "age": grid.ages * grid.n_origins,
            "reported_claims": counts.new.cumsum(axis=1).ravel(),
            "open_claims": counts.open.ravel(),
            "closure_rate": 1 - closure.survival.ravel(),
            "stage": self.operational_time.ravel(),
            "paid_per_open_claim": self._fit.per_open_claim.ravel(),
            "is_projected": future.ravel(),
        }
        prices, ahead = self.prices[:-1], np.arange(len(self.prices) - 1) - self.timeline.latest
        index = {
            "period_end": [grid.period_end(periods) for periods in ahead.tolist()],
            "price_index": np.exp(prices),
            "yearly_inflation": np.expm1(np.diff(prices, prepend=np.nan) / self.timeline.period_years),
            "is_projected": ahead > 0,
        }
        return {"operational_time": pl.DataFrame(cells), "price_index": pl.DataFrame(index).fill_nan(None)}

    def warnings(self) -> list[str]:
        warnings = self.tail_warnings("operational_time")
        if unseen := self._cells.paid[self._is_learnt & ~self._is_fitted].sum():
            warnings.append(
                f"operational_time: {unseen:,.0f} was paid in cells where no claim was open, and it projects no such "
                "payments."
            )
        return warnings

    def thin_warnings(self) -> list[str]:
        return []
