"""Brings a study's tables to the relation `records`, which has one dated amount a row whatever the layout.

Every later step reads `records`, and so needs to know little of how the source was laid out. On the way:

    losses       the [losses] table, parsed. In a wide table or a grid, each amount is a list by age.
    attributes   the [claims] table, parsed, if there is one.
    attributed   the two joined.
    dated        the same with any lists unrolled, so that each row has a date.

Segments and covariates travel as the columns x_0, x_1, ..., which the stages select with columns('^x_'). DuckDB refuses
a pattern that matches nothing, so each table also has a null placeholder, such as x_losses.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from claimlayer.book.levels import REPORT_LAG
from claimlayer.errors import FIRST_YEAR, MAX_PERIODS, InputError, listing, nearest
from claimlayer.ingest.checks.faults import KEY_SEPARATOR
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.data_rows import load_for_parsing
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, normalised_name
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, month_start
from claimlayer.study.study import Study, span_of
from claimlayer.study.table_sections import ClaimsSection, LossesSection

MEASURES = ("paid", "incurred", "case_reserve")

# The study keys that name columns, in the order in which missing ones are reported.
_COLUMN_KEYS = (
    "claim_id",
    "accident_date",
    "report_date",
    "report_lag",
    "date",
    "age",
    *MEASURES,
    "is_open",
    "premium",
)
# An age as a header or a cell spells it, such as 12, Dev 3, @24 or 36 months. The group is the number.
_AGE_PATTERN = r"(?:age|dev\w*?|lag|dy|year|period|month|m|@)?[ _.]*(\d{1,4})(?:\.0+)? ?(?:m|mo|mos|mths?|months?)?"
_AGE = re.compile(_AGE_PATTERN, re.IGNORECASE)
_USUAL_AGE_STEPS = (3, 6, 12)  # numbers in column names that are this far apart are probably ages in months


@dataclass(frozen=True)
class StagedRecords:
    """What later steps need to know about the relation `records`.

    losses: the study's section, with a grid's columns filled in.
    losses_parser, claims_parser: those of the [losses] table and of any [claims] table.
    columns: the segments and covariates. In SQL, `columns[n]` is x_n.
    first_age: the first evaluation's age, in months.
    n_age_columns: the number of ages in a wide table or a grid; None in the other layouts.
    period_months: the length of the periods that stand for dates, as lags and ages do; 0 where records have their day.
    """

    losses: LossesSection
    losses_parser: ColumnParser
    claims_parser: ColumnParser | None
    columns: list[str]
    first_age: int
    n_age_columns: int | None
    period_months: int

    @property
    def label(self) -> str:
        return self.losses_parser.table.label

    @property
    def measures(self) -> list[str]:
        """The amounts that the study names, of paid, incurred and case_reserve."""
        return [measure for measure in MEASURES if getattr(self.losses, measure)]

    @property
    def parsers(self) -> list[ColumnParser]:
        """The tables' parsers. That of [claims] is first, as a column that both have is read from it."""
        return [self.claims_parser, self.losses_parser] if self.claims_parser else [self.losses_parser]

    @property
    def has_report(self) -> bool:
        """Whether either table says when a claim was reported."""
        return any(getattr(parser.section, key) for parser in self.parsers for key in ("report_date", "report_lag"))

    def months_of(self, key: str) -> int:
        """Return the length of the periods in the column that a key such as "date" names; 0 where it holds days."""
        months = 0
        for parser in self.parsers:
            if name := getattr(parser.section, key, None):
                months = max(months, parser.period_months.get(name, 0))
        return months

    def parser_of(self, column: str) -> ColumnParser:
        """Return the parser of the table that a segment or covariate is read from."""
        for parser in self.parsers:
            if parser.table.source.has(column):
                return parser
        return self.losses_parser

    def locate(self, row_id: int) -> tuple[str, str]:
        """Return a record's source and its place there. Rows of the [claims] table are numbered -1, -2, ..."""
        table = self.losses_parser.table
        if row_id < 0 and self.claims_parser:
            table, row_id = self.claims_parser.table, -1 - row_id
        return table.label, table.describe_row(row_id)


@dataclass(frozen=True)
class _OpenedTable:
    """The [losses] or [claims] table, with those segments and covariates that are to be read from it."""

    key: str
    section: ClaimsSection
    source: Source
    attribute_names: list[str]


