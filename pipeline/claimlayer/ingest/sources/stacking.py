"""Joins several text files or workbooks into one table."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from claimlayer.errors import InputError
from claimlayer.ingest.sources.table import (
    DescribeRow,
    Source,
    SourceRequest,
    create_text_rows,
    number_rows,
)
from claimlayer.ingest.stages import Stages


def stack_files(parts: Sequence[Source], request: SourceRequest) -> Source:
    """Join the opened files of a request into one table of text, matching their columns by name.

    Folders named key=value add a column. A file that the study names by itself is returned as it is.
    """
    paths = request.paths
    if list(paths) == [Path(request.section.source)]:
        return parts[0]
    folder_values = [_folder_values(path) for path in paths]
    names = [*parts[0].names, *(key for key in folder_values[0] if not parts[0].has(key))]

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        create_text_rows(stages, relation, positions)
        loaded_names = [names[position] for position in positions]
        first_row_ids, describers = [0], []
        for part, values in zip(parts, folder_values, strict=True):
            n_rows, describe_in_part = _append_file(stages, f"{relation}_rows", part, loaded_names, values)
            first_row_ids.append(first_row_ids[-1] + n_rows)
            describers.append(describe_in_part)
        number_rows(stages, relation)

        def describe_row(row_id: int) -> str:
            index = bisect.bisect_right(first_row_ids, row_id) - 1
            return f"{describers[index](row_id - first_row_ids[index])} of {paths[index].name}"

        return describe_row

    return Source(request.label, names, load, parts[0].delimiter, typed_by_hand=True)


def _folder_values(path: Path) -> dict[str, str]:
    """Return the key and value of each folder above a file that is named key=value."""
    return dict(unquote(folder).split("=", 1) for folder in path.parent.parts if "=" in folder)


def _append_file(
    stages: Stages, table: str, part: Source, names: Sequence[str], folder_values: dict[str, str]
) -> tuple[int, DescribeRow]:
    """Append a file's named columns to a table. Returns the number of rows, and how the file describes them."""
    positions = {name: part.position(name) for name in names}
    absent = [name for name, position in positions.items() if position is None]
    if faults := part.missing(("other files have it", name) for name in absent if name not in folder_values):
        raise InputError(*faults)
    present = sorted(position for position in positions.values() if position is not None)
    describe_row = part.load(stages, "part", present)
    columns = ", ".join("?" if position is None else f"c{position}" for position in positions.values())
    insert = f"insert into {table} select {columns} from part_rows"
    (n_rows,) = stages.row(insert, [folder_values[name] for name in absent])
    return n_rows, describe_row
