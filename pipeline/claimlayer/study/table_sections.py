"""The sections of a study that say where the data is and what its columns mean."""

from __future__ import annotations

import os
import re
from typing import Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from claimlayer.errors import InputError
from claimlayer.periods import MONTHS, Calendar
from claimlayer.study.section import Names, Section

Period = Literal["year", "half", "quarter", "month"]


def is_address(source: object) -> bool:
    """Whether a source names a server, directly or through an environment variable."""
    return isinstance(source, str) and ("://" in source or source.startswith("${"))


def without_password(address: str) -> str:
    address = re.sub(r"(://[^:/@]*):.*@", r"\1@", address)
    return re.sub(r"(?i)(password=)[^&]*", r"\1***", address)


class CalendarSection(Section):
    origin: Period = "year"
    development: Period | None = None
    year_end_month: int = Field(default=12, ge=1, le=12)
    last_origin: Literal["earned", "whole"] = "earned"
    last_exposure: Literal["earned", "whole"] | None = None

    @model_validator(mode="after")
    def _development_is_no_coarser(self) -> Self:
        if MONTHS[self.development or self.origin] > MONTHS[self.origin]:
            raise InputError(f"development periods must be no longer than the origin's, a {self.origin}.")
        return self

    def resolve(self) -> Calendar:
        return Calendar(MONTHS[self.origin], MONTHS[self.development or self.origin], self.year_end_month)


class TableSection(Section):
    """A source, and how it spells its values."""

    source: Any = Field(repr=False)
    table: str | None = None
    query: str | None = None
    sheet: str | None = None
    where: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    accident_date: str | None = None

    @field_validator("source")
    @classmethod
    def _path_or_frame(cls, source: Any) -> Any:
        if isinstance(source, os.PathLike):
            return os.fspath(source)
        if isinstance(source, str) or hasattr(source, "__arrow_c_stream__") or hasattr(source, "collect"):
            return source
        raise InputError("give a file, a folder, a glob, a database address or a data frame.")

    @field_serializer("source")
    def _printable(self, source: Any) -> str:
        if isinstance(source, str):
            return without_password(source) if is_address(source) else source
        return "(data frame)"

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if self.table and self.query:
            raise InputError("give table or query, not both.")
        return self


class ClaimsSection(TableSection):
    claim_id: Names = ()
    report_date: str | None = None
    report_lag: str | None = None

    @model_validator(mode="after")
    def _one_report_column(self) -> Self:
        if self.report_date and self.report_lag:
            raise InputError("give report_date or report_lag, not both.")
        return self


class ExposureSection(TableSection):
    accident_date: str
    count: str | None = None
    premium: str | None = None


class LossesSection(ClaimsSection):
    layout: Literal["wide", "transactions", "snapshots", "triangle"]
    date: str | None = None
    age: str | None = None
    paid: Names = ()
    incurred: Names = ()
    case_reserve: Names = ()
    is_open: Names = ()
    closed_values: Names = ()
    premium: str | None = None
    cumulative: bool | None = None
    first_age: int | None = Field(default=None, ge=1, le=12)
    blanks: Literal["refuse", "no_change"] = "refuse"
    opening_balances: bool = False
    short_last_period: Literal["refuse", "annualise"] = "refuse"
    lists_unpaid_claims: bool | None = None

    @property
    def is_grid(self) -> bool:
        return self.layout == "triangle" and not self.date and not self.age

    @property
    def to_date(self) -> bool:
        """Whether paid and incurred are amounts to date rather than increments."""
        return self.layout == "snapshots" or bool(self.cumulative)

    @model_validator(mode="after")
    def _keys_fit_the_layout(self) -> Self:
        layout, by_age = self.layout, self.layout == "wide" or self.is_grid
        dated = layout in ("transactions", "snapshots")
        lengths = {len(names) for names in (self.paid, self.incurred, self.case_reserve, self.is_open) if names}
        rules = [
            (not self.paid and not self.is_grid, "paid is required: a reserve is ultimate less paid to date."),
            (dated and not self.date, f"the {layout} layout needs date."),
            (layout == "snapshots" and not self.claim_id, "snapshots need claim_id, to follow each claim."),
            (
                not dated and self.cumulative is None,
                f"the {layout} layout needs cumulative = true (amounts to date) or false (increments).",
            ),
            (
                dated and self.cumulative not in (None, layout == "snapshots"),
                "transactions hold increments and snapshots hold amounts to date; change the layout.",
            ),
            (layout == "wide" and self.date, "the wide layout takes no date: its columns are the ages."),
            (self.age and (layout != "triangle" or self.date), "age is for a triangle that has no date."),
            (self.premium and layout != "triangle", "premium is for triangles; for claims use [exposure]."),
            (self.first_age and dated, "first_age is for the wide and triangle layouts."),
            (self.incurred and self.case_reserve, "give incurred or case_reserve, not both."),
            (not by_age and lengths - {1}, f"in the {layout} layout each amount is one column."),
            (by_age and len(lengths) > 1, "the lists of columns by age must be equally long."),
            (len(set(self.paid)) < len(self.paid), "paid lists a column twice."),
            (
                self.short_last_period != "refuse" and not (layout == "triangle" and self.date),
                "short_last_period is for a triangle with a date.",
            ),
            (
                self.lists_unpaid_claims is not None and not dated,
                "lists_unpaid_claims is for transactions and snapshots.",
            ),
            (self.closed_values and not self.is_open, "closed_values needs is_open."),
            (self.opening_balances and layout != "transactions", "opening_balances is for transactions."),
            (
                layout == "triangle" and (self.claim_id or self.report_date or self.report_lag or self.is_open),
                "a triangle has no claims, so it takes no claim_id, report_date, report_lag or is_open.",
            ),
        ]
        if faults := [message for broken, message in rules if broken]:
            raise InputError(*faults)
        return self
