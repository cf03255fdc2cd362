"""The section of a study that chooses and tunes the estimates.

Method names are checked against the registry in `claimlayer.analysis.methods` before any data is read.
"""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from claimlayer.errors import MAX_PERIODS, InputError
from claimlayer.formula import parse_formula
from claimlayer.study.section import Names, Section, When


class ShrinkageSection(Section):
    """What is left out is chosen by cross-validation."""

    strength: float | None = Field(default=None, gt=0)
    smoothing: float | None = Field(default=None, ge=0, lt=1)


class DirectSection(Section):
    features: tuple[Literal["intercept", "paid", "nil", "open", "open:paid", "case_reserve"], ...] = ()
    weights: Literal["equal", "size"] = "size"
    trend: bool = False


class WhatIfSection(Section):
    covariate: str
    origin: When | None = None
    shares: dict[str, Annotated[float, Field(ge=0, le=1)]] | None = None

    @model_validator(mode="after")
    def _one_mix(self) -> Self:
        if (self.origin is None) == (self.shares is None) or (
            self.shares is not None and abs(sum(self.shares.values()) - 1) > 1e-6
        ):
            raise InputError("give either an origin, or shares that add up to 1.")
        return self


class CellSection(Section):
    """The cell of an origin at an age, in every segment unless one is named."""

    origin: When
    age: int
    segment: When | None = None


Groups = Literal["each", "one", "trend"] | tuple[Names, ...]


class GlmSection(Section):
    power: float = Field(default=1.0, ge=0, le=3)
    origins: Groups = "each"
    ages: Groups = "each"
    calendar_trends: tuple[When, ...] = ()
    negatives: Literal["keep", "shift", "reflect"] = "keep"
    tail_periods: int = Field(default=0, ge=0, le=MAX_PERIODS)


class ModelSection(Section):
    methods: Names | None = Field(default=None, min_length=1)
    formula: str = ""
    layer_formulas: dict[str, str] = Field(default_factory=dict)
    ibnr: Literal["indicator", "proportional"] = "indicator"
    interactions: bool | Names = False
    inflation: Annotated[float, Field(gt=-0.5, lt=1)] | Literal["fitted"] = 0.0
    latest_origins: int | None = Field(default=None, ge=1)
    tail: Annotated[float, Field(gt=0)] | Literal["fitted"] = 1.0
    tail_sd: float = Field(default=0.0, ge=0)
    exclude: tuple[CellSection, ...] = ()
    factors: dict[int, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    per_exposure: bool = False
    loss_ratio: Annotated[float, Field(ge=0)] | dict[When, Annotated[float, Field(ge=0)]] | None = None
    loss_ratio_cv: float = Field(default=0.0, ge=0)
    glm: GlmSection = GlmSection()
    shrinkage: ShrinkageSection | None = None
    learner: Any = "glm"
    direct: DirectSection = DirectSection()
    screen: Names = ()
    what_if: tuple[WhatIfSection, ...] = ()

    @field_validator("shrinkage", mode="before")
    @classmethod
    def _on_or_off(cls, value: object) -> object:
        return ({} if value else None) if isinstance(value, bool) else value

    @field_validator("what_if", "exclude", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @field_serializer("learner")
    def _printable(self, learner: Any) -> str:
        return learner if isinstance(learner, str) else repr(learner)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        modelled, named = self.modelled, () if isinstance(self.interactions, bool) else self.interactions
        faults = [f"interactions: the formula does not use {name!r}." for name in named if name not in modelled]
        faults += [
            f"what_if: the formula does not use {own.covariate!r}."
            for own in self.what_if
            if own.covariate not in modelled
        ]
        faults += [
            f'layer_formulas: {key!r} is not a layer, such as M60 or "M60+".'
            for key in self.layer_formulas
            if not re.fullmatch(r"M\d+\+?", key)
        ]
        if self.learner not in ("glm", "boosting") and not hasattr(self.learner, "get_params"):
            faults.append('learner is "glm", "boosting" or, from Python, a scikit-learn regressor.')
        if self.learner != "glm" and (self.shrinkage or self.inflation == "fitted"):
            faults.append('shrinkage and inflation = "fitted" are for the GLM, not for another learner.')
        if faults:
            raise InputError(*faults)
        return self

    @property
    def formulas(self) -> list[str]:
        return list(dict.fromkeys([self.formula, *self.layer_formulas.values()]))

    def formula_of(self, age: int) -> str:
        """A layer's own formula, or that of the nearest 'from here on' before it, or the model's."""
        onward = {
            int(key[1:-1]): text
            for key, text in self.layer_formulas.items()
            if key.endswith("+") and int(key[1:-1]) <= age
        }
        return self.layer_formulas.get(f"M{age}", onward[max(onward)] if onward else self.formula)

    @property
    def modelled(self) -> list[str]:
        """The columns in the formulas."""
        return list(dict.fromkeys(name for text in self.formulas for name in parse_formula(text).columns))

    @property
    def covariates(self) -> list[str]:
        """Every column that the study reads for its models."""
        return list(dict.fromkeys([*self.modelled, *self.screen]))

    @property
    def coded(self) -> set[str]:
        """The columns written C(column), whose numbers are levels."""
        return {own.column for text in self.formulas for own in parse_formula(text).variables.values() if own.as_levels}

    def adding(self, covariate: str) -> ModelSection:
        def added(text: str) -> str:
            return " + ".join(filter(None, (text.strip(), f"`{covariate}`")))

        formulas = {key: added(text) for key, text in self.layer_formulas.items()}
        return self.model_copy(update={"formula": added(self.formula), "layer_formulas": formulas})
