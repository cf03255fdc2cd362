"""Guszcza and Lommele's book, in which slowly developing bad-credit claims grow from 30% to 75%, and its variants."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from claimlayer_sim.history import Array, SimulatedClaims

_MOST_ORIGINS = 600  # as many as claimlayer reads
_MOST_VALUES = 1e9  # payments and covariates: 8 GB of floats


@dataclass(frozen=True)
class CreditMix:
    """The paper's study, in which each claim's losses to date grow by a random link at each age.

    A claim's payment at an age is

        paid to date x good credit's (link - 1) x cell factor x the claim's pace x the claim's shock

    where the pace is `slowdown` for bad credit. The paper gives no formula for the shock, so its size of 0.1 is ours.
    Most variants override just one of `_first_payments`, `_claim_shocks` and `_cell_factors`.
    """

    claims: int = 5000
    origins: int = 10
    months: int = 12  # of a period; the yearly links are spread over shorter ones
    first_year: int = 1990
    mix: tuple[float, ...] = (0.30, 0.75)  # the share of bad credit in the first origin and in the last
    links: tuple[float, ...] = (1.8, 1.17, 1.13, 1.08, 1.05, 1.03, 1.02, 1.015, 1.008)  # good credit's, yearly
    slowdown: float = 1.25  # bad credit's (link - 1) over good credit's
    shock: float = 0.1  # the standard deviation of a claim's link, over (link - 1)
    log_mean: float = 8.0  # of a claim's first payment, which is lognormal
    log_sd: float = 1.3
    covariates: int = 0  # standard normal columns x1, x2, ...
    effect: float = 0.0  # of each on the log of (link - 1)

    def __post_init__(self) -> None:
        if self.claims < self.origins or not 2 <= self.origins <= _MOST_ORIGINS or self.months not in (1, 3, 6, 12):
            raise ValueError(
                f"There must be 2 to {_MOST_ORIGINS} origins of 1, 3, 6 or 12 months, and a claim for each."
            )
        if not self.mix or not all(0 <= share <= 1 for share in self.mix) or self.covariates < 0:
            raise ValueError("mix must hold shares from 0 to 1, and covariates cannot be negative.")
        if self.claims * (self.origins + self.covariates) > _MOST_VALUES:
            raise ValueError("claims x (origins + covariates) is past the limit of a billion.")

    def draw(self, rng: np.random.Generator) -> SimulatedClaims:
        """Draw a book with its claims spread evenly over the origins, each reported and first paid at the first age."""
        origin = np.arange(self.claims) * self.origins // self.claims
        is_bad = rng.random(self.claims) < self._bad_share()[origin]
        at_once = np.zeros(self.claims, int)
        return self._develop(rng, origin, is_bad, report_age=at_once, first_age=at_once)

    def _bad_share(self) -> Array:
        """Give each origin's share of bad credit, by interpolating between the evenly spaced shares in `mix`."""
        return np.asarray(np.interp(np.linspace(0, 1, self.origins), np.linspace(0, 1, len(self.mix)), self.mix))

    def _growth(self) -> Array:
        """Give good credit's (link - 1) for each period, by interpolating the logs of its yearly development."""
        log_yearly = np.log(np.cumprod([1.0, *self.links]))
        years = np.arange(self.origins) * self.months / 12
        log_developed = np.interp(years, np.arange(len(log_yearly)), log_yearly)
        return np.asarray(np.expm1(np.diff(log_developed)))

    def _develop(
        self, rng: np.random.Generator, origin: Array, is_bad: Array, *, report_age: Array, first_age: Array
    ) -> SimulatedClaims:
        """Draw the claims' payments. Each makes its first at `first_age`, and then grows by random links."""
        count = len(origin)
        numeric = {f"x{number + 1}": rng.standard_normal(count).round(4) for number in range(self.covariates)}
        pace = np.where(is_bad, self.slowdown, 1.0) * np.exp(self.effect * sum(numeric.values()))
        first_payment = self._first_payments(rng, count)
        growth = self._growth() * self._cell_factors(rng)
        payments = np.zeros((count, self.origins))
        paid = np.zeros(count)
        for age in range(self.origins):
            development = np.zeros(count)
            if age > 0:
                development = paid * growth[origin, age - 1] * pace * self._claim_shocks(rng, count)
            payments[:, age] = np.where(first_age == age, first_payment, development).round(2)
            paid += payments[:, age]
        covariates = {"credit": pl.Series(["good", "bad"]).gather(is_bad.astype(int))} | numeric
        return SimulatedClaims(
            first_year=self.first_year,
            months=self.months,
            origin=origin,
            report_age=report_age,
            payments=payments,
            covariates=covariates,
            timing=rng.random((count, 2)),
            model={"formula": " + ".join(covariates)},
        )

    def _first_payments(self, rng: np.random.Generator, count: int) -> Array:
        return rng.lognormal(self.log_mean, self.log_sd, count)

    def _claim_shocks(self, rng: np.random.Generator, count: int) -> Array:
        """Draw what each claim's (link - 1) at one age is multiplied by. The mean is 1."""
        return 1 + self.shock * rng.standard_normal(count)

    def _cell_factors(self, rng: np.random.Generator) -> Array:
        """Give what every claim's (link - 1) in a cell is multiplied by, as origins x links."""
        return np.ones((self.origins, self.origins - 1))


