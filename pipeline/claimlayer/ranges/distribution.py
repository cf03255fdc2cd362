"""The distribution of a reserve, by origin and in total."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from claimlayer.book.stacks import remarks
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
    residual_cells: each set of cells from which a residual bootstrap drew; a lone segment has one.
    effective: how many independent draws those of a Markov chain are worth.
    redrawn: whether the replicates that needed a fallback were replaced.
    names: those of the segments, if it is of a stack. Its arrays, `fallbacks` too, then have an axis for them.
    """

    draws: Floats
    estimate: Floats
    fallbacks: Any = 0
    warnings: list[str] = field(default_factory=list)
    parts: dict[str, Floats] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    residual_cells: frozenset[bytes] = frozenset()
    effective: float = np.inf
    redrawn: bool = False
    names: tuple[str, ...] = ("",)

    @property
    def n_replicates(self) -> int:
        return int(self.draws.shape[-1])

    @property
    def has_draws(self) -> bool:
        """False for an analytic method, which has only moments."""
        return self.n_replicates > 0

    def among(self, place: slice, n_origins: int) -> Distribution:
        """The distribution on the Book's origins."""
        if len(self.estimate) == n_origins:
            return self
        return replace(
            self,
            draws=among(self.draws, place, n_origins),
            estimate=among(self.estimate, place, n_origins),
            parts={name: among(part, place, n_origins) for name, part in self.parts.items()},
        )

    def doubts(self) -> list[str]:
        """Signs that the range should not be used as it stands."""
        mean, estimate = self.moments()[0][-1], self.estimate.sum(axis=0)
        gap = np.abs(mean - estimate)
        is_far = gap > 0.1 * np.abs(estimate) + _ROUNDING
        could_be_chance = gap <= np.minimum(3 * self.mc_error()[-1], 0.5 * np.abs(estimate))
        low, high = self.percentiles((5, 95))[:, -1]
        found = remarks(
            self.names,
            is_far & ~could_be_chance,
            lambda at: (
                f"the mean, {mean[at]:,.0f}, is far from the estimate, {estimate[at]:,.0f}. Either the model "
                "differs from that of the estimate, or some replicates are extreme."
            ),
        )
        found += remarks(
            self.names,
            (estimate > 0) & (low < 0),
            "over 5% of its outcomes are below zero. Unless recoveries can exceed payments, its lower end is "
            "impossible, and its shape is not to be relied on.",
        )
        found += remarks(
            self.names,
            (estimate > 0) & (low >= 0) & (_WIDEST * low < high - _ROUNDING),
            f"its 95th percentile is over {_WIDEST} times its 5th. The data says little about this reserve, and the "
            "range's ends rest on its assumed shape.",
        )
        return found + remarks(
            self.names,
            (self.fallbacks > 0.05 * self.n_replicates) & (not self.redrawn),
            "over 5% of the replicates needed a fallback, as the data is thin. They are kept, and counted in "
            "range_summary.",
        )

    @cached_property
    def totalled(self) -> Floats:
        """(Origins + 1) x replicates."""
        return with_total(self.draws)

    @cached_property
    def _central_moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean, and the sums of the squares and of the cubes about it. An origin at a time stays in the cache."""
        means, squares, cubes = np.empty((3, *self.totalled.shape[:-1]))
        for origin, draws in enumerate(self.totalled):
            means[origin] = draws.mean(axis=-1)
            gaps = draws - np.asarray(means[origin])[..., None]
            squared = gaps * gaps
            squares[origin], cubes[origin] = squared.sum(axis=-1), np.vecdot(squared, gaps)
        return means, squares, cubes

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        means, squares, _ = self._central_moments
        return means, np.sqrt(squares / (self.n_replicates - 1))

    @cached_property
    def in_order(self) -> Floats:
        """(Origins + 1) x replicates, each row from its least draw to its greatest."""
        return np.sort(self.totalled, axis=-1)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, for each origin and then the total."""
        return self._moments

    def percentiles(self, levels: tuple[float, ...] = PERCENTILES) -> Floats:
        """Levels x (origins + 1), interpolated between draws as Excel's PERCENTILE does."""
        places = np.array(levels) / 100 * (self.n_replicates - 1)
        below = np.minimum(places.astype(int), self.n_replicates - 2)
        low, high = self.in_order[..., below], self.in_order[..., below + 1]
        return np.asarray(np.moveaxis(low + (high - low) * (places - below), -1, 0))

    def skewness(self) -> Floats:
        """The third central moment over the cube of the standard deviation; NaN where nothing varies."""
        means, squares, cubes = self._central_moments
        sd = np.sqrt(squares / self.n_replicates)
        return ratio(cubes / self.n_replicates, sd**3 * (sd > _ROUNDING * np.abs(means)), np.nan)

    def percentile_of(self, outcomes: Floats) -> Floats:
        """Where outcomes fall, from 0 to 100; a tie counts half."""
        gaps = self.totalled - outcomes[:, None]
        is_tie = np.abs(gaps) <= _ROUNDING * (1 + np.abs(outcomes[:, None]))
        return np.asarray(50 - 50 * np.where(is_tie, 0.0, np.sign(gaps)).mean(axis=1))

    def mc_error(self) -> Floats:
        """The standard error of the mean that comes from having only so many replicates."""
        return np.asarray(self.moments()[1] / np.sqrt(min(self.n_replicates, self.effective)))
