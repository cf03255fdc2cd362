"""Rows of output tables, kept as arrays until every segment's can be made into one data frame.

A run makes some thirty small tables for each segment, and making a frame of each would take longer than most of the
arithmetic behind it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import polars as pl

_PIECE_ROWS = 65_536
_SEQUENCES = (np.ndarray, list, tuple, pl.Series)


@dataclass(frozen=True)
class Rows:
    """Each column is an array, a list, a Series, or a constant that is repeated. NaN, or None, is a blank number."""

    columns: Mapping[str, Any]

    @cached_property
    def height(self) -> int:
        return next((len(values) for values in self.columns.values() if isinstance(values, _SEQUENCES)), 1)

    def sliced(self, rows: slice) -> Rows:
        return Rows(
            {name: values[rows] if isinstance(values, _SEQUENCES) else values for name, values in self.columns.items()}
        )

    def frame(self) -> pl.DataFrame:
        return stacked([self])


Table: TypeAlias = Rows | pl.DataFrame


def with_first_column(name: str, value: object, table: Table) -> Table:
    """Put a column that holds one value before a table's own."""
    if isinstance(table, Rows):
        return Rows({name: value, **table.columns})
    return table.clone().insert_column(0, repeated(value, len(table)).alias(name))


def repeated(value: object, height: int) -> pl.Series:
    """A column of one value. A long one is the same short piece many times over, and so takes no memory."""
    piece = pl.Series([value]).new_from_index(0, min(height, _PIECE_ROWS))
    return piece if height <= _PIECE_ROWS else pl.concat([piece] * (1 + height // _PIECE_ROWS), rechunk=False)[:height]


def stacked(tables: Sequence[Table]) -> pl.DataFrame:
    """Put tables one below another. A column that only some have is blank in the others."""
    parts = [table for table in tables if isinstance(table, Rows)]
    if len(parts) == len(tables) and len({tuple(part.columns) for part in parts}) == 1:
        heights = [part.height for part in parts]
        return pl.DataFrame(
            [_column(name, [part.columns[name] for part in parts], heights) for name in parts[0].columns]
        )
    frames = [table.frame() if isinstance(table, Rows) else table for table in tables]
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal_relaxed", rechunk=False)


def _column(name: str, parts: list[Any], heights: list[int]) -> pl.Series:
    parts = [np.nan if part is None else part for part in parts]
    example = next((part for part in parts if isinstance(part, _SEQUENCES)), None)
    if example is None and isinstance(parts[0], int | float | np.number):
        return pl.Series(name, np.repeat(parts, heights), nan_to_null=True)
    if example is None:
        return pl.Series(name, parts).gather(np.arange(len(parts), dtype=np.uint32).repeat(heights))
    if isinstance(example, pl.Series):
        joined: pl.Series = pl.concat(parts)
        return joined.alias(name)
    whole = [
        part if isinstance(part, _SEQUENCES) else np.full(height, part)
        for part, height in zip(parts, heights, strict=True)
    ]
    if not isinstance(example, np.ndarray):
        return pl.Series(name, list(chain.from_iterable(whole)))
    values = np.concatenate(whole)
    if values.dtype.kind == "U":
        return pl.Series(name, values.tolist(), pl.String)
    return pl.Series(name, values, nan_to_null=True)
