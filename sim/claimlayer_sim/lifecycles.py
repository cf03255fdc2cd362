"""Scenarios in which a claim has a cost, and is reported, paid and closed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer_sim.history import _Claims

_ORIGINS = 10


@dataclass(frozen=True)
class Larsen:
    """Larsen's example 1: Poisson counts, a report lag, a payment lag and one gamma payment that inflates by origin."""

    claims: int = 5000  # expected
    first_year: int = 1985
    report_lags: tuple[float, ...] = (0.30, 0.25, 0.20, 0.15, 0.07, 0.03)
    payment_lags: tuple[float, ...] = (0.35, 0.20, 0.20, 0.15, 0.10)
    inflation: float = 0.05
    severity: float = 1.0  # the mean in the first origin; his tables are in thousands
    severity_cv: float = 2.0

    def draw(self, rng: np.random.Generator) -> _Claims:
        origin = np.repeat(np.arange(_ORIGINS), rng.poisson(self.claims / _ORIGINS, _ORIGINS))
        count = len(origin)
        report, wait = (rng.choice(len(lags), count, p=lags) for lags in (self.report_lags, self.payment_lags))
        mean = self.severity * (1 + self.inflation) ** origin
        payments = np.zeros((count, _ORIGINS))
        amounts = rng.gamma(self.severity_cv**-2, mean * self.severity_cv**2)
        payments[np.arange(count), np.minimum(report + wait, _ORIGINS - 1)] = amounts.round(6)
        report = np.minimum(report, _ORIGINS - 1)
        return _Claims(
            self.first_year,
            12,
            origin,
            report,
            payments,
            {},
            rng.random((count, 2)),
            {"inflation": "fitted"},
            decimals=6,
        )


@dataclass(frozen=True)
class CaseReserves:
    """Claims stay open for longer when large or of bad credit, and carry a noisy case reserve until they close."""

    claims: int = 5000
    first_year: int = 1990
    mix: tuple[float, ...] = (0.30, 0.75)
    report_lags: tuple[float, ...] = (0.85, 0.12, 0.03)
    adequacy: float = 0.8  # the mean case reserve over what is still to pay
    reserve_sd: float = 0.4  # of its log
    inflation: float = 0.0  # yearly, by date of payment; case reserves do not foresee it

    def draw(self, rng: np.random.Generator) -> _Claims:
        count, ages = self.claims, np.arange(_ORIGINS)
        origin = np.arange(count) * _ORIGINS // count
        is_bad = rng.random(count) < np.interp(origin, np.linspace(0, _ORIGINS - 1, len(self.mix)), self.mix)
        size = rng.standard_normal(count)
        report = rng.choice(len(self.report_lags), count, p=self.report_lags)
        closing = np.minimum(report + rng.poisson(np.exp(0.3 + 0.4 * size + 0.4 * is_bad)), _ORIGINS - 1)
        shares = rng.gamma(1.0, size=(count, _ORIGINS)) * ((ages >= report[:, None]) & (ages <= closing[:, None]))
        real = np.exp(8.5 + 1.2 * size)[:, None] * shares / shares.sum(axis=1, keepdims=True)
        prices = (1 + self.inflation) ** np.add.outer(origin, ages)
        noise = self.adequacy * rng.lognormal(-(self.reserve_sd**2) / 2, self.reserve_sd, real.shape)
        is_open = (ages >= report[:, None]) & (ages < closing[:, None])
        case = is_open * np.maximum((real.sum(axis=1, keepdims=True) - real.cumsum(axis=1)) * prices * noise, 0.01)
        covariates = {"credit": pl.Series(["good", "bad"]).gather(is_bad.astype(int))}
        return _Claims(
            self.first_year,
            12,
            origin,
            report,
            (real * prices).round(2),
            covariates,
            rng.random((count, 2)),
            {"formula": "credit"},
            case.round(2),
        )
