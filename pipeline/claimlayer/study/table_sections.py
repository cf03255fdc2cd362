"""The sections of a study that say where the data is and what its columns mean."""

from __future__ import annotations

import os
import re
from typing import Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from claimlayer.errors import InputError
from claimlayer.periods import MONTHS, Calendar
from claimlayer.study.addresses import is_address, without_password
from claimlayer.study.section import Names, Section, When, refuse_broken

Period = Literal["year", "half", "quarter", "month"]


def is_frame(source: object) -> bool:
    """Whether this is a table in memory: any library's that speaks Arrow, or a lazy one of polars."""
    return hasattr(source, "__arrow_c_stream__") or hasattr(source, "collect")


class CalendarSection(Section):
    """`[calendar]`: the lengths of the periods, and the treatment of a last origin that is not over."""

    origin: Period = Field(default="year", description="The length of an origin period.")
    development: Period | None = Field(
        default=None, description="The length of a development period: the origin's, which is the default, or shorter."
    )
    year_end_month: int = Field(default=12, ge=1, le=12, description="The last month of the financial year.")
    last_origin: Literal["earned", "whole"] = Field(
        default="earned", description='"whole" also reserves for the last origin\'s accidents after the valuation date.'
    )
    last_exposure: Literal["earned", "whole"] | None = Field(
        default=None,
        description="Whether a part origin's premium and policies are earned to date or for the whole period. By "
        "default this is judged by their size.",
    )

    @model_validator(mode="after")
    def _development_is_no_coarser(self) -> Self:
        if MONTHS[self.development or self.origin] > MONTHS[self.origin]:
            raise InputError(f"development periods must be no longer than the origin's, a {self.origin}.")
        return self

    def resolve(self) -> Calendar:
        """Make the Calendar that these settings describe."""
        return Calendar(MONTHS[self.origin], MONTHS[self.development or self.origin], self.year_end_month)


class _WithSource(Section):
    """A section that says where a table is."""

    source: Any

    @field_validator("source")
    @classmethod
    def _path_or_frame(cls, source: Any) -> Any:
        if isinstance(source, os.PathLike):
            return os.fspath(source)
        if isinstance(source, str) or is_frame(source):
            return source
        raise InputError("give a file, a folder, a glob, a database address or a data frame.")

    @field_serializer("source")
    def _printable(self, source: Any) -> str:
        """Give the source as the run's record shows it, with no password and no data."""
        if isinstance(source, str):
            return without_password(source) if is_address(source) else source
        return "(data frame)"


class TableSection(_WithSource):
    """The keys that every input table takes: its source, and how that spells its values."""

    source: Any = Field(
        repr=False, description="A file, a folder, a glob, a database address or, from Python, a data frame."
    )
    table: str | None = Field(default=None, description="The table to read from a database.")
    query: str | None = Field(default=None, description="The SQL query to read, in place of a table.")
    sheet: str | None = Field(
        default=None, description='The sheet to read from a workbook, or "*" for all that have the columns.'
    )
    cells: str | None = Field(
        default=None,
        description="The range of the table with its header, such as A3:K14, where a sheet has several.",
    )
    title: str | None = Field(default=None, description="The text above the table, in place of cells.")
    header_rows: Literal[0, 1, 2] | None = Field(
        default=None,
        description='The number of rows in the header. With 0, the columns are "column 1" and so on. By default it is '
        "judged from the file.",
    )
    transposed: bool = Field(default=False, description="True if the table's columns run across, as origins may.")
    fill_down: Names = Field(
        default=(), description="Columns whose blank cells repeat the value above, as in a pivot table."
    )
    where: str | None = Field(default=None, description="An SQL condition that selects the rows to keep.")
    encoding: str | None = Field(default=None, description="The encoding of a text file.")
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark in numbers that are written as text."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="Whether the day or the month comes first in dates that are written as text."
    )
    day_numbers: Literal["excel", "sas"] | None = Field(
        default=None, description="Whether dates that are given as numbers count days as Excel does, or as SAS does."
    )
    time_zone: str | None = Field(
        default=None,
        description='The zone, such as "Europe/Paris" or "+05:30", in which a moment with a zone of its own is dated.',
    )
    set_aside_up_to: float = Field(
        default=0.0,
        ge=0,
        le=0.5,
        description="The share of the rows that may be set aside for their faults, and listed, in place of stopping.",
    )
    accident_date: str | None = Field(
        default=None, description="The column of the date or period that puts a row in its origin."
    )

    @field_validator("time_zone")
    @classmethod
    def _zone_is_well_formed(cls, zone: str | None) -> str | None:
        if zone is not None and not re.fullmatch(r"[+-](0\d|1[0-4]):[0-5]\d|[A-Za-z][\w/+-]*", zone):
            raise InputError('give a zone such as "Europe/Paris", or an offset such as "+05:30".')
        return zone

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if self.table and self.query:
            raise InputError("give table or query, not both.")
        if self.cells and self.title:
            raise InputError("give cells or title, not both.")
        return self


