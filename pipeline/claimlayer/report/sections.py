"""The sections of one segment's report.

Each is a function that takes the segment's tables and yields blocks, or nothing if its tables were not made. To add a
section, write such a function and list it in `_SECTIONS`, which gives the titles and the order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import polars as pl

from claimlayer.report import charts
from claimlayer.report.blocks import Block, ChartBlock, PageSection, TableBlock, TextBlock
from claimlayer.report.views import Tables, is_for_this_book, side_by_side
from claimlayer.report.words import describe_difference, heading

# The page shows what a reader can take in. The workbook and the tables have the rest.
_MOST_COVARIATES = 4
_MOST_LEVELS = 8  # as many as there are colours
_MOST_TERMS = 6
_MOST_AGES = 12  # columns of the triangle that fit the page's width
_MOST_CLAIMS = 15
_MOST_UNFOLDED_OUTLIERS = 10

_METHOD_TABLES = {
    "joint_rates": "Joint model: what a unit of case reserve, or of size, pays and leaves open in each period",
    "joint_coefficients": "Joint model: the covariates' effects on those rates, in logs",
    "operational_time": "Operational time: the claims, and the payments for each open one",
    "price_index": "Operational time: the price index",
    "berquist_sherman": "Berquist-Sherman: the restated triangle",
    "munich": "Munich chain ladder: both projections to the last age",
}
_BUILT_IN_TERMS = ["Intercept", "X0", "P0", "inflation"]  # the layers' terms that are not covariates
_LEAST_STD_ERROR = 1e-9  # added to a standard error, so that one of zero can be divided by


def _origins(tables: Tables) -> Iterator[Block]:
    """Show each method's reserve by origin."""
    if "estimates" in tables:
        yield ChartBlock("The reserve by origin, for each method", charts.origins(tables["estimates"]))
        yield TableBlock(side_by_side(tables["estimates"], "origin"))
    if "truth" in tables:
        yield TableBlock(tables["truth"], "Against what the simulated claims went on to pay")


def _ensemble(tables: Tables) -> Iterator[Block]:
    """Show the ensemble's weights, and why they are what they are."""
    if "ensemble" in tables:
        members = tables["ensemble"]
        yield TextBlock(members["why"][-1])
        caption = "The members, on the history as restated"
        shown = members.with_columns(why=pl.when(pl.col("method") != "ensemble").then("why"))
        yield TableBlock(shown.drop("relative_error"), caption)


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
        yield ChartBlock(f"{heading(points['test'][0])} by period", charts.assumption(points))


def _method_tables(tables: Tables) -> Iterator[Block]:
    """Show what the methods other than the layers and the chain ladder worked from."""
    for name, caption in _METHOD_TABLES.items():
        if name in tables:
            yield TableBlock(tables[name], caption, is_folded=True)


def _walk(tables: Tables) -> Iterator[Block]:
    """Show how the layered reserve comes to differ from the chain ladder's, and what another mix would give."""
    if "mix" in tables:
        intervals = tables["mix_difference"].drop_nulls().to_dicts() if "mix_difference" in tables else []
        explanation = (
            "Development from zero is projected apart, and then each covariate takes its share, averaged over the "
            "orders in which they could be added."
        )
        yield TextBlock(" ".join([explanation, *map(describe_difference, intervals)]))
        yield ChartBlock("From the chain ladder to the layered reserve", charts.walk(tables["mix"]))
    if "links" in tables and tables["links"]["method"].n_unique() > 1:
        factors = tables["links"].pivot("method", index="age", values="to_ultimate")
        yield TableBlock(factors, "Implied factors to ultimate", is_folded=True, decimals=4)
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
        f"The mix of {name} by origin",
        charts.by_level(drift.filter(is_shown), "origin", "claims_share", f"Mix of {name}", "Share of claims"),
    )
    patterns = tables["patterns"].filter(is_shown, covariate=name)
    yield ChartBlock(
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
        "The distributions of the total reserve on one axis", charts.distributions(summary, tables.get("draws"))
    )
    yield TableBlock(
        summary.select("method", "mean", "sd", "cv", "p5", "p95", "mean_less_estimate", "mc_error", "fallbacks")
    )
    yield TableBlock(summary.select("method", what_it_measures="measures"))
    if "risk_parts" in tables:
        total = tables["risk_parts"].filter(origin="total")
        yield TextBlock("The parts of the predictive range are independent, so it is their squares that add up.")
        yield ChartBlock("The parts of the risk", charts.risk_parts(total))
    yield TableBlock(tables["ranges"].drop("mc_error"), "Ranges by origin", is_folded=True)
    if "tail_risk" in tables:
        yield TableBlock(tables["tail_risk"], "Tail values at risk, and fitted distributions", is_folded=True)


def _cash_flows(tables: Tables) -> Iterator[Block]:
    """Show when the reserve is paid, its discounted value and the risk margin."""
    if "cash_flows" in tables:
        flows = tables["cash_flows"]
        yield ChartBlock("Payments by future period", charts.cash_flows(flows.filter(method=flows["method"][0])))
        totals = flows.group_by("method", maintain_order=True).agg(pl.col("amount", "discounted").sum())
        if (totals["amount"] != totals["discounted"]).any():
            yield TableBlock(totals.rename({"amount": "reserve"}), "Discounted")
        yield TableBlock(flows, "Payments by period", is_folded=True)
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
    yield TableBlock(losses, shaded=[[False, *row] for row in is_projected.rows()])  # the origin is not shaded
    tail = tables["factors"]["link"][-1]
    if tail != 1:
        yield TextBlock(f"The chain ladder's tail factor, after {ages[-1]} months, is {tail:.4f}.")
    if "part_origin" in tables:
        origin, _, share = tables["part_origin"].row(-1)
        yield TextBlock(
            f"Origin {origin} holds only the accidents up to the valuation date. Under the chain ladder they make "
            f"{share:.1%} of a whole origin's ultimate."
        )


