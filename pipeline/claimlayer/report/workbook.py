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
from claimlayer.report.ladder_sheet import plain_text, write_ladder
from claimlayer.report.words import SHARES, as_text, column_decimals, heading

_MOST_ROWS, _WIDEST = 50_000, 70
_FIRST = ("estimates", "ranges", "range_summary", "mix", "cash_flows", "risk_margin", "backtest", "backtest_summary")


def write_workbook(outcome: Outcome, path: Path) -> None:
    tables, record, stream = outcome.tables, outcome.record, io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:

        @cache
        def style(**properties: Any) -> Any:
            return book.add_format(properties)

        notes = [
            ("Valuation date", record["settings"]["valuation_date"]),
            *((own.label, f"{own.value}. {own.note}") for own in headline(tables)),
            *(("Warning", own) for own in record["warnings"]),
        ]
        _write_table(book.add_worksheet("Summary"), style, pl.DataFrame(notes, ["item", "summary"], orient="row"))
        names = sorted(
            (name for name in tables if name not in AS_PARQUET and len(tables[name])),
            key=lambda name: (*_FIRST, name).index(name),
        )
        for name in names:
            _write_table(
                book.add_worksheet(heading(name)),
                style,
                tables[name],
                4 if name in ("coefficients", "direct_coefficients", "mcmc") else None,
            )
            if name == "estimates" and "factors" in tables:
                write_ladder(book.add_worksheet("Chain ladder"), style, outcome)
        _write_table(book.add_worksheet("Control totals"), style, views.control_totals(record), 2)
        _write_table(book.add_worksheet("Settings"), style, views.settings(record))
        for sheet in book.worksheets():
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)
    path.write_bytes(stream.getvalue())


def _write_table(sheet: Any, style: Any, whole: pl.DataFrame, amounts: int | None = None) -> None:
    table, decimals = whole.head(_MOST_ROWS), column_decimals(whole, amounts)
    texts = as_text(pl.concat([table.head(200), table.tail(50)]), amounts)
    for place, values in enumerate(table):
        width = max(len(heading(values.name)) + 2, *(len(row[place]) for row in texts)) + 2
        is_number = values.dtype.is_numeric()
        sheet.write_string(0, place, heading(values.name), style(bold=True, bg_color="#EEF1F4", bottom=1))
        sheet.set_column(place, place, min(width, _WIDEST))
        if is_number:
            digits = "#,##0" + ("." + "0" * decimals[values.name] if decimals.get(values.name) else "")
            own = style(num_format="0.0%" if values.name in SHARES else digits)
        else:
            own = (
                style(num_format="yyyy-mm-dd", align="left")
                if values.dtype == pl.Date
                else style(num_format="@", text_wrap=width > _WIDEST, valign="top")
            )
        for row, value in enumerate(values, start=1):
            _write_cell(sheet, row, place, value, own)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), table.width - 1)
    sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
    if len(whole) > len(table):
        sheet.write_string(len(table) + 2, 0, f"{len(whole) - len(table):,} more rows are in the CSV file.")


def _write_cell(sheet: Any, row: int, column: int, value: object, style: Any) -> None:
    if isinstance(value, str):
        sheet.write_string(row, column, plain_text(value), style)
    elif isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, date):
        sheet.write_datetime(row, column, value, style)
    elif value is not None:
        sheet.write_number(row, column, value, style)
