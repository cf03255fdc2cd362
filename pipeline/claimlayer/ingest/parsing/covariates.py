"""Segments and covariates as numbers or levels, with one spelling for each level."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from claimlayer.arrays import Ints
from claimlayer.book.levels import MISSING, as_levels, distinct_rows
from claimlayer.book.segment import ALL
from claimlayer.errors import MAX_LEVELS, MAX_SEGMENTS, InputError, counted, listing
from claimlayer.ingest.parsing.data_rows import kind_of, unreadable_numbers
from claimlayer.ingest.parsing.fields import Fields
from claimlayer.ingest.sources.table import Source, Table
from claimlayer.ingest.stages import BATCH_ROWS


def typed_covariate(fields: Fields, values: pl.Series, *, as_levels: bool) -> pl.Series:
    """Float64 with nulls where the column holds numbers, and otherwise an Enum. `fields` is its table."""
    if values.dtype.is_numeric():
        numbers = values.cast(pl.Float64).fill_nan(None)
        if numbers.is_infinite().any():
            fields.stages.faults.append(f"{fields.table.label}: column {values.name!r} holds an infinite value.")
        return numbers
    if values.dtype.is_temporal() and not as_levels:
        return _refuse_dates(fields, values)
    values = values.cast(pl.String).cast(pl.Categorical) if values.dtype != pl.Categorical else values
    distinct = values.drop_nulls().unique().cast(pl.String).sort()
    if not distinct.str.contains(r"\d").any():
        return _levels(fields, values)
    probe = _as_table(fields, distinct)
    kind = kind_of(probe, "spellings", values.name)
    if kind == "number":
        probe.survey("spellings", dates=(), numbers=[values.name])
        read = fields.stages.frame(f"select c0, {probe.number(values.name)} as number from spellings")
        fractions = read["number"].filter(read["number"] % 1 != 0)
        if not as_levels or fractions.is_unique().all():  # as codes, 1.1 and 1.10 differ
            return values.cast(pl.String).replace_strict(
                read["c0"], read["number"], default=None, return_dtype=pl.Float64
            )
    if kind == "date" and not as_levels:
        return _refuse_dates(fields, values)
    odd = [] if as_levels or len(distinct) < 10 else unreadable_numbers(probe, "spellings", values.name)
    if odd and len(odd) <= len(distinct) / 10:
        fields.stages.faults.append(
            f"{fields.table.label}: column {values.name!r} holds numbers and also "
            f"{listing([repr(value) for value in odd])}. "
            f"Blank these out, or write C({values.name}) to make every value a level."
        )
    return _levels(fields, values)


def _as_table(fields: Fields, distinct: pl.Series) -> Fields:
    stages, source = fields.stages, fields.table.source
    stages.load("spellings", distinct.alias("c0").to_frame().with_row_index("row_id"))
    single = Source(source.label, [distinct.name], source.load, source.delimiter)
    table = Table(single, "spellings", {"c0": "VARCHAR"}, lambda _: "one of its values")
    return Fields(stages, table, fields.section, fields.key, fields.calendar)


def _refuse_dates(fields: Fields, values: pl.Series) -> pl.Series:
    fields.stages.faults.append(
        f"{fields.table.label}: the covariate {values.name!r} holds dates. A date such as a closing date is known only "
        "after the fact, and would leak the future into the fit. Leave it out, or derive a number known at the report "
        "date."
    )
    return pl.zeros(len(values), eager=True).alias(values.name)


def _levels(fields: Fields, values: pl.Series) -> pl.Series:
    """Spellings that differ in case, spaces or a final full stop are one level, under the commonest of them."""
    counts = (
        values.drop_nulls()
        .alias("value")
        .value_counts()
        .cast({"value": pl.String})
        .sort("count", "value", descending=[True, False])
    )
    if len(counts) > 5 * MAX_SEGMENTS:
        raise InputError(too_many_levels(fields.table.label, values.name, len(counts)))
    spellings: dict[str, list[str]] = {}
    level_of = {}
    for value in counts["value"]:
        tidy = " ".join(unicodedata.normalize("NFC", value).replace("\u200b", "").replace("\0", "").split())
        known = spellings.setdefault(unicodedata.normalize("NFKC", tidy).casefold().removesuffix("."), [])
        known.append(tidy)
        level_of[value] = known[0] or MISSING
    if merged := [" = ".join(dict.fromkeys(known)) for known in spellings.values() if len(set(known)) > 1]:
        fields.stages.warnings.append(
            f"In {values.name!r}, spellings that differ in case or form are one level: {listing(merged)}."
        )
    has_blank = values.has_nulls() or MISSING in level_of.values()
    levels = sorted(set(level_of.values()) - {MISSING}, key=str.casefold) + [MISSING] * has_blank
    kind = pl.Enum(levels)
    parts = (
        part.cast(pl.String).replace_strict(level_of, default=MISSING, return_dtype=pl.String).cast(kind)
        for part in _slices(values)
    )
    return pl.concat(parts, rechunk=True)


def _slices(values: pl.Series) -> Iterator[pl.Series]:
    return (values[start : start + BATCH_ROWS] for start in range(0, len(values), BATCH_ROWS))


def too_many_levels(label: str, name: str, count: int) -> str:
    return (
        f"{label}: {name!r} has {count:,} levels, too many to model: the limit is {MAX_LEVELS:,}, and a level needs "
        "more than two claims. If it is an id, leave it out; otherwise group its values."
    )


def split_segments(frame: pl.DataFrame, columns: Sequence[str], warnings: list[str]) -> tuple[Ints, list[str]]:
    """Each row's segment as a number, and the segments' names."""
    if not columns:
        return np.zeros(len(frame), np.int32), [ALL]
    if (count := frame.select(columns).n_unique()) > MAX_SEGMENTS:
        raise InputError(f"segments = {list(columns)} gives {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
    levels = pl.DataFrame([as_levels(frame[name]) for name in columns])
    warnings.extend(
        f"{counted(blanks, 'claim or cell')} with no {values.name!r} form the segment {MISSING}."
        for values in levels
        if MISSING in values.dtype.categories and (blanks := int((values == MISSING).sum()))  # type: ignore[attr-defined]
    )
    row, distinct = distinct_rows(levels)
    names = ["/".join(values) for values in distinct.rows()]
    if len(set(names)) < len(names) or (ALL in names and len(names) > 1):
        raise InputError(
            f"Two segments would share a name, or one would be named {ALL!r}, which is kept for the total. "
            "Rename the values, or leave the total's rows out with where."
        )
    return row, names
