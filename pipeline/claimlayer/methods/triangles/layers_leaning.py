"""Measures, on the chain ladder, how far a pool or a benchmark moves each step of a method on claims."""

from __future__ import annotations

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.methods.leaning import Leaning
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.recent import member_settings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import ratio
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.model_section import ModelSection


def leaning_of(segment: Segment, model: ModelSection) -> Leaning | None:
    """None if the segment has no prior. A tail that the study gives takes the place of the benchmark's."""
    grid = segment.grid
    n_ages = grid.n_ages
    for fellows in (segment.fellows or {}).values() if model.pool else ():
        n_ages = max(n_ages, len(fellows.centre) + 1)
    benchmark = {end: link for end, link in model.benchmark.items() if end != ULTIMATE or model.tail == 1}
    settings = member_settings(model, grid).model_copy(update={"benchmark": benchmark})
    ladder = Ladder(Triangle(segment.with_ages(n_ages)), settings)
    if ladder.credibility is None:
        return None
    steps = ratio(ladder.factors[:-1], ladder.credibility.own.clip(min=0), 1.0)
    # Losses that emerge from nothing are the method's own to project, and no link's.
    says, has_data = ladder.evidence.says, ladder.weights.any(axis=0)
    steps = np.where(has_data, 1 + says * (steps - 1), steps)
    tail = steps[grid.n_ages - 1 :].prod() * ladder.factors[-1]
    by_age = np.concatenate([[1.0], steps[: grid.n_ages - 1], [tail]])
    is_ahead = np.arange(grid.n_ages + 1) >= grid.reached[:, None]
    return Leaning(np.where(is_ahead, by_age, 1.0).cumprod(axis=1))


def leaning_past_last_age(segment: Segment, model: ModelSection) -> Leaning | None:
    """For a method that ends on the case reserves: what the pool adds to incurred losses after the last age.

    Such a method has its own credibility at the ages that it sees. It also releases case reserves by itself, so a
    prior under which they fall changes nothing.
    """
    if segment.incurred is None or not model.pool:
        return None
    leaning = leaning_of(segment.on_basis("incurred"), model)
    if leaning is None:
        return None
    factors = np.ones_like(leaning.factors)
    factors[:, -1] = ratio(leaning.factors[:, -1], leaning.factors[:, -2], 1.0).clip(min=1)
    return Leaning(factors) if (factors != 1).any() else None
