"""Columns that a source has only in effect: blanks that repeat the cell above, joined periods, and row numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from claimlayer.errors import InputError
from claimlayer.ingest.sources.table import DAMAGE, DescribeRow, Source
from claimlayer.ingest.stages import Stages

JOINER = "+"  # as in accident_date = "Year+Quarter"
MONTH_NAME = r"(?i)month|mth|monat|mois|mes|maand"
_TOTAL = r"(?i)(^|\s)((sub|grand) ?)?(totals?|totaal|totale|sum|summe|gesamt)\W*$"


def parts_of(names: Sequence[str]) -> list[str]:
    """The names, and the two parts of any that may be joined."""
    return [*names, *(part.strip() for name in names if name.count(JOINER) == 1 for part in name.split(JOINER))]


def with_derived_columns(source: Source, fill_down: Sequence[str], wanted: Sequence[str]) -> Source:
    """The source with those columns filled down, and with each wanted name that joins two of its columns."""
    if faults := source.missing(("fill_down", name) for name in fill_down):
        raise InputError(*faults)
    if fill_down and not source.typed_by_hand:
        raise InputError(f"{source.label} takes no fill_down, which is for sheets and text files.")
    filled = [position for name in fill_down if (position := source.position(name)) is not None]
    joined: dict[int, list[int]] = {}
    names = list(source.names)
    for name in dict.fromkeys(wanted):
        parts = [source.position(part.strip()) for part in name.split(JOINER) if part.strip()]
        if len(parts) == 2 and None not in parts and not source.has(name):
            joined[len(names)] = [part for part in parts if part is not None]
            names.append(name)
    if not filled and not joined:
        return source

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        stored = sorted({part for position in positions for part in joined.get(position, [position])})
        describe_row = source.load(stages, f"{relation}_stored", stored)
        columns = [column for column, *_ in stages.run(f"describe {relation}_stored")]
        selected = {column: column for column in columns}
        text = f"concat_ws(' ', {', '.join(f'c{position}' for position in stored)})"
        is_total = " or ".join(f"regexp_matches(coalesce(c{position}::varchar, ''), '{_TOTAL}')" for position in stored)
        for position in set(filled).intersection(stored):
            above = f"last_value(nullif(trim(c{position}), '') ignore nulls) over (order by row_id)"
            selected[f"c{position}"] = f"if(trim({text}) = '' or {is_total}, c{position}, {above})"
        for position in set(joined).intersection(positions):
            year, part = joined[position]
            selected[f"c{position}"] = _period(selected[f"c{year}"], selected[f"c{part}"], names[part])
        kept = ["row_id", *(f"c{position}" for position in positions), *({DAMAGE} & set(columns))]
        select = ", ".join(f"{selected[column]} as {column}" for column in kept)
        stages.run(f"create or replace table {relation} as select {select} from {relation}_stored order by row_id")
        return describe_row

    return replace(source, names=names, load=load)


def with_numbered_rows(source: Source, name: str) -> Source:
    """The source with a further column, which counts from 1 the rows that have a figure."""
    added = len(source.names)

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        stored = [position for position in positions if position != added]
        describe_row = source.load(stages, f"{relation}_unnumbered", stored)
        cells = [f"coalesce(c{position}::varchar, '')" for position in stored]
        has_figure = " or ".join(f"regexp_matches({cell}, '^\\W*\\d')" for cell in cells)
        number = f"case when {has_figure} then (sum(({has_figure})::integer) over (order by row_id))::varchar end"
        stages.run(
            f"create or replace table {relation} as select *, {number} as c{added} from {relation}_unnumbered "
            "order by row_id"
        )
        return describe_row

    return replace(source, names=[*source.names, name], load=load)


def _period(year: str, part: str, part_name: str) -> str:
    """SQL for text such as 2021Q3. A bare number is a quarter, unless its column is named as a month."""
    year, part = (rf"regexp_replace(trim(({column})::varchar), '\.0+$', '')" for column in (year, part))
    mark = "-" if re.search(MONTH_NAME, part_name) else "Q"
    return f"nullif(concat_ws(if(regexp_full_match({part}, '\\d+'), '{mark}', ' '), {year}, {part}), '')"
