"""Scenarios in which a claim has a cost, and is reported, paid and closed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer_sim.history import Array, SimulatedClaims

_ORIGINS = 10  # years, and as many ages; whatever would happen later happens at the last age
_LARSEN_DECIMALS = 6  # his amounts are in thousands, so two decimals would be too coarse

# In CaseReserves, a claim's cost and the log of its mean years open both rise with one standard normal, its size.
_LOG_COST_MEAN, _LOG_COST_SD = 8.5, 1.2  # a median cost of about 4,900
_LOG_YEARS_OPEN = 0.3  # about 1.35 years, for good credit and the median size
_SIZE_EFFECT, _BAD_CREDIT_EFFECT = 0.4, 0.4  # each adds about a half to the years open
_LEAST_CASE_RESERVE = 0.01  # a claim is written as open if its case reserve is above zero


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

    def draw(self, rng: np.random.Generator) -> SimulatedClaims:
        """Draw a book in which each claim is paid once, at its report lag plus its payment lag."""
        origin = np.repeat(np.arange(_ORIGINS), rng.poisson(self.claims / _ORIGINS, _ORIGINS))
        count = len(origin)
        report_lag = rng.choice(len(self.report_lags), count, p=self.report_lags)
        payment_lag = rng.choice(len(self.payment_lags), count, p=self.payment_lags)
        mean = self.severity * (1 + self.inflation) ** origin
        amounts = rng.gamma(self.severity_cv**-2, mean * self.severity_cv**2)
        payment_age = np.minimum(report_lag + payment_lag, _ORIGINS - 1)
        payments = np.zeros((count, _ORIGINS))
        payments[np.arange(count), payment_age] = amounts.round(_LARSEN_DECIMALS)
        return SimulatedClaims(
            first_year=self.first_year,
            months=12,
            origin=origin,
            report_age=np.minimum(report_lag, _ORIGINS - 1),
            payments=payments,
            covariates={},
            timing=rng.random((count, 2)),
            model={"inflation": "fitted"},
            decimals=_LARSEN_DECIMALS,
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

    def draw(self, rng: np.random.Generator) -> SimulatedClaims:
        """Draw a book in which each claim's cost is paid in random shares, from its report until it closes."""
        count = self.claims
        ages = np.arange(_ORIGINS)
        origin = np.arange(count) * _ORIGINS // count
        is_bad = rng.random(count) < np.interp(origin, np.linspace(0, _ORIGINS - 1, len(self.mix)), self.mix)
        size = rng.standard_normal(count)
        report_age = rng.choice(len(self.report_lags), count, p=self.report_lags)
        years_open = rng.poisson(np.exp(_LOG_YEARS_OPEN + _SIZE_EFFECT * size + _BAD_CREDIT_EFFECT * is_bad))
        closing_age = np.minimum(report_age + years_open, _ORIGINS - 1)

        # From here on the arrays are claims x ages.
        is_reported = ages >= report_age[:, None]
        is_paying = is_reported & (ages <= closing_age[:, None])
        is_open = is_reported & (ages < closing_age[:, None])
        shares = rng.gamma(1.0, size=(count, _ORIGINS)) * is_paying
        cost = np.exp(_LOG_COST_MEAN + _LOG_COST_SD * size)
        real_payments = cost[:, None] * shares / shares.sum(axis=1, keepdims=True)
        prices = (1 + self.inflation) ** np.add.outer(origin, ages)
        case_reserves = is_open * self._case_estimates(rng, real_payments, prices)
        return SimulatedClaims(
            first_year=self.first_year,
            months=12,
            origin=origin,
            report_age=report_age,
            payments=(real_payments * prices).round(2),
            covariates={"credit": pl.Series(["good", "bad"]).gather(is_bad.astype(int))},
            timing=rng.random((count, 2)),
            model={"formula": "credit"},
            case_reserves=case_reserves.round(2),
        )

    def _case_estimates(self, rng: np.random.Generator, real_payments: Array, prices: Array) -> Array:
        """Estimate what is still to pay after each age, at that age's prices, with an error of mean `adequacy`."""
        error = self.adequacy * rng.lognormal(-(self.reserve_sd**2) / 2, self.reserve_sd, real_payments.shape)
        still_to_pay = real_payments.sum(axis=1, keepdims=True) - real_payments.cumsum(axis=1)
        return np.asarray(np.maximum(still_to_pay * prices * error, _LEAST_CASE_RESERVE))
