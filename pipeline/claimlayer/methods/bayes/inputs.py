"""A triangle and its priors as the arrays that Meyers' models are sampled on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.numerics.arrays import Floats, Ints, Mask
from claimlayer.study.ranges_section import BayesSection

INCREMENTAL = ("cit", "lit")  # the models of increments; the others are models of losses to date
_MOST_CELLS = 1_000  # the densities use matrices of cells x cells, so a larger triangle would be too slow to sample

# The most that one age adds to the variance of the logs, unless the study says otherwise.
_CUMULATIVE_VARIANCE_STEP = 1.0
_INCREMENTAL_VARIANCE_STEP = 0.1
_FIRST_INCREMENT_STEPS = 5  # the first age's variance is where increments start from, so its prior is this much wider


class FittedCells(NamedTuple):
    """The cells that a model is fitted to, and its priors. It is a tuple of arrays so that JAX can take it whole.

    The linear parameters are the log loss ratio logelr, then alpha by origin, and then beta by age.
    """

    origin: Ints  # by cell
    age: Ints  # by cell
    losses: Floats  # by cell: logs of losses to date; or increments, in units of the mean premium
    log_premium: Floats  # by cell
    levels: Floats  # cells x linear parameters: the design's columns for logelr and alpha, and zeros for beta
    pattern: Floats  # the same, with the columns for beta and zeros for the others
    lag: Ints  # cells x cells: origins back along an unbroken column, and -1 elsewhere
    prior_mean: Floats  # by linear parameter
    prior_precision: Floats  # by linear parameter
    gamma: Floats  # its prior's mean and sd
    tau: Floats  # its prior's mean and sd
    rho: Floats  # its beta prior's two shapes
    variance_step: Floats  # by age: the most that each can add to the variance
    falling: Ints  # the linear parameters that must each be below the one before, in order


class MeyersInputs(NamedTuple):
    """The cells to sample on, and what is needed to turn the draws back into losses."""

    cells: FittedCells
    fitted: Mask  # origins x ages: the cells that are observed and not excluded
    log_premium: Floats  # by origin, in units
    unit: float  # the amount of money that counts as 1
    warnings: list[str]


def linear_design(origin: Ints, age: Ints, shape: tuple[int, int], *, incremental: bool) -> tuple[Floats, Floats]:
    """Build the design of logelr + alpha[origin] + beta[age] in two parts that add up: the levels and the pattern.

    They are kept apart because the changing settlement rate scales only the pattern. Each has the shape of `origin`,
    with a last axis of linear parameters. So that the parameters are identified, alpha is 0 for the first origin,
    and beta is 0 for the last age, or with increments for the first.
    """
    n_origins, n_ages = shape
    base_age = 0 if incremental else -1
    by_origin = np.eye(n_origins)[origin][..., 1:]
    by_age = np.delete(np.eye(n_ages)[age], base_age, axis=-1)
    intercept_and_origin = np.concatenate([np.ones((*origin.shape, 1)), by_origin], axis=-1)
    levels = np.concatenate([intercept_and_origin, np.zeros_like(by_age)], axis=-1)
    pattern = np.concatenate([np.zeros_like(intercept_and_origin), by_age], axis=-1)
    return levels, pattern


def prepare(model: str, ladder: Ladder, priors: BayesSection) -> MeyersInputs:
    """Turn a chain ladder's triangle and the study's priors into the inputs of one of Meyers' models."""
    triangle = ladder.triangle
    incremental = model in INCREMENTAL
    values = triangle.increments if incremental else triangle.cumulative
    fitted = ~np.isnan(values) & ~triangle.left_out(ladder.model)
    n_origins, n_ages = values.shape
    if not n_origins + n_ages <= fitted.sum() <= _MOST_CELLS or not (values[fitted] > 0).any():
        raise InputError(f"it needs some positive losses, and from {n_origins + n_ages} to {_MOST_CELLS:,} cells.")
    premium, warnings = _premium(ladder)
    if incremental:
        unit = float(premium.mean())
        losses = values[fitted] / unit
    else:
        unit = 1.0
        losses, floor_warnings = _floored_logs(values[fitted])
        warnings += floor_warnings
    log_premium = np.log(premium / unit)
    origin, age = np.nonzero(fitted)
    levels, pattern = linear_design(origin, age, (n_origins, n_ages), incremental=incremental)
    prior_sds = np.repeat([priors.logelr[1], priors.alpha_sd, priors.beta_sd], [1, n_origins - 1, n_ages - 1])
    falling_from = priors.falling_from if incremental else None
    prior_mean = np.zeros(len(prior_sds))
    prior_mean[0] = priors.logelr[0]
    cells = FittedCells(
        origin=origin,
        age=age,
        losses=losses,
        log_premium=log_premium[origin],
        levels=levels,
        pattern=pattern,
        lag=_lags(fitted),
        prior_mean=prior_mean,
        prior_precision=prior_sds**-2.0,
        gamma=np.array(priors.gamma),
        tau=np.array(priors.tau),
        rho=np.array(priors.rho),
        variance_step=_variance_steps(priors, n_ages, incremental=incremental),
        falling=n_origins + np.flatnonzero(np.array(triangle.grid.ages[1:]) > (falling_from or np.inf)),
    )
    return MeyersInputs(cells, fitted, log_premium, unit, warnings)


def _floored_logs(losses: Floats) -> tuple[Floats, list[str]]:
    """Take logs of losses to date, with a warning if any had to be raised to a floor first.

    The floor is 1, or a hundredth of the median if that is less, so that it is small in any unit of money.
    """
    floor = min(1.0, float(np.median(losses[losses > 0])) / 100)
    warnings = []
    if (losses < floor).any():
        warnings.append(f"losses to date below {floor:g} count as {floor:g}, since the model takes logs.")
    return np.log(losses.clip(min=floor)), warnings


def _lags(fitted: Mask) -> Ints:
    """Count the origins from each fitted cell back to each one above it in its column, as cells x cells.

    An error carries down a column only until a cell that is not fitted. Pairs that it does not join get -1.
    """
    origin, age = np.nonzero(fitted)
    gaps_above = (~fitted).cumsum(axis=0)[fitted]
    is_unbroken = np.equal.outer(age, age) & np.equal.outer(gaps_above, gaps_above)
    return np.where(is_unbroken & np.greater_equal.outer(origin, origin), np.subtract.outer(origin, origin), -1)


def _variance_steps(priors: BayesSection, n_ages: int, *, incremental: bool) -> Floats:
    """Give the upper end of the uniform prior on each age's step in variance."""
    if not incremental:
        return np.full(n_ages, priors.variance_step or _CUMULATIVE_VARIANCE_STEP)
    steps = np.full(n_ages, priors.variance_step or _INCREMENTAL_VARIANCE_STEP)
    steps[0] *= _FIRST_INCREMENT_STEPS
    return steps


def _premium(ladder: Ladder) -> tuple[Floats, list[str]]:
    """Give each origin's premium, or a substitute and a warning if any origin has none.

    Premium only centres a wide prior on each origin's level, so the substitute changes little.
    """
    triangle = ladder.triangle
    premium = triangle.segment.premium
    if premium is not None and (premium > 0).all():
        return premium, []
    largest_losses = np.full(len(triangle.latest), np.nanmax(np.abs(triangle.cumulative)))
    return largest_losses, ["some origin has no premium, so the largest losses to date stand in for every origin's."]
