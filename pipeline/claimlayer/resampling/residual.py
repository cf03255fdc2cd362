"""The residual bootstrap, run in blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.triangles.odp import OdpBootstrap

_BLOCK_CELLS = 400_000


@dataclass(frozen=True)
class ResidualTask:
    bootstrap: OdpBootstrap
    stream: Stream
    horizon: Mask

    def __call__(self, replicates: range) -> tuple[Floats, int]:
        rng = self.stream.split(replicates.start).generator()
        draws, degenerate = self.bootstrap.replicates(rng, len(replicates), self.horizon)
        return draws, int(degenerate.sum())


def residual_draws(task: ResidualTask, runner: Runner, label: str, replicates: int) -> tuple[Floats, int]:
    """Origins x replicates of future development, and the count of degenerate replicates."""
    draws, degenerate = np.empty((len(task.horizon), replicates)), 0
    for own, (development, count) in runner.map(label, task, replicates, max(16, _BLOCK_CELLS // task.horizon.size)):
        draws[:, own.start : own.stop] = development
        degenerate += count
    return draws, degenerate
