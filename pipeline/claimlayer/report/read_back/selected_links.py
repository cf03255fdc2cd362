"""Reads the links that were selected on a chain ladder's sheet."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.errors import InputError
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.judgement import entries_for
from claimlayer.methods.triangles.typed_links import link_names
from claimlayer.numerics.arrays import Floats
from claimlayer.report.read_back.selections import DEFAULT_REASON, SAME, Selections, is_same
from claimlayer.report.read_back.typed_cells import SheetCells
from claimlayer.report.workbook import ladder_sheet
from claimlayer.report.workbook.cells import address

_TITLE = re.compile(ladder_sheet.TITLE.format(segment="(.*)", basis="(paid|incurred)"), re.DOTALL)
_HELD = "Held as in the workbook, where it does not follow the other links"


@dataclass(frozen=True)
class SelectedLink:
    """A link or the tail, by its name such as "12-24". `place` is its cell.

    `is_reweighted` says that the sheet's weights give another average than the study's do.
    """

    name: str
    place: str
    as_run: float
    chosen: float
    reason: str
    is_empty: bool
    is_reweighted: bool


@dataclass(frozen=True)
class LadderBlock:
    """One segment's block on one basis, whose title is in the row `top`."""

    cells: SheetCells
    top: int
    segment: str
    basis: str

    @classmethod
    def all_in(cls, cells: SheetCells) -> Iterator[LadderBlock]:
        for top, row in enumerate(cells.text):
            if title := _TITLE.fullmatch(row[0]):
                yield cls(cells, top, *title.groups())

    def _row_of(self, label: str) -> int:
        for row in range(self.top + 1, len(self.cells.text)):
            if self.cells.text[row][0] == label:
                return row
            if _TITLE.fullmatch(self.cells.text[row][0]):
                break
        raise InputError(
            f"{self.cells.name}: the labels in column A under {self.cells.text[self.top][0]!r} have been changed. "
            f"There is no row {label!r}."
        )

    def links(self, work: SegmentAnalysis) -> list[SelectedLink]:
        """Refuses a block whose triangle is not the study's."""
        cells, losses = self.cells, self._losses(work)
        row = self._row_of(ladder_sheet.SELECTED_LINK)
        as_run_row = self._row_of(ladder_sheet.AS_RUN)
        grid = work.segment.grid
        ages = [grid.ages[0] + link * grid.calendar.development_months for link in range(losses.shape[1])]
        averages, found = self._averages(losses), []
        ladder = work.judged_on(self.basis).ladder
        by_study = link_sums(ladder.triangle.as_replicate, ladder.weights).links[: grid.n_ages - 1, 0]
        reweighted = [
            link
            for link, (sheet, study) in enumerate(zip(averages, by_study, strict=False))
            if not is_same(sheet, study)
        ]
        for column, name in enumerate(link_names(ages), start=1):
            as_run = cells.number(as_run_row, column)
            if cells.words(self._row_of(ladder_sheet.RATIOS), column) != name or as_run is None:
                raise InputError(f"{cells.place(as_run_row, column)}: link {name} as run is gone. Restore it.")
            is_empty = not cells.words(row, column) and (row, column) not in cells.uncalculated
            if cells.uncalculated.get((row, column)) == f"={address(row - 1, column)}":  # ours, as we wrote it
                chosen = float(averages[column - 1])
            elif (typed := cells.number(row, column)) is None:
                chosen = 1.0  # the sheet's product passes over an empty cell
            else:
                chosen = typed
            reason = cells.words(self._row_of(ladder_sheet.REASON), column)
            if chosen <= 0 and (reason or not is_same(chosen, as_run)):
                raise InputError(f"{cells.place(row, column)}: a link must be above 0.")
            place, is_reweighted = cells.place(row, column), column - 1 in reweighted
            found.append(SelectedLink(name, place, as_run, chosen, reason, is_empty, is_reweighted))
        return self._with_shared_reason(found)

    def _losses(self, work: SegmentAnalysis) -> Floats:
        """Origins x ages. The ages may run past the segment's own, as far as the run's typed links did."""
        triangle, row = work.judged_on(self.basis).triangle, self._row_of(ladder_sheet.LOSSES)
        in_study = triangle.cumulative[triangle.observed.any(axis=1), : work.as_read.grid.n_ages]
        n_ages = int(np.append(np.isnan(self.cells.numbers[row, 1:]), True).argmax())
        losses = self.cells.numbers[row + 1 : row + 1 + len(in_study), 1 : 1 + n_ages]
        seen = losses[:, : in_study.shape[1]]
        if seen.shape != in_study.shape or not np.allclose(seen, in_study, rtol=SAME, atol=0, equal_nan=True):
            raise InputError(
                f"{self.cells.name}: the {self.basis} losses of segment {self.segment} are not the study's. The "
                "workbook is from other data or another date, or its triangle was edited. Correct losses in the data, "
                "and run again."
            )
        return np.asarray(np.nan_to_num(losses))

    def _averages(self, losses: Floats) -> Floats:
        """By link, and 1 for the tail: the average by the sheet's weights."""
        first, weights = self._row_of(ladder_sheet.WEIGHTS) + 1, np.zeros((len(losses), losses.shape[1] - 1))
        for origin, link in np.ndindex(*weights.shape):
            weights[origin, link] = self.cells.number(first + origin, 1 + link) or 0.0
        return np.append(link_sums(losses, weights).links, 1.0)

    def _with_shared_reason(self, links: list[SelectedLink]) -> list[SelectedLink]:
        """A reason in the first cell is for every changed link that has none, unless it is plainly the first link's."""
        first = links[0]
        lacking = [link for link in links if not link.reason and not is_same(link.chosen, link.as_run)]
        is_first_changed = not is_same(first.chosen, first.as_run)
        if not lacking or (is_first_changed and ladder_sheet.REASON_BY_LINK in self.cells.words(0, 0)):
            return links
        reasons = dict.fromkeys(lacking, first.reason) | {first: first.reason if is_first_changed else ""}
        return [replace(link, reason=reasons.get(link, link.reason)) for link in links]


