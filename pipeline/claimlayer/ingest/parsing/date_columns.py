"""Decides how each of a table's columns of dates is to be read: its order, its day numbers and its time zone.

A column of text is read through a lookup table of its distinct values, which `dates` reads one by one.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, MAX_PERIODS, InputError
from claimlayer.ingest.parsing.dates import (
    PLACEHOLDERS,
    amount_among,
    doubtful_serial,
    orders_shown,
    plainly_shows,
    read_date,
    respelled,
    without_time,
)
from claimlayer.ingest.parsing.numbers import non_blank
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, month_end, month_of, month_start
from claimlayer.study.table_sections import TableSection

_MAX_SPELLED_DATES = 200_000  # the allowed years have 110,000 days, so a column with more values is not of dates
_ZONED_TEXT = r"(?i)\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)? ?(z|utc|[+-]\d\d(:?\d\d)?)"
_UTC_TIME = r"(?i)\d[:.]\d\d.*(z|utc|gmt|\+00(:?00)?)$"
_UTC_MIDNIGHT = r"(?i)[ T]00:00(:00(\.0+)?)? ?(z|utc|gmt|\+00(:?00)?)$"  # a plain date, as some systems write one
_ENOUGH_VALUES = 20  # to show how a column is spelled
_ISOLATION_DAYS = 2 * 366  # a placeholder has no other date this near, as the first of a real book's has
_PERIOD_NUMBER = re.compile(r"\D{0,12}?(\d{1,3})(?:\.0+)?")
_COUNTED_BACK = re.compile(r"(?i)[nt]( ?- ?\d{1,2})?")
_MONEY = re.compile(r"(?i)amount|amt|incurred|premium|reserve|cost|size")
_MOMENT = re.compile(r"(?i)date|time|day|dt")
_ORDER_NAMES = {"dmy": "day-first", "mdy": "month-first"}


def lone_placeholders(days: set[date]) -> list[date]:
    """Return those of some dates that systems write for no date, and that have no real one near them."""
    real = days.difference(PLACEHOLDERS)
    return [
        day
        for day in sorted(days.intersection(PLACEHOLDERS))
        if real and all(abs((other - day).days) > _ISOLATION_DAYS for other in real)
    ]


@dataclass
class DateColumns:
    """The date columns of one table.

    period_months: for each column that holds periods, such as 2019Q3, their length. It is filled in as they are read.
    joins: by SQL column, the join to its lookup table.
    has_zoned_moments: whether any column holds moments with a time zone.
    """

    stages: Stages
    table: LoadedTable
    section: TableSection
    key: str
    calendar: Calendar
    period_months: dict[str, int]
    joins: dict[str, str] = field(default_factory=dict)
    has_zoned_moments: bool = False
    _rows: str = ""
    _values: dict[str, list[str]] = field(default_factory=dict)
    _orders: dict[str, dict[str, str]] = field(default_factory=dict)
    _first_days: dict[str, set[date]] = field(default_factory=dict)
    _all_readable: set[str] = field(default_factory=set)

    def survey(self, rows: str, names: Iterable[str]) -> None:
        """Look at the spellings in the relation `rows`, so that a clear column can decide an unclear one."""
        self._rows = rows
        for name in names:
            if not self.is_stored_as_date(name):
                distinct = f"(select distinct {self.table.column(name)} from {rows})"
                values = self.stages.run(
                    f"select distinct {self._text(name)} from {distinct} order by 1 limit {_MAX_SPELLED_DATES}"
                )
                self._values[name] = [value for (value,) in values if value is not None]
                self._orders[name] = orders_shown(self._values[name])
        if self.key != "exposure" and "0" in self._values.get(self.section.accident_date or "", ()):
            self.stages.first_number = 0

    def is_stored_as_date(self, name: str) -> bool:
        return self.table.type_of(name).startswith(("DATE", "TIMESTAMP"))

    def read(self, name: str, *, last_day: bool) -> tuple[str, str]:
        """Return SQL for a column's dates, and for whether a value cannot be read."""
        if not self.is_stored_as_date(name):
            value = f"{self._lookup(name)}.{'last_day' if last_day else 'first_day'}"
            if name in self._all_readable:  # which spares a costly search for none
                return value, "false"
            return value, f"{value} is null and {self._text(name)} is not null"
        if "TIME ZONE" in self.table.type_of(name) and not self.section.time_zone:
            self._warn_of_utc(name)
        value = f"{self.in_local_time(name)}::date"
        return value, f"{value} not between '{FIRST_YEAR}-01-01' and '{LAST_YEAR}-12-31'"

    def wanted(self, name: str) -> tuple[str, str]:
        """Say what a column's values should be, and what to do about those that are not."""
        if self._are_numbered(name):
            return (
                "a date or period",
                "If origins are numbered, set losses.first_origin = 2015, say; otherwise correct them",
            )
        order = self.section.date_order
        if order and self._orders.get(name):
            return f"a {_ORDER_NAMES[order]} date, as {self.key}.date_order says", "Correct them"
        return f"a date or period from {FIRST_YEAR} to {LAST_YEAR}", "Write them as 2019-03-31, 2019 or 2019Q3"

    def placeholders(self, name: str) -> list[date]:
        """Return a column's dates that stand for none."""
        if self.is_stored_as_date(name):
            day = f"{self.in_local_time(name)}::date"
            first, last = self.stages.row(f"select min({day})::varchar, max({day})::varchar from {self._rows}")
            if first is None or not any(first <= str(placeholder) <= last for placeholder in PLACEHOLDERS):
                return []
            in_range = f"{day} between '{FIRST_YEAR}-01-01' and '{LAST_YEAR}-12-31'"
            days = {found for (found,) in self.stages.run(f"select distinct {day} from {self._rows} where {in_range}")}
        else:
            days = self._first_days[name]
        return lone_placeholders(days)

    def day_in_row(self, name: str, row_id: int) -> date | None:
        """The first day of what one row has in a column of text, in the way of the column's other values."""
        (text,) = self.stages.row(f"select {self._text(name)} from {self.table.relation} where row_id = ?", [row_id])
        if text is None or name not in self._values:
            return None
        spelling = respelled([text, *self._values[name][:_ENOUGH_VALUES]])[0]
        order = self.section.date_order or ("mdy" if "mdy" in self._orders[name] else "dmy")
        span = read_date(spelling, self.calendar, order, self.section.day_numbers or self.table.source.day_numbers)
        return span[0] if span and span[0] not in PLACEHOLDERS else None

    # Time zones.

    def in_local_time(self, name: str) -> str:
        """Return SQL for a typed column, with any moments as the clock in the study's time zone showed them."""
        column = self.table.column(name)
        if "TIME ZONE" not in self.table.type_of(name) or not self.section.time_zone:
            return column
        self.has_zoned_moments = True
        return self._on_local_clock(column)

    def _on_local_clock(self, moment: str) -> str:
        zone = self.section.time_zone or "UTC"
        if zone[0] in "+-":
            minutes = int(zone[1:3]) * 60 + int(zone[4:])
            return f"(timezone('UTC', {moment}) {zone[0]} to_minutes({minutes}))"
        if not self.stages.run("select 1 from pg_timezone_names() where lower(name) = lower(?)", [zone]):
            raise InputError(
                f'{self.key}.time_zone: there is no zone {zone!r}. Write it as "Europe/Paris" or "+05:30".'
            )
        return f"timezone({literal(zone)}, {moment})"

    def _warn_of_utc(self, name: str) -> None:
        self.stages.warnings.append(
            f"{self.table.label}: the times in {name!r} are turned into dates in UTC, which moves some by a day if the "
            f"business keeps another time. Set {self.key}.time_zone to say."
        )

    def _text(self, name: str) -> str:
        """Return SQL for a date's text without its time of day, which leaves far fewer distinct values."""
        text = non_blank(self.table.column(name))
        if not self.section.time_zone:
            return without_time(text)
        local_day = f"{self._on_local_clock(f'try_cast({text} as timestamptz)')}::date::varchar"
        return (
            f"coalesce(case when regexp_full_match({text}, '{_ZONED_TEXT}') then {local_day} end, {without_time(text)})"
        )

    def _check_zones_in_text(self, name: str) -> None:
        """A time with an offset is its writer's own. One in UTC may not be, unless it is midnight."""
        is_zoned, is_utc = f"regexp_full_match(trim(raw), '{_ZONED_TEXT}')", f"regexp_matches(trim(raw), '{_UTC_TIME}')"
        is_left_in_utc = f"{is_utc} and not " + (
            is_zoned if self.section.time_zone else f"regexp_matches(trim(raw), '{_UTC_MIDNIGHT}')"
        )
        if self.table.is_text(name):
            has_zoned, has_utc = self.stages.row(
                f"select bool_or({is_zoned}), bool_or({is_left_in_utc}) from spelled_dates"
            )
            self.has_zoned_moments |= bool(has_zoned)
            if has_utc:
                self._warn_of_utc(name)

    # Text.

    def _lookup(self, name: str) -> str:
        """Read each distinct date of a column into a table (raw, first_day, last_day), and return its name."""
        column = self.table.column(name)
        lookup = f"{self.table.relation}_{column}_dates"
        if column in self.joins:
            return lookup
        spans = self._spans(name)
        if len(spans) == len(self._values[name]):
            self._all_readable.add(name)
        self._first_days[name] = {first_day for _, first_day, _ in spans}
        if lengths := [month_of(last) - month_of(first) + 1 for _, first, last in spans if first != last]:
            self.period_months[name] = max(lengths)
        schema = {"spelled": pl.String, "first_day": pl.Date, "last_day": pl.Date}
        self.stages.load("spans", pl.DataFrame(spans, schema, orient="row"))
        # Two statements: given the expression in a join, DuckDB may work it out for every pair of rows.
        self.stages.run(
            f"create or replace table spelled_dates as select {column} as raw, {self._text(name)} as spelled "
            f"from (select distinct {column} from {self._rows})"
        )
        self._check_zones_in_text(name)
        self.stages.table("staging/date_lookup", lookup)
        self.joins[column] = f"left join {lookup} on {lookup}.raw = {column}"
        return lookup

    def _spans(self, name: str) -> list[tuple[str, date, date]]:
        """Each value that can be read, with the first and last day that it covers."""
        first_origin = self.stages.first_origin
        if first_origin and self._are_numbered(name):
            return self._numbered_spans(name, first_origin)
        if first_origin and name == self.section.accident_date and self.key != "exposure":
            self.stages.warnings.append("losses.first_origin was not used, as the origins are not numbered.")
        is_named_as_money = bool(_MONEY.search(name)) and not _MOMENT.search(name)
        if amount := amount_among(self._values[name], is_named_as_money=is_named_as_money):
            raise InputError(
                *self.stages.faults,
                f"{self._place(name)} is named as dates, but holds amounts such as {amount}. Name the column of dates.",
            )
        day_numbers = self.section.day_numbers or self.table.source.day_numbers
        spellings = respelled(self._values[name], may_be_quarters=self.section.day_numbers != "sas")
        if self.table.source.day_numbers and spellings != self._values[name] and "Q" in spellings[0]:
            self.stages.warnings.append(
                f"{self._place(name)} has no date format, and {self._values[name][0]} was read as {spellings[0]}. If "
                f'these count days, set {self.key}.day_numbers = "sas".'
            )
        if not day_numbers and (serial := doubtful_serial(spellings)):
            excel, sas = (read_date(serial, self.calendar, "dmy", epoch) for epoch in ("excel", "sas"))
            raise InputError(
                *self.stages.faults,
                f"{self._place(name)} has day numbers such as {serial}, which is {excel and excel[0]} to Excel and "
                f'{sas and sas[0]} to SAS. Set {self.key}.day_numbers = "sas" or "excel".',
            )
        order = self._order(name)
        spans = [read_date(text, self.calendar, order, day_numbers) for text in spellings]
        return [(value, *span) for value, span in zip(self._values[name], spans, strict=True) if span]

    def _are_numbered(self, name: str) -> bool:
        """Say whether most of a column's values are small whole numbers, alone or after a word."""
        values = self._values.get(name, [])
        numbered = [
            value for value in values if _PERIOD_NUMBER.fullmatch(value) and not read_date(value, self.calendar, "dmy")
        ]
        return 2 * len(numbered) > len(values)

    def _numbered_spans(self, name: str, first_origin: str) -> list[tuple[str, date, date]]:
        """Count periods from the first origin: origins in their own column, and development periods in any other."""
        calendar = self.calendar
        period = calendar.period(first_origin)
        if period is None:
            raise InputError(f"losses.first_origin: {first_origin!r} is not a period such as 2015 or 2015Q1.")
        start = calendar.origin_start(calendar.origin_of(period[0]))
        months = calendar.origin_months if name == self.section.accident_date else calendar.development_months
        numbers = {value: int(match[1]) for value in self._values[name] if (match := _PERIOD_NUMBER.fullmatch(value))}
        if all(map(_COUNTED_BACK.fullmatch, self._values[name])):  # N-2, N-1, N
            numbers = {value: max(numbers.values()) - numbers.get(value, 0) for value in self._values[name]}
        first = 0 if 0 in numbers.values() and self.key != "exposure" else self.stages.first_number
        firsts = {
            value: start + (number - first) * months for value, number in numbers.items() if number <= MAX_PERIODS
        }
        spans = [(value, month_start(month), month_end(month + months - 1)) for value, month in firsts.items()]
        return [span for span in spans if span[2].year <= LAST_YEAR]

    def _order(self, name: str) -> str:
        """Decide between day-first and month-first: by the study, the column's values, or the other columns."""
        examples, place = self._orders[name], self._place(name)
        if stated := self.section.date_order:
            other = "mdy" if stated == "dmy" else "dmy"
            if stated in examples or not plainly_shows(self._values[name], other):
                return stated
            self.stages.warnings.append(
                f"{place} is plainly {_ORDER_NAMES[other]} ({examples[other]}), and was read so. {self.key}.date_order "
                "was not used for it."
            )
            return other
        if "dmy" in examples and "mdy" in examples:
            raise InputError(
                *self.stages.faults,
                f"{place} mixes day-first ({examples['dmy']}) and month-first ({examples['mdy']}) dates. "
                f"Write them one way, or set {self.key}.date_order to find the odd ones.",
            )
        if "mdy" in examples:
            return "mdy"
        if "dmy" in examples or "either" not in examples:
            return "dmy"
        proved_elsewhere = {order for shown in self._orders.values() for order in shown} & {"dmy", "mdy"}
        if len(proved_elsewhere) != 1:
            raise InputError(
                *self.stages.faults,
                f"{place} has ambiguous dates: {examples['either']} could be day-first or month-first. "
                f'Set {self.key}.date_order = "dmy" or "mdy".',
            )
        (order,) = proved_elsewhere
        self.stages.warnings.append(
            f"{place} does not show whether {examples['either']} is day-first; "
            f"it was read as {order}, like the other dates. Set {self.key}.date_order to say."
        )
        return order

    def _place(self, name: str) -> str:
        return f"{self.table.label}: column {name!r}"
