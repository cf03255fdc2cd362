"""The two-stage residual bootstrap of England (2002), with Shapland's options.

The first stage makes pseudo-triangles, fitted + residual x sqrt(variance), and applies the method to each. That gives
the estimation error. The second draws each future cell around its mean, which adds the process error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.process import draw_process, shifted_gamma
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.methods.triangles.triangle import AssumptionShocks
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.study.ranges_section import OdpSection

_MOST_REDRAWS = 50
_TINY = 1e-300  # stands in for a mean of zero under a power of zero


@dataclass(frozen=True)
class OdpBootstrap:
    unpaid: Unpaid
    residuals: Residuals

    @classmethod
    def of(cls, unpaid: Unpaid, options: OdpSection) -> OdpBootstrap:
        """The bootstrap of a method, on the residuals that the method itself chooses."""
        return cls(unpaid, unpaid.method.residuals(options))

    @cached_property
    def _pools(self) -> list[Floats]:
        """By age. The ages of a hetero group share one."""
        groups = self.residuals.group_of_age.tolist()
        by_group = {group: self.residuals.pool_for(groups.index(group)) for group in set(groups)}
        return [by_group[group] for group in groups]

    def _draw_residuals(self, rng: np.random.Generator, pool: Floats, shape: tuple[int, int]) -> Floats:
        """Draw from the pool itself, or from a normal or a shifted gamma with its moments."""
        distribution = self.residuals.options.distribution
        if distribution == "empirical":
            return pool.take(rng.integers(len(pool), size=shape, dtype=np.uint32))
        third = ((pool - pool.mean()) ** 3).mean() if distribution == "gamma" else np.zeros(())
        return np.asarray(pool.mean() + shifted_gamma(rng, pool.var(), third, shape))

    def pseudo_triangles(self, rng: np.random.Generator, count: int) -> Floats:
        """Origins x ages x replicates of losses to date. Missing and excluded cells are drawn too, to be summed."""
        residuals, is_future = self.residuals, self.residuals.triangle.future
        cumulative = np.empty((*is_future.shape, count))
        for age, pool in enumerate(self._pools):
            n_past = int(np.flatnonzero(~is_future[:, age]).max(initial=-1)) + 1
            increments = self._draw_residuals(rng, pool, (n_past, count))
            increments *= np.sqrt(residuals.variances[:n_past, age, None])
            increments += residuals.fitted[:n_past, age, None]
            if residuals.options.negative_increments == "zero":
                increments = increments.clip(min=0)
            cumulative[:, age] = cumulative[:, age - 1] if age else 0.0
            cumulative[:n_past, age] += increments
            cumulative[:n_past, age] += residuals.set_aside[:n_past, age, None]
        return cumulative

    def means(self, picks: np.random.Generator, rng: np.random.Generator, count: int) -> Projection:
        """The first stage. `picks` chooses the residuals, and synchronised segments share it.

        The projection's fallbacks are the replicates that were degenerate as first drawn, even if they are drawn again.
        """
        shocks = AssumptionShocks(*rng.standard_normal((2, count)))
        cumulative = self.pseudo_triangles(picks, count)
        projection = self.unpaid.project(cumulative, shocks)
        was_degenerate = projection.fallbacks
        for _ in range(_MOST_REDRAWS):
            if self.residuals.options.degenerate == "keep" or not projection.fallbacks.any():
                return replace(projection, future=self._with_actual_rest(projection.future), fallbacks=was_degenerate)
            cumulative[:, :, projection.fallbacks] = self.pseudo_triangles(picks, int(projection.fallbacks.sum()))
            projection = self.unpaid.project(cumulative, shocks)
        raise InputError('nearly every replicate is degenerate, so ranges.odp.degenerate = "redraw" cannot finish.')

    def _with_actual_rest(self, future: Floats) -> Floats:
        """Centre the rest of a short period on the estimate's.

        The estimate scales up the actual last increments, and a resampled triangle's are drawn around the fitted ones.
        """
        triangle, residuals = self.unpaid.triangle, self.residuals
        if triangle.grid.short_months and self.unpaid.whole_point.expected_step is None:
            cells = np.arange(triangle.grid.n_origins), triangle.latest_age
            unfitted = np.nan_to_num(triangle.increments - residuals.fitted - residuals.set_aside)[cells]
            future[cells] += (unfitted * triangle.rest_shares)[:, None]
        return future

    @cached_property
    def _scales(self) -> Floats:
        """Origins x (ages + 1) x 1: each future cell's scale parameter. The tail takes the last age's."""
        residuals = self.residuals
        by_age = residuals.scale * residuals.spread[residuals.group_of_age] ** 2
        return np.outer(residuals.future_variance.by_origin, np.append(by_age, by_age[-1]))[:, :, None]

    def outcomes(self, rng: np.random.Generator, means: Floats) -> Floats:
        """The second stage: draw each cell of origins x (ages + 1) x replicates around its mean."""
        options, variance = self.residuals.options, self.residuals.future_variance
        has_mean = means.any(axis=2)
        mean = means[has_mean]
        size = np.abs(mean + variance.shift)
        scale = self._scales[has_mean] * ratio(np.maximum(size, _TINY) ** variance.power, size)
        noise = draw_process(rng, size, scale, options.process) - size
        if options.negative_means == "flip":
            noise = noise * np.sign(mean + variance.shift)
        drawn = np.zeros_like(means)
        drawn[has_mean] = mean + noise
        return drawn.clip(min=0) if options.negative_increments == "zero" else drawn

    def outcomes_by_origin(self, rng: np.random.Generator, means: Floats) -> Floats:
        """The second stage, summed over ages.

        Draws that share a scale add up to one draw of the same family, so usually each origin needs only one.
        """
        if not self._cells_share_a_scale:
            return np.asarray(self.outcomes(rng, means).sum(axis=1))
        size = np.abs(means).sum(axis=1)
        drawn = draw_process(rng, size, self._scales[:, 0], self.residuals.options.process)
        return np.asarray(drawn - size + means.sum(axis=1))

    @property
    def _cells_share_a_scale(self) -> bool:
        options, variance = self.residuals.options, self.residuals.future_variance
        return (
            variance.power == 1
            and variance.shift == 0
            and options.negative_means == "shift"
            and options.negative_increments == "keep"
            and not self.residuals.group_of_age.any()
        )
