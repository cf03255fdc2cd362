"""Column names and figures as an actuary reads them."""

from __future__ import annotations

import re
from typing import Any

SHARES = frozenset(("cv", "error", "bias", "absolute_error", "coverage_50", "coverage_90"))
_HEADINGS = {
    "cv": "CV",
    "sd": "SD",
    "rmse": "RMSE",
    "mae": "MAE",
    "mc_error": "MC error",
    "latest": "Paid to date",
    "coverage_50": "In 50% range",
    "coverage_90": "In 90% range",
    "process_reported": "Process: reported",
    "process_unreported": "Process: unreported",
}


def heading(column: str) -> str:
    if found := re.fullmatch(r"p([\d.]+)", column):
        return f"{found[1]}%"
    return _HEADINGS.get(column, column.replace("_", " ").capitalize())


def decimals_for(largest: float) -> int:
    """Whole amounts, unless the figures are small."""
    return 0 if largest >= 1000 or largest == 0 else 2 if largest >= 10 else 3


def figure(value: object, column: str = "", decimals: int = 0) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        if column in SHARES:
            return f"{round(value, 3) + 0.0:.1%}"
        decimals = 1 if column == "percentile" else decimals
        return f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)


def describe_difference(row: dict[str, Any]) -> str:
    """A row of mix_difference as a sentence."""
    low, high = (figure(row[key], decimals=decimals_for(max(-row["p5"], row["p95"]))) for key in ("p5", "p95"))
    verdict = "so it could be noise" if row["could_be_noise"] else "so it is more than noise"
    return f"The difference has a 90% interval of {low} to {high}, {verdict}."
