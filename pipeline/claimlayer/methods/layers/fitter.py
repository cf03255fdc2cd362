"""All layers fitted together: with the trend that they share, and shrunk if the study asks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from claimlayer.book.weighting import CrossValidationFolds, UnitWeights
from claimlayer.methods.layers import inflation
from claimlayer.methods.layers.cells import Cells, Sums
from claimlayer.methods.layers.layer import Layer, LayerFit
from claimlayer.methods.layers.shrinkage import LayerScales, Shrinkage
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.study.model_section import ShrinkageSection

# What cross-validation chooses from: light to heavy, and from separate layers to nearly one effect for all.
STRENGTHS, SMOOTHINGS = (0.5, 1.5, 3.0), (0.0, 0.9, 0.995)


@dataclass(frozen=True)
class Fitter:
    """`inflation` is the study's: a yearly rate, or "fitted"."""

    layers: Sequence[Layer]
    inflation: float | str
    shrinkage: Shrinkage | None = None

    def fit(self, sums: Sums, starts: Sequence[LayerFit] | None = None) -> list[LayerFit]:
        """Fit every layer in each replicate. `starts` is the point estimate, if these are its replicates."""
        fits = self._with_trend(sums, starts)
        return self.shrinkage.refit(self.layers, sums, fits) if self.shrinkage else fits

    def _with_trend(self, sums: Sums, starts: Sequence[LayerFit] | None) -> list[LayerFit]:
        """A given trend needs one pass. A fitted one alternates between the layers and a step in the trend."""
        if not isinstance(self.inflation, str):
            return self._each_layer(sums, np.full(sums.n_replicates, np.log1p(self.inflation)), starts)
        trend = np.full(sums.n_replicates, starts[0].trend[0] if starts else 0.0)
        for _ in range(inflation.MAX_ROUNDS):
            fits = self._each_layer(sums, trend, starts)
            step = inflation.trend_step(self.layers, fits, sums)
            if np.abs(step).max() < inflation.LAST_STEP:
                return fits
            trend, starts = trend + step, fits
        is_lost = np.abs(step) > inflation.UNSETTLED_STEP
        return [replace(fit, has_lost_trend=is_lost) for fit in self._each_layer(sums, trend * ~is_lost, None)]

    def _each_layer(self, sums: Sums, trend: Floats, starts: Sequence[LayerFit] | None) -> list[LayerFit]:
        return [
            layer.fit(sums.layers[layer.number], trend, starts[layer.number] if starts else None)
            for layer in self.layers
        ]

    def tuned(self, cells: Cells, given: ShrinkageSection) -> tuple[Fitter, pl.DataFrame]:
        """Choose the shrinkage whose held-out claims have the least deviance, where the study leaves it open.

        Returns the fitter with that shrinkage, and the table of candidates.
        """
        scales = LayerScales.of(cells)
        everyone, training = cells.sums(UnitWeights()), cells.sums(CrossValidationFolds())
        unshrunk = self._with_trend(training, None)
        candidates, deviances = _candidates(scales, given), []
        for candidate in candidates:
            fits = candidate.refit(self.layers, training, unshrunk) if candidate else unshrunk
            deviances.append(self._held_out_deviance(fits, everyone, training, scales))
        best = int(np.argmin(deviances))
        table = pl.DataFrame(
            {
                "strength": [candidate.strength if candidate else 0.0 for candidate in candidates],
                "smoothing": [candidate.smoothing if candidate else 0.0 for candidate in candidates],
                "excess_deviance": np.array(deviances) - deviances[best],
                "chosen": np.arange(len(candidates)) == best,
            }
        )
        return replace(self, shrinkage=candidates[best]), table

    def _held_out_deviance(
        self, fits: Sequence[LayerFit], everyone: Sums, training: Sums, scales: LayerScales
    ) -> float:
        """The Poisson deviance over the dispersion, up to a constant, of the claims that each fold left out."""
        deviance = 0.0
        for layer, fit, whole, kept in zip(self.layers, fits, everyone.layers, training.layers, strict=True):
            target, offset, rate = whole.target - kept.target, whole.offset - kept.offset, layer.fitted_rates(fit)
            loss = (offset * rate - target * np.log(np.where(rate > 0, rate, 1.0))).sum(axis=1)
            deviance += 2 * ratio(loss, scales.dispersion[layer.number, layer.records.kind]).sum()
        return deviance


def _candidates(scales: LayerScales, given: ShrinkageSection) -> list[Shrinkage | None]:
    """Every pair of strength and smoothing that the study leaves open. None is no shrinkage at all."""
    strengths = STRENGTHS if given.strength is None else [given.strength]
    smoothings = SMOOTHINGS if given.smoothing is None else [given.smoothing]
    candidates: list[Shrinkage | None] = [None] if given.strength is None else []
    return candidates + [Shrinkage(scales, *pair) for pair in itertools.product(strengths, smoothings)]
