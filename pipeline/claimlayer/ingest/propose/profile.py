"""Finds what each column's values are, and answers questions about how the columns go together.

A sample of the rows decides each column's kind. The questions are then put to every row, in the table `profiled`, since
whether a key repeats cannot be seen in a sample.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from claimlayer.errors import MAX_PERIODS
from claimlayer.ingest.layouts.ages import AGE
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.dates import amount_among, orders_shown, read_date, respelled, without_time
from claimlayer.ingest.parsing.numbers import OTHER_MARK, non_blank, spelling_of
from claimlayer.ingest.propose.names import LIKE_A_DATE, is_named, measure_named
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, is_month_end, month_of
from claimlayer.study.table_sections import TableSection

_SAMPLED_ROWS = 2_000
_SHOWN_VALUES = 4
_MOST_VALUES = 0.6  # of a column's values, which make its kind; the rest may be totals, notes or slips
_LIKELY_SERIALS = range(29_221, 51_136)  # Excel's numbers for the days of 1980 to 2039
_DAY_NUMBER = re.compile(r"\d{5}([.,]\d+)?")
_AGE_STEPS = (1, 3, 6, 12)


@dataclass(frozen=True)
class Column:
    """One column of the table `profiled`.

    text, day, number: its SQL as text, as dates and as numbers. The last two are empty where it is not of that kind.
    sample: some of its distinct values, as text.
    mean: of its numbers' sizes, or of its dates in days.
    months_apart: the usual gap between its dates, if they are periods or the starts or ends of months; otherwise 0.
    period_months: the length of its periods, if it is written as periods such as 2019Q3; otherwise 0.
    counting: its distinct numbers in order, if they are whole and evenly spaced as ages are; otherwise empty.
    """

    name: str
    text: str
    day: str
    number: str
    sample: list[str]
    n_filled: int
    n_distinct: int
    is_whole: bool
    mean: float
    first_day: date | None
    months_apart: int
    period_months: int
    counting: list[int]

    @property
    def shown(self) -> str:
        """A few of its values, from all over the sample."""
        return ", ".join(self.sample[:: max(len(self.sample) // _SHOWN_VALUES, 1)][:_SHOWN_VALUES])

    @property
    def is_amount(self) -> bool:
        return bool(self.number) and not self.day


@dataclass
class Profile:
    """The columns of a table, by name. `rows` is the SQL for the rows that the questions are put to."""

    stages: Stages
    columns: dict[str, Column]
    date_order: str
    rows: str = "profiled where true"

    def keep(self, condition: str) -> None:
        """Leave out of later questions the rows that fail an SQL condition."""
        self.rows += f" and ({condition})"

    def n_rows(self) -> int:
        return int(self.stages.row(f"select count(*) from {self.rows}")[0])

    def n_distinct(self, *columns: Column) -> int:
        """Count the combinations of some columns' values."""
        values = ", ".join(column.day or column.text for column in columns)
        return int(self.stages.row(f"select count(*) from (select distinct {values} from {self.rows})")[0])

    def decides(self, keys: Sequence[Column], other: Column) -> bool:
        """Say whether rows that agree in the keys always agree in another column."""
        return self.n_distinct(*keys, other) == self.n_distinct(*keys)

    def value(self, aggregate: str) -> float:
        """An SQL aggregate over the rows, or 0 where it has none."""
        return float(self.stages.row(f"select {aggregate} from {self.rows}")[0] or 0.0)

    def share(self, condition: str) -> float:
        """The share of the rows that meet an SQL condition, among those in which it is not null."""
        return self.value(f"avg(({condition})::int)")


def profile_of(stages: Stages, table: LoadedTable, section: TableSection, names: Sequence[str]) -> Profile:
    """Profile the named columns of a loaded table."""
    stages.run(f"create or replace table sampled as from {table.relation} order by hash(row_id) limit {_SAMPLED_ROWS}")
    stages.run(f"create or replace view {table.relation}_marked as select *, null as left_out from {table.relation}")
    samples = {name: _sample_of(stages, table.column(name)) for name in names}
    dates = [name for name in names if _holds_dates(table, name, samples[name])]
    order = _likely_order([value for name in dates for value in samples[name]])
    day_numbers = None if table.source.day_numbers else "excel"
    settled = section.model_copy(update={"date_order": order, "day_numbers": day_numbers})
    parser = ColumnParser(stages, table, settled, "losses", Calendar(), is_lenient=True)
    parser.survey(table.relation, dates=dates, numbers=())

    expressions = {"nothing": "null"}
    for name in names:
        column = table.column(name)
        expressions[f"{column}_text"] = non_blank(column)
        if name in dates:
            expressions[f"{column}_day"] = parser.date(name, last_day=False)
        if number := _as_number(stages, table, name, samples[name]):
            expressions[f"{column}_number"] = number
    parser.create("profiled", expressions)
    columns = {name: _described(parser, name, list(samples[name]), expressions) for name in names}
    return Profile(stages, columns, order)


