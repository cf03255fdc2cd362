"""Runs the SQL of one reading, and collects its faults and warnings.

All SQL goes through `Stages`, so that an error from DuckDB reaches the user as an InputError that names its place.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import polars as pl
import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.runtime.scratch import scratch_folder

Made = TypeVar("Made")

BATCH_ROWS = 500_000  # enough that Python's cost for each batch is slight, while a batch stays within tens of MB


def quoted(identifier: str) -> str:
    """Quote a name for SQL, whatever characters it holds."""
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Quote text for the few places, such as a view's file list, where DuckDB takes no parameter."""
    return "'" + text.replace("'", "''") + "'"


def sql_of(stage: str) -> str:
    """Return the select in the file `sql/<stage>.sql`."""
    return resources.files("claimlayer.sql").joinpath(f"{stage}.sql").read_text(encoding="utf-8")


@dataclass
class Stages:
    """A private DuckDB database, with what has been learnt while reading into it.

    A *stage*, such as "staging/records", is the select in that file under sql/. The methods that take `sql` instead
    are for statements that depend on a source's columns. `about` is the place that an error message names.

    scratch: a folder that is deleted when the reading ends.
    faults: reasons to refuse the data. They are raised together by `stop_on_faults`.
    warnings: rules that were applied, and doubts.
    inputs: each source's name and fingerprint, for the run's record.
    stated_valuation: the study's valuation date, if it gives one.
    first_origin, first_number: where origins are numbered, the period of the first, and whether that is 0 or 1.
    """

    connection: duckdb.DuckDBPyConnection
    scratch: Path
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[dict[str, object]] = field(default_factory=list)
    stated_valuation: date | None = None
    first_origin: str | None = None
    first_number: int = 1
    _made: dict[str, Any] = field(default_factory=dict)
    _lasting_warnings: list[str] = field(default_factory=list)

    def once(self, key: str, make: Callable[[], Made]) -> Made:
        """What `make` returns, which opens or loads a source. It and its warnings outlast `start_again`."""
        if key not in self._made:
            n_before = len(self.warnings)
            self._made[key] = make()
            self._lasting_warnings += self.warnings[n_before:]
        made: Made = self._made[key]
        return made

    def has(self, key: str) -> bool:
        """Whether anything has been made under a key."""
        return key in self._made

    def remembered(self, key: str) -> Any:
        """What was made under a key."""
        return self._made[key]

    def start_again(self) -> None:
        """Forget what the checks found, before the loaded rows are staged once more."""
        self.faults.clear()
        self.warnings[:] = self._lasting_warnings

    def set(self, **variables: object) -> None:
        """Bind values that the stages read with getvariable()."""
        for name, value in variables.items():
            self.run(f"set variable {name} = ?", [value])

    def view(self, stage: str, name: str | None = None) -> None:
        """Create a view of a stage, named after its file unless `name` is given."""
        self.run(f"create or replace view {name or Path(stage).name} as {sql_of(stage)}", about=stage)

    def table(self, stage: str, name: str | None = None) -> None:
        """Store a stage's rows in a table, named after its file unless `name` is given."""
        self.run(f"create or replace table {name or Path(stage).name} as {sql_of(stage)}", about=stage)

    def alias(self, name: str, relation: str) -> None:
        """Give a relation a second name, where the stage that would come between them is not needed."""
        self.run(f"create or replace view {name} as from {relation}")

    def drop(self, table: str) -> None:
        """Delete a table, to free its memory."""
        self.run(f"drop table {table}")

    def select(self, stage: str, *, about: str = "") -> list[tuple[Any, ...]]:
        """Fetch a stage's rows."""
        return self.run(sql_of(stage), about=about)

    def select_row(self, stage: str) -> tuple[Any, ...]:
        """Fetch a stage that has one row."""
        return self.select(stage)[0]

    def select_frame(self, stage: str) -> pl.DataFrame:
        """Fetch a stage as a data frame."""
        return self.frame(sql_of(stage))

    def select_compact_frame(self, stage: str) -> pl.DataFrame:
        """Fetch a large stage as a data frame, holding the text of each covariate once for every distinct value."""
        covariates = pl.selectors.string() & pl.selectors.starts_with("x_")
        with _as_input_error(""):
            batches = self.connection.sql(sql_of(stage)).to_arrow_reader(BATCH_ROWS)
            return pl.concat(pl.DataFrame(batch).with_columns(covariates.cast(pl.Categorical)) for batch in batches)

    def select_batches(self, stage: str) -> Iterator[pa.RecordBatch]:
        """Stream a stage that may not fit in memory."""
        with _as_input_error(stage):
            yield from self.connection.sql(sql_of(stage)).to_arrow_reader(BATCH_ROWS)

    def load(self, name: str, data: Any, *, about: str = "") -> None:
        """Copy a frame or a stream of Arrow batches into a table."""
        self.connection.register("incoming", data)
        self.run(f"create or replace table {name} as from incoming", about=about or name)
        self.connection.unregister("incoming")

    def run(self, sql: str, values: Sequence[object] = (), *, about: str = "") -> list[tuple[Any, ...]]:
        """Run a statement with `values` for its question marks, and fetch its rows."""
        with _as_input_error(about):
            return self.connection.execute(sql, values).fetchall()

    def row(self, sql: str, values: Sequence[object] = (), *, about: str = "") -> tuple[Any, ...]:
        """Run a statement, and fetch its first row."""
        return self.run(sql, values, about=about)[0]

    def frame(self, sql: str, *, about: str = "") -> pl.DataFrame:
        """Run a select, and fetch it as a data frame."""
        with _as_input_error(about):
            return pl.DataFrame(self.connection.sql(sql).pl())

    def stop_on_faults(self) -> None:
        """Raise the faults so far, if there are any. Call this before a step that needs sound data."""
        if self.faults:
            raise InputError(*self.faults)


