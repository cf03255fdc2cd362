"""Picks one table out of a sheet's cells, by its range or its title, and notices when a sheet holds several.

A text file whose study gives a range or a title is read whole, and treated as a sheet too. Rows and columns count from
0 here, and from 1 and A in what the user sees.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from claimlayer.errors import InputError, listing, nearest
from claimlayer.ingest.sources.headers import (
    HEADER_SEARCH_ROWS,
    Header,
    Rows,
    age_runs,
    find_header,
    is_figure,
    link_runs,
)
from claimlayer.ingest.sources.table import DAMAGE, DescribeRow, Source, SourceRequest, normalised_name, number_rows
from claimlayer.ingest.stages import Stages

SEARCHED_ROWS = 2_000  # for further tables and for titles; a longer sheet is one long table
_RANGE = re.compile(r"(?i)\s*\$?([a-z]{1,3})\$?(\d*)\s*:\s*\$?([a-z]{1,3})\$?(\d*)\s*")
_TITLE_ROWS = 3  # under a title that the study names, in which the header is looked for
_TITLE_SEARCH_ROWS, _TITLE_COLUMNS = 6, 2  # above a table and to its left, in which its title is looked for


class OpenChoice(InputError):
    """A source holds several tables. `options` gives each value that the study's `key` could take, with its title."""

    def __init__(self, message: str, key: str = "", options: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.key = key
        self.options = options or {}


@dataclass(frozen=True)
class Area:
    """A rectangle of cells."""

    rows: range
    columns: range

    def __str__(self) -> str:
        first, last = (f"{column_letters(self.columns[end])}{self.rows[end] + 1}" for end in (0, -1))
        return f"{first}:{last}"

    def of(self, cells: pl.DataFrame) -> pl.DataFrame:
        return cells[self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]


def column_letters(column: int) -> str:
    """Name a column as a spreadsheet does: 0 is A, and 26 is AA."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def column_number(letters: str) -> int:
    """The reverse of `column_letters`."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def top_rows(cells: pl.DataFrame, count: int) -> list[list[str]]:
    return [[(cell or "").strip() for cell in row] for row in cells.head(count).rows()]


@dataclass(frozen=True)
class CellTable:
    """The table that a study means, among some cells. `cells` holds its area, turned over if the study says so."""

    area: Area
    cells: pl.DataFrame
    header: Header
    is_transposed: bool

    @classmethod
    def of(cls, all_cells: pl.DataFrame, request: SourceRequest, label: str) -> CellTable:
        section = request.section
        area = Area(range(all_cells.height), range(all_cells.width))
        if section.cells:
            area = range_named(section.cells, area, label)
        elif section.title:
            area = _table_titled(top_rows(all_cells, SEARCHED_ROWS), section.title, all_cells.height, label)
        cells = area.of(all_cells)
        if section.transposed:
            above = find_header(top_rows(cells, HEADER_SEARCH_ROWS), (), 1).start
            area = Area(area.rows[above:], area.columns)
            cells = cells[above:].transpose()
        header = find_header(top_rows(cells, HEADER_SEARCH_ROWS), request.expected_columns, section.header_rows)
        return cls(area, cells, header, section.transposed)

    def as_source(self, label: str, of_sheet: str = "", on_load: Callable[[list[int]], None] | None = None) -> Source:
        """`of_sheet` ends a row's description. `on_load` is told the sheet's columns that are loaded."""

        def describe_row(row_id: int) -> str:
            if self.is_transposed:
                return f"column {column_letters(self.area.columns.start + self.header.end + row_id)}{of_sheet}"
            return f"row {self.area.rows.start + self.header.end + row_id + 1}{of_sheet}"

        def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
            columns = [pl.nth(position).cast(pl.String).alias(f"c{position}") for position in positions]
            rows = self.cells[self.header.end :].select(columns).with_columns(pl.lit(None, pl.String).alias(DAMAGE))
            stages.load(f"{relation}_rows", rows)
            number_rows(stages, relation)
            if on_load:
                on_load(list(self.area.columns) if self.is_transposed else [self.area.columns[at] for at in positions])
            return describe_row

        return Source(label, self.header.names, load, typed_by_hand=True)


def figures_beside(all_cells: pl.DataFrame, area: Area) -> str | None:
    """Name the first cell with a figure that touches an area from below or from the right, as if the table went on."""
    below = Area(range(area.rows.stop, area.rows.stop + 1), area.columns)
    right = Area(area.rows[:SEARCHED_ROWS], range(area.columns.stop, area.columns.stop + 1))
    for edge in (below, right):
        if edge.rows.start < all_cells.height and edge.columns.start < all_cells.width:
            for row, cells in zip(edge.rows, top_rows(edge.of(all_cells), SEARCHED_ROWS), strict=False):
                if columns := [column for column, cell in zip(edge.columns, cells, strict=False) if is_figure(cell)]:
                    return f"{column_letters(columns[0])}{row + 1}"
    return None


def range_named(text: str, whole: Area, label: str) -> Area:
    """Read a range such as A3:K14. Without row numbers, as in A:K or A3:K, it runs to the sheet's edge."""
    match = _RANGE.fullmatch(text)
    if not match:
        raise InputError(f'{label}: cells = "{text}" is not a range such as "A3:K14".')
    rows = whole.rows[max(int(match[2] or 1) - 1, 0) : int(match[4]) if match[4] else None]
    columns = whole.columns[column_number(match[1]) : column_number(match[3]) + 1]
    if not rows or not columns:
        raise InputError(
            f"{label}: the range {text} holds nothing. The cells in use are {whole if whole.rows else 'none'}."
        )
    return Area(rows, columns)


def _table_titled(rows: Rows, title: str, n_rows: int, label: str) -> Area:
    wanted = normalised_name(title)
    places = [
        (at, column)
        for at, row in enumerate(rows)
        for column, cell in enumerate(row)
        if normalised_name(cell) == wanted
    ]
    if len(places) != 1:
        titles = [line for area in triangles_in(rows) for line in title_above(rows, area)]
        problem = f"{len(places)} cells hold" if places else "no cell holds"
        raise InputError(
            f"{label}: {problem} the title {title!r}. {nearest(title, titles) if titles else ''} Or set cells."
        )
    row, column = places[0]
    # The title may stand in the corner of the header itself.
    first = row if any(run.start - column in (1, 2) for run in age_runs(rows[row])) else row + 1
    for header in range(first, min(row + 1 + _TITLE_ROWS, len(rows))):
        if sum(map(bool, rows[header][column : column + 4])) > 1:
            area = table_under(rows, header, column if rows[header][column] else column + 1)
            goes_on = area.rows.stop == SEARCHED_ROWS
            return Area(range(header, n_rows), area.columns) if goes_on else area
    raise InputError(f"{label}: there is no table under the title {title!r}. Set cells to its range.")


def table_under(rows: Rows, header: int, column: int) -> Area:
    """The table whose header has a cell in this row and column. It ends at a blank column, or the next table."""

    def is_in_use(place: int) -> bool:
        return any(place < len(row) and row[place] for row in rows[header : header + 3])

    left = right = column
    while left > 0 and is_in_use(left - 1):
        left -= 1
    while is_in_use(right + 1):
        right += 1
    last, follows_gap = header, False
    for index in range(header + 1, len(rows)):
        row = rows[index][left : right + 1]
        n_filled, has_figures = sum(map(bool, row)), any(map(is_figure, row))
        starts_another = (follows_gap and (age_runs(row) or not has_figures)) or row[1:] == rows[header][
            left + 1 : right + 1
        ]
        if n_filled > 1 and (starts_another or link_runs(row)) and last > header:
            break
        follows_gap = n_filled == 0 or (n_filled == 1 and not has_figures)
        if not follows_gap:
            last = index
    return Area(range(header, last + 1), range(left, right + 1))


def title_above(rows: Rows, area: Area) -> tuple[str, ...]:
    """The words in a table's corner and above it, from the nearest, as far as the table before."""

    def cells(row: int, left: int) -> Sequence[str]:
        return rows[row][left : area.columns.stop]

    left, first_rows = area.columns.start, area.rows[:_TITLE_ROWS]
    for _ in range(_TITLE_COLUMNS):  # a title may begin further left, unless another table stands there
        if left and not any(is_figure(cell) for row in first_rows for cell in cells(row, left - 1)[:1]):
            left -= 1
    lines = [cell for row in first_rows for cell in cells(row, left)[: area.columns.start - left]]
    header = cells(area.rows.start, area.columns.start)
    if header and age_runs(header):
        lines.append(header[0])
    for row in reversed(range(max(area.rows.start - _TITLE_SEARCH_ROWS, 0), area.rows.start)):
        is_of_header = row == area.rows.start - 1 and age_runs(cells(row, area.columns.start))
        if sum(map(is_figure, cells(row, area.columns.start))) > 1 and not is_of_header:
            break
        lines += cells(row, left)
    return tuple(line for line in lines if line and not is_figure(line))


def triangles_in(rows: Rows) -> dict[Area, str]:
    """Find each table that is headed by ages or years, with the words above it or in its corner."""
    found: dict[Area, str] = {}
    for index, row in enumerate(rows):
        for run in age_runs(row) or link_runs(row):
            if any(index in area.rows and run.start in area.columns for area in found):
                continue
            area = table_under(rows, index, run.start)
            if len(area.rows) > 2:
                found[area] = ", ".join(title_above(rows, area)[::-1]) or ("" if age_runs(row) else "Link ratios")
    return found


def refuse_several_triangles(rows: Rows, label: str) -> None:
    """Refuse a sheet with triangles of the same origins, such as paid and incurred, of which the study names none."""
    triangles, labels_seen = triangles_in(rows), set[tuple[str, ...]]()
    for area in triangles:
        header, *body = (rows[index][area.columns.start : area.columns.stop] for index in area.rows)
        first_age = (age_runs(header) or link_runs(header))[0].start
        labels = {tuple(row[:first_age]) for row in body if any(map(is_figure, row[:first_age]))}
        if len(labels & labels_seen) > 1:
            options = {str(other): title for other, title in triangles.items()}
            named = [f"{cells} ({title})" if title else cells for cells, title in options.items()]
            raise OpenChoice(
                f"{label} holds {len(options)} tables: {listing(named, most=12)}. Choose one with title, or with "
                f'cells, such as cells = "{next(iter(options))}".',
                "cells",
                options,
            )
        labels_seen |= labels
