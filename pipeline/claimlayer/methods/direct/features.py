"""What the direct model knows of a claim at an age.

A claim has a few basic features: an intercept, paid to date, its status and its case reserve. Covariates act only
through some of those, the carriers, since a closed claim with no reserve has little to come whatever its covariates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.errors import InputError, listing
from claimlayer.methods.layers.covariate_rows import covariate_rows
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.encoding import Encoding
from claimlayer.study.model_section import ModelSection

MAX_FEATURES = 200  # a replicate holds the square of this for every origin and age


@dataclass(frozen=True)
class Recipe:
    """The basic features, then each carrier times every covariate term and, with `trend`, the origin's year."""

    basic: Sequence[str]
    carriers: Sequence[str]
    inflation: float
    trend: bool

    def matrix(
        self, paid: Floats, case_reserve: Floats | None, is_open: Mask | None, years: Floats, terms: Floats
    ) -> Floats:
        """Claims x features. An indicator's coefficient is an amount of money, so it is at its origin's prices."""
        price = (1 + self.inflation) ** years
        values = {"intercept": price, "paid": paid, "nil": price * (paid == 0)}
        if is_open is not None:
            values |= {"open": price * is_open, "open:paid": is_open * paid}
        if case_reserve is not None:
            values["case_reserve"] = case_reserve
        if unknown := [name for name in self.basic if name not in values]:
            raise InputError(
                f"the data has no {listing(unknown)} for the direct model; it has {listing(list(values))}."
            )
        if self.trend:
            terms = np.column_stack([terms, years])
        carried = [values[name][:, None] * terms for name in self.carriers]
        return np.column_stack([*(values[name] for name in self.basic), *carried])

    def saved_form(self) -> dict[str, Any]:
        """The stored format keeps the basic features under the key "own"."""
        return {"own": self.basic, "carriers": self.carriers, "inflation": self.inflation, "trend": self.trend}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Recipe:
        return cls(saved["own"], saved["carriers"], saved["inflation"], saved["trend"])


def _usual_features(block: ClaimBlock) -> list[str]:
    """All that the data has. Without a status, having paid nothing is the only sign that more is to come."""
    features = ["intercept", "paid"]
    features += ["nil"] if block.is_open is None else ["open", "open:paid"]
    if block.incurred is not None:
        features.append("case_reserve")
    return features


def _carriers(basic: Sequence[str]) -> list[str]:
    """The case reserve; or without one, paid and the sign that more is to come."""
    if "case_reserve" in basic:
        return ["case_reserve"]
    wanted = ["open:paid" if "open:paid" in basic else "paid", "open", "nil"]
    return [name for name in wanted if name in basic]


def _nested_sets(basic: Sequence[str], width: int) -> list[Ints]:
    """Ever larger sets of columns: the core, the basic features, and all.

    The core is the intercept, paid, and the one feature that best says whether more is to come.
    """
    signs = [name for name in ("case_reserve", "open", "open:paid", "nil") if name in basic]
    core = [place for place, name in enumerate(basic) if name in ("intercept", "paid", *signs[:1])]
    sets = dict.fromkeys([tuple(core), tuple(range(len(basic))), tuple(range(width))])
    return [np.array(columns) for columns in sets if columns]


class Features:
    """A segment's features: their `names`, and their values for any block and age."""

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        grid = segment.grid
        basic = list(model.direct.features) or _usual_features(next(iter(segment.blocks or ())))
        inflation = 0.0 if isinstance(model.inflation, str) else model.inflation
        self.recipe = Recipe(basic, _carriers(basic), inflation, model.direct.trend)

        self.encoding = Encoding.learn(model.formula, segment.covariates)
        self._rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        design = self.encoding.design(self._rows.frame, self._rows.count)
        self._terms_of_row = design.matrix[:, 1:]
        terms = [*design.names[1:], "years"] if model.direct.trend else design.names[1:]
        self.names = basic + [f"{carrier}:{term}" for carrier in self.recipe.carriers for term in terms]
        if len(self.names) > MAX_FEATURES:
            raise InputError(f"it would have {len(self.names):,} features, past the limit of {MAX_FEATURES}.")
        self.nested_sets = _nested_sets(basic, len(self.names))

        self._is_weighted = model.direct.weights == "size"
        self._years = (np.arange(grid.n_origins) + 1 - grid.n_origins) * grid.calendar.origin_months / 12
        self._typical_size = segment.typical_claim

    def at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x features; zeros for the claims not yet reported."""
        paid, terms = block.paid[:, age], self._terms_of_row[self._rows.of_claim[block.claims]]
        case_reserve = None if block.incurred is None else block.incurred[:, age] - paid
        is_open = None if block.is_open is None else block.is_open[:, age]
        matrix = self.recipe.matrix(paid, case_reserve, is_open, np.full(len(paid), self._years[block.origin]), terms)
        return np.asarray(matrix * (block.report_age <= age)[:, None])

    def weighted(self, block: ClaimBlock, age: int, features: Floats) -> Floats:
        """The features times each claim's weight in the regression, which for `size` is 1 over its size.

        On paid alone that makes every reported claim count once, which gives the chain ladder's factor.
        """
        if not self._is_weighted:
            return features
        if self.names == ["paid"]:
            return np.asarray(block.report_age[:, None] <= age, float)
        amounts = [place for place, name in enumerate(self.recipe.basic) if name in ("paid", "case_reserve")]
        return ratio(features, np.abs(features[:, amounts]).sum(axis=1, keepdims=True) + self._typical_size)
