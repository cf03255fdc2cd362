"""The report's charts of the reserve, each made from the tables of one segment as a Vega-Lite specification.

No chart has more points for a larger book, so the page stays small. Heights and widths are in pixels, the sizes of
points are in square pixels, and all were chosen by eye.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.numerics.arrays import Floats
from claimlayer.report.number_formats import ROUNDING, SHARES, decimals_for, figure
from claimlayer.report.page.vega import (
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
    wrapped,
)
from claimlayer.report.words import heading
from claimlayer.review.explain.walk import FROM_ZERO, PER_EXPOSURE, SELECTED, START

_MOST_BINS = 50
_MOST_KERNELS = 10_000
_CROWDED_ORIGINS, CROWDED_LAYERS = 40, 30  # from this many on, the points are drawn smaller so as not to touch
WIDTH_BESIDE_LABELS = WIDE - 200  # leaves room for long names on the vertical axis
_SHAPE_HEIGHT = 0.75  # of a distribution, where the rows of the chart are 1 apart


def with_headings(table: pl.DataFrame, column: str = "method") -> pl.DataFrame:
    """Replace the names in a column, such as `chain_ladder`, by their headings."""
    return table.with_columns(pl.col(column).replace({name: heading(name) for name in table[column].unique()}))


def origins(estimates: pl.DataFrame) -> Spec:
    """Chart the reserve by origin: the headline method as bars, and the other methods as diamonds.

    The bars are split into their reported and unreported parts if anything is unreported.
    """
    rows = estimates.filter(pl.col("origin") != "total")
    lead_method = rows["method"][0]
    lead = rows.filter(method=lead_method)
    name = heading(lead_method)
    if lead["unreported"].abs().sum():
        columns_by_label = {f"{name}: known claims": "reported", f"{name}: late claims": "unreported"}
    else:
        columns_by_label = {name: "reserve"}
    bars = pl.concat(
        lead.select("origin", series=pl.lit(label), reserve=column, place=place)
        for place, (label, column) in enumerate(columns_by_label.items())
    )
    shown = rows["method"].unique(maintain_order=True)[1 : 1 + len(COLOURS) - len(columns_by_label)].to_list()
    others = with_headings(rows.filter(pl.col("method").is_in(shown))).select("origin", "reserve", series="method")
    encoding = {
        "x": category("origin", "Origin", rows["origin"].to_list(), width=WIDE),
        "y": amount("reserve", "Reserve"),
        **series("series", [*columns_by_label, *others["series"]]),
    }
    size = 70 if len(lead) < _CROWDED_ORIGINS else 15
    diamonds = layer(
        others, "point", encoding, filled=True, size=size, opacity=1, stroke=INK, strokeWidth=0.7, shape="diamond"
    )
    return chart(layer(bars, "bar", encoding | {"order": {"field": "place"}}), diamonds)


def walk(steps: pl.DataFrame) -> Spec:
    """Chart the walk from the chain ladder to the layered reserve."""
    # The other steps are covariates, which keep the user's spelling.
    names = [
        heading(step) if step in (SELECTED, PER_EXPOSURE, FROM_ZERO) else f"Mix of {step}" for step in steps["step"][1:]
    ]
    moves = dict(zip(names, steps["change"][1:], strict=True))
    return waterfall(heading(START), steps["reserve"][0], moves, "Layered", "Reserve")


def waterfall(first: str, start: float, moves: dict[str, float], last: str, axis_title: str) -> Spec:
    """Chart a figure, the moves from it, and where they end. The axis starts at zero, so a small move looks small."""
    reached = start + np.cumsum([0.0, *moves.values()])
    decimals = decimals_for(np.abs(reached).max())

    def bar(name: str, begin: float, end: float, way: str, shown: float) -> dict[str, object]:
        text = figure(float(shown), decimals=decimals)
        return {"step": wrapped(name), "start": float(begin), "end": float(end), "way": way, "text": text}

    steps = [bar(first, 0.0, reached[0], "Total", start)]
    for place, (name, move) in enumerate(moves.items()):
        steps.append(bar(name, reached[place], reached[place + 1], "Adds" if move >= 0 else "Takes away", move))
    steps.append(bar(last, 0.0, reached[-1], "Total", reached[-1]))
    rows = pl.DataFrame(steps)

    width = WIDTH_BESIDE_LABELS - 60
    y_axis = category("step", None, rows["step"].to_list())
    bars = {"y": y_axis, "x": amount("end", axis_title), "x2": {"field": "start"}}
    labels = {"y": y_axis, "x": {"value": width + 110}, "text": {"field": "text"}}
    return chart(
        layer(rows, "bar", bars | series("way", ["Total", "Adds", "Takes away"])),
        layer(rows, "text", labels, color=INK, align="right"),
        width=width,
        height=32 * len(rows),
    )


def assumption(points: pl.DataFrame) -> Spec:
    """Chart one test of an assumption: each period's level with its interval, and the path of a change."""
    test = points["test"][0]
    x_axis = category("period_end", "Period ending", points["period_end"].to_list(), width=NARROW)
    y_title = "Over the earlier trend" if test in ("inflation", "number_and_size") else "Over the earlier level"

    def against(column: str) -> Spec:
        return {"x": x_axis, "y": number(column, y_title, "+.0%")}

    size = 40 if len(points) < CROWDED_LAYERS else 10
    return chart(
        level_line(),
        layer(points, "rule", against("level_p5") | {"y2": {"field": "level_p95"}}),
        layer(points, "point", against("level"), filled=True, opacity=1, size=size),
        layer(points, "line", against("fitted_level"), color=COLOURS[1]),
        title=heading(test),
        width=NARROW,
        height=170,
    )


