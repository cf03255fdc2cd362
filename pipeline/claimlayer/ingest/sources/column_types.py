"""Gives the columns of a typed source the few types that parsing knows, without losing a digit.

Binary ids become text. Numbers that a driver could carry exactly only as text become numbers again, so that the
study's `decimal` key, which is about text that people wrote, cannot change them.
"""

from __future__ import annotations

from collections.abc import Mapping

from claimlayer.ingest.stages import Stages

NUMBER = "number"
HEXADECIMAL = "hexadecimal"
_MOST_DECIMAL_DIGITS = 38
_MOST_BIGINT_DIGITS = 18


def create_typed_view(stages: Stages, relation: str, *, about: str, sent_as: Mapping[str, str] | None = None) -> None:
    """Create `relation` as the table `<relation>_rows` with a row_id, and with each column in a type that is known.

    `sent_as` says what a column of text stands for: NUMBER, HEXADECIMAL for bytes, or the name of a DuckDB type.
    """
    rows = f"{relation}_rows"
    columns = []
    for column, sql_type, *_ in stages.run(f"describe {rows}", about=about):
        meaning = (sent_as or {}).get(column)
        if meaning == NUMBER:
            value = _as_exact_number(stages, column, rows)
        elif meaning == HEXADECIMAL:
            value = in_known_type(stages, f"unhex({column})", "BLOB", rows, about=about)
        elif meaning:
            value = f"{column}::{meaning}"
        else:
            value = in_known_type(stages, column, sql_type, rows, about=about)
        columns.append(f"{value} as {column}")
    stages.run(f"create or replace view {relation} as select rowid as row_id, {', '.join(columns)} from {rows}")


def in_known_type(stages: Stages, value: str, sql_type: str, rows: str, *, about: str) -> str:
    """Return SQL for a column of `rows`, with ids as text and instants as TIMESTAMP WITH TIME ZONE."""
    if sql_type == "UUID" or sql_type.startswith("ENUM("):
        return f"{value}::varchar"
    if sql_type == "BLOB":
        return _bytes_as_text(stages, value, rows, about)
    if is_instant(sql_type):
        return f"{value}::timestamptz"
    return value


def is_instant(sql_type: str) -> bool:
    """Whether a DuckDB type is a timestamp with a time zone, of any precision."""
    return sql_type.startswith("TIMESTAMP") and ("TIME ZONE" in sql_type or "TZ" in sql_type)


def _bytes_as_text(stages: Stages, value: str, rows: str, about: str) -> str:
    """Return SQL that spells bytes as the text they hold, or else as a UUID or in hexadecimal.

    The choice is one for the whole column, so that two different ids can never get the same spelling.
    """
    is_text = f"coalesce(not regexp_matches(try(decode({value})), '[[:cntrl:]]'), false)"
    (all_text,) = stages.row(f"select bool_and({is_text}) from {rows} where {value} is not null", about=about)
    if all_text:
        return f"decode({value})"
    digits = f"lower(hex({value}))"
    return f"(case when octet_length({value}) = 16 then {digits}::uuid::varchar else {digits} end)"


def _as_exact_number(stages: Stages, column: str, rows: str) -> str:
    """Return SQL for a driver's text as the narrowest number that holds every value. Other text stays text."""
    text = f"replace(trim({column}), ',', '.')"  # a driver writes the session's decimal mark, and never groups digits
    all_numbers, all_plain, whole_digits, decimals = stages.row(
        f"""
        select
            bool_and(try_cast(number as double) is not null),
            bool_and(regexp_full_match(number, '[-+]?[0-9]*[.]?[0-9]*')),
            max(length(ltrim(split_part(number, '.', 1), '-+0'))),
            max(length(rtrim(split_part(number, '.', 2), '0')))
        from (select {text} as number from {rows} where {column} is not null)
        """
    )
    if all_numbers is None:
        return f"{column}::double"
    if not all_numbers:
        return column
    if all_plain and not decimals:
        if whole_digits <= _MOST_BIGINT_DIGITS:
            return f"{text}::decimal({_MOST_DECIMAL_DIGITS}, 0)::bigint"
        return f"split_part({text}, '.', 1)"  # so long a whole number is an id
    if all_plain and whole_digits + decimals <= _MOST_BIGINT_DIGITS:
        return f"{text}::decimal({_MOST_BIGINT_DIGITS}, {decimals})"
    if all_plain and whole_digits + decimals <= _MOST_DECIMAL_DIGITS:
        return f"{text}::decimal({_MOST_DECIMAL_DIGITS}, {decimals})"
    return f"{text}::double"
