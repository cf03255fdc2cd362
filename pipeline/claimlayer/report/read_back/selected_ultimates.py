"""Reads the weights, the loss ratios and the ultimates that were typed on the sheet Selection."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from claimlayer.errors import InputError
from claimlayer.methods.registry import METHODS, named_methods
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.selection import Choices
from claimlayer.report.read_back.selections import DEFAULT_REASON, Choice, Entry, Selections, is_same
from claimlayer.report.read_back.typed_cells import SheetCells
from claimlayer.report.workbook import selection_sheet
from claimlayer.report.workbook.workbook import ESTIMATES_AS_RUN, PRIORS_AS_RUN, SELECTION_AS_RUN, SELECTION_SHEET
from claimlayer.study.judgement_sections import SelectionSection

_WEIGHTS_TOLERANCE = 1e-6


@dataclass
class _AsRun:
    """What the workbook's own run had for an origin of a segment."""

    choice: Choice = None
    was_selected: bool = False
    reason: str = ""
    loss_ratios: set[float] = field(default_factory=set)
    ultimates: dict[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class SelectedRow:
    """An origin of a segment. `shown` and `shown_as_run` are its ultimates, and NaN where the sheet has no figure."""

    segment: str
    origin: str
    place: str
    loss_ratio_place: str
    weights: dict[str, float]
    typed: float | None
    loss_ratio: float | None
    reason: str
    shown: float
    shown_as_run: float
    as_run: _AsRun

    @property
    def choice(self) -> Choice:
        return self.weights if self.typed is None else self.typed


def _columns(cells: SheetCells) -> tuple[int, dict[str, int]]:
    """The hidden row of keys, and each key's column."""
    row = next((row for row, texts in enumerate(cells.text) if texts[:2] == ["segment", "origin"]), None)
    if row is None:
        raise InputError(f"{cells.name}: its hidden row of keys, under the headings, has been changed.")
    columns = {key: column for column, key in enumerate(cells.text[row])}
    if lacking := [title for key, title in selection_sheet.CHOSEN.items() if key not in columns]:
        raise InputError(*(f"{cells.name}: the column {title!r} has been deleted. Restore it." for title in lacking))
    return row, columns


def _table(sheets: Mapping[str, SheetCells], name: str, *headings: str) -> Iterator[tuple[tuple[str, str], list[Any]]]:
    """Each row of a sheet that holds one of the run's tables, if any: its segment and origin, and some cells."""
    if name not in sheets:
        return
    first, *rows = sheets[name].text
    column = {heading.lower(): place for place, heading in enumerate(first)}
    if not {"segment", "origin", *headings} <= column.keys():
        raise InputError(f"{name}: its headings have been changed. It says what the workbook's run had.")
    for row, texts in enumerate(rows, start=1):
        cells = [
            texts[column[heading]] if heading in ("method", "reason") else sheets[name].number(row, column[heading])
            for heading in headings
        ]
        yield (texts[column["segment"]], texts[column["origin"]]), cells


def _as_run(sheets: Mapping[str, SheetCells]) -> dict[tuple[str, str], _AsRun]:
    """By segment and origin."""
    found: dict[tuple[str, str], _AsRun] = defaultdict(_AsRun)
    for key, (method, ultimate) in _table(sheets, ESTIMATES_AS_RUN, "method", "ultimate"):
        found[key].ultimates[method] = ultimate
    for key, (loss_ratio,) in _table(sheets, PRIORS_AS_RUN, "loss ratio"):
        if loss_ratio is not None:
            found[key].loss_ratios.add(loss_ratio)
    for key, cells in _table(sheets, SELECTION_AS_RUN, "method", "weight", "ultimate", "reason"):
        origin, (method, weight, ultimate, reason) = found[key], cells
        origin.reason, origin.was_selected = reason.strip(), True
        weights = origin.choice if isinstance(origin.choice, dict) else {}
        origin.choice = ultimate if method == "typed" else weights | {method: weight}
    return found


def selected_rows(sheets: Mapping[str, SheetCells], found: Selections) -> Iterator[SelectedRow]:
    """Each row that can be read. The faults of the others are added to `found`."""
    cells, as_run = sheets[SELECTION_SHEET], _as_run(sheets)
    key_row, columns = _columns(cells)
    for row in range(key_row + 1, len(cells.text)):
        segment, origin = cells.text[row][:2]
        try:
            if origin:
                yield _row(cells, row, columns, as_run[segment, origin])
        except InputError as error:
            found.faults += error.faults


def _row(cells: SheetCells, row: int, columns: Mapping[str, int], as_run: _AsRun) -> SelectedRow:
    """Read one origin's row. Raises if a cell holds no number where it should, or the weights do not add up."""
    segment, origin = cells.text[row][:2]
    method_of_key = {selection_sheet.WEIGHT_OF.format(method): method for method in METHODS}
    of_methods = {method_of_key[key]: column for key, column in columns.items() if key in method_of_key}
    weights = {}
    for method, column in of_methods.items():
        if weight := cells.number(row, column):
            weights[method] = weight
    typed = cells.number(row, columns["typed"])
    place = f"{cells.name}, row {row + 1} (origin {origin})"
    if typed is None and (abs(sum(weights.values()) - 1) > _WEIGHTS_TOLERANCE or min(weights.values()) < 0):
        raise InputError(
            f"{cells.name}, row {row + 1}: the weights of origin {origin} do not add up to 100%, or one is below 0."
        )
    loss_ratio, loss_ratio_place = None, place
    if "loss_ratio" in columns:
        loss_ratio = cells.number(row, columns["loss_ratio"])
        loss_ratio_place = cells.place(row, columns["loss_ratio"])
    shown, shown_as_run = (float(cells.numbers[row, columns[key]]) for key in ("selected", "as_run"))
    if not as_run.was_selected:  # the sheet gave all the weight to the first method with the headline's figure
        alike = [method for method in of_methods if is_same(as_run.ultimates.get(method), shown_as_run)]
        as_run.choice = dict.fromkeys([*alike, *of_methods][:1], 1.0)
    reason = cells.words(row, columns["reason"])
    return SelectedRow(
        segment, origin, place, loss_ratio_place, weights, typed, loss_ratio, reason, shown, shown_as_run, as_run
    )


def add_choices(rows: list[SelectedRow], work: SegmentAnalysis, found: Selections) -> None:
    """Add what was changed in a segment's rows."""
    origins, name = work.segment.grid.origins, work.segment.name
    now = Choices.of(work.study.selection or SelectionSection(), named_methods(work.study)[0], name, origins)
    for row in rows:
        if row.origin not in origins:
            if row.typed:
                found.faults.append(f"{row.place}: segment {name} has no such origin to type an ultimate for.")
            continue
        place = origins.index(row.origin)
        in_study: Choice = float(now.typed[place])
        if not work.study.selection and not row.as_run.was_selected:
            in_study = row.as_run.choice
        elif math.isnan(now.typed[place]):
            in_study = {method: float(weights[place]) for method, weights in now.weights.items()}
        reason = "" if row.reason == row.as_run.reason else row.reason
        has_new_prior = _add_loss_ratio(row, reason, work, found)
        if has_new_prior and is_same(row.choice, row.as_run.choice):
            continue
        has_new_reason = reason not in ("", now.reasons[place])
        if found.is_to_add(row.place, row.as_run.choice, row.choice, in_study, has_new_reason=has_new_reason):
            _add_override(row, reason or DEFAULT_REASON, work, found)
        if row.typed is not None and row.weights and not is_same(row.weights, row.as_run.choice):
            found.notes.append(f"{row.place}: its weights were not used, as it has a typed ultimate.")


def _add_loss_ratio(row: SelectedRow, reason: str, work: SegmentAnalysis, found: Selections) -> bool:
    """Returns whether it was changed in the workbook, and so is what the row's reason is for."""
    takers = [name for name in named_methods(work.study) if "model.loss_ratio" in METHODS[name].honours]
    bases = {METHODS[name].basis or work.study.basis for name in takers}
    given = [work.judged[basis].model.loss_ratio for basis in bases if work.segment.measure(basis) is not None]
    of_takers = {ratios.get(row.origin) if isinstance(ratios, dict) else ratios for ratios in given} - {None}
    in_study, as_run = _only_one(of_takers), _only_one(row.as_run.loss_ratios)
    if row.loss_ratio is None:
        if in_study is not None and is_same(in_study, as_run):
            found.notes.append(f"{row.loss_ratio_place} has no loss ratio, so the study keeps its own.")
        return False
    if found.is_to_add(row.loss_ratio_place, as_run, row.loss_ratio, in_study, has_new_reason=False):
        found.add_judgement(row.segment, None, "loss_ratio", row.origin, row.loss_ratio, reason or DEFAULT_REASON)
    return not is_same(row.loss_ratio, as_run)


def _only_one(loss_ratios: Collection[float | None]) -> float | None:
    """The loss ratio that the sheet shows. Where each basis has its own, the cell is empty."""
    return next(iter(loss_ratios)) if len(loss_ratios) == 1 else None


def _add_override(row: SelectedRow, reason: str, work: SegmentAnalysis, found: Selections) -> None:
    """Origins that follow one another with the same weights and reason share an entry."""
    if row.typed is not None:
        found.overrides.append(typed_ultimate(work, row.origin, row.typed, reason))
        return
    entry = {"segment": row.segment, "origin": [row.origin], "weights": row.weights, "reason": reason}
    if found.overrides and found.overrides[-1] | {"origin": [row.origin]} == entry:
        found.overrides[-1]["origin"].append(row.origin)
    else:
        found.overrides.append(entry)


def typed_ultimate(work: SegmentAnalysis, origin: str, ultimate: float, reason: str) -> Entry:
    """The entry for one."""
    day = work.book.valuation_date
    return {"segment": work.segment.name, "origin": [origin], "ultimate": ultimate, "as_at": day, "reason": reason}
