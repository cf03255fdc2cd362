"""Describes a source before and after it is loaded, and holds the steps that the readers share.

A source is opened first, which gives only its column names. The columns that the study names are then loaded. In SQL
they are c0, c1, ... by their position in the source, so that no name from a user's file can be mistaken for SQL.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from claimlayer.errors import InputError, nearest
from claimlayer.ingest.stages import Stages
from claimlayer.study.table_sections import TableSection

DescribeRow = Callable[[int], str]
"""Says where a row_id stands in the source, such as 'line 88'."""

DAMAGE = "damage"  # the column of a table of text that says why a row could not be split into fields


@dataclass(frozen=True)
class SourceRequest:
    """What a reader is asked to open.

    section: the study's keys for this table, such as `source`, `sheet` and `encoding`.
    label: what messages call the source. It never holds a password.
    expected_columns: names that the study uses, by which a header is told from the titles above it.
    paths: the files that the source stands for; none for an address or a data frame.
    """

    section: TableSection
    label: str
    expected_columns: Sequence[str]
    paths: Sequence[Path] = ()


@dataclass(frozen=True)
class Source:
    """An opened source, whose rows have not been read yet.

    label: what messages call it.
    names: its column names, in order.
    load: `load(stages, relation, positions)` creates the relation (row_id, c0, c1, ...) of the columns at those
        positions, and returns the function that describes a row_id.
    delimiter: that of a text file, which is a hint to its decimal mark.
    typed_by_hand: whether it may hold totals and notes among its rows, as a text file or a sheet may.
    day_numbers: "sas" if a date that is stored as a plain number counts days from 1960, whatever the study says.
    partial_names: the columns that only some of its files have.
    """

    label: str
    names: list[str]
    load: Callable[[Stages, str, list[int]], DescribeRow]
    delimiter: str | None = None
    typed_by_hand: bool = False
    day_numbers: str | None = None
    partial_names: frozenset[str] = frozenset()

    def position(self, name: str) -> int | None:
        """Find a column. An exact name wins over one that differs in case, spaces or underscores."""
        for normalise in (str, normalised_name):
            matches = [position for position, other in enumerate(self.names) if normalise(other) == normalise(name)]
            if len(matches) > 1:
                raise InputError(f"{self.label}: {len(matches)} columns are named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return None

    def has(self, name: str) -> bool:
        """Say whether there is a column of this name."""
        return self.position(name) is not None

    def missing(self, required: Iterable[tuple[str, str]]) -> list[str]:
        """Return a fault for each (setting, column) that the source lacks."""
        faults = []
        for setting, name in required:
            if not self.has(name):
                problem = f"there is no column {name!r} ({setting})."
                if name == "?":  # as `init` leaves it
                    problem = f'{setting} is still "?". Put the name of its column there.'
                faults.append(f"{self.label}: {problem} {nearest(name, filter(None, self.names))}")
        return faults


@dataclass(frozen=True)
class LoadedTable:
    """Some columns of a source, as the DuckDB relation `relation`. `types` gives DuckDB's type for c0, c1, ..."""

    source: Source
    relation: str
    types: dict[str, str]
    describe_row: DescribeRow
    may_be_damaged: bool = False

    @property
    def label(self) -> str:
        return self.source.label

    def column(self, name: str) -> str:
        """Return the name in SQL of one of the source's columns."""
        return f"c{self.source.position(name)}"

    def type_of(self, name: str) -> str:
        return self.types[self.column(name)]

    def is_text(self, name: str) -> bool:
        return self.type_of(name) == "VARCHAR"


def load_table(stages: Stages, source: Source, relation: str, names: Iterable[str]) -> LoadedTable:
    """Load those of the named columns that the source has."""
    positions = {position for name in names if (position := source.position(name)) is not None}
    if source.typed_by_hand:  # the first column is where a total or a note has its label
        positions.add(next(position for position, name in enumerate(source.names) if name or position in positions))
    describe_row = source.load(stages, relation, sorted(positions))
    types = {column: sql_type for column, sql_type, *_ in stages.run(f"describe {relation}", about=source.label)}
    may_be_damaged = types.pop(DAMAGE, None) is not None
    return LoadedTable(source, relation, types, describe_row, may_be_damaged)


def normalised_name(name: str) -> str:
    """Return a header without its case, spaces, underscores and invisible characters."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def create_text_rows(stages: Stages, relation: str, positions: Sequence[int]) -> None:
    """Create the empty table `<relation>_rows`, with a column of text for each position, and one for damage."""
    columns = ", ".join(f"c{position} varchar" for position in positions)
    stages.run(f"create or replace table {relation}_rows ({columns}, {DAMAGE} varchar)")


def number_rows(stages: Stages, relation: str) -> None:
    """Create `relation` as the table `<relation>_rows` with a row_id, counted from 0 in the order of loading."""
    stages.run(f"create or replace view {relation} as select rowid as row_id, * from {relation}_rows")


def describe_by_number(row_id: int) -> str:
    """Describe a row of a source that has no lines."""
    return f"row {row_id + 1}"


def fingerprint_rows(stages: Stages, label: str, relation: str) -> None:
    """Record a hash of `<relation>_rows` that ignores their order, for a source that has no file to hash."""
    stages.set(loaded_table=f"{relation}_rows")
    n_rows, hash_sum = stages.select_row("sources/row_hash")
    stages.inputs.append({"source": label, "rows": n_rows, "row_hash": f"{(hash_sum or 0) % 2**64:016x}"})
