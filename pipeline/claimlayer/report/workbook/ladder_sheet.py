"""The chain ladder in live formulas, from the triangle to the ultimates, with a row in which to select the links.

A segment's block has these rows. Column A holds the labels, by which `read_back` finds them again.

    the title
    Origin          the ages                   the headings of the results
    the losses      a row for each origin      the results, and their totals
    Link ratios     the links' names
    the ratios      a row for each origin
    the averages, and then Selected link, As run, Source, Reason and To ultimate
    Weights         the links' names
    the weights     a row for each origin
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl
from xlsxwriter.utility import xl_range

from claimlayer.book.links import average_weights, link_sums
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.report.views import Tables
from claimlayer.report.workbook.cells import FACTOR, HEADER_STYLE, SHARE, Sheet, address, amount_format, span

LOSSES, RATIOS, WEIGHTS = "Origin", "Link ratios", "Weights"
SELECTED_LINK, AS_RUN, REASON = "Selected link", "As run", "Reason"
REASON_BY_LINK = "and give its reason below it"  # in release 1.1.0, one cell held the reason for them all
TITLE = "Segment {segment}: {basis} losses to date"

_MOST_CELLS = 50_000  # of all the triangles together; more would make the workbook slow to open
_AVERAGES = ("volume", "simple", "regression")
_WINDOWS = {"Volume, all": None, "Volume, latest 5": 5, "Volume, latest 3": 3}
_RESULTS = ["Latest", "To ultimate", "Earned share", "Ultimate", "Paid to date", "Reserve"]
_LEGEND = (
    f"Type over a shaded link or the tail to select it, {REASON_BY_LINK}. To leave a ratio out, set its weight to 0."
)


@dataclass(frozen=True)
class LadderCells:
    """Where another sheet finds a segment's results. `rows` has one for each of `origins`."""

    sheet: Sheet
    origins: list[str]
    rows: range
    latest_column: int

    def of(self, origin: str) -> dict[str, str]:
        row = self.rows[self.origins.index(origin)]
        places = enumerate(("latest", "factor", "share"), start=self.latest_column)
        return {name: self.sheet.outside(address(row, column)) for column, name in places}

    @property
    def all_latest(self) -> str:
        return self.sheet.outside(span(self.rows, self.latest_column))

    @property
    def all_factors(self) -> str:
        return self.sheet.outside(span(self.rows, self.latest_column + 1))


