"""A triangle and its priors as the arrays that Meyers' models are sampled on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.errors import InputError
from claimlayer.study.ranges_section import BayesSection
from claimlayer.triangles.ladder import Ladder

INCREMENTAL = ("cit", "lit")
_MOST_CELLS = 1_000


class Cells(NamedTuple):
    """Over the cells that are fitted. The linear parameters are logelr, alpha by origin and beta by age."""

    origin: Ints
    age: Ints
    losses: Floats  # logs of losses to date; or increments, in units of the mean premium
    log_premium: Floats
    levels: Floats  # cells x linear parameters, for logelr and alpha
    pattern: Floats  # the same for beta
    lag: Ints  # cells x cells: origins back along an unbroken column, and -1 elsewhere
    prior_mean: Floats
    prior_precision: Floats
    gamma: Floats
    tau: Floats
    rho: Floats
    variance_step: Floats  # by age: the most that each can add to the variance


class Prepared(NamedTuple):
    cells: Cells
    fitted: Mask
    log_premium: Floats  # by origin, in units
    unit: float
    warnings: list[str]


def linear_design(origin: Ints, age: Ints, shape: tuple[int, int], *, incremental: bool) -> tuple[Floats, Floats]:
    """alpha is 0 for the first origin, and beta for the last age, or with increments the first."""
    by_origin, by_age = (
        np.eye(shape[0])[origin][..., 1:],
        np.delete(np.eye(shape[1])[age], 0 if incremental else -1, axis=-1),
    )
    levels = np.concatenate([np.ones((*origin.shape, 1)), by_origin], axis=-1)
    return np.concatenate([levels, 0 * by_age], axis=-1), np.concatenate([0 * levels, by_age], axis=-1)


def prepare(model: str, ladder: Ladder, priors: BayesSection) -> Prepared:
    triangle, incremental = ladder.triangle, model in INCREMENTAL
    values = triangle.increments if incremental else triangle.cumulative
    fitted = ~np.isnan(values) & ~triangle.named(ladder.model.exclude)
    n_origins, n_ages = values.shape
    if not n_origins + n_ages <= fitted.sum() <= _MOST_CELLS or not (values[fitted] > 0).any():
        raise InputError(f"it needs some positive losses, and from {n_origins + n_ages} to {_MOST_CELLS:,} cells.")
    premium, warnings = _premium(ladder)
    unit, losses = float(premium.mean()) if incremental else 1.0, values[fitted]
    if not incremental:
        floor = min(1.0, float(np.median(losses[losses > 0])) / 100)
        if (losses < floor).any():
            warnings.append(f"losses to date below {floor:g} count as {floor:g}, since the model takes logs.")
        losses = np.log(losses.clip(min=floor))
    origin, age = np.nonzero(fitted)
    breaks = (~fitted).cumsum(axis=0)[fitted]
    is_chained = np.equal.outer(age, age) & np.equal.outer(breaks, breaks) & np.greater_equal.outer(origin, origin)
    sds = np.repeat([priors.logelr[1], priors.alpha_sd, priors.beta_sd], [1, n_origins - 1, n_ages - 1])
    steps = np.full(n_ages, priors.variance_step or (0.1 if incremental else 1.0))
    steps[0] *= 5 if incremental else 1
    cells = Cells(
        origin,
        age,
        losses / unit,
        np.log(premium / unit)[origin],
        *linear_design(origin, age, (n_origins, n_ages), incremental=incremental),
        np.where(is_chained, np.subtract.outer(origin, origin), -1),
        priors.logelr[0] * (np.arange(len(sds)) == 0),
        sds**-2.0,
        np.array(priors.gamma),
        np.array(priors.tau),
        np.array(priors.rho),
        steps,
    )
    return Prepared(cells, fitted, np.log(premium / unit), unit, warnings)


def _premium(ladder: Ladder) -> tuple[Floats, list[str]]:
    """Premium only centres a wide prior on each origin's level, so a stand-in for it changes little."""
    triangle = ladder.triangle
    premium = triangle.segment.premium
    if premium is not None and (premium > 0).all():
        return premium, []
    stand_in = np.full(len(triangle.latest), np.nanmax(np.abs(triangle.cumulative)))
    return stand_in, ["some origin has no premium, so the largest losses to date stand in for every origin's."]
