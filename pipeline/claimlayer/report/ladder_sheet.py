"""The chain ladder in live formulas, so that a reviewer can trace it, or change a cell and see."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

from claimlayer.analysis.outcome import Outcome
from claimlayer.arrays import Floats

_MOST_CELLS = 150_000
_RESULTS = ("Latest", "To ultimate", "Earned share", "Ultimate", "Paid to date", "Reserve")


def plain_text(text: str) -> str:
    """XlsxWriter takes a string that is wrapped in <r> tags for markup, and Excel holds 32,767 characters."""
    return (f"{text} " if text.startswith("<r>") else text)[:32_767]


def write_ladder(sheet: Any, style: Any, outcome: Outcome) -> None:
    """A block for each segment. Each formula also holds our own figure, for programs that do not calculate."""
    tables, book = outcome.tables, outcome.record["book"]
    cells, factors, paid = (
        own.partition_by("segment", as_dict=True)
        for own in (
            tables["completed"],
            tables["factors"],
            tables["estimates"].unique(["segment", "origin"], maintain_order=True),
        )
    )
    shown = list(factors)[: max(1, _MOST_CELLS // (len(book["origins"]) * len(book["ages"])))]
    sheet.write_string(
        0,
        0,
        "Blue figures are inputs; black ones are formulas. A link uses the ratios whose weight is not 0.",
        style(italic=True),
    )
    sheet.set_column(0, 0, 16)
    sheet.set_column(1, len(book["ages"]) + len(_RESULTS) + 1, 14)
    sheet.freeze_panes(1, 1)
    top = 2
    for key in shown:
        origins = cells[key]["origin"].unique(maintain_order=True).to_list()
        block = _Block(sheet, style, top, origins, factors[key]["age"].to_list())
        paid_to_date = paid[key].filter(pl.col("origin").is_in(origins))["latest"].to_numpy()
        top = block.write(key[0], cells[key], factors[key], paid_to_date, _earned_share(outcome, key[0]))
    if len(shown) < len(factors):
        sheet.write_string(
            top, 0, f"{len(factors) - len(shown):,} more segments are not shown; their links are under Factors."
        )


def _earned_share(outcome: Outcome, segment: str) -> float:
    """The share of a segment's last origin. A folder with no table `part_origin` has one share for all of them."""
    if "part_origin" not in outcome.tables:
        return float(outcome.record["book"]["earned_share"])
    shares = outcome.tables["part_origin"].filter(segment=segment)["earned_share"]
    return float(shares[-1]) if len(shares) else 1.0


class _Block:
    def __init__(self, sheet: Any, style: Any, top: int, origins: list[str], ages: list[int]) -> None:
        self.sheet, self.style, self.origins, self.ages = sheet, style, origins, ages
        self.first = top + 2
        self.link_row = self.first + len(origins) + 1
        self.first_weight = self.link_row + 4

    def write(self, name: str, cells: pl.DataFrame, factors: pl.DataFrame, paid: Floats, earned: float) -> int:
        """Returns the row on which the next block starts."""
        shape = len(self.origins), len(self.ages)
        losses = np.where(cells["is_projected"], np.nan, cells["losses"].to_numpy()).reshape(shape)
        self.form = "#,##0" if np.nanmax(np.abs(losses), initial=0) >= 1000 else "#,##0.00"
        self.sheet.write_string(self.first - 2, 0, plain_text(f"Segment {name}: losses to date"), self.style(bold=True))
        self._grid(self.first, "Origin", losses, self.form)
        weights = cells["weight"].to_numpy().reshape(shape)
        self._grid(
            self.first_weight,
            "Weights",
            np.where(np.isnan(losses) | (np.arange(shape[1]) == 0), np.nan, weights),
            "General",
        )
        self._links(factors)
        self._results(losses, factors["link"].to_numpy()[::-1].cumprod()[::-1], paid, earned)
        return self.first_weight + len(self.origins) + 2

    def _input(self, row: int, column: int, value: float, form: str) -> None:
        self.sheet.write_number(row, column, value, self.style(num_format=form, font_color="#0000FF"))

    def _formula(self, row: int, column: int, formula: str, value: float, form: str, *, bold: bool = False) -> None:
        self.sheet.write_formula(row, column, f"={formula}", self.style(num_format=form, bold=bold), value)

    def _grid(self, first: int, corner: str, values: Floats, form: str) -> None:
        header = self.style(bold=True, bg_color="#EEF1F4", bottom=1)
        self.sheet.write_string(first - 1, 0, corner, header)
        self.sheet.write_row(first - 1, 1, self.ages, header)
        for row, label in enumerate(self.origins, start=first):
            self.sheet.write_string(row, 0, label)
        for origin, age in np.argwhere(~np.isnan(values)).tolist():
            self._input(first + origin, 1 + age, values[origin, age], form)

    def _links(self, factors: pl.DataFrame) -> None:
        def down(first: int, column: int) -> str:
            return str(xl_range(first, column, first + len(self.origins) - 1, column))

        row, last = self.link_row, len(self.ages)
        self.sheet.write_column(row, 0, ["Link (last: tail)", "To ultimate"], self.style(bold=True))
        for column, (link, is_given) in enumerate(factors.select("link", "is_given").rows(), start=1):
            before, after = (
                f"SUMPRODUCT({down(self.first_weight, column + 1)},{down(self.first, own)})"
                for own in (column, column + 1)
            )
            if is_given:
                self._input(row, column, link, "0.0000")
            else:
                self._formula(row, column, f"IF({before}=0,1,{after}/{before})", link, "0.0000")
            self._formula(
                row + 1,
                column,
                f"PRODUCT({xl_range(row, column, row, last)})",
                factors["link"][column - 1 :].product(),
                "0.0000",
            )

    def _results(self, losses: Floats, to_ultimate: Floats, paid: Floats, earned: float) -> None:
        left, sums = len(self.ages) + 2, np.zeros(3)
        self.sheet.write_row(
            self.first - 1, left, _RESULTS, self.style(bold=True, bg_color="#EEF1F4", bottom=1, align="right")
        )
        for origin, own in enumerate(losses):
            row, age = self.first + origin, int(np.flatnonzero(~np.isnan(own)).max(initial=0))
            latest, share = float(np.nan_to_num(own[age])), earned if origin == len(losses) - 1 else 1.0
            at = [xl_rowcol_to_cell(row, left + place) for place in range(len(_RESULTS))]
            ultimate = latest * to_ultimate[age] * share
            self._formula(row, left, xl_rowcol_to_cell(row, 1 + age), latest, self.form)
            self._formula(row, left + 1, xl_rowcol_to_cell(self.link_row + 1, 1 + age), to_ultimate[age], "0.0000")
            self._input(row, left + 2, share, "0.0%")
            self._formula(row, left + 3, "*".join(at[:3]), ultimate, self.form)
            self._input(row, left + 4, paid[origin], self.form)
            self._formula(row, left + 5, f"{at[3]}-{at[4]}", ultimate - paid[origin], self.form)
            sums += ultimate, paid[origin], ultimate - paid[origin]
        row = self.first + len(losses)
        self.sheet.write_string(row, 0, "Total", self.style(bold=True))
        for column, total in enumerate(sums, start=left + 3):
            self._formula(
                row, column, f"SUM({xl_range(self.first, column, row - 1, column)})", total, self.form, bold=True
            )
