"""What a reader sees first: the reserve, its range, and how and why it differs from the chain ladder."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import polars as pl

from claimlayer.analysis.explain.walk import FROM_ZERO, PER_EXPOSURE, SELECTED
from claimlayer.book.segment import ALL
from claimlayer.report.views import Tables, is_for_this_book
from claimlayer.report.words import decimals_for, describe_difference, figure, heading

_CAUSES = {
    FROM_ZERO: "how development from zero is treated",
    SELECTED: "the selected factors, which only the chain ladder takes",
    PER_EXPOSURE: "the weights by exposure, which only the chain ladder takes",
}


@dataclass(frozen=True)
class Figure:
    label: str
    value: str
    note: str


def headline(tables: Tables) -> list[Figure]:
    return _of_backtest(tables) if "backtest" in tables else _of_run(tables)


def _of_run(tables: Tables) -> list[Figure]:
    totals = tables["estimates"].filter(origin="total")
    segment = totals["segment"][-1]
    if segment != ALL and totals["segment"].n_unique() > 1:
        return [Figure("Reserve", "No total", "No method gave a figure for every segment. See the warnings.")]
    totals = totals.filter(segment=segment)
    lead = totals.row(0, named=True)
    split = f", of which {figure(lead['unreported'])} is unreported" if lead["unreported"] else ""
    found = [
        Figure(
            "Reserve",
            figure(lead["reserve"]),
            f"{heading(lead['method'])} method{split}. Paid to date: {figure(lead['latest'])}.",
        )
    ]
    if "range_summary" in tables:
        found.append(_range_of(tables, lead, tables["range_summary"].filter(segment=segment)))
    walk, ladder = tables["mix"].filter(segment=segment), totals.filter(method="chain_ladder")["reserve"]
    if lead["method"] != "chain_ladder" and (len(ladder) or len(walk)):
        base = ladder[0] if len(ladder) else walk["reserve"][0]
        gap = lead["reserve"] - base
        cause = (
            _cause(tables, walk, segment)
            if lead["method"] == "layered" and len(walk) and abs(gap) > 1e-9 * abs(base)
            else ""
        )
        share = f" ({gap / abs(base):+.1%})" if base else ""
        found.append(
            Figure(
                "Against the chain ladder",
                f"{'+' * (gap > 0)}{figure(gap, decimals=decimals_for(abs(base)))}{share}",
                f"The chain ladder gives {figure(base)}. {cause}",
            )
        )
    return found


def _range_of(tables: Tables, lead: dict[str, Any], ranges: pl.DataFrame) -> Figure:
    """The first range of the outcome that was drawn around the headline's estimate. No other may stand beside it."""
    if ranges.is_empty():
        return Figure("90% range", "No total", "Some segments have no range. Those of the others are below.")
    rounding = 1e-9 * (abs(lead["reserve"]) + abs(lead["latest"]))
    around = ranges.filter((pl.col("estimate") - lead["reserve"]).abs() <= rounding)
    holding = around.filter(pl.col("p5") - rounding <= lead["reserve"], pl.col("p95") + rounding >= lead["reserve"])
    for row in holding.filter(is_for_this_book(tables), pl.col("method") != "merz_wuthrich").head(1).to_dicts():
        return Figure(
            "90% range", f"{figure(row['p5'])} to {figure(row['p95'])}", f"{heading(row['method'])}. {row['measures']}"
        )
    return Figure(
        "90% range",
        "None for this reserve",
        f"No range of this book's outcome was drawn around the {heading(lead['method']).lower()} estimate. Those below "
        "measure something else, or are centred elsewhere.",
    )


def _cause(tables: Tables, walk: pl.DataFrame, segment: str) -> str:
    step, change = walk[1:].sort(pl.col("change").abs()).select("step", "change").row(-1)
    cause = _CAUSES.get(step, f"the mix of {step}")
    intervals = tables["mix_difference"].filter(segment=segment).drop_nulls().to_dicts()
    return " ".join(
        [f"The main cause is {cause}, at {'+' * (change > 0)}{figure(change)}.", *map(describe_difference, intervals)]
    )


def _of_backtest(tables: Tables) -> list[Figure]:
    summary = tables["backtest_summary"]
    lead = summary.row(0, named=True)
    ladder = summary[1:].filter(method="chain_ladder")["absolute_error"].drop_nulls()
    beside = "".join(f" The chain ladder's miss is {figure(own, 'absolute_error')}." for own in ladder)
    found = [
        Figure("Outcomes scored", figure(lead["outcomes"]), "One for each segment and valuation date."),
        Figure(
            f"{heading(lead['method'])}: average miss",
            figure(lead["absolute_error"], "absolute_error") or "None",
            f"As a share of what followed. Its bias is {figure(lead['bias'], 'bias') or 'none'}.{beside}",
        ),
    ]
    for own in summary.drop_nulls("d").head(1).to_dicts():
        tested = f"D is {own['d']:.1f}, against a critical value of {own['d_critical']:.1f}."
        note = f"It should be about 90%. {tested if own['outcomes'] >= 20 else 'So few outcomes cannot confirm that.'}"
        found.append(
            Figure(
                f"{heading(own['method'])}: outcomes in the 90% range", figure(own["coverage_90"], "coverage_90"), note
            )
        )
    return found
