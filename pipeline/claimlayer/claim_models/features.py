"""What the direct model knows of a claim at an age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.errors import InputError, listing
from claimlayer.glm.encoding import Encoding
from claimlayer.layers.covariate_rows import covariate_rows
from claimlayer.study.model_section import ModelSection

MAX_FEATURES = 200


@dataclass(frozen=True)
class Recipe:
    """The claim's own features, then each carrier times every covariate and, with `trend`, the origin's year."""

    own: Sequence[str]
    carriers: Sequence[str]
    inflation: float
    trend: bool

    def matrix(
        self, paid: Floats, case_reserve: Floats | None, is_open: Mask | None, years: Floats, terms: Floats
    ) -> Floats:
        price = (1 + self.inflation) ** years
        values = {"intercept": price, "paid": paid, "nil": price * (paid == 0)}
        values |= {} if is_open is None else {"open": price * is_open, "open:paid": is_open * paid}
        values |= {} if case_reserve is None else {"case_reserve": case_reserve}
        if unknown := [name for name in self.own if name not in values]:
            raise InputError(
                f"the data has no {listing(unknown)} for the direct model; it has {listing(list(values))}."
            )
        terms = np.column_stack([terms, years]) if self.trend else terms
        return np.column_stack(
            [*(values[name] for name in self.own), *(values[name][:, None] * terms for name in self.carriers)]
        )


def _nested_sets(own: Sequence[str], width: int) -> list[Ints]:
    """Ever larger sets of columns: the core, the claim's own features, and all.

    The core is the intercept, paid, and the one feature that best says whether more is to come.
    """
    signs = [name for name in ("case_reserve", "open", "open:paid", "nil") if name in own]
    core = [place for place, name in enumerate(own) if name in ("intercept", "paid", *signs[:1])]
    sets = dict.fromkeys([tuple(core), tuple(range(len(own))), tuple(range(width))])
    return [np.array(columns) for columns in sets if columns]


class Features:
    """Covariates act through the case reserve; without one, through paid and the chance of more (open, or else nil)."""

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        first, grid = next(iter(segment.blocks or ())), segment.grid
        usual = ["intercept", "paid", *(["nil"] if first.is_open is None else ["open", "open:paid"])]
        own = list(model.direct.features or usual + ["case_reserve"] * (first.incurred is not None))
        carriers = (
            ["case_reserve"]
            if "case_reserve" in own
            else ["open:paid" if "open:paid" in own else "paid", "open", "nil"]
        )
        inflation = 0.0 if isinstance(model.inflation, str) else model.inflation
        self.recipe = Recipe(own, [name for name in carriers if name in own], inflation, model.direct.trend)

        self.encoding = Encoding.learn(model.formula, segment.covariates)
        self._rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        design = self.encoding.design(self._rows.frame, self._rows.count)
        self._design, terms = design.matrix[:, 1:], design.names[1:] + ["years"] * model.direct.trend
        self.names = own + [f"{carrier}:{term}" for carrier in self.recipe.carriers for term in terms]
        if len(self.names) > MAX_FEATURES:
            raise InputError(f"it would have {len(self.names):,} features, past the limit of {MAX_FEATURES}.")
        self.warnings = self.encoding.blanks(segment.covariates)
        self.nested_sets = _nested_sets(own, len(self.names))

        self._is_weighted = model.direct.weights == "size"
        self._years = (np.arange(grid.n_origins) + 1 - grid.n_origins) * grid.calendar.origin_months / 12
        self._typical = segment.typical_claim

    def at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x features; zeros for the claims not yet reported."""
        paid, terms = block.paid[:, age], self._design[self._rows.of_claim[block.claims]]
        case_reserve = None if block.incurred is None else block.incurred[:, age] - paid
        is_open = None if block.is_open is None else block.is_open[:, age]
        matrix = self.recipe.matrix(paid, case_reserve, is_open, np.full(len(paid), self._years[block.origin]), terms)
        return np.asarray(matrix * (block.report_age <= age)[:, None])

    def instruments(self, block: ClaimBlock, age: int, features: Floats) -> Floats:
        """The features times each claim's weight in the regression, which for `size` is 1 over its size.

        On paid alone that makes every reported claim count once, which gives the chain ladder's factor.
        """
        if not self._is_weighted:
            return features
        if self.names == ["paid"]:
            return np.asarray(block.report_age[:, None] <= age, float)
        money = [place for place, name in enumerate(self.recipe.own) if name in ("paid", "case_reserve")]
        return ratio(features, np.abs(features[:, money]).sum(axis=1, keepdims=True) + self._typical)
