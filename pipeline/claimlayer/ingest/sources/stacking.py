"""Joins several text files or workbooks into one table, matching their columns by name."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from claimlayer.errors import InputError, listing
from claimlayer.ingest.sources import folders
from claimlayer.ingest.sources.table import (
    DAMAGE,
    DescribeRow,
    Source,
    SourceRequest,
    create_text_rows,
    normalised_name,
    number_rows,
)
from claimlayer.ingest.stages import Stages


def stack_files(parts: Sequence[Source], request: SourceRequest) -> Source:
    """Join the opened files of a request into one table of text.

    Folders named key=value add a column. A file that the study names by itself is returned as it is.
    """
    paths = request.paths
    if list(paths) == [Path(request.section.source)]:
        return parts[0]
    shown = [folders.name_in_source(path, request.section.source) for path in paths]
    _refuse_strangers(parts, shown, request)
    folder_values = [folders.folder_values(path, request.section.source) for path in paths]
    return stack(parts, shown, folder_values, request.label)


def stack(
    parts: Sequence[Source], shown: Sequence[str], folder_values: Sequence[dict[str, str | None]], label: str
) -> Source:
    """Join tables by their columns' names. `shown` names each in a message; `folder_values` are its added columns."""
    names = list(parts[0].names)
    for name in [*(name for part in parts for name in part.names), *(key for keys in folder_values for key in keys)]:
        if name and normalised_name(name) not in map(normalised_name, names):
            names.append(name)

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        create_text_rows(stages, relation, positions)
        loaded_names = [names[position] for position in positions]
        first_row_ids, describers = [0], []
        for part, values, name in zip(parts, folder_values, shown, strict=True):
            n_rows, describe_in_part = _append_file(stages, f"{relation}_rows", part, name, loaded_names, values)
            first_row_ids.append(first_row_ids[-1] + n_rows)
            describers.append(describe_in_part)
        number_rows(stages, relation)

        def describe_row(row_id: int) -> str:
            index = bisect.bisect_right(first_row_ids, row_id) - 1
            return f"{describers[index](row_id - first_row_ids[index])} of {shown[index]}"

        return describe_row

    has = [{*map(normalised_name, [*part.names, *values])} for part, values in zip(parts, folder_values, strict=True)]
    partial = frozenset(name for name in names if not all(normalised_name(name) in of_part for of_part in has))
    return Source(label, names, load, parts[0].delimiter, typed_by_hand=True, partial_names=partial)


def _refuse_strangers(parts: Sequence[Source], shown: Sequence[str], request: SourceRequest) -> None:
    """Refuse, in one message, the files that have under half of the columns which most of the files have."""
    names = [{normalised_name(name) for name in part.names if name} for part in parts]
    counts = Counter(name for of_part in names for name in of_part)
    usual = {name for name, count in counts.items() if count > len(parts) / 2}
    named = set(map(normalised_name, request.expected_columns))
    if not usual:  # of two files, the data is the one with the study's columns, or else with more
        usual = max(names, key=lambda of_part: (len(of_part & named), len(of_part)))
    expected = usual & named or usual
    if strangers := [name for name, has in zip(shown, names, strict=True) if len(has & expected) < len(expected) / 2]:
        like_the_rest = next(name for name in shown if name not in strangers)
        raise InputError(
            f"{request.label}: {listing(strangers)} lacks the columns that the other files have. Move it, or name the "
            f'files with a pattern, such as "{Path(request.label, like_the_rest).with_stem("*").as_posix()}".'
        )


def _append_file(
    stages: Stages, table: str, part: Source, shown: str, names: Sequence[str], folder_values: dict[str, str | None]
) -> tuple[int, DescribeRow]:
    """Append a file's named columns to a table. Returns the number of rows, and how the file describes them."""
    positions = [part.position(name) for name in names]
    absent = [name for name, position in zip(names, positions, strict=True) if position is None]
    if lacking := [name for name in absent if name not in folder_values]:
        raise InputError(f"{shown}: there is no column {listing(list(map(repr, lacking)))} (other files have it).")
    describe_row = part.load(stages, "part", sorted({position for position in positions if position is not None}))
    columns = ", ".join("?" if position is None else f"c{position}" for position in positions)
    insert = f"insert into {table} select {columns}, {DAMAGE} from part_rows"
    (n_rows,) = stages.row(insert, [folder_values[name] for name in absent])
    return n_rows, describe_row
