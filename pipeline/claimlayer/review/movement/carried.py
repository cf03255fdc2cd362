"""An earlier run's settings, as they would stand today if the actuary had changed nothing.

Most settings mean the same at any date. Those that are tied to the earlier ages or origins are moved on:

- A tail was for all that comes after the earlier last age, so the oldest origins' development since comes off it.
- At another quarter's ages, a typed link keeps its departure from the data's own, and an exclusion, a window or an
  average goes to the nearest link.
- A new origin, which had no loss ratio, takes today's, or else that of the origin before it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from claimlayer.book.segment import latest_of
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.judgement import knowing_each_other
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import log_development
from claimlayer.numerics.arrays import ratio
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.model_section import ModelSection

_LEAST_TAIL = 1e-12  # in logs; a tail of exactly 1 would bring back a method's own


def carried(
    now: SegmentAnalysis, then: SegmentAnalysis | None, today: SegmentAnalysis | None, last_age: int
) -> SegmentAnalysis:
    """Move the settings of `now` on.

    now, then: a segment under the earlier study, at today's date and at the earlier one.
    today: the same under today's study.
    last_age: that of the earlier run's Book, which today's data may no longer reach.
    """
    judged = {}
    for basis, settings in now.judged.items():
        stated_today = today.judged[basis].model if today else None
        changes = _loss_ratios(settings.model, stated_today, now.segment.grid.origins)
        if then:
            earlier, ages = then.judged[basis], now.segment.grid.ages
            is_shifted = then.segment.grid.ages[0] != ages[0]
            if is_shifted:
                changes |= _at_nearest_links(earlier.model, ages)
            if earlier.n_ages == then.as_read.grid.n_ages and then.book.ages[-1] >= last_age:
                growth = _growth_past_last_age(then, now, basis)
                if not isinstance(earlier.model.tail, str):
                    changes["tail"] = _left_of(earlier.model.tail, growth)
                # A study that interpolates the same factors today has its own way of carrying them.
                is_kept = stated_today is not None and stated_today.factors == settings.model.factors
                if is_shifted and earlier.model.factors and not is_kept:
                    changes["factors"] = _departing_alike(then, now, basis, growth)
        judged[basis] = settings.under(**changes)
    return now.changed(judged=knowing_each_other(judged))


def _loss_ratios(model: ModelSection, today: ModelSection | None, origins: list[str]) -> dict[str, Any]:
    if not model.loss_ratio or not isinstance(model.loss_ratio, dict):
        return {}
    last, given = max(model.loss_ratio), today.loss_ratio if today else None
    later = {}
    for origin in (origin for origin in origins if origin > last):
        of_today = given.get(origin) if isinstance(given, dict) else given
        later[origin] = model.loss_ratio[last] if of_today is None else of_today
    return {"loss_ratio": model.loss_ratio | later}


def _at_nearest_links(model: ModelSection, ages: list[int]) -> dict[str, Any]:
    def nearest(age: int | str) -> int:
        return min(ages, key=lambda other: abs(other - int(age)))

    changes: dict[str, Any] = {
        "exclude": tuple(cell.model_copy(update={"age": nearest(cell.age)}) for cell in model.exclude),
        "windows": {nearest(age): size for age, size in model.windows.items()},
    }
    if isinstance(model.average, dict):
        changes["average"] = {nearest(age): kind for age, kind in model.average.items()}
    return changes


def _growth_past_last_age(then: SegmentAnalysis, now: SegmentAnalysis, basis: str) -> float:
    """The log of what the origins that stood at the last age have developed since."""
    grid = then.as_read.grid
    place = now.as_read.grid.origins_of(grid)
    if place.start < 0 or now.as_read.grid.ages[-1] <= grid.ages[-1]:
        return 0.0
    before, after = (latest_of(work.as_read.on_basis(basis).recorded_losses) for work in (then, now))
    is_oldest = grid.reached == grid.n_ages
    return math.log(max(float(ratio(after[place][is_oldest].sum(), before[is_oldest].sum(), 1.0)), _LEAST_TAIL))


def _left_of(tail: float, growth: float) -> float:
    """Development beyond the tail, or against it, is experience, and takes nothing from it."""
    whole = math.log(tail)
    left = float(np.clip(whole - growth, min(whole, 0.0), max(whole, 0.0)))
    return tail if left == whole else math.exp(math.copysign(max(abs(left), _LEAST_TAIL), whole))


def _departing_alike(then: SegmentAnalysis, now: SegmentAnalysis, basis: str, growth: float) -> dict[int | str, float]:
    """Links at today's ages, as far from the data's as the typed ones were at the earlier ages."""
    typed = then.judged[basis].model.factors
    untyped = then.judged[basis].under(factors={}, tail=1.0, tail_curve=None, per_exposure=False).model
    earlier_ages, ages = then.as_read.grid.ages, now.as_read.grid.ages
    averages_then = Ladder(Triangle(then.as_read.on_basis(basis)), untyped).factors[:-1]
    at_todays_ages = untyped.model_copy(update=_at_nearest_links(untyped, ages))
    averages_now = Ladder(Triangle(now.as_read.on_basis(basis)), at_todays_ages).factors[:-1]

    typed_then = np.array([typed.get(age, link) for age, link in zip(earlier_ages[1:], averages_then, strict=True)])
    departures = np.exp(np.diff(log_development(earlier_ages, ratio(typed_then, averages_then.clip(min=0), 1.0), ages)))
    step = now.as_read.grid.calendar.development_months
    typed_ages = [age for age in earlier_ages if age in typed]
    factors: dict[int | str, float] = {}
    for age, link in zip(ages[1:], averages_now * departures, strict=True):
        overlaps_typed_link = any(abs(age - typed_age) < step for typed_age in typed_ages)
        if link > 0 and overlaps_typed_link:
            factors[age] = float(link)
    if ULTIMATE in typed:
        factors[ULTIMATE] = _left_of(typed[ULTIMATE], growth)
    carried = now.judged[basis].model.factors
    past_last_age = {age: link for age, link in carried.items() if age not in ages and age != ULTIMATE}
    return past_last_age | factors
