"""The section of a study that chooses and tunes the estimates.

Method names are checked against the registry in `claimlayer.methods.registry` before any data is read.
"""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, field_serializer, field_validator, model_validator

from claimlayer.errors import MAX_PERIODS, InputError
from claimlayer.formula import parse_formula
from claimlayer.study.judgement_sections import PatternKeys
from claimlayer.study.section import Names, Section, When

_SHARES_TOLERANCE = 1e-6  # shares that are typed as decimals add up to 1 only to within rounding


class ShrinkageSection(Section):
    """`[model.shrinkage]`: the penalty on the layers' effects. A key that is left out is chosen by cross-validation."""

    strength: float | None = Field(
        default=None, gt=0, description="The strength of the shrinkage. By default cross-validation chooses it."
    )
    smoothing: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="How much each layer's effects are smoothed towards its neighbours'. By default cross- "
        "validation chooses it.",
    )


class DirectSection(Section):
    """`[model.direct]`: the settings of the direct model."""

    features: tuple[Literal["intercept", "paid", "nil", "open", "open:paid", "case_reserve"], ...] = Field(
        default=(),
        description="The features of a claim that predict its development. By default they follow what the data has.",
    )
    weights: Literal["equal", "size"] = Field(default="size", description="How claims are weighted in the fit.")
    trend: bool = Field(default=False, description="Fit a trend by origin.")


class JointSection(Section):
    """`[model.joint]`: the settings of the joint model of payments and case reserves."""

    credibility: bool = Field(
        default=True,
        description="Draw a thin layer's rates toward the layers before, and each open claim's reserve toward its "
        "origin's average. False keeps the plain ratios.",
    )


class WhatIfSection(Section):
    """`[[model.what_if]]`: another mix of one covariate, at which the reserve is worked out again."""

    covariate: str = Field(description="The covariate whose mix is changed.")
    origin: When | None = Field(default=None, description="The origin whose mix is copied.")
    shares: dict[str, Annotated[float, Field(ge=0, le=1)]] | None = Field(
        default=None, description="The share of each level, in place of an origin. They add up to 1."
    )

    @model_validator(mode="after")
    def _one_mix(self) -> Self:
        if self.shares is None:
            is_valid = self.origin is not None
        else:
            is_valid = self.origin is None and abs(sum(self.shares.values()) - 1) <= _SHARES_TOLERANCE
        if not is_valid:
            raise InputError("give either an origin, or shares that add up to 1.")
        return self


Groups = Literal["each", "one", "trend"] | tuple[Names, ...]


class GlmSection(Section):
    """`[model.glm]`: the settings of the GLM on a triangle's increments."""

    power: float = Field(
        default=1.0, ge=0, le=3, description="The power of the mean in the variance: 1 is Poisson and 2 gamma."
    )
    origins: Groups = Field(
        default="each",
        description="A parameter for each origin, one for all, a trend, or lists of the origins that share one.",
    )
    ages: Groups = Field(
        default="each",
        description="A parameter for each age, one for all, a trend, or lists of the ages that share one.",
    )
    calendar_trends: tuple[When, ...] = Field(default=(), description="The periods in which a calendar trend starts.")
    negatives: Literal["keep", "shift", "reflect"] = Field(
        default="keep", description="The treatment of negative increments."
    )
    tail_periods: int = Field(
        default=0, ge=0, le=MAX_PERIODS, description="The number of periods to project past the last age."
    )


