"""Writing a run's tables and record to files, and reading them back."""

from __future__ import annotations

import codecs
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.errors import InputError
from claimlayer.report.workbook.edited_workbook import DIGEST_KEY, WORKBOOK, workbook_digest
from claimlayer.report.working_folder import RECORD
from claimlayer.review.outcome import RUN_FORMAT, Outcome

# These tables grow with the claims or the replicates, so they are too long for CSV files and for the workbook.
AS_PARQUET = ("claims", "draws", "projections", "backtest_claims", "traces")
_DTYPES_BY_NAME: dict[str, pl.DataType] = {
    str(dtype): dtype
    for dtype in (pl.String(), pl.Float64(), pl.Int32(), pl.Int64(), pl.UInt32(), pl.Boolean(), pl.Date())
}


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Write a table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula.

    Text that already starts with an apostrophe gets a second, so that reading can always take one off.
    """
    text = pl.selectors.string()
    starts_like_formula = text.str.contains(r"^[=+\-@\t\r']")
    is_number = text.str.contains(r"^-?\d+(\.\d+)?$")
    escaped = pl.when(starts_like_formula & ~is_number).then(text.str.replace("^", "'")).otherwise(text)
    table.with_columns(escaped).write_csv(path, float_scientific=False)


def write_excel_copy(path: Path) -> None:
    """Copy a CSV file that is not pure ASCII to NAME.excel.csv, behind a byte-order mark.

    Excel reads a CSV file as UTF-8 only if it starts with the mark. The file itself cannot have one, since Python's csv
    module, among others, would read it as part of the first column's name.
    """
    content = path.read_bytes()
    if not content.isascii():
        path.with_suffix(".excel.csv").write_bytes(codecs.BOM_UTF8 + content)


def write_tables(tables: Mapping[str, pl.DataFrame], folder: Path) -> dict[str, Any]:
    """Write each table to a file. Returns each table's entry for run.json: its file, and a CSV file's column types."""
    entries: dict[str, Any] = {}
    for name, table in tables.items():
        if name in AS_PARQUET:
            entries[name] = {"file": f"{name}.parquet"}
            try:
                table.write_parquet(folder / f"{name}.parquet")
            except pl.exceptions.ComputeError as error:  # how polars reports a full disk
                raise OSError(str(error)) from None
        else:
            entries[name] = {"file": f"{name}.csv", "columns": {key: str(dtype) for key, dtype in table.schema.items()}}
            write_csv(table, folder / f"{name}.csv")
            write_excel_copy(folder / f"{name}.csv")
    return entries


def write_record(record: Mapping[str, Any], folder: Path) -> None:
    """Write run.json. It lists the other files in the folder, so it must be written last."""
    whole = {**record, "files": sorted(path.name for path in folder.iterdir())}
    whole[DIGEST_KEY] = workbook_digest(folder / WORKBOOK)
    (folder / RECORD).write_text(json.dumps(whole, indent=2) + "\n", encoding="utf-8")


def read_outcome(folder: Path) -> Outcome:
    """Read a run folder's tables and record, as they were before they were written."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["format"] != RUN_FORMAT:
            raise InputError(
                f"{folder} has format {record['format']}, and this release reads {RUN_FORMAT}. Upgrade claimlayer."
            )
        tables = {name: _read_table(folder, entry) for name, entry in record.pop("tables").items()}
        del record["files"]
        record.pop(DIGEST_KEY, None)
    except InputError:  # it is a ValueError, which the next clause would reword
        raise
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{folder} is not a whole claimlayer run folder: {error}") from None
    return Outcome(tables, record)


def _read_table(folder: Path, entry: dict[str, Any]) -> pl.DataFrame:
    """Read one table by its entry in run.json. Only the file's name is used, so nothing outside the folder is read."""
    path = folder / Path(entry["file"]).name
    if "columns" not in entry:
        return pl.read_parquet(path, glob=False)
    schema = {name: _DTYPES_BY_NAME[dtype] for name, dtype in entry["columns"].items()}
    return pl.read_csv(path, schema=schema, glob=False).with_columns(pl.selectors.string().str.strip_prefix("'"))
