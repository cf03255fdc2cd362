"""One of the report's charts by its name, for a notebook or a file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable

from claimlayer.book.segment import ALL
from claimlayer.errors import InputError, as_path, listing, nearest, writing
from claimlayer.report import views
from claimlayer.report.first_release import with_exhibits
from claimlayer.report.page.blocks import ChartBlock, PageSection, sections_of
from claimlayer.report.page.page import backtest_sections, whole_book_tables
from claimlayer.report.page.renderer import rendered
from claimlayer.report.page.sections import EVIDENCE_SECTIONS
from claimlayer.report.page.technical_sections import TECHNICAL_SECTIONS
from claimlayer.report.page.vega import standing_alone
from claimlayer.review.outcome import Outcome

_PNG_SCALE = 2  # pixels for each of the chart's own, so that it prints sharply


class Chart:
    """A chart with its own title and legend. A notebook shows it, and `str` gives its SVG."""

    def __init__(self, block: ChartBlock, segment: str | None) -> None:
        self._title = block.description
        if block.title and block.title.lower() not in block.description.lower():
            self._title += f" ({block.title})"
        if segment:
            self._title += f", segment {segment}"
        self._spec = standing_alone(block.spec, self._title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the chart as SVG, PNG or PDF, as the file's name ends."""
        import vl_convert

        file = as_path(path, "The chart's file")
        kind = file.suffix.lower()
        if kind == ".svg":
            content = str(self).encode()
        elif kind == ".png":
            content = vl_convert.svg_to_png(str(self), scale=_PNG_SCALE)
        elif kind == ".pdf":
            content = vl_convert.svg_to_pdf(str(self))
        else:
            raise InputError(f"{file.name}: a chart's file must end in .svg, .png or .pdf.")
        with writing(file):
            file.write_bytes(content)

    def _repr_svg_(self) -> str:
        return str(self)

    def __str__(self) -> str:
        return rendered(json.dumps(self._spec))

    def __repr__(self) -> str:
        return f"<Chart: {self._title}>"


def chart_named(outcome: Outcome, name: str, segment: str | None) -> Chart:
    """Find a chart of the whole book, or of one segment."""
    charts = _charts_of(with_exhibits(outcome), segment)
    if name in charts:
        return Chart(charts[name], segment)
    fault = f"This result has no chart {name!r}. It has {listing(list(charts), most=len(charts)) or 'none'}."
    segments = outcome.record["book"]["segments"]
    if segment is None and len(segments) > 1 and outcome.record["command"] == "run":
        fault += f" Each segment has more, as with segment={segments[0]!r}."
    raise InputError(fault)


def _charts_of(outcome: Outcome, segment: str | None) -> dict[str, ChartBlock]:
    tables, segments = outcome.tables, outcome.record["book"]["segments"]
    if outcome.record["command"] != "run":
        if segment is not None:
            raise InputError("A backtest's charts are of all its segments together. Leave segment out.")
        return _by_name(backtest_sections(tables))
    if segment in (None, ALL):
        shown = whole_book_tables(tables, segments)
    elif segment in segments:
        shown = views.of_segment(tables, str(segment))
    else:
        raise InputError(f"There is no segment {segment!r}. {nearest(str(segment), segments)}")
    return _by_name([*sections_of(EVIDENCE_SECTIONS, shown), *sections_of(TECHNICAL_SECTIONS, shown)])


def _by_name(sections: Iterable[PageSection]) -> dict[str, ChartBlock]:
    return {block.name: block for section in sections for block in section.blocks if isinstance(block, ChartBlock)}
