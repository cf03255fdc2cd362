"""Opening whatever a study names as a source: files, folders, workbooks, databases and data frames."""

from __future__ import annotations

import bisect
import glob
import hashlib
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from claimlayer.errors import InputError, listing, nearest
from claimlayer.ingest.sources import databases
from claimlayer.ingest.sources.table import HEADER_SEARCH_ROWS, Place, Source, header_row
from claimlayer.ingest.sources.text_files import open_text
from claimlayer.ingest.stages import Stages, first_line, literal, quoted
from claimlayer.study.table_sections import TableSection, is_address

_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".pq", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_FILE_BITS = 40


def open_source(stages: Stages, section: TableSection, wanted: Sequence[str]) -> Source:
    """`wanted` holds column names, by which a header is told from the titles above it."""
    if is_address(section.source):
        return _database(stages, databases.postgres(section.source), section)
    if not isinstance(section.source, str):
        _refuse_keys(section, "a data frame", "table", "query", "sheet")
        return _frame(stages, section.source)
    label = Path(section.source).name
    try:
        paths = _paths(section.source)
        kinds = {_kind(path) for path in paths}
        if len(kinds) > 1 or (len(paths) > 1 and kinds & {"duckdb", "sqlite"}):
            raise InputError(f"{label}: these files cannot be read as one table ({listing(sorted(kinds))}).")
        stages.inputs.extend(map(_fingerprint, paths))
        kind = kinds.pop()
        if kind in ("duckdb", "sqlite"):
            opener = databases.duckdb_file if kind == "duckdb" else databases.sqlite_file
            return _database(stages, opener(paths[0]), section)
        _refuse_keys(section, label, "table", "query", *(() if kind == "workbook" else ("sheet",)))
        if kind == "parquet":
            return _parquet(stages, paths, label)
        opened = [
            _workbook(stages, path, section, wanted) if kind == "workbook" else _text(stages, path, section, wanted)
            for path in paths
        ]
    except (OSError, EOFError) as error:
        raise InputError(f"{label}: the file cannot be read ({error}). Is it open in Excel?") from None
    return opened[0] if paths == [Path(section.source)] else _stacked(opened, paths, label)


def _refuse_keys(section: TableSection, label: str, *keys: str) -> None:
    if given := [key for key in keys if getattr(section, key)]:
        raise InputError(f"{label} takes no {' or '.join(given)}. To choose rows, use where.")


def _paths(source: str) -> list[Path]:
    path = Path(source)
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.rglob("*") if file.suffix.lower() in _DATA_SUFFIXES]
    else:
        root = next((parent for parent in path.parents if parent.is_dir()), Path())
        found = list(root.glob(str(path.relative_to(root)))) if path.name else []
    found = sorted(file for file in found if file.is_file() and not file.name.startswith((".", "_", "~$")))
    if not found:
        raise InputError(f"{source}: there is no such file. A study's paths are relative to the study file.")
    return found


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(16)
    marks = {b"PAR1": "parquet", b"SQLite format": "sqlite", b"PK\x03": "workbook", b"\xd0\xcf\x11": "workbook"}
    found = next((kind for mark, kind in marks.items() if head.startswith(mark)), "text")
    if found == "text" and path.suffix.lower() in (".parquet", ".xlsx"):
        raise InputError(f"{path.name}: the file is damaged, or is not what its name says.")
    return "duckdb" if head[8:12] == b"DUCK" else found


def _fingerprint(path: Path) -> dict[str, object]:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"source": str(path), "bytes": path.stat().st_size, "sha256": digest}


def _numbered(stages: Stages, relation: str) -> None:
    stages.run(f"create or replace view {relation} as select rowid as row_id, * from {relation}_rows")


def _by_row(row: int) -> str:
    return f"row {row + 1}"


def _text(stages: Stages, path: Path, section: TableSection, wanted: Sequence[str]) -> Source:
    file = open_text(stages, path, section.encoding, wanted)

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        stages.run(f"create or replace table {relation}_rows ({', '.join(f'c{p} varchar' for p in positions)})")
        file.insert(stages, f"{relation}_rows", positions)
        _numbered(stages, relation)
        return lambda row: f"line {file.line_of(row)}"

    return Source(path.name, file.names, load, file.delimiter, typed_by_hand=True)


def _workbook(stages: Stages, path: Path, section: TableSection, wanted: Sequence[str]) -> Source:
    import fastexcel

    try:
        book = fastexcel.read_excel(path)
        if section.sheet and section.sheet not in book.sheet_names:
            raise InputError(
                f"{path.name}: there is no sheet {section.sheet!r}. {nearest(section.sheet, book.sheet_names)}"
            )
        sheets = []
        for name in [section.sheet] if section.sheet else book.sheet_names:
            cells = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            top = [[cell or "" for cell in row] for row in cells.head(HEADER_SEARCH_ROWS).rows()]
            place, (held, width) = header_row(top, wanted)
            if width:
                sheets.append((held, name, cells, place))
    except fastexcel.FastExcelError as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None
    best = [sheet for sheet in sheets if sheet[0] == max(other[0] for other in sheets)]
    if len(best) != 1:
        choice = f"set sheet to one of {listing([sheet[1] for sheet in best])}" if best else "it holds no table"
        raise InputError(f"{path.name}: {choice}.")
    _, name, cells, place = best[0]
    if errors := _error_cells(path):
        stages.warnings.append(
            f"{path.name} has cells with errors such as #DIV/0! ({listing(errors)}), which read as blanks."
        )

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        body = cells[place + 1 :].select(pl.nth(p).cast(pl.String).alias(f"c{p}") for p in positions)
        stages.load(f"{relation}_rows", body)
        _numbered(stages, relation)
        return lambda row: f"row {row + place + 2} of sheet {name}"

    return Source(path.name, [(cell or "").strip() for cell in cells.row(place)], load, typed_by_hand=True)


