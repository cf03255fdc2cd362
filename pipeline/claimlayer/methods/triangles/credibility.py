"""Draws a thin ratio, such as a link, toward a prior, by Buhlmann's credibility.

    ratio = Z x its own value + (1 - Z) x the prior          Z = between / (between + its own variance)

`between` is how far true ratios lie from the prior. The prior comes from the segment's fellows in a pool, from a
benchmark, or from both. Arrays are by ratio, and in a stack by segment too. Nothing here switches: a segment that
dwindles to nothing loses its vote by degrees.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimlayer.book.links import LinkSums
from claimlayer.numerics.arrays import Floats, ramp, ratio

BENCHMARK_ERROR = 0.25  # of a link's development: how far a book's own may lie from a benchmark's
BENCHMARK_LEAST_ERROR = 0.002  # the same, for a link near 1
PACE_SHARE = 0.7  # of a segment's departure from its fellows at other links, which is expected at this one too
NEIGHBOUR_WEIGHT = 0.7  # in that departure, for each link further away
LEAST_BETWEEN_SHARE = 0.25  # of the spread of the fellows' ratios, however much of it their own noise explains
_LEAST_BETWEEN = 1e-8  # so that a ratio with no noise at all keeps its value
_UNKNOWN_ERROR = 0.5  # of a link's development, where nothing shows how much its ratios vary
_TINY_BASE = 0.01  # of the losses after a link; with less before it, its own value says nothing
_TINY_SEGMENT = 1e-3  # of the pool's mean volume; a smaller one has only a part of a vote
_FELLOWS_FOR_PACE = 2.0, 8.0  # a departure counts from so many, and in full from so many
_SHARE_BY_CHANCE = 0.3, 0.75  # of the fellows' spread; a centre is balanced from so much, and in full from so much
_FELLOWS_FOR_MEDIAN = 8.0, 24.0  # a centre is wholly balanced up to so many, and need not be from so many
_MOST_ERRORS = 2.0  # standard errors from a centre; a ratio that is further counts as if it were there
_MIDDLE = 0.4, 0.6  # of the votes, over which a centre is averaged
_NORMAL_MAD = 1.4826  # a normal's standard deviation over its median absolute deviation


class Evidence(NamedTuple):
    """What a segment's own origins say of each ratio.

    volume: the losses that it rests on, fewer where they are weighted unevenly.
    squares, freedom: its squared errors for a unit of volume, and their degrees of freedom. One origin has none.
    says: from 0 to 1, whether it has a value at all.
    """

    own: Floats
    volume: Floats
    squares: Floats
    freedom: Floats
    says: Floats

    @classmethod
    def of(cls, before: Floats, after: Floats, weights: Floats) -> Evidence:
        """From origins x ratios of each."""
        sums = LinkSums((weights * before).sum(axis=0), (weights * after).sum(axis=0))
        sizes = weights * np.abs(before)
        spread = (weights * sizes).sum(axis=0)
        n_origins = ratio(sizes.sum(axis=0) ** 2, (sizes**2).sum(axis=0), 1.0)
        errors = ((weights * (after - sums.links * before)) ** 2).sum(axis=0)
        says = ramp(ratio(sums.before, np.maximum(np.abs(sums.after), sizes.sum(axis=0))), 0.0, _TINY_BASE)
        return cls(sums.links, ratio(sums.before**2, spread), ratio(errors * n_origins, spread), n_origins - 1, says)

    @property
    def scale(self) -> Floats:
        """A variance for a unit of volume is greater in a larger book, as those write larger claims."""
        return np.asarray(np.sqrt(self.volume / (1 + self.freedom)))

    def unit_variances(self, fellows: Fellows | None = None) -> Floats:
        """Mack's sigma squared. One degree of freedom is added, at what the fellows or the earlier links suggest."""
        variances = np.zeros_like(self.own)
        for place in range(len(variances)):
            expected = (_UNKNOWN_ERROR * (self.own[place] - 1)) ** 2 * self.volume[place]
            if place:  # it falls as it has been falling, if anything is known of that
                falling = np.minimum(ratio(variances[place - 1], variances[max(place - 2, 0)]), 1.0)
                is_known = ramp(self.freedom[:place].sum(axis=0), 0.0, 1.0)
                expected = expected + is_known * (variances[place - 1] * falling - expected)
            else:
                expected = expected + ramp(self.freedom[0], 0.0, 1.0) * (
                    self.squares[0] / np.maximum(self.freedom[0], 1.0) - expected
                )
            if fellows is not None:
                expected = expected + fellows.knows_noise[place] * (fellows.noise[place] * self.scale[place] - expected)
            variances[place] = (self.squares[place] + expected) / (self.freedom[place] + 1)
        return variances


