"""The one place that runs SQL, and the findings that its checks collect."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from claimlayer.errors import InputError

BATCH_ROWS = 500_000


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Text for the few places, such as a view's file list, where DuckDB takes no parameter."""
    return "'" + text.replace("'", "''") + "'"


def sql_of(stage: str) -> str:
    return resources.files("claimlayer.sql").joinpath(f"{stage}.sql").read_text(encoding="utf-8")


@dataclass
class Stages:
    """A private DuckDB database. A stage `folder/name` is the select in that file under sql/."""

    connection: duckdb.DuckDBPyConnection
    scratch: Path
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[dict[str, object]] = field(default_factory=list)

    def set(self, **variables: object) -> None:
        """Bind values that the stages read with getvariable()."""
        for name, value in variables.items():
            self.run(f"set variable {name} = ?", [value])

    def view(self, stage: str, name: str | None = None) -> None:
        self.run(f"create or replace view {name or stage.split('/')[1]} as {sql_of(stage)}", about=stage)

    def table(self, stage: str) -> None:
        self.run(f"create or replace table {stage.split('/')[1]} as {sql_of(stage)}", about=stage)

    def load(self, name: str, data: Any, *, about: str = "") -> None:
        """Copy a frame or a stream of Arrow batches into a table."""
        self.connection.register("incoming", data)
        self.run(f"create or replace table {name} as from incoming", about=about or name)
        self.connection.unregister("incoming")

    def run(self, sql: str, values: Sequence[object] = (), *, about: str = "") -> list[tuple[Any, ...]]:
        with _explained(about):
            return self.connection.execute(sql, values).fetchall()

    def row(self, sql: str, values: Sequence[object] = (), *, about: str = "") -> tuple[Any, ...]:
        return self.run(sql, values, about=about)[0]

    def frame(self, sql: str, *, about: str = "") -> pl.DataFrame:
        with _explained(about):
            return pl.DataFrame(self.connection.sql(sql).pl())

    def compact_frame(self, sql: str) -> pl.DataFrame:
        """Fetched in batches, with the text of each covariate held once for every distinct value."""
        covariates = pl.selectors.string() & pl.selectors.starts_with("x_")
        with _explained(""):
            batches = self.connection.sql(sql).to_arrow_reader(BATCH_ROWS)
            return pl.concat(pl.DataFrame(batch).with_columns(covariates.cast(pl.Categorical)) for batch in batches)

    def batches(self, stage: str) -> Iterator[pa.RecordBatch]:
        with _explained(stage):
            yield from self.connection.sql(sql_of(stage)).to_arrow_reader(BATCH_ROWS)

    def stop_on_faults(self) -> None:
        if self.faults:
            raise InputError(*self.faults)


@contextmanager
def open_stages(memory: int) -> Iterator[Stages]:
    with tempfile.TemporaryDirectory(prefix="claimlayer-") as folder:
        settings: dict[str, Any] = {
            "memory_limit": f"{memory}B",
            "temp_directory": str(Path(folder, "spill")),
            "autoinstall_known_extensions": False,
            "python_enable_replacements": False,
        }
        with duckdb.connect(config=settings) as connection:
            connection.execute("set TimeZone = 'UTC'; set enable_progress_bar = false")
            yield Stages(connection, Path(folder))


def first_line(error: BaseException) -> str:
    return str(error).strip().split("\n")[0]


@contextmanager
def _explained(about: str) -> Iterator[None]:
    try:
        yield
    except duckdb.OutOfMemoryException as error:
        raise InputError(f"Reading needs more than memory_limit allows ({first_line(error)}). Raise it.") from None
    except (duckdb.Error, RuntimeError, OSError) as error:
        if "interrupted" in str(error).lower():
            raise KeyboardInterrupt from None
        raise InputError(f"{about or 'Reading the data'}: {first_line(error)}") from error
