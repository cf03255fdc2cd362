"""reserves.xlsx: an index, the summary and the selections in live formulas, and then every table as real numbers."""

from __future__ import annotations

import io
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

from claimlayer.report import front, views
from claimlayer.report.files import AS_PARQUET
from claimlayer.report.first_release import with_exhibits
from claimlayer.report.headline import headline
from claimlayer.report.number_formats import SHARES, as_text, column_decimals
from claimlayer.report.words import heading
from claimlayer.report.workbook.cells import HEADER_STYLE, Sheet, plain_text
from claimlayer.report.workbook.contents import CONTENTS
from claimlayer.report.workbook.ladder_sheet import write_ladders
from claimlayer.report.workbook.long_sheets import save_with_rows
from claimlayer.report.workbook.selection_sheet import write_selection
from claimlayer.report.workbook.summary_sheet import write_summary
from claimlayer.review.outcome import Outcome

INDEX_SHEET, SELECTION_SHEET, LADDER_SHEET = "Index", "Selection", "Chain ladder"
SELECTION_AS_RUN, PRIORS_AS_RUN, ESTIMATES_AS_RUN = "Selection as run", heading("priors"), heading("estimates")

_MOST_ROWS = 50_000  # of a sheet; more would be slow to write and to open, and the CSV file has them
_MOST_PLAIN_ROWS = 200  # of a table that is written cell by cell
_WIDEST = 70  # characters in a column, beyond which text wraps
_MEASURED_HEAD, _MEASURED_TAIL = 200, 50  # the rows that set a column's width; the totals, at the end, are the widest
_PADDING = 2  # characters: once for a column's margin, and again for its heading's filter button
_COEFFICIENT_TABLES = ("coefficients", "direct_coefficients", "mcmc")  # their figures are not money
_SHEET_NAMES = {"summary": "Summary as run", "selection": SELECTION_AS_RUN}
_LIVE_COLOUR = "#E69F00"
_HOW_TO_SELECT = (
    "The sheets with orange tabs are live: type in their shaded cells, and the summary follows. Then save, run "
    "`claimlayer select STUDY WORKBOOK`, and run the study again for the ranges and the report."
)


class _Workbook:
    """A workbook, with what its index will say of each sheet."""

    def __init__(self, workbook: Any) -> None:
        self._workbook = workbook
        self._formats: dict[tuple[tuple[str, Any], ...], Any] = {}
        self._index = Sheet(workbook, INDEX_SHEET, self._formats)
        self._listed: dict[str, str] = {}
        self.long_tables: dict[int, pl.DataFrame] = {}

    def add(self, name: str, holds: str, *, is_live: bool = False) -> Sheet:
        self._listed[name] = holds
        sheet = Sheet(self._workbook, name, self._formats)
        if is_live:
            sheet.raw.set_tab_color(_LIVE_COLOUR)
        return sheet

    def fill(self, sheet: Sheet, table: pl.DataFrame, amount_decimals: int | None = None) -> None:
        """Give a sheet its table. The middle of a long one is left for `save_with_rows`."""
        _write_table(sheet, table, amount_decimals)
        if len(table) > _MOST_PLAIN_ROWS:
            self.long_tables[self._workbook.worksheets().index(sheet.raw)] = table.head(_MOST_ROWS)

    def write_index(self, title: str, note: str) -> None:
        index = self._index
        index.raw.set_column(0, 0, 30)
        index.raw.set_column(1, 1, 95)
        index.raw.hide_gridlines(2)
        index.text(0, 0, title, bold=True, font_size=14)
        if note:
            index.raw.merge_range(1, 0, 1, 1, "", index.style())
            index.text(1, 0, note, italic=True, text_wrap=True, valign="top")
            index.raw.set_row(1, 32)
        index.headings(3, ["Sheet", "Holds"], n_left=2)
        for row, (name, holds) in enumerate(self._listed.items(), start=4):
            index.raw.write_url(row, 0, f"internal:'{name}'!A1", string=name)
            index.text(row, 1, holds)


def write_workbook(outcome: Outcome, path: Path) -> None:
    """The workbook is built in memory, so that a failure to write it is a plain OSError."""
    outcome = with_exhibits(outcome)
    tables, record = outcome.tables, outcome.record
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as raw:
        workbook = _Workbook(raw)
        if "summary" in tables:
            _write_live_sheets(workbook, outcome)
        else:
            figures = [(figure.label, figure.value, figure.note) for figure in headline(outcome)]
            workbook.fill(
                workbook.add("Summary", "The key figures"),
                pl.DataFrame(figures, ["item", "figure", "note"], orient="row"),
            )
        if record["warnings"]:
            effects = {matter["warning"]: matter["effect"] for matter in record.get("matters", ())}
            warnings = {
                "warning": record["warnings"],
                "possible_effect": [effects.get(text) for text in record["warnings"]],
            }
            sheet = workbook.add("Warnings", "Every warning, the weightiest first")
            workbook.fill(sheet, pl.DataFrame(warnings, schema_overrides={"possible_effect": pl.Float64}))
        for name in _sheet_order(tables):
            sheet = workbook.add(
                _SHEET_NAMES.get(name, heading(name)),
                CONTENTS.get(name.removesuffix("_incurred"), "A method's workings"),
            )
            workbook.fill(sheet, tables[name], 4 if name.removesuffix("_incurred") in _COEFFICIENT_TABLES else None)
        sheet = workbook.add(
            "Control totals", "The source's rows and amounts, split into the book and what was left out"
        )
        workbook.fill(sheet, views.control_totals(record), amount_decimals=2)
        workbook.fill(workbook.add("Settings", "Every setting, the inputs and the versions"), views.settings(record))
        workbook.write_index(front.title(record), _HOW_TO_SELECT if "summary" in tables else "")
    save_with_rows(stream.getvalue(), workbook.long_tables, path)


