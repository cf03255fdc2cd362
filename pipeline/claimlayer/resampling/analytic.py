"""A distribution known only by its mean and standard deviation."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.distribution import PERCENTILES, Distribution, among, with_total


@dataclass(frozen=True)
class Analytic(Distribution):
    """It has no draws. Percentiles are a lognormal's, or a normal's where the mean is not positive."""

    errors: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, estimate: Floats, errors: Floats, warnings: list[str]) -> Analytic:
        return cls(np.zeros((len(estimate), 0)), estimate, warnings=warnings, errors=errors)

    def among(self, place: slice, n_origins: int) -> Distribution:
        errors = np.append(among(self.errors[:-1], place, n_origins), self.errors[-1])
        return Analytic.of(among(self.estimate, place, n_origins), errors, self.warnings)

    def moments(self) -> tuple[Floats, Floats]:
        return with_total(self.estimate), self.errors

    def mc_error(self) -> Floats:
        return np.zeros_like(self.errors)

    def percentiles(self, levels: tuple[float, ...] = PERCENTILES) -> Floats:
        mean, sd = self.moments()
        normal, spread = ndtri(np.array(levels) / 100)[:, None], lognormal_spread(mean, sd)
        return np.asarray(np.where(mean > 0, mean * np.exp(spread * normal - spread**2 / 2), mean + sd * normal))

    def percentile_of(self, outcomes: Floats) -> Floats:
        mean, sd = self.moments()
        spread, certain = lognormal_spread(mean, sd), 40 * np.sign(outcomes - mean)
        logs = np.log(np.maximum(ratio(outcomes, mean), 1e-300)) + spread**2 / 2
        return np.asarray(
            100 * ndtr(np.where(mean > 0, ratio(logs, spread, certain), ratio(outcomes - mean, sd, certain)))
        )


def lognormal_spread(mean: Floats, sd: Floats) -> Floats:
    return np.asarray(np.sqrt(np.log1p(ratio(sd, mean) ** 2)))
