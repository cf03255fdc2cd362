"""Process error for a cell: a draw with a given mean, and a variance of scale x |mean|."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, ratio


def draw_process(rng: np.random.Generator, mean: Floats, scale: Floats | float, family: str) -> Floats:
    """A negative mean m is drawn with mean |m|, and 2|m| is subtracted, which keeps the skew to the right."""
    if family == "none":
        return mean
    size, is_random = np.abs(mean), np.greater(scale, 0)
    scale = np.where(is_random, scale, 1.0)
    if family == "gamma":
        drawn = rng.standard_gamma(size / scale)
        drawn *= scale
    elif family == "odp":
        drawn = _poisson(rng, size / scale) * scale
    else:  # a Poisson whose mean is gamma, which needs a scale above 1; the gamma alone serves below that
        mixing = np.where(scale > 1, scale - 1, scale)
        drawn = rng.standard_gamma(size / mixing) * mixing
        drawn = np.where(scale > 1, _poisson(rng, drawn), drawn)
    drawn -= size
    drawn *= is_random
    drawn += mean
    return np.asarray(drawn)


def shifted_gamma(rng: np.random.Generator, variance: Floats, third: Floats, shape: tuple[int, int]) -> Floats:
    """Draws with mean zero and these central moments. With no third moment they are as good as normal."""
    sd = np.sqrt(variance)
    skewness = ratio(third, sd**3)
    order = 4 / np.maximum(skewness**2, 1e-6)
    return np.asarray(np.where(skewness < 0, -sd, sd) * (rng.standard_gamma(order, shape) - order) / np.sqrt(order))


def _poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    """Past 1e18, which numpy refuses, a Poisson draw is its mean to nine digits."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
