"""The sections of any review: the summary, the movement, the selections, the factors and the triangles."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from claimlayer.report.number_formats import SHARES
from claimlayer.report.page import charts
from claimlayer.report.page.blocks import RULED_ABOVE, SHADED, STRUCK_THROUGH, Block, ChartBlock, TableBlock, TextBlock
from claimlayer.report.views import Tables, without_empty_columns
from claimlayer.report.words import heading
from claimlayer.review.movement.movement import RELEASE, REWEIGHING

# The page shows what a reader can take in. The workbook has the rest.
_MOST_AGES, _MOST_ORIGINS, _MOST_CLAIMS = 24, 40, 10
_MEASURES = {"paid": "Paid losses", "incurred": "Incurred losses", "reported_count": "Claims reported"}
_RATIOS = ("paid_to_incurred", "closure_rate", "average_case_reserve", "average_incurred", "average_paid")
_AVERAGES = ("simple_all", "simple_5", "simple_3", "simple_ex_high_low", "volume_all", "volume_5", "volume_3")
_SETTINGS = {
    "average": "Average",
    "drop_high": "Highest ratios dropped",
    "drop_low": "Lowest ratios dropped",
    "exclude": "Ratios left out",
    "exclude_diagonals": "Diagonals left out",
    "factors": "Typed factors",
    "tail_sd": "Tail's standard deviation",
}


def summary(tables: Tables) -> Iterator[Block]:
    if "summary" in tables:
        yield TableBlock(without_empty_columns(tables["summary"]))


def movement(tables: Tables) -> Iterator[Block]:
    """Show the steps from the earlier ultimates to today's, actual against expected, and the claims behind them."""
    if "movement" not in tables:
        return
    steps = tables["movement"].pivot("step", index="origin", values="change")
    names = steps.columns[1:]
    if "summary" in tables:
        today = tables["summary"].select("origin", "ultimate")
    else:
        today = steps.select("origin", ultimate=0.0)
    steps = steps.join(today, on="origin", how="left", maintain_order="left").fill_null(0.0)
    earlier = pl.col("ultimate") - pl.sum_horizontal(names)
    steps = steps.select("origin", earlier.alias("earlier_ultimate"), *names, "ultimate")
    explanation = (
        "Restated data is what corrections to the history do to the earlier ultimates. Experience is what the earlier "
        "methods and selections make of the months since. Assumptions are the changes to those."
    )
    if RELEASE in names:
        explanation += " Release is what this version of claimlayer changes in the earlier run's figures."
    if REWEIGHING in names:
        explanation += " Ensemble reweighing is what the ensemble changed by itself: its weights, and its restatement."
    yield TextBlock(explanation)
    total = steps.row(-1, named=True)
    moves = {heading(name): total[name] for name in names}
    yield ChartBlock(
        "movement",
        "The movement",
        charts.waterfall("Earlier ultimate", total["earlier_ultimate"], moves, "Ultimate", "Ultimate"),
    )
    yield TableBlock(steps)
    if "actual_vs_expected" in tables:
        against = tables["actual_vs_expected"]
        caption = f"{against['measure'][0].capitalize()} losses since then, against the earlier run's own projection"
        yield TableBlock(against.drop("measure").rename({"previous": "at_the_earlier_date"}), caption)
    if len(tables.get("movement_claims", ())):
        yield TableBlock(
            without_empty_columns(tables["movement_claims"].head(_MOST_CLAIMS)), "The claims that moved most"
        )


def judgements(tables: Tables) -> Iterator[Block]:
    """Show each judgement with its reason, and the weights by origin."""
    if "judgements" in tables:
        rows = tables["judgements"]
        settings = pl.Series([_SETTINGS.get(setting, heading(setting)) for setting in rows["setting"]])
        yield TableBlock(
            without_empty_columns(rows.with_columns(pl.col("value").str.replace_all("_", " "), setting=settings))
        )
    if "selection" in tables:
        weights = tables["selection"].pivot("method", index="origin", values="weight")
        reasons = tables["selection"].unique("origin", maintain_order=True).select("origin", "reason")
        shown = without_empty_columns(weights.join(reasons, on="origin", maintain_order="left"))
        yield TableBlock(shown, "The weight of each method", as_shares=True)


