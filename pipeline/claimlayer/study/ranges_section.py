"""The section of a study that chooses and tunes the ranges."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from claimlayer.errors import MAX_REPLICATES, InputError
from claimlayer.study.section import Names, Section, When

Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Correlation = Annotated[float, Field(ge=-1, le=1)]


class SystemicSection(Section):
    """Standard deviations of shocks, as shares of a period's development. Those left out are estimated."""

    calendar: Share | None = None
    origin: Share | None = None
    cell: Share | None = None
    persistence: Share | None = None


class OdpSection(Section):
    """The defaults are England's."""

    residuals: Literal["unscaled", "scaled", "standardised"] = "scaled"
    scale: Literal["pearson", "standardised"] = "pearson"
    zero_residuals: Literal["keep", "drop"] = "keep"
    centre: bool = False
    distribution: Literal["empirical", "normal", "gamma"] = "empirical"
    hetero_groups: tuple[tuple[int, ...], ...] = ()
    hetero: Literal["stratified", "variance", "scale"] = "variance"
    process: Literal["gamma", "odp", "negative_binomial", "none"] = "gamma"
    negative_means: Literal["shift", "flip"] = "shift"
    negative_increments: Literal["keep", "zero"] = "keep"
    degenerate: Literal["keep", "redraw"] = "keep"
    common_draws: bool = True
    cash_flows: bool = False


class DependenceSection(Section):
    method: Literal["independent", "synchronised", "normal", "t"] = "independent"
    correlation: Correlation | tuple[tuple[Correlation, ...], ...] | None = None
    degrees_of_freedom: Positive = 4.0

    @model_validator(mode="after")
    def _copula_has_a_correlation(self) -> Self:
        if (self.method in ("normal", "t")) != (self.correlation is not None):
            raise InputError('correlation goes with method = "normal" or "t", and each needs the other.')
        return self


class ShiftSection(Section):
    of: str
    to: str | dict[When, float]
    kind: Literal["additive", "multiplicative"] = "additive"


class FactorPriorSection(Section):
    """The link to `age`, for some origins or all. With no mean, they only get a link of their own."""

    age: int
    origins: Names = ()
    mean: Positive | None = None
    sd: Positive | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.mean is None) != (self.sd is None):
            raise InputError("give both mean and sd, or neither.")
        return self


class BayesSection(Section):
    """The priors default to those of Meyers' second edition. Each pair is a normal's mean and sd."""

    chains: int = Field(default=4, ge=2, le=64)
    warmup: int | None = Field(default=None, ge=10, le=100_000)
    draws: int | None = Field(default=None, ge=10, le=100_000)
    target_accept: float | None = Field(default=None, gt=0, lt=1)
    logelr: tuple[float, Positive] = (-0.4, 10**0.5)
    alpha_sd: Positive = 10**0.5
    beta_sd: Positive = 10**0.5
    gamma: tuple[float, Positive] = (0.0, 0.05)
    tau: tuple[float, Positive] = (0.0, 0.0316)
    rho: tuple[Positive, Positive] = (2.0, 2.0)  # the shapes of a beta on -1 to 1
    variance_step: Positive | None = None
    factors: tuple[FactorPriorSection, ...] = ()


class RangesSection(Section):
    methods: Names | None = None
    replicates: int = Field(default=1000, ge=2, le=MAX_REPLICATES)
    seed: int = Field(default=0, ge=0)
    weights: Literal["poisson", "multinomial"] = "poisson"
    systemic: SystemicSection = SystemicSection()
    odp: OdpSection = OdpSection()
    bayes: BayesSection = BayesSection()
    dependence: DependenceSection = DependenceSection()
    blend: dict[str, Share | tuple[Share, ...]] = Field(default_factory=dict)
    shift: ShiftSection | None = None

    @field_validator("systemic", mode="before")
    @classmethod
    def _on_or_off(cls, value: object) -> object:
        if isinstance(value, bool):
            return {} if value else dict.fromkeys(SystemicSection.model_fields, 0.0)
        return value

    @model_validator(mode="after")
    def _synchronised_draws_are_residuals(self) -> Self:
        if self.dependence.method == "synchronised" and (
            self.odp.distribution != "empirical" or self.odp.degenerate != "keep"
        ):
            raise InputError('synchronised segments need odp.distribution = "empirical" and odp.degenerate = "keep".')
        return self
