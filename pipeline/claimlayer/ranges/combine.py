"""Distributions put together: segments added with their dependence, models blended, and means shifted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from claimlayer.errors import InputError
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.ranges.analytic import Analytic
from claimlayer.ranges.distribution import Distribution
from claimlayer.study.ranges_section import DependenceSection

_ROUNDING = 1e-9  # an eigenvalue of zero may come out as far below it as this


def correlation_matrix(dependence: DependenceSection, n_segments: int) -> Floats:
    """The study's rank correlations between segments, checked. One number stands for every pair."""
    given = dependence.correlation or 0.0
    if isinstance(given, tuple):
        if len(given) != n_segments or any(len(row) != n_segments for row in given):
            raise InputError(
                f"dependence.correlation must have a row and a column for each of the {n_segments} segments."
            )
        matrix = np.array(given)
    else:
        matrix = np.where(np.eye(n_segments), 1.0, given)
    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any() or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise InputError(
            "dependence.correlation is not a possible correlation matrix: symmetric, with a unit diagonal and no "
            "negative eigenvalue."
        )
    return matrix


def resorted(
    segments: Sequence[Distribution], dependence: DependenceSection, rng: np.random.Generator
) -> list[Distribution]:
    """Put each segment's replicates in the order of a copula's ranks. No segment's figures change, only their sum."""
    if dependence.correlation is None or not segments[0].has_draws:
        return list(segments)
    # A normal correlation of 2 sin(pi r / 6) gives a rank correlation of r.
    values, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * correlation_matrix(dependence, len(segments))))
    n_replicates = segments[0].draws.shape[1]
    scores = (vectors * np.sqrt(values.clip(min=0))) @ rng.standard_normal((len(segments), n_replicates))
    if dependence.method == "t":
        scores /= np.sqrt(rng.chisquare(dependence.degrees_of_freedom, n_replicates) + 1e-300)
    reordered = []
    for segment, segment_scores in zip(segments, scores, strict=True):
        order = np.argsort(segment.totalled[-1], kind="stable")[ranks(segment_scores)]
        parts = {name: errors[:, order] for name, errors in segment.parts.items()}
        reordered.append(replace(segment, draws=segment.draws[:, order], parts=parts))
    return reordered


def ranks(values: Floats) -> Ints:
    """Each value's place in order of size, from 0. Ties keep their order."""
    return np.argsort(np.argsort(values, kind="stable"))


def added(segments: Sequence[Distribution], dependence: DependenceSection) -> Distribution:
    """The total of some segments: replicate by replicate, or for an analytic method by the variance of a sum."""
    estimate = np.sum([segment.estimate for segment in segments], axis=0)
    if not segments[0].has_draws:
        errors = np.array([segment.moments()[1] for segment in segments])
        variance = (errors * (correlation_matrix(dependence, len(segments)) @ errors)).sum(axis=0)
        return Analytic.of(estimate, np.sqrt(variance.clip(min=0)), [])
    if dependence.method == "synchronised" and len({segment.residual_cells for segment in segments}) > 1:
        raise InputError("synchronised segments must have residuals in the same cells. Use a normal or t copula.")
    return Distribution(
        draws=np.sum([segment.draws for segment in segments], axis=0),
        estimate=estimate,
        fallbacks=sum(segment.fallbacks for segment in segments),
        parts={name: np.sum([segment.parts[name] for segment in segments], axis=0) for name in segments[0].parts},
    )


def blended(models: Sequence[Distribution], weights: Floats, rng: np.random.Generator) -> Distribution:
    """Mix some models' replicates. `weights` is models x origins, the share of the replicates that each one gives.

    One random number for each replicate chooses the model in every origin, so a model's origins stay together as far
    as its weights allow.
    """
    if not all(model.has_draws for model in models):
        raise InputError("an analytic method has no replicates to blend.")
    n_replicates = models[0].draws.shape[1]
    uniform = (rng.permutation(n_replicates) + 0.5) / n_replicates
    chosen_model = (uniform > weights.cumsum(axis=0)[:-1, :, None]).sum(axis=0)
    return Distribution(
        draws=np.take_along_axis(np.array([model.draws for model in models]), chosen_model[None], axis=0)[0],
        estimate=(weights * [model.estimate for model in models]).sum(axis=0),
        fallbacks=max(model.fallbacks for model in models),
    )


def shifted(source: Distribution, targets: Floats, kind: str) -> Distribution:
    """Move each origin's mean to its target.

    An additive shift keeps the standard deviation, and a multiplicative one the coefficient of variation.
    """
    if not source.has_draws:
        raise InputError("an analytic method has no replicates to shift.")
    means = source.moments()[0][:-1]
    if kind == "additive":
        return Distribution(source.draws + (targets - means)[:, None], targets, source.fallbacks)
    if ((means * targets <= 0) & (targets != 0)).any():
        raise InputError("a multiplicative shift needs each origin's mean and its target to have the same sign.")
    return Distribution(source.draws * ratio(targets, means)[:, None], targets, source.fallbacks)


def shifted_together(sources: Sequence[Distribution], targets: Floats, kind: str) -> list[Distribution]:
    """Move segments' ranges so that their means add up to `targets`, by origin. NaN leaves an origin as it is.

    Each segment takes a part of the move in proportion to the size of its mean.
    """
    means = np.array([source.moments()[0][:-1] for source in sources])
    shares = ratio(np.abs(means), np.abs(means).sum(axis=0), 1 / len(sources))
    moved = means + shares * np.nan_to_num(targets - means.sum(axis=0))
    return [shifted(source, new_means, kind) for source, new_means in zip(sources, moved, strict=True)]
