"""Small data frames, made without a query.

A run makes some thirty small tables for each segment. polars plans and runs a query to repeat a constant or to blank a
NaN, which takes longer than most of the arithmetic behind such a table.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

_SEQUENCES = (np.ndarray, list, tuple, pl.Series)


def frame(columns: Mapping[str, Any]) -> pl.DataFrame:
    """Make a table of arrays, lists and constants, which are repeated. NaN, or the constant None, is a blank number."""
    height = next((len(values) for values in columns.values() if isinstance(values, _SEQUENCES)), 1)
    return pl.DataFrame([_series(name, values, height) for name, values in columns.items()])


def with_first_column(name: str, value: object, table: pl.DataFrame) -> pl.DataFrame:
    """Put a column that holds one value before a table's own."""
    return table.clone().insert_column(0, pl.Series(name, [value]).new_from_index(0, len(table)))


def _series(name: str, values: Any, height: int) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if values is None or isinstance(values, float):
        values = np.full(height, np.nan if values is None else values)
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "U":
            return pl.Series(name, values.tolist(), pl.String)
        return pl.Series(name, values, nan_to_null=True)
    if isinstance(values, list | tuple):
        return pl.Series(name, values)
    return pl.Series(name, [values]).new_from_index(0, height)
