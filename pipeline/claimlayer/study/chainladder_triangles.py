"""Takes a Triangle of chainladder-python as a study's source, without importing that package.

A Triangle knows its own periods, its index and whether it is cumulative. So it is replaced by a frame with a row for
each cell, and by the keys that describe that frame.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from claimlayer.errors import InputError, listing
from claimlayer.periods import MONTHS

if TYPE_CHECKING:
    import pandas as pd

_PERIODS = {"Y": "year", "S": "half", "2Q": "half", "Q": "quarter", "M": "month"}
_AMOUNT_KEYS = ("paid", "incurred", "case_reserve")
_NAMED = {"paid": r"paid", "incurred": r"incur|^reported([ _]?(claims|loss|losses))?$"}
_MOST_CELLS = 5_000_000


def is_chainladder_triangle(source: object) -> bool:
    return any(
        kind.__name__ == "Triangle" and kind.__module__.startswith("chainladder") for kind in type(source).__mro__
    )


def with_triangle_as_frame(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """A study's settings, with any Triangle in [losses] spelt out. The keys that the user gave come first."""
    losses = settings.get("losses")
    if not isinstance(losses, Mapping) or not is_chainladder_triangle(losses.get("source")):
        return settings
    triangle = losses["source"]
    _check(triangle, losses)
    if "ldf_" in vars(triangle):
        warnings.warn(
            "Only the Triangle's amounts are read, and not the development or the tail that was fitted to it. Give "
            "those as settings, such as latest_origins=3 or tail=1.05.",
            stacklevel=4,
        )
    if triangle.is_val_tri:
        triangle = triangle.val_to_dev()

    described = {
        "layout": "triangle",
        "accident_date": "origin",
        "date": "valuation",
        "cumulative": triangle.is_cumulative,
    }
    if not any(key in losses for key in _AMOUNT_KEYS):
        described |= _amounts([str(name) for name in triangle.columns])
    losses = {**described, **losses, "source": _cells(triangle)}

    calendar = settings.get("calendar", {})
    if isinstance(calendar, Mapping):
        calendar = {**_calendar(triangle), **calendar}
    segments = [str(label) for label in triangle.key_labels if triangle.index[label].nunique() > 1]
    return {"segments": segments, **settings, "calendar": calendar, "losses": losses}


def _check(triangle: Any, losses: Mapping[str, Any]) -> None:
    if triangle.is_pattern or triangle.is_ultimate:
        raise InputError("The Triangle holds a pattern or a projection. Give the Triangle of losses that it came from.")
    if triangle.is_cumulative is None and "cumulative" not in losses:
        raise InputError("The Triangle does not say whether it is cumulative. Give cumulative=True or False.")
    n_rows, _, n_origins, n_ages = triangle.shape
    if n_rows * n_origins * n_ages > _MOST_CELLS:
        raise InputError(
            f"The Triangle has {n_rows:,} rows in its index ({listing(triangle.key_labels)}), and each would be a "
            'segment. Add them up first, as in triangle.groupby("Line").sum(). Or read the claims as a frame.'
        )


def _amounts(columns: list[str]) -> dict[str, str]:
    """The columns of paid and incurred losses, by their names. A lone column is the losses, whatever its name."""
    amounts = [name for name in columns if not re.search(r"count|number", name, re.I)]
    named = {key: [name for name in amounts if re.search(pattern, name, re.I)] for key, pattern in _NAMED.items()}
    if len(columns) == 1:
        return {"incurred" if named["incurred"] and not named["paid"] else "paid": columns[0]}
    if len(named["paid"]) != 1 or len(named["incurred"]) > 1 or named["paid"] == named["incurred"]:
        raise InputError(
            "Say which of the Triangle's columns are the losses, with paid= or incurred=. It has "
            f"{listing(columns, most=len(columns))}."
        )
    return {key: names[0] for key, names in named.items() if names}


def _calendar(triangle: Any) -> dict[str, Any]:
    calendar: dict[str, Any] = {
        "origin": _PERIODS[triangle.origin_grain],
        "development": _PERIODS[triangle.development_grain],
    }
    months_before_first_origin = int(triangle.odims[0].astype("M8[M]").astype(int)) % 12
    if months_before_first_origin % MONTHS[calendar["origin"]]:
        calendar["year_end_month"] = months_before_first_origin
    return calendar


def _cells(triangle: Any) -> pd.DataFrame:
    """A row for each cell up to the valuation date, with the index, the origin, the valuation and each column.

    A Triangle stores a zero as a blank. So a blank is a zero where it is an increment, or comes before an origin's
    first amount. After that it stays a blank, of which the reading warns. Diagonals before the first that has any
    amount were not recorded, and get no rows.
    """
    import pandas as pd

    _, _, n_origins, n_ages = triangle.shape
    values = np.array(triangle.set_backend("numpy").values, float)  # index x columns x origins x ages
    valuation = np.array(triangle.valuation, "M8[D]").reshape((n_origins, n_ages), order="F")
    is_blank = np.isnan(values)
    is_filled = ~is_blank.all(axis=(0, 1))
    if not is_filled.any():
        raise InputError("The Triangle has no amounts.")
    is_recorded = (valuation >= valuation[is_filled].min()) & (valuation <= np.datetime64(triangle.valuation_date, "D"))

    is_zero = is_blank
    if triangle.is_cumulative is not False:
        is_zero = np.logical_and.accumulate(is_blank, axis=-1)
    values[is_zero] = 0.0

    origin, age = np.nonzero(is_recorded)
    n_rows = len(triangle.index)
    columns = {str(label): np.repeat(triangle.index[label].to_numpy(), len(origin)) for label in triangle.key_labels}
    columns["origin"] = np.tile(np.array(triangle.odims, "M8[D]")[origin], n_rows)
    columns["valuation"] = np.tile(valuation[origin, age], n_rows)
    for place, name in enumerate(triangle.columns):
        columns[str(name)] = values[:, place, origin, age].ravel()
    return pd.DataFrame(columns)
