"""DuckDB, SQLite and PostgreSQL, opened read-only and streamed as Arrow batches."""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import duckdb
import pyarrow as pa

from claimlayer.errors import InputError, nearest
from claimlayer.ingest.stages import BATCH_ROWS, first_line, quoted
from claimlayer.study.table_sections import TableSection, without_password


@dataclass(frozen=True)
class Database:
    label: str
    stream: Callable[[str], AbstractContextManager[pa.RecordBatchReader]]
    tables_sql: str

    def relation(self, section: TableSection) -> str:
        """What to select from: the study's query or table, or the only table there is."""
        if section.query:
            return f"(\n{section.query.strip().rstrip(';')}\n) as source"
        with self.stream(self.tables_sql) as reader:
            tables = [(row["schema_name"], row["table_name"]) for row in reader.read_all().to_pylist()]
        wanted = section.table
        for spell in (str, str.lower):
            found = [
                table for table in tables if not wanted or spell(wanted) in (spell(table[1]), spell(".".join(table)))
            ]
            found = [table for table in found if wanted and table[0] in ("main", "public")] or found
            if len(found) == 1:
                return ".".join(map(quoted, found[0]))
        problem = f"there is no one table {wanted!r}" if wanted else "set table or query"
        names = [name if schema in ("main", "public") else f"{schema}.{name}" for schema, name in tables]
        raise InputError(f"{self.label}: {problem}. {nearest(wanted or '', names)}")


_TABLES = """
    select table_schema::text as schema_name, table_name::text as table_name from information_schema.tables
    where table_schema not in ('pg_catalog', 'information_schema') order by 1, 2
"""


def duckdb_file(path: Path) -> Database:
    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        try:
            with duckdb.connect(path, read_only=True, config={"enable_external_access": False}) as connection:
                if len(connection.extract_statements(sql)) != 1:
                    raise InputError(f"{path.name}: query must be a single select.")
                yield connection.sql(sql).to_arrow_reader(BATCH_ROWS)
        except duckdb.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    return Database(path.name, stream, _TABLES)


def sqlite_file(path: Path) -> Database:
    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        address = f"{path.absolute().as_uri()}?mode=ro"
        try:
            with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as connection:
                cursor = connection.execute(sql)
                schema = pa.schema([(column[0], pa.string()) for column in cursor.description])
                yield pa.RecordBatchReader.from_batches(schema, _as_text(cursor, schema))
        except sqlite3.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    tables = """
        select 'main' as schema_name, name as table_name from sqlite_master
        where type in ('table', 'view') and name not like 'sqlite_%'
    """
    return Database(path.name, stream, tables)


def _as_text(cursor: sqlite3.Cursor, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """SQLite lets each cell have a type of its own, so all are read as text."""

    def spelled(cell: object) -> str | None:
        return None if cell is None else repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

    while rows := cursor.fetchmany(50_000):
        yield pa.record_batch([list(map(spelled, column)) for column in zip(*rows, strict=True)], schema=schema)


def postgres(source: str) -> Database:
    label = without_password(source)
    address, secrets = _expanded(source, label)
    if not address.startswith(("postgresql://", "postgres://")):
        raise InputError(f"{label}: the only addresses that can be read start with postgresql://.")
    try:
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise InputError(f'{label}: PostgreSQL needs an extra. In the checkout: pip install ".[postgres]"') from None

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        try:
            with dbapi.connect(address) as connection, connection.cursor() as cursor:
                cursor.execute("set transaction read only")
                cursor.execute(sql)
                yield cursor.fetch_record_batch()
        except dbapi.Error as error:
            message = first_line(error)
            for secret in secrets:
                message = message.replace(secret, "***")
            raise InputError(f"{label}: {message}") from None

    return Database(label, stream, _TABLES)


def _expanded(source: str, label: str) -> tuple[str, list[str]]:
    """The address with ${NAME} filled from the environment, and every spelling of its password."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"{label}: the environment variable {found[1]} is not set.")
        return quote(os.environ[found[1]], safe="") if found.start() else os.environ[found[1]]

    address = re.sub(r"\$\{(\w+)\}", value, source)
    passwords = [*re.findall(r"://[^:/@]*:(.*)@", address), *re.findall(r"(?i)password=([^&]*)", address)]
    # A driver that misreads an unescaped password echoes pieces of it as the host or the port.
    pieces = [piece for password in passwords for piece in re.split(r"[@/:?#]", password)]
    secrets = {*passwords, *map(unquote, passwords), *pieces, os.environ.get("PGPASSWORD", "")}
    return address, sorted(filter(None, secrets), key=len, reverse=True)
