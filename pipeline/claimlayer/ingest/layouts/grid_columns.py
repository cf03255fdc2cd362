"""Finds a grid's origins and amounts among its columns, and sees that no column of amounts is lost."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from claimlayer.errors import InputError, listing
from claimlayer.ingest.layouts.ages import ages_in, header_months
from claimlayer.ingest.parsing.data_rows import TOTAL_LABEL
from claimlayer.ingest.sources.cell_ranges import column_letters
from claimlayer.ingest.sources.derived import with_numbered_rows
from claimlayer.ingest.sources.table import Source, normalised_name
from claimlayer.ingest.stages import Stages
from claimlayer.periods import Calendar
from claimlayer.study.editing import spelled
from claimlayer.study.table_sections import LossesSection

_AMOUNT = re.compile(r"\d{5,}([.,]\d+)?")  # as a header, it shows that the table has none
_NUMBERED_ORIGINS = "origin (number of the row)"
UNNAMED_ORIGINS = "origin (first column)"


def grid_columns(
    stages: Stages, source: Source, losses: LossesSection, named: Sequence[str], calendar: Calendar
) -> tuple[Source, LossesSection]:
    """Fill in a grid's columns: the first holds origins, and those headed by ages or by dates hold amounts.

    `named` are the columns that the study uses for anything else. A grid with no origins gets a column of them.
    """
    taken = {normalised_name(name) for name in named}
    unnamed = [name for name in source.names if name and normalised_name(name) not in taken]
    ages, dated = ages_in(unnamed), header_months(unnamed, calendar, losses.date_order)
    found = [name for name in unnamed if name in ages or name in dated]
    if losses.header_rows == 0:
        has_origins = not losses.accident_date and (
            not losses.first_origin or _counts_rows(stages, source, unnamed[:1])
        )
        found = unnamed[1:] if has_origins else unnamed
    amounts = losses.paid or losses.incurred or tuple(found)
    is_header_data = (
        losses.header_rows is None and not losses.paid and any(map(_AMOUNT.fullmatch, set(unnamed) - set(found)))
    )
    if len(amounts) < 2 or is_header_data:
        raise InputError(
            f"{source.label}: a triangle needs date or age, or else columns headed by ages, such as 12, 24, 36. "
            f"A grid of any other measure is named with paid. The columns are {listing(source.names)}. If those are "
            "its first row of figures, set losses.header_rows = 0."
        )
    first_amount = min((place for name in amounts if (place := source.position(name)) is not None), default=0)
    origin = losses.accident_date or origin_column(stages, source, unnamed, first_amount)
    if unused := [name for name in unnamed if name != origin and name not in amounts]:
        if not (losses.paid or losses.incurred):
            _refuse_lost_ages(stages, source, found, unused)
        stages.warnings.append(f"{source.label}: these columns are not ages, and were not read: {listing(unused)}.")
    stages.once("unheaded columns", lambda: _refuse_unheaded_figures(stages, source, origin, first_amount))
    if origin is None:
        if not losses.first_origin:
            raise InputError(
                f"{source.label} has no column of origins. Set losses.first_origin = 2015, say, for the period of its "
                "first row."
            )
        source, origin = with_numbered_rows(source, _NUMBERED_ORIGINS), _NUMBERED_ORIGINS
    measure = "incurred" if losses.incurred and not losses.paid else "paid"
    return source, losses.model_copy(update={"accident_date": origin, measure: amounts})


def origin_column(stages: Stages, source: Source, unnamed: Sequence[str], first_amount: int) -> str | None:
    """Find a grid's column of origins, before the ages. If its header is blank, it is given a name in the source."""
    if unnamed and source.names.index(unnamed[0]) < first_amount:
        return unnamed[0]
    if any(source.names[:first_amount]) and source.names[first_amount - 1]:
        raise InputError(f"{source.label}: set losses.accident_date to the column of origins.")
    for position in reversed(range(first_amount)):
        if not source.names[position] and _rows_with_figures(stages, source, position, pattern=r"\d"):
            source.names[position] = UNNAMED_ORIGINS
            return UNNAMED_ORIGINS
    return None


def _rows_with_figures(stages: Stages, source: Source, position: int, *, pattern: str = r"^\W*\d") -> dict[int, str]:
    source.load(stages, "one_column", [position])
    text = f"c{position}::varchar"
    return dict(
        stages.run(f"select row_id, {text} from one_column where regexp_matches({text}, ?) order by 1", [pattern])
    )


def _counts_rows(stages: Stages, source: Source, names: Sequence[str]) -> bool:
    """Say whether the first of some columns only numbers the rows, from 0 or 1."""
    values = list(_rows_with_figures(stages, source, source.names.index(names[0])).values()) if names else []
    return any(values == [str(first + row) for row in range(len(values))] for first in (0, 1))


def _refuse_lost_ages(stages: Stages, source: Source, amounts: Sequence[str], unused: Sequence[str]) -> None:
    """Refuse a column that takes its place in the triangle's steps, though its header is no age that we can read.

    A column of ultimates or of premium has a figure in every row, and one of link ratios leaves no gap in the ages.
    """
    names, ages = source.names, ages_in(amounts)
    step = min((later - earlier for earlier, later in pairwise(ages.values())), default=0)

    def n_figures(name: str) -> int:
        return len(_rows_with_figures(stages, source, names.index(name)))

    for name in unused:
        position = names.index(name)
        before = [other for other in amounts if names.index(other) < position]
        after = amounts[len(before) :]
        if before and after:
            has_room = before[-1] in ages and after[0] in ages and ages[after[0]] - ages[before[-1]] > step
            is_lost = has_room and n_figures(name) > 0
        elif before:
            is_next = names[position - 1] == before[-1] and not re.search(TOTAL_LABEL, name)
            is_lost = is_next and 0 < n_figures(name) < n_figures(before[-1]) < n_figures(before[0])
        else:
            has_room = names[position + 1] == after[0] and ages.get(after[0], 0) > step
            is_lost = has_room and bool(re.search(r"\d", name)) and n_figures(name) > n_figures(after[0])
        if is_lost:
            every = spelled([other for other in names if other in amounts or other == name])
            raise InputError(
                f"{source.label}: the column {name!r} seems to be one of the ages, but its header is not read as one. "
                f"Set losses.paid = {every}, or leave it out of that list if it is no age."
            )


def _refuse_unheaded_figures(stages: Stages, source: Source, origin: str | None, first_amount: int) -> None:
    """A column of figures among a grid's ages, or straight after them, is an age that has lost its header.

    So is one before them, if it is longer than the first.
    """
    origin_position = source.position(origin) if origin else None
    start = first_amount if origin_position is None else min(origin_position, first_amount)
    for position in range(start + 1, len(source.names)):
        if source.names[position] or not source.typed_by_hand or source.partial_names:
            continue
        if rows := _rows_with_figures(stages, source, position):
            first = source.load(stages, "unheaded", [position])(min(rows))
            finding = f"{source.label}: column {column_letters(position)} has figures and no header (first: {first})"
            is_age = bool(source.names[position - 1])
            if position < first_amount:
                is_age = len(rows) > len(_rows_with_figures(stages, source, first_amount))
            if is_age:
                raise InputError(f"{finding}. Give it its age, or leave it out with losses.cells.")
            stages.warnings.append(f"{finding}. It was not read.")