def by_level(table: pl.DataFrame, x_column: str, y_column: str, title: str, y_title: str) -> Spec:
    """Chart a share against origin or age, with a line for each level of a covariate."""
    encoding = {
        "x": category(x_column, heading(x_column), table[x_column].to_list(), width=NARROW),
        "y": number(y_column, y_title, ".0%", zero=True),
        **series("level", table["level"].to_list(), dashed=True),
    }
    lines = layer(table.select("level", x_column, y_column), "line", encoding)
    return chart(lines, title=title, width=NARROW, height=190)


def distributions(summary: pl.DataFrame, draws: pl.DataFrame | None) -> Spec:
    """Chart each method's distribution of the total reserve, in rows on one axis.

    A row has the shape of the draws, over a line for the 90% range and a dot for the mean. The rows stand at heights
    0, -1, -2 and so on, in the column `base`. A method with no draws, such as Mack's, has no shape.
    """
    names = pl.Series([wrapped(heading(method)) for method in summary["method"]])
    rows = summary.with_columns(method=names, base=-pl.int_range(pl.len()))
    x_axis = amount("reserve", "Total reserve", zero=False)
    y_axis = {"type": "quantitative", "axis": None, "scale": {"domain": [0.7 - len(rows), 0.9], "nice": False}}
    colour = series("method", rows["method"].to_list())["color"]
    area = {"x": x_axis, "y": y_axis | {"field": "top"}, "y2": {"field": "base"}, "color": colour}
    shapes = []
    if draws is not None:
        low, high = _drawn_span(summary)
        for method, (name, base) in zip(summary["method"], rows.select("method", "base").rows(), strict=True):
            totals = draws.filter(method=method, origin="total")["reserve"].to_numpy()
            totals = totals[(totals >= low) & (totals <= high)]
            if len(totals) and np.ptp(totals) > ROUNDING * np.abs(totals).max():
                shapes.append(layer(_outline(totals, name, base), "area", area, opacity=0.75, interpolate="monotone"))
    interval_layers = _intervals_and_names(rows, x_axis, y_axis | {"field": "base"})
    spec = chart(*shapes, *interval_layers, width=WIDTH_BESIDE_LABELS, height=58 * len(rows) + 20, has_legend=False)
    return spec | {"padding": {"left": 44, "right": 14, "top": 8, "bottom": 6}}  # for the names, in a wider font


def _drawn_span(summary: pl.DataFrame) -> tuple[float, float]:
    """Give the span of the draws that are charted: all the 90% ranges, and a margin for the tails.

    Draws beyond it are left out, since a few extreme ones would squeeze every shape into a corner.
    """
    low = summary["p5"].to_numpy().min()
    high = summary["p95"].to_numpy().max()
    return low - 0.4 * (high - low), high + 0.5 * (high - low)


def _outline(totals: Floats, name: str, base: int) -> pl.DataFrame:
    """Make a histogram of the draws that stands on `base`, scaled to the height that every method's has."""
    counts, edges = np.histogram(totals, min(_MOST_BINS, 2 + int(np.sqrt(len(totals)))))
    middles = (edges[1:] + edges[:-1]) / 2
    tops = base + _SHAPE_HEIGHT * counts / counts.max()
    return pl.DataFrame({"method": name, "reserve": middles, "base": base, "top": tops})


def _intervals_and_names(rows: pl.DataFrame, x_axis: Spec, y_axis: Spec) -> list[Spec]:
    """Make the layers for each method's 90% range, its mean, and its name in the left margin."""
    interval = {"y": y_axis, "x": x_axis, "x2": {"field": "p95"}}
    mean = {"y": y_axis, "x": x_axis}
    name = {"y": y_axis, "x": {"value": -10}, "text": {"field": "method"}}
    return [
        layer(rows.select("base", "p95", reserve="p5"), "rule", interval, color=INK, strokeWidth=2.5),
        layer(rows.select("base", reserve="mean"), "point", mean, color=INK, filled=True, opacity=1, size=55),
        layer(
            rows.select("base", "method"), "text", name, color=INK, align="right", dy=-14, fontSize=12, lineBreak="\n"
        ),
    ]


