"""The residual bootstrap of `claimlayer.ranges.odp`, run in batches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.ranges.odp import OdpBootstrap
from claimlayer.runtime.runner import Runner
from claimlayer.runtime.streams import Stream

_NUMBERS_IN_BATCH = 400_000
_SMALLEST_BATCH = 8


@dataclass(frozen=True)
class ResidualDraws:
    """The results of some replicates.

    development: origins x replicates, what is yet to be added to the losses.
    cash_flows: future periods x replicates, if the study asks for them.
    degenerate: how many of the resampled triangles could not be developed as the actual one was.
    cells: 2 x origins x (ages + 1), the sums of each future cell's outcomes and of their squares, if the study asks.
    """

    development: Floats
    cash_flows: Floats | None
    degenerate: int
    cells: Floats | None = None


@dataclass(frozen=True)
class PaidTiming:
    """What times the payments of a reserve on the incurred basis.

    bootstrap: that of the paid triangle, which gives each replicate a pattern.
    usual: origins x (ages + 1), the point estimate's pattern, for an origin in which a replicate pays nothing.
    """

    bootstrap: OdpBootstrap
    usual: Floats


@dataclass(frozen=True)
class ResidualTask:
    """The work for any batch of replicates. `picks` chooses the residuals, and `stream` gives every other draw."""

    bootstrap: OdpBootstrap
    picks: Stream
    stream: Stream
    horizon: Mask
    paid_timing: PaidTiming | None = None

    def __call__(self, replicates: range) -> ResidualDraws:
        picks = self.picks.split(replicates.start).generator()
        rng = self.stream.split(replicates.start).generator()
        means = self.bootstrap.means(picks, rng, len(replicates))
        future = means.future * self.horizon[:, :, None]
        degenerate = int(means.fallbacks.sum())
        cells = None
        if self.bootstrap.residuals.options.by_cell:  # with numbers of its own, so that asking changes no other figure
            drawn = self.bootstrap.outcomes(self.stream.split("cells", replicates.start).generator(), future)
            cells = np.array([drawn.sum(axis=2), (drawn**2).sum(axis=2)])
        if not self.bootstrap.residuals.options.cash_flows:
            return ResidualDraws(self.bootstrap.outcomes_by_origin(rng, future), None, degenerate, cells)

        triangle = self.bootstrap.unpaid.triangle
        payments = self.bootstrap.outcomes(rng, future)
        development = payments.sum(axis=1)
        if self.paid_timing:
            paid = self.paid_timing.bootstrap
            pattern = paid.outcomes(rng, paid.means(picks, rng, len(replicates)).future).clip(min=0)
            pattern = np.where(pattern.any(axis=1, keepdims=True), pattern, self.paid_timing.usual[:, :, None])
            reserve = development + (triangle.recorded_latest - triangle.paid_to_date)[:, None]
            payments = reserve[:, None] * ratio(pattern, pattern.sum(axis=1, keepdims=True))
        return ResidualDraws(development, triangle.by_period(payments), degenerate, cells)


def residual_draws(task: ResidualTask, runner: Runner, label: str, replicates: int) -> ResidualDraws:
    """Run every replicate. The batches depend on the triangle alone, as each has its own random numbers."""
    residuals = task.bootstrap.residuals
    numbers_per_cell = int(residuals.parameters) if residuals.refits_every_parameter else 1
    batch_size = max(_SMALLEST_BATCH, _NUMBERS_IN_BATCH // task.horizon.size // numbers_per_cell)
    batches = list(runner.map(label, task, replicates, batch_size))
    cash_flows = [batch.cash_flows for batch in batches if batch.cash_flows is not None]
    cells = [batch.cells for batch in batches if batch.cells is not None]
    return ResidualDraws(
        cells=np.sum(cells, axis=0) if cells else None,
        development=np.hstack([batch.development for batch in batches]),
        cash_flows=np.hstack(cash_flows) if cash_flows else None,
        degenerate=sum(batch.degenerate for batch in batches),
    )
