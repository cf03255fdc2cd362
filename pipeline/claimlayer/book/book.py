"""The Book: a checked claim history as it was known on the valuation date.

The pipeline works on `BookData`, whose fields are free to change. Users hold it inside a `Book` (api/books.py), whose
few names are public and must last.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.periods import Grid
from claimlayer.study.study import Study, without_sources


@dataclass(frozen=True)
class BookData:
    """Everything that was read for a study. Nothing in its segments is later than the valuation date.

    study: the settings by which it was read.
    grid: the origins and ages that cover every segment's own.
    inputs: each source's name and fingerprint, for the run's record.
    data_end: how far the source's records reach, which may be past the valuation date. Only a backtest uses it.
    set_aside: the rows that were left out for a fault, with their places and reasons.
    prior_years: a triangle's rows such as "2018 & prior", with their payments and case reserves.
    absurdities: signs that the data cannot mean what the study says. No reserve is worked out from such a Book.
    lacks_development: the same, but of a kind that does not matter to a study which gives the development itself.
    pools: what its pools show, remembered by the settings under which that was worked out.
    """

    study: Study
    grid: Grid
    segments: tuple[Segment, ...]
    control_totals: pl.DataFrame
    warnings: tuple[str, ...]
    inputs: tuple[dict[str, object], ...]
    data_end: date
    set_aside: pl.DataFrame = field(default_factory=pl.DataFrame)
    prior_years: pl.DataFrame = field(default_factory=pl.DataFrame)
    absurdities: tuple[str, ...] = ()
    lacks_development: tuple[str, ...] = ()
    pools: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The output tables that come from the reading."""
        tables = {"set_aside": self.set_aside, "prior_years": self.prior_years}
        return {name: table for name, table in tables.items() if not table.is_empty()}

    @property
    def valuation_date(self) -> date:
        return self.grid.valuation_date

    @property
    def origins(self) -> list[str]:
        return list(self.grid.origins)

    @property
    def ages(self) -> list[int]:
        return list(self.grid.ages)

    @property
    def segment_names(self) -> list[str]:
        return [segment.name for segment in self.segments]

    def outline(self, *, with_triangles: bool = False) -> BookData:
        """The Book without its claims and sources, for another process that is sent some of its segments.

        Segments that are pooled need each other's triangles.
        """
        no_cells, no_covariates = np.zeros((0, 0)), pl.DataFrame()
        segments = tuple(
            replace(one, blocks=None, covariates=no_covariates, exposure=None, counts=None)
            if with_triangles
            else Segment(one.name, one.grid, one.basis, no_cells, covariates=no_covariates)
            for one in self.segments
        )
        study = without_sources(self.study)
        return BookData(study, self.grid, segments, pl.DataFrame(), (), (), self.data_end)

    @property
    def n_claims(self) -> int:
        return sum(segment.n_claims for segment in self.segments)
