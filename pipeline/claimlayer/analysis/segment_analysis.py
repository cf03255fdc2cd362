"""One segment under study. Each fit and each set of resamples is made once, for all who ask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.periods import Grid
from claimlayer.resampling.case_bootstrap import CaseDraws, CaseTask, Fit, SummedFit, case_draws, within
from claimlayer.resampling.distribution import among
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.study.study import Study, memory_bytes
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import Triangle
from claimlayer.triangles.unpaid import Unpaid

Made = TypeVar("Made")


def with_selected_ages(segment: Segment, study: Study, book_grid: Grid) -> Segment:
    """The segment with every age of the Book for which a factor is selected, though it may be too young to show it."""
    selected = [place for place, age in enumerate(book_grid.ages) if age in study.model.factors]
    return segment.with_ages(max(selected, default=0) + 1)


@dataclass
class SegmentAnalysis:
    """`limit` is origins x (ages + 1), the cells that count; a backtest leaves out those it cannot score."""

    segment: Segment
    book: BookData
    study: Study
    runner: Runner
    fitters: Mapping[str, Callable[[SegmentAnalysis], Fit]]
    limit: Mask | None = None
    _made: dict[object, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.segment = with_selected_ages(self.segment, self.study, self.book.grid)

    @cached_property
    def triangle(self) -> Triangle:
        return Triangle(self.segment)

    @cached_property
    def horizon(self) -> Mask:
        grid = self.segment.grid
        return np.ones((grid.n_origins, grid.n_ages + 1), bool) if self.limit is None else self.limit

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

    @cached_property
    def ladder(self) -> ChainLadder:
        return ChainLadder(self.triangle, self.study.model)

    def unpaid(self, method: str) -> Unpaid:
        """A triangle method, as it projects what is unpaid."""
        fit = self.fit(method)
        assert isinstance(fit, SummedFit)
        return fit.unpaid

    def with_model(self, **changes: Any) -> SegmentAnalysis:
        """The same segment under other settings of [model]."""
        study = self.study.model_copy(update={"model": self.study.model.model_copy(update=changes)})
        return replace(self, study=study, _made={})

    def once(self, key: object, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    def fit(self, method: str) -> Fit:
        return self.once(("fit", method), lambda: self.fitters[method](self))

    def reserve(self, method: str) -> Floats:
        """By origin."""
        return within(self.fit(method).point.future, self.horizon)[:, 0] + self.case_reserve

    def case_task(self, fit: Fit) -> CaseTask:
        return CaseTask(self.segment, fit, self.study.ranges, self.horizon)

    def case_draws(self, method: str) -> CaseDraws:
        label = f"Resampling claims: {method}"
        return self.once(
            ("case", method),
            lambda: case_draws(self.case_task(self.fit(method)), self.runner, label, memory_bytes(self.study)),
        )

    def stream(self, method: str) -> Stream:
        return Stream(self.study.ranges.seed).split(self.segment.name, method)
