"""What a reader sees first: the reserve, its range, its movement, and how it differs from the chain ladder."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.methods.registry import CHAIN_LADDER, ENSEMBLE, LAYERED
from claimlayer.methods.registry import SELECTED as SELECTED_METHOD
from claimlayer.report.number_formats import ROUNDING, decimals_for, figure
from claimlayer.report.views import Tables, is_for_this_book, is_of_ultimate
from claimlayer.report.words import describe_difference, heading
from claimlayer.review.explain.ensemble_walk import STEPS, largest_step
from claimlayer.review.explain.walk import FROM_ZERO, PER_EXPOSURE, SELECTED
from claimlayer.review.outcome import Outcome

_MOST_FIGURES = 4
_OUTCOMES_TO_TEST = 20  # with fewer, the Kolmogorov-Smirnov test has too little power to be worth quoting

# The steps of the walk that are not covariates.
_CAUSES = {
    FROM_ZERO: "how claims with nothing paid yet, and late ones, are projected",
    SELECTED: "the selected factors, which only the chain ladder takes",
    PER_EXPOSURE: "the weights by exposure, which only the chain ladder takes",
}


@dataclass(frozen=True)
class Figure:
    """One of the key figures at the top of the report, with a note that explains it."""

    label: str
    value: str
    note: str


def headline(outcome: Outcome) -> list[Figure]:
    """Give the key figures of a run or a backtest."""
    return _of_backtest(outcome.tables) if "backtest" in outcome.tables else _of_run(outcome)


def _of_run(outcome: Outcome) -> list[Figure]:
    """Give the whole book's reserve, its range, its movement, its net part, and its gap to the chain ladder."""
    tables = outcome.tables
    totals = whole_book_totals(tables)
    if totals.is_empty():
        return [Figure("Reserve", "No total", "No method gave a figure for every segment. See the warnings.")]
    lead = totals.row(0, named=True)
    figures = [_reserve(lead, tables["summary"].filter(segment=lead["segment"], origin="total").row(0, named=True))]
    figures[0] = replace(figures[0], note=figures[0].note + _beside_the_reserve(outcome))
    if "range_summary" in tables:
        figures.append(_range_of(tables, lead, outcome.record))
    if "movement" in tables:
        figures.append(_movement(tables["movement"], outcome.record["previous"]["valuation_date"]))
    if "net" in tables:
        net = tables["net"].filter(segment=lead["segment"], method=lead["method"], origin="total")
        label = "Net IBNR" if figures[0].label == "IBNR" else "Net reserve"
        if len(net):
            figures.append(_net(tables, net.row(0, named=True), label))
    walk = tables["mix"].filter(segment=lead["segment"])
    ladder = totals.filter(method=CHAIN_LADDER)["reserve"]
    if ladder.is_empty() and walk.is_empty() and "ensemble_walk" in tables:
        ladder = tables["ensemble_walk"].filter(segment=lead["segment"], step=CHAIN_LADDER)["reserve"]
    if lead["method"] != CHAIN_LADDER and (len(ladder) or len(walk)) and len(figures) < _MOST_FIGURES:
        # The walk starts from the chain ladder's reserve, even if the study does not list that method.
        ladder_reserve = ladder[0] if len(ladder) else walk["reserve"][0]
        figures.append(_against_ladder(tables, lead, ladder_reserve, walk))
    return figures


def whole_book_totals(tables: Tables) -> pl.DataFrame:
    """Each method's row of `estimates` for the whole book. A lone segment is the whole book."""
    totals = tables["estimates"].filter(origin="total")
    return totals if totals["segment"].n_unique() == 1 else totals.filter(segment=ALL)


