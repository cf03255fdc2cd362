"""Charts of how well a model fits: its effects, residuals and chains, and its backtests.

They follow the rules of `charts`.
"""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from claimlayer.report.page.charts import CROWDED_LAYERS, WIDTH_BESIDE_LABELS, with_headings
from claimlayer.report.page.vega import (
    COLOURS,
    INK,
    NARROW,
    Spec,
    amount,
    category,
    chart,
    layer,
    level_line,
    number,
    series,
)
from claimlayer.report.words import heading, term_in_words

_MOST_POINTS = 600  # of a scatter plot; each is an element of the page, and more would only overlap
_MOST_CHAINS = 4  # in a trace plot; more cannot be told apart
_Z_90 = 1.645  # a normal's 90% interval reaches this many standard errors either way


def effects(coefficients: pl.DataFrame) -> Spec:
    """Chart one term's coefficient in each layer, with its 90% interval."""
    margin = _Z_90 * pl.col("std_error")
    rows = coefficients.select("layer", "estimate", low=pl.col("estimate") - margin, high=pl.col("estimate") + margin)
    x_axis = category("layer", "Layer", rows["layer"].to_list(), width=NARROW)
    y_title = "Effect, in logs"
    size = 40 if len(rows) < CROWDED_LAYERS else 10
    intervals = layer(rows, "rule", {"x": x_axis, "y": number("low", y_title), "y2": {"field": "high"}})
    points = layer(rows, "point", {"x": x_axis, "y": number("estimate", y_title)}, filled=True, opacity=1, size=size)
    return chart(
        level_line(), intervals, points, title=term_in_words(coefficients["term"][0]), width=NARROW, height=150
    )


def _thinned(table: pl.DataFrame) -> pl.DataFrame:
    """Keep evenly spaced rows, few enough to plot."""
    return table.gather_every(math.ceil(len(table) / _MOST_POINTS))


def residuals(table: pl.DataFrame, by: str) -> Spec:
    """Chart the residuals against the column `by`. Against a period, a line joins their means."""
    if by == "fitted":
        x_axis = amount(by, "Fitted increment")
    else:
        title = "Calendar period ending" if by == "period_end" else heading(by)
        x_axis = category(by, title, table[by].sort().to_list(), width=NARROW)
    encoding = {"x": x_axis, "y": number("residual", "Residual")}
    layers = [level_line(), layer(_thinned(table.select(by, "residual")), "point", encoding, size=18)]
    if by != "fitted":
        means = table.group_by(by).agg(pl.col("residual").mean()).sort(by)
        layers.append(layer(means, "line", encoding, color=COLOURS[1]))
    return chart(*layers, width=NARROW, height=170)


def quantiles(table: pl.DataFrame) -> Spec:
    """Chart the residuals against normal quantiles, with the line of a normal that has their mean and spread."""
    normal = pl.col("residual").mean() + pl.col("residual").std() * pl.col("normal_quantile")
    rows = _thinned(table.sort("normal_quantile").select("normal_quantile", "residual", normal=normal))
    x_axis = number("normal_quantile", "Normal quantile")
    line = layer(rows[[0, -1]], "line", {"x": x_axis, "y": number("normal", "Residual")}, color=COLOURS[1])
    points = layer(rows, "point", {"x": x_axis, "y": number("residual", "Residual")}, size=18)
    return chart(line, points, title="Q-Q plot", width=NARROW, height=170)


def trace(draws: pl.DataFrame) -> Spec:
    """Chart one parameter's path in each MCMC chain. Chains that have converged overlap."""
    parameter = draws["parameter"][0]
    rows = draws.filter(pl.col("chain") <= _MOST_CHAINS).select("draw", "value", chain=pl.format("Chain {}", "chain"))
    encoding = {
        "x": number("draw", "Draw"),
        "y": amount("value", parameter, zero=False),
        **series("chain", rows["chain"].to_list()),
    }
    title = f"{heading(draws['method'][0])}: {parameter}"
    return chart(layer(rows, "line", encoding, strokeWidth=0.7), title=title, width=NARROW, height=130)


