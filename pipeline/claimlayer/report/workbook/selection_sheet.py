"""The sheet on which ultimates are selected: each method's, their weights, and any that is typed.

A method's ultimate is a live formula if the method has one (`Method.ultimate_in_workbook`), with these fields:

    latest, factor, share   from the chain ladder's sheet: losses to date, the factor to ultimate, the earned share
    premium, prior          premium for the whole period, and that times the loss ratio
    own_loss_ratio          Cape Cod's for the origin
    iterations              Benktander's

Any other method's is the figure of the run.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.methods.registry import METHODS, SELECTED
from claimlayer.report.views import Tables
from claimlayer.report.words import heading
from claimlayer.report.workbook.cells import SHARE, Sheet, address, amount_format, span
from claimlayer.report.workbook.ladder_sheet import LadderCells
from claimlayer.review.output_tables import TOTAL

# The second row of headings holds these keys, by which `read_back` finds the columns.
KEY_ROW = 3
ULTIMATE_OF, WEIGHT_OF = "ultimate {}", "weight {}"
_FACTS = {"segment": "Segment", "origin": "Origin", "premium": "Premium", "paid": "Paid", "incurred": "Incurred"}
_PRIORS = {"whole_premium": "Premium, whole period", "loss_ratio": "Prior loss ratio"}
CHOSEN = {"typed": "Typed ultimate", "selected": "Selected ultimate", "as_run": "As run", "reason": "Reason"}
_LEGEND = (
    "Type weights that add up to 100%, or an ultimate, in the shaded cells. Ultimates in black follow the selected "
    "links; those in blue are as run."
)
_LEAST_DECAY = 1e-300  # Excel has no value for 0^0


@dataclass(frozen=True)
class SelectionCells:
    """Where the summary finds the sheet's figures."""

    sheet: Sheet
    columns: dict[str, int]
    rows_of: dict[str, range]
    methods: list[str]

    def span(self, key: str, segment: str | None = None) -> str:
        """One column, over a segment's rows or all of them."""
        last = list(self.rows_of.values())[-1]
        return self.sheet.outside(
            span(self.rows_of[segment] if segment else range(KEY_ROW + 1, last.stop), self.columns[key])
        )


def write_selection(
    sheet: Sheet, tables: Tables, settings: Mapping[str, Any], ladders: Mapping[str, Mapping[str, LadderCells]]
) -> SelectionCells:
    """`ladders` is by basis and then by segment."""
    estimates = tables["estimates"].filter(pl.col("origin") != TOTAL)
    summary = tables["summary"].filter(pl.col("origin") != TOTAL)
    if summary["segment"].n_unique() > 1:
        summary = summary.filter(pl.col("segment") != ALL)
    methods = [method for method in estimates["method"].unique(maintain_order=True) if method != SELECTED]
    titles = _FACTS | (_PRIORS if "priors" in tables else {})
    titles |= {ULTIMATE_OF.format(method): f"{heading(method)}: ultimate" for method in methods}
    titles |= {WEIGHT_OF.format(method): f"{heading(method)}: weight" for method in methods} | CHOSEN
    cells = SelectionCells(sheet, {key: column for column, key in enumerate(titles)}, {}, methods)
    _write_headings(sheet, titles)

    by_segment = {
        name: table.partition_by("segment", as_dict=True)
        for name, table in {**tables, "estimates": estimates}.items()
        if name in ("estimates", "selection", "priors")
    }
    amounts, top = amount_format(abs(summary["ultimate"].to_numpy()).max()), KEY_ROW + 1
    for key, rows in summary.partition_by("segment", as_dict=True).items():
        segment = str(key[0])
        cells.rows_of[segment] = range(top, top + len(rows))
        of_segment = {name: parts[key] for name, parts in by_segment.items() if key in parts}
        on_basis = {basis: by_name[segment] for basis, by_name in ladders.items() if segment in by_name}
        _SegmentRows(cells, rows, of_segment, on_basis, settings, amounts).write()
        top += len(rows)
    return cells


def _write_headings(sheet: Sheet, titles: dict[str, str]) -> None:
    sheet.text(0, 0, _LEGEND, italic=True)
    sheet.headings(KEY_ROW - 1, list(titles.values())[:-1], n_left=2)
    sheet.headings(KEY_ROW - 1, [titles["reason"]], start=len(titles) - 1)
    sheet.raw.set_row(KEY_ROW - 1, 48)
    for column, key in enumerate(titles):
        sheet.text(KEY_ROW, column, key)
    sheet.raw.set_row(KEY_ROW, None, None, {"hidden": True})
    sheet.raw.set_column(0, 1, 12)
    sheet.raw.set_column(2, len(titles) - 2, 14)
    sheet.raw.set_column(len(titles) - 1, len(titles) - 1, 50)
    sheet.raw.freeze_panes(KEY_ROW + 1, 2)
    sheet.raw.repeat_rows(KEY_ROW - 1)