def _error_cells(path: Path) -> list[str]:
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as book:
        sheets = (book.read(name) for name in book.namelist() if name.startswith("xl/worksheets/"))
        return [
            cell.decode()
            for sheet in sheets
            if b't="e"' in sheet
            for cell in re.findall(rb'<c r="(\w+)"[^>]* t="e"', sheet)
        ]


def _stacked(parts: list[Source], paths: list[Path], label: str) -> Source:
    """Several files as one, matched by column name. Folders named key=value add a column."""
    folders = [dict(unquote(name).split("=", 1) for name in path.parent.parts if "=" in name) for path in paths]
    names = [*parts[0].names, *(key for key in folders[0] if parts[0].position(key) is None)]

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        stages.run(f"create or replace table {relation}_rows ({', '.join(f'c{p} varchar' for p in positions)})")
        starts, places = [0], []
        for part, folder in zip(parts, folders, strict=True):
            found = {names[p]: part.position(names[p]) for p in positions}
            absent = [name for name, position in found.items() if position is None]
            if faults := part.missing(("other files have it", name) for name in absent if name not in folder):
                raise InputError(*faults)
            places.append(part.load(stages, "part", sorted(p for p in found.values() if p is not None)))
            picks = ", ".join("?" if position is None else f"c{position}" for position in found.values())
            insert = f"insert into {relation}_rows select {picks} from part_rows"
            starts.append(starts[-1] + stages.row(insert, [folder[name] for name in absent])[0])
        _numbered(stages, relation)

        def place(row: int) -> str:
            part = bisect.bisect_right(starts, row) - 1
            return f"{places[part](row - starts[part])} of {paths[part].name}"

        return place

    return Source(label, names, load, parts[0].delimiter, typed_by_hand=True)


def _parquet(stages: Stages, paths: list[Path], label: str) -> Source:
    files = ", ".join(literal(glob.escape(str(path))) for path in paths)
    options = "union_by_name = true, hive_types_autocast = false" if len(paths) > 1 else "hive_types_autocast = false"
    reader = f"read_parquet([{files}], {options})"
    names, types, *_ = map(list, zip(*stages.run(f"describe from {reader}", about=label), strict=True))

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        picks = ", ".join(f"{_in_own_zone(paths[0], names[p], types[p])} as c{p}" for p in positions)
        row_id = f"(file_index::bigint << {_FILE_BITS}) + file_row_number" if len(paths) > 1 else "file_row_number"
        stages.run(f"create or replace view {relation} as select {row_id} as row_id, {picks} from {reader}")
        if len(paths) == 1:
            return _by_row
        return lambda row: f"{_by_row(row % (1 << _FILE_BITS))} of {paths[row >> _FILE_BITS].name}"

    return Source(label, names, load)


def _in_own_zone(path: Path, name: str, kind: str) -> str:
    """DuckDB drops a column's time zone, which would move local midnight to the day before."""
    stored = pl.read_parquet_schema(path).get(name) if "TIME ZONE" in kind else None
    zone = getattr(stored, "time_zone", None)
    return f"timezone({literal(zone)}, {quoted(name)})" if zone and zone != "UTC" else quoted(name)


def _frame(stages: Stages, data: Any) -> Source:
    try:
        frame = data.collect() if isinstance(data, pl.LazyFrame) else pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"The data frame cannot be read ({first_line(error)}).") from None

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        body = frame.select(pl.nth(p).alias(f"c{p}") for p in positions)
        local = pl.selectors.datetime(time_zone="*").dt.replace_time_zone(None)
        stages.load(
            f"{relation}_rows", body.with_columns(local, pl.selectors.by_dtype(pl.Categorical, pl.Enum).cast(pl.String))
        )
        _numbered(stages, relation)
        _record_rows(stages, "(data frame)", relation)
        return _by_row

    return Source("The data frame", frame.columns, load)


def _database(stages: Stages, database: databases.Database, section: TableSection) -> Source:
    _refuse_keys(section, database.label, "sheet")
    origin = database.relation(section)
    with database.stream(f"select * from {origin} limit 0") as reader:
        names = list(reader.schema.names)

    def load(stages: Stages, relation: str, positions: list[int]) -> Place:
        picks = ", ".join(f"{quoted(names[p])} as c{p}" for p in positions)
        with database.stream(f"select {picks} from {origin}") as reader:
            # PostgreSQL's numeric arrives as an extension type around text.
            schema = pa.schema((part.name, getattr(part.type, "storage_type", part.type)) for part in reader.schema)
            batches = (
                pa.record_batch([getattr(column, "storage", column) for column in batch.columns], schema=schema)
                for batch in reader
            )
            stages.load(f"{relation}_rows", pa.RecordBatchReader.from_batches(schema, batches), about=database.label)
        _numbered(stages, relation)
        _record_rows(stages, database.label, relation)
        return _by_row

    return Source(database.label, names, load)


def _record_rows(stages: Stages, label: str, relation: str) -> None:
    """Where there is no file to hash, the rows that were read are hashed, in any order."""
    rows, digest = stages.row(f"select count(*), sum(hash(*columns(*))) from {relation}_rows")
    stages.inputs.append({"source": label, "rows": rows, "row_hash": f"{(digest or 0) % 2**64:016x}"})
