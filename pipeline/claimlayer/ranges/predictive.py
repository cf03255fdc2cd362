"""The two risks that a predictive range adds to the error in the fit, for the claims that the insurer has.

    outcome = the actual claims, projected by a resample's fit     (estimation error, from the case bootstrap)
            + each claim's own chance, reported or not              (process error)
            + shocks that hit many claims at once                   (systemic risk)

The last two are measured on the residuals of the layers, unless the method that gives the estimate has its own. The
ensemble adds a fourth part, model risk (`claimlayer.methods.ensemble.model_risk`).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.methods.claim_method import ClaimFit, FitOnClaims, PastCells
from claimlayer.methods.layers.columns import DEVELOPED
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.layers.process_error import ProcessError, last_ages, process_error
from claimlayer.methods.layers.variance import VarianceLaw, residuals_of
from claimlayer.methods.process import CellHistory
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.ranges.systemic import Posterior, SystemicShocks
from claimlayer.runtime.streams import Stream
from claimlayer.study.ranges_section import SystemicSection

_REPLICATES_AT_ONCE = 10_000


@dataclass(frozen=True)
class Risk:
    """What the claims' history says about the risk in an estimate.

    layers: fitted with the indicator, so that their residuals keep development from zero apart.
    estimate: the fit whose reserve the range is for.
    horizon: origins x (ages + 1), the future cells that count.
    """

    layers: ClaimFit[Layered]
    estimate: FitOnClaims
    horizon: Mask
    systemic: SystemicSection

    def draw(self, stream: Stream, count: int) -> dict[str, Floats]:
        """Draw each risk as origins x replicates, with mean zero. The names are columns of risk_parts."""
        process, rng = self._process_error(), stream.split("systemic").generator()
        systemic = [
            self._shocks.draw(rng, self.posterior, self._exposed, min(_REPLICATES_AT_ONCE, count - start))
            for start in range(0, count, _REPLICATES_AT_ONCE)
        ]
        return {
            "process_reported": process.reported.draw(stream.split("reported").generator(), count),
            "process_unreported": process.unreported.draw(stream.split("unreported").generator(), count),
            "systemic": np.hstack(systemic),
        }

    def loaded_share(self) -> Floats:
        """By origin: the share of the estimate's development that is not that of claims with losses to date."""
        of_known_losses = self.layers.by_origin(Layered.origin_paths)[:, :, 0]
        of_all = self.estimate.point.future[:, :, 0]
        return np.asarray(np.clip(1 - ratio(self._in_horizon(of_known_losses), self._in_horizon(of_all), 1.0), 0, 1))

    @property
    def law(self) -> VarianceLaw:
        """How a claim's variance grows with its size."""
        return self._law_and_history[0]

    @cached_property
    def posterior(self) -> Posterior:
        """How large the systemic shocks may be."""
        return self._shocks.posterior(self.systemic, may_last=self._past.may_last)

    @cached_property
    def _law_and_history(self) -> tuple[VarianceLaw, CellHistory]:
        return residuals_of(self.layers.whole)

    @cached_property
    def _past(self) -> PastCells:
        return self.estimate.past_cells() or PastCells(self._law_and_history[1])

    @property
    def _history(self) -> CellHistory:
        return self._past.history

    def _in_horizon(self, increments: Floats) -> Floats:
        return np.asarray((increments * self.horizon).sum(axis=1))

    def _process_error(self) -> ProcessError:
        """The layers' process error, unless the method knows that of its reported claims better."""
        late = self.estimate.point.unreported
        unreported = np.zeros(len(self.horizon)) if late is None else self._in_horizon(late[:, :, 0])
        error = process_error(self.layers.whole, self.law, unreported, self.horizon)
        if self.layers.part:
            last = process_error(self.layers.part, self.law, unreported, self.horizon)
            error = ProcessError(
                error.reported.with_last_origin_of(last.reported), error.unreported.with_last_origin_of(last.unreported)
            )
        return ProcessError(self.estimate.reported_process(self.horizon) or error.reported, error.unreported)

    @cached_property
    def _shocks(self) -> SystemicShocks:
        """A cell's size is its expected increment, plus the ups and downs of its claims that cancel in that."""
        model, grid = self.layers.whole, self.layers.segment.grid
        losses_before = model.collapsed.triangle.as_replicate[:, :-1, 0]
        size = (np.abs(self._history.expected) + self._history.churn * np.abs(losses_before)) * model.cells.usable
        periods_ahead = np.column_stack([grid.periods_ahead, grid.periods_ahead[:, -1] + 1])
        since_first_step = periods_ahead + grid.elapsed[0] - 2
        return SystemicShocks(self._history, size, np.maximum(since_first_step, 0))

    @cached_property
    def _exposed(self) -> Floats:
        """Origins x (ages + 1): what a unit shock in each future cell adds to the reserve.

        That is the cell's size, developed by the links that follow it up to the horizon.
        """
        model, point = self.layers.whole, self.estimate.point
        future = point.future[:, :, 0]
        if self._past.is_of_outstanding:
            ahead = (np.abs(future) * self.horizon)[:, ::-1].cumsum(axis=1)[:, ::-1]
            return np.asarray(ahead * model.collapsed.triangle.future_and_tail)
        losses_before = point.latest + future.cumsum(axis=1) - future
        churn = np.pad(self._history.churn, 1) * np.pad(model.collapsed.triangle.future, ((0, 0), (0, 1)))
        developed = np.cumprod([1.0, *(fit.amounts.pooled[DEVELOPED, 0] for fit in model.fits), model.tail])
        later_links = ratio(developed[last_ages(self.horizon), None], developed, 1.0)
        return np.asarray((np.abs(future) + churn * np.abs(losses_before)) * later_links * self.horizon)
