"""From a study's tables to the relation `records`: one dated amount a row, whatever the layout."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from claimlayer.book.levels import REPORT_LAG
from claimlayer.errors import MAX_PERIODS, InputError, listing, nearest
from claimlayer.ingest.checks.faults import KEY_SEPARATOR
from claimlayer.ingest.parsing.data_rows import open_fields
from claimlayer.ingest.parsing.fields import Fields
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, plain
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar, month_start
from claimlayer.study.study import Study, span_of
from claimlayer.study.table_sections import ClaimsSection, LossesSection

MEASURES = ("paid", "incurred", "case_reserve")
_AGE = re.compile(
    r"(?i)(?:age|dev\w*?|lag|dy|year|period|month|m|@)?[ _.]*(\d{1,4})(?:\.0+)? ?(?:m|mo|mos|mths?|months?)?"
)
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


@dataclass(frozen=True)
class Records:
    """What later steps need to know of the staged tables. Column `x_n` is `columns[n]`."""

    losses: LossesSection
    fields: Fields
    claim_fields: Fields | None
    columns: list[str]
    first_age: int
    n_columns: int | None  # of a table whose columns are ages
    dated_by_period: int  # the length in months of the periods that stand for dates, or 0

    @property
    def label(self) -> str:
        return self.fields.table.label

    @property
    def measures(self) -> list[str]:
        return [measure for measure in MEASURES if getattr(self.losses, measure)]

    @property
    def has_report(self) -> bool:
        return any(getattr(fields.section, key) for fields in self.tables for key in ("report_date", "report_lag"))

    @property
    def tables(self) -> list[Fields]:
        return [self.claim_fields, self.fields] if self.claim_fields else [self.fields]

    def months_of(self, key: str) -> int:
        """The length of the periods in the column of a date setting; 0 where it holds days."""
        return max(fields.period_months.get(getattr(fields.section, key, None) or "", 0) for fields in self.tables)

    def fields_of(self, column: str) -> Fields:
        return next((own for own in self.tables if own.table.source.position(column) is not None), self.fields)

    def locate(self, row: int) -> tuple[str, str]:
        """Rows of the claims table are numbered -1, -2, ..."""
        table = (self.claim_fields if row < 0 and self.claim_fields else self.fields).table
        return table.label, table.place(row if row >= 0 else -1 - row)


def stage_records(stages: Stages, study: Study, columns: Sequence[str]) -> Records:
    """`columns` are the segments and covariates to carry along."""
    calendar, losses, claims = study.calendar.resolve(), study.losses, study.claims
    source = open_source(stages, losses, [*_named(losses), *columns])
    header_ages = None
    if losses.is_grid:
        losses, header_ages = _grid_columns(stages, source, losses, columns)
    faults = source.missing(_settings(losses, "losses"))
    claim_source = None
    if claims:
        claims = claims.model_copy(update={"claim_id": claims.claim_id or losses.claim_id})
        claim_source = open_source(stages, claims, [*_named(claims), *columns])
        faults += claim_source.missing(_settings(claims, "claims"))
    in_claims = [name for name in columns if claim_source and claim_source.position(name) is not None]
    is_derived = losses.layout != "triangle" and source.position(REPORT_LAG) is None
    in_losses = [name for name in columns if name not in in_claims and not (is_derived and name == REPORT_LAG)]
    offered = [name for name in [*source.names, *(claim_source.names if claim_source else [])] if name]
    faults += [
        f"{source.label}: there is no column {name!r} ({'segments' if name in study.segments else 'model'}). "
        f"{nearest(name, offered)}"
        for name in in_losses
        if source.position(name) is None
    ]
    if faults:
        raise InputError(*faults)

    fields = _open(stages, source, losses, "losses", calendar, in_losses)
    claim_fields = (
        _open(stages, claim_source, claims, "claims", calendar, in_claims) if claims and claim_source else None
    )
    as_text = bool(
        claims and claim_fields and (claim_fields.has_text_id(claims.claim_id) or fields.has_text_id(losses.claim_id))
    )
    typed = _claim_columns(fields, losses, columns, in_losses, as_text) | _amount_columns(fields, losses)
    first_age, ages = _ages(fields, losses, header_ages, typed)
    fields.create("losses", typed | {"x_losses": "null::boolean"})
    if claims and claim_fields:
        claim_fields.create(
            "attributes",
            _claim_columns(claim_fields, claims, columns, in_claims, as_text) | {"x_claims": "null::boolean"},
        )
        stages.view("staging/joined", "attributed")
    else:
        stages.run("create or replace view attributed as select *, true as has_claim from losses")
    _create_records(stages, study, losses, first_age, ages)
    by_lag = any(section and section.report_lag for section in (losses, claims))
    dated_by = (
        calendar.development_months if ages or losses.age or by_lag else fields.period_months.get(losses.date or "", 0)
    )
    return Records(losses, fields, claim_fields, list(columns), first_age, len(ages) if ages else None, dated_by)


def _create_records(
    stages: Stages, study: Study, losses: LossesSection, first_age: int, ages: list[int] | None
) -> None:
    calendar = study.calendar.resolve()
    first_accident = month_start(12)
    if study.history_start and not losses.to_date and not losses.opening_balances:
        start = span_of(study, study.history_start, "history_start")[0]
        origin = calendar.origin_of(start)
        first_accident = month_start(
            calendar.origin_start(origin + (month_start(calendar.origin_start(origin)) < start))
        )
    stages.set(
        year_shift=calendar.shift,
        origin_months=calendar.origin_months,
        development_months=calendar.development_months,
        first_age=first_age,
        first_accident=first_accident,
        column_ages=ages,
        has_ids=bool(losses.claim_id),
        has_incurred=bool(losses.incurred),
        has_case_reserve=bool(losses.case_reserve),
        blanks_are_unchanged=losses.blanks == "no_change",
    )
    if ages:
        stages.view("staging/by_age", "dated")
    else:
        stages.run("create or replace view dated as from attributed")
    stages.view("staging/records")
    stages.table("staging/record_days")


def _settings(section: ClaimsSection, key: str, settings: Sequence[str] = _COLUMN_KEYS) -> list[tuple[str, str]]:
    values = {setting: getattr(section, setting, None) or () for setting in settings}
    return [
        (f"{key}.{setting}", name)
        for setting, value in values.items()
        for name in ([value] if isinstance(value, str) else value)
    ]


def _named(section: ClaimsSection, settings: Sequence[str] = _COLUMN_KEYS) -> list[str]:
    return [name for _, name in _settings(section, "", settings)]


def _open(
    stages: Stages, source: Source, section: ClaimsSection, key: str, calendar: Calendar, columns: Sequence[str]
) -> Fields:
    return open_fields(
        stages,
        source,
        section,
        key,
        calendar,
        dates=_named(section, ("accident_date", "report_date", "date")),
        numbers=_named(section, (*MEASURES, "premium", "report_lag")),
        others=[*_named(section, ("claim_id", "is_open", "age")), *columns],
    )


def _claim_columns(
    fields: Fields, section: ClaimsSection, columns: Sequence[str], own: Sequence[str], as_text: bool
) -> dict[str, str]:
    accident = fields.date(section.accident_date, last_day=False) if section.accident_date else "null::date"
    parts = [
        accident if plain(name) == plain(section.accident_date or "") else fields.identifier(name)
        for name in section.claim_id
    ]
    claim_id = (f"{parts[0]}::varchar" if as_text else parts[0]) if parts else "row_id + 1"
    if len(parts) > 1:
        joined = f" || {literal(KEY_SEPARATOR)} || ".join(f"coalesce({part}::varchar, '')" for part in parts)
        claim_id = f"nullif({joined}, {literal(KEY_SEPARATOR * (len(parts) - 1))})"
    return {
        "claim_id": claim_id,
        "accident_date": accident,
        "report_date": fields.date(section.report_date, last_day=True) if section.report_date else "null::date",
        "report_lag": fields.lag(section.report_lag) if section.report_lag else "null::integer",
    } | {f"x_{columns.index(name)}": fields.as_stored(name) for name in own}


def _amount_columns(fields: Fields, losses: LossesSection) -> dict[str, str]:
    typed = {measure: [fields.number(name) for name in getattr(losses, measure)] for measure in MEASURES}
    typed["is_open"] = [fields.is_open(name, losses.closed_values) for name in losses.is_open]
    if losses.layout == "wide" or losses.is_grid:
        columns = {key: f"[{', '.join(values)}]::double[]" for key, values in typed.items()}
    else:
        columns = {key: values[0] if values else "null::double" for key, values in typed.items()}
    columns["date"] = fields.date(losses.date, last_day=True) if losses.date else "null::date"
    return columns | ({"x_premium": fields.number(losses.premium)} if losses.premium else {})


def _grid_columns(
    stages: Stages, source: Source, losses: LossesSection, segments: Sequence[str]
) -> tuple[LossesSection, list[int] | None]:
    """In a grid the first column holds origins, and the columns headed by ages hold amounts."""
    named = {plain(name) for name in [*segments, *_named(losses)]}
    free = [name for name in source.names if name and plain(name) not in named]
    origin = losses.accident_date or next((name for name in free if not _AGE.fullmatch(name)), None)
    if origin is None or (not losses.accident_date and _AGE.fullmatch(free[0])):
        first_age = next((place for place, name in enumerate(source.names) if _AGE.fullmatch(name)), 0)
        if not first_age or source.names[first_age - 1]:
            raise InputError(f"{source.label}: set losses.accident_date to the column of origins.")
        origin = source.names[first_age - 1] = "origin (first column)"
    paid = losses.paid or tuple(name for name in free if _AGE.fullmatch(name))
    if len(paid) < 2:
        raise InputError(
            f"{source.label}: a triangle needs date or age, or else columns headed by ages, such as 12, 24, 36. "
            f"A grid of any other measure is named with paid. The columns are {listing(source.names)}."
        )
    if unused := [name for name in free if name != origin and name not in paid]:
        stages.warnings.append(f"{source.label}: these columns are not ages, and were not read: {listing(unused)}.")
    ages = [int(found[1]) for name in paid if (found := _AGE.fullmatch(name))]
    return losses.model_copy(update={"accident_date": origin, "paid": paid}), ages if len(ages) == len(paid) else None


def _ages(
    fields: Fields, losses: LossesSection, header_ages: list[int] | None, typed: dict[str, str]
) -> tuple[int, list[int] | None]:
    """The first age in months, and each column's age. An `age` column becomes typed['date']."""
    calendar, step = fields.calendar, fields.calendar.development_months
    first_age = losses.first_age or step
    if first_age > step:
        raise InputError(f"losses.first_age must be at most {step} months, one development period.")
    if header_ages:
        months = _in_months(fields, header_ages, first_age)
        return (months[0] - 1) % step + 1, months
    if losses.layout == "wide" or losses.is_grid:
        named = [int(found[-1]) for name in losses.paid[:2] if (found := re.findall(r"\d+", name))]
        if (
            len(named) == 2
            and named[1] - named[0] in (3, 6, 12)
            and named != [first_age, first_age + step]
            and named[0]
        ):
            fields.stages.warnings.append(
                f"{fields.table.label}: the columns {listing(losses.paid[:2])} are read as ages {first_age} and "
                f"{first_age + step} months. If their names are right, set calendar.development or losses.first_age."
            )
        return first_age, [first_age + place * step for place in range(len(losses.paid))]
    if losses.age:
        age = (
            f"try_cast(regexp_extract({fields.text(losses.age)}, {literal(f'^(?:{_AGE.pattern[4:]})$')}, 1, 'i') as "
            "integer)"
        )
        if fields.refuse(losses.age, f"{age} is null", "an age", "Write them as 12, 24, 36 or 1, 2, 3"):
            fields.stages.stop_on_faults()
        ages = [
            value
            for (value,) in fields.stages.run(f"select distinct {age} from {fields.table.relation}_kept order by 1")
        ]
        months = _in_months(fields, ages, first_age)
        accident = f"year({typed['accident_date']}) * 12 + month({typed['accident_date']}) - 1"
        start = (
            f"({accident} - {calendar.shift}) // {calendar.origin_months} * {calendar.origin_months} + {calendar.shift}"
        )
        typed["date"] = (
            f"last_day(date '0001-01-01' + to_months(({start} + {months}[list_position({ages}, {age})] - 13)::integer))"
        )
        return (months[0] - 1) % step + 1, None
    return first_age, None


def _in_months(fields: Fields, ages: list[int], first_age: int) -> list[int]:
    """Ages 0, 1, 2 or 1, 2, 3 count development periods; 12, 24, 36 or 6, 18, 30 count months."""
    step, label = fields.calendar.development_months, fields.table.label
    gaps = {later - earlier for earlier, later in pairwise(sorted(ages))}
    if max(ages) >= 1900:
        raise InputError(
            f"{label}: {listing(ages)} look like calendar years, not ages. Lay the triangle out as one cell a row, "
            "and name the year's column in losses.date."
        )
    if min(ages) <= 1 and min(gaps, default=1) == 1:
        months = [first_age + (age - min(ages)) * step for age in ages]
    elif min(ages) > 0 and min(gaps, default=step) == step and not any(gap % step for gap in gaps):
        months = ages
    else:
        raise InputError(
            f"{label}: the ages {listing(ages)} are neither periods (1, 2, 3) nor months {step} apart. "
            "Set calendar.development to the step between them."
        )
    if max(months) > MAX_PERIODS * step:
        raise InputError(f"{label}: age {max(ages)} is past the limit of {MAX_PERIODS} periods.")
    return months
