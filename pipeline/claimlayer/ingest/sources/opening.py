"""Chooses the reader for whatever a study names as a source, from one table of readers.

A source is an address, a data frame or a path. Addresses are told apart by their scheme, and files by their leading
bytes or else their suffix. A file that no reader recognises is read as text. Nothing depends on the table's order.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from claimlayer.errors import InputError, listing
from claimlayer.ingest.sources import (
    databases,
    delta_tables,
    duckdb_files,
    file_formats,
    odbc,
    parquet_files,
    postgres,
    sas_files,
    text_files,
    workbooks,
)
from claimlayer.ingest.sources.derived import parts_of, with_derived_columns
from claimlayer.ingest.sources.folders import list_files, name_in_source, passed_over_warning
from claimlayer.ingest.sources.table import Source, SourceRequest, normalised_name
from claimlayer.ingest.stages import Stages
from claimlayer.study.addresses import (
    expand_address,
    is_address,
    is_libpq_string,
    is_odbc_string,
    mask_passwords,
    without_password,
)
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
    reads_address: recognises those of its addresses that have no scheme.
    signatures: the leading bytes of the files that it reads.
    suffixes: in lower case, the files that it takes from a folder. With no signatures, they also identify its files.
    strict_suffixes: those that promise a signature, so that a file without one is damaged rather than text.
    folder_marker: an entry that makes a folder one table of this kind, whose files must not be read one by one.
    reads_frames: whether it reads the data frames that are given from Python.
    is_single_file: whether it refuses several files as one table.
    gives_way: whether its files are passed over in a folder that also has files of another kind.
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
    reads_address: Callable[[str], bool] | None = None
    gives_way: bool = False


TEXT = Reader(
    "text",
    text_files.open_text_files,
    keys=("cells", "title", "header_rows", "transposed"),
    suffixes=(".csv", ".tsv", ".txt", ".gz"),
)
DATA_FRAME = Reader("data frame", file_formats.open_data_frame, reads_frames=True)
PARQUET = Reader(
    "parquet",
    parquet_files.open_parquet,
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
    duckdb_files.open_duckdb,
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
    postgres.open_postgres,
    keys=("table", "query"),
    schemes=("postgresql://", "postgres://"),
    reads_address=is_libpq_string,
    import_driver=postgres.import_postgres_driver,
)
ODBC = Reader(
    "odbc", odbc.open_odbc, keys=("table", "query"), reads_address=is_odbc_string, import_driver=odbc.import_odbc_driver
)
SAS = Reader(
    "sas",
    sas_files.open_sas,
    signatures=(Signature(bytes(12) + sas_files.DATA_SET_SIGNATURE), Signature(sas_files.TRANSPORT_SIGNATURE)),
    suffixes=(".sas7bdat", ".xpt"),
    strict_suffixes=(".sas7bdat", ".xpt"),
    gives_way=True,  # a data set often lies beside its own export
    import_driver=sas_files.import_sas_reader,
)
DELTA = Reader(
    "delta", delta_tables.open_delta, folder_marker="_delta_log", import_driver=delta_tables.import_delta_reader
)

READERS: tuple[Reader, ...] = (
    DATA_FRAME,
    DELTA,
    DUCKDB,
    ODBC,
    PARQUET,
    POSTGRES,
    SAS,
    SQLITE,
    TEXT,
    WORKBOOK,
)


def open_source(stages: Stages, section: TableSection, expected_columns: Sequence[str]) -> Source:
    """Open a section's source. `expected_columns` are names by which a header is told from the titles above it."""
    source = _open_as_stored(stages, section, [*parts_of(expected_columns), *section.fill_down])
    return with_derived_columns(source, section.fill_down, expected_columns)


def identify_files(section: TableSection) -> object | None:
    """All that the reading of a source depends on: its files' names and content, and the files that are passed over.

    None if the source is not plain files. A database file is not, as its rows may lie in a journal or behind a view.
    """
    if not isinstance(section.source, str) or is_address(section.source):
        return None
    try:
        files, warnings = files_in(section.source)
        if any(reader_of_file(file).is_single_file for file in files):
            return None
        return [_fingerprint(file) for file in files], warnings
    except (InputError, OSError):  # as for a Delta table; any fault is for the reading to report
        return None


def files_in(source: str) -> tuple[list[Path], list[str]]:
    """The files that a path stands for, and a warning of any that look like data and are passed over."""
    suffixes = {suffix for reader in READERS for suffix in reader.suffixes}
    return list_files(source, suffixes, [reader.folder_marker for reader in READERS if reader.folder_marker])


