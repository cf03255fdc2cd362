"""The distribution of a reserve, by origin and in total."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from claimlayer.numerics.arrays import Floats, among, ratio
from claimlayer.numerics.frames import Table

PERCENTILES = (5, 25, 50, 75, 90, 95, 99, 99.5)
_WIDEST = 5  # a 90% range's upper end over its lower
_ROUNDING = 1e-9


def with_total(by_origin: Floats) -> Floats:
    """Append the sum over origins, along the first axis."""
    return np.concatenate([by_origin, by_origin.sum(axis=0, keepdims=True)])


@dataclass(frozen=True)
class Distribution:
    """A simulated reserve.

    draws: origins x replicates.
    estimate: by origin, the point estimate that the range belongs to.
    fallbacks: how many replicates were too thin to fit as the estimate was.
    parts: the independent errors that make up the draws, each shaped like them.
    tables: the method's further output, by name.
    residual_cells: the cells from which a residual bootstrap drew.
    effective: how many independent draws those of a Markov chain are worth.
    redrawn: whether the replicates that needed a fallback were replaced.
    """

    draws: Floats
    estimate: Floats
    fallbacks: int = 0
    warnings: list[str] = field(default_factory=list)
    parts: dict[str, Floats] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    residual_cells: tuple[int, ...] = ()
    effective: float = np.inf
    redrawn: bool = False

    @property
    def has_draws(self) -> bool:
        """False for an analytic method, which has only moments."""
        return bool(self.draws.shape[1] > 0)

    def among(self, place: slice, n_origins: int) -> Distribution:
        """The distribution on the Book's origins."""
        return replace(
            self,
            draws=among(self.draws, place, n_origins),
            estimate=among(self.estimate, place, n_origins),
            parts={name: among(part, place, n_origins) for name, part in self.parts.items()},
        )

    def doubts(self) -> list[str]:
        """Signs that the range should not be used as it stands."""
        found = []
        mean, estimate = self.moments()[0][-1], self.estimate.sum()
        gap = abs(mean - estimate)
        is_far = gap > 0.1 * abs(estimate) + _ROUNDING
        could_be_chance = gap <= min(3 * self.mc_error()[-1], 0.5 * abs(estimate))
        if is_far and not could_be_chance:
            found.append(
                f"the mean, {mean:,.0f}, is far from the estimate, {estimate:,.0f}. Either the model differs from that "
                "of the estimate, or some replicates are extreme."
            )
        if estimate > 0 > self.percentiles((5,))[0, -1]:
            found.append(
                "over 5% of its outcomes are below zero. Unless recoveries can exceed payments, its lower end is "
                "impossible, and its shape is not to be relied on."
            )
        low, high = self.percentiles((5, 95))[:, -1]
        if estimate > 0 and 0 <= _WIDEST * low < high - _ROUNDING:
            found.append(
                f"its 95th percentile is over {_WIDEST} times its 5th. The data says little about this reserve, and "
                "the range's ends rest on its assumed shape."
            )
        if self.fallbacks > 0.05 * self.draws.shape[1] and not self.redrawn:
            found.append(
                "over 5% of the replicates needed a fallback, as the data is thin. They are kept, and counted in "
                "range_summary."
            )
        return found

    @cached_property
    def totalled(self) -> Floats:
        """(Origins + 1) x replicates."""
        return with_total(self.draws)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return self.totalled.mean(axis=1), self.totalled.std(axis=1, ddof=1)

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.totalled, axis=1)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, for each origin and then the total."""
        return self._moments

    def percentiles(self, levels: tuple[float, ...] = PERCENTILES) -> Floats:
        """Levels x (origins + 1), interpolated between draws as Excel's PERCENTILE does."""
        places = np.arange(self.draws.shape[1]) * 100 / (self.draws.shape[1] - 1)
        return np.array([np.interp(levels, places, draws) for draws in self._sorted]).T

    def skewness(self) -> Floats:
        """The third central moment over the cube of the standard deviation; NaN where nothing varies."""
        mean, sd = self.totalled.mean(axis=1), self.totalled.std(axis=1)
        varies = sd > _ROUNDING * np.abs(mean)
        scaled = (self.totalled - mean[:, None]) * ratio(1.0, sd * varies, np.nan)[:, None]
        return np.asarray((scaled**2 * scaled).mean(axis=1))  # numpy's cube is thirty times slower

    def percentile_of(self, outcomes: Floats) -> Floats:
        """Where outcomes fall, from 0 to 100; a tie counts half."""
        gaps = self.totalled - outcomes[:, None]
        is_tie = np.abs(gaps) <= _ROUNDING * (1 + np.abs(outcomes[:, None]))
        return np.asarray(50 - 50 * np.where(is_tie, 0.0, np.sign(gaps)).mean(axis=1))

    def mc_error(self) -> Floats:
        """The standard error of the mean that comes from having only so many replicates."""
        return np.asarray(self.moments()[1] / np.sqrt(min(self.draws.shape[1], self.effective)))