def _in_study(work: SegmentAnalysis, basis: str, links: list[SelectedLink]) -> list[float]:
    """The study's figure for each of a block's links, which may stop at another age than the study now does."""
    *study_links, study_tail = work.judged_on(basis).ladder.factors.tolist()
    n_links = len(links) - 1  # the last is the tail
    padded = study_links + [1.0] * n_links
    return [*padded[:n_links], float(np.prod([*study_links[n_links:], study_tail]))]


def add_links(block: LadderBlock, links: list[SelectedLink], work: SegmentAnalysis, found: Selections) -> None:
    """Add the links that were changed, or given a reason."""
    entries = entries_for(work.study, block.segment, block.basis)
    for link, in_study in zip(links, _in_study(work, block.basis, links), strict=True):
        is_on_record = any(entry.reason == link.reason and link.name in entry.factors for entry in entries)
        has_new_reason = bool(link.reason) and not is_on_record
        if found.is_to_add(link.place, link.as_run, link.chosen, in_study, has_new_reason=has_new_reason):
            reason = link.reason or DEFAULT_REASON
            found.add_judgement(block.segment, block.basis, "factors", link.name, link.chosen, reason)
            if link.is_empty:
                found.notes.append(f"{link.place} is empty, which the sheet takes as 1. So {link.name} is typed as 1.")
            elif is_same(link.chosen, link.as_run):
                found.notes.append(
                    f"{link.place} has a reason and no new link, so {link.name} is typed in as it stood."
                )
        elif link.is_reweighted and is_same(link.chosen, link.as_run) and is_same(link.as_run, in_study):
            found.notes.append(
                f"The weights of {link.name} differ from the study's, but {link.place} does not follow them, so they "
                "are not used. Type the link there, or leave ratios out with model.exclude."
            )


def hold_links(
    block: LadderBlock, links: list[SelectedLink], before: SegmentAnalysis, after: SegmentAnalysis, found: Selections
) -> bool:
    """Type in the links that the new ones would move in a run, such as a curve's, and that the sheet keeps still.

    Returns whether there were any.
    """
    links_before = _in_study(before, block.basis, links)
    links_after = _in_study(after, block.basis, links)
    has_held = False
    for link, was, now in zip(links, links_before, links_after, strict=True):
        would_move = is_same(link.chosen, was) and not is_same(was, now)
        if would_move and not found.has_link(block.segment, block.basis, link.name):
            found.add_judgement(block.segment, block.basis, "factors", link.name, link.chosen, _HELD)
            has_held = True
    return has_held
