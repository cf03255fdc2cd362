"""The section of a study that shapes its outputs."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from claimlayer.study.section import Section

Rate = Annotated[float, Field(gt=-0.5, lt=1)]


class ReportSection(Section):
    """`[report]`: the heading, the discounting and the optional outputs."""

    title: str | None = Field(default=None, description="The report's heading. By default it gives the valuation date.")
    currency: str | None = Field(default=None, description="The currency of the amounts, such as USD.")
    units: str | None = Field(default=None, description='The unit that the data is in, such as "thousands".')
    data_is: Literal["gross", "net"] | None = Field(
        default=None, description="Whether the data is gross or net of reinsurance."
    )
    preparer: str | None = Field(default=None, description="Who prepared the review.")
    discount: Rate | Annotated[dict[Annotated[float, Field(ge=0)], Rate], Field(min_length=1)] = Field(
        default=0.0, description="A yearly discount rate, or spot rates by term in years."
    )
    risk_margin: float = Field(default=75.0, gt=0, lt=100, description="The percentile for the risk margin.")
    projections: bool = Field(default=False, description="Also write each claim's expected losses at each future age.")
