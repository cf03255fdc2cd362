"""The direct model: what a claim has still to pay, regressed on what is known of it now.

Status and case reserves change over time, so layers would have to project them. Instead, going back from the last
age, each later increment (seen, or else predicted by a later regression) is regressed on the features at that age.
Being linear, this needs only weighted sums of products, and the increments give the cash flows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.errors import listing
from claimlayer.ingest.book import ClaimBlock, Segment
from claimlayer.layers.features import Features
from claimlayer.layers.late_reports import LateReports
from claimlayer.layers.weights import Ones, Weights
from claimlayer.study.model import ModelSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import Projection, Triangle

_SINGULAR = 1e-9


class Direct:
    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.segment, self.model, self.triangle = segment, model, Triangle.of(segment)
        self.features = Features(segment, model)
        self.ladder = ChainLadder(self.triangle, model)
        self._latest = self._latest_sums(Ones())
        self.slopes, self._ranks, tail = self._regress(Ones())
        by_lag = self._by_lag(self.slopes, self._latest, tail)
        self._late_reports = LateReports.of(segment, self.ladder.usable, by_lag.sum(axis=0)[..., 0])
        self.tail = tail[0]
        self.point = self._projection(by_lag, self._latest, np.zeros(1, bool), None)

    @property
    def replicate_bytes(self) -> int:
        width, grid = len(self.features.names), self.segment.grid
        return 8 * (
            grid.n_origins * grid.n_ages * (width**2 + 4 * grid.n_ages + 4 * width)
            + 2 * width * max(self.segment.block_sizes)
        )

    def resample(self, weights: Weights) -> tuple[Projection, Projection]:
        (slopes, ranks, tail), latest = self._regress(weights), self._latest_sums(weights)
        fallbacks = (ranks - self._ranks).min(axis=0) < 0
        by_lag = self._by_lag(slopes, latest, tail)
        resampled, ultimates = self._projection(by_lag, latest, fallbacks, None), latest[:, :, 0] + by_lag.sum(axis=2)
        return resampled, self._projection(self._by_lag(slopes, self._latest, tail), self._latest, fallbacks, ultimates)

    def _blocks(self, weights: Weights) -> Iterator[tuple[ClaimBlock, Floats]]:
        for number, block in enumerate(self.segment.blocks or ()):
            yield block, weights.of_claims(number, len(block)).astype(float)

    def _latest_sums(self, weights: Weights) -> Floats:
        """Origins x lags x (losses, then the features) x replicates."""
        grid = self.segment.grid
        sums = np.zeros((grid.n_origins, grid.n_ages, 1 + len(self.features.names), weights.count))
        for block, weight in self._blocks(weights):
            losses = block.losses(self.segment.basis)
            values = np.column_stack([losses[:, -1], self.features.at(block, losses.shape[1] - 1)])
            for lag in np.unique(block.report_age):
                own = block.report_age == lag
                sums[block.origin, lag] += values[own].T @ weight[own]
        return sums

    def _regress(self, weights: Weights) -> tuple[Floats, Ints, Floats]:
        """Slopes, ages x replicates x features x later ages; each regression's rank; and the tails."""
        grid, width, count = self.segment.grid, len(self.features.names), weights.count
        gram, known = np.zeros((grid.n_ages, count, width, width)), np.zeros((grid.n_ages, count, width, grid.n_ages))
        onward = np.zeros((grid.n_ages, grid.n_origins, count, width, width))
        cumulative = np.zeros((grid.n_origins, grid.n_ages, count))
        for block, weight in self._blocks(weights):
            losses = block.losses(self.segment.basis)
            last, steps = losses.shape[1] - 1, np.diff(losses, axis=1)
            cumulative[block.origin, : last + 1] += losses.T @ weight
            now = self.features.at(block, last)
            for age in np.flatnonzero(self.ladder.usable[block.origin]).tolist():
                then = self.features.at(block, age)
                products = _weighted_products(
                    self.features.instruments(block, age, then), np.hstack([then, now, steps[:, age:]]), weight
                )
                gram[age] += products[:, :, :width]
                onward[age, block.origin] += products[:, :, width : 2 * width]
                known[age, :, :, age + 1 : last + 1] += products[:, :, 2 * width :]
        slopes, ranks = np.zeros_like(known), np.zeros((grid.n_ages, count), int)
        for age in reversed(range(grid.n_ages - 1)):
            inverse, ranks[age] = _pseudo_inverse(gram[age])
            slopes[age] = inverse @ (known[age] + (onward[age] @ slopes[grid.reached - 1]).sum(axis=0))
        return slopes, ranks, self.ladder.links(cumulative)[0][-1]

    def _by_lag(self, slopes: Floats, latest: Floats, tail: Floats) -> Floats:
        """Origins x lags x (ages + 1) x replicates: the increments of reported claims."""
        own = slopes[self.segment.grid.reached - 1]
        future = np.moveaxis(np.moveaxis(latest[:, :, 1:], 3, 1) @ own, 1, 3)
        return np.concatenate([future, ((latest[:, :, 0] + future.sum(axis=2)) * (tail - 1))[:, :, None]], axis=2)

    def _projection(self, by_lag: Floats, latest: Floats, fallbacks: Mask, ultimates: Floats | None) -> Projection:
        late = self._late_reports.by_age(latest[:, :, 0] + by_lag.sum(axis=2) if ultimates is None else ultimates)
        return Projection(latest[:, :, 0].sum(axis=1), by_lag.sum(axis=1) + late, fallbacks, late).earned(
            self.segment.earned
        )

    def expected_at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x (ages + 1): losses by each later age, as expected from what was known at `age`."""
        paths = block.losses(self.segment.basis)[:, age, None] + (
            self.features.at(block, age) @ self.slopes[age, 0]
        ).cumsum(axis=1)
        return np.column_stack([paths, paths[:, -1] * self.tail])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        return self.expected_at(block, block.paid.shape[1] - 1)[:, ages]

    def coefficients(self) -> pl.DataFrame:
        """What each feature adds to a claim's development from each age on."""
        ages, names = self.segment.grid.ages[:-1], self.features.names
        slopes = self.slopes[:-1, 0].sum(axis=2)
        return pl.DataFrame(
            {"age": np.repeat(ages, len(names)), "term": names * len(ages), "estimate": slopes.ravel()},
            {"age": pl.Int64, "term": pl.String, "estimate": pl.Float64},
        )

    @cached_property
    def warnings(self) -> list[str]:
        grid = self.segment.grid
        thin = [
            grid.ages[age]
            for age in np.unique(grid.reached - 1)
            if age < grid.n_ages - 1 and self._ranks[age, 0] < len(self.features.names)
        ]
        rule = "some features are aliased or never seen, so the smallest coefficients that fit are used."
        return [*self.features.warnings, *[f"direct: at ages {listing(thin)}, {rule}"] * bool(thin)]


def _weighted_products(left: Floats, right: Floats, weight: Floats) -> Floats:
    """Replicates x left x right: the sum over claims of weight x left x right. Most entries of `left` are zero."""
    products = np.empty((weight.shape[1], left.shape[1], right.shape[1]))
    for column, values in enumerate(left.T):
        own = np.flatnonzero(values) if np.count_nonzero(values) < len(values) / 2 else slice(None)
        products[:, column] = weight[own].T @ (values[own, None] * right[own])
    return products


def _pseudo_inverse(gram: Floats) -> tuple[Floats, Ints]:
    root = np.sqrt(np.abs(np.einsum("rii->ri", gram)))
    scale = ratio(1.0, root[:, :, None] * root[:, None, :])
    left, values, right = np.linalg.svd(gram * scale)
    kept = values > _SINGULAR
    return (right.swapaxes(1, 2) * ratio(1.0, values * kept)[:, None]) @ left.swapaxes(1, 2) * scale, kept.sum(axis=1)
