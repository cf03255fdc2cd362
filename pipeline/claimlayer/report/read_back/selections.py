"""What was selected in a workbook, as entries for a study.

Each choice has three values: as the workbook's own run had it, as the workbook now has it, and as the study now gives
it. Only one that was changed in the workbook is a selection. If the study has since changed it too, to something else,
that is a conflict, and only the actuary can say which stands.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from claimlayer.study.editing import as_tables
from claimlayer.study.study import Study

DEFAULT_REASON = "Selected in the workbook"
SAME = 1e-10  # relative; a spreadsheet adds in another order, and saves 15 digits

Entry = dict[str, Any]
Choice = float | dict[str, float] | None  # a figure, or weights by method


def is_same(one: Choice, other: Choice) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return all(abs(one.get(method, 0.0) - other.get(method, 0.0)) <= SAME for method in one | other)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=SAME)
    return one is None and other is None


def _in_words(choice: Choice) -> str:
    if isinstance(choice, dict):
        return " and ".join(f"{weight:.4g} on {method}" for method, weight in choice.items() if weight)
    return "nothing" if choice is None else f"{choice:,.{6 if abs(choice) < 1e4 else 12}g}"


@dataclass
class Selections:
    """The entries to add to a study, what the user should be told, and the faults that prevent any of it."""

    judgements: list[Entry] = field(default_factory=list)
    overrides: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @property
    def by_name(self) -> dict[str, list[Entry]]:
        return {"judgement": self.judgements, "selection.override": self.overrides}

    def toml(self) -> str:
        return "".join(as_tables(name, entries) for name, entries in self.by_name.items())

    def added_to(self, study: Study) -> Study:
        changes: dict[str, Any] = {"judgement": [*study.judgement, *self.judgements]}
        if self.overrides:
            earlier = study.selection.override if study.selection else ()
            changes["selection"] = {"override": [*earlier, *self.overrides]}
        return study.replace(**changes)

    def is_to_add(self, place: str, as_run: Choice, chosen: Choice, in_study: Choice, *, has_new_reason: bool) -> bool:
        """Whether a choice needs an entry. `place` names its cell, if it is a conflict."""
        if is_same(chosen, in_study):
            return has_new_reason
        if is_same(chosen, as_run) and not has_new_reason:
            return False
        if not is_same(as_run, in_study):
            self.faults.append(
                f"{place} is a conflict: the workbook's run had {_in_words(as_run)}, the workbook now has "
                f"{_in_words(chosen)}, and the study has since been changed to give {_in_words(in_study)}. To keep "
                "the study's, put the cell back as it was. To change it, run the study and select in the new workbook."
            )
            return False
        return True

    def has_link(self, segment: str, basis: str, name: str) -> bool:
        entries = (entry for entry in self.judgements if (entry["segment"], entry.get("basis")) == (segment, basis))
        return any(name in entry["factors"] for entry in entries)

    def add_judgement(self, segment: str, basis: str | None, key: str, name: str, value: float, reason: str) -> None:
        """Add one figure of a table such as `factors`. Those with the same reason share an entry."""
        head: Entry = {"segment": segment} | ({"basis": basis} if basis else {})
        for entry in self.judgements:
            if key in entry and entry == head | {key: entry[key], "reason": reason}:
                entry[key][name] = value
                return
        self.judgements.append(head | {key: {name: value}, "reason": reason})
