"""Reads the selections that were typed into a workbook, and adds them to the study file.

They are added at the end, as entries of [[judgement]] and [[selection.override]]. Later entries win, so nothing that
the user wrote is touched. Whatever differs from what the study now gives is taken from the workbook.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from claimlayer.analysis.matching import with_methods
from claimlayer.analysis.registry import METHODS, SELECTED, named_methods
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.analysis.selection import Choices
from claimlayer.arrays import Floats, ratio
from claimlayer.book.book import BookData
from claimlayer.errors import InputError, listing
from claimlayer.ingest.read import read_data
from claimlayer.ingest.sources.cell_ranges import column_letters
from claimlayer.ingest.stages import first_line
from claimlayer.report import ladder_sheet, selection_sheet
from claimlayer.report.workbook import LADDER_SHEET, SELECTION_SHEET
from claimlayer.resampling.runner import Runner
from claimlayer.study.judgement_sections import SelectionSection
from claimlayer.study.study import Study, study_text

_SAME = 1e-10  # relative; a spreadsheet adds in another order, and saves 15 digits
_SAME_ULTIMATE = 1e-7  # a fit that is repeated differs by less
_REASON = "Selected in the workbook"
_TITLE = re.compile(ladder_sheet.TITLE.format(segment="(.*)", basis="(paid|incurred)"), re.DOTALL)

Entry = dict[str, Any]


@dataclass(frozen=True)
class _Cells:
    """A sheet as text and as numbers. A cell that is no number, or a formula with no saved value, is NaN."""

    name: str
    text: list[list[str]]
    numbers: Floats

    def number(self, row: int, column: int) -> float | None:
        """The value of a cell that is for a number. Words there are refused, as the sheet would pass over them."""
        value, text = float(self.numbers[row, column]), self.text[row][column].strip()
        if math.isnan(value) and text:
            raise InputError(f"{self.name}!{column_letters(column)}{row + 1}: {text!r} is not a number.")
        return None if math.isnan(value) else value


@dataclass
class Selections:
    """The entries to add to a study, and what the user should be told."""

    judgements: list[Entry] = field(default_factory=list)
    overrides: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def toml(self) -> str:
        tables = [("judgement", self.judgements), ("selection.override", self.overrides)]
        return "".join(
            f"\n[[{name}]]\n" + "".join(f"{key} = {_as_toml(value)}\n" for key, value in entry.items())
            for name, entries in tables
            for entry in entries
        )

    def added_to(self, study: Study) -> Study:
        changes: dict[str, Any] = {"judgement": [*study.judgement, *self.judgements]}
        if self.overrides:
            changes["selection"] = {
                "override": [*(study.selection.override if study.selection else ()), *self.overrides]
            }
        return study.replace(**changes)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_as_toml(key)} = {_as_toml(inner)}" for key, inner in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007F")


def add_selections(study_path: Path, workbook: Path) -> Selections:
    """Add a workbook's selections to a study file. The file is changed only if it then loads."""
    study = Study.load(study_path)
    found = read_selections(study, workbook)
    if found.toml():
        text = study_text(study_path)
        ending = "\r\n" if "\r\n" in text else "\n"
        draft = study_path.with_name(f".{study_path.name}.new")
        try:
            draft.write_text(text.rstrip() + f"\n{found.toml()}".replace("\n", ending), encoding="utf-8", newline="")
            Study.load(draft)
            draft.replace(study_path)
        except (OSError, InputError) as error:
            draft.unlink(missing_ok=True)
            raise InputError(
                f"{study_path.name} is unchanged, as these could not be added to it ({error}). Add them by "
                f"hand:\n{found.toml()}"
            ) from None
    return found


def read_selections(study: Study, workbook: Path) -> Selections:
    sheets, book, found = _read_sheets(workbook), read_data(study), Selections()
    works = _analyses(study, book)
    for name, cells in sheets.items():
        if name.startswith(LADDER_SHEET):
            found.judgements += _links(cells, works)
    rows = _selection_rows(sheets[SELECTION_SHEET], works)
    for segment, by_origin in rows.items():
        found.judgements += _loss_ratios(works[segment], by_origin)
        found.overrides += _overrides(works[segment], by_origin)
    _reconcile(_analyses(found.added_to(study), book), rows, found)
    return found


def _analyses(study: Study, book: BookData) -> dict[str, SegmentAnalysis]:
    study = with_methods(study.replace(ranges={"methods": []}))
    return {segment.name: SegmentAnalysis(segment, book, study, Runner()) for segment in book.segments}


