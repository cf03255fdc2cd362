"""Reads the selections that were typed into a workbook, and adds them to the study file.

They are added as entries of [[judgement]] and [[selection.override]]. Later entries win, so nothing that the user wrote
is touched. `claimlayer.report.read_back.selections` says which cells count as selections.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from claimlayer.book.book import BookData
from claimlayer.errors import InputError, listing
from claimlayer.ingest.read import read_data
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.report.read_back.selected_links import LadderBlock, SelectedLink, add_links, hold_links
from claimlayer.report.read_back.selected_ultimates import SelectedRow, add_choices, selected_rows, typed_ultimate
from claimlayer.report.read_back.selections import Selections, is_same
from claimlayer.report.read_back.typed_cells import LADDER_SHEETS, read_sheets, shows_errors
from claimlayer.review.matching import check_against, with_methods
from claimlayer.runtime.runner import Runner
from claimlayer.study.editing import rewrite, with_entries
from claimlayer.study.judgement_sections import OverrideSection
from claimlayer.study.study import Study, study_bytes, study_in

_SAME_ULTIMATE = 1e-7  # a fit that is repeated differs by less
_MOST_FAULTS = 20
_PINNED = "As in the workbook, which holds this origin's earned share fixed"


def add_selections(study_path: Path, workbook: Path) -> Selections:
    """Add a workbook's selections to a study file. The file is changed only if it then means what it should."""
    before = study_bytes(study_path)
    study = study_in(before, study_path)
    found = read_selections(study, workbook)
    if not found.toml():
        return found
    try:
        after = with_entries(before, found.by_name)
        written, meant = study_in(after, study_path), found.added_to(study)
        if (written.judgement, written.selection) != (meant.judgement, meant.selection):
            raise InputError("it would not read back as it should")
        rewrite(study_path, before, after)
    except (OSError, InputError) as error:
        raise InputError(
            f"{study_path.name} is unchanged, as these could not be added to it ({error}). Add them by "
            f"hand:\n{found.toml()}"
        ) from None
    return found


def read_selections(study: Study, workbook: Path) -> Selections:
    """Raises with every cell that cannot be read or is a conflict, so that a study takes all of a workbook or none."""
    sheets, book, found = read_sheets(workbook), read_data(study), Selections()
    if not shows_errors(workbook):
        found.notes.append(
            f"In {workbook.name} a cell with an error looks empty. Save it as .xlsx to have those found."
        )
    rows: dict[str, list[SelectedRow]] = defaultdict(list)
    for row in selected_rows(sheets, found):
        rows[row.segment].append(row)
    whole_study, (study, pins) = study, _without_pins(study, rows)
    works, blocks = _analyses(study, book), []
    for block in (block for name in LADDER_SHEETS if name in sheets for block in LadderBlock.all_in(sheets[name])):
        work = _work_of(works, block.segment)
        try:
            blocks.append((block, block.links(work)))
            add_links(*blocks[-1], work, found)
        except InputError as error:
            found.faults += error.faults
    for segment, own_rows in rows.items():
        add_choices(own_rows, _work_of(works, segment), found)
    if found.faults:
        raise InputError(*found.faults[:_MOST_FAULTS])

    for pin in pins:
        _release(pin, works[pin.segment or ""], found)
    _reconcile(works, _with_links_held(whole_study, book, works, blocks, found), rows, found)
    return found


def _without_pins(study: Study, rows: Mapping[str, list[SelectedRow]]) -> tuple[Study, list[OverrideSection]]:
    """A pin is an ultimate that `_reconcile` typed in. One from another workbook is nobody's choice, and gives way.

    Returns the study without those, and the ones among them that are in force.
    """
    as_run = {(row.segment, row.origin): row.as_run.choice for of_segment in rows.values() for row in of_segment}
    overrides, kept = study.selection.override if study.selection else (), []
    in_force: list[OverrideSection] = []
    for entry in overrides:
        place = entry.segment or "", "".join(entry.origin)
        in_force = [pin for pin in in_force if not _replaces(entry, pin)]
        if entry.reason == _PINNED and place in as_run and not is_same(entry.ultimate, as_run[place]):
            in_force.append(entry)
        else:
            kept.append(entry)
    return study if len(kept) == len(overrides) else study.replace(selection={"override": kept}), in_force


