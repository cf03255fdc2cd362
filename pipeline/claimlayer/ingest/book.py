"""The Book: a checked claim history as it was known on the valuation date."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.ingest.shelf import Shelf
from claimlayer.periods import Grid
from claimlayer.study.study import Study

ALL = "all"
MISSING = "(missing)"


@dataclass(frozen=True)
class ClaimBlock:
    """Some claims of one origin. The amounts are to date, shaped claims x ages reached."""

    origin: int
    start: int  # the first claim's place in its segment
    claim_id: pl.Series
    report_age: Ints
    paid: Floats
    incurred: Floats | None = None
    is_open: Mask | None = None

    def __len__(self) -> int:
        return len(self.report_age)

    @property
    def claims(self) -> slice:
        return slice(self.start, self.start + len(self))

    @property
    def size(self) -> int:
        arrays = (self.report_age, self.paid, self.incurred, self.is_open)
        return int(self.claim_id.estimated_size()) + sum(array.nbytes for array in arrays if array is not None)

    def losses(self, basis: str) -> Floats:
        return self.incurred if basis == "incurred" and self.incurred is not None else self.paid


@dataclass(frozen=True)
class Exposure:
    """Policies by origin and by those covariates that the policy table has."""

    origin: Ints
    policies: Floats
    covariates: pl.DataFrame


@dataclass(frozen=True)
class Segment:
    """What is fitted as one. `paid` and `incurred` are origins x ages, to date, and NaN where unobserved."""

    name: str
    grid: Grid
    basis: str
    paid: Floats
    incurred: Floats | None = None
    premium: Floats | None = None
    earned: float = 1.0  # the share of the last origin's losses that arises by the valuation date
    blocks: Shelf[ClaimBlock] | None = None
    covariates: pl.DataFrame = field(default_factory=pl.DataFrame)
    exposure: Exposure | None = None
    block_sizes: tuple[int, ...] = ()
    block_origins: tuple[int, ...] = ()

    @property
    def origin_of_claims(self) -> Ints:
        return np.repeat(np.array(self.block_origins, np.int16), self.block_sizes)

    @property
    def n_claims(self) -> int:
        return sum(self.block_sizes)

    @property
    def losses(self) -> Floats:
        """On the study's basis. A short last diagonal is annualised; a new origin lacks both accidents and time."""
        losses = self.incurred if self.basis == "incurred" and self.incurred is not None else self.paid
        if not self.grid.short_months:
            return losses
        share = 1 - self.grid.short_months / self.grid.calendar.development_months
        before = np.pad(losses[:, :-1], ((0, 0), (1, 0)))
        scale = share ** np.where(np.arange(self.grid.n_ages) == 0, 2, 1)
        return np.where(self.grid.periods_ahead == 0, before + (losses - before) / scale, losses)

    @property
    def paid_to_date(self) -> Floats:
        return latest_of(self.paid)


def latest_age_of(cumulative: Floats) -> Ints:
    """Each origin's last observed age, or -1 where it has none."""
    return np.where(np.isnan(cumulative), -1, np.arange(cumulative.shape[1])).max(axis=1)  # type: ignore[no-any-return]


def latest_of(cumulative: Floats) -> Floats:
    return np.nan_to_num(cumulative[np.arange(len(cumulative)), latest_age_of(cumulative)])


@dataclass(frozen=True, repr=False)
class Book:
    """Claims or triangle cells, checked and cut at the valuation date. Make one with `read_book`."""

    control_totals: pl.DataFrame
    warnings: tuple[str, ...]
    _grid: Grid
    _segments: tuple[Segment, ...]
    _inputs: tuple[dict[str, object], ...]
    _data_end: date
    _study: Study

    @property
    def valuation_date(self) -> date:
        return self._grid.valuation_date

    @property
    def origins(self) -> list[str]:
        return list(self._grid.origins)

    @property
    def ages(self) -> list[int]:
        return list(self._grid.ages)

    @property
    def segments(self) -> list[str]:
        return [segment.name for segment in self._segments]

    @property
    def n_claims(self) -> int:
        return sum(segment.n_claims for segment in self._segments)

    def triangle(self) -> pl.DataFrame:
        """Losses to date on the study's basis: a row for each segment and origin, a column for each age."""
        return pl.concat(
            pl.DataFrame({"segment": segment.name, "origin": self.origins}).hstack(
                pl.DataFrame(segment.losses, schema=[str(age) for age in self.ages], orient="row").fill_nan(None)
            )
            for segment in self._segments
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.triangle()._repr_html_()}"

    def __repr__(self) -> str:
        return (
            f"<Book at {self.valuation_date}: {self.n_claims:,} claims, {len(self._segments)} segment(s), "
            f"origins {self.origins[0]} to {self.origins[-1]}, ages {self.ages[0]} to {self.ages[-1]}>"
        )
