"""Opens workbooks."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from claimlayer.errors import InputError, listing, nearest
from claimlayer.ingest.sources.stacking import stack_files
from claimlayer.ingest.sources.table import (
    HEADER_SEARCH_ROWS,
    DescribeRow,
    Source,
    SourceRequest,
    find_header,
    number_rows,
)
from claimlayer.ingest.stages import Stages, first_line


@dataclass(frozen=True)
class _Worksheet:
    """A sheet's cells as text, the index of its header among them, and how many expected names that header has."""

    name: str
    cells: pl.DataFrame
    header: int
    n_expected_names: int


def open_workbooks(stages: Stages, request: SourceRequest) -> Source:
    """Open one sheet of each Excel or OpenDocument file."""
    return stack_files([_open_workbook(stages, path, request) for path in request.paths], request)


def _open_workbook(stages: Stages, path: Path, request: SourceRequest) -> Source:
    sheet = _best_sheet(path, _read_sheets(path, request))
    if errors := _error_cells(path):
        stages.warnings.append(
            f"{path.name} has cells with errors such as #DIV/0! ({listing(errors)}), which read as blanks."
        )
    first_data_row = sheet.header + 2  # as the spreadsheet numbers it: from 1, and one below the header

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        columns = [pl.nth(position).cast(pl.String).alias(f"c{position}") for position in positions]
        stages.load(f"{relation}_rows", sheet.cells[sheet.header + 1 :].select(columns))
        number_rows(stages, relation)
        return lambda row_id: f"row {first_data_row + row_id} of sheet {sheet.name}"

    names = [(cell or "").strip() for cell in sheet.cells.row(sheet.header)]
    return Source(path.name, names, load, typed_by_hand=True)


def _read_sheets(path: Path, request: SourceRequest) -> list[_Worksheet]:
    """Read the sheet that the study names, or else every sheet, and keep those that hold a table."""
    import fastexcel

    named, sheets = request.section.sheet, []
    try:
        workbook = fastexcel.read_excel(path)
        if named and named not in workbook.sheet_names:
            raise InputError(f"{path.name}: there is no sheet {named!r}. {nearest(named, workbook.sheet_names)}")
        names = [named] if named else workbook.sheet_names
        for name in names:
            cells = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            top_rows = [[cell or "" for cell in row] for row in cells.head(HEADER_SEARCH_ROWS).rows()]
            header, score = find_header(top_rows, request.expected_columns)
            if score.filled_cells:
                sheets.append(_Worksheet(name, cells, header, score.expected_names))
    except fastexcel.FastExcelError as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None
    return sheets


def _best_sheet(path: Path, sheets: Sequence[_Worksheet]) -> _Worksheet:
    """Choose the sheet with the most of the study's column names. A tie is for the user to settle."""
    if not sheets:
        raise InputError(f"{path.name}: it holds no table.")
    most_names = max(sheet.n_expected_names for sheet in sheets)
    best = [sheet for sheet in sheets if sheet.n_expected_names == most_names]
    if len(best) > 1:
        raise InputError(f"{path.name}: set sheet to one of {listing([sheet.name for sheet in best])}.")
    return best[0]


def _error_cells(path: Path) -> list[str]:
    """List the cells, such as B7, that hold an error. fastexcel reads them as blanks, so the XML is searched."""
    if not zipfile.is_zipfile(path):
        return []
    cells: list[bytes] = []
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                xml = archive.read(name)
                if b't="e"' in xml:  # far quicker than the pattern, and nearly always false
                    cells += re.findall(rb'<c r="(\w+)"[^>]* t="e"', xml)
    return [cell.decode() for cell in cells]
