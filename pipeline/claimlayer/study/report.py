"""The section of a study that shapes its outputs."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from claimlayer.study.section import Section

Rate = Annotated[float, Field(gt=-0.5, lt=1)]


class ReportSection(Section):
    title: str | None = None
    discount: Rate | dict[Annotated[float, Field(ge=0)], Rate] = 0.0
    risk_margin: float | None = Field(default=None, gt=0, lt=100)
    projections: bool = False