@dataclass(frozen=True)
class LateCreditMix(CreditMix):
    """Policies whose mix shifts. Bad credit claims more often and reports later; some claims start at zero."""

    frequency: tuple[float, ...] = (0.05, 0.08)  # of good credit and of bad
    good_lags: tuple[float, ...] = (0.85, 0.11, 0.03, 0.01)  # the chance of a report at each age
    bad_lags: tuple[float, ...] = (0.65, 0.22, 0.09, 0.04)
    nil: float = 0.15  # the chance that a reported claim pays nothing at first
    wake: float = 0.5  # the chance that such a claim starts to pay in each later period

    def draw(self, rng: np.random.Generator) -> SimulatedClaims:
        """Draw claims from enough policies to give `claims` of them on average."""
        shares = np.column_stack([1 - self._bad_share(), self._bad_share()])  # origins x (good, bad)
        policies = (shares * self.claims / (shares @ self.frequency).sum()).round().astype(int)
        claim_counts = rng.binomial(policies, self.frequency).ravel()
        origin_by_group, credit_by_group = np.indices(policies.shape).reshape(2, -1)
        origin = np.repeat(origin_by_group, claim_counts)
        is_bad = np.repeat(credit_by_group == 1, claim_counts)
        count = len(origin)
        good_lag = rng.choice(len(self.good_lags), count, p=self.good_lags)
        bad_lag = rng.choice(len(self.bad_lags), count, p=self.bad_lags)
        report_age = np.minimum(np.where(is_bad, bad_lag, good_lag), self.origins - 1)
        starts_at_zero = rng.random(count) < self.nil
        wait = np.where(starts_at_zero, rng.geometric(self.wake, count), 0)
        claims = self._develop(rng, origin, is_bad, report_age=report_age, first_age=report_age + wait)
        return replace(claims, policies=self._policy_table(policies), model=claims.model | {"interactions": True})

    def _policy_table(self, policies: Array) -> pl.DataFrame:
        """Lay out the counts of policies, origins x (good, bad), with a row for each origin and credit."""
        starts = np.datetime64(f"{self.first_year}-01") + np.arange(self.origins).repeat(2) * self.months
        return pl.DataFrame(
            {
                "start_date": starts.astype("datetime64[D]"),
                "credit": ["good", "bad"] * self.origins,
                "policies": policies.ravel(),
            }
        )


@dataclass(frozen=True)
class CalendarShocks(CreditMix):
    """Each calendar period multiplies every claim's development by a lognormal factor with mean 1."""

    calendar_sd: float = 0.05
    persistence: float = 0.0  # how much of a period's log shock carries into the next

    def _cell_factors(self, rng: np.random.Generator) -> Array:
        """Draw the log shocks as an AR(1) series. Taking off half of each one's variance gives its factor mean 1."""
        shocks = np.zeros(2 * self.origins)
        variances = np.zeros(2 * self.origins)
        for period, fresh in enumerate(rng.normal(0, self.calendar_sd, len(shocks) - 1), start=1):
            shocks[period] = self.persistence * shocks[period - 1] + fresh
            variances[period] = self.persistence**2 * variances[period - 1] + self.calendar_sd**2
        period_of_cell = np.add.outer(np.arange(self.origins), np.arange(1, self.origins))
        return np.exp(shocks - variances / 2)[period_of_cell]


@dataclass(frozen=True)
class SettlementSpeed(CreditMix):
    """Each origin settles faster than the last, for a reason that no covariate records."""

    speedup: float = 0.02  # the yearly fall in the log of every link

    def _cell_factors(self, rng: np.random.Generator) -> Array:
        """Raise each link to the power (1 - speedup)^years, and give the effect of that on (link - 1)."""
        growth = self._growth()
        years = np.arange(self.origins)[:, None] * self.months / 12
        return np.expm1(np.log1p(growth) * (1 - self.speedup) ** years) / np.where(growth == 0, 1, growth)


@dataclass(frozen=True)
class HeavyTail(CreditMix):
    """Pareto sizes with the paper's mean, and skewed links."""

    shock: float = 1.0
    tail_index: float = 1.8  # below 2 the sizes have no variance

    def _first_payments(self, rng: np.random.Generator, count: int) -> Array:
        """Draw Pareto sizes with the lognormal's mean. numpy's Pareto has mean 1 / (tail_index - 1)."""
        if self.tail_index <= 1:
            raise ValueError("tail_index must be above 1, or sizes have no mean.")
        return np.asarray(
            rng.pareto(self.tail_index, count) * (self.tail_index - 1) * np.exp(self.log_mean + self.log_sd**2 / 2)
        )

    def _claim_shocks(self, rng: np.random.Generator, count: int) -> Array:
        """Draw lognormal shocks with mean 1 and standard deviation `shock`."""
        log_sd = np.sqrt(np.log1p(self.shock**2))
        return rng.lognormal(-(log_sd**2) / 2, log_sd, count)
