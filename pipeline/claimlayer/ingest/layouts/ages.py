"""Turns the ages of a wide table or a triangle into dates."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from claimlayer.errors import FIRST_YEAR, MAX_PERIODS, InputError, listing
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.dates import TIME_OF_DAY, orders_shown, read_date
from claimlayer.ingest.sources.table import normalised_name
from claimlayer.ingest.stages import literal
from claimlayer.periods import Calendar, month_of
from claimlayer.study.table_sections import LossesSection

# An age as a header or a cell spells it, such as 12, Dev 3, @24, N + 2, 36 months or 48+. The group is the number.
_AGE_PATTERN = (
    r"(?:age|dev\w*?|lag|dy|year|period|month|m|@|n ?\+)?[ _.]*(\d{1,4})(?:\.0+)? ?\+? ?(?:m|mo|mos|mths?|months?)?\+?"
)
AGE = re.compile(_AGE_PATTERN, re.IGNORECASE)
_USUAL_AGE_STEPS = (3, 6, 12)  # numbers in column names that are this far apart are probably ages in months


@dataclass(frozen=True)
class Ages:
    """How the ages of a table become dates.

    first: the first age, in months.
    of_columns: each column's age in months, in a wide table or a grid.
    are_dates: those are instead the months of the dates that head the columns, as `month_of` counts them.
    date_sql: SQL for the evaluation date, in a triangle that has a column of ages.
    """

    first: int
    of_columns: list[int] | None = None
    are_dates: bool = False
    date_sql: str | None = None


def header_months(names: Sequence[str], calendar: Calendar, order: str | None = None) -> dict[str, int]:
    """The last month of each header that is a date or a period, such as 2019, 2019Q4 or 31/12/2019."""
    texts = {name: re.sub(TIME_OF_DAY, "", name) for name in names}
    order = order or ("mdy" if "mdy" in orders_shown(texts.values()) else "dmy")
    spans = {name: read_date(text, calendar, order) for name, text in texts.items()}
    return {name: month_of(span[1]) for name, span in spans.items() if span}


def months_in_names(names: Sequence[str], calendar: Calendar, order: str | None = None) -> list[int]:
    """The months of columns that are all headed by a date, perhaps after a word, as Paid 2019 is; or else none."""
    for texts in (
        list(names),
        [
            re.sub(r"^[^\W\d]{3,}[^\d]*?[\W_]*(?=(?:q\d|\d))|[\W_]+[^\W\d]{3,}$", "", name, flags=re.IGNORECASE)
            for name in names
        ],
    ):
        months = header_months(texts, calendar, order)
        if len(months) == len(names) > 1:
            return list(months.values())
    return []


def ages_in(headers: Sequence[str]) -> dict[str, int]:
    """The age of each header that is one. N, before N + 1, is 0. After 120, 120+ is a tail or a total, and no age."""
    ages = {name: int(match[1]) for name in headers if (match := AGE.fullmatch(name))}
    plain = {age for name, age in ages.items() if "+" not in name}
    ages = {name: age for name, age in ages.items() if "+" not in name or age not in plain}
    counts_from_n = any(name.lower().startswith("n") for name in ages)
    return {name: ages.get(name, 0) for name in headers if name in ages or (counts_from_n and name.lower() == "n")}


def read_ages(parser: ColumnParser, losses: LossesSection, accident_date: str) -> Ages:
    """Find the ages from a grid's headers, the order of a wide table's columns, or a column of ages."""
    calendar, step = parser.calendar, parser.calendar.development_months
    first_age = losses.first_age or step
    if first_age > step:
        raise InputError(f"losses.first_age must be at most {step} months, one development period.")
    if (losses.is_grid or losses.layout == "wide") and (
        months := months_in_names(losses.paid, calendar, losses.date_order)
    ):
        if {later - earlier for earlier, later in pairwise(months)} != {step}:
            raise InputError(
                f"{parser.table.label}: the dates {listing(losses.paid)} are not in order and {step} months apart. "
                "Set calendar.development to the step between them, or list the columns to read in losses.paid. If "
                "those are its first row of figures, set losses.header_rows = 0."
            )
        return Ages((months[0] - calendar.shift) % step + 1, months, are_dates=True)
    in_headers = list(ages_in(losses.paid).values())
    if losses.is_grid and len(in_headers) == len(losses.paid):
        months = _in_months(parser, in_headers, first_age)
        return Ages(_first_age_of(months, step), months)
    if losses.layout == "wide" or losses.is_grid:
        _warn_if_names_give_other_ages(parser, losses.paid[:2], first_age)
        if losses.layout == "wide":
            _warn_of_columns_not_listed(parser, losses)
        return Ages(first_age, [first_age + index * step for index in range(len(losses.paid))])
    if losses.age:
        return _read_age_column(parser, losses.age, first_age, accident_date)
    return Ages(first_age)


def _first_age_of(months: Sequence[int], step: int) -> int:
    """Return the age of an origin's first evaluation, which the table may lack: 6 for the ages 18, 30, 42."""
    return (months[0] - 1) % step + 1


