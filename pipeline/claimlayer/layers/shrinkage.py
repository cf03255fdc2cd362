"""Shrinkage of covariate effects, toward none and toward the layer before.

Effects fade as claims mature, so they are compared as shares of each layer's pace, the part of its losses that is
new. Across layers these shares follow an AR(1) with mean zero and correlation `smoothing`. Its standard deviation
is the column's typical unshrunk share over `strength`, so a strong effect is shrunk far less than a weak one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.layers.cells import Cells
from claimlayer.layers.layer import Layer, LayerFit
from claimlayer.layers.records import DEVELOPED
from claimlayer.layers.solver import Prior
from claimlayer.layers.tally import Totals

_SMALLEST = 1e-6


@dataclass(frozen=True)
class Scales:
    """Layers x kinds: the pace, the claims' variance over their mean, and the losses."""

    pace: Floats
    dispersion: Floats
    volume: Floats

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
        return cls(pace, ratio(np.abs(step_squares - 2 * rate * products + rate**2 * offset_squares), volume), volume)


@dataclass(frozen=True)
class Shrinkage:
    scales: Scales
    strength: float
    smoothing: float

    def refit(self, layers: Sequence[Layer], totals: Totals, free: Sequence[LayerFit]) -> list[LayerFit]:
        """`free` are the same replicates' fits without shrinkage."""
        sizes, fits = self._typical_shares(layers, free), []
        before: dict[str, Floats] = {}
        for layer, fit in zip(layers, free, strict=True):
            precision, centre = np.zeros((2, *fit.amounts.beta.shape))
            for column, name, pace, dispersion, _ in self._effects(layer):
                variance = (pace * sizes[name] / self.strength) ** 2 * (1 - (name in before) * self.smoothing**2)
                precision[column], centre[column] = dispersion / variance, pace * self.smoothing * before.get(name, 0.0)
            fits.append(layer.refit(totals, fit, Prior(precision, centre)))
            before = {name: fits[-1].amounts.beta[column] / pace for column, name, pace, _, _ in self._effects(layer)}
        return fits

    def _typical_shares(self, layers: Sequence[Layer], free: Sequence[LayerFit]) -> dict[str, Floats]:
        """The root mean square of each column's share, with layers weighted by their precision."""
        squares: dict[str, Floats | float] = defaultdict(float)
        weights: dict[str, float] = defaultdict(float)
        for layer, fit in zip(layers, free, strict=True):
            for column, name, pace, dispersion, volume in self._effects(layer):
                weight = float(ratio(volume, dispersion))
                squares[name] += weight * fit.amounts.beta[column] ** 2
                weights[name] += weight * pace**2
        return {name: np.sqrt(ratio(squares[name], weight)) + _SMALLEST for name, weight in weights.items()}

    def _effects(self, layer: Layer) -> Iterator[tuple[int, str, float, float, float]]:
        """Every column but the intercept and the indicators, with its kind's scales."""
        for kind, start in layer.columns.start.items():
            own = layer.number, kind
            dispersion = self.scales.dispersion[own] or self.scales.dispersion[layer.number].max()
            for column in range(start + 1, start + len(layer.columns.shared[kind])):
                yield column, layer.columns.names[column], self.scales.pace[own], dispersion, self.scales.volume[own]
