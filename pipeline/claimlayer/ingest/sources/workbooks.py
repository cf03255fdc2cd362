"""Opens one table of each Excel or OpenDocument file."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import polars as pl

from claimlayer.errors import InputError, counted, listing, nearest
from claimlayer.ingest.sources.cell_ranges import (
    SEARCHED_ROWS,
    CellTable,
    OpenChoice,
    column_number,
    figures_beside,
    refuse_several_triangles,
    top_rows,
)
from claimlayer.ingest.sources.headers import HEADER_SEARCH_ROWS, figures_above
from claimlayer.ingest.sources.stacking import stack, stack_files
from claimlayer.ingest.sources.table import Source, SourceRequest, normalised_name
from claimlayer.ingest.stages import Stages, first_line

EVERY_SHEET = "*"  # which no sheet can be named

_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"')
# A formula's cell, and the value that was saved with it. Programs that do not calculate save none, or zero.
_FORMULA_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?')
_FEWEST_ZERO_FORMULAS = 3


class SheetCells(NamedTuple):
    """A sheet's cells as text, from A1."""

    name: str
    is_hidden: bool
    cells: pl.DataFrame


@dataclass(frozen=True)
class _Worksheet:
    """A sheet's cells as text, from A1, and the table among them."""

    name: str
    is_hidden: bool
    cells: pl.DataFrame
    table: CellTable


def open_workbooks(stages: Stages, request: SourceRequest) -> Source:
    """Open one sheet of each file, and stack them."""
    return stack_files([_open_workbook(stages, path, request) for path in request.paths], request)


def _open_workbook(stages: Stages, path: Path, request: SourceRequest) -> Source:
    sheets = _read_sheets(path, request)
    if request.section.sheet != EVERY_SHEET:
        return _open_sheet(stages, path, _best_sheet(stages, path, sheets), request)
    alike = _alike(sheets)
    if not alike:
        raise InputError(f"{path.name}: it holds no table.")
    if others := [sheet.name for sheet in sheets if sheet.name not in {chosen.name for chosen in alike}]:
        stages.warnings.append(
            f"{path.name}: sheets {listing(others)} are hidden or have other columns, and were not read."
        )
    parts = [_open_sheet(stages, path, sheet, request) for sheet in alike]
    return stack(parts, [path.name] * len(alike), [{"sheet": sheet.name} for sheet in alike], path.name)


def _alike(sheets: list[_Worksheet]) -> list[_Worksheet]:
    """The visible sheets with all of the study's columns that any has; or, with none named, the commonest header."""
    visible = [sheet for sheet in sheets if not sheet.is_hidden]
    most_names = max((sheet.table.header.score.expected_names for sheet in visible), default=0)
    if most_names:
        return [sheet for sheet in visible if sheet.table.header.score.expected_names == most_names]
    groups: dict[frozenset[str], list[_Worksheet]] = {}
    for sheet in visible:
        groups.setdefault(frozenset(map(normalised_name, filter(None, sheet.table.header.names))), []).append(sheet)
    return max(groups.values(), key=len, default=[])


def _open_sheet(stages: Stages, path: Path, sheet: _Worksheet, request: SourceRequest) -> Source:
    section, table, place = request.section, sheet.table, f"Sheet {sheet.name} of {path.name}"
    if section.cells or section.title:
        if cell := figures_beside(sheet.cells, table.area):
            stages.warnings.append(f"{place}: {table.area} was read, but the figures go on beyond it, at {cell}.")
    else:
        refuse_several_triangles(top_rows(sheet.cells, SEARCHED_ROWS), place)
    if (above := figures_above(top_rows(table.cells, HEADER_SEARCH_ROWS), table.header)) is not None:
        row = table.area.rows.start + above + 1
        stages.warnings.append(f"{place}: row {row} has figures, but stands above the header and was not read.")
    return table.as_source(
        path.name, f" of sheet {sheet.name}", lambda columns: _check_cells(stages, path, sheet, columns)
    )


def cells_of_sheets(path: Path, named: str | None = None) -> Iterator[SheetCells]:
    """Yield the sheet of that name, or else every sheet that is not empty."""
    import fastexcel

    try:
        workbook = fastexcel.read_excel(path)
        if named and named not in workbook.sheet_names:
            raise InputError(f"{path.name}: there is no sheet {named!r}. {nearest(named, workbook.sheet_names)}")
        for name in [named] if named else workbook.sheet_names:
            loaded = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            cells = loaded.to_polars()
            if cells.is_empty():
                continue
            n_before = loaded.selected_columns[0].absolute_index  # empty columns at the left are not loaded
            cells = cells.select(*(pl.lit(None, pl.String).alias(f"empty {at}") for at in range(n_before)), pl.all())
            yield SheetCells(name, loaded.visible != "visible", cells)
    except fastexcel.FastExcelError as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None


