"""Splits a text file whose columns are lined up for the eye, with runs of tabs or spaces."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from claimlayer.ingest.sources.headers import Header, Rows, is_figure

_PADDINGS = (r"\s*\t\s*", r"\s*\t\s*|\s{2,}", r"\s+")  # each is tried only if the one before does not serve


def padding_of(lines: Sequence[str], delimiter: str, rows: Rows, header: Header) -> str | None:
    """The pattern that splits the lines, if the best delimiter does not. `rows` and `header` are by that delimiter."""
    if delimiter == "," and _have_only_thousands_commas(lines):
        return _PADDINGS[1]
    named = [place for place, name in enumerate(header.names) if name]
    body = [row for row in rows[header.end :] if any(row)]
    if len(named) > 1 and header.score.filled_cells:
        # Padding leaves figures under a gap in the header, and as many cells in every row as there are names.
        gaps = [place for place in range(named[0], max(map(len, body), default=0)) if place not in named]
        is_shifted = any(row[place] for row in body for place in gaps if place < len(row))
        widths = [sum(map(bool, row)) for row in body]
        is_level = set(widths) == {len(named)} or (widths == sorted(widths)[::-1] and widths[:1] == [len(named)])
        return _PADDINGS[0] if delimiter == "\t" and is_shifted and is_level else None
    for padding in _PADDINGS[1:]:
        widths = [len(row) for row in split_lines(lines, padding) if sum(map(is_figure, row)) > 1]
        if len(widths) > 1 and (Counter(widths).most_common(1)[0][1] > len(widths) / 2 or len(set(widths)) > 2):
            return padding
    return None


def _have_only_thousands_commas(lines: Sequence[str]) -> bool:
    """Say whether most lines are several cells with wide gaps between them, and commas only within figures."""
    rows = [row for row in split_lines(lines, _PADDINGS[1]) if row]
    n_lined_up = sum(len(row) > 2 and not any(re.search(r",(?!\d{3}\b)", cell) for cell in row) for row in rows)
    return n_lined_up > len(rows) / 2


def split_lines(lines: Sequence[str], padding: str) -> list[list[str]]:
    """Each line's cells. A header with fewer cells than its rows has a blank corner, and one with more a long one."""
    rows = [[cell.strip('"') for cell in re.split(padding, line.strip())] if line.strip() else [] for line in lines]
    first = next((at for at, row in enumerate(rows) if len(row) > 2), None)
    if first is None or first + 1 == len(rows) or not (width := len(rows[first + 1])):
        return rows
    n_more = len(rows[first]) - width
    if n_more == -1:
        rows[first] = ["", *rows[first]]
    elif n_more > 0 and not any(map(is_figure, rows[first][: n_more + 1])):
        rows[first] = [" ".join(rows[first][: n_more + 1]), *rows[first][n_more + 1 :]]
    return rows
