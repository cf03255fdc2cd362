"""The sections of a study that hold an actuary's judgement: of patterns, of ultimates, and of what is reinsured."""

from __future__ import annotations

import re
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from claimlayer.errors import InputError, listing
from claimlayer.study.section import Names, Section, When, refuse_broken

ULTIMATE: Final = "ult"  # the end of the tail's link, as in "120-ult"
_WEIGHTS_TOLERANCE = 1e-6  # weights that are typed as decimals add up to 1 only to within rounding
ENSEMBLE_MEMBERS = ("layered", "joint", "operational_time", "layered_proportional", "chain_ladder_incurred")
TRIANGLE_MEMBERS = ("recent_paid", "recent_incurred", "chain_ladder", "chain_ladder_incurred")
RESTATEMENTS = ("settlement_speed", "case_adequacy", "inflation")

Average = Literal["volume", "simple", "regression"]
Curve = Literal["exponential", "inverse_power", "weibull"]


def _as_link(key: object) -> object:
    """Read the name of a link: the age that it leads to, or both its ages, as in "12-24" or "120-ult"."""
    text = re.sub(r"\s", "", str(key)).lower().replace("\u2013", "-").replace("ultimate", ULTIMATE)
    if text.isdigit():
        return int(text)
    ages = re.fullmatch(rf"(\d+)-(\d+|{ULTIMATE})", text)
    if not ages or (ages[2] != ULTIMATE and int(ages[1]) >= int(ages[2])):
        raise InputError(f'{key!r} is not a link. Name it by its ages in months, as "12-24" or "120-ult".')
    return text


Link = Annotated[int | str, BeforeValidator(_as_link)]


class CellSection(Section):
    """`[[model.exclude]]`: the cell of an origin at an age, in every segment unless one is named."""

    origin: When = Field(description="The cell's origin.")
    age: int = Field(description="The cell's age in months.")
    segment: When | None = Field(default=None, description="The cell's segment. By default, every segment.")


Weights = dict[str, Annotated[float, Field(ge=0, le=1)]]


def _check_weights(weights: Weights | None) -> None:
    if weights is not None and abs(sum(weights.values()) - 1) > _WEIGHTS_TOLERANCE:
        raise InputError(f"the weights add up to {sum(weights.values()):g}, and must add up to 1.")


