"""Types each covariate as numbers or levels, with one spelling for each level, and names the segments.

This runs on one row for each claim or cell, and parses each distinct value once, rather than on every record.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.errors import MAX_LEVELS, MAX_SEGMENTS, InputError, counted, listing
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.data_rows import unreadable_numbers
from claimlayer.ingest.parsing.where import kind_of_text
from claimlayer.ingest.sources.table import LoadedTable, Source
from claimlayer.ingest.stages import BATCH_ROWS
from claimlayer.numerics.arrays import Ints
from claimlayer.numerics.levels import MISSING, as_levels, distinct_rows

_NUMBERS_PER_STRAY_WORD = 10  # with at most one word in this many distinct values, a column is meant as numbers
_NO_LEVEL = re.compile(
    r"|#N/A|#[A-Z/0]+[!?]|NULL|\\N"
)  # as spreadsheets and databases write no value; NA may be a region
_MOST_SPELLINGS = 5 * MAX_SEGMENTS  # merging spellings will not bring more than this within any limit


def typed_covariate(parser: ColumnParser, values: pl.Series, *, as_levels: bool) -> pl.Series:
    """Return a covariate as Float64 with nulls if it holds numbers, and otherwise as an Enum.

    `parser` is that of the table which the column came from. `as_levels` says that the study uses it as a segment or
    as C(column), so that dates, and words among numbers, are no fault.
    """
    if values.dtype.is_numeric():
        numbers = values.cast(pl.Float64).fill_nan(None)
        if numbers.is_infinite().any():
            parser.stages.faults.append(f"{parser.table.label}: column {values.name!r} holds an infinite value.")
        return numbers
    if values.dtype.is_temporal() and not as_levels:
        return _refuse_dates(parser, values)
    if values.dtype != pl.Categorical:
        values = values.cast(pl.String).cast(pl.Categorical)
    return _typed_text(parser, values, as_levels=as_levels)


def _typed_text(parser: ColumnParser, values: pl.Series, *, as_levels: bool) -> pl.Series:
    """Type a covariate that is stored as text, by what its distinct values hold."""
    distinct = values.drop_nulls().unique().cast(pl.String).sort()
    if not distinct.str.contains(r"\d").any():
        return _merged_levels(parser, values)
    value_parser = _parser_of_values(parser, distinct)
    kind = kind_of_text(value_parser, "spellings", values.name)
    if kind == "number":
        value_parser.survey("spellings", dates=(), numbers=[values.name])
        parsed = parser.stages.frame(f"select c0, {value_parser.number(values.name)} as number from spellings")
        fractions = parsed["number"].filter(parsed["number"] % 1 != 0)
        if not as_levels or fractions.is_unique().all():  # as codes, 1.1 and 1.10 differ
            text = values.cast(pl.String)
            return text.replace_strict(parsed["c0"], parsed["number"], default=None, return_dtype=pl.Float64)
    if not as_levels:
        if kind == "date":
            return _refuse_dates(parser, values)
        _check_stray_words(value_parser, values.name, len(distinct))
    return _merged_levels(parser, values)


def _parser_of_values(parser: ColumnParser, distinct: pl.Series) -> ColumnParser:
    """Load a covariate's distinct values as the table `spellings`, so that they are parsed as any column is."""
    stages, source = parser.stages, parser.table.source
    stages.load("spellings", distinct.alias("c0").to_frame().with_row_index("row_id"))
    one_column = Source(source.label, [distinct.name], source.load, source.delimiter)
    table = LoadedTable(one_column, "spellings", {"c0": "VARCHAR"}, lambda _: "one of its values")
    return ColumnParser(stages, table, parser.section, parser.key, parser.calendar, has_rows=False)


def _check_stray_words(value_parser: ColumnParser, name: str, n_distinct: int) -> None:
    """Refuse a few words among many numbers, which would silently make a level of every number."""
    if n_distinct < _NUMBERS_PER_STRAY_WORD:
        return
    words = unreadable_numbers(value_parser, "spellings", name)
    if words and len(words) <= n_distinct / _NUMBERS_PER_STRAY_WORD:
        value_parser.stages.faults.append(
            f"{value_parser.table.label}: column {name!r} holds numbers and also {listing(list(map(repr, words)))}. "
            f"Blank these out, or write C({name}) to make every value a level."
        )


