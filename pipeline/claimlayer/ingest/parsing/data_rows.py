"""Decides which rows of a table are data: not totals, notes or repeated headers, and not excluded by `where`.

No row is deleted. Each is marked with its reason in the column `left_out`, so that the control totals can account
for its amounts. For a table loaded as `losses_source`, the view `losses_source_marked` has every row with its mark,
and `losses_source_kept` has the data alone.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from claimlayer.errors import InputError, counted
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.dates import TIME_OF_DAY, read_date
from claimlayer.ingest.parsing.numbers import non_blank, spelling_of, trimmed
from claimlayer.ingest.sources.table import LoadedTable, Source, load_table
from claimlayer.ingest.stages import Stages, literal, quoted
from claimlayer.periods import Calendar
from claimlayer.study.table_sections import TableSection

# The reasons in `left_out`, as the control totals show them.
BY_WHERE = "left out by where"
TOTALS = "totals rows"
NOT_DATA = "blank rows, notes and repeated headers"

_NO_REASON = "null::varchar"
_TOTAL_LABEL = r"(?i)(^|[^a-z])((sub|grand) ?)?(totals?|totaal|totale|sum|summe|gesamt)([^a-z]|$)"
_TOTAL_AS_ID = r"(?i)(^|\s)(sub)?totals?:?\s*$"  # stricter, since a real id may well hold "sum"
_NOTE = r"[^\d\s] +\S|^\W+$"  # several words, or a rule such as -----
_SAMPLED_DATES = 200  # distinct values that must all be dates; enough that a column of codes will fail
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
) -> ColumnParser:
    """Load the named columns, mark the rows that are not data, and return a parser that has surveyed the rest."""
    where_names = _where_columns(stages, section, key)
    if faults := source.missing((f"{key}.where", name) for name in where_names):
        raise InputError(*faults)
    table = load_table(stages, source, f"{key}_source", [*dates, *numbers, *others, *where_names])
    parser = ColumnParser(stages, table, section, key, calendar)
    reason = _NO_REASON
    if source.typed_by_hand:
        reason = _set_aside_totals_and_notes(parser, dates or others[:1], numbers)
    marked, kept = f"{table.relation}_marked", f"{table.relation}_kept"
    stages.run(f"create or replace view {marked} as select *, {reason} as left_out from {table.relation}")
    place, complaint = source.label, "there are no rows"
    if section.where:
        _apply_where(parser, where_names, reason)
        place, complaint = f"{source.label}, {key}.where", f"there are no rows that meet {key}.where"
    stages.run(f"create or replace view {kept} as from {marked} where left_out is null")
    if not stages.run(f"select 1 from {kept} limit 1", about=place):
        raise InputError(f"{source.label}: {complaint}.")
    parser.survey(kept, dates=dates, numbers=numbers)
    return parser


def _where_columns(stages: Stages, section: TableSection, key: str) -> list[str]:
    """Return the columns that `where` reads, having checked that it is one condition with no query inside.

    It is parsed both within brackets and without, so that it cannot close the brackets in which it is later run.
    """
    if not section.where:
        return []
    bracketed = _syntax_tree(stages, f"select ({section.where}\n)")
    bare = _syntax_tree(stages, f"select {section.where}")
    if bracketed["error"] or bare["error"]:
        cause = bracketed.get("error_message") or bare["error_message"]
        raise InputError(f"{key}.where is not a condition in SQL, such as \"state = 'NY'\": {cause}")
    nodes = list(_nodes(bracketed["statements"]))
    reads_other_rows = any(node.get("class") in ("SUBQUERY", "STAR", "WINDOW") for node in nodes)
    if len(bracketed["statements"]) != 1 or reads_other_rows:
        raise InputError(f"{key}.where must be one condition on the row's own columns.")
    names = [node["column_names"][-1] for node in nodes if node.get("class") == "COLUMN_REF"]
    by_lower_case = {name.lower(): name for name in names}  # to SQL, State and state are one column
    return list(by_lower_case.values())


def _syntax_tree(stages: Stages, statement: str) -> Any:
    """Parse a statement without running it."""
    stages.set(statement=statement)
    (tree,) = stages.select_row("sources/syntax_tree")
    return json.loads(tree)


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    """Yield every object in a tree of JSON."""
    if isinstance(tree, dict):
        yield tree
        for branch in tree.values():
            yield from _nodes(branch)
    elif isinstance(tree, list):
        for branch in tree:
            yield from _nodes(branch)


def _apply_where(parser: ColumnParser, names: Sequence[str], earlier_reason: str) -> None:
    """Mark the rows that fail `where`, unless the SQL expression `earlier_reason` has marked them already."""
    stages, table = parser.stages, parser.table
    _create_where_values(parser, names)
    stages.run(
        f"create or replace table {table.relation}_excluded as select row_id from {table.relation}_conditions "
        f"where left_out is null and ({parser.section.where}\n) is not true",
        about=f"{table.label}, {parser.key}.where",
    )
    where_reason = f"case when row_id in (from {table.relation}_excluded) then {literal(BY_WHERE)} end"
    stages.run(
        f"create or replace view {table.relation}_marked as "
        f"select *, coalesce({earlier_reason}, {where_reason}) as left_out from {table.relation}"
    )


def _create_where_values(parser: ColumnParser, names: Sequence[str]) -> None:
    """Create `<relation>_conditions`, which has the columns that `where` reads under the user's names.

    Text is compared as numbers or dates where it holds only those, and otherwise without its case. A separate parser
    reads them, since the spellings of rows that `where` excludes must not decide how the others are read.
    """
    table = parser.table
    rows = f"(from {table.relation}_marked where left_out is null)"
    where_parser = ColumnParser(parser.stages, table, parser.section, parser.key, parser.calendar)
    kinds = {name: kind_of_text(where_parser, rows, name) for name in names}
    where_parser.survey(
        rows,
        dates=[name for name in names if kinds[name] == "date"],
        numbers=[name for name in names if kinds[name] == "number"],
    )
    columns = {}
    for name, kind in kinds.items():
        if kind == "number":
            columns[quoted(name)] = where_parser.number(name)
        elif kind == "date":
            columns[quoted(name)] = where_parser.date(name, last_day=False)
        elif table.is_text(name):
            columns[quoted(name)] = f"({where_parser.text(name)} collate nocase)"
        else:
            columns[quoted(name)] = table.column(name)
    if not columns:  # a condition such as `true` reads none, but a select needs one
        columns["nothing"] = "null"
    where_parser.create(f"{table.relation}_conditions", columns)


def kind_of_text(parser: ColumnParser, rows: str, name: str) -> Literal["number", "date", "other"]:
    """Say whether a column of text holds only numbers or only dates. A code such as 007 is not a number."""
    if not parser.table.is_text(name):
        return "other"
    column = parser.table.column(name)
    values = f"(select distinct {column} from {rows} where {non_blank(column)} is not null)"
    n_values, n_with_leading_zero = parser.stages.row(
        f"select count(*), count(*) filter (regexp_matches({column}, '^ *0\\d')) from {values}"
    )
    if not n_values:
        return "other"
    if not n_with_leading_zero and not unreadable_numbers(parser, values, name):
        return "number"
    without_time = f"regexp_replace({non_blank(column)}, {literal(TIME_OF_DAY)}, '')"
    sample = parser.stages.run(f"select {without_time} from {values} order by 1 limit {_SAMPLED_DATES}")
    return "date" if all(_is_single_day(value, parser.calendar) for (value,) in sample) else "other"


def _is_single_day(text: str, calendar: Calendar) -> bool:
    """Say whether text is a day in either order. Bare digits are more likely a code, and a period is a level."""
    if text.isdigit():
        return False
    span = read_date(text, calendar, "dmy") or read_date(text, calendar, "mdy")
    return span is not None and span[0] == span[1]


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


def _set_aside_totals_and_notes(parser: ColumnParser, keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Find the rows that are blank, a note, the header again or a total, and warn of them.

    `keys` are columns, usually the dates, in which every row of data has a digit. Returns SQL for a row's reason.
    """
    stages, table = parser.stages, parser.table
    aside = f"{table.relation}_aside"
    stages.run(f"create or replace table {aside} as {_select_totals_and_notes(parser, keys, numbers)}")
    stages.set(aside_table=aside)
    for reason, count, row_id in stages.select("sources/rows_set_aside"):
        what = "a total" if reason == TOTALS else "a note or a repeated header"
        stages.warnings.append(
            f"{table.label}: {counted(count, 'row')} left out as {what} (first: {table.describe_row(row_id)})."
        )
    if not stages.run(f"from {aside} limit 1"):
        return _NO_REASON
    return f"(select reason from {aside} as aside where aside.row_id = {table.relation}.row_id)"


