"""Streams the rows of a database as Arrow batches, and opens SQLite files.

Each kind supplies only a `Database`, which runs a select. Choosing the table and loading it is common to all.
"""

from __future__ import annotations

import sqlite3
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import quote

import pyarrow as pa

from claimlayer.errors import InputError, nearest
from claimlayer.ingest.sources.column_types import create_typed_view
from claimlayer.ingest.sources.table import (
    DescribeRow,
    Source,
    SourceRequest,
    describe_by_number,
    fingerprint_rows,
)
from claimlayer.ingest.stages import Stages, first_line, quoted, sql_of
from claimlayer.study.table_sections import TableSection

_DEFAULT_SCHEMAS = ("main", "public")
_SQLITE_BATCH_ROWS = 50_000  # fewer than BATCH_ROWS, since each cell is a Python object on its way


class Selected(NamedTuple):
    """The SQL that fetches a column and, if it travels as text, what `create_typed_view` should make of it."""

    sql: str
    sent_as: str | None = None


def _as_stored(names: Sequence[str], from_clause: str) -> list[Selected]:
    return [Selected(quoted(name)) for name in names]


@dataclass(frozen=True)
class Database:
    """A way to run selects on a database.

    stream: connects, runs one select and yields its batches. It raises InputError, with no password in the message.
    tables_stage: the file under sql/ that lists this database's tables, in its dialect.
    select_columns: given the columns' names and the from clause, says how to fetch each.
    """

    label: str
    stream: Callable[[str], AbstractContextManager[pa.RecordBatchReader]]
    tables_stage: str = "sources/schema_tables"
    select_columns: Callable[[Sequence[str], str], list[Selected]] = _as_stored

    def as_source(self, section: TableSection) -> Source:
        """Open the section's table or query. Only the columns that are later loaded leave the database."""
        from_clause = self._from_clause(section)
        with self.stream(f"select * from {from_clause} limit 0") as batches:
            names = list(batches.schema.names)

        def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
            fetched = self.select_columns([names[position] for position in positions], from_clause)
            selected = {f"c{position}": column for position, column in zip(positions, fetched, strict=True)}
            columns = ", ".join(f"{column.sql} as {name}" for name, column in selected.items())
            with self.stream(f"select {columns} from {from_clause}") as batches:
                stages.load(f"{relation}_rows", batches, about=self.label)
            sent_as = {name: column.sent_as for name, column in selected.items() if column.sent_as}
            create_typed_view(stages, relation, about=self.label, sent_as=sent_as)
            fingerprint_rows(stages, self.label, relation)
            return describe_by_number

        return Source(self.label, names, load)

    def _from_clause(self, section: TableSection) -> str:
        """Return what to select from: the study's query or table, or the only table there is."""
        if section.query:
            return f"(\n{section.query.strip().rstrip(';')}\n) as source"
        with self.stream(sql_of(self.tables_stage)) as batches:
            rows = batches.read_all().to_pylist()
        tables = [(row["schema_name"], row["table_name"]) for row in rows]
        # A materialized view beside the only table does not make the choice doubtful.
        ordinary = [table for table, row in zip(tables, rows, strict=True) if not row.get("is_materialized")]
        for normalise in (str, str.lower):  # an exact name wins over one that differs in case
            matches = _tables_named(section.table, tables, normalise) if section.table else ordinary or tables
            if len(matches) == 1:
                schema, name = matches[0]
                return f"{quoted(schema)}.{quoted(name)}"
        problem = f"there is no one table {section.table!r}" if section.table else "set table or query"
        names = [name if schema in _DEFAULT_SCHEMAS else f"{schema}.{name}" for schema, name in tables]
        raise InputError(f"{self.label}: {problem}. {nearest(section.table or '', names)}")


def _tables_named(
    wanted: str, tables: Sequence[tuple[str, str]], normalise: Callable[[str], str]
) -> list[tuple[str, str]]:
    """Find the (schema, name) pairs that `name` or `schema.name` may mean, preferring the default schema."""
    matches = []
    for schema, name in tables:
        if normalise(wanted) in (normalise(name), normalise(f"{schema}.{name}")):
            matches.append((schema, name))
    in_default_schema = [(schema, name) for schema, name in matches if schema in _DEFAULT_SCHEMAS]
    return in_default_schema or matches


def open_sqlite(stages: Stages, request: SourceRequest) -> Source:
    """Open a SQLite file. The cells of one column may differ in type, so all are read as text."""
    (path,) = request.paths

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        address = sqlite_address(path.absolute())
        try:
            with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as connection:
                cursor = connection.execute(sql)
                schema = pa.schema([(column[0], pa.string()) for column in cursor.description])
                yield pa.RecordBatchReader.from_batches(schema, _text_batches(cursor, schema))
        except sqlite3.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    return Database(path.name, stream, "sources/sqlite_tables").as_source(request.section)


def sqlite_address(path: PurePath) -> str:
    """Write the URI that opens a file read-only. SQLite refuses a host, so a UNC path's server goes in the path."""
    return f"file:///{quote(path.as_posix().removeprefix('/'), safe='/:')}?mode=ro"


def _text_batches(cursor: sqlite3.Cursor, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    while rows := cursor.fetchmany(_SQLITE_BATCH_ROWS):
        columns = zip(*rows, strict=True)
        yield pa.record_batch([list(map(_cell_as_text, column)) for column in columns], schema=schema)


def _cell_as_text(cell: object) -> str | None:
    """Spell a cell without losing a digit, and 7.0 as 7, so that an id is the same however it was stored."""
    if cell is None:
        return None
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, bytes):
        return str(uuid.UUID(bytes=cell)) if len(cell) == 16 else cell.hex()
    return str(cell)
