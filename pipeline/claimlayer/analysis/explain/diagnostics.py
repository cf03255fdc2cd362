"""How well the layers fit, and which claims the reserve depends on most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from claimlayer.analysis.explain.drift import Bands
from claimlayer.arrays import Floats, ratio
from claimlayer.book.weighting import Without
from claimlayer.claim_models.estimate import ClaimEstimate
from claimlayer.glm.curvature import curvature_of
from claimlayer.layers.claim_residuals import Residuals, residuals
from claimlayer.layers.columns import DEVELOPED
from claimlayer.layers.layered import Layered

N_INFLUENTIAL = 16
_SIZES = [
    "nothing to date",
    "under 10",
    *(f"{10**power:,} to {10 ** (power + 1):,}" for power in range(1, 9)),
    "over 1,000,000,000",
]


class Diagnostics:
    def __init__(self, estimate: ClaimEstimate[Layered], bands: Sequence[Bands]) -> None:
        model = estimate.whole
        self.estimate, self.model, self.bands = estimate, model, bands
        grid = model.segment.grid
        self._cells = np.zeros((3, grid.n_origins, len(model.layers)))  # actual, expected and the squared errors
        self._sizes, self._levels = np.zeros((3, len(_SIZES))), [np.zeros((3, len(own.names))) for own in bands]
        self._pull = np.zeros(model.segment.n_claims, np.float32)
        leverage = self._leverage()
        for steps in residuals(model):
            self._add(steps, leverage)

    def _add(self, steps: Residuals, leverage: Floats) -> None:
        before, error = steps.offset * (steps.kind == DEVELOPED), steps.error
        size = (before != 0) * (1 + np.searchsorted(10.0 ** np.arange(1, 10), np.abs(before), side="right"))
        groups = [(self._cells[:, steps.origin], steps.layer), (self._sizes, size)]
        if steps.block:
            groups += [
                (sums, own.of_claim[steps.block.claims][steps.claim])
                for sums, own in zip(self._levels, self.bands, strict=True)
            ]
            self._pull[steps.block.claims] += np.bincount(steps.claim, error * leverage[steps.place], len(steps.block))
        for place, values in enumerate((steps.target - before, steps.expected - before, error**2)):
            for sums, group in groups:
                sums[place] += np.bincount(group, values * steps.count, sums.shape[1])

    def actual_against_expected(self) -> pl.DataFrame:
        """Increments, summed over the steps that the layers were fitted on. `z` is the gap over its claim noise."""
        grid = self.model.segment.grid
        back = -grid.periods_ahead[:, 1:].clip(max=0)
        periods = np.array([np.bincount(back.ravel(), own.ravel())[::-1] for own in self._cells])
        groups = [
            ("layer", [layer.name for layer in self.model.layers], self._cells.sum(axis=1)),
            ("origin", grid.origins, self._cells.sum(axis=2)),
            ("calendar period", [str(grid.period_end(ahead)) for ahead in range(1 - periods.shape[1], 1)], periods),
            ("size", _SIZES, self._sizes),
            *((own.covariate, own.names, sums) for own, sums in zip(self.bands, self._levels, strict=True)),
        ]
        return pl.concat(
            pl.DataFrame(
                {
                    "by": by,
                    "group": names,
                    "actual": actual,
                    "expected": expected,
                    "ratio": ratio(actual, expected, np.nan),
                    "z": ratio(actual - expected, np.sqrt(np.abs(squares))),
                }
            )
            .filter((actual != 0) | (expected != 0))
            .fill_nan(None)
            for by, names, (actual, expected, squares) in groups
        )

    def _leverage(self) -> Floats:
        """For each record: roughly what a unit more of its target adds to the reserve, through the coefficients."""
        model, found = self.model, [np.zeros(0)]
        holdings = (model.state.amount, model.state.nil, model.state.policies)
        for layer, fit in zip(model.layers, model.fits, strict=True):
            rates, gradient = layer.rates(fit), np.zeros((len(layer.columns.names), 1))
            for kind, held in enumerate(holdings):
                gradient += layer.moving_moments(kind, held[layer.first[kind] :, 0] * rates.amounts[kind])
            curvature = curvature_of(layer.records.matrix, np.abs(layer.expected(fit, model.totals)))
            found.append((layer.records.matrix @ curvature.solve(gradient))[:, 0].clip(-1e6, 1e6))
        return np.concatenate(found)

    def influence(self) -> pl.DataFrame:
        """A linear estimate picks the claims. Each effect is exact: the reserve less a refit without the claim."""
        model, segment = self.estimate, self.model.segment
        own, last = np.zeros(segment.n_claims), np.array([segment.grid.n_ages])
        for block in segment.blocks or ():
            own[block.claims] = model.claim_paths(block, last)[:, 0] - block.losses(segment.basis)[:, -1]
        size = -np.abs(own + self._pull)
        chosen = np.sort(np.argpartition(size, min(N_INFLUENTIAL, len(size)) - 1)[:N_INFLUENTIAL])
        batch = int(np.clip(500_000_000 // model.replicate_bytes, 1, N_INFLUENTIAL))
        without = [
            model.resample(Without(chosen[start : start + batch], segment.block_sizes))[0].future.sum(axis=(0, 1))
            for start in range(0, len(chosen), batch)
        ]
        parts = []
        for block in segment.blocks or ():
            rows = chosen[(chosen >= block.start) & (chosen < block.claims.stop)] - block.start
            case_reserve = block.losses(segment.basis)[rows, -1] - block.paid[rows, -1]
            columns = {
                "claim_id": block.claim_id.gather(rows).cast(pl.String),
                "latest": block.paid[rows, -1],
                "reserve": own[rows + block.start] + case_reserve,
                "effect": case_reserve,
            }
            parts.append(
                pl.DataFrame(columns).insert_column(1, pl.lit(segment.grid.origins[block.origin]).alias("origin"))
            )
        table = pl.concat(parts).with_columns(
            pl.col("effect") + pl.Series(model.point.future.sum() - np.concatenate(without))
        )
        return table.sort(pl.col("effect").abs(), descending=True, maintain_order=True)
