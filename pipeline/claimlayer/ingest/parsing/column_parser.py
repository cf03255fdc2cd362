"""Builds the SQL that reads a loaded table's columns as numbers, dates, ids and statuses.

Each column is read in its own spelling, since an extract is often put together from several systems. A value that
cannot be read is a fault, and never a silent blank.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import polars as pl

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, MAX_PERIODS, InputError, counted, listing
from claimlayer.ingest.parsing.dates import TIME_OF_DAY, orders_shown, read_date
from claimlayer.ingest.parsing.numbers import OTHER_MARK, NumberSpelling, non_blank, spelling_of, trimmed
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, month_of
from claimlayer.study.table_sections import TableSection

_OPEN = ("1", "1.0", "true", "t", "yes", "y", "open", "o", "reopened", "re-opened", "reopen", "re-open")
_CLOSED = ("0", "0.0", "false", "f", "no", "n", "closed", "c", "settled", "reclosed", "re-closed")
_MAX_SPELLED_DATES = 200_000  # the allowed years have 110,000 days, so a column with more values is not of dates
_SHOWN_CHARACTERS = 60  # of an unreadable value, so that its message stays short


@dataclass
class ColumnParser:
    """Gives SQL expressions over one table, and records a fault for each column with unreadable values.

    Use it in three steps: `survey` the columns, ask for an expression for each, and `create` the relation of them.
    The methods take a column's name in the source.

    section, key: the table's settings, and their section's name in the study, such as "losses", for messages.
    period_months: for each date column that holds periods, such as 2019Q3, their length. `date` fills it in.
    """

    stages: Stages
    table: LoadedTable
    section: TableSection
    key: str
    calendar: Calendar
    period_months: dict[str, int] = field(default_factory=dict)
    _surveyed_rows: str = ""
    _spellings: dict[str, NumberSpelling] = field(default_factory=dict)
    _date_values: dict[str, list[str]] = field(default_factory=dict)
    _date_orders: dict[str, dict[str, str]] = field(default_factory=dict)
    _date_joins: dict[str, str] = field(default_factory=dict)  # by SQL column, the join to its table of read dates
    _unreadable_dates: list[str] = field(default_factory=list)  # conditions for the rows that `create` drops

    def survey(self, rows: str, *, dates: Iterable[str], numbers: Iterable[str]) -> None:
        """Look at the spellings in the relation `rows`, so that a clear column can decide an unclear one."""
        self._surveyed_rows = rows
        for name in numbers:
            if self.table.is_text(name):
                self._spellings[name] = spelling_of(self.stages, rows, self.table.column(name))
        for name in dates:
            if not self._is_stored_as_date(name):
                distinct = f"(select distinct {self.table.column(name)} from {rows})"
                values = self.stages.run(
                    f"select distinct {self._date_text(name)} from {distinct} order by 1 limit {_MAX_SPELLED_DATES}"
                )
                self._date_values[name] = [value for (value,) in values if value is not None]
                self._date_orders[name] = orders_shown(self._date_values[name])

    def create(self, name: str, columns: dict[str, str]) -> None:
        """Create the relation `name` with row_id, left_out and the expressions in `columns`, by their keys.

        Text is parsed once, into a table, while a typed source stays a view. Rows with an unreadable date are
        dropped, so that they are not reported a second time as having no date.
        """
        selected = ", ".join(f"{expression} as {alias}" for alias, expression in columns.items())
        is_readable = " and ".join(f"({condition}) is not true" for condition in self._unreadable_dates) or "true"
        kind = "table" if self._spellings or self._date_values else "view"
        source = f"{self.table.relation}_marked {' '.join(self._date_joins.values())}"
        self.stages.run(
            f"create or replace {kind} {name} as select row_id, left_out, {selected} from {source} "
            f"where left_out is not null or ({is_readable})",
            about=self.table.label,
        )

    def text(self, name: str) -> str:
        """Return SQL for the column as trimmed text, in which a stored 7.0 is 7."""
        column = self.table.column(name)
        if self.table.type_of(name) in ("DOUBLE", "FLOAT"):
            return f"nullif(regexp_replace({column}::varchar, '\\.0$', ''), 'nan')"
        return trimmed(column)

    def as_stored(self, name: str) -> str:
        """Return SQL for the column untouched, for the steps that read each distinct value once."""
        return self.table.column(name)

    def has_text_id(self, names: Sequence[str]) -> bool:
        """Say whether an id made of these columns is text, as it is unless it is one column of integers."""
        return len(names) > 1 or not self.table.type_of(names[0]).endswith(("INT", "INTEGER"))

    def identifier(self, name: str) -> str:
        """Return SQL for an id. Integers stay so, as they join faster; all else is text, leading zeros included."""
        return self.text(name) if self.has_text_id([name]) else self.as_stored(name)

    def lag(self, name: str) -> str:
        """Return SQL for a whole number of development periods."""
        value = self.number(name)
        is_lag = f"{value} between 0 and {MAX_PERIODS} and {value} = floor({value})"
        expected = f"a whole number of periods from 0 to {MAX_PERIODS}"
        self.refuse(name, f"not ({is_lag})", expected, "Give the lag in development periods, not days")
        return f"(case when {is_lag} then {value}::integer end)"

    def number(self, name: str) -> str:
        """Return SQL for a double, null where the cell is blank.

        An unreadable value is recorded as a fault and then counts as 0, so that it is not reported again as a blank.
        """
        column = self.table.column(name)
        if self.table.is_text(name):
            spelling = self._spellings[name]
            value = spelling.expression(column, self._decimal_mark(name))
            is_not_number = "false" if spelling.is_plain else f"{value} is null and {non_blank(column)} is not null"
            unreadable = f"({is_not_number}) or isinf({value})"
            if len(spelling.currencies) > 1:
                self.stages.faults.append(
                    f"{self._place(name)} mixes currencies ({listing(spelling.currencies)}). Convert them to one."
                )
        elif self._is_stored_as_date(name):
            raise InputError(f"{self._place(name)} holds dates where numbers are needed.")
        else:
            value, unreadable = f"nullif({column}::double, 'nan'::double)", f"isinf({column}::double)"
        if self.refuse(name, unreadable, "a number", "Correct them"):
            return f"(case when {unreadable} then 0 else {value} end)"
        return value

    def date(self, name: str, *, last_day: bool) -> str:
        """Return SQL for a date. A period, such as 2019Q3, stands for its first day or else its last."""
        if self._is_stored_as_date(name):
            value = f"{self.table.column(name)}::date"
            if "TIME ZONE" in self.table.type_of(name):
                self.stages.warnings.append(f"{self.table.label}: the times in {name!r} are turned into dates in UTC.")
            unreadable = f"{value} not between '{FIRST_YEAR}-01-01' and '{LAST_YEAR}-12-31'"
        else:
            lookup = self._date_lookup(name)
            value = f"{lookup}.last_day" if last_day else f"{lookup}.first_day"
            unreadable = f"{value} is null and {self._date_text(name)} is not null"
        expected = f"a date or period from {FIRST_YEAR} to {LAST_YEAR}"
        if self.refuse(name, unreadable, expected, "Write them as 2019-03-31, 2019 or 2019Q3"):
            self._unreadable_dates.append(unreadable)
        return value

    def is_open(self, name: str, closed_values: Sequence[str]) -> str:
        """Return SQL that is 1 for open, 0 for closed and null for blank.

        With `closed_values`, any other value is open. Without, each value must be one of the usual words.
        """
        status = f"lower({self.text(name)})"
        closed = ", ".join(literal(value.strip().lower()) for value in closed_values or _CLOSED)
        is_open = f"({status} not in ({closed}))::double"
        if closed_values:
            return is_open
        is_unknown = f"{status} not in ({closed}, {', '.join(map(literal, _OPEN))})"
        self.refuse(name, is_unknown, "open or closed", "List the closed ones in losses.closed_values")
        # The commonest spellings are tested first, which spares them the trimming.
        return f"(case {self.as_stored(name)}::varchar when '1' then 1 when '0' then 0 else {is_open} end)"

    def refuse(self, name: str, unreadable: str, expected: str, remedy: str) -> bool:
        """Record a fault if any row meets the SQL condition `unreadable`, and say whether one did."""
        column, rows = self.table.column(name), self._surveyed_rows
        join = self._date_joins.get(column, "")
        values = f"(select distinct {column} from {rows})" if self.table.is_text(name) else rows
        if not self.stages.run(f"select 1 from {values} {join} where {unreadable} limit 1", about=self.table.label):
            return False
        count, row_id, value = self.stages.row(
            f"select count(*), min(row_id), arg_min({column}::varchar, row_id) from {rows} {join} where {unreadable}"
        )
        self.stages.faults.append(
            f"{self.table.label}: {counted(count, 'value')} in column {name!r} cannot be read as {expected} "
            f"(first: {self.table.describe_row(row_id)}, {value[:_SHOWN_CHARACTERS]!r}). "
            f"{remedy}, or leave these rows out with {self.key}.where."
        )
        return True

    def _place(self, name: str) -> str:
        return f"{self.table.label}: column {name!r}"

    def _is_stored_as_date(self, name: str) -> bool:
        return self.table.type_of(name).startswith(("DATE", "TIMESTAMP"))

    def _date_text(self, name: str) -> str:
        """Return SQL for a date's text without its time of day, which leaves far fewer distinct values."""
        return f"regexp_replace({non_blank(self.table.column(name))}, {literal(TIME_OF_DAY)}, '')"

    def _date_lookup(self, name: str) -> str:
        """Read each distinct date of a column into a table (raw, first_day, last_day), and return its name."""
        column = self.table.column(name)
        lookup = f"{self.table.relation}_{column}_dates"
        if column in self._date_joins:
            return lookup
        order = self._date_order(name)
        spans, period_lengths = [], []
        for value in self._date_values[name]:
            if span := read_date(value, self.calendar, order):
                first_day, last_day = span
                spans.append((value, first_day, last_day))
                if first_day != last_day:
                    period_lengths.append(month_of(last_day) - month_of(first_day) + 1)
        if period_lengths:
            self.period_months[name] = max(period_lengths)
        schema = {"spelled": pl.String, "first_day": pl.Date, "last_day": pl.Date}
        self.stages.load("spans", pl.DataFrame(spans, schema, orient="row"))
        # Two statements: given the expression in a join, DuckDB may work it out for every pair of rows.
        self.stages.run(
            f"create or replace table spelled_dates as select {column} as raw, {self._date_text(name)} as spelled "
            f"from (select distinct {column} from {self._surveyed_rows})"
        )
        self.stages.table("staging/date_lookup", lookup)
        self._date_joins[column] = f"left join {lookup} on {lookup}.raw = {column}"
        return lookup

    def _date_order(self, name: str) -> str:
        """Decide between day-first and month-first: by the column's values, the study, or the other columns."""
        examples, place = self._date_orders[name], self._place(name)
        if "dmy" in examples and "mdy" in examples:
            raise InputError(
                *self.stages.faults,
                f"{place} mixes day-first ({examples['dmy']}) and month-first ({examples['mdy']}) dates. "
                "Write them one way.",
            )
        if "mdy" in examples:
            return "mdy"
        if "dmy" in examples or "either" not in examples:
            return "dmy"
        if self.section.date_order:
            return self.section.date_order
        proved_elsewhere = {order for shown in self._date_orders.values() for order in shown} & {"dmy", "mdy"}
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

    def _decimal_mark(self, name: str) -> str:
        """Decide the decimal mark by the column's values or the study, or else infer it."""
        spelling = self._spellings[name]
        proofs = spelling.decimal_proofs
        if len(proofs) == 1:
            (mark,) = proofs
            return mark
        if self.section.decimal:
            return self.section.decimal
        if proofs:
            raise InputError(
                *self.stages.faults,
                f"{self._place(name)} mixes decimal points ({proofs['.']}) and decimal commas ({proofs[',']}). "
                f"Write them one way, or set {self.key}.decimal to find the odd ones.",
            )
        if not spelling.ambiguous_value:
            return "."
        return self._inferred_decimal_mark(name)

    def _inferred_decimal_mark(self, name: str) -> str:
        """Decide for a column whose values read both ways: by custom, by the other columns, or by its padding."""
        spelling, place = self._spellings[name], self._place(name)
        proved_elsewhere = {mark for other in self._spellings.values() for mark in other.decimal_proofs}
        if self._is_point_customary(spelling, proved_elsewhere):
            return "."
        if len(proved_elsewhere) == 1:
            (mark,) = proved_elsewhere
        elif spelling.thousands_mark:
            mark = OTHER_MARK[spelling.thousands_mark]
        else:
            raise InputError(
                *self.stages.faults,
                f"{place} has ambiguous numbers: "
                f"the mark in {spelling.ambiguous_value} could be decimal or separate thousands. "
                f'Set {self.key}.decimal = "." or ",".',
            )
        self.stages.warnings.append(
            f"{place}: {spelling.ambiguous_value} was read with {mark!r} as the decimal mark, "
            f"as the other values suggest. Set {self.key}.decimal to say."
        )
        return mark

    def _is_point_customary(self, spelling: NumberSpelling, proved_elsewhere: set[str]) -> bool:
        """Say whether a decimal point goes without saying: in a comma-separated file, or a source with no delimiter."""
        if "," in proved_elsewhere:
            return False
        delimiter = self.table.source.delimiter
        if delimiter == ",":
            return "." in proved_elsewhere or spelling.thousands_mark != "."
        return delimiter is None and "," not in (spelling.ambiguous_value or "")
