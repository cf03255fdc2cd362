"""Opens data frames, and makes a source of any frame in memory."""

from __future__ import annotations

import sys
from typing import Any

import polars as pl
import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.column_types import create_typed_view
from claimlayer.ingest.sources.pandas_frames import as_arrow
from claimlayer.ingest.sources.table import DescribeRow, Source, SourceRequest, describe_by_number, fingerprint_rows
from claimlayer.ingest.sources.time_zones import fixed_offset, is_local_zone
from claimlayer.ingest.stages import Stages, first_line


def open_data_frame(stages: Stages, request: SourceRequest) -> Source:
    """Open a polars, pandas or Arrow table that was given from Python."""
    time_zone = request.section.time_zone
    try:
        frame = _as_polars(request.section.source, time_zone)
    except (TypeError, ValueError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(f"The data frame cannot be read ({first_line(error)}).") from None
    if not frame.width:
        raise InputError("The data frame has no columns.")
    return frame_as_source(frame, "The data frame", fingerprint_as="(data frame)", time_zone=time_zone)


def frame_as_source(
    frame: pl.DataFrame, label: str, *, fingerprint_as: str | None = None, time_zone: str | None = None
) -> Source:
    """Make a source of a frame in memory, which is the shortest way to write a reader.

    A frame that comes from no file needs `fingerprint_as`, the name under which the run records a hash of its rows.
    One that may hold times with a zone needs the study's `time_zone`.
    """

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = {f"c{position}": _loadable(frame.to_series(position), time_zone) for position in positions}
        stages.load(f"{relation}_rows", pl.DataFrame(columns))
        create_typed_view(stages, relation, about=label)
        if fingerprint_as:
            fingerprint_rows(stages, fingerprint_as, relation)
        return describe_by_number

    return Source(label, frame.columns, load)


def _loadable(column: pl.Series, time_zone: str | None) -> pl.Series:
    """Turn levels and Python objects, such as UUIDs, into text, and times with a zone into local times or UTC."""
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        return column.cast(pl.String)
    if column.dtype == pl.Object:
        return pl.Series([None if value is None else str(value) for value in column], dtype=pl.String)
    if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
        if is_local_zone(column.dtype.time_zone) and not time_zone:
            return column.dt.replace_time_zone(None)
        return column.dt.convert_time_zone("UTC").dt.cast_time_unit("us")
    return column


def _as_polars(data: Any, time_zone: str | None) -> pl.DataFrame:
    """Convert a frame of any library. It goes through Arrow, where what polars would refuse can be put right."""
    if isinstance(data, pl.LazyFrame):
        return data.collect()
    pandas = sys.modules.get("pandas")  # slow to import, and without it there can be no frame of its
    if pandas and isinstance(data, pandas.DataFrame):
        table = as_arrow(data)
    elif isinstance(data, pl.DataFrame | pl.Series) or not hasattr(data, "__arrow_c_stream__"):
        return pl.DataFrame(data)
    else:
        table = pa.RecordBatchReader.from_stream(data).read_all()
    columns = [_acceptable_to_polars(column, time_zone) for column in table.columns]
    return pl.DataFrame(pa.table(columns, names=table.column_names))


def _acceptable_to_polars(column: pa.ChunkedArray, time_zone: str | None) -> pa.ChunkedArray:
    """Spell UUIDs as text, and replace a zone that is only an offset."""
    if isinstance(column.type, pa.UuidType):
        return pa.chunked_array([[value and str(value) for value in column.to_pylist()]], pa.string())
    zone = getattr(column.type, "tz", None)
    offset = fixed_offset(zone)
    if offset is None:
        return column
    if is_local_zone(zone) and not time_zone:
        import pyarrow.compute as pc

        in_utc = column.cast(pa.timestamp(column.type.unit))
        return pc.add(in_utc, pa.scalar(offset, pa.duration(column.type.unit)))
    return column.cast(pa.timestamp(column.type.unit, "UTC"))