class Fellows(NamedTuple):
    """What a pool's segments show together, for each ratio.

    precision: of the centre, which is zero if none of them has the ratio.
    noise: the usual `Evidence.unit_variances` over `Evidence.scale`.
    knows_noise: from 0 to 1, whether they have enough origins to show that.
    knows_pace: from 0 to 1, whether they are enough to say that one of them is quick or slow.
    """

    centre: Floats
    between: Floats
    precision: Floats
    noise: Floats
    knows_noise: Floats
    knows_pace: Floats

    @classmethod
    def of(cls, evidence: Evidence) -> Fellows:
        """From ratios x segments. A centre starts near the median, which one odd segment cannot carry away."""
        mean_volume = evidence.volume.mean(axis=1, keepdims=True)
        votes = evidence.says * ramp(ratio(evidence.volume, mean_volume), 0.0, _TINY_SEGMENT)
        noise_votes = votes * ramp(evidence.freedom, 0.0, 1.0)
        noise = _middle(ratio(evidence.squares, evidence.freedom * evidence.scale), noise_votes)
        nothing = np.zeros_like(noise)
        knows_noise = ramp(noise_votes.sum(axis=1, keepdims=True), 0.0, 2.0)
        knows_pace = ramp(votes.sum(axis=1, keepdims=True), *_FELLOWS_FOR_PACE)
        knowing_noise = cls(nothing, nothing, nothing, noise, knows_noise, knows_pace)
        variances = ratio(evidence.unit_variances(knowing_noise), evidence.volume)

        spread = (_NORMAL_MAD * _middle(np.abs(evidence.own - _middle(evidence.own, votes)), votes)) ** 2
        between = np.maximum(spread - _middle(variances, votes), LEAST_BETWEEN_SHARE * spread) + _LEAST_BETWEEN
        precisions = votes / (between + variances)
        pooled = knowing_noise._replace(
            centre=_middle(evidence.own, precisions), between=between, precision=precisions.sum(axis=1, keepdims=True)
        )
        balanced = pooled._replace(centre=pooled.centre + _off_balance(evidence, variances, pooled, votes))
        return cls(*(values[:, 0] for values in balanced))

    def times(self, factor: Floats) -> Fellows:
        """What they would show if all their ratios were multiplied by a factor."""
        return self._replace(
            centre=self.centre * factor,
            between=self.between * factor**2,
            precision=ratio(self.precision, factor**2),
            noise=self.noise * np.abs(factor) ** 1.5,
        )

    def first(self, count: int) -> Fellows:
        """Those of a segment's own links, which may be fewer or more than the pool has."""
        lacking = [(0, max(count - len(self.centre), 0))] + [(0, 0)] * (self.centre.ndim - 1)
        return Fellows(*(np.pad(values[:count], lacking) for values in self))


