"""Shrinkage of covariate effects, toward none and toward the layer before.

Effects fade as claims mature, so they are compared as shares of each layer's pace, the part of its losses that is
new. Across layers a column's shares follow an AR(1) with mean zero and correlation `smoothing`. Its variance is the
shares' mean square less `strength` times what noise alone would give, so a column that shows nothing is removed and a
strong one is hardly touched. Each layer is then refitted with the prior that the other layers leave it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.book.weighted_sums import Totals
from claimlayer.glm.solver import Prior
from claimlayer.layers.cells import Cells
from claimlayer.layers.columns import DEVELOPED
from claimlayer.layers.layer import Layer, LayerFit

_SMALLEST = 1e-6


@dataclass(frozen=True)
class Scales:
    """Layers x kinds: the pace, and the claims' variance over their mean."""

    pace: Floats
    dispersion: Floats

    @classmethod
    def of(cls, cells: Cells) -> Scales:
        sums = np.zeros((5, cells.n_ages - 1, 3))
        for block in cells.segment.blocks or ():
            for steps in cells.steps(block):
                offset, step = (
                    steps.offset * steps.present,
                    (steps.target - (steps.kind == DEVELOPED) * steps.offset) * steps.present,
                )
                for own, values in zip(sums, (offset, step, offset**2, offset * step, step**2), strict=True):
                    own[: offset.shape[1], steps.kind] += values.sum(axis=0)
        offset, step, offset_squares, products, step_squares = sums
        rate = ratio(step, offset)
        volume = np.abs(step + offset * (np.arange(3) == DEVELOPED))
        pace = np.ones_like(volume)
        pace[:, DEVELOPED] = np.maximum(ratio(np.abs(step).sum(axis=1), volume.sum(axis=1)), _SMALLEST)
        return cls(pace, ratio(np.abs(step_squares - 2 * rate * products + rate**2 * offset_squares), volume))


@dataclass(frozen=True)
class Shrinkage:
    scales: Scales
    strength: float
    smoothing: float

    def refit(self, layers: Sequence[Layer], totals: Totals, free: Sequence[LayerFit]) -> list[LayerFit]:
        """`free` are the same replicates' fits without shrinkage."""
        names = list(dict.fromkeys(name for layer in layers for name in layer.columns.names))
        shares, precisions = np.zeros((2, len(layers), len(names), totals.count))
        effects = [self._effects(layer, totals, names) for layer in layers]
        for number, (fit, own) in enumerate(zip(free, effects, strict=True)):
            shares[number, own.places] = fit.amounts.beta / own.pace
            precisions[number, own.places] = ratio(own.information * own.pace**2, own.dispersion)
        seen = np.count_nonzero(precisions, axis=0)
        variance = np.maximum(
            ratio((precisions * shares**2).sum(axis=0) - self.strength * seen, precisions.sum(axis=0)), _SMALLEST**2
        )
        (mean, spread), (later_mean, later_spread) = (
            self._carried(shares[::way], precisions[::way], variance)[:, ::way] for way in (1, -1)
        )
        precision = np.maximum(1 / spread + 1 / later_spread - 1 / variance, 1 / variance)
        centre = (mean / spread + later_mean / later_spread) / precision
        return [
            layer.refit(
                totals,
                fit,
                Prior(
                    precision[number, own.places] * own.dispersion / own.pace**2, centre[number, own.places] * own.pace
                ),
            )
            for number, (layer, fit, own) in enumerate(zip(layers, free, effects, strict=True))
        ]

    def _carried(self, shares: Floats, precisions: Floats, variance: Floats) -> Floats:
        """A Kalman filter: the mean and variance of each layer's share, given the layers before it."""
        found = np.empty((2, *shares.shape))
        mean, spread = np.zeros_like(variance), variance
        for number, (share, precision) in enumerate(zip(shares, precisions, strict=True)):
            found[:, number] = mean, spread
            known = 1 / (1 / spread + precision)
            mean = self.smoothing * known * (mean / spread + precision * share)
            spread = self.smoothing**2 * known + (1 - self.smoothing**2) * variance
        return found

    def _effects(self, layer: Layer, totals: Totals, names: list[str]) -> _Effects:
        target, matrix = np.abs(totals["fit", "target"][layer.part]), layer.records.matrix
        first, second = matrix.T @ target, (matrix**2).T @ target
        pace, dispersion = np.ones((len(first), 1)), np.zeros((len(first), 1))
        for kind, start in layer.columns.start.items():
            own = slice(start + 1, start + len(layer.columns.shared[kind]))
            pace[own] = self.scales.pace[layer.number, kind]
            dispersion[own] = self.scales.dispersion[layer.number, kind] or self.scales.dispersion[layer.number].max()
            second[own] -= ratio(first[own] ** 2, first[start])
        return _Effects([names.index(name) for name in layer.columns.names], pace, dispersion, second.clip(min=0))


@dataclass(frozen=True)
class _Effects:
    """By column of a layer. The intercept and the indicators have no dispersion, and so are not shrunk."""

    places: list[int]
    pace: Floats
    dispersion: Floats
    information: Floats