class EnsembleSection(Section):
    """`[model.ensemble]`: the actuary's own weights, and the changes for which the history may be restated."""

    weights: Weights | None = Field(
        default=None, description="The weight of each member, which is final. By default the data sets them."
    )
    restate: bool | tuple[str, ...] | None = Field(
        default=None,
        description="False, or a list of the changes to restate for: settlement_speed, case_adequacy and inflation. "
        "By default, all of them.",
    )

    @field_validator("restate", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        faults = []
        for name in self.weights or ():
            if name not in ENSEMBLE_MEMBERS + TRIANGLE_MEMBERS:
                faults.append(
                    f"weights: {name!r} is not a member. The members are {listing(ENSEMBLE_MEMBERS)}; or on triangles, "
                    f"{listing(TRIANGLE_MEMBERS)}."
                )
        for name in self.restate if isinstance(self.restate, tuple) else ():
            if name not in RESTATEMENTS:
                faults.append(f"restate: {name!r} is not a change. The changes are {listing(RESTATEMENTS)}.")
        if faults:
            raise InputError(*faults)
        _check_weights(self.weights)
        return self

    def restates(self, change: str) -> bool:
        """Whether the history may be restated for a change."""
        return change in self.restate if isinstance(self.restate, tuple) else self.restate is not False

    def under(self, later: EnsembleSection) -> EnsembleSection:
        """These settings, with those that a later entry gives in their place."""
        return self.model_copy(update={key: value for key, value in later if value is not None})


class PatternKeys(Section):
    """The keys that [model] sets for every segment, and that an entry of [[judgement]] may change for one."""

    average: Average | dict[Link, Average] = Field(
        default="volume", description="How link ratios are averaged: one way for all links, or a table by link."
    )
    latest_origins: int | None = Field(
        default=None, ge=1, description="Estimate each link from this many of the latest origins. By default, from all."
    )
    windows: dict[Link, Annotated[int, Field(ge=1)]] = Field(
        default_factory=dict, description="The number of latest origins for single links, in place of latest_origins."
    )
    drop_high: int = Field(default=0, ge=0, description="Leave out this many of each link's highest ratios.")
    drop_low: int = Field(default=0, ge=0, description="Leave out this many of each link's lowest ratios.")
    exclude: tuple[CellSection, ...] = Field(default=(), description="Cells to leave out of the fit.")
    exclude_diagonals: tuple[When, ...] = Field(
        default=(), description="Dates or periods. The link ratios that end on a diagonal within one are left out."
    )
    factors: dict[Link, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict, description='Selected chain ladder links, such as "12-24", or "120-ult" for the tail.'
    )
    benchmark: dict[Link, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict, description="A pattern from outside, written as factors is, which thin links lean on."
    )
    interpolate: bool = Field(
        default=False, description="Carry factors that were selected at other ages over to this valuation's."
    )
    tail: Annotated[float, Field(gt=0)] | Literal["fitted"] = Field(
        default=1.0,
        description='The factor after the last age, or "fitted" for an exponential decay of the late links.',
    )
    tail_curve: Curve | None = Field(default=None, description="A curve through the links, which gives the tail.")
    tail_fit_from: int | None = Field(
        default=None, ge=1, description="The age at which the first link that the curve is fitted to begins."
    )
    tail_attach: int | None = Field(
        default=None, ge=1, description="The age from which the curve replaces the links. By default, the last."
    )
    tail_years: int | None = Field(
        default=None,
        ge=1,
        le=50,
        description="The years over which the tail is paid. By default it is paid at once, or a curve's in 10.",
    )
    tail_sd: float = Field(default=0.0, ge=0, description="The tail factor's standard deviation.")
    loss_ratio: Annotated[float, Field(ge=0)] | dict[When, Annotated[float, Field(ge=0)]] | None = Field(
        default=None, description="The expected losses for each unit of premium: a number, or a table by origin."
    )
    loss_ratio_cv: float = Field(default=0.0, ge=0, description="The coefficient of variation of loss_ratio.")
    iterations: int = Field(default=2, ge=1, le=100, description="Benktander's rounds. One is Bornhuetter-Ferguson.")
    loss_trend: float = Field(
        default=0.0, gt=-0.5, lt=1, description="The yearly rise in loss ratios that Cape Cod allows for."
    )
    decay: float = Field(
        default=1.0, ge=0, le=1, description="In Cape Cod, the weight of an origin that is one period away."
    )
    ensemble: EnsembleSection = Field(default=EnsembleSection(), description="The settings of the method ensemble.")

    @field_validator("exclude", "exclude_diagonals", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return value if isinstance(value, list | tuple) else [value]

    @model_validator(mode="after")
    def _one_tail(self) -> Self:
        if self.tail_curve and self.tail != 1:
            raise InputError("give tail or tail_curve, not both.")
        for key in ("factors", "benchmark"):
            if sum(str(link).endswith(ULTIMATE) for link in getattr(self, key)) > 1:
                raise InputError(f'{key}: only one link can end at "{ULTIMATE}".')
        return self


class JudgementSection(PatternKeys):
    """`[[judgement]]`: changes to [model] for a segment or a basis, with the reason. Later entries win."""

    reason: str = Field(min_length=1, description="Why; it is printed in the report.")
    segment: When | None = Field(default=None, description="The segment. By default, every segment.")
    basis: Literal["paid", "incurred"] | None = Field(
        default=None, description="The losses that it is for. By default both, but factors and tails for the study's."
    )

    @property
    def changes(self) -> dict[str, Any]:
        """The keys of [model] that the entry gives, with their values."""
        return {key: getattr(self, key) for key in PatternKeys.model_fields if key in self.model_fields_set}

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes:
            raise InputError("an entry must set something, such as factors or tail.")
        if self.basis and "ensemble" in self.changes:
            raise InputError("the ensemble uses both paid and incurred losses, so give it an entry without a basis.")
        return self


class OverrideSection(Section):
    """`[[selection.override]]`: other weights, or a typed ultimate, for some origins. Later entries win."""

    reason: str = Field(min_length=1, description="Why; it is printed in the report.")
    segment: When | None = Field(default=None, description="The segment. By default, every segment.")
    origin: Names = Field(default=(), description="The origin or origins. By default, every origin.")
    weights: Weights | None = Field(default=None, description="The weight of each method.")
    ultimate: float | None = Field(default=None, description="The ultimate of one origin, in place of weights.")
    as_at: When | None = Field(
        default=None, description="The valuation date for which an ultimate was typed. A later run points it out."
    )

    @model_validator(mode="after")
    def _weights_or_ultimate(self) -> Self:
        _check_weights(self.weights)
        refuse_broken(
            [
                ((self.weights is None) == (self.ultimate is None), "give either weights or ultimate."),
                (self.ultimate is not None and len(self.origin) != 1, "a typed ultimate is for one origin."),
                (self.ultimate is None and self.as_at, "as_at goes with ultimate."),
            ]
        )
        return self


class SelectionSection(Section):
    """`[selection]`: the ultimates to book. It adds the method `selected`, which becomes the headline."""

    weights: Weights | None = Field(
        default=None, description="The weight of each method. By default the first method has it all."
    )
    reason: str | None = Field(default=None, description="Why; it is printed in the report.")
    override: tuple[OverrideSection, ...] = Field(default=(), description="Exceptions, by segment and origin.")

    @model_validator(mode="after")
    def _weights_add_up(self) -> Self:
        _check_weights(self.weights)
        return self

    @property
    def methods(self) -> list[str]:
        """Every method that some weights name."""
        tables = [self.weights, *(entry.weights for entry in self.override)]
        return list(dict.fromkeys(method for weights in tables for method in weights or ()))


class LargeLossesSection(Section):
    """`[large_losses]`: splits each method's reserve into capped and excess parts."""

    threshold: float = Field(gt=0, description="The amount at which each claim's losses to date are split.")


class TreatySection(Section):
    """`[[reinsurance]]`: a treaty. Each applies to what those before it leave, unless its subject is gross."""

    name: str | None = Field(default=None, description="What the report calls it.")
    retention: float | None = Field(default=None, ge=0, description="Excess of loss: what is kept of each claim.")
    limit: float | None = Field(
        default=None, gt=0, description="The most that is recovered on a claim. By default there is no limit."
    )
    quota_share: float | None = Field(default=None, ge=0, le=1, description="The share ceded, in place of a retention.")
    subject: Literal["net", "gross"] | None = Field(
        default=None,
        description='What it applies to: "gross" is the whole claim, as in a tower. By default it is "net", what '
        "earlier treaties leave.",
    )
    origins: Names = Field(default=(), description="The origins that it covers. By default, all.")
    segments: Names = Field(default=(), description="The segments that it covers. By default, all.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        refuse_broken(
            [
                ((self.retention is None) == (self.quota_share is None), "give either retention or quota_share."),
                (self.limit and self.retention is None, "limit goes with retention."),
            ]
        )
        return self
