"""Bornhuetter-Ferguson and Cape Cod: the chain ladder's pattern, applied to expected losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.errors import InputError, listing
from claimlayer.study.model import ModelSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import Opinions, Projection, Triangle


def prior_ultimates(triangle: Triangle, model: ModelSection) -> Floats:
    given, origins = model.loss_ratio, triangle.grid.origins
    if given is None:
        raise InputError("it needs model.loss_ratio, the expected losses for each unit of premium.")
    if not isinstance(given, dict):
        return triangle.required_premium * given
    if lacking := [
        origin
        for origin, is_open in zip(origins, triangle.future[:, -1], strict=True)
        if is_open and origin not in given
    ]:
        raise InputError(f"model.loss_ratio has no figure for origins {listing(lacking)}.")
    return np.asarray(triangle.required_premium * np.array([given.get(origin, 0.0) for origin in origins]))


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
        idle = [self.triangle.grid.origins[own] for own in np.flatnonzero(self.triangle.required_premium == 0)]
        return [
            *self.ladder.link_warnings,
            *[f"Origins {listing(idle)} have no premium, so no losses are expected of them."] * bool(idle),
        ]

    def project(self, cumulative: Floats, opinions: Opinions | None = None) -> Projection:
        triangle, model = self.triangle, self.ladder.model
        links, degenerate = self.ladder.links(cumulative, opinions)
        developed = np.vstack([ratio(1.0, np.cumprod(links[::-1], axis=0)[::-1]), np.ones(links.shape[1])])
        latest = triangle.latest_in(cumulative)
        if self.is_cape_cod:
            premium = triangle.required_premium[:, None]
            used_up = premium * developed[triangle.latest_age] * (triangle.latest_age >= 0)[:, None]
            expected = premium * ratio(latest.sum(axis=0), used_up.sum(axis=0))
        else:
            spread = np.sqrt(np.log1p(model.loss_ratio_cv**2))
            factor = np.exp(spread * opinions.loss_ratio - spread**2 / 2) if opinions else 1.0
            expected = prior_ultimates(triangle, model)[:, None] * factor
        future = expected[:, None] * np.diff(developed, axis=0, prepend=0.0) * triangle.future_and_tail[:, :, None]
        return Projection(latest, future, degenerate)
