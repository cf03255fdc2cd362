"""Typed columns from a loaded table: each is read in its own spelling, and each unreadable value is a fault."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import polars as pl

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, MAX_PERIODS, InputError, counted, listing
from claimlayer.ingest.parsing.dates import TIME_OF_DAY, orders_shown, read_date
from claimlayer.ingest.parsing.numbers import Spelling, spelling_of, stated, trimmed
from claimlayer.ingest.sources.table import Table
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, month_of
from claimlayer.study.table_sections import TableSection

_OPEN = ("1", "1.0", "true", "t", "yes", "y", "open", "o", "reopened", "re-opened", "reopen", "re-open")
_CLOSED = ("0", "0.0", "false", "f", "no", "n", "closed", "c", "settled", "reclosed", "re-closed")
_MAX_SPELLED_DATES = 200_000


@dataclass
class Fields:
    """Builds SQL expressions over `table`. `key` is the study's section, for messages."""

    stages: Stages
    table: Table
    section: TableSection
    key: str
    calendar: Calendar
    period_months: dict[str, int] = field(default_factory=dict)  # of date columns that hold periods
    _joins: list[str] = field(default_factory=list)
    _spellings: dict[str, Spelling] = field(default_factory=dict)
    _date_orders: dict[str, dict[str, str]] = field(default_factory=dict)
    _date_values: dict[str, list[str]] = field(default_factory=dict)
    _unreadable_dates: list[str] = field(default_factory=list)
    _rows: str = ""

    def survey(self, rows: str, *, dates: Iterable[str], numbers: Iterable[str]) -> None:
        """Look at the spellings in the relation `rows`, so that a clear column can decide an unclear one."""
        self._rows = rows
        for name in numbers:
            if self.table.is_text(name):
                self._spellings[name] = spelling_of(self.stages, rows, self.table.column(name))
        for name in dates:
            if not self._is_date(name):
                raw = f"(select distinct {self.table.column(name)} from {rows})"
                found = self.stages.run(
                    f"select distinct {self._date_text(name)} from {raw} order by 1 limit {_MAX_SPELLED_DATES}"
                )
                self._date_values[name] = [value for (value,) in found if value is not None]
                self._date_orders[name] = orders_shown(self._date_values[name])

    def create(self, name: str, columns: dict[str, str]) -> None:
        """Make the relation `name`. Text is parsed once, into a table; typed sources stay a view."""
        picks = ", ".join(f"{expression} as {alias}" for alias, expression in columns.items())
        readable = " and ".join(f"({test}) is not true" for test in self._unreadable_dates) or "true"
        kind = "table" if self._spellings or self._date_values else "view"
        source = f"{self.table.relation}_marked {' '.join(self._joins)}"
        self.stages.run(
            f"create or replace {kind} {name} as select row_id, left_out, {picks} from {source} "
            f"where left_out is not null or ({readable})",
            about=self.table.label,
        )

    def text(self, name: str) -> str:
        column = self.table.column(name)
        if self.table.types[column] in ("DOUBLE", "FLOAT"):
            return f"nullif(regexp_replace({column}::varchar, '\\.0$', ''), 'nan')"
        return trimmed(column)

    def as_stored(self, name: str) -> str:
        """The column untouched, for the steps that read each distinct value once."""
        return self.table.column(name)

    def has_text_id(self, names: Sequence[str]) -> bool:
        return len(names) > 1 or not self.table.types[self.table.column(names[0])].endswith(("INT", "INTEGER"))

    def identifier(self, name: str) -> str:
        """Whole numbers stay numbers, which join faster. Anything else is text, leading zeros included."""
        return self.text(name) if self.has_text_id([name]) else self.as_stored(name)

    def lag(self, name: str) -> str:
        value = self.number(name)
        is_lag = f"{value} between 0 and {MAX_PERIODS} and {value} = floor({value})"
        expected = f"a whole number of periods from 0 to {MAX_PERIODS}"
        self.refuse(name, f"not ({is_lag})", expected, "Give the lag in development periods, not days")
        return f"(case when {is_lag} then {value}::integer end)"

    def number(self, name: str) -> str:
        """A double; null where the cell is blank."""
        column = self.table.column(name)
        if self.table.is_text(name):
            spelling = self._spellings[name]
            value = spelling.expression(column, self._decimal(name))
            unreadable = "false" if spelling.is_plain else f"{value} is null and {stated(column)} is not null"
            unreadable = f"({unreadable}) or isinf({value})"
            if len(spelling.currencies) > 1:
                self.stages.faults.append(
                    f"{self.table.label}: column {name!r} mixes currencies ({listing(spelling.currencies)}). Convert "
                    "them to one."
                )
        elif self._is_date(name):
            raise InputError(f"{self.table.label}: column {name!r} holds dates where numbers are needed.")
        else:
            value, unreadable = f"nullif({column}::double, 'nan'::double)", f"isinf({column}::double)"
        if self.refuse(name, unreadable, "a number", "Correct them"):
            return f"(case when {unreadable} then 0 else {value} end)"
        return value

    def date(self, name: str, *, last_day: bool) -> str:
        """A date. A period stands for its first day, or its last."""
        column = self.table.column(name)
        if self._is_date(name):
            value = f"{column}::date"
            if "TIME ZONE" in self.table.types[column]:
                self.stages.warnings.append(f"{self.table.label}: the times in {name!r} are turned into dates in UTC.")
            unreadable = f"{value} not between '{FIRST_YEAR}-01-01' and '{LAST_YEAR}-12-31'"
        else:
            lookup = self._date_lookup(name)
            value = f"{lookup}.{'last_day' if last_day else 'first_day'}"
            unreadable = f"{value} is null and {self._date_text(name)} is not null"
        expected = f"a date or period from {FIRST_YEAR} to {LAST_YEAR}"
        if self.refuse(name, unreadable, expected, "Write them as 2019-03-31, 2019 or 2019Q3"):
            self._unreadable_dates.append(unreadable)
        return value

    def is_open(self, name: str, closed_values: Sequence[str]) -> str:
        """1 for open, 0 for closed, null for blank."""
        status = f"lower({self.text(name)})"
        closed = ", ".join(literal(value.strip().lower()) for value in closed_values or _CLOSED)
        if not closed_values:
            known = f"{closed}, {', '.join(map(literal, _OPEN))}"
            self.refuse(
                name, f"{status} not in ({known})", "open or closed", "List the closed ones in losses.closed_values"
            )
        is_open = f"({status} not in ({closed}))::double"
        return (
            f"(case {self.as_stored(name)}::varchar when '1' then 1 when '0' then 0 else {is_open} end)"
            if not closed_values
            else is_open
        )

    def refuse(self, name: str, unreadable: str, expected: str, remedy: str) -> bool:
        """Record a fault if any row meets the condition `unreadable`, and say whether one did."""
        joins = " ".join(join for join in self._joins if join.endswith(f"= {self.table.column(name)}"))
        distinct = f"(select distinct {self.table.column(name)} from {self._rows})"
        values = distinct if self.table.is_text(name) else self._rows
        if not self.stages.run(f"select 1 from {values} {joins} where {unreadable} limit 1", about=self.table.label):
            return False
        count, row, value = self.stages.row(
            f"select count(*), min(row_id), arg_min({self.table.column(name)}::varchar, row_id) "
            f"from {self._rows} {joins} where {unreadable}"
        )
        self.stages.faults.append(
            f"{self.table.label}: {counted(count, 'value')} in column {name!r} cannot be read as {expected} "
            f"(first: {self.table.place(row)}, {value[:60]!r}). {remedy}, or leave these rows out with "
            f"{self.key}.where."
        )
        return True

    def _is_date(self, name: str) -> bool:
        return self.table.types[self.table.column(name)].startswith(("DATE", "TIMESTAMP"))

    def _date_text(self, name: str) -> str:
        return f"regexp_replace({stated(self.table.column(name))}, {literal(TIME_OF_DAY)}, '')"

    def _date_lookup(self, name: str) -> str:
        column = self.table.column(name)
        lookup = f"{self.table.relation}_{column}_dates"
        if any(f" {lookup} " in join for join in self._joins):
            return lookup
        order = self._date_order(name)
        spans = {value: span for value in self._date_values[name] if (span := read_date(value, self.calendar, order))}
        if periods := [month_of(last) - month_of(first) + 1 for first, last in spans.values() if first != last]:
            self.period_months[name] = max(periods)
        schema = {"spelled": pl.String, "first_day": pl.Date, "last_day": pl.Date}
        self.stages.load("spans", pl.DataFrame([(value, *span) for value, span in spans.items()], schema, orient="row"))
        # Two statements: given the expression in a join, DuckDB may work it out for every pair of rows.
        self.stages.run(
            f"create or replace table spelled_dates as select {column} as raw, {self._date_text(name)} as spelled "
            f"from (select distinct {column} from {self._rows})"
        )
        self.stages.run(
            f"create or replace table {lookup} as "
            "select raw, first_day, last_day from spelled_dates join spans using (spelled)"
        )
        self._joins.append(f"left join {lookup} on {lookup}.raw = {column}")
        return lookup

    def _date_order(self, name: str) -> str:
        shown, place = self._date_orders[name], f"{self.table.label}: column {name!r}"
        proved = [order for order in ("dmy", "mdy") if order in shown]
        if len(proved) == 2:
            raise InputError(
                *self.stages.faults,
                f"{place} mixes day-first ({shown['dmy']}) and month-first ({shown['mdy']}) dates. Write them one way.",
            )
        if proved or "either" not in shown:
            return (proved or ["dmy"])[0]
        if self.section.date_order:
            return self.section.date_order
        others = {order for other in self._date_orders.values() for order in other} & {"dmy", "mdy"}
        if len(others) != 1:
            raise InputError(
                *self.stages.faults,
                f"{place} has ambiguous dates: {shown['either']} could be day-first or month-first. "
                f'Set {self.key}.date_order = "dmy" or "mdy".',
            )
        self.stages.warnings.append(
            f"{place} does not show whether {shown['either']} is day-first; it was read as {min(others)}, like the "
            f"other dates. Set {self.key}.date_order to say."
        )
        return min(others)

    def _decimal(self, name: str) -> str:
        spelling, place = self._spellings[name], f"{self.table.label}: column {name!r}"
        if len(spelling.proves) == 1:
            return min(spelling.proves)
        if self.section.decimal or not (spelling.either or spelling.proves):
            return self.section.decimal or "."
        if spelling.proves:
            raise InputError(
                *self.stages.faults,
                f"{place} mixes decimal points ({spelling.proves['.']}) and decimal commas ({spelling.proves[',']}). "
                f"Write them one way, or set {self.key}.decimal to find the odd ones.",
            )
        others = {mark for other in self._spellings.values() for mark in other.proves}
        delimiter = self.table.source.delimiter
        is_grouped = delimiter == "," and not others and spelling.groups_with == "."
        if (
            delimiter in (",", None)
            and not is_grouped
            and "," not in others
            and (delimiter or "," not in (spelling.either or ""))
        ):
            return "."
        if len(others) != 1 and not spelling.groups_with:
            raise InputError(
                *self.stages.faults,
                f"{place} has ambiguous numbers: the mark in {spelling.either} could be decimal or separate thousands. "
                f'Set {self.key}.decimal = "." or ",".',
            )
        decimal = min(others) if len(others) == 1 else {".": ",", ",": "."}[spelling.groups_with or ","]
        self.stages.warnings.append(
            f"{place}: {spelling.either} was read with {decimal!r} as the decimal mark, as the other values suggest. "
            f"Set {self.key}.decimal to say."
        )
        return decimal
