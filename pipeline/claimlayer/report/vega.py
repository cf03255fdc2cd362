"""The parts that every chart shares, as Vega-Lite, and their rendering to SVG."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import Any, TypeAlias

import polars as pl

Spec: TypeAlias = dict[str, Any]

# Okabe and Ito's colours, which the colour-blind can tell apart. Lines also differ by dash.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999"]
_DASHES = [[1, 0], [6, 3], [2, 2], [8, 3, 2, 3]]
INK, WIDE, NARROW = "#1c2530", 760, 340
_MOST_LABELS = 14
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
    labels = "abs(datum.value) < 1000 ? format(datum.value, '.3~f') : replace(format(datum.value, '.4~s'), 'G', 'bn')"
    return _quantity(field, title, {"labelExpr": labels}, zero=zero)


def number(field: str, title: str, form: str = ",~f", *, zero: bool = False) -> Spec:
    return _quantity(field, title, {"format": form}, zero=zero)


def _quantity(field: str, title: str, labels: Spec, *, zero: bool) -> Spec:
    axis = labels | {"tickCount": 6}
    return {"field": field, "type": "quantitative", "title": title, "scale": {"zero": zero}, "axis": axis}


def category(field: str, title: str | None, values: Sequence[object], *, width: int | None = None) -> Spec:
    """In the order given. Along a `width`, only as many labels as fit."""
    domain = [str(own) if isinstance(own, date) else own for own in dict.fromkeys(values)]
    room = width // (7 * max(len(str(own)) for own in domain) + 10) if width else len(domain)
    shown = domain[:: -(-len(domain) // max(1, min(room, _MOST_LABELS if width else room)))]
    return {
        "field": field,
        "type": "ordinal",
        "title": title,
        "scale": {"domain": domain},
        "axis": {"labelAngle": 0, "values": shown},
    }


def series(field: str, values: Sequence[object], *, dashed: bool = False, columns: int = 4) -> Spec:
    domain = list(dict.fromkeys(values))
    shared = {"field": field, "type": "nominal", "legend": {"columns": columns}}
    channels = {"color": shared | {"scale": {"domain": domain, "range": COLOURS}}}
    return channels | ({"strokeDash": shared | {"scale": {"domain": domain, "range": _DASHES}}} if dashed else {})


def layer(table: pl.DataFrame, mark: str, encoding: Spec, **style: Any) -> Spec:
    values = table.with_columns(pl.selectors.date().cast(pl.String)).to_dicts()
    return {"data": {"values": values}, "mark": {"type": mark, "color": COLOURS[0]} | style, "encoding": encoding}


def level_line(value: float = 0.0) -> Spec:
    return layer(pl.DataFrame({"level": [value]}), "rule", {"y": {"field": "level", "type": "quantitative"}}, color=INK)


def chart(*layers: Spec, title: str | None = None, width: int = WIDE, height: int = 240) -> Spec:
    return {"layer": list(layers), "width": width, "height": height} | ({"title": title} if title else {})


def to_svg(spec: Spec) -> str:
    return _rendered(json.dumps(spec | {"config": _CONFIG}))


@lru_cache(maxsize=128)
def _rendered(text: str) -> str:
    """Cached, as a result is often shown and then saved."""
    import vl_convert

    return vl_convert.vegalite_to_svg(json.loads(text), allowed_base_urls=[])
