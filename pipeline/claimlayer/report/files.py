"""Tables to files and back. In a CSV file, text that a spreadsheet would run as a formula gets an apostrophe."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.analysis.outcome import RUN_FORMAT, Outcome
from claimlayer.errors import InputError
from claimlayer.report.folder import RECORD

AS_PARQUET = ("claims", "draws", "projections", "backtest_claims", "traces")
_TYPES: dict[str, pl.DataType] = {
    str(kind): kind
    for kind in (pl.String(), pl.Float64(), pl.Int32(), pl.Int64(), pl.UInt32(), pl.Boolean(), pl.Date())
}


def write_csv(table: pl.DataFrame, path: Path) -> None:
    text = pl.selectors.string()
    is_live = text.str.contains(r"^[=+\-@\t\r']") & ~text.str.contains(r"^-?\d+(\.\d+)?$")
    table.with_columns(pl.when(is_live).then(text.str.replace("^", "'")).otherwise(text)).write_csv(
        path, float_scientific=False
    )


def write_tables(tables: Mapping[str, pl.DataFrame], folder: Path) -> dict[str, Any]:
    """Returns, for each table, its file and the types of a CSV file's columns."""
    described: dict[str, Any] = {}
    for name, table in tables.items():
        if name in AS_PARQUET:
            described[name] = {"file": f"{name}.parquet"}
            try:
                table.write_parquet(folder / f"{name}.parquet")
            except pl.exceptions.ComputeError as error:  # how polars reports a full disk
                raise OSError(str(error)) from None
        else:
            described[name] = {"file": f"{name}.csv", "columns": {key: str(kind) for key, kind in table.schema.items()}}
            write_csv(table, folder / f"{name}.csv")
    return described


def write_record(record: Mapping[str, Any], folder: Path) -> None:
    """Written last, with the list of the other files."""
    whole = {**record, "files": sorted(path.name for path in folder.iterdir())}
    (folder / RECORD).write_text(json.dumps(whole, indent=2) + "\n", encoding="utf-8")


def read_outcome(folder: Path) -> Outcome:
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["format"] != RUN_FORMAT:
            raise InputError(
                f"{folder} has format {record['format']}, and this release reads {RUN_FORMAT}. Upgrade claimlayer."
            )
        tables = {name: _read_table(folder, described) for name, described in record.pop("tables").items()}
        del record["files"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{folder} is not a whole claimlayer run folder: {error}") from None
    return Outcome(tables, record)


def _read_table(folder: Path, described: dict[str, Any]) -> pl.DataFrame:
    path = folder / Path(described["file"]).name
    if "columns" not in described:
        return pl.read_parquet(path, glob=False)
    schema = {name: _TYPES[kind] for name, kind in described["columns"].items()}
    return pl.read_csv(path, schema=schema, glob=False).with_columns(pl.selectors.string().str.strip_prefix("'"))