def _open_as_stored(stages: Stages, section: TableSection, expected_columns: Sequence[str]) -> Source:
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
        label = without_password(Path(section.source).name)
        cause = mask_passwords(str(error), section.source)
        raise InputError(f"{label}: the file cannot be read ({cause}). Is it open in Excel or a notebook?") from None


def _open_with(reader: Reader, stages: Stages, request: SourceRequest) -> Source:
    """Open a source, unless its reader's library is missing or the study gives a key that the reader does not take."""
    if reader.import_driver:
        reader.import_driver(request.label)
    given = {key for key in _READER_KEYS if getattr(request.section, key)}
    if request.section.header_rows == 0:
        given.add("header_rows")
    refused = [key for key in _READER_KEYS if key in given and key not in reader.keys]
    if refused:
        raise InputError(f"{request.label} takes no {' or '.join(refused)}. To choose rows, use where.")
    return reader.open(stages, request)


def _reader_of_address(source: str, label: str) -> Reader:
    """Choose by the scheme or the form, which may itself come from an environment variable."""
    address = expand_address(source, label)
    for reader in READERS:
        if address.startswith(reader.schemes) or (reader.reads_address and reader.reads_address(address)):
            return reader
    schemes = sorted(reader.schemes[0] for reader in READERS if reader.schemes)
    raise InputError(
        f"{label}: the only addresses that can be read are ODBC connection strings, which have Driver= or DSN=, and "
        f"those that start with {' or '.join(schemes)}."
    )


def _open_path(stages: Stages, section: TableSection, expected_columns: Sequence[str]) -> Source:
    """Open a file, or the files of a folder or a glob, which must all be of one kind."""
    path = Path(section.source)
    for reader in READERS:
        if reader.folder_marker and (path / reader.folder_marker).exists():
            return _open_with(reader, stages, SourceRequest(section, path.name, expected_columns, [path]))
    files = _files_of(stages, section.source)
    readers = [reader_of_file(file) for file in files]
    reader, kinds = readers[0], sorted({reader.name for reader in readers})
    if len(kinds) > 1 or (len(files) > 1 and reader.is_single_file):
        examples = {
            reader.name: name_in_source(file, section.source) for file, reader in zip(files, readers, strict=True)
        }
        raise InputError(
            f"{path.name}: these files cannot be read as one table ({listing(kinds)}), such as "
            f"{listing([examples[kind] for kind in kinds])}. Choose among them with a glob, such as *.csv."
        )
    stages.inputs.extend(_fingerprint(file) for file in files)
    label = files[0].name if reader.is_single_file else path.name
    request = SourceRequest(section, label, expected_columns, files)
    _refuse_unrelated_subfolders(reader, stages, request)
    return _open_with(reader, stages, request)


def _files_of(stages: Stages, source: str) -> list[Path]:
    """List the files that a path stands for, and warn of those that look like data and are passed over."""
    files, warnings = files_in(source)
    stages.warnings.extend(warnings)
    giving_way = {suffix for reader in READERS if reader.gives_way for suffix in reader.suffixes}
    kept = [file for file in files if file.suffix.lower() not in giving_way]
    if Path(source).is_dir() and 0 < len(kept) < len(files):
        names = [name_in_source(file, source) for file in files if file.suffix.lower() in giving_way]
        stages.warnings.append(passed_over_warning(Path(source).name, names, "the other files are of another kind"))
        return kept
    return files


def _refuse_unrelated_subfolders(reader: Reader, stages: Stages, request: SourceRequest) -> None:
    """Refuse, in one message, a subfolder whose first file is plainly another table, such as notes on the data."""
    first_files: dict[Path, Path] = {}
    for file in sorted(request.paths, key=lambda file: len(file.parts)):
        if "=" not in file.parent.name:
            first_files.setdefault(file.parent, file)
    if len(first_files) < 2:
        return
    columns = {}
    for file in first_files.values():
        name = name_in_source(file, request.section.source)
        section = request.section.model_copy(update={"source": str(file)})
        alone = SourceRequest(section, name, request.expected_columns, [file])
        opened = _open_with(reader, replace(stages, warnings=[], faults=[]), alone)
        columns[name] = {normalised_name(column) for column in opened.names if column}
    expected = {normalised_name(column) for column in request.expected_columns}
    model = max(columns, key=lambda name: len(columns[name] & expected))
    needed = columns[model] & expected or columns[model]
    unrelated = [name for name in columns if len(columns[name] & needed) < len(needed) / 2]
    if unrelated:
        raise InputError(
            f"{request.label}: subfolders are read too, and most of the columns of {model} are missing from "
            f"{listing(unrelated)}. Move what is not part of the table, or choose the files with a glob, such as "
            f"{request.label}/*{Path(model).suffix}."
        )


def reader_of_file(path: Path) -> Reader:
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
