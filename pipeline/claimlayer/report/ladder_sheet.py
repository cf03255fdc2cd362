"""The chain ladder in live formulas, so that a reviewer can trace it, or change a cell and see."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

from claimlayer.analysis.outcome import Outcome
from claimlayer.arrays import Floats

HEADER_STYLE = {"bold": True, "bg_color": "#EEF1F4", "bottom": 1}

_MOST_CELLS = 150_000  # of all the triangles together; more would make the workbook slow to open
_LONGEST_TEXT = 32_767  # the characters that an Excel cell holds
_INPUT_COLOUR = "#0000FF"  # blue marks an input, by the convention of financial spreadsheets
_FACTOR_FORMAT = "0.0000"
_WHOLE_AMOUNTS_FROM = 1000  # a triangle with smaller amounts is shown to two decimals
_RESULTS = ("Latest", "To ultimate", "Earned share", "Ultimate", "Paid to date", "Reserve")


def plain_text(text: str) -> str:
    """Make text safe for a cell: short enough for Excel, and not taken for markup.

    XlsxWriter takes a string that starts and ends with <r> tags for markup. A space at the end prevents that.
    """
    if text.startswith("<r>"):
        text += " "
    return text[:_LONGEST_TEXT]


def write_ladder(sheet: Any, style: Any, outcome: Outcome) -> None:
    """Fill a sheet with each segment's chain ladder, one below another. `style` makes a cell format."""
    tables, book = outcome.tables, outcome.record["book"]
    cells = tables["completed"].partition_by("segment", as_dict=True)
    factors = tables["factors"].partition_by("segment", as_dict=True)
    one_row_per_origin = tables["estimates"].unique(["segment", "origin"], maintain_order=True)
    estimates = one_row_per_origin.partition_by("segment", as_dict=True)
    most_segments = max(1, _MOST_CELLS // (len(book["origins"]) * len(book["ages"])))
    shown = list(factors)[:most_segments]

    legend = "Blue figures are inputs; black ones are formulas. A link uses the ratios whose weight is not 0."
    sheet.write_string(0, 0, legend, style(italic=True))
    sheet.set_column(0, 0, width=16)
    sheet.set_column(1, len(book["ages"]) + len(_RESULTS) + 1, width=14)
    sheet.freeze_panes(1, 1)
    top = 2
    for key in shown:
        (segment,) = key
        ladder = _SegmentLadder(sheet, style, top, cells[key], factors[key])
        paid_to_date = estimates[key].filter(pl.col("origin").is_in(ladder.origins))["latest"].to_numpy()
        ladder.write(segment, paid_to_date, _earned_share(outcome, segment))
        top = ladder.next_top
    if len(shown) < len(factors):
        sheet.write_string(
            top, 0, f"{len(factors) - len(shown):,} more segments are not shown; their links are under Factors."
        )


def _earned_share(outcome: Outcome, segment: str) -> float:
    """Give the share of a whole origin's ultimate that a segment's last origin holds.

    A folder with no table `part_origin` records one share for all the segments.
    """
    if "part_origin" not in outcome.tables:
        return float(outcome.record["book"]["earned_share"])
    shares = outcome.tables["part_origin"].filter(segment=segment)["earned_share"]
    return float(shares[-1]) if len(shares) else 1.0


class _SegmentLadder:
    """One segment's chain ladder on the sheet. Rows and columns are counted from 0, and column 0 holds the labels.

    top                 the title
                        the ages                    the headings of the results
    first_loss_row      losses, a row an origin     the results, a row an origin
                                                    their totals
    link_row            the links, and last the tail
                        the factors to ultimate

                        the ages
    first_weight_row    weights, a row an origin: each is that of the ratio into its age
    """

    def __init__(self, sheet: Any, style: Any, top: int, cells: pl.DataFrame, factors: pl.DataFrame) -> None:
        self.sheet = sheet
        self.style = style
        self.factors = factors
        self.origins = cells["origin"].unique(maintain_order=True).to_list()
        self.ages = factors["age"].to_list()

        shape = len(self.origins), len(self.ages)
        self.losses = np.where(cells["is_projected"], np.nan, cells["losses"].to_numpy()).reshape(shape)
        has_no_ratio = np.isnan(self.losses) | (np.arange(len(self.ages)) == 0)
        self.weights = np.where(has_no_ratio, np.nan, cells["weight"].to_numpy().reshape(shape))
        largest = np.nanmax(np.abs(self.losses), initial=0)
        self.amount_format = "#,##0" if largest >= _WHOLE_AMOUNTS_FROM else "#,##0.00"

        self.top = top
        self.first_loss_row = top + 2
        self.link_row = self.first_loss_row + len(self.origins) + 1
        self.first_weight_row = self.link_row + 4
        self.next_top = self.first_weight_row + len(self.origins) + 2

    def write(self, segment: str, paid: Floats, earned_share: float) -> None:
        """Write the whole block. `paid` is by origin, and `earned_share` is that of the last origin."""
        self.sheet.write_string(self.top, 0, plain_text(f"Segment {segment}: losses to date"), self.style(bold=True))
        self._write_triangle(self.first_loss_row, "Origin", self.losses, self.amount_format)
        self._write_triangle(self.first_weight_row, "Weights", self.weights, "General")
        self._write_links()
        self._write_results(paid, earned_share)

    def _input(self, row: int, column: int, value: float, number_format: str) -> None:
        self.sheet.write_number(row, column, value, self.style(num_format=number_format, font_color=_INPUT_COLOUR))

    def _formula(
        self, row: int, column: int, formula: str, value: float, number_format: str, *, bold: bool = False
    ) -> None:
        """Write a formula together with its value, which programs that do not calculate will show."""
        self.sheet.write_formula(row, column, f"={formula}", self.style(num_format=number_format, bold=bold), value)

    def _all_origins(self, first_row: int, column: int) -> str:
        """Give the address of one column over all the origins, such as B5:B14."""
        return str(xl_range(first_row, column, first_row + len(self.origins) - 1, column))

    def _write_triangle(self, first_row: int, corner: str, values: Floats, number_format: str) -> None:
        """Write origins x ages as inputs, under a row of the ages. NaN leaves a cell empty."""
        header = self.style(**HEADER_STYLE)
        self.sheet.write_string(first_row - 1, 0, corner, header)
        self.sheet.write_row(first_row - 1, 1, self.ages, header)
        for row, label in enumerate(self.origins, start=first_row):
            self.sheet.write_string(row, 0, label)
        for origin, age in np.argwhere(~np.isnan(values)).tolist():
            self._input(first_row + origin, 1 + age, values[origin, age], number_format)

    def _write_links(self) -> None:
        """Write each link as weighted losses after over weighted losses before, or as an input if it was given."""
        row = self.link_row
        last_column = len(self.ages)
        self.sheet.write_column(row, 0, ["Link (last: tail)", "To ultimate"], self.style(bold=True))
        for column, (link, is_given) in enumerate(self.factors.select("link", "is_given").rows(), start=1):
            if is_given:
                self._input(row, column, link, _FACTOR_FORMAT)
            else:
                weights = self._all_origins(self.first_weight_row, column + 1)
                before = f"SUMPRODUCT({weights},{self._all_origins(self.first_loss_row, column)})"
                after = f"SUMPRODUCT({weights},{self._all_origins(self.first_loss_row, column + 1)})"
                self._formula(row, column, f"IF({before}=0,1,{after}/{before})", link, _FACTOR_FORMAT)
            later_links = xl_range(row, column, row, last_column)
            to_ultimate = self.factors["link"][column - 1 :].product()
            self._formula(row + 1, column, f"PRODUCT({later_links})", to_ultimate, _FACTOR_FORMAT)

    def _write_results(self, paid: Floats, earned_share: float) -> None:
        """Write each origin's ultimate, latest x to ultimate x earned share, and its reserve, ultimate less paid."""
        columns = range(len(self.ages) + 2, len(self.ages) + 2 + len(_RESULTS))
        latest_column, factor_column, share_column, ultimate_column, paid_column, reserve_column = columns
        self.sheet.write_row(self.first_loss_row - 1, columns[0], _RESULTS, self.style(**HEADER_STYLE, align="right"))
        to_ultimate = self.factors["link"].to_numpy()[::-1].cumprod()[::-1]
        totals = np.zeros(3)
        for origin, losses in enumerate(self.losses):
            row = self.first_loss_row + origin
            age = int(np.flatnonzero(~np.isnan(losses)).max(initial=0))
            latest = float(np.nan_to_num(losses[age]))
            share = earned_share if origin == len(self.origins) - 1 else 1.0
            ultimate = latest * to_ultimate[age] * share
            reserve = ultimate - paid[origin]
            product = "*".join(
                xl_rowcol_to_cell(row, column) for column in (latest_column, factor_column, share_column)
            )
            difference = f"{xl_rowcol_to_cell(row, ultimate_column)}-{xl_rowcol_to_cell(row, paid_column)}"
            self._formula(row, latest_column, xl_rowcol_to_cell(row, 1 + age), latest, self.amount_format)
            self._formula(
                row, factor_column, xl_rowcol_to_cell(self.link_row + 1, 1 + age), to_ultimate[age], _FACTOR_FORMAT
            )
            self._input(row, share_column, share, "0.0%")
            self._formula(row, ultimate_column, product, ultimate, self.amount_format)
            self._input(row, paid_column, paid[origin], self.amount_format)
            self._formula(row, reserve_column, difference, reserve, self.amount_format)
            totals += ultimate, paid[origin], reserve
        total_row = self.first_loss_row + len(self.origins)
        self.sheet.write_string(total_row, 0, "Total", self.style(bold=True))
        for column, total in zip((ultimate_column, paid_column, reserve_column), totals, strict=True):
            formula = f"SUM({self._all_origins(self.first_loss_row, column)})"
            self._formula(total_row, column, formula, total, self.amount_format, bold=True)
