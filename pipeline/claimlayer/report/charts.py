"""Each chart, from the tables of one segment. None has more points for a larger book."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.analysis.explain.walk import FROM_ZERO, PER_EXPOSURE, SELECTED, START
from claimlayer.report.vega import (
    COLOURS,
    INK,
    NARROW,
    WIDE,
    Spec,
    amount,
    category,
    chart,
    layer,
    level_line,
    number,
    series,
)
from claimlayer.report.words import column_decimals, figure, heading

_MOST_POINTS, _BINS = 600, 50


def named(table: pl.DataFrame, column: str = "method") -> pl.DataFrame:
    return table.with_columns(pl.col(column).replace({name: heading(name) for name in table[column].unique()}))


def origins(estimates: pl.DataFrame) -> Spec:
    rows = estimates.filter(pl.col("origin") != "total")
    lead, x = rows.filter(method=rows["method"][0]), category("origin", "Origin", rows["origin"].to_list(), width=WIDE)
    name = heading(lead["method"][0])
    parts = (
        {f"{name}: reported": "reported", f"{name}: unreported": "unreported"}
        if lead["unreported"].abs().sum()
        else {name: "reserve"}
    )
    bars = pl.concat(
        lead.select("origin", series=pl.lit(label), reserve=column, place=place)
        for place, (label, column) in enumerate(parts.items())
    )
    others = named(rows.filter(pl.col("method") != lead["method"][0])).select("origin", "reserve", series="method")
    shared = {"x": x, "y": amount("reserve", "Reserve")} | series("series", [*parts, *others["series"]])
    marks = layer(
        others,
        "point",
        shared,
        filled=True,
        size=70 if len(lead) < 40 else 15,
        opacity=1,
        stroke=INK,
        strokeWidth=0.7,
        shape="diamond",
    )
    return chart(layer(bars, "bar", shared | {"order": {"field": "place"}}), marks)


def walk(steps: pl.DataFrame) -> Spec:
    names = [heading(step) if step in (START, SELECTED, PER_EXPOSURE, FROM_ZERO) else step for step in steps["step"]]
    rows = steps.with_columns(step=pl.Series(names), start=pl.col("reserve") - pl.col("change"))
    ends = pl.DataFrame({"step": [names[0], "Layered"], "reserve": [steps["reserve"][0], steps["reserve"][-1]]})
    moves = rows[1:].with_columns(
        way=pl.when(pl.col("change") >= 0).then(pl.lit("Adds")).otherwise(pl.lit("Takes away"))
    )
    shared = {"y": category("step", None, [*names, "Layered"]), "x": amount("reserve", "Reserve", zero=False)}
    labels = pl.concat(
        [
            ends.with_columns(change=pl.col("reserve")),
            moves.select("step", pl.max_horizontal("reserve", "start").alias("reserve"), "change"),
        ]
    )
    decimals = column_decimals(steps)["reserve"]
    labels = labels.with_columns(text=pl.Series([figure(own, decimals=decimals) for own in labels["change"]]))
    return chart(
        layer(moves, "bar", shared | {"x2": {"field": "start"}} | series("way", ["Adds", "Takes away"])),
        layer(ends, "tick", shared, color=INK, thickness=3),
        layer(labels, "text", shared | {"text": {"field": "text"}}, color=INK, align="left", dx=6),
        width=WIDE - 200,
        height=30 * (len(names) + 1),
    )


def by_level(table: pl.DataFrame, x: str, y: str, title: str, y_title: str) -> Spec:
    axis = category(x, heading(x), table[x].to_list(), width=NARROW)
    encoding = {"x": axis, "y": number(y, y_title, ".0%", zero=True)} | series(
        "level", table["level"].to_list(), dashed=True, columns=2
    )
    return chart(layer(table.select("level", x, y), "line", encoding), title=title, width=NARROW, height=190)


def distributions(summary: pl.DataFrame, draws: pl.DataFrame | None) -> Spec:
    """One row for each method on a shared axis: its shape, scaled to one height, over its 90% range and mean."""
    low, high = summary["p5"].to_numpy().min(), summary["p95"].to_numpy().max()
    low, high = low - 0.4 * (high - low), high + 0.5 * (high - low)
    rows = named(summary).with_columns(base=-pl.int_range(pl.len()))
    y = {"type": "quantitative", "axis": None, "scale": {"domain": [0.7 - len(rows), 0.9], "nice": False}}
    x, colour = (
        amount("reserve", "Total reserve", zero=False),
        series("method", rows["method"].to_list())["color"] | {"legend": None},
    )
    layers = []
    for method, (name, base) in zip(summary["method"], rows.select("method", "base").rows(), strict=True):
        values = np.zeros(0) if draws is None else draws.filter(method=method, origin="total")["reserve"].to_numpy()
        if len(values := values[(values >= low) & (values <= high)]) and np.ptp(values) > 1e-9 * np.abs(values).max():
            counts, edges = np.histogram(values, min(_BINS, 2 + int(np.sqrt(len(values)))))
            shape = pl.DataFrame(
                {
                    "method": name,
                    "reserve": (edges[1:] + edges[:-1]) / 2,
                    "base": base,
                    "top": base + 0.75 * counts / counts.max(),
                }
            )
            layers.append(
                layer(
                    shape,
                    "area",
                    {"x": x, "y": y | {"field": "top"}, "y2": {"field": "base"}, "color": colour},
                    opacity=0.75,
                    interpolate="monotone",
                )
            )
    at_base = {"y": y | {"field": "base"}}
    return chart(
        *layers,
        layer(
            rows.select("base", "p95", reserve="p5"),
            "rule",
            at_base | {"x": x, "x2": {"field": "p95"}},
            color=INK,
            strokeWidth=2.5,
        ),
        layer(
            rows.select("base", reserve="mean"), "point", at_base | {"x": x}, color=INK, filled=True, opacity=1, size=55
        ),
        layer(
            rows.select("base", "method"),
            "text",
            at_base | {"x": {"value": -10}, "text": {"field": "method"}},
            color=INK,
            align="right",
            dy=-8,
            fontSize=12,
        ),
        width=WIDE - 130,
        height=58 * len(rows) + 20,
    )


def risk_parts(total: pl.DataFrame) -> Spec:
    parts = named(total.drop("method", "origin", "sd").head(1).unpivot(variable_name="part"), "part")
    encoding = {"y": category("part", None, parts["part"].to_list()), "x": amount("value", "Standard deviation")}
    return chart(layer(parts, "bar", encoding), width=WIDE - 200, height=26 * len(parts))


def cash_flows(flows: pl.DataFrame) -> Spec:
    encoding = {
        "x": category("period_end", "Period ending", flows["period_end"].to_list(), width=WIDE),
        "y": amount("amount", "Payments"),
    }
    return chart(
        layer(flows.select("period_end", "amount"), "bar", encoding), title=heading(flows["method"][0]), height=190
    )


def effects(coefficients: pl.DataFrame) -> Spec:
    rows = coefficients.select(
        "layer",
        "estimate",
        low=pl.col("estimate") - 1.645 * pl.col("std_error"),
        high=pl.col("estimate") + 1.645 * pl.col("std_error"),
    )
    x, title = category("layer", "Layer", rows["layer"].to_list(), width=NARROW), "Effect on the log link"
    return chart(
        level_line(),
        layer(rows, "rule", {"x": x, "y": number("low", title), "y2": {"field": "high"}}),
        layer(
            rows,
            "point",
            {"x": x, "y": number("estimate", title)},
            filled=True,
            opacity=1,
            size=40 if len(rows) < 30 else 10,
        ),
        title=coefficients["term"][0],
        width=NARROW,
        height=150,
    )


def _thinned(table: pl.DataFrame) -> pl.DataFrame:
    return table.gather_every(-(-len(table) // _MOST_POINTS))


def residuals(table: pl.DataFrame, by: str) -> Spec:
    title, y = "Calendar period ending" if by == "period_end" else heading(by), number("residual", "Residual")
    x = (
        amount(by, "Fitted increment")
        if by == "fitted"
        else category(by, title, table[by].sort().to_list(), width=NARROW)
    )
    layers = [level_line(), layer(_thinned(table.select(by, "residual")), "point", {"x": x, "y": y}, size=18)]
    if by != "fitted":
        means = table.group_by(by).agg(pl.col("residual").mean()).sort(by)
        layers.append(layer(means, "line", {"x": x, "y": y}, color=COLOURS[1]))
    return chart(*layers, width=NARROW, height=170)


def quantiles(table: pl.DataFrame) -> Spec:
    normal = pl.col("residual").mean() + pl.col("residual").std() * pl.col("normal_quantile")
    rows = _thinned(table.sort("normal_quantile").select("normal_quantile", "residual", normal=normal))
    x = number("normal_quantile", "Normal quantile")
    line = layer(rows[[0, -1]], "line", {"x": x, "y": number("normal", "Residual")}, color=COLOURS[1])
    return chart(
        line,
        layer(rows, "point", {"x": x, "y": number("residual", "Residual")}, size=18),
        title="Q-Q plot",
        width=NARROW,
        height=170,
    )


def trace(draws: pl.DataFrame) -> Spec:
    rows = draws.filter(pl.col("chain") <= 4).select("draw", "value", chain=pl.format("Chain {}", "chain"))
    encoding = {"x": number("draw", "Draw"), "y": amount("value", draws["parameter"][0], zero=False)} | series(
        "chain", rows["chain"].to_list()
    )
    return chart(
        layer(rows, "line", encoding, strokeWidth=0.7),
        title=f"{heading(draws['method'][0])}: {draws['parameter'][0]}",
        width=NARROW,
        height=130,
    )


def pp_plot(points: pl.DataFrame, critical: float) -> Spec:
    """With Kolmogorov and Smirnov's 5% bounds."""
    scale = {"scale": {"domain": [0, 100]}}
    x, y = number("expected", "Expected percentile") | scale, number("percentile", "Outcome's percentile") | scale
    lines = [
        layer(
            pl.DataFrame({"expected": [0.0, 100.0], "percentile": [gap, 100 + gap]}),
            "line",
            {"x": x, "y": y},
            color=INK,
            strokeWidth=1,
            strokeDash=[4, 3] if gap else [1, 0],
            clip=True,
        )
        for gap in (0.0, critical, -critical)
    ]
    dots = layer(_thinned(points.select("expected", "percentile")), "point", {"x": x, "y": y}, filled=True, size=30)
    return chart(*lines, dots, title=heading(points["method"][0]), width=NARROW, height=260)


def outcomes(scored: pl.DataFrame) -> Spec:
    rows = named(scored.filter(pl.col("actual") != 0)).select(
        "method", error=(pl.col("predicted") - pl.col("actual")) / pl.col("actual").abs()
    )
    rows = _thinned(rows.with_columns(pl.col("error").clip(-1, 1)))
    encoding = {
        "y": category("method", None, rows["method"].to_list()),
        "x": number("error", "Predicted less actual, as a share of actual (drawn up to 100%)", ".0%", zero=True),
    }
    return chart(layer(rows, "point", encoding, size=45), width=WIDE - 200, height=28 * rows["method"].n_unique())