@dataclass(frozen=True)
class _Ages:
    """How the ages of a table become dates.

    first: the first age, in months.
    of_columns: each column's age in months, in a wide table or a grid.
    date_sql: SQL for the evaluation date, in a triangle that has a column of ages.
    """

    first: int
    of_columns: list[int] | None = None
    date_sql: str | None = None


def stage_records(stages: Stages, study: Study, columns: Sequence[str]) -> StagedRecords:
    """Create `records` and `record_days`. `columns` are the segments and covariates to carry along."""
    calendar, losses = study.calendar.resolve(), study.losses
    source = open_source(stages, losses, [*_named_columns(losses), *columns])
    header_ages = None
    if losses.is_grid:
        losses, header_ages = _grid_columns(stages, source, losses, columns)
    losses_table, claims_table = _find_columns(stages, study, losses, source, columns)

    parser = _load(stages, losses_table, calendar)
    claims_parser, id_as_text = None, False
    if claims_table:  # the ids are joined, so if either table's is text then both must be
        claims_parser = _load(stages, claims_table, calendar)
        id_as_text = claims_parser.has_text_id(claims_table.section.claim_id) or parser.has_text_id(losses.claim_id)

    expressions = _claim_columns(parser, losses_table, columns, id_as_text) | _amount_columns(parser, losses)
    ages = _read_ages(parser, losses, header_ages, expressions["accident_date"])
    if ages.date_sql:
        expressions["date"] = ages.date_sql
    parser.create("losses", expressions | {"x_losses": "null::boolean"})
    if claims_table and claims_parser:
        expressions = _claim_columns(claims_parser, claims_table, columns, id_as_text)
        claims_parser.create("attributes", expressions | {"x_claims": "null::boolean"})
        stages.view("staging/joined", "attributed")
    else:
        stages.view("staging/unjoined", "attributed")
    _create_records(stages, study, losses, ages)

    has_lag = losses.report_lag or (study.claims and study.claims.report_lag)
    if ages.of_columns or losses.age or has_lag:
        period_months = calendar.development_months
    else:
        period_months = parser.period_months.get(losses.date or "", 0)
    n_age_columns = len(ages.of_columns) if ages.of_columns else None
    return StagedRecords(losses, parser, claims_parser, list(columns), ages.first, n_age_columns, period_months)


def _find_columns(
    stages: Stages, study: Study, losses: LossesSection, source: Source, columns: Sequence[str]
) -> tuple[_OpenedTable, _OpenedTable | None]:
    """Open any [claims] table, and decide which table gives each of `columns`. Raises every missing column at once."""
    faults = source.missing(_required_columns(losses, "losses"))
    available, in_losses = list(source.names), list(columns)
    claims_table = None
    if study.claims:
        claims = study.claims.model_copy(update={"claim_id": study.claims.claim_id or losses.claim_id})
        claims_source = open_source(stages, claims, [*_named_columns(claims), *columns])
        faults += claims_source.missing(_required_columns(claims, "claims"))
        in_claims = [name for name in columns if claims_source.has(name)]
        in_losses = [name for name in columns if name not in in_claims]
        available += claims_source.names
        claims_table = _OpenedTable("claims", claims, claims_source, in_claims)
    if losses.layout != "triangle" and not source.has(REPORT_LAG):  # it is then worked out from the report date
        in_losses = [name for name in in_losses if name != REPORT_LAG]
    for name in in_losses:
        if not source.has(name):
            setting = "segments" if name in study.segments else "model"
            suggestion = nearest(name, filter(None, available))
            faults.append(f"{source.label}: there is no column {name!r} ({setting}). {suggestion}")
    if faults:
        raise InputError(*faults)
    return _OpenedTable("losses", losses, source, in_losses), claims_table


def _named_columns(section: ClaimsSection, keys: Sequence[str] = _COLUMN_KEYS) -> list[str]:
    """List the columns that some keys of a section name. A key may name none, one or several."""
    names = []
    for key in keys:
        value = getattr(section, key, None) or ()
        names += [value] if isinstance(value, str) else list(value)
    return names


def _required_columns(section: ClaimsSection, section_name: str) -> list[tuple[str, str]]:
    """Pair each column that a section names with its setting, such as ("losses.paid", "Amount")."""
    return [(f"{section_name}.{key}", name) for key in _COLUMN_KEYS for name in _named_columns(section, [key])]


