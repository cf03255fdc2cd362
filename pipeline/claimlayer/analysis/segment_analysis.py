"""One segment under study. Each fit and each set of resamples is made once, for all who ask."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from claimlayer.analysis.registry import LAYERED, METHODS, SELECTED, named_methods
from claimlayer.analysis.reuse import key_of_segment
from claimlayer.analysis.selection import Choices, SelectedFit
from claimlayer.arrays import Floats, Mask
from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.claim_method import ClaimFit
from claimlayer.errors import InputError
from claimlayer.layers.layered import Layered
from claimlayer.method import Fit
from claimlayer.periods import Grid
from claimlayer.resampling.case_bootstrap import CaseDraws, CaseTask, case_draws, within
from claimlayer.resampling.distribution import among
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.study import Study, memory_bytes
from claimlayer.triangles.judgement import OF_ONE_BASIS, judged_model
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.timing import pattern_to_reach, timing_of
from claimlayer.triangles.triangle import Projection, Triangle
from claimlayer.triangles.unpaid import Unpaid

Made = TypeVar("Made")
_BASES = ("paid", "incurred")


def with_selected_ages(segment: Segment, study: Study, book_grid: Grid) -> Segment:
    """The segment with every age of the Book for which a factor is selected, though it may be too young to show it.

    A tail that is typed as a link begins at the Book's last age.
    """
    ages = book_grid.ages
    typed = {link for basis in _BASES for link in judged_model(study, segment.name, basis, book_grid).factors}
    selected = [place for place, age in enumerate(ages) if age in typed or ULTIMATE in typed]
    return segment.with_ages(max(selected, default=0) + 1)


@dataclass
class SegmentAnalysis:
    """A segment with its study, and what has been worked out for it so far.

    What is remembered depends only on these fields, so no result depends on the order in which it is asked for.
    `scored_cells` is for a backtest: origins x (ages + 1), the cells that were observed later.

    Once made, `study.model` is that of this segment, with its judgements applied, and `stated` is the study as given.
    A view on the other basis has a `parent`. With `earlier`, the same segment at an earlier date, each method keeps
    what it chose for itself then.
    """

    segment: Segment
    book: BookData
    study: Study
    runner: Runner
    scored_cells: Mask | None = None
    stated: Study | None = None
    parent: SegmentAnalysis | None = None
    earlier: SegmentAnalysis | None = None
    _made: dict[object, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.stated is None:
            self.stated = self.study
            self.segment = with_selected_ages(self.segment, self.study, self.book.grid)
            self.study = self._judged(self.study.basis)

    def _judged(self, basis: str) -> Study:
        assert self.stated is not None
        model = judged_model(self.stated, self.segment.name, basis, self.book.grid)
        return self.stated.model_copy(update={"model": model})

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
        if self.scored_cells is not None:
            return self.scored_cells
        return np.ones((self.segment.grid.n_origins, self.segment.grid.n_ages + 1), bool)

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
        return np.asarray((self.triangle.recorded_latest - self.triangle.paid_to_date) * self.horizon[:, 0])

    def with_model(self, **changes: Any) -> SegmentAnalysis:
        """The same segment under other settings of [model]."""
        study = self.study.model_copy(update={"model": self.study.model.model_copy(update=changes)})
        # Other settings than factors and tails are the same on both bases, so a view on the other one takes them too.
        shared = {key: value for key, value in changes.items() if key not in OF_ONE_BASIS}
        stated = self.stated and self.stated.model_copy(update={"model": self.stated.model.model_copy(update=shared)})
        return replace(self, study=study, stated=stated, parent=None, _made={})

    def on_basis(self, basis: str | None) -> SegmentAnalysis:
        """The same segment and settings on paid or on incurred losses. None keeps the basis that it has."""
        if basis is None or basis == self.segment.basis:
            return self
        if basis == "incurred" and self.segment.incurred is None:
            raise InputError("it needs incurred losses: give losses.incurred or losses.case_reserve.")
        return self.once(
            ("basis", basis), lambda: replace(self, segment=self.segment.on_basis(basis), parent=self, _made={})
        )

    def judged_on(self, basis: str | None) -> SegmentAnalysis:
        """The segment on a basis, with the factors and the tail that are for that one."""
        view = self.on_basis(basis)
        if view is self:
            return self
        return self.once(("judged", basis), lambda: replace(view, study=self._judged(view.segment.basis), _made={}))

    def view_of(self, method: str) -> SegmentAnalysis:
        """The segment on the basis that a method develops, which its projections are then of."""
        chosen = METHODS[method]
        return self.on_basis(chosen.basis) if chosen.takes_tail_of_study else self.judged_on(chosen.basis)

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
            models = [self.study.model, *(self._judged(basis).model for basis in _BASES)]
            of_segment = key_of_segment(self.segment, self.study, models, of)
            return cache.get((key, self.book.grid, self.scored_cells, of_segment), make)

        return self.once(key, from_cache)

    def point(self, method: str) -> Projection:
        """A method's estimate. That of a claim-level method may come from the cache, without a fit."""
        if METHODS[method].needs_claims:
            return self.kept(("point", method), lambda: self.fit(method).point, of=method)
        return self.fit(method).point

    def fit(self, method: str) -> Fit:
        """A registered method, fitted to the segment."""
        view, whole = self.view_of(method), self.parent or self
        if method == SELECTED:
            return whole.once(("fit", method), lambda: SelectedFit.of(view.segment, whole.choices, whole.payments))
        return view.once(("fit", method), lambda: view._fitted(method))

    def _fitted(self, method: str) -> Fit:
        chosen = METHODS[method]
        if self.earlier and chosen.chooses_for_itself:
            return chosen.fit_as_before(self.segment, self.study.model, self.earlier.fit(method))
        return chosen.fit(self.segment, self.study.model)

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
        return within(self.point(method).future, self.horizon)[:, 0] + self.view_of(method).case_reserve

    def payments(self, method: str) -> Floats:
        """Origins x (ages + 1): when a method's whole reserve is paid."""
        view, point = self.view_of(method), self.point(method)
        if view.segment.basis == "paid":
            return point.future[:, :, 0]
        reserve = point.future.sum(axis=(1, 2)) + view.triangle.recorded_latest - view.triangle.paid_to_date
        return np.asarray(reserve[:, None] * timing_of(self.paid_pattern(method)))

    def paid_pattern(self, method: str) -> Unpaid:
        """The chain ladder on paid losses, which times the payments of a method's reserve on the incurred basis."""
        triangle = self.once("paid triangle", lambda: Triangle(replace(self.segment, basis="paid")))
        return pattern_to_reach(triangle, self.point(method))

    def case_draws(self, method: str) -> CaseDraws:
        """A method's case bootstrap, which its `case` and `predictive` ranges share."""

        def draw() -> CaseDraws:
            task = CaseTask(self.fit(method), self.study.ranges, self.horizon)
            return case_draws(task, self.runner, f"Resampling claims: {method}", memory_bytes(self.study))

        return self.kept(("case", method), draw, of=method)

    def stream(self, name: str) -> Stream:
        """The random numbers of this segment for one purpose."""
        return Stream(self.study.ranges.seed).split(self.segment.name, name)
