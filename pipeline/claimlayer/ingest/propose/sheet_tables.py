"""Finds the tables among a sheet's cells, each with its title.

A working sheet has a triangle's link ratios below it, its ultimates beside it and a listing further off. So a table
that is headed by ages is offered twice: with all that touches it, and cut down to its origins and ages. Any other is a
block of cells with blank rows and columns all round.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from claimlayer.ingest.parsing.data_rows import FORM_CODE, PRIOR_LABEL
from claimlayer.ingest.sources.cell_ranges import Area, table_under, title_above
from claimlayer.ingest.sources.headers import Rows, age_runs, is_figure, link_runs

_LABEL_COLUMNS = 4  # to the left of the first age, among which the origins are looked for
_ROWS_TO_BODY = 3  # under a header or a row of figures, within which the next such row comes
_ORIGIN_STEPS = (1, 3, 7, 89, 91, 97)  # codes such as 20194, 201904 and 201912 jump at the end of a year
_FEWEST_ROWS = 2  # of figures
_NUMBER = re.compile(r"[-+(\s$€£]*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?[)%\s€]*")
_WHOLE = re.compile(r"(\d{1,6})(\.0+)?")


@dataclass(frozen=True)
class SheetTable:
    """`areas` are the ways to take it, the widest first. `title` is its lines, from the nearest."""

    areas: tuple[Area, ...]
    title: tuple[str, ...]
    has_ages: bool


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def tables_in(rows: Rows) -> list[SheetTable]:
    """`rows` are all equally long."""
    tables: list[SheetTable] = []
    for header, row in enumerate(rows):
        runs = age_runs(row)
        # Runs with nothing between them, such as paid_12 to paid_72 and incurred_12 on, share their origins.
        firsts = [run for run in runs if run.start not in [other.stop for other in runs]]
        for run in firsts:
            is_inside = any(header in table.areas[-1].rows and run.start in table.areas[-1].columns for table in tables)
            # Of two such rows, as where columns are numbered above their years, the lower is the header.
            is_above_header = (
                header + 1 < len(rows) and run in age_runs(rows[header + 1]) and _is_year(rows[header + 1][run.start])
            )
            if not is_inside and not is_above_header and (tight := _origins_and_ages(rows, header, run)):
                loose = table_under(rows, header, run.start)
                is_alone = len([other for other in firsts if other.start in loose.columns]) == 1
                is_wider = tight.columns.start in loose.columns and tight.rows[-1] in loose.rows
                areas = (loose, tight) if is_alone and is_wider and loose != tight else (tight,)
                tables.append(SheetTable(areas, title_above(rows, tight), has_ages=True))
    with_ages = [table.areas[-1] for table in tables]
    for block in _joined(rows, list(_blocks(rows, Area(range(len(rows)), range(len(rows[0]) if rows else 0))))):
        area = _below_titles(rows, block)
        if area and not any(_overlap(area, other) for other in with_ages):
            title = title_above(rows, area)
            names = _cells(rows, area.rows.start, area.columns)
            has_links = any(not names[run.start].startswith("0") for run in link_runs(names))  # 0-12 is an increment
            tables.append(SheetTable((area,), (*title, "Link ratios") if has_links else title, has_ages=False))
    return tables


def _cells(rows: Rows, row: int, columns: range) -> Sequence[str]:
    return rows[row][columns.start : columns.stop]


def _overlap(one: Area, other: Area) -> bool:
    return all(
        max(ours.start, theirs.start) < min(ours.stop, theirs.stop)
        for ours, theirs in ((one.rows, other.rows), (one.columns, other.columns))
    )


def _origins_and_ages(rows: Rows, header: int, run: range) -> Area | None:
    """The table under a run of ages, from its column of origins to its last age, and down to its last origin."""
    below = _rows_of_figures(rows, header, run)
    if len(below) < _FEWEST_ROWS:
        return None
    left, n_origins = run.start, 1
    for column in range(run.start - 1, max(run.start - _LABEL_COLUMNS, 0) - 1, -1):
        # Rows with no label, such as link ratios between the origins, are left for the reading to refuse.
        labelled = [place for place, row in enumerate(below) if rows[row][column]]
        count = _n_origins([rows[below[place]][column] for place in labelled])
        if count >= _FEWEST_ROWS and labelled[count - 1] >= n_origins:
            left, n_origins = column, labelled[count - 1] + 1

    def width(row: int) -> int:
        """Up to a row's last figure, from the column after the origins."""
        return max((at for at in range(left + 1, run.stop) if is_number(rows[row][at])), default=left) - left

    # A row that takes the triangle's next step is one of its origins, even if its label is at fault or it has none.
    body = below[:n_origins]
    for row in below[n_origins:]:
        is_next_step = width(row) < width(body[-1]) and (left == run.start or width(body[-1]) < width(body[0]))
        if not is_next_step and (left < run.start or row > body[-1] + 1):
            break
        body.append(row)

    def n_figures(column: int) -> int:
        return sum(is_number(rows[row][column]) for row in body)

    # An age with an odd header, such as "N" or "10 and later", still takes its place in the triangle's steps.
    right = run.stop
    while right < len(rows[header]) and rows[header][right] and 0 < n_figures(right) < n_figures(right - 1):
        right += 1
    if left == run.start > 0 and rows[header][left - 1] and n_figures(left - 1) >= n_figures(left):
        left -= 1
    return Area(range(header, body[-1] + 1), range(left, right)) if len(body) >= _FEWEST_ROWS else None


