"""Which changes a segment's history shows, from the best evidence that its data has.

                         Settlement speed     Case adequacy          Inflation
    claims with a status closures             claims' revisions      revisions, and payments for each open claim
    otherwise            the paid links       cells' revisions       the paid links

The evidence is linear only for small changes. So once one is found, the data is restated for it and weighed again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from claimlayer.analysis.assumptions.claim_evidence import Mix, closure_series, revision_series
from claimlayer.analysis.assumptions.triangle_evidence import cell_revision_series, link_series
from claimlayer.arrays import Floats, Mask
from claimlayer.book.segment import Segment
from claimlayer.changes.paths import Shapes, Timeline, level_shapes, price_shapes
from claimlayer.changes.restatement import Restatement
from claimlayer.changes.weighing import Change, Kind, Series, weigh
from claimlayer.claim_models.operational_time import OperationalTime
from claimlayer.errors import InputError
from claimlayer.layers.layered import Layered
from claimlayer.layers.variance import CellHistory, residuals_of
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.triangle import Triangle

_MOST_ROUNDS = 3
_SETTLED = 0.005  # in logs; a round that moves no past cell's factor by more is the last


@dataclass(frozen=True)
class Changes:
    """The changes that could be tested, by kind.

    links: the paid chain ladder's, where settlement speed was read from them and so is restated through them.
    """

    timeline: Timeline
    found: Mapping[Kind, Change] = field(default_factory=dict)
    links: Floats | None = None

    def with_found(self, found: Mapping[Kind, Change]) -> Changes:
        return replace(self, found={**self.found, **found})

    def path(self, kind: Kind) -> Floats:
        """By period, the path to act on."""
        return self.found[kind].path if kind in self.found else np.zeros(len(self.timeline.years))

    @property
    def restated_kinds(self) -> list[Kind]:
        """A change in how fast claims close is not restated. The methods that it would mislead lose weight instead."""
        return [Kind.ADEQUACY, Kind.INFLATION] if self.links is None else [Kind.SPEED, Kind.ADEQUACY, Kind.INFLATION]

    @cached_property
    def restatement(self) -> Restatement:
        return self.restatement_for({kind: self.path(kind) for kind in Kind})

    def restatement_for(self, paths: Mapping[Kind, Floats]) -> Restatement:
        restatement = Restatement.of(self.timeline, paths[Kind.INFLATION], paths[Kind.ADEQUACY])
        if self.links is None:
            return restatement
        return restatement.with_pace(self.timeline, paths[Kind.SPEED], self.links)


def layers_history(segment: Segment, model: ModelSection, fitted: Layered | None = None) -> CellHistory:
    """The errors of the layers that keep development from zero apart. `fitted` is used if it is such a fit."""
    if model.ibnr != "indicator" or model.learner != "glm":
        model, fitted = model.model_copy(update={"ibnr": "indicator", "learner": "glm"}), None
    return residuals_of(fitted or Layered(segment, model))[1]


def detect(segment: Segment, model: ModelSection, history: Callable[[], CellHistory] | None = None) -> Changes:
    """Test a segment, once. `history` gives the errors of its paid layers, where they have been fitted already.

    The tests leave out the cells that the study excludes. They look past its window, which may hide a change.
    """
    tested_under, changes = segment.memo.get("changes", (None, None))
    if tested_under is not model:
        changes = _detect(segment, model, history)
        segment.memo["changes"] = model, changes
    return cast(Changes, changes)


def _detect(segment: Segment, model: ModelSection, history: Callable[[], CellHistory] | None) -> Changes:
    segment, timeline = segment.on_basis("paid"), Timeline(segment.grid)
    triangle = Triangle(segment)
    is_used = np.column_stack([triangle.observed[:, 0], triangle.pairs]) & ~triangle.left_out(model)
    if segment.grid.short_months:  # an annualised diagonal is an estimate
        is_used &= segment.grid.periods_ahead < 0
    plain = model.model_copy(update={"latest_origins": None, "windows": {}, "future_inflation": None, "tail": 1.0})

    if segment.blocks is not None and segment.counts is not None and segment.counts.open is not None:
        mix = Mix.of(segment, model)
        if speed := weigh(timeline, [closure_series(segment, mix, is_used)], {Kind.SPEED: level_shapes(timeline)}):
            return _in_rounds(segment, Changes(timeline, speed), partial(_by_claims, plain, mix, is_used))

    links = Ladder(triangle, ModelSection(exclude=model.exclude, exclude_diagonals=model.exclude_diagonals)).factors[
        :-1
    ]
    found = {}
    if segment.incurred is not None:
        found = weigh(timeline, [cell_revision_series(segment, is_used)], {Kind.ADEQUACY: level_shapes(timeline)})

    def by_links(restated: Segment, so_far: Changes) -> Changes:
        errors = None
        if segment.blocks is not None:
            is_fitted = restated is segment and not (model.latest_origins or model.windows)
            errors = history() if history and is_fitted else layers_history(restated, plain)
        kinds = {Kind.SPEED: level_shapes(timeline, with_steps=False), Kind.INFLATION: price_shapes(timeline)}
        return _reweighed(so_far, [link_series(restated, is_used, links, errors)], kinds)

    return _in_rounds(segment, Changes(timeline, links=links), by_links).with_found(found)


def _by_claims(model: ModelSection, mix: Mix, is_used: Mask, restated: Segment, so_far: Changes) -> Changes:
    """Weigh inflation and case adequacy, once the change in settlement speed is known."""
    timeline, speed = so_far.timeline, so_far.found[Kind.SPEED]
    pace = speed.probability * speed.path_if_changed
    try:
        by_time = OperationalTime(restated, model, bend=np.zeros(len(pace)))
    except InputError:
        by_time = None
    series = [by_time.price_series(pace)] if by_time else []
    if restated.incurred is not None:
        series += [revision_series(restated, mix, is_used, pace, stays_open=way) for way in (True, False)]
    changes = _reweighed(
        so_far, series, {Kind.ADEQUACY: level_shapes(timeline), Kind.INFLATION: price_shapes(timeline)}
    )
    if by_time is None or restated.incurred is None:
        return changes
    # Handlers who foresee inflation leave no trace of it in their revisions, which then outvote the payments.
    return changes.with_found(weigh(timeline, series[:1], {Kind.FORESEEN_INFLATION: price_shapes(timeline)}))


def _reweighed(so_far: Changes, series: Sequence[Series], kinds: Mapping[Kind, Shapes]) -> Changes:
    """Weigh some kinds afresh. The series are of restated data, so those kinds' effects are first put back."""
    whole = []
    for one in series:
        taken_out = [one.effects[kind](so_far.path(kind)[:, None])[..., 0] for kind in kinds if kind in one.effects]
        whole.append(replace(one, figure=one.figure + sum(taken_out)))
    return so_far.with_found(weigh(so_far.timeline, whole, kinds))


def _in_rounds(segment: Segment, changes: Changes, weighed: Callable[[Segment, Changes], Changes]) -> Changes:
    is_past = np.pad(segment.grid.observed, ((0, 0), (0, 1)))
    for _ in range(_MOST_ROUNDS):
        before = changes.restatement
        changes = weighed(before.restated(segment), changes)
        after = changes.restatement
        moves = np.log([after.payments / before.payments, after.case_reserves / before.case_reserves])
        if np.abs(moves[:, is_past]).max(initial=0.0) < _SETTLED:
            break
    return changes
