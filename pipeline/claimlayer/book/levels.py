"""Covariates as levels. A Book holds a covariate as a polars Enum, or as Float64 if it is a number."""

from __future__ import annotations

import polars as pl

from claimlayer.arrays import Ints

MISSING = "(missing)"  # the level of a blank
REPORT_LAG = "report_lag"  # a covariate that every claim has, unless a column takes the name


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
    distinct = frame.unique().sort(pl.all())
    place = "\x00place"  # no user's column can have this name
    placed = frame.join(
        distinct.with_row_index(place), on=frame.columns, how="left", nulls_equal=True, maintain_order="left"
    )
    return placed[place].cast(pl.Int32).to_numpy(), distinct
