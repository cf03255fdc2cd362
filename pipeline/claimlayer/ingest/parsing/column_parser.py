"""Builds the SQL that reads a loaded table's columns as numbers, dates, ids and statuses.

Each column is read in its own spelling, since an extract is often put together from several systems. A value that
cannot be read is a fault, and never a silent blank.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from claimlayer.errors import MAX_PERIODS, GraveWarning, InputError, counted, listing
from claimlayer.ingest.checks.bad_rows import record_faulty, ways_round
from claimlayer.ingest.parsing.date_columns import DateColumns
from claimlayer.ingest.parsing.dates import FEWEST_PROOFS
from claimlayer.ingest.parsing.numbers import OTHER_MARK, NumberSpelling, non_blank, spelling_of, trimmed
from claimlayer.ingest.sources.table import DAMAGE, LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar
from claimlayer.study.table_sections import TableSection

_OPEN = (
    *("1", "true", "t", "yes", "y", "open", "o", "op", "r", "ro", "reopened", "re-opened", "reopen", "re-open"),
    *("ouvert", "en cours", "offen", "abierto", "aperto", "aberto"),
)
CLOSED_WORDS = (
    *("0", "false", "f", "no", "n", "closed", "c", "cl", "settled", "reclosed", "re-closed", "finalised", "finalized"),
    *("clos", "fermé", "clôturé", "geschlossen", "erledigt", "cerrado", "chiuso", "gesloten", "encerrado", "fechado"),
)
STATUS_WORDS = frozenset(_OPEN + CLOSED_WORDS)
_WHOLE_WITH_DECIMALS = r"^(-?\d+)\.0+$"
_ROUNDED_ID = r"-?\d([.,]\d+)?[eE]\+\d+"  # as Excel shows a long number, and then saves it in a CSV file
_EXCEL_DIGITS = 15  # after which it turns a number's digits to zeros
_FEWEST_ZEROED_IDS = 5  # one long id in ten ends in a zero by chance
_MAX_SPELLED_DATES = 200_000  # the allowed years have 110,000 days, so a column with more values is not of dates
_SHOWN_CHARACTERS = 60  # of an unreadable value, so that its message stays short


@dataclass
class ColumnParser:
    """Gives SQL expressions over one table, and records a fault for each column with unreadable values.

    Use it in three steps: `survey` the columns, ask for an expression for each, and `create` the relation of them.
    The methods take a column's name in the source.

    section, key: the table's settings, and their section's name in the study, such as "losses", for messages.
    is_lenient: an unreadable value is null and no fault, as `where` may be there to leave it out.
    has_rows: the table's rows are the source's, and so can be set aside.
    period_months: for each date column that holds periods, such as 2019Q3, their length. `date` fills it in.
    """

    stages: Stages
    table: LoadedTable
    section: TableSection
    key: str
    calendar: Calendar
    is_lenient: bool = False
    has_rows: bool = True
    period_months: dict[str, int] = field(default_factory=dict)
    _surveyed_rows: str = ""
    _spellings: dict[str, NumberSpelling] = field(default_factory=dict)
    _dates: DateColumns = field(init=False)
    _unreadable_dates: list[str] = field(default_factory=list)  # conditions for the rows that `create` drops

    def __post_init__(self) -> None:
        self._dates = DateColumns(self.stages, self.table, self.section, self.key, self.calendar, self.period_months)

    def survey(self, rows: str, *, dates: Iterable[str], numbers: Iterable[str]) -> None:
        """Look at the spellings in the relation `rows`, so that a clear column can decide an unclear one."""
        self._surveyed_rows = rows
        for name in numbers:
            if self.table.is_text(name):
                self._spellings[name] = spelling_of(self.stages, rows, self.table.column(name))
        self._dates.survey(rows, dates)

    def create(self, name: str, columns: dict[str, str]) -> None:
        """Create the relation `name` with row_id, left_out and the expressions in `columns`, by their keys.

        Text is parsed once, into a table, while a typed source stays a view. Rows with an unreadable date are
        dropped, so that they are not reported a second time as having no date.
        """
        selected = ", ".join(f"{expression} as {alias}" for alias, expression in columns.items())
        is_readable = " and ".join(f"({condition}) is not true" for condition in self._unreadable_dates) or "true"
        kind = "table" if self._spellings or self._dates.joins else "view"
        source = f"{self.table.relation}_marked {' '.join(self._dates.joins.values())}"
        self.stages.run(
            f"create or replace {kind} {name} as select row_id, left_out, {selected} from {source} "
            f"where left_out is not null or ({is_readable})",
            about=self.table.label,
        )

    def text(self, name: str) -> str:
        """Return SQL for the column as trimmed text, in which 7.0 and 7.00 are 7."""
        column = self.table.column(name)
        text = (
            f"nullif({column}::varchar, 'nan')" if self.table.type_of(name) in ("DOUBLE", "FLOAT") else trimmed(column)
        )
        return f"if(contains({column}::varchar, '.0'), regexp_replace({text}, '{_WHOLE_WITH_DECIMALS}', '\\1'), {text})"

    def local_moment(self, name: str) -> str:
        """Return SQL for a typed column, with any moments in the study's time zone."""
        return self._dates.in_local_time(name)

    def as_stored(self, name: str) -> str:
        """Return SQL for the column untouched, for the steps that read each distinct value once."""
        return self.table.column(name)

    def has_text_id(self, names: Sequence[str]) -> bool:
        """Say whether an id made of these columns is text, as it is unless it is one column of integers."""
        return len(names) > 1 or not self.table.type_of(names[0]).endswith(("INT", "INTEGER"))

    def identifier(self, name: str) -> str:
        """Return SQL for an id. Integers stay so, as they join faster; all else is text, leading zeros included."""
        if not self.has_text_id([name]):
            return self.as_stored(name)
        text, column = self.text(name), self.as_stored(name)
        is_long = (
            f"length({column}::varchar) > {_EXCEL_DIGITS} and regexp_full_match({text}, '[1-9]\\d{{{_EXCEL_DIGITS},}}')"
        )
        is_zeroed = f"{is_long} and regexp_full_match({text}, '\\d{{{_EXCEL_DIGITS}}}0+')"
        is_rounded = f"contains({column}::varchar, '+') and regexp_full_match({text}, '{_ROUNDED_ID}')"
        n_long, n_zeroed, n_rounded = self.stages.row(
            f"select count(*) filter ({is_long}), count(*) filter ({is_zeroed}), count(*) filter ({is_rounded}) "
            f"from {self._surveyed_rows}"
        )
        problem = "look rounded, as Excel rounds long ids, which would merge claims"
        if n_rounded:
            self.refuse_rows(name, is_rounded, problem, "Export the ids again as text")
        elif n_long == n_zeroed >= _FEWEST_ZEROED_IDS:
            if self._has_id_of_two_accidents(name):
                self.refuse_rows(name, is_zeroed, problem, "Export the ids again as text")
            else:
                doubt = f"{self._place(name)} has ids that {problem}. Check them against your system's."
                self.stages.warnings.append(GraveWarning(doubt))
        return text

    def _has_id_of_two_accidents(self, name: str) -> bool:
        """Say whether the rows of some id have several accident dates, as they would if claims had been merged."""
        accident, is_whole_id = self.section.accident_date, getattr(self.section, "claim_id", ()) == (name,)
        if not (is_whole_id and accident and self.table.source.has(accident)):
            return False
        dates = f"count(distinct {self.table.column(accident)})"
        return bool(
            self.stages.run(
                f"select 1 from {self._surveyed_rows} group by {self.as_stored(name)} having {dates} > 1 limit 1"
            )
        )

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
            mark = self._decimal_mark(name)
            value = spelling.expression(column, mark)
            if mark == "," and self.table.source.delimiter is None:  # a sheet's true numbers arrive with a point
                value = f"coalesce({value}, {NumberSpelling(is_plain=True).expression(column, '.')})"
            is_not_number = (
                "false" if spelling.is_plain and mark == "." else f"{value} is null and {non_blank(column)} is not null"
            )
            unreadable = f"({is_not_number}) or isinf({value})"
            if spelling.mixes_currencies:
                self.stages.faults.append(
                    f"{self._place(name)} mixes currencies ({listing(spelling.currencies)}). Convert them to one."
                )
        elif self._dates.is_stored_as_date(name):
            raise InputError(f"{self._place(name)} holds dates where numbers are needed.")
        else:
            value, unreadable = f"nullif({column}::double, 'nan'::double)", f"isinf({column}::double)"
        with_mark = f" with {self.section.decimal!r} as its decimal mark" if self.section.decimal else ""
        if self.refuse(name, unreadable, f"a number{with_mark}", "Correct them"):
            return f"(case when {unreadable} then 0 else {value} end)"
        # A row that is left out is still in the control totals, where an infinity would swamp the rest.
        return f"if(isinf({value}), null, {value})" if self.section.where or self.section.set_aside_up_to else value

    def ambiguous_number(self, name: str) -> str | None:
        """An example, if none of a column's values shows which mark is decimal."""
        spelling = self._spellings.get(name)
        return spelling.ambiguous_value if spelling and not spelling.decimal_proofs else None

    def sign(self, name: str, negative_values: Sequence[str]) -> str:
        """Return SQL that is -1 where a column has one of these values, and otherwise 1."""
        text, wanted = f"lower({self.text(name)})", [value.strip().lower() for value in negative_values]
        seen = sorted(
            value for (value,) in self.stages.run(f"select distinct {text} from {self.table.relation}") if value
        )
        if unmatched := [value for value in wanted if value not in seen]:
            (self.stages.faults if unmatched == wanted else self.stages.warnings).append(
                f"{self._place(name)} has no {listing(unmatched)}, which {self.key}.negative_values lists. Its values "
                f"are {listing(seen, most=12)}."
            )
        return f"if({text} in ({', '.join(map(literal, wanted))}), -1, 1)"

    def date(self, name: str, *, last_day: bool) -> str:
        """Return SQL for a date. A period, such as 2019Q3, stands for its first day or else its last."""
        value, unreadable = self._dates.read(name, last_day=last_day)
        expected, remedy = self._dates.wanted(name)
        if self.refuse(name, unreadable, expected, remedy):
            self._unreadable_dates.append(unreadable)
        if not self.is_lenient:
            self._check_placeholders(name)
        return value

    def day_in_row(self, name: str | None, row_id: int) -> datetime.date | None:
        """Read one row's date, also if that row is left out. None if it cannot be read."""
        return self._dates.day_in_row(name, row_id) if name else None

    def _check_placeholders(self, name: str) -> None:
        """A date that stands for none is a fault, unless it is after the valuation date and is left out in any case."""
        faulty, valuation = [], self.stages.stated_valuation
        for day in self._dates.placeholders(name):
            if valuation and day > valuation and not self.section.set_aside_up_to:
                doubt = (
                    f"{self._place(name)} has the date {day}, which seems to stand for no date. It is taken as after "
                    "the valuation date; if those rows belong before it, fill in their true dates."
                )
                self.stages.warnings.append(GraveWarning(doubt))
            else:
                faulty.append(f"date '{day}'")
        if faulty:
            is_placeholder = f"{self._dates.read(name, last_day=False)[0]} in ({', '.join(faulty)})"
            self.refuse_rows(name, is_placeholder, "seem to stand for no date", "Fill in the true dates")
            self._unreadable_dates.append(is_placeholder)

    def statuses(self, names: Sequence[str], closed_values: Sequence[str]) -> list[str]:
        """Return SQL for each column that is 1 for open, 0 for closed and null for blank.

        With `closed_values`, any other value is open. Without, each value must be one of the usual words.
        """
        closed = [re.sub(_WHOLE_WITH_DECIMALS, r"\1", value.strip().lower()) for value in closed_values] or list(
            CLOSED_WORDS
        )
        if closed_values:
            self._check_closed_values(names, closed)
        expressions = []
        for name in names:
            status = f"lower({self.text(name)})"
            is_open = f"({status} not in ({', '.join(map(literal, closed))}))::double"
            if not closed_values:
                is_unknown = f"{status} not in ({', '.join(map(literal, sorted(STATUS_WORDS)))})"
                self.refuse(name, is_unknown, "open or closed", "List the closed ones in losses.closed_values")
                # The commonest spellings are tested first, which spares them the trimming.
                is_open = f"(case {self.as_stored(name)}::varchar when '1' then 1 when '0' then 0 else {is_open} end)"
            expressions.append(is_open)
        return expressions

    def _check_closed_values(self, names: Sequence[str], closed: Sequence[str]) -> None:
        """A value that matches nothing is a fault if a status that means closed, or that may, is left open."""
        seen = set()
        for name in names:
            distinct = f"(select distinct {self.table.column(name)} from {self.table.relation})"
            seen |= {value for (value,) in self.stages.run(f"select lower({self.text(name)}) from {distinct}") if value}
        if unmatched := [value for value in closed if value not in seen]:
            finding = (
                f"{self.table.label}: no status is {listing(list(map(repr, unmatched)))}, which "
                f"{self.key}.closed_values lists. The statuses are {listing(sorted(seen), most=12)}."
            )
            may_mean_closed = len(unmatched) == len(closed) and len(seen) > 1 and not seen <= set(_OPEN)
            is_fault = may_mean_closed or (seen - set(closed)) & set(CLOSED_WORDS)
            (self.stages.faults if is_fault else self.stages.warnings).append(finding)

    def refuse(self, name: str, unreadable: str, expected: str, remedy: str) -> bool:
        """Record a fault if any value meets the SQL condition `unreadable`, and say whether one did."""
        column, rows = self.table.column(name), self._surveyed_rows
        values = f"(select distinct {column} from {rows})" if self.table.is_text(name) else rows
        query = f"select 1 from {values} {self._dates.joins.get(column, '')} where {unreadable} limit 1"
        if self.is_lenient or unreadable == "false" or not self.stages.run(query, about=self.table.label):
            return False
        self.refuse_rows(name, unreadable, f"cannot be read as {expected}", remedy)
        return True

    def refuse_rows(self, name: str, condition: str, problem: str, remedy: str) -> None:
        """Record a fault for the values of a column in the rows that meet an SQL condition, if there are any."""
        column = self.table.column(name)
        rows = f"{self._surveyed_rows} {self._dates.joins.get(column, '')} where {condition}"
        count, row_id, value = self.stages.row(
            f"select count(*), min(row_id), arg_min({column}::varchar, row_id) from {rows}"
        )
        if not count:
            return
        (n_rows,) = self.stages.row(f"select count(*) from {self.table.relation}")
        self.stages.faults.append(
            f"{self.table.label}: {counted(count, 'value')} in column {name!r} {problem} "
            f"(first: {self.table.describe_row(row_id)}, {(value or '')[:_SHOWN_CHARACTERS]!r}). "
            + (f"{remedy}, {ways_round(self.key, count / n_rows)}" if self.has_rows else f"{remedy}.")
        )
        if self.has_rows and self.section.set_aside_up_to:
            record_faulty(
                self.stages, self.key, f"select row_id, {literal(f'{name} {problem}')}, {column}::varchar from {rows}"
            )

    def refuse_damaged_rows(self) -> None:
        """Record a fault for the rows that the reader could not split into the header's fields."""
        if not self.table.may_be_damaged:
            return
        rows = f"{self._surveyed_rows} where {DAMAGE} is not null"
        count, row_id, damage = self.stages.row(f"select count(*), min(row_id), arg_min({DAMAGE}, row_id) from {rows}")
        if count:
            others = f" So may {counted(count - 1, 'later row')}." if count > 1 else ""
            self.stages.faults.append(
                f"{self.table.label}: {self.table.describe_row(row_id)} {damage}.{others} Put quotation marks around "
                f"any value that holds {self.table.source.delimiter!r}, {ways_round(self.key)}"
            )
            record_faulty(self.stages, self.key, f"select row_id, 'it ' || {DAMAGE}, null from {rows}")

    def warn_of_unused_settings(self) -> None:
        """Say so if the study gives a time zone that no column needed."""
        if self.section.time_zone and not self._dates.has_zoned_moments:
            self.stages.warnings.append(
                f"{self.key}.time_zone was not used: no date is a moment with a zone of its own."
            )

    def _place(self, name: str) -> str:
        return f"{self.table.label}: column {name!r}"

    def _decimal_mark(self, name: str) -> str:
        """Take the study's decimal mark, or else that which the column's values prove, or else infer it."""
        spelling = self._spellings[name]
        proofs = spelling.decimal_proofs
        if self.section.decimal:
            # A sheet's true numbers arrive with a point, whatever its text has.
            are_stored_numbers = self.table.source.delimiter is None and spelling.is_plain and "." in proofs
            return "." if are_stored_numbers else self._stated_mark_unless_disproved(name, self.section.decimal)
        if len(proofs) == 1:
            (mark,) = proofs
            if mark == spelling.thousands_mark and spelling.has_few_proofs:
                raise InputError(
                    *self.stages.faults,
                    f"{self._place(name)} has {proofs[mark]}, in which {mark!r} is decimal, and more values such as "
                    f"{spelling.ambiguous_value}, in which it seems to separate thousands. "
                    f'Set {self.key}.decimal = "." or ",".',
                )
            return mark
        if proofs:
            raise InputError(
                *self.stages.faults,
                f"{self._place(name)} mixes decimal points ({proofs['.']}) and decimal commas ({proofs[',']}). "
                f"Write them one way, or set {self.key}.decimal to find the odd ones.",
            )
        if not spelling.ambiguous_value:
            return "."
        return self._inferred_decimal_mark(name)

    def _stated_mark_unless_disproved(self, name: str, stated: str) -> str:
        """A few values with the other mark are faults. A column that is plainly written with it is read with it."""
        spelling, column, other = self._spellings[name], self.table.column(name), OTHER_MARK[stated]
        if list(spelling.decimal_proofs) != [other] or spelling.has_few_proofs:
            return stated
        is_proof = f"{spelling.expression(column, stated)} is null and {spelling.expression(column, other)} is not null"
        (n_proofs,) = self.stages.row(f"select count(distinct {column}) from {self._surveyed_rows} where {is_proof}")
        if n_proofs < FEWEST_PROOFS:
            return stated
        self.stages.warnings.append(
            f"{self._place(name)} plainly has {other!r} as its decimal mark ({spelling.decimal_proofs[other]}), and "
            f"was read so. {self.key}.decimal was not used for it."
        )
        return other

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