def _model_fit(tables: Tables) -> Iterator[Block]:
    """Show the claim-level models' coefficients, and how well the layers fit."""
    if "coefficients" in tables:
        yield from _strongest_effects(tables["coefficients"])
        caption = "Coefficients. X0 marks claims with nothing to date, and P0 claim-free policies"
        yield TableBlock(tables["coefficients"], caption, is_folded=True, decimals=4)
    if "direct_coefficients" in tables:
        yield TableBlock(tables["direct_coefficients"], "The direct model's coefficients", is_folded=True, decimals=4)
    if "shrinkage" in tables:
        yield TableBlock(tables["shrinkage"], "Shrinkage, by cross-validation", is_folded=True, decimals=4)
    if "actual_expected" in tables:
        caption = "Actual against expected increments; a z beyond 3 is more than claim noise"
        yield TableBlock(tables["actual_expected"], caption, is_folded=True)


def _strongest_effects(coefficients: pl.DataFrame) -> Iterator[Block]:
    """Chart the covariates' terms with the largest median |z| over the layers."""
    terms = coefficients.filter(~pl.col("term").is_in(_BUILT_IN_TERMS))
    if terms.is_empty():
        return
    yield TextBlock(
        "Each point is a term's effect in one layer, with its 90% interval. An effect of 0.05 raises that "
        "link by about 5%."
    )
    z_score = pl.col("estimate") / (pl.col("std_error") + _LEAST_STD_ERROR)
    strengths = terms.group_by("term", maintain_order=True).agg(strength=z_score.abs().median())
    for term in strengths.sort("strength", descending=True, maintain_order=True)["term"][:_MOST_TERMS]:
        yield ChartBlock(f"The effect of {term} by layer", charts.effects(terms.filter(term=term)))


def _residuals(tables: Tables) -> Iterator[Block]:
    """Show the checks on the residuals of the first ODP bootstrap."""
    if "residuals" in tables:
        residuals = tables["residuals"].filter(method=tables["residuals"]["method"][0])
        yield TextBlock(
            "The bootstrap takes these residuals to be alike everywhere. A trend in their means (orange) or a change "
            "in spread says that they are not."
        )
        for by in ("origin", "age", "period_end", "fitted"):
            yield ChartBlock(f"Residuals by {heading(by).lower()}", charts.residuals(residuals, by))
        yield ChartBlock("Residuals against normal quantiles", charts.quantiles(residuals))
        yield TableBlock(tables["residual_tests"])
        outliers = residuals.filter("is_outlier")
        if not outliers.is_empty():
            yield TableBlock(
                outliers.select("origin", "age", "actual", "fitted", "residual"),
                "Outliers",
                is_folded=len(outliers) > _MOST_UNFOLDED_OUTLIERS,
            )


def _chains(tables: Tables) -> Iterator[Block]:
    """Show the MCMC chains and their convergence, and Verrall's credibility weights."""
    if "mcmc_checks" in tables:
        yield TableBlock(tables["mcmc_checks"])
        for draws in tables["traces"].filter(pl.col("parameter") != "logelr").partition_by("method", "parameter"):
            yield ChartBlock(f"The chains of {draws['parameter'][0]}", charts.trace(draws))
        yield TableBlock(
            tables["mcmc"].filter(pl.col("parameter") != "reserve"), "Parameters", is_folded=True, decimals=4
        )
    if "credibility" in tables:
        yield TableBlock(tables["credibility"], "The weight that each origin's own losses get")


def _claims(tables: Tables) -> Iterator[Block]:
    """Show the claims with the largest reserves, and those that move the total most."""
    if "claims" in tables:
        largest = (
            tables["claims"].top_k(_MOST_CLAIMS, by=["reserve", "latest"]).sort("reserve", "latest", descending=True)
        )
        yield TableBlock(largest.cast({"claim_id": pl.String}), "By reserve")
    if "influence" in tables:
        yield TableBlock(tables["influence"], "By influence: how much lower the total would be without the claim")


_SECTIONS: dict[str, Callable[[Tables], Iterator[Block]]] = {
    "Reserve by origin": _origins,
    "The ensemble's weights": _ensemble,
    "Has the business changed?": _assumptions,
    "Why the layers differ from the chain ladder": _walk,
    "Mix and development": _drift,
    "Ranges": _ranges,
    "Cash flows": _cash_flows,
    "Completed triangle": _completed,
    "The layers' fit": _model_fit,
    "The other methods' workings": _method_tables,
    "Triangle residuals": _residuals,
    "Bayesian fits": _chains,
    "Largest claims": _claims,
}


def segment_sections(tables: Tables) -> list[PageSection]:
    """Make the sections for one segment's tables, leaving out those with nothing to show."""
    sections = []
    for title, make_blocks in _SECTIONS.items():
        blocks = list(make_blocks(tables))
        if blocks:
            sections.append(PageSection(title, blocks))
    return sections
