"""What a run or a backtest returns."""

from __future__ import annotations

import os
from copy import deepcopy
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.analysis.outcome import Outcome
from claimlayer.errors import nearest
from claimlayer.report.files import read_outcome, write_record, write_tables
from claimlayer.report.folder import whole_folder
from claimlayer.report.page import page
from claimlayer.report.workbook import write_workbook


class Result:
    """Tables as polars frames, each under the name of its file: `result["estimates"]`, or `result.estimates`."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return dict(self._outcome.tables)

    @property
    def record(self) -> dict[str, Any]:
        """What run.json holds: versions, settings, input hashes, control totals and warnings."""
        return deepcopy(self._outcome.record)

    @property
    def warnings(self) -> list[str]:
        return list(self._outcome.record["warnings"])

    def __getitem__(self, name: str) -> pl.DataFrame:
        if name not in self._outcome.tables:
            raise KeyError(f"This result has no table {name!r}. {nearest(name, self._outcome.tables)}")
        return self._outcome.tables[name]

    def __getattr__(self, name: str) -> pl.DataFrame:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(error.args[0]) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._outcome.tables]

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run folder, whole or not at all. An earlier run there is replaced."""
        record = self._outcome.record
        with whole_folder(Path(folder), record["command"]) as draft:
            (draft / "report.html").write_text(page(self._outcome), encoding="utf-8")
            write_workbook(self._outcome, draft / "reserves.xlsx")
            write_record(record | {"tables": write_tables(self._outcome.tables, draft)}, draft)
        return Path(folder)

    def _repr_html_(self) -> str:
        return page(self._outcome, for_notebook=True)

    def __repr__(self) -> str:
        record = self._outcome.record
        return (
            f"<Result of {record['command']} at {record['settings']['valuation_date']}: "
            f"{', '.join(self._outcome.tables)}>"
        )


def open_run(folder: str | os.PathLike[str]) -> Result:
    """Read back a folder that `run` or `backtest` wrote."""
    return Result(read_outcome(Path(folder)))
