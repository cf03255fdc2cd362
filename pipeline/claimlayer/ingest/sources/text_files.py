"""Opens CSV and TSV files in any common encoding, with titles above the header.

Python finds the encoding, the delimiter and the header. DuckDB then reads the rows, strictly and fast. A file that it
refuses goes through Python's slower reader, which forgives more and can name the line at fault.
"""

from __future__ import annotations

import codecs
import csv
import glob
import gzip
import io
import itertools
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import duckdb
import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.stacking import stack_files
from claimlayer.ingest.sources.table import (
    HEADER_SEARCH_ROWS,
    DescribeRow,
    Source,
    SourceRequest,
    create_text_rows,
    find_header,
    number_rows,
)
from claimlayer.ingest.stages import Stages

_DELIMITERS = ",;\t|"  # of two that fit equally well, the earlier is taken
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, as its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_OR_WINDOWS = "claimlayer-windows"  # stands for UTF-8, with any other bytes read as Windows-1252
_DOS_END_OF_FILE = "\x1a"
_SNIFFED_BYTES = 4096  # enough to see the pattern of zero bytes in UTF-16
_UTF16_ZERO_SHARE = 0.25  # half the bytes of Latin text are zero in UTF-16, and none in UTF-8
_DECODED_CHUNK = 1 << 22  # characters at a time, so that testing an encoding takes little memory
_SLOW_BATCH_ROWS = 100_000  # fewer than DuckDB's batches hold, since each cell is a Python object
_FAST_READER = """
    from read_csv(?, columns = ?, delim = ?, skip = ?, header = false, auto_detect = false,
                  quote = '"', escape = '"', strict_mode = true, hive_partitioning = false)
"""


@dataclass(frozen=True)
class TextFile:
    """A delimited file whose encoding, delimiter and header have been found."""

    path: Path
    encoding: str
    delimiter: str
    names: list[str]
    header_line: int  # lines up to and including the header

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and cells of each row below the header. Empty lines are not rows."""
        with _open_text(self.path, self.encoding) as text:
            lines = (line.replace(_DOS_END_OF_FILE, "") for line in itertools.islice(text, self.header_line, None))
            reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            line = self.header_line + 1
            try:
                for cells in reader:
                    if any(self._holds_whole_row(cell) for cell in cells):
                        raise csv.Error("a quotation mark is not closed, and swallows the rows below")
                    if cells:
                        yield line, cells
                    line = self.header_line + reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"{self.path.name}: line {line} cannot be read: {error}.") from None

    def _holds_whole_row(self, cell: str) -> bool:
        return "\n" in cell and cell.count(self.delimiter) >= len(self.names) - 1

    def line_of(self, row_id: int) -> int:
        """Find the line on which a row begins. This reads the file again, so it is only for messages."""
        for line, _ in itertools.islice(self.rows(), row_id, None):
            return line
        return self.header_line + row_id + 1

    def as_source(self) -> Source:
        """Offer the file's columns for loading, all as text."""

        def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
            create_text_rows(stages, relation, positions)
            self._insert(stages, f"{relation}_rows", positions)
            number_rows(stages, relation)
            return lambda row_id: f"line {self.line_of(row_id)}"

        return Source(self.path.name, self.names, load, self.delimiter, typed_by_hand=True)

    def _insert(self, stages: Stages, relation: str, positions: Sequence[int]) -> None:
        """Append the columns at some positions to a table, with DuckDB's reader or else the slow one."""
        selected = ", ".join(f"c{position}" for position in positions)
        columns = {f"c{position}": "VARCHAR" for position in range(len(self.names))}
        options = [glob.escape(str(self._as_utf8(stages))), columns, self.delimiter, self.header_line]
        try:
            stages.connection.execute(f"insert into {relation} select {selected} {_FAST_READER}", options)
        except (duckdb.InvalidInputException, duckdb.ConversionException):
            for batch in self._tolerant_batches():
                stages.load("ragged", batch)
                stages.run(f"insert into {relation} select {selected} from ragged")

    def _as_utf8(self, stages: Stages) -> Path:
        """Return the file itself, or a copy in UTF-8 for DuckDB to read."""
        if self.encoding.startswith("utf-8"):
            return self.path
        copy = stages.scratch / "decoded.csv"
        with _open_text(self.path, self.encoding) as text, copy.open("w", encoding="utf-8", newline="") as out:
            shutil.copyfileobj(text, out)
        return copy

    def _tolerant_batches(self) -> Iterator[pa.Table]:
        """Read what DuckDB refuses: short rows, mixed line ends, trailing delimiters, spaces around quotes."""
        width, rows = len(self.names), self.rows()
        while batch := list(itertools.islice(rows, _SLOW_BATCH_ROWS)):
            for line, cells in batch:
                if any(cell.strip() for cell in cells[width:]):
                    raise InputError(
                        f"{self.path.name}: line {line} has {len(cells)} fields and the header has {width}. "
                        f"Put quotation marks around any value that holds {self.delimiter!r}."
                    )
            columns = {}
            for position in range(width):
                columns[f"c{position}"] = pa.array([_cell_at(cells, position) for _, cells in batch], "string")
            yield pa.table(columns)


