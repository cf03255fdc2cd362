"""The sections of one segment's report that give the evidence for its reserve.

Each is a function that takes the segment's tables and yields blocks, or nothing if its tables were not made. To add a
section, write such a function and list it in `EVIDENCE_SECTIONS`, which gives the titles and the order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from claimlayer.report.number_formats import ROUNDING
from claimlayer.report.page import charts, review_sections
from claimlayer.report.page.blocks import SHADED, Block, ChartBlock, SectionMakers, TableBlock, TextBlock
from claimlayer.report.views import Tables, is_for_this_book, is_of_ultimate, side_by_side, without_empty_columns
from claimlayer.report.words import describe_difference, heading

# The page shows what a reader can take in. The workbook and the tables have the rest.
_MOST_COVARIATES = 4
_MOST_LEVELS = 8  # as many as there are colours
_MOST_AGES = 12  # columns of the triangle that fit the page's width
_MOST_CLAIMS = 15


def _origins(tables: Tables) -> Iterator[Block]:
    """Show each method's reserve by origin."""
    if "estimates" in tables:
        yield ChartBlock("reserves", "The reserve by origin, for each method", charts.origins(tables["estimates"]))
        yield TableBlock(side_by_side(tables["estimates"], "origin"), "Reserves")
    if "links" in tables and tables["links"]["method"].n_unique() > 1:
        factors = tables["links"].pivot("method", index="age", values="to_ultimate")
        yield TableBlock(factors, "Implied factors to ultimate", is_folded=True, decimals=4)
    if "truth" in tables:
        yield TableBlock(tables["truth"], "Against what the simulated claims went on to pay")


def _ensemble(tables: Tables) -> Iterator[Block]:
    """Show the walk to the ensemble, its weights and their reasons, and the history that its members were fitted on."""
    if "ensemble_walk" in tables:
        steps = tables["ensemble_walk"]
        moves = {heading(step): change for step, change in steps.select("step", "change").rows() if change}
        explanation = "Steps that move nothing are left out."
        if "open_claims" in steps["step"]:
            explanation = (
                "The steps up to the case reserves and the open claims are on the history as recorded. A step named "
                f"after a change is the restatement for it. {explanation}"
            )
        yield TextBlock(explanation)
        chart = charts.waterfall("Paid chain ladder", steps["reserve"][0], moves, "Ensemble", "Reserve")
        yield ChartBlock("ensemble_walk", "From the paid chain ladder to the ensemble", chart)
    if "ensemble" in tables:
        members = tables["ensemble"]
        yield TextBlock(members["why"][-1])
        caption = "The members, on the history as restated. Their weights are scaled to add up to 1"
        if "ensemble_links" in tables:
            caption = "The members"
        shown = members.with_columns(why=pl.when(pl.col("method") != "ensemble").then("why"))
        yield TableBlock(shown.drop("relative_error"), caption)
    if "ensemble_links" in tables:
        yield TableBlock(without_empty_columns(tables["ensemble_members"]), "The members, by origin", is_folded=True)
        links = tables["ensemble_links"].drop("age")
        if links["prior"].null_count() == len(links):
            links = links.drop("own", "prior", "weight")
        yield TableBlock(links, "The members' links", is_folded=True)
    if "ensemble_origins" in tables:
        caption = "Operational time: each origin's paying claims, and their cost over the usual"
        yield TableBlock(tables["ensemble_origins"], caption, is_folded=True, decimals=0)
    if "restated_triangles" in tables:
        yield from review_sections.restated_triangles(tables["restated_triangles"])


def _assumptions(tables: Tables) -> Iterator[Block]:
    """Show each test's verdict, and its chart."""
    if "assumption_paths" not in tables:
        return
    yield TextBlock(
        "Each method assumes that some of these are steady. A size and its 90% interval are those of a change if there "
        "has been one: the move so far, or for inflation the move in the yearly rate. In a chart the points are what "
        "each period shows, with 90% intervals, and the line is that change."
    )
    yield TableBlock(charts.with_headings(tables["assumptions"], "test"))
    for points in tables["assumption_paths"].partition_by("test"):
        yield ChartBlock(
            f"assumption_{points['test'][0]}", f"{heading(points['test'][0])} by period", charts.assumption(points)
        )


