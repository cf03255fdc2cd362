"""Decides which rows of a table are data: not totals, notes or repeated headers, and not excluded by `where`.

No row is deleted. Each is marked with its reason in the column `left_out`, so that the control totals can account
for its amounts. For a table loaded as `losses_source`, the view `losses_source_marked` has every row with its mark,
and `losses_source_kept` has the data alone.
"""

from __future__ import annotations

from collections.abc import Sequence

from claimlayer.errors import InputError, counted
from claimlayer.ingest.checks.bad_rows import set_aside_reason
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.numbers import non_blank, spelling_of, trimmed
from claimlayer.ingest.parsing.where import create_excluded, where_columns
from claimlayer.ingest.sources.table import LoadedTable, Source, load_table
from claimlayer.ingest.stages import Stages, literal
from claimlayer.periods import Calendar
from claimlayer.study.table_sections import TableSection

# The reasons in `left_out`, as the control totals show them.
BY_WHERE = "left out by where"
TOTALS = "totals rows"
PRIOR_YEARS = "prior years, beside the triangle"
NOT_DATA = "blank rows, notes and repeated headers"

_NO_REASON = "null::varchar"
TOTAL_LABEL = r"(?i)(^|[^a-z])((sub|grand) ?)?(totals?|totaal|totale|sum|summe|gesamt)([^a-z]|$)"
_TOTAL_AS_ID = r"(?i)(^|\s)(sub)?totals?:?\s*$"  # stricter, since a real id may well hold "sum"
_NOTE = r"[^\d\s] +\S|^\W+$"  # several words, or a rule such as -----
FORM_CODE = r"[CR]\d{4}"  # by which a supervisor's form numbers its columns and rows
_RULE = r"[-=_+| ]*"  # each cell of the line that some programs print under the header
# "Total loss" and "All risks" are kinds of business, so only these words may follow.
_TOTAL_SEGMENT = (
    r"(?i)(.*\s)?((sub|grand) ?)?(totals?|totaal|totale|sum|summe|gesamt|insgesamt|totalt)|all|combined"
    r"|(all|total)[ _-](lines|segments|classes|lobs?|business|portfolio|company|companies|g[eé]n[eé]ral)( combined)?"
)
PRIOR_LABEL = r"(?i)prior|earlier|before|older|previous|(^|\W)pre\W?\d|ant[eé]ri|preced|vorjahr|früher|^\s*[<≤]"
_MOST_UNREADABLE = 1000  # values fetched for a message, which shows only the first few
_TOTAL_ROUNDING = 1.0  # a total may be shown in whole units
_TOTAL_RELATIVE_ERROR = 1e-9  # and a long sum of doubles loses its last digits


def load_for_parsing(
    stages: Stages,
    source: Source,
    section: TableSection,
    key: str,
    calendar: Calendar,
    *,
    dates: Sequence[str],
    numbers: Sequence[str],
    others: Sequence[str],
    may_be_totals: Sequence[str] = (),
    may_have_prior_years: bool = False,
) -> ColumnParser:
    """Load the named columns, mark the rows that are not data, and return a parser that has surveyed the rest.

    `may_be_totals` are the columns of segments, in a table that may hold their total as one more. A triangle may
    also have a row such as "2018 & prior", which is no origin.
    """
    where_names = where_columns(stages, section, key)
    if faults := source.missing((f"{key}.where", name) for name in where_names):
        raise InputError(*faults)
    names = [*dates, *numbers, *others, *where_names]
    table = stages.once(f"{key}_source", lambda: load_table(stages, source, f"{key}_source", names))
    parser = ColumnParser(stages, table, section, key, calendar)
    reasons = [reason] if (reason := set_aside_reason(stages, key)) else []
    if source.typed_by_hand:
        reasons.append(_totals_and_notes(parser, dates or others[:1], numbers))
    _mark(stages, table, reasons)
    place, complaint = source.label, "there are no rows"
    if section.where:
        create_excluded(parser, where_names)
        reasons.append(
            f"case when row_id in (select row_id from {table.relation}_excluded) then {literal(BY_WHERE)} end"
        )
        _mark(stages, table, reasons)
        place, complaint = f"{source.label}, {key}.where", f"there are no rows that meet {key}.where"
    if reason := _totals_of_segments(parser, may_be_totals):
        reasons.append(reason)
        _mark(stages, table, reasons)
    if may_have_prior_years and section.accident_date and table.is_text(section.accident_date):
        origin = table.column(section.accident_date)
        is_prior = f"regexp_matches({origin}, {literal(PRIOR_LABEL)})"
        if stages.run(f"select 1 from (select distinct {origin} from {table.relation}) where {is_prior} limit 1"):
            stages.once(PRIOR_YEARS, lambda: True)
            _mark(stages, table, [*reasons, f"case when {is_prior} then {literal(PRIOR_YEARS)} end"])
    kept = f"{table.relation}_kept"
    stages.run(f"create or replace view {kept} as from {table.relation}_marked where left_out is null")
    if not stages.run(f"select 1 from {kept} limit 1", about=place):
        raise InputError(*stages.faults, f"{source.label}: {complaint}.")
    parser.survey(kept, dates=dates, numbers=numbers)
    parser.refuse_damaged_rows()
    return parser


