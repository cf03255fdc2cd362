"""Larsen's second method: every origin is the one before it, inflated at one unknown rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.errors import listing
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.triangle import AssumptionShocks, Projection, Triangle

_STEPS, _LONGEST_STEP, _LAST_STEP = 50, 0.5, 1e-10


def _fit_trend(actual: Floats, base: Floats, time: Floats) -> tuple[Floats, Floats, Mask]:
    """The Poisson fit of actual = base x level[group] x exp(trend x time), by Newton's method on the trend.

    `actual` and `base` are times x groups x replicates. Returns the trends, the levels (groups x replicates),
    and the replicates that did not converge, whose trend is 0.
    """
    time, totals = time[:, None, None], actual.sum(axis=0)
    trend = np.zeros(actual.shape[2])
    for _ in range(_STEPS):
        weight = base * np.exp(trend * time)
        share = ratio(weight, weight.sum(axis=0))
        centred = time - (share * time).sum(axis=0)
        step = ratio(
            (actual * centred * (base != 0)).sum(axis=(0, 1)), (np.abs(totals) * share * centred**2).sum(axis=(0, 1))
        )
        trend = trend + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if (np.abs(step) < _LAST_STEP).all():
            break
    failed = np.abs(step) > 1e-6
    trend[failed] = 0.0
    return trend, ratio(totals, (base * np.exp(trend * time)).sum(axis=0)), failed


@dataclass(frozen=True)
class ConstantInflation:
    """Increment = exposure x pattern[age] x (1 + rate) ** origin. Without exposure, origins are of equal volume."""

    ladder: ChainLadder  # for the cells that the study leaves in the fit

    @property
    def triangle(self) -> Triangle:
        return self.ladder.triangle

    def project(self, cumulative: Floats, opinions: AssumptionShocks | None = None) -> Projection:
        triangle, seen = self.triangle, self.ladder.fitted_cells[:, :, None]
        volume = (np.ones(len(seen)) if triangle.segment.premium is None else self.ladder.premium())[:, None, None]
        time = np.linspace(-5, 5, len(seen))
        trend, pattern, failed = _fit_trend(np.diff(cumulative, axis=1, prepend=0.0) * seen, volume * seen, time)
        means = volume * pattern * np.exp(trend * time[:, None, None])
        return Projection(
            triangle.latest_in(cumulative),
            np.pad(means * triangle.future[:, :, None], ((0, 0), (0, 1), (0, 0))),
            failed,
            expected_latest=triangle.latest_in(means.cumsum(axis=1)),
            expected_step=triangle.latest_in(means),
        )

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self.project(self.triangle.as_replicate).fallbacks.any():
            warnings.append("constant_inflation found no rate that fits, and uses 0.")
        if unwritten := self.triangle.unwritten_origins:
            warnings.append(f"Origins {listing(unwritten)} have no premium, so no more losses are expected of them.")
        return warnings
