"""Curves through the link ratios, which are extended to give a tail.

With the links numbered x = 1, 2, ... from the first, each curve is a straight line that is fitted by least squares:

    exponential      log(link - 1)                 against x
    inverse_power    log(link - 1)                 against log x
    weibull          log(log(link / (link - 1)))   against log x

A link of 1 or less has no logarithm, and is left out. Unlike `tail = "fitted"`, a curve is extended just as it is: it
is the actuary's choice, made from a plot.
"""

from __future__ import annotations

from typing import NamedTuple, get_args

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.study.judgement_sections import Curve

CURVES: tuple[Curve, ...] = get_args(Curve)
EXTENDED_YEARS = 100
_LEAST_LINK = 1.00001  # one that is closer to 1 is rounding, and its logarithm would carry the line away
_LARGEST_LOG = 50.0


class FittedCurve(NamedTuple):
    """Links x replicates: the curve at the triangle's own links, and at those beyond. `decays` is by replicate."""

    within: Floats
    beyond: Floats
    decays: Mask

    @property
    def tail(self) -> Floats:
        return np.asarray(np.exp(np.minimum(np.log(self.beyond).sum(axis=0), _LARGEST_LOG)))


def fit_curve(curve: Curve, links: Floats, is_fitted: Mask, periods_a_year: int) -> FittedCurve:
    """Fit to those of links x replicates that `is_fitted` marks."""
    along_links = (-1, *[1] * (links.ndim - 1))
    places = np.arange(1.0, len(links) + EXTENDED_YEARS * periods_a_year + 1).reshape(along_links)
    x = places if curve == "exponential" else np.log(places)
    is_used = is_fitted.reshape(along_links) & (links > _LEAST_LINK)
    usable = np.where(is_used, links, 2.0)
    y = np.log(np.log(usable / (usable - 1))) if curve == "weibull" else np.log(usable - 1)
    count, known = is_used.sum(axis=0), x[: len(links)]
    centre, level = ratio((known * is_used).sum(axis=0), count), ratio((y * is_used).sum(axis=0), count)
    slope = ratio((y * (known - centre) * is_used).sum(axis=0), ((known - centre) ** 2 * is_used).sum(axis=0))
    line = np.exp(np.clip(level + slope * (x - centre), -_LARGEST_LOG, _LARGEST_LOG))
    fitted = -1 / np.expm1(-line) if curve == "weibull" else 1 + line
    decays = (count > 1) & (slope > 0 if curve == "weibull" else slope < 0)
    return FittedCurve(fitted[: len(links)], fitted[len(links) :], decays)
