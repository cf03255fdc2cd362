"""Opens CSV and TSV files in any common encoding, with titles above the header.

Python finds the encoding, the delimiter and the header. DuckDB then reads the rows, strictly and fast, and their number
is checked against a plain count of the file's lines. If the two differ, or DuckDB refuses the file, it goes through
Python's slower reader. That forgives more, accounts for every line, and marks a row that it cannot split.
"""

from __future__ import annotations

import csv
import glob
import itertools
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import duckdb
import polars as pl
import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.aligned_text import padding_of, split_lines
from claimlayer.ingest.sources.cell_ranges import (
    SEARCHED_ROWS,
    CellTable,
    figures_beside,
    refuse_several_triangles,
    top_rows,
)
from claimlayer.ingest.sources.encodings import choose_encoding, open_bytes, open_text
from claimlayer.ingest.sources.headers import HEADER_SEARCH_ROWS, figures_above, find_header, is_figure
from claimlayer.ingest.sources.stacking import stack_files
from claimlayer.ingest.sources.table import DAMAGE, DescribeRow, Source, SourceRequest, create_text_rows, number_rows
from claimlayer.ingest.stages import Stages
from claimlayer.study.table_sections import TableSection

_DELIMITERS = ",;\t|"  # of two that fit equally well, the earlier is taken
_DOS_END_OF_FILE = "\x1a"
_INSPECTED_LINES = 400  # enough to hold a second triangle under a first
_COUNTED_BYTES = 1 << 24  # at a time
_SLOW_BATCH_ROWS = 100_000  # fewer than DuckDB's batches hold, since each cell is a Python object
_FAST_READER = """
    from read_csv(?, columns = ?, delim = ?, skip = ?, header = false, auto_detect = false,
                  quote = '"', escape = '"', strict_mode = true, hive_partitioning = false)
"""


class Row(NamedTuple):
    """A record, the line on which it begins, and the cause if it cannot be split into the header's fields."""

    line: int
    cells: list[str]
    damage: str | None = None