def _load(stages: Stages, table: _OpenedTable, calendar: Calendar) -> ColumnParser:
    section = table.section
    return load_for_parsing(
        stages,
        table.source,
        section,
        table.key,
        calendar,
        dates=_named_columns(section, ("accident_date", "report_date", "date")),
        numbers=_named_columns(section, (*MEASURES, "premium", "report_lag")),
        others=[*_named_columns(section, ("claim_id", "is_open", "age")), *table.attribute_names],
    )


def _claim_columns(
    parser: ColumnParser, table: _OpenedTable, columns: Sequence[str], id_as_text: bool
) -> dict[str, str]:
    """Return SQL for the columns that describe a claim, which either table may hold."""
    section = table.section
    accident_date = parser.date(section.accident_date, last_day=False) if section.accident_date else "null::date"
    expressions = {
        "claim_id": _claim_id(parser, section, accident_date, id_as_text),
        "accident_date": accident_date,
        "report_date": parser.date(section.report_date, last_day=True) if section.report_date else "null::date",
        "report_lag": parser.lag(section.report_lag) if section.report_lag else "null::integer",
    }
    for name in table.attribute_names:
        expressions[f"x_{columns.index(name)}"] = parser.as_stored(name)
    return expressions


def _claim_id(parser: ColumnParser, section: ClaimsSection, accident_date: str, as_text: bool) -> str:
    """Return SQL for the id: the row's number if there is none, or several columns joined into one text."""
    parts = []
    for name in section.claim_id:
        # As part of an id, the accident date is parsed, so that two spellings of one day are one claim.
        is_accident_date = normalised_name(name) == normalised_name(section.accident_date or "")
        parts.append(accident_date if is_accident_date else parser.identifier(name))
    if not parts:
        return "row_id + 1"
    if len(parts) == 1:
        return f"{parts[0]}::varchar" if as_text else parts[0]
    joined = f" || {literal(KEY_SEPARATOR)} || ".join(f"coalesce({part}::varchar, '')" for part in parts)
    all_parts_blank = KEY_SEPARATOR * (len(parts) - 1)
    return f"nullif({joined}, {literal(all_parts_blank)})"


def _amount_columns(parser: ColumnParser, losses: LossesSection) -> dict[str, str]:
    """Return SQL for the amounts, the status and their date. Where columns are ages, the first two are lists."""
    by_key = {measure: [parser.number(name) for name in getattr(losses, measure)] for measure in MEASURES}
    by_key["is_open"] = [parser.is_open(name, losses.closed_values) for name in losses.is_open]
    if losses.layout == "wide" or losses.is_grid:
        expressions = {key: f"[{', '.join(values)}]::double[]" for key, values in by_key.items()}
    else:
        expressions = {key: values[0] if values else "null::double" for key, values in by_key.items()}
    expressions["date"] = parser.date(losses.date, last_day=True) if losses.date else "null::date"
    if losses.premium:
        expressions["x_premium"] = parser.number(losses.premium)
    return expressions


def _create_records(stages: Stages, study: Study, losses: LossesSection, ages: _Ages) -> None:
    """Bind the calendar and the layout for all later stages, and run those from `attributed` to `record_days`."""
    calendar = study.calendar.resolve()
    stages.set(
        year_shift=calendar.shift,
        origin_months=calendar.origin_months,
        development_months=calendar.development_months,
        first_age=ages.first,
        first_accident=_first_accident_kept(study, losses),
        column_ages=ages.of_columns,
        has_ids=bool(losses.claim_id),
        has_incurred=bool(losses.incurred),
        has_case_reserve=bool(losses.case_reserve),
        blanks_are_unchanged=losses.blanks == "no_change",
    )
    if ages.of_columns:
        stages.view("staging/by_age", "dated")
    else:
        stages.alias("dated", "attributed")
    stages.view("staging/records")
    stages.table("staging/record_days")


def _first_accident_kept(study: Study, losses: LossesSection) -> date:
    """Return the start of the first origin that is kept. One that began before history_start lacks early payments."""
    if not study.history_start or losses.to_date or losses.opening_balances:
        return date.min
    calendar = study.calendar.resolve()
    history_start, _ = span_of(study, study.history_start, "history_start")
    origin = calendar.origin_of(history_start)
    if month_start(calendar.origin_start(origin)) < history_start:
        origin += 1
    return month_start(calendar.origin_start(origin))