def _read_sheets(path: Path) -> dict[str, _Cells]:
    import fastexcel

    try:
        workbook, sheets = fastexcel.read_excel(path), {}
        if SELECTION_SHEET not in workbook.sheet_names:
            raise InputError(f"{path.name} has no sheet {SELECTION_SHEET}. Use the reserves.xlsx of a run.")
        for name in workbook.sheet_names:
            if name == SELECTION_SHEET or name in (LADDER_SHEET, f"{LADDER_SHEET}, paid", f"{LADDER_SHEET}, incurred"):
                text = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
                numbers = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
                sheets[name] = _Cells(name, [list(row) for row in text.fill_null("").rows()], numbers.to_numpy())
    except (fastexcel.FastExcelError, OSError) as error:
        raise InputError(f"{path.name}: the workbook cannot be read ({first_line(error)}).") from None
    return sheets


def _work_of(works: Mapping[str, SegmentAnalysis], segment: str) -> SegmentAnalysis:
    if segment not in works:
        raise InputError(f"The workbook has the segment {segment!r}, and the study has {listing(list(works))}.")
    return works[segment]


def _links(cells: _Cells, works: Mapping[str, SegmentAnalysis]) -> Iterator[Entry]:
    """An entry for each block of a chain ladder's sheet whose links are not the study's."""
    labels = [row[0] for row in cells.text]
    for top, label in enumerate(labels):
        if not (title := _TITLE.fullmatch(label)):
            continue
        segment, basis = title.groups()
        ladder = _work_of(works, segment).judged_on(basis).ladder
        try:
            keys = (
                ladder_sheet.LOSSES,
                ladder_sheet.RATIOS,
                ladder_sheet.SELECTED_LINK,
                ladder_sheet.REASON,
                ladder_sheet.WEIGHTS,
            )
            losses_at, names_at, links_at, reason_at, weights_at = (labels.index(key, top) for key in keys)
        except ValueError:
            raise InputError(f"{cells.name}: the labels in column A under {label!r} have been changed.") from None
        own = ladder.triangle.cumulative[ladder.triangle.observed.any(axis=1)]
        losses, weights = (
            cells.numbers[at + 1 : at + 1 + len(own), 1 : 1 + own.shape[1]] for at in (losses_at, weights_at)
        )
        if losses.shape != own.shape or not np.allclose(losses, own, rtol=_SAME, atol=0, equal_nan=True):
            raise InputError(
                f"{cells.name}: the {basis} losses of segment {segment} are not the study's. The workbook is from "
                "other "
                "data or another date, or its triangle was edited. Correct losses in the data, and run again."
            )
        links = _selected_links(cells, links_at, np.nan_to_num(losses), np.nan_to_num(weights))
        is_changed = ~np.isclose(links, ladder.factors, rtol=_SAME, atol=0)
        if is_changed.any():
            # A curve would be fitted again through the new links, while the sheet keeps it as it was.
            is_fitted = ~np.isin(ladder.sources, [*ladder.averages, "typed", "none"])
            factors = {cells.text[names_at][1 + at]: float(links[at]) for at in np.flatnonzero(is_changed | is_fitted)}
            reason = " ".join(filter(None, cells.text[reason_at][1:])) or _REASON
            yield {"segment": segment, "basis": basis, "factors": factors, "reason": reason}


def _selected_links(cells: _Cells, row: int, losses: Floats, weights: Floats) -> Floats:
    """A link with no value is a formula that was not calculated, and so is the average by the weights."""
    links = np.append(ratio((weights[:, :-1] * losses[:, 1:]).sum(0), (weights * losses).sum(0)[:-1], 1.0), 1.0)
    is_calculated = not np.isnan(cells.numbers[row + 4, 1])
    for place in range(len(links)):
        value = cells.number(row, 1 + place)
        if value is not None and value <= 0:
            raise InputError(f"{cells.name}!{column_letters(1 + place)}{row + 1}: a link must be above 0.")
        if value is not None or is_calculated:
            links[place] = 1.0 if value is None else value  # the sheet's product passes over an empty cell
    return links


