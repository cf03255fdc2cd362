"""Faults in the input, the limits past which input is refused, and helpers for wording a message."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# These limits turn a mistake, such as a mistyped year or an identifier used as a covariate, into a message rather
# than a run that exhausts the memory.
MAX_PERIODS = 600  # origins or ages: fifty years of months
MAX_SEGMENTS = 5_000
MAX_LEVELS = 2_000  # of one covariate
MAX_MODEL_COLUMNS = 2_000  # of a design matrix
MAX_DESIGN_ENTRIES = 200_000_000  # 1.6 GB of floats
MAX_REPLICATES = 1_000_000
MAX_DRAWS = 200_000_000  # simulated reserves kept by one run: 1.6 GB of floats
FIRST_YEAR, LAST_YEAR = 1900, 2199  # a year outside these is a typing error, or stands for "no date"

_MOST_CHOICES = 30  # valid names that one message lists


class InputError(ValueError):
    """The data or the settings cannot give a trustworthy figure.

    It is a ValueError. All the faults that were found are reported at once, so that they can be mended in one go.

    Parameters
    ----------
    *faults : str
        One message for each fault. They are kept in the attribute `faults`.

    Examples
    --------
    >>> import claimlayer
    >>> try:
    ...     claimlayer.Study()
    ... except claimlayer.InputError as error:
    ...     print(error.faults)
    ('losses: this key is required',)
    """

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        return f"{len(self.faults)} faults:\n" + "\n".join(f"- {fault}" for fault in self.faults)


class SettingError(InputError):
    """A setting that cannot be applied, such as a formula. If no segment can take it, the fault is the study's."""


class GraveWarning(str):
    """The text of a warning about the data that puts the whole reserve in doubt, and so is shown before the others."""

    __slots__ = ()


def as_path(given: object, what: str) -> Path:
    """Take an argument as a path, or refuse it. `what` names it in the refusal."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{what} must be given as a path, and this is of type {type(given).__name__}.")
    return Path(given)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write a file into an InputError that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None


def nearest(name: str, valid: Iterable[str]) -> str:
    """Write a sentence that offers the closest valid name, or lists the choices if none is close."""
    choices = list(valid)
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), lowered, n=1)
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    return f"Choose from: {listing(choices, most=_MOST_CHOICES)}."


def listing(items: Sequence[object], *, most: int = 6) -> str:
    """Join the items with commas, naming only the first `most` and counting the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in '1 claim' or '1,200 claims'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
