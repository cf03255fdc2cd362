"""The residual bootstrap, run in blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.triangles.odp import OdpBootstrap

_BLOCK_CELLS = 400_000


@dataclass(frozen=True)
class ResidualTask:
    """On an incurred basis, `paid` is the paid triangle's bootstrap, whose random pattern times the payments.

    Where that pattern has nothing for an origin, `paid_timing`, the point estimate's, stands in.
    """

    bootstrap: OdpBootstrap
    picks: Stream
    stream: Stream
    horizon: Mask
    paid: OdpBootstrap | None = None
    paid_timing: Floats | None = None

    def __call__(self, replicates: range) -> tuple[Floats, Floats | None, int]:
        """Development by origin, payments by period if asked for, and the count of degenerate replicates."""
        picks, rng = (stream.split(replicates.start).generator() for stream in (self.picks, self.stream))
        means = self.bootstrap.means(picks, rng, len(replicates))
        future, degenerate = means.future * self.horizon[:, :, None], int(means.fallbacks.sum())
        if not self.bootstrap.residuals.options.cash_flows:
            return self.bootstrap.outcomes_by_origin(rng, future), None, degenerate
        triangle, cells = self.bootstrap.method.triangle, self.bootstrap.outcomes(rng, future)
        development = cells.sum(axis=1)
        if self.paid and self.paid_timing is not None:
            pattern = self.paid.outcomes(rng, self.paid.means(picks, rng, len(replicates)).future).clip(min=0)
            pattern = np.where(pattern.any(axis=1, keepdims=True), pattern, self.paid_timing[:, :, None])
            unpaid = development + (triangle.recorded_latest - triangle.paid_to_date)[:, None]
            cells = unpaid[:, None] * ratio(pattern, pattern.sum(axis=1, keepdims=True))
        return development, triangle.by_period(cells), degenerate


def residual_draws(
    task: ResidualTask, runner: Runner, label: str, replicates: int, *, effort: int = 1
) -> tuple[Floats, Floats | None, int]:
    """`effort` is how many numbers a replicate holds for each cell."""
    outcomes = [
        own for _, own in runner.map(label, task, replicates, max(8, _BLOCK_CELLS // task.horizon.size // effort))
    ]
    flows = [own[1] for own in outcomes if own[1] is not None]
    return np.hstack([own[0] for own in outcomes]), np.hstack(flows) if flows else None, sum(own[2] for own in outcomes)
