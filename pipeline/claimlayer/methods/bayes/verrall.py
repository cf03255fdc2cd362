"""Verrall's chain ladders with expert opinion. Their priors are conjugate, so the draws are exact.

In the negative binomial model an increment has mean (link - 1) C and variance scale x link x (link - 1) C. Then
link - 1 is beta-prime, both before and after the data. The scale is the ODP's, and is taken as known.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.process import draw_process
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.expected_losses import prior_ultimates
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.link_variances import link_variances
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.study.ranges_section import FactorPriorSection

# A triangle that the chain ladder fits exactly has no variance, and a certain prior has no CV. These take the place
# of such zeros, so that the same formulas give the limit.
_TINY_VARIANCE = 1e-300
_TINY_SCALE = 1e-12
_TINY_CV = 1e-9


@dataclass(frozen=True)
class _LinkGroup:
    """Origins that share one link, with their losses before it and their increments through it."""

    origins: Mask
    before: float
    increment: float
    prior: FactorPriorSection | None


@dataclass(frozen=True)
class Verrall:
    """A chain ladder whose links have priors.

    priors: the opinions about links. A link with none has a vague prior, and so follows the chain ladder.
    scale: the ODP's scale parameter, for the negative binomial model. None chooses the normal variant, which has
        Mack's variances and allows negative increments.
    """

    ladder: Ladder
    priors: Sequence[FactorPriorSection]
    scale: float | None

    def _groups(self, link: int) -> Iterator[_LinkGroup]:
        """Split the origins by the prior that they take for a link.

        Priors that name their origins choose first. A prior for all origins, or failing that no prior, takes the rest.
        """
        triangle = self.ladder.triangle
        usable = self.ladder.usable[:, link]
        before = triangle.as_replicate[:, link, 0] * usable
        after = triangle.as_replicate[:, link + 1, 0] * usable
        priors = [prior for prior in self.priors if prior.age == triangle.grid.ages[link + 1]]
        for_some = [prior for prior in priors if prior.origins]
        for_all = [prior for prior in priors if not prior.origins]
        remaining = np.ones(len(before), bool)
        for prior in [*for_some, *for_all, None]:
            origins = remaining
            if prior and prior.origins:
                origins = remaining & np.isin(triangle.grid.origins, prior.origins)
            remaining = remaining & ~origins
            if origins.any():
                yield _LinkGroup(origins, before[origins].sum(), (after - before)[origins].sum(), prior)

    def links(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Draw the links from their posterior. Returns origins x links x replicates, and the means, origins x links."""
        triangle = self.ladder.triangle
        selected = self.ladder.model.factors
        draw_posterior = self._normal if self.scale is None else self._beta_prime
        drawn = np.ones((*self.ladder.usable.shape, count))
        means = np.ones(self.ladder.usable.shape)
        for link in range(drawn.shape[1]):
            age = triangle.grid.ages[link + 1]
            for group in self._groups(link):
                has_prior_mean = group.prior is not None and group.prior.mean is not None
                if age in selected:
                    drawn[group.origins, link] = means[group.origins, link] = selected[age]
                    if group.before > 0:  # a typed factor moves the link, and does not make it better known
                        posterior, mean = draw_posterior(group, link, rng, count)
                        drawn[group.origins, link] += posterior - mean
                elif group.before > 0 or has_prior_mean:
                    drawn[group.origins, link], means[group.origins, link] = draw_posterior(group, link, rng, count)
                elif self.ladder.factors[link] != 1 and triangle.future[group.origins, link + 1].any():
                    raise InputError(f"some origins have neither losses nor a prior for their link to {age} months.")
        return drawn, means

    def _normal(self, group: _LinkGroup, link: int, rng: np.random.Generator, count: int) -> tuple[Floats, float]:
        """Draw a group's link from its normal posterior. Returns the draws and their mean.

        With Mack's variance v, a prior of standard deviation sd is worth losses of v / sd^2 that developed by its mean.
        """
        variance = max(float(link_variances(self.ladder)[link]), _TINY_VARIANCE)
        prior_losses = prior_increment = 0.0
        if group.prior and group.prior.mean and group.prior.sd:
            prior_losses = variance / group.prior.sd**2
            prior_increment = prior_losses * (group.prior.mean - 1)
        losses = group.before + prior_losses
        mean = 1 + (group.increment + prior_increment) / losses
        return rng.normal(mean, np.sqrt(variance / abs(losses)), count), mean

    def _beta_prime(self, group: _LinkGroup, link: int, rng: np.random.Generator, count: int) -> tuple[Floats, float]:
        """Draw a group's link from its beta-prime posterior. Returns the draws and their mean.

        link - 1 is gamma(a) / gamma(b), with mean a / (b - 1). The prior's shapes a and b match its mean and sd, or
        are 0 and 1 if it is vague. The data adds increment / scale to a, and losses before / scale to b.
        """
        scale = self.scale or _TINY_SCALE
        shape_a, shape_b = 0.0, 1.0
        if group.prior and group.prior.mean and group.prior.sd:
            shape_b = 2 + (group.prior.mean - 1) * group.prior.mean / group.prior.sd**2
            shape_a = (group.prior.mean - 1) * (shape_b - 1)
        if min(shape_a, group.increment, group.before) < 0 or shape_b < 1:
            age = self.ladder.triangle.grid.ages[link + 1]
            raise InputError(
                f"the link to {age} months is below 1, which the negative binomial cannot be. Use verrall_normal."
            )
        shape_a += group.increment / scale
        shape_b += group.before / scale
        drawn = 1 + rng.standard_gamma(shape_a, count) / rng.standard_gamma(shape_b, count)
        return drawn, 1 + shape_a / (shape_b - 1)

    def future(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Simulate whole origins' future increments. Returns origins x ages x replicates, and their means.

        The means are worked out alongside, as one more replicate that has the mean links and no process error.
        """
        triangle = self.ladder.triangle
        links = np.dstack(self.links(rng, count))
        losses = np.tile(triangle.latest[:, None], count + 1)
        increments = np.zeros((*triangle.future.shape, count + 1))
        variances = link_variances(self.ladder) if self.scale is None else np.zeros(links.shape[1])
        for link, variance in enumerate(variances):
            factors = links[:, link]
            mean = (factors - 1) * losses
            if self.scale is None:
                drawn = rng.normal(mean, np.sqrt(variance * np.abs(losses)))
            else:
                drawn = draw_process(rng, mean, self.scale * factors, "gamma")
            drawn[:, -1] = mean[:, -1]
            increments[:, link + 1] = drawn * triangle.future[:, link + 1, None]
            losses += increments[:, link + 1]
        return increments[:, :, :-1], increments[:, :, -1]


def bornhuetter_ferguson(model: Verrall, rng: np.random.Generator, count: int) -> tuple[Projection, Projection, Floats]:
    """Simulate Verrall's Bayesian Bornhuetter-Ferguson method.

    Returns whole origins' drawn increments, their means at the mean pattern, and each origin's credibility.

    An origin's ultimate has a gamma prior, whose mean U comes from model.loss_ratio and whose shape is
    a = 1 / model.loss_ratio_cv^2. Given the share p that has developed and the latest losses C, its posterior is gamma
    with shape a + C / scale and mean Z C / p + (1 - Z) U, where the credibility is Z = p U / (a scale + p U).
    """
    triangle = model.ladder.triangle
    scale = model.scale or _TINY_SCALE
    prior_ultimate = prior_ultimates(model.ladder)[:, None]
    prior_shape = max(model.ladder.model.loss_ratio_cv, _TINY_CV) ** -2
    latest = triangle.latest.clip(min=0)[:, None]

    # Each array has one more replicate than `count`. The last is the mean, with no random error.
    developed = _developed_shares(model, rng, count)
    developed_to_date = triangle.latest_in(developed)
    expected_to_date = developed_to_date * prior_ultimate
    credibility = ratio(expected_to_date, prior_shape * scale + expected_to_date)
    mean_ultimate = credibility * ratio(latest, developed_to_date) + (1 - credibility) * prior_ultimate
    posterior_shape = prior_shape + latest / scale
    ultimate = mean_ultimate * rng.standard_gamma(posterior_shape, mean_ultimate.shape) / posterior_shape
    ultimate[:, -1] = mean_ultimate[:, -1]
    mean_increments = ultimate[:, None] * np.diff(developed, axis=1, prepend=0.0)
    future = mean_increments * triangle.future_and_tail[:, :, None]
    future[:, :, :-1] = draw_process(rng, future[:, :, :-1], scale, "gamma")

    def projection(replicates: slice) -> Projection:
        return Projection(
            triangle.latest[:, None],
            future[:, :, replicates],
            np.zeros(1, bool),
            expected_latest=(ultimate * developed_to_date)[:, replicates],
            expected_step=triangle.latest_in(mean_increments)[:, replicates],
        )

    return projection(slice(-1)), projection(slice(-1, None)), credibility[:, -1]


def _developed_shares(model: Verrall, rng: np.random.Generator, count: int) -> Floats:
    """Draw the share of the ultimate that has developed by each age, and last, after the tail, 1.

    The shape is origins x (ages + 1) x (count + 1), in which the last replicate has the mean links.
    """
    tail = model.ladder.factors[-1]
    links = np.dstack(model.links(rng, count))
    to_ultimate = np.cumprod(links[:, ::-1], axis=1)[:, ::-1] * tail
    last_age_and_beyond = np.tile([[[tail], [1.0]]], (len(links), 1, count + 1))
    developed = 1 / np.concatenate([to_ultimate, last_age_and_beyond], axis=1)
    developed[:, :-1] *= model.ladder.has_begun[:, None]
    return np.asarray(developed)
