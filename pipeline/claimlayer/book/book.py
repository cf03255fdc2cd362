"""The Book: a checked claim history as it was known on the valuation date.

Users hold a `Book`, whose few names are public and must last. The pipeline works on the `BookData` inside it, whose
fields are free to change.
"""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.errors import InputError, listing, nearest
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
    """

    study: Study
    grid: Grid
    segments: tuple[Segment, ...]
    control_totals: pl.DataFrame
    warnings: tuple[str, ...]
    inputs: tuple[dict[str, object], ...]
    data_end: date
    set_aside: pl.DataFrame = field(default_factory=pl.DataFrame)

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The output tables that come from the reading."""
        return {} if self.set_aside.is_empty() else {"set_aside": self.set_aside}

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

    def outline(self) -> BookData:
        """The Book without its claims and sources, for another process that is sent some of its segments."""
        segments = tuple(Segment(one.name, one.grid, one.basis, np.zeros((0, 0))) for one in self.segments)
        study = without_sources(self.study)
        return BookData(study, self.grid, segments, pl.DataFrame(), (), (), self.data_end)

    @property
    def n_claims(self) -> int:
        return sum(segment.n_claims for segment in self.segments)


class Book:
    """Claims or triangle cells, checked and cut at the valuation date. Make one with `read_book`.

    Read a Book once to fit several models on it, or to pass it to `run`.

    Examples
    --------
    >>> import claimlayer
    >>> claimlayer.read_book(claimlayer.simulate(claims=100, origins=4).study())
    <Book at 1993-12-31: 100 claims, 1 segment(s), origins 1990 to 1993, ages 12 to 48>
    """

    def __init__(self, data: BookData) -> None:
        self._data = data

    @property
    def control_totals(self) -> pl.DataFrame:
        """Each measure's total in the source and its rows, split into the Book and each reason for leaving any out."""
        return self._data.control_totals

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each rule that was applied in reading the data, and each doubt about it."""
        return self._data.warnings

    @property
    def valuation_date(self) -> date:
        """The date at which the data is cut."""
        return self._data.valuation_date

    @property
    def origins(self) -> list[str]:
        """The origin periods' names, such as "2019" or "2019Q3", from the oldest."""
        return self._data.origins

    @property
    def ages(self) -> list[int]:
        """The months from the start of an origin to each of its evaluation dates."""
        return self._data.ages

    @property
    def segments(self) -> list[str]:
        """The segments' names. A study without segments has one, named "all"."""
        return self._data.segment_names

    @property
    def n_claims(self) -> int:
        """The number of claims reported by the valuation date. A triangle has none."""
        return self._data.n_claims

    def triangle(self, measure: str | None = None) -> pl.DataFrame:
        """Give the losses to date, or another measure, as a triangle for each segment.

        Parameters
        ----------
        measure : str, optional
            "paid", "incurred" or "case_reserve"; "reported_count", "closed_count" or "open_count"; or one of the ratios
            "paid_to_incurred", "closure_rate", "average_case_reserve" (for each open claim), "average_paid" and
            "average_incurred" (for each reported claim). By default, the losses that the study's methods fit.

        Returns
        -------
        polars.DataFrame
            A row for each segment and origin, and a column for each age. A cell that was not observed is null.

        Raises
        ------
        InputError
            If there is no such measure, or the data cannot give it.

        Examples
        --------
        >>> import claimlayer
        >>> book = claimlayer.read_book(claimlayer.simulate(claims=100, origins=3).study())
        >>> book.triangle().columns
        ['segment', 'origin', '12', '24', '36']
        >>> book.triangle()["36"].is_null().to_list()
        [False, True, True]
        """
        if measure is not None and measure not in Segment.MEASURES:
            raise InputError(f"There is no measure {measure!r}. {nearest(measure, Segment.MEASURES)}")
        grid, parts = self._data.grid, []
        for segment in self._data.segments:
            cells = segment.losses if measure is None else segment.measure(measure)
            if cells is None:
                known = [name for name in Segment.MEASURES if segment.measure(name) is not None]
                raise InputError(f"The data cannot give {measure}. It has {listing(known, most=len(known))}.")
            losses = np.full((grid.n_origins, grid.n_ages), np.nan)
            losses[grid.origins_of(segment.grid), : segment.grid.n_ages] = cells
            by_age = pl.DataFrame(losses, schema=[str(age) for age in self.ages], orient="row").fill_nan(None)
            parts.append(pl.DataFrame({"segment": segment.name, "origin": self.origins}).hstack(by_age))
        return pl.concat(parts)

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.triangle()._repr_html_()}"

    def __repr__(self) -> str:
        return (
            f"<Book at {self.valuation_date}: {self.n_claims:,} claims, {len(self.segments)} segment(s), "
            f"origins {self.origins[0]} to {self.origins[-1]}, ages {self.ages[0]} to {self.ages[-1]}>"
        )


def data_of(book: Book) -> BookData:
    """What the pipeline works on, from the Book that a user holds."""
    if not isinstance(book, Book):
        raise InputError(f"This needs a Book, not a {type(book).__name__}. Make one with claimlayer.read_book(study).")
    return book._data