class ClaimsSection(TableSection):
    """`[claims]`: a table of the claims' dates and covariates. `[losses]` takes the same keys."""

    claim_id: Names = Field(default=(), description="The column or columns that identify a claim.")
    report_date: str | None = Field(default=None, description="The column of the date on which a claim was reported.")
    report_lag: str | None = Field(
        default=None,
        description="The column of the number of periods from accident to report, in place of report_date.",
    )

    @model_validator(mode="after")
    def _one_report_column(self) -> Self:
        if self.report_date and self.report_lag:
            raise InputError("give report_date or report_lag, not both.")
        return self


class ExposureSection(TableSection):
    """`[exposure]`: a table of policies or premium."""

    accident_date: str = Field(
        description="The column of the date or period that puts a row's policies and premium in their origin."
    )
    count: str | None = Field(default=None, description="The column of the number of policies in a row.")
    premium: str | None = Field(default=None, description="The column of premium.")


class LossesSection(ClaimsSection):
    """`[losses]`: the table of amounts, its layout and its columns."""

    layout: Literal["wide", "transactions", "snapshots", "triangle"] = Field(
        description="What a row is: a claim with columns by age, a payment, a claim's standing at a date, or part "
        "of a triangle."
    )
    date: str | None = Field(default=None, description="The column that dates a row.")
    age: str | None = Field(default=None, description="The column of ages, in place of date.")
    paid: Names = Field(
        default=(),
        description="The column of paid losses, or the columns by age. A grid needs none, and a triangle may have "
        "incurred alone.",
    )
    incurred: Names = Field(default=(), description="The column of incurred losses, or the columns by age.")
    case_reserve: Names = Field(
        default=(), description="The column of case reserves, or the columns by age, in place of incurred."
    )
    is_open: Names = Field(default=(), description="The status column, or the columns by age.")
    closed_values: Names = Field(default=(), description="The values of the status column that mean closed.")
    sign: str | None = Field(default=None, description="A column that says which amounts are negative, such as Dr/Cr.")
    negative_values: Names = Field(default=(), description="The values of that column which reverse an amount's sign.")
    negate: bool = Field(default=False, description="True if the data writes losses as negative amounts.")
    premium: str | None = Field(default=None, description="The column of premium, for a triangle.")
    reported_count: str | None = Field(default=None, description="The column of claims reported, for a triangle.")
    closed_count: str | None = Field(default=None, description="The column of claims closed, for a triangle.")
    open_count: str | None = Field(default=None, description="The column of claims open, in place of closed_count.")
    first_origin: When | None = Field(
        default=None,
        description="The period, such as 2015, of the first origin, where origins are numbered 1, 2, 3, or "
        "a grid has none. It holds for every table.",
    )
    cumulative: bool | None = Field(
        default=None,
        description="True for amounts to date, false for increments. Required for wide tables and triangles.",
    )
    first_age: int | None = Field(
        default=None,
        ge=1,
        le=12,
        description="The first age of a wide table or triangle in months, if it is short of a whole period.",
    )
    blanks: Literal["refuse", "no_change"] = Field(
        default="refuse", description="Whether a blank amount is refused, or means that nothing changed."
    )
    opening_balances: bool = Field(default=False, description="True if transactions up to history_start are balances.")
    short_last_period: Literal["refuse", "annualise"] = Field(
        default="refuse",
        description="Whether a short last period is refused or annualised, for a triangle with a date.",
    )
    lists_unpaid_claims: bool | None = Field(
        default=None,
        description="Whether transactions or snapshots list reported claims with nothing paid. Inferred by default.",
    )

    @property
    def is_grid(self) -> bool:
        """Whether the table is a triangle as it is printed, with a row for each origin and a column for each age."""
        return self.layout == "triangle" and not self.date and not self.age

    @property
    def to_date(self) -> bool:
        """Whether paid and incurred are amounts to date rather than increments."""
        return self.layout == "snapshots" or bool(self.cumulative)

    @model_validator(mode="after")
    def _keys_fit_the_layout(self) -> Self:
        """Check that the layout has the keys that it needs, and none that it cannot use."""
        layout = self.layout
        has_age_columns = layout == "wide" or self.is_grid
        has_dated_rows = layout in ("transactions", "snapshots")
        column_counts = {len(names) for names in (self.paid, self.incurred, self.case_reserve, self.is_open) if names}
        has_counts = self.reported_count or self.closed_count or self.open_count
        rules = [
            (
                not (self.paid or self.is_grid or (layout == "triangle" and self.incurred)),
                "paid is required: a reserve is ultimate less paid to date.",
            ),
            (has_dated_rows and not (self.date or self.age), f"the {layout} layout needs date."),
            (layout == "snapshots" and not self.claim_id, "snapshots need claim_id, to follow each claim."),
            (
                not has_dated_rows and self.cumulative is None,
                f"the {layout} layout needs cumulative = true (amounts to date) or false (increments).",
            ),
            (
                has_dated_rows and self.cumulative not in (None, layout == "snapshots"),
                "transactions hold increments and snapshots hold amounts to date; change the layout.",
            ),
            (layout == "wide" and self.date, "the wide layout takes no date: its columns are the ages."),
            (self.age and (layout == "wide" or self.date), "age takes the place of date, in a table that has none."),
            (self.age and not self.accident_date, "age needs accident_date in the same table."),
            (self.premium and layout != "triangle", "premium is for triangles; for claims use [exposure]."),
            (
                has_counts and (layout != "triangle" or self.is_grid),
                "the counts are for a triangle with a date or an age.",
            ),
            (self.closed_count and self.open_count, "give closed_count or open_count, not both."),
            (has_counts and not self.reported_count, "closed_count and open_count need reported_count."),
            (self.first_age and has_dated_rows, "first_age is for the wide and triangle layouts."),
            (self.incurred and self.case_reserve, "give incurred or case_reserve, not both."),
            (
                not has_age_columns and any(count != 1 for count in column_counts),
                f"in the {layout} layout each amount is one column.",
            ),
            (has_age_columns and len(column_counts) > 1, "the lists of columns by age must be equally long."),
            (len(set(self.paid)) < len(self.paid), "paid lists a column twice."),
            (
                self.short_last_period != "refuse" and not (layout == "triangle" and self.date),
                "short_last_period is for a triangle with a date.",
            ),
            (
                self.lists_unpaid_claims is not None and not has_dated_rows,
                "lists_unpaid_claims is for transactions and snapshots.",
            ),
            (bool(self.sign) != bool(self.negative_values), "sign and negative_values go together."),
            (self.closed_values and not self.is_open, "closed_values needs is_open."),
            (self.opening_balances and layout != "transactions", "opening_balances is for transactions."),
            (
                layout == "triangle" and (self.claim_id or self.report_date or self.report_lag or self.is_open),
                "a triangle has no claims, so it takes no claim_id, report_date, report_lag or is_open.",
            ),
        ]
        refuse_broken(rules)
        return self


