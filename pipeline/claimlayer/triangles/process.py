"""Process error for a cell: a draw with a given mean, and a variance of scale x |mean|."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, ratio


def draw_process(rng: np.random.Generator, mean: Floats, scale: Floats | float, family: str) -> Floats:
    """A negative mean m is drawn with mean |m|, and 2|m| is subtracted, which keeps the skew to the right."""
    if family == "none":
        return mean
    size = np.abs(mean)
    if family == "gamma":
        drawn = rng.standard_gamma(ratio(size, scale)) * scale
    elif family == "odp":
        drawn = _poisson(rng, ratio(size, scale)) * scale
    else:  # a Poisson whose mean is gamma, which needs a scale above 1; the gamma alone serves below that
        mixing = np.where(np.greater(scale, 1), np.subtract(scale, 1), scale)
        drawn = rng.standard_gamma(ratio(size, mixing)) * mixing
        drawn = np.where(np.greater(scale, 1), _poisson(rng, drawn), drawn)
    return np.asarray(np.where(np.greater(scale, 0), drawn, size) + (mean - size))


def _poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    """Past 1e18, which numpy refuses, a Poisson draw is its mean to nine digits."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
