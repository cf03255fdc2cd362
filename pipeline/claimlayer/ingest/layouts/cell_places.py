"""Sums the rows of a table of cells into every segment's triangle at once.

The segments' triangles differ in size, so they are laid end to end in one flat array. Each row is added at its place
there, and a segment's triangle is then a slice.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from claimlayer.ingest.layouts.attributes import Attributes
from claimlayer.numerics.arrays import Floats, Ints, Mask
from claimlayer.periods import Grid


@dataclass(frozen=True)
class CellPlaces:
    """Where each segment's cells lie. The arrays are by the segment's number.

    grids: by number, for the segments that have cells. Each runs from its first origin to its last with a cell or with
        exposure. Segments of one shape share a Grid, so that its dates and masks are worked out once.
    first_origin: among the Book's.
    n_origins_given: up to the last that has a row.
    start: of its triangle in the flat array; and last, that array's length.
    """

    grids: dict[int, Grid]
    first_origin: Ints
    n_origins_given: Ints
    n_ages: Ints
    start: Ints

    @classmethod
    def of(cls, book_grid: Grid, cells: pl.DataFrame, attributes: Attributes) -> CellPlaces:
        """`cells` has the columns segment, origin and age, each counted from 0 on the Book's grid."""
        origin = pl.col("origin")
        extents = cells.group_by("segment").agg(first=origin.min(), last=origin.max(), n_ages=pl.col("age").max() + 1)
        first_origin, n_origins_given, ages, sizes = np.zeros((4, len(attributes.names)), int)
        grids: dict[int, Grid] = {}
        by_shape: dict[tuple[int, int, int], Grid] = {}
        for number, first, last, n_ages in extents.sort("segment").rows():
            first_origin[number], n_origins_given[number], ages[number] = first, last - first + 1, n_ages
            if policies := attributes.policies_of(number):
                written = policies.rows.filter(pl.col("policies") > 0)["origin"].to_numpy() - book_grid.first_origin
                last = int(written.max(initial=last))
            shape = first, last - first + 1, n_ages
            if shape not in by_shape:
                start = book_grid.first_origin + first
                by_shape[shape] = replace(book_grid, first_origin=start, n_origins=shape[1], n_ages=n_ages)
            grids[number], sizes[number] = by_shape[shape], shape[1] * n_ages
        return cls(grids, first_origin, n_origins_given, ages, np.append(0, sizes.cumsum()))

    def _summed(self, rows: pl.DataFrame, values: Floats | None, age: Ints | int) -> Floats:
        """Add up some values, or else count the rows, at their places."""
        segment = rows["segment"].to_numpy()
        origin = rows["origin"].to_numpy() - self.first_origin[segment]
        return np.bincount(self.start[segment] + origin * self.n_ages[segment] + age, values, self.start[-1])

    def _by_segment(self, flat: Floats) -> Iterator[tuple[int, Floats]]:
        for number, grid in self.grids.items():
            yield number, flat[self.start[number] : self.start[number + 1]].reshape(-1, grid.n_ages)

    def is_given(self, rows: pl.DataFrame) -> dict[int, Mask]:
        """By segment, the cells that have a row. Those of an origin that is there only for its exposure need none."""
        found = dict(self._by_segment(self._summed(rows, None, rows["age"].to_numpy()) > 0))
        for number, has_row in found.items():
            has_row[self.n_origins_given[number] :] = True
        return found

    def triangles(self, rows: pl.DataFrame, measure: str, *, is_to_date: bool) -> dict[int, Floats]:
        """By segment, a measure to date by origin and age. A cell with no row is NaN, unless it is an increment."""
        sums = self._by_segment(self._summed(rows, rows[measure].to_numpy(), rows["age"].to_numpy()))
        if not is_to_date:
            return {
                number: np.where(self.grids[number].observed, cells.cumsum(axis=1), np.nan) for number, cells in sums
            }
        is_given = self.is_given(rows)
        return {
            number: np.where(is_given[number] & self.grids[number].observed, cells, np.nan) for number, cells in sums
        }

    def premiums(self, cells: pl.DataFrame) -> dict[int, Floats]:
        """By segment, each origin's premium as last stated; NaN if it, or that of a shorter origin in it, never is."""
        if "x_premium" not in cells.columns:
            return {}
        keys = "segment", "origin", "accident_date"
        stated = cells.group_by(keys).agg(pl.col("x_premium").drop_nulls().last()).sort(keys)
        sums = self._summed(stated, stated["x_premium"].cast(pl.Float64).fill_null(np.nan).to_numpy(), 0)
        sums[self._summed(stated, None, 0) == 0] = np.nan
        return {number: at_first_age[:, 0].copy() for number, at_first_age in self._by_segment(sums)}