class IncurredSection(_WithSource):
    """`[incurred]`: a triangle of incurred losses that stands apart from the paid one, and is laid out like it."""

    source: Any = Field(
        default="", repr=False, description="Its file or frame, if that is not the source of the losses."
    )
    table: str | None = Field(default=None, description="Its table in a database.")
    sheet: str | None = Field(default=None, description="Its sheet.")
    cells: str | None = Field(default=None, description="Its range of cells.")
    title: str | None = Field(default=None, description="The text above it, in place of cells.")
    where: str | None = Field(default=None, description="The condition for its rows, in place of losses.where.")
    accident_date: str | None = Field(default=None, description="Its column of origins, if that has another name.")
    columns: Names = Field(default=(), description="Its column of amounts, or those by age, if they have other names.")
    cumulative: bool | None = Field(default=None, description="Whether it is to date, if the losses are the other way.")
    holds: Literal["incurred", "case_reserves"] = Field(
        default="incurred", description="Whether its amounts are incurred losses, or case reserves to add to the paid."
    )

    @model_validator(mode="after")
    def _is_another_table(self) -> Self:
        has_source = not isinstance(self.source, str) or self.source
        places = (has_source, self.table, self.sheet, self.cells, self.title, self.where, self.columns)
        refuse_broken(
            [
                (not any(places), "say where it differs from [losses]: by source, sheet, cells, where or columns."),
                (self.cells and self.title, "give cells or title, not both."),
                (self.holds == "case_reserves" and self.cumulative is False, "case reserves are balances, so to date."),
            ]
        )
        return self

    def as_losses(self, losses: LossesSection) -> LossesSection:
        """The keys by which it is read. It keeps the losses' place down to the first part that it gives for itself."""
        keys: dict[str, Any] = dict.fromkeys(("premium", "reported_count", "closed_count", "open_count"))
        has_source = not isinstance(self.source, str) or self.source
        if has_source:
            keys["source"] = self.source
        if has_source or self.table or self.sheet:
            keys |= {"table": self.table, "query": None, "sheet": self.sheet}
        if has_source or self.sheet or self.cells or self.title:
            keys |= {"cells": self.cells, "title": self.title}
        own = {"where": self.where, "accident_date": self.accident_date, "paid": self.columns}
        keys |= {key: value for key, value in own.items() if value}
        if self.cumulative is not None or self.holds == "case_reserves":
            keys["cumulative"] = self.cumulative is not False
        return losses.model_copy(update=keys)
