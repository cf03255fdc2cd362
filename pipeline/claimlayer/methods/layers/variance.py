"""How much one claim's step varies, estimated from the claims.

For a claim with losses C, the step through layer j has variance scale[j] |C|^power and third moment
skew[j] |C|^(1.5 power). The bulk of claims is weighted by its share of the variance, so the fit is right in total
even if the power law is not; the largest twentieth is weighted equally, so that no one claim decides it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from claimlayer.methods.layers.claim_residuals import ClaimResiduals, add_residuals
from claimlayer.methods.layers.columns import DEVELOPED
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.process import CellHistory
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.runtime.threads import Additions

# Claims are summed in bands of size, so that fitting the power needs no second pass over them.
_BANDS_A_DOUBLING, N_BANDS = 4, 360
_BAND_OFFSET = 0.37  # keeps a band's edge off the round multiples of the typical claim, where rounding would decide
_BULK = 0.95
_BISECTIONS = 30  # of the powers from 0 to 2
_ROUNDING = 1e-7  # of a claim's size, which is about where the solver stops
_TINY = 1e-300


@dataclass(frozen=True)
class VarianceLaw:
    """One power for all layers, and a scale and a skew for each."""

    power: float
    scale: Floats
    skew: Floats


_STUDIED: WeakKeyDictionary[Layered, tuple[VarianceLaw, CellHistory]] = WeakKeyDictionary()


class BandSums(NamedTuple):
    """Layers x size bands: the number of steps, and their sums of size and of the errors' squares and cubes."""

    steps: Floats
    size: Floats
    squares: Floats
    cubes: Floats

    @classmethod
    def zeros(cls, n_layers: int) -> BandSums:
        return cls(*np.zeros((4, n_layers, N_BANDS)))

    def of_steps(self, layer: Ints | int, size: Floats, error: Floats, typical_size: float) -> BandSums:
        """What some steps add to these sums.

        Bands are counted from a typical claim, so the currency unit does not move them. A layer with as many
        coefficients as claims fits exactly, and what rounding leaves of its errors would otherwise steer the power.
        """
        error = np.where(np.abs(error) > _ROUNDING * (size + typical_size), error, 0.0)
        doublings = np.log2(np.maximum(size, _TINY)) - np.log2(typical_size or 1.0)
        band = np.clip(_BANDS_A_DOUBLING * doublings + N_BANDS / 2 + _BAND_OFFSET, 0, N_BANDS - 1).astype(int)
        place, squares = np.ravel_multi_index((layer, band), self.steps.shape), error**2
        added = [
            np.bincount(place, values, self.steps.size).reshape(self.steps.shape)
            for values in (None, size, squares, squares * error)
        ]
        return BandSums(*added)

    @property
    def mean_size(self) -> Floats:
        return ratio(self.size, self.steps, 1.0) + _TINY


class _ResidualSums:
    """What the law and the cells' history need of the claims' residuals, gathered in one pass."""

    def __init__(self, model: Layered) -> None:
        n_origins, n_layers = model.cells.usable.shape
        self._typical_size = model.segment.typical_claim
        self.bands = BandSums.zeros(n_layers)
        self.counts_by_band = np.zeros((n_origins, n_layers, N_BANDS), np.float32)
        self.expected, self.error, self.squares = np.zeros((3, n_origins, n_layers))
        self.from_zero_expected, self.from_zero_squares = np.zeros((2, n_origins, n_layers))
        self.losses_before, self.gross_movement, self.net_movement = np.zeros((3, n_layers))

    def additions(self, steps: ClaimResiduals) -> Additions:
        """What some steps add to each of the sums."""

        def by_layer(values: Floats) -> Floats:
            return np.bincount(steps.layer, values, self.expected.shape[1])

        error = steps.error
        expected, squares = steps.count * (steps.expected - steps.losses_before), steps.count * error**2
        yield self.expected[steps.origin], by_layer(expected)
        yield self.error[steps.origin], by_layer(steps.count * error)
        yield self.squares[steps.origin], by_layer(squares)
        if steps.kind == DEVELOPED:
            size, increment = np.abs(steps.offset), steps.target - steps.offset
            bands = self.bands.of_steps(steps.layer, size, error, self._typical_size)
            yield from zip(self.bands, bands, strict=True)
            yield self.counts_by_band[steps.origin], bands.steps
            yield self.losses_before, by_layer(size)
            yield self.gross_movement, by_layer(np.abs(increment))
            yield self.net_movement, by_layer(increment)
        else:
            yield self.from_zero_expected[steps.origin], by_layer(np.abs(expected))
            yield self.from_zero_squares[steps.origin], by_layer(squares)


def residuals_of(model: Layered) -> tuple[VarianceLaw, CellHistory]:
    """What `study_residuals` finds, remembered for as long as the fit is."""
    if model not in _STUDIED:
        _STUDIED[model] = study_residuals(model)
    return _STUDIED[model]


def study_residuals(model: Layered) -> tuple[VarianceLaw, CellHistory]:
    """Fit the variance law, and set each past cell's error beside its claim noise.

    That noise is the mean of two estimates. A cell's own squared errors see its odd claims, and the law is steadier.
    """
    sums = _ResidualSums(model)
    add_residuals(model, sums.additions)
    law = fit_law(sums.bands)
    by_law = law.scale * (sums.counts_by_band * sums.bands.mean_size**law.power).sum(axis=2)
    by_law += sums.from_zero_expected * ratio(sums.from_zero_squares.sum(axis=0), sums.from_zero_expected.sum(axis=0))
    churn = ratio(sums.gross_movement - np.abs(sums.net_movement), sums.losses_before)
    return law, CellHistory(sums.expected, sums.error, (sums.squares + by_law) / 2, churn, sums.squares)


def fit_law(bands: BandSums) -> VarianceLaw:
    """Find the power at which the squared errors, over their fit, no longer trend with size."""
    count, size = bands.steps, bands.mean_size
    last_of_bulk = (count.cumsum(axis=1) >= _BULK * count.sum(axis=1, keepdims=True)).argmax(axis=1)
    cap = size[np.arange(len(size)), last_of_bulk]
    relative_size = np.where(count > 0, size / cap[:, None], 1.0)

    def weighted(sums: Floats, power: float) -> tuple[Floats, Floats]:
        """The sums, and what a level of 1 would give for them, with the claims above the cap weighted down to it."""
        weight = np.maximum(relative_size, 1.0) ** -power
        return weight * sums, weight * count * relative_size**power

    def level(sums: Floats, power: float) -> Floats:
        """By layer, the moment of a claim whose size is the cap."""
        observed, basis = weighted(sums, power)
        return ratio(observed.sum(axis=1), basis.sum(axis=1))

    def trend(power: float) -> float:
        observed, basis = weighted(bands.squares, power)
        fitted = level(bands.squares, power)[:, None]
        return float((ratio(observed - fitted * basis, fitted) * np.log(relative_size)).sum())

    power, too_high = 0.0, 2.0
    for _ in range(_BISECTIONS):
        middle = (power + too_high) / 2
        if trend(middle) > 0:
            power = middle
        else:
            too_high = middle
    scale, skew = level(bands.squares, power) / cap**power, level(bands.cubes, 1.5 * power) / cap ** (1.5 * power)
    return VarianceLaw(power, scale, skew)
