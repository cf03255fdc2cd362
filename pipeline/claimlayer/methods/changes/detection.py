"""Which changes a segment's history shows, from the best evidence that its data has.

                         Settlement speed     Case adequacy          Inflation
    claims with a status closures             claims' revisions      revisions, and payments for each open claim
    otherwise            the paid links       cells' revisions       the paid links

Claims are also tested for a shift in their number or size.

The evidence is linear only for small changes. So once one is found, the data is restated for it and weighed again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.errors import InputError
from claimlayer.methods.changes.claim_evidence import Mix, closure_series, revision_series
from claimlayer.methods.changes.origin_evidence import number_series, size_series
from claimlayer.methods.changes.restatement import Restatement
from claimlayer.methods.changes.triangle_evidence import cell_revision_series, link_series
from claimlayer.methods.claim_states.counting import has_status
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.layers.variance import residuals_of
from claimlayer.methods.operational_time.model import OperationalTime
from claimlayer.methods.trends.paths import Shapes, Timeline, level_shapes, origin_shapes, price_shapes
from claimlayer.methods.trends.weighing import Change, Kind, Series, weigh
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.study.model_section import ModelSection

_ROUNDS = 2
_TESTED_UNDER = ("formula", "layer_formulas", "exclude", "exclude_diagonals", "shrinkage")  # keys of [model]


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
        if kind in self.found:
            return self.found[kind].path
        segments = () if self.links is None else self.links.shape[1:]
        return np.zeros((len(self.timeline.years), *segments))

    @property
    def restated_kinds(self) -> list[Kind]:
        """A change in how fast claims close is not restated. The methods that it would mislead lose weight instead."""
        return [Kind.ADEQUACY, Kind.INFLATION] if self.links is None else [Kind.SPEED, Kind.ADEQUACY, Kind.INFLATION]

    @cached_property
    def restatement(self) -> Restatement:
        return self.restatement_for({kind: self.path(kind) for kind in self.restated_kinds})

    def restatement_for(self, paths: Mapping[Kind, Floats]) -> Restatement:
        """`paths` are by period, or periods x replicates. A kind that they lack is not restated."""
        none = np.zeros_like(next(iter(paths.values()), self.timeline.years))
        restatement = Restatement.of(self.timeline, paths.get(Kind.INFLATION, none), paths.get(Kind.ADEQUACY, none))
        if self.links is None or Kind.SPEED not in paths:
            return restatement
        return restatement.with_pace(self.timeline, paths[Kind.SPEED], self.links)


def detect(segment: Segment, model: ModelSection, fitted: Callable[[], Layered] | None = None) -> Changes:
    """Test a segment, once. `fitted` gives its paid layers, where those are fitted anyway.

    The tests leave out the cells that the study excludes. They look past its window, which may hide a change.
    """
    settings = {key: getattr(model, key) for key in _TESTED_UNDER}
    is_plain = not (model.latest_origins or model.windows) and model.learner == "glm"

    def test() -> Changes:
        plain = ModelSection(ibnr="proportional").model_copy(update=settings)
        return _detect(segment.on_basis("paid"), plain, fitted if is_plain else None)

    return segment.remembered((Changes, repr(settings)), test)


def _detect(segment: Segment, model: ModelSection, fitted: Callable[[], Layered] | None) -> Changes:
    timeline, triangle = Timeline(segment.grid), Triangle(segment)
    is_used = np.concatenate([triangle.observed[:, :1], triangle.pairs], axis=1) & ~triangle.left_out(model)
    if segment.grid.short_months:  # an annualised diagonal is an estimate
        is_used &= segment.shared(segment.grid.periods_ahead < 0)
    if segment.blocks is None:
        return _from_links(segment, model, is_used, fitted)

    mix = Mix.of(segment, model)
    shifts = weigh(timeline, [number_series(segment, is_used)], {Kind.NUMBER: origin_shapes(timeline)})
    shifts |= weigh(timeline, [size_series(segment, mix, is_used)], {Kind.SIZE: origin_shapes(timeline)})
    if not has_status(segment):
        return _from_links(segment, model, is_used, fitted).with_found(shifts)
    speed = weigh(timeline, [closure_series(segment, mix, is_used)], {Kind.SPEED: level_shapes(timeline)})
    return _in_rounds(segment, Changes(timeline, shifts | speed), partial(_by_claims, model, mix, is_used))


def _from_links(segment: Segment, model: ModelSection, is_used: Mask, fitted: Callable[[], Layered] | None) -> Changes:
    """The tests of a triangle, or of claims that have only payments."""
    timeline = Timeline(segment.grid)
    links = Ladder(Triangle(segment), model).factors[:-1]
    found = {}
    if segment.incurred is not None:
        found = weigh(timeline, [cell_revision_series(segment, is_used)], {Kind.ADEQUACY: level_shapes(timeline)})

    def by_links(restated: Segment, so_far: Changes) -> Changes:
        errors = None
        if segment.blocks is not None:
            layers = fitted() if fitted and restated is segment else None
            if layers is None or layers.counts_claims:
                layers = Layered(restated, model)
            errors = residuals_of(layers)[1]
        kinds = {Kind.SPEED: level_shapes(timeline, with_steps=False), Kind.INFLATION: price_shapes(timeline)}
        return _reweighed(so_far, [link_series(restated, is_used, links, errors)], kinds)

    return _in_rounds(segment, Changes(timeline, links=links), by_links).with_found(found)


def _by_claims(model: ModelSection, mix: Mix, is_used: Mask, restated: Segment, so_far: Changes) -> Changes:
    """Weigh inflation and case adequacy, once the change in settlement speed is known."""
    timeline, speed = so_far.timeline, so_far.found.get(Kind.SPEED)
    pace = speed.probability * speed.path_if_changed if speed else np.zeros(len(timeline.years))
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
        taken_out = [one.effects[kind](so_far.path(kind)[..., None])[..., 0] for kind in kinds if kind in one.effects]
        whole.append(replace(one, figure=one.figure + sum(taken_out)))
    return so_far.with_found(weigh(so_far.timeline, whole, kinds))


def _in_rounds(segment: Segment, changes: Changes, weighed: Callable[[Segment, Changes], Changes]) -> Changes:
    for _ in range(_ROUNDS):
        changes = weighed(changes.restatement.restated(segment), changes)
        if changes.restatement.changes_nothing:  # another round would find the same
            break
    return changes
