"""One segment under study. Each fit and each set of resamples is made once, for all who ask."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from claimlayer.analysis.registry import LAYERED, METHODS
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
from claimlayer.study.study import Study, memory_bytes
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.triangle import Triangle

Made = TypeVar("Made")


def with_selected_ages(segment: Segment, study: Study, book_grid: Grid) -> Segment:
    """The segment with every age of the Book for which a factor is selected, though it may be too young to show it."""
    selected = [place for place, age in enumerate(book_grid.ages) if age in study.model.factors]
    return segment.with_ages(max(selected, default=0) + 1)


@dataclass
class SegmentAnalysis:
    """A segment with its study, and what has been worked out for it so far.

    What is remembered depends only on these fields, so no result depends on the order in which it is asked for.
    `scored_cells` is for a backtest: origins x (ages + 1), the cells that were observed later.
    """

    segment: Segment
    book: BookData
    study: Study
    runner: Runner
    scored_cells: Mask | None = None
    _made: dict[object, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.segment = with_selected_ages(self.segment, self.study, self.book.grid)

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
        return replace(self, study=study, _made={})

    def on_basis(self, basis: str | None) -> SegmentAnalysis:
        """The same segment on paid or on incurred losses. None keeps the basis that it has."""
        if basis is None or basis == self.segment.basis:
            return self
        if basis == "incurred" and self.segment.incurred is None:
            raise InputError("it needs incurred losses: give losses.incurred or losses.case_reserve.")
        return self.once(("basis", basis), lambda: replace(self, segment=self.segment.on_basis(basis), _made={}))

    def view_of(self, method: str) -> SegmentAnalysis:
        """The segment on the basis that a method develops, which its projections are then of."""
        return self.on_basis(METHODS[method].basis)

    def once(self, key: object, make: Callable[[], Made]) -> Made:
        """What `make` returns, remembered under `key`."""
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    def fit(self, method: str) -> Fit:
        """A registered method, fitted to the segment."""
        view = self.view_of(method)
        return view.once(("fit", method), lambda: METHODS[method].fit(view.segment, self.study.model))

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
        return within(self.fit(method).point.future, self.horizon)[:, 0] + self.view_of(method).case_reserve

    def case_draws(self, method: str) -> CaseDraws:
        """A method's case bootstrap, which its `case` and `predictive` ranges share."""

        def draw() -> CaseDraws:
            task = CaseTask(self.fit(method), self.study.ranges, self.horizon)
            return case_draws(task, self.runner, f"Resampling claims: {method}", memory_bytes(self.study))

        return self.once(("case", method), draw)

    def stream(self, name: str) -> Stream:
        """The random numbers of this segment for one purpose."""
        return Stream(self.study.ranges.seed).split(self.segment.name, name)
