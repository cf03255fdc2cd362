"""Tells apart the time zones that Arrow and Parquet store with a column.

A reader hands over an instant in one of two ways. If the study names no `time_zone` and the column has a zone of its
own other than UTC, it is a plain timestamp in that zone. Otherwise it is a TIMESTAMP WITH TIME ZONE, which parsing
dates in the study's zone. UTC is no evidence of where a claim happened, since most systems store everything in it.
"""

from __future__ import annotations

import re
from datetime import timedelta

_UTC = re.compile(r"(?i)(etc/)?(utc|uct|z|zulu|universal|greenwich|gmt[-+]?0?)|[-+]00(:?00)?")
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)?")


def is_local_zone(zone: str | None) -> bool:
    """Whether a stored zone says where the times are local."""
    return bool(zone and not _UTC.fullmatch(zone))


def fixed_offset(zone: str | None) -> timedelta | None:
    """Read a zone such as +05:30, which neither polars nor DuckDB takes as a zone's name."""
    offset = _OFFSET.fullmatch(zone or "")
    if offset is None:
        return None
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return -size if offset[1] == "-" else size
