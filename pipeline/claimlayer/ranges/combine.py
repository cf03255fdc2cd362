"""Distributions put together: segments added with their dependence, models blended, and means shifted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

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
                f"ranges.dependence.correlation must have a row and a column for each of the {n_segments} segments."
            )
        matrix = np.array(given)
    else:
        matrix = np.where(np.eye(n_segments), 1.0, given)
    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any() or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise InputError(
            "ranges.dependence.correlation is not a possible correlation matrix: symmetric, with a unit diagonal and "
            "no negative eigenvalue."
        )
    return matrix


def by_segment(segments: Sequence[Distribution], figures: Callable[[Distribution], Floats], axis: int) -> Floats:
    """Put the figures of some segments and stacks together, one segment after another along a new first axis.

    `axis` is where a stack's figures have their segments.
    """
    parts = [np.moveaxis(figures(one), axis, 0) if len(one.names) > 1 else figures(one)[None] for one in segments]
    return np.concatenate(parts)


def resorted(
    segments: Sequence[Distribution],
    dependence: DependenceSection,
    rng: np.random.Generator,
    places: Ints | None = None,
) -> list[Distribution]:
    """Put each segment's replicates in the order of a copula's ranks. No segment's figures change, only their sum.

    `places` has each segment's row in the correlation matrix, where stacks have put them in another order.
    """
    if dependence.correlation is None or not segments[0].has_draws:
        return list(segments)
    sizes = [len(segment.names) for segment in segments]
    # A normal correlation of 2 sin(pi r / 6) gives a rank correlation of r.
    values, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * correlation_matrix(dependence, sum(sizes))))
    n_replicates = segments[0].n_replicates
    scores = (vectors * np.sqrt(values.clip(min=0))) @ rng.standard_normal((sum(sizes), n_replicates))
    if dependence.method == "t":
        scores /= np.sqrt(rng.chisquare(dependence.degrees_of_freedom, n_replicates) + 1e-300)
    if places is not None:
        scores = scores[places]
    reordered = []
    for segment, of_segment in zip(segments, np.split(scores, np.cumsum(sizes)[:-1]), strict=True):
        by_size = np.argsort(segment.totalled[-1], kind="stable")
        order = np.take_along_axis(by_size, ranks(of_segment).reshape(by_size.shape), axis=-1)[None]
        parts = {name: np.take_along_axis(errors, order, axis=-1) for name, errors in segment.parts.items()}
        reordered.append(replace(segment, draws=np.take_along_axis(segment.draws, order, axis=-1), parts=parts))
    return reordered


def ranks(values: Floats) -> Ints:
    """Each value's place in order of size along the last axis, from 0. Ties keep their order."""
    return np.argsort(np.argsort(values, kind="stable"))


def added(segments: Sequence[Distribution], dependence: DependenceSection, places: Ints | None = None) -> Distribution:
    """The total of some segments: replicate by replicate, or for an analytic method by the variance of a sum."""

    def total(figures: Callable[[Distribution], Floats]) -> Floats:
        return np.asarray(sum(figures(one).sum(axis=1) if len(one.names) > 1 else figures(one) for one in segments))

    estimate = total(lambda one: one.estimate)
    if not segments[0].has_draws:
        errors = by_segment(segments, lambda one: one.moments()[1], axis=1)
        if places is not None:
            errors = errors[np.argsort(places)]
        correlated = errors if dependence.correlation is None else correlation_matrix(dependence, len(errors)) @ errors
        return Analytic.of(estimate, np.sqrt((errors * correlated).sum(axis=0).clip(min=0)), [])
    if dependence.method == "synchronised" and len(frozenset().union(*(one.residual_cells for one in segments))) > 1:
        raise InputError("synchronised segments must have residuals in the same cells. Use a normal or t copula.")
    return Distribution(
        draws=total(lambda one: one.draws),
        estimate=estimate,
        fallbacks=sum(int(np.sum(one.fallbacks)) for one in segments),
        parts={name: total(partial(_part, name)) for name in segments[0].parts},
    )


def _part(name: str, distribution: Distribution) -> Floats:
    return distribution.parts[name]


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
