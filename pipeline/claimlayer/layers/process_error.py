"""Process error: how far the actual claims' future may fall from its mean, even if the model is right.

Claims are independent here, so each origin's variance and third moment are sums over its claims. They are worked
out once, and each replicate draws from the shifted gamma that has them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock
from claimlayer.claim_models.direct import Direct
from claimlayer.layers.layered import Layered
from claimlayer.layers.variance import N_BANDS, VarianceLaw, fit_law, size_bands
from claimlayer.triangles.process import shifted_gamma

_FULL_CREDIT = 20  # claims; an age with fewer late starters borrows their size from the other ages
_LEAST_SIZE = 0.01  # of a typical claim
_LARGEST_SHARE = 0.05  # of an age's claims, the most that are weighted down for their size


@dataclass(frozen=True)
class Moments:
    """By origin, about the mean."""

    variance: Floats
    third: Floats

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.variance + other.variance, self.third + other.third)

    def as_columns(self) -> Floats:
        """Origins x 2, the form in which two fits' origins are joined."""
        return np.column_stack([self.variance, self.third])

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


def revision_moments(model: Direct, history: Direct, horizon: Mask) -> Moments:
    """For the direct model. A claim's error is the sum of the revisions to its ultimate, one at each later age.

    Their variance grows as a power of what the claim has still to pay, so one large claim can outweigh its origin.
    For each age now and each later age, `history` gives the variance for a unit of that power.
    """
    grid = model.segment.grid
    power, per_unit = _revisions_per_unit(history)
    sums = np.zeros((2, grid.n_origins))
    for block in model.segment.blocks or ():
        unpaid = _expected_unpaid(model, block, block.paid.shape[1] - 1)
        sums[:, block.origin] += (unpaid[unpaid > 0, None] ** np.array([power, 1.5 * power])).sum(axis=0)
    ahead = horizon[:, :-1] & model.triangle.future
    future = np.abs(model.point.future[:, :, 0])
    share = ratio((future * horizon).sum(axis=1), future.sum(axis=1))
    second, third = (ahead * per_unit[:, grid.reached - 1]).sum(axis=2) * sums
    return Moments(second * share**2, third * share**3)


def _expected_unpaid(model: Direct, block: ClaimBlock, age: int) -> Floats:
    """Each claim's size at an age: what it was expected to pay later, and never less than its case reserve.

    A claim of which nothing more is expected may still reopen, so each reported one has a small size at least.
    """
    paid = block.paid[:, age]
    size = np.abs(model.expected_at(block, age)[:, -1] - paid)
    if block.incurred is not None:
        size = np.maximum(size, np.abs(block.incurred[:, age] - paid))
    return np.asarray(np.maximum(size, _LEAST_SIZE * model.segment.typical_claim) * (block.report_age <= age))


def _revisions(model: Direct) -> Iterator[tuple[int, Floats, Floats, Mask]]:
    """For each block and age: the age, its reported claims' sizes, their later revisions, and the ages that count."""
    for block in model.segment.blocks or ():
        reached, usable = block.paid.shape[1], model.ladder.usable[block.origin]
        ultimates = np.column_stack([model.expected_at(block, age)[:, -1] for age in range(reached)])
        revisions = np.pad(np.diff(ultimates, axis=1), ((0, 0), (1, len(usable) + 1 - reached)))
        for age in np.flatnonzero(usable).tolist():
            size, counts = _expected_unpaid(model, block, age), np.append(False, usable)
            counts[: age + 1] = False
            yield age, size[size > 0], revisions[size > 0] * counts, counts


def _revisions_per_unit(model: Direct) -> tuple[float, Floats]:
    """The power, and 2 x ages now x later ages: the revisions' second and third moments for a claim of size 1."""
    n_ages, typical = model.segment.grid.n_ages, model.segment.typical_claim
    bands = np.zeros((4, n_ages, N_BANDS))
    for age, size, revisions, _ in _revisions(model):
        band, step = size_bands(size, typical), revisions[:, age + 1]
        bands[:, age] += [np.bincount(band, values, N_BANDS) for values in (None, size, step**2, step**3)]
    sizes = ratio(bands[1], bands[0], 1.0)
    law = fit_law(bands[0], sizes, bands[2], bands[3])
    # All but the very largest claims count in full, so past origins' variance is matched even if the power is not.
    n_larger = bands[0, :, ::-1].cumsum(axis=1)[:, ::-1]
    is_bulk = n_larger >= np.minimum(_FULL_CREDIT, _LARGEST_SHARE * n_larger[:, :1])
    caps = np.where(is_bulk & (bands[0] > 0), sizes, 0.0).max(axis=1)
    moments, units = np.zeros((2, 2, n_ages, n_ages))
    for age, size, revisions, counts in _revisions(model):
        for order, power in enumerate((law.power, 1.5 * law.power)):
            weight = np.minimum(caps[age] / size, 1.0) ** power
            moments[order, age] += weight @ revisions ** (order + 2)
            units[order, age] += (weight @ size**power) * counts
    return law.power, ratio(moments, units)
