"""The Book as users hold it."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.errors import InputError, listing, nearest
from claimlayer.ingest.read import read_data
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.report.display import as_html, as_plain_text, readable
from claimlayer.report.number_formats import SHARES

_RATIO_DECIMALS = 3


class Book:
    """Claims or triangle cells, checked and cut at the valuation date. Make one with `read_book`.

    Read a Book once to fit several models on it, or to pass it to `run`.

    Examples
    --------
    >>> import claimlayer
    >>> claimlayer.read_book(claimlayer.simulate(claims=100, origins=3).study())  # doctest: +ELLIPSIS
    <Book at 1992-12-31: 100 claims, 1 segment(s), origins 1990 to 1992, ages 12 to 36>
    segment  origin...
    """

    def __init__(self, data: BookData, covariates: Sequence[str] = ()) -> None:
        self._data = data
        self._covariates = covariates  # those that were read besides the study's own

    @property
    def control_totals(self) -> pl.DataFrame:
        """Each measure's total in the source and its rows, split into the Book and each reason for leaving any out."""
        return readable(self._data.control_totals, 2)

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
        cells = self._cells(measure)
        decimals = None
        if measure in SHARES:
            decimals = _RATIO_DECIMALS
        elif measure and measure.endswith("_count"):
            decimals = 0
        return readable(self._by_segment_and_origin(cells, [str(age) for age in self.ages]), decimals)

    def link_ratios(self, measure: str | None = None) -> pl.DataFrame:
        """Give each cell of a triangle over the cell before it.

        Parameters
        ----------
        measure : str, optional
            As for `triangle`, such as "paid", "incurred" or "reported_count".

        Returns
        -------
        polars.DataFrame
            A row for each segment and origin, and a column for each link, such as "12-24". A ratio is null where either
            cell was not observed, or the first is zero.

        Raises
        ------
        InputError
            If there is no such measure, or the data cannot give it.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> claimlayer.read_book(paid, **keys, valuation_date=2023).link_ratios()
        segment  origin  12-24
        all      2022    1.500
        all      2023
        """
        cells = self._cells(measure)
        links = ratio(cells[:, :, 1:], cells[:, :, :-1], np.nan)
        names = [f"{start}-{end}" for start, end in pairwise(self.ages)]
        return readable(self._by_segment_and_origin(links, names), _RATIO_DECIMALS)

    def _cells(self, measure: str | None) -> Floats:
        """Segments x origins x ages of a measure, with NaN where it was not observed."""
        if measure is not None and measure not in Segment.MEASURES:
            raise InputError(f"There is no measure {measure!r}. {nearest(str(measure), Segment.MEASURES)}")
        grid, segments = self._data.grid, self._data.segments
        cells = np.full((len(segments), grid.n_origins, grid.n_ages), np.nan)
        for number, segment in enumerate(segments):
            values = segment.losses if measure is None else segment.measure(measure)
            if values is None:
                known = [name for name in Segment.MEASURES if segment.measure(name) is not None]
                raise InputError(f"The data cannot give {measure}. It has {listing(known, most=len(known))}.")
            cells[number, grid.origins_of(segment.grid), : segment.grid.n_ages] = values
        return cells

    def _by_segment_and_origin(self, cells: Floats, names: list[str]) -> pl.DataFrame:
        labels = {"segment": np.repeat(self.segments, len(self.origins)), "origin": self.origins * len(self.segments)}
        columns = {name: cells[:, :, place].ravel() for place, name in enumerate(names)}
        return pl.DataFrame(labels | columns).fill_nan(None)

    def _title(self) -> str:
        return (
            f"Book at {self.valuation_date}: {self.n_claims:,} claims, {len(self.segments)} segment(s), "
            f"origins {self.origins[0]} to {self.origins[-1]}, ages {self.ages[0]} to {self.ages[-1]}"
        )

    def _repr_html_(self) -> str:
        return as_html(self._title(), {"": self.triangle()}, self.warnings)

    def __repr__(self) -> str:
        return as_plain_text(self._title(), {"": self.triangle()}, self.warnings)


def data_of(book: Book) -> BookData:
    """What the pipeline works on, from the Book that a user holds."""
    if not isinstance(book, Book):
        raise InputError(f"This needs a Book, not a {type(book).__name__}. Make one with claimlayer.read_book.")
    return book._data


def check_source_is_unchanged(book: Book) -> None:
    """Raise unless the Book's sources still hold what was read from them.

    A Book keeps nothing of what was known at other dates, so a backtest has to go back to its sources.
    """
    preface = "A backtest reads the Book's data again, at other dates"
    try:
        again = read_data(book._data.study, book._covariates)
    except InputError as error:
        raise InputError(*(f"{preface}. {fault}" for fault in error.faults)) from None
    if again.inputs != book._data.inputs:
        raise InputError(f"{preface}, and that data has changed since the Book was read. Read the Book again.")