def _replaces(later: OverrideSection, pin: OverrideSection) -> bool:
    return later.segment in (None, pin.segment) and pin.origin[0] in (later.origin or pin.origin)


def _release(pin: OverrideSection, work: SegmentAnalysis, found: Selections) -> None:
    """Give a pinned origin its weights again, if its segment has new selections that the pin would hide."""
    if not any(entry["segment"] == pin.segment for entry in found.judgements):
        return
    place = work.segment.grid.origins.index(pin.origin[0])
    weights = {
        method: float(by_origin[place]) for method, by_origin in work.choices.weights.items() if by_origin[place]
    }
    reason = "Follows the links again, as later selections have changed them"
    found.overrides.insert(0, {"segment": pin.segment, "origin": [*pin.origin], "weights": weights, "reason": reason})


def _analyses(study: Study, book: BookData) -> dict[str, SegmentAnalysis]:
    study = with_methods(study.replace(ranges={"methods": []}))
    check_against(study, book)
    return {segment.name: SegmentAnalysis(segment, book, study, Runner()) for segment in book.segments}


def _work_of(works: Mapping[str, SegmentAnalysis], segment: str) -> SegmentAnalysis:
    if segment not in works:
        raise InputError(f"The workbook has the segment {segment!r}, and the study has {listing(list(works))}.")
    return works[segment]


def _with_links_held(
    study: Study,
    book: BookData,
    before: dict[str, SegmentAnalysis],
    blocks: list[tuple[LadderBlock, list[SelectedLink]]],
    found: Selections,
) -> dict[str, SegmentAnalysis]:
    """The segments under the study with its new entries. Holding one link can move another, but none moves twice."""
    while found.toml():
        after = _analyses(found.added_to(study), book)
        held = [hold_links(block, links, before[block.segment], after[block.segment], found) for block, links in blocks]
        if not any(held):
            return after
    return before


def _ultimates(works: Mapping[str, SegmentAnalysis]) -> dict[tuple[str, str], float]:
    """By segment and origin, the headline's: that of the first method with a figure for every segment."""
    for method in next(iter(works.values())).study.model.methods or ():
        with suppress(InputError):
            return {
                (name, origin): float(ultimate)
                for name, work in works.items()
                for origin, ultimate in zip(
                    work.segment.grid.origins, work.triangle.paid_to_date + work.reserve(method), strict=True
                )
            }
    return {}


def _differ(shown: float, ultimate: float) -> bool:
    return not math.isnan(shown) and not math.isclose(shown, ultimate, rel_tol=_SAME_ULTIMATE, abs_tol=0.005)


def _reconcile(
    before: Mapping[str, SegmentAnalysis],
    after: Mapping[str, SegmentAnalysis],
    rows: Mapping[str, list[SelectedRow]],
    found: Selections,
) -> None:
    """Check that the study now gives the workbook's ultimates.

    The sheet holds a part origin's earned share fixed, and a run works it out again from the links. So that origin's
    ultimate is typed in if it would differ, unless the study had itself changed it since the workbook's run.
    """
    ultimates, differing = _ultimates(after), []
    with_new_links = {entry["segment"] for entry in found.judgements if "factors" in entry}
    for row in (row for of_segment in rows.values() for row in of_segment):
        work, ultimate = after[row.segment], ultimates.get((row.segment, row.origin))
        if ultimate is None or not _differ(row.shown, ultimate):
            continue
        place = f"{work.segment.prefix}origin {row.origin} is {row.shown:,.2f} in the workbook"
        is_part = row.origin == work.segment.grid.origins[-1] and work.segment.earned < 1
        if (
            is_part
            and row.segment in with_new_links
            and not _differ(row.shown_as_run, _ultimates(before).get((row.segment, row.origin), math.inf))
        ):
            found.overrides.append(typed_ultimate(work, row.origin, row.shown, _PINNED))
            found.notes.append(
                f"{place}, and the new links would give {ultimate:,.2f}. It is typed in; delete that entry to let it "
                "follow them."
            )
        else:
            differing.append(f"{place} and {ultimate:,.2f} in the study")
    if differing:
        found.notes.append(
            f"A rerun will differ from the workbook: {listing(differing, most=3)}. The study has changed since the "
            "run, a method that is not live takes the new links, or a formula or a blue figure was typed over."
        )
