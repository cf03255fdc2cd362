"""Bornhuetter-Ferguson and Cape Cod: the chain ladder's pattern, applied to expected losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.errors import InputError, listing
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import AssumptionShocks, Projection, Triangle


def prior_ultimates(ladder: ChainLadder) -> Floats:
    """By origin: premium x loss ratio. An origin with nothing left to develop needs neither."""
    triangle, given = ladder.triangle, ladder.model.loss_ratio
    if given is None:
        raise InputError("it needs model.loss_ratio, the expected losses for each unit of premium.")
    premium = ladder.premium(needed=_is_developing(ladder))
    if not isinstance(given, dict):
        return premium * given
    ratios = np.array([given.get(origin, np.nan) for origin in triangle.grid.origins])
    if lacking := triangle.origins_where(np.isnan(ratios) & _is_developing(ladder) & (premium > 0)):
        raise InputError(f"model.loss_ratio has no figure for origins {listing(lacking)}, which are still developing.")
    return np.asarray(premium * np.nan_to_num(ratios))


def _is_developing(ladder: ChainLadder) -> Mask:
    """The origins with an age, a tail or the rest of a short period still ahead."""
    triangle = ladder.triangle
    has_tail = ladder.factors[-1] != 1 or ladder.model.tail_sd > 0
    return np.asarray(triangle.future[:, -1] | (triangle.rest_shares > 0) | has_tail)


@dataclass(frozen=True)
class ExpectedLosses:
    """With `is_cape_cod`, the loss ratio is the triangle's own: losses to date over used-up premium."""

    ladder: ChainLadder
    is_cape_cod: bool

    @property
    def triangle(self) -> Triangle:
        return self.ladder.triangle

    @property
    def warnings(self) -> list[str]:
        warnings = self.ladder.link_warnings
        if unwritten := self.triangle.unwritten_origins:
            warnings.append(f"Origins {listing(unwritten)} have no premium, so no more losses are expected of them.")
        if self.is_cape_cod and (left_out := self.triangle.origins_where(self._lacks_premium)):
            warnings.append(
                f"cape_cod: origins {listing(left_out)} have losses and no premium, so they are left out of its loss "
                "ratio."
            )
        return warnings

    @property
    def _lacks_premium(self) -> Mask:
        assert self.triangle.segment.premium is not None
        return np.asarray(~(self.triangle.segment.premium > 0) & self.triangle.has_losses)

    def project(self, cumulative: Floats, opinions: AssumptionShocks | None = None) -> Projection:
        triangle, model = self.triangle, self.ladder.model
        links, degenerate = self.ladder.links(cumulative, opinions)
        developed = self.ladder.developed(links)
        pattern = np.diff(developed, axis=0, prepend=0.0)
        is_seen = (triangle.latest_age >= 0)[:, None]
        latest, reached = triangle.latest_in(cumulative), developed[triangle.latest_age] * is_seen
        if self.is_cape_cod:
            premium = self.ladder.premium(needed=_is_developing(self.ladder))[:, None]
            expected = premium * ratio(latest[~self._lacks_premium].sum(axis=0), (premium * reached).sum(axis=0))
        else:
            spread = np.sqrt(np.log1p(model.loss_ratio_cv**2))
            factor = np.exp(spread * opinions.loss_ratio - spread**2 / 2) if opinions else 1.0
            expected = prior_ultimates(self.ladder)[:, None] * factor
        return Projection(
            latest,
            expected[:, None] * pattern * triangle.future_and_tail[:, :, None],
            degenerate,
            expected_latest=expected * reached,
            expected_step=expected * pattern[triangle.latest_age] * is_seen,
        )
