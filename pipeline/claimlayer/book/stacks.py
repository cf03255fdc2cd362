"""Many segments' triangles as one array, so that the work on them is done once.

A stack is a Segment whose arrays have one more axis, for the segments. It comes after origins and ages, and before
replicates:

    one triangle    origins x ages                 origins x ages x replicates
    a stack         origins x ages x segments      origins x ages x segments x replicates

The same code serves both, as one triangle is a stack of one with that axis left out. So it counts its axes from the
left, takes the point estimate with `[..., 0]`, and never sums over all axes. Each segment has its own masks, so they
may lack different cells. `Segment.shared` gives the axis to something that they have in common, such as the ages.

What is said of only some segments is found as an array of flags, and put into words by the functions here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from claimlayer.errors import InputError
from claimlayer.numerics.arrays import Mask

At: TypeAlias = tuple[EllipsisType] | tuple[EllipsisType, int]
"""An index that takes one segment out of an array whose last axis is the segments'."""
Flags: TypeAlias = Mask | np.bool_ | bool
Words: TypeAlias = str | Callable[[At], str]


class Remark(str):
    """A warning that is about one segment of a stack. A plain text is about them all."""

    segment: str

    @classmethod
    def about(cls, segment: str, text: str) -> Remark:
        remark = cls(text)
        remark.segment = segment
        return remark


class MixedStack(Exception):
    """Some segments of a stack are refused and must be taken apart from the rest. It never reaches a user.

    is_refused: by segment.
    have_one_cause: whether those can stay together, as they would be refused in the same words.
    """

    def __init__(self, is_refused: Mask, have_one_cause: bool) -> None:
        super().__init__(is_refused, have_one_cause)
        self.is_refused = is_refused
        self.have_one_cause = have_one_cause


def flagged(names: Sequence[str], flags: Flags) -> list[tuple[At, str]]:
    """The index and the name of each segment whose flag is set."""
    if len(names) == 1:
        return [((...,), names[0])] if flags else []
    return [((..., place), names[place]) for place in np.flatnonzero(np.broadcast_to(flags, len(names))).tolist()]


def remarks(names: Sequence[str], flags: Flags, words: Words) -> list[str]:
    """A warning for each segment whose flag is set."""
    found: list[str] = []
    for at, name in flagged(names, flags):
        text = words if isinstance(words, str) else words(at)
        found.append(text if len(names) == 1 else Remark.about(name, text))
    return found


def prefixed(prefix: str, warnings: Iterable[str]) -> list[str]:
    """The warnings with some words before each, and about the same segments."""
    return [
        Remark.about(warning.segment, prefix + warning) if isinstance(warning, Remark) else prefix + warning
        for warning in warnings
    ]


def refuse(names: Sequence[str], flags: Flags, cause: Words) -> None:
    """Raise InputError for a segment whose flag is set. A stack that is not refused as a whole has to be divided."""
    if not np.any(flags):
        return
    if isinstance(cause, str) and np.all(flags):
        raise InputError(cause)
    if len(names) == 1 and not isinstance(cause, str):
        raise InputError(cause((...,)))
    raise MixedStack(np.broadcast_to(flags, len(names)), have_one_cause=isinstance(cause, str))