def _rows_of_figures(rows: Rows, header: int, run: range) -> list[int]:
    """The rows under a header that have figures, over any short gaps, as far as the next header."""
    found: list[int] = []
    first = max(run.start - 1, 0)  # which may be an age with an odd header
    for row in range(header + 1, len(rows)):
        if row > (found[-1] if found else header) + _ROWS_TO_BODY or (found and _is_header(rows[row], run)):
            break
        if any(map(is_number, rows[row][first : run.stop])) and not _is_header(rows[row], run):
            found.append(row)
    return found


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(19|20)\d\d(\.0)?", cell) is not None


def _is_header(row: Sequence[str], run: range) -> bool:
    return any(len(set(other) & set(run)) > len(run) / 2 for other in (*age_runs(row), *link_runs(row)))


def _n_origins(labels: Sequence[str]) -> int:
    """How many of a column's first cells could be a triangle's origins, each after the one before or each before it."""
    if labels and re.fullmatch(FORM_CODE, labels[0]):
        return 0
    n_prior = int(bool(labels and re.search(PRIOR_LABEL, labels[0])))
    labels, count = labels[n_prior:], 0
    wholes = [int(match[1]) if (match := _WHOLE.fullmatch(label)) else None for label in labels]
    if wholes and wholes[0] is not None:
        steps = [None if later is None or earlier is None else later - earlier for earlier, later in pairwise(wholes)]
        for step in steps:
            if not step or abs(step) not in _ORIGIN_STEPS or step * (steps[0] or 0) < 0:
                break
            count += 1
        return n_prior + count + 1
    shapes = [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label)) for label in labels]
    while count < len(labels) and "0" in shapes[count] == shapes[0] and labels[count] not in labels[:count]:
        if is_number(labels[count]) and labels[count].count(".") != 2:  # an amount, and no date such as 31.12.2019
            break
        count += 1
    return n_prior + count


def _blocks(rows: Rows, area: Area) -> Iterator[Area]:
    """Cut an area at its blank rows and columns, and each part again, until none has any."""
    by_row = _stretches(area.rows, [any(_cells(rows, row, area.columns)) for row in area.rows])
    by_column = _stretches(area.columns, [any(rows[row][column] for row in area.rows) for column in area.columns])
    if by_row == [area.rows] and by_column == [area.columns]:
        yield area
    elif by_column != [area.columns]:
        for columns in by_column:
            yield from _blocks(rows, Area(area.rows, columns))
    else:
        for part in by_row:
            yield from _blocks(rows, Area(part, area.columns))


def _stretches(places: range, is_filled: Sequence[bool]) -> list[range]:
    groups = groupby(places, key=lambda place: is_filled[place - places.start])
    return [range(filled[0], filled[-1] + 1) for filled in (list(group) for is_used, group in groups if is_used)]


def _joined(rows: Rows, blocks: list[Area]) -> list[Area]:
    """A block that begins with figures goes on with the table above it, unless that has ended in a triangle's point."""
    joined: list[Area] = []
    for block in sorted(blocks, key=lambda block: (block.rows.start, block.columns.start)):
        above = [other for other in joined if _overlap(Area(block.rows, other.columns), block)]
        first_row = _cells(rows, block.rows.start, block.columns)
        if above and any(map(is_figure, first_row)) and not age_runs(first_row) and not link_runs(first_row):
            table = above[-1]
            n_last = sum(map(bool, _cells(rows, table.rows[-1], table.columns)))
            if n_last > 2 and sum(map(bool, first_row)) <= n_last + 1:
                columns = range(
                    min(table.columns.start, block.columns.start), max(table.columns.stop, block.columns.stop)
                )
                joined[joined.index(table)] = Area(range(table.rows.start, block.rows.stop), columns)
                continue
        joined.append(block)
    return joined


def _below_titles(rows: Rows, block: Area) -> Area | None:
    """A block from its first row that is too wide for a title, if there are figures enough for a table."""
    widths = [sum(map(bool, _cells(rows, row, block.columns))) for row in block.rows]
    start = next(row for row, width in zip(block.rows, widths, strict=True) if width > min(2, max(widths) - 1))
    area = Area(range(start, block.rows.stop), block.columns)
    n_with_figures = sum(any(map(is_figure, _cells(rows, row, block.columns))) for row in area.rows)
    return area if n_with_figures > _FEWEST_ROWS and len(area.columns) > 2 else None
