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
    """`[ranges.systemic]`: the shocks' sizes, as shares of a period's development. Those left out are estimated."""

    calendar: Share | None = Field(
        default=None, description="The standard deviation of the shock that a calendar period shares."
    )
    origin: Share | None = Field(default=None, description="The standard deviation of the shock that an origin shares.")
    cell: Share | None = Field(default=None, description="The standard deviation of the shock to a single cell.")
    persistence: Share | None = Field(
        default=None, description="How much of a calendar shock carries into the next period."
    )


class OdpSection(Section):
    """`[ranges.odp]`: the options of the over-dispersed Poisson bootstrap. The defaults are England's (2002)."""

    residuals: Literal["unscaled", "scaled", "standardised"] = Field(
        default="scaled", description="The residuals that are resampled."
    )
    scale: Literal["pearson", "standardised"] = Field(
        default="pearson", description="The residuals that give the scale parameter."
    )
    zero_residuals: Literal["keep", "drop"] = Field(
        default="keep", description="Whether residuals of zero stay in the pool."
    )
    centre: bool = Field(default=False, description="Move the pool's mean to zero.")
    distribution: Literal["empirical", "normal", "gamma"] = Field(
        default="empirical", description="Draw from the residuals themselves, or from a normal or gamma in their place."
    )
    hetero_groups: tuple[tuple[int, ...], ...] = Field(default=(), description="Lists of ages that share a spread.")
    hetero: Literal["stratified", "variance", "scale"] = Field(
        default="variance", description="How the hetero_groups are treated."
    )
    process: Literal["gamma", "odp", "negative_binomial", "none"] = Field(
        default="gamma", description="The distribution of the process error."
    )
    negative_means: Literal["shift", "flip"] = Field(
        default="shift", description='The treatment of a negative mean: "flip" mirrors the process error about it.'
    )
    negative_increments: Literal["keep", "zero"] = Field(
        default="keep", description="Whether negative increments are kept or set to zero."
    )
    degenerate: Literal["keep", "redraw"] = Field(
        default="keep", description="Whether to keep or redraw the replicates in which a link's sum is not positive."
    )
    common_draws: bool = Field(default=True, description="All odp ranges share their random numbers.")
    cash_flows: bool = Field(default=False, description="Also give a range for each future period.")
    by_cell: bool = Field(default=False, description="Also give the simulated mean and CV of each future cell.")


class DependenceSection(Section):
    """`[ranges.dependence]`: how the segments' ranges are added up to the whole book's."""

    method: Literal["independent", "synchronised", "normal", "t"] = Field(
        default="independent",
        description="How segments are added: independently, by synchronised residuals, or by a normal or t copula.",
    )
    correlation: Correlation | tuple[tuple[Correlation, ...], ...] | None = Field(
        default=None, description="For a copula: one rank correlation, or a matrix with a row for each segment."
    )
    degrees_of_freedom: Positive = Field(default=4.0, description="The degrees of freedom of the t copula.")

    @model_validator(mode="after")
    def _copula_has_a_correlation(self) -> Self:
        if (self.method in ("normal", "t")) != (self.correlation is not None):
            raise InputError('correlation goes with method = "normal" or "t", and each needs the other.')
        return self


class ShiftSection(Section):
    """`[ranges.shift]`: a range that is moved so that its mean is a chosen reserve."""

    of: str = Field(description="The range to move.")
    to: str | dict[When, float] = Field(
        description="The mean to move it to: an estimate's name, or a table by origin for all segments together."
    )
    kind: Literal["additive", "multiplicative"] = Field(
        default="additive", description="Whether the draws are moved by adding or by multiplying."
    )


class FactorPriorSection(Section):
    """`[[ranges.bayes.factors]]`: an opinion about one link. With no mean, its origins only get a separate link."""

    age: int = Field(description="The age, in months, that the link leads to.")
    origins: Names = Field(default=(), description="The origins that the opinion is about. By default, all.")
    mean: Positive | None = Field(default=None, description="The prior mean of the link.")
    sd: Positive | None = Field(default=None, description="The prior standard deviation of the link.")

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.mean is None) != (self.sd is None):
            raise InputError("give both mean and sd, or neither.")
        return self


