"""Rows of output tables, kept as arrays until every segment's can be made into one data frame.

A run makes some thirty small tables for each segment, and making a frame of each would take longer than most of the
arithmetic behind it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from claimlayer.numerics.arrays import Floats, Mask

_PIECE_ROWS = 65_536
_SEQUENCES = (np.ndarray, list, tuple, pl.Series)


@dataclass(frozen=True)
class Rows:
    """Each column is an array, a list, a Series, or a constant that is repeated. NaN, or None, is a blank number.
    Blanks among flags are masked, in a masked array.

    The rows of a stack of segments are one Rows too. A column in which they differ is then rows x segments.
    `is_kept`, rows x segments, says which rows each of them has.
    """

    columns: Mapping[str, Any]
    is_kept: Mask | None = None

    @classmethod
    def where(cls, is_kept: Mask, columns: Mapping[str, Any]) -> Rows:
        """Some of the rows of these columns."""
        if is_kept.ndim > 1:
            return cls(columns, is_kept)
        kept = {name: np.asarray(values)[is_kept] for name, values in columns.items() if isinstance(values, _SEQUENCES)}
        return cls({**columns, **kept})

    def of_stack(self, names: Sequence[str]) -> pl.DataFrame:
        """A stack's rows as a frame, one segment's after another's, with their names as its first column."""
        heights = [len(values) for values in self.columns.values() if isinstance(values, _SEQUENCES)]
        height = max(heights, default=1) if self.is_kept is None else len(self.is_kept)
        is_kept = np.ones((len(names), height), bool) if self.is_kept is None else self.is_kept.T
        segment, row = (places.astype(np.uint32) for places in np.nonzero(is_kept))
        series = [pl.Series("segment", names, pl.String).gather(segment)]
        for name, values in self.columns.items():
            if isinstance(values, np.ndarray) and values.ndim > 1:
                kept = values.T.ravel() if self.is_kept is None else values.T[is_kept]
                series.append(_column(name, [kept], [len(row)]))
            elif isinstance(values, _SEQUENCES):
                series.append(_column(name, [values], [height]).gather(row))
            else:
                series.append(_column(name, [values], [1]).new_from_index(0, len(row)))
        return pl.DataFrame(series)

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
        return Rows({name: value, **table.columns}, table.is_kept)
    return table.clone().insert_column(0, repeated(value, len(table)).alias(name))


def repeated(value: object, height: int) -> pl.Series:
    """A column of one value. A long one is the same short piece many times over, and so takes no memory."""
    piece = pl.Series([value]).new_from_index(0, min(height, _PIECE_ROWS))
    return piece if height <= _PIECE_ROWS else pl.concat([piece] * (1 + height // _PIECE_ROWS), rechunk=False)[:height]


def stacked(tables: Sequence[Table]) -> pl.DataFrame:
    """Put tables one below another. A column that only some have is blank in the others."""
    frames: list[pl.DataFrame] = []
    for names, run in groupby(tables, lambda table: tuple(table.columns) if isinstance(table, Rows) else None):
        parts: list[Any] = list(run)
        if names is None:
            frames += parts
            continue
        heights = [part.height for part in parts]
        frames.append(pl.DataFrame([_column(name, [part.columns[name] for part in parts], heights) for name in names]))
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal_relaxed", rechunk=False)


def by_cell(values: Floats) -> Floats:
    """A column from origins x ages, a row for each cell. A stack keeps its axis of segments."""
    return values.reshape(-1, *values.shape[2:])


def _column(name: str, parts: list[Any], heights: list[int]) -> pl.Series:
    parts = [np.nan if part is None else part for part in parts]
    example = next((part for part in parts if isinstance(part, _SEQUENCES)), None)
    if example is None and isinstance(parts[0], int | float | np.number):
        return pl.Series(name, np.repeat(parts, heights), nan_to_null=True)
    if example is None and min(heights) > _PIECE_ROWS:
        return pl.concat(map(repeated, parts, heights), rechunk=False).alias(name)
    if example is None:
        return pl.Series(name, parts).gather(np.arange(len(parts), dtype=np.uint32).repeat(heights))
    if isinstance(example, pl.Series):
        joined: pl.Series = pl.concat(parts, rechunk=False)
        return joined.alias(name)
    whole = [
        part if isinstance(part, _SEQUENCES) else np.full(height, part)
        for part, height in zip(parts, heights, strict=True)
    ]
    if not isinstance(example, np.ndarray):
        return pl.Series(name, list(chain.from_iterable(whole)))
    if isinstance(example, np.ma.MaskedArray):
        return pl.Series(name, [flag for part in parts for flag in part.tolist()], pl.Boolean)
    values = np.asarray(whole[0]) if len(whole) == 1 else np.concatenate(whole)
    if values.dtype.kind == "U":
        return pl.Series(name, values.tolist(), pl.String)
    return pl.Series(name, values, nan_to_null=True)
