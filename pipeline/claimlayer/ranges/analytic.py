"""A distribution that is known only by its mean and standard deviation, as Mack's is."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from claimlayer.numerics.arrays import Floats, among, ratio, with_row
from claimlayer.ranges.distribution import PERCENTILES, Distribution, with_total

_CERTAIN = 40  # standard deviations, beyond which the normal distribution function is 0 or 1 in floating point


@dataclass(frozen=True)
class Analytic(Distribution):
    """A distribution with no draws. Its percentiles are a lognormal's, or a normal's where the mean is not positive.

    errors: the standard deviation of each origin, and then that of the total.
    """

    errors: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, estimate: Floats, errors: Floats, warnings: list[str], names: tuple[str, ...] = ("",)) -> Analytic:
        return cls(np.zeros((*estimate.shape, 0)), estimate, warnings=warnings, names=names, errors=errors)

    def among(self, place: slice, n_origins: int) -> Distribution:
        errors = with_row(among(self.errors[:-1], place, n_origins), self.errors[-1])
        placed = Analytic.of(among(self.estimate, place, n_origins), errors, self.warnings, self.names)
        return replace(placed, tables=self.tables)

    def moments(self) -> tuple[Floats, Floats]:
        return with_total(self.estimate), self.errors

    def mc_error(self) -> Floats:
        return np.zeros_like(self.errors)

    def percentiles(self, levels: tuple[float, ...] = PERCENTILES) -> Floats:
        mean, sd = self.moments()
        normal = scipy.special.ndtri(np.array(levels) / 100).reshape(-1, *[1] * mean.ndim)
        spread = lognormal_spread(mean, sd)
        return np.asarray(np.where(mean > 0, mean * np.exp(spread * normal - spread**2 / 2), mean + sd * normal))

    def skewness(self) -> Floats:
        mean, sd = self.moments()
        cv = ratio(sd, mean) * (mean > 0)
        return np.where(sd > 0, 3 * cv + cv**3, np.nan)

    def percentile_of(self, outcomes: Floats) -> Floats:
        mean, sd = self.moments()
        spread = lognormal_spread(mean, sd)
        without_variance = _CERTAIN * np.sign(outcomes - mean)
        logs = np.log(np.maximum(ratio(outcomes, mean), 1e-300)) + spread**2 / 2
        as_lognormal = ratio(logs, spread, without_variance)
        as_normal = ratio(outcomes - mean, sd, without_variance)
        return np.asarray(100 * scipy.special.ndtr(np.where(mean > 0, as_lognormal, as_normal)))


def lognormal_spread(mean: Floats, sd: Floats) -> Floats:
    """The standard deviation of the logarithm, for a lognormal with this mean and standard deviation."""
    return np.asarray(np.sqrt(np.log1p(ratio(sd, mean) ** 2)))


def simulated(means: Floats, errors: Floats, count: int, rng: np.random.Generator) -> Distribution:
    """Draws with these means and errors by origin, and last the total's error, which one correlation brings about."""
    by_origin = errors[:-1, None]
    own = (by_origin**2).sum()
    correlation = np.clip(ratio(errors[-1] ** 2 - own, by_origin.sum() ** 2 - own), 0, 1)
    normal = np.sqrt(correlation) * rng.standard_normal(count) + np.sqrt(1 - correlation) * rng.standard_normal(
        (len(means), count)
    )
    spread = lognormal_spread(means[:, None], by_origin)
    # A lognormal with a spread far above its mean would hide its variance in draws too rare to appear.
    draws = np.where(
        means[:, None] > by_origin / 2,
        means[:, None] * np.exp(spread * normal - spread**2 / 2),
        means[:, None] + by_origin * normal,
    )
    return Distribution(draws, means)
