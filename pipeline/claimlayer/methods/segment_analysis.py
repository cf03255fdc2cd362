"""One segment under study. Each fit and each set of resamples is made once, for all who ask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.errors import InputError
from claimlayer.methods.cache_keys import key_of_segment
from claimlayer.methods.claim_method import ClaimFit
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.projection import Projection, within
from claimlayer.methods.protocol import Fit, Method
from claimlayer.methods.registry import LAYERED, SELECTED, method_for, named_methods
from claimlayer.methods.selection import Choices, SelectedFit
from claimlayer.methods.triangles.judgement import OF_ONE_BASIS, Judged, judged_by_basis
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.pools import with_fellows
from claimlayer.methods.triangles.timing import pattern_to_reach, tail_payout, timing_of
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.triangle_method import TriangleFit
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, Mask, among
from claimlayer.runtime.runner import Runner
from claimlayer.runtime.streams import Stream
from claimlayer.study.study import Study

Made = TypeVar("Made")


@dataclass
class SegmentAnalysis:
    """A segment with its study, and what has been worked out for it so far.

    What is remembered depends only on these fields, so no result depends on the order in which it is asked for.
    `scored_cells` is for a backtest: origins x (ages + 1), the cells that were observed later.

    Once made, `judged` has the segment's settings on each basis, `study.model` is that of the study's basis, and
    `segment` has any further ages that its typed factors reach. `as_read` is the segment without those.
    `study_as_given` keeps the settings for every segment, under which its pool is worked out.

    A method is fitted in a view, which has the basis, the settings and the ages that are for it, and a `parent`. With
    `earlier`, the same segment at an earlier date, each method keeps what it chose for itself then.
    """

    segment: Segment
    book: BookData
    study: Study
    runner: Runner
    scored_cells: Mask | None = None
    judged: Mapping[str, Judged] = field(default_factory=dict)
    earlier: SegmentAnalysis | None = None
    parent: SegmentAnalysis | None = None
    study_as_given: Study | None = None
    _made: dict[object, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.as_read: Segment = self.parent.as_read if self.parent else self.segment
        if self.parent is None:
            self.study_as_given = self.study_as_given or self.study
            n_pooled_ages = 0
            if self.study.model.pool and self.segment.fellows is None:
                self.segment, n_pooled_ages = with_fellows(self.segment, self.study_as_given, self.book)
                self.as_read = self.segment
            if not self.judged:
                self.judged = judged_by_basis(self.study, self.segment, self.book.grid, n_pooled_ages)
            self.segment = self.segment.with_ages(self.judged[self.study.basis].n_ages)
            self.study = self.study.model_copy(update={"model": self.judged[self.study.basis].model})

    @property
    def whole(self) -> SegmentAnalysis:
        """The analysis that this is a view of, or itself."""
        return self.parent or self

    def members(self) -> list[SegmentAnalysis]:
        """The same view of each of a stack's segments, alone."""
        if not self.segment.stacked_names:
            return [self]
        alone = self.whole.once("members", lambda: [self.changed(segment=one) for one in self.as_read.members()])
        return [work._view(self.segment.basis, self._settings_basis, self.segment.grid.n_ages) for work in alone]

    def changed(self, **changes: Any) -> SegmentAnalysis:
        """A fresh analysis with another `segment`, `judged` or `earlier`."""
        changes.setdefault("segment", self.as_read)
        return replace(self.whole, **changes)

    @cached_property
    def triangle(self) -> Triangle:
        return Triangle(self.segment)

    @cached_property
    def ladder(self) -> Ladder:
        """The chain ladder's links, under all of the study's selections."""
        return Ladder(self.triangle, self.study.model)

    @cached_property
    def horizon(self) -> Mask:
        """Origins x (ages + 1): the cells whose development counts toward a reserve. In a run, all do."""
        grid = self.segment.grid
        if self.scored_cells is None:
            return np.ones((grid.n_origins, grid.n_ages + 1), bool)
        return np.hstack([self.scored_cells[:, : grid.n_ages], self.scored_cells[:, -1:]])

    @property
    def place(self) -> slice:
        """Where the segment's origins stand among the Book's."""
        return self.book.grid.origins_of(self.segment.grid)

    def on_book_origins(self, values: Floats) -> Floats:
        """Figures by the segment's origins, with zeros for the Book's other origins, which owe nothing."""
        return among(values, self.place, len(self.book.origins))

    @property
    def case_reserve(self) -> Floats:
        """By origin: losses on the study's basis less paid. With the development to come it makes the reserve."""
        is_within = self.segment.shared(self.horizon[:, 0])
        return np.asarray((self.triangle.recorded_latest - self.triangle.paid_to_date) * is_within)

    def with_model(self, **changes: Any) -> SegmentAnalysis:
        """The same view of the segment, under other settings of [model].

        Other settings than factors and tails are the same on both bases, so the other basis takes them too.
        """
        shared = {key: value for key, value in changes.items() if key not in OF_ONE_BASIS}
        judged = {
            basis: settings.under(**(changes if basis == self._settings_basis else shared))
            for basis, settings in self.judged.items()
        }
        return self.changed(judged=judged)._view(self.segment.basis, self._settings_basis, self.segment.grid.n_ages)

    @property
    def _settings_basis(self) -> str:
        """The basis whose settings this view has. That is the study's in a view that is only `on_basis`."""
        is_own = self.study.model is self.judged[self.segment.basis].model
        return self.segment.basis if is_own else self.study.basis

    def _view(self, basis: str, settings_basis: str, n_ages: int) -> SegmentAnalysis:
        whole = self.whole
        if (basis, settings_basis, n_ages) == (whole.segment.basis, whole.study.basis, whole.segment.grid.n_ages):
            return whole
        if basis == "incurred" and self.segment.incurred is None:
            raise InputError("it needs incurred losses: give losses.incurred or losses.case_reserve.")

        def view() -> SegmentAnalysis:
            segment = whole.once(("segment", basis, n_ages), lambda: self.as_read.on_basis(basis).with_ages(n_ages))
            study = whole.study.model_copy(update={"model": self.judged[settings_basis].model})
            return replace(whole, segment=segment, study=study, parent=whole)

        return whole.once(("view", basis, settings_basis, n_ages), view)

    def on_basis(self, basis: str) -> SegmentAnalysis:
        """The segment as it was read, on paid or on incurred losses, with the settings of the study's basis."""
        return self._view(basis, self.study.basis, self.as_read.grid.n_ages)

    def judged_on(self, basis: str) -> SegmentAnalysis:
        """The segment on a basis, with the factors and the tail that are for that one."""
        return self._view(basis, basis, self.judged[basis].n_ages)

    def method(self, name: str) -> type[Method]:
        """The method that goes by a name for this study's data."""
        return method_for(self.study, name)

    def view_of(self, method: str) -> SegmentAnalysis:
        """The view in which a method is fitted, and which its projections are of.

        Only a method that takes typed factors is given the ages that they add. A selection has its members' ages.
        """
        chosen = self.method(method)
        basis = chosen.basis or self.segment.basis
        if method == SELECTED:
            n_ages = max(self.whole.view_of(member).segment.grid.n_ages for member in self.choices.weights)
            return self._view(basis, basis, n_ages)
        if chosen.takes_tail_of_study:
            if chosen.needs_claims:
                return self.on_basis(basis)
            return self._view(basis, self.study.basis, max(settings.n_ages for settings in self.judged.values()))
        settings_basis = self._settings_basis if basis == self.segment.basis else basis
        if "model.factors" in chosen.honours:
            return self._view(basis, settings_basis, self.judged[settings_basis].n_ages)
        return self._view(basis, settings_basis, self.as_read.grid.n_ages)

    @cached_property
    def choices(self) -> Choices:
        """What the study's [selection] says for this segment."""
        if self.study.selection is None:
            raise InputError("it needs a [selection] in the study.")
        return Choices.of(
            self.study.selection, named_methods(self.study)[0], self.segment.name, self.segment.grid.origins
        )

    def leading(self, method: str) -> str:
        """The method itself or, for a selection, the member with the most weight on the reserve."""
        if method != SELECTED:
            return method
        weights, reserve = self.choices.weights, np.abs(self.reserve(SELECTED))
        return max(weights, key=lambda member: weights[member] @ reserve)

    def once(self, key: object, make: Callable[[], Made]) -> Made:
        """What `make` returns, remembered under `key`."""
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    def kept(self, key: object, make: Callable[[], Made], *, of: str | None = None) -> Made:
        """As `once`, but also kept in the run's cache, if it has one. `of` is the method that the result belongs to.

        The result must not depend on the selection, on [report] or on which methods the study lists, unless `key` says.
        """
        cache = self.runner.cache
        if cache is None or self.earlier:
            return self.once(key, make)

        def from_cache() -> Made:
            models = [self.study.model, *(settings.model for settings in self.judged.values())]
            of_segment = key_of_segment(self.segment, self.study, models, of)
            return cache.get((key, self.book.grid, self.scored_cells, of_segment), make)

        return self.once(key, from_cache)

    def point(self, method: str) -> Projection:
        """A method's estimate. That of a claim-level method may come from the cache, without a fit."""
        if self.method(method).needs_claims:
            return self.view_of(method).kept(("point", method), lambda: self.fit(method).point, of=method)
        return self.fit(method).point

    def fit(self, method: str) -> Fit:
        """A registered method, fitted to the segment."""
        view, whole = self.view_of(method), self.whole
        if method == SELECTED:
            return whole.once(("fit", method), lambda: SelectedFit.of(view.segment, whole.choices, whole.payments))
        return view.once(("fit", method), lambda: view._fitted(method))

    def _fitted(self, method: str) -> Fit:
        chosen = self.method(method)
        if self.earlier and chosen.chooses_for_itself:
            return chosen.fit_as_before(self.segment, self.study.model, self.earlier.fit(method))
        return chosen.fit(self.segment, self.study.model)

    def on_triangle(self, method: str) -> Unpaid:
        """A triangle method's fit as a function of a triangle, which the residual bootstrap applies to new ones."""
        return cast(TriangleFit, self.fit(method)).unpaid

    def layers(self) -> ClaimFit[Layered]:
        """The layered model's fit, for what only it can tell: the walk, the diagnostics and the claims' risk."""
        return cast(ClaimFit[Layered], self.fit(LAYERED))

    def layers_with_indicator(self) -> ClaimFit[Layered]:
        """The layers that keep development from zero apart, whose residuals describe the claims."""
        model = self.study.model
        if model.ibnr == "indicator" and model.learner == "glm":
            return self.layers()
        changed = self.with_model(ibnr="indicator", interactions=True, inflation="fitted", learner="glm")
        return self.once("layers with the indicator", changed.layers)

    def reserve(self, method: str) -> Floats:
        """A method's reserve by origin."""
        view = self.view_of(method)
        return within(self.point(method).future, view.horizon)[..., 0] + view.case_reserve

    def payments(self, method: str) -> Floats:
        """Origins x (ages + 1): when a method's whole reserve is paid."""
        view, point = self.view_of(method), self.point(method)
        if view.segment.basis == "paid":
            return point.future[..., 0]
        reserve = point.future[..., 0].sum(axis=1) + view.triangle.recorded_latest - view.triangle.paid_to_date
        return np.asarray(reserve[:, None] * timing_of(self.paid_pattern(method)))

    def schedule(self, method: str) -> Floats:
        """Origins x periods ahead: a method's payments. Each member of a selection pays its tail at its own pace."""
        if method == SELECTED:
            schedules = {member: self.whole.schedule(member) for member in self.choices.weights}
            return self.choices.payments(schedules, self.triangle.paid_to_date, next_place=1)
        view, payments = self.view_of(method), self.payments(method)
        ladder = view.ladder
        if ladder.model.factors and "model.factors" not in self.method(method).honours:  # nor do they time its tail
            ladder = Ladder(view.triangle, ladder.model.model_copy(update={"factors": {}}))
        cells = np.hstack([payments[:, :-1], payments[:, -1:] * tail_payout(ladder, self.book.ages)])
        return view.triangle.by_origin_and_period(cells)

    def paid_pattern(self, method: str) -> Unpaid:
        """The chain ladder on paid losses, which times the payments of a method's reserve on the incurred basis."""
        view = self.view_of(method)
        triangle = view.once("paid triangle", lambda: Triangle(replace(view.segment, basis="paid")))
        return pattern_to_reach(triangle, self.point(method), is_pooled=bool(self.study.model.pool))

    def stream(self, name: str, *, segment: str | None = None) -> Stream:
        """The random numbers of this segment, or of one in this stack, for one purpose."""
        return Stream(self.study.ranges.seed).split(segment or self.segment.name, name)
