"""What a page is made of: sections, which hold blocks of text, charts and tables.

The template, templates/report.html, tells the blocks apart by their `kind`.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import polars as pl

from claimlayer.report.charts import with_headings
from claimlayer.report.vega import Spec, to_svg
from claimlayer.report.words import as_text, heading

_MOST_ROWS = 1_000  # of one table; more would make the page slow to open, and the workbook has them


@dataclass(frozen=True)
class TextBlock:
    """A paragraph of plain text."""

    text: str
    kind: str = "text"


@dataclass(frozen=True)
class ChartBlock:
    """A chart, with the description that a screen reader gives for it. It is drawn only when `svg` is read."""

    description: str
    spec: Spec
    kind: str = "chart"

    @property
    def svg(self) -> str:
        return to_svg(self.spec)


@dataclass(frozen=True)
class TableBlock:
    """A table.

    is_folded: whether it is hidden behind its caption until the reader opens it.
    decimals: the decimals of its amounts. By default they follow the amounts' size.
    shaded: for each row, which of its cells are shaded.
    """

    frame: pl.DataFrame
    caption: str = ""
    is_folded: bool = False
    decimals: int | None = None
    shaded: list[list[bool]] | None = None
    kind: str = "table"

    @property
    def headings(self) -> list[tuple[str, bool]]:
        """Each column's heading, and whether the column holds numbers."""
        return [(heading(name), dtype.is_numeric()) for name, dtype in self.frame.schema.items()]

    @property
    def rows(self) -> list[list[str]]:
        """The rows that are shown, as text."""
        shown = self.frame.head(_MOST_ROWS)
        if "method" in shown.columns:
            shown = with_headings(shown)
        return as_text(shown, self.decimals)

    @property
    def left_out(self) -> int:
        """The number of rows that are not shown."""
        return max(0, len(self.frame) - _MOST_ROWS)


Block = TextBlock | ChartBlock | TableBlock


@dataclass(frozen=True)
class PageSection:
    """A titled part of the page. Its `parts` are subsections, which follow its blocks."""

    title: str
    blocks: list[Block]
    parts: list[PageSection] = field(default_factory=list)
