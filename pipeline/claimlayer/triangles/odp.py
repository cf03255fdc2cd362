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
from claimlayer.triangles.triangle import Projection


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

    def replicates(self, rng: np.random.Generator, count: int) -> Projection:
        past = self.fitted != 0
        picks = rng.integers(len(self.pool), size=(past.sum(), count))
        pseudo = np.zeros((*past.shape, count))
        pseudo[past] = self.fitted[past, None] + self.pool[picks] * np.sqrt(np.abs(self.fitted[past, None]))
        projection = self.ladder.project(pseudo.cumsum(axis=1)).earned(self.ladder.triangle.earned)
        future = projection.future.any(axis=2)
        projection.future[future] = draw_process(rng, projection.future[future], self.scale, self.options.process)
        return projection
