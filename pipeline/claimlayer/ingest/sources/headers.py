"""Finds the header among the first rows of a text file or a sheet: below any titles, and on one row or two."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from claimlayer.ingest.sources.table import normalised_name

Rows = Sequence[Sequence[str]]

HEADER_SEARCH_ROWS = 100  # more than any report's titles take
_LEAST_HEADER_WIDTH = 0.7  # of the widest row: a header may have a few blank cells, while a title has few filled
_FIGURE = re.compile(r"[-+(\s$€£]*\d[\d\s.,:/'T-]*\)?")  # a number or a date
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(?:\.0+)?(\D*)")
_LINK = re.compile(r"(?i)\D*(\d{1,3}) ?m? ?(?:[-:/\u2013\u2192>]+|to) ?\D*(\d{1,3})\D*")
_AGE_STEPS = (3, 6, 12)
_YEARS = range(1900, 2200)
_FEWEST_AGES = 3


class HeaderScore(NamedTuple):
    """How much a row looks like a header. Scores compare field by field, and the higher is the better."""

    expected_names: int
    filled_cells: int


class Header(NamedTuple):
    """The column names, the index of the header's first row, and that of the first row below it."""

    names: list[str]
    start: int
    end: int
    score: HeaderScore


def is_figure(cell: str) -> bool:
    """Say whether a cell holds a number or a date, and no words."""
    return _FIGURE.fullmatch(cell.strip()) is not None


def age_runs(row: Sequence[str]) -> list[range]:
    """Find the runs of cells that could head a triangle, such as 12, 24, 36, or Dev 1, Dev 2, Dev 3, or years."""
    parts = [_NUMBERED.fullmatch(cell.strip()) for cell in row]
    runs, start = [], 0
    while start < len(parts) - 1:
        stop = start + 1
        while stop < len(parts) and _count_up(parts[start : stop + 1]):
            stop += 1
        if stop - start >= _FEWEST_AGES:
            runs.append(range(start, stop))
            start = stop
        else:
            start += 1
    return runs


def link_runs(row: Sequence[str]) -> list[range]:
    """Find the runs of cells that head link ratios, such as 12-24, 24-36 or 1 to 2, 2 to 3."""
    links = [_LINK.fullmatch(cell.strip()) for cell in row]
    starts = [
        at
        for at, (one, other) in enumerate(pairwise(links))
        if one and other and {one[1], one[2]} & {other[1], other[2]}
    ]
    firsts = [at for at in starts if at - 1 not in starts]
    return [range(first, next(at for at in range(first, len(row)) if at not in starts) + 1) for first in firsts]


def _count_up(parts: Sequence[re.Match[str] | None]) -> bool:
    matches = [part for part in parts if part]
    if len(matches) < len(parts) or len({(match[1], match[3]) for match in matches}) > 1:
        return False
    first, steps = int(matches[0][2]), {int(later[2]) - int(earlier[2]) for earlier, later in pairwise(matches)}
    if steps == {1}:
        return first <= 1 or first in _YEARS
    return len(steps) == 1 and min(steps) in _AGE_STEPS and first <= 2 * min(steps)


