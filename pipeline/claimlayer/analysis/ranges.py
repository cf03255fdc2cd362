"""Each range method, as a function from a workbench to a distribution."""

from __future__ import annotations

from claimlayer.analysis.workbench import Workbench
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.residual import ResidualTask, residual_draws
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.odp import OdpBootstrap


def case(work: Workbench, *, method: str) -> Distribution:
    draws = work.case_draws(method)
    return Distribution(draws.resampled, work.reserve(method), draws.fallbacks)


def odp(work: Workbench) -> Distribution:
    ranges = work.study.ranges
    task = ResidualTask(OdpBootstrap(ChainLadder(work.triangle), ranges.odp), work.stream("odp"), work.horizon)
    draws, degenerate = residual_draws(task, work.runner, "Resampling residuals", ranges.replicates)
    return Distribution(draws + work.case_reserve[:, None], work.reserve("chain_ladder"), degenerate)