class BayesSection(Section):
    """`[ranges.bayes]`: the sampler's settings and the priors, which default to those of Meyers' second edition."""

    chains: int = Field(default=4, ge=2, le=64, description="The number of chains.")
    warmup: int | None = Field(
        default=None,
        ge=10,
        le=100_000,
        description="Warm-up steps for each chain. By default 200, or 300 for incremental models.",
    )
    draws: int | None = Field(
        default=None,
        ge=10,
        le=100_000,
        description="Draws for each chain. By default 250, or 750 for incremental models.",
    )
    target_accept: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="The acceptance rate that the sampler aims at. By default 0.85, or 0.9 for incremental models.",
    )
    logelr: tuple[float, Positive] = Field(
        default=(-0.4, 10**0.5), description="The prior mean and sd of the log loss ratio."
    )
    alpha_sd: Positive = Field(default=10**0.5, description="The prior sd of the origin effects.")
    beta_sd: Positive = Field(default=10**0.5, description="The prior sd of the age effects.")
    gamma: tuple[float, Positive] = Field(
        default=(0.0, 0.05), description="The prior mean and sd of the change in settlement rate."
    )
    tau: tuple[float, Positive] = Field(
        default=(0.0, 0.0316), description="The prior mean and sd of the calendar trend."
    )
    rho: tuple[Positive, Positive] = Field(
        default=(2.0, 2.0), description="The shapes of a beta prior, on -1 to 1, for the correlation between origins."
    )
    variance_step: Positive | None = Field(
        default=None,
        description="The scale of the prior on each age's step in variance. By default 1, or 0.1 for incremental "
        "models.",
    )
    falling_from: int | None = Field(
        default=None, ge=1, description="In cit and lit, the age after which each age effect is below the one before."
    )
    factors: tuple[FactorPriorSection, ...] = Field(
        default=(), description="Opinions about links, for Verrall's models."
    )


class RangesSection(Section):
    """`[ranges]`: which ranges to draw, and how."""

    methods: Names | None = Field(
        default=None,
        description="The ranges to draw; an empty list draws none. By default predictive, case, case_chain_ladder "
        "and odp, or odp for a triangle.",
    )
    replicates: int = Field(
        default=1000, ge=2, le=MAX_REPLICATES, description="The number of replicates for each method."
    )
    seed: int = Field(default=0, ge=0, description="The seed of every random number.")
    weights: Literal["poisson", "multinomial"] = Field(default="poisson", description="How claims are resampled.")
    systemic: SystemicSection = Field(
        default=SystemicSection(),
        description="The systemic shocks, which are estimated by default. False gives none, and a table fixes any "
        "of them.",
    )
    odp: OdpSection = Field(default=OdpSection(), description="The options of the residual bootstrap.")
    bayes: BayesSection = Field(
        default=BayesSection(), description="The sampler's settings and the priors of the Bayesian models."
    )
    dependence: DependenceSection = Field(
        default=DependenceSection(), description="How the segments' ranges are added."
    )
    blend: dict[str, Share | tuple[Share, ...]] = Field(
        default_factory=dict,
        description="Weights by range method, each a number or a list by origin. Adds the range blend.",
    )
    shift: ShiftSection | None = Field(
        default=None, description="Moves a range to another mean. Adds the range shifted."
    )

    @field_validator("systemic", mode="before")
    @classmethod
    def _on_or_off(cls, value: object) -> object:
        """Read `true` as "estimate every shock", and `false` as "fix every shock at zero"."""
        if value is True:
            return {}
        if value is False:
            return dict.fromkeys(SystemicSection.model_fields, 0.0)
        return value

    @model_validator(mode="after")
    def _synchronised_draws_are_residuals(self) -> Self:
        if self.dependence.method == "synchronised" and (
            self.odp.distribution != "empirical" or self.odp.degenerate != "keep"
        ):
            raise InputError(
                'synchronised segments need ranges.odp.distribution = "empirical" and ranges.odp.degenerate = "keep".'
            )
        return self