def _mark(stages: Stages, table: LoadedTable, reasons: Sequence[str]) -> None:
    """Create the view `<relation>_marked`, in which a row is left out for the first of `reasons` that is not null."""
    reason = f"coalesce({', '.join([*reasons, _NO_REASON])})"
    stages.run(
        f"create or replace view {table.relation}_marked as select *, {reason} as left_out from {table.relation}"
    )


def _totals_of_segments(parser: ColumnParser, names: Sequence[str]) -> str | None:
    """Return SQL for the reason of the rows whose segment is called a total, if there are other segments too."""
    stages, table, conditions = parser.stages, parser.table, []
    for name in filter(table.is_text, names):
        is_total = f"coalesce(regexp_full_match({trimmed(table.column(name))}, {literal(_TOTAL_SEGMENT)}), false)"
        column = table.column(name)
        n_totals, n_others, example = stages.row(
            f"with by_value as (select {column}, count(*) as n_rows from {table.relation}_marked "
            f"where left_out is null group by all), "
            f"judged as materialized (select *, {is_total} as is_total from by_value) "
            f"select sum(n_rows) filter (is_total), sum(n_rows) filter (not is_total), min({column}) filter (is_total) "
            "from judged"
        )
        if n_totals and n_others:
            conditions.append(is_total)
            stages.warnings.append(
                f"{table.label}: {counted(n_totals, 'row')} whose {name!r} is {example!r} left out as a total of the "
                "other segments."
            )
    return f"case when {' or '.join(conditions)} then {literal(TOTALS)} end" if conditions else None


def unreadable_numbers(parser: ColumnParser, rows: str, name: str) -> list[str]:
    """Return the first values of a column that are no number under either decimal mark."""
    column = parser.table.column(name)
    spelling = spelling_of(parser.stages, rows, column)
    if spelling.is_plain:
        return []
    unreadable = " and ".join(f"{spelling.expression(column, mark)} is null" for mark in ".,")
    values = parser.stages.run(
        f"select {column} from {rows} where {non_blank(column)} is not null and {unreadable} "
        f"order by 1 limit {_MOST_UNREADABLE}"
    )
    return [value for (value,) in values]


