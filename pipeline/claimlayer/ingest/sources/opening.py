"""Chooses the reader for whatever a study names as a source, from one table of readers.

A source is an address, a data frame or a path. Addresses are told apart by their scheme, and files by their leading
bytes or else their suffix. A file that no reader recognises is read as text. Nothing depends on the table's order.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from claimlayer.errors import InputError, listing
from claimlayer.ingest.sources import databases, file_formats, text_files, workbooks
from claimlayer.ingest.sources.table import Source, SourceRequest
from claimlayer.ingest.stages import Stages
from claimlayer.study.addresses import is_address, without_password
from claimlayer.study.table_sections import TableSection

_READER_KEYS = (
    "table",
    "query",
    "sheet",
    "cells",
    "title",
    "header_rows",
    "transposed",
)  # which only some readers take
_SKIPPED_PREFIXES = (".", "_", "~$")  # hidden files, Spark's markers and Excel's lock files


@dataclass(frozen=True)
class Signature:
    """Bytes that every file of a format has at a fixed place near its start."""

    content: bytes
    offset: int = 0

    @property
    def end(self) -> int:
        return self.offset + len(self.content)


@dataclass(frozen=True)
class Reader:
    """One kind of source: how to recognise it, which study keys it takes, and how to open it.

    name: what a message calls this kind.
    open: returns the opened source.
    keys: those of `_READER_KEYS` that it takes. The others are refused.
    schemes: the beginnings of the addresses that it reads. Messages offer the first.
    signatures: the leading bytes of the files that it reads.
    suffixes: in lower case, the files that it takes from a folder. With no signatures, they also identify its files.
    strict_suffixes: those that promise a signature, so that a file without one is damaged rather than text.
    folder_marker: an entry that makes a folder one table of this kind, whose files must not be read one by one.
    reads_frames: whether it reads the data frames that are given from Python.
    is_single_file: whether it refuses several files as one table.
    import_driver: given the source's label, imports an optional library or raises an InputError that names the extra.
    """

    name: str
    open: Callable[[Stages, SourceRequest], Source]
    keys: tuple[str, ...] = ()
    schemes: tuple[str, ...] = ()
    signatures: tuple[Signature, ...] = ()
    suffixes: tuple[str, ...] = ()
    strict_suffixes: tuple[str, ...] = ()
    folder_marker: str | None = None
    reads_frames: bool = False
    is_single_file: bool = False
    import_driver: Callable[[str], object] | None = None


TEXT = Reader(
    "text",
    text_files.open_text_files,
    keys=("cells", "title", "header_rows", "transposed"),
    suffixes=(".csv", ".tsv", ".txt", ".gz"),
)
DATA_FRAME = Reader("data frame", file_formats.open_data_frame, reads_frames=True)
PARQUET = Reader(
    "parquet",
    file_formats.open_parquet,
    signatures=(Signature(b"PAR1"),),
    suffixes=(".parquet", ".pq"),
    strict_suffixes=(".parquet",),
)
WORKBOOK = Reader(
    "workbook",
    workbooks.open_workbooks,
    keys=("sheet", "cells", "title", "header_rows", "transposed"),
    signatures=(Signature(b"PK\x03"), Signature(b"\xd0\xcf\x11")),  # a zip archive, and the container of .xls
    suffixes=(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    strict_suffixes=(".xlsx",),
)
DUCKDB = Reader(
    "duckdb",
    databases.open_duckdb,
    keys=("table", "query"),
    signatures=(Signature(b"DUCK", offset=8),),  # after a checksum
    is_single_file=True,
)
SQLITE = Reader(
    "sqlite",
    databases.open_sqlite,
    keys=("table", "query"),
    signatures=(Signature(b"SQLite format"),),
    is_single_file=True,
)
POSTGRES = Reader(
    "postgres",
    databases.open_postgres,
    keys=("table", "query"),
    schemes=("postgresql://", "postgres://"),
    import_driver=databases.import_postgres_driver,
)

READERS: tuple[Reader, ...] = (
    DATA_FRAME,
    DUCKDB,
    PARQUET,
    POSTGRES,
    SQLITE,
    TEXT,
    WORKBOOK,
)


def open_source(stages: Stages, section: TableSection, expected_columns: Sequence[str]) -> Source:
    """Open a section's source. `expected_columns` are names by which a header is told from the titles above it."""
    if is_address(section.source):
        label = without_password(section.source)
        reader = _reader_of_address(section.source, label)
        return _open_with(reader, stages, SourceRequest(section, label, expected_columns))
    if not isinstance(section.source, str):
        (reader,) = [reader for reader in READERS if reader.reads_frames]
        return _open_with(reader, stages, SourceRequest(section, "a data frame", expected_columns))
    try:
        return _open_path(stages, section, expected_columns)
    except (OSError, EOFError) as error:
        label = Path(section.source).name
        raise InputError(f"{label}: the file cannot be read ({error}). Is it open in Excel?") from None