def write_ladders(sheet: Sheet, tables: Tables, basis: str, n_cells: int) -> dict[str, LadderCells]:
    """Fill a sheet with each segment's chain ladder on one basis. `n_cells` is the size of the Book's triangle."""
    cells = tables["link_ratios"].filter(measure=basis).partition_by("segment", as_dict=True)
    averages = tables["link_averages"].filter(measure=basis).partition_by("segment", as_dict=True)
    of_first_method = tables["estimates"].unique(["segment", "origin"], maintain_order=True)
    estimates = of_first_method.partition_by("segment", as_dict=True)
    most_segments = max(1, _MOST_CELLS // n_cells)
    shown = [key for key in averages if key in estimates and key in cells][:most_segments]

    sheet.text(0, 0, _LEGEND, italic=True)
    sheet.raw.set_column(0, 0, width=24)
    sheet.raw.set_column(1, max((len(table) for table in averages.values()), default=0) + len(_RESULTS) + 1, width=13)
    sheet.raw.freeze_panes(1, 1)
    top, found, tops = 2, {}, []
    for key in shown:
        block = _Block(sheet, top, cells[key], averages[key])
        sheet.text(top, 0, TITLE.format(segment=key[0], basis=basis), bold=True)
        found[str(key[0])] = block.write(dict(estimates[key].select("origin", "latest").rows()))
        tops.append(top)
        top = block.weight_rows.stop + 2
    sheet.raw.set_h_pagebreaks(tops[1:])
    if len(shown) < len(averages):
        sheet.text(top, 0, f"{len(averages) - len(shown):,} more segments are not shown; see Link averages.")
    return found


class _Block:
    """One segment's rows, as the module's docstring lays them out. `losses` and `weights` are origins x ages."""

    def __init__(self, sheet: Sheet, top: int, cells: pl.DataFrame, averages: pl.DataFrame) -> None:
        self.sheet = sheet
        self.averages = averages
        self.origins: list[str] = cells["origin"].unique(maintain_order=True).to_list()
        self.ages: list[int] = averages["age"].to_list()
        self.losses, self.weights = np.full((2, len(self.origins), len(self.ages)), np.nan)
        origin = [self.origins.index(label) for label in cells["origin"].to_list()]
        place = origin, np.searchsorted(self.ages, cells["age"].to_numpy())
        self.losses[place], self.weights[place] = cells["losses"].to_numpy(), cells["weight"].to_numpy()
        self.amounts = amount_format(np.nanmax(np.abs(self.losses), initial=0))

        def rows_from(first: int) -> range:
            return range(first, first + len(self.origins))

        self.loss_rows = rows_from(top + 2)
        self.ratio_rows = rows_from(self.loss_rows.stop + 3)
        self.selected_row = self.ratio_rows.stop + len(_WINDOWS) + 2
        self.to_ultimate_row = self.selected_row + 4
        self.weight_rows = rows_from(self.to_ultimate_row + 3)

    def write(self, paid: dict[str, float]) -> LadderCells:
        sheet, names = self.sheet, self.averages["ages"].to_list()
        sheet.headings(self.loss_rows.start - 1, [LOSSES])
        sheet.raw.write_row(self.loss_rows.start - 1, 1, self.ages, sheet.style(**HEADER_STYLE))
        sheet.headings(self.ratio_rows.start - 1, [RATIOS, *names])
        sheet.headings(self.weight_rows.start - 1, [WEIGHTS, *names[:-1]])
        for rows in (self.loss_rows, self.ratio_rows, self.weight_rows):
            for row, label in zip(rows, self.origins, strict=True):
                sheet.text(row, 0, label)
        for origin, age in np.argwhere(~np.isnan(self.losses)).tolist():
            sheet.input(self.loss_rows[origin], 1 + age, self.losses[origin, age], self.amounts)
        ratios = ratio(self.losses[:, 1:], self.losses[:, :-1], np.nan).tolist()
        for origin, age in np.argwhere(~np.isnan(self.weights)).tolist():
            before, after = (address(self.loss_rows[origin], 1 + at) for at in (age, age + 1))
            value, is_left_out = ratios[origin][age], self.weights[origin, age] == 0
            formula = f'IF({before}=0,"",{after}/{before})'
            sheet.formula(self.ratio_rows[origin], 1 + age, formula, value, FACTOR, font_strikeout=bool(is_left_out))
            sheet.choice(self.weight_rows[origin], 1 + age, float(self.weights[origin, age]), "General")
        self._write_averages()
        self._write_selection()
        return self._write_results(paid)

    def _write_averages(self) -> None:
        """Write a row for the simple average, one for each window, and one for the average by the sheet's weights."""
        sheet, first = self.sheet, self.ratio_rows.stop
        for row, label in enumerate(["Simple, all", *_WINDOWS, "By the weights below"], start=first):
            sheet.text(row, 0, label, italic=True, top=int(row == first))
        losses, weights = np.nan_to_num(self.losses), self.weights[:, :-1]
        has_ratio = ~np.isnan(weights)

        simple = average_weights(losses, has_ratio, "simple")
        for age, link in enumerate(link_sums(losses, simple).links.tolist()):
            formula = f'IFERROR(AVERAGE({span(self.ratio_rows, 1 + age)}),"")'
            sheet.formula(first, 1 + age, formula, link if simple[:, age].any() else None, FACTOR, top=1)

        place_from_latest = has_ratio[::-1].cumsum(axis=0)[::-1]
        for row, window in enumerate(_WINDOWS.values(), start=first + 1):
            self._write_window(row, losses, has_ratio & (place_from_latest <= (window or len(losses))))

        for age, link in enumerate(link_sums(losses, np.nan_to_num(weights)).links.tolist()):
            formula = _link_formula(span(self.weight_rows, 1 + age), self.loss_rows, 1 + age)
            sheet.formula(self.selected_row - 1, 1 + age, formula, link, FACTOR)

    def _write_window(self, row: int, losses: Floats, is_used: Mask) -> None:
        """Write the averages by volume of some ratios, each a formula over the origins from its first to its last."""
        for age, link in enumerate(link_sums(losses, is_used).links.tolist()):
            used = np.flatnonzero(is_used[:, age])
            if len(used):
                origins, column = slice(used[0], used[-1] + 1), 1 + age
                has_ratio = f"--ISNUMBER({span(self.weight_rows[origins], column)})"
                self.sheet.formula(row, column, _link_formula(has_ratio, self.loss_rows[origins], column), link, FACTOR)

    def _write_selection(self) -> None:
        sheet, row = self.sheet, self.selected_row
        for at, label in enumerate([SELECTED_LINK, AS_RUN, "Source", REASON, "To ultimate"], start=row):
            sheet.text(at, 0, label, bold=at in (row, self.to_ultimate_row))
        chosen = self.averages.select("selected", "source", "to_ultimate").rows()
        for column, (link, source, to_ultimate) in enumerate(chosen, start=1):
            sheet.choice(row, column, link, FACTOR, address(row - 1, column) if source in _AVERAGES else "")
            sheet.number(row + 1, column, link, FACTOR)
            sheet.text(row + 2, column, source.replace("_", " "), align="right")
            sheet.choice(row + 3, column, None, "@")
            later = xl_range(row, column, row, len(self.ages))
            sheet.formula(self.to_ultimate_row, column, f"PRODUCT({later})", to_ultimate, FACTOR, bold=True)

    def _write_results(self, paid: dict[str, float]) -> LadderCells:
        """Write each origin's ultimate, latest x to ultimate x earned share, and its reserve, ultimate less paid."""
        sheet, first = self.sheet, len(self.ages) + 2
        latest_at, factor_at, share_at, ultimate_at, paid_at, reserve_at = range(first, first + len(_RESULTS))
        sheet.headings(self.loss_rows.start - 1, _RESULTS, n_left=0, start=first)
        totals = np.zeros(3)
        for row, origin, losses in zip(self.loss_rows, self.origins, self.losses, strict=True):
            age = int(np.flatnonzero(~np.isnan(losses))[-1])
            factor = self.averages["to_ultimate"][age]
            share = self.averages["earned_share"][-1] if origin == self.origins[-1] else 1.0
            ultimate = float(losses[age] * factor * share)
            sheet.formula(row, latest_at, address(row, 1 + age), float(losses[age]), self.amounts)
            sheet.formula(row, factor_at, address(self.to_ultimate_row, 1 + age), factor, FACTOR)
            sheet.input(row, share_at, share, SHARE)
            product = "*".join(address(row, column) for column in (latest_at, factor_at, share_at))
            sheet.formula(row, ultimate_at, product, ultimate, self.amounts)
            sheet.input(row, paid_at, paid[origin], self.amounts)
            difference = f"{address(row, ultimate_at)}-{address(row, paid_at)}"
            sheet.formula(row, reserve_at, difference, ultimate - paid[origin], self.amounts)
            totals += ultimate, paid[origin], ultimate - paid[origin]
        sheet.text(self.loss_rows.stop, 0, "Total", bold=True)
        for column, total in zip((ultimate_at, paid_at, reserve_at), totals.tolist(), strict=True):
            sheet.formula(
                self.loss_rows.stop, column, f"SUM({span(self.loss_rows, column)})", total, self.amounts, bold=True
            )
        return LadderCells(sheet, self.origins, self.loss_rows, latest_at)


def _link_formula(weights: str, rows: range, column: int) -> str:
    before, after = (f"SUMPRODUCT({weights},{span(rows, at)})" for at in (column, column + 1))
    return f"IF({before}=0,1,{after}/{before})"
