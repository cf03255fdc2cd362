"""A source before and after it is loaded. In SQL its columns are c0, c1, ..., never the user's names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from claimlayer.errors import InputError, nearest
from claimlayer.ingest.stages import Stages

Place = Callable[[int], str]
"""Where a row_id stands in the source, such as 'line 88'."""

HEADER_SEARCH_ROWS = 100


def plain(name: str) -> str:
    """A header without its case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def position_of(name: str, names: Sequence[str], label: str) -> int | None:
    """Where a column stands; an exact name wins over one that differs in case or spaces."""
    for spell in (str, plain):
        found = [place for place, other in enumerate(names) if spell(other) == spell(name)]
        if len(found) > 1:
            raise InputError(f"{label}: {len(found)} columns are named {name!r}. Rename all but one.")
        if found:
            return found[0]
    return None


def header_row(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[int, tuple[int, int]]:
    """The header's place below any titles, and its score: wanted names held, then cells filled."""
    names = {plain(name) for name in wanted}
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    held = [len(names & {plain(cell) for cell in row}) for row in rows]
    if not any(widths):
        return 0, (0, 0)
    if max(held):
        best = [place for place, count in enumerate(held) if count == max(held)]
        place = max(best, key=lambda candidate: widths[candidate])
    else:
        place = next(place for place, width in enumerate(widths) if width >= 0.7 * max(widths))
    below = [len(row) for row in rows[place + 1 :] if row]
    is_steady = not below or 2 * sum(length > 1 for length in below) >= len(below)
    return place, (held[place], widths[place] * is_steady)


@dataclass(frozen=True)
class Source:
    """An opened source. `load` makes the relation (row_id, c0, c1, ...) of the columns at some positions."""

    label: str
    names: list[str]
    load: Callable[[Stages, str, list[int]], Place]
    delimiter: str | None = None
    typed_by_hand: bool = False  # a text file or a sheet, which may hold totals and notes

    def position(self, name: str) -> int | None:
        return position_of(name, self.names, self.label)

    def missing(self, wanted: Iterable[tuple[str, str]]) -> list[str]:
        """A fault for each (setting, column) that the source lacks."""
        return [
            f"{self.label}: there is no column {name!r} ({setting}). {nearest(name, filter(None, self.names))}"
            for setting, name in wanted
            if self.position(name) is None
        ]


@dataclass(frozen=True)
class Table:
    source: Source
    relation: str
    types: dict[str, str]
    place: Place

    @property
    def label(self) -> str:
        return self.source.label

    def column(self, name: str) -> str:
        return f"c{self.source.position(name)}"

    def is_text(self, name: str) -> bool:
        return self.types[self.column(name)] == "VARCHAR"


def load_table(stages: Stages, source: Source, relation: str, names: Iterable[str]) -> Table:
    positions = {position for name in names if (position := source.position(name)) is not None}
    if source.typed_by_hand:
        positions.add(next(place for place, name in enumerate(source.names) if name or place in positions))
    place = source.load(stages, relation, sorted(positions))
    types = {name: kind for name, kind, *_ in stages.run(f"describe {relation}", about=source.label)}
    return Table(source, relation, types, place)
