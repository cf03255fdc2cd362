"""Opens a table or a query through ODBC, as SQL Server, Oracle, Snowflake and Databricks offer it.

A driver's own account of a column is not trusted with its digits: a decimal of unstated scale would be cut to six
places. Decimals therefore travel as text, and are made numbers again once their true size is known.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources import odbc_dialects, postgres
from claimlayer.ingest.sources.column_types import HEXADECIMAL, NUMBER, create_typed_view
from claimlayer.ingest.sources.databases import Selected
from claimlayer.ingest.sources.odbc_dialects import Dialect, checked_query, quoted_with, table_spellings
from claimlayer.ingest.sources.table import DescribeRow, Source, SourceRequest, describe_by_number, fingerprint_rows
from claimlayer.ingest.stages import Stages, first_line
from claimlayer.study.addresses import expand_address, mask_passwords

# Room for the longest text is set aside in every row of a batch, so a small limit is tried first.
_TEXT_LIMITS = (1024, 2**20)
_BATCH_BYTES = 2**27
_BATCH_ROWS = 20_000
_LOGIN_SECONDS = 120  # long enough to sign in through a browser
_LARGEST_EXACT_INTEGER = 2**53


class _TextTooLongError(InputError):
    """A value did not fit in the room that was set aside for it."""


def import_odbc_driver(label: str) -> Any:
    """Import arrow-odbc, or say what installs it."""
    try:
        import arrow_odbc
    except ImportError:
        raise InputError(f'{label}: ODBC needs an extra. In the checkout: pip install ".[odbc]"') from None
    except OSError as error:
        raise InputError(f"{label}: ODBC needs a driver manager. Install unixODBC ({first_line(error)}).") from None
    return arrow_odbc


def _text_encoding(stated: str | None, label: str) -> str:
    """arrow-odbc's name for the encoding in which the driver is to send text."""
    name = re.sub(r"[\W_]", "", stated or "auto").upper().removesuffix("LE")
    if name not in ("AUTO", "UTF8", "UTF16"):
        raise InputError(
            f'{label}: through ODBC, encoding is "utf-8" or "utf-16", and not {stated!r}. The driver converts the '
            "server's own code page to that."
        )
    return name


class _Session:
    """One connection, so that the user signs in once. Nothing is committed: every select ends in a rollback."""

    def __init__(self, label: str, address: str, encoding: str | None = None) -> None:
        self.label = label
        self._address = address
        self._odbc = import_odbc_driver(label)
        self._text_encoding = self._odbc.TextEncoding[_text_encoding(encoding, label)]
        with self._explained():
            try:
                self._connection = self._odbc.connect(address, autocommit=False, login_timeout_sec=_LOGIN_SECONDS)
            except self._odbc.Error as error:
                if "SQLSetConnectAttr" not in str(error):  # a refused password is not tried twice
                    raise
                self._connection = self._odbc.connect(address)  # the server has no transactions
        self.dialect: Dialect = odbc_dialects.OTHER
        for dialect in odbc_dialects.DIALECTS:
            with suppress(InputError):
                self.describe(dialect.probe)
                self.dialect = dialect
                break

    def describe(self, sql: str) -> pa.Schema:
        """Run a select, and return the names and types that the driver gives its columns."""
        with self.select(sql, batch_rows=1) as (schema, _):
            return schema

    @contextmanager
    def select(
        self, sql: str, *, all_text: bool = False, text_limit: int = _TEXT_LIMITS[0], batch_rows: int = _BATCH_ROWS
    ) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
        """Run a select. Yields the driver's schema, and batches in the types of `_carried_type` or all as text."""
        described = []

        def carried(schema: pa.Schema) -> pa.Schema:
            described.append(schema)
            return pa.schema((field.name, pa.string() if all_text else _carried_type(field.type)) for field in schema)

        # The only reference to the reader, since the connection stays busy until that is dropped.
        readers: list[Iterator[pa.RecordBatch]] = []

        def batches() -> Iterator[pa.RecordBatch]:
            with self._explained():
                while (batch := next(readers[0], None)) is not None:
                    yield batch

        try:
            with self._explained():
                if self.dialect.read_only:
                    self._connection.execute(self.dialect.read_only)
                readers.append(
                    self._connection.read_arrow_batches(
                        sql,
                        batch_size=batch_rows,
                        max_bytes_per_batch=_BATCH_BYTES,
                        max_text_size=text_limit,
                        max_binary_size=text_limit,
                        map_schema=carried,
                        payload_text_encoding=self._text_encoding,
                        fetch_concurrently=False,
                    )
                )
            if not described or not described[0].names:
                raise InputError(f"{self.label}: the query gives no columns.")
            yield described[0], batches()
        finally:
            readers.clear()
            with suppress(self._odbc.Error):
                self._connection.rollback()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the driver's errors into InputError. Their cause is seldom on the first line, so all are kept."""
        try:
            yield
        except self._odbc.Error as error:
            cause = " ".join(mask_passwords(str(error), self._address).replace("\0", "").split())
            if "truncation" in cause:
                raise _TextTooLongError(
                    f"{self.label}: a value is longer than the driver says that its column can be, or than "
                    f"{_TEXT_LIMITS[-1]:,} bytes. It is not cut short. In a query, cast the column to a type that is "
                    f"wide enough, or leave it out. ({cause})"
                ) from None
            raise InputError(f"{self.label}: {cause}") from None


