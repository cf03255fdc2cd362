"""Expected losses, Bornhuetter-Ferguson, Benktander and Cape Cod: a pattern, applied to expected losses.

An origin's reserve is its expected ultimate times the share that the pattern has still to develop. Unlike the chain
ladder's, it does not grow with the origin's own losses to date.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from claimlayer.book.stacks import refuse
from claimlayer.errors import InputError, listing
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import EXPOSURE, LADDER_KEYS, PRIOR_KEYS, keys_of
from claimlayer.methods.triangles.credibility import Credibility, Evidence
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.numerics.frames import Rows, Table


def prior_ultimates(ladder: Ladder) -> Floats:
    """By origin: premium x loss ratio. An origin with nothing left to develop needs neither."""
    triangle, given = ladder.triangle, ladder.model.loss_ratio
    if given is None:
        raise InputError("it needs model.loss_ratio, the expected losses for each unit of premium.")
    premium = ladder.premium(needed=_is_developing(ladder))
    if not isinstance(given, dict):
        return premium * given
    ratios = triangle.segment.shared(np.array([given.get(origin, np.nan) for origin in triangle.grid.origins]))
    lacking = np.isnan(ratios) & _is_developing(ladder) & (premium > 0)
    refuse(
        triangle.segment.names,
        lacking.any(axis=0),
        lambda at: (
            f"model.loss_ratio has no figure for origins {listing(triangle.origins_where(lacking[at]))}, which "
            "are still developing."
        ),
    )
    return np.asarray(premium * np.nan_to_num(ratios))


def _is_developing(ladder: Ladder) -> Mask:
    """The origins with an age, a tail or the rest of a short period still ahead."""
    triangle = ladder.triangle
    has_tail = (ladder.factors[-1] != 1) | (ladder.model.tail_sd > 0)
    return np.asarray(triangle.future[:, -1] | (triangle.rest_shares > 0) | has_tail)


def warn_of_unwritten_origins(triangle: Triangle) -> list[str]:
    """The warning of a method that expects losses in proportion to premium."""
    return triangle.of_origins(
        triangle.is_unwritten, "Origins {} have no premium, so no more losses are expected of them."
    )


class _ExpectedLosses(TriangleMethod):
    takes_stacks = True

    @abstractmethod
    def _expected_ultimates(self, latest: Floats, reached: Floats, shocks: AssumptionShocks | None) -> Floats:
        """Origins x replicates, given each origin's losses to date and the share of the pattern that it has reached."""

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        triangle = self.triangle
        links, is_degenerate = self.ladder.links(cumulative, shocks)
        developed = self.ladder.developed(links)
        pattern = np.diff(developed, axis=0, prepend=0.0)
        is_seen, latest_ages = (triangle.latest_age >= 0)[..., None], triangle.latest_cells[1:]
        latest, reached = triangle.latest_in(cumulative), developed[latest_ages] * is_seen
        expected = self._expected_ultimates(latest, reached, shocks)
        return Projection(
            latest,
            expected[:, None] * pattern * triangle.future_and_tail[..., None],
            is_degenerate,
            expected_latest=expected * reached,
            expected_step=expected * pattern[latest_ages] * is_seen,
        )

    def warnings(self) -> list[str]:
        return [*self.ladder.warnings(), *warn_of_unwritten_origins(self.triangle)]


class BornhuetterFerguson(_ExpectedLosses):
    """The expected ultimate is premium times the study's loss ratio."""

    title = "Bornhuetter-Ferguson"
    honours = LADDER_KEYS | PRIOR_KEYS | keys_of("model", "loss_ratio") | EXPOSURE
    ultimate_in_workbook = "{latest}+{prior}*({share}-1/{factor})"

    def _expected_ultimates(self, latest: Floats, reached: Floats, shocks: AssumptionShocks | None) -> Floats:
        """In a replicate, one lognormal factor with mean 1 moves every origin's prior, so their errors add up."""
        prior = prior_ultimates(self.ladder)[..., None]
        if shocks is None:
            return prior
        log_sd = np.sqrt(np.log1p(self.model.loss_ratio_cv**2))
        return np.asarray(prior * np.exp(log_sd * shocks.loss_ratio - log_sd**2 / 2))


class Benktander(BornhuetterFerguson):
    """Bornhuetter-Ferguson again, with the ultimate that it gave as the prior. Each round leans more on the losses."""

    title = "Benktander"
    honours = BornhuetterFerguson.honours | keys_of("model", "iterations")
    ultimate_in_workbook = (
        "{latest}+({latest}*{factor}+({prior}-{latest}*{factor})*IF({iterations}=1,1,(1-1/{factor})^({iterations}-1)))"
        "*({share}-1/{factor})"
    )

    def _expected_ultimates(self, latest: Floats, reached: Floats, shocks: AssumptionShocks | None) -> Floats:
        expected = super()._expected_ultimates(latest, reached, shocks)
        for _ in range(self.model.iterations - 1):
            expected = latest + (1 - reached) * expected
        return expected


