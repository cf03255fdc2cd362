"""Faults in the input, and the limits past which input is refused."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

MAX_PERIODS = 600
MAX_SEGMENTS = 5_000
MAX_LEVELS = 2_000
MAX_MODEL_COLUMNS = 2_000
MAX_DESIGN_ENTRIES = 200_000_000
MAX_REPLICATES = 1_000_000
MAX_DRAWS = 200_000_000
FIRST_YEAR, LAST_YEAR = 1900, 2199


class InputError(ValueError):
    """The data or the settings cannot give a trustworthy figure. `faults` lists every cause found."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        return f"{len(self.faults)} faults:\n" + "\n".join(f"- {fault}" for fault in self.faults)


class SettingError(InputError):
    """A setting that cannot be applied, such as a formula. If no segment can take it, the fault is the study's."""


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, or lists the choices."""
    choices = list(valid)
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), lowered, n=1)
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    return f"Choose from: {listing(choices, most=30)}."


def listing(items: Sequence[object], *, most: int = 6) -> str:
    """The items with commas between them, cut short when there are many."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """'1 claim', '1,200 claims'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