def _open_with(reader: Reader, stages: Stages, request: SourceRequest) -> Source:
    """Open a source, unless its reader's library is missing or the study gives a key that the reader does not take."""
    if reader.import_driver:
        reader.import_driver(request.label)
    refused = [key for key in _READER_KEYS if getattr(request.section, key) and key not in reader.keys]
    if refused:
        raise InputError(f"{request.label} takes no {' or '.join(refused)}. To choose rows, use where.")
    return reader.open(stages, request)


def _reader_of_address(source: str, label: str) -> Reader:
    """Choose by the scheme, which may itself come from an environment variable."""
    address = databases.expand_address(source, label)
    for reader in READERS:
        if address.startswith(reader.schemes):
            return reader
    schemes = sorted(reader.schemes[0] for reader in READERS if reader.schemes)
    raise InputError(f"{label}: the only addresses that can be read start with {' or '.join(schemes)}.")


def _open_path(stages: Stages, section: TableSection, expected_columns: Sequence[str]) -> Source:
    """Open a file, or the files of a folder or a glob, which must all be of one kind."""
    path = Path(section.source)
    for reader in READERS:
        if reader.folder_marker and (path / reader.folder_marker).exists():
            return _open_with(reader, stages, SourceRequest(section, path.name, expected_columns, [path]))
    files = _files_of(section.source)
    readers = [_reader_of_file(file) for file in files]
    reader, kinds = readers[0], sorted({reader.name for reader in readers})
    if len(kinds) > 1 or (len(files) > 1 and reader.is_single_file):
        raise InputError(f"{path.name}: these files cannot be read as one table ({listing(kinds)}).")
    stages.inputs.extend(_fingerprint(file) for file in files)
    label = files[0].name if reader.is_single_file else path.name
    return _open_with(reader, stages, SourceRequest(section, label, expected_columns, files))


def _files_of(source: str) -> list[Path]:
    """List the files that a path stands for, in order: itself, a folder's data files or a glob's matches."""
    path = Path(source)
    if path.is_file():
        return [path]
    if path.is_dir():
        suffixes = {suffix for reader in READERS for suffix in reader.suffixes}
        candidates = [file for file in path.rglob("*") if file.suffix.lower() in suffixes]
    else:
        # Only the part below the deepest real folder is a pattern, so brackets in a folder's name stay brackets.
        root = next((parent for parent in path.parents if parent.is_dir()), Path())
        candidates = list(root.glob(str(path.relative_to(root)))) if path.name else []
    files = sorted(file for file in candidates if file.is_file() and not file.name.startswith(_SKIPPED_PREFIXES))
    if not files:
        raise InputError(f"{source}: there is no such file. A study's paths are relative to the study file.")
    return files


def _reader_of_file(path: Path) -> Reader:
    """Choose by the leading bytes, then by the suffix, and otherwise fall back to text.

    The bytes come first because names mislead: many systems export text as .xls.
    """
    matches, suffix = _matching_signatures(path), path.suffix.lower()
    begins_with_signature = any(signature.offset == 0 for signature in matches)
    if not begins_with_signature and any(suffix in reader.strict_suffixes for reader in READERS):
        raise InputError(f"{path.name}: the file is damaged, or is not what its name says.")
    if matches:  # where two match, the one that reaches further into the file is the more specific
        return matches[max(matches, key=lambda signature: signature.end)]
    for reader in READERS:
        if suffix in reader.suffixes and not reader.signatures:
            return reader
    return TEXT


def _matching_signatures(path: Path) -> dict[Signature, Reader]:
    """Return each signature that a file has, with its reader."""
    readers = {signature: reader for reader in READERS for signature in reader.signatures}
    with path.open("rb") as file:
        head = file.read(max(signature.end for signature in readers))
    return {
        signature: reader
        for signature, reader in readers.items()
        if head.startswith(signature.content, signature.offset)
    }


def _fingerprint(path: Path) -> dict[str, object]:
    """Identify a file's content, for the run's record."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"source": str(path), "bytes": path.stat().st_size, "sha256": digest}