class ExpectedLosses(BornhuetterFerguson):
    """The ultimate is the prior itself, whatever has happened so far. The pattern only times what is left."""

    title = "Expected losses"
    ultimate_in_workbook = "{prior}*{share}"

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        triangle, patterned = self.triangle, super().project(cumulative, shocks)
        prior = self._expected_ultimates(patterned.latest, patterned.latest, shocks)
        left = (prior - triangle.latest[..., None]) * self._has_prior[..., None]
        steps = patterned.future.clip(min=0)
        timing = ratio(steps, steps.sum(axis=1, keepdims=True), triangle.next_cell[..., None])
        return Projection(patterned.latest, left[:, None] * timing, patterned.fallbacks)

    @property
    def _has_prior(self) -> Mask:
        return np.asarray(prior_ultimates(self.ladder) > 0)

    def warnings(self) -> list[str]:
        text = "expected_losses: origins {} have no prior, and keep their losses to date."
        return super().warnings() + self.triangle.of_origins(~self._has_prior & self.triangle.has_losses, text)


class CapeCod(_ExpectedLosses):
    """The loss ratio is the triangle's own: all losses to date, over the premium that the pattern has used up.

    As in Gluck (1997), each origin's losses are first trended to the origin in hand, and count for less the further
    away they are.
    """

    title = "Cape Cod"
    honours = LADDER_KEYS | PRIOR_KEYS | EXPOSURE | keys_of("model", "loss_trend", "decay")
    ultimate_in_workbook = "{latest}+{premium}*{own_loss_ratio}*({share}-1/{factor})"

    def _expected_ultimates(self, latest: Floats, reached: Floats, shocks: AssumptionShocks | None) -> Floats:
        return np.asarray(self._premium[..., None] * self.loss_ratios(latest, reached))

    @cached_property
    def _premium(self) -> Floats:
        return self.ladder.premium(needed=_is_developing(self.ladder))

    @property
    def _counted_share(self) -> Floats:
        """By origin: how far its losses count toward the loss ratio."""
        return ~self._lacks_premium

    def loss_ratios(self, latest: Floats, reached: Floats) -> Floats:
        """Origins x replicates, from each origin's losses to date and the share of the pattern that it has reached."""
        used_premium, places = self._premium[..., None] * reached, np.arange(len(latest))
        periods_after = places[:, None] - places
        weights = self.model.decay ** np.abs(periods_after)
        trend = (1 + self.model.loss_trend) ** (periods_after * self.triangle.grid.calendar.origin_months / 12)
        losses = np.tensordot(weights * trend, latest * self._counted_share[..., None], 1)
        own = ratio(losses, np.tensordot(weights, used_premium, 1))
        if self.credibility is None:
            return own
        # The pool's loss ratio is for the average origin, and is trended from there.
        prior = self.credibility.prior[..., None] * ratio(
            np.tensordot(trend, used_premium, 1), used_premium.sum(axis=0), 1.0
        )
        return np.asarray(prior + self.credibility.weight[..., None] * (own - prior))

    def loss_ratio_evidence(self) -> Evidence:
        """What the triangle says of its loss ratio over all origins: their losses, beside the premium used up."""
        triangle, ladder = self.triangle, self.ladder
        reached = ladder.developed(ladder.factors[..., None])[triangle.latest_cells[1:]][..., 0]
        used_premium = self._premium * reached * (triangle.latest_age >= 0)
        losses = triangle.latest * self._counted_share
        return Evidence.of(used_premium[:, None], losses[:, None], np.ones_like(losses[:, None]))

    @cached_property
    def credibility(self) -> Credibility | None:
        """How far the loss ratio leans on the pool's, if there is a pool."""
        fellows = self.ladder.fellows("loss ratio")
        if fellows is None:
            return None
        return Credibility.of(self.loss_ratio_evidence(), fellows.times(self.ladder.factors[-1]))  # theirs have no tail

    def tables(self) -> Mapping[str, Table]:
        if (leaning := self.credibility) is None:
            return {}
        columns = {"own": leaning.own, "prior": leaning.prior, "weight": leaning.weight, "loss_ratio": leaning.blended}
        return {"cape_cod_credibility": Rows(columns)}

    @property
    def _lacks_premium(self) -> Mask:
        assert self.triangle.segment.premium is not None
        return np.asarray(~(self.triangle.segment.premium > 0) & self.triangle.has_losses)

    def warnings(self) -> list[str]:
        text = "cape_cod: origins {} have losses and no premium, so they are left out of its loss ratio."
        return super().warnings() + self.triangle.of_origins(self._lacks_premium, text)
