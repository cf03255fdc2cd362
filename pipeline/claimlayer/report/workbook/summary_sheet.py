"""The workbook's summary: real numbers, which follow the selections."""

from __future__ import annotations

from typing import Any

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.report import front, views
from claimlayer.report.headline import headline_range
from claimlayer.report.words import heading
from claimlayer.report.workbook.cells import SHARE, Sheet, address, amount_format
from claimlayer.report.workbook.selection_sheet import ULTIMATE_OF, SelectionCells
from claimlayer.review.outcome import Outcome
from claimlayer.review.output_tables import TOTAL

_COLUMNS = ("premium", "paid", "case_reserve", "incurred", "ibnr", "reserve", "ultimate", "loss_ratio")
_SUMMED = {"premium": "premium", "paid": "paid", "incurred": "incurred", "ultimate": "selected"}
_DERIVED = {
    "case_reserve": "{incurred}-{paid}",
    "ibnr": "{ultimate}-{incurred}",
    "reserve": "{ultimate}-{paid}",
    "loss_ratio": "{ultimate}/{premium}",
}


def write_summary(sheet: Sheet, outcome: Outcome, selection: SelectionCells) -> None:
    """By origin and by segment; then each method's total; and then the range, which is as run."""
    tables, summary = outcome.tables, outcome.tables["summary"]
    amounts = amount_format(abs(summary["ultimate"].to_numpy()).max())
    sheet.raw.set_column(0, 0, 34)
    sheet.raw.set_column(1, len(_COLUMNS) + 2, 15)
    sheet.text(0, 0, front.title(outcome.record), bold=True, font_size=14)
    sheet.text(1, 0, ". ".join(f"{label}: {value}" for label, value in front.facts(outcome.record)), italic=True)
    row = 3
    if len(by_origin := summary.filter(segment=ALL)):
        row = _write_table(sheet, row, "origin", by_origin, selection, amounts)
    if len(selection.rows_of) > 1:
        row = _write_table(sheet, row, "segment", summary.filter(origin=TOTAL), selection, amounts)

    totals = tables["estimates"].filter(pl.col("method").is_in(selection.methods), segment=ALL, origin=TOTAL)
    sheet.headings(row, ["Method", "Reserve", "Ultimate"])
    for at, total in enumerate(totals.to_dicts(), start=row + 1):
        sheet.text(at, 0, heading(total["method"]))
        sheet.formula(at, 1, f"{address(at, 2)}-{total['latest']!r}", total["reserve"], amounts)
        sheet.formula(at, 2, f"SUM({selection.span(ULTIMATE_OF.format(total['method']))})", total["ultimate"], amounts)
    row += len(totals) + 2
    if figures := _as_run(tables):
        sheet.headings(row, ["As run: these do not follow your edits", "Amount"])
        for at, (label, value) in enumerate(figures.items(), start=row + 1):
            sheet.text(at, 0, label)
            sheet.number(at, 1, value, amounts)


def _write_table(sheet: Sheet, top: int, key: str, table: pl.DataFrame, selection: SelectionCells, amounts: str) -> int:
    """Write rows by origin or by segment, and return the next free row. A column that the data lacks is left out."""
    names = [name for name in _COLUMNS if table[name].null_count() < len(table)]
    sheet.headings(top, [heading(key), *map(heading, names), "Ultimate as run", "Change"])
    for row, figures in enumerate(table.to_dicts(), start=top + 1):
        is_total = figures[key] in (TOTAL, ALL)
        style: dict[str, Any] = {"bold": True, "top": 1} if is_total else {}
        sheet.text(row, 0, "Total" if is_total else figures[key], **style)
        cells = {name: address(row, column) for column, name in enumerate(names, start=1)}
        for column, name in enumerate(names, start=1):
            if figures[name] is None:
                continue
            if name in _DERIVED:
                formula = _DERIVED[name].format(**cells)
            elif is_total or key == "segment":
                formula = f"SUM({selection.span(_SUMMED[name], None if is_total else figures[key])})"
            else:
                formula = (
                    f"SUMPRODUCT(--({selection.span('origin')}={address(row, 0)}),{selection.span(_SUMMED[name])})"
                )
            sheet.formula(row, column, formula, figures[name], SHARE if name == "loss_ratio" else amounts, **style)
        sheet.number(row, len(names) + 1, figures["ultimate"], amounts, **style)
        change = f"ROUND({cells['ultimate']}-{address(row, len(names) + 1)},2)"
        sheet.formula(row, len(names) + 2, change, 0.0, amounts, **style)
    return top + len(table) + 2


def _as_run(tables: views.Tables) -> dict[str, float]:
    figures: dict[str, float] = {}
    if found := headline_range(tables):
        figures |= {"90% range of the reserve: from": found["p5"], "90% range of the reserve: to": found["p95"]}
    if "net" in tables and len(net := tables["net"].filter(segment=ALL, origin=TOTAL)):
        figures |= {"Ceded reserve": net["ceded"][0], "Net reserve": net["net"][0]}
    if "movement" in tables:
        for step, change in tables["movement"].filter(segment=ALL, origin=TOTAL).select("step", "change").rows():
            figures[f"Movement: {heading(step).lower()}"] = change
    return figures
