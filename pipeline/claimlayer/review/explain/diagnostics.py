"""How well the layers fit, and which claims the reserve depends on most."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.weighting import LeaveOneOut
from claimlayer.methods.claim_method import ClaimFit
from claimlayer.methods.layers.claim_residuals import ClaimResiduals, add_residuals
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.protocol import claim_ultimates
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.numerics.curvature import curvature_of
from claimlayer.numerics.frames import Rows, stacked
from claimlayer.review.explain.drift import Bands
from claimlayer.runtime.threads import Additions

N_INFLUENTIAL = 16
_REFIT_BYTES = 500_000_000  # for the refits that are run at once
_MOST_LEVERAGE = 1e6  # a record that alone decides a coefficient can have any
_SIZE_EDGES = 10.0 ** np.arange(1, 10)
_SIZES = [
    "nothing to date",
    "under 10",
    *(f"{10**power:,} to {10 ** (power + 1):,}" for power in range(1, 9)),
    "over 1,000,000,000",
]


class _GroupSums(NamedTuple):
    """By group of steps: their increments, what the layers expected of them, and the claims' squared errors."""

    actual: Floats
    expected: Floats
    squares: Floats

    @classmethod
    def zeros(cls, *shape: int) -> _GroupSums:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    def additions(self, group: Ints, of_steps: _GroupSums) -> Additions:
        for sums, values in zip(self, of_steps, strict=True):
            yield sums, np.bincount(group, values, len(sums))

    def each(self, regroup: Callable[[Floats], Floats]) -> _GroupSums:
        return _GroupSums(*map(regroup, self))

    def table(self, by: str, names: Sequence[str]) -> Rows:
        is_shown = (self.actual != 0) | (self.expected != 0)
        actual, expected, squares = (sums[is_shown] for sums in self)
        columns = {
            "by": by,
            "group": np.array(names, str)[is_shown],
            "actual": actual,
            "expected": expected,
            "ratio": ratio(actual, expected, np.nan),
            "z": ratio(actual - expected, np.sqrt(np.abs(squares))),
        }
        return Rows(columns)


