"""The models as estimators with `fit`, for use from Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import polars as pl
from threadpoolctl import threadpool_limits

from claimlayer.analysis import output_tables as tables
from claimlayer.analysis.matching import check_against
from claimlayer.analysis.outcome import Findings, Rank
from claimlayer.analysis.registry import ESTIMATES, with_methods
from claimlayer.analysis.run import estimate, review, run_study
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.analysis.unused import unused_by_estimator
from claimlayer.book.book import Book, BookData, data_of
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError
from claimlayer.estimators.scoring import SavedModel, describe
from claimlayer.resampling.case_bootstrap import SummedFit
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study


class _Estimator:
    def __init__(self, method: str, settings: dict[str, Any]) -> None:
        self._method, self._settings = method, settings

    def fit(self, book: Book) -> FittedModel:
        """Fit on every segment of the Book. The estimator's settings take the place of the study's [model]."""
        data = data_of(book)
        own = {key: getattr(data.study, key) for key in data.study.model_fields_set}
        return FittedModel(data, with_methods(Study(**own | {"model": self._settings | {"methods": [self._method]}})))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._settings.items())})"


class LayeredModel(_Estimator):
    """One offset Poisson GLM for each age. Any other key of a study's [model] can be given too."""

    def __init__(
        self,
        formula: str = "",
        *,
        ibnr: Literal["indicator", "proportional"] = "indicator",
        interactions: bool | Sequence[str] = False,
        **settings: Any,
    ) -> None:
        super().__init__("layered", {"formula": formula, "ibnr": ibnr, "interactions": interactions} | settings)


class DirectModel(_Estimator):
    """What a claim has still to pay, from its paid, status and case reserve. It takes the keys of [model]."""

    def __init__(self, formula: str = "", **settings: Any) -> None:
        super().__init__("direct", {"formula": formula} | settings)


class ChainLadder(_Estimator):
    """The volume-weighted chain ladder on the Book's triangles. It takes the keys of a study's [model]."""

    def __init__(self, **settings: Any) -> None:
        super().__init__("chain_ladder", settings)


class FittedModel:
    """What `fit` returns. Its tables have the columns of the files of the same names."""

    def __init__(self, book: BookData, study: Study) -> None:
        check_against(study, book)
        self._book, self._study = book, study
        (self._method,) = study.model.methods or ()
        self._work = [SegmentAnalysis(segment, book, study, Runner(), ESTIMATES) for segment in book.segments]
        self._findings = Findings()
        self._findings.warn(ALL, *unused_by_estimator(study, book), rank=Rank.UNUSED_SETTING)
        with threadpool_limits(1):
            for work in self._work:
                estimate(work, self._method, self._findings)
                review(work, [self._method], self._findings)
        if len(self._work) > 1:
            self._findings.add_total("estimates", ("method", "origin"), len(self._work))

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        return tables.with_empty(self._findings.tables())

    @property
    def reserve(self) -> float:
        """In total, over all origins and segments."""
        return float(self.estimates["reserve"][-1])

    @property
    def estimates(self) -> pl.DataFrame:
        return self._tables["estimates"]

    @property
    def coefficients(self) -> pl.DataFrame:
        return self._tables.get("direct_coefficients", self._tables["coefficients"])

    @property
    def claims(self) -> pl.DataFrame:
        return self._tables["claims"]

    @property
    def warnings(self) -> list[str]:
        return self._findings.warnings(self._book)

    def projections(self) -> pl.DataFrame:
        """Each claim's expected losses to date, at each age that it has yet to reach."""
        fits = [work.fit(self._method) for work in self._work]
        parts = [
            tables.in_segment(fit.segment.name, tables.projections(fit))
            for fit in fits
            if not isinstance(fit, SummedFit)
        ]
        if not parts:
            raise InputError(f"{self._method} does not project single claims.")
        return pl.concat(parts)

    def ranges(self, methods: Sequence[str], *, jobs: int | None = None, **settings: Any) -> pl.DataFrame:
        """The table ranges.csv for these range methods. It takes the other keys of a study's [ranges]."""
        study = self._study.replace(ranges={"methods": methods} | settings)
        outcome = run_study(study, Runner(jobs), self._book)
        if "refusals" in outcome.tables:
            raise InputError(
                *(f"{method}: {cause}" for method, cause in outcome.tables["refusals"].select("method", "cause").rows())
            )
        return outcome.tables["ranges"]

    def predict(self, claims: Any, **columns: str) -> pl.DataFrame:
        """Score new claims, as `SavedModel.predict` does."""
        return SavedModel(describe(self._work, self._method)).predict(claims, **columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `load_model`."""
        SavedModel(describe(self._work, self._method)).save(path)

    def _repr_html_(self) -> str:
        return self.estimates._repr_html_()

    def __repr__(self) -> str:
        return f"<FittedModel {self._method}: reserve {self.reserve:,.0f} at {self._book.valuation_date}>"