@dataclass(frozen=True)
class _Rows:
    """Where the rows come from: a from clause with the alias `src`, or else a query that must run as it stands."""

    schema: pa.Schema
    from_clause: str | None = None
    query: str = ""


def open_odbc(stages: Stages, request: SourceRequest) -> Source:
    """Open a table or a query. Only the columns that are later loaded leave the server, where its SQL allows."""
    section, label = request.section, request.label
    if not (section.table or section.query):
        raise InputError(f'{label}: set table or query, as in table = "dbo.payments".')
    if section.query:
        checked_query(section.query, label)  # before any server is asked
    session = _Session(label, expand_address(section.source, label), section.encoding)
    query = checked_query(section.query, label, session.dialect) if section.query else None
    rows = _find_query(session, query) if query else _find_table(session, section.table or "")

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        for text_limit in _TEXT_LIMITS:
            try:
                sent_as = _load_rows(stages, f"{relation}_rows", session, rows, positions, text_limit)
                break
            except _TextTooLongError:
                if text_limit == _TEXT_LIMITS[-1]:
                    raise
        create_typed_view(stages, relation, about=label, sent_as=sent_as)
        fingerprint_rows(stages, label, relation)
        if session.dialect not in (odbc_dialects.POSTGRESQL, odbc_dialects.SQLITE):
            for position in positions:
                _warn_of_doubts(stages, relation, f"c{position}", rows.schema.field(position), session.dialect, request)
        return describe_by_number

    return Source(label, list(rows.schema.names), load)


def _find_table(session: _Session, table: str) -> _Rows:
    """Find the spelling of a table's name that the server accepts."""
    cause = ""
    for spelling in table_spellings(table):
        try:
            return _Rows(session.describe(f"select * from {spelling} src where 1 = 0"), f"{spelling} src")
        except InputError as error:
            # Every server understands a name without quotes, so that error is about the table and not the syntax.
            if not cause or spelling == table.strip():
                cause = str(error).removeprefix(f"{session.label}: ")
    raise InputError(f"{session.label}: the table {table!r} cannot be read. {cause}")


def _find_query(session: _Session, query: str) -> _Rows:
    """Nest a query in a select, or take it as it stands on a server that cannot."""
    from_clause = f"(\n{query}\n) src"
    try:
        return _Rows(session.describe(f"select * from {from_clause} where 1 = 0"), from_clause)
    except InputError:
        if session.dialect.nests_any_query:
            raise
    return _Rows(session.describe(query), query=query)


