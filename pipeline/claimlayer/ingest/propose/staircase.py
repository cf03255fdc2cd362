"""Finds the columns that make a triangle's shape: each has figures in fewer rows than the one before it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise

from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.sheet_tables import is_number
from claimlayer.ingest.sources.cell_ranges import SEARCHED_ROWS
from claimlayer.ingest.sources.table import Source, load_table
from claimlayer.ingest.stages import Stages

_FEWEST_STEPS = 3  # heights; two columns of unequal length are no triangle
_MOST_STRAYS = 0.1  # of a column's figures, in rows where the column before has none


def staircase(stages: Stages, source: Source, headers: Sequence[str]) -> list[str]:
    """The longest run of such columns, in a sheet or a text file. Zeros and dashes may stand for the future."""
    if not source.typed_by_hand or len(headers) < _FEWEST_STEPS:
        return []
    table = load_table(stages, source, "by_shape", headers)
    columns = ", ".join(f"trim({table.column(name)})" for name in headers)
    rows = stages.run(f"select {columns} from by_shape order by row_id limit {SEARCHED_ROWS}")
    if not 0 < len(rows) < SEARCHED_ROWS:
        return []
    runs: list[list[tuple[str, set[int]]]] = [[]]
    for name, cells in zip(headers, zip(*rows, strict=True), strict=True):
        filled = _rows_with_amounts(name, [cell or "" for cell in cells])
        before = runs[-1][-1][1] if runs[-1] else filled
        if not filled or len(filled) > len(before) or len(filled - before) > _MOST_STRAYS * len(filled):
            runs.append([])
        if filled:
            runs[-1].append((name, filled))
    return max(map(_steps, runs), key=len)


def _rows_with_amounts(name: str, cells: Sequence[str]) -> set[int]:
    """Empty for a column that holds words, dates, origins or premium."""
    numbers = {row: cell for row, cell in enumerate(cells) if is_number(cell)}
    n_others = sum(bool(re.search(r"\w", cell)) and cell.upper() not in ("NA", "N/A", "NAN", "XXX") for cell in cells)
    wholes = [float(cell) for cell in numbers.values() if re.fullmatch(r"\d+(\.0+)?", cell)]
    counts_up = len(numbers) == len(wholes) > 2 and {abs(later - earlier) for earlier, later in pairwise(wholes)} == {1}
    if counts_up or 2 * len(numbers) < n_others or names.measure_named(name) == "premium":
        return set()
    return {row for row, cell in numbers.items() if re.search("[1-9]", cell)}


def _steps(run: Sequence[tuple[str, set[int]]]) -> list[str]:
    """The run, if it falls by even steps. Its first step is no wider than the others."""
    widths = [len(list(step)) for _, step in groupby(len(filled) for _, filled in run)]
    heights = sorted({len(filled) for _, filled in run})
    drops = Counter(higher - lower for lower, higher in pairwise(heights))
    if len(widths) < _FEWEST_STEPS or 2 * drops.most_common(1)[0][1] <= drops.total():
        return []
    usual = Counter(widths[1:]).most_common(1)[0][0]
    return [name for name, _ in run[max(widths[0] - usual, 0) :]]
