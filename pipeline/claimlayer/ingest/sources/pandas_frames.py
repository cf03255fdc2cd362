"""Turns a pandas frame into an Arrow table without losing or misreading what only pandas has.

That is its index, its periods, and its columns of mixed Python objects. pandas is imported only once there is a frame.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import pyarrow as pa

if TYPE_CHECKING:
    import pandas as pd

_CALENDAR_PERIODS = {"Y-DEC": "%Y", "Q-DEC": "%YQ%q", "M": "%Y-%m"}


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    columns = _columns_with_index(frame)
    names = [name for name, _ in columns]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"it has more than one column named {repeated[0]!r}")
    return pa.table([_as_array(values) for _, values in columns], names=names)


def _columns_with_index(frame: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """Each column with its name, and each named level of the index as one too.

    A pivot table starts with an age, and its origins are in the index. There the index goes first, named or not, as it
    would in a spreadsheet. Elsewhere an index with no name only numbers the rows.
    """
    import pandas as pd

    columns = [(str(name), values) for name, values in frame.items()]
    names = [name for name, _ in columns]
    starts_with_age = bool(names) and re.fullmatch(r"\D{0,12}\d+(\.0)?\D{0,7}", names[0]) is not None
    is_pivoted = starts_with_age and all(re.search(r"\d", name) for name in names)
    levels = []
    for place, name in enumerate(frame.index.names):
        if name is None and is_pivoted and frame.index.nlevels == 1 and not isinstance(frame.index, pd.RangeIndex):
            name = "origin"
        if name is not None and str(name) not in names:
            levels.append((str(name), pd.Series(frame.index.get_level_values(place))))
    return levels + columns if starts_with_age else columns + levels


def _as_array(values: pd.Series) -> Any:
    import pandas as pd

    if isinstance(values.dtype, pd.CategoricalDtype) and isinstance(values.dtype.categories, pd.PeriodIndex):
        values = values.astype(values.dtype.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):  # Arrow would keep only their serial numbers
        spelling = _CALENDAR_PERIODS.get(values.array.freqstr)
        values = values.dt.strftime(spelling) if spelling else values.dt.start_time
    elif _has_mixed_zones(values):  # Arrow would give them all the first row's zone, and so move dates unseen
        values = pd.to_datetime(values, utc=True)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # mixed objects are read as their text, as they would be from a file
        return pa.array(values.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _has_mixed_zones(values: pd.Series) -> bool:
    import pandas as pd

    if values.dtype != object or pd.api.types.infer_dtype(values) != "datetime":
        return False
    return len({str(time.tzinfo) for time in values.dropna()}) > 1
