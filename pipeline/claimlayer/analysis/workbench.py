"""One segment under study. Each fit and each set of resamples is made once, for all who ask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.ingest.book import Segment
from claimlayer.resampling.case import CaseDraws, CaseTask, Fit, case_draws, within
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.study.study import Study, memory_bytes
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import Triangle

Made = TypeVar("Made")


@dataclass
class Workbench:
    """`limit` is origins x (ages + 1), the cells that count; a backtest leaves out those it cannot score."""

    segment: Segment
    study: Study
    runner: Runner
    fitters: Mapping[str, Callable[[Workbench], Fit]]
    limit: Mask | None = None
    _made: dict[object, Any] = field(default_factory=dict)

    @cached_property
    def triangle(self) -> Triangle:
        return Triangle.of(self.segment)

    @cached_property
    def horizon(self) -> Mask:
        grid = self.segment.grid
        return np.ones((grid.n_origins, grid.n_ages + 1), bool) if self.limit is None else self.limit

    @property
    def case_reserve(self) -> Floats:
        """By origin: losses on the study's basis less paid. With the development to come it makes the reserve."""
        return self.triangle.latest - self.triangle.paid_to_date

    @cached_property
    def ladder(self) -> ChainLadder:
        return ChainLadder(self.triangle, self.study.model)

    @cached_property
    def paid_ladder(self) -> ChainLadder:
        """The chain ladder on paid losses, whose pattern times the payments on an incurred basis."""
        return ChainLadder(replace(self.triangle, cumulative=self.segment.paid))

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
