"""CSV and TSV files in any common encoding, with titles above the header."""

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
from claimlayer.ingest.sources.table import HEADER_SEARCH_ROWS, header_row
from claimlayer.ingest.stages import Stages

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_OR_WINDOWS = "claimlayer-windows"
_FAST_READER = """
    from read_csv(?, columns = ?, delim = ?, skip = ?, header = false, auto_detect = false,
                  quote = '"', escape = '"', strict_mode = true, hive_partitioning = false)
"""


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    delimiter: str
    names: list[str]
    header_line: int  # lines up to and including the header

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line and cells of each row below the header. Empty lines are not rows."""
        with _text(self.path, self.encoding) as text:
            lines = (line.replace("\x1a", "") for line in itertools.islice(text, self.header_line, None))
            reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            line = self.header_line + 1
            try:
                for cells in reader:
                    if any("\n" in cell and cell.count(self.delimiter) >= len(self.names) - 1 for cell in cells):
                        raise csv.Error("a quotation mark is not closed, and swallows the rows below")
                    if cells:
                        yield line, cells
                    line = self.header_line + reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"{self.path.name}: line {line} cannot be read: {error}.") from None

    def line_of(self, row: int) -> int:
        return next(itertools.islice(self.rows(), row, None), (row + self.header_line + 1, []))[0]

    def insert(self, stages: Stages, relation: str, positions: Sequence[int]) -> None:
        """Append the columns at some positions to a table."""
        picks = ", ".join(f"c{position}" for position in positions)
        columns = {f"c{position}": "VARCHAR" for position in range(len(self.names))}
        options = [glob.escape(str(self._as_utf8(stages))), columns, self.delimiter, self.header_line]
        try:
            stages.connection.execute(f"insert into {relation} select {picks} {_FAST_READER}", options)
        except (duckdb.InvalidInputException, duckdb.ConversionException):
            for batch in self._tolerant_batches():
                stages.load("ragged", batch)
                stages.run(f"insert into {relation} select {picks} from ragged")

    def _as_utf8(self, stages: Stages) -> Path:
        if self.encoding.startswith("utf-8"):
            return self.path
        copy = stages.scratch / "decoded.csv"
        with _text(self.path, self.encoding) as text, copy.open("w", encoding="utf-8", newline="") as out:
            shutil.copyfileobj(text, out)
        return copy

    def _tolerant_batches(self) -> Iterator[pa.Table]:
        """For what DuckDB refuses: short rows, mixed line ends, trailing delimiters, spaces around quotes."""
        width, rows = len(self.names), self.rows()
        while batch := list(itertools.islice(rows, 100_000)):
            for line, cells in batch:
                if any(cell.strip() for cell in cells[width:]):
                    raise InputError(
                        f"{self.path.name}: line {line} has {len(cells)} fields and the header has {width}. "
                        f"Put quotation marks around any value that holds {self.delimiter!r}."
                    )
            yield pa.table(
                {
                    f"c{place}": pa.array(
                        [(cells[place : place + 1] or [""])[0] or None for _, cells in batch], "string"
                    )
                    for place in range(width)
                }
            )


def open_text(stages: Stages, path: Path, encoding: str | None, wanted: Sequence[str]) -> TextFile:
    encoding = _encoding(stages, path, encoding)
    with _text(path, encoding) as text:
        lines = list(itertools.islice(text, HEADER_SEARCH_ROWS))
    if not any(line.strip() for line in lines):
        raise InputError(f"{path.name}: the file is empty.")
    if lines[0].lower().startswith("sep="):
        lines[0] = "\n"
    candidates = []
    for delimiter in ",;\t|":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(cells, reader.line_num) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path.name}: this is not a table of text ({error}).") from None
        place, score = header_row([cells for cells, _ in rows], wanted)
        names, header_line = rows[place]
        candidates.append((score, TextFile(path, encoding, delimiter, [name.strip() for name in names], header_line)))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _binary(path: Path) -> IO[bytes]:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")  # type: ignore[return-value]


def _text(path: Path, encoding: str) -> IO[str]:
    if encoding == _UTF8_OR_WINDOWS:
        return io.TextIOWrapper(_binary(path), encoding="utf-8", errors=_UTF8_OR_WINDOWS, newline="")
    return io.TextIOWrapper(_binary(path), encoding=encoding, newline="")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Reads the bytes that are not UTF-8, so that a file pasted together from both reads whole."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(_UTF8_OR_WINDOWS, _as_windows_1252)


def _encoding(stages: Stages, path: Path, stated: str | None) -> str:
    with _binary(path) as raw:
        head = raw.read(4096)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if not marked and not stated and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in [marked or stated] if marked or stated else ["utf-8", _UTF8_OR_WINDOWS]:
        if name and _decodes(path, name):
            if name == _UTF8_OR_WINDOWS:
                stages.warnings.append(
                    f"{path.name} is not UTF-8, so it was read as Windows-1252. If its letters look wrong, "
                    'set encoding, such as "cp1250".'
                )
                return name
            return codecs.lookup(name).name
    raise InputError(
        f"{path.name}: the file is not text in {marked or stated or 'UTF-8 or Windows-1252'}. "
        'Set encoding to its code page, such as "cp1250" or "shift_jis".'
    )


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with _text(path, encoding) as text:
            while text.read(1 << 22):
                pass
    except (UnicodeError, LookupError):
        return False
    return True