def _write_live_sheets(workbook: _Workbook, outcome: Outcome) -> None:
    tables, record = outcome.tables, outcome.record
    summary = workbook.add("Summary", "Paid, IBNR, reserve and ultimate, as selected", is_live=True)
    selection = workbook.add(
        SELECTION_SHEET, "Each method's ultimates, their weights, and typed ultimates", is_live=True
    )
    measures = set(tables["link_averages"]["measure"]) if "link_averages" in tables else set()
    study_basis, ladders = record["settings"]["basis"], {}
    for basis in sorted(measures & {"paid", "incurred"}, key=lambda basis: basis != study_basis):
        name = LADDER_SHEET if basis == study_basis else f"{LADDER_SHEET}, {basis}"
        sheet = workbook.add(
            name, f"The {basis} triangle, its link ratios and averages, and the selected links", is_live=True
        )
        ladders[basis] = write_ladders(
            sheet, tables, basis, len(record["book"]["origins"]) * len(record["book"]["ages"])
        )
    write_summary(summary, outcome, write_selection(selection, tables, record["settings"], ladders))


def _sheet_order(tables: views.Tables) -> list[str]:
    """Name the tables that get a sheet: those in `CONTENTS` in its order, and then any others."""
    names = [name for name, table in tables.items() if name not in AS_PARQUET and not table.is_empty()]
    return [name for name in CONTENTS if name in names] + [name for name in names if name not in CONTENTS]


def _write_table(named: Sheet, table: pl.DataFrame, amount_decimals: int | None = None) -> None:
    """Fill a sheet with a table, under a frozen row of headings."""
    sheet, style = named.raw, named.style
    shown = table.head(_MOST_ROWS)
    decimals = column_decimals(table, amount_decimals)
    measured_rows = as_text(
        pl.concat([shown.head(_MEASURED_HEAD), shown[_MEASURED_HEAD:].tail(_MEASURED_TAIL)]), amount_decimals
    )
    for column, values in enumerate(shown):
        title = heading(values.name)
        width = max(len(title) + 2 * _PADDING, *(len(row[column]) for row in measured_rows)) + _PADDING
        sheet.write_string(
            0,
            column,
            title,
            style(
                **HEADER_STYLE,
                align="right" if values.dtype.is_numeric() else "left",
                indent=2 * values.dtype.is_numeric(),
            ),
        )
        sheet.set_column(column, column, min(width, _WIDEST))
        cell_style = style(**_column_format(values, decimals.get(values.name, 0), wrap=width > _WIDEST))
        if len(table) > _MOST_PLAIN_ROWS:
            for row in (1, len(shown)):
                sheet.write_blank(row, column, None, cell_style)
                _write_cell(sheet, row, column, values[row - 1], cell_style)
        else:
            for row, value in enumerate(values.to_list(), start=1):
                _write_cell(sheet, row, column, value, cell_style)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(shown), shown.width - 1)
    sheet.repeat_rows(0)
    if len(table) > len(shown):
        sheet.write_string(len(shown) + 2, 0, f"{len(table) - len(shown):,} more rows are in the CSV file.")


def _column_format(values: pl.Series, decimals: int, *, wrap: bool) -> dict[str, Any]:
    """Choose the properties of a column's cell format."""
    if values.dtype == pl.Date:
        return {"num_format": "yyyy-mm-dd", "align": "left"}
    if values.dtype == pl.Boolean:
        return {"valign": "top"}
    if not values.dtype.is_numeric():
        return {"num_format": "@", "text_wrap": wrap, "valign": "top"}
    if values.name in SHARES:
        return {"num_format": "0.0%"}
    if decimals:
        return {"num_format": "#,##0." + "0" * decimals}
    return {"num_format": "#,##0"}


def _write_cell(sheet: Any, row: int, column: int, value: object, style: Any) -> None:
    """Write a value by its type. XlsxWriter's general `write` would turn some text into formulas and links."""
    if isinstance(value, str):
        sheet.write_string(row, column, plain_text(value), style)
    elif isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif isinstance(value, date):
        sheet.write_datetime(row, column, value, style)
    elif value is not None:
        sheet.write_number(row, column, value, style)