def _sample_of(stages: Stages, column: str) -> Counter[str]:
    text = without_time(non_blank(column))
    return Counter(
        dict(stages.run(f"select {text} as v, count(*) from sampled where v is not null group by v order by v"))
    )


def _holds_dates(table: LoadedTable, name: str, sample: Counter[str]) -> bool:
    """Numbers of five digits may be days, but need a date's name, or else to be all in recent years."""
    if table.type_of(name).startswith(("DATE", "TIMESTAMP")):
        return True
    if amount_among(list(sample), is_named_as_money=not is_named(name, LIKE_A_DATE)):
        return False
    spellings = respelled(list(sample))
    readable = [
        value
        for value, text in zip(sample, spellings, strict=True)
        if any(read_date(text, Calendar(), order, table.source.day_numbers) for order in ("dmy", "mdy"))
    ]
    if sum(sample[value] for value in readable) <= _MOST_VALUES * sample.total():
        return False
    day_numbers = [value for value in readable if _DAY_NUMBER.fullmatch(value)]
    if len(day_numbers) < len(readable) / 2 or spellings != list(sample) or is_named(name, LIKE_A_DATE):
        return True
    return not measure_named(name) and all(float(value) in _LIKELY_SERIALS for value in day_numbers)


def _likely_order(values: Sequence[str]) -> str:
    """The order that the values prove, or else that which makes them all the first of a month."""
    shown = orders_shown(values)
    if "mdy" in shown or "dmy" in shown:
        return "dmy" if "dmy" in shown else "mdy"
    spans = [read_date(value, Calendar(), "mdy") for value in values if orders_shown([value])]
    return "mdy" if spans and all(span and span[0].day == 1 for span in spans) else "dmy"


def _as_number(stages: Stages, table: LoadedTable, name: str, sample: Counter[str]) -> str:
    """SQL for a column as numbers, if most of its values are numbers, or ages such as Dev 3."""
    column = table.column(name)
    if not table.is_text(name):
        is_numeric = re.search(r"INT|DOUBLE|FLOAT|DECIMAL", table.type_of(name)) and "INTERVAL" not in table.type_of(
            name
        )
        return f"if(isfinite({column}::double), {column}::double, null)" if is_numeric else ""
    if not any(letter.isdigit() for value in sample for letter in value):
        return ""
    spelling = spelling_of(stages, "sampled", column)
    unproved_mark = OTHER_MARK.get(spelling.thousands_mark or "", ".")
    number = spelling.expression(column, max(spelling.decimal_proofs, default=unproved_mark))
    (n_numbers,) = stages.row(f"select count({number}) from sampled")
    if n_numbers > _MOST_VALUES * sample.total():
        return f"if(isfinite({number}), {number}, null)"
    if sum(count for value, count in sample.items() if AGE.fullmatch(value)) > _MOST_VALUES * sample.total():
        return f"try_cast(regexp_extract({column}, {literal('[0-9]+')}) as double)"
    return ""


def _described(parser: ColumnParser, name: str, sample: list[str], expressions: dict[str, str]) -> Column:
    """Measure one column. `expressions` has an entry for each form, of text, day or number, that its values take."""
    stages, column = parser.stages, parser.table.column(name)

    def alias_if_readable(form: str) -> str:
        return f"{column}_{form}" if f"{column}_{form}" in expressions else ""

    text, day, number = alias_if_readable("text"), alias_if_readable("day"), alias_if_readable("number")
    size = f"{day} - date '1970-01-01'" if day else f"abs({number or 0})"
    n_filled, n_distinct, is_whole, mean, first_day = stages.row(
        f"select count({text}), count(distinct {day or text}), bool_and({number or 0.5} % 1 = 0), avg({size}), "
        f"min({day or 'null'}) from profiled"
    )
    months_apart, counting = 0, []
    if n_distinct <= MAX_PERIODS and (day or is_whole):
        distinct = stages.run(f"select distinct {day or number} as v from profiled where v is not null order by v")
        values = [value for (value,) in distinct]
        if day:
            months_apart = parser.period_months.get(name) or _months_apart(values)
        else:
            counting = _as_counting([int(value) for value in values])
    period_months = parser.period_months.get(name, 0)
    facts = n_filled, n_distinct, bool(is_whole), mean or 0.0, first_day, months_apart, period_months, counting
    return Column(name, text, day, number, sample, *facts)


def _months_apart(days: Sequence[date]) -> int:
    share_a_day = len({day.day for day in days}) == 1 and (len(days) > 2 or days[0].day == 1)
    if not (all(map(is_month_end, days)) or share_a_day):
        return 0
    gaps = Counter(month_of(later) - month_of(earlier) for earlier, later in pairwise(days))
    return min(gaps.most_common(1)[0][0], 12) if gaps else 12


def _as_counting(values: list[int]) -> list[int]:
    """The values, if they start low and most of their steps are one period."""
    steps = Counter(later - earlier for earlier, later in pairwise(values))
    if not steps:
        return []
    step, count = steps.most_common(1)[0]
    starts_low = 0 <= values[0] <= (1 if step == 1 else 2 * step)
    return values if step in _AGE_STEPS and starts_low and 2 * count > steps.total() else []