@dataclass
class _SegmentRows:
    """`tables` and `ladders` are the segment's own."""

    cells: SelectionCells
    summary: pl.DataFrame
    tables: Tables
    ladders: Mapping[str, LadderCells]
    settings: Mapping[str, Any]
    amounts: str

    def __post_init__(self) -> None:
        self.sheet, self.columns = self.cells.sheet, self.cells.columns
        self.rows = self.cells.rows_of[self.summary["segment"][0]]
        self.row_of = dict(zip(self.summary["origin"], self.rows, strict=True))
        self.ultimates = self._by_origin_and_method("estimates")
        self.chosen = self._by_origin_and_method("selection")
        self.priors = self._by_origin_and_method("priors")

    def _by_origin_and_method(self, table: str) -> dict[tuple[str, str], dict[str, Any]]:
        rows = self.tables[table].to_dicts() if table in self.tables else []
        return {(row["origin"], row["method"]): row for row in rows}

    def write(self) -> None:
        sheet, columns = self.sheet, self.columns
        for row, facts in zip(self.rows, self.summary.to_dicts(), strict=True):
            origin = facts["origin"]
            sheet.text(row, 0, facts["segment"])
            sheet.text(row, 1, origin)
            for key in ("premium", "paid", "incurred"):
                sheet.input(row, columns[key], facts[key], self.amounts)
            priors = [prior for (of, _), prior in self.priors.items() if of == origin]
            if priors:
                sheet.input(row, columns["whole_premium"], priors[0]["premium"], self.amounts)
                sheet.choice(row, columns["loss_ratio"], self._shared_loss_ratio(origin), SHARE)
            for method in self.cells.methods:
                self._write_ultimate(row, origin, method)
            self._write_choice(row, origin, facts["ultimate"])

    def _shared_loss_ratio(self, origin: str) -> float | None:
        """The loss ratio of every method that takes one, if they all have the same."""
        given = {prior["loss_ratio"] for (of, _), prior in self.priors.items() if of == origin} - {None}
        return given.pop() if len(given) == 1 else None

    def _write_ultimate(self, row: int, origin: str, method: str) -> None:
        if (origin, method) not in self.ultimates:
            return
        column, value = self.columns[ULTIMATE_OF.format(method)], self.ultimates[origin, method]["ultimate"]
        if formula := self._formula(row, origin, method):
            self.sheet.formula(row, column, formula, value, self.amounts)
        else:
            self.sheet.input(row, column, value, self.amounts)

    def _formula(self, row: int, origin: str, method: str) -> str | None:
        template = METHODS[method].ultimate_in_workbook if method in METHODS else None
        ladder = self.ladders.get(METHODS[method].basis or self.settings["basis"]) if template else None
        if template is None or ladder is None or origin not in ladder.origins:
            return None
        fields = ladder.of(origin)
        if prior := self.priors.get((origin, method)):
            premium = address(row, self.columns["whole_premium"])
            is_shared = self._shared_loss_ratio(origin) is not None
            loss_ratio = address(row, self.columns["loss_ratio"]) if is_shared else repr(prior["loss_ratio"])
            fields |= {
                "share": repr(prior["earned_share"]),
                "premium": premium,
                "iterations": str(prior["iterations"]),
                "own_loss_ratio": self._own_loss_ratio(row, ladder, prior),
            }
            if prior["loss_ratio"] and prior["premium"]:
                fields["prior"] = f"{premium}*{loss_ratio}"
        try:
            return template.format(**fields)
        except KeyError:  # the run has no such input for this origin
            return None

    def _own_loss_ratio(self, row: int, ladder: LadderCells, prior: Mapping[str, Any]) -> str:
        rows = range(self.row_of[ladder.origins[0]], self.row_of[ladder.origins[-1]] + 1)
        premium = span(rows, self.columns["whole_premium"])
        after = f"(ROW({address(row, 0)})-ROW({premium}))"
        weights = "" if prior["decay"] == 1 else f"{max(prior['decay'], _LEAST_DECAY)!r}^ABS{after}*"
        trend = "" if prior["trend_a_period"] == 1 else f"{prior['trend_a_period']!r}^{after}*"
        losses = f"SUMPRODUCT({weights}{trend}({premium}>0)*{ladder.all_latest})"
        return f"IFERROR({losses}/SUMPRODUCT({weights}{premium}/{ladder.all_factors}),0)"

    def _write_choice(self, row: int, origin: str, ultimate: float) -> None:
        """Write an origin's weights, any typed ultimate and its reason, and the formula that selects from those."""
        sheet, columns, methods = self.sheet, self.columns, self.cells.methods
        chosen = {method: entry for (of, method), entry in self.chosen.items() if of == origin}
        if not chosen:  # the headline has all the weight
            lead = next(m for m in methods if self.ultimates.get((origin, m), {}).get("ultimate") == ultimate)
            chosen = {lead: {"weight": 1.0, "reason": None}}
        for method in methods:
            if (origin, method) in self.ultimates:
                sheet.choice(row, columns[WEIGHT_OF.format(method)], chosen.get(method, {}).get("weight"), SHARE)
        sheet.choice(row, columns["typed"], chosen.get("typed", {}).get("ultimate"), self.amounts)
        sheet.choice(row, columns["reason"], next(iter(chosen.values()))["reason"], "@")

        def of_every_method(key: str) -> str:
            first, last = columns[key.format(methods[0])], columns[key.format(methods[-1])]
            return f"{address(row, first)}:{address(row, last)}"

        ultimates, weights = of_every_method(ULTIMATE_OF), of_every_method(WEIGHT_OF)
        typed = address(row, columns["typed"])
        weighted = f"IF(ABS(SUM({weights})-1)>0.000001,NA(),SUMPRODUCT({weights},{ultimates})/SUM({weights}))"
        sheet.formula(
            row, columns["selected"], f"IF(ISNUMBER({typed}),{typed},{weighted})", ultimate, self.amounts, bold=True
        )
        sheet.number(row, columns["as_run"], ultimate, self.amounts)
