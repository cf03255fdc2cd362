"""Names as an actuary reads them, alike in the terminal, the page and the workbook."""

from __future__ import annotations

import re
from typing import Any

from claimlayer.errors import listing
from claimlayer.ranges.catalogue import title_of
from claimlayer.report.number_formats import decimals_for, figure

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
    "own": "Own value",
    "recent_paid": "Recent, paid",
    "recent_incurred": "Recent, incurred",
    "worst_r_hat": "Worst R-hat",
}


def heading(name: str) -> str:
    """Give the heading for the name of a column, a table or a method, such as "95%" for p95."""
    if percentile := re.fullmatch(r"p([\d.]+)", name):
        return f"{percentile[1]}%"
    return title_of(name) or _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " "))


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
