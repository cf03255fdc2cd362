"""Tables as Python prints them and a notebook shows them: whole figures, blanks for nulls, and every column."""

from __future__ import annotations

import html
import shutil
import sys
from collections.abc import Mapping, Sequence

import polars as pl

from claimlayer.errors import counted
from claimlayer.report.number_formats import as_text

_MOST_ROWS = 130  # ten years of monthly origins; a longer table shows its two ends
_ROWS_AT_EACH_END = 10
_GAP = "  "


class ReadableFrame(pl.DataFrame):
    """A polars frame that differs only in how it is displayed.

    Polars itself would write 2,386,800 as 2.3868e6 and hide the middle of a triangle. Its settings for that are
    global, and so are the user's to make.

    decimals: those of the amounts. By default they follow the amounts' size.
    """

    decimals: int | None = None

    def __str__(self) -> str:
        """Set the table in columns. In a terminal, those that do not fit continue below, after the same labels."""
        lines = [self.columns, *self._rows_as_text()]
        columns = []
        for place, dtype in enumerate(self.dtypes):
            width = max(len(line[place]) for line in lines)
            align = str.rjust if dtype.is_numeric() else str.ljust
            columns.append([align(line[place], width) for line in lines])

        blocks = []
        for places in self._columns_that_fit([len(column[0]) for column in columns]):
            rows = zip(*(columns[place] for place in places), strict=True)
            blocks.append("\n".join(_GAP.join(row).rstrip() for row in rows))
        return "\n\n".join(blocks) + self._note_of_length("\n{}")

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self, *, _from_series: bool = False) -> str:
        sides = ["right" if dtype.is_numeric() else "left" for dtype in self.dtypes]

        def row_of(tag: str, texts: list[str]) -> str:
            cells = [
                f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            ]
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(row_of("td", texts) for texts in self._rows_as_text())
        table = f"<table><thead>{row_of('th', self.columns)}</thead><tbody>\n{body}</tbody></table>"
        return f'<div style="overflow-x: auto">{table}{self._note_of_length("<small>{}</small>")}</div>'

    def _rows_as_text(self) -> list[list[str]]:
        shown: pl.DataFrame = self
        if len(self) > _MOST_ROWS:
            shown = pl.concat([self.head(_ROWS_AT_EACH_END), self.tail(_ROWS_AT_EACH_END)])
        if "claim_id" in shown.columns:  # a number that is a name takes no separators
            shown = shown.cast({"claim_id": pl.String})
        rows = as_text(shown, self.decimals)
        if len(shown) < len(self):
            rows.insert(_ROWS_AT_EACH_END, ["..."] * self.width)
        return rows

    def _note_of_length(self, template: str) -> str:
        return template.format(f"{len(self):,} rows") if len(self) > _MOST_ROWS else ""

    def _columns_that_fit(self, widths: list[int]) -> list[list[int]]:
        """Group the columns' places into blocks no wider than the terminal. Each begins with the rows' labels."""
        line_width = shutil.get_terminal_size((sys.maxsize, 0)).columns
        labels = [place for place, name in enumerate(self.columns) if name in ("segment", "origin")]
        blocks: list[list[int]] = [[]]
        for place in range(self.width):
            needed = sum(widths[other] + len(_GAP) for other in blocks[-1]) + widths[place]
            if needed > line_width and set(blocks[-1]) - set(labels):
                blocks.append([label for label in labels if label < place])
            blocks[-1].append(place)
        return blocks


def readable(table: pl.DataFrame, decimals: int | None = None) -> pl.DataFrame:
    """The same table, displayed as an actuary would read it. No data is copied."""
    frame = ReadableFrame(table)
    frame.decimals = decimals
    return frame


def as_plain_text(title: str, tables: Mapping[str, pl.DataFrame], warnings: Sequence[str]) -> str:
    """Write an object as its title, its tables under their captions, and the number of its warnings."""
    parts = [f"{caption}\n{table}".lstrip("\n") for caption, table in tables.items()]
    if warnings:
        parts.append(f"{counted(len(warnings), 'warning')}, in .warnings")
    return f"<{title}>\n" + "\n\n".join(parts)


def as_html(title: str, tables: Mapping[str, pl.DataFrame], warnings: Sequence[str]) -> str:
    """The same for a notebook, where the warnings can be unfolded."""
    parts = [f"<p><strong>{html.escape(title)}</strong></p>"]
    for caption, table in tables.items():
        if caption:
            parts.append(f"<p>{html.escape(caption)}</p>")
        parts.append(table._repr_html_())
    if warnings:
        items = "".join(f"<li>{html.escape(warning)}</li>" for warning in warnings)
        parts.append(f"<details><summary>{counted(len(warnings), 'warning')}</summary><ol>{items}</ol></details>")
    return "\n".join(parts)
