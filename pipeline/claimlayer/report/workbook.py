"""reserves.xlsx: the tables as real numbers. Text is always written as text, so none can run as a formula."""

from __future__ import annotations

import io
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

from claimlayer.analysis.outcome import Outcome
from claimlayer.report import views
from claimlayer.report.files import AS_PARQUET
from claimlayer.report.headline import headline
from claimlayer.report.ladder_sheet import HEADER_STYLE, plain_text, write_ladder
from claimlayer.report.words import SHARES, as_text, column_decimals, heading

_MOST_ROWS = 50_000  # of a sheet; more would be slow to write and to open, and the CSV file has them
_WIDEST = 70  # characters in a column, beyond which text wraps
_MEASURED_HEAD, _MEASURED_TAIL = 200, 50  # the rows that set a column's width; the totals, at the end, are the widest
_PADDING = 2  # characters: once for a column's margin, and again for its heading's filter button
_EVERY_CELL = "A1:XFD1048576"
_COEFFICIENT_TABLES = ("coefficients", "direct_coefficients", "mcmc")  # their figures are not money
_FIRST_SHEETS = (
    "estimates",
    "ranges",
    "range_summary",
    "mix",
    "cash_flows",
    "risk_margin",
    "backtest",
    "backtest_summary",
)


def write_workbook(outcome: Outcome, path: Path) -> None:
    """Write the summary, a sheet for each CSV table, the chain ladder, the control totals and the settings.

    The workbook is built in memory, so that a failure to write it is a plain OSError.
    """
    tables, record = outcome.tables, outcome.record
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as workbook:

        @cache
        def style(**properties: Any) -> Any:
            return workbook.add_format(properties)

        _write_table(workbook.add_worksheet("Summary"), style, _summary(outcome))
        for name in _sheet_order(tables):
            amount_decimals = 4 if name in _COEFFICIENT_TABLES else None
            _write_table(workbook.add_worksheet(heading(name)), style, tables[name], amount_decimals)
            if name == "estimates" and "factors" in tables:
                write_ladder(workbook.add_worksheet("Chain ladder"), style, outcome)
        _write_table(workbook.add_worksheet("Control totals"), style, views.control_totals(record), amount_decimals=2)
        _write_table(workbook.add_worksheet("Settings"), style, views.settings(record))
        for sheet in workbook.worksheets():
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)  # one page wide, and as long as it needs
    path.write_bytes(stream.getvalue())


def _summary(outcome: Outcome) -> pl.DataFrame:
    """List the valuation date, the key figures and the warnings."""
    rows = [("Valuation date", outcome.record["settings"]["valuation_date"])]
    rows += [(figure.label, f"{figure.value}. {figure.note}") for figure in headline(outcome.tables)]
    rows += [("Warning", warning) for warning in outcome.record["warnings"]]
    return pl.DataFrame(rows, ["item", "summary"], orient="row")


def _sheet_order(tables: views.Tables) -> list[str]:
    """Name the tables that get a sheet: the most used ones first, and then the others in the run's order."""
    names = [name for name, table in tables.items() if name not in AS_PARQUET and not table.is_empty()]
    return [name for name in _FIRST_SHEETS if name in names] + [name for name in names if name not in _FIRST_SHEETS]


def _write_table(sheet: Any, style: Any, table: pl.DataFrame, amount_decimals: int | None = None) -> None:
    """Fill a sheet with a table, under a frozen row of headings. `style` makes a cell format from its properties."""
    shown = table.head(_MOST_ROWS)
    decimals = column_decimals(table, amount_decimals)
    measured_rows = as_text(pl.concat([shown.head(_MEASURED_HEAD), shown.tail(_MEASURED_TAIL)]), amount_decimals)
    for column, values in enumerate(shown):
        title = heading(values.name)
        width = max(len(title) + _PADDING, *(len(row[column]) for row in measured_rows)) + _PADDING
        sheet.write_string(0, column, title, style(**HEADER_STYLE))
        sheet.set_column(column, column, min(width, _WIDEST))
        cell_style = style(**_column_format(values, decimals.get(values.name, 0), wrap=width > _WIDEST))
        for row, value in enumerate(values, start=1):
            _write_cell(sheet, row, column, value, cell_style)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(shown), shown.width - 1)
    sheet.ignore_errors({"number_stored_as_text": _EVERY_CELL})  # origins such as 2019 are text on purpose
    if len(table) > len(shown):
        sheet.write_string(len(shown) + 2, 0, f"{len(table) - len(shown):,} more rows are in the CSV file.")


def _column_format(values: pl.Series, decimals: int, *, wrap: bool) -> dict[str, Any]:
    """Choose the properties of a column's cell format."""
    if values.dtype == pl.Date:
        return {"num_format": "yyyy-mm-dd", "align": "left"}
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
        sheet.write_boolean(row, column, value)
    elif isinstance(value, date):
        sheet.write_datetime(row, column, value, style)
    elif value is not None:
        sheet.write_number(row, column, value, style)
