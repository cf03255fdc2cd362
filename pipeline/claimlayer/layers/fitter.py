"""All layers fitted together: with the trend that they share, and shrunk if the study asks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from claimlayer.arrays import ratio
from claimlayer.book.weighted_sums import Totals
from claimlayer.book.weighting import Folds, Ones
from claimlayer.layers import inflation
from claimlayer.layers.cells import Cells
from claimlayer.layers.layer import Layer, LayerFit
from claimlayer.layers.shrinkage import Scales, Shrinkage
from claimlayer.study.model_section import ShrinkageSection

STRENGTHS, SMOOTHINGS = (0.5, 1.5, 3.0), (0.0, 0.9, 0.995)


@dataclass(frozen=True)
class Fitter:
    layers: Sequence[Layer]
    inflation: float | str
    shrinkage: Shrinkage | None = None

    def fit(self, totals: Totals, starts: Sequence[LayerFit] | None = None) -> list[LayerFit]:
        fits = self._with_trend(totals, starts)
        return self.shrinkage.refit(self.layers, totals, fits) if self.shrinkage else fits

    def _with_trend(self, totals: Totals, starts: Sequence[LayerFit] | None) -> list[LayerFit]:
        first = starts[0].trend[0] if starts else 0.0 if isinstance(self.inflation, str) else np.log1p(self.inflation)
        trend = np.full(totals.count, first)
        for _ in range(inflation.MAX_ROUNDS):
            fits = [layer.fit(totals, trend, starts[layer.number] if starts else None) for layer in self.layers]
            step = inflation.trend_step(self.layers, fits, totals) if self.inflation == "fitted" else np.zeros(1)
            if np.abs(step).max() < inflation.LAST_STEP:
                return fits
            trend, starts = trend + step, fits
        is_lost = np.abs(step) > 1e-6
        return [replace(layer.fit(totals, trend * ~is_lost, None), lost_trend=is_lost) for layer in self.layers]

    def tuned(self, cells: Cells, given: ShrinkageSection) -> tuple[Fitter, pl.DataFrame]:
        """With the shrinkage whose held-out claims have the least deviance, and each candidate's deviance over that."""
        scales, everyone, training = Scales.of(cells), cells.totals(Ones())[0], cells.totals(Folds())[0]
        free = self._with_trend(training, None)
        grid = itertools.product(
            STRENGTHS if given.strength is None else [given.strength],
            SMOOTHINGS if given.smoothing is None else [given.smoothing],
        )
        candidates = [None] * (given.strength is None) + [Shrinkage(scales, *own) for own in grid]
        deviances = np.zeros(len(candidates))
        for place, candidate in enumerate(candidates):
            for layer, fit in zip(
                self.layers, candidate.refit(self.layers, training, free) if candidate else free, strict=True
            ):
                target, offset = (
                    (everyone["fit", name] - training["fit", name])[layer.part] for name in ("target", "offset")
                )
                rate = layer.fitted_rates(fit)
                losses = (offset * rate - target * np.log(np.where(rate > 0, rate, 1.0))).sum(axis=1)
                deviances[place] += 2 * ratio(losses, scales.dispersion[layer.number, layer.records.kind]).sum()
        best = int(deviances.argmin())
        rows = [
            (
                own.strength if own else 0.0,
                own.smoothing if own else 0.0,
                deviance - deviances[best],
                own is candidates[best],
            )
            for own, deviance in zip(candidates, deviances.tolist(), strict=True)
        ]
        return replace(self, shrinkage=candidates[best]), pl.DataFrame(
            rows, ["strength", "smoothing", "excess_deviance", "chosen"], orient="row"
        )
