"""What a page is made of."""

from __future__ import annotations

from dataclasses import dataclass, field

import polars as pl

from claimlayer.report.charts import named
from claimlayer.report.vega import Spec, to_svg
from claimlayer.report.words import as_text, heading

_MOST_ROWS = 1_000


@dataclass(frozen=True)
class Text:
    text: str
    kind: str = "text"


@dataclass(frozen=True)
class Chart:
    description: str
    spec: Spec
    kind: str = "chart"

    @property
    def svg(self) -> str:
        return to_svg(self.spec)


@dataclass(frozen=True)
class Table:
    """`is_folded` hides it behind its caption. `shaded` marks cells, row by row."""

    frame: pl.DataFrame
    caption: str = ""
    is_folded: bool = False
    decimals: int | None = None
    shaded: list[list[bool]] | None = None
    kind: str = "table"

    @property
    def headings(self) -> list[tuple[str, bool]]:
        return [(heading(name), kind.is_numeric()) for name, kind in self.frame.schema.items()]

    @property
    def rows(self) -> list[list[str]]:
        shown = self.frame.head(_MOST_ROWS)
        return as_text(named(shown) if "method" in shown.columns else shown, self.decimals)

    @property
    def left_out(self) -> int:
        return max(0, len(self.frame) - _MOST_ROWS)


Block = Text | Chart | Table


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]
    parts: list[Section] = field(default_factory=list)