class ModelSection(PatternKeys):
    """`[model]`: which estimates to make, and the settings that they share."""

    _cells_by_basis: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)

    methods: Names | None = Field(
        default=None,
        min_length=1,
        description="The estimates to make, of which the first is the headline. By default layered and "
        "chain_ladder, or chain_ladder for a triangle.",
    )
    formula: str = Field(
        default="",
        description="The covariates: columns joined by +, : and *, in backticks if they have spaces. By default "
        "there are none.",
    )
    layer_formulas: dict[str, str] = Field(
        default_factory=dict, description='A formula for one layer, such as M24, or from it on, such as "M60+".'
    )
    ibnr: Literal["indicator", "proportional"] = Field(
        default="indicator", description="How development from zero and late reports are projected."
    )
    interactions: bool | Names = Field(
        default=False,
        description="True, or a list of covariates: they get separate effects for claims with nothing to date and "
        "for claim-free policies.",
    )
    inflation: Annotated[float, Field(gt=-0.5, lt=1)] | Literal["fitted"] = Field(
        default=0.0,
        description="A yearly rate for the claim-level models; in the layers, it trends what emerges from zero. "
        'On incurred losses berquist_sherman takes it as the trend in case reserves. "fitted" is for layered only.',
    )
    future_inflation: Annotated[float, Field(gt=-0.5, lt=1)] | None = Field(
        default=None,
        description="The yearly rise in claim costs after the valuation date, for operational_time and ensemble. By "
        "default the fitted rate goes on.",
    )
    per_exposure: bool = Field(
        default=False, description="Divide each origin by its premium before fitting the triangle."
    )
    pool: bool | Names = Field(
        default=False,
        description="Columns of segments: those that share these columns' values learn links and loss ratios from "
        "each other. True pools them all.",
    )
    glm: GlmSection = Field(default=GlmSection(), description="The settings of the method glm.")
    shrinkage: ShrinkageSection | None = Field(
        default=None,
        description="True, or a table, to shrink the layers' effects. Off by default, and for the GLM only.",
    )
    learner: Any = Field(
        default="glm", description='What fits a layer: "glm", "boosting" or, from Python, a scikit-learn regressor.'
    )
    direct: DirectSection = Field(default=DirectSection(), description="The settings of the method direct.")
    joint: JointSection = Field(default=JointSection(), description="The settings of the method joint.")
    screen: Names = Field(default=(), description="Columns to test for drift and for an effect on development.")
    what_if: tuple[WhatIfSection, ...] = Field(default=(), description="Other mixes at which to work out the reserve.")

    @field_validator("shrinkage", mode="before")
    @classmethod
    def _on_or_off(cls, value: object) -> object:
        """Read `true` as shrinkage with everything left to cross-validation, and `false` as none."""
        if value is True:
            return {}
        if value is False:
            return None
        return value

    @field_validator("what_if", mode="before")
    @classmethod
    def _one_mix_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @field_serializer("learner")
    def _printable(self, learner: Any) -> str:
        return learner if isinstance(learner, str) else repr(learner)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        """Check that the keys which name a covariate, a layer or a learner fit the rest of the section."""
        modelled = self.modelled
        faults = []
        if not isinstance(self.interactions, bool):
            for name in self.interactions:
                if name not in modelled:
                    faults.append(f"interactions: the formula does not use {name!r}.")
        for what_if in self.what_if:
            if what_if.covariate not in modelled:
                faults.append(f"what_if: the formula does not use {what_if.covariate!r}.")
        for key in self.layer_formulas:
            if not re.fullmatch(r"M\d+\+?", key):
                faults.append(f'layer_formulas: {key!r} is not a layer, such as M60 or "M60+".')
        if self.learner not in ("glm", "boosting") and not hasattr(self.learner, "get_params"):
            faults.append('learner is "glm", "boosting" or, from Python, a scikit-learn regressor.')
        if self.learner != "glm" and (self.shrinkage or self.inflation == "fitted"):
            faults.append('shrinkage and inflation = "fitted" are for the GLM, not for another learner.')
        if faults:
            raise InputError(*faults)
        return self

    @property
    def formulas(self) -> list[str]:
        """The distinct formulas: the model's, and then those of single layers."""
        return list(dict.fromkeys([self.formula, *self.layer_formulas.values()]))

    def formula_of(self, age: int) -> str:
        """Choose the formula of the layer at an age in months.

        A key for that layer alone, such as M60, comes first. Next is the latest key such as "M48+" that has begun by
        that age, and last the model's formula.
        """
        if f"M{age}" in self.layer_formulas:
            return self.layer_formulas[f"M{age}"]
        by_first_age = {int(key[1:-1]): text for key, text in self.layer_formulas.items() if key.endswith("+")}
        begun = [first_age for first_age in by_first_age if first_age <= age]
        return by_first_age[max(begun)] if begun else self.formula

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
        variables = [variable for text in self.formulas for variable in parse_formula(text).variables.values()]
        return {variable.column for variable in variables if variable.as_levels}

    def knowing_cells_of(self, basis: str, settings: dict[str, Any]) -> ModelSection:
        """Make a copy that remembers the exclusions and windows in which another basis differs."""
        copy = self.model_copy()
        copy._cells_by_basis = {basis: settings} if settings else {}
        return copy

    def with_cells_of(self, basis: str) -> ModelSection:
        """Make a copy with the exclusions and windows of a basis, for a method that develops both."""
        return self.model_copy(update=self._cells_by_basis.get(basis, {}))

    def adding(self, covariate: str) -> ModelSection:
        """Make a copy with a covariate added to every formula."""

        def added(text: str) -> str:
            terms = text.strip()
            return f"{terms} + `{covariate}`" if terms else f"`{covariate}`"

        formulas = {key: added(text) for key, text in self.layer_formulas.items()}
        return self.model_copy(update={"formula": added(self.formula), "layer_formulas": formulas})
