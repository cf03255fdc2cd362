"""Process error: how far the actual claims' future may fall from its mean, even if the model is right.

Claims are independent here, so each origin's variance and third moment are sums over its claims. They are worked
out once, and each replicate draws from the shifted gamma that has them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.layers.direct import Direct
from claimlayer.layers.layered import Layered
from claimlayer.resampling.variance import VarianceLaw
from claimlayer.triangles.process import shifted_gamma

_FULL_CREDIT = 20  # claims; an age with fewer late starters borrows their size from the other ages


@dataclass(frozen=True)
class Moments:
    """By origin, about the mean."""

    variance: Floats
    third: Floats

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.variance + other.variance, self.third + other.third)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Origins x replicates, with mean zero."""
        return shifted_gamma(rng, self.variance[:, None], self.third[:, None], (len(self.third), count))


def last_ages(horizon: Mask) -> Ints:
    return np.asarray(horizon.sum(axis=1) - 1)


def process_moments(model: Layered, law: VarianceLaw, unreported: Floats, horizon: Mask) -> dict[str, Moments]:
    """`model` has the indicator. `unreported` is by origin, within the horizon."""
    paths = model.origin_paths() * horizon[:, :, None]
    nil_count = np.bincount(
        model.cells.population.origin[model.cells.population.nil], model.state.nil[:, 0, 0], len(horizon)
    )
    second, third = _starter_sizes(model, last_ages(horizon))
    nil = np.abs(paths[:, :, 1].sum(axis=1))
    # A known number of nil claims varies less than a Poisson number of unreported ones.
    from_nil = Moments(np.maximum(nil * second - ratio(nil**2, nil_count), 0.0), nil * third)
    return {
        "reported": _of_claims_with_losses(model, law, paths[:, :, 0], horizon) + from_nil,
        "unreported": Moments(np.abs(unreported) * second, np.abs(unreported) * third),
    }


def _of_claims_with_losses(model: Layered, law: VarianceLaw, future: Floats, horizon: Mask) -> Moments:
    """Each layer adds its own noise, and multiplies what came before by the origin's link."""
    powers = np.array([law.power, 1.5 * law.power, 2.0])
    sums = np.zeros((3, len(future)))
    for block in model.segment.blocks or ():
        size = np.abs(block.losses(model.segment.basis)[:, -1])
        sums[:, block.origin] += (size[size > 0, None] ** powers).sum(axis=0)
    variance, third = np.zeros((2, len(future)))
    amount = model.triangle.latest.copy()
    for layer, (scale, skew) in enumerate(zip([*law.scale, 0.0], [*law.skew, 0.0], strict=True)):
        moving = horizon[:, layer + 1] & (model.segment.grid.reached <= layer + 1)
        link = 1 + ratio(future[:, layer + 1], amount)
        # E|C|^p exceeds |E C|^p as a lognormal's does, which is exact for p = 0, 1 and 2.
        spread = (1 + ratio(variance, sums[2])) ** (law.power * (law.power - 1) / 2)
        variance, third = (
            link**2 * variance + moving * scale * sums[0] * spread,
            link**3 * third + moving * skew * sums[1],
        )
        sums *= np.abs(link) ** powers[:, None]
        amount += future[:, layer + 1]
    return Moments(variance, third)


def _starter_sizes(model: Layered, last_age: Ints) -> tuple[Floats, Floats]:
    """By origin, E[U^2] / E|U| and E[U^3] / E|U|, for the losses U by the last age of a claim that has yet to start."""
    grid, segment = model.segment.grid, model.segment
    prices = np.exp(
        (model.fits[0].trend[0] if model.fits else 0.0) * np.arange(grid.n_origins) * grid.calendar.origin_months / 12
    )
    ages = np.unique(last_age)
    sums = np.zeros((4, grid.n_ages + 1, len(ages)))  # count, |U|, U^2, U^3 by starting age
    for block in segment.blocks or ():
        losses = block.losses(segment.basis)
        start = (losses != 0).argmax(axis=1)
        is_late = start > grid.observed[block.origin].argmax()
        if is_late.any():
            known = ages < losses.shape[1]
            sizes = (
                np.hstack([losses[:, ages[known]], model.claim_paths(block, ages[~known])])[is_late]
                / prices[block.origin]
            )
            for own, values in zip(sums, (sizes != 0, np.abs(sizes), sizes**2, sizes**3), strict=True):
                np.add.at(own, start[is_late], values)
    later = sums[:, ::-1].cumsum(axis=1)[:, ::-1]
    column = np.searchsorted(ages, last_age)
    own, everyone = later[:, grid.reached, column], later[:, 0, column]
    blended = own + _FULL_CREDIT * ratio(everyone, everyone[0])
    return ratio(blended[2], blended[1]) * prices, ratio(blended[3], blended[1]) * prices**2


def revision_moments(model: Direct, horizon: Mask) -> Moments:
    """For the direct model. A claim's error is the sum of the revisions to its ultimate, one at each later age.

    Past revisions are scaled to each origin by the sizes of the claims' ultimates.
    """
    grid = model.segment.grid
    sums, own = np.zeros((4, grid.n_ages)), np.zeros((2, grid.n_origins))
    for block in model.segment.blocks or ():
        ultimates = np.column_stack([model.expected_at(block, age)[:, -1] for age in range(block.paid.shape[1])])
        size = np.abs(ultimates[:, -1]).mean()
        own[:, block.origin] += len(block) * size ** np.array([2, 3])
        for age in np.flatnonzero(model.ladder.usable[block.origin]):
            revision = np.diff(ultimates[block.report_age <= age, age : age + 2])
            sums[:, age + 1] += (
                (revision**2).sum(),
                (revision**3).sum(),
                len(revision) * size**2,
                len(revision) * size**3,
            )
    ahead = horizon[:, :-1] & model.triangle.future
    future = np.abs(model.point.future[:, :, 0])
    share = ratio((future * horizon).sum(axis=1), future.sum(axis=1))
    return Moments(
        *(ahead @ ratio(sums[place], sums[place + 2]) * own[place] * share ** (place + 2) for place in (0, 1))
    )
