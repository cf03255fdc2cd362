"""Guszcza and Lommele's book, in which slowly developing bad-credit claims grow from 30% to 75%, and its variants."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from claimlayer_sim.history import Array, _Claims


@dataclass(frozen=True)
class CreditMix:
    """The paper's study. It gives no formula for the shock, so 0.1 is ours."""

    claims: int = 5000
    origins: int = 10
    months: int = 12  # of a period; the yearly links are spread over shorter ones
    first_year: int = 1990
    mix: tuple[float, ...] = (0.30, 0.75)  # the share of bad credit in the first origin and in the last
    links: tuple[float, ...] = (1.8, 1.17, 1.13, 1.08, 1.05, 1.03, 1.02, 1.015, 1.008)
    slowdown: float = 1.25  # bad credit's (link - 1) over good credit's
    shock: float = 0.1  # the standard deviation of a claim's link, over (link - 1)
    log_mean: float = 8.0
    log_sd: float = 1.3
    covariates: int = 0  # standard normal columns x1, x2, ...
    effect: float = 0.0  # of each on the log of (link - 1)

    def __post_init__(self) -> None:
        if self.claims < self.origins or not 2 <= self.origins <= 600 or self.months not in (1, 3, 6, 12):
            raise ValueError("There must be 2 to 600 origins of 1, 3, 6 or 12 months, and a claim for each.")
        if not self.mix or not all(0 <= share <= 1 for share in self.mix) or self.covariates < 0:
            raise ValueError("mix must hold shares from 0 to 1, and covariates cannot be negative.")
        if self.claims * (self.origins + self.covariates) > 1e9:
            raise ValueError("claims x (origins + covariates) is past the limit of a billion.")

    def draw(self, rng: np.random.Generator) -> _Claims:
        origin = np.arange(self.claims) * self.origins // self.claims
        is_bad = rng.random(self.claims) < self._bad_share()[origin]
        return self._developed(rng, origin, is_bad, np.zeros(self.claims, int), np.zeros(self.claims, int))

    def _bad_share(self) -> Array:
        return np.asarray(np.interp(np.linspace(0, 1, self.origins), np.linspace(0, 1, len(self.mix)), self.mix))

    def _growth(self) -> Array:
        """Good credit's (link - 1) for each period."""
        yearly = np.log(np.cumprod([1.0, *self.links]))
        return np.asarray(
            np.expm1(np.diff(np.interp(np.arange(self.origins) * self.months / 12, np.arange(len(yearly)), yearly)))
        )

    def _developed(
        self, rng: np.random.Generator, origin: Array, is_bad: Array, report_age: Array, first_age: Array, **more: Any
    ) -> _Claims:
        """Each claim starts at `first_age`, and from then on takes its own random links."""
        count = len(origin)
        extra = {f"x{number + 1}": rng.standard_normal(count).round(4) for number in range(self.covariates)}
        pace = np.where(is_bad, self.slowdown, 1.0) * np.exp(self.effect * sum(extra.values()))
        first, growth = self._sizes(rng, count), self._growth() * self._factors(rng)
        payments, paid = np.zeros((count, self.origins)), np.zeros(count)
        for age in range(self.origins):
            step = paid * growth[origin, age - 1] * pace * self._shocks(rng, count) if age else 0.0
            payments[:, age] = np.where(first_age == age, first, step).round(2)
            paid += payments[:, age]
        covariates = {"credit": pl.Series(["good", "bad"]).gather(is_bad.astype(int))} | extra
        model = {"formula": " + ".join(covariates)} | more.pop("model", {})
        return _Claims(
            self.first_year,
            self.months,
            origin,
            report_age,
            payments,
            covariates,
            rng.random((count, 2)),
            model,
            **more,
        )

    def _sizes(self, rng: np.random.Generator, count: int) -> Array:
        return rng.lognormal(self.log_mean, self.log_sd, count)

    def _shocks(self, rng: np.random.Generator, count: int) -> Array:
        return 1 + self.shock * rng.standard_normal(count)

    def _factors(self, rng: np.random.Generator) -> Array:
        """Origins x links: what every claim's (link - 1) in a cell is multiplied by."""
        return np.ones((self.origins, self.origins - 1))


