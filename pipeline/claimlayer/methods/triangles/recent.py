"""The ensemble's members on triangles: Benktander's method, with links and a loss ratio that favour recent years.

It asks for no judgement. Its prior is Cape Cod's, and an origin without premium is left to the chain ladder.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from claimlayer.methods.triangles.expected_losses import CapeCod
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.methods.triangles.typed_links import within_ages
from claimlayer.numerics.arrays import Floats, nan_as_zero, ramp, ratio
from claimlayer.periods import Grid
from claimlayer.study.model_section import ModelSection

YEARLY_WEIGHT = 0.7  # of a diagonal in a link, beside the one a year later
YEARLY_DECAY = 0.75  # the weight, in an origin's loss ratio, of one that is a year away
SMALL_PREMIUM = 0.01  # of the largest origin's; an origin with less goes partly by the chain ladder
_TAKEN = ("exclude", "exclude_diagonals", "latest_origins", "windows", "pool")


def member_settings(model: ModelSection, grid: Grid) -> ModelSection:
    """The settings that a member takes from the study, and its own decay. A tail is for the members' mean."""
    taken = {key: getattr(model, key) for key in _TAKEN}
    taken["benchmark"] = within_ages(model.benchmark, grid.ages)
    return ModelSection().model_copy(update=taken | {"decay": YEARLY_DECAY ** (grid.calendar.origin_months / 12)})


class Recent(CapeCod):
    """One basis's member."""

    @classmethod
    def of(cls, triangle: Triangle, model: ModelSection) -> Recent:
        settings = member_settings(model, triangle.grid)
        return cls(Ladder(triangle, settings, yearly_weight=YEARLY_WEIGHT))

    @cached_property
    def _premium(self) -> Floats:
        """Premium that is missing or negative is as none."""
        segment = self.triangle.segment
        if segment.premium is None:
            return np.zeros_like(self.triangle.latest)
        premium = nan_as_zero(segment.premium).clip(min=0)
        if segment.is_premium_earned and self.ladder.earned_share > 0:
            premium[-1] *= segment.earned / self.ladder.earned_share
        return premium

    @cached_property
    def _counted_share(self) -> Floats:
        return ramp(ratio(self._premium, self._premium.max(axis=0)), 0.0, SMALL_PREMIUM)

    def _expected_ultimates(self, latest: Floats, reached: Floats, shocks: AssumptionShocks | None) -> Floats:
        prior = self._premium[..., None] * self.loss_ratios(latest, reached)
        # Where a pattern runs past its ultimate, as with recoveries, the prior has nothing left to say.
        share = self._counted_share[..., None] * np.clip(1 - reached, 0, 1)
        return np.asarray(share * prior + (1 - share) * ratio(latest, reached))

    def warnings(self) -> list[str]:
        triangle = self.triangle
        is_developing = triangle.future[:, -1] & (self._counted_share < 1)
        warnings = self.ladder.warnings() + triangle.of_origins(
            is_developing & (triangle.latest == 0) & (self._premium == 0),
            "ensemble: origins {} have neither losses to date nor premium, so they get no reserve.",
        )
        if triangle.segment.premium is None:
            return warnings
        return warnings + triangle.of_origins(
            is_developing & triangle.has_losses,
            "ensemble: origins {} have losses and little or no premium, so they go by the chain ladder.",
        )
