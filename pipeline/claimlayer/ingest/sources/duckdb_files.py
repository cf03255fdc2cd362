"""Opens a DuckDB file, on a connection that cannot write and can reach only the local files that its views name."""

from __future__ import annotations

import glob
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.databases import Database
from claimlayer.ingest.sources.table import Source, SourceRequest
from claimlayer.ingest.stages import BATCH_ROWS, Stages, first_line, sql_of

_IN_USE = re.compile(r"(?i)different configuration|set lock|conflicting lock|handle conflict|already open")
_QUOTED = re.compile(r"'((?:[^']|'')*)'" r'|"((?:[^"]|"")*)"')
_COPY_ATTEMPTS = 3


def open_duckdb(stages: Stages, request: SourceRequest) -> Source:
    """Open a DuckDB file. One that a notebook has open is read from a copy, which holds what has been committed."""
    (path,) = request.paths
    workspace = Path(tempfile.mkdtemp(dir=stages.scratch))
    copy = workspace / path.name  # the name is also the catalog's, which a view may use

    def connect() -> duckdb.DuckDBPyConnection:
        if not copy.exists():
            try:
                return _connect(path, workspace)
            except duckdb.Error as error:
                if not _IN_USE.search(str(error)):
                    raise
            _copy_at_rest(path, copy)
        return _connect(copy, workspace)

    @contextmanager
    def stream(sql: str) -> Iterator[pa.RecordBatchReader]:
        try:
            with connect() as connection:
                _confine(connection, path.absolute().parent)
                if len(connection.extract_statements(sql)) != 1:
                    raise InputError(f"{path.name}: query must be a single select.")
                yield connection.sql(sql).to_arrow_reader(BATCH_ROWS)
        except duckdb.PermissionException as error:
            raise InputError(
                f"{path.name}: {first_line(error)}. Only local files that the database's own views name can be read."
            ) from None
        except duckdb.Error as error:
            raise InputError(f"{path.name}: {first_line(error)}") from None

    return Database(path.name, stream).as_source(request.section)


def _connect(path: Path, workspace: Path) -> duckdb.DuckDBPyConnection:
    """Connect read-only. No other connection has this temp_directory, so none shares the settings that follow."""
    settings: dict[str, str | bool | int | float | list[str]] = {
        "temp_directory": str(workspace / "spill"),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
    }
    return duckdb.connect(path, read_only=True, config=settings)


def _confine(connection: duckdb.DuckDBPyConnection, folder: Path) -> None:
    """Shut off all other files and the network, for good. A view's relative path may start from `folder`."""
    allowed = set()
    for (definition,) in connection.execute(sql_of("sources/duckdb_views")).fetchall():
        for text, name in _QUOTED.findall(definition):
            allowed |= _local_files(text.replace("''", "'") or name.replace('""', '"'), folder)
    connection.execute("set file_search_path = ?", [str(folder)])
    connection.execute("set allowed_paths = ?::varchar[]", [sorted(allowed)])
    connection.execute("set enable_external_access = false; set lock_configuration = true")


def _local_files(text: str, folder: Path) -> set[str]:
    """Return the spellings under which DuckDB may ask for the files that some quoted text in a view stands for."""
    if "://" in text or not re.search(r"\.\w+$|[/\\].*\w.*[/\\]\*+$", text):
        return set()
    patterns = {text, str(Path(text).expanduser()), str(folder / text)}
    searches = {str(Path(text).expanduser()), str(Path(glob.escape(str(folder))) / text)}
    # Path.glob takes no absolute pattern.
    return patterns | {file for search in searches for file in glob.glob(search, recursive=True)}  # noqa: PTH207


def _copy_at_rest(path: Path, copy: Path) -> None:
    """Copy a database with its log of recent commits, and make sure that neither changed meanwhile."""
    copies = {path: copy, Path(f"{path.resolve()}.wal"): Path(f"{copy}.wal")}

    def state() -> dict[Path, tuple[int, int]]:
        return {file: (file.stat().st_size, file.stat().st_mtime_ns) for file in copies if file.exists()}

    for _ in range(_COPY_ATTEMPTS):
        try:
            before = state()
            for original, target in copies.items():
                target.unlink(missing_ok=True)
                if original in before:
                    shutil.copyfile(original, target)
            if state() == before:
                return
        except FileNotFoundError:  # a checkpoint removed the log
            continue
        except OSError as error:
            raise InputError(
                f"{path.name} is open elsewhere, and cannot be copied ({error.strerror}). Close that connection."
            ) from None
    raise InputError(f"{path.name} is being written to. Try again when that has finished.")
