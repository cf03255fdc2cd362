"""When a reserve is paid, where the method itself does not say: one on incurred losses, or a tail."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import log_development
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, ratio, with_row
from claimlayer.study.model_section import ModelSection

CURVE_YEARS = 10  # over which the tail of a curve is paid, unless the study says
_ROUNDING = 1e-12


def pattern_to_reach(paid: Triangle, incurred: Projection, *, is_pooled: bool) -> Unpaid:
    """The chain ladder on paid losses, with the tail that takes the oldest origins to a projection's ultimates.

    It takes no judgement, as one on the paid basis must not move another. In a pool it has the pool's links, without
    which a young segment has no later ones.
    """
    model = ModelSection(pool=is_pooled)
    to_last_age = ChainLadderMethod(Ladder(paid, model, tail=np.ones(paid.latest.shape[1:]))).project(paid.as_replicate)
    is_oldest = paid.latest_age == paid.latest_age.max(axis=0)
    ultimates, reached = (
        ((projection.latest + projection.future.sum(axis=1))[..., 0] * is_oldest).sum(axis=0)
        for projection in (incurred, to_last_age)
    )
    tail = np.asarray(np.maximum(ratio(ultimates, reached, 1.0), 1.0))
    return Unpaid(ChainLadderMethod(Ladder(paid, model, tail=tail)))


def tail_payout(ladder: Ladder, book_ages: Sequence[int]) -> Floats:
    """The share of the tail that is paid in each period after the last age.

    That is as its curve falls, or evenly over the years that the study gives, or else as its late links say.
    Those begin at the last of `book_ages`, which a young segment has not reached.
    """
    model, periods_a_year = ladder.model, 12 // ladder.triangle.grid.calendar.development_months
    years = model.tail_years or (CURVE_YEARS if model.tail_curve else 0)
    steps = ladder.triangle.segment.shared(np.ones(max(years * periods_a_year, 1)))
    if model.tail_curve:
        curve = ladder.curve(model.tail_curve)
        reached = np.cumprod(np.where(curve.decays, curve.beyond[: len(steps)], 1.0)[..., 0], axis=0)
        steps = np.diff(reached, axis=0, prepend=1.0)
    elif ladder.late_links and not model.tail_years:
        steps = _steps_of_late_links(ladder, book_ages)
    return ratio(steps, steps.sum(axis=0), 1 / len(steps))


def _steps_of_late_links(ladder: Ladder, book_ages: Sequence[int]) -> Floats:
    """By period: the rises under the links past the last age. What follows them is paid in one period more."""
    grid, given = ladder.triangle.grid, ladder.late_links
    ends = sorted({*given, *(age for age in book_ages if grid.ages[-1] < age < max(given))})
    months = grid.calendar.development_months
    ages = np.arange(grid.ages[-1], ends[-1] + months, months)
    links = np.array([given.get(end, 1.0) for end in ends])
    reached = np.exp(log_development(np.array([grid.ages[-1], *ends]), links, ages))
    rises = ladder.triangle.segment.shared(np.diff(reached)) + np.zeros_like(ladder.factors[-1])
    rest = ladder.factors[-1] - reached[-1]
    return with_row(rises, rest).clip(min=0) if (rest > _ROUNDING).any() else rises.clip(min=0)


def timing_of(paid: Unpaid) -> Floats:
    """Origins x (ages + 1): the share of each origin's reserve that is paid in each cell.

    An origin whose payments the links cannot develop, as it has none yet, follows the pattern from its age on. One
    with no pattern left pays at once.
    """
    triangle, ladder = paid.triangle, paid.ladder
    developed = np.repeat(ladder.developed(ladder.factors[..., None])[None, ..., 0], triangle.grid.n_origins, axis=0)
    developed[-1] *= paid.shares[..., 0]
    pattern = np.diff(developed, axis=1, prepend=0.0) * triangle.future_and_tail
    projected = paid.point.future[..., 0] * ladder.has_begun[triangle.latest_cells[1:]][:, None]
    timing = triangle.next_cell
    for amounts in (pattern.clip(min=0), projected.clip(min=0)):
        timing = ratio(amounts, amounts.sum(axis=1, keepdims=True), timing)
    return timing
