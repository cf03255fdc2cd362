"""Systemic risk: shocks that hit many claims at once, which no resampling of claims can produce.

A cell's increment is off by size x (calendar shock + origin shock + cell shock), on top of its claim noise.
Calendar shocks follow an AR(1). A book has few periods, so the shocks' standard deviations are not estimated as
points: each replicate draws its own from their posterior, found on a grid by restricted likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimlayer.methods.process import CellHistory
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.study.ranges_section import SystemicSection

SDS = (0.0, *np.geomspace(0.002, 0.4, 9))
PERSISTENCES = (0.0, 0.7, 1.0)
PRIOR_AT_ZERO = 0.5  # the rest is spread evenly over the logs of the other values
PARAMETERS = ("calendar", "origin", "cell", "persistence")
_LEAST_VARIANCE = 1e-10  # keeps the weight of a cell with no noise finite


@dataclass(frozen=True)
class Posterior:
    """`values` is grid points x PARAMETERS, and `weights` the probability of each point."""

    values: Floats
    weights: Floats

    def quantiles(self, levels: tuple[float, ...]) -> Floats:
        """Parameters x levels: the quantiles of each parameter alone."""
        found = []
        for values in self.values.T:
            order = np.argsort(values)
            found.append(values[order][np.searchsorted(self.weights[order].cumsum(), levels)])
        return np.array(found)


class _NormalEquations(NamedTuple):
    """The past cells' relative errors r, against Z, the indicators of their calendar periods and then their origins.

    P weighs each cell by the inverse of its variance, and takes out each layer's mean, which the links have absorbed.
    """

    log_likelihood: float  # with no calendar or origin shocks
    gram: Floats  # Z'PZ
    score: Floats  # Z'Pr


@dataclass(frozen=True)
class SystemicShocks:
    """A segment's cells, as the shocks act on them.

    size: origins x layers, for the past cells; 0 for one that is not used.
    period: origins x (ages + 1), each cell's calendar period, from 0 at the first past cell.
    """

    history: CellHistory
    size: Floats
    period: Ints

    def posterior(self, given: SystemicSection, *, may_last: bool = True) -> Posterior:
        """Weigh every combination of the parameters. One that the study gives has only that value."""
        persistences = PERSISTENCES if may_last else PERSISTENCES[:-1]
        grids: list[tuple[float, ...]] = []
        for name in PARAMETERS:
            if getattr(given, name) is not None:
                grids.append((getattr(given, name),))
            else:
                grids.append(persistences if name == "persistence" else SDS)
        values = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        priors = np.where(values[:, :3] == 0, PRIOR_AT_ZERO, (1 - PRIOR_AT_ZERO) / (len(SDS) - 1))
        log_weight = np.log(priors).sum(axis=1)
        if len(values) > 1:
            log_weight += self._log_likelihood(*grids).ravel()
        weights = np.exp(log_weight - log_weight.max())
        return Posterior(values, weights / weights.sum())

    def _log_likelihood(
        self,
        calendar_sds: tuple[float, ...],
        origin_sds: tuple[float, ...],
        cell_sds: tuple[float, ...],
        persistences: tuple[float, ...],
    ) -> Floats:
        """One axis for each parameter.

        Take shocks with the variance v, and let Z'PZ have the eigenvalues e, in whose eigenvectors Z'Pr is s. Then
        integrating them out adds sum(v s^2 / (1 + v e) - log(1 + v e)) / 2, so one decomposition serves every v. The
        calendar shocks go first, and leave the equations of the origins' shocks.
        """
        if not self.size.any():
            return np.zeros((len(calendar_sds), len(origin_sds), len(cell_sds), len(persistences)))
        n_periods = int(self.period[:, 1:-1][self.size > 0].max()) + 1
        periods, origins = slice(n_periods), slice(n_periods, None)
        carry = np.array([_carry(persistence, n_periods) for persistence in persistences])
        by_cell_sd = []
        for cell_sd in cell_sds:
            log_likelihood, gram, score = self._normal_equations(cell_sd, n_periods)
            calendar = _integrated(carry.mT @ gram[periods, periods] @ carry, score[periods] @ carry, calendar_sds)
            crossed = gram[origins, periods] @ carry @ calendar.vectors  # persistences x origins x eigenvectors
            shrunk = crossed * calendar.shrinkage[:, :, None]
            left_gram = gram[origins, origins] - shrunk @ crossed.mT
            left_score = score[origins] - (shrunk * calendar.score[:, None]).sum(axis=-1)
            gain = _integrated(left_gram, left_score, origin_sds).gain + calendar.gain
            by_cell_sd.append(log_likelihood + gain.swapaxes(0, 1))
        return np.stack(by_cell_sd, axis=2)

    def _normal_equations(self, cell_sd: float, n_periods: int) -> _NormalEquations:
        origin, layer = np.nonzero(self.size > 0)
        size = self.size[origin, layer]
        weight = 1 / (self.history.noise[origin, layer] / size**2 + cell_sd**2 + _LEAST_VARIANCE)
        layer_weights = np.bincount(layer, weight)
        residual = self.history.error[origin, layer] / size
        residual = residual - ratio(np.bincount(layer, weight * residual), layer_weights)[layer]

        shocks_of_cells = self.period[origin, layer + 1], n_periods + origin
        n_shocks = n_periods + len(self.size)
        gram, by_layer = np.zeros((n_shocks, n_shocks)), np.zeros((n_shocks, len(layer_weights)))
        for first in shocks_of_cells:
            np.add.at(by_layer, (first, layer), weight)
            for second in shocks_of_cells:
                np.add.at(gram, (first, second), weight)
        log_determinant = np.log(weight).sum() - np.log(layer_weights[layer_weights > 0]).sum()
        return _NormalEquations(
            log_likelihood=(log_determinant - weight @ residual**2) / 2,
            gram=gram - ratio(by_layer, layer_weights) @ by_layer.T,
            score=np.bincount(np.concatenate(shocks_of_cells), np.tile(weight * residual, 2), n_shocks),
        )

    def draw(self, rng: np.random.Generator, posterior: Posterior, exposed: Floats, count: int) -> Floats:
        """Draw the reserve's error, origins x replicates. `exposed` is what a unit shock in each future cell adds.

        The links were fitted through past shocks, so the error is each future shock less its layer's past average.
        """
        grid_points = rng.choice(len(posterior.weights), count, p=posterior.weights)
        calendar_sd, origin_sd, cell_sd, persistence = posterior.values[grid_points].T
        n_periods = int(self.period.max()) + 1
        of_periods = calendar_sd * rng.standard_normal((n_periods, count))
        for period in range(1, n_periods):
            of_periods[period] += persistence * of_periods[period - 1]
        of_origins = origin_sd * rng.standard_normal((len(exposed), count))

        share = ratio(self.size, self.size.sum(axis=0))
        past = _by_period(share.T, self.period[:, 1:-1].T, n_periods) @ of_periods + share.T @ of_origins
        past += cell_sd * np.sqrt((share**2).sum(axis=0))[:, None] * rng.standard_normal(past.shape)
        future = _by_period(exposed, self.period, n_periods) @ of_periods + exposed.sum(axis=1)[:, None] * of_origins
        future += cell_sd * np.sqrt((exposed**2).sum(axis=1))[:, None] * rng.standard_normal(future.shape)
        return np.asarray(future - exposed[:, 1:-1] @ past)


class _Integrated(NamedTuple):
    """Some shocks, integrated out. `shrinkage`, which is v / (1 + v e), and `gain` have the sds on their first axis."""

    vectors: Floats
    score: Floats
    shrinkage: Floats
    gain: Floats


def _integrated(gram: Floats, score: Floats, sds: tuple[float, ...]) -> _Integrated:
    """`gram` is ... x shocks x shocks, and `score` is ... x shocks."""
    values, vectors = np.linalg.eigh(gram)
    turned = (score[..., None] * vectors).sum(axis=-2)
    variances = np.square(sds).reshape(-1, *[1] * values.ndim)
    spread = 1 + variances * values.clip(min=0)
    shrinkage = variances / spread
    return _Integrated(vectors, turned, shrinkage, (shrinkage * turned**2 - np.log(spread)).sum(axis=-1) / 2)


def _carry(persistence: float, n_periods: int) -> Floats:
    """The matrix that turns each period's fresh shock into the periods' levels."""
    lag = np.subtract.outer(np.arange(n_periods), np.arange(n_periods))
    return np.where(lag >= 0, persistence ** np.abs(lag), 0.0)


def _by_period(values: Floats, period: Ints, n_periods: int) -> Floats:
    """Sum each row of `values` by the calendar period of its cells."""
    sums = np.zeros((len(values), n_periods))
    np.add.at(sums, (np.arange(len(values))[:, None], period), values)
    return sums
