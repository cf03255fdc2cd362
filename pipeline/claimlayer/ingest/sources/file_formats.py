"""Opens data frames and Parquet files."""

from __future__ import annotations

import glob
from pathlib import Path

import polars as pl

from claimlayer.errors import InputError
from claimlayer.ingest.sources.table import (
    DescribeRow,
    Source,
    SourceRequest,
    describe_by_number,
    fingerprint_rows,
    number_rows,
)
from claimlayer.ingest.stages import Stages, first_line, literal, quoted

# Over several Parquet files, row_id is the file's index times this, plus the row within the file. No file has so many
# rows, and 64 bits still leave room for eight million files.
_ROW_IDS_PER_FILE = 2**40


def open_data_frame(stages: Stages, request: SourceRequest) -> Source:
    """Open a polars, pandas or Arrow table that was given from Python."""
    data = request.section.source
    try:
        frame = data.collect() if isinstance(data, pl.LazyFrame) else pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"The data frame cannot be read ({first_line(error)}).") from None
    return frame_as_source(frame, "The data frame", fingerprint_as="(data frame)")


def frame_as_source(frame: pl.DataFrame, label: str, *, fingerprint_as: str | None = None) -> Source:
    """Make a source of a frame in memory, which is the shortest way to write a reader.

    A frame that comes from no file needs `fingerprint_as`, the name under which the run records a hash of its rows.
    """

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = frame.select(pl.nth(position).alias(f"c{position}") for position in positions)
        local_times = pl.selectors.datetime(time_zone="*").dt.replace_time_zone(None)
        levels_as_text = pl.selectors.by_dtype(pl.Categorical, pl.Enum).cast(pl.String)
        stages.load(f"{relation}_rows", columns.with_columns(local_times, levels_as_text))
        number_rows(stages, relation)
        if fingerprint_as:
            fingerprint_rows(stages, fingerprint_as, relation)
        return describe_by_number

    return Source(label, frame.columns, load)


def open_parquet(stages: Stages, request: SourceRequest) -> Source:
    """Open Parquet files as a view, so that they are read in place and never copied."""
    paths = request.paths
    files = ", ".join(literal(glob.escape(str(path))) for path in paths)
    options, row_id_sql = "hive_types_autocast = false", "file_row_number"
    if len(paths) > 1:
        options = f"union_by_name = true, {options}"
        row_id_sql = f"file_index::bigint * {_ROW_IDS_PER_FILE} + file_row_number"
    scan = f"read_parquet([{files}], {options})"
    description = stages.run(f"describe from {scan}", about=request.label)
    names = [name for name, *_ in description]
    types = [sql_type for _, sql_type, *_ in description]

    def describe_row(row_id: int) -> str:
        if len(paths) == 1:
            return describe_by_number(row_id)
        file_index, row = divmod(row_id, _ROW_IDS_PER_FILE)
        return f"{describe_by_number(row)} of {paths[file_index].name}"

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = ", ".join(
            f"{_in_stored_time_zone(paths[0], names[position], types[position])} as c{position}"
            for position in positions
        )
        stages.run(f"create or replace view {relation} as select {row_id_sql} as row_id, {columns} from {scan}")
        return describe_row

    return Source(request.label, names, load)


def _in_stored_time_zone(path: Path, name: str, sql_type: str) -> str:
    """Return SQL for a Parquet column in local time. DuckDB drops the zone, which can move midnight back a day."""
    if "TIME ZONE" in sql_type:
        zone = getattr(pl.read_parquet_schema(path).get(name), "time_zone", None)
        if zone and zone != "UTC":
            return f"timezone({literal(zone)}, {quoted(name)})"
    return quoted(name)