def pp_plot(points: pl.DataFrame, critical: float) -> Spec:
    """Chart the outcomes' percentiles against those that a calibrated range would give.

    The dashed lines lie `critical` points either side of the diagonal. They are Kolmogorov and Smirnov's 5% bounds.
    """
    scale = {"scale": {"domain": [0, 100]}}
    encoding = {
        "x": number("expected", "Expected percentile") | scale,
        "y": number("percentile", "Outcome's percentile") | scale,
    }
    lines = []
    for gap in (0.0, critical, -critical):
        ends = pl.DataFrame({"expected": [0.0, 100.0], "percentile": [gap, 100 + gap]})
        dashes = [4, 3] if gap else [1, 0]
        lines.append(layer(ends, "line", encoding, color=INK, strokeWidth=1, strokeDash=dashes, clip=True))
    dots = layer(_thinned(points.select("expected", "percentile")), "point", encoding, filled=True, size=30)
    return chart(*lines, dots, title=heading(points["method"][0]), width=NARROW, height=260)


def outcomes(scored: pl.DataFrame) -> Spec:
    """Chart each method's backtest errors, as shares of what followed."""
    rows = with_headings(scored.filter(pl.col("actual") != 0)).select(
        "method", error=(pl.col("predicted") - pl.col("actual")) / pl.col("actual").abs()
    )
    rows = _thinned(rows.with_columns(pl.col("error").clip(-1, 1)))
    encoding = {
        "y": category("method", None, rows["method"].to_list()),
        "x": number("error", "Predicted less actual, as a share of actual (drawn up to 100%)", ".0%", zero=True),
    }
    return chart(
        layer(rows, "point", encoding, size=45), width=WIDTH_BESIDE_LABELS, height=28 * rows["method"].n_unique()
    )


def percentile_histogram(points: pl.DataFrame) -> Spec:
    """Chart the outcomes' percentiles by tenths. A calibrated range has about as many in each."""
    counts, edges = np.histogram(points["percentile"].to_numpy(), 10, (0, 100))
    bins = pl.DataFrame({"low": edges[:-1], "high": edges[1:], "outcomes": counts, "base": 0})
    x_axis = number("low", "Outcome's percentile") | {"scale": {"domain": [0, 100]}}
    encoding = {
        "x": x_axis,
        "x2": {"field": "high"},
        "y": number("outcomes", "Outcomes", zero=True),
        "y2": {"field": "base"},
    }
    bars = layer(bins, "rect", encoding, stroke="white")
    return chart(bars, level_line(len(points) / 10), title=heading(points["method"][0]), width=NARROW, height=260)


def residual_boxes(table: pl.DataFrame, by: str) -> Spec:
    """Chart the residuals' quartiles by origin or age. Whiskers reach the furthest within 3 interquartile ranges."""
    residual = pl.col("residual")
    low, high = residual.quantile(0.25, "linear"), residual.quantile(0.75, "linear")
    within = residual.filter(residual.is_between(low - 3 * (high - low), high + 3 * (high - low)))
    boxes = table.group_by(by).agg(low=low, high=high, median=residual.median(), least=within.min(), most=within.max())
    boxes = boxes.sort(by)
    outliers = table.join(boxes, on=by, maintain_order="left").filter(~residual.is_between("least", "most"))
    x_axis = category(by, heading(by), boxes[by].to_list(), width=NARROW)

    def against(column: str) -> Spec:
        return {"x": x_axis, "y": number(column, "Residual")}

    size = max(1.0, min(18.0, 0.6 * NARROW / len(boxes)))
    return chart(
        level_line(),
        layer(boxes, "rule", against("least") | {"y2": {"field": "most"}}),
        layer(boxes, "bar", against("low") | {"y2": {"field": "high"}}, size=size),
        layer(boxes, "tick", against("median"), color=COLOURS[1], size=size, thickness=2),
        layer(outliers.select(by, "residual").head(_MOST_POINTS), "point", against("residual"), size=18),
        title=f"Box plots by {by}",
        width=NARROW,
        height=170,
    )