def _walk(tables: Tables) -> Iterator[Block]:
    """Show how the layered reserve comes to differ from the chain ladder's, and what another mix would give."""
    if "mix" in tables:
        intervals = tables["mix_difference"].drop_nulls().to_dicts() if "mix_difference" in tables else []
        explanation = (
            "Claims with nothing to date, and late ones, are projected apart: that is development from zero. Each "
            "covariate then takes its share, averaged over the orders in which they could be added."
        )
        yield TextBlock(" ".join([explanation, *map(describe_difference, intervals)]))
        yield ChartBlock("walk", "From the chain ladder to the layered reserve", charts.walk(tables["mix"]))
    if "what_if" in tables:
        yield TableBlock(tables["what_if"].filter(origin="total").drop("origin"), "The reserve at another mix")
    if "screen" in tables:
        yield TableBlock(tables["screen"], "Columns screened: one matters if it both drifts and predicts development")


def _drift(tables: Tables) -> Iterator[Block]:
    """Show each covariate's mix by origin beside its levels' development. Those that matter come first."""
    if "drift" not in tables:
        return
    names = tables["drift"]["covariate"].unique(maintain_order=True)
    if "screen" in tables:
        immaterial = tables["screen"].filter(~pl.col("matters"))["covariate"].to_list()
        names = pl.concat([names.filter(~names.is_in(immaterial)), names.filter(names.is_in(immaterial))])
    yield TextBlock(
        "A covariate moves the reserve when its mix drifts (left) and its levels develop differently (right)."
    )
    for name in names[:_MOST_COVARIATES]:
        yield from _covariate_charts(tables, name)
    most_levels = tables["drift"].select(pl.col("level").n_unique().over("covariate").max()).item()
    if len(names) > _MOST_COVARIATES or most_levels > _MOST_LEVELS:
        yield TextBlock("The other covariates and levels are in the workbook, under Drift and Patterns.")


def _covariate_charts(tables: Tables, name: str) -> Iterator[Block]:
    """Chart the mix and the development of a covariate's levels that have the most claims."""
    drift = tables["drift"].filter(covariate=name)
    claims_by_level = drift.group_by("level", maintain_order=True).agg(pl.col("claims").sum())
    largest_first = claims_by_level.sort("claims", descending=True, maintain_order=True)["level"]
    is_shown = pl.col("level").is_in(largest_first[:_MOST_LEVELS].to_list())
    yield ChartBlock(
        f"mix_{name}",
        f"The mix of {name} by origin",
        charts.by_level(drift.filter(is_shown), "origin", "claims_share", f"Mix of {name}", "Share of claims"),
    )
    patterns = tables["patterns"].filter(is_shown, covariate=name)
    yield ChartBlock(
        f"development_{name}",
        f"Development by {name}",
        charts.by_level(patterns, "age", "developed", f"Development by {name}", "Share of ultimate"),
    )


def _ranges(tables: Tables) -> Iterator[Block]:
    """Show each range of the total, what it measures, and the parts of the risk."""
    if "range_summary" not in tables:
        return
    summary = tables["range_summary"]
    yield TextBlock("Each shape is a distribution of the total reserve, over its 90% range and its mean.")
    yield ChartBlock(
        "ranges",
        "The distributions of the total reserve on one axis",
        charts.distributions(summary, tables.get("draws")),
    )
    yield TableBlock(summary.select("method", "mean", "sd", "cv", "p5", "p95", what_it_measures="measures"))
    for method in summary.filter(is_of_ultimate(tables), pl.col("replicates") > 0)["method"][:1]:
        totals = tables["draws"].filter(method=method, origin="total")["reserve"].to_numpy()
        if np.subtract(*np.percentile(totals, (99, 1))) > ROUNDING * np.abs(totals).max():
            yield ChartBlock("histogram", "The histogram of the first range", charts.histogram(totals, method))
    if "risk_parts" in tables:
        total = tables["risk_parts"].filter(origin="total")
        yield TextBlock("The parts of the predictive range are independent, so it is their squares that add up.")
        yield ChartBlock("risk_parts", "The parts of the risk", charts.risk_parts(total))