def _selection_rows(cells: _Cells, works: Mapping[str, SegmentAnalysis]) -> dict[str, dict[str, Entry]]:
    """By segment and origin: the weights, the typed ultimate, the loss ratio, the reason and the selected ultimate."""
    key_row = next((at for at, row in enumerate(cells.text) if row[:2] == ["segment", "origin"]), None)
    if key_row is None:
        raise InputError(f"{cells.name}: its hidden row of keys, under the headings, has been changed.")
    columns = {key: column for column, key in enumerate(cells.text[key_row])}
    weight_columns = {m: columns[key] for m in METHODS if (key := selection_sheet.WEIGHT_OF.format(m)) in columns}
    found: dict[str, dict[str, Entry]] = {}
    for row in range(key_row + 1, len(cells.text)):
        segment, origin = cells.text[row][:2]
        if not origin:
            continue
        entry: Entry = {key: cells.number(row, columns[key]) for key in ("typed", "loss_ratio") if key in columns}
        entry["weights"] = {m: weight for m, column in weight_columns.items() if (weight := cells.number(row, column))}
        if entry["typed"] is None and abs(sum(entry["weights"].values()) - 1) > 1e-6:
            raise InputError(f"{cells.name}, row {row + 1}: the weights of origin {origin} do not add up to 100%.")
        if origin in _work_of(works, segment).segment.grid.origins:
            shown = {"reason": cells.text[row][columns["reason"]], "selected": cells.numbers[row, columns["selected"]]}
            found.setdefault(segment, {})[origin] = entry | shown
        elif entry["typed"]:
            raise InputError(
                f"{cells.name}, row {row + 1}: segment {segment} has no origin {origin} to type an ultimate for."
            )
    return found


def _loss_ratios(work: SegmentAnalysis, rows: Mapping[str, Entry]) -> Iterator[Entry]:
    takers = [name for name in named_methods(work.study) if "model.loss_ratio" in METHODS[name].honours]
    given = work.view_of(takers[0]).study.model.loss_ratio if takers else None
    changed = {
        origin: row["loss_ratio"]
        for origin, row in rows.items()
        if row.get("loss_ratio") is not None
        and not math.isclose(
            row["loss_ratio"], (given.get(origin) if isinstance(given, dict) else given) or 0, rel_tol=_SAME
        )
    }
    if changed:
        yield {"segment": work.segment.name, "loss_ratio": changed, "reason": _REASON}


def _overrides(work: SegmentAnalysis, rows: Mapping[str, Entry]) -> Iterator[Entry]:
    """An entry for each set of origins with the same new weights or reason, and for each new typed ultimate."""
    origins, name = work.segment.grid.origins, work.segment.name
    now = Choices.of(work.study.selection or SelectionSection(), named_methods(work.study)[0], name, origins)
    entries: list[Entry] = []
    for origin, row in rows.items():
        place = origins.index(origin)
        is_new_reason = row["reason"] not in ("", now.reasons[place])
        entry = {"segment": name, "origin": [origin], "reason": row["reason"] if is_new_reason else _REASON}
        if row["typed"] is not None:
            if is_new_reason or not math.isclose(row["typed"], now.typed[place], rel_tol=_SAME):
                entries.append(entry | {"ultimate": row["typed"]})
            continue
        weights = {method: float(by_origin[place]) for method, by_origin in now.weights.items()}
        gaps = [abs(row["weights"].get(method, 0) - weights.get(method, 0)) for method in weights | row["weights"]]
        if is_new_reason or max(gaps) > _SAME or not np.isnan(now.typed[place]):
            entry["weights"] = row["weights"]
            if entries and entries[-1] | {"origin": [origin]} == entry:
                entries[-1]["origin"].append(origin)
            else:
                entries.append(entry)
    yield from entries


def _reconcile(
    works: Mapping[str, SegmentAnalysis], rows: Mapping[str, Mapping[str, Entry]], found: Selections
) -> None:
    """Check that the study now gives the workbook's ultimates.

    The sheet holds a part origin's earned share fixed, and a run works it out again from the links. So that origin's
    ultimate is typed in, if it would differ.
    """
    differing = []
    for segment, by_origin in rows.items():
        work = works[segment]
        headline = SELECTED if work.study.selection else named_methods(work.study)[0]
        ultimates = dict(
            zip(work.segment.grid.origins, work.triangle.paid_to_date + work.reserve(headline), strict=True)
        )
        for origin, row in by_origin.items():
            if math.isnan(row["selected"]) or math.isclose(
                row["selected"], ultimates[origin], rel_tol=_SAME_ULTIMATE, abs_tol=0.005
            ):
                continue
            place = f"{work.segment.prefix}origin {origin} is {row['selected']:,.2f} in the workbook"
            if origin == work.segment.grid.origins[-1] and work.segment.earned < 1:
                reason = "As in the workbook, which holds this origin's earned share fixed"
                found.overrides.append(
                    {"segment": segment, "origin": [origin], "ultimate": float(row["selected"]), "reason": reason}
                )
                found.notes.append(
                    f"{place}, and the new links would give {ultimates[origin]:,.2f}. It is typed in; delete that "
                    "entry to let it follow them."
                )
            else:
                differing.append(f"{place} and {ultimates[origin]:,.2f} in the study")
    if differing:
        found.notes.append(
            f"A rerun will differ from the workbook: {listing(differing, most=3)}. A formula or a blue figure was "
            "typed "
            "over, a method that is not live takes the new links, or the study has changed since the run."
        )
