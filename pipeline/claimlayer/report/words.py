"""Names and figures as an actuary reads them, alike in the terminal, the page and the workbook."""

from __future__ import annotations

import re
from typing import Any

import polars as pl

from claimlayer.errors import listing

SHARES = frozenset(
    {"cv", "error", "bias", "absolute_error", "coverage_50", "coverage_90"}
    | {"claims_share", "loss_share", "developed", "incremental", "credibility", "earned_share"}
)
_NOT_AMOUNTS = {
    1: "percentile d d_critical z aic bic excess_deviance strength ess least_ess",
    2: "ratio relative_sd normal_quantile rank_correlation drift",
    3: "hat r_hat worst_r_hat normality_p drift_p development_p smoothing log_mean log_sd weight",
    4: "link to_ultimate std_error",
}
_DECIMALS = {name: decimals for decimals, names in _NOT_AMOUNTS.items() for name in names.split()}
_NAMES = {
    **{
        name: name.upper()
        for name in ("cv", "sd", "rmse", "mae", "aic", "bic", "csr", "ccl", "lcl", "cit", "lit", "glm", "odp", "ess")
    },
    "age": "Age (months)",
    "all": "All",
    "backtest_pp": "Backtest p-p points",
    "bornhuetter_ferguson": "Bornhuetter-Ferguson",
    "cape_cod": "Cape Cod",
    "case": "Case bootstrap",
    "coverage_50": "In 50% range",
    "coverage_90": "In 90% range",
    "drift_p": "Drift p-value",
    "development_p": "Development p-value",
    "latest": "Paid to date",
    "least_ess": "Least ESS",
    "mc_error": "MC error",
    "mcmc": "MCMC",
    "merz_wuthrich": "Merz-Wuthrich",
    "normality_p": "Normality p-value",
    "odp_analytic": "ODP, analytic",
    "process_reported": "Process: reported",
    "process_unreported": "Process: unreported",
    "r_hat": "R-hat",
    "std_error": "Standard error",
    "verrall_bf": "Verrall BF",
    "worst_r_hat": "Worst R-hat",
}


def heading(name: str) -> str:
    """Of a column, a table or a method."""
    if found := re.fullmatch(r"p([\d.]+)", name):
        return f"{found[1]}%"
    family, _, method = name.partition("_")
    if name not in _NAMES and method not in ("", "reserve") and family in ("case", "odp", "predictive"):
        return f"{heading(family)}: {heading(method)}".replace(" bootstrap", "")
    return _NAMES.get(name, name[:1].upper() + name[1:].replace("_", " "))


def decimals_for(largest: float) -> int:
    """Whole amounts, unless the figures are small."""
    return 0 if largest >= 1000 or largest == 0 else 2 if largest >= 10 else 4


def column_decimals(table: pl.DataFrame, amounts: int | None = None) -> dict[str, int]:
    """A table's amounts share their decimals, which are `amounts` if that is given."""
    numbers = table.select(pl.selectors.float())
    if amounts is None:
        sizes = [own.abs().max() for own in numbers if own.name not in _DECIMALS and own.name not in SHARES]
        amounts = decimals_for(max((size for size in sizes if isinstance(size, float)), default=0.0))
    return {name: _DECIMALS.get(name, amounts) for name in numbers.columns}


def figure(value: object, column: str = "", decimals: int | None = None) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        decimals = decimals_for(abs(value)) if decimals is None else decimals
        return f"{round(value, 3) + 0.0:.1%}" if column in SHARES else f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def as_text(table: pl.DataFrame, amounts: int | None = None) -> list[list[str]]:
    decimals = column_decimals(table, amounts)
    return [[figure(value, name, decimals.get(name)) for name, value in row.items()] for row in table.to_dicts()]


def describe_difference(row: dict[str, Any]) -> str:
    """A row of mix_difference as a sentence."""
    low, high = (figure(row[key], decimals=decimals_for(max(-row["p5"], row["p95"]))) for key in ("p5", "p95"))
    verdict = "so it could be noise" if row["could_be_noise"] else "so it is more than noise"
    return f"The difference has a 90% interval of {low} to {high}, {verdict}."


def shortened(warning: str) -> str:
    """A warning with its list of segments cut short. run.json has the whole list."""
    found = re.match(r"Segments (.*?): ", warning)
    return f"Segments {listing(found[1].split(', '))}: {warning[found.end() :]}" if found else warning


def flattened(settings: dict[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Settings as (key, value), without those that are empty."""
    found = []
    for key, value in settings.items():
        if isinstance(value, dict):
            found += flattened(value, f"{prefix}{key}.")
        elif value not in (None, "", []):
            found.append((f"{prefix}{key}", ", ".join(map(str, value)) if isinstance(value, list) else str(value)))
    return found
