"""The rows of a long sheet, written as XML a column at a time.

XlsxWriter takes some ten microseconds for a cell, and a run of many segments has over a million. So it writes only a
long table's first and last rows, which fix the formats and the sheet's extent, and the others are put in afterwards.
That writes the workbook of 200 segments in a quarter of the time.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from xml.dom import minidom
from xml.sax.saxutils import escape

import polars as pl
from xlsxwriter.utility import xl_col_to_name

from claimlayer.report.workbook.cells import plain_text

_EXCEL_DAY_OF_1970 = 25_569
_PLACE_OF_ROWS = "the other rows"
# Excel spells a character that XML cannot hold as _xHHHH_, so text that looks like that must be escaped too.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9a-fA-F]{4}_)")


def save_with_rows(workbook: bytes, tables: Mapping[int, pl.DataFrame], path: Path) -> None:
    """Save a workbook with the rest of some tables' rows. `tables` is by the sheet's place, counted from 0."""
    by_file = {f"xl/worksheets/sheet{place + 1}.xml": table for place, table in tables.items()}
    with (
        zipfile.ZipFile(io.BytesIO(workbook)) as draft,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as whole,
    ):
        for entry in draft.infolist():
            content = draft.read(entry)
            if entry.filename in by_file:
                content = _with_rows(content, by_file[entry.filename])
            whole.writestr(entry, content, compresslevel=1)


def _with_rows(sheet: bytes, table: pl.DataFrame) -> bytes:
    """Complete a sheet that has only a table's headings, its first row and its last."""
    document = minidom.parseString(sheet)
    (rows,) = document.getElementsByTagName("sheetData")
    _headings, first_row, last_row, *_ = rows.getElementsByTagName("row")
    styles = [int(cell.getAttribute("s") or 0) for cell in first_row.getElementsByTagName("c")]

    # A million cells are too many to be nodes of the document, so it is written out around a mark for their place.
    mark = document.createComment(_PLACE_OF_ROWS)
    rows.insertBefore(mark, last_row)
    opening, closing = document.toxml("UTF-8", standalone=True).split(mark.toxml("UTF-8"))
    return opening + _rows_as_xml(table.slice(1, len(table) - 2), styles) + closing


def _rows_as_xml(middle: pl.DataFrame, styles: list[int]) -> bytes:
    """Write the rows that begin at the sheet's third, with the style that each column has in the second."""
    row = pl.int_range(3, pl.len() + 3).cast(pl.String)
    cells = [
        _cells(values, place, style, row) for place, (values, style) in enumerate(zip(middle, styles, strict=True))
    ]
    rows = middle.select(
        pl.concat_str(pl.lit('<row r="'), row, pl.lit('">'), *cells, pl.lit("</row>"), ignore_nulls=True)
    )
    text = io.BytesIO()
    rows.write_csv(text, include_header=False, quote_style="never")
    return text.getvalue()


def _cells(values: pl.Series, column: int, style: int, row: pl.Expr) -> pl.Expr:
    """Each value as a cell, or null where it has none. Text is typed as such, so it cannot be taken for a formula."""
    kind, opening, closing = "", "<v>", "</v>"
    if values.dtype == pl.Boolean:
        kind, values = ' t="b"', values.cast(pl.Int8)
    elif values.dtype == pl.Date:
        values = values.cast(pl.Int32) + _EXCEL_DAY_OF_1970
    elif values.dtype.is_float():
        values = values.set(~values.is_finite().fill_null(True), None)
    elif not values.dtype.is_numeric():
        kind, opening, closing = ' t="inlineStr"', '<is><t xml:space="preserve">', "</t></is>"
        values = values.cast(pl.String)
        values = values.replace({text: _as_xml(text) for text in values.drop_nulls().unique()})
    return pl.concat_str(
        pl.lit(f'<c r="{xl_col_to_name(column)}'),
        row,
        pl.lit(f'" s="{style}"{kind}>{opening}'),
        pl.lit(values.cast(pl.String)),
        pl.lit(f"{closing}</c>"),
    )


def _as_xml(text: str) -> str:
    return escape(_UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", plain_text(text)))
