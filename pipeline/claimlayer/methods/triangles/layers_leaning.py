"""Measures, on the chain ladder, how far a pool or a benchmark moves each step of a method on claims."""

from __future__ import annotations

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.methods.leaning import Leaning
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.recent import member_settings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.model_section import ModelSection

_LEAST_DEVELOPMENT = 1e-3  # of the losses; a share of less than this would swing on a few cents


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
    own = ladder.credibility.own.clip(min=0)
    steps = ratio(ladder.factors[:-1], own, 1.0)
    # Losses that emerge from nothing are the method's own to project, and no link's.
    says, has_data = ladder.evidence.says, ladder.weights.any(axis=0)
    steps = np.where(has_data, 1 + says * (steps - 1), steps)
    leaned = own * steps
    shares = 1 - np.clip((own - leaned) / np.maximum(np.abs(own - 1), _LEAST_DEVELOPMENT), 0, 1)
    factors = np.where(steps < 1, ratio(leaned, 1 + shares * (own - 1), 1.0).clip(min=leaned.clip(max=1)), steps)

    n_links = grid.n_ages - 1
    tail = steps[n_links:].prod() * ladder.factors[-1]
    is_ahead = np.arange(grid.n_ages + 1) >= grid.reached[:, None]

    def by_cell(by_link: Floats, of_tail: float) -> Floats:
        return np.where(is_ahead, np.concatenate([[1.0], by_link[:n_links], [of_tail]]), 1.0)

    so_far = np.pad(by_cell(steps, 1.0).cumprod(axis=1)[:, :-1], [(0, 0), (1, 0)], constant_values=1.0)
    return Leaning(so_far * by_cell(shares, 1.0), by_cell(factors, tail))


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
    factors[:, -1] = leaning.factors[:, -1].clip(min=1)
    return Leaning(np.ones_like(factors), factors) if (factors != 1).any() else None
