"""The section of a study that shapes its outputs."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from claimlayer.study.section import Section

Rate = Annotated[float, Field(gt=-0.5, lt=1)]


class ReportSection(Section):
    """`[report]`: the title, the discounting and the optional outputs."""

    title: str | None = Field(default=None, description="The report's heading. By default it gives the valuation date.")
    discount: Rate | Annotated[dict[Annotated[float, Field(ge=0)], Rate], Field(min_length=1)] = Field(
        default=0.0, description="A yearly discount rate, or spot rates by term in years."
    )
    risk_margin: float = Field(default=75.0, gt=0, lt=100, description="The percentile for the risk margin.")
    projections: bool = Field(default=False, description="Also write each claim's expected losses at each future age.")
