"""Writes a sheet's cells by their kind. Text is always written as text, so none can run as a formula."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from xlsxwriter.utility import quote_sheetname, xl_range_abs, xl_rowcol_to_cell

HEADER_STYLE = {"bold": True, "bg_color": "#EEF1F4", "bottom": 1, "text_wrap": True, "valign": "bottom"}
FACTOR, SHARE = "0.0000", "0.0%"

_LONGEST_TEXT = 32_767  # the characters that an Excel cell holds
_CHOICE_STYLE = {"bg_color": "#FFF8DC", "border": 4, "border_color": "#C9B458"}
_INPUT_COLOUR = "#0000FF"  # blue marks an input, by the convention of financial spreadsheets
_WHOLE_AMOUNTS_FROM = 1000  # smaller amounts are shown to two decimals


def plain_text(text: str) -> str:
    """Make text safe for a cell: short enough for Excel, and not taken for markup.

    XlsxWriter takes a string that starts and ends with <r> tags for markup. A space at the end prevents that.
    """
    if text.startswith("<r>"):
        text += " "
    return text[:_LONGEST_TEXT]


def amount_format(largest: float) -> str:
    return "#,##0" if largest >= _WHOLE_AMOUNTS_FROM else "#,##0.00"


def address(row: int, column: int) -> str:
    return str(xl_rowcol_to_cell(row, column))


def span(rows: range, column: int) -> str:
    """The address of some rows of one column, such as $B$5:$B$14."""
    return str(xl_range_abs(rows[0], column, rows[-1], column))


@dataclass
class Sheet:
    """A worksheet. Rows and columns count from 0. Keyword arguments are XlsxWriter's format properties."""

    workbook: Any
    name: str
    formats: dict[tuple[tuple[str, Any], ...], Any]
    raw: Any = field(init=False)

    def __post_init__(self) -> None:
        self.raw = self.workbook.add_worksheet(self.name)
        self.raw.set_landscape()
        self.raw.set_paper(9)  # A4
        self.raw.fit_to_pages(1, 0)  # one page wide, and as long as it needs
        self.raw.set_footer("&L&A&RPage &P of &N")
        self.raw.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})  # origins such as 2019 are text on purpose

    def style(self, **properties: Any) -> Any:
        key = tuple(sorted(properties.items()))
        if key not in self.formats:
            self.formats[key] = self.workbook.add_format(properties)
        return self.formats[key]

    def outside(self, cells: str) -> str:
        """An address as another sheet refers to it."""
        return f"{quote_sheetname(self.name)}!{cells}"

    def text(self, row: int, column: int, text: str, **style: Any) -> None:
        self.raw.write_string(row, column, plain_text(text), self.style(**style))

    def headings(self, row: int, texts: list[str], *, n_left: int = 1, start: int = 0) -> None:
        """The first `n_left` head text, and the rest numbers."""
        for place, text in enumerate(texts):
            self.text(row, start + place, text, **HEADER_STYLE, align="left" if place < n_left else "right")

    def number(self, row: int, column: int, value: float | None, number_format: str, **style: Any) -> None:
        """A figure that does not change with the others. None and NaN leave the cell empty."""
        if value is not None and math.isfinite(value):
            self.raw.write_number(row, column, value, self.style(num_format=number_format, **style))

    def input(self, row: int, column: int, value: float | None, number_format: str) -> None:
        self.number(row, column, value, number_format, font_color=_INPUT_COLOUR)

    def formula(
        self, row: int, column: int, formula: str, value: float | str | None, number_format: str, **style: Any
    ) -> None:
        """Write a formula together with its value, which programs that do not calculate will show."""
        shown = "" if value is None or (isinstance(value, float) and not math.isfinite(value)) else value
        self.raw.write_formula(row, column, f"={formula}", self.style(num_format=number_format, **style), shown)

    def choice(self, row: int, column: int, value: float | str | None, number_format: str, formula: str = "") -> None:
        """A cell that is meant to be typed over, and that `claimlayer select` reads back."""
        style: dict[str, Any] = _CHOICE_STYLE | ({} if formula else {"font_color": _INPUT_COLOUR})
        if formula:
            self.formula(row, column, formula, value, number_format, **style)
        elif isinstance(value, str):
            self.text(row, column, value, num_format=number_format, **style)
        elif value is None:
            self.raw.write_blank(row, column, None, self.style(num_format=number_format, **style))
        else:
            self.number(row, column, value, number_format, **style)