def _select_totals_and_notes(parser: ColumnParser, keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Return a select of (row_id, has_text, reason) for the rows that are not data.

    Cheap tests pick a few candidates first, so that the costly ones do not run on every row of a large file.
    """
    table = parser.table
    columns = [column for column in table.types if column != "row_id"]
    amounts = [table.column(name) for name in numbers]
    ids = [table.column(name) for name in getattr(parser.section, "claim_id", ())]

    n_stored = " + ".join(f"({column} is not null)::int" for column in columns)
    n_filled = " + ".join(f"({trimmed(column)} is not null)::int" for column in columns)
    has_key = " or ".join(
        f"coalesce(regexp_matches({key}, '\\d') and not regexp_matches({key}, {literal(_TOTAL_LABEL)}), false)"
        for key in map(table.column, keys)
    )
    is_header = " and ".join(_equals_its_header(table, name) for name in keys)
    has_no_amount = " and ".join(f"not coalesce(regexp_matches({column}, '\\d'), false)" for column in amounts)
    reads_as_note = f"regexp_matches(concat({', '.join(columns)}), {literal(_NOTE)})"
    is_note = f"{n_filled} = 1 and {has_no_amount or 'true'} and {reads_as_note}"
    has_total_label = " or ".join(f"regexp_matches({column}, {literal(_TOTAL_LABEL)})" for column in columns)
    is_total = f"not ({has_key}) and ({has_total_label} or {_is_unlabelled_total(parser, columns, amounts)})"
    id_says_total = " or ".join(f"regexp_matches({column}, {literal(_TOTAL_AS_ID)})" for column in ids) or "false"
    return f"""
        with candidates as materialized (
            from {table.relation} where {n_stored} = 1 or not ({has_key}) or {id_says_total}
        )
        select row_id, {n_filled} > 0 as has_text,
            case when {n_filled} = 0 or {is_header} or ({is_note}) then {literal(NOT_DATA)}
                 when {is_total} or {id_says_total} then {literal(TOTALS)} end as reason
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
