"""The layers' process error: how far the actual claims' future may fall from its mean, even if the model is right.

Claims are independent here, so each origin's variance and third moment are sums over its claims. They are worked
out once, and each replicate draws from the shifted gamma that has them. There are two sorts of claim:

- One with losses takes a random step in each layer, under the variance law.
- One that has yet to start, being nil or unreported, will cost a random amount. For a Poisson number of such claims
  with an expected total m, the variance is m E[U^2] / E[U], and the third moment m E[U^3] / E[U].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.layers.variance import VarianceLaw
from claimlayer.methods.process import Moments
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio

_FULL_CREDIT = 20  # claims; an age with fewer late starters borrows their size from the other ages


class ProcessError(NamedTuple):
    reported: Moments
    unreported: Moments


def last_ages(horizon: Mask) -> Ints:
    """By origin, the last age that counts. The age after the last is the tail."""
    return np.asarray(horizon.sum(axis=1) - 1)


def process_error(model: Layered, law: VarianceLaw, unreported: Floats, horizon: Mask) -> ProcessError:
    """`model` has the indicator. `unreported` is the expected amount by origin, within the horizon."""
    paths = model.origin_paths() * horizon[:, :, None]
    of_losses, of_nil_claims = paths[:, :, 0], np.abs(paths[:, :, 1].sum(axis=1))
    cells, holdings = model.cells.projected, model.collapsed.sums.holdings
    n_nil_claims = np.bincount(cells.origin[cells.nil], holdings.nil_claims[:, 0, 0], len(horizon))
    per_unit = _starters_per_unit(model, last_ages(horizon))
    # A known number of nil claims varies less than a Poisson number of unreported ones.
    nil_variance = np.maximum(of_nil_claims * per_unit.variance - ratio(of_nil_claims**2, n_nil_claims), 0.0)
    return ProcessError(
        _of_claims_with_losses(model, law, of_losses, horizon) + Moments(nil_variance, of_nil_claims * per_unit.third),
        Moments(np.abs(unreported) * per_unit.variance, np.abs(unreported) * per_unit.third),
    )


def _of_claims_with_losses(model: Layered, law: VarianceLaw, future: Floats, horizon: Mask) -> Moments:
    """Each layer adds its own noise, and multiplies what came before by the origin's link. The tail adds none."""
    powers = np.array([law.power, 1.5 * law.power, 2.0])
    size_sums = np.zeros((len(powers), len(future)))  # by origin, of the claims' sizes to each of those powers
    for block in model.segment.blocks or ():
        size = np.abs(block.losses(model.segment.basis)[:, -1])
        size_sums[:, block.origin] += (size[size > 0, None] ** powers).sum(axis=0)
    variance, third = np.zeros((2, len(future)))
    losses = model.collapsed.triangle.latest.copy()
    for layer, (scale, skew) in enumerate(zip([*law.scale, 0.0], [*law.skew, 0.0], strict=True)):
        for_variance, for_third, squares = size_sums
        is_moving = horizon[:, layer + 1] & (model.segment.grid.reached <= layer + 1)
        link = 1 + ratio(future[:, layer + 1], losses)
        # E|C|^p exceeds |E C|^p as a lognormal's does, which is exact for p = 0, 1 and 2.
        convexity = (1 + ratio(variance, squares)) ** (law.power * (law.power - 1) / 2)
        variance = link**2 * variance + is_moving * scale * for_variance * convexity
        third = link**3 * third + is_moving * skew * for_third
        size_sums *= np.abs(link) ** powers[:, None]
        losses += future[:, layer + 1]
    return Moments(variance, third)


def _starters_per_unit(model: Layered, last_age: Ints) -> Moments:
    """By origin, E[U^2] / E|U| and E[U^3] / E|U|, for the losses U by the last age of a claim that has yet to start.

    They come from the past claims that started at least as late, at the origin's own prices.
    """
    grid, segment = model.segment.grid, model.segment
    trend = model.fits[0].trend[0] if model.fits else 0.0
    prices = np.exp(trend * np.arange(grid.n_origins) * grid.calendar.origin_months / 12)
    ages = np.unique(last_age)
    by_start = np.zeros((4, grid.n_ages + 1, len(ages)))  # the count, |U|, U^2 and U^3, by starting age and last age
    for block in segment.blocks or ():
        losses = block.losses(segment.basis)
        start = (losses != 0).argmax(axis=1)
        is_late = start > grid.observed[block.origin].argmax()
        if is_late.any():
            is_known = ages < losses.shape[1]
            at_ages = np.hstack([losses[:, ages[is_known]], model.claim_paths(block, ages[~is_known])])
            sizes = at_ages[is_late] / prices[block.origin]
            for total, values in zip(by_start, (sizes != 0, np.abs(sizes), sizes**2, sizes**3), strict=True):
                np.add.at(total, start[is_late], values)
    from_age_on = by_start[:, ::-1].cumsum(axis=1)[:, ::-1]
    column = np.searchsorted(ages, last_age)
    as_late, at_any_age = from_age_on[:, grid.reached, column], from_age_on[:, 0, column]
    _, first, second, third = as_late + _FULL_CREDIT * ratio(at_any_age, at_any_age[0])
    return Moments(ratio(second, first) * prices, ratio(third, first) * prices**2)
