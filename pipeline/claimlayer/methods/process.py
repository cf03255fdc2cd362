"""Process error: how far an outcome may fall from its mean, even if the model is right."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.numerics.arrays import Floats, ratio

_LEAST_SQUARED_SKEWNESS = 1e-6  # a gamma with less is as good as normal, and its order would overflow
_ROUNDING = 1e-14  # of the largest variance
_LARGEST_POISSON = 1e18  # numpy refuses a larger mean; a draw is then its mean to nine digits


@dataclass(frozen=True)
class Moments:
    """The variance and the third central moment of each origin's outcome. Those of independent parts add up."""

    variance: Floats
    third: Floats

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.variance + other.variance, self.third + other.third)

    def with_last_origin_of(self, other: Moments) -> Moments:
        """These moments, but for the last origin those of the fit that projects a part origin."""
        return Moments(np.append(self.variance[:-1], other.variance[-1]), np.append(self.third[:-1], other.third[-1]))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Origins x replicates of errors with mean zero and these moments.

        A variance that is only rounding has any skewness at all. That decides how many random numbers its draws use,
        and so would change every later origin's. It is given none.
        """
        third = np.where(self.variance > _ROUNDING * self.variance.max(), self.third, 0.0)
        return shifted_gamma(rng, self.variance[:, None], third[:, None], (len(self.third), count))


def draw_process(rng: np.random.Generator, mean: Floats, scale: Floats | float, family: str) -> Floats:
    """Draw cells with a given mean and a variance of scale x |mean|, from one of the families of `odp.process`.

    As in England (2002), a negative mean m is drawn with mean |m|, and 2|m| is subtracted. That keeps the skew to the
    right. Where the scale is zero the draw is the mean.
    """
    if family == "none":
        return mean
    size, is_random = np.abs(mean), np.greater(scale, 0)
    scale = np.where(is_random, scale, 1.0)
    if family == "gamma":
        drawn = rng.standard_gamma(size / scale)
        drawn *= scale
    elif family == "odp":
        drawn = _poisson(rng, size / scale) * scale
    else:
        drawn = _negative_binomial(rng, size, scale)
    drawn -= size
    drawn *= is_random
    drawn += mean
    return np.asarray(drawn)


def shifted_gamma(rng: np.random.Generator, variance: Floats, third: Floats, shape: tuple[int, int]) -> Floats:
    """Draw errors with mean zero and these central moments, from a gamma that is moved, and mirrored if need be."""
    sd = np.sqrt(variance)
    skewness = ratio(third, sd**3)
    order = 4 / np.maximum(skewness**2, _LEAST_SQUARED_SKEWNESS)  # a gamma's skewness is 2 / sqrt(order)
    return np.asarray(np.where(skewness < 0, -sd, sd) * (rng.standard_gamma(order, shape) - order) / np.sqrt(order))


def _negative_binomial(rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
    """A Poisson whose mean is gamma. That needs a scale above 1; the gamma alone serves below it."""
    mixing = np.where(scale > 1, scale - 1, scale)
    gamma = rng.standard_gamma(mean / mixing) * mixing
    return np.where(scale > 1, _poisson(rng, gamma), gamma)


def _poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    return np.where(mean < _LARGEST_POISSON, rng.poisson(np.minimum(mean, _LARGEST_POISSON)), mean)


@dataclass(frozen=True)
class CellHistory:
    """Origins x layers: each past cell's expected increment, its error, and the variance that claim noise gives it.

    `churn` is by layer: the movements of claims that cancel out, as a share of the losses before them.
    `squares` is the sum of each cell's claims' squared errors.
    """

    expected: Floats
    error: Floats
    noise: Floats
    churn: Floats
    squares: Floats