def _cell_at(cells: Sequence[str], position: int) -> str | None:
    """Return a cell, or None where it is empty or the row is too short to have it."""
    if position < len(cells) and cells[position]:
        return cells[position]
    return None


def open_text_files(stages: Stages, request: SourceRequest) -> Source:
    """Open delimited files, each in the encoding and with the delimiter that it shows."""
    files = [_inspect(stages, path, request.section.encoding, request.expected_columns) for path in request.paths]
    return stack_files([file.as_source() for file in files], request)


def _inspect(stages: Stages, path: Path, encoding: str | None, expected_columns: Sequence[str]) -> TextFile:
    """Find a file's encoding, and the delimiter under which its first lines have the most convincing header."""
    encoding = _choose_encoding(stages, path, encoding)
    with _open_text(path, encoding) as text:
        lines = list(itertools.islice(text, HEADER_SEARCH_ROWS))
    if not any(line.strip() for line in lines):
        raise InputError(f"{path.name}: the file is empty.")
    if lines[0].lower().startswith("sep="):  # a hint for Excel, which must not be taken for the header
        lines[0] = "\n"
    candidates = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(cells, reader.line_num) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path.name}: this is not a table of text ({error}).") from None
        header, score = find_header([cells for cells, _ in rows], expected_columns)
        names, header_line = rows[header]
        candidates.append((score, TextFile(path, encoding, delimiter, [name.strip() for name in names], header_line)))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _open_bytes(path: Path) -> IO[bytes]:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")  # type: ignore[return-value]


def _open_text(path: Path, encoding: str) -> IO[str]:
    if encoding == _UTF8_OR_WINDOWS:
        return io.TextIOWrapper(_open_bytes(path), encoding="utf-8", errors=_UTF8_OR_WINDOWS, newline="")
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding, newline="")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Read the bytes that are not UTF-8, so that a file pasted together from both reads whole."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(_UTF8_OR_WINDOWS, _as_windows_1252)


def _choose_encoding(stages: Stages, path: Path, stated: str | None) -> str:
    """Take the encoding that the file shows, else the study's, else UTF-8, else Windows-1252 with a warning."""
    known = _evident_encoding(path, stated)
    candidates = [known] if known else ["utf-8", _UTF8_OR_WINDOWS]
    for encoding in candidates:
        if not _decodes(path, encoding):
            continue
        if encoding != _UTF8_OR_WINDOWS:
            return codecs.lookup(encoding).name
        stages.warnings.append(
            f"{path.name} is not UTF-8, so it was read as Windows-1252. "
            'If its letters look wrong, set encoding, such as "cp1250".'
        )
        return encoding
    raise InputError(
        f"{path.name}: the file is not text in {known or 'UTF-8 or Windows-1252'}. "
        'Set encoding to its code page, such as "cp1250" or "shift_jis".'
    )


def _evident_encoding(path: Path, stated: str | None) -> str | None:
    """Return the encoding of a byte-order mark, else the stated one, else UTF-16 if many bytes are zero."""
    with _open_bytes(path) as file:
        head = file.read(_SNIFFED_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return stated
    if head.count(0) > _UTF16_ZERO_SHARE * len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decodes(path: Path, encoding: str) -> bool:
    """Say whether the whole file is valid in an encoding."""
    try:
        with _open_text(path, encoding) as text:
            while text.read(_DECODED_CHUNK):
                pass
    except (UnicodeError, LookupError):
        return False
    return True
