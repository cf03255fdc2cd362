"""Applies treaties to an origin's simulated claims, once those are scaled to a method's reserve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.combine import ranks
from claimlayer.review.claim_futures import Futures
from claimlayer.study.judgement_sections import TreatySection

_SEPARATE_PATHS = 1_000  # with the largest recoveries; the sum of the others is as good as normal
_SMALL_STEP = 1.05  # of all payments together, to see how much of a little more would be ceded
_REPLICATES_AT_ONCE = 2_000


def treaties_of(treaties: Sequence[TreatySection], segment: str, origin: str) -> list[TreatySection]:
    """Those that cover an origin of a segment, in order."""
    return [
        treaty
        for treaty in treaties
        if segment in (treaty.segments or [segment]) and origin in (treaty.origins or [origin])
    ]


def ceded(losses: Floats, treaties: Sequence[TreatySection]) -> Floats:
    """What is recovered on claims that have cost so much."""
    net = losses
    for treaty in treaties:
        if treaty.retention is None:
            net = net * (1 - (treaty.quota_share or 0.0))
        else:
            net = net - np.clip(net - treaty.retention, 0, treaty.limit)
    return losses - net


def proportional_share(treaties: Sequence[TreatySection]) -> float:
    """The share that the quota shares alone cede."""
    return float(1 - np.prod([1 - (treaty.quota_share or 0.0) for treaty in treaties]))


@dataclass(frozen=True)
class Cession:
    """One origin under one method. `gross` is the method's payments by age, with the tail last."""

    futures: Futures
    treaties: Sequence[TreatySection]
    gross: Floats

    @cached_property
    def _payments(self) -> Floats:
        """Paths x (ages + 1), which add up to the method's reserve, in the tail and before it.

        What the paths cannot be scaled to, as they pay nothing or the other way, is shared by the claims' sizes.
        """
        futures, within, tail = self.futures, self.gross[:-1], self.gross[-1]
        by_size = ratio(futures.size, futures.weight @ futures.size, 1 / futures.weight.sum())
        simulated = futures.weight @ futures.payments.sum(axis=1)
        payments = (
            futures.payments * (within.sum() / simulated) if simulated * within.sum() > 0 else np.outer(by_size, within)
        )
        by_left = ratio(futures.left, futures.weight @ futures.left, by_size) if tail > 0 else by_size
        return np.column_stack([payments, by_left * tail])

    def _ceded_of(self, unpaid: Floats) -> Floats:
        """What is ceded of each path's unpaid losses, beyond what its payments to date have recovered."""
        paid = self.futures.paid.reshape(-1, *[1] * (unpaid.ndim - 1))
        return ceded(paid + unpaid, self.treaties) - ceded(paid, self.treaties)

    @cached_property
    def by_age(self) -> Floats:
        """The ceded part of `gross`. Each age cedes the share that the paths do, and the total is theirs."""
        if not len(self.futures.weight):
            return self.gross * proportional_share(self.treaties)
        weight = self.futures.weight
        simulated = weight @ np.diff(self._ceded_of(self._payments.cumsum(axis=1)), axis=1, prepend=0.0)
        average = ratio(simulated.sum(), self.gross.sum())
        by_age = self.gross * np.clip(ratio(simulated, weight @ self._payments, average), 0, 1)
        sizes = np.abs(by_age if by_age.any() else self.gross)
        return np.asarray(by_age + (simulated.sum() - by_age.sum()) * ratio(sizes, sizes.sum()))

    def draws(self, gross_draws: Floats, rng: np.random.Generator) -> Floats:
        """What is ceded in each of a range's outcomes.

        A bad outcome may come from a few large claims, which the treaty takes, or from all claims costing more. So
        whole books are drawn from the paths, with a common factor for the part of the range that chance does not
        explain. Each of the range's outcomes then cedes as the book of the same rank does.
        """
        share, reserve = proportional_share(self.treaties), self.gross.sum()
        if not len(self.futures.weight) or not reserve or not gross_draws.std():
            return np.asarray(self.by_age.sum() + share * (gross_draws - reserve))
        unpaid, weight = self._payments.sum(axis=1), self.futures.weight
        recovered = self._ceded_of(unpaid)
        deviations = np.column_stack([self.futures.deviations(values) for values in (unpaid, recovered)])
        gross, recoveries = _book_deviations(deviations, weight, share, len(gross_draws), rng).T
        of_chance = min(1.0, float(ratio(gross_draws.std(), gross.std(), 1.0)))
        common = np.sqrt(max(gross_draws.var() - gross.var(), 0.0)) * rng.standard_normal(len(gross_draws))
        marginal = weight @ (self._ceded_of(unpaid * _SMALL_STEP) - recovered) / ((_SMALL_STEP - 1) * reserve)
        gross, recoveries = of_chance * gross + common, of_chance * recoveries + marginal * common
        same_rank = np.argsort(gross)[ranks(gross_draws)]
        unmatched = gross_draws - gross_draws.mean() - gross[same_rank]
        drawn = recoveries[same_rank] + marginal * unmatched
        drawn += self.by_age.sum() + marginal * (gross_draws.mean() - reserve) - drawn.mean()
        return _within_bounds(drawn, gross_draws, share)


def _book_deviations(deviations: Floats, weight: Floats, share: float, count: int, rng: np.random.Generator) -> Floats:
    """Replicates x 2: the chance in a book's gross and ceded losses. Each path comes a Poisson number of times."""
    order = np.argsort(
        -np.abs(deviations[:, 1] - share * deviations[:, 0]) - 1e-3 * np.abs(deviations[:, 0]), kind="stable"
    )
    separate, rest = order[:_SEPARATE_PATHS], order[_SEPARATE_PATHS:]
    counts = (
        rng.poisson(weight[separate], (min(_REPLICATES_AT_ONCE, count - start), len(separate))) - weight[separate]
        for start in range(0, count, _REPLICATES_AT_ONCE)
    )
    covariance = deviations[rest].T @ (deviations[rest] * weight[rest, None])
    values, vectors = np.linalg.eigh(covariance)
    normal = rng.standard_normal((count, 2)) @ (vectors * np.sqrt(values.clip(min=0))).T
    return np.asarray(np.vstack([times @ deviations[separate] for times in counts]) + normal)


def _within_bounds(drawn: Floats, gross: Floats, share: float) -> Floats:
    """Of a positive outcome, no less is ceded than the quota shares take, and no more than all. The mean is kept."""
    floor, room = share * gross, (1 - share) * gross.clip(min=0)
    beyond = drawn - floor
    if beyond.mean() <= 0:  # recoveries are expected to be handed back
        return drawn
    bounded = np.clip(beyond, 0, room)
    return np.asarray(floor + bounded * ratio(beyond.mean(), bounded.mean()))
