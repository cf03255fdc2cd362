"""The technical sections of one segment's report, which come last: how the models and the ranges were fitted."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from claimlayer.report.page import fit_charts
from claimlayer.report.page.blocks import Block, ChartBlock, SectionMakers, TableBlock, TextBlock
from claimlayer.report.views import Tables
from claimlayer.report.words import heading, term_in_words

_MOST_TERMS = 6
_MOST_UNFOLDED_OUTLIERS = 10
_METHOD_TABLES = {
    "joint_rates": "Joint model: what a unit of case reserve, or of size, pays and leaves open in each period",
    "joint_coefficients": "Joint model: the covariates' effects on those rates, in logs",
    "operational_time": "Operational time: the claims, and the payments for each open one",
    "price_index": "Operational time: the price index",
    "berquist_sherman": "Berquist-Sherman: the restated triangle",
    "cape_cod_credibility": "Cape Cod: its own loss ratio, the pool's, and the weight of its own",
    "munich": "Munich chain ladder: both projections to the last age",
}
_BUILT_IN_TERMS = ["Intercept", "X0", "P0", "inflation"]  # the layers' terms that are not covariates
_LEAST_STD_ERROR = 1e-9  # added to a standard error, so that one of zero can be divided by


def _range_details(tables: Tables) -> Iterator[Block]:
    """Show each range by origin, its further percentiles and its tail."""
    if "range_summary" not in tables:
        return
    yield TableBlock(
        tables["range_summary"].select("method", "replicates", "mean_less_estimate", "mc_error", "fallbacks")
    )
    first = tables["range_summary"]["method"][0]  # the workbook has the others
    by_origin = tables["ranges"].filter(method=first).drop("method", "mc_error", "p25")
    yield TableBlock(by_origin, f"{heading(first)}, by origin", is_folded=True)
    if "percentiles" in tables:
        totals = (
            tables["percentiles"].filter(origin="total").select("method", "p2.5", "p97.5", "p98", "p99.9", "skewness")
        )
        yield TableBlock(totals, "Further percentiles of the total, and its skewness", is_folded=True)
    if "tail_risk" in tables:
        simulated = tables["tail_risk"]["method"][0]
        caption = f"{heading(simulated)}: tail values at risk, and fitted distributions"
        yield TableBlock(tables["tail_risk"].filter(method=simulated).drop("method"), caption, is_folded=True)
    if "mack_parts" in tables:
        yield TableBlock(tables["mack_parts"], "Mack's process and parameter errors")
    if "cell_ranges" in tables:
        cells = tables["cell_ranges"].filter(method=tables["cell_ranges"]["method"][0]).sort("age", nulls_last=True)
        cells = cells.with_columns(pl.col("age").cast(pl.String).fill_null("tail"))
        mean, cv = (cells.pivot("age", index="origin", values=name).sort("origin") for name in ("mean", "cv"))
        yield TableBlock(mean, "The simulated mean of each future increment", is_folded=True)
        yield TableBlock(cv, "Its coefficient of variation", is_folded=True, as_shares=True)


def _method_tables(tables: Tables) -> Iterator[Block]:
    """Show what the methods other than the layers and the chain ladder worked from."""
    for name, caption in _METHOD_TABLES.items():
        if name in tables:
            yield TableBlock(tables[name], caption, is_folded=True)


def _model_fit(tables: Tables) -> Iterator[Block]:
    """Show the claim-level models' coefficients, and how well the layers fit."""
    if "coefficients" in tables:
        yield from _strongest_effects(tables["coefficients"])
        caption = "The layers' coefficients"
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
        yield ChartBlock(
            f"effect_{term}",
            f"The effect by layer of: {term_in_words(term)}",
            fit_charts.effects(terms.filter(term=term)),
        )


def _residuals(tables: Tables) -> Iterator[Block]:
    """Show the checks on the residuals of the first ODP bootstrap."""
    if "residuals" in tables:
        residuals = tables["residuals"].filter(method=tables["residuals"]["method"][0])
        yield TextBlock(
            "The bootstrap takes these residuals to be alike everywhere. A trend in their means (orange) or a change "
            "in spread says that they are not."
        )
        for by in ("origin", "age", "period_end", "fitted"):
            yield ChartBlock(
                f"residuals_by_{by}", f"Residuals by {heading(by).lower()}", fit_charts.residuals(residuals, by)
            )
        for by in ("origin", "age"):
            yield ChartBlock(
                f"residual_boxes_by_{by}",
                f"Box plots of the residuals by {by}",
                fit_charts.residual_boxes(residuals, by),
            )
        yield ChartBlock("residual_quantiles", "Residuals against normal quantiles", fit_charts.quantiles(residuals))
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
            yield ChartBlock(
                f"trace_{draws['method'][0]}_{draws['parameter'][0]}",
                f"The chains of {draws['parameter'][0]}",
                fit_charts.trace(draws),
            )
        yield TableBlock(
            tables["mcmc"].filter(pl.col("parameter") != "reserve"), "Parameters", is_folded=True, decimals=4
        )
    if "credibility" in tables:
        yield TableBlock(tables["credibility"], "The weight that each origin's own losses get")


TECHNICAL_SECTIONS: SectionMakers = {
    "The ranges in detail": _range_details,
    "The layers' fit": _model_fit,
    "The other methods' workings": _method_tables,
    "Triangle residuals": _residuals,
    "Bayesian fits": _chains,
}
