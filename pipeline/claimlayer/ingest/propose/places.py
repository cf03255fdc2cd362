"""Lists where in a source its table of losses might be: in which file, on which sheet, and in which cells."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.errors import InputError
from claimlayer.ingest.propose.sheet_tables import SheetTable, tables_in
from claimlayer.ingest.propose.titles import Holds, holds_by
from claimlayer.ingest.sources import opening
from claimlayer.ingest.sources.cell_ranges import SEARCHED_ROWS, Area, range_named, title_above, top_rows
from claimlayer.ingest.sources.headers import Rows, is_figure
from claimlayer.ingest.sources.text_files import cells_of_text
from claimlayer.ingest.sources.workbooks import EVERY_SHEET, cells_of_sheets
from claimlayer.ingest.stages import open_stages
from claimlayer.study.addresses import is_address
from claimlayer.study.table_sections import TableSection

SOURCE, SHEET, CELLS = PLACE_KEYS = "losses.source", "losses.sheet", "losses.cells"

_MOST_FILES = 12  # in a folder, for each to be tried as a table of its own
_HEADING_ROWS = 3  # at the top of a sheet
_DUCKDB_BYTES = 200_000_000  # of which finding a file's delimiter uses none


@dataclass(frozen=True)
class Place:
    """One table.

    ways: the settings by which it may be taken, the simplest first.
    titles: its own lines from the nearest, and then its sheet's name, its sheet's heading and its file's name.
    has_ages: it is headed by ages or years.
    parts: the tables that it is made of, which are tried if it cannot be read as one.
    """

    ways: tuple[Mapping[str, Any], ...]
    titles: tuple[tuple[str, ...], ...] = ((),)
    has_ages: bool = False
    is_hidden: bool = False
    parts: tuple[Place, ...] = ()

    @cached_property
    def holds(self) -> Holds:
        return holds_by(*self.titles)

    @property
    def title(self) -> str:
        """Its own words, from the top."""
        return ", ".join(self.titles[0][::-1])


def places_in(given: Mapping[str, Any]) -> list[Place]:
    """Every table that fits the settings which are given. A source that has no cells is one table."""
    source = given[SOURCE]
    if not isinstance(source, str) or is_address(source):
        return [Place((given,))]
    path = Path(source)
    whole = Place((given,), ((), (path.stem,)))
    if not path.is_file():
        parts = list(_in_folder(given))
        are_of_one_measure = len({part.holds for part in parts} - {Holds.WORKINGS}) <= 1
        return [Place(whole.ways, whole.titles, parts=tuple(parts))] if are_of_one_measure else parts
    try:
        reader = opening.reader_of_file(path)
        if reader is opening.WORKBOOK and given.get(SHEET) != EVERY_SHEET:
            return _in_workbook(path, given) or [whole]
        if reader is opening.TEXT:
            with open_stages(_DUCKDB_BYTES) as stages:
                cells = cells_of_text(stages, path, TableSection(source=source), SEARCHED_ROWS + 1)
            return _in_cells(cells, given, ((path.stem,),), is_hidden=False)
    except (InputError, OSError, EOFError):
        pass  # the reading will meet it again, and say what it is
    return [whole]


def _in_folder(given: Mapping[str, Any]) -> Iterator[Place]:
    try:
        files, _ = opening.files_in(given[SOURCE])
    except (InputError, OSError):
        return
    for file in files if len(files) <= _MOST_FILES else ():
        yield from places_in({**given, SOURCE: file.as_posix()})


def _in_workbook(path: Path, given: Mapping[str, Any]) -> list[Place]:
    sheets, places = list(cells_of_sheets(path, given.get(SHEET))), []
    for name, is_hidden, cells in sheets:
        settings = {**given, SHEET: name} if len(sheets) > 1 else given
        places += _in_cells(cells, settings, ((name,), (path.stem,)), is_hidden=is_hidden)
    return places


def _in_cells(
    cells: pl.DataFrame, given: Mapping[str, Any], names: tuple[tuple[str, ...], ...], *, is_hidden: bool
) -> list[Place]:
    """A sheet that has one table needs no `cells`, so that the study still reads it when it has grown."""
    rows = top_rows(cells, SEARCHED_ROWS)
    titles = (*names[:-1], _heading(rows), names[-1])
    if CELLS in given:
        area = range_named(given[CELLS], Area(range(cells.height), range(cells.width)), "")
        title = title_above(rows, area) if area.rows.start < len(rows) else ()
        return [Place((given,), (title, *titles), is_hidden=is_hidden)]

    def place_of(table: SheetTable, *first_ways: Mapping[str, Any]) -> Place:
        ways = [{**given, CELLS: _spelled(area)} for area in table.areas]
        # What heads a sheet of several tables is the title of the first alone, unless it is the whole sheet's.
        wider = titles if len(tables) == 1 or not any(set(titles[-2]) & set(other.title) for other in tables) else names
        return Place((*first_ways, *ways), (table.title, *wider), table.has_ages, is_hidden)

    tables = tables_in(rows)
    with_ages = [table for table in tables if table.has_ages]
    if len(with_ages) == 1:
        return [place_of(table, given) if table.has_ages else place_of(table) for table in tables]
    if with_ages:
        return [place_of(table) for table in tables]
    own_title = tables[0].title if len(tables) == 1 else ()
    return [Place((given,), (own_title, *titles), is_hidden=is_hidden, parts=tuple(map(place_of, tables)))]


def _heading(rows: Rows) -> tuple[str, ...]:
    """The lines at the top of a sheet that stand alone in their rows."""
    lines = [[cell for cell in row if cell] for row in rows[:_HEADING_ROWS]]
    return tuple(line[0] for line in lines if len(line) == 1 and not is_figure(line[0]))


def _spelled(area: Area) -> str:
    """An area that reaches as far as was searched runs on to the sheet's end."""
    return re.sub(r"\d+$", "", str(area)) if area.rows.stop >= SEARCHED_ROWS else str(area)
