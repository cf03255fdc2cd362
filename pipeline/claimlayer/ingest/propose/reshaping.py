"""Finds the columns that must be filled down or joined before anything else can be told of a table."""

from __future__ import annotations

from itertools import pairwise

from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.profile import Column, Profile
from claimlayer.ingest.sources.derived import JOINER

_MOST_FILLED = 0.6  # of the rows; a label that is written more often is not only on the first row of each group
_PARTS_OF_YEAR = range(1, 13)


def pivot_labels(profile: Profile) -> list[str]:
    """The first columns, if they are filled in the first row and mostly blank below it, as in a pivot table."""
    labels, n_rows = [], profile.n_rows()
    for column in profile.columns.values():
        is_sparse = 0 < column.n_filled <= _MOST_FILLED * max(other.n_filled for other in profile.columns.values())
        if not is_sparse or not n_rows or not profile.value(f"arg_min(({column.text} is not null)::int, row_id)"):
            break
        labels.append(column.name)
    return labels


def split_periods(profile: Profile) -> list[str]:
    """Each column of years that has its quarter or month in the next, as one name.

    Where claims have their own ids, years are origins enough, and such a column is left as a covariate.
    """
    if any(names.is_named(name, names.NAMES["claim_id"].certain) for name in profile.columns):
        return []
    return [
        f"{year.name}{JOINER}{part.name}"
        for year, part in pairwise(profile.columns.values())
        if year.period_months == 12 and _is_part_of_year(part) and JOINER not in year.name + part.name
    ]


def _is_part_of_year(column: Column) -> bool:
    if not names.is_named(column.name, names.PART_OF_YEAR) or names.is_named(column.name, names.NAMES["age"].hinted):
        return False
    if column.number:
        return bool(column.counting) and set(column.counting) <= set(_PARTS_OF_YEAR) and column.counting[0] == 1
    return not column.day and column.n_distinct <= len(_PARTS_OF_YEAR)