def _reserve(lead: dict[str, Any], summary: dict[str, Any]) -> Figure:
    """Give the reserve of `lead`, which here and below is the headline method's total row of `estimates`."""
    method = "As selected." if lead["method"] == SELECTED_METHOD else f"{heading(lead['method'])} method."
    if summary["paid"] is None:
        return Figure("IBNR", figure(lead["reserve"]), f"{method} The data has no payments, so add the case reserves.")
    decimals = decimals_for(abs(lead["ultimate"]))
    note = f"{method} Paid to date: {figure(lead['latest'], decimals=decimals)}."
    if summary["ibnr"] is not None:
        case_reserves, ibnr = (figure(summary[part], decimals=decimals) for part in ("case_reserve", "ibnr"))
        note = f"{method} Case reserves {case_reserves}, and IBNR {ibnr}."
    return Figure("Reserve", figure(lead["reserve"]), note)


def _beside_the_reserve(outcome: Outcome) -> str:
    """What the reserve leaves out, and the guesses in the study that nobody has yet signed off."""
    note = ""
    if "prior_years" in outcome.tables:
        held = outcome.tables["prior_years"]["case_reserve"].drop_nulls()
        amount = f", with case reserves of {figure(float(held.sum()))}," if len(held) else ""
        note += f" Prior years{amount} are not in it."
    if guesses := outcome.record.get("guesses"):
        note += f" It rests on what the study still marks as a GUESS: {'; '.join(guesses)}."
    return note


def _movement(movement: pl.DataFrame, since: str) -> Figure:
    totals = movement.filter(origin="total")
    steps = dict(totals.filter(segment=totals["segment"][-1]).select("step", "change").rows())
    decimals = decimals_for(max(map(abs, steps.values())))
    parts = [f"{heading(step).lower()} {_signed(change, decimals)}" for step, change in steps.items() if change]
    note = f"{'; '.join(parts).capitalize()}." if parts else "Nothing has changed."
    return Figure(f"Change in ultimates since {since}", _signed(sum(steps.values()), decimals), note)


def _net(tables: Tables, net: dict[str, Any], label: str) -> Figure:
    note = f"Ceded: {figure(net['ceded'])}."
    if "net_ranges" in tables:
        ranges = tables["net_ranges"].filter(segment=net["segment"], origin="total", part="net")
        for low, high in ranges.select("p5", "p95").rows():
            note += f" 90% range: {figure(low)} to {figure(high)}."
    return Figure(label, figure(net["net"]), note)


def _against_ladder(tables: Tables, lead: dict[str, Any], ladder_reserve: float, walk: pl.DataFrame) -> Figure:
    """Give the headline reserve less the chain ladder's, and the main cause if the walk explains it."""
    gap = lead["reserve"] - ladder_reserve
    cause = ""
    ensemble_walk = tables["ensemble_walk"].filter(segment=lead["segment"]) if "ensemble_walk" in tables else walk[:0]
    if lead["method"] == LAYERED and len(walk) and abs(gap) > ROUNDING * abs(ladder_reserve):
        cause = _cause(tables, walk, lead["segment"])
    elif lead["method"] == ENSEMBLE and len(ensemble_walk):
        changes = dict(ensemble_walk[1:].select("step", "change").rows())
        step = largest_step(changes, lead["reserve"] - ensemble_walk["reserve"][0])
        if changes[step]:
            cause = f"From the paid one, the largest step is {STEPS[step]}, at {_signed(changes[step])}."
    elif lead["method"] == ENSEMBLE:  # a run of release 1.1.0 has no walk
        rows = tables["ensemble"].filter(method=ENSEMBLE)
        cause = " ".join(rows.filter(segment=lead["segment"])["why"])
        if tail := float(rows["tail"].sum()):
            cause = f"The ensemble has {figure(tail)} for after the last age. {cause}"
    value = _signed(gap, decimals_for(abs(ladder_reserve)))
    if ladder_reserve:
        value += f" ({gap / abs(ladder_reserve):+.1%})"
    return Figure("Against the chain ladder", value, f"The chain ladder gives {figure(ladder_reserve)}. {cause}")


def _signed(change: float, decimals: int | None = None) -> str:
    text = figure(change, decimals=decimals)
    return f"+{text}" if change > 0 else text


