"""The design matrix of a GLM on a triangle's increments."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from claimlayer.errors import InputError, listing
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.periods import Grid
from claimlayer.study.model_section import GlmSection, Groups


class TriangleDesign(NamedTuple):
    """`matrix` is origins x (ages + tail periods) x columns.

    `groupings` has two arrays, origins x ages: the group of each cell's origin, and the group of its age.
    """

    matrix: Floats
    groupings: list[Ints]


def group_numbers(groups: Groups, labels: Sequence[str]) -> Ints:
    """Number the origins or ages from 0, so that those which share a parameter share a number."""
    if groups in ("one", "trend"):
        return np.zeros(len(labels), int)
    numbers = np.arange(len(labels))
    if groups != "each":
        for group in groups:
            if places := [labels.index(label) for label in group if label in labels]:
                numbers[places] = min(places)
    return np.unique(numbers, return_inverse=True)[1]


def triangle_design(grid: Grid, options: GlmSection) -> TriangleDesign:
    """An indicator for each group of origins and of ages, then any trends by origin, by age and by calendar period.

    In the tail, the last step from one age to the next goes on being taken.
    """
    origin, age = np.indices((grid.n_origins, grid.n_ages))
    groupings = [
        group_numbers(options.origins, grid.origins)[origin],
        group_numbers(options.ages, [str(months) for months in grid.ages])[age],
    ]
    columns = [grouping == number for grouping in groupings for number in range(grouping.max() + 1)]
    if options.origins == "trend":
        columns.append(origin)
    if options.ages == "trend":
        columns.append(age)
    matrix = np.stack(columns, axis=2).astype(float)

    tail_period = np.arange(1, options.tail_periods + 1)[:, None]
    last_step = np.diff(matrix[:, -2:], axis=1)
    matrix = np.concatenate([matrix, matrix[:, -1:] + tail_period * last_step], axis=1)

    ahead = np.arange(1, matrix.shape[1] + 1) - grid.elapsed[:, None]
    trends = [np.maximum(ahead - _first_diagonal(grid, start) + 1, 0)[:, :, None] for start in options.calendar_trends]
    return TriangleDesign(np.concatenate([matrix, *trends], axis=2), groupings)


def _first_diagonal(grid: Grid, start: str) -> int:
    """The diagonal in which a calendar trend first acts, in periods ahead of the valuation date, so zero or less."""
    day = _first_day(grid, start)
    past = range(1 - int(grid.elapsed[0]), 1)
    for ahead in past:
        if day is not None and grid.period_end(ahead - 1) < day <= grid.period_end(ahead):
            return ahead
    ends = [grid.period_end(ahead) for ahead in past]
    raise InputError(f"model.glm.calendar_trends: {start} is in none of the periods to {listing(ends)}.")


def _first_day(grid: Grid, text: str) -> date | None:
    """The first day of a period or a date; None if the text is neither."""
    try:
        period = grid.calendar.period(text)
        return period[0] if period else date.fromisoformat(text)
    except ValueError:
        return None
