"""The parts that every chart shares, as Vega-Lite, and their rendering to SVG."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import Any, TypeAlias

import polars as pl

Spec: TypeAlias = dict[str, Any]

# Okabe and Ito's colours, which the colour-blind can tell apart. Lines also differ by dash.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999"]
_DASHES = [[1, 0], [6, 3], [2, 2], [8, 3, 2, 3]]
INK = "#1c2530"  # the colour of text, and of marks that belong to no series
WIDE, NARROW = 760, 340  # pixels: a chart that fills the page's width, and one of two side by side
_MOST_LABELS = 14  # along a horizontal axis
_CHARACTER_WIDTH, _LABEL_GAP = 7, 10  # pixels, at the size of the axis font
_CONFIG = {
    "font": "Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "axis": {
        "labelFontSize": 11,
        "titleFontSize": 12,
        "titleFontWeight": "normal",
        "gridColor": "#e8ebee",
        "labelLimit": 190,
    },
    "legend": {"orient": "top", "title": None, "labelFontSize": 12, "symbolStrokeWidth": 2.5, "labelLimit": 150},
    "title": {"anchor": "start", "fontSize": 13, "limit": NARROW},
    "aria": False,
}


def amount(field: str, title: str, *, zero: bool = True) -> Spec:
    """Encode a field as money, with short labels such as 25k, 1.5M and 2bn. `zero` makes the axis include zero."""
    labels = "abs(datum.value) < 1000 ? format(datum.value, '.3~f') : replace(format(datum.value, '.4~s'), 'G', 'bn')"
    return _quantity(field, title, {"labelExpr": labels}, zero=zero)


def number(field: str, title: str, number_format: str = ",~f", *, zero: bool = False) -> Spec:
    """Encode a field as a number, with labels in a d3 format. `zero` makes the axis include zero."""
    return _quantity(field, title, {"format": number_format}, zero=zero)


def _quantity(field: str, title: str, labels: Spec, *, zero: bool) -> Spec:
    axis = labels | {"tickCount": 6}
    return {"field": field, "type": "quantitative", "title": title, "scale": {"zero": zero}, "axis": axis}


def category(field: str, title: str | None, values: Sequence[object], *, width: int | None = None) -> Spec:
    """Encode a field as categories, in the order given. Along a `width` in pixels, only the labels that fit appear."""
    domain = [str(value) if isinstance(value, date) else value for value in dict.fromkeys(values)]
    most_labels = len(domain)
    if width:
        label_width = _CHARACTER_WIDTH * max(len(str(value)) for value in domain) + _LABEL_GAP
        most_labels = min(width // label_width, _MOST_LABELS)
    stride = math.ceil(len(domain) / max(1, most_labels))
    return {
        "field": field,
        "type": "ordinal",
        "title": title,
        "scale": {"domain": domain},
        "axis": {"labelAngle": 0, "values": domain[::stride]},
    }


def series(field: str, values: Sequence[object], *, dashed: bool = False, columns: int = 4) -> Spec:
    """Give each value of a field a colour, and if `dashed` a dash too. The legend has `columns` columns."""
    domain = list(dict.fromkeys(values))
    shared = {"field": field, "type": "nominal", "legend": {"columns": columns}}
    channels = {"color": shared | {"scale": {"domain": domain, "range": COLOURS}}}
    if dashed:
        channels["strokeDash"] = shared | {"scale": {"domain": domain, "range": _DASHES}}
    return channels


def layer(table: pl.DataFrame, mark: str, encoding: Spec, **style: Any) -> Spec:
    """Make one layer of a chart, with a mark for each row of the table."""
    values = table.with_columns(pl.selectors.date().cast(pl.String)).to_dicts()
    return {"data": {"values": values}, "mark": {"type": mark, "color": COLOURS[0]} | style, "encoding": encoding}


def level_line(value: float = 0.0) -> Spec:
    """Make a layer with one horizontal line."""
    return layer(pl.DataFrame({"level": [value]}), "rule", {"y": {"field": "level", "type": "quantitative"}}, color=INK)


def chart(*layers: Spec, title: str | None = None, width: int = WIDE, height: int = 240) -> Spec:
    """Put layers together as a chart. Later layers are drawn over earlier ones."""
    spec: Spec = {"layer": list(layers), "width": width, "height": height}
    if title:
        spec["title"] = title
    return spec


def to_svg(spec: Spec) -> str:
    """Draw a chart as SVG, in the report's style."""
    return _rendered(json.dumps(spec | {"config": _CONFIG}))


@lru_cache(maxsize=128)
def _rendered(text: str) -> str:
    """Draw a chart from its JSON, with no access to the network. It is cached, as a result is often shown and saved."""
    import vl_convert

    return vl_convert.vegalite_to_svg(json.loads(text), allowed_base_urls=[])
