"""Opens data frames, Parquet files and workbooks, and stacks several files as one table."""

from __future__ import annotations

import bisect
import glob
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from claimlayer.errors import InputError, listing, nearest
from claimlayer.ingest.sources.table import (
    HEADER_SEARCH_ROWS,
    DescribeRow,
    Source,
    SourceRequest,
    create_text_rows,
    describe_by_number,
    find_header,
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


@dataclass(frozen=True)
class _Worksheet:
    """A sheet's cells as text, the index of its header among them, and how many expected names that header has."""

    name: str
    cells: pl.DataFrame
    header: int
    n_expected_names: int


def open_workbooks(stages: Stages, request: SourceRequest) -> Source:
    """Open one sheet of each Excel or OpenDocument file."""
    return stack_files([_open_workbook(stages, path, request) for path in request.paths], request)


def _open_workbook(stages: Stages, path: Path, request: SourceRequest) -> Source:
    sheet = _best_sheet(path, _read_sheets(path, request))
    if errors := _error_cells(path):
        stages.warnings.append(
            f"{path.name} has cells with errors such as #DIV/0! ({listing(errors)}), which read as blanks."
        )
    first_data_row = sheet.header + 2  # as the spreadsheet numbers it: from 1, and one below the header

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = [pl.nth(position).cast(pl.String).alias(f"c{position}") for position in positions]
        stages.load(f"{relation}_rows", sheet.cells[sheet.header + 1 :].select(columns))
        number_rows(stages, relation)
        return lambda row_id: f"row {first_data_row + row_id} of sheet {sheet.name}"

    names = [(cell or "").strip() for cell in sheet.cells.row(sheet.header)]
    return Source(path.name, names, load, typed_by_hand=True)


def _read_sheets(path: Path, request: SourceRequest) -> list[_Worksheet]:
    """Read the sheet that the study names, or else every sheet, and keep those that hold a table."""
    import fastexcel

    named, sheets = request.section.sheet, []
    try:
        workbook = fastexcel.read_excel(path)
        if named and named not in workbook.sheet_names:
            raise InputError(f"{path.name}: there is no sheet {named!r}. {nearest(named, workbook.sheet_names)}")
        names = [named] if named else workbook.sheet_names
        for name in names:
            cells = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            top_rows = [[cell or "" for cell in row] for row in cells.head(HEADER_SEARCH_ROWS).rows()]
            header, score = find_header(top_rows, request.expected_columns)
            if score.filled_cells:
                sheets.append(_Worksheet(name, cells, header, score.expected_names))
    except fastexcel.FastExcelError as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None
    return sheets


def _best_sheet(path: Path, sheets: Sequence[_Worksheet]) -> _Worksheet:
    """Choose the sheet with the most of the study's column names. A tie is for the user to settle."""
    if not sheets:
        raise InputError(f"{path.name}: it holds no table.")
    most_names = max(sheet.n_expected_names for sheet in sheets)
    best = [sheet for sheet in sheets if sheet.n_expected_names == most_names]
    if len(best) > 1:
        raise InputError(f"{path.name}: set sheet to one of {listing([sheet.name for sheet in best])}.")
    return best[0]


def _error_cells(path: Path) -> list[str]:
    """List the cells, such as B7, that hold an error. fastexcel reads them as blanks, so the XML is searched."""
    if not zipfile.is_zipfile(path):
        return []
    cells: list[bytes] = []
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                xml = archive.read(name)
                if b't="e"' in xml:  # far quicker than the pattern, and nearly always false
                    cells += re.findall(rb'<c r="(\w+)"[^>]* t="e"', xml)
    return [cell.decode() for cell in cells]


def stack_files(parts: Sequence[Source], request: SourceRequest) -> Source:
    """Join the opened files of a request into one table of text, matching their columns by name.

    Folders named key=value add a column. A file that the study names by itself is returned as it is.
    """
    paths = request.paths
    if list(paths) == [Path(request.section.source)]:
        return parts[0]
    folder_values = [_folder_values(path) for path in paths]
    names = [*parts[0].names, *(key for key in folder_values[0] if not parts[0].has(key))]

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        create_text_rows(stages, relation, positions)
        loaded_names = [names[position] for position in positions]
        first_row_ids, describers = [0], []
        for part, values in zip(parts, folder_values, strict=True):
            n_rows, describe_in_part = _append_file(stages, f"{relation}_rows", part, loaded_names, values)
            first_row_ids.append(first_row_ids[-1] + n_rows)
            describers.append(describe_in_part)
        number_rows(stages, relation)

        def describe_row(row_id: int) -> str:
            index = bisect.bisect_right(first_row_ids, row_id) - 1
            return f"{describers[index](row_id - first_row_ids[index])} of {paths[index].name}"

        return describe_row

    return Source(request.label, names, load, parts[0].delimiter, typed_by_hand=True)


def _folder_values(path: Path) -> dict[str, str]:
    """Return the key and value of each folder above a file that is named key=value."""
    return dict(unquote(folder).split("=", 1) for folder in path.parent.parts if "=" in folder)


def _append_file(
    stages: Stages, table: str, part: Source, names: Sequence[str], folder_values: dict[str, str]
) -> tuple[int, DescribeRow]:
    """Append a file's named columns to a table. Returns the number of rows, and how the file describes them."""
    positions = {name: part.position(name) for name in names}
    absent = [name for name, position in positions.items() if position is None]
    if faults := part.missing(("other files have it", name) for name in absent if name not in folder_values):
        raise InputError(*faults)
    present = sorted(position for position in positions.values() if position is not None)
    describe_row = part.load(stages, "part", present)
    columns = ", ".join("?" if position is None else f"c{position}" for position in positions.values())
    insert = f"insert into {table} select {columns} from part_rows"
    (n_rows,) = stages.row(insert, [folder_values[name] for name in absent])
    return n_rows, describe_row