@contextmanager
def open_stages(memory: int) -> Iterator[Stages]:
    """Open an empty database that spills to a temporary folder beyond `memory` bytes.

    It downloads no extension, sees no Python variable and works in UTC, so that a reading is the same on any machine.
    """
    try:
        with scratch_folder() as folder:
            settings: dict[str, Any] = {
                "memory_limit": f"{memory}B",
                "temp_directory": str(Path(folder, "spill")),
                "autoinstall_known_extensions": False,
                "python_enable_replacements": False,
            }
            with duckdb.connect(config=settings) as connection:
                connection.execute("set TimeZone = 'UTC'")
                # In a notebook without ipywidgets the bar is off already, and DuckDB refuses to set it either way.
                with suppress(duckdb.InvalidInputException):
                    connection.execute("set enable_progress_bar = false")
                for name in ("faulty_rows", "rows_set_aside"):  # see checks/bad_rows.py
                    connection.execute(f"create table {name} (section text, row_id bigint, reason text, detail text)")
                yield Stages(connection, folder)
    except OSError as error:
        raise InputError(
            f"Reading the data needs room in the temporary folder ({error.strerror or error}). Free some space there, "
            "or name another folder in the environment variable TMPDIR."
        ) from None


def first_line(error: BaseException) -> str:
    """Return the line of a library's error that gives the cause, without the SQL or the trace below it."""
    return str(error).strip().split("\n")[0]


@contextmanager
def _as_input_error(about: str) -> Iterator[None]:
    """Turn DuckDB's errors into InputError, and its report of Ctrl-C back into KeyboardInterrupt."""
    try:
        yield
    except duckdb.OutOfMemoryException as error:
        raise InputError(f"Reading needs more than memory_limit allows ({first_line(error)}). Raise it.") from None
    except (duckdb.Error, RuntimeError, OSError) as error:
        if "interrupted" in str(error).lower():
            raise KeyboardInterrupt from None
        raise InputError(f"{about or 'Reading the data'}: {first_line(error)}") from error
