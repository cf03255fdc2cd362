"""What a page is made of: sections, which hold blocks of text, charts and tables.

The template, templates/report.html, tells the blocks apart by their `kind`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from claimlayer.report.number_formats import as_text, figure
from claimlayer.report.page.charts import with_headings
from claimlayer.report.page.vega import LegendKey, Spec, legend_of, to_svg
from claimlayer.report.views import Tables
from claimlayer.report.words import heading, term_in_words

_MOST_ROWS = 130  # of one table, which is about three printed pages; the workbook has them all
# A table that is wider than the page is continued below. The widths are in pixels, and allow for a wide font.
_PAGE_WIDTH, _CHARACTER_WIDTH, _CELL_PADDING = 955, 7.7, 19
_LONGEST_UNWRAPPED = 26  # characters of text in a cell
_TOTALS = ("total", "all", "Selected", "To ultimate")


@dataclass(frozen=True)
class TextBlock:
    """A paragraph of plain text."""

    text: str
    kind: str = "text"


@dataclass(frozen=True)
class ChartBlock:
    """A chart. It is drawn only when `svg` is read.

    name: what `Result.chart` knows it by. Users' programs hold these names, so they must last.
    description: what a screen reader gives for it.
    """

    name: str
    description: str
    spec: Spec
    kind: str = "chart"

    @property
    def svg(self) -> str:
        return to_svg(self.spec)

    @property
    def title(self) -> str:
        return str(self.spec.get("usermeta", {}).get("title", ""))

    @property
    def legend(self) -> list[LegendKey]:
        """The page sets the title and the legend as text, which then wraps in any font."""
        return legend_of(self.spec)


class Cell(NamedTuple):
    """`style` is its classes in the style sheet: t for text, w to wrap, p for projected, x for left out."""

    text: str
    style: str


class TablePart(NamedTuple):
    headings: list[Cell]
    rows: list[tuple[bool, list[Cell]]]  # each with whether it is a total


@dataclass(frozen=True)
class TableBlock:
    """A table.

    is_folded: whether it is hidden on screen until the reader opens it. It is always printed.
    decimals: the decimals of its amounts. By default they follow the amounts' size.
    styles: for each row, a class of the style sheet for each cell.
    as_shares: whether all of its amounts are shown as percentages.
    """

    frame: pl.DataFrame
    caption: str = ""
    is_folded: bool = False
    decimals: int | None = None
    styles: list[list[str]] | None = None
    as_shares: bool = False
    kind: str = "table"

    def _texts(self) -> list[list[str]]:
        shown = self.frame.head(_MOST_ROWS)
        if self.as_shares:
            return [[figure(value, "cv") for value in row] for row in shown.rows()]
        for name in {"method", "step", "part", "curve"}.intersection(shown.columns):
            shown = with_headings(shown, name)
        if "term" in shown.columns:
            shown = shown.with_columns(term=pl.Series([term_in_words(term) for term in shown["term"]], dtype=pl.String))
        return as_text(shown, self.decimals)

    @property
    def parts(self) -> list[TablePart]:
        """The table as text, in as many parts as fit the page. Each repeats the labels at the left."""
        if not self.frame.width:
            return []
        texts, titles = self._texts(), [heading(name) for name in self.frame.columns]
        styles, widths = [], []
        for column, dtype in enumerate(self.frame.dtypes):
            longest = max((len(row[column]) for row in texts), default=0)
            wraps = longest > _LONGEST_UNWRAPPED and not dtype.is_numeric()
            styles.append("" if dtype.is_numeric() else "t w" if wraps else "t")
            characters = max(
                _LONGEST_UNWRAPPED if wraps else longest, *(1.15 * len(word) for word in titles[column].split() or [""])
            )
            widths.append(_CHARACTER_WIDTH * characters + _CELL_PADDING)
        n_labels = 2 if all(styles[:2]) and len(styles) > 2 else 1
        labels, groups = list(range(n_labels)), [list[int]()]
        for column in range(n_labels, len(widths)):
            if groups[-1] and sum(widths[at] for at in [*labels, *groups[-1], column]) > _PAGE_WIDTH:
                groups.append([])
            groups[-1].append(column)

        def cell(row: int, column: int) -> Cell:
            return Cell(
                texts[row][column], f"{styles[column]} {self.styles[row][column] if self.styles else ''}".strip()
            )

        return [
            TablePart(
                [Cell(titles[column], styles[column]) for column in labels + group],
                [
                    (text[0] in _TOTALS and "t w" not in styles, [cell(row, column) for column in labels + group])
                    for row, text in enumerate(texts)
                    if group is groups[0] or any(text[column] for column in group)
                ],
            )
            for group in groups
        ]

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


SectionMakers = Mapping[str, Callable[[Tables], Iterator[Block]]]
"""By title, in order: the function that yields a section's blocks from one segment's tables."""


def sections_of(makers: SectionMakers, tables: Tables) -> list[PageSection]:
    """Make the sections that have something to show."""
    return [PageSection(title, blocks) for title, make in makers.items() if (blocks := list(make(tables)))]
