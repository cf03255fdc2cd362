"""Development beyond the last age."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio

_FEWEST_LINKS, _PERIODS = 3, 1000
_SLOWEST_DECAY = -0.02  # a period, in logs; a slower one gives a tail that the data cannot support
NO_TAIL = 'tail = "fitted" needs three late links above 1 that decay. There are none such, so there is no tail.'


def tail_factors(setting: float | str, links: Floats) -> tuple[Floats, Mask]:
    """A factor for each replicate, and those that got none because it could not be fitted.

    The fit is of log(link - 1) against age, on the later half of the links x replicates.
    """
    if not isinstance(setting, str):
        return np.full(links.shape[1], setting), np.zeros(links.shape[1], bool)
    age = np.arange(1.0 - len(links), 1.0)[:, None]
    used = (links > 1) & (age > -max(len(links) / 2, _FEWEST_LINKS + 1))
    logs, count = np.log(np.where(used, links - 1, 1.0)), used.sum(axis=0)
    centre = ratio((age * used).sum(axis=0), count)
    slope = ratio((logs * (age - centre) * used).sum(axis=0), ((age - centre) ** 2 * used).sum(axis=0))
    failed = (count < _FEWEST_LINKS) | (slope > _SLOWEST_DECAY)
    later = ratio(logs.sum(axis=0), count) + np.minimum(slope, _SLOWEST_DECAY) * (
        np.arange(1, _PERIODS)[:, None] - centre
    )
    return np.exp(np.log1p(np.exp(later)).sum(axis=0) * ~failed), failed