def _warn_if_names_give_other_ages(parser: ColumnParser, first_two: Sequence[str], first_age: int) -> None:
    """Warn where columns such as paid_3 and paid_6 are about to be read as ages 12 and 24."""
    second_age = first_age + parser.calendar.development_months
    in_names = [int(numbers[-1]) for name in first_two if (numbers := re.findall(r"\d+", name))]
    look_like_months = len(in_names) == 2 and in_names[0] > 0 and in_names[1] - in_names[0] in _USUAL_AGE_STEPS
    if look_like_months and in_names != [first_age, second_age]:
        parser.stages.warnings.append(
            f"{parser.table.label}: the columns {listing(first_two)} are read as ages {first_age} and {second_age} "
            "months. If their names are right, set calendar.development or losses.first_age."
        )


def _warn_of_columns_not_listed(parser: ColumnParser, losses: LossesSection) -> None:
    """Warn of a column such as paid_48, where the study lists paid_12 to paid_36."""

    def stem(name: str) -> str:
        return re.sub(r"\d+", "#", normalised_name(name))

    listed = {normalised_name(name) for name in (*losses.paid, *losses.incurred, *losses.case_reserve, *losses.is_open)}
    stems = {stem(name) for name in losses.paid if "#" in stem(name)}
    names = parser.table.source.names
    if unlisted := [name for name in names if stem(name) in stems and normalised_name(name) not in listed]:
        parser.stages.warnings.append(
            f"{parser.table.label}: the columns {listing(unlisted)} look like ages of paid, but losses.paid does not "
            "list them, so they were not read."
        )


def _read_age_column(parser: ColumnParser, name: str, first_age: int, accident_date: str) -> Ages:
    """Date each cell of a triangle at the end of its age. `accident_date` is SQL, and months count as in `month_of`."""
    stages, calendar = parser.stages, parser.calendar
    pattern = literal(f"^(?:{_AGE_PATTERN})$")
    age = f"try_cast(regexp_extract({parser.text(name)}, {pattern}, 1, 'i') as integer)"
    if parser.refuse(name, f"{age} is null", "an age", "Write them as 12, 24, 36 or 1, 2, 3"):
        stages.stop_on_faults()
    ages = [value for (value,) in stages.run(f"select distinct {age} from {parser.table.relation}_kept order by 1")]
    months = _in_months(parser, ages, first_age)

    accident_month = f"year({accident_date}) * 12 + month({accident_date}) - 1"
    origin = f"({accident_month} - {calendar.shift}) // {calendar.origin_months}"
    origin_start = f"{origin} * {calendar.origin_months} + {calendar.shift}"
    evaluation_month = f"{origin_start} + {months}[list_position({ages}, {age})] - 1"
    date_sql = f"last_day(date '0001-01-01' + to_months(({evaluation_month} - 12)::integer))"  # year 1 is month 12
    return Ages(_first_age_of(months, calendar.development_months), date_sql=date_sql)


def _in_months(parser: ColumnParser, ages: list[int], first_age: int) -> list[int]:
    """Convert ages to months. 0, 1, 2 and 1, 2, 3 count development periods; 12, 24, 36 and 6, 18, 30 count months."""
    step, label = parser.calendar.development_months, parser.table.label
    gaps = {later - earlier for earlier, later in pairwise(sorted(ages))}
    if max(ages) >= FIRST_YEAR:
        raise InputError(
            f"{label}: {listing(ages)} look like calendar years, not ages. Name their column in losses.date."
        )
    if min(ages) <= 1 and min(gaps, default=1) == 1:
        months = [first_age + (age - min(ages)) * step for age in ages]
    elif min(ages) > 0 and min(gaps, default=step) == step and all(gap % step == 0 for gap in gaps):
        months = ages
    else:
        usual = Counter(age % step for age in ages).most_common(1)[0][0]
        odd = [age for age in ages if age % step != usual]
        remedy = "Set calendar.development to the step between them."
        if step in gaps and 0 < len(odd) < len(ages) / 2:
            remedy = f"The odd one is {listing(odd)}: correct it."
        raise InputError(
            f"{label}: the ages {listing(ages)} are neither periods (1, 2, 3) nor months {step} apart. {remedy}"
        )
    if max(months) > MAX_PERIODS * step:
        raise InputError(f"{label}: age {max(ages)} is past the limit of {MAX_PERIODS} periods.")
    return months