@dataclass(frozen=True)
class TextFile:
    """A delimited file whose encoding, delimiter and header have been found.

    header_line: the number of lines up to and including the header.
    is_header_wrapped: whether a cell among those lines holds a line break.
    padding: the pattern between its cells, if they are lined up with runs of tabs or spaces.
    """

    path: Path
    encoding: str
    delimiter: str
    names: list[str]
    header_line: int
    is_header_wrapped: bool
    padding: str | None = None
    _lines_of_rows: list[int] = field(default_factory=list)

    def rows(self) -> Iterator[Row]:
        """Yield each row below the header. Empty lines are not rows; every other line is in exactly one."""
        with open_text(self.path, self.encoding) as text:
            lines = (line.replace(_DOS_END_OF_FILE, "") for line in itertools.islice(text, self.header_line, None))
            to_read_again: list[str] = []  # in reverse order
            of_record: list[str] = []

            def next_lines() -> Iterator[str]:
                while (line := to_read_again.pop() if to_read_again else next(lines, None)) is not None:
                    of_record.append(line)
                    yield line

            number, reader = self.header_line + 1, self._reader(next_lines())
            while True:
                of_record.clear()
                try:
                    cells = next(reader, None)
                except csv.Error:  # a field past the limit of its length, which a stray quotation mark makes
                    cells = []
                    if len(of_record) < 2:
                        raise InputError(f"{self.path.name}: line {number} cannot be read as text.") from None
                if cells is None:
                    return
                if len(of_record) > 1 and (not cells or self._swallows_rows(of_record)):
                    cells = of_record[0].rstrip("\r\n").split(self.delimiter)
                    yield Row(number, cells, "has a quotation mark that is not closed")
                    to_read_again.extend(reversed(of_record[1:]))
                    number, reader = number + 1, self._reader(next_lines())
                    continue
                if any(cell.strip() for cell in cells[len(self.names) :]):
                    yield Row(number, cells, f"has {len(cells)} fields and the header has {len(self.names)}")
                elif cells:
                    yield Row(number, cells)
                number += len(of_record)

    def _reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def _swallows_rows(self, lines: Sequence[str]) -> bool:
        """Say whether a record's second line is a whole row in its own right, and not the rest of a remark."""
        second = next((line for line in lines[1:] if line.strip()), "").split(self.delimiter)
        is_first_whole = lines[0].count(self.delimiter) >= len(self.names) - 1
        return (
            is_first_whole
            and len(second) >= len(self.names)
            and sum(is_figure(cell.strip('"\r\n')) for cell in second) > 1
        )

    def line_of(self, row_id: int) -> int:
        """Find the line on which a row begins. This reads the file again, so it is only for messages."""
        if row_id >= len(self._lines_of_rows):  # reading twice as far as before keeps a long list of rows cheap
            count = max(row_id + 1, 2 * len(self._lines_of_rows))
            self._lines_of_rows[:] = [row.line for row in itertools.islice(self.rows(), count)]
        return self._lines_of_rows[row_id] if row_id < len(self._lines_of_rows) else self.header_line + row_id + 1

    def as_source(self) -> Source:
        """Offer the file's columns for loading, all as text."""

        def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
            create_text_rows(stages, relation, positions)
            if not self._loads_fast(stages, f"{relation}_rows", positions):
                create_text_rows(stages, relation, positions)
                self._load_slowly(stages, f"{relation}_rows", positions)
            number_rows(stages, relation)
            return lambda row_id: f"line {self.line_of(row_id)}"

        return Source(self.path.name, self.names, load, self.delimiter, typed_by_hand=True)

    def _loads_fast(self, stages: Stages, table: str, positions: Sequence[int]) -> bool:
        """Fill a table with DuckDB's reader, and say whether it took in every record."""
        selected = ", ".join(f"c{position}" for position in positions)
        columns = {f"c{position}": "VARCHAR" for position in range(len(self.names))}
        path, n_above = self._for_duckdb(stages)
        options = [glob.escape(str(path)), columns, self.delimiter, n_above]
        try:
            stages.connection.execute(f"insert into {table} select {selected}, null {_FAST_READER}", options)
        except (duckdb.InvalidInputException, duckdb.ConversionException):
            return False
        (n_loaded,) = stages.row(f"select count(*) from {table}")
        if n_loaded == _count_lines(path) - n_above:
            return True
        # Empty lines, and line breaks inside quotation marks, make the lines more than the records.
        damaged = [row.damage is not None for row in self.rows()]
        return bool(n_loaded == len(damaged)) and not any(damaged)

    def _for_duckdb(self, stages: Stages) -> tuple[Path, int]:
        """Return the file and the lines to skip, or else a copy of the rows alone in UTF-8.

        DuckDB skips records rather than lines, and takes the first line break that it meets for the file's own.
        """
        if self.encoding.startswith("utf-8") and not self.is_header_wrapped:
            return self.path, self.header_line
        copy = stages.scratch / "decoded.csv"
        with open_text(self.path, self.encoding) as text, copy.open("w", encoding="utf-8", newline="") as out:
            for _ in range(self.header_line):
                text.readline()
            shutil.copyfileobj(text, out)
        return copy, 0

    def _load_slowly(self, stages: Stages, table: str, positions: Sequence[int]) -> None:
        """Read what DuckDB refuses: short rows, mixed line ends, trailing delimiters, spaces around quotes."""
        rows = self.rows()
        while batch := list(itertools.islice(rows, _SLOW_BATCH_ROWS)):
            columns = {f"c{position}": [_cell_at(row.cells, position) for row in batch] for position in positions}
            columns[DAMAGE] = [row.damage for row in batch]
            stages.load("ragged", pa.table({name: pa.array(cells, "string") for name, cells in columns.items()}))
            stages.run(f"insert into {table} from ragged")

    def all_cells(self, most_lines: int | None = None) -> pl.DataFrame:
        """The file as a spreadsheet would show it."""
        with open_text(self.path, self.encoding) as text:
            lines = itertools.islice(text, most_lines)
            try:
                rows = split_lines(list(lines), self.padding) if self.padding else list(self._reader(lines))
            except csv.Error as error:
                raise InputError(f"{self.path.name}: this is not a table of text ({error}).") from None
        columns = {str(position): [_cell_at(row, position) for row in rows] for position in range(max(map(len, rows)))}
        return pl.DataFrame(columns, dict.fromkeys(columns, pl.String))


