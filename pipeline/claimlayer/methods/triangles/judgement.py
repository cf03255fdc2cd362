"""The settings that apply to one segment on one basis: [model], under the entries of [[judgement]] that concern it.

In the result every link is named by the age that it leads to, and a typed tail by `ULTIMATE`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from claimlayer.book.segment import Segment
from claimlayer.methods.protocol import CELL_SETTINGS
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import (
    BY_LINK,
    NamedTail,
    by_end_age,
    named_tail,
    placed_benchmark,
    placed_links,
    with_named_tail,
)
from claimlayer.periods import Grid
from claimlayer.study.judgement_sections import EnsembleSection, JudgementSection, PatternKeys
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import Study

BASES = ("paid", "incurred")
# A factor for paid losses is none for incurred.
OF_ONE_BASIS = ("factors", "benchmark", "interpolate", "tail", "tail_curve", "tail_fit_from", "tail_attach", "tail_sd")
_NAMED_TAIL = "named tail"  # among the settings, until the links that it spans are known


class Judged(NamedTuple):
    """A segment's settings on one basis.

    n_ages: how many ages its typed factors reach, which in a young segment may be more than it has shown.
    """

    model: ModelSection
    n_ages: int

    def under(self, **changes: Any) -> Judged:
        """The same, with other values for some keys of [model]."""
        return self._replace(model=self.model.model_copy(update=changes))


def entries_for(study: Study, segment: str, basis: str) -> list[JudgementSection]:
    return [entry for entry in study.judgement if entry.segment in (None, segment) and entry.basis in (None, basis)]


def judged_by_basis(study: Study, segment: Segment, book_grid: Grid, least_ages: int = 0) -> dict[str, Judged]:
    """A link that the Book's grid lacks is passed over here. `link_faults` reports it.

    `least_ages` are those that the segment's pool reaches.
    """
    found, segment = {}, segment.with_ages(least_ages)
    for basis in BASES:
        settings = _judged_settings(study, segment.name, basis, book_grid)
        tail = settings.pop(_NAMED_TAIL, None)
        found[basis] = _with_tail(study.model.model_copy(update=settings), tail, segment, basis, book_grid)
    return knowing_each_other(found)


def knowing_each_other(by_basis: Mapping[str, Judged]) -> dict[str, Judged]:
    """Tell each basis's settings the exclusions, windows and benchmark in which the other's differ."""
    found = {}
    for basis, other_basis in (BASES, BASES[::-1]):
        model, other = by_basis[basis].model, by_basis[other_basis].model
        keys = *CELL_SETTINGS, "benchmark"
        differing = {key: getattr(other, key) for key in keys if getattr(other, key) != getattr(model, key)}
        found[basis] = by_basis[basis]._replace(model=model.knowing_cells_of(other_basis, differing))
    return found


def _with_tail(model: ModelSection, tail: NamedTail | None, segment: Segment, basis: str, book_grid: Grid) -> Judged:
    """Add the ages that the typed factors reach, and share a named tail among the links that it spans."""
    last_typed_age = max([0, *map(int, model.factors), *([tail.start] if tail else [])])
    n_ages = max(segment.grid.n_ages, sum(age <= last_typed_age for age in book_grid.ages))
    if tail is None:
        return Judged(model, n_ages)
    triangle = Triangle(segment.on_basis(basis).with_ages(n_ages))
    of_links = model.model_copy(update={"tail": 1.0, "tail_curve": None, "per_exposure": False})
    factors = with_named_tail(model.factors, tail, triangle.grid.ages, Ladder(triangle, of_links).factors[:-1])
    return Judged(model, n_ages).under(factors=factors)


def _judged_settings(study: Study, segment: str, basis: str, grid: Grid) -> dict[str, Any]:
    settings = dict(PatternKeys())
    layers: list[tuple[dict[str, Any], str | None]] = [({key: getattr(study.model, key) for key in settings}, None)]
    layers += [(entry.changes, entry.basis) for entry in entries_for(study, segment, basis)]
    for changes, own_basis in layers:
        if basis != (own_basis or study.basis):
            changes = {key: value for key, value in changes.items() if key not in OF_ONE_BASIS}
        _lay_over(settings, changes, grid)
    return settings


def _lay_over(settings: dict[str, Any], changes: Mapping[str, Any], grid: Grid) -> None:
    """Lists and tables add to what is there, and a tail of any kind replaces the earlier one."""
    ages = grid.ages
    if "tail" in changes or changes.get("tail_curve"):
        settings |= {"tail": 1.0, "tail_curve": None, _NAMED_TAIL: None}
    for key, value in changes.items():
        earlier = settings[key]
        if key == "factors":
            interpolate = changes.get("interpolate", settings["interpolate"])
            settings[_NAMED_TAIL] = named_tail(value, ages, interpolate=interpolate) or settings.get(_NAMED_TAIL)
            value = placed_links(value, ages, interpolate=interpolate)
        elif key == "benchmark":
            value = placed_benchmark(value, ages)
        elif key in BY_LINK and isinstance(value, dict):
            value = by_end_age(value, ages)
        if key == "average" and isinstance(value, dict) and isinstance(earlier, str):
            earlier = dict.fromkeys(ages[1:], earlier)
        if key == "loss_ratio" and isinstance(value, dict) and isinstance(earlier, float):
            earlier = dict.fromkeys(grid.origins, earlier)
        if isinstance(value, dict) and isinstance(earlier, dict):
            value = earlier | value
        elif isinstance(value, EnsembleSection):
            value = earlier.under(value)
        elif isinstance(value, tuple):
            value = earlier + value
        settings[key] = value
