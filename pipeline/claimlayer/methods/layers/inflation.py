"""A trend by origin in what emerges from zero.

A link carries inflation along in its offset, but a from-zero rate is an amount of money, so without a trend
recent origins get the prices of old ones. The trend is the log of a yearly factor, one for all layers.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from claimlayer.methods.layers.cells import Sums
from claimlayer.methods.layers.columns import FROM_ZERO_KINDS
from claimlayer.methods.layers.layer import Layer, LayerFit
from claimlayer.numerics.arrays import Floats, ratio

MAX_ROUNDS = 40
LONGEST_STEP, LAST_STEP = 0.2, 1e-10
UNSETTLED_STEP = 1e-6  # a replicate whose last step is longer than this has found no trend


def trend_step(layers: Sequence[Layer], fits: Sequence[LayerFit], sums: Sums) -> Floats:
    """Newton's step for each replicate's trend.

    Years are centred within each layer and kind, since those have levels of their own, which move with the trend.
    """
    score, information = np.zeros((2, sums.n_replicates))
    for layer, fit, layer_sums in zip(layers, fits, sums.layers, strict=True):
        expected = layer.expected(fit, layer_sums)
        for kind in FROM_ZERO_KINDS:
            records = layer.observations.of_kind[kind]
            mean, years = expected[records], layer.years[records, None]
            centred = years - ratio((mean * years).sum(axis=0), mean.sum(axis=0))
            score += ((layer_sums.target[records] - mean) * centred).sum(axis=0)
            information += (np.abs(mean) * centred**2).sum(axis=0)
    return np.clip(ratio(score, information), -LONGEST_STEP, LONGEST_STEP)