def _totals_and_notes(parser: ColumnParser, keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Find the rows that are blank, a note, the header again or a total, and warn of them.

    `keys` are columns, usually the dates, in which every row of data has a digit. Returns SQL for a row's reason.
    """
    stages, table = parser.stages, parser.table
    if not stages.run(f"select 1 from {table.relation} where {_may_not_be_data(parser, keys)} limit 1"):
        return _NO_REASON
    aside = f"{table.relation}_aside"
    stages.run(f"create or replace table {aside} as {_select_totals_and_notes(parser, keys, numbers)}")
    stages.set(aside_table=aside)
    for reason, count, row_id in stages.select("sources/rows_not_data"):
        what = "a total" if reason == TOTALS else "a note or a repeated header"
        stages.warnings.append(
            f"{table.label}: {counted(count, 'row')} left out as {what} (first: {table.describe_row(row_id)})."
        )
    if not stages.run(f"from {aside} limit 1"):
        return _NO_REASON
    return f"(select reason from {aside} as aside where aside.row_id = {table.relation}.row_id)"


def _has_key(table: LoadedTable, keys: Sequence[str]) -> str:
    return " or ".join(
        f"coalesce(regexp_matches({key}, '\\d') and not regexp_matches({key}, {literal(TOTAL_LABEL)}), false)"
        for key in map(table.column, keys)
    )


def _id_says_total(parser: ColumnParser) -> str:
    ids = [parser.table.column(name) for name in getattr(parser.section, "claim_id", ())]
    return " or ".join(f"regexp_matches({column}, {literal(_TOTAL_AS_ID)})" for column in ids) or "false"


def _may_not_be_data(parser: ColumnParser, keys: Sequence[str]) -> str:
    """Return SQL for a cheap test that picks a few candidates. The costly tests run only on those, if there are any."""
    n_stored = " + ".join(f"({column} is not null)::int" for column in parser.table.types if column != "row_id")
    return f"{n_stored} = 1 or not ({_has_key(parser.table, keys)}) or {_id_says_total(parser)}"


def _select_totals_and_notes(parser: ColumnParser, keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Return a select of (row_id, has_text, reason) for the rows that are not data."""
    table = parser.table
    columns = [column for column in table.types if column != "row_id"]
    amounts = [table.column(name) for name in numbers]

    n_filled = " + ".join(f"({trimmed(column)} is not null)::int" for column in columns)
    is_header = " and ".join(_equals_its_header(table, name) for name in keys)
    has_no_amount = " and ".join(f"not coalesce(regexp_matches({column}, '\\d'), false)" for column in amounts)
    reads_as_note = f"regexp_matches(concat({', '.join(columns)}), {literal(_NOTE)})"
    is_note = f"{n_filled} = 1 and {has_no_amount or 'true'} and {reads_as_note}"
    rule = literal(f"{_RULE}|{FORM_CODE}")
    is_rule = " and ".join(f"regexp_full_match(coalesce({column}, ''), {rule})" for column in columns)
    has_total_label = " or ".join(f"regexp_matches({column}, {literal(TOTAL_LABEL)})" for column in columns)
    is_total = (
        f"not ({_has_key(table, keys)}) and ({has_total_label} or {_is_unlabelled_total(parser, columns, amounts)})"
    )
    return f"""
        with candidates as materialized (
            from {table.relation} where {_may_not_be_data(parser, keys)}
        )
        select row_id, {n_filled} > 0 as has_text,
            case when {n_filled} = 0 or {is_header} or ({is_note}) or ({is_rule}) then {literal(NOT_DATA)}
                 when {is_total} or {_id_says_total(parser)} then {literal(TOTALS)} end as reason
        from candidates where reason is not null
        """


def _equals_its_header(table: LoadedTable, name: str) -> str:
    """Return SQL for whether a cell repeats its column's header, as the source spells it."""
    column = table.column(name)
    header = table.source.names[int(column.removeprefix("c"))]
    return f"{trimmed(column)} = {literal(header)}"


def _is_unlabelled_total(parser: ColumnParser, columns: Sequence[str], amounts: Sequence[str]) -> str:
    """Return SQL that picks the last row, if it has only amounts and the first is the sum of the rows above."""
    stages, relation = parser.stages, parser.table.relation
    if not amounts:
        return "false"
    last_row_id = f"(select max(row_id) from {relation} where {amounts[0]} is not null)"
    rest_is_blank = " and ".join(f"{trimmed(column)} is null" for column in columns if column not in amounts) or "true"
    candidates = stages.run(f"select row_id from {relation} where row_id = {last_row_id} and {rest_is_blank}")
    if not candidates:
        return "false"
    (row_id,) = candidates[0]
    spelling = spelling_of(stages, relation, amounts[0])
    amount = spelling.expression(amounts[0], min(spelling.decimal_proofs, default="."))
    total, sum_with_total = stages.row(
        f"select sum({amount}) filter (row_id = ?), fsum({amount}) from {relation}", [row_id]
    )
    if total and abs(sum_with_total - 2 * total) <= max(_TOTAL_ROUNDING, _TOTAL_RELATIVE_ERROR * abs(total)):
        return f"row_id = {row_id}"
    return "false"
