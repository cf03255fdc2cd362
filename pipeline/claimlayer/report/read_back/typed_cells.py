"""Reads the sheets of a run's workbook in which an actuary types, and those that say what the run had."""

from __future__ import annotations

import math
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

from claimlayer.errors import InputError
from claimlayer.ingest.sources.cell_ranges import column_letters
from claimlayer.ingest.stages import first_line
from claimlayer.numerics.arrays import Floats
from claimlayer.report.workbook.workbook import (
    ESTIMATES_AS_RUN,
    INDEX_SHEET,
    LADDER_SHEET,
    PRIORS_AS_RUN,
    SELECTION_AS_RUN,
    SELECTION_SHEET,
)

LADDER_SHEETS = (LADDER_SHEET, f"{LADDER_SHEET}, paid", f"{LADDER_SHEET}, incurred")


@dataclass(frozen=True)
class SheetCells:
    """A sheet as text and as numbers, in which a cell that holds no number is NaN. Places are (row, column), from 0.

    errors: the cells that show an error, such as #N/A.
    uncalculated: the formulas that were saved without a value.
    """

    name: str
    text: list[list[str]]
    numbers: Floats
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    uncalculated: dict[tuple[int, int], str] = field(default_factory=dict)

    def place(self, row: int, column: int) -> str:
        return f"{self.name}!{column_letters(column)}{row + 1}"

    def words(self, row: int, column: int) -> str:
        return self.text[row][column].strip() if column < len(self.text[row]) else ""

    def number(self, row: int, column: int) -> float | None:
        """The value of a cell that is for a number; None if it is empty. Anything else there is refused."""
        if error := self.errors.get((row, column)):
            raise InputError(f"{self.place(row, column)}: {error} is not a number.")
        if (row, column) in self.uncalculated:
            raise InputError(
                f"{self.place(row, column)}: its formula has no saved value. Open the workbook in a spreadsheet, and "
                "save it again."
            )
        value = float(self.numbers[row, column]) if column < self.numbers.shape[1] else math.nan
        if math.isnan(value) and self.words(row, column):
            raise InputError(f"{self.place(row, column)}: {self.words(row, column)!r} is not a number.")
        return None if math.isnan(value) else value


def read_sheets(path: Path) -> dict[str, SheetCells]:
    """Read, by name, those of the sheets that `select` needs which the workbook has."""
    import fastexcel

    try:
        workbook, sheets = fastexcel.read_excel(path), {}
        if SELECTION_SHEET not in workbook.sheet_names:
            raise InputError(f"{path.name} has no sheet {SELECTION_SHEET}. Use the reserves.xlsx of a run.")
        if INDEX_SHEET in workbook.sheet_names:
            index = workbook.load_sheet(INDEX_SHEET, header_row=None, dtypes="string").to_polars()
            listed = index.to_series().to_list()
            if gone := [name for name in LADDER_SHEETS if name in listed and name not in workbook.sheet_names]:
                raise InputError(f"{path.name}: the sheet {gone[0]!r} has been renamed or deleted. Restore it.")
        for name in (SELECTION_SHEET, *LADDER_SHEETS, SELECTION_AS_RUN, PRIORS_AS_RUN, ESTIMATES_AS_RUN):
            if name in workbook.sheet_names:
                text = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
                numbers = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
                sheets[name] = SheetCells(name, [list(row) for row in text.fill_null("").rows()], numbers.to_numpy())
        if shows_errors(path):
            _mark_cells_without_values(
                path, [sheets[name] for name in (SELECTION_SHEET, *LADDER_SHEETS) if name in sheets]
            )
    except (fastexcel.FastExcelError, OSError) as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None
    return sheets


def shows_errors(path: Path) -> bool:
    """Whether an error can be told from an empty cell, as it can only in Excel's own format."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _mark_cells_without_values(path: Path, sheets: list[SheetCells]) -> None:
    """The quick reader gives these as empty."""
    import openpyxl

    with path.open("rb") as for_values, path.open("rb") as for_formulas:
        values = openpyxl.load_workbook(for_values, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(for_formulas, read_only=True)
        for cells in sheets:
            for shown_row, written_row in zip(values[cells.name].rows, formulas[cells.name].rows, strict=True):
                for shown, written in zip(shown_row, written_row, strict=True):
                    if shown.data_type == "e":
                        cells.errors[shown.row - 1, shown.column - 1] = str(shown.value)
                    elif written.data_type == "f" and shown.value is None and shown.data_type == "n":
                        cells.uncalculated[written.row - 1, written.column - 1] = str(written.value)
