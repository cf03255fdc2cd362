"""The volume-weighted chain ladder as a method: each origin's losses to date, times the links ahead of it."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import LADDER_KEYS, PRIOR_KEYS
from claimlayer.methods.triangles.triangle import AssumptionShocks
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, ratio

_STILL_DEVELOPING = 1.01  # an origin with nothing to date is worth a warning if a link ahead of it exceeds this


class ChainLadderMethod(TriangleMethod):
    honours = LADDER_KEYS | PRIOR_KEYS
    takes_stacks = True
    ultimate_in_workbook = "{latest}*{factor}*{share}"
    # With no covariates, and all that emerges from zero loaded onto known losses, the layers' links are these.
    as_layers = MappingProxyType(
        {
            "formula": "",
            "layer_formulas": {},
            "ibnr": "proportional",
            "interactions": False,
            "inflation": 0.0,
            "learner": "glm",
            "shrinkage": None,
        }
    )

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        return self.ladder.project(cumulative, shocks)

    def warnings(self) -> list[str]:
        triangle = self.triangle
        is_developing = (triangle.future[:, 1:] & (self.ladder.factors[:-1] > _STILL_DEVELOPING)).any(axis=1)
        nil = "Origins {} have no losses to date, so the chain ladder gives them no reserve."
        return self.ladder.warnings() + triangle.of_origins(is_developing & (triangle.latest == 0), nil)

    def saved_form(self) -> dict[str, Any]:
        """The links and the tail; and for a part origin, the same without the accidents that are yet to happen."""
        links = self.ladder.factors
        saved: dict[str, Any] = {"links": links.tolist()}
        if self.triangle.segment.earned < 1:
            shares = Unpaid(self).shares[:, 0]
            saved["part_origin"] = {"links": (links * ratio(shares[1:], shares[:-1], 1.0)).tolist()}
        return saved

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        to_ultimate = np.cumprod(saved["links"][::-1])[::-1]
        return Scores(claims.losses * to_ultimate.take(claims.age, mode="clip"), np.zeros(len(claims.age), bool))