def _within_limits(cells: pl.DataFrame) -> pl.DataFrame:
    """The first ages of the latest origins."""
    ages = cells["age"].unique().sort()[:_MOST_AGES].to_list()
    origins = cells["origin"].unique().sort()[-_MOST_ORIGINS:].to_list()
    return cells.filter(pl.col("age").is_in(ages), pl.col("origin").is_in(origins)).sort("age", "origin")


def _limits_note(cells: pl.DataFrame) -> Iterator[Block]:
    if cells["age"].n_unique() > _MOST_AGES or cells["origin"].n_unique() > _MOST_ORIGINS:
        yield TextBlock(
            f"Up to {_MOST_AGES} ages of the latest {_MOST_ORIGINS} origins are shown. The workbook has them all."
        )


def development(tables: Tables, *, with_charts: bool = True) -> Iterator[Block]:
    """Show each measure's link ratios over their averages and the selected links, and the tail curves."""
    if "link_ratios" not in tables:
        return
    yield from _limits_note(tables["link_ratios"])
    for measure, title in _MEASURES.items():
        links = tables["link_averages"].filter(measure=measure)
        if len(links) < 2:
            continue
        is_count = measure == "reported_count"
        table, styles = _factor_table(tables["link_ratios"].filter(measure=measure), links)
        yield TableBlock(table, f"{title}: link ratios", is_folded=is_count, decimals=3, styles=styles)
        if not is_count:
            yield TextBlock(_sources(links, has_struck=any(STRUCK_THROUGH in row for row in styles)))
        if "link_credibility" in tables and len(leaning := tables["link_credibility"].filter(measure=measure)):
            caption = f"{title}: each link's own value, its prior, and the weight of its own"
            yield TableBlock(leaning.drop("measure", "age"), caption)
        if with_charts and "tail_curves" in tables and len(curves := tables["tail_curves"].filter(measure=measure)):
            yield ChartBlock(
                f"tail_curves_{measure}", f"Tail curves through the {measure} links", charts.tail_curves(links, curves)
            )
            tails = curves.unique("curve", maintain_order=True).select("curve", "tail_factor").rows()
            listed = ", ".join(f"{heading(curve).lower()} {tail:.4f}" for curve, tail in tails)
            yield TextBlock(f"The curves' tails after {links['age'][-1]} months: {listed}.")


def _factor_table(ratios: pl.DataFrame, links: pl.DataFrame) -> tuple[pl.DataFrame, list[list[str]]]:
    """Origins, and then the averages, by links. A ratio that is left out is struck through, and a typed link shaded."""
    if len(links) > _MOST_AGES + 1:
        links = pl.concat([links[:_MOST_AGES], links[-1:]])  # the last is the tail
    names = links["ages"].to_list()
    cells = {(row["origin"], row["ages"]): row for row in _within_limits(ratios).drop_nulls("link").to_dicts()}
    rows, styles = [], []
    for origin in sorted({origin for origin, _ in cells}):
        row, style = [origin], [""]
        for name in names:
            cell = cells.get((origin, name), {})
            row.append(cell.get("link"))
            style.append(STRUCK_THROUGH if cell.get("weight") == 0 else "")
        rows.append(row)
        styles.append(style)

    keys = [key for key in (*_AVERAGES, "selected", "to_ultimate") if key in links.columns]
    for key in keys:
        rule = RULED_ABOVE if key == keys[0] else ""
        style = [rule]
        for source in links["source"]:
            is_judged = key == "selected" and source not in ("volume", "simple", "regression", "none")
            style.append(f"{rule} {SHADED}".strip() if is_judged else rule)
        rows.append([heading(key), *links[key]])
        styles.append(style)
    return pl.DataFrame(rows, {"origin": pl.String} | dict.fromkeys(names, pl.Float64), orient="row"), styles


