"""The predictive range: estimation error, process error and systemic risk, for the claims that the insurer has."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.claim_models.estimate import ClaimEstimate
from claimlayer.layers.columns import DEVELOPED
from claimlayer.layers.layered import Layered
from claimlayer.layers.process_error import Moments, last_ages, process_moments
from claimlayer.layers.variance import CellHistory, VarianceLaw, study_residuals
from claimlayer.resampling.streams import Stream
from claimlayer.resampling.systemic import Posterior, Shocks
from claimlayer.study.ranges_section import SystemicSection
from claimlayer.triangles.triangle import Projection

_BLOCK = 10_000


@dataclass(frozen=True)
class Risk:
    """What the claims' own history says about the risk in `point`. `layers` are fitted with the indicator."""

    layers: ClaimEstimate[Layered]
    point: Projection
    horizon: Mask
    systemic: SystemicSection

    @property
    def model(self) -> Layered:
        return self.layers.whole

    @cached_property
    def _studied(self) -> tuple[VarianceLaw, CellHistory]:
        return study_residuals(self.model)

    @property
    def law(self) -> VarianceLaw:
        return self._studied[0]

    @cached_property
    def process(self) -> dict[str, Moments]:
        late = self.point.unreported
        unreported = np.zeros(len(self.horizon)) if late is None else (late[:, :, 0] * self.horizon).sum(axis=1)

        def of_fit(model: Layered) -> Floats:
            parts = process_moments(model, self.law, unreported, self.horizon)
            return np.stack([parts["reported"].as_columns(), parts["unreported"].as_columns()], axis=1)

        moments = self.layers.by_origin(of_fit)
        return {"reported": Moments(*moments[:, 0].T), "unreported": Moments(*moments[:, 1].T)}

    @cached_property
    def _shocks(self) -> Shocks:
        history, triangle, grid = self._studied[1], self.model.triangle, self.model.segment.grid
        size = (
            np.abs(history.expected) + history.churn * np.abs(triangle.as_replicate[:, :-1, 0])
        ) * self.model.cells.usable
        period = np.column_stack([grid.periods_ahead, grid.periods_ahead[:, -1] + 1]) + grid.elapsed[0] - 2
        return Shocks(history, size, np.maximum(period, 0))

    @cached_property
    def posterior(self) -> Posterior:
        return self._shocks.posterior(self.systemic)

    @cached_property
    def _exposed(self) -> Floats:
        """A shocked increment is itself developed by the links that follow, up to the horizon."""
        future = self.point.future[:, :, 0]
        before = self.point.latest + future.cumsum(axis=1) - future
        churn = np.pad(self._studied[1].churn, 1) * np.pad(self.model.triangle.future, ((0, 0), (0, 1)))
        links = [1.0, *(fit.amounts.pooled[DEVELOPED, 0] for fit in self.model.fits), self.model.tail]
        developed = np.cumprod(links)
        knock_on = ratio(developed[last_ages(self.horizon), None], developed, 1.0)
        return np.asarray((np.abs(future) + churn * np.abs(before)) * knock_on * self.horizon)

    def draw(self, stream: Stream, count: int, process: dict[str, Moments]) -> dict[str, Floats]:
        """Each part as origins x replicates, with mean zero."""
        parts = {f"process_{name}": own.draw(stream.split(name).generator(), count) for name, own in process.items()}
        rng = stream.split("systemic").generator()
        blocks = [
            self._shocks.draw(rng, self.posterior, self._exposed, min(_BLOCK, count - start))
            for start in range(0, count, _BLOCK)
        ]
        return parts | {"systemic": np.hstack(blocks)}

    def loaded_share(self) -> Floats:
        """By origin: the share of the point's development that is not that of claims with losses to date."""
        own = (self.layers.by_origin(Layered.origin_paths)[:, :, 0] * self.horizon).sum(axis=1)
        return np.asarray(np.clip(1 - ratio(own, (self.point.future[:, :, 0] * self.horizon).sum(axis=1), 1.0), 0, 1))
