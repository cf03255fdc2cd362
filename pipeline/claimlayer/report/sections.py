"""The sections of one segment's report. Each gives nothing if its tables were not made."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import polars as pl

from claimlayer.report import charts
from claimlayer.report.blocks import Block, Chart, Section, Table, Text
from claimlayer.report.views import Tables, is_for_this_book, side_by_side
from claimlayer.report.words import describe_difference, heading

_MOST_COVARIATES, _MOST_LEVELS, _MOST_TERMS, _MOST_AGES, _LARGEST = 4, 8, 6, 12, 15


def _origins(tables: Tables) -> Iterator[Block]:
    if "estimates" in tables:
        yield Chart("The reserve by origin, for each method", charts.origins(tables["estimates"]))
        yield Table(side_by_side(tables["estimates"], "origin"))
    if "truth" in tables:
        yield Table(tables["truth"], "Against what the simulated claims went on to pay")


def _walk(tables: Tables) -> Iterator[Block]:
    if "mix" in tables:
        intervals = tables["mix_difference"].drop_nulls().to_dicts() if "mix_difference" in tables else []
        shared = (
            "Development from zero is projected apart, and then each covariate takes its share, averaged over the "
            "orders in which they could be added."
        )
        yield Text(" ".join([shared, *map(describe_difference, intervals)]))
        yield Chart("From the chain ladder to the layered reserve", charts.walk(tables["mix"]))
    if "links" in tables and tables["links"]["method"].n_unique() > 1:
        factors = tables["links"].pivot("method", index="age", values="to_ultimate")
        yield Table(factors, "Implied factors to ultimate", is_folded=True, decimals=4)
    if "what_if" in tables:
        yield Table(tables["what_if"].filter(origin="total").drop("origin"), "The reserve at another mix")
    if "screen" in tables:
        yield Table(tables["screen"], "Columns screened: one matters if it both drifts and predicts development")


def _drift(tables: Tables) -> Iterator[Block]:
    if "drift" not in tables:
        return
    names = tables["drift"]["covariate"].unique(maintain_order=True)
    if "screen" in tables:
        idle = tables["screen"].filter(~pl.col("matters"))["covariate"].to_list()
        names = pl.concat([names.filter(~names.is_in(idle)), names.filter(names.is_in(idle))])
    yield Text("A covariate moves the reserve when its mix drifts (left) and its levels develop differently (right).")
    for name in names[:_MOST_COVARIATES]:
        drift = tables["drift"].filter(covariate=name)
        largest = (
            drift.group_by("level", maintain_order=True)
            .agg(pl.col("claims").sum())
            .sort("claims", descending=True, maintain_order=True)
        )
        shown = pl.col("level").is_in(largest["level"][:_MOST_LEVELS].to_list())
        yield Chart(
            f"The mix of {name} by origin",
            charts.by_level(drift.filter(shown), "origin", "claims_share", f"Mix of {name}", "Share of claims"),
        )
        patterns = tables["patterns"].filter(shown, covariate=name)
        yield Chart(
            f"Development by {name}",
            charts.by_level(patterns, "age", "developed", f"Development by {name}", "Share of ultimate"),
        )
    if (
        len(names) > _MOST_COVARIATES
        or tables["drift"].select(pl.col("level").n_unique().over("covariate").max()).item() > _MOST_LEVELS
    ):
        yield Text("The other covariates and levels are in the workbook, under Drift and Patterns.")


def _ranges(tables: Tables) -> Iterator[Block]:
    if "range_summary" not in tables:
        return
    summary = tables["range_summary"]
    yield Text("Each shape is a distribution of the total reserve, over its 90% range and its mean.")
    yield Chart(
        "The distributions of the total reserve on one axis", charts.distributions(summary, tables.get("draws"))
    )
    yield Table(
        summary.select("method", "mean", "sd", "cv", "p5", "p95", "mean_less_estimate", "mc_error", "fallbacks")
    )
    yield Table(summary.select("method", what_it_measures="measures"))
    if "risk_parts" in tables:
        total = tables["risk_parts"].filter(origin="total")
        yield Text("The parts of the predictive range are independent, so it is their squares that add up.")
        yield Chart("The parts of the risk", charts.risk_parts(total))
    yield Table(tables["ranges"].drop("mc_error"), "Ranges by origin", is_folded=True)
    if "tail_risk" in tables:
        yield Table(tables["tail_risk"], "Tail values at risk, and fitted distributions", is_folded=True)


def _cash_flows(tables: Tables) -> Iterator[Block]:
    if "cash_flows" in tables:
        flows = tables["cash_flows"]
        yield Chart("Payments by future period", charts.cash_flows(flows.filter(method=flows["method"][0])))
        totals = flows.group_by("method", maintain_order=True).agg(pl.col("amount", "discounted").sum())
        if (totals["amount"] != totals["discounted"]).any():
            yield Table(totals.rename({"amount": "reserve"}), "Discounted")
        yield Table(flows, "Payments by period", is_folded=True)
    if "risk_margin" in tables and len(margins := tables["risk_margin"].filter(is_for_this_book(tables))):
        yield Table(margins, "Risk margin: the percentile less the mean")


def _completed(tables: Tables) -> Iterator[Block]:
    if "completed" not in tables:
        return
    cells = tables["completed"]
    ages = cells["age"].unique().sort()
    stride = -(-len(ages) // _MOST_AGES)
    cells = cells.filter(pl.col("age").is_in(ages.reverse().gather_every(stride).to_list()))
    losses, shaded = (cells.pivot("age", index="origin", values=name) for name in ("losses", "is_projected"))
    thinned = f" One age in {stride} is shown; the workbook has them all." * (stride > 1)
    yield Text(
        f"Losses to date by age in months. Shaded cells are projected by the {heading(cells['method'][0]).lower()} "
        f"method, before any tail.{thinned}"
    )
    yield Table(losses, shaded=[[False, *row[1:]] for row in shaded.rows()])
    if (tail := tables["factors"]["link"][-1]) != 1:
        yield Text(f"The chain ladder's tail factor, after {ages[-1]} months, is {tail:.4f}.")
    if "part_origin" in tables:
        origin, _, share = tables["part_origin"].row(-1)
        yield Text(
            f"Origin {origin} holds only the accidents up to the valuation date. Under the chain ladder they make "
            f"{share:.1%} of a whole origin's ultimate."
        )


def _effects(tables: Tables) -> Iterator[Block]:
    if "coefficients" in tables:
        coefficients = tables["coefficients"]
        terms = coefficients.filter(~pl.col("term").is_in(["Intercept", "X0", "P0", "inflation"]))
        strongest = terms.group_by("term", maintain_order=True).agg(
            size=(pl.col("estimate") / (pl.col("std_error") + 1e-9)).abs().median()
        )
        if len(terms):
            yield Text(
                "Each point is a term's effect in one layer, with its 90% interval. An effect of 0.05 raises that "
                "link by about 5%."
            )
        for term in strongest.sort("size", descending=True, maintain_order=True)["term"][:_MOST_TERMS]:
            yield Chart(f"The effect of {term} by layer", charts.effects(terms.filter(term=term)))
        yield Table(
            coefficients,
            "Coefficients. X0 marks claims with nothing to date, and P0 claim-free policies",
            is_folded=True,
            decimals=4,
        )
    for name, caption in (
        ("direct_coefficients", "The direct model's coefficients"),
        ("shrinkage", "Shrinkage, by cross-validation"),
    ):
        if name in tables:
            yield Table(tables[name], caption, is_folded=True, decimals=4)
    if "actual_expected" in tables:
        yield Table(
            tables["actual_expected"],
            "Actual against expected increments; a z beyond 3 is more than claim noise",
            is_folded=True,
        )


def _residuals(tables: Tables) -> Iterator[Block]:
    if "residuals" in tables:
        residuals = tables["residuals"].filter(method=tables["residuals"]["method"][0])
        yield Text(
            "The bootstrap takes these residuals to be alike everywhere. A trend in their means (orange) or a change "
            "in spread says that they are not."
        )
        for by in ("origin", "age", "period_end", "fitted"):
            yield Chart(f"Residuals by {heading(by).lower()}", charts.residuals(residuals, by))
        yield Chart("Residuals against normal quantiles", charts.quantiles(residuals))
        yield Table(tables["residual_tests"])
        if len(outliers := residuals.filter("is_outlier")):
            yield Table(
                outliers.select("origin", "age", "actual", "fitted", "residual"),
                "Outliers",
                is_folded=len(outliers) > 10,
            )


def _chains(tables: Tables) -> Iterator[Block]:
    if "mcmc_checks" in tables:
        yield Table(tables["mcmc_checks"])
        for own in tables["traces"].filter(pl.col("parameter") != "logelr").partition_by("method", "parameter"):
            yield Chart(f"The chains of {own['parameter'][0]}", charts.trace(own))
        yield Table(tables["mcmc"].filter(pl.col("parameter") != "reserve"), "Parameters", is_folded=True, decimals=4)
    if "credibility" in tables:
        yield Table(tables["credibility"], "The weight that each origin's own losses get")


def _claims(tables: Tables) -> Iterator[Block]:
    if "claims" in tables:
        largest = tables["claims"].top_k(_LARGEST, by=["reserve", "latest"]).sort("reserve", "latest", descending=True)
        yield Table(largest.cast({"claim_id": pl.String}), "By reserve")
    if "influence" in tables:
        yield Table(tables["influence"], "By influence: how much lower the total would be without the claim")


_SECTIONS: dict[str, Callable[[Tables], Iterator[Block]]] = {
    "Reserve by origin": _origins,
    "Why it differs from the chain ladder": _walk,
    "Mix and development": _drift,
    "Ranges": _ranges,
    "Cash flows": _cash_flows,
    "Completed triangle": _completed,
    "The layers' fit": _effects,
    "Triangle residuals": _residuals,
    "Bayesian fits": _chains,
    "Largest claims": _claims,
}


def segment_sections(tables: Tables) -> list[Section]:
    return [Section(title, blocks) for title, make in _SECTIONS.items() if (blocks := list(make(tables)))]
