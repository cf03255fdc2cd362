"""How much one claim's step varies, estimated from the claims.

For a claim with losses C, the step through layer j has variance scale[j] |C|^power and third moment
skew[j] |C|^(1.5 power). The bulk of claims is weighted by its share of the variance, so the fit is right in total
even if the power law is not; the largest twentieth is weighted equally, so that no one claim decides it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.layers.claim_residuals import residuals
from claimlayer.layers.columns import DEVELOPED
from claimlayer.layers.layered import Layered

_BANDS_A_DOUBLING, N_BANDS = 4, 360
_BULK = 0.95


@dataclass(frozen=True)
class VarianceLaw:
    power: float
    scale: Floats
    skew: Floats


def size_bands(size: Floats, typical: float) -> Ints:
    """Narrow bands of claim size. They are counted from a typical claim, so the currency unit does not move them."""
    doublings = np.log2(np.maximum(size, 1e-300)) - np.log2(typical or 1.0)
    # The offset keeps a band's edge off the round multiples of the typical claim, where rounding would decide.
    return np.asarray(np.clip(_BANDS_A_DOUBLING * doublings + N_BANDS / 2 + 0.37, 0, N_BANDS - 1).astype(int))


@dataclass(frozen=True)
class CellHistory:
    """Origins x layers: how each cell's increment differed from the fit, and the claim noise in it."""

    expected: Floats
    error: Floats
    noise: Floats
    churn: Floats  # by layer: movements that cancel out, as a share of the losses before them


def study_residuals(model: Layered) -> tuple[VarianceLaw, CellHistory]:
    n_origins, n_layers = model.cells.usable.shape
    typical = model.segment.typical_claim
    bands = np.zeros((4, n_layers * N_BANDS))
    sizes_of_cell = np.zeros((n_origins, n_layers * N_BANDS), np.float32)
    cells, moves = np.zeros((5, n_origins, n_layers)), np.zeros((3, n_layers))
    for steps in residuals(model):
        error, is_developed = steps.error, steps.kind == DEVELOPED
        squares, rise = steps.count * error**2, steps.count * (steps.expected - is_developed * steps.offset)
        for place, values in zip(
            (0, 1, 2, 3, 4),
            (rise, steps.count * error, squares, *(() if is_developed else (np.abs(rise), squares))),
            strict=False,
        ):
            cells[place, steps.origin] += np.bincount(steps.layer, values, n_layers)
        if is_developed:
            size, step = np.abs(steps.offset), steps.target - steps.offset
            band = steps.layer * N_BANDS + size_bands(size, typical)
            counts = np.bincount(band, minlength=bands.shape[1])
            sizes_of_cell[steps.origin] += counts
            bands += [counts, *(np.bincount(band, values, len(counts)) for values in (size, squares, squares * error))]
            moves += [np.bincount(steps.layer, values, n_layers) for values in (size, np.abs(step), step)]
    count, size, second, third = bands.reshape(4, n_layers, N_BANDS)
    size = ratio(size, count, 1.0) + 1e-300
    law = fit_law(count, size, second, third)
    expected, error, own_noise, from_zero, zero_noise = cells
    modelled = law.scale * (sizes_of_cell.reshape(n_origins, n_layers, N_BANDS) * size**law.power).sum(axis=2)
    modelled += from_zero * ratio(zero_noise.sum(axis=0), from_zero.sum(axis=0))
    return law, CellHistory(expected, error, (own_noise + modelled) / 2, ratio(moves[1] - np.abs(moves[2]), moves[0]))


def fit_law(count: Floats, size: Floats, second: Floats, third: Floats) -> VarianceLaw:
    """Each array is layers x size bands; `second` and `third` are sums of powers of the residuals."""
    edge = (count.cumsum(axis=1) >= _BULK * count.sum(axis=1, keepdims=True)).argmax(axis=1)
    cap = size[np.arange(len(size)), edge, None]
    relative = np.where(count > 0, size / cap, 1.0)

    def moment(sums: Floats, power: float) -> tuple[Floats, Floats, Floats]:
        weight = np.maximum(relative, 1.0) ** -power
        basis = weight * count * relative**power
        return ratio((weight * sums).sum(axis=1), basis.sum(axis=1)), weight * sums, basis

    def score(power: float) -> float:
        level, observed, basis = moment(second, power)
        return float((ratio(observed - level[:, None] * basis, level[:, None]) * np.log(relative)).sum())

    low, high = 0.0, 2.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if score(middle) > 0 else (low, middle)
    scale, skew = moment(second, low)[0] / cap[:, 0] ** low, moment(third, 1.5 * low)[0] / cap[:, 0] ** (1.5 * low)
    return VarianceLaw(low, scale, skew)
