"""Opens a PostgreSQL database through ADBC, and chooses how each of its types travels through either driver.

Neither ADBC nor ODBC carries every type faithfully: `money` arrives as whole cents or in single precision, and an
enum as bytes. So the server is asked for the columns' types, and casts whatever is not known to be safe.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.column_types import HEXADECIMAL, NUMBER
from claimlayer.ingest.sources.databases import Database, Selected
from claimlayer.ingest.sources.table import Source, SourceRequest
from claimlayer.ingest.stages import Stages, first_line, quoted
from claimlayer.study.addresses import expand_address, mask_passwords

_DUCKDB_TYPES = {
    "smallint": "smallint",
    "integer": "integer",
    "bigint": "bigint",
    "real": "float",
    "double precision": "double",
    "boolean": "boolean",
    "date": "date",
    "timestamp without time zone": "timestamp",
    "timestamp with time zone": "timestamptz",
}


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

    def select_columns(names: Sequence[str], from_clause: str) -> list[Selected]:
        columns = [quoted(name) for name in names]
        with stream(types_query(columns, from_clause)) as batches:
            types = [column[0].as_py() for column in batches.read_all().columns]
        return [
            Selected(column) if type_name in _DUCKDB_TYPES else as_text(column, type_name)
            for column, type_name in zip(columns, types, strict=True)
        ]

    return Database(request.label, stream, "sources/postgres_tables", select_columns).as_source(request.section)


def types_query(columns: Sequence[str], from_clause: str) -> str:
    """Write a select of one row that names each column's type, and reads no data. `coalesce` sees through a domain."""
    types = ", ".join(
        f"pg_typeof(coalesce({column}, null))::varchar as c{index}" for index, column in enumerate(columns)
    )
    return f"select {types} from (select) one_row left join {from_clause} on false"


def as_text(column: str, type_name: str) -> Selected:
    """Have the server spell a column exactly, and say what that text stands for."""
    if type_name in ("money", "numeric"):
        return Selected(f"{column}::numeric::varchar", NUMBER)
    if type_name == "bytea":
        return Selected(f"encode({column}, 'hex')", HEXADECIMAL)
    if type_name == "timestamp with time zone":
        return Selected(f"({column} at time zone 'UTC')::varchar", "timestamptz")
    if type_name in _DUCKDB_TYPES:
        return Selected(f"{column}::varchar", _DUCKDB_TYPES[type_name])
    return Selected(f"{column}::text")
