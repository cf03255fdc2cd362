"""Systemic risk: shocks that hit many claims at once, which no resampling of claims can produce.

A cell's increment is off by size x (calendar shock + origin shock + cell shock), on top of its claim noise.
Calendar shocks follow an AR(1). A book has few periods, so the shocks' standard deviations are not estimated as
points: each replicate draws its own from their posterior, found on a grid by restricted likelihood.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.layers.variance import CellHistory
from claimlayer.study.ranges_section import SystemicSection

SDS = (0.0, *np.geomspace(0.002, 0.4, 9))
PERSISTENCES = (0.0, 0.7, 1.0)
PRIOR_AT_ZERO = 0.5  # the rest is spread evenly over the logs of the other values
PARAMETERS = ("calendar", "origin", "cell", "persistence")


@dataclass(frozen=True)
class Posterior:
    values: Floats  # grid points x PARAMETERS
    weights: Floats

    def quantiles(self, levels: tuple[float, ...]) -> Floats:
        """Parameters x levels."""
        orders = np.argsort(self.values, axis=0).T
        return np.array(
            [
                values[order][np.searchsorted(self.weights[order].cumsum(), levels)]
                for values, order in zip(self.values.T, orders, strict=True)
            ]
        )


@dataclass(frozen=True)
class Shocks:
    """`size` is origins x layers for past cells; `period` is origins x ages, from 0 at the first past cell."""

    history: CellHistory
    size: Floats
    period: Ints

    def posterior(self, given: SystemicSection) -> Posterior:
        grids = [
            (PERSISTENCES if name == "persistence" else SDS)
            if getattr(given, name) is None
            else (getattr(given, name),)
            for name in PARAMETERS
        ]
        values = np.array(list(itertools.product(*grids)))
        log_prior = np.log(np.where(values[:, :3] == 0, PRIOR_AT_ZERO, (1 - PRIOR_AT_ZERO) / (len(SDS) - 1))).sum(
            axis=1
        )
        log_weight = log_prior + (self._log_likelihood(*grids).ravel() if len(values) > 1 else 0.0)
        weights = np.exp(log_weight - log_weight.max())
        return Posterior(values, weights / weights.sum())

    def _log_likelihood(
        self,
        calendars: tuple[float, ...],
        origins: tuple[float, ...],
        cells: tuple[float, ...],
        persistences: tuple[float, ...],
    ) -> Floats:
        found = np.zeros((len(calendars), len(origins), len(cells), len(persistences)))
        if not self.size.any():
            return found
        n_periods = int(self.period[:, 1:-1][self.size > 0].max()) + 1
        for (place, cell), (memory, persistence) in itertools.product(enumerate(cells), enumerate(persistences)):
            if memory == 0:
                base, gram, score = self._normal_equations(cell, n_periods)
            carry = np.eye(len(gram))
            carry[:n_periods, :n_periods] = _carry(persistence, n_periods)
            carried, pushed = carry.T @ gram @ carry, carry.T @ score
            for row, calendar in enumerate(calendars):
                sds = np.where(np.arange(len(gram)) < n_periods, calendar, np.array(origins)[:, None])
                precision = np.eye(len(gram)) + carried * sds[:, :, None] * sds[:, None, :]
                explained = (sds * pushed * np.linalg.solve(precision, (sds * pushed)[:, :, None])[:, :, 0]).sum(axis=1)
                found[row, :, place, memory] = base + (explained - np.linalg.slogdet(precision)[1]) / 2
        return found

    def _normal_equations(self, cell: float, n_periods: int) -> tuple[float, Floats, Floats]:
        """With each layer's mean projected out: the log likelihood with no shocks, Z'PZ and Z'Pr."""
        origin, layer = np.nonzero(self.size > 0)
        size = self.size[origin, layer]
        residual = self.history.error[origin, layer] / size
        weight = 1 / (self.history.noise[origin, layer] / size**2 + cell**2 + 1e-10)
        totals = np.bincount(layer, weight)
        residual = residual - ratio(np.bincount(layer, weight * residual), totals)[layer]
        effects = self.period[origin, layer + 1], n_periods + origin
        width = n_periods + len(self.size)
        gram, by_layer = np.zeros((width, width)), np.zeros((width, len(totals)))
        for first in effects:
            np.add.at(by_layer, (first, layer), weight)
            for second in effects:
                np.add.at(gram, (first, second), weight)
        base = (np.log(weight).sum() - np.log(totals[totals > 0]).sum() - weight @ residual**2) / 2
        return (
            base,
            gram - ratio(by_layer, totals) @ by_layer.T,
            np.bincount(np.concatenate(effects), np.tile(weight * residual, 2), width),
        )

    def draw(self, rng: np.random.Generator, posterior: Posterior, exposed: Floats, count: int) -> Floats:
        """Origins x replicates. `exposed` is what a unit shock in each future cell adds to the reserve.

        The links were fitted through past shocks, so the error is each future shock less its layer's past average.
        """
        calendar, origin, cell, persistence = posterior.values[
            rng.choice(len(posterior.weights), count, p=posterior.weights)
        ].T
        n_origins, n_periods = len(exposed), int(self.period.max()) + 1
        periods = calendar * rng.standard_normal((n_periods, count))
        for period in range(1, n_periods):
            periods[period] += persistence * periods[period - 1]
        origins = origin * rng.standard_normal((n_origins, count))
        share = ratio(self.size, self.size.sum(axis=0))
        past = _by_period(share.T, self.period[:, 1:-1].T, n_periods) @ periods + share.T @ origins
        past += cell * np.sqrt((share**2).sum(axis=0))[:, None] * rng.standard_normal(past.shape)
        future = _by_period(exposed, self.period, n_periods) @ periods + exposed.sum(axis=1)[:, None] * origins
        future += cell * np.sqrt((exposed**2).sum(axis=1))[:, None] * rng.standard_normal(future.shape)
        return np.asarray(future - exposed[:, 1:-1] @ past)


def _carry(persistence: float, n_periods: int) -> Floats:
    """Turns fresh shocks into each period's level."""
    lag = np.subtract.outer(np.arange(n_periods), np.arange(n_periods))
    return np.where(lag >= 0, persistence ** np.abs(lag), 0.0)


def _by_period(values: Floats, period: Ints, n_periods: int) -> Floats:
    sums = np.zeros((len(values), n_periods))
    np.add.at(sums, (np.arange(len(values))[:, None], period), values)
    return sums
