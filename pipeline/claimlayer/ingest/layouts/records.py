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

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from claimlayer.errors import GraveWarning, InputError, nearest
from claimlayer.ingest.checks.bad_rows import with_own_ids
from claimlayer.ingest.checks.faults import KEY_SEPARATOR
from claimlayer.ingest.layouts.ages import Ages, read_ages
from claimlayer.ingest.layouts.grid_columns import grid_columns
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.data_rows import load_for_parsing
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, normalised_name
from claimlayer.ingest.stages import Stages, literal
from claimlayer.numerics.levels import REPORT_LAG
from claimlayer.periods import Calendar, month_end, month_start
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
    "sign",
    "premium",
    "reported_count",
    "closed_count",
    "open_count",
)
# The numbers of claims in a triangle's cells. Like premium, they travel with the segments, as x_reported_count.
COUNTS = ("reported_count", "closed_count", "open_count")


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


def stage_records(stages: Stages, study: Study, columns: Sequence[str]) -> StagedRecords:
    """Create `records` and `record_days`. `columns` are the segments and covariates to carry along."""
    calendar, losses = study.calendar.resolve(), study.losses
    stages.first_origin = losses.first_origin
    named = [*_named_columns(losses), *columns]
    source = stages.once("losses", lambda: open_source(stages, study.losses, named))
    if losses.is_grid:
        source, losses = grid_columns(stages, source, losses, named, calendar)
    if not losses.paid:
        losses = losses.model_copy(update={"paid": losses.incurred})
        stages.warnings.append(
            GraveWarning(
                f"{source.label} has incurred losses and no paid. So incurred stands in for paid to date, and each "
                "reserve "
                "is IBNR alone: add the case reserves to it. The cash flows are the emergence of incurred losses."
            )
        )
    losses_table, claims_table = _find_columns(stages, study, losses, source, columns)

    parser = _load(stages, losses_table, calendar, study.segments if losses.layout == "triangle" else ())
    claims_parser, id_as_text = None, False
    if claims_table:  # the ids are joined, so if either table's is text then both must be
        claims_parser = _load(stages, claims_table, calendar)
        id_as_text = claims_parser.has_text_id(claims_table.section.claim_id) or parser.has_text_id(losses.claim_id)

    expressions = _claim_columns(parser, losses_table, columns, id_as_text)
    expressions["claim_id"] = with_own_ids(stages, expressions["claim_id"])
    ages = read_ages(parser, losses, expressions["accident_date"])
    expressions |= _amount_columns(parser, losses, ages, expressions["accident_date"])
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
    for table_parser in filter(None, (parser, claims_parser)):
        table_parser.warn_of_unused_settings()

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
        claims_source = stages.once("claims", lambda: open_source(stages, claims, [*_named_columns(claims), *columns]))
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


def _load(stages: Stages, table: _OpenedTable, calendar: Calendar, may_be_totals: Sequence[str] = ()) -> ColumnParser:
    section = table.section
    return load_for_parsing(
        stages,
        table.source,
        section,
        table.key,
        calendar,
        dates=_named_columns(section, ("accident_date", "report_date", "date")),
        numbers=_named_columns(section, (*MEASURES, "premium", "report_lag", *COUNTS)),
        others=[*_named_columns(section, ("claim_id", "is_open", "age", "sign")), *table.attribute_names],
        may_be_totals=may_be_totals,
        may_have_prior_years=isinstance(section, LossesSection) and section.layout == "triangle",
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
    parts, id_parts = [], []
    for name in section.claim_id:
        # As part of an id, the accident date is parsed, so that two spellings of one day are one claim.
        is_accident_date = normalised_name(name) == normalised_name(section.accident_date or "")
        parts.append(accident_date if is_accident_date else parser.identifier(name))
        if not is_accident_date:
            id_parts.append(parts[-1])
    if not parts:
        return "row_id + 1"
    if len(parts) == 1:
        return f"{parts[0]}::varchar" if as_text else parts[0]
    joined = f" || {literal(KEY_SEPARATOR)} || ".join(f"coalesce({part}::varchar, '')" for part in parts)
    # The first part is the claim's number, and later ones only tell apart the claims that share it.
    return f"(case when {(id_parts or parts)[0]} is not null then {joined} end)"


def _amount_columns(parser: ColumnParser, losses: LossesSection, ages: Ages, accident_date: str) -> dict[str, str]:
    """Return SQL for the amounts, the status and their date. Where columns are ages, the first two are lists."""
    by_key = {measure: [parser.number(name) for name in getattr(losses, measure)] for measure in MEASURES}
    if losses.sign or losses.negate:
        sign = parser.sign(losses.sign, losses.negative_values) if losses.sign else "1"
        sign = f"-{sign}" if losses.negate else sign
        by_key = {measure: [f"({value} * {sign})" for value in values] for measure, values in by_key.items()}
    if ages.are_dates:  # the zeros before an origin begins are padding
        ends = [month_end(month) for month in ages.of_columns or ()]
        for measure, values in by_key.items():
            by_key[measure] = [
                f"if(date '{end}' < {accident_date}, nullif({value}, 0), {value})"
                for value, end in zip(values, ends, strict=False)
            ]
    by_key["is_open"] = parser.statuses(losses.is_open, losses.closed_values)
    if losses.layout == "wide" or losses.is_grid:
        expressions = {key: f"[{', '.join(values)}]::double[]" for key, values in by_key.items()}
    else:
        expressions = {key: values[0] if values else "null::double" for key, values in by_key.items()}
    expressions["date"] = parser.date(losses.date, last_day=True) if losses.date else "null::date"
    for key in ("premium", *COUNTS):
        if name := getattr(losses, key):
            expressions[f"x_{key}"] = parser.number(name)
    return expressions


def _create_records(stages: Stages, study: Study, losses: LossesSection, ages: Ages) -> None:
    """Bind the calendar and the layout for all later stages, and run those from `attributed` to `record_days`."""
    calendar = study.calendar.resolve()
    stages.set(
        year_shift=calendar.shift,
        origin_months=calendar.origin_months,
        development_months=calendar.development_months,
        first_age=ages.first,
        first_accident=_first_accident_kept(study, losses),
        column_ages=ages.of_columns,
        columns_are_dates=ages.are_dates,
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
