"""Development beyond the last age.

A fitted tail extends a straight line through log(link - 1) over the later links. That is exact where development
decays evenly. Three rules keep it from making a tail out of nothing, and each says so when it acts:

- A link of 1 or less has no logarithm, but it is evidence. From the first such link on, the tail is scaled by the
  development that was seen over that which the line expects.
- A decay that is within the links' own scatter is not extended. The tail fades out between two standard errors and one.
- The tail holds at most twice the development of the links that it was fitted to, both in logs, and less where they
  hardly decay at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.book.stacks import Remark, flagged
from claimlayer.numerics.arrays import Floats, Mask, ratio

_FEWEST_LINKS, _PERIODS = 3, 1000
_SLOWEST_DECAY = -0.02  # a period, in logs; a slower one is extended at this rate, and fades out as it nears none
_ROUNDING = 1e-7  # a link this close to 1 is a cent in a hundred thousand, or an error of arithmetic
_FURTHEST_REACH = 2.0  # an even decay over five links stays within this unless it is slower than 8% a period


@dataclass(frozen=True)
class _FittedTail:
    """By replicate: the log of the line's own tail, the two scalings of it, and its limit."""

    extended: Floats
    seen_share: Floats
    certainty: Floats
    limit: Floats

    @property
    def supported(self) -> Floats:
        return np.asarray(self.extended * self.seen_share * self.certainty)

    @property
    def factor(self) -> Floats:
        return np.asarray(np.exp(np.minimum(self.supported, self.limit)))


def tail_factors(setting: float | str, links: Floats) -> tuple[Floats, Mask]:
    """From links x replicates: a factor for each replicate, and those that got none because none could be fitted."""
    if not isinstance(setting, str):
        return np.full(links.shape[1:], setting), np.zeros(links.shape[1:], bool)
    fitted = _fit(links)
    return fitted.factor, fitted.extended == 0


def tail_warnings(setting: float | str, links: Floats, names: Sequence[str] = ("",)) -> list[str]:
    """What the rules did to the tail that is fitted to one set of links, or to those of each of a stack's segments."""
    if not isinstance(setting, str):
        return []
    fitted, warnings = _fit(links[..., None]), []
    for at, name in flagged(names, True):
        of_segment = _FittedTail(*(values[..., 0][at][None] for values in vars(fitted).values()))
        warnings += [text if len(names) == 1 else Remark.about(name, text) for text in _rules_applied(of_segment)]
    return warnings


def _rules_applied(fitted: _FittedTail) -> list[str]:
    if not fitted.extended[0]:
        return ['tail = "fitted" needs three late links above 1 that decay. There are none such, so there is no tail.']
    reasons = []
    if fitted.seen_share[0] < 1:
        reasons.append("some of the last links are 1 or less")
    if fitted.certainty[0] < 1:
        reasons.append("their decay is hardly more than their scatter")
    if fitted.supported[0] > fitted.limit[0]:
        reasons.append("they decay too slowly to say where development ends")
    extended = float(np.exp(min(fitted.extended[0], 700.0)))
    if reasons:
        return [
            f'tail = "fitted": a line through the late links gives a tail of {extended:.5g}, but '
            f"{' and '.join(reasons)}, so the tail used is {fitted.factor[0]:.4f}. Consider giving model.tail a factor."
        ]
    if fitted.supported[0] > fitted.limit[0] / _FURTHEST_REACH:
        return [
            f'tail = "fitted" gives {extended:.4f}, which is more development than the links that it was fitted to '
            "show. Check it against a benchmark."
        ]
    return []


def _fit(links: Floats) -> _FittedTail:
    """Least squares on the later half of the links, and at least four. Age 0 is the last link."""
    along_links = (-1, *[1] * (links.ndim - 1))
    age = np.arange(1.0 - len(links), 1.0).reshape(along_links)
    in_window = age > -max(len(links) / 2, _FEWEST_LINKS + 1)
    used = in_window & (links > 1 + _ROUNDING)
    logs, count = np.log(np.where(used, links - 1, 1.0)), used.sum(axis=0)
    centre, level = ratio((age * used).sum(axis=0), count), ratio(logs.sum(axis=0), count)
    spread = ((age - centre) ** 2 * used).sum(axis=0)
    slope = ratio((logs * (age - centre) * used).sum(axis=0), spread)
    decays = (count >= _FEWEST_LINKS) & (slope < -_ROUNDING)

    line = level + slope * (age - centre)
    later = level + np.minimum(slope, _SLOWEST_DECAY) * (np.arange(1, _PERIODS).reshape(along_links) - centre)
    scatter = ratio(((logs - line) ** 2 * used).sum(axis=0), np.maximum(count - 2, 0))
    standard_errors = ratio(-slope, np.sqrt(ratio(scatter, spread)), np.inf)
    since_pause = np.logical_or.accumulate(in_window & ~used, axis=0)
    seen = (np.where(np.abs(links - 1) > _ROUNDING, links - 1, 0.0) * since_pause).sum(axis=0)
    expected = (np.exp(np.minimum(line, 50.0)) * since_pause).sum(axis=0)
    return _FittedTail(
        extended=np.log1p(np.exp(later)).sum(axis=0) * decays,
        seen_share=np.clip(ratio(seen, expected, 1.0), 0, 1),
        certainty=np.clip(standard_errors - 1, 0, 1),
        limit=_FURTHEST_REACH * np.log(np.where(used, links, 1.0)).sum(axis=0) * np.clip(slope / _SLOWEST_DECAY, 0, 1),
    )