def _grid_columns(
    stages: Stages, source: Source, losses: LossesSection, segments: Sequence[str]
) -> tuple[LossesSection, list[int] | None]:
    """Fill in a grid's columns: the first holds origins, and those headed by ages hold amounts.

    Returns the completed section, and the ages in the headers if every column of amounts has one.
    """
    named = {normalised_name(name) for name in [*segments, *_named_columns(losses)]}
    unnamed = [name for name in source.names if name and normalised_name(name) not in named]
    origin = losses.accident_date or _origin_column(source, unnamed)
    paid = losses.paid or tuple(name for name in unnamed if _AGE.fullmatch(name))
    if len(paid) < 2:
        raise InputError(
            f"{source.label}: a triangle needs date or age, or else columns headed by ages, such as 12, 24, 36. "
            f"A grid of any other measure is named with paid. The columns are {listing(source.names)}."
        )
    if unused := [name for name in unnamed if name != origin and name not in paid]:
        stages.warnings.append(f"{source.label}: these columns are not ages, and were not read: {listing(unused)}.")
    ages = [int(match[1]) for name in paid if (match := _AGE.fullmatch(name))]
    completed = losses.model_copy(update={"accident_date": origin, "paid": paid})
    return completed, ages if len(ages) == len(paid) else None


def _origin_column(source: Source, unnamed: Sequence[str]) -> str:
    """Find a grid's column of origins, before the ages. If its header is blank, it is given a name in the source."""
    if unnamed and not _AGE.fullmatch(unnamed[0]):
        return unnamed[0]
    first_age = next((position for position, name in enumerate(source.names) if _AGE.fullmatch(name)), 0)
    if first_age == 0 or source.names[first_age - 1]:
        raise InputError(f"{source.label}: set losses.accident_date to the column of origins.")
    source.names[first_age - 1] = "origin (first column)"
    return source.names[first_age - 1]


def _read_ages(parser: ColumnParser, losses: LossesSection, header_ages: list[int] | None, accident_date: str) -> _Ages:
    """Find the ages from a grid's headers, the order of a wide table's columns, or a column of ages."""
    step = parser.calendar.development_months
    first_age = losses.first_age or step
    if first_age > step:
        raise InputError(f"losses.first_age must be at most {step} months, one development period.")
    if header_ages:
        months = _in_months(parser, header_ages, first_age)
        return _Ages(_first_age_of(months, step), of_columns=months)
    if losses.layout == "wide" or losses.is_grid:
        _warn_if_names_give_other_ages(parser, losses.paid[:2], first_age)
        return _Ages(first_age, of_columns=[first_age + index * step for index in range(len(losses.paid))])
    if losses.age:
        return _read_age_column(parser, losses.age, first_age, accident_date)
    return _Ages(first_age)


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


def _read_age_column(parser: ColumnParser, name: str, first_age: int, accident_date: str) -> _Ages:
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
    return _Ages(_first_age_of(months, calendar.development_months), date_sql=date_sql)


def _in_months(parser: ColumnParser, ages: list[int], first_age: int) -> list[int]:
    """Convert ages to months. 0, 1, 2 and 1, 2, 3 count development periods; 12, 24, 36 and 6, 18, 30 count months."""
    step, label = parser.calendar.development_months, parser.table.label
    gaps = {later - earlier for earlier, later in pairwise(sorted(ages))}
    if max(ages) >= FIRST_YEAR:
        raise InputError(
            f"{label}: {listing(ages)} look like calendar years, not ages. "
            "Lay the triangle out as one cell a row, and name the year's column in losses.date."
        )
    if min(ages) <= 1 and min(gaps, default=1) == 1:
        months = [first_age + (age - min(ages)) * step for age in ages]
    elif min(ages) > 0 and min(gaps, default=step) == step and all(gap % step == 0 for gap in gaps):
        months = ages
    else:
        raise InputError(
            f"{label}: the ages {listing(ages)} are neither periods (1, 2, 3) nor months {step} apart. "
            "Set calendar.development to the step between them."
        )
    if max(months) > MAX_PERIODS * step:
        raise InputError(f"{label}: age {max(ages)} is past the limit of {MAX_PERIODS} periods.")
    return months
