"""Covariates as levels. A Book holds a covariate as a polars Enum, or as Float64 if it is a number."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.numerics.arrays import Ints

MISSING = "(missing)"  # the level of a blank
REPORT_LAG = "report_lag"  # a covariate that every claim has, unless a column takes the name
_MOST_CODES = 100_000


def as_levels(values: pl.Series) -> pl.Series:
    """Turn numbers into an Enum in numerical order, with any blanks last. An Enum is returned as it is."""
    if isinstance(values.dtype, pl.Enum):
        return values
    distinct = values.drop_nulls().unique().sort()
    names = [number_as_level(value) for value in distinct]
    levels = [*names, MISSING] if values.has_nulls() else names
    return values.replace_strict(distinct, names, default=MISSING, return_dtype=pl.String).cast(pl.Enum(levels))


def number_as_level(value: float) -> str:
    """The name of a number's level, with 2.0 written as 2."""
    return repr(float(value)).removesuffix(".0")


def distinct_rows(frame: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Return each row's place among the frame's sorted distinct rows, and those rows."""
    if (codes := _as_one_code(frame)) is not None:
        example = np.full(codes.max() + 1, -1)
        example[codes] = np.arange(len(codes), dtype=np.int32)
        is_seen = example >= 0
        return (np.cumsum(is_seen, dtype=np.int32) - 1)[codes], frame[example[is_seen]]
    distinct = frame.unique().sort(pl.all())
    place = "\x00place"  # no user's column can have this name
    placed = frame.join(
        distinct.with_row_index(place), on=frame.columns, how="left", nulls_equal=True, maintain_order="left"
    )
    return placed[place].cast(pl.Int32).to_numpy(), distinct


def _as_one_code(frame: pl.DataFrame) -> Ints | None:
    """Number each row in sorted order, if the columns are levels or small integers with few combinations.

    Such rows are then told apart without a join, which is slow on few rows and takes much memory on many.
    """
    codes, n_codes = np.zeros(len(frame), np.int32), 1
    for column in frame:
        if column.has_nulls() or not len(column) or not (column.dtype == pl.Int16 or isinstance(column.dtype, pl.Enum)):
            return None
        values = column.to_physical().to_numpy().astype(np.int32)
        values -= values.min()
        n_values = int(values.max()) + 1
        n_codes *= n_values
        if n_codes > _MOST_CODES:
            return None
        codes *= n_values
        codes += values
    return codes if len(codes) else None