def _sources(links: pl.DataFrame, *, has_struck: bool) -> str:
    """Say where the selected links and the tail come from."""
    words = {
        "volume": "volume-weighted averages",
        "simple": "simple averages",
        "regression": "regressions",
        "typed": "typed",
        "credibility": "drawn toward a prior",
    }
    kinds = [
        words.get(source, f"from the {source.replace('_', ' ')} curve")
        for source in links["source"][:-1].unique(maintain_order=True)
    ]
    tail, source = links["selected"][-1], links["source"][-1]
    of_tail = {
        "none": "There is no tail.",
        "typed": f"The tail of {tail:.4f} is typed.",
        "benchmark": f"The tail of {tail:.4f} is the benchmark's.",
    }
    sentences = [
        f"The selected links are {' or '.join(kinds)}.",
        of_tail.get(source, f"The tail of {tail:.4f} is from the {source.replace('_', ' ')} curve."),
    ]
    if has_struck:
        sentences.append("Ratios that are struck through are left out.")
    return " ".join(sentences)


def triangles(tables: Tables) -> Iterator[Block]:
    """Show the triangles, and chart the ratios that reveal a change in how claims are handled."""
    if "triangles" not in tables:
        return
    cells = without_empty_columns(tables["triangles"])
    ratios = [name for name in _RATIOS if name in cells.columns]
    if ratios and cells["origin"].n_unique() > 2:
        yield TextBlock(
            "Each line follows one age from origin to origin. The averages are for each claim, or each open one."
        )
        for name in ratios[:4]:
            yield ChartBlock(name, f"{heading(name)} by origin and age", charts.by_origin_and_age(cells, name))
    yield from _limits_note(cells)
    shown = _within_limits(cells)
    for name in (name for name in (*_MEASURES, "open_count", *ratios) if name in cells.columns):
        table = shown.pivot("age", index="origin", values=name).sort("origin")
        caption = f"{_MEASURES.get(name, heading(name))}, by age in months"
        decimals = 0 if name.endswith("count") else None
        yield TableBlock(table, caption, name not in ("paid", "incurred"), decimals, as_shares=name in SHARES)


def restated_triangles(cells: pl.DataFrame) -> Iterator[Block]:
    """Show each triangle that the ensemble restated, and the factors that it was divided by."""
    shown = _within_limits(cells)
    for name, title, factor in (
        ("paid", "Paid losses", "payment_factor"),
        ("case_reserve", "Case reserves", "case_reserve_factor"),
    ):
        if cells[name].null_count() == len(cells) or (cells[factor] == 1).all():
            continue
        restated = shown.pivot("age", index="origin", values=f"restated_{name}").sort("origin")
        yield TableBlock(restated, f"{title} as restated, by age in months")
        factors = shown.pivot("age", index="origin", values=factor).sort("origin")
        caption = f"{title}: each period's recorded amount over its restated one"
        yield TableBlock(factors, caption, is_folded=True, decimals=3)


def _by_origin_then_method(table: pl.DataFrame) -> Iterator[Block]:
    lead = table["method"][0]
    yield TableBlock(table.filter(method=lead).drop("method"), f"{heading(lead)}, by origin")
    if table["method"].n_unique() > 1:
        yield TableBlock(table.filter(origin="total").drop("origin"), "Each method")


def large_losses(tables: Tables) -> Iterator[Block]:
    if "large_losses" in tables:
        yield TextBlock("The capped reserve is for claims held to the threshold at every age. The excess is the rest.")
        yield from _by_origin_then_method(
            tables["large_losses"].with_columns(reserve=pl.col("capped") + pl.col("excess"))
        )
    if "large_claims" in tables:
        claims = tables["large_claims"]
        caption = f"The largest of the {len(claims):,} claims above the threshold"
        yield TableBlock(without_empty_columns(claims.head(_MOST_CLAIMS)), caption)


def reinsurance(tables: Tables) -> Iterator[Block]:
    if "net" not in tables:
        return
    yield TextBlock(
        "The ceded reserve is what future payments will recover. It leaves out recoveries due on past ones."
    )
    yield from _by_origin_then_method(without_empty_columns(tables["net"]))
    if "net_ranges" in tables:
        totals = tables["net_ranges"].filter(origin="total")
        yield TableBlock(totals.select("part", "mean", "sd", "p5", "p50", "p95", "p99.5"), "Ranges")
    flows = tables["net_cash_flows"]
    yield TableBlock(flows.filter(method=flows["method"][0]).drop("method"), "Payments by period", is_folded=True)
