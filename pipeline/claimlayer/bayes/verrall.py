"""Verrall's chain ladders with expert opinion. Their priors are conjugate, so the draws are exact.

In the negative binomial model an increment has mean (link - 1) C and variance scale x link x (link - 1) C. Then
link - 1 is beta-prime, both before and after the data. The scale is the ODP's, and is taken as known.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.errors import InputError
from claimlayer.study.ranges_section import FactorPriorSection
from claimlayer.triangles.expected_losses import prior_ultimates
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.mack import Mack
from claimlayer.triangles.process import draw_process
from claimlayer.triangles.triangle import Projection


@dataclass(frozen=True)
class _Group:
    """Origins that share one link, with their losses before it and their increments through it."""

    origins: Mask
    before: float
    increment: float
    prior: FactorPriorSection | None


@dataclass(frozen=True)
class Verrall:
    """With no `scale` it is the normal variant, which has Mack's variances and allows negative increments."""

    ladder: Ladder
    priors: Sequence[FactorPriorSection]
    scale: float | None

    def _groups(self, link: int) -> Iterator[_Group]:
        triangle = self.ladder.triangle
        before, after = (triangle.as_replicate[:, own, 0] * self.ladder.usable[:, link] for own in (link, link + 1))
        left = np.ones(len(before), bool)
        own_priors = sorted(
            (own for own in self.priors if own.age == triangle.grid.ages[link + 1]), key=lambda own: not own.origins
        )
        for prior in [*own_priors, None]:
            origins = left & (np.isin(triangle.grid.origins, prior.origins) if prior and prior.origins else True)
            left &= ~origins
            if origins.any():
                yield _Group(origins, before[origins].sum(), (after - before)[origins].sum(), prior)

    def links(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Origins x links x replicates from the posterior, and its means, origins x links."""
        triangle = self.ladder.triangle
        drawn, means = np.ones((*self.ladder.usable.shape, count)), np.ones(self.ladder.usable.shape)
        for link in range(drawn.shape[1]):
            for group in self._groups(link):
                age, has_mean = triangle.grid.ages[link + 1], bool(group.prior and group.prior.mean)
                if age in self.ladder.model.factors:
                    drawn[group.origins, link] = means[group.origins, link] = self.ladder.model.factors[age]
                elif group.before > 0 or has_mean:
                    posterior = self._normal if self.scale is None else self._beta_prime
                    drawn[group.origins, link], means[group.origins, link] = posterior(group, link, rng, count)
                elif self.ladder.factors[link] != 1 and triangle.future[group.origins, link + 1].any():
                    raise InputError(f"some origins have neither losses nor a prior for their link to {age} months.")
        return drawn, means

    def _normal(self, group: _Group, link: int, rng: np.random.Generator, count: int) -> tuple[Floats, float]:
        variance = max(float(Mack(self.ladder).variances[link]), 1e-300)
        mean, sd = (group.prior.mean, group.prior.sd) if group.prior else (None, None)
        weight = variance / sd**2 if sd else 0.0
        centre = 1 + (group.increment + weight * ((mean or 1) - 1)) / (group.before + weight)
        return rng.normal(centre, np.sqrt(variance / abs(group.before + weight)), count), centre

    def _beta_prime(self, group: _Group, link: int, rng: np.random.Generator, count: int) -> tuple[Floats, float]:
        top, bottom, scale = 0.0, 1.0, self.scale or 1e-12
        if group.prior and group.prior.mean and group.prior.sd:
            bottom = 2 + (group.prior.mean - 1) * group.prior.mean / group.prior.sd**2
            top = (group.prior.mean - 1) * (bottom - 1)
        if min(top, group.increment, group.before) < 0 or bottom < 1:
            age = self.ladder.triangle.grid.ages[link + 1]
            raise InputError(
                f"the link to {age} months is below 1, which the negative binomial cannot be. Use verrall_normal."
            )
        top, bottom = top + group.increment / scale, bottom + group.before / scale
        return 1 + rng.standard_gamma(top, count) / rng.standard_gamma(bottom, count), 1 + top / (bottom - 1)

    def future(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Origins x ages x replicates of whole origins' increments, and their means."""
        triangle, (links, means) = self.ladder.triangle, self.links(rng, count)
        links = np.concatenate([links, means[:, :, None]], axis=2)
        amount, steps = np.tile(triangle.latest[:, None], count + 1), np.zeros((*triangle.future.shape, count + 1))
        variances = Mack(self.ladder).variances if self.scale is None else np.zeros(links.shape[1])
        for link, variance in enumerate(variances):
            own, moving = links[:, link], triangle.future[:, link + 1, None]
            mean = (own - 1) * amount
            drawn = (
                rng.normal(mean, np.sqrt(variance * np.abs(amount)))
                if self.scale is None
                else draw_process(rng, mean, self.scale * own, "gamma")
            )
            drawn[:, -1] = mean[:, -1]
            steps[:, link + 1] = drawn * moving
            amount += steps[:, link + 1]
        return steps[:, :, :-1], steps[:, :, -1]


def bornhuetter_ferguson(model: Verrall, rng: np.random.Generator, count: int) -> tuple[Projection, Projection, Floats]:
    """Whole origins' drawn increments, their means at the mean pattern, and each origin's credibility.

    An origin's ultimate has a gamma prior with the mean of model.loss_ratio and the CV of model.loss_ratio_cv.
    """
    triangle, settings, scale = model.ladder.triangle, model.ladder.model, model.scale or 1e-12
    prior = prior_ultimates(model.ladder)[:, None]
    links = np.dstack(model.links(rng, count))
    onward = np.cumprod(links[:, ::-1], axis=1)[:, ::-1] * model.ladder.factors[-1]
    developed = 1 / np.concatenate(
        [onward, np.tile([[[model.ladder.factors[-1]], [1.0]]], (len(links), 1, count + 1))], axis=1
    )
    developed[:, :-1] *= model.ladder.has_begun[:, None]
    reached = triangle.latest_in(developed)
    shape = max(settings.loss_ratio_cv, 1e-9) ** -2
    credibility = ratio(reached * prior, shape * scale + reached * prior)
    mean = credibility * ratio(triangle.latest.clip(min=0)[:, None], reached) + (1 - credibility) * prior
    order = shape + triangle.latest.clip(min=0)[:, None] / scale
    ultimate = mean * rng.standard_gamma(order, mean.shape) / order
    ultimate[:, -1] = mean[:, -1]  # the last replicate is the mean
    means = ultimate[:, None] * np.diff(developed, axis=1, prepend=0.0)
    future = means * triangle.future_and_tail[:, :, None]
    future[:, :, :-1] = draw_process(rng, future[:, :, :-1], scale, "gamma")

    def projection(replicates: slice) -> Projection:
        return Projection(
            triangle.latest[:, None],
            future[:, :, replicates],
            np.zeros(1, bool),
            expected_latest=(ultimate * reached)[:, replicates],
            expected_step=triangle.latest_in(means)[:, replicates],
        )

    return projection(slice(-1)), projection(slice(-1, None)), credibility[:, -1]
