"""Diagnostics of a residual bootstrap, and of any simulated range, as tables and warnings."""

from __future__ import annotations

import math

import numpy as np
import scipy

from claimlayer.book.stacks import remarks
from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.numerics.frames import Rows, Table
from claimlayer.ranges.analytic import lognormal_spread
from claimlayer.ranges.distribution import PERCENTILES, Distribution

_OUTLIER_RANGES = 3  # interquartile ranges beyond a quartile
_NOTABLE = 1.5  # how far a figure must stray from the usual order to be warned of


def residual_tables(residuals: Residuals) -> dict[str, Table]:
    """The residuals cell by cell and by group, their tests, and the pattern that the fit implies."""
    grid, cells, has_cell = residuals.triangle.grid, residuals.places, residuals.has_cell
    origin, age = np.nonzero(cells)
    values, fitted = (np.where(has_cell, figures, np.nan) for figures in (residuals.evened, residuals.fitted[cells]))
    in_order = np.sort(values, axis=0)  # with NaN last
    low, high = (_quantile(in_order, residuals.count, share) for share in (0.25, 0.75))
    normal = scipy.special.ndtri(np.where(has_cell, (_ranks(values) + 0.5) / residuals.count, 0.5))
    diagonals, diagonal = np.unique(grid.periods_ahead[cells], return_inverse=True)
    ends = np.array([grid.period_end(ahead) for ahead in diagonals.tolist()], "M8[D]")
    table = {
        "origin": np.array(grid.origins)[origin],
        "age": np.array(grid.ages)[age],
        "period_end": ends[diagonal],
        "actual": residuals.triangle.increments[cells],
        "fitted": fitted,
        "hat": residuals.hat,
        "unscaled": residuals.unscaled,
        "residual": values,
        "normal_quantile": normal,
        "is_outlier": np.abs(values - (low + high) / 2) > (_OUTLIER_RANGES + 0.5) * (high - low),
    }
    shared = residuals.triangle.segment.shared
    groups = {
        "origin": (np.array(grid.origins), shared(origin)),
        "age": (np.array(grid.ages), shared(age)),
        "calendar period": (ends, shared(diagonal)),
        "fitted quarter": (np.arange(1, 5), 4 * _ranks(fitted) // residuals.count * has_cell),
    }
    by_age = residuals.fitted.sum(axis=0)
    pattern = ratio(by_age, by_age.sum(axis=0))
    return {
        "residuals": Rows.where(has_cell, table),
        "residual_groups": _by_group(groups, residuals),
        "residual_tests": _tests(residuals, in_order),
        "implied_pattern": Rows({"age": grid.ages, "incremental": pattern, "developed": pattern.cumsum(axis=0)}),
    }


def _ranks(values: Floats) -> Ints:
    return np.argsort(np.argsort(values, axis=0, kind="stable"), axis=0)


def _quantile(in_order: Floats, count: Ints, share: float) -> Floats:
    """Of the first `count` of some sorted values, interpolated."""
    place = share * (count - 1)
    below = np.floor(place).astype(int)
    low, high = (np.take_along_axis(in_order, row[None], axis=0)[0] for row in (below, np.ceil(place).astype(int)))
    return np.asarray(low + (high - low) * (place - below))


def _mean_and_sd(values: Floats, residuals: Residuals) -> tuple[Floats, Floats]:
    """Over the cells that have residuals. The others hold zeros."""
    mean = values.sum(axis=0) / residuals.count
    squares = (((values - mean) * residuals.has_cell) ** 2).sum(axis=0)
    return mean, np.sqrt(ratio(squares, residuals.count - 1))


def _by_group(groups: dict[str, tuple[Ints, Ints]], residuals: Residuals) -> Rows:
    """Each group's mean and spread, before any hetero adjustment, so that they show which groups to make.

    `groups` has, for each way of grouping, the groups' names and each cell's place among those.
    """
    adjusted, has_cell = residuals.adjusted, residuals.has_cell
    overall_sd = _mean_and_sd(adjusted, residuals)[1]
    parts = []
    for by, (names, group) in groups.items():
        cells = np.broadcast_to(group, adjusted.shape), *np.indices(adjusted.shape)[1:]
        shape = len(names), *adjusted.shape[1:]
        places = np.ravel_multi_index(cells, shape).ravel()

        def summed(values: Floats, places: Ints = places, shape: tuple[int, ...] = shape) -> Floats:
            return np.bincount(places, (values * has_cell).ravel(), math.prod(shape)).reshape(shape)

        count = summed(np.ones_like(adjusted))
        mean = ratio(summed(adjusted), count)
        sd = np.sqrt(ratio(summed((adjusted - mean[cells]) ** 2), (count - 1).clip(min=0), np.nan))
        figures = {"cells": count.astype(np.int64), "mean": mean, "relative_sd": ratio(sd, overall_sd, np.nan)}
        parts.append({"by": np.full(len(names), by), "group": names.astype(str)} | figures)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Rows.where(columns["cells"] > 0, columns)


def _tests(residuals: Residuals, in_order: Floats) -> Rows:
    """Test the residuals for normality. AIC and BIC are Shapland's, of their distance from their normal quantiles."""
    count, parameters = residuals.count, residuals.parameters
    mean, spread = _mean_and_sd(residuals.evened, residuals)
    rank = residuals.triangle.segment.shared(np.arange(len(in_order)))
    is_cell = rank < count
    gaps = np.where(is_cell, in_order - mean, 0.0)
    normal = scipy.special.ndtri(np.where(is_cell, (rank + 0.5) / count, 0.5))
    squares = np.where(spread > 0, ((gaps - spread * normal) ** 2).sum(axis=0) / count, np.nan)

    scores = ratio(gaps, spread)
    terms = (2 * rank + 1) * scipy.special.log_ndtr(scores) + (2 * (count - rank) - 1) * scipy.special.log_ndtr(-scores)
    anderson = (-count - (terms * is_cell).sum(axis=0) / count) * (1 + 0.75 / count + 2.25 / count**2)
    figures = {
        "cells": count,
        "parameters": parameters,
        "scale": residuals.scale,
        "normality_p": np.where(spread > 0, _anderson_darling_p(anderson), np.nan),
        "aic": count * (np.log(2 * np.pi * squares) + 1) + 2 * parameters,
        "bic": count * np.log(squares) + parameters * np.log(count),
    }
    return Rows({name: np.asarray(figure)[None] for name, figure in figures.items()})


def _anderson_darling_p(statistic: Floats) -> Floats:
    """The p-value by D'Agostino and Stephens (1986): exp of a quadratic, with other terms up to each limit."""
    pieces = (
        (0.2, -13.436, 101.14, -223.73),
        (0.34, -8.318, 42.796, -59.938),
        (0.6, 0.9177, -4.279, -1.38),
        (13, 1.2937, -5.709, 0.0186),
    )
    chance = np.zeros_like(statistic)
    for limit, *terms in reversed(pieces):
        value = np.exp(np.polyval(terms[::-1], np.minimum(statistic, limit)))
        chance = np.where(statistic < limit, 1 - value if limit < 0.5 else value, chance)
    return chance


def tail_tables(distribution: Distribution) -> dict[str, Rows]:
    """The total's percentiles and tail values at risk, beside distributions with its mean and standard deviation."""
    if not distribution.has_draws:
        return {}
    total, values = distribution.in_order[-1], distribution.percentiles()[:, -1]
    levels = (np.array(PERCENTILES) / 100).reshape(-1, *[1] * (total.ndim - 1))
    mean, sd = (moment[-1:] for moment in distribution.moments())
    positive_mean = np.where((mean > 0) & (sd > 0), mean, np.nan)  # the other two distributions need that
    spread = lognormal_spread(positive_mean, sd)
    log_mean = np.log(positive_mean) - spread**2 / 2
    shape, scale = ratio(positive_mean, sd, np.nan) ** 2, sd**2 / positive_mean
    tail_risk = {
        "percentile": 100 * levels.ravel(),
        "reserve": values,
        "tail_value_at_risk": np.array([total.mean(axis=-1, where=total >= value[..., None]) for value in values]),
        "normal": mean + sd * scipy.special.ndtri(levels),
        "lognormal": np.exp(log_mean + spread * scipy.special.ndtri(levels)),
        "gamma": scale * scipy.special.gammaincinv(shape, levels),
    }
    parameters = {
        "least": total[None, ..., 0],
        "most": total[None, ..., -1],
        "log_mean": log_mean,
        "log_sd": spread,
        "gamma_shape": shape,
        "gamma_scale": scale,
    }
    return {"tail_risk": Rows(tail_risk), "fitted_distributions": Rows(parameters)}


def unreasonable(distribution: Distribution) -> list[str]:
    """Warn where a bootstrap fails Shapland's checks: by origin, the error should rise and its share should fall."""
    means, errors = distribution.moments()
    total, total_error = means[-1], errors[-1]
    is_open = (means[:-1] > 0) & (errors[:-1] > 0)
    sd, cv = errors[:-1] * is_open, np.where(is_open, ratio(errors[:-1], means[:-1]), np.inf)

    # Each origin's error is held against that of the last open one before it.
    falls = np.zeros(total.shape, bool)
    earlier_sd, last_cv = np.zeros((2, *total.shape))
    for origin, is_counted in enumerate(is_open):
        falls |= is_counted & (earlier_sd > _NOTABLE * sd[origin])
        earlier_sd, last_cv = np.where(is_counted, sd[origin], earlier_sd), np.where(is_counted, cv[origin], last_cv)
    extreme = np.abs(distribution.in_order[-1][..., [0, -1]]).max(axis=-1)
    checks = {
        "the standard error falls sharply from an older origin to a later one.": falls,
        "the total's standard error is below one origin's.": total_error < sd.max(axis=0),
        "the total's coefficient of variation is above one origin's.": (
            ratio(total_error, total) > _NOTABLE * cv.min(axis=0)
        ),
        "the latest origin is far more uncertain than earlier ones; Bornhuetter-Ferguson may suit it.": (
            last_cv > np.maximum(_NOTABLE * cv.min(axis=0), 0.1)
        ),
        "some replicates are over ten times the mean, or as far below zero.": extreme > 10 * total,
    }
    is_checked = (is_open.sum(axis=0) >= 3) & (total > 0)
    return [found for text, fails in checks.items() for found in remarks(distribution.names, is_checked & fails, text)]