def _off_balance(evidence: Evidence, variances: Floats, fellows: Fellows, votes: Floats) -> Floats:
    """Ratios x 1: what to add to a centre, so that the blended ratios average to the segments' own, by volume.

    Chance in a link is skewed, so the median of noisy links lies below their true value, and would lower every reserve.
    The correction is whole where the segments differ mostly by chance, or are few. Where many differ in truth, the
    median is the better guide to any one of them.
    """
    total = fellows.between + variances
    leaning = evidence.volume * evidence.says * (1 - evidence.says * fellows.between / total)
    gaps = evidence.own - fellows.centre - _own_pace(evidence, variances, fellows)
    most = _MOST_ERRORS * np.sqrt(total)
    shift = ratio((leaning * gaps.clip(-most, most)).sum(axis=1), leaning.sum(axis=1))

    usual_variances = ratio(fellows.noise * evidence.scale, evidence.volume)
    by_chance = ratio((votes * usual_variances / (fellows.between + usual_variances)).sum(axis=1), votes.sum(axis=1))
    share = np.maximum(ramp(by_chance, *_SHARE_BY_CHANCE), 1 - ramp(votes.sum(axis=1), *_FELLOWS_FOR_MEDIAN))
    return np.asarray(share * shift)[:, None]


def _middle(values: Floats, votes: Floats) -> Floats:
    """Rows x 1: the mean of each row's middle fifth, by votes. It is like a median, but never jumps."""
    order = np.argsort(values, axis=1)
    votes = np.take_along_axis(votes, order, axis=1)
    reached = ratio(votes.cumsum(axis=1), votes.sum(axis=1, keepdims=True)).clip(*_MIDDLE)
    shares = np.diff(reached, axis=1, prepend=_MIDDLE[0]) / (_MIDDLE[1] - _MIDDLE[0])
    return np.asarray((shares * np.take_along_axis(values, order, axis=1)).sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Credibility:
    """Each ratio's own value, its prior, and the weight of the first. A ratio with no prior has a weight of 1."""

    own: Floats
    prior: Floats
    weight: Floats
    between: Floats
    has_prior: Floats

    @classmethod
    def of(cls, evidence: Evidence, fellows: Fellows | None, benchmark: Floats | None = None) -> Credibility:
        """`benchmark` is NaN for a ratio that it lacks."""
        variances = ratio(evidence.unit_variances(fellows), evidence.volume)
        prior, between, precision = np.zeros((3, *evidence.own.shape))
        if fellows is not None:
            prior = fellows.centre + _own_pace(evidence, variances, fellows)
            between, precision = fellows.between + between, fellows.precision + precision
        has_prior = precision > 0
        if benchmark is not None:
            is_given, given = ~np.isnan(benchmark), np.nan_to_num(benchmark)
            error = (BENCHMARK_ERROR * np.abs(given - 1) + BENCHMARK_LEAST_ERROR) ** 2
            share = is_given / (1 + precision * error)  # the benchmark's, beside the pool's centre
            prior, between = prior + share * (given - prior), between + share * (error - between)
            has_prior = has_prior | is_given
        weight = np.where(has_prior, evidence.says * ratio(between, between + variances), 1.0)
        return cls(evidence.own, np.where(has_prior, prior, evidence.own), weight, between, has_prior)

    @property
    def blended(self) -> Floats:
        return np.asarray(self.prior + self.weight * (self.own - self.prior))


def _own_pace(evidence: Evidence, variances: Floats, fellows: Fellows) -> Floats:
    """What a segment's other links add to each one's prior: one that is slow at those is likely slow here too."""
    total = fellows.between + variances
    weight = evidence.says * (fellows.precision > 0) * ratio(fellows.between, total)
    scores = np.clip(ratio(evidence.own - fellows.centre, np.sqrt(total)), -2, 2)
    places = np.arange(len(weight))
    nearness = NEIGHBOUR_WEIGHT ** np.abs(places[:, None] - places) - np.eye(len(places))
    departure = np.tensordot(nearness, scores * np.sqrt(weight), 1) / (np.tensordot(nearness, weight, 1) + 0.5)
    return np.asarray(PACE_SHARE * fellows.knows_pace * np.sqrt(fellows.between) * departure)
