"""The section of a study that shapes its outputs."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from claimlayer.study.section import Section

Rate = Annotated[float, Field(gt=-0.5, lt=1)]


class ReportSection(Section):
    title: str | None = None
    discount: Rate | Annotated[dict[Annotated[float, Field(ge=0)], Rate], Field(min_length=1)] = 0.0
    risk_margin: float = Field(default=75.0, gt=0, lt=100)
    projections: bool = False