class Diagnostics:
    """Both tables come from one pass over the claims' residuals, which is made on construction."""

    def __init__(self, estimate: ClaimFit[Layered], covariates: Sequence[Bands]) -> None:
        self._estimate = estimate
        self._model = estimate.whole
        self._covariates = covariates
        self._by_cell = _GroupSums.zeros(estimate.segment.grid.n_origins, len(self._model.layers))
        self._by_size = _GroupSums.zeros(len(_SIZES))
        self._by_level = [_GroupSums.zeros(len(bands.names)) for bands in covariates]
        self._pull_on_fit = np.zeros(
            estimate.segment.n_claims, np.float32
        )  # what each claim's errors add to the reserve
        leverage = self._leverage()
        add_residuals(self._model, lambda steps: self._additions(steps, leverage))

    def _additions(self, steps: ClaimResiduals, leverage: Floats) -> Additions:
        before = steps.losses_before
        size = np.where(before == 0, 0, 1 + np.searchsorted(_SIZE_EDGES, np.abs(before), side="right"))
        error = steps.error
        of_steps = _GroupSums(steps.target - before, steps.expected - before, error**2)
        if steps.block is None:
            of_steps = of_steps.each(lambda values: values * steps.count)
        yield from self._by_size.additions(size, of_steps)
        yield from self._by_cell.each(lambda sums: sums[steps.origin]).additions(steps.layer, of_steps)
        if block := steps.block:
            for sums, bands in zip(self._by_level, self._covariates, strict=True):
                yield from sums.additions(bands.of_claim[block.claims][steps.claim].astype(np.intp), of_steps)
            yield self._pull_on_fit[block.claims], np.bincount(steps.claim, error * leverage[steps.record], len(block))

    def actual_against_expected(self) -> list[Rows]:
        """Increments, summed over the steps that the layers were fitted on. `z` is the gap over its claim noise."""
        grid = self._model.segment.grid
        periods_back = -grid.periods_ahead[:, 1:].clip(max=0).ravel()
        by_period = self._by_cell.each(lambda sums: np.bincount(periods_back, sums.ravel())[::-1])
        period_ends = [str(grid.period_end(ahead)) for ahead in range(1 - len(by_period.actual), 1)]
        by_layer = self._by_cell.each(lambda sums: sums.sum(axis=0))
        by_origin = self._by_cell.each(lambda sums: sums.sum(axis=1))
        tables = [
            by_layer.table("layer", [layer.name for layer in self._model.layers]),
            by_origin.table("origin", grid.origins),
            by_period.table("calendar period", period_ends),
            self._by_size.table("size", _SIZES),
        ]
        for sums, bands in zip(self._by_level, self._covariates, strict=True):
            tables.append(sums.table(bands.covariate, bands.names))
        return tables

    def _leverage(self) -> Floats:
        """For each record: roughly what a unit more of its target adds to the reserve, through the coefficients.

        That is x' H^-1 g, where H is the layer's curvature, and g the gradient in its coefficients of what it projects.
        """
        sums, found = self._model.collapsed.sums, [np.zeros(0)]
        for layer, fit, layer_sums in zip(self._model.layers, self._model.fits, sums.layers, strict=True):
            rates, gradient = layer.rates(fit), np.zeros((len(layer.columns.names), 1))
            for kind, moving in layer.moving.items():
                held = sums.holdings.of_kind(kind)[layer.first_moving[kind] :, 0]
                gradient += moving.moments(held * rates.amounts[kind])
            matrix = layer.observations.matrix
            curvature = curvature_of(matrix, np.abs(layer.expected(fit, layer_sums)))
            found.append((matrix @ curvature.solve(gradient))[:, 0].clip(-_MOST_LEVERAGE, _MOST_LEVERAGE))
        return np.concatenate(found)

    def influence(self) -> pl.DataFrame:
        """The claims on which the reserve depends most.

        A linear estimate picks them. Each one's effect is then exact: the reserve, less that of a refit without it.
        """
        fit, segment = self._estimate, self._model.segment
        development = np.zeros(segment.n_claims)
        for block, ultimate in claim_ultimates(fit):
            development[block.claims] = ultimate - block.losses(segment.basis)[:, -1]
        n_chosen = min(N_INFLUENTIAL, segment.n_claims)
        chosen = np.sort(np.argpartition(-np.abs(development + self._pull_on_fit), n_chosen - 1)[:n_chosen])
        effects = fit.point.future.sum() - self._development_without(chosen)

        parts = []
        for block in segment.blocks or ():
            is_in_block = (chosen >= block.start) & (chosen < block.claims.stop)
            if not is_in_block.any():
                continue
            rows = chosen[is_in_block] - block.start
            case_reserve = block.losses(segment.basis)[rows, -1] - block.paid[rows, -1]
            columns = {
                "claim_id": [str(block.claim_id[row]) for row in rows.tolist()],
                "origin": segment.grid.origins[block.origin],
                "latest": block.paid[rows, -1],
                "reserve": development[chosen[is_in_block]] + case_reserve,
                "effect": case_reserve + effects[is_in_block],
            }
            parts.append(Rows(columns))
        return stacked(parts).sort(pl.col("effect").abs(), descending=True, maintain_order=True)

    def _development_without(self, claims: Ints) -> Floats:
        """For each of these claims, the segment's total development when it is left out."""
        fit, totals = self._estimate, []
        batch_size = int(np.clip(_REFIT_BYTES // fit.replicate_bytes, 1, N_INFLUENTIAL))
        for start in range(0, len(claims), batch_size):
            refit = fit.resample(LeaveOneOut(claims[start : start + batch_size], fit.segment.block_sizes))
            totals.append(refit.resampled.future.sum(axis=(0, 1)))
        return np.concatenate(totals)
