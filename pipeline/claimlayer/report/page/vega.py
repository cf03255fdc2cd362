"""The parts that every chart shares, as Vega-Lite, and their rendering to SVG."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Sequence
from copy import deepcopy
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from claimlayer.report.page.renderer import rendered

Spec: TypeAlias = dict[str, Any]

# Okabe and Ito's colours, which the colour-blind can tell apart. Lines also differ by dash.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999"]
_DASHES = [[1, 0], [6, 3], [2, 2], [8, 3, 2, 3]]
INK = "#1c2530"  # the colour of text, and of marks that belong to no series
WIDE, NARROW = 760, 340  # pixels: a chart that fills the page's width, and one of two side by side
_MOST_LABELS = 14  # along a horizontal axis
_CHARACTER_WIDTH, _LABEL_GAP = 7.4, 10  # pixels, at the size of the axis font, and in a wider one than it asks for
_LABEL_LINE = 26  # characters of a label on the vertical axis, after which it wraps
_CONFIG = {
    "font": "Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "axis": {
        "labelFontSize": 11,
        "titleFontSize": 12,
        "titleFontWeight": "normal",
        "gridColor": "#e8ebee",
        "labelLimit": 0,
        "labelFlush": False,
    },
    "axisY": {"minExtent": 50},
    "padding": {"left": 6, "right": 14, "top": 8, "bottom": 6},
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
        most_labels = min(int(width // label_width), _MOST_LABELS)
    stride = math.ceil(len(domain) / max(1, most_labels))
    axis: Spec = {"labelAngle": 0, "values": domain[::stride]}
    if not width:  # on the vertical axis
        longest = max(len(line) for value in domain for line in str(value).split("\n"))
        axis |= {"minExtent": label_width_of(longest), "labelExpr": "split(datum.label, '\\n')"}
    return {
        "field": field,
        "type": "ordinal",
        "title": title,
        "scale": {"domain": domain},
        "axis": axis,
    }


def label_width_of(n_characters: int) -> int:
    return round(_CHARACTER_WIDTH * n_characters + _LABEL_GAP)


def wrapped(label: str) -> str:
    """A label for the vertical axis, on at most two lines."""
    return "\n".join(textwrap.wrap(label, max(_LABEL_LINE, len(label) * 2 // 3))) or label


def series(field: str, values: Sequence[object], *, dashed: bool = False) -> Spec:
    """Give each value of a field a colour, and if `dashed` a dash too. The page draws the legend; see `legend_of`."""
    domain = list(dict.fromkeys(values))
    shared = {"field": field, "type": "nominal", "legend": None}
    channels = {"color": shared | {"scale": {"domain": domain, "range": COLOURS}}}
    if dashed:
        channels["strokeDash"] = shared | {"scale": {"domain": domain, "range": _DASHES}}
    return channels


class LegendKey(NamedTuple):
    label: str
    colour: str
    dashes: str  # as SVG takes them; empty for a patch of colour


def legend_of(spec: Spec) -> list[LegendKey]:
    """A key for each series of a chart, unless it names its series in another way."""
    coloured = [layer["encoding"] for layer in spec["layer"] if "scale" in layer["encoding"].get("color", {})]
    if not coloured or not spec["usermeta"]["has_legend"]:
        return []
    dashes = [" ".join(map(str, pattern)) for pattern in _DASHES] if "strokeDash" in coloured[0] else [""]
    labels = coloured[0]["color"]["scale"]["domain"]
    return [
        LegendKey(str(label), COLOURS[at % len(COLOURS)], dashes[at % len(dashes)]) for at, label in enumerate(labels)
    ]


def layer(table: pl.DataFrame, mark: str, encoding: Spec, **style: Any) -> Spec:
    """Make one layer of a chart, with a mark for each row of the table."""
    values = table.with_columns(pl.selectors.date().cast(pl.String)).to_dicts()
    return {"data": {"values": values}, "mark": {"type": mark, "color": COLOURS[0]} | style, "encoding": encoding}


def level_line(value: float = 0.0) -> Spec:
    """Make a layer with one horizontal line."""
    return layer(pl.DataFrame({"level": [value]}), "rule", {"y": {"field": "level", "type": "quantitative"}}, color=INK)


def chart(*layers: Spec, title: str = "", width: int = WIDE, height: int = 240, has_legend: bool = True) -> Spec:
    """Put layers together as a chart. Later layers are drawn over earlier ones."""
    return {
        "layer": list(layers),
        "width": width,
        "height": height,
        "usermeta": {"title": title, "has_legend": has_legend},
    }


def to_svg(spec: Spec) -> str:
    """Draw a chart as SVG, in the report's style."""
    return rendered(json.dumps(spec | {"config": _CONFIG}))


def standing_alone(spec: Spec, title: str) -> Spec:
    """A chart that draws its own title and legend. In the report, the page sets those as text."""
    alone: Spec = deepcopy(spec) | {"config": _CONFIG, "title": {"text": title, "anchor": "start", "fontSize": 13}}
    if legend_of(spec):
        for part in alone["layer"]:
            for channel in ("color", "strokeDash"):
                if "scale" in part["encoding"].get(channel, {}):
                    part["encoding"][channel]["legend"] = {
                        "title": None,
                        "orient": "top",
                        "labelLimit": 0,
                        "columns": 4,
                    }
    return alone
