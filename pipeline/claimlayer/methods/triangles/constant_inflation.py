"""Larsen's (1995) second method: every origin is the one before it, inflated at one unknown rate.

An increment's mean is volume[origin] x pattern[age] x exp(trend x origin), fitted as a Poisson model. The volume is
the premium; without any, origins are taken to be equally large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import CELL_KEYS, EXPOSURE
from claimlayer.methods.triangles.expected_losses import warn_of_unwritten_origins
from claimlayer.methods.triangles.triangle import AssumptionShocks
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.numerics.arrays import Floats, Mask, ratio

_MOST_STEPS = 50
_LONGEST_STEP = 0.5
_LAST_STEP = 1e-10  # Newton's method stops at a step this short
_UNSETTLED_STEP = 1e-6  # a replicate whose last step is longer than this has found no rate
_TIME_SPAN = 10  # the origins are spread over this span, so that the limits above suit any number of them


class _Trend(NamedTuple):
    trend: Floats  # by replicate; 0 where the fit failed
    pattern: Floats  # ages x replicates
    has_failed: Mask


def _fit_trend(increments: Floats, volume: Floats, time: Floats) -> _Trend:
    """Newton's method on the trend alone, as for any trend the best pattern is each age's total over its weights.

    `increments` and `volume` are origins x ages x replicates, and zero in the cells that are not fitted.
    """
    time, totals = time[:, None, None], increments.sum(axis=0)
    trend = np.zeros(increments.shape[2])
    for _ in range(_MOST_STEPS):
        weight = volume * np.exp(trend * time)
        share = ratio(weight, weight.sum(axis=0))
        centred_time = time - (share * time).sum(axis=0)
        score = (increments * centred_time * (volume != 0)).sum(axis=(0, 1))
        information = (np.abs(totals) * share * centred_time**2).sum(axis=(0, 1))
        step = ratio(score, information)
        trend = trend + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if (np.abs(step) < _LAST_STEP).all():
            break
    has_failed = np.abs(step) > _UNSETTLED_STEP
    trend[has_failed] = 0.0
    return _Trend(trend, ratio(totals, (volume * np.exp(trend * time)).sum(axis=0)), has_failed)


class ConstantInflation(TriangleMethod):
    honours = CELL_KEYS | EXPOSURE

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        triangle, is_fitted = self.triangle, self.ladder.fitted_cells[:, :, None]
        n_origins = triangle.grid.n_origins
        volume = np.ones(n_origins) if triangle.segment.premium is None else self.ladder.premium()
        volume = volume[:, None, None]
        time = np.linspace(-_TIME_SPAN / 2, _TIME_SPAN / 2, n_origins)
        fit = _fit_trend(np.diff(cumulative, axis=1, prepend=0.0) * is_fitted, volume * is_fitted, time)
        means = volume * fit.pattern * np.exp(fit.trend * time[:, None, None])
        no_tail = ((0, 0), (0, 1), (0, 0))
        return Projection(
            triangle.latest_in(cumulative),
            np.pad(means * triangle.future[:, :, None], no_tail),
            fit.has_failed,
            expected_latest=triangle.latest_in(means.cumsum(axis=1)),
            expected_step=triangle.latest_in(means),
        )

    def warnings(self) -> list[str]:
        warnings = []
        if self.project(self.triangle.as_replicate).fallbacks.any():
            warnings.append("constant_inflation found no rate that fits, and uses 0.")
        return warnings + warn_of_unwritten_origins(self.triangle)
