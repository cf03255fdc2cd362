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
_BOLD = 1.15  # the width of a heading's characters, over the others'
_TOTALS = ("total", "all", "Selected", "To ultimate")

# The style sheet's classes for a cell.
_TEXT, _WRAPPED_TEXT = "t", "t w"
SHADED, STRUCK_THROUGH, RULED_ABOVE = "p", "x", "r"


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
    """`style` is its classes in the style sheet."""

    text: str
    style: str


class TablePart(NamedTuple):
    headings: list[Cell]
    rows: list[tuple[bool, list[Cell]]]  # each with whether it is a total


class _Column(NamedTuple):
    title: str
    style: str
    width: float  # in pixels


def _column(values: pl.Series, texts: list[str]) -> _Column:
    """How a column is set: numbers to the right, and long text wrapped. Its heading wraps between words."""
    title, style = heading(values.name), _TEXT
    characters = max(map(len, texts), default=0)
    if values.dtype.is_numeric():
        style = ""
    elif characters > _LONGEST_UNWRAPPED:
        style, characters = _WRAPPED_TEXT, _LONGEST_UNWRAPPED
    longest_word = max(map(len, title.split()), default=0)
    return _Column(title, style, _CHARACTER_WIDTH * max(characters, _BOLD * longest_word) + _CELL_PADDING)


def _groups_that_fit(columns: list[_Column]) -> tuple[list[int], list[list[int]]]:
    """The places of the one or two columns of labels, and of the others in groups that fit the page beside those."""
    n_labels = 2 if len(columns) > 2 and columns[0].style and columns[1].style else 1
    labels = list(range(n_labels))
    groups: list[list[int]] = [[]]
    for place in range(n_labels, len(columns)):
        width = sum(columns[other].width for other in [*labels, *groups[-1], place])
        if groups[-1] and width > _PAGE_WIDTH:
            groups.append([])
        groups[-1].append(place)
    return labels, groups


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
        texts = self._texts()
        columns = [_column(series, [row[place] for row in texts]) for place, series in enumerate(self.frame)]
        has_prose = any(column.style == _WRAPPED_TEXT for column in columns)
        labels, groups = _groups_that_fit(columns)

        parts: list[TablePart] = []
        for group in groups:
            places, rows = labels + group, []
            for row, text in enumerate(texts):
                if parts and not any(text[place] for place in group):  # as for a young origin, in a triangle's rest
                    continue
                cells = [Cell(text[place], self._style(row, place, columns[place])) for place in places]
                rows.append((text[0] in _TOTALS and not has_prose, cells))
            parts.append(TablePart([Cell(columns[place].title, columns[place].style) for place in places], rows))
        return parts

    def _style(self, row: int, place: int, column: _Column) -> str:
        if not self.styles:
            return column.style
        return f"{column.style} {self.styles[row][place]}".strip()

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
