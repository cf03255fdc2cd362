"""Opens a Delta table at its latest version.

The folder also keeps files that were replaced and rows that were deleted. Only the table's log says which count.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from claimlayer.errors import InputError
from claimlayer.ingest.sources.column_types import create_typed_view
from claimlayer.ingest.sources.table import DescribeRow, Source, SourceRequest, describe_by_number, fingerprint_rows
from claimlayer.ingest.stages import Stages, first_line


def import_delta_reader(label: str) -> Any:
    """Import deltalake, or say which extra installs it."""
    try:
        import deltalake
    except ImportError:
        raise InputError(f'{label}: a Delta table needs an extra. In the checkout: pip install ".[delta]"') from None
    return deltalake


def open_delta(stages: Stages, request: SourceRequest) -> Source:
    """Open a Delta table. The version is fixed now, so a write during the reading changes nothing."""
    deltalake = import_delta_reader(request.label)
    (path,) = request.paths
    with _as_input_error(request.label):
        table = deltalake.DeltaTable(path.resolve())
        names = [field.name for field in table.schema().fields]

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        wanted = [names[position] for position in positions]
        with _as_input_error(request.label):
            batches = pa.RecordBatchReader.from_stream(table.scan(columns=wanted))
        schema = pa.schema((f"c{position}", batches.schema.field(names[position]).type) for position in positions)
        renamed = (batch.select(wanted).rename_columns(schema.names) for batch in batches)
        stages.load(f"{relation}_rows", pa.RecordBatchReader.from_batches(schema, renamed), about=request.label)
        create_typed_view(stages, relation, about=request.label)
        fingerprint_rows(stages, str(path), relation)
        return describe_by_number

    return Source(request.label, names, load)


@contextmanager
def _as_input_error(label: str) -> Iterator[None]:
    """Explain deltalake's errors. They share no base class, and a panic in its Rust code is not even an Exception."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(f"{label}: the Delta table cannot be read ({first_line(error)}).") from None
