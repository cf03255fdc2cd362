"""Which rows of a table are data: not totals, notes or repeated headers, and not excluded by `where`."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from claimlayer.errors import InputError, counted
from claimlayer.ingest.parsing.dates import TIME_OF_DAY, read_date
from claimlayer.ingest.parsing.fields import Fields
from claimlayer.ingest.parsing.numbers import spelling_of, stated, trimmed
from claimlayer.ingest.sources.table import Source, load_table
from claimlayer.ingest.stages import Stages, literal, quoted
from claimlayer.periods import Calendar
from claimlayer.study.table_sections import TableSection

BY_WHERE, TOTALS, NOT_DATA = "left out by where", "totals rows", "blank rows, notes and repeated headers"
_TOTAL = r"(?i)(^|[^a-z])((sub|grand) ?)?(totals?|totaal|totale|sum|summe|gesamt)([^a-z]|$)"
_TOTAL_AS_ID = r"(?i)(^|\s)(sub)?totals?:?\s*$"


def open_fields(
    stages: Stages,
    source: Source,
    section: TableSection,
    key: str,
    calendar: Calendar,
    *,
    dates: Sequence[str],
    numbers: Sequence[str],
    others: Sequence[str],
) -> Fields:
    """Load the named columns, and mark in `left_out` why a row is not data, or null where it is."""
    conditions = where_columns(stages, section, key)
    if faults := source.missing((f"{key}.where", name) for name in conditions):
        raise InputError(*faults)
    table = load_table(stages, source, f"{key}_source", [*dates, *numbers, *others, *conditions])
    fields = Fields(stages, table, section, key, calendar)
    reason = _not_data(fields, dates or others[:1], numbers) if source.typed_by_hand else "null::varchar"
    marked, kept = f"{table.relation}_marked", f"{table.relation}_kept"
    stages.run(f"create or replace view {marked} as select *, {reason} as left_out from {table.relation}")
    if section.where:
        _apply_where(fields, conditions, reason)
    stages.run(f"create or replace view {kept} as from {marked} where left_out is null")
    if not stages.run(
        f"select 1 from {kept} limit 1", about=f"{source.label}, {key}.where" if section.where else source.label
    ):
        raise InputError(f"{source.label}: there are no rows{f' that meet {key}.where' if section.where else ''}.")
    fields.survey(kept, dates=dates, numbers=numbers)
    return fields


def where_columns(stages: Stages, section: TableSection, key: str) -> list[str]:
    """The columns that `where` reads. It must be one condition on the row, with no query inside."""
    if not section.where:
        return []
    parsed = json.loads(stages.row("select json_serialize_sql(?)", [f"select ({section.where}\n)"])[0])
    alone = json.loads(stages.row("select json_serialize_sql(?)", [f"select {section.where}"])[0])
    if parsed["error"] or alone["error"]:
        cause = parsed.get("error_message") or alone["error_message"]
        raise InputError(f"{key}.where is not a condition in SQL, such as \"state = 'NY'\": {cause}")
    nodes = list(_nodes(parsed["statements"]))
    if len(parsed["statements"]) != 1 or any(node.get("class") in ("SUBQUERY", "STAR", "WINDOW") for node in nodes):
        raise InputError(f"{key}.where must be one condition on the row's own columns.")
    return list(
        {
            node["column_names"][-1].lower(): node["column_names"][-1]
            for node in nodes
            if node.get("class") == "COLUMN_REF"
        }.values()
    )


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _apply_where(fields: Fields, names: Sequence[str], reason: str) -> None:
    """Text is compared as numbers or dates where it holds only those, and otherwise without its case."""
    stages, table = fields.stages, fields.table
    data = f"(from {table.relation}_marked where left_out is null)"
    probe = Fields(stages, table, fields.section, fields.key, fields.calendar)
    kinds = {name: kind_of(probe, data, name) for name in names}
    probe.survey(data, **{f"{kind}s": [name for name in names if kinds[name] == kind] for kind in ("date", "number")})
    columns = {}
    for name, kind in kinds.items():
        if kind == "number":
            columns[quoted(name)] = probe.number(name)
        elif kind == "date":
            columns[quoted(name)] = probe.date(name, last_day=False)
        else:
            columns[quoted(name)] = (
                f"({probe.text(name)} collate nocase)" if table.is_text(name) else table.column(name)
            )
    probe.create(f"{table.relation}_conditions", columns or {"nothing": "null"})
    stages.run(
        f"create or replace table {table.relation}_excluded as select row_id from {table.relation}_conditions "
        f"where left_out is null and ({fields.section.where}\n) is not true",
        about=f"{table.label}, {fields.key}.where",
    )
    stages.run(
        f"create or replace view {table.relation}_marked as select *, coalesce({reason}, case when row_id in "
        f"(from {table.relation}_excluded) then {literal(BY_WHERE)} end) as left_out from {table.relation}"
    )


def kind_of(fields: Fields, rows: str, name: str) -> str:
    """'number' or 'date' for a column of text that holds only those; otherwise 'other'. 007 is not a number."""
    if not fields.table.is_text(name):
        return "other"
    column = fields.table.column(name)
    values = f"(select distinct {column} from {rows} where {stated(column)} is not null)"
    count, padded = fields.stages.row(
        f"select count(*), count(*) filter (regexp_matches({column}, '^ *0\\d')) from {values}"
    )
    if count and not padded and not unreadable_numbers(fields, values, name):
        return "number"
    sample = fields.stages.run(
        f"select regexp_replace({stated(column)}, {literal(TIME_OF_DAY)}, '') from {values} order by 1 limit 200"
    )
    spans = [
        not value.isdigit() and (read_date(value, fields.calendar, "dmy") or read_date(value, fields.calendar, "mdy"))
        for (value,) in sample
    ]
    return "date" if count and all(span and span[0] == span[1] for span in spans) else "other"


def unreadable_numbers(fields: Fields, rows: str, name: str) -> list[str]:
    """The values that are no number under either decimal mark, up to a thousand of them."""
    column = fields.table.column(name)
    spelling = spelling_of(fields.stages, rows, column)
    if spelling.is_plain:
        return []
    unreadable = " and ".join(f"{spelling.expression(column, mark)} is null" for mark in ".,")
    found = fields.stages.run(
        f"select {column} from {rows} where {stated(column)} is not null and {unreadable} order by 1 limit 1000"
    )
    return [value for (value,) in found]


def _not_data(fields: Fields, keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Find the rows with no key that are blank, a note, the header again or a total. Returns their reason."""
    stages, table = fields.stages, fields.table
    columns = [column for column in table.types if column != "row_id"]
    has_key = " or ".join(
        f"coalesce(regexp_matches({key}, '\\d') and not regexp_matches({key}, {literal(_TOTAL)}), false)"
        for key in map(table.column, keys)
    )
    amounts = [table.column(name) for name in numbers]
    header = " and ".join(
        f"{trimmed(table.column(name))} = {literal(table.source.names[int(table.column(name)[1:])])}" for name in keys
    )
    filled = " + ".join(f"({trimmed(column)} is not null)::int" for column in columns)
    labelled = " or ".join(f"regexp_matches({column}, {literal(_TOTAL)})" for column in columns)
    no_amount = " and ".join(
        [f"not coalesce(regexp_matches({column}, '\\d'), false)" for column in amounts] or ["true"]
    )
    is_note = f"{filled} = 1 and {no_amount} and regexp_matches(concat({', '.join(columns)}), '[^\\d\\s] +\\S|^\\W+$')"
    is_total = f"not ({has_key}) and ({labelled} or {_is_bare_total(fields, columns, amounts)})"
    ids = [table.column(name) for name in getattr(fields.section, "claim_id", ())]
    named_total = " or ".join(f"regexp_matches({column}, {literal(_TOTAL_AS_ID)})" for column in ids) or "false"
    stored = " + ".join(f"({column} is not null)::int" for column in columns)
    stages.run(
        f"""
        create or replace table {table.relation}_aside as
        with candidates as materialized (from {table.relation} where {stored} = 1 or not ({has_key}) or {named_total})
        select row_id, {filled} > 0 as has_text,
            case when {filled} = 0 or {header} or ({is_note}) then {literal(NOT_DATA)}
                 when {is_total} or {named_total} then {literal(TOTALS)} end as reason
        from candidates where reason is not null
        """
    )
    found = stages.run(
        f"select reason, count(*), min(row_id) from {table.relation}_aside where has_text group by 1 order by 1"
    )
    for reason, count, row in found:
        what = "a total" if reason == TOTALS else "a note or a repeated header"
        stages.warnings.append(
            f"{table.label}: {counted(count, 'row')} left out as {what} (first: {table.place(row)})."
        )
    if not stages.run(f"from {table.relation}_aside limit 1"):
        return "null::varchar"
    return f"(select reason from {table.relation}_aside as aside where aside.row_id = {table.relation}.row_id)"


def _is_bare_total(fields: Fields, columns: Sequence[str], amounts: Sequence[str]) -> str:
    """A last row with amounts only, which equal the sum of the rows above."""
    stages, relation = fields.stages, fields.table.relation
    if not amounts:
        return "false"
    last = f"(select max(row_id) from {relation} where {amounts[0]} is not null)"
    blank = " and ".join([f"{trimmed(column)} is null" for column in columns if column not in amounts] or ["true"])
    found = stages.run(f"select row_id from {relation} where row_id = {last} and {blank}")
    if not found:
        return "false"
    spelling = spelling_of(stages, relation, amounts[0])
    value = spelling.expression(amounts[0], min(spelling.proves, default="."))
    total, everything = stages.row(f"select sum({value}) filter (row_id = ?), fsum({value}) from {relation}", found[0])
    return (
        f"row_id = {found[0][0]}" if total and abs(everything - 2 * total) <= max(1.0, 1e-9 * abs(total)) else "false"
    )