def find_header(rows: Rows, expected_columns: Iterable[str], n_rows: int | None = None) -> Header:
    """Find the header: the row with the most expected names or, if none has one, the first that is nearly the widest.

    It is joined with the row above or below it if `n_rows` is 2, if that gives more of the expected names, or if the
    two plainly make one header. If `n_rows` is 0 there is none, and the columns are numbered.
    """
    expected = {normalised_name(name) for name in expected_columns}
    rows = [[cell.strip() for cell in row] for row in rows]
    widths = [sum(map(bool, row)) for row in rows]
    if not any(widths):
        return Header([], 0, 0, HeaderScore(0, 0))

    if n_rows == 0:
        return _without_header(rows)

    def n_expected(names: Sequence[str]) -> int:
        return len(expected & {normalised_name(name) for name in names})

    counts = [n_expected(row) for row in rows]
    if max(counts):
        index = max((index for index, count in enumerate(counts) if count == max(counts)), key=widths.__getitem__)
    else:
        index = next(index for index, width in enumerate(widths) if width >= _LEAST_HEADER_WIDTH * max(widths))
        # Figures without a run of ages are data, under a header that has gaps.
        if index and _is_data(rows[index]) and widths[index - 1] > 1 and not _is_data(rows[index - 1]):
            index -= 1
    names, start, end = rows[index], index, index + 1

    tops = [
        top for top in (index - 1, index) if n_rows != 1 and 0 <= top < len(rows) - 1 and widths[top] * widths[top + 1]
    ]
    pairs = [(top, joined) for top in tops for joined in _joined(rows[top], rows[top + 1])]
    pairs = [(top, joined) for top, joined in pairs if top < index or not _is_data(rows[top + 1])]
    better = [pair for pair in pairs if n_expected(pair[1]) > counts[index]]
    if not better and (n_rows == 2 or not counts[index]):
        better = [pair for pair in pairs if _is_one_header(rows[pair[0]], rows[pair[0] + 1])]
        better = better or (pairs[::-1] if n_rows == 2 else [])
    if better:
        start, names = max(better, key=lambda pair: n_expected(pair[1]))
        end = start + 2

    # A delimiter that splits the header and few of the rows below it is only a character in a name. One that leaves
    # other delimiters in the names has split them at their decimal commas.
    rows_below = [row for row in rows[end:] if row]
    splits_rows = sum(len(row) > 1 for row in rows_below) >= len(rows_below) / 2
    return Header(names, start, end, HeaderScore(n_expected(names), _n_whole(names) if splits_rows else 0))


def _n_whole(cells: Sequence[str]) -> int:
    return sum(bool(cell) and not re.search(r"\d[;\t|]|[;\t|]\d", cell) for cell in cells)


def _without_header(rows: Rows) -> Header:
    """The table starts at its first row of figures, below any title."""
    start = next((at for at, row in enumerate(rows) if sum(map(is_figure, row)) > 1), 0)
    in_use = sorted({column for row in rows[start:] for column, cell in enumerate(row) if cell})
    names = [""] * max(map(len, rows))
    for number, column in enumerate(in_use, start=1):
        names[column] = f"column {number}"
    return Header(names, start, start, HeaderScore(0, _n_whole(rows[start])))


def _is_data(row: Sequence[str]) -> bool:
    return any(map(is_figure, row)) and not age_runs(row)


def _is_one_header(top: Sequence[str], bottom: Sequence[str]) -> bool:
    """Say whether two rows need each other: the lower has repeats, or gaps under the upper, or both are all words."""
    if _is_data(top) or _is_data(bottom) or age_runs(top) or sum(map(bool, top)) < 2:
        return False
    cells = list(zip_longest(top, bottom, fillvalue=""))
    if any(re.fullmatch(r"[-=_+ ]{2,}", cell) for cell in bottom):  # a rule under the header
        return False
    lower_names = [name for name in bottom if name]
    has_repeats = len(set(lower_names)) < len(lower_names)
    fills_gaps = any(upper and not lower for upper, lower in cells)
    return len(lower_names) > 1 and (has_repeats or fills_gaps or all(upper for upper, lower in cells if lower))


def _joined(top: Sequence[str], bottom: Sequence[str]) -> list[list[str]]:
    """The ways to read two rows as one, the likelier first: by the lower names alone, or each after the one above it.

    A merged cell has its text in its first column, so the upper names carry on to the right; in the last way they do
    not.
    """
    lower_only, both, group = [], [], ""
    cells = list(zip_longest(top, bottom, fillvalue=""))
    for upper, lower in cells:
        group = upper if upper or not lower else group
        lower_only.append(lower or upper)
        both.append(f"{group} {lower}".strip())
        group = group if lower else ""
    repeats = Counter(lower_only)
    lower_only = [whole if repeats[name] > 1 else name for name, whole in zip(lower_only, both, strict=True)]
    is_wrapped = all(upper for upper, lower in cells if lower)
    unmerged = [f"{upper} {lower}".strip() for upper, lower in cells]
    return [both, lower_only] if is_wrapped else [lower_only, both, unmerged]


def figures_above(rows: Rows, header: Header) -> int | None:
    """The index of the first row above the header that looks like a row of its table, if any does."""
    width = sum(map(bool, header.names))
    for index, row in enumerate(rows[: header.start]):
        if sum(map(is_figure, row)) >= max(2, width / 2) and not age_runs(row):
            return index
    return None
