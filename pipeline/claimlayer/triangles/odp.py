"""The two-stage residual bootstrap: resample residuals and refit, then add process error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, ratio
from claimlayer.errors import InputError
from claimlayer.triangles.process import draw_process, shifted_gamma
from claimlayer.triangles.residuals import Residuals
from claimlayer.triangles.triangle import AssumptionShocks, Projection
from claimlayer.triangles.unpaid import Unpaid

_MOST_REDRAWS = 50


@dataclass(frozen=True)
class OdpBootstrap:
    """A future cell's variance is scale x factor[origin] x |mean + shift| ** power."""

    residuals: Residuals
    method: Unpaid
    factor: Floats
    power: float = 1.0
    shift: float = 0.0

    @cached_property
    def _pools(self) -> list[Floats]:
        return [self.residuals.pool_for(age) for age in range(len(self.residuals.group_of_age))]

    def _draw_residuals(self, rng: np.random.Generator, pool: Floats, shape: tuple[int, int]) -> Floats:
        distribution = self.residuals.options.distribution
        if distribution == "empirical":
            return pool.take(rng.integers(len(pool), size=shape, dtype=np.uint32))
        third = ((pool - pool.mean()) ** 3).mean() * (distribution == "gamma")
        return np.asarray(pool.mean() + shifted_gamma(rng, pool.var(), third, shape))

    def pseudo(self, rng: np.random.Generator, count: int) -> Floats:
        """Origins x ages x replicates of losses to date. Missing and excluded cells are drawn too, to be summed."""
        residuals, future = self.residuals, self.residuals.triangle.future
        pseudo = np.empty((*future.shape, count))
        for age, pool in enumerate(self._pools):
            past = int(np.flatnonzero(~future[:, age]).max(initial=-1)) + 1
            drawn = self._draw_residuals(rng, pool, (past, count))
            drawn *= np.sqrt(residuals.variances[:past, age, None])
            drawn += residuals.fitted[:past, age, None]
            pseudo[:, age] = pseudo[:, age - 1] if age else 0.0
            pseudo[:past, age] += drawn.clip(min=0) if residuals.options.negative_increments == "zero" else drawn
            pseudo[:past, age] += residuals.set_aside[:past, age, None]
        return pseudo

    def means(self, picks: np.random.Generator, rng: np.random.Generator, count: int) -> Projection:
        """The first stage. `picks` chooses the residuals, and synchronised segments share it."""
        opinions = AssumptionShocks(*rng.standard_normal((2, count)))
        pseudo = self.pseudo(picks, count)
        projection = self.method.project(pseudo, opinions)
        degenerate = projection.fallbacks
        for _ in range(_MOST_REDRAWS):
            if self.residuals.options.degenerate == "keep" or not projection.fallbacks.any():
                return Projection(projection.latest, self._with_actual_rest(projection.future), degenerate)
            pseudo[:, :, projection.fallbacks] = self.pseudo(picks, int(projection.fallbacks.sum()))
            projection = self.method.project(pseudo, opinions)
        raise InputError('nearly every replicate is degenerate, so odp.degenerate = "redraw" cannot finish.')

    def _with_actual_rest(self, future: Floats) -> Floats:
        """Centre the rest of a short period on the estimate's.

        The estimate scales up the actual last increments, and a resampled triangle's are drawn around the fitted ones.
        """
        triangle, residuals = self.method.triangle, self.residuals
        if triangle.grid.short_months and self.method.whole_point.expected_step is None:
            cells = np.arange(triangle.grid.n_origins), triangle.latest_age
            unfitted = np.nan_to_num(triangle.increments - residuals.fitted - residuals.set_aside)[cells]
            future[cells] += (unfitted * triangle.rest_shares)[:, None]
        return future

    @cached_property
    def _scales(self) -> Floats:
        """Origins x (ages + 1) x 1."""
        by_age = self.residuals.scale * self.residuals.spread[self.residuals.group_of_age] ** 2
        return np.outer(self.factor, np.append(by_age, by_age[-1]))[:, :, None]

    def outcomes(self, rng: np.random.Generator, means: Floats) -> Floats:
        """The second stage, cell by cell."""
        options, cells = self.residuals.options, means.any(axis=2)
        mean, drawn = means[cells], np.zeros_like(means)
        size = np.abs(mean + self.shift)
        scale = self._scales[cells] * ratio(np.maximum(size, 1e-300) ** self.power, size)
        noise = draw_process(rng, size, scale, options.process) - size
        drawn[cells] = mean + (noise * np.sign(mean + self.shift) if options.negative_means == "flip" else noise)
        return drawn.clip(min=0) if options.negative_increments == "zero" else drawn

    def outcomes_by_origin(self, rng: np.random.Generator, means: Floats) -> Floats:
        """Draws that share a scale add up to one draw of the same family, so usually each origin needs only one."""
        options = self.residuals.options
        if (self.power, self.shift, options.negative_means, options.negative_increments) != (
            1,
            0,
            "shift",
            "keep",
        ) or self.residuals.group_of_age.any():
            return np.asarray(self.outcomes(rng, means).sum(axis=1))
        size = np.abs(means).sum(axis=1)
        return np.asarray(draw_process(rng, size, self._scales[:, 0], options.process) - size + means.sum(axis=1))