def _load_rows(
    stages: Stages, table: str, session: _Session, rows: _Rows, positions: Sequence[int], text_limit: int
) -> dict[str, str]:
    """Copy some columns into a table. Returns what each column that travelled as text stands for."""
    names = [f"c{position}" for position in positions]
    fields = [rows.schema.field(position) for position in positions]
    all_text = rows.from_clause is not None and session.dialect in (odbc_dialects.POSTGRESQL, odbc_dialects.SQLITE)
    if rows.from_clause is None:
        sql, kept, meanings = rows.query, list(positions), [_meaning_of_text(field.type) for field in fields]
    else:
        selected = _select_columns(session, fields, rows.from_clause)
        columns = ", ".join(f"{column.sql} as {name}" for column, name in zip(selected, names, strict=True))
        sql, kept = f"select {columns} from {rows.from_clause}", list(range(len(names)))
        meanings = [column.sent_as for column in selected]

    failures: list[InputError] = []

    def renamed(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        try:
            for batch in batches:
                yield batch.select(kept).rename_columns(names)
        except InputError as error:  # DuckDB would pass on only its text, so it is raised once DuckDB has stopped
            failures.append(error)

    with session.select(sql, all_text=all_text, text_limit=text_limit) as (described, batches):
        types = [pa.string() if all_text else _carried_type(described.field(index).type) for index in kept]
        schema = pa.schema(zip(names, types, strict=True))
        stages.load(table, pa.RecordBatchReader.from_batches(schema, renamed(batches)), about=session.label)
    if failures:
        raise failures[0]
    return {name: meaning for name, meaning in zip(names, meanings, strict=True) if meaning}


def _select_columns(session: _Session, fields: Sequence[pa.Field], from_clause: str) -> list[Selected]:
    """Write the SQL for each column, in the form in which this server sends it whole."""
    columns = _column_references(session, [field.name for field in fields], from_clause)
    if session.dialect == odbc_dialects.POSTGRESQL:
        with session.select(postgres.types_query(columns, from_clause), batch_rows=1) as (_, batches):
            types = [column[0].as_py() for column in next(batches).columns]
        return [postgres.as_text(column, type_name) for column, type_name in zip(columns, types, strict=True)]
    if session.dialect == odbc_dialects.SQLITE:
        return [_sqlite_text(column, field.type) for column, field in zip(columns, fields, strict=True)]
    return [Selected(column, _meaning_of_text(field.type)) for column, field in zip(columns, fields, strict=True)]


def _sqlite_text(column: str, described: pa.DataType) -> Selected:
    """Fetch a SQLite column as text, since a cell need not have its column's type and the driver would force it to."""
    if pa.types.is_string(described):
        return Selected(column)
    return Selected(f"case typeof({column}) when 'blob' then lower(hex({column})) else cast({column} as text) end")


def _column_references(session: _Session, names: Sequence[str], from_clause: str) -> list[str]:
    """Quote names with the marks that the server accepts.

    Each is qualified, because Databricks would take a bare "paid" for text and return that word in every row.
    """
    errors = []
    for marks in odbc_dialects.QUOTE_MARKS:
        columns = [f"src.{quoted_with(name, marks)}" for name in names]
        try:
            session.describe(f"select {', '.join(columns)} from {from_clause} where 1 = 0")
        except InputError as error:
            errors.append(error)
        else:
            return columns
    raise errors[0]


def _carried_type(described: pa.DataType) -> pa.DataType:
    """Choose a type that holds every value of a column, whatever the driver says of its size."""
    if pa.types.is_integer(described):
        return pa.int64()
    if pa.types.is_floating(described):
        return pa.float64()
    if pa.types.is_timestamp(described):
        return pa.timestamp("us")  # nanoseconds end in 2262, before the customary 9999-12-31
    if pa.types.is_date(described) or pa.types.is_boolean(described):
        return described
    return pa.string()


def _meaning_of_text(described: pa.DataType) -> str | None:
    """Say what a column that `_carried_type` turns into text stands for. ODBC spells bytes in hexadecimal."""
    if pa.types.is_decimal(described):
        return NUMBER
    if pa.types.is_binary(described) or pa.types.is_fixed_size_binary(described):
        return HEXADECIMAL
    return None


def _warn_of_doubts(
    stages: Stages, relation: str, column: str, field: pa.Field, dialect: Dialect, request: SourceRequest
) -> None:
    """Warn of what the driver may have changed before it was seen: a long number's digits, or an instant's zone."""
    place = f"{request.label}: {field.name!r}"
    if pa.types.is_floating(field.type):
        (is_rounded,) = stages.row(f"select bool_or(abs({column}) > {_LARGEST_EXACT_INTEGER}) from {relation}")
        if is_rounded:
            stages.warnings.append(
                f"{place} arrives in floating point, which keeps only 15 digits of its longest numbers. If they are "
                "ids, cast them to text in a query."
            )
    if pa.types.is_timestamp(field.type) and dialect.hides_time_zones:
        (has_times,) = stages.row(f"select bool_or({column} <> {column}::date) from {relation}")
        if has_times or request.section.time_zone:
            stages.warnings.append(
                f"{place} is dated as the server shows it, and time_zone is not applied, since ODBC does not say "
                "whether these times have a zone. If they have, turn them into local dates in a query."
            )
