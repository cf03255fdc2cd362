"""Shrinkage of covariate effects, toward none and toward the neighbouring layers'.

Effects fade as claims mature, so they are compared as shares of each layer's pace, the part of its losses that is
new. Across layers a column's shares follow an AR(1) with mean zero and correlation `smoothing`. Its variance is the
shares' mean square less `strength` times what noise alone would give, so a column that shows nothing is removed and a
strong one is hardly touched. Each layer is then refitted with the prior that the other layers leave it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimlayer.methods.layers.cells import Cells, LayerSums, Sums
from claimlayer.methods.layers.columns import DEVELOPED, KINDS
from claimlayer.methods.layers.layer import Layer, LayerFit
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.numerics.solver import Prior

_SMALLEST = 1e-6  # pace, or standard deviation of a share; zero would give an infinite precision


@dataclass(frozen=True)
class LayerScales:
    """Layers x kinds: the pace, and the dispersion, which is the claims' variance over their mean."""

    pace: Floats
    dispersion: Floats

    @classmethod
    def of(cls, cells: Cells) -> LayerScales:
        """Measure both on the claims, around each kind's pooled rate."""
        sums = np.zeros((5, cells.n_layers, len(KINDS)))
        for block in cells.segment.blocks or ():
            for steps in cells.steps(block):
                offset = steps.offset * steps.is_present
                increment = steps.target - steps.offset if steps.kind == DEVELOPED else steps.target
                increment = increment * steps.is_present
                for total, values in zip(
                    sums, (offset, increment, offset**2, offset * increment, increment**2), strict=True
                ):
                    total[: offset.shape[1], steps.kind] += values.sum(axis=0)
        offset, increment, offset_squares, products, increment_squares = sums
        target = np.abs(increment + offset * (np.array(KINDS) == DEVELOPED))
        pace = np.ones_like(target)  # from zero, all of the target is new
        pace[:, DEVELOPED] = np.maximum(ratio(np.abs(increment).sum(axis=1), target.sum(axis=1)), _SMALLEST)
        rate = ratio(increment, offset)
        squared_errors = np.abs(increment_squares - 2 * rate * products + rate**2 * offset_squares)
        return cls(pace, ratio(squared_errors, target))


@dataclass(frozen=True)
class _ColumnScales:
    """By column of a layer: its place among all layers' columns, its kind's pace and dispersion, and its information.

    The intercept and the indicators are given no dispersion, and so are not shrunk.
    """

    places: list[int]
    pace: Floats
    dispersion: Floats
    information: Floats


class _Normal(NamedTuple):
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Shrinkage:
    scales: LayerScales
    strength: float
    smoothing: float

    def refit(self, layers: Sequence[Layer], sums: Sums, unshrunk: Sequence[LayerFit]) -> list[LayerFit]:
        """Refit each layer under its prior. `unshrunk` are the same replicates' fits without shrinkage."""
        names = list(dict.fromkeys(name for layer in layers for name in layer.columns.names))
        by_layer = [self._column_scales(layer, sums.layers[layer.number], names) for layer in layers]
        shares, precisions = np.zeros((2, len(layers), len(names), sums.n_replicates))
        for number, (fit, columns) in enumerate(zip(unshrunk, by_layer, strict=True)):
            shares[number, columns.places] = fit.amounts.beta / columns.pace
            precisions[number, columns.places] = ratio(columns.information * columns.pace**2, columns.dispersion)

        centre, precision = self._priors(shares, precisions)
        fits = []
        for layer, fit, columns in zip(layers, unshrunk, by_layer, strict=True):
            place = layer.number, columns.places
            prior = Prior(precision[place] * columns.dispersion / columns.pace**2, centre[place] * columns.pace)
            fits.append(layer.refit(sums.layers[layer.number], fit, prior))
        return fits

    def _priors(self, shares: Floats, precisions: Floats) -> tuple[Floats, Floats]:
        """Layers x columns x replicates: the mean and the precision of each share, given all the other layers'."""
        n_layers_seen = np.count_nonzero(precisions, axis=0)
        beyond_noise = (precisions * shares**2).sum(axis=0) - self.strength * n_layers_seen
        variance = np.maximum(ratio(beyond_noise, precisions.sum(axis=0)), _SMALLEST**2)
        earlier = self._given_those_before(shares, precisions, variance)
        backward = self._given_those_before(shares[::-1], precisions[::-1], variance)
        later = _Normal(backward.mean[::-1], backward.variance[::-1])
        # Both directions start from the same prior, which must count only once.
        precision = np.maximum(1 / earlier.variance + 1 / later.variance - 1 / variance, 1 / variance)
        return (earlier.mean / earlier.variance + later.mean / later.variance) / precision, precision

    def _given_those_before(self, shares: Floats, precisions: Floats, prior_variance: Floats) -> _Normal:
        """A Kalman filter: the distribution of each layer's share, given the layers before it."""
        means, variances = np.empty((2, *shares.shape))
        mean, variance = np.zeros_like(prior_variance), prior_variance
        for number, (share, precision) in enumerate(zip(shares, precisions, strict=True)):
            means[number], variances[number] = mean, variance
            updated_variance = 1 / (1 / variance + precision)
            mean = self.smoothing * updated_variance * (mean / variance + precision * share)
            variance = self.smoothing**2 * updated_variance + (1 - self.smoothing**2) * prior_variance
        return _Normal(means, variances)

    def _column_scales(self, layer: Layer, sums: LayerSums, names: list[str]) -> _ColumnScales:
        """A column's information is its variance, weighted by the target, within its kind."""
        target, matrix = np.abs(sums.target), layer.observations.matrix
        first_moments, information = matrix.T @ target, (matrix**2).T @ target
        n_columns = len(layer.columns.names)
        pace, dispersion = np.ones((n_columns, 1)), np.zeros((n_columns, 1))
        dispersions = self.scales.dispersion[layer.number]
        for kind, intercept in layer.columns.start.items():
            covariates = slice(intercept + 1, layer.columns.columns_of(kind).stop)
            pace[covariates] = self.scales.pace[layer.number, kind]
            dispersion[covariates] = dispersions[kind] or dispersions.max()
            information[covariates] -= ratio(first_moments[covariates] ** 2, first_moments[intercept])
        places = [names.index(name) for name in layer.columns.names]
        return _ColumnScales(places, pace, dispersion, information.clip(min=0))
