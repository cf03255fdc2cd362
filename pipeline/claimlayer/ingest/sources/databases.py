"""Opens DuckDB, SQLite and PostgreSQL databases read-only, and streams their rows as Arrow batches.

Each kind supplies only a `Database`, which runs a select. Choosing the table and loading it is common to all.
"""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import duckdb
import pyarrow as pa

from claimlayer.errors import InputError, nearest
from claimlayer.ingest.sources.table import (
    DescribeRow,
    Source,
    SourceRequest,
    describe_by_number,
    fingerprint_rows,
    number_rows,
)
from claimlayer.ingest.stages import BATCH_ROWS, Stages, first_line, quoted, sql_of
from claimlayer.study.table_sections import TableSection

_DEFAULT_SCHEMAS = ("main", "public")
_SQLITE_BATCH_ROWS = 50_000  # fewer than BATCH_ROWS, since each cell is a Python object on its way


@dataclass(frozen=True)
class Database:
    """A way to run selects on a database.

    stream: connects, runs one select and yields its batches. It raises InputError, with no password in the message.
    tables_stage: the file under sql/ that lists this database's tables, in its dialect.
    """

    label: str
    stream: Callable[[str], AbstractContextManager[pa.RecordBatchReader]]
    tables_stage: str = "sources/schema_tables"

    def as_source(self, section: TableSection) -> Source:
        """Open the section's table or query. Only the columns that are later loaded leave the database."""
        from_clause = self._from_clause(section)
        with self.stream(f"select * from {from_clause} limit 0") as batches:
            names = list(batches.schema.names)

        def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
            columns = ", ".join(f"{quoted(names[position])} as c{position}" for position in positions)
            with self.stream(f"select {columns} from {from_clause}") as batches:
                stages.load(f"{relation}_rows", _without_extension_types(batches), about=self.label)
            number_rows(stages, relation)
            fingerprint_rows(stages, self.label, relation)
            return describe_by_number

        return Source(self.label, names, load)

    def _from_clause(self, section: TableSection) -> str:
        """Return what to select from: the study's query or table, or the only table there is."""
        if section.query:
            return f"(\n{section.query.strip().rstrip(';')}\n) as source"
        with self.stream(sql_of(self.tables_stage)) as batches:
            tables = [(row["schema_name"], row["table_name"]) for row in batches.read_all().to_pylist()]
        for normalise in (str, str.lower):  # an exact name wins over one that differs in case
            matches = _tables_named(section.table, tables, normalise) if section.table else tables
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


def _without_extension_types(batches: pa.RecordBatchReader) -> pa.RecordBatchReader:
    """Unwrap Arrow's extension types. PostgreSQL's numeric arrives as one, around text."""
    schema = pa.schema((field.name, getattr(field.type, "storage_type", field.type)) for field in batches.schema)

    def unwrap(batch: pa.RecordBatch) -> pa.RecordBatch:
        return pa.record_batch([getattr(column, "storage", column) for column in batch.columns], schema=schema)

    return pa.RecordBatchReader.from_batches(schema, map(unwrap, batches))


def open_duckdb(stages: Stages, request: SourceRequest) -> Source:
    """Open a DuckDB file, on a connection that can neither write nor reach other files."""
    (path,) = request.paths

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        try:
            with duckdb.connect(path, read_only=True, config={"enable_external_access": False}) as connection:
                if len(connection.extract_statements(sql)) != 1:
                    raise InputError(f"{path.name}: query must be a single select.")
                yield connection.sql(sql).to_arrow_reader(BATCH_ROWS)
        except duckdb.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    return Database(path.name, stream).as_source(request.section)


def open_sqlite(stages: Stages, request: SourceRequest) -> Source:
    """Open a SQLite file. The cells of one column may differ in type, so all are read as text."""
    (path,) = request.paths

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        address = f"{path.absolute().as_uri()}?mode=ro"
        try:
            with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as connection:
                cursor = connection.execute(sql)
                schema = pa.schema([(column[0], pa.string()) for column in cursor.description])
                yield pa.RecordBatchReader.from_batches(schema, _text_batches(cursor, schema))
        except sqlite3.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    return Database(path.name, stream, "sources/sqlite_tables").as_source(request.section)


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
    return str(cell)


def import_postgres_driver(label: str) -> Any:
    """Import ADBC's driver, or say which extra installs it."""
    try:
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise InputError(f'{label}: PostgreSQL needs an extra. In the checkout: pip install ".[postgres]"') from None
    return dbapi


def open_postgres(stages: Stages, request: SourceRequest) -> Source:
    """Open a PostgreSQL table or query, in a read-only transaction."""
    dbapi = import_postgres_driver(request.label)
    address = expand_address(request.section.source, request.label)

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        try:
            with dbapi.connect(address) as connection, connection.cursor() as cursor:
                cursor.execute("set transaction read only")
                cursor.execute(sql)
                yield cursor.fetch_record_batch()
        except dbapi.Error as error:
            raise InputError(f"{request.label}: {mask_passwords(first_line(error), address)}") from None

    return Database(request.label, stream).as_source(request.section)


def expand_address(source: str, label: str) -> str:
    """Fill each ${NAME} from the environment. The result may hold a password, so no message may show it."""

    def value_of(reference: re.Match[str]) -> str:
        name = reference[1]
        if name not in os.environ:
            raise InputError(f"{label}: the environment variable {name} is not set.")
        if reference.start() == 0:  # the variable holds the address itself, rather than a part to be escaped
            return os.environ[name]
        return quote(os.environ[name], safe="")

    return re.sub(r"\$\{(\w+)\}", value_of, source)


def mask_passwords(message: str, address: str) -> str:
    """Hide every spelling of an address's password in a driver's message."""
    passwords = [*re.findall(r"://[^:/@]*:(.*)@", address), *re.findall(r"(?i)password=([^&]*)", address)]
    # A driver that misreads an unescaped password echoes pieces of it as the host or the port.
    pieces = [piece for password in passwords for piece in re.split(r"[@/:?#]", password)]
    secrets = {*passwords, *map(unquote, passwords), *pieces, os.environ.get("PGPASSWORD", "")}
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
