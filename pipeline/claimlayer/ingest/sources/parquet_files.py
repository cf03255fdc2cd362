"""Opens Parquet files as a view, so that they are read in place and never copied."""

from __future__ import annotations

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.column_types import in_known_type, is_instant
from claimlayer.ingest.sources.folders import folder_values, name_in_source
from claimlayer.ingest.sources.table import DescribeRow, Source, SourceRequest, describe_by_number
from claimlayer.ingest.sources.time_zones import fixed_offset, is_local_zone
from claimlayer.ingest.stages import Stages, first_line, literal, quoted

# Over several Parquet files, row_id is the file's index times this, plus the row within the file. No file has so many
# rows, and 64 bits still leave room for eight million files.
_ROW_IDS_PER_FILE = 2**40


@dataclass(frozen=True)
class _File:
    """What DuckDB does not tell of one file. The keys are in lower case, as DuckDB matches names without regard to it.

    zones: every column, with its stored zone if it holds instants.
    folder_values: the values of the key=value folders that it lies in.
    """

    name: str
    zones: dict[str, str | None]
    folder_values: dict[str, str | None]


def open_parquet(stages: Stages, request: SourceRequest) -> Source:
    """Open Parquet files. A folder named key=value adds a column, but never replaces one that a file has."""
    paths, source = request.paths, request.section.source
    file_list = ", ".join(literal(glob.escape(str(path))) for path in paths)
    options, row_id_sql = "hive_partitioning = false", "file_row_number"
    if len(paths) > 1:
        options = f"union_by_name = true, {options}"
        row_id_sql = f"file_index::bigint * {_ROW_IDS_PER_FILE} + file_row_number"
    scan = f"read_parquet([{file_list}], {options})"
    types = {name: sql_type for name, sql_type, *_ in stages.run(f"describe from {scan}", about=request.label)}
    files = [_describe_file(path, source) for path in paths]
    spellings = {name.lower(): name for name in types}
    for path in paths:
        for key in folder_values(path, source):
            spellings.setdefault(key.lower(), key)
    names = [*types, *(name for name in spellings.values() if name not in types)]

    def describe_row(row_id: int) -> str:
        if len(paths) == 1:
            return describe_by_number(row_id)
        file_index, row = divmod(row_id, _ROW_IDS_PER_FILE)
        return f"{describe_by_number(row)} of {files[file_index].name}"

    def value_of(stages: Stages, name: str) -> str:
        if name not in types:
            return _by_file([file.folder_values.get(name.lower()) for file in files])
        if any(file.zones.get(name.lower()) for file in files) or is_instant(types[name]):
            return _instants(name, files, request)
        value = in_known_type(stages, quoted(name), types[name], scan, about=request.label)
        return _beside_folders(stages, name, value, files, scan, request.label)

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = ", ".join(f"{value_of(stages, names[position])} as c{position}" for position in positions)
        view = f"create or replace view {relation} as select {row_id_sql} as row_id, {columns} from {scan}"
        stages.run(view, about=request.label)
        return describe_row

    return Source(request.label, names, load)


def _describe_file(path: Path, source: str) -> _File:
    """Read a file's footer. INT96, in which Spark and Hive write times, holds instants in UTC without saying so."""
    from pyarrow.parquet import ParquetFile  # slow to load

    name = name_in_source(path, source)
    try:
        with path.open("rb") as stream, ParquetFile(stream) as file:
            zones = {field.name.lower(): getattr(field.type, "tz", None) for field in file.schema_arrow}
            zones |= {column.path.lower(): "UTC" for column in file.schema if column.physical_type == "INT96"}
    except pa.ArrowException as error:
        raise InputError(f"{name}: the file is damaged ({first_line(error)}).") from None
    return _File(name, zones, {key.lower(): value for key, value in folder_values(path, source).items()})


def _by_file(values: Sequence[str | None]) -> str:
    """Return SQL for the one of `values` that belongs to a row's file."""
    items = ", ".join("null" if value is None else literal(value) for value in values)
    return f"([{items}]::varchar[])[file_index::bigint + 1]"


def _beside_folders(stages: Stages, name: str, value: str, files: Sequence[_File], scan: str, label: str) -> str:
    """Return SQL for a stored column that folders may also give. They count only for the files that lack it."""
    key = name.lower()
    in_folders = [file.folder_values.get(key) for file in files]
    if not any(in_folders):
        return value
    pairs = f"select {value} as in_file, {_by_file(in_folders)} as in_folder from {scan}"
    differs = "in_file is distinct from try(cast_to_type(in_folder, in_file))"
    if stages.run(f"from ({pairs}) where in_file notnull and in_folder notnull and {differs} limit 1", about=label):
        stages.warnings.append(f"{label}: the column {name!r} differs from the folders {name}=. The column is used.")
    where_lacking = [None if key in file.zones else file.folder_values.get(key) for file in files]
    if any(where_lacking):
        return f"coalesce({value}::varchar, {_by_file(where_lacking)})"
    return value


def _instants(name: str, files: Sequence[_File], request: SourceRequest) -> str:
    """Return SQL for a column of instants. DuckDB drops the stored zone, which can move midnight back a day."""
    instant = f"{quoted(name)}::timestamptz"
    zones = {index: file.zones[name.lower()] for index, file in enumerate(files) if name.lower() in file.zones}
    without_zone = [files[index].name for index, zone in zones.items() if zone is None]
    if request.section.time_zone:
        if without_zone:
            raise InputError(
                f"{request.label}: {name!r} has a time zone in some files and none in {without_zone[0]}, so "
                "time_zone cannot be applied to it. Write the files alike."
            )
        return instant
    if not zones or not all(zone is None or is_local_zone(zone) for zone in zones.values()):
        return instant
    if len(set(zones.values())) == 1:
        return _local_time(instant, next(iter(zones.values())))
    cases = " ".join(f"when {index} then {_local_time(instant, zone)}" for index, zone in zones.items())
    return f"(case file_index {cases} end)"


def _local_time(instant: str, zone: str | None) -> str:
    """Return SQL for the time on the clock in a zone. A time that was stored with no zone is left as it was."""
    offset = fixed_offset(zone)
    if offset is None:
        return f"timezone({literal(zone or 'UTC')}, {instant})"
    return f"(timezone('UTC', {instant}) + to_seconds({int(offset.total_seconds())}))"