def _refuse_dates(parser: ColumnParser, values: pl.Series) -> pl.Series:
    """Record the fault, and return zeros in the column's place so that the other checks can still run."""
    parser.stages.faults.append(
        f"{parser.table.label}: the covariate {values.name!r} holds dates. "
        "A date such as a closing date is known only after the fact, and would leak the future into the fit. "
        "Leave it out, or derive a number known at the report date."
    )
    return pl.zeros(len(values), eager=True).alias(values.name)


def _merged_levels(parser: ColumnParser, values: pl.Series) -> pl.Series:
    """Return text as an Enum of its levels in alphabetical order, with the level for blanks last."""
    level_of = _level_of_each_spelling(parser, values)
    levels = sorted(set(level_of.values()) - {MISSING}, key=str.casefold)
    if values.has_nulls() or MISSING in level_of.values():
        levels.append(MISSING)
    enum, parts = pl.Enum(levels), []
    for start in range(0, len(values), BATCH_ROWS):  # in batches, so that the whole column is never held as text
        text = values[start : start + BATCH_ROWS].cast(pl.String)
        parts.append(text.replace_strict(level_of, default=MISSING, return_dtype=pl.String).cast(enum))
    return pl.concat(parts, rechunk=True)


def _level_of_each_spelling(parser: ColumnParser, values: pl.Series) -> dict[str, str]:
    """Map spellings that differ in case, spaces or a final full stop to the commonest of them, with a warning."""
    counts = values.drop_nulls().alias("value").value_counts().cast({"value": pl.String})
    if len(counts) > _MOST_SPELLINGS:
        raise InputError(too_many_levels(parser.table.label, values.name, len(counts)))
    groups: dict[str, list[str]] = {}
    level_of = {}
    for value in counts.sort("count", "value", descending=[True, False])["value"]:
        tidy = " ".join(unicodedata.normalize("NFC", value).replace("\u200b", "").replace("\0", "").split())
        group = groups.setdefault(unicodedata.normalize("NFKC", tidy).casefold().removesuffix("."), [])
        group.append(tidy)
        level_of[value] = MISSING if _NO_LEVEL.fullmatch(group[0]) else group[0]
    merged = [" = ".join(dict.fromkeys(group)) for group in groups.values() if len(set(group)) > 1]
    if merged:
        parser.stages.warnings.append(
            f"In {values.name!r}, spellings that differ in case or form are one level: {listing(merged)}."
        )
    return level_of


def too_many_levels(label: str, name: str, count: int) -> str:
    """Word the fault for a covariate that is more like an id than a set of groups."""
    return (
        f"{label}: {name!r} has {count:,} levels, too many to model: the limit is {MAX_LEVELS:,}, and a level needs "
        "more than two claims. If it is an id, leave it out; otherwise group its values."
    )


def split_segments(
    frame: pl.DataFrame, columns: Sequence[str], warnings: list[str]
) -> tuple[Ints, dict[str, tuple[str, ...]]]:
    """Return each row's segment as a number, and each segment's values by its name, such as "motor/north"."""
    if not columns:
        return np.zeros(len(frame), np.int32), {ALL: ()}
    if (count := frame.select(columns).n_unique()) > MAX_SEGMENTS:
        raise InputError(f"segments = {list(columns)} gives {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
    levels = pl.DataFrame([as_levels(frame[name]) for name in columns])
    for values in levels:
        has_blank_level = MISSING in values.dtype.categories  # type: ignore[attr-defined]
        if has_blank_level and (n_blank := int((values == MISSING).sum())):
            warnings.append(f"{counted(n_blank, 'claim or cell')} with no {values.name!r} form the segment {MISSING}.")
    segment_of_row, distinct = distinct_rows(levels)
    names = ["/".join(values) for values in distinct.rows()]
    if len(set(names)) < len(names) or (ALL in names and len(names) > 1):
        raise InputError(
            f"Two segments would share a name, or one would be named {ALL!r}, which is kept for the total. "
            "Rename the values, or leave the total's rows out with where."
        )
    return segment_of_row, dict(zip(names, distinct.rows(), strict=True))
