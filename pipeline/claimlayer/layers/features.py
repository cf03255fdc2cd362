"""What the direct model knows of a claim at an age."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.errors import InputError, listing
from claimlayer.ingest.book import ClaimBlock, Segment
from claimlayer.layers.encoding import Encoding
from claimlayer.layers.rows import covariate_rows
from claimlayer.study.model import ModelSection

MAX_FEATURES = 200


class Features:
    """Each covariate multiplies the case reserve; without one, paid and the chance of more (open, or else nil)."""

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self._options = model.direct
        first = next(iter(segment.blocks or ()))
        known = ["intercept", "paid", *(["open", "open:paid"] if first.is_open is not None else ["nil"])]
        known += ["case_reserve"] * (first.incurred is not None)
        self._own = list(model.direct.features or known)
        if unknown := [name for name in self._own if name not in [*known, "nil"]]:
            raise InputError(f"model.direct.features: the data has no {listing(unknown)}. It has {listing(known)}.")
        carriers = (
            ["case_reserve"]
            if "case_reserve" in self._own
            else ["open:paid" if "open:paid" in self._own else "paid", "open", "nil"]
        )
        self._carriers = [self._own.index(name) for name in carriers if name in self._own]

        encoding = Encoding.learn(model.formula, segment.covariates)
        self._rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        design = encoding.design(self._rows.frame, self._rows.count)
        self._design, terms = design.matrix[:, 1:], design.names[1:] + ["years"] * model.direct.trend
        self.names = self._own + [f"{self._own[carrier]}:{term}" for carrier in self._carriers for term in terms]
        if len(self.names) > MAX_FEATURES:
            raise InputError(f"It would have {len(self.names):,} features, past the limit of {MAX_FEATURES}.")
        self.warnings = encoding.blanks(segment.covariates)

        grid = segment.grid
        self._years = (np.arange(grid.n_origins) + 1 - grid.n_origins) * grid.calendar.origin_months / 12
        self._prices = (1 + (0.0 if isinstance(model.inflation, str) else model.inflation)) ** self._years
        self._typical = float(np.abs(np.nan_to_num(segment.losses)).max(axis=1).sum() / segment.n_claims)

    def at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x features; zeros for the claims not yet reported."""
        paid, price = block.paid[:, age], self._prices[block.origin]
        values = {"intercept": price * (block.report_age <= age), "paid": paid}
        values["nil"] = values["intercept"] * (paid == 0)
        if block.is_open is not None:
            values |= {"open": price * block.is_open[:, age], "open:paid": block.is_open[:, age] * paid}
        if block.incurred is not None:
            values["case_reserve"] = block.incurred[:, age] - paid
        own, terms = (
            np.column_stack([values[name] for name in self._own]),
            self._design[self._rows.of_claim[block.claims]],
        )
        if self._options.trend:
            terms = np.column_stack([terms, np.full(len(own), self._years[block.origin])])
        return np.hstack([own, *(own[:, carrier, None] * terms for carrier in self._carriers)])

    def instruments(self, block: ClaimBlock, age: int, features: Floats) -> Floats:
        """The features times each claim's weight in the regression, which for `size` is 1 over its size.

        On paid alone that makes every reported claim count once, which gives the chain ladder's factor.
        """
        if self._options.weights == "equal":
            return features
        if self.names == ["paid"]:
            return np.asarray(block.report_age[:, None] <= age, float)
        money = [place for place, name in enumerate(self._own) if name in ("paid", "case_reserve")]
        return ratio(features, np.abs(features[:, money]).sum(axis=1, keepdims=True) + self._typical)
