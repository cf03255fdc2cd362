"""England's two-stage bootstrap of the over-dispersed Poisson chain ladder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.errors import InputError
from claimlayer.study.methods import OdpSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.process import draw_process


@dataclass(frozen=True)
class OdpBootstrap:
    ladder: ChainLadder
    options: OdpSection

    @cached_property
    def fitted(self) -> Floats:
        """Origins x ages: past increments, from the latest diagonal back through the links."""
        triangle = self.ladder.triangle
        developed = np.concatenate([[1.0], np.cumprod(self.ladder.factors[:-1])])
        cumulative = ratio(triangle.latest, developed[triangle.latest_age])[:, None] * developed
        return np.where(triangle.future, 0.0, np.diff(cumulative, axis=1, prepend=0.0))

    @cached_property
    def cells(self) -> Mask:
        """The cells that have a residual."""
        return np.asarray(~np.isnan(self.ladder.triangle.increments) & (self.fitted != 0))

    @cached_property
    def residuals(self) -> Floats:
        """Unscaled Pearson residuals of `cells`."""
        return np.asarray(
            (self.ladder.triangle.increments - self.fitted)[self.cells] / np.sqrt(np.abs(self.fitted[self.cells]))
        )

    @cached_property
    def degrees_of_freedom(self) -> int:
        freedom = int(self.cells.sum() - self.cells.any(axis=0).sum() - self.cells.any(axis=1).sum() + 1)
        if freedom < 1 or not self.cells.any():
            raise InputError("the triangle has no more cells with losses than the model has parameters.")
        return freedom

    @cached_property
    def scale(self) -> float:
        return float((self.residuals**2).sum() / self.degrees_of_freedom)

    @cached_property
    def pool(self) -> Floats:
        return np.asarray(self.residuals * (len(self.residuals) / self.degrees_of_freedom) ** 0.5)

    def replicates(self, rng: np.random.Generator, count: int, horizon: Mask) -> tuple[Floats, Mask]:
        """Origins x replicates of development within the horizon, and the replicates that are degenerate."""
        pseudo = np.empty((*self.fitted.shape, count))
        for age, fitted in enumerate(self.fitted.T):
            past = int(np.flatnonzero(fitted).max(initial=-1)) + 1
            drawn = self.pool.take(rng.integers(len(self.pool), size=(past, count), dtype=np.uint32))
            drawn *= np.sqrt(np.abs(fitted[:past, None]))
            drawn += fitted[:past, None]
            pseudo[:, age] = pseudo[:, age - 1] if age else 0.0
            pseudo[:past, age] += drawn
        projection = self.ladder.project(pseudo).earned(self.ladder.triangle.earned)
        means = projection.future * horizon[:, :, None]
        # Draws that share a scale add up to one draw of the same family, so each origin needs only one.
        size = np.abs(means).sum(axis=1)
        return draw_process(rng, size, self.scale, self.options.process) - size + means.sum(
            axis=1
        ), projection.fallbacks
