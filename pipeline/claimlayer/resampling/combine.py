"""Distributions put together: segments added with their dependence, models blended, and means shifted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.errors import InputError
from claimlayer.resampling.analytic import Analytic
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.ranges_section import DependenceSection


def correlation_matrix(dependence: DependenceSection, count: int) -> Floats:
    given = dependence.correlation or 0.0
    if isinstance(given, tuple) and ({len(given)} | set(map(len, given))) != {count}:
        raise InputError(f"dependence.correlation must have a row and a column for each of the {count} segments.")
    matrix = np.array(given) if isinstance(given, tuple) else np.where(np.eye(count), 1.0, given)
    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any() or np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise InputError(
            "dependence.correlation is not a possible correlation matrix: symmetric, with a unit diagonal and no "
            "negative eigenvalue."
        )
    return matrix


def resorted(
    parts: Sequence[Distribution], dependence: DependenceSection, rng: np.random.Generator
) -> list[Distribution]:
    """Each segment's replicates put in the order of a copula's ranks. No segment's own figures change."""
    if dependence.correlation is None or isinstance(parts[0], Analytic):
        return list(parts)
    # The normal correlation that gives this rank correlation.
    values, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * correlation_matrix(dependence, len(parts))))
    scores = (vectors * np.sqrt(values.clip(min=0))) @ rng.standard_normal((len(parts), parts[0].draws.shape[1]))
    if dependence.method == "t":
        scores /= np.sqrt(rng.chisquare(dependence.degrees_of_freedom, scores.shape[1]) + 1e-300)
    orders = (np.argsort(part.totalled[-1], kind="stable")[ranks(own)] for part, own in zip(parts, scores, strict=True))
    return [
        replace(part, draws=part.draws[:, order], parts={name: own[:, order] for name, own in part.parts.items()})
        for part, order in zip(parts, orders, strict=True)
    ]


def ranks(values: Floats) -> Ints:
    return np.argsort(np.argsort(values, kind="stable"))


def added(parts: Sequence[Distribution], dependence: DependenceSection) -> Distribution:
    estimate = np.sum([part.estimate for part in parts], axis=0)
    if isinstance(parts[0], Analytic):
        errors = np.array([part.moments()[1] for part in parts])
        variance = (errors * (correlation_matrix(dependence, len(parts)) @ errors)).sum(axis=0)
        return Analytic.of(estimate, np.sqrt(variance.clip(min=0)), [])
    if dependence.method == "synchronised" and len({part.residual_cells for part in parts}) > 1:
        raise InputError("synchronised segments must have residuals in the same cells. Use a normal or t copula.")
    errors_of = {name: np.sum([part.parts[name] for part in parts], axis=0) for name in parts[0].parts}
    return Distribution(
        np.sum([part.draws for part in parts], axis=0), estimate, sum(part.fallbacks for part in parts), parts=errors_of
    )


def blended(parts: Sequence[Distribution], weights: Floats, rng: np.random.Generator) -> Distribution:
    """`weights` is models x origins. Each model gives that share of the replicates, the same ones in each origin."""
    if any(isinstance(part, Analytic) for part in parts):
        raise InputError("an analytic method has no replicates to blend.")
    count = parts[0].draws.shape[1]
    chosen = ((rng.permutation(count) + 0.5) / count > weights.cumsum(axis=0)[:-1, :, None]).sum(axis=0)
    draws = np.take_along_axis(np.array([part.draws for part in parts]), chosen[None], axis=0)[0]
    return Distribution(
        draws, (weights * [part.estimate for part in parts]).sum(axis=0), max(part.fallbacks for part in parts)
    )


def shifted(source: Distribution, means: Floats, kind: str) -> Distribution:
    """Additive keeps each origin's standard deviation, and multiplicative its coefficient of variation."""
    own = source.moments()[0][:-1]
    if isinstance(source, Analytic):
        raise InputError("an analytic method has no replicates to shift.")
    if kind == "additive":
        return Distribution(source.draws + (means - own)[:, None], means, source.fallbacks)
    if ((own * means <= 0) & (means != 0)).any():
        raise InputError("a multiplicative shift needs each origin's mean and its target to have the same sign.")
    return Distribution(source.draws * ratio(means, own)[:, None], means, source.fallbacks)


def shifted_together(sources: Sequence[Distribution], targets: Floats, kind: str) -> list[Distribution]:
    """Segments' ranges moved so that their means add up to `targets`, by origin; NaN leaves an origin as it is.

    Each segment takes a part of the move in proportion to the size of its own mean.
    """
    means = np.array([source.moments()[0][:-1] for source in sources])
    shares = ratio(np.abs(means), np.abs(means).sum(axis=0), 1 / len(sources))
    moved = means + shares * np.nan_to_num(targets - means.sum(axis=0))
    return [shifted(source, new_means, kind) for source, new_means in zip(sources, moved, strict=True)]