def _cash_flows(tables: Tables) -> Iterator[Block]:
    """Show when the reserve is paid, its discounted value and the risk margin."""
    if "cash_flows" in tables:
        flows = tables["cash_flows"]
        yield ChartBlock(
            "cash_flows", "Payments by future period", charts.cash_flows(flows.filter(method=flows["method"][0]))
        )
        totals = flows.group_by("method", maintain_order=True).agg(pl.col("amount", "discounted").sum())
        if (totals["amount"] != totals["discounted"]).any():
            yield TableBlock(totals.rename({"amount": "reserve"}), "Discounted")
        by_period = flows.pivot("method", index="period_end", values="amount").sort("period_end")
        yield TableBlock(by_period, "Payments by period", is_folded=True)
    if "risk_margin" in tables:
        margins = tables["risk_margin"].filter(is_for_this_book(tables))
        if not margins.is_empty():
            yield TableBlock(margins, "Risk margin: the percentile less the mean")


def _completed(tables: Tables) -> Iterator[Block]:
    """Show the triangle with its projected cells shaded. With many ages, evenly spaced ones up to the last appear."""
    if "completed" not in tables:
        return
    cells = tables["completed"]
    ages = cells["age"].unique().sort()
    stride = math.ceil(len(ages) / _MOST_AGES)
    cells = cells.filter(pl.col("age").is_in(ages.reverse().gather_every(stride).to_list()))
    losses = cells.pivot("age", index="origin", values="losses")
    is_projected = cells.pivot("age", index="origin", values="is_projected").drop("origin")
    thinned = f" One age in {stride} is shown; the workbook has them all." if stride > 1 else ""
    yield TextBlock(
        f"Losses to date by age in months. Shaded cells are projected by the {heading(cells['method'][0]).lower()} "
        f"method, before any tail.{thinned}"
    )
    styles = []
    for row in is_projected.rows():
        of_cells = [SHADED if is_shaded else "" for is_shaded in row]
        styles.append(["", *of_cells])
    yield TableBlock(losses, styles=styles)
    if "part_origin" in tables:
        origin, _, share = tables["part_origin"].row(-1)
        yield TextBlock(
            f"Origin {origin} holds only the accidents up to the valuation date. Under the chain ladder they make "
            f"{share:.1%} of a whole origin's ultimate."
        )


def _claims(tables: Tables) -> Iterator[Block]:
    """Show the claims with the largest reserves, and those that move the total most."""
    if "claims" in tables:
        reserves = tables["claims"]["reserve"].to_numpy()
        least = np.partition(reserves, -min(_MOST_CLAIMS, len(reserves)))[-_MOST_CLAIMS:][0]
        candidates = tables["claims"][np.flatnonzero(reserves >= least)]  # sorting every claim would take much memory
        largest = candidates.sort("reserve", "latest", descending=True, maintain_order=True).head(_MOST_CLAIMS)
        yield TableBlock(largest.cast({"claim_id": pl.String}), "By reserve")
    if "influence" in tables:
        yield TableBlock(tables["influence"], "By influence: how much lower the total would be without the claim")


EVIDENCE_SECTIONS: SectionMakers = {
    "Summary by origin": review_sections.summary,
    "Change since the last review": review_sections.movement,
    "The methods compared": _origins,
    "Selections and their reasons": review_sections.judgements,
    "How the ensemble is reached": _ensemble,
    "Development factors": review_sections.development,
    "Triangles": review_sections.triangles,
    "Completed triangle": _completed,
    "Has the business changed?": _assumptions,
    "Why the layers differ from the chain ladder": _walk,
    "Mix and development": _drift,
    "Large losses": review_sections.large_losses,
    "Reinsurance": review_sections.reinsurance,
    "Ranges": _ranges,
    "Cash flows": _cash_flows,
    "Largest claims": _claims,
}