def _read_sheets(path: Path, request: SourceRequest) -> list[_Worksheet]:
    """Read the sheet that the study names, or else every sheet, and keep those that hold a table."""
    named = None if request.section.sheet == EVERY_SHEET else request.section.sheet
    sheets, refusals = [], []
    for name, is_hidden, cells in cells_of_sheets(path, named):
        try:
            table = CellTable.of(cells, request, f"Sheet {name} of {path.name}")
        except InputError as error:  # another sheet may have the title
            refusals.append(error)
            continue
        if table.header.score.filled_cells:
            sheets.append(_Worksheet(name, is_hidden, cells, table))
    if refusals and not sheets:
        raise refusals[0]
    return sheets


def _best_sheet(stages: Stages, path: Path, sheets: list[_Worksheet]) -> _Worksheet:
    """Choose the sheet with the most of the study's column names, a visible one before a hidden one.

    Any other tie is for the user to settle.
    """
    if not sheets:
        raise InputError(f"{path.name}: it holds no table.")
    most_names = max(sheet.table.header.score.expected_names for sheet in sheets)
    best = [sheet for sheet in sheets if sheet.table.header.score.expected_names == most_names]
    visible = [sheet for sheet in best if not sheet.is_hidden]
    if len(visible or best) > 1:
        by_size = sorted(visible or best, key=lambda sheet: -sheet.cells.height * sheet.cells.width)
        names = [f"{sheet.name} (hidden)" if sheet.is_hidden else sheet.name for sheet in best]
        options = {sheet.name: sheet.name for sheet in by_size}
        or_all = ""
        if len(alike := _alike(sheets)) > 1:
            options[EVERY_SHEET], or_all = (
                ", ".join(sheet.name for sheet in alike),
                f', or to "{EVERY_SHEET}" for them all',
            )
        raise OpenChoice(f"{path.name}: set sheet to one of {listing(names)}{or_all}.", "sheet", options)
    (chosen,) = visible or best
    if hidden := [sheet.name for sheet in best if sheet is not chosen]:
        stages.warnings.append(f"{path.name}: sheet {chosen.name} was read, and not the hidden {listing(hidden)}.")
    elif chosen.is_hidden and len(sheets) > 1:
        stages.warnings.append(f"{path.name}: the hidden sheet {chosen.name} was read, as it alone has the columns.")
    return chosen


def _check_cells(stages: Stages, path: Path, sheet: _Worksheet, columns: list[int]) -> None:
    """Report the loaded cells that hold an error, or a formula with no value. Both would pass for blanks."""
    xml = _sheet_xml(path, sheet.name)

    def is_loaded(letters: bytes, row: bytes) -> bool:
        return int(row) - 1 in sheet.table.area.rows and column_number(letters.decode()) in columns

    if b't="e"' in xml:  # far quicker than the pattern, and nearly always false
        errors = [(letters + row).decode() for letters, row in _ERROR_CELL.findall(xml) if is_loaded(letters, row)]
        if errors:
            stages.warnings.append(
                f"{path.name} has cells with errors such as #DIV/0! ({listing(errors)}), which read as blanks."
            )
    formulas = [cell for cell in (_FORMULA_CELL.findall(xml) if b"<f" in xml else []) if is_loaded(*cell[:2])]
    unsaved = [cell for cell in formulas if not cell[3] and b't="str"' not in cell[2]]
    if (
        len(formulas) >= _FEWEST_ZERO_FORMULAS
        and all(cell[3] == b"0" for cell in formulas)
        and _awaits_calculation(path)
    ):
        unsaved = formulas
    if unsaved:
        raise InputError(
            f"{path.name}: sheet {sheet.name} has {counted(len(unsaved), 'formula')} with no saved value (first: "
            f"{b''.join(unsaved[0][:2]).decode()}). Open the workbook in Excel and save it, which calculates them."
        )


def _awaits_calculation(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")


def _sheet_xml(path: Path, name: str) -> bytes:
    """The XML of a sheet of an .xlsx file, and nothing for any other format."""
    if not zipfile.is_zipfile(path):
        return b""
    with zipfile.ZipFile(path) as archive:
        try:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
            link_id = next(value for key, value in attributes.items() if key.endswith("}id"))
            target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
            return archive.read(posixpath.join("/xl", target).removeprefix("/"))
        except (KeyError, StopIteration, ElementTree.ParseError):
            return b""