def headline_range(tables: Tables) -> dict[str, Any] | None:
    """The first range of this book's outcome that was drawn around the headline's estimate and holds it.

    Any other range would mislead if it stood beside that estimate, so failing this there is none.
    """
    totals = whole_book_totals(tables)
    if totals.is_empty() or "range_summary" not in tables:
        return None
    lead = totals.row(0, named=True)
    rounding = ROUNDING * (abs(lead["reserve"]) + abs(lead["latest"]))
    suitable = tables["range_summary"].filter(
        (pl.col("estimate") - lead["reserve"]).abs() <= rounding,
        pl.col("p5") - rounding <= lead["reserve"],
        pl.col("p95") + rounding >= lead["reserve"],
        is_of_ultimate(tables),
        segment=lead["segment"],
    )
    return None if suitable.is_empty() else suitable.row(0, named=True)


def _doubts_of(method: str, record: Mapping[str, Any]) -> str:
    """What the run has against a range, in the whole book or in any segment, as a note to go beside it."""
    for matter in record.get("matters", ()):
        if found := re.match(
            rf"(Segments? .*?: )?{method}: the headline range is in doubt: (.*?\.)(?: |$)", matter["warning"]
        ):
            place = " in some segments" if found[1] else ""
            return f"This range is in doubt{place}: {found[2]} "
    return ""


def _range_of(tables: Tables, lead: dict[str, Any], record: Mapping[str, Any]) -> Figure:
    if row := headline_range(tables):
        note = _doubts_of(row["method"], record) + row["measures"]
        return Figure("90% range", f"{figure(row['p5'])} to {figure(row['p95'])}", note)
    for_this_book = tables["range_summary"].filter(is_for_this_book(tables))
    has_no_total = len(for_this_book) and lead["segment"] not in for_this_book["segment"]
    if has_no_total or tables["range_summary"].filter(segment=lead["segment"]).is_empty():
        return Figure("90% range", "No total", "Some segments have no range. Those of the others are below.")
    return Figure(
        "90% range",
        "None for this reserve",
        f"No range of this book's outcome was drawn around the {heading(lead['method']).lower()} estimate. Those below "
        "measure something else, or are centred elsewhere.",
    )


def _cause(tables: Tables, walk: pl.DataFrame, segment: str) -> str:
    """Name the largest step of the walk from the chain ladder, and say whether the difference could be noise."""
    step, change = walk[1:].sort(pl.col("change").abs()).select("step", "change").row(-1)
    cause = _CAUSES.get(step, f"the mix of {step}")
    intervals = tables["mix_difference"].filter(segment=segment).drop_nulls().to_dicts()
    return " ".join([f"The main cause is {cause}, at {_signed(change)}.", *map(describe_difference, intervals)])


def _of_backtest(tables: Tables) -> list[Figure]:
    """Give the number of outcomes, the first method's average miss, and the coverage of the first range."""
    summary = tables["backtest_summary"]
    lead = summary.row(0, named=True)
    note = f"As a share of what followed. Its bias is {figure(lead['bias'], 'bias') or 'none'}."
    for ladder_miss in summary[1:].filter(method=CHAIN_LADDER)["absolute_error"].drop_nulls():
        note += f" The chain ladder's miss is {figure(ladder_miss, 'absolute_error')}."
    miss = figure(lead["absolute_error"], "absolute_error") or "None"
    figures = [
        Figure("Outcomes scored", figure(lead["outcomes"]), "One for each segment and valuation date."),
        Figure(f"{heading(lead['method'])}: average miss", miss, note),
    ]
    ranges = summary.drop_nulls("d")
    if not ranges.is_empty():
        figures.append(_coverage(ranges.row(0, named=True)))
    return figures


def _coverage(scores: dict[str, Any]) -> Figure:
    """Give the share of outcomes within a method's 90% range, from its row of `backtest_summary`."""
    if scores["outcomes"] >= _OUTCOMES_TO_TEST:
        verdict = f"D is {scores['d']:.1f}, against a critical value of {scores['d_critical']:.1f}."
    else:
        verdict = "So few outcomes cannot confirm that."
    label = f"{heading(scores['method'])}: outcomes in the 90% range"
    return Figure(label, figure(scores["coverage_90"], "coverage_90"), f"It should be about 90%. {verdict}")
