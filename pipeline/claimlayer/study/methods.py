"""The sections of a study that choose and tune the methods.

Method names are checked against the registry in `claimlayer.analysis.methods` before any data is read.
"""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, field_validator

from claimlayer.errors import MAX_REPLICATES
from claimlayer.formula import parse_formula
from claimlayer.study.section import Names, Section


class ModelSection(Section):
    methods: Names | None = Field(default=None, min_length=1)
    formula: str = ""
    ibnr: Literal["indicator", "proportional"] = "indicator"
    interactions: bool | Names = False
    inflation: Annotated[float, Field(gt=-0.5, lt=1)] | Literal["fitted"] = 0.0

    @field_validator("formula")
    @classmethod
    def _formula_is_safe(cls, text: str) -> str:
        parse_formula(text)
        return text

    @property
    def formulas(self) -> list[str]:
        return [self.formula]

    @property
    def covariates(self) -> list[str]:
        """Every column that the models read."""
        return list(dict.fromkeys(name for text in self.formulas for name in parse_formula(text).columns))


class OdpSection(Section):
    process: Literal["gamma", "odp", "negative_binomial", "none"] = "gamma"


class SystemicSection(Section):
    """Standard deviations of shocks, as shares of a period's development. Those left out are estimated."""

    calendar: float | None = Field(default=None, ge=0, le=1)
    origin: float | None = Field(default=None, ge=0, le=1)
    cell: float | None = Field(default=None, ge=0, le=1)
    persistence: float | None = Field(default=None, ge=0, le=1)


class RangesSection(Section):
    methods: Names | None = None
    replicates: int = Field(default=1000, ge=2, le=MAX_REPLICATES)
    seed: int = Field(default=0, ge=0)
    weights: Literal["poisson", "multinomial"] = "poisson"
    systemic: SystemicSection = SystemicSection()
    odp: OdpSection = OdpSection()

    @field_validator("systemic", mode="before")
    @classmethod
    def _on_or_off(cls, value: object) -> object:
        if isinstance(value, bool):
            return {} if value else dict.fromkeys(SystemicSection.model_fields, 0.0)
        return value


class ReportSection(Section):
    projections: bool = False
