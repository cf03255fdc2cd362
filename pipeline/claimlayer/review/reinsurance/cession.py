"""Applies treaties to an origin's simulated claims, once those are scaled to a reserve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.ranges.combine import ranks
from claimlayer.review.reinsurance.claim_futures import Futures, without_rounding
from claimlayer.review.reinsurance.treaties import Programme

_MOST_SCALING = 3.0  # of what the paths expect; a reserve beyond that is not for the same claims alone
_SEPARATE_PATHS = 1_000  # with the largest recoveries; the sum of the others is as good as normal
_SMALL_STEP = 1.05  # of all payments together, to see how much of a little more would be ceded
_REPLICATES_AT_ONCE = 2_000


@dataclass(frozen=True)
class Cession:
    """One origin under a programme of treaties."""

    futures: Futures
    programme: Programme

    def unpaid(self, before_tail: float, tail: float, basis: str) -> Floats:
        """By path: its part of a reserve. On incurred losses, the case reserves left at the last age are no tail."""
        futures = self.futures
        expected = futures.payments + futures.left if basis == "incurred" else futures.payments
        return self._shared_out(before_tail, expected) + self._shared_out(tail, futures.left)

    def _shared_out(self, amount: float, expected: Floats) -> Floats:
        """An amount in proportion to what the paths expect. What that cannot be scaled to goes by the claims' sizes."""
        weight, size = self.futures.weight, self.futures.size
        scaled = expected * np.clip(ratio(amount, weight @ expected), 0, _MOST_SCALING)
        by_size = ratio(size, weight @ size, ratio(1.0, weight.sum()))
        return np.asarray(scaled + by_size * (amount - weight @ scaled))

    def _ceded_of(self, unpaid: Floats) -> Floats:
        """What is ceded of each path's unpaid losses, beyond what its payments to date have recovered."""
        return self.programme.ceded(self.futures.paid + unpaid) - self.programme.ceded(self.futures.paid)

    def ceded(self, before_tail: float, tail: float, basis: str) -> float:
        """The ceded part of a reserve."""
        if not len(self.futures.weight):
            return (before_tail + tail) * self.programme.proportional_share
        return float(self.futures.weight @ self._ceded_of(self.unpaid(before_tail, tail, basis)))

    def draws(self, gross_draws: Floats, reserve: float, ceded: float, rng: np.random.Generator) -> Floats:
        """What is ceded in each of a range's outcomes, given that `ceded` is the part of the `reserve`.

        A bad outcome may come from a few large claims, which the treaty takes, or from all claims costing more. So
        whole books are drawn from the paths, with a common factor for the part of the range that chance does not
        explain. Each gross outcome is matched to the book at the same percentile, and takes that book's cession.
        """
        share = self.programme.proportional_share
        if not len(self.futures.weight) or not reserve or not gross_draws.std():
            return np.asarray(ceded + share * (gross_draws - reserve))

        # Whole books, as deviations from their means, by chance alone.
        unpaid, weight = self.unpaid(reserve, 0.0, "incurred"), self.futures.weight
        recovered = self._ceded_of(unpaid)
        deviations = np.column_stack([self.futures.deviations(values) for values in (unpaid, recovered)])
        gross, recoveries = _book_deviations(deviations, weight, share, len(gross_draws), rng).T

        # Scale them down, or add the common factor, until they vary as the range does.
        of_chance = min(1.0, float(ratio(gross_draws.std(), gross.std(), 1.0)))
        common = np.sqrt(max(gross_draws.var() - gross.var(), 0.0)) * rng.standard_normal(len(gross_draws))
        marginal = weight @ (self._ceded_of(unpaid * _SMALL_STEP) - recovered) / ((_SMALL_STEP - 1) * reserve)
        gross, recoveries = of_chance * gross + common, of_chance * recoveries + marginal * common

        same_rank = np.argsort(without_rounding(gross), kind="stable")[ranks(without_rounding(gross_draws))]
        unmatched = gross_draws - gross_draws.mean() - gross[same_rank]
        drawn = recoveries[same_rank] + marginal * unmatched
        # The fits and the paths split the reserve differently, and their gap is a measure of the error in either.
        drawn += (ceded - weight @ recovered) * rng.standard_normal(len(drawn))
        drawn += ceded + marginal * (gross_draws.mean() - reserve) - drawn.mean()
        return _within_bounds(drawn, gross_draws, share)


def _book_deviations(deviations: Floats, weight: Floats, share: float, count: int, rng: np.random.Generator) -> Floats:
    """Replicates x 2: the chance in a book's gross and ceded losses. Each path comes a Poisson number of times."""
    importance = np.abs(deviations[:, 1] - share * deviations[:, 0]) + 1e-3 * np.abs(deviations[:, 0])
    order = np.argsort(-without_rounding(importance), kind="stable")
    separate, rest = order[:_SEPARATE_PATHS], order[_SEPARATE_PATHS:]
    counts = (
        rng.poisson(weight[separate], (min(_REPLICATES_AT_ONCE, count - start), len(separate))) - weight[separate]
        for start in range(0, count, _REPLICATES_AT_ONCE)
    )
    covariance = deviations[rest].T @ (deviations[rest] * weight[rest, None])
    values, vectors = np.linalg.eigh(covariance)
    normal = rng.standard_normal((count, 2)) @ (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return np.asarray(np.vstack([times @ deviations[separate] for times in counts]) + normal)


def _within_bounds(drawn: Floats, gross: Floats, share: float) -> Floats:
    """Of a positive outcome, no less is ceded than the quota shares take, and no more than all. The mean is kept."""
    floor, room = share * gross, (1 - share) * gross.clip(min=0)
    beyond = drawn - floor
    bounded = np.clip(beyond, 0, room)
    bounded *= ratio(max(beyond.mean(), 0.0), bounded.mean())
    # What cannot be kept within the bounds, as when recoveries are expected to be handed back, is in every outcome.
    return np.asarray(floor + bounded + beyond.mean() - bounded.mean())