def risk_parts(total: pl.DataFrame) -> Spec:
    """Chart the standard deviation of each part of the first method's risk."""
    parts = with_headings(total.drop("method", "origin", "sd").head(1).unpivot(variable_name="part"), "part")
    parts = parts.drop_nulls()
    encoding = {"y": category("part", None, parts["part"].to_list()), "x": amount("value", "Standard deviation")}
    return chart(layer(parts, "bar", encoding), width=WIDTH_BESIDE_LABELS, height=26 * len(parts))


def cash_flows(flows: pl.DataFrame) -> Spec:
    """Chart one method's payments by future period."""
    encoding = {
        "x": category("period_end", "Period ending", flows["period_end"].to_list(), width=WIDE),
        "y": amount("amount", "Payments"),
    }
    return chart(
        layer(flows.select("period_end", "amount"), "bar", encoding), title=heading(flows["method"][0]), height=190
    )


def histogram(totals: Floats, method: str) -> Spec:
    """Chart one range's outcomes, with the normal curve of their mean and spread, and a smoothed curve of their own."""
    low, high = np.percentile(totals, (0.2, 99.8))
    counts, edges = np.histogram(totals, min(_MOST_BINS, 2 + int(np.sqrt(len(totals)))), (low, high))
    places, bin_width = np.linspace(low, high, 80), edges[1] - edges[0]

    def bell(centres: Floats, sd: float) -> Floats:
        if len(centres) > _MOST_KERNELS:  # evenly spaced ranks stand for them all
            centres = np.sort(centres)[((np.arange(_MOST_KERNELS) + 0.5) * len(centres) / _MOST_KERNELS).astype(int)]
        heights = np.exp(-(((places[:, None] - centres) / sd) ** 2) / 2).mean(axis=1)
        return np.asarray(heights * bin_width / (sd * np.sqrt(2 * np.pi)))

    # The kernel's width is Silverman's rule of thumb.
    spread = min(totals.std(), np.subtract(*np.percentile(totals, (75, 25))) / 1.34) or totals.std()
    curves = {
        "Normal": bell(totals.mean(keepdims=True), totals.std()),
        "Kernel": bell(totals, 0.9 * spread * len(totals) ** -0.2),
    }
    lines = pl.concat(
        pl.DataFrame({"curve": name, "reserve": places, "share": curve}) for name, curve in curves.items()
    )
    bins = pl.DataFrame(
        {"curve": "Outcomes", "reserve": edges[:-1], "high": edges[1:], "share": counts / len(totals), "base": 0}
    )
    encoding = {
        "x": amount("reserve", "Total reserve", zero=False),
        "y": number("share", "Share of outcomes", ".0%", zero=True),
        **series("curve", ["Outcomes", *curves]),
    }
    bars = layer(
        bins, "rect", encoding | {"x2": {"field": "high"}, "y2": {"field": "base"}}, stroke="white", opacity=0.6
    )
    return chart(bars, layer(lines, "line", encoding), title=heading(method), height=200)


def tail_curves(links: pl.DataFrame, curves: pl.DataFrame) -> Spec:
    """Chart the later links as points, and each curve through them and beyond."""
    first_age = links["age"][len(links) // 3]
    points = (
        links[:-1].filter(pl.col("age") >= first_age).select("age", link="selected", curve=pl.lit("Selected links"))
    )
    lines = with_headings(curves.filter(pl.col("age") >= first_age), "curve").select("age", "link", "curve")
    encoding = {
        "x": number("age", "Age at which the link begins (months)"),
        "y": number("link", "Link", ".3f"),
        **series("curve", ["Selected links", *lines["curve"]], dashed=True),
    }
    dots = layer(points, "point", {key: encoding[key] for key in ("x", "y", "color")}, filled=True, size=45, opacity=1)
    return chart(layer(lines, "line", encoding), dots, title=f"Tail curves: {curves['measure'][0]} losses", height=200)


def by_origin_and_age(cells: pl.DataFrame, measure: str, n_ages: int = 4) -> Spec:
    """Chart a measure by origin, with a line for each of a few early ages. A trend along a line is a change."""
    ages = cells["age"].unique().sort()
    yearly = ages.filter((ages - ages[0]) % 12 == 0)[:n_ages].to_list()
    rows = cells.drop_nulls(measure).filter(pl.col("age").is_in(yearly)).sort("age", "origin")
    rows = rows.select("origin", measure, at=pl.format("{} months", "age"))
    encoding = {
        "x": category("origin", "Origin", cells["origin"].to_list(), width=NARROW),
        "y": number(measure, "", ".0%", zero=True) if measure in SHARES else amount(measure, ""),
        **series("at", rows["at"].to_list(), dashed=True),
    }
    return chart(layer(rows, "line", encoding), title=heading(measure), width=NARROW, height=170)