def _cell_at(cells: Sequence[str], position: int) -> str | None:
    """Return a cell, or None where it is empty or the row is too short to have it."""
    if position < len(cells) and cells[position]:
        return cells[position]
    return None


def _count_lines(path: Path) -> int:
    """Count a file's lines by their ends alone, without the empty ones that close it."""
    n_feeds = n_returns = 0
    last = b""
    with open_bytes(path) as file:
        while chunk := file.read(_COUNTED_BYTES):
            n_feeds, n_returns, last = n_feeds + chunk.count(b"\n"), n_returns + chunk.count(b"\r"), chunk
    ending = last[len(last.rstrip(b"\r\n")) :]
    return max(n_feeds - ending.count(b"\n"), n_returns - ending.count(b"\r")) + bool(last)


def open_text_files(stages: Stages, request: SourceRequest) -> Source:
    """Open delimited files, each in the encoding and with the delimiter that it shows."""
    return stack_files([_open_text_file(stages, path, request) for path in request.paths], request)


def _open_text_file(stages: Stages, path: Path, request: SourceRequest) -> Source:
    section = request.section
    file, inspected, line_with_figures = _inspect(stages, path, request)
    if section.cells or section.title or section.transposed or file.padding:
        cells = file.all_cells()
        if not (section.cells or section.title or section.transposed):
            refuse_several_triangles(top_rows(cells, SEARCHED_ROWS), path.name)
        table = CellTable.of(cells, request, path.name)
        if cell := figures_beside(cells, table.area):
            stages.warnings.append(f"{path.name}: {table.area} was read, but the figures go on beyond it, at {cell}.")
        return replace(table.as_source(path.name), delimiter=file.delimiter)
    refuse_several_triangles(inspected, path.name)
    if line_with_figures:
        stages.warnings.append(
            f"{path.name}: line {line_with_figures} has figures, but stands above the header and was not read."
        )
    return file.as_source()


def _inspect(stages: Stages, path: Path, request: SourceRequest) -> tuple[TextFile, list[list[str]], int | None]:
    """Find a file's encoding, and the delimiter under which its first lines have the most convincing header.

    Returns the file, its first rows, and the first line above the header that looks like data.
    """
    encoding = choose_encoding(stages, path, request.section.encoding)
    with open_text(path, encoding) as text:
        lines = list(itertools.islice(text, _INSPECTED_LINES))
    if not any(line.strip() for line in lines):
        raise InputError(f"{path.name}: the file is empty.")
    if lines[0].lower().startswith("sep="):  # a hint for Excel, which must not be taken for the header
        lines[0] = "\n"
    candidates = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(cells, reader.line_num) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path.name}: this is not a table of text ({error}).") from None
        rows = [[cell.strip() for cell in cells] for cells, _ in numbered]
        header = find_header(rows[:HEADER_SEARCH_ROWS], request.expected_columns, request.section.header_rows)
        header_line = numbered[header.end - 1][1] if header.end else 0
        above = figures_above(rows, header)
        file = TextFile(path, encoding, delimiter, header.names, header_line, header_line != header.end)
        candidates.append((header, file, rows, None if above is None else numbered[above][1]))
    header, file, rows, line_with_figures = max(candidates, key=lambda candidate: candidate[0].score)
    return replace(file, padding=padding_of(lines, file.delimiter, rows, header)), rows, line_with_figures


def cells_of_text(stages: Stages, path: Path, section: TableSection, most_lines: int) -> pl.DataFrame:
    """The first lines of a file, as a spreadsheet would show them."""
    return _inspect(stages, path, SourceRequest(section, path.name, (), [path]))[0].all_cells(most_lines)
