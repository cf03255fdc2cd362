"""Figures as an actuary reads them, alike in the terminal, a notebook, the page and the workbook."""

from __future__ import annotations

import polars as pl

# Amounts that differ by less than this share of their size differ only by floating-point rounding.
ROUNDING = 1e-9

# A column of floats is an amount of money unless it is named here. Shares are shown as percentages.
SHARES = frozenset(
    {"cv", "error", "bias", "absolute_error", "coverage_50", "coverage_90"}
    | {"claims_share", "loss_share", "developed", "incremental", "credibility", "earned_share"}
    | {"probability", "size", "size_p5", "size_p95", "level", "level_p5", "level_p95", "fitted_level"}
    | {"closed_share", "closure_rate", "stage", "yearly_inflation"}
    | {"loss_ratio", "paid_to_incurred", "relative_error", "start", "support", "suitability", "agreement"}
)
_COLUMNS_BY_DECIMALS = {
    0: "reported_count closed_count open_count",
    1: "percentile d d_critical z aic bic excess_deviance strength ess least_ess",
    2: "skewness decay ratio relative_sd normal_quantile rank_correlation drift",
    3: "hat r_hat worst_r_hat normality_p drift_p development_p smoothing log_mean log_sd weight price_index "
    "paid_lambda incurred_lambda cost_level payment_factor case_reserve_factor",
    4: "own prior link to_ultimate std_error paid_rate open_rate observed_paid_rate observed_open_rate paid_effect "
    "open_effect simple_all simple_5 simple_3 simple_ex_high_low volume_all volume_5 volume_3 tail_factor "
    "trend_a_period",
}
_DECIMALS = {name: decimals for decimals, names in _COLUMNS_BY_DECIMALS.items() for name in names.split()}


def decimals_for(largest: float) -> int:
    """Choose the decimals for amounts up to `largest`: none, unless that would leave under four digits."""
    if largest >= 1000 or largest == 0:
        return 0
    if largest >= 10:
        return 2
    return 4


def column_decimals(table: pl.DataFrame, amount_decimals: int | None = None) -> dict[str, int]:
    """Choose the decimals of each column of floats.

    All of a table's amounts get the same, so that they can be compared: `amount_decimals` if that is given, and
    otherwise what suits the largest.
    """
    numbers = table.select(pl.selectors.float())
    if amount_decimals is None:
        sizes = [column.abs().max() for column in numbers if column.name not in _DECIMALS and column.name not in SHARES]
        amount_decimals = decimals_for(max((size for size in sizes if isinstance(size, float)), default=0.0))
    decimals = {name: _DECIMALS.get(name, amount_decimals) for name in numbers.columns}
    if "source" in table.columns and "selected" in decimals:  # a link, where elsewhere it is a method's reserve
        decimals["selected"] = _DECIMALS["link"]
    return decimals


def figure(value: object, column: str = "", decimals: int | None = None) -> str:
    """Write a value as text. The name of its column says whether a float is a share."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    # Rounding and then adding 0.0 turns a tiny negative number into 0, which would otherwise be written "-0".
    if column in SHARES:
        return f"{round(value, 3) + 0.0:.1%}"
    if decimals is None:
        decimals = decimals_for(abs(value))
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def as_text(table: pl.DataFrame, amount_decimals: int | None = None) -> list[list[str]]:
    """Write each row of a table as text."""
    decimals = column_decimals(table, amount_decimals)
    return [[figure(value, name, decimals.get(name)) for name, value in row.items()] for row in table.to_dicts()]
