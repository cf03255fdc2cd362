"""A trend by origin in what emerges from zero.

A link carries inflation along in its offset, but a from-zero rate is an amount of money, so without a trend
recent origins get the prices of old ones. The trend is the log of a yearly factor, one for all layers.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.book.weighted_sums import Totals
from claimlayer.layers.columns import NIL, POLICY
from claimlayer.layers.layer import Layer, LayerFit

MAX_ROUNDS, LONGEST_STEP, LAST_STEP = 40, 0.2, 1e-10


def trend_step(layers: Sequence[Layer], fits: Sequence[LayerFit], totals: Totals) -> Floats:
    """Newton's step for each replicate's trend, with each layer's from-zero levels profiled out."""
    score, information = np.zeros((2, totals.count))
    for layer, fit in zip(layers, fits, strict=True):
        expected = layer.expected(fit, totals)
        for kind in (NIL, POLICY):
            own = layer.records.kinds[kind]
            mean, years = expected[own], layer.years[own, None]
            centred = years - ratio((mean * years).sum(axis=0), mean.sum(axis=0))
            score += ((totals["fit", "target"][layer.part][own] - mean) * centred).sum(axis=0)
            information += (np.abs(mean) * centred**2).sum(axis=0)
    return np.clip(ratio(score, information), -LONGEST_STEP, LONGEST_STEP)
