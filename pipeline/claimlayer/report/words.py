"""Names and figures as an actuary reads them, alike in the terminal, the page and the workbook."""

from __future__ import annotations

import re
from typing import Any

import polars as pl

from claimlayer.errors import listing
from claimlayer.ranges.catalogue import title_of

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
    4: "link to_ultimate std_error paid_rate open_rate observed_paid_rate observed_open_rate paid_effect open_effect "
    "simple_all simple_5 simple_3 simple_ex_high_low volume_all volume_5 volume_3 tail_factor trend_a_period",
}
_DECIMALS = {name: decimals for decimals, names in _COLUMNS_BY_DECIMALS.items() for name in names.split()}

_ACRONYMS = ("cv", "sd", "rmse", "mae", "aic", "bic", "ess", "ibnr")
# The headings that are not just the name with a capital and spaces.
_HEADINGS = {
    **{name: name.upper() for name in _ACRONYMS},
    "age": "Age (months)",
    "all": "All",
    "backtest_pp": "Backtest p-p points",
    "coverage_50": "In 50% range",
    "coverage_90": "In 90% range",
    "drift_p": "Drift p-value",
    "development_p": "Development p-value",
    "latest": "Paid to date",
    "least_ess": "Least ESS",
    "mc_error": "MC error",
    "mcmc": "MCMC",
    "normality_p": "Normality p-value",
    "actual_vs_expected": "Actual against expected",
    "ages": "Link",
    "case_reserve": "Case reserves",
    "ceded_case_reserve": "Ceded case reserves",
    "ceded_ibnr": "Ceded IBNR",
    "claim_id": "Claim",
    "paid_to_incurred": "Paid to incurred",
    "process_reported": "Process: known claims",
    "process_unreported": "Process: late claims",
    "reported": "On known claims",
    "unreported": "On late claims",
    "simple_all": "Simple, all",
    "simple_5": "Simple, latest 5",
    "simple_3": "Simple, latest 3",
    "simple_ex_high_low": "Simple, without high and low",
    "volume_all": "Volume, all",
    "volume_5": "Volume, latest 5",
    "volume_3": "Volume, latest 3",
    "r_hat": "R-hat",
    "size_p5": "Size: 5%",
    "size_p95": "Size: 95%",
    "level_p5": "Level: 5%",
    "level_p95": "Level: 95%",
    "to_last_age": "Payments to the last age",
    "number_and_size": "Number and size of claims",
    "layered_proportional": "Layered, proportional",
    "std_error": "Standard error",
    "worst_r_hat": "Worst R-hat",
}


def heading(name: str) -> str:
    """Give the heading for the name of a column, a table or a method, such as "95%" for p95."""
    if percentile := re.fullmatch(r"p([\d.]+)", name):
        return f"{percentile[1]}%"
    return title_of(name) or _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " "))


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


def term_in_words(term: str) -> str:
    """Write a model's term, such as `C(kind)[T.b]:X0`, as "kind is b, and nothing to date"."""
    term = re.sub(r"C\(([^()]*)\)", r"\1", term).replace("`", "")
    parts = [re.sub(r"\[T\.(.*)\]$", r" is \1", part) for part in re.split(r":(?![^\[]*\])", term)]
    return ", and ".join({"X0": "nothing to date", "P0": "no claim yet"}.get(part, part) for part in parts)


def describe_difference(row: dict[str, Any]) -> str:
    """Put a row of the table `mix_difference` into a sentence."""
    decimals = decimals_for(max(-row["p5"], row["p95"]))
    low = figure(row["p5"], decimals=decimals)
    high = figure(row["p95"], decimals=decimals)
    verdict = "so it could be noise" if row["could_be_noise"] else "so it is more than noise"
    return f"The difference has a 90% interval of {low} to {high}, {verdict}."


def shortened(warning: str) -> str:
    """Cut short the list of segments that opens a warning. run.json has the whole list."""
    opening = re.match(r"Segments (.*?): ", warning)
    if opening is None:
        return warning
    return f"Segments {listing(opening[1].split(', '))}: {warning[opening.end() :]}"


def flattened(settings: dict[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """List nested settings as pairs of a dotted key and its value as text, leaving out those that are empty."""
    pairs = []
    for key, value in settings.items():
        if isinstance(value, dict):
            pairs += flattened(value, f"{prefix}{key}.")
        elif value not in (None, "", []):
            items = value if isinstance(value, list) else [value]
            if isinstance(items[0], dict):
                text = "; ".join(", ".join(" ".join(pair) for pair in flattened(entry)) for entry in items)
            else:
                text = ", ".join(map(str, items))
            pairs.append((f"{prefix}{key}", text))
    return pairs
