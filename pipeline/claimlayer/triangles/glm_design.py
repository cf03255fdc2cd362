"""The design matrix of a GLM on a triangle's increments."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date

import numpy as np

from claimlayer.arrays import Floats, Ints
from claimlayer.errors import InputError, listing
from claimlayer.periods import Grid
from claimlayer.study.model_section import GlmSection, Groups


def group_numbers(groups: Groups, labels: Sequence[str]) -> Ints:
    """A number for each label. Those that are listed together share one."""
    numbers = np.arange(len(labels)) * (groups == "each" or not isinstance(groups, str))
    for group in () if isinstance(groups, str) else groups:
        if places := [labels.index(label) for label in group if label in labels]:
            numbers[places] = min(places)
    return np.unique(numbers, return_inverse=True)[1]


def design(grid: Grid, options: GlmSection) -> tuple[Floats, list[Ints]]:
    """Origins x (ages + tail periods) x columns; and for origins and for ages, each cell's group.

    In the tail, the last step from one age to the next goes on being taken.
    """
    origin, age = np.indices((grid.n_origins, grid.n_ages))
    groups = [
        group_numbers(options.origins, grid.origins)[origin],
        group_numbers(options.ages, [str(own) for own in grid.ages])[age],
    ]
    columns = [group == number for group in groups for number in range(group.max() + 1)]
    columns += [own for own, setting in ((origin, options.origins), (age, options.ages)) if setting == "trend"]
    matrix = np.stack(columns, axis=2).astype(float)
    later = np.arange(1, options.tail_periods + 1)
    matrix = np.concatenate([matrix, matrix[:, -1:] + later[:, None] * np.diff(matrix[:, -2:], axis=1)], axis=1)
    ahead = np.arange(1, matrix.shape[1] + 1) - grid.elapsed[:, None]
    trends = [np.maximum(ahead - _periods_ahead(grid, start) + 1, 0)[:, :, None] for start in options.calendar_trends]
    return np.concatenate([matrix, *trends], axis=2), groups


def _periods_ahead(grid: Grid, text: str) -> int:
    """The diagonal in which a trend first acts."""
    try:
        day = (grid.calendar.period(text) or (date.fromisoformat(text),))[0]
    except ValueError:
        day = date.max
    past = range(1 - int(grid.elapsed[0]), 1)
    found = [ahead for ahead in past if grid.period_end(ahead - 1) < day <= grid.period_end(ahead)]
    if not found:
        raise InputError(
            f"glm.calendar_trends: {text} is in none of the periods to "
            f"{listing([grid.period_end(own) for own in past])}."
        )
    return found[0]
