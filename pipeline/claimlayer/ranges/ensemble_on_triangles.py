"""The predictive range of the ensemble on triangles. It is worked out by formula, and then drawn.

    process      each future step's own chance, as in Mack's model
    estimation   the errors in the links, which origins share
    model        half the gap between the members, and a share of the reserve for all that both of them miss

Mack's two parts alone hold only about two thirds of real outcomes. `SCALING` and `MISSED_SHARE` were set on half of the
companies of Schedule P; docs/validation.md has the coverage on the other half.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from claimlayer.methods.ensemble.on_triangles import TriangleEnsembleFit
from claimlayer.methods.registry import ENSEMBLE
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, Mask, ratio, with_row
from claimlayer.ranges.distribution import Distribution, with_total

SCALING = 0.8  # of the process and estimation errors, part of which cancel between the members
MISSED_SHARE = 0.18  # of the reserve


def ensemble_range(work: SegmentAnalysis) -> Distribution:
    """Each origin's outcome is a shifted lognormal. They are correlated so that the total has its own error."""
    fit, reserve = cast(TriangleEnsembleFit, work.fit(ENSEMBLE)), work.reserve(ENSEMBLE)
    is_within = work.segment.shared(work.horizon)
    variance = (MISSED_SHARE * with_total(np.abs(reserve))) ** 2
    for name, weight in fit.weights.items():
        gap = with_total(((fit.payments[name] - fit.mean) * is_within).sum(axis=1))
        variance = variance + weight * (SCALING**2 * _variance_of(fit.members[name], is_within) + gap**2)
    errors = np.sqrt(variance)

    count = work.study.ranges.replicates
    normal = np.empty((len(work.segment.names), len(errors), count))
    for place, name in enumerate(work.segment.names):
        work.stream("predictive", segment=name).generator().standard_normal(out=normal[place])
    normal = np.moveaxis(normal, 0, 1).reshape(*errors.shape, count)
    draws = _outcomes(reserve, errors, np.abs(work.triangle.paid_to_date), normal)
    return Distribution(draws, reserve, names=work.segment.names)


def _variance_of(member: Unpaid, is_within: Mask) -> Floats:
    """By origin and in total: Mack's variance of a member, from the losses that it expects at each age."""
    ladder, triangle, point = member.ladder, member.triangle, member.whole_point
    unit_variances = ladder.evidence.unit_variances(ladder.fellows("links"))
    of_links = ratio(unit_variances, ladder.evidence.volume)
    if leaning := ladder.credibility:
        of_links = np.where(leaning.has_prior, (1 - leaning.weight) * leaning.between, of_links)

    latest = point.latest if point.expected_latest is None else point.expected_latest
    starts = (
        (latest[:, None] + point.future.cumsum(axis=1))[:, :-2, ..., 0] * triangle.future[:, 1:] * is_within[:, 1:-1]
    )
    starts[-1] *= member.shares[-1, ..., 0]
    onward = np.cumprod(with_row(ladder.factors[1:-1], 1.0)[::-1], axis=0)[::-1][: starts.shape[1]]
    process = (np.abs(starts) * onward**2 * unit_variances).sum(axis=1)
    return np.asarray(with_total(process) + (with_total(starts * onward) ** 2 * of_links).sum(axis=1))


def _outcomes(reserve: Floats, errors: Floats, paid: Floats, normal: Floats) -> Floats:
    """Origins x replicates. `errors` and `normal` have a last row for the total, and for what the origins share.

    An outcome is skewed as a lognormal with the reserve as its mean is. With an error larger than the reserve it is no
    more skewed than that, and may fall below zero, as far as it has been paid.
    """
    by_origin = errors[:-1]
    independent = (by_origin**2).sum(axis=0)
    correlation = np.clip(ratio(errors[-1] ** 2 - independent, by_origin.sum(axis=0) ** 2 - independent), 0, 1)
    scores = np.sqrt(1 - correlation)[..., None] * normal[:-1] + np.sqrt(correlation)[..., None] * normal[-1]
    height = np.minimum(np.maximum(np.abs(reserve), by_origin), np.abs(reserve) + paid)  # of the mean above the least
    spread = np.sqrt(np.log1p(ratio(by_origin, height) ** 2))[..., None]
    return np.asarray(reserve[..., None] + height[..., None] * np.expm1(spread * scores - spread**2 / 2))