@dataclass(frozen=True)
class LateReports(CreditMix):
    """Policies whose mix shifts. Bad credit claims more often and reports later; some claims start at zero."""

    frequency: tuple[float, ...] = (0.05, 0.08)  # of good credit and of bad
    good_lags: tuple[float, ...] = (0.85, 0.11, 0.03, 0.01)
    bad_lags: tuple[float, ...] = (0.65, 0.22, 0.09, 0.04)
    nil: float = 0.15  # the chance that a reported claim pays nothing at first
    wake: float = 0.5  # the chance that such a claim starts to pay in each later period

    def draw(self, rng: np.random.Generator) -> _Claims:
        shares = np.column_stack([1 - self._bad_share(), self._bad_share()])
        policies = (shares * self.claims / (shares @ self.frequency).sum()).round().astype(int)
        origin, is_bad = np.divmod(
            np.repeat(np.arange(policies.size), rng.binomial(policies, self.frequency).ravel()), 2
        )
        good, bad = (rng.choice(len(lags), len(origin), p=lags) for lags in (self.good_lags, self.bad_lags))
        report_age = np.minimum(np.where(is_bad, bad, good), self.origins - 1)
        wait = (rng.random(len(origin)) < self.nil) * rng.geometric(self.wake, len(origin))
        starts = np.datetime64(f"{self.first_year}-01") + np.arange(self.origins).repeat(2) * self.months
        table = pl.DataFrame(
            {
                "start_date": starts.astype("datetime64[D]"),
                "credit": ["good", "bad"] * self.origins,
                "policies": policies.ravel(),
            }
        )
        return self._developed(
            rng, origin, is_bad == 1, report_age, report_age + wait, policies=table, model={"interactions": True}
        )


@dataclass(frozen=True)
class CalendarShocks(CreditMix):
    """Each calendar period multiplies every claim's development by a lognormal factor with mean 1."""

    calendar_sd: float = 0.05
    persistence: float = 0.0  # how much of a period's log shock carries into the next

    def _factors(self, rng: np.random.Generator) -> Array:
        shocks, variances = np.zeros((2, 2 * self.origins))
        for period, fresh in enumerate(rng.normal(0, self.calendar_sd, len(shocks) - 1), start=1):
            shocks[period] = self.persistence * shocks[period - 1] + fresh
            variances[period] = self.persistence**2 * variances[period - 1] + self.calendar_sd**2
        return np.exp(shocks - variances / 2)[np.add.outer(np.arange(self.origins), np.arange(1, self.origins))]


@dataclass(frozen=True)
class SettlementSpeed(CreditMix):
    """Each origin settles faster than the last, for a reason that no covariate records."""

    speedup: float = 0.02  # the yearly fall in the log of every link

    def _factors(self, rng: np.random.Generator) -> Array:
        growth, years = self._growth(), np.arange(self.origins)[:, None] * self.months / 12
        return np.expm1(np.log1p(growth) * (1 - self.speedup) ** years) / np.where(growth == 0, 1, growth)


@dataclass(frozen=True)
class HeavyTail(CreditMix):
    """Pareto sizes with the paper's mean, and skewed links."""

    shock: float = 1.0
    tail_index: float = 1.8  # below 2 the sizes have no variance

    def _sizes(self, rng: np.random.Generator, count: int) -> Array:
        if self.tail_index <= 1:
            raise ValueError("tail_index must be above 1, or sizes have no mean.")
        return np.asarray(
            rng.pareto(self.tail_index, count) * (self.tail_index - 1) * np.exp(self.log_mean + self.log_sd**2 / 2)
        )

    def _shocks(self, rng: np.random.Generator, count: int) -> Array:
        spread = np.sqrt(np.log1p(self.shock**2))
        return rng.lognormal(-(spread**2) / 2, spread, count)
